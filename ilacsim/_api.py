"""The public functions that join several packages. A scenario is a `Scenario`, a path or a bundled name."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scenarios.hooks import Function, Hooks
from scenarios.loading.load import Overrides, ScenarioLike, load_scenario
from scenarios.loading.other_worlds import checked_world
from scenarios.loading.random_users import with_users_drawn
from scenarios.schema.other_worlds import OtherWorld
from scenarios.schema.scenario import Scenario

if TYPE_CHECKING:
    from analysis.campaign.store import Campaign
    from analysis.notebook.validation import Validation
    from analysis.stress.results import Stress
    from planner.plan import Plan
    from sim.records.run import Run

PathText = str | PathLike[str]


def plan(
    scenario: ScenarioLike,
    *,
    seed: int | None = None,
    out: PathText | None = None,
    method: Function | None = None,
    extra_loss_db: Function | None = None,
) -> "Plan":
    """Choose the fewest UAVs and their hover positions. With `out`, also write the plan and its map.

    `method(matrix, candidate_m)` chooses columns in place of ours.
    `extra_loss_db(user_m, anchor_m)` adds to each link's loss.
    """
    loaded = load_scenario(scenario, seed=seed)
    hooks = Hooks.of(method=method, extra_loss_db=extra_loss_db)
    from planner.plan import PlanSource

    if out is None:
        from planner.risks import first_plan

        made = first_plan(loaded, hooks)
    else:
        from analysis.results import save_plan

        made, *_ = save_plan(loaded, Path(out), hooks)
    return made.with_source(PlanSource(loaded, hooks))


def scenario_to_fly(scenario: Scenario, given: "Plan | PathText | None") -> tuple[Scenario, "Plan | None"]:
    """The scenario, with a given plan fixed in it; and that plan."""
    if given is None:
        return scenario, None
    from planner.given_plan import with_plan
    from planner.plan import Plan, load_plan

    loaded, source = (given, "plan") if isinstance(given, Plan) else (load_plan(given), str(given))
    return with_plan(with_users_drawn(scenario), loaded, source), loaded


def simulate(
    scenario: ScenarioLike,
    plan: "Plan | PathText | None" = None,
    *,
    seed: int | None = None,
    out: PathText | None = None,
    estimator: Function | None = None,
    method: Function | None = None,
    extra_loss_db: Function | None = None,
) -> "Run":
    """Fly a scenario, planning it unless `plan` is given.

    With `out`, write the whole run folder, report included. Without, the tables last as long as the `Run`.
    `estimator(given)` estimates the positions in place of ours; the other two hooks are those of `plan`.
    """
    hooks = Hooks.of(estimator=estimator, method=method, extra_loss_db=extra_loss_db)
    flown, given = scenario_to_fly(load_scenario(scenario, seed=seed), plan)
    from analysis.results import save_run, temporary_run

    return temporary_run(flown, hooks, given) if out is None else save_run(flown, Path(out), None, hooks, given).run


def load_run(folder: PathText) -> "Run":
    """Open a stored run."""
    from sim.records.run import Run

    return Run(folder)


def validate(run: "Run | PathText") -> "Validation":
    """Check a run against theory and against its users' requirements. Nothing is written."""
    from analysis.notebook.validation import Validation
    from sim.records.run import Run

    return Validation(run if isinstance(run, Run) else Run(run))


def campaign(
    scenario: ScenarioLike,
    runs: int,
    *,
    out: PathText | None = None,
    sweeps: Mapping[str, Sequence[Any]] | Iterable[str] = (),
    overrides: Overrides = (),
    workers: int | None = None,
    scheduler: str | None = None,
    until: str | None = None,
    raw_fixes: bool = False,
    estimator: Function | None = None,
    method: Function | None = None,
    extra_loss_db: Function | None = None,
) -> "Campaign":
    """Run `runs` replications at each combination of the sweeps, or resume them in `out`.

    `until` stops early at a precision, such as "horizontal_rmse_m=1%". The default `out` is the command's.
    The three hooks are those of `simulate`.
    """
    from analysis.campaign.design import sweep_points
    from analysis.campaign.runner import run_campaign

    hooks = Hooks.of(estimator=estimator, method=method, extra_loss_db=extra_loss_db)
    points = sweep_points(scenario, overrides, sweeps, runs)
    folder = default_folder(points[0].scenario, "-campaign") if out is None else Path(out)
    return run_campaign(points, runs, folder, workers, scheduler, until, raw_fixes, hooks=hooks)


def load_campaign(folder: PathText) -> "Campaign":
    """Open a finished campaign."""
    from analysis.campaign.store import Campaign

    return Campaign(folder)


def stress(
    scenario: ScenarioLike,
    plan: "Plan | PathText | None" = None,
    *,
    out: PathText | None = None,
    seed: int | None = None,
    worlds: Iterable[Mapping[str, Any]] = (),
    workers: int | None = None,
    scheduler: str | None = None,
) -> "Stress":
    """Fly one plan in the standard list of plausible worlds, or resume that in `out`.

    Each of your own `worlds` holds keys as `[actual]` does, such as `{"name": "storm", "wind.speed_mps": 14}`.
    The default `out` is the command's.
    """
    from analysis.stress.runner import run_stress

    flown, _ = scenario_to_fly(load_scenario(scenario, seed=seed), plan)
    folder = default_folder(flown, "-stress") if out is None else Path(out)
    return run_stress(flown, own_worlds(flown, worlds, "worlds"), folder, workers, scheduler)


def own_worlds(scenario: Scenario, worlds: Iterable[Mapping[str, Any]], argument: str) -> list[OtherWorld]:
    """Checked against the scenario."""
    given = (OtherWorld(keys, f"{argument}[{number}]") for number, keys in enumerate(worlds, start=1))
    return [checked_world(world, scenario, Path()) for world in given]


def load_stress(folder: PathText) -> "Stress":
    """Open a finished stress test."""
    from analysis.stress.results import Stress

    return Stress(folder)


def export(
    folder: PathText,
    format: str,
    *,
    out: PathText | None = None,
    origin_deg: tuple[float, float] | None = None,
    plan_number: int = 1,
    accept: Iterable[str] = (),
) -> list[Path]:
    """Export a plan or run as `geojson`, `kml`, `qgc`, `wpl` or `geotiff`, or a run's figures as `pdf`.

    Missions are refused for each risk that `accept` does not name: "flat-ground", "endless-battery" and "height".
    """
    from analysis.export.writing import export as write

    return write(Path(folder), format, None if out is None else Path(out), origin_deg, plan_number, accept)


def default_folder(scenario: Scenario, suffix: str = "") -> Path:
    """Return where results go when no folder is named, unless another scenario of that name has its own there."""
    from sim.records.storage import check_same_source, safe_name

    folder = Path("runs") / f"{safe_name(scenario.name)}{suffix}"
    check_same_source(folder, scenario.source)
    return folder
