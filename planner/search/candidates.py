"""The positions at which a UAV may hover."""

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.physics.airspace import Airspace
from scenarios.physics.rotor import propulsion_power_w
from scenarios.places import Area
from scenarios.schema import Box, Scenario

SHORTEST_HOVER_S = 60.0


def grid_axes_m(scenario: Scenario) -> list[Floats]:
    """The grid's x and y values: from the lower corner, with the upper edge included."""
    step_m = scenario.grid_step_m()
    return [
        np.append(low_m + step_m * np.arange(math.ceil((high_m - low_m) / step_m - 1e-9)), high_m)
        for low_m, high_m in scenario.hover_box_m()
    ]


def candidate_positions_m(scenario: Scenario) -> Floats:
    """Grid points outside no-fly zones that a battery reaches with time to hover, shape (3, candidates)."""
    airspace = Airspace(scenario)
    fleet = scenario.fleet
    x_m, y_m = (axis.ravel() for axis in np.meshgrid(*grid_axes_m(scenario), indexing="ij"))
    allowed = airspace.allows(x_m, y_m)
    x_m, y_m = x_m[allowed], y_m[allowed]
    away_m = airspace.distance_from_base_m(x_m, y_m) if fleet.battery_wh else np.zeros(len(x_m))
    layers = []
    for altitude_m in sorted(set(fleet.altitudes_m)):
        reached = away_m <= _radius_of_action_m(scenario, altitude_m)
        layers.append([x_m[reached], y_m[reached], np.full(reached.sum(), altitude_m)])
    return np.concatenate(layers, axis=1)


def grown_candidates_m(scenario: Scenario, box_m: Box) -> Floats:
    """The candidates once the area has grown to a box: the first grid carried on, or beside it a coarser one."""
    if box_m == scenario.hover_box_m():
        return candidate_positions_m(scenario)
    step_m = scenario.grid_step_m()
    x_m, y_m = (
        (first_m - step_m * math.ceil((first_m - low_m) / step_m), high_m)
        for (first_m, _), (low_m, high_m) in zip(scenario.hover_box_m(), box_m, strict=True)
    )
    fleet = scenario.fleet.model_copy(update={"base_m": Airspace(scenario).base_m})
    unset_grid = scenario.planner.model_copy(update={"grid_m": None})
    grown = scenario.model_copy(update={"area": Area(x_m=x_m, y_m=y_m), "fleet": fleet, "planner": unset_grid})
    planner = scenario.planner.model_copy(update={"grid_m": max(step_m, grown.grid_step_m())})
    both_m = [candidate_positions_m(scenario), candidate_positions_m(grown.model_copy(update={"planner": planner}))]
    return np.unique(np.concatenate(both_m, axis=1).round(6), axis=1)


def _radius_of_action_m(scenario: Scenario, altitude_m: float) -> float:
    fleet = scenario.fleet
    if fleet.battery_wh is None:
        return math.inf
    up_and_down_w = propulsion_power_w(0, fleet.climb_mps) + propulsion_power_w(0)
    spare_j = fleet.battery_wh * 3600 * (1 - fleet.reserve) - SHORTEST_HOVER_S * propulsion_power_w(0)
    spare_j -= up_and_down_w * altitude_m / min(fleet.climb_mps, fleet.speed_mps)
    return spare_j * fleet.speed_mps / (2 * propulsion_power_w(fleet.speed_mps))
