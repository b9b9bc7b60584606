"""This module finds conflicts between reserved flights, and offers other routes that keep clear of the posts."""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.flight.airframe import Position
from ilacsim.scenarios.model.flight.airspace import Point
from ilacsim.scenarios.model.flight.routes import CLEARING_SEPARATIONS, Router, Variation
from ilacsim.sim.fleet.posts import Waypoint

TOLERANCE_M = 1e-9
_TINY = 1e-12


class Legs(NamedTuple):
    """Legs are straight flights at a steady speed. Their vectors have shape (legs, 3)."""

    start_s: Floats
    end_s: Floats
    start_m: Floats
    velocity_mps: Floats

    @classmethod
    def of(cls, waypoints: Sequence[Waypoint]) -> "Legs":
        """Return the straight legs between each waypoint and the next."""
        time_s = np.array([point.time_s for point in waypoints])
        position_m = np.array([point.position for point in waypoints]).reshape(-1, 3)
        return cls(time_s[:-1], time_s[1:], position_m[:-1], np.diff(position_m, axis=0) / np.diff(time_s)[:, None])

    def take(self, chosen: Any) -> "Legs":
        """Return the legs that an index or a mask chooses."""
        return Legs._make(values[chosen] for values in self)

    def box_m(self) -> tuple[Floats, Floats]:
        """Return the lower and upper corner of each leg's bounding box."""
        end_m = self.start_m + self.velocity_mps * (self.end_s - self.start_s)[:, None]
        return np.minimum(self.start_m, end_m), np.maximum(self.start_m, end_m)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)


def _times_within_s(offset_m: Floats, velocity_mps: Floats, distance_m: float) -> tuple[Floats, Floats]:
    """Return from when to when a moving point is within a distance of the origin; from ∞ to −∞ if it never is."""
    speed_m2_s2 = _dot(velocity_mps, velocity_mps)
    nearest_s = -_dot(offset_m, velocity_mps) / np.maximum(speed_m2_s2, _TINY**2)
    nearest_m = offset_m + velocity_mps * nearest_s[..., None]
    room_m2 = distance_m**2 - _dot(nearest_m, nearest_m)
    half_s = np.sqrt(np.abs(room_m2) / np.maximum(speed_m2_s2, _TINY**2))
    return np.where(room_m2 > 0, nearest_s - half_s, np.inf), np.where(room_m2 > 0, nearest_s + half_s, -np.inf)


def _leads_at_the_ends_s(first: Legs, second: Legs, distance_m: float) -> Floats:
    """Return the second's time less the first's as it comes near and goes away, with the first at either leg end."""
    first_s = np.array([np.zeros(len(first.start_s)), first.end_s - first.start_s])
    offset_m = second.start_m - first.start_m - first.velocity_mps * first_s[..., None]
    enters_s, leaves_s = _times_within_s(offset_m, second.velocity_mps, distance_m)
    enters_s, leaves_s = np.maximum(enters_s, 0), np.minimum(leaves_s, second.end_s - second.start_s)
    return np.concatenate(np.where(enters_s <= leaves_s, np.array([enters_s, leaves_s]) - first_s, np.nan))


def _grazing_leads_s(own: Legs, other: Legs, distance_m: float) -> Floats:
    """Return the other's time less our own where the two pass at just that distance, within both legs."""
    closing_mps = other.velocity_mps - own.velocity_mps
    closing_m2_s2 = np.maximum(_dot(closing_mps, closing_mps), _TINY)
    apart = np.array([other.start_m - own.start_m, other.velocity_mps])
    along = _dot(apart, closing_mps) / closing_m2_s2
    offset_m, drift_mps = apart - along[..., None] * closing_mps
    leads_s = np.array(_times_within_s(offset_m, drift_mps, distance_m))
    with np.errstate(invalid="ignore"):
        own_s = -along[0] - along[1] * leads_s
        other_s = own_s + leads_s
    within = (
        (own_s >= 0) & (own_s <= own.end_s - own.start_s) & (other_s >= 0) & (other_s <= other.end_s - other.start_s)
    )
    return np.where(within, leads_s, np.nan)


def _conflicting_delays_s(own: Legs, other: Legs, distance_m: float) -> tuple[Floats, Floats]:
    """Return for pairs of legs the least and greatest delay of the first that brings them too close; NaN for none.

    The pairs of times at which they are too close form an ellipse. So the extremes lie at its tips, or where the ends
    of the legs cut it.
    """
    leads_s = np.concatenate(
        [
            _leads_at_the_ends_s(own, other, distance_m),
            -_leads_at_the_ends_s(other, own, distance_m),
            _grazing_leads_s(own, other, distance_m),
        ]
    )
    delays_s = leads_s + other.start_s - own.start_s
    return np.fmin.reduce(delays_s), np.fmax.reduce(delays_s)


class Sky:
    """The sky holds reservations that keep a distance, even if one is flown `margin_s` early or late."""

    def __init__(self, separation_m: float, margin_s: float = 0.0) -> None:
        self._least_m = separation_m - TOLERANCE_M
        self._margin_s = margin_s
        self._reserved: dict[Hashable, Legs] = {}
        self._others: dict[Hashable, tuple[Legs, Floats, Floats]] = {}
        """For the owner who asked last, this caches all others' legs and the corners of their bounding boxes."""

    def reserve(self, owner: Hashable, waypoints: Sequence[Waypoint]) -> None:
        """Replace an owner's reservation. Without waypoints, it is released."""
        self._reserved.pop(owner, None)
        if len(waypoints) > 1:
            self._reserved[owner] = Legs.of(waypoints)
        if owner not in self._others:
            self._others = {}

    def _of_others(self, owner: Hashable) -> tuple[Legs, Floats, Floats]:
        if owner not in self._others:
            parts = [legs for other, legs in self._reserved.items() if other != owner] or [Legs.of([])]
            legs = Legs._make(map(np.concatenate, zip(*parts, strict=True)))
            self._others = {owner: (legs, *legs.box_m())}
        return self._others[owner]

    def is_free(self, owner: Hashable, waypoints: Sequence[Waypoint], delays_s: Floats, spare_s: float = 0.0) -> Bools:
        """Tell whether a flight keeps clear of the others after each delay, with `spare_s` more than the margin."""
        own, margin_s = Legs.of(waypoints), self._margin_s + spare_s
        others, other_low_m, other_high_m = self._of_others(owner)
        earliest_s, latest_s = own.start_s + delays_s.min() - margin_s, own.end_s + delays_s.max() + margin_s
        may_meet = (earliest_s[:, None] <= others.end_s) & (others.start_s <= latest_s[:, None])
        low_m, high_m = own.box_m()
        for axis in range(3):
            may_meet &= low_m[:, axis, None] - other_high_m[:, axis] < self._least_m
            may_meet &= other_low_m[:, axis] - high_m[:, axis, None] < self._least_m
        leg, other = np.nonzero(may_meet)
        if not leg.size:
            return np.ones(len(delays_s), bool)
        least_s, greatest_s = _conflicting_delays_s(own.take(leg), others.take(other), self._least_m)
        is_taken = (least_s - margin_s <= delays_s[:, None]) & (delays_s[:, None] <= greatest_s + margin_s)
        return np.asarray(~is_taken.any(axis=1))

    def free_until_s(self, owner: Hashable, there: Waypoint) -> float:
        """Return the time until which a UAV could stay where it is."""
        others, _, _ = self._of_others(owner)
        enters_s, leaves_s = _times_within_s(others.start_m - there.position, others.velocity_mps, self._least_m)
        enters_s = np.maximum(others.start_s + np.maximum(enters_s, 0), there.time_s - self._margin_s)
        leaves_s = np.minimum(others.start_s + leaves_s, others.end_s)
        return max(float(enters_s[enters_s <= leaves_s].min(initial=math.inf)) - self._margin_s, there.time_s)


class EmptySky(Sky):
    """In an empty sky nobody is ever in the way, which makes rough trials far quicker."""

    def reserve(self, owner: Hashable, waypoints: Sequence[Waypoint]) -> None:
        """Keep no reservation."""

    def is_free(self, owner: Hashable, waypoints: Sequence[Waypoint], delays_s: Floats, spare_s: float = 0.0) -> Bools:
        """An empty sky is free at every delay."""
        return np.ones(len(delays_s), bool)

    def free_until_s(self, owner: Hashable, there: Waypoint) -> float:
        """An empty sky stays free for ever."""
        return math.inf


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
        if not self._post_m.size:
            return True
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
                via_m = near(
                    np.add(start, rng.uniform(0.1, 0.9) * np.subtract(end, start)).tolist(),
                    spacing_m * (1 + number / 8),
                )
            yield Variation(
                # Whoever goes home leaves sideways, as a relief may wait below. Over the base there is no clearance.
                aside_m=beside(start, 0.0 if is_low else 0.8 if end == spot else step_chance),
                via_m=via_m,
                beside_m=beside(end, 0.0 if end == spot else step_chance),
                layer_m=float(min(max(layer_m, lowest_m), highest_m)),
                lift_m=spacing_m * (number % 4),
            )
