"""Routes between the base and the posts, and the time and energy that each takes."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.physics.airspace import Airspace, Point
from scenarios.physics.rotor import propulsion_power_w
from scenarios.schema import Scenario

Position = tuple[float, float, float]
"""East, north and elevation."""
HOVER_W = propulsion_power_w(0)
CLEARING_SEPARATIONS = 3
"""A UAV leaves its post by so many separations before it descends."""
SHORTEST_HOVER_S = 60.0
"""A post is within reach if a battery lasts so long there."""
ROUNDING_M = 1e-6
"""Layers and parking spots are this much farther apart than the separation, so that rounding cannot undercut it."""


class Variation(NamedTuple):
    """Another way between two places: step aside, change to a layer, cross by way of a point, and step in."""

    aside_m: Point
    via_m: Point | None
    beside_m: Point
    layer_m: float
    """Above the ground."""
    lift_m: float
    """Over hills, on top of the clearance."""


class Navigator:
    """Routes between the base and the posts. Traffic passes below the posts' own altitude."""

    def __init__(self, scenario: Scenario) -> None:
        self.fleet = scenario.fleet
        self.ground = scenario.ground
        self.airspace = Airspace(scenario)
        self.spacing_m = self.fleet.separation_m + ROUNDING_M
        self.vertical_mps = min(self.fleet.climb_mps, self.fleet.speed_mps)

    def on_ground(self, x_m: float, y_m: float) -> Position:
        """A place to take off from."""
        return x_m, y_m, float(self.ground.elevation_m(x_m, y_m))

    def height_m(self, position: Position) -> float:
        """Above the ground beneath."""
        return position[2] - self.on_ground(*position[:2])[2]

    def _outbound_layer_m(self, height_m: float) -> float:
        return max(height_m - self.spacing_m, 0.7 * height_m)

    def _inbound_layer_m(self, height_m: float) -> float:
        return max(height_m - 2 * self.spacing_m, 0.4 * height_m)

    def _level(self, start: Position, end: Position, z_m: float) -> list[Position]:
        return [(x_m, y_m, z_m) for x_m, y_m in self.airspace.route_m(start[:2], end[:2])]

    def to_post(self, start: Position, post: Position) -> list[Position]:
        """Up to the outbound layer, across, and up again; a UAV in the air crosses at its own height."""
        layer_m = self._outbound_layer_m(post[2])
        return [start, *self._level(start, post, start[2] if start[2] >= layer_m else layer_m), post]

    def home(self, start: Position, spot: Position) -> list[Position]:
        """Clear of the post, where a relief may be rising, then down to the inbound layer and across."""
        layer_m = self._inbound_layer_m(start[2])
        route = self._level(start, spot, layer_m)
        share = min(1.0, CLEARING_SEPARATIONS * self.fleet.separation_m / max(math.dist(route[0], route[1]), 1e-9))
        x_m, y_m = (a + share * (b - a) for a, b in zip(route[0][:2], route[1][:2], strict=True))
        return [start, (x_m, y_m, start[2]), (x_m, y_m, layer_m), *route[1:], spot]

    def _along(self, path_m: list[Point], start_m: float, end_m: float, lift_m: float) -> list[Position] | None:
        """A path, flown from one elevation to another as nearly as the ground allows; None over unknown ground."""
        return [(x_m, y_m, start_m) for x_m, y_m in path_m]

    def varied(self, start: Position, end: Position, variation: Variation) -> list[Position] | None:
        """None if it cannot be flown. A step aside to the same place is none."""
        aside_m, via_m, beside_m, layer_m, lift_m = variation
        corners_m = [aside_m, via_m, beside_m] if via_m else [aside_m, beside_m]
        if not self.airspace.allows(
            *np.array([point for point in corners_m if point not in (start[:2], end[:2])]).reshape(-1, 2).T
        ).all():
            return None
        across_m = [aside_m, *(point for ends in pairwise(corners_m) for point in self.airspace.route_m(*ends)[1:])]
        from_m, to_m = (self.on_ground(*point)[2] + layer_m for point in (aside_m, beside_m))
        parts = [
            []
            if aside_m == start[:2]
            else self._along(self.airspace.route_m(start[:2], aside_m), start[2], start[2], 0),
            self._along(across_m, from_m, to_m, lift_m),
            [] if beside_m == end[:2] else self._along(self.airspace.route_m(beside_m, end[:2]), end[2], end[2], 0),
        ]
        return None if None in parts else [start, *(position for part in parts for position in part or ()), end]

    def leg(self, start: Position, end: Position) -> tuple[float, float]:
        """Seconds and watt-hours of a straight leg, flown as fast as the speed limit and the rate of climb allow."""
        rise_m = end[2] - start[2]
        length_m = math.dist(start, end)
        if not length_m:
            return 0.0, 0.0
        duration_s = max(length_m / self.fleet.speed_mps, abs(rise_m) / self.vertical_mps)
        speed_mps = min(self.fleet.speed_mps, self.vertical_mps * (length_m / abs(rise_m)) if rise_m else math.inf)
        level_share = math.dist(start[:2], end[:2]) / length_m
        power_w = propulsion_power_w(speed_mps * level_share, speed_mps * (rise_m / length_m))
        return duration_s, power_w * duration_s / 3600

    def cost(self, route: Sequence[Position]) -> tuple[float, float]:
        """Seconds and watt-hours of a route."""
        legs = [self.leg(start, end) for start, end in pairwise(route)]
        return sum(duration_s for duration_s, _ in legs), sum(energy_wh for _, energy_wh in legs)

    def _spare_j(self, height_m: float = 0.0) -> float:
        """What a battery has left for crossing, after its reserve, a short hover, and going up to a height and down."""
        if self.fleet.battery_wh is None:
            return math.inf
        up_and_down_w = propulsion_power_w(0, self.fleet.climb_mps) + HOVER_W
        spare_j = self.fleet.battery_wh * 3600 * (1 - self.fleet.reserve) - SHORTEST_HOVER_S * HOVER_W
        return spare_j - up_and_down_w * height_m / self.vertical_mps

    def _radius_of_action_m(self, height_m: float) -> float:
        return self._spare_j(height_m) * self.fleet.speed_mps / (2 * propulsion_power_w(self.fleet.speed_mps))

    def _crossing_j(self, x_m: Floats, y_m: Floats) -> Floats:
        """The most that the way from the base to each allowed place and back takes."""
        per_m_j = 2 * propulsion_power_w(self.fleet.speed_mps) / self.fleet.speed_mps
        return per_m_j * self.airspace.distance_from_base_m(x_m, y_m)

    def battery_for_wh(self, post_m: Floats, hover_s: float) -> Floats:
        """A battery that is sure to hold each post so long. Posts have shape (3, posts), and end in their height."""
        up_and_down_j = (propulsion_power_w(0, self.fleet.climb_mps) + HOVER_W) * post_m[2] / self.vertical_mps
        used_j = self._crossing_j(*post_m[:2]) + up_and_down_j + hover_s * HOVER_W
        return np.asarray(used_j / 3600 / (1 - self.fleet.reserve))

    def within_reach(self, x_m: Floats, y_m: Floats, heights_m: Sequence[float]) -> Bools:
        """Whether a battery gets to each allowed place and back, shape (heights, places)."""
        away_m = self.airspace.distance_from_base_m(x_m, y_m) if self.fleet.battery_wh else np.zeros(len(x_m))
        return np.array([away_m <= self._radius_of_action_m(height_m) for height_m in heights_m])

    def parking_spots(self, count: int) -> list[Position]:
        """Places on the ground for each UAV: the base itself, then a sunflower spiral round it."""
        base_m = self.airspace.base_m
        tried = 2 * count
        while True:
            number = np.arange(1, tried + 1)
            radius_m = self.spacing_m * np.sqrt(number)
            angle_rad = number * math.pi * (3 - math.sqrt(5))
            x_m, y_m = np.array(base_m)[:, None] + radius_m * np.array([np.cos(angle_rad), np.sin(angle_rad)])
            free = np.flatnonzero(self.airspace.allows(x_m, y_m) & self.ground.is_known(x_m, y_m))[:count]
            if len(free) >= count or tried > 200 * count:  # A base walled in on all sides has one spot.
                spots = [self.on_ground(*base_m), *map(self.on_ground, x_m[free].tolist(), y_m[free].tolist())]
                return (spots + spots[:1] * count)[:count]
            tried *= 4
