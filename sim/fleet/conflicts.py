"""This module records who has reserved which part of the sky, and when."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats
from sim.fleet.trajectory import Waypoint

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


class _Others(NamedTuple):
    """This caches the legs of all but one owner, with their bounding boxes."""

    owner: Hashable
    legs: Legs
    box_m: tuple[Floats, Floats]


class Sky:
    """The sky holds reservations that keep a distance, even if one is flown `margin_s` early or late."""

    def __init__(self, separation_m: float, margin_s: float = 0.0) -> None:
        self._least_m = separation_m - TOLERANCE_M
        self._margin_s = margin_s
        self._reserved: dict[Hashable, Legs] = {}
        self._others: _Others | None = None

    def reserve(self, owner: Hashable, waypoints: Sequence[Waypoint]) -> None:
        """Replace an owner's reservation. Without waypoints, it is released."""
        self._reserved.pop(owner, None)
        if len(waypoints) > 1:
            self._reserved[owner] = Legs.of(waypoints)
        if self._others and self._others.owner != owner:
            self._others = None

    def _of_others(self, owner: Hashable) -> _Others:
        if self._others is None or self._others.owner != owner:
            parts = [legs for other, legs in self._reserved.items() if other != owner] or [Legs.of([])]
            legs = Legs._make(map(np.concatenate, zip(*parts, strict=True)))
            self._others = _Others(owner, legs, legs.box_m())
        return self._others

    def is_free(self, owner: Hashable, waypoints: Sequence[Waypoint], delays_s: Floats, spare_s: float = 0.0) -> Bools:
        """Tell whether a flight keeps clear of the others after each delay, with `spare_s` more than the margin."""
        own, margin_s = Legs.of(waypoints), self._margin_s + spare_s
        _, others, (other_low_m, other_high_m) = self._of_others(owner)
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
        others = self._of_others(owner).legs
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
