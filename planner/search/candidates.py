"""The candidates are the grid points at which a UAV may hover."""

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.flight.airspace import Airspace
from scenarios.flight.router_cache import router_for
from scenarios.schema.places import Area
from scenarios.schema.scenario import Box, Scenario


def grid_axes_m(scenario: Scenario) -> list[Floats]:
    """Return the grid's x and y values, from the lower corner, with the upper edge included."""
    step_m = scenario.grid_step_m()
    return [
        np.append(low_m + step_m * np.arange(math.ceil((high_m - low_m) / step_m - 1e-9)), high_m)
        for low_m, high_m in scenario.hover_box_m()
    ]


def _candidate_heights_m(scenario: Scenario) -> Floats:
    router = router_for(scenario)
    x_m, y_m = (axis.ravel() for axis in np.meshgrid(*grid_axes_m(scenario), indexing="ij"))
    allowed = router.airspace.allows(x_m, y_m)
    x_m, y_m = x_m[allowed], y_m[allowed]
    altitudes_m = sorted(set(scenario.fleet.altitudes_m))
    layer, index = np.nonzero(router.within_reach(x_m, y_m, altitudes_m))
    return np.array([x_m[index], y_m[index], np.array(altitudes_m)[layer]])


def candidate_positions_m(scenario: Scenario) -> Floats:
    """Return the grid points outside no-fly zones that a battery reaches with time to hover; shape (3, candidates)."""
    return scenario.ground.lifted_m(_candidate_heights_m(scenario))


def grown_candidates_m(scenario: Scenario, box_m: Box) -> Floats:
    """Return the candidates once the area has grown to a box: the first grid carried on, or a coarser one added."""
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
    both_m = [_candidate_heights_m(scenario), _candidate_heights_m(grown.model_copy(update={"planner": planner}))]
    return scenario.ground.lifted_m(np.unique(np.concatenate(both_m, axis=1).round(6), axis=1))
