"""A router finds the routes between the base and the posts, and the time and energy that each takes."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.flight.airframe import Airframe, Leg, Position
from ilacsim.scenarios.model.flight.airspace import Airspace, Point
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import LEAST_BAND_M, Fleet, Wind

CLEARING_SEPARATIONS = 3
"""A UAV leaves its post by so many separations before it descends."""
_SHORTEST_HOVER_S = {False: 60.0, True: 180.0}
"""A post is within reach if a battery lasts so long there. With inertia, a handover alone takes a minute."""
_SPARE_M = {False: 1e-6, True: 0.25}
"""Layers and parking spots are this much farther apart than the separation, so that rounding cannot undercut it."""
_BEARINGS_RAD = np.linspace(-math.pi, math.pi, 361)
_LONG_LEG_M = 5000.0
_HEADROOM_M = 2.0
"""An autopilot's routes stay this far under the ceiling."""


def worst_wh(allowance_wh: Floats) -> float:
    """Return what a sortie keeps back for the design wind's worst side; nothing where its own wind is worse."""
    return float(allowance_wh.max(initial=0))


class Variation(NamedTuple):
    """A variation is another way to fly: step aside, change to a layer, cross by way of a point, and step in."""

    aside_m: Point
    via_m: Point | None
    beside_m: Point
    layer_m: float
    """The layer lies this high above the ground."""
    lift_m: float
    """Over hills, this is added to the clearance."""


class Router:
    """A router joins the base and the posts. Traffic passes below the posts, as far as the cruise floor allows.

    A UAV crosses one separation below its post, returns one layer lower, and reaches a post under the floor from above.
    Only a step of up to four separations, at a post or to one beside the base, is flown under the floor.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._take_on(scenario.fleet, scenario.wind)
        self.ground = scenario.ground
        self.airspace = Airspace(scenario)
        self.spacing_m = self.fleet.separation_m + _SPARE_M[self.fleet.has_inertia]
        self.shortest_hover_s = _SHORTEST_HOVER_S[self.fleet.has_inertia]
        self.cruise_floor_m = self.lowest_m = self.fleet.cruise_floor_m
        """Routes cross at least this high above the ground."""
        self.braking_m = 0.0
        """A failsafe brakes level, so on a sloping leg it may stop this far above or below the route."""
        self.over_roofs_m = 0.0
        """Routes clear the buildings by this much more than they must, which allows for that."""

    def _take_on(self, fleet: Fleet, wind: Wind) -> None:
        """Set the airframe, with empty caches of what it takes to fly a route."""
        self.fleet, self.airframe = fleet, Airframe(fleet, wind)
        self._legs = lru_cache(maxsize=8192)(self._find_legs)
        self._allowance_wh = lru_cache(maxsize=8192)(self._find_allowance_wh)

    def flown_with(self, fleet: Fleet, wind: Wind) -> "Router":
        """Return a router with the same routes, but the times and energies of another airframe in another wind."""
        other = copy(self)
        other._take_on(fleet, wind)
        return other

    def on_ground(self, x_m: float, y_m: float) -> Position:
        """Return the position on the ground at a point."""
        return x_m, y_m, float(self.ground.elevation_m(x_m, y_m))

    def height_m(self, position: Position) -> float:
        """Return a position's height above the ground beneath it."""
        return position[2] - self.on_ground(*position[:2])[2]

    def top_m(self, height_m: float = 0.0) -> float:
        """Return the greatest height at which a route to or from a place at this height may cross."""
        highest_m = max(self.fleet.highest_m, height_m)
        if not self.fleet.has_inertia or highest_m > self.fleet.ceiling_m + 1e-6:
            return highest_m
        return min(highest_m, max(self.fleet.ceiling_m - _HEADROOM_M - self.braking_m, self.lowest_m + LEAST_BAND_M))

    def _floor_m(self, start: Sequence[float], end: Sequence[float]) -> float:
        """Return the cruise floor between two places. A step no longer than that which clears a post has none."""
        is_a_step = math.dist(start[:2], end[:2]) <= CLEARING_SEPARATIONS * self.fleet.separation_m
        return 0.0 if is_a_step else self.cruise_floor_m

    def _outbound_layer_m(self, height_m: float, floor_m: float) -> float:
        """Return the layer under a post; if that is too low, one over both the post and those that come back."""
        below_m = max(height_m - self.spacing_m, 0.7 * height_m)
        return below_m if below_m >= floor_m else min(max(height_m, floor_m) + self.spacing_m, self.top_m(height_m))

    def _inbound_layer_m(self, height_m: float, floor_m: float) -> float:
        return max(height_m - 2 * self.spacing_m, 0.4 * height_m, floor_m)

    def _path_m(self, start_m: Point, end_m: Point) -> list[Point]:
        """Return a path round the zones. Where each corner costs a stop, it has few."""
        path_m = self.airspace.route_m(start_m, end_m)
        return self.airspace.with_fewer_corners(path_m) if self.fleet.has_inertia else path_m

    def _level(self, start: Position, end: Position, z_m: float) -> list[Position]:
        return [(x_m, y_m, z_m) for x_m, y_m in self._path_m(start[:2], end[:2])]

    def to_post(self, start: Position, post: Position) -> list[Position]:
        """Route up to the outbound layer, across, and up again. A UAV in the air crosses at its own height."""
        layer_m = self._outbound_layer_m(post[2], self._floor_m(start, post))
        return [start, *self._level(start, post, start[2] if start[2] >= layer_m else layer_m), post]

    def home(self, start: Position, spot: Position) -> list[Position]:
        """Route clear of the post, where a relief may be rising, then down to the inbound layer and across."""
        layer_m = self._inbound_layer_m(start[2], self._floor_m(start, spot))
        route = self._level(start, spot, layer_m)
        share = min(1.0, CLEARING_SEPARATIONS * self.fleet.separation_m / max(math.dist(route[0], route[1]), 1e-9))
        x_m, y_m = (a + share * (b - a) for a, b in zip(route[0][:2], route[1][:2], strict=True))
        return [start, (x_m, y_m, start[2]), (x_m, y_m, layer_m), *route[1:], spot]

    def _across(self, path_m: list[Point], start_m: float, end_m: float, lift_m: float) -> list[Position] | None:
        """Fly a path from one elevation to another as nearly as the ground allows; None over unknown ground."""
        return [(x_m, y_m, start_m) for x_m, y_m in path_m]

    def _step(self, path_m: list[Point], place: Position) -> list[Position] | None:
        """Fly a short path to or from a place, as nearly at its elevation as the ground allows."""
        return [(x_m, y_m, place[2]) for x_m, y_m in path_m]

    def varied(self, start: Position, end: Position, variation: Variation) -> list[Position] | None:
        """Return a variation's route, or None if it cannot be flown. A step aside of no length is left out."""
        aside_m, via_m, beside_m, layer_m, lift_m = variation
        corners_m = [aside_m, via_m, beside_m] if via_m else [aside_m, beside_m]
        new_m = np.array([point for point in corners_m if point not in (start[:2], end[:2])]).reshape(-1, 2)
        if not self.airspace.allows(*new_m.T).all():
            return None
        across_m = [aside_m, *(point for ends in pairwise(corners_m) for point in self._path_m(*ends)[1:])]
        from_m, to_m = (self.on_ground(*point)[2] + layer_m for point in (aside_m, beside_m))
        parts = [
            [] if aside_m == start[:2] else self._step(self.airspace.route_m(start[:2], aside_m), start),
            self._across(across_m, from_m, to_m, lift_m),
            [] if beside_m == end[:2] else self._step(self.airspace.route_m(beside_m, end[:2]), end),
        ]
        return None if None in parts else [start, *(position for part in parts for position in part or ()), end]

    def legs(self, route: Sequence[Position]) -> Sequence[Leg]:
        """Return a route's legs as the airframe flies them, with any take-off and landing."""
        return self._legs(tuple(route))

    def _find_legs(self, route: tuple[Position, ...]) -> list[Leg]:
        ends = (route[0], route[-1]) if route and self.fleet.has_inertia else ()
        takes_off, lands = [abs(self.height_m(end)) < 1e-6 for end in ends] or (False, False)
        return self.airframe.legs(route, takes_off, lands)

    def cost(self, route: Sequence[Position]) -> tuple[float, float]:
        """Return the seconds and the watt-hours that a route takes."""
        legs = self.legs(route)
        stops_s = sum(leg.stop_s for leg in legs)
        duration_s = sum(leg.marks[-1].time_s for leg in legs) + stops_s
        return duration_s, sum(leg.marks[-1].energy_wh for leg in legs) + stops_s * self.airframe.hover_w / 3600

    def _find_allowance_wh(self, route: tuple[Position, ...]) -> Floats:
        allowance_wh = np.zeros(1)
        if not (route and self.airframe.design_wind_mps):
            return allowance_wh
        start = route[0]
        for leg in self.legs(route):
            time_s, _, energy_wh = leg.marks[-1]
            step_m = leg.end[0] - start[0], leg.end[1] - start[1], leg.end[2] - start[2]
            allowance_wh = allowance_wh + self.airframe.in_design_wind_j(step_m, time_s) / 3600 - energy_wh
            start = leg.end
        return allowance_wh

    def allowance_wh(self, route: Sequence[Position]) -> Floats:
        """Return what a route may take beyond its `cost` in the design wind, for each side from which that may blow.

        Add those of a sortie's routes, and then take the `worst_wh`: one wind cannot be against a UAV both ways.
        """
        return self._allowance_wh(tuple(route))

    def _ends_j(self, height_m: float) -> float:
        """Return what a sortie to a post at this height takes beyond cruising: its climbs, descents and stops."""
        floor_m = self.cruise_floor_m
        out_m, back_m = self._outbound_layer_m(height_m, floor_m), self._inbound_layer_m(height_m, floor_m)
        clear_m = _LONG_LEG_M - CLEARING_SEPARATIONS * self.fleet.separation_m
        out = [(0, 0), (0, out_m), (_LONG_LEG_M, out_m), (_LONG_LEG_M, height_m)]
        back = [(clear_m, height_m), (clear_m, back_m), (0, back_m), (0, 0)]
        route = [(0.0, y_m, self.on_ground(0.0, 0.0)[2] + z_m) for y_m, z_m in out + back]
        sortie_wh = self.cost(route)[1] + worst_wh(self.allowance_wh(route))
        return 3600 * sortie_wh - _LONG_LEG_M * float(np.interp(0, _BEARINGS_RAD, self._cruise_j_per_m))

    @cached_property
    def _own_wind_j_per_m(self) -> Floats:
        """Cruising there and back takes so much in the scenario's wind, at each of `_BEARINGS_RAD`."""
        return np.array([self.airframe.round_trip_j_per_m(bearing_rad) for bearing_rad in _BEARINGS_RAD])

    @cached_property
    def _cruise_j_per_m(self) -> Floats:
        """Return the cost of cruising there and back in the scenario's wind or the design wind, whichever is worse."""
        return np.maximum(self._own_wind_j_per_m, self.airframe.design_round_trip_j(1.0, 0.0))

    def _crossing_j(self, x_m: Floats, y_m: Floats) -> Floats:
        """Return the most that cruising from the base to each allowed point and back takes."""
        east_m, north_m = x_m - self.airspace.base_m[0], y_m - self.airspace.base_m[1]
        away_m = self.airspace.distance_from_base_m(x_m, y_m)
        straight_j_per_m = np.interp(np.arctan2(east_m, north_m), _BEARINGS_RAD, self._cruise_j_per_m)
        is_straight = away_m <= np.hypot(east_m, north_m) + 1e-6
        return away_m * np.where(is_straight, straight_j_per_m, self._cruise_j_per_m.max())

    def battery_for_wh(self, post_m: Floats, hover_s: float) -> Floats:
        """Return the size of battery that is sure to hold each post for a time.

        Parameters
        ----------
        post_m : ndarray, shape (3, posts)
            East, north and height above the ground, in metres.
        hover_s : float
            The time on station, in seconds.

        Returns
        -------
        ndarray, shape (posts,)
            The watt-hours of the sortie in the worse of the scenario's wind and the design wind, with the reserve.
        """
        heights_m, layer = np.unique(post_m[2], return_inverse=True)
        ends_j = np.array([self._ends_j(height_m) for height_m in heights_m.tolist()])[layer]
        used_j = self._crossing_j(*post_m[:2]) + ends_j + hover_s * self.airframe.hover_w
        return used_j / 3600 / (1 - self.fleet.reserve)

    @property
    def _spare_j(self) -> float:
        """Return what a battery has for flying, after its reserve and a short hover."""
        usable_j = (self.fleet.battery_wh or math.inf) * 3600 * (1 - self.fleet.reserve)
        return usable_j - self.shortest_hover_s * self.airframe.hover_w

    def within_reach(self, x_m: Floats, y_m: Floats, heights_m: Sequence[float]) -> Bools:
        """Tell whether a battery gets to each allowed point and back, shape (heights, points)."""
        crossing_j = self._crossing_j(x_m, y_m) if self.fleet.battery_wh else np.zeros(len(x_m))
        return np.array([crossing_j + self._ends_j(height_m) <= self._spare_j for height_m in heights_m])

    def parking_spots(self, count: int) -> list[Position]:
        """Return a parking spot for each UAV: the base itself, then a sunflower spiral round it."""
        base_m = self.airspace.base_m
        tried = 2 * count
        while True:
            number = np.arange(1, tried + 1)
            radius_m = self.spacing_m * np.sqrt(number)
            angle_rad = number * math.pi * (3 - math.sqrt(5))
            x_m, y_m = np.array(base_m)[:, None] + radius_m * np.array([np.cos(angle_rad), np.sin(angle_rad)])
            is_free = self.airspace.allows(x_m, y_m) & self.airspace.is_open_ground(x_m, y_m)
            free = np.flatnonzero(is_free & self.ground.is_known(x_m, y_m))[:count]
            if len(free) >= count or tried > 200 * count:  # A base walled in on all sides has one spot.
                spots = [self.on_ground(*base_m), *map(self.on_ground, x_m[free].tolist(), y_m[free].tolist())]
                return (spots + spots[:1] * count)[:count]
            tried *= 4


class TetherRouter(Router):
    """A tethered UAV flies only straight up from its vehicle, and straight down again."""

    def to_post(self, start: Position, post: Position) -> list[Position]:
        """Route up from the ground under the post, wherever the vehicle comes from."""
        return [self.on_ground(*post[:2]), post]

    def home(self, start: Position, spot: Position) -> list[Position]:
        """Route down to the vehicle."""
        return [start, self.on_ground(*start[:2])]

    def varied(self, start: Position, end: Position, variation: Variation) -> None:
        """There is no other way."""

    def within_reach(self, x_m: Floats, y_m: Floats, heights_m: Sequence[float]) -> Bools:
        """Tell whether a vehicle can stand at each allowed point, shape (heights, points)."""
        return np.tile(self.airspace.has_room_for_a_vehicle(x_m, y_m), (len(heights_m), 1))


@dataclass(frozen=True)
class _RouterKey:
    """This cache key holds a scenario, and is compared by all that its routes depend on."""

    scenario: Scenario = field(compare=False)
    routes_depend_on: tuple[object, ...]


@lru_cache(maxsize=2)
def _over_terrain(key: _RouterKey) -> Router:
    from ilacsim.scenarios.model.flight.terrain_routes import TerrainRouter

    return TerrainRouter(key.scenario)


def router_for(scenario: Scenario) -> Router:
    """Return a scenario's router. Routes over terrain are slow to find, so all fleets of a scenario share them."""
    if scenario.fleet.tether_m:
        return TetherRouter(scenario)
    if scenario.ground.is_flat:
        return Router(scenario)
    airframe = scenario.fleet.model_copy(update={"size": None, "batteries": None, "pads": 1, "chargers": None})
    depend_on = scenario.ground, scenario.terrain, airframe, scenario.wind, scenario.no_fly, scenario.hover_box_m()
    return _over_terrain(_RouterKey(scenario, depend_on))
