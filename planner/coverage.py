"""Coverage maps give the rate and the position error that the planner's model predicts, with the UAVs and without."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planner.evaluation.service import assess, choose_servers
from planner.evaluation.situation import HORIZONTAL, OPT_D, REQUIREMENTS, Situation
from planner.plan import Plan
from scenarios.arrays import Floats
from scenarios.hooks import NO_HOOKS, Hooks
from scenarios.schema.scenario import Scenario, positions_m

WITHOUT, WITH = range(2)
_LINKS_PER_PIECE = 200_000
_ANY_ACCURACY_M = 1e6


@dataclass(frozen=True)
class Coverage:
    """Maps have shape (2, rows, columns): without the UAVs and with them, from the north-west corner."""

    west_m: float
    north_m: float
    cell_m: float
    height_m: float
    rate_bps: Floats
    """The rate is as a plan would promise it, and NaN off the terrain."""
    error_m: Floats
    """The error is the expected horizontal RMSE, and NaN where no fix can be trusted."""

    @property
    def edges_m(self) -> tuple[float, float, float, float]:
        """Return the western, eastern, southern and northern edges."""
        _, rows, columns = self.rate_bps.shape
        return self.west_m, self.west_m + columns * self.cell_m, self.north_m - rows * self.cell_m, self.north_m


def _centres_m(west_m: float, north_m: float, cell_m: float, rows: int, columns: int) -> Floats:
    """Return the east and north of each grid cell's centre, shape (2, rows, columns)."""
    return np.array(
        np.meshgrid(west_m + cell_m * (np.arange(columns) + 0.5), north_m - cell_m * (np.arange(rows) + 0.5))
    )


def _values(situation: Situation, user_m: Floats, uav_m: Floats) -> Floats:
    """Return the rate and the error at these positions, shape (2, users)."""
    count, indoor = user_m.shape[1], int(np.median(situation.indoor))
    needs = np.full((len(REQUIREMENTS), count), np.nan)
    needs[HORIZONTAL] = _ANY_ACCURACY_M  # So that of several UAVs, each takes the best for this.
    service = assess(situation.at_points(user_m, needs, np.ones(count), indoor), uav_m)
    error_m = service.accuracy.expected[HORIZONTAL - OPT_D]
    return np.array([service.rate_bps, np.where(service.accuracy.trustworthy & np.isfinite(error_m), error_m, np.nan)])


def coverage_of(
    scenario: Scenario, plan: Plan, cells: int, hooks: Hooks = NO_HOOKS, is_rough: bool = False
) -> Coverage:
    """Map the area and the users on about so many grid cells, at the users' median height and behind their median
    walls.

    The radio cells are taken to be empty.

    A rough one predicts the errors on a quarter of the sample, which is enough for a picture.
    """
    situation = Situation.of(scenario, hooks).with_stations(scenario.stations_are_up(plan.time_s))
    user_m = positions_m(scenario.users)
    if is_rough:
        situation = replace(situation, links=replace(situation.links, moments=situation.links.moments // 4))
    points_m = np.concatenate([scenario.widest_box_m(), user_m[:2]], axis=1)
    size_m = np.ptp(points_m, axis=1)
    size_m = np.maximum(size_m, max(size_m.max() / 4, 10))
    cell_m = float(f"{math.sqrt(size_m.prod() / cells):.2g}")
    columns, rows = np.ceil(size_m / cell_m - 1e-9).astype(int).tolist()
    middle_m = (points_m.min(axis=1) + points_m.max(axis=1)) / 2
    west_m, north_m = (middle_m + cell_m * np.array([-columns, rows]) / 2).tolist()
    x_m, y_m = _centres_m(west_m, north_m, cell_m, rows, columns)
    height_m, known = float(np.median(user_m[2])), scenario.ground.is_known(x_m, y_m)
    place_m = scenario.ground.lifted_m(np.array([x_m[known], y_m[known], np.full(known.sum(), height_m)]))
    maps = np.full((2, 2, rows, columns), np.nan)
    for state, uav_m in ((WITHOUT, np.zeros((3, 0))), (WITH, scenario.ground.lifted_m(plan.uav_m))):
        pieces = place_m.shape[1] * (len(scenario.stations) + uav_m.shape[1]) // _LINKS_PER_PIECE + 1
        found = [_values(situation, piece_m, uav_m) for piece_m in np.array_split(place_m, pieces, axis=1)]
        maps[:, state, known] = np.concatenate(found, axis=1)
    return Coverage(west_m, north_m, cell_m, height_m, *maps)


def rates_on_flat_ground_bps(scenario: Scenario, plan: Plan, hooks: Hooks, grid: Coverage) -> Floats:
    """Return the rates that `coverage_of` gives on this grid, without the cost of predicting positions."""
    situation = Situation.of(scenario, hooks).with_stations(scenario.stations_are_up(plan.time_s))
    _, rows, columns = grid.error_m.shape
    x_m, y_m = _centres_m(grid.west_m, grid.north_m, grid.cell_m, rows, columns).reshape(2, -1)
    place_m = np.array([x_m, y_m, np.full(x_m.size, grid.height_m)])
    needs = np.full((len(REQUIREMENTS), x_m.size), np.nan)
    places = situation.at_points(place_m, needs, np.ones(x_m.size), int(np.median(situation.indoor)))
    rates_bps = [choose_servers(places, uav_m).rate_bps for uav_m in (np.zeros((3, 0)), plan.uav_m)]
    return np.reshape(rates_bps, (2, rows, columns))
