"""A stress test is a campaign whose points are worlds. Each flight and each plan is a job with a file of its own."""

import json
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

from ilacsim.analysis.campaign.jobs import Failure, Job, open_workers, run_jobs
from ilacsim.analysis.campaign.store import CAMPAIGN_FORMAT, Point, check_runs, fingerprint, is_resumed
from ilacsim.analysis.progress import progress
from ilacsim.analysis.stress.cases import cases_of, fly, plan_for
from ilacsim.analysis.stress.output import KIND, RESULTS, write_results
from ilacsim.analysis.stress.results import STRESS_DESIGN, Outcome, Stress, ranked, row_of
from ilacsim.planner.plan import Plan, load_plan
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.loading.load import load_stored_scenario, pinned, store_scenario
from ilacsim.scenarios.schema.other_worlds import OtherWorld
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.trials import first_plan
from ilacsim.sim.records.run import versions
from ilacsim.sim.records.storage import locked, save_whole, staged, write_json

_OUTCOMES = "worlds"


def _begin(scenario: Scenario, own: Sequence[OtherWorld], out: Path) -> Plan:
    """Plan and start the folder, or make sure that it holds the same test."""
    worlds = [(world.name, world.differences, world.ground and world.ground.digest) for world in own]
    digest = fingerprint([Point({"worlds": json.dumps(worlds)}, scenario)])
    if not is_resumed(out / STRESS_DESIGN, KIND, digest, ("plan.json", "scenario.toml", *RESULTS), "plan, world"):
        with staged(out, KIND, (_OUTCOMES,)) as staging:
            (staging / "plan.json").write_text(first_plan(scenario).to_json(), encoding="utf-8")
            store_scenario(scenario, NO_HOOKS, staging / "scenario.toml")
            design = {"format": CAMPAIGN_FORMAT, "fingerprint": digest, "versions": versions()}
            write_json(staging / STRESS_DESIGN, design)
    return load_plan(out)


def _stored(path: Path) -> Outcome | None:
    """Return a job's outcome, or None if it is missing or damaged, and so has to be done."""
    try:
        outcome = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return outcome if isinstance(outcome, dict) else None


def _outcomes(jobs: dict[str, Job], folder: Path, workers: int | None, scheduler: str | None) -> dict[str, Outcome]:
    """Return each job's outcome by its name. One that failed is not stored, so that it is tried again."""
    outcomes = {name: found for name in jobs if (found := _stored(folder / f"{name}.json"))}
    waiting = [(name, job) for name, job in jobs.items() if name not in outcomes]
    with open_workers(workers, scheduler, len(waiting)) as pool:
        for name, result in run_jobs(waiting, pool):
            outcomes[name] = {"error": result.error} if isinstance(result, Failure) else result
            if not isinstance(result, Failure):
                save_whole(folder / f"{name}.json", json.dumps(result).encode())
            progress(f"Job {len(outcomes)} of {len(jobs)}", len(outcomes) / len(jobs))
    return outcomes


def run_stress(
    scenario: Scenario, own: Sequence[OtherWorld], out: Path, runs: int, workers: int | None, scheduler: str | None
) -> Stress:
    """Fly each world `runs` times, unless the folder has those flights, and then write the table and the report."""
    check_runs(runs, 1)
    scenario = pinned(with_users_drawn(scenario))
    with locked(out):
        progress("Planning", 0.0)
        plan = _begin(scenario, own, out)
        cases = dict(enumerate(cases_of(scenario, plan, own), start=1))
        # Plans come first, as one of them may take long. Flight n has the same seed in every world.
        jobs: dict[str, Job] = {f"plan-{n}": partial(plan_for, case.known) for n, case in cases.items() if case.known}
        for run, (number, case) in product(range(1, runs + 1), cases.items()):
            jobs[f"flight-{number}-{run}"] = partial(fly, Point({}, case.flown).for_run(run), case.plan)
        outcomes = _outcomes(jobs, out / _OUTCOMES, workers, scheduler)
        rows = []
        for number, case in cases.items():
            flights = [outcomes[f"flight-{number}-{run}"] for run in range(1, runs + 1)]
            rows.append(row_of(case, flights, outcomes.get(f"plan-{number}", {}), outcomes["plan-1"]))
        if not rows[0].runs:
            cause = f"cannot be flown even as planned: {outcomes['flight-1-1']['error']}"
            raise InputError(scenario.source, cause, "Try it with `ilacsim run`.")
        write_results(scenario, plan, ranked(rows), out)
    return Stress(out)


def stress_report_again(folder: Path) -> Stress:
    """Redo the table, the sentence and the page from the stored rows."""
    finished = Stress(folder)
    with locked(folder):
        write_results(load_stored_scenario(folder / "scenario.toml"), finished.plan, finished.rows, folder)
    return Stress(folder)
