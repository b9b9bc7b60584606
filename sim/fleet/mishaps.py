"""A flight is watched for mishaps that traffic control cannot prevent: an unmapped hill, or an empty battery."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from scenarios.flight.airframe import Position
from scenarios.terrain.ground import Ground
from sim.fleet.trajectory import Waypoint

_STEP_M = 2.0
_OVER_THE_SPOT_M = 0.5
"""Here a UAV takes off or lands, on whatever ground there is."""

Kind = Literal["hit_the_ground", "battery_empty", "under_reserve"]
WORDS: dict[Kind, str] = {
    "hit_the_ground": "flew into ground that is not on its map",
    "battery_empty": "fell with an empty battery",
    "under_reserve": "landed with less than its reserve",
}


class Mishap(NamedTuple):
    """A mishap has happened, or will happen unless the UAV is told otherwise."""

    time_s: float
    kind: Kind
    uav: str = ""


def ground_strike(waypoints: Sequence[Waypoint], spot: Position, ground: Ground) -> Mishap | None:
    """Return the first moment of a flight at which it is under the ground, or None."""
    for start, end in pairwise(waypoints):
        steps = math.ceil(math.dist(start.position, end.position) / _STEP_M)
        time_s, x_m, y_m, z_m = np.linspace(start[:4], end[:4], steps + 1).T
        is_under = (z_m < ground.elevation_m(x_m, y_m)) & (np.hypot(x_m - spot[0], y_m - spot[1]) > _OVER_THE_SPOT_M)
        if is_under.any():
            return Mishap(float(time_s[is_under.argmax()]), "hit_the_ground")
    return None


def empty_battery(waypoints: Sequence[Waypoint], battery_wh: float) -> Mishap | None:
    """Return the moment of a flight at which the battery is empty, or None."""
    if waypoints[-1].used_wh - waypoints[-1].charged_wh <= battery_wh:
        return None
    spent_wh = [point.used_wh - point.charged_wh for point in waypoints]
    return Mishap(float(np.interp(battery_wh, spent_wh, [point.time_s for point in waypoints])), "battery_empty")
