"""These are the public functions that join several packages.

Campaigns and stress tests are imported when they are called, as they load pandas or matplotlib.
"""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.results import save_plan, save_run, temporary_run
from ilacsim.planner.deploy import PlanLike, as_plan, with_plan
from ilacsim.planner.plan import Plan, PlanSource
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.errors import notes
from ilacsim.scenarios.hooks import Function, Hooks
from ilacsim.scenarios.loading.load import Overrides, ScenarioLike, load_scenario
from ilacsim.scenarios.loading.other_worlds import checked_world
from ilacsim.scenarios.schema.other_worlds import OtherWorld
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.trials import first_plan
from ilacsim.sim.records.run import Run
from ilacsim.sim.records.storage import check_same_source, safe_name

if TYPE_CHECKING:
    from ilacsim.analysis.campaign.store import Campaign
    from ilacsim.analysis.stress.results import Stress

PathText = str | PathLike[str]


def plan(
    scenario: ScenarioLike,
    *,
    seed: int | None = None,
    out: PathText | None = None,
    method: Function | None = None,
    extra_loss_db: Function | None = None,
) -> Plan:
    """Choose the fewest UAVs that meet the users' requirements, and their hover positions.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        A loaded scenario, a TOML file, the name of a bundled scenario, or a mapping of a file's keys.
    seed : int, optional
        The seed of every random draw, in place of the scenario's.
    out : path, optional
        A folder for plan.json, the scenario and the map. By default nothing is written.
    method : callable, optional
        Your own placement. ``method(matrix, candidate_m)`` gets a boolean sparse matrix of shape (regions,
        candidates) and the candidates' positions in metres, shape (candidates, 3). It returns the chosen columns, or
        positions like the candidates'. ``method(scenario)``, with one argument or that name, gets a `Scenario` of
        the users and stations as they are known, and returns positions as `evaluate` takes them, shape (uavs, 3).
    extra_loss_db : callable, optional
        Your own loss, ``extra_loss_db(user_m, anchor_m)``. It gets the links' ends in metres, each of shape
        (links, 3), and returns the loss that it adds to each link in dB, shape (links,).

    Returns
    -------
    Plan
        The positions, what theory promises each user, and the requirements that are not met.
    """
    loaded = load_scenario(scenario, seed=seed)
    hooks = Hooks.of(method=method, extra_loss_db=extra_loss_db)
    if out is None:
        made = first_plan(loaded, hooks)
    else:
        made, *_ = save_plan(loaded, Path(out), hooks)
    return made.with_source(PlanSource(loaded, hooks))


def scenario_to_fly(scenario: Scenario, given: PlanLike | None) -> tuple[Scenario, Plan | None]:
    """Return the scenario with a given plan fixed in it, and that plan."""
    if given is None:
        return scenario, None
    loaded, source = as_plan(scenario, given), str(given) if isinstance(given, str | PathLike) else "plan"
    return with_plan(with_users_drawn(scenario), loaded, source), loaded


def simulate(
    scenario: ScenarioLike,
    plan: PlanLike | None = None,
    *,
    seed: int | None = None,
    out: PathText | None = None,
    estimator: Function | None = None,
    method: Function | None = None,
    extra_loss_db: Function | None = None,
    controller: Function | None = None,
    fading: Function | None = None,
) -> Run:
    """Fly a scenario, and record every rate, measurement and position fix.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        A loaded scenario, a TOML file, the name of a bundled scenario, or a mapping of a file's keys.
    plan : Plan, path or array_like, optional
        The first plan to fly, its plan.json or folder, or positions as `evaluate` takes them, shape (uavs, 3). By
        default the scenario is planned.
    seed : int, optional
        The seed of every random draw, in place of the scenario's.
    out : path, optional
        A folder for the whole run, with its report. Without one, the tables last as long as the `Run`.
    estimator : callable, optional
        Your own estimator, ``estimator(given)``. It gets an `EstimatorInput`, and returns `Fixes` or positions in
        metres, shape (fixes, 3). A row that is not finite is a failed fix.
    method, extra_loss_db : callable, optional
        Your own placement and your own loss; see `plan`.
    controller : callable, optional
        Your own controller, ``controller(env, network)``: a SimPy process that flies the UAVs through a `Network`.
        Nothing is planned then, and a given plan only sends its UAVs on their way.
    fading : callable, optional
        Your own small-scale channel, ``fading(time_s, user_m, anchor_m, rng)``, of which the planner is not told. It
        gets arrays of shape (links,), (links, 3) and (links, 3) and a seeded `numpy.random.Generator`, and returns
        each link's complex gain, shape (links,) or (links, taps). A mean power of 1 keeps the link budget. It is
        asked about ground links, and about air links once `radio.rician_k_db` is set, as it is in the field.

    Returns
    -------
    Run
        The scenario, the plans and the tables.
    """
    hooks = Hooks.of(
        estimator=estimator, method=method, extra_loss_db=extra_loss_db, controller=controller, fading=fading
    )
    flown, given = scenario_to_fly(load_scenario(scenario, seed=seed), plan)
    if fading and flown.radio.rician_k_db is None:
        notes.warning("Your fading acts on ground links alone. Set radio.rician_k_db for air links to fade too.")
    return temporary_run(flown, hooks, given) if out is None else save_run(flown, Path(out), hooks, given).run


def load_run(folder: PathText) -> Run:
    """Open a stored run.

    Parameters
    ----------
    folder : path
        The folder that `simulate` or ``ilacsim run`` wrote, with this release or an earlier one.

    Returns
    -------
    Run
    """
    return Run(folder)


def validate(run: Run | PathText) -> Validation:
    """Check a run against theory and against its users' requirements. Nothing is written.

    Parameters
    ----------
    run : Run or path
        A run, or its folder.

    Returns
    -------
    Validation
        The checks, each user's verdict, and the answer in words.
    """
    return Validation(run if isinstance(run, Run) else Run(run))


def campaign(
    scenario: ScenarioLike,
    runs: int,
    *,
    out: PathText | None = None,
    plan: PlanLike | None = None,
    sweeps: Mapping[str, Sequence[Any] | Mapping[str, Any]] | Iterable[str] = (),
    overrides: Overrides = (),
    workers: int | None = None,
    scheduler: str | None = None,
    until: str | None = None,
    raw_fixes: bool = False,
    estimator: Function | None = None,
    method: Function | None = None,
    extra_loss_db: Function | None = None,
    controller: Function | None = None,
    fading: Function | None = None,
) -> "Campaign":
    """Run a scenario with many seeds at each combination of some settings, or resume such a campaign.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        A loaded scenario, a TOML file, the name of a bundled scenario, or a mapping of a file's keys.
    runs : int
        The number of replications at each sweep point.
    out : path, optional
        The campaign's folder; the runs that it already holds are kept. The default is runs/NAME-campaign.
    plan : Plan, path or array_like, optional
        The first positions of every run, as for `simulate`. By default each sweep point is planned.
    sweeps : mapping, or iterable of str, optional
        The values of each dotted key that is swept, or texts of the form ``KEY=V1,V2``. `plan` and your own functions
        are swept by their arguments' names, as in ``{"method": {"ILP": "ilp", "mine": f}}``, where None stands for
        ours. Run n has the same draws at every point.
    overrides : mapping or iterable of str, optional
        Changes that hold at every sweep point; see `load_scenario`.
    workers : int, optional
        The number of local processes. The default is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run on, in place of local processes.
    until : str, optional
        A statistic and the half-width of its 95 % interval at which to stop early, such as "horizontal_rmse_m=1%".
    raw_fixes : bool, default False
        Whether every fix is also kept, as Parquet.
    estimator, method, extra_loss_db, controller, fading : callable, optional
        Your own functions; see `simulate` and `plan`.

    Returns
    -------
    Campaign
        The statistics of each sweep point, with their intervals.
    """
    from ilacsim.analysis.campaign.runner import run_campaign
    from ilacsim.analysis.campaign.store import sweep_points

    hooks = Hooks.of(
        estimator=estimator, method=method, extra_loss_db=extra_loss_db, controller=controller, fading=fading
    )
    points = sweep_points(scenario, overrides, sweeps, runs, hooks, plan)
    folder = default_folder(points[0].scenario, "-campaign") if out is None else Path(out)
    return run_campaign(points, runs, folder, workers, scheduler, until, raw_fixes)


def load_campaign(folder: PathText) -> "Campaign":
    """Open a finished campaign.

    Parameters
    ----------
    folder : path
        The folder that `campaign` or ``ilacsim campaign`` wrote, with this release or an earlier one.

    Returns
    -------
    Campaign
    """
    from ilacsim.analysis.campaign.store import Campaign

    return Campaign(folder)


def stress(
    scenario: ScenarioLike,
    plan: PlanLike | None = None,
    *,
    out: PathText | None = None,
    seed: int | None = None,
    worlds: Iterable[Mapping[str, Any]] = (),
    runs: int = 5,
    workers: int | None = None,
    scheduler: str | None = None,
) -> "Stress":
    """Fly one plan in plausible worlds that it was not made for, or resume such a test.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        A loaded scenario, a TOML file, the name of a bundled scenario, or a mapping of a file's keys.
    plan : Plan, path or array_like, optional
        The first plan to fly, its plan.json or folder, or positions as `evaluate` takes them, shape (uavs, 3). By
        default the scenario is planned.
    out : path, optional
        The test's folder; the flights that it already holds are kept. The default is runs/NAME-stress.
    seed : int, optional
        The seed of every random draw, in place of the scenario's.
    worlds : iterable of mapping, optional
        Your own worlds, beside the standard ones. Each holds keys as ``[actual]`` does, such as
        ``{"name": "storm", "wind.speed_mps": 14}``.
    runs : int, optional
        The flights in each world, five by default. Every world has the same seeds, which follow from the scenario's.
    workers : int, optional
        The number of local processes. The default is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run on, in place of local processes.

    Returns
    -------
    Stress
        The users served in each world, and what to find out first.
    """
    from ilacsim.analysis.stress.runner import run_stress

    flown, _ = scenario_to_fly(load_scenario(scenario, seed=seed), plan)
    folder = default_folder(flown, "-stress") if out is None else Path(out)
    return run_stress(flown, own_worlds(flown, worlds, "worlds"), folder, runs, workers, scheduler)


def own_worlds(scenario: Scenario, worlds: Iterable[Mapping[str, Any]], argument: str) -> list[OtherWorld]:
    """Check a user's own worlds against the scenario, and return them. An error names them by the `argument`."""
    given = (OtherWorld(keys, f"{argument}[{number}]") for number, keys in enumerate(worlds, start=1))
    return [checked_world(world, scenario, Path()) for world in given]


def load_stress(folder: PathText) -> "Stress":
    """Open a finished stress test.

    Parameters
    ----------
    folder : path
        The folder that `stress` or ``ilacsim stress`` wrote, with this release or an earlier one.

    Returns
    -------
    Stress
    """
    from ilacsim.analysis.stress.results import Stress

    return Stress(folder)


def default_folder(scenario: Scenario, suffix: str = "") -> Path:
    """Return where results go when no folder is named, unless another scenario of that name has its own there."""
    folder = Path("runs") / f"{safe_name(scenario.name)}{suffix}"
    check_same_source(folder, scenario.source)
    return folder
