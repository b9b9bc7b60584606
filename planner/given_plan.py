"""This module lets a scenario fly a plan that was made earlier, or for another scenario."""

import math
import re

import numpy as np

from planner.plan import Plan, UserPlan
from scenarios.errors import InputError, notes
from scenarios.loading.consistency import check_consistency
from scenarios.loading.load import with_zones_in_force
from scenarios.schema.scenario import Scenario, positions_m


def _note_other_ground(scenario: Scenario, plan: Plan) -> None:
    planned_m = np.array([np.nan if uav.elevation_m is None else uav.elevation_m for uav in plan.uavs])
    moved_m = np.abs(scenario.ground.lifted_m(plan.uav_m)[2] - planned_m)
    if plan.users and scenario.has_terrain and np.isnan(planned_m).any():
        notes.warning("The plan was made for flat ground. Its heights are flown above the terrain.")
    elif (moved_m > 1).any():
        notes.warning(
            "The plan was made on other ground: its heights are kept, and its elevations change by up to %.0f m.",
            np.nanmax(moved_m),
        )


def _is_a_renamed_row(scenario: Scenario, planned: UserPlan) -> bool:
    """A file's rows are numbered u1, u2, ... until any is left out, and from then on are named by their lines."""
    rows = tuple(user for user in scenario.users if re.fullmatch(r"(line|row|feature)-\d+\+*", user.id))
    east_m, north_m, _ = positions_m(rows)
    is_there = np.hypot(east_m - (planned.x_m or 0.0), north_m - (planned.y_m or 0.0)) <= 1e-3
    return bool(re.fullmatch(r"u\d+", planned.id) and is_there.any())


def with_plan(scenario: Scenario, plan: Plan, source: str = "plan") -> Scenario:
    """Return the scenario with the plan's positions fixed in it. The scenario may have users that the plan lacks."""
    advice = "Plan again for this scenario, or keep only `format` and `uavs` in the plan to fly it anyway."
    users = {user.id: user for user in scenario.users}
    for number, planned in enumerate(plan.users, start=1):
        where = f"{source}: users[{number}]"
        user = users.get(planned.id)
        if user is None and any(planned.id.startswith(f"{area.name} #") for area in plan.service_areas):
            continue
        if user is None and _is_a_renamed_row(scenario, planned):
            continue
        if user is None:
            raise InputError(where, f"user {planned.id!r} is not in {scenario.source}", advice)
        if planned.x_m is not None and planned.y_m is not None:
            moved_m = math.dist((planned.x_m, planned.y_m), (user.x_m or 0.0, user.y_m or 0.0))
            if moved_m > 1:
                raise InputError(where, f"user {user.id!r} is {moved_m:.0f} m from there in {scenario.source}", advice)
    _note_other_ground(scenario, plan)
    scenario = plan.fixed_in(scenario)
    try:
        check_consistency(scenario)
        scenario = with_zones_in_force(scenario)
    except InputError as error:
        raise InputError(
            f"{source}: uavs", f"does not fit {scenario.source}: {error.cause}", error.suggestion
        ) from None
    return scenario
