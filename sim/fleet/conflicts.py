"""This module finds conflicts between reserved flights, and offers other routes that keep clear of the posts."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.flight.airframe import Position
from ilacsim.scenarios.model.flight.airspace import Point
from ilacsim.scenarios.model.flight.routes import CLEARING_SEPARATIONS, Router, Variation
from ilacsim.sim.fleet.posts import Waypoint

TOLERANCE_M = 1e-9
_TINY = 1e-12
_ENDS = np.array([[0.0], [1.0]])


_START_S, _END_S, _START_M, _VELOCITY_MPS, _LOW_M, _HIGH_M = 0, 1, *(slice(row, row + 3) for row in (2, 5, 8, 11))
Legs = Floats
"""Legs are straight flights at a steady speed, shape (14, legs). The last rows are the corners of their boxes."""


def legs_of(waypoints: Sequence[Waypoint]) -> Legs:
    """Return the straight legs between each waypoint and the next."""
    points = np.array([point[:4] for point in waypoints]).reshape(-1, 4).T
    start, end = points[:, :-1], points[:, 1:]
    velocity_mps = (end[1:] - start[1:]) / (end[0] - start[0])
    box_m = np.minimum(start[1:], end[1:]), np.maximum(start[1:], end[1:])
    return np.concatenate([start[:1], end[:1], start[1:], velocity_mps, *box_m])


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("i...,i...->...", first, second)


def _times_within_s(offset_m: Floats, velocity_mps: Floats, distance_m: float) -> tuple[Floats, Floats]:
    """Return from when to when a moving point is within a distance of the origin; NaN if it never is."""
    speed_m2_s2 = np.maximum(_dot(velocity_mps, velocity_mps), _TINY**2)
    nearest_s = -_dot(offset_m, velocity_mps) / speed_m2_s2
    nearest_m = offset_m + velocity_mps * nearest_s
    room_m2 = distance_m**2 - _dot(nearest_m, nearest_m)
    half_s = np.sqrt(np.where(room_m2 > 0, room_m2, np.nan) / speed_m2_s2)
    return nearest_s - half_s, nearest_s + half_s


def _leads_at_the_ends_s(first: Legs, second: Legs, distance_m: float) -> Floats:
    """Return the second's time less the first's as it comes near and goes away, with the first at either leg end."""
    first_s = _ENDS * (first[_END_S] - first[_START_S])
    offset_m = (second[_START_M] - first[_START_M])[:, None] - first[_VELOCITY_MPS, None] * first_s
    enters_s, leaves_s = _times_within_s(offset_m, second[_VELOCITY_MPS, None], distance_m)
    enters_s, leaves_s = np.maximum(enters_s, 0), np.minimum(leaves_s, second[_END_S] - second[_START_S])
    return np.where(enters_s <= leaves_s, np.array([enters_s, leaves_s]) - first_s, np.nan).reshape(4, -1)


def _grazing_leads_s(own: Legs, other: Legs, distance_m: float) -> Floats:
    """Return the other's time less our own where the two pass at just that distance, within both legs."""
    closing_mps, apart_m = other[_VELOCITY_MPS] - own[_VELOCITY_MPS], other[_START_M] - own[_START_M]
    closing_m2_s2 = np.maximum(_dot(closing_mps, closing_mps), _TINY)
    along_s, along = (_dot(vector, closing_mps) / closing_m2_s2 for vector in (apart_m, other[_VELOCITY_MPS]))
    drift_mps = other[_VELOCITY_MPS] - along * closing_mps
    leads_s = np.array(_times_within_s(apart_m - along_s * closing_mps, drift_mps, distance_m))
    own_s = -along_s - along * leads_s
    within = (own_s >= 0) & (own_s <= own[_END_S] - own[_START_S])
    within &= (own_s + leads_s >= 0) & (own_s + leads_s <= other[_END_S] - other[_START_S])
    return np.where(within, leads_s, np.nan)


def _conflicting_delays_s(own: Legs, other: Legs, distance_m: float) -> Floats:
    """Return for pairs of legs the least and greatest delay of the first that brings them too close; NaN for none.

    The pairs of times at which they are too close form an ellipse. So the extremes lie at its tips, or where the ends
    of the legs cut it.
    """
    at_the_ends_s = _leads_at_the_ends_s(own, other, distance_m), -_leads_at_the_ends_s(other, own, distance_m)
    leads_s = np.concatenate([*at_the_ends_s, _grazing_leads_s(own, other, distance_m)])
    return np.array([np.fmin.reduce(leads_s), np.fmax.reduce(leads_s)]) + other[_START_S] - own[_START_S]


class Sky:
    """The sky holds reservations that keep a distance, even if one is flown `margin_s` early or late."""

    def __init__(self, separation_m: float, margin_s: float = 0.0) -> None:
        self._least_m = separation_m - TOLERANCE_M
        self._margin_s = margin_s
        self._legs, self._owner = legs_of([]), np.zeros(0, int)

    def reserve(self, owner: int, waypoints: Sequence[Waypoint]) -> None:
        """Replace an owner's reservation. Without waypoints, it is released."""
        kept, legs = self._owner != owner, legs_of(waypoints)
        self._legs = np.concatenate([self._legs.compress(kept, axis=1), legs], axis=1)
        self._owner = np.append(self._owner[kept], np.full(legs.shape[1], owner))

    def _near(self, owner: int, low_m: Floats, high_m: Floats, from_s: float, until_s: float) -> Legs:
        """Return the others' legs that may come too close to a box during a time."""
        legs = self._legs
        index = np.flatnonzero((legs[_END_S] >= from_s) & (legs[_START_S] <= until_s) & (self._owner != owner))
        legs = legs.take(index, axis=1)
        is_near = (legs[_HIGH_M] > low_m - self._least_m) & (legs[_LOW_M] < high_m + self._least_m)
        return legs.compress(is_near.all(axis=0), axis=1)

    def room_s(self, owner: int, waypoints: Sequence[Waypoint], delays_s: Floats, most_s: float = 0.0) -> Floats:
        """Return by how much more than the margin a flight could be off, after each of some delays.

        It is free only where that is above 0. Any room over `most_s` may be given as infinite.
        """
        own, reach_s = legs_of(waypoints), self._margin_s + most_s
        if not (own.size and delays_s.size):
            return np.full(len(delays_s), np.inf)
        from_s, until_s = own[_START_S] + (delays_s.min() - reach_s), own[_END_S] + (delays_s.max() + reach_s)
        box_m = own[_LOW_M].min(axis=1, keepdims=True), own[_HIGH_M].max(axis=1, keepdims=True)
        others = self._near(owner, *box_m, from_s[0], until_s[-1])
        may_meet = (from_s[:, None] <= others[_END_S]) & (others[_START_S] <= until_s[:, None])
        may_meet &= (own[_LOW_M, :, None] - self._least_m < others[_HIGH_M, None]).all(axis=0)
        may_meet &= (own[_HIGH_M, :, None] + self._least_m > others[_LOW_M, None]).all(axis=0)
        leg, other = np.divmod(np.flatnonzero(may_meet), others.shape[1] or 1)
        if not leg.size:
            return np.full(len(delays_s), np.inf)
        least_s, greatest_s = _conflicting_delays_s(own.take(leg, axis=1), others.take(other, axis=1), self._least_m)
        away_s = np.maximum(least_s - delays_s[:, None], delays_s[:, None] - greatest_s)
        return np.fmin.reduce(away_s, axis=1, initial=np.inf) - self._margin_s

    def free_until_s(self, owner: int, there: Waypoint) -> float:
        """Return the time until which a UAV could stay where it is."""
        there_m = np.array(there.position)[:, None]
        others = self._near(owner, there_m, there_m, there.time_s - self._margin_s, math.inf)
        enters_s, leaves_s = _times_within_s(others[_START_M] - there_m, others[_VELOCITY_MPS], self._least_m)
        enters_s = np.maximum(others[_START_S] + np.maximum(enters_s, 0), there.time_s - self._margin_s)
        leaves_s = np.minimum(others[_START_S] + leaves_s, others[_END_S])
        return max(float(enters_s[enters_s <= leaves_s].min(initial=math.inf)) - self._margin_s, there.time_s)


Route = list[Position]

_TRIES, _LAYERS_FIRST = 80, 3
_LOWEST_SHARE = 0.3
"""A layer lies at least at this share of the higher end's height."""


def _nearest_m(route: Route, points_m: Floats) -> Floats:
    """Return the distance from each leg to each point, shape (legs, points)."""
    corners_m = np.array(route)
    step_m = np.diff(corners_m, axis=0)[:, None]
    offset_m = points_m - corners_m[:-1, None]
    share = np.clip((offset_m * step_m).sum(axis=2) / np.maximum((step_m**2).sum(axis=2), 1e-18), 0, 1)
    return np.linalg.norm(offset_m - share[..., None] * step_m, axis=2)


def split_before(route: Route, distance_m: float) -> tuple[Route, Route]:
    """Split a route where it first comes within a distance of its end."""
    leg = int((_nearest_m(route, np.array(route[-1:]))[:, 0] < distance_m - TOLERANCE_M).argmax())
    start_m, step_m = np.array(route[leg]), np.subtract(route[leg + 1], route[leg])
    offset_m, length_m = start_m - route[-1], float(np.linalg.norm(step_m))
    ahead_m = -float(offset_m @ step_m) / (length_m or 1.0)
    along_m = ahead_m - math.sqrt(max(ahead_m**2 - float(offset_m @ offset_m) + distance_m**2, 0.0))
    if along_m < 1e-3:
        return route[: leg + 1], route[leg:]
    x_m, y_m, z_m = (start_m + step_m * along_m / length_m).tolist()
    return [*route[: leg + 1], (x_m, y_m, z_m)], [(x_m, y_m, z_m), *route[leg + 1 :]]


class AlternativeRoutes:
    """The variations are the same in every run, so a replay flies what the run flew."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self._post_m = np.zeros((0, 3))

    def avoid(self, posts: Sequence[Position]) -> None:
        """Keep all later routes clear of these posts, where a UAV may hover at any time."""
        self._post_m = np.array(posts).reshape(-1, 3)

    def is_clear(self, route: Route) -> bool:
        """Tell whether a route keeps clear of all posts but those at its ends."""
        least_m = self.router.fleet.separation_m - TOLERANCE_M
        at_an_end = (np.linalg.norm(self._post_m - np.array([[route[0]], [route[-1]]]), axis=2) < least_m).any(axis=0)
        return bool((_nearest_m(route, self._post_m[~at_an_end]) >= least_m).all())

    def to_post(self, start: Position, post: Position, spot: Position) -> Iterator[Route]:
        """Yield routes to a post, from a parking spot or from the air, the usual one first."""
        return self._clear(self.router.to_post(start, post), spot, first_layer=2)

    def home(self, start: Position, spot: Position) -> Iterator[Route]:
        """Yield routes from a position in the air to a parking spot, the usual one first."""
        return self._clear(self.router.home(start, spot), spot, first_layer=3)

    def _clear(self, usual: Route, spot: Position, first_layer: int) -> Iterator[Route]:
        if self.is_clear(usual):
            yield usual
        start, end = usual[0], usual[-1]
        for variation in self._variations(start, end, spot, first_layer):
            if (route := self.router.varied(start, end, variation)) and self.is_clear(route):
                yield [route[0], *(later for earlier, later in pairwise(route) if later != earlier)]

    def _variations(self, start: Position, end: Position, spot: Position, first_layer: int) -> Iterator[Variation]:
        spacing_m, rng = self.router.spacing_m, np.random.default_rng(0)
        top_m = max(map(self.router.height_m, (start, end)))
        floor_m, highest_m = self.router.fleet.cruise_floor_m, self.router.top_m(top_m)
        lowest_m = max(_LOWEST_SHARE * top_m, 1.0, floor_m)
        if floor_m:  # The floor takes layers away, so those above the post make up for them.
            top_m = max(top_m, highest_m)
        is_low = start[:2] == spot[:2] and self.router.height_m(start) < min(self.router.fleet.altitudes_m)

        def near(point_m: Sequence[float], reach_m: float) -> Point:
            angle_rad = rng.uniform(0, math.tau)
            return point_m[0] + reach_m * math.cos(angle_rad), point_m[1] + reach_m * math.sin(angle_rad)

        def beside(position: Position, chance: float) -> Point:
            reach_m = spacing_m * rng.uniform(1.2, CLEARING_SEPARATIONS + 1)
            return near(position, reach_m) if rng.random() < chance else position[:2]

        for number in range(_TRIES):
            is_bold = number >= _LAYERS_FIRST
            layer_m = max(top_m - (first_layer + number) * spacing_m, lowest_m)
            step_chance = 0.5 if is_bold else 0.0
            via_m = None
            if is_bold:
                layer_m = top_m - spacing_m * rng.integers(-2, 2 + int((top_m - lowest_m) / spacing_m))
                on_the_way_m = np.add(start, rng.uniform(0.1, 0.9) * np.subtract(end, start))
                via_m = near(on_the_way_m.tolist(), spacing_m * (1 + number / 8))
            yield Variation(
                # Whoever goes home leaves sideways, as a relief may wait below. Over the base there is no clearance.
                aside_m=beside(start, 0.0 if is_low else 0.8 if end == spot else step_chance),
                via_m=via_m,
                beside_m=beside(end, 0.0 if end == spot else step_chance),
                layer_m=float(min(max(layer_m, lowest_m), highest_m)),
                lift_m=spacing_m * (number % 4),
            )
