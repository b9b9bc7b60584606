"""The two things that a worker does for a world: fly the plan in it, and plan for it."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from analysis.validation.accuracy import MeasuredAccuracy
from analysis.validation.losses import Losses
from analysis.validation.metrics import Comparisons
from analysis.validation.requirements import TOLERATED_FAILURES, judge_requirements, overall_verdict
from analysis.validation.statistics import RunStatistics
from planner.deploy import plan_without_costs
from planner.plan import Plan
from scenarios.schema.scenario import Scenario
from sim.records.run import Run, record_run


def _is_met_as_measured(name: str, result: dict[str, Any], outage_tolerance: float) -> bool:
    """Where a run is too short to be sure, its measurement decides."""
    if result["verdict"] != "too_short":
        return bool(result["verdict"] == "met")
    if name in ("rate_bps", "deadline_s"):
        return bool((result.get("share_below") or result.get("share_late") or 0) <= outage_tolerance)
    if result["measured"] is None or result["failed_share"] > TOLERATED_FAILURES:
        return False
    return bool(
        result["measured"] >= result["required"] if name == "opt_d" else result["measured"] <= result["required"]
    )


def fly(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    """Who is served in one run, by the rules of a run's own Service verdict."""
    with tempfile.TemporaryDirectory(prefix="ilacsim-") as folder:
        record_run(scenario, Path(folder), first_plan=plan, with_fleet_size=False)
        run = Run(folder)
        statistics = RunStatistics(run)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN.
        accuracy = MeasuredAccuracy(statistics.fixes.errors, Comparisons(statistics))
        users = list(filter(None, judge_requirements(statistics, accuracy, Losses(statistics))))
    tolerance = scenario.radio.outage_tolerance
    return {
        "users": len(users),
        "users_served": sum(all(_is_met_as_measured(*pair, tolerance) for pair in user.items()) for user in users),
        "users_unsure": sum(overall_verdict(user) == "too_short" for user in users),
        "mishaps": [mishap["kind"] for mishap in run.facts["fleet"].get("mishaps", ())],
    }


def plan_for(scenario: Scenario) -> dict[str, Any]:
    """How many UAVs a world takes, and how many users no number of them serves."""
    plan = plan_without_costs(scenario)
    return {
        "uavs": plan.uavs_needed,
        "planned_for": len(plan.users),
        "unserved": len({miss.user for miss in plan.unserved}),
    }
