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

    Notes
    -----
    Your method's columns are flown as they are, and a region that they miss is listed as unserved. With all anchors,
    the matrix holds only the rates, and we add the UAVs that the accuracies need. A fleet that is too small keeps the
    most useful of your columns. A replan calls the method twice: for every region, and for those that the UAVs in the
    air leave open.

    Positions that your method returns are the whole layout. We add none, and a fleet that is too small takes the first
    ones. `candidate_m` ends in elevations, and so must positions that are returned for a matrix.

    Your loss acts in both directions, and may be one number for all links. Its arguments end in elevations. It is asked
    about every user and grid point, so write it with arrays. A loss that is random is refused, and so is any loss with
    ``regions = "paper"``.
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

    Notes
    -----
    A given plan fixes only the hover positions. The scenario may have more users than the plan. A plan that names other
    users, or the same users elsewhere, is refused unless it holds only ``format`` and ``uavs``.

    The positions that your estimator and your fading get end in elevations. A fading returns one tap, or one for each
    delay of ``radio.multipath``, and each gain holds for one occasion. Each call is about one anchor and all users at
    one moment, which together with the run's seed also seed ``rng``. The same call may come twice and out of order, so
    keep no state. For fades that last, compute them from the time and the positions.

    ``ilacsim report`` and `export` work on a result that was made with your own functions.

    **Our own controller** follows these rules. Its first plan knows what has happened by second 0: masts that are down,
    people who have come or gone, and UAVs that are lost. A lost UAV still counts in ``fleet.size`` and in the number to
    bring. An anchor that fails later leaves the measurements at once. With fewer than three masts as anchors, the
    controller turns to ``anchors = "all"``, and logs that.

    Once a fix or a coarse report contradicts a user's position, the controller takes the more precise of the two. From
    then on it uses that user's track, if there is one, as it does for a user who appears.

    The hover area, the base and the grid are chosen for the users who are there at the start, and only the default
    height limits allow for those who come later. Unless its edges were given, the area grows when someone reports from
    beyond it, and a large area gets a coarser grid. UAVs that a new plan frees take its new posts by the least total
    flight time.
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

    Notes
    -----
    Shares get Clopper and Pearson's interval, and mean squares and Rayleigh gains a χ² interval. The means of air links
    get Bernstein's interval, biases a Gaussian one, and ``opt_d`` a Wishart one. Samples count for less where the model
    correlates them: in time for fading and lines of sight, and also across users for the anchors' errors.
    ``detectable`` is worked out for the harder direction. For a check with too few samples, it only says how far the
    run is from having enough. A kind of link with fewer samples than a tenth of the fixes need not have the power that
    a green Theory asks for.

    A check of each user or anchor is named ``NAME_per_user`` or ``NAME_per_anchor``. ``toa_variance`` and ``toa_bias``
    are also tested for each kind of link, with ``_ground`` or ``_air`` appended. Where accuracies are predicted, the
    checks against ψ/SNR and the CRLB are listed only if some link or fix meets their conditions.

    These conditions apply to single checks.

    - ``ground_outage`` tests each user's best ground link. The checks of air links compare with the mixture of LoS and
      NLoS, and in the field with each place's own mean. The SNRs include those of anchors that were not heard.
    - ``toa_bias`` expects the terrain's delay, or else 0, and the biases of fixes are set against the second-order
      bias. The checks of ToAs leave out impaired links. The report's table of ToAs holds them all, and so shows the
      bias that multipath causes.
    - A second solution is plausible unless the ranges, the prior and the height limits together favour the truth by a
      χ² of 70. Curvature makes the RMSE grow by about 7.5 times its square. The doubt about delays behind terrain
      counts at the user, and wherever the fix may fall.
    - ``opt_d`` and ``ellipsoid_coverage`` apply the rule of curvature along the ellipsoid's own axes. Two exact UAVs
      make one axis millimetres thin, and the error cloud then bends out of it while the RMSE still holds.
    - ``toa_multipath_*`` compares at the same fade, and ``first_path_*`` at the same mean SNR. The checks of
      predictions count only users without a caveat, at the place that was planned for. With an assumed height there is
      no vertical one.
    - The checks of shared cells leave out the time in which a cell works off a backlog, or its backhaul is over 80 %
      full. The loads have a further point of tolerance, and the noise rise a further 0.5 dB. ``connections`` is tested
      only where the uplink is not full.
    - ``message_delay`` compares each delay with the time that the message takes in a share of 1 − ρ of the cell, by
      batch means. It applies only where nobody waits for a connection, and no higher priority sends messages in the
      cell. With fading, it takes only messages that need under half a second.

    Theory is also yellow if over one user in twenty is more than four of its errors away from the assumed height. Plan
    is yellow in these cases:

    - Someone is unserved, has two roots or a curved geometry, or loses the line of sight too often.
    - Air links have no multipath while ground links do, or anchors will collide while the plan rests on the bound.
    - The plan counts on a mast that is off the terrain, or the fleet cannot keep the plan up.
    - In the field profile, cells that are not shared could not have carried their users on one channel.
    - Nobody asked for anything.

    The answer takes the worse colour of Plan and Service, and is at best yellow if a check failed.

    A user also counts from when something goes wrong before their UAVs arrive. A verdict of ``missed`` allows for the
    number of requirements that are judged. A deadline is judged on the messages that were sent, so a place with fewer
    than about a hundred is ``too_short``. A return of the service for under 5 s does not end a gap in which a UAV, a
    mast or a path is lacking. A gap from fading alone is judged only if it spans ten occasions, and one lost occasion
    is never too long a gap.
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

    Notes
    -----
    Users who are not random are planned for once at each sweep point. On the command line, a swept value may itself be
    a list, as in ``--sweep 'fleet.altitudes_m=[60],[60,120]'``. `until` takes at least ten runs, and `runs` is then the
    most. Without a ``%``, its half-width is in the statistic's own unit.

    Runs are summed in their order, so statistics.csv is the same whatever the workers did. That holds if the machines
    compute alike and the planner's time limit was never reached, which the campaign reports. A folder refuses another
    scenario, seed, sweep or version of ilacsim. A run that failed is tried again next time.

    Each run gets a fresh copy of your own functions. Their module travels with them, but what it imports must be
    installed on the workers. Before such a campaign resumes, it repeats one stored run of each point, and stops if the
    result differs.

    On a cluster, a scenario goes out and a few kilobytes come back. A worker with another version of ilacsim is named
    and gets no runs. If the scheduler is lost, the same call resumes. Three things limit the scaling.

    - One run uses one core, so workers beyond the number of runs times sweep points are idle. Give each worker one
      thread.
    - A worker imports for a few seconds, and compiles once. Runs of much less than a second are mostly overhead.
    - All results pass through the process that you started. That matters only with `raw_fixes`, where each run's fixes
      are held in memory and sent whole.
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
