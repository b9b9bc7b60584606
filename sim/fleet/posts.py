"""This module holds the posts of a plan, and the UAVs that hold them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import simpy

from scenarios.arrays import Floats
from scenarios.flight.airframe import Position
from sim.fleet.launches import Relief
from sim.fleet.trajectory import Track, Waypoint
from sim.state.snapshot import PostStatus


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
