"""This module sets what a given plan once promised beside what it promises in the scenario that it was flown in."""

from typing import Any

import numpy as np

from planner.plan import Plan, UserPlan
from scenarios.arrays import number_or_none
from scenarios.schema.scenario import Scenario

_CHANGED = 1.1
"""A promised error that has grown by more than this is another promise."""


def _promised_m(user: UserPlan) -> float | None:
    return user.promised_horizontal_rmse_m or user.horizontal_rmse_m


def _is_broken(row: dict[str, Any], needed_bps: float | None, needs_accuracy: bool) -> bool:
    if needed_bps and row["rate_bps"] < needed_bps <= row["given_rate_bps"]:
        return True
    if not (needs_accuracy and row["given_rmse_m"]):
        return False
    now_m, measured_m = (row[name] or np.inf for name in ("promised_rmse_m", "measured_rmse_m"))
    return bool(min(now_m, measured_m) > _CHANGED * row["given_rmse_m"])


def against_the_given_plan(
    scenario: Scenario, given: Plan, flown: Plan, measured: list[dict[str, Any]]
) -> dict[str, Any]:
    """Compare the users of both plans. `measured` are the summary's users, and errors are horizontal."""
    then, now = ({user.id: user for user in plan.users} for plan in (given, flown))
    rows = []
    for user, found in zip(scenario.users, measured, strict=True):
        if user.id in then and user.id in now:
            row = {
                "id": user.id,
                "given_rate_bps": then[user.id].rate_bps,
                "rate_bps": now[user.id].rate_bps,
                "given_rmse_m": _promised_m(then[user.id]),
                "promised_rmse_m": _promised_m(now[user.id]),
                "measured_rmse_m": found["horizontal_rmse_m"],
            }
            rows.append(row | {"broken": _is_broken(row, user.rate_bps, user.needs_accuracy)})
    medians = {
        name: number_or_none(np.median([row[name] or np.inf for row in rows] or [np.nan]))
        for name in ("given_rmse_m", "promised_rmse_m", "measured_rmse_m")
    }
    return {"broken": sum(bool(row["broken"]) for row in rows), **medians, "users": rows}
