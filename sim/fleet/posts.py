"""This module holds the state of a fleet: its posts, pads and UAVs, with their tracks and what can go wrong on them."""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import pairwise
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
import simpy

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.flight.airframe import Leg, Position
from ilacsim.scenarios.model.terrain.ground import Ground
from ilacsim.sim.state import PostStatus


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


_TIME = itemgetter(0)


class Track:
    """A track holds one UAV's past, and the legs that it has been told to fly."""

    def __init__(self, waypoints: Iterable[Waypoint]) -> None:
        self.waypoints = list(waypoints)

    @classmethod
    def parked(cls, spot: Position) -> "Track":
        """Return the track of a UAV that stands on a spot at the start of the run."""
        return cls([Waypoint(0.0, *spot, 0.0, 0.0, "ground")])

    @property
    def end(self) -> Waypoint:
        """Return the last waypoint."""
        return self.waypoints[-1]

    def _append(self, point: Waypoint) -> None:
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
        later = iter(self.waypoints[bisect_right(self.waypoints, time_s, key=_TIME) :])
        while way[-1].is_moving and (point := next(later, None)):
            way.append(point)
        return way

    def at(self, time_s: float) -> Waypoint:
        """Return the UAV's state at a moment."""
        if time_s >= self.end.time_s:
            return self.end._replace(time_s=time_s)
        after = bisect_left(self.waypoints, time_s, lo=1, key=_TIME)
        start, end = self.waypoints[after - 1 : after + 1]
        share = (time_s - start.time_s) / (end.time_s - start.time_s)
        x_m, y_m, z_m, used_wh, charged_wh = (a + share * (b - a) for a, b in zip(start[1:6], end[1:6], strict=True))
        is_moving = end.is_moving or (start.is_moving and share < 1)
        return Waypoint(time_s, x_m, y_m, z_m, used_wh, charged_wh, end.phase, is_moving)

    def cut(self, time_s: float) -> None:
        """Forget what was to come after a moment."""
        if time_s < self.end.time_s:
            self.waypoints[bisect_left(self.waypoints, time_s, key=_TIME) :] = [self.at(time_s)]

    def take_up(self, waypoints: Sequence[Waypoint]) -> None:
        """Fly these waypoints instead, from the time of the first on."""
        self.cut(waypoints[0].time_s)
        self.waypoints += [point for point in waypoints if point.time_s > self.end.time_s]

    def positions_m(self, times_s: Floats) -> Floats:
        """Return where the UAV is at these times, shape (3, times)."""
        first = bisect_right(self.waypoints, times_s.min(initial=math.inf), lo=1, key=_TIME) - 1
        last = bisect_left(self.waypoints, times_s.max(initial=0), lo=first, key=_TIME)
        known_s, *axes_m = np.array([point[:4] for point in self.waypoints[first : last + 1]]).T
        return np.array([np.interp(times_s, known_s, axis_m) for axis_m in axes_m])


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


def _ground_strike(waypoints: Sequence[Waypoint], spot: Position, ground: Ground) -> Mishap | None:
    """Return the first moment of a flight at which it is under the ground or in a building, or None."""
    for start, end in pairwise(waypoints):
        steps = math.ceil(math.dist(start.position, end.position) / _STEP_M)
        time_s, x_m, y_m, z_m = np.linspace(start[:4], end[:4], steps + 1).T
        top_m = ground.elevation_m(x_m, y_m) + ground.building_m(x_m, y_m)
        is_under = (z_m < top_m) & (np.hypot(x_m - spot[0], y_m - spot[1]) > _OVER_THE_SPOT_M)
        if is_under.any():
            return Mishap(float(time_s[is_under.argmax()]), "hit_the_ground")
    return None


def first_mishap(
    waypoints: Sequence[Waypoint], spot: Position, battery_wh: float | None, unmapped: Ground | None
) -> Mishap | None:
    """Return the first moment of a flight at which it hits an unmapped ground or its battery is empty, or None."""
    strike = _ground_strike(waypoints, spot, unmapped) if unmapped else None
    if not battery_wh or waypoints[-1].used_wh - waypoints[-1].charged_wh <= battery_wh:
        return strike
    spent_wh = [point.used_wh - point.charged_wh for point in waypoints]
    empty = Mishap(float(np.interp(battery_wh, spent_wh, [point.time_s for point in waypoints])), "battery_empty")
    return min(strike or empty, empty)


_MOST_REPEATS = 50


class Relief(NamedTuple):
    """A relief says when one post needs its next UAV."""

    take_off_by_s: float
    period_s: float
    """The relief after this one is due so much later."""
    needless_from_s: float
    """A relief that is due after this would arrive only when the run is over."""


class Pads:
    """A launch holds the first free pad for a fixed time, so its take-off is known when it is booked."""

    def __init__(self, count: int, launch_s: float) -> None:
        self.count = count
        self.launch_s = launch_s
        self._free_s = [0.0] * count

    def free_s(self, now_s: float, after_launches: int = 0) -> float:
        """Return when a launch could start, if so many others were booked first."""
        rounds, index = divmod(after_launches, self.count)
        return max(heapq.nsmallest(index + 1, self._free_s)[-1], now_s) + rounds * self.launch_s

    def book(self, now_s: float) -> None:
        """Take the next turn on the first free pad."""
        heapq.heapreplace(self._free_s, self.free_s(now_s) + self.launch_s)

    def latest_starts_s(self, reliefs: Sequence[Relief]) -> list[float]:
        """Return when each launch, sorted by deadline, must start for it and all later reliefs to be in time."""
        horizon_s = reliefs[-1].take_off_by_s
        deadlines = [(relief.take_off_by_s, False) for relief in reliefs]
        for relief in reliefs:  # A far post is due again before a near one is due at all.
            repeats = int((min(horizon_s, relief.needless_from_s) - relief.take_off_by_s) / relief.period_s)
            turns = range(1, min(repeats, _MOST_REPEATS) + 1)
            deadlines += [(relief.take_off_by_s + turn * relief.period_s, True) for turn in turns]
        deadlines.sort()
        starts_s = [deadline_s - self.launch_s for deadline_s, _ in deadlines]
        for index in reversed(range(len(starts_s) - self.count)):
            starts_s[index] = min(starts_s[index], starts_s[index + self.count] - self.launch_s)
        return [start_s for start_s, (_, is_repeat) in zip(starts_s, deadlines, strict=True) if not is_repeat]

    def even_start_s(self, reliefs: Sequence[Relief], previous_start_s: float) -> float:
        """Return when to start the next launch for all to be evenly spaced. In a burst, each needs a spare."""
        spacing_s = 1 / math.fsum(1 / relief.period_s for relief in reliefs)
        take_off_s = min(relief.take_off_by_s - index * spacing_s for index, relief in enumerate(reliefs))
        return max(take_off_s - self.launch_s, previous_start_s + spacing_s)


class Itinerary(NamedTuple):
    """An itinerary is what a UAV has reserved, from its take-off or its last change of course."""

    waypoints: list[Waypoint]
    handover_s: float
    """At this time the UAV is near enough to take the post over."""
    arrive_s: float
    leave_s: float
    """The UAV leaves its post at this time, which is infinite if it can stay for ever."""
    way_home: list[Position]

    def way_out(self) -> list[Waypoint]:
        """Return the waypoints from the start up to the arrival at the post."""
        return [point for point in self.waypoints if point.time_s <= self.arrive_s]


class Stage(IntEnum):
    """A stage says how far a sortie has got."""

    BOOKED, OUTBOUND, RISING, ON_POST, INBOUND, OVER = range(6)


LEAST_USEFUL_HOVER_S = 10.0


@dataclass(eq=False)
class Post:
    """A post is a hover position of the current plan."""

    position: Position
    importance: float
    cause: str
    """This says why nobody is on station here, whenever that is so."""
    flight_s: float
    hover_s: float
    """A UAV from the base takes `flight_s` to get here, and can then stay for `hover_s`."""
    return_s: float
    """The way home takes so long, with what the design wind may add to the sortie."""
    crew: list["Uav"] = field(default_factory=list)
    """These UAVs are on station or on their way, in the order of their turns."""
    detour_s: float = 0.0
    """A parking spot, other posts or traffic have added at most this much to a flight here."""
    holder: "Uav | None" = None
    out_of_range: bool = False
    waiting: bool = False
    """The post is empty, and there is no UAV to send."""
    barred_until_s: float = 0.0
    """No clear route to the post was found, and it is tried again at this time."""
    keeps_links: Callable[[Position], bool] = field(default=lambda _: True)
    """This tells whether the post's backhaul links would hold from a position near it."""

    @property
    def is_in_reach(self) -> bool:
        """Tell whether a UAV from the base could stay here for a useful time."""
        return self.hover_s >= LEAST_USEFUL_HOVER_S

    def status(self) -> PostStatus:
        """Return the state of this post, as the radio network sees it."""
        uav = self.holder or next((uav for uav in self.crew if uav.serving), None)
        return PostStatus(uav.number if uav else None, None if self.holder else self.cause)


class Sortie(NamedTuple):
    """A sortie is one flight of one UAV."""

    uav: "Uav"
    ordered_s: float
    itinerary: Itinerary


@dataclass(eq=False)
class Uav:
    """A UAV is one aircraft of the fleet, with its track and its present orders."""

    name: str
    number: int
    spot: Position
    track: Track
    post: Post | None = None
    process: simpy.Process | None = None
    ready: bool = True
    itinerary: Itinerary | None = None
    stage: Stage = Stage.OVER
    serving: bool = False
    """Its radio is on: from its first arrival until it turns home."""
    lost: bool = False
    sorties: int = 0
    ordered_s: float = 0.0
    take_off_s: float = 0.0
    """Its pad allows no earlier take-off than this."""
    relief: Relief | None = None
    """This relief must follow it at its post, unless it can stay to the end."""
    relief_lost: bool = False
    allowance_wh: Floats = field(default_factory=lambda: np.zeros(1))
    """The design wind could add this to the sortie's way out, as `Router.allowance_wh` gives it."""

    @property
    def airborne(self) -> bool:
        """Tell whether the UAV is in the air, or was when it was lost."""
        return Stage.BOOKED < self.stage < Stage.OVER
