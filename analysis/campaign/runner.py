"""This module runs a campaign, and resumes one."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ilacsim.analysis.campaign.jobs import Failure, Job, Workers, hook_copier, open_workers, run_jobs
from ilacsim.analysis.campaign.store import CAMPAIGN_FORMAT, Campaign, CampaignStore, CampaignTotals, Point, hook_names
from ilacsim.analysis.campaign.tally import RunTally, tally_run
from ilacsim.analysis.progress import progress
from ilacsim.planner.plan import Plan, load_plan
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.hooks import Hooks, own_code_note
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.trials import plan_for_the_fleet
from ilacsim.sim.records.storage import locked, save_whole


def _with_hooks(copy_hooks: Callable[[], Hooks], function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments, copy_hooks())


def _repeat_run(scenario: Scenario, of_the_run: Scenario, hooks: Hooks) -> RunTally:
    plan = None if scenario.random_users else plan_for_the_fleet(scenario, hooks)
    return RunTally.from_bytes(tally_run(of_the_run, plan, False, hooks)[0])


class _Runner:
    """This hands the workers whatever a campaign's folder still lacks. `points` are keyed by their numbers."""

    def __init__(self, store: CampaignStore, points: Sequence[Point], workers: Workers | None) -> None:
        self.store, self.points, self.workers = store, dict(enumerate(points, start=1)), workers
        self._copiers = [hook_copier(point.hooks, workers is not None) for point in points]

    def _job(self, point: int, *call: Any) -> Job:
        return partial(_with_hooks, self._copiers[point - 1], *call)

    def refuse_changed_hooks(self) -> None:
        """A function's name says nothing of its code, so before resuming, repeat one stored run of each point."""
        store, jobs = self.store, {}
        for number, point in self.points.items():
            if run := store.first_run(number):
                jobs[number, run] = self._job(number, _repeat_run, point.scenario, point.for_run(run))
            else:  # Its plan may be that of other code.
                store.plan_path(number).unlink(missing_ok=True)
        for key, again in run_jobs(jobs.items(), self.workers):
            if isinstance(again, Failure):
                cause = f"repeating a stored run failed: {again.error}"
                raise InputError(str(store.folder), cause, "Mend the function.")
            if (before := store.tally(*key)) and not np.allclose(again.sums, before.sums, rtol=1e-7, atol=1e-9):
                cause = "holds runs that your code no longer repeats, and the two cannot be mixed"
                raise InputError(str(store.folder), cause, "Choose another `out`. If the code draws numbers, seed it.")

    def _shared_plans(self) -> dict[int, Plan | Failure]:
        """Plan once for each point whose users are the same in every run."""
        fixed = {number: point.scenario for number, point in self.points.items() if not point.scenario.random_users}
        path_of = self.store.plan_path
        plans: dict[int, Plan | Failure] = {n: load_plan(path_of(n)) for n in fixed if path_of(n).exists()}
        jobs = {n: self._job(n, plan_for_the_fleet, fixed[n]) for n in fixed if n not in plans}
        for number, plan in run_jobs(jobs.items(), self.workers):
            plans[number] = plan
            if isinstance(plan, Plan):
                save_whole(path_of(number), plan.to_json().encode())
        return plans

    def run_all(self, totals: CampaignTotals, raw_fixes: bool) -> None:
        """Run and store replications in their order, until the totals have enough."""
        store, plans = self.store, self._shared_plans()
        under_way: set[tuple[int, int]] = set()
        next_run = 1

        def advance() -> None:
            totals.catch_up(min([next_run, *(run for _, run in under_way)]))
            progress(f"Run {totals.runs:,} of {totals.wanted:,}", totals.runs / totals.wanted)

        def jobs() -> Iterator[tuple[tuple[int, int], Job]]:
            nonlocal next_run
            while next_run <= totals.wanted and not totals.done:
                for number, point in self.points.items():
                    key, plan = (number, next_run), plans.get(number)
                    if isinstance(plan, Failure):
                        totals.failed[key] = plan.error
                    elif store.tally(*key) is None or (raw_fixes and not store.fixes_path(*key).exists()):
                        under_way.add(key)
                        yield key, self._job(number, tally_run, point.for_run(next_run), plan, raw_fixes)
                next_run += 1
                advance()

        for key, result in run_jobs(jobs(), self.workers):
            under_way.remove(key)
            if isinstance(result, Failure):
                totals.failed[key] = result.error
            else:
                tally, fixes = result
                if fixes is not None:
                    save_whole(store.fixes_path(*key), fixes)
                save_whole(store.tally_path(*key), tally)
            advance()
            if totals.done:
                break


def _record(totals: CampaignTotals, until: str | None, hooks: dict[str, str]) -> dict[str, Any]:
    notes = [own_code_note(hooks)] if hooks else []
    if until:
        outcome = "reached after" if totals.precise else "not reached in"
        notes.append(f"The precision {until} was {outcome} {totals.runs} runs.")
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
        "hooks": hooks,
        "runs": totals.runs,
        "precision_reached": totals.precise if until else None,
        "failed": failed,
        "notes": notes,
    }


def run_campaign(
    points: Sequence[Point],
    runs: int,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    until: str | None,
    raw_fixes: bool,
) -> Campaign:
    """Run whatever the folder still lacks, then write the statistics and the report."""
    store, hooks = CampaignStore(out), hook_names(points)
    totals = CampaignTotals(store, len(points), runs, until)
    with locked(out):
        with open_workers(workers, scheduler, runs * len(points)) as pool:
            runner = _Runner(store, points, pool)
            store.begin(points)
            if hooks:
                runner.refuse_changed_hooks()
            runner.run_all(totals, raw_fixes)
        if not any(point.runs for point in totals.points):
            cause = f"every run failed, the first with: {totals.failed[min(totals.failed)]}"
            advice = f"Try it with `{'ilacsim.simulate' if hooks else 'ilacsim run'}`."
            raise InputError(points[0].scenario.source, cause, advice)
        # The workers, which import this module, draw nothing.
        from ilacsim.analysis.campaign.output import write_results

        write_results(store, totals.points, _record(totals, until, hooks))
    return Campaign(out)


def campaign_report_again(folder: Path) -> Campaign:
    """Redo the statistics and the report from the stored runs."""
    from ilacsim.analysis.campaign.output import write_results

    finished = Campaign(folder)
    with locked(folder):
        write_results(CampaignStore(folder), finished.added_up(), finished.summary)
    return finished
