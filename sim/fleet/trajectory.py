"""A track records what a UAV flew, as straight pieces at steady speeds."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats
from scenarios.flight.airframe import Leg, Position


class Waypoint(NamedTuple):
    """A waypoint ends a piece of a track, along which position and energies change linearly. `z_m` is an elevation."""

    time_s: float
    x_m: float
    y_m: float
    z_m: float
    used_wh: float
    charged_wh: float
    phase: str
    """The phase says what the UAV did on the piece that ends here."""
    is_moving: bool = False
    """The UAV is in the middle of a leg, and could not stop at once."""

    @property
    def position(self) -> Position:
        """Return east, north and elevation in metres."""
        return self.x_m, self.y_m, self.z_m


class Track:
    """A track holds one UAV's past, and the legs that it has been told to fly."""

    def __init__(self, spot: Position) -> None:
        self.waypoints = [Waypoint(0.0, *spot, 0.0, 0.0, "ground")]
        self._table: Floats | None = None

    @classmethod
    def through(cls, waypoints: Sequence[Waypoint]) -> "Track":
        """Return a draft of a track that goes on from these waypoints."""
        track = cls(waypoints[0].position)
        track.waypoints = list(waypoints)
        return track

    @property
    def end(self) -> Waypoint:
        """Return the last waypoint."""
        return self.waypoints[-1]

    def _append(self, point: Waypoint) -> None:
        self._table = None
        if point.time_s > self.end.time_s:
            self.waypoints.append(point)

    def stay(self, until_s: float, phase: str, power_w: float = 0.0) -> None:
        """Remain in place, drawing power or, if it is negative, charging."""
        end = self.end
        energy_wh = power_w * (until_s - end.time_s) / 3600
        used_wh, charged_wh = end.used_wh + max(energy_wh, 0.0), end.charged_wh + max(-energy_wh, 0.0)
        self._append(Waypoint(until_s, *end.position, used_wh, charged_wh, phase))

    def fly(self, legs: Sequence[Leg], phase: str, hover_w: float) -> None:
        """Fly on from where the track ends."""
        for (end_x_m, end_y_m, end_z_m), (*marks, last), stop_s in legs:
            start_s, x_m, y_m, z_m, used_wh, charged_wh, _, _ = self.end
            east_m, north_m, up_m = end_x_m - x_m, end_y_m - y_m, end_z_m - z_m
            for time_s, share, energy_wh in marks:
                position = x_m + share * east_m, y_m + share * north_m, z_m + share * up_m
                self._append(Waypoint(start_s + time_s, *position, used_wh + energy_wh, charged_wh, phase, True))
            end = end_x_m, end_y_m, end_z_m
            self._append(Waypoint(start_s + last.time_s, *end, used_wh + last.energy_wh, charged_wh, phase))
            if stop_s:
                self.stay(self.end.time_s + stop_s, phase, hover_w)

    def rest_of_the_leg(self, time_s: float) -> list[Waypoint]:
        """Return the waypoints from a moment until the UAV is next at rest."""
        way = [self.at(time_s)]
        later = (point for point in self.waypoints if point.time_s > time_s)
        while way[-1].is_moving and (point := next(later, None)):
            way.append(point)
        return way

    def at(self, time_s: float) -> Waypoint:
        """Return the UAV's state at a moment."""
        after = len(self.waypoints) - 1
        if time_s >= self.end.time_s:
            return self.end._replace(time_s=time_s)
        while after > 1 and self.waypoints[after - 1].time_s >= time_s:
            after -= 1
        start, end = self.waypoints[after - 1 : after + 1]
        share = (time_s - start.time_s) / (end.time_s - start.time_s)
        x_m, y_m, z_m, used_wh, charged_wh = (a + share * (b - a) for a, b in zip(start[1:6], end[1:6], strict=True))
        is_moving = end.is_moving or (start.is_moving and share < 1)
        return Waypoint(time_s, x_m, y_m, z_m, used_wh, charged_wh, end.phase, is_moving)

    def cut(self, time_s: float) -> None:
        """Forget what was to come after a moment."""
        if time_s < self.end.time_s:
            last = self.at(time_s)
            self._table = None
            self.waypoints = [point for point in self.waypoints if point.time_s < time_s] + [last]

    def take_up(self, waypoints: Sequence[Waypoint]) -> None:
        """Fly these waypoints instead, from the time of the first on."""
        self.cut(waypoints[0].time_s)
        self._table = None
        self.waypoints += [point for point in waypoints if point.time_s > self.end.time_s]

    def positions_m(self, times_s: Floats) -> Floats:
        """Return where the UAV is at these times, shape (3, times)."""
        if self._table is None:
            self._table = np.array([point[:4] for point in self.waypoints]).T.copy()
        return np.array([np.interp(times_s, self._table[0], axis) for axis in self._table[1:]])


def least_separation(tracks: Sequence[Track]) -> tuple[float, float, int, int] | None:
    """Return the closest that two airborne UAVs came, without jitter: the metres, the time, and which two."""
    legs = np.array(
        sorted(
            (*start[:4], *end[:4], number)
            for number, track in enumerate(tracks)
            for start, end in pairwise(track.waypoints)
            if end.phase not in ("ground", "charging")
        )
    ).reshape(-1, 9)
    velocity_mps = (legs[:, 5:8] - legs[:, 1:4]) / (legs[:, 4] - legs[:, 0])[:, None]
    closest = None
    for index, leg in enumerate(legs):
        later = np.arange(index + 1, np.searchsorted(legs[:, 0], leg[4]))
        later = later[legs[later, 8] != leg[8]]
        if later.size:
            since_s = legs[later, 0]
            overlap_s = np.minimum(legs[later, 4], leg[4]) - legs[later, 0]
            apart_m = legs[later, 1:4] - leg[1:4] - velocity_mps[index] * (since_s - leg[0])[:, None]
            closing_mps = velocity_mps[later] - velocity_mps[index]
            wait_s = -(apart_m * closing_mps).sum(axis=1) / np.maximum((closing_mps**2).sum(axis=1), 1e-12)
            wait_s = np.clip(wait_s, 0, overlap_s)
            distance_m = np.linalg.norm(apart_m + closing_mps * wait_s[:, None], axis=1)
            best = distance_m.argmin()
            found = (float(distance_m[best]), float((since_s + wait_s)[best]), int(leg[8]), int(legs[later[best], 8]))
            closest = min(closest or found, found)
    return closest
