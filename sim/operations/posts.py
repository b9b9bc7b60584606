"""The posts of a plan, and the UAVs that hold them."""

from dataclasses import dataclass, field

import simpy

from scenarios.physics.navigator import Position
from sim.operations.flight import Track
from sim.operations.launches import Relief
from sim.state.snapshot import PostStatus


@dataclass(eq=False)
class Post:
    """A hover position of the current plan."""

    position: Position
    importance: float
    cause: str
    """Why nobody is on station here, whenever that is so."""
    flight_s: float
    hover_s: float
    """What a UAV from the base takes to get here, and how long it can then stay."""
    crew: list["Uav"] = field(default_factory=list)
    """The UAVs on station or on their way, in the order of their turns."""
    holder: "Uav | None" = None
    out_of_range: bool = False
    waiting: bool = False
    """It is empty, and there is no UAV to send."""

    def status(self) -> PostStatus:
        """As the radio sees it."""
        uav = self.holder or next((uav for uav in self.crew if uav.serving), None)
        return PostStatus(uav.number if uav else None, None if self.holder else self.cause)


@dataclass(eq=False)
class Uav:
    """One airframe."""

    name: str
    number: int
    spot: Position
    track: Track
    post: Post | None = None
    process: simpy.Process | None = None
    ready: bool = True
    airborne: bool = False
    serving: bool = False
    """Its radio is on: from its first arrival until it turns home."""
    lost: bool = False
    sorties: int = 0
    take_off_s: float = 0.0
    relief: Relief | None = None
    """What must follow it at its post, unless it can stay to the end."""
    relief_lost: bool = False
