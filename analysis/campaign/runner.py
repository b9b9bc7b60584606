"""Running a campaign, and resuming one."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from analysis.campaign.design import Point, Precision
from analysis.campaign.pickling import PickledHooks
from analysis.campaign.pool import Failure, Pool, Task
from analysis.campaign.statistics import PointStatistics
from analysis.campaign.store import CAMPAIGN_FORMAT, Campaign, CampaignStore
from analysis.campaign.tally import RunTally, tally_run
from analysis.campaign.workers import open_pool
from planner.deploy import plan_deployment
from planner.plan import Plan, load_plan
from scenarios.errors import InputError
from scenarios.hooks import NO_HOOKS, Hooks, own_code_note
from sim.records.run import Progress
from sim.records.storage import locked


class _Totals:
    """Adds stored runs strictly in order, so that the result is the same however they were finished."""

    def __init__(self, store: CampaignStore, count: int, runs: int, precision: Precision | None = None) -> None:
        self.store, self.wanted, self.precision = store, runs, precision
        self.points = [PointStatistics() for _ in range(count)]
        self.failed: dict[tuple[int, int], str] = {}
        self.runs, self.precise = 0, False

    @property
    def done(self) -> bool:
        return self.precise or self.runs == self.wanted

    def catch_up(self, before_run: int) -> None:
        """Add the runs before this one, each of which is stored or has failed at every point."""
        while not self.done and self.runs + 1 < before_run:
            self.runs += 1
            first = None
            for number, point in enumerate(self.points, start=1):
                if (number, self.runs) in self.failed:
                    continue
                tally = self.store.tally(number, self.runs)
                if tally is None:
                    where = str(self.store.tally_path(number, self.runs))
                    raise InputError(where, "is missing or damaged", "Run the campaign's command again to redo it.")
                first = tally if number == 1 else first
                point.add(tally, first)
            self.precise = bool(self.precision and self.precision.reached(self.points))


def _shared_plans(
    store: CampaignStore, points: Sequence[Point], pool: Pool, hooks: Hooks | PickledHooks
) -> dict[int, Plan | Failure]:
    """Plan once for each point whose users are the same in every run."""
    fixed = {number: point for number, point in enumerate(points, start=1) if not point.scenario.random_users}
    tasks = (
        Task(number, plan_deployment, (point.scenario, hooks))
        for number, point in fixed.items()
        if not store.plan_path(number).exists()
    )
    plans: dict[int, Plan | Failure] = {}
    for number, result in pool.results(tasks):
        plans[number] = result
        if isinstance(result, Plan):
            store.save(store.plan_path(number), result.to_json().encode())
    return {number: plans.get(number) or load_plan(store.plan_path(number)) for number in fixed}


def _repeat_run(point: Point, run: int, hooks: Hooks) -> RunTally:
    plan = None if point.scenario.random_users else plan_deployment(point.scenario, hooks)
    tally, _ = tally_run(point.for_run(run), plan, False, hooks)
    return RunTally.from_bytes(tally)


def _refuse_changed_hooks(
    store: CampaignStore, points: Sequence[Point], pool: Pool, hooks: Hooks | PickledHooks
) -> None:
    """A function's name says nothing of its code, so before resuming, repeat one stored run of each point."""
    stored = {number: run for number in range(1, len(points) + 1) if (run := store.first_run(number))}
    for number in range(1, len(points) + 1):
        if number not in stored:  # Its plan may be that of other code.
            store.plan_path(number).unlink(missing_ok=True)
    tasks = (Task((number, run), _repeat_run, (points[number - 1], run, hooks)) for number, run in stored.items())
    for key, again in pool.results(tasks):
        before = store.tally(*key)
        if isinstance(again, Failure):
            raise InputError(str(store.folder), f"repeating a stored run failed: {again.error}", "Mend the function.")
        if before and not np.allclose(again.sums, before.sums, rtol=1e-7, atol=1e-9):
            cause = "holds runs that your code no longer repeats, and the two cannot be mixed"
            raise InputError(str(store.folder), cause, "Choose another `out`. If the code draws numbers, seed it.")


def _run_all(
    store: CampaignStore,
    points: Sequence[Point],
    totals: _Totals,
    pool: Pool,
    hooks: Hooks | PickledHooks,
    raw_fixes: bool,
    progress: Progress | None,
) -> None:
    plans = _shared_plans(store, points, pool, hooks)
    under_way: set[tuple[int, int]] = set()
    next_run = 1

    def advance() -> None:
        totals.catch_up(min([next_run, *(run for _, run in under_way)]))
        if progress:
            progress(f"Run {totals.runs:,} of {totals.wanted:,}", totals.runs / totals.wanted)

    def tasks() -> Iterator[Task]:
        nonlocal next_run
        while next_run <= totals.wanted and not totals.done:
            for number, point in enumerate(points, start=1):
                key = (number, next_run)
                plan = plans.get(number)
                if isinstance(plan, Failure):
                    totals.failed[key] = plan.error
                elif store.tally(*key) is None or (raw_fixes and not store.fixes_path(*key).exists()):
                    under_way.add(key)
                    yield Task(key, tally_run, (point.for_run(next_run), plan, raw_fixes, hooks))
            next_run += 1
            advance()

    for key, result in pool.results(tasks()):
        under_way.remove(key)
        if isinstance(result, Failure):
            totals.failed[key] = result.error
        else:
            tally, fixes = result
            if fixes is not None:
                store.save(store.fixes_path(*key), fixes)
            store.save(store.tally_path(*key), tally)
        advance()
        if totals.done:
            break


def _record(totals: _Totals, until: str | None, hooks: Hooks) -> dict[str, Any]:
    notes = [own_code_note(hooks.names())] if hooks.in_use() else []
    if until:
        notes.append(
            f"The precision {until} was "
            + (f"reached after {totals.runs} runs." if totals.precise else f"not reached in {totals.runs} runs.")
        )
    if cut_short := sum(point.cut_short for point in totals.points):
        notes.append(
            f"The time limit stopped the planner in {cut_short} runs, so another machine may differ. "
            "Raise planner.time_limit_s."
        )
    if totals.runs < 10:
        notes.append("With fewer than ten runs the intervals are rough, and with one there are none.")
    failed = [
        {"point": point, "run": run, "error": error}
        for (point, run), error in sorted(totals.failed.items())
        if run <= totals.runs
    ]
    return {
        "format": CAMPAIGN_FORMAT,
        "hooks": hooks.names(),
        "runs": totals.runs,
        "precision_reached": totals.precise if until else None,
        "failed": failed,
        "notes": notes,
    }


def run_campaign(
    points: Sequence[Point],
    runs: int,
    out: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    until: str | None = None,
    raw_fixes: bool = False,
    progress: Progress | None = None,
    hooks: Hooks = NO_HOOKS,
) -> Campaign:
    """Run whatever the folder still lacks, then write the statistics and the report."""
    store = CampaignStore(out)
    totals = _Totals(store, len(points), runs, Precision.parse(until) if until else None)
    with locked(out):
        with open_pool(workers, scheduler, runs * len(points)) as pool:
            packed = pool.pack(hooks)
            store.begin(points, hooks)
            if hooks.in_use():
                _refuse_changed_hooks(store, points, pool, packed)
            _run_all(store, points, totals, pool, packed, raw_fixes, progress)
        if not any(point.runs for point in totals.points):
            first_error = totals.failed[min(totals.failed)]
            raise InputError(
                points[0].scenario.source,
                f"every run failed, the first with: {first_error}",
                f"Try it with `{'ilacsim.simulate' if hooks.in_use() else 'ilacsim run'}`.",
            )
        from analysis.campaign.output import write_results

        write_results(store, totals.points, _record(totals, until, hooks))
    return Campaign(out)


def campaign_report_again(folder: Path) -> Campaign:
    """Redo the statistics and the report from the stored runs."""
    from analysis.campaign.output import write_results

    finished, store = Campaign(folder), CampaignStore(folder)
    totals = _Totals(store, len(finished.points), finished.runs)
    totals.failed = {(failure["point"], failure["run"]): failure["error"] for failure in finished.failed}
    with locked(folder):
        totals.catch_up(finished.runs + 1)
        write_results(store, totals.points, finished.summary)
    return Campaign(folder)
