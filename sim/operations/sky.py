"""Who has reserved which part of the sky, and when."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats
from sim.operations.flight import Waypoint

TOLERANCE_M = 1e-9
_MOST_PAIRS = 200_000


class Legs(NamedTuple):
    """Straight flights at a steady speed. Vectors have shape (legs, 3)."""

    start_s: Floats
    end_s: Floats
    start_m: Floats
    velocity_mps: Floats

    @classmethod
    def of(cls, waypoints: Sequence[Waypoint]) -> "Legs":
        """Between each waypoint and the next."""
        time_s = np.array([point.time_s for point in waypoints])
        position_m = np.array([point.position for point in waypoints]).reshape(-1, 3)
        return cls(time_s[:-1], time_s[1:], position_m[:-1], np.diff(position_m, axis=0) / np.diff(time_s)[:, None])

    def take(self, chosen: Any) -> "Legs":
        """Some of them."""
        return Legs._make(values[chosen] for values in self)

    def box_m(self) -> tuple[Floats, Floats]:
        """The lower and upper corner round each."""
        end_m = self.start_m + self.velocity_mps * (self.end_s - self.start_s)[:, None]
        return np.minimum(self.start_m, end_m), np.maximum(self.start_m, end_m)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", first, second))


def _closest_m2(own: Legs, other: Legs, delays_s: Floats) -> Floats:
    """Of pairs of legs, with the first delayed; shape (delays, pairs), and infinite where their times do not meet."""
    start_s, end_s = own.start_s + delays_s[:, None], own.end_s + delays_s[:, None]
    since_s = np.maximum(start_s, other.start_s)
    overlap_s = np.minimum(end_s, other.end_s) - since_s
    apart_m = own.start_m + own.velocity_mps * (since_s - start_s)[..., None]
    apart_m -= other.start_m + other.velocity_mps * (since_s - other.start_s)[..., None]
    closing_mps = own.velocity_mps - other.velocity_mps
    wait_s = np.clip(-_dot(apart_m, closing_mps) / np.maximum(_dot(closing_mps, closing_mps), 1e-18), 0, overlap_s)
    apart_m += closing_mps * wait_s[..., None]
    return np.where(overlap_s >= 0, _dot(apart_m, apart_m), np.inf)


class Sky:
    """Reservations that keep a distance from each other. Nobody is in their own way."""

    def __init__(self, separation_m: float) -> None:
        self._least_m = separation_m - TOLERANCE_M
        self._reserved: dict[Hashable, Legs] = {}
        self._others: tuple[Hashable, Legs] | None = None

    def reserve(self, owner: Hashable, waypoints: Sequence[Waypoint]) -> None:
        """In place of what the owner had. Without waypoints, that is released."""
        self._reserved.pop(owner, None)
        if len(waypoints) > 1:
            self._reserved[owner] = Legs.of(waypoints)
        if self._others and self._others[0] != owner:
            self._others = None

    def _of_others(self, owner: Hashable) -> Legs:
        if self._others is None or self._others[0] != owner:
            parts = [legs for other, legs in self._reserved.items() if other != owner] or [Legs.of([])]
            self._others = owner, Legs._make(map(np.concatenate, zip(*parts, strict=True)))
        return self._others[1]

    def is_free(self, owner: Hashable, waypoints: Sequence[Waypoint], delays_s: Floats) -> Bools:
        """Whether a flight could be made after each of these delays."""
        own, others = Legs.of(waypoints), self._of_others(owner)
        earliest_s, latest_s = own.start_s + delays_s.min(), own.end_s + delays_s.max()
        leg, other = np.nonzero((earliest_s[:, None] <= others.end_s) & (others.start_s <= latest_s[:, None]))
        (low_m, high_m), (other_low_m, other_high_m) = own.box_m(), others.box_m()
        gap_m = np.maximum(low_m[leg] - other_high_m[other], other_low_m[other] - high_m[leg])
        near = (gap_m < self._least_m).all(axis=1)
        own, others = own.take(leg[near]), others.take(other[near])
        pieces = np.array_split(delays_s, len(delays_s) * near.sum() // _MOST_PAIRS + 1)
        return np.concatenate([(_closest_m2(own, others, piece) >= self._least_m**2).all(axis=1) for piece in pieces])

    def free_until_s(self, owner: Hashable, there: Waypoint) -> float:
        """How long a UAV could stay where it is."""
        others = self._of_others(owner)
        others = others.take(others.end_s >= there.time_s)
        since_s = np.maximum(others.start_s, there.time_s)
        apart_m = others.start_m + others.velocity_mps * (since_s - others.start_s)[:, None] - there.position
        room_m2 = _dot(apart_m, apart_m) - self._least_m**2
        closing = -_dot(apart_m, others.velocity_mps)
        square = closing**2 - _dot(others.velocity_mps, others.velocity_mps) * room_m2
        passes = (closing > 0) & (square > 0)
        wait_s = np.full(len(since_s), math.inf)
        wait_s[passes] = room_m2[passes] / (closing[passes] + np.sqrt(square[passes]))
        entry_s = since_s + np.where(room_m2 < 0, 0.0, wait_s)
        return float(entry_s[entry_s <= others.end_s].min(initial=math.inf))


class EmptySky(Sky):
    """Nobody is ever in the way. For rough trials, which are far quicker so."""

    def reserve(self, owner: Hashable, waypoints: Sequence[Waypoint]) -> None:
        """Nothing is kept."""

    def is_free(self, owner: Hashable, waypoints: Sequence[Waypoint], delays_s: Floats) -> Bools:
        """Always."""
        return np.ones(len(delays_s), bool)

    def free_until_s(self, owner: Hashable, there: Waypoint) -> float:
        """For ever."""
        return math.inf
