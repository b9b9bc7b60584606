"""A worker does two things for a world: it flies the plan in it, and it plans for it."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from analysis.validation.accuracy import MeasuredAccuracy
from analysis.validation.losses import Losses
from analysis.validation.metrics import Comparisons
from analysis.validation.requirements import judge_requirements, overall_verdict
from analysis.validation.statistics import RunStatistics
from planner.deploy import plan_without_costs
from planner.plan import Plan
from scenarios.schema.scenario import Scenario
from sim.records.run import Run, record_run


def fly(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    """Count who is served in one flight, by the verdicts that a run's own answer counts."""
    with tempfile.TemporaryDirectory(prefix="ilacsim-") as folder:
        record_run(scenario, Path(folder), first_plan=plan, with_fleet_size=False)
        run = Run(folder)
        statistics = RunStatistics(run)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN.
        accuracy = MeasuredAccuracy(statistics.fixes.errors, Comparisons(statistics))
        users = filter(None, judge_requirements(statistics, accuracy, Losses(statistics)))
    verdicts = list(map(overall_verdict, users))
    return {
        "users": len(verdicts),
        "users_served": verdicts.count("met"),
        "users_unsure": verdicts.count("too_short"),
        "mishaps": [mishap["kind"] for mishap in run.facts["fleet"].get("mishaps", ())],
    }


def plan_for(scenario: Scenario) -> dict[str, Any]:
    """Return how many UAVs a world takes, and how many users no number of them serves."""
    plan = plan_without_costs(scenario)
    unserved = len({miss.user for miss in plan.unserved})
    return {"uavs": plan.uavs_needed, "planned_for": len(plan.users), "unserved": unserved}
