"""This module writes whole results: a plan, a run with its report, and a report that is made again."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ilacsim.analysis.forks import meanwhile
from ilacsim.analysis.progress import progress
from ilacsim.analysis.report.answer import Answer, plan_answer
from ilacsim.analysis.report.plan_headline import plan_headline
from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.report.wording import Headline, fleet_headlines
from ilacsim.planner.plan import Plan, PlanSource
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.loading.load import TERRAIN_FILE, pinned, store_scenario
from ilacsim.scenarios.model.terrain.ground import buildings_file
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.trials import first_plan, forecast, plan_for_the_fleet
from ilacsim.sim.precompile import kernel_loaders
from ilacsim.sim.records.run import GIVEN_PLAN, RUN_FILES, Run, record_run
from ilacsim.sim.records.storage import adopt, result_folder, write_json
from ilacsim.sim.records.tables import write_table
from ilacsim.sim.sizing import planned_phases
from ilacsim.sim.without_uavs import availability_without_uavs

ANALYSIS_FILES = ("summary.json", "outages.csv", "report.html")
_PLAN_FILES = ("plan.json", "scenario.toml", "plan.png", "plan.html")


def _terrain_files(scenario: Scenario) -> list[str]:
    files = {TERRAIN_FILE: scenario.has_terrain, buildings_file(TERRAIN_FILE): scenario.buildings}
    return [name for name, is_written in files.items() if is_written]


def _record(scenario: Scenario, folder: Path, hooks: Hooks, given: Plan | None, may_fork: bool) -> None:
    progress("Planning", 0.0)
    scenario = pinned(with_users_drawn(scenario))
    asides: dict[str, Callable[[], Any]] = {**kernel_loaders(scenario)} if may_fork else {}
    asides["without"] = partial(availability_without_uavs, scenario, hooks)
    with meanwhile(asides, may_fork) as found:
        plan = plan_for_the_fleet(scenario, hooks)
    duration_s = scenario.duration_s
    listeners = [lambda batch: progress("Flying", batch.scene.times_s[-1] / duration_s)]
    asides = {} if hooks.controller else {"plan.json": lambda: forecast(scenario, plan, hooks).to_json()}
    with meanwhile(asides, may_fork) as texts:
        record_run(scenario, folder, listeners, hooks, plan, without_uavs=found["without"])
    if given and given.users:
        texts[GIVEN_PLAN] = given.to_json()
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")


def plan_in_words(scenario: Scenario, plan: Plan, hooks: Hooks) -> tuple[Answer, list[Headline]]:
    """Return the answer for a plan that has not been flown, and the headlines of the plan and of its fleet."""
    plans, fleet = planned_phases(scenario, plan, hooks)
    headlines = [plan_headline(scenario, plans, fleet), *fleet_headlines(scenario, plans, fleet)]
    return plan_answer(scenario, plans, fleet), headlines


def save_plan(scenario: Scenario, out: Path, hooks: Hooks = NO_HOOKS) -> tuple[Plan, Answer, list[Headline]]:
    """Plan, and write the plan with its scenario and its map. The headlines are those of the plan and its fleet.

    plan/
    -----
    `ilacsim plan` writes these files.

    plan.json, plan.png, plan.html
        The plan, its map, and a page with the answer.
    scenario.toml, terrain.tif, buildings.tif, manifest.json
        The same as in a run.
    """
    from ilacsim.analysis.report.pages import write_plan_page

    with result_folder(out, "plan", (*_PLAN_FILES, *_terrain_files(scenario)), source=scenario.source) as staging:
        progress("Planning", 0.0)
        scenario = pinned(with_users_drawn(scenario))
        plan = first_plan(scenario, hooks)
        (staging / "plan.json").write_text(plan.to_json(), encoding="utf-8")
        store_scenario(scenario, hooks, staging / "scenario.toml")
        answer, headlines = plan_in_words(scenario, plan, hooks)
        write_plan_page(scenario, plan, staging, hooks, answer, headlines)
    return plan, answer, headlines


def _analyse(run: Run, into: Path, may_fork: bool) -> Validation:
    from ilacsim.analysis.report.pages import write_run_page

    progress("Checking", 1.0)
    validation = Validation(run)
    write_json(into / "summary.json", validation.summary)
    write_table(into / "outages.csv", validation.availability.outage_table())
    progress("Drawing", 1.0)
    write_run_page(validation, into / "report.html", may_fork)
    return validation


def save_run(
    scenario: Scenario,
    out: Path,
    hooks: Hooks = NO_HOOKS,
    given: Plan | None = None,
    may_fork: bool = False,
) -> Validation:
    """Plan, fly, validate and report; the folder changes only if all of it succeeds.

    run/
    ----
    `ilacsim run` writes these files.

    scenario.toml
        The resolved scenario, with its files read in and any given plan. Running it gives the same tables, unless your
        own functions were used.
    terrain.tif, buildings.tif
        The window of the terrain that was read, and the heights of the buildings. Those of [another
        world](stress.md#a-world-that-differs) have a suffix.
    plan.json, plan-2.json
        The first plan, and a numbered file for each later one.
    given-plan.json
        With `--plan`, that plan as it was made, with its own promises.
    fixes.csv, fix_details.parquet, toas.parquet, measurements.parquet
        The positioning, from each link's measurement to each fix.
    rates.csv, sessions.csv, messages.csv, cells.csv, backhaul.csv
        The communication.
    events.csv, tracks.csv
        What happened, and where the UAVs flew.
    summary.json, outages.csv, report.html
        The analysis, which `ilacsim report` makes again from the other files.
    run.json, manifest.json
        The record of the run, and the list of these files with their SHA-256 digests.
    """
    files = (*RUN_FILES, *ANALYSIS_FILES, *_terrain_files(scenario))
    with result_folder(out, "run", files, source=scenario.source) as staging:
        _record(scenario, staging, hooks, given, may_fork)
        validation = _analyse(Run(staging), staging, may_fork)
    validation.run.move_to(out)
    return validation


def temporary_run(scenario: Scenario, hooks: Hooks = NO_HOOKS, given: Plan | None = None) -> Run:
    """Plan and fly a run whose tables last as long as the object."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="ilacsim-", ignore_cleanup_errors=True)))
        _record(scenario, folder, hooks, given, may_fork=False)
        run = Run(folder)
        weakref.finalize(run, stack.pop_all().close)
    run.plans[0] = run.plan.with_source(PlanSource(scenario, hooks))  # It may outlive the folder.
    return run


def report_again(folder: Path, may_fork: bool = False) -> Validation:
    """Redo the analysis from a run's folder alone."""
    run = Run(folder)
    given = [GIVEN_PLAN] if run.given_plan else []
    adopt(folder, "run", (*RUN_FILES, *ANALYSIS_FILES, *given, *_terrain_files(run.scenario)))
    with result_folder(folder, "run", ANALYSIS_FILES, keep_others=True) as staging:
        return _analyse(run, staging, may_fork)
