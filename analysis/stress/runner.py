"""Running a stress test, and resuming one. Each flight and each plan is a task with a file of its own."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from analysis.campaign.design import Point, fingerprint
from analysis.campaign.pool import Failure, Task
from analysis.campaign.workers import open_pool
from analysis.stress import tasks
from analysis.stress.cases import Case, cases_of
from analysis.stress.results import (
    DESIGN,
    RESULT,
    STRESS_FORMAT,
    TABLE,
    Outcome,
    Row,
    Stress,
    ranked,
    read_stored,
    row_of,
    sentence_of,
)
from planner.plan import Plan, load_plan
from planner.risks import first_plan
from scenarios.errors import InputError
from scenarios.hooks import NO_HOOKS
from scenarios.loading.load import load_stored_scenario, pinned, store_scenario
from scenarios.loading.random_users import with_users_drawn
from scenarios.schema.other_worlds import OtherWorld
from scenarios.schema.scenario import Scenario
from sim.records.run import Progress, versions
from sim.records.storage import check_writable, locked, replacing, staged, write_json
from sim.records.tables import labels, write_table

KIND = "stress test"
_OUTCOMES = "worlds"
_RESULTS = (TABLE, "report.html", "stress.png", RESULT)


def _begin(scenario: Scenario, own: Sequence[OtherWorld], out: Path) -> Plan:
    """Plan and start the folder, or make sure that it holds the same test."""
    worlds = [(world.name, world.differences, world.ground and world.ground.digest) for world in own]
    of_the_scenario = fingerprint([Point({}, scenario)], versions()["ilacsim"], NO_HOOKS)
    digest = hashlib.sha256((of_the_scenario + json.dumps(worlds)).encode()).hexdigest()
    check_writable(out, KIND, (DESIGN, "plan.json", "scenario.toml", *_RESULTS))
    if not (out / DESIGN).exists():
        with staged(out, KIND, (_OUTCOMES,)) as staging:
            plan = first_plan(scenario)
            (staging / "plan.json").write_text(plan.to_json(), encoding="utf-8")
            store_scenario(scenario, NO_HOOKS, staging / "scenario.toml")
            write_json(staging / DESIGN, {"format": STRESS_FORMAT, "fingerprint": digest, "versions": versions()})
    elif read_stored(out / DESIGN).get("fingerprint") != digest:
        cause = "holds a stress test of another scenario, seed, plan, world or version, and the two cannot be mixed"
        raise InputError(str(out), cause, "Choose another --out.")
    return load_plan(out)


def _stored(path: Path) -> Outcome | None:
    """None if it is missing or damaged, and so has to be done."""
    try:
        outcome = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return outcome if isinstance(outcome, dict) and outcome else None


def _tasks(cases: list[Case], folder: Path) -> Iterator[Task]:
    """Plans first, as one of them may take long."""
    for number, case in enumerate(cases, start=1):
        if case.known:
            yield Task(folder / f"plan-{number}.json", tasks.plan_for, (case.known,))
    for number, case in enumerate(cases, start=1):
        yield Task(folder / f"flight-{number}.json", tasks.fly, (case.flown, case.plan))


def _outcomes(
    cases: list[Case], out: Path, workers: int | None, scheduler: str | None, progress: Progress | None
) -> dict[str, Outcome]:
    """By the name of each task's file. One that failed is not stored, so that it is tried again."""
    every = list(_tasks(cases, out / _OUTCOMES))
    outcomes = {Path(str(task.key)).stem: found for task in every if (found := _stored(Path(str(task.key))))}
    waiting = [task for task in every if Path(str(task.key)).stem not in outcomes]
    (out / _OUTCOMES).mkdir(exist_ok=True)
    with open_pool(workers, scheduler, len(waiting)) as pool:
        for path, result in pool.results(iter(waiting)):
            outcomes[path.stem] = {"error": result.error} if isinstance(result, Failure) else result
            if not isinstance(result, Failure):
                with replacing(path) as partial:
                    write_json(partial, result)
            if progress:
                progress(f"Task {len(outcomes)} of {len(every)}", len(outcomes) / len(every))
    return outcomes


def _write(scenario: Scenario, plan: Plan, rows: list[Row], out: Path) -> None:
    from analysis.report.stress import write_stress_page

    sentence = sentence_of(rows)
    columns = {name: [getattr(row, name) for row in rows] for name in Row._fields if name != "question"}
    with staged(out, KIND, _RESULTS, keep_others=True) as staging:
        cells = {
            name: labels(own) if isinstance(own[0], str) else np.array(own, float) for name, own in columns.items()
        }
        write_table(staging / TABLE, cells)
        write_stress_page(scenario, plan, [row._asdict() for row in rows], sentence, staging)
        summary = {"format": STRESS_FORMAT, "sentence": sentence, "worlds": [row._asdict() for row in rows]}
        write_json(staging / RESULT, summary)


def run_stress(
    scenario: Scenario,
    own: Sequence[OtherWorld],
    out: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Stress:
    """Do whatever the folder still lacks, then write the table and the report."""
    scenario = pinned(with_users_drawn(scenario))
    with locked(out):
        if progress:
            progress("Planning", 0.0)
        plan = _begin(scenario, own, out)
        cases = list(cases_of(scenario, plan, own))
        outcomes = _outcomes(cases, out, workers, scheduler, progress)
        if error := outcomes["flight-1"].get("error"):
            raise InputError(scenario.source, f"cannot be flown even as planned: {error}", "Try it with `ilacsim run`.")
        rows = [
            row_of(case, outcomes[f"flight-{number}"], outcomes.get(f"plan-{number}", {}), outcomes["plan-1"])
            for number, case in enumerate(cases, start=1)
        ]
        _write(scenario, plan, ranked(rows), out)
    return Stress(out)


def stress_report_again(folder: Path) -> Stress:
    """Redo the table, the sentence and the page from the stored rows."""
    finished = Stress(folder)
    with locked(folder):
        _write(load_stored_scenario(folder / "scenario.toml"), finished.plan, finished.rows, folder)
    return Stress(folder)
