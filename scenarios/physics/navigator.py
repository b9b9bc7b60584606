"""Routes between the base and the posts, and the time and energy that each takes."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from scenarios.physics.airspace import Airspace
from scenarios.physics.rotor import propulsion_power_w
from scenarios.settings import Fleet

Position = tuple[float, float, float]
HOVER_W = propulsion_power_w(0)


class Navigator:
    """Routes between the base and the posts. Traffic passes below the posts' own altitude."""

    def __init__(self, fleet: Fleet, airspace: Airspace) -> None:
        self.fleet, self.airspace = fleet, airspace

    def _level(self, start: Position, end: Position, z_m: float) -> list[Position]:
        return [(x_m, y_m, z_m) for x_m, y_m in self.airspace.route_m(start[:2], end[:2])]

    def to_post(self, start: Position, post: Position) -> list[Position]:
        """Up to the outbound layer, across, and up again; a UAV in the air crosses at its own height."""
        layer_m = max(post[2] - self.fleet.separation_m, 0.7 * post[2])
        return [start, *self._level(start, post, start[2] if start[2] >= layer_m else layer_m), post]

    def home(self, start: Position, spot: Position) -> list[Position]:
        """Clear of the post, where a relief may be rising, then down to the inbound layer and across."""
        layer_m = max(start[2] - 2 * self.fleet.separation_m, 0.4 * start[2])
        route = self._level(start, spot, layer_m)
        share = min(1.0, 3 * self.fleet.separation_m / max(math.dist(route[0], route[1]), 1e-9))
        x_m, y_m = (a + share * (b - a) for a, b in zip(route[0][:2], route[1][:2], strict=True))
        return [start, (x_m, y_m, start[2]), (x_m, y_m, layer_m), *route[1:], spot]

    def leg(self, start: Position, end: Position) -> tuple[float, float]:
        """Seconds and watt-hours of a level or vertical leg."""
        fleet, rise_m = self.fleet, end[2] - start[2]
        if rise_m:
            speed_mps = min(fleet.climb_mps, fleet.speed_mps)
            duration_s = abs(rise_m) / speed_mps
            power_w = propulsion_power_w(0, math.copysign(speed_mps, rise_m))
        else:
            duration_s = math.dist(start, end) / fleet.speed_mps
            power_w = propulsion_power_w(fleet.speed_mps)
        return duration_s, power_w * duration_s / 3600

    def cost(self, route: Sequence[Position]) -> tuple[float, float]:
        """Seconds and watt-hours of a route."""
        legs = [self.leg(start, end) for start, end in pairwise(route)]
        return sum(duration_s for duration_s, _ in legs), sum(energy_wh for _, energy_wh in legs)


def parking_spots(airspace: Airspace, spacing_m: float, count: int) -> list[Position]:
    """Places on the ground for each UAV: the base itself, then a sunflower spiral round it."""
    tried = 2 * count
    while True:
        number = np.arange(1, tried + 1)
        radius_m = spacing_m * np.sqrt(number)
        angle_rad = number * math.pi * (3 - math.sqrt(5))
        x_m, y_m = np.array(airspace.base_m)[:, None] + radius_m * np.array([np.cos(angle_rad), np.sin(angle_rad)])
        free = np.flatnonzero(airspace.allows(x_m, y_m))
        if len(free) >= count or tried > 200 * count:  # A base walled in on all sides has one spot.
            spots = [(*airspace.base_m, 0.0)] + [(float(x_m[place]), float(y_m[place]), 0.0) for place in free]
            return (spots + spots[:1] * count)[:count]
        tried *= 4
