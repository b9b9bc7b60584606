"""These causes say why a user is without service."""

from enum import IntEnum, auto


class Cause(IntEnum):
    """The `cause` column holds the lower-case name, and is empty for NONE. Of several that apply, the last is told."""

    NONE = 0
    FADING = auto()
    JITTER = auto()
    SHADOWING = auto()
    NOISE = auto()
    AMBIGUOUS = auto()
    NO_FIX = auto()
    LOAD = auto()
    DEPLOYING = auto()
    BATTERY = auto()
    UAV_LOST = auto()
    STATION_DOWN = auto()
    USER_MOVED = auto()
    USER_APPEARED = auto()
    UNSERVED = auto()
    BACKHAUL = auto()


CAUSE_NAMES = ("", *(cause.name.lower() for cause in list(Cause)[1:]))
FAILURES = (Cause.BATTERY, Cause.UAV_LOST, Cause.STATION_DOWN)
"""With these causes, a cell of the plan has gone."""
DISRUPTIONS = (*FAILURES, Cause.USER_MOVED, Cause.USER_APPEARED)
"""With these causes, something has happened since the plan was made."""
LACKS = (*DISRUPTIONS, Cause.DEPLOYING, Cause.UNSERVED, Cause.BACKHAUL)
"""With these causes, the deployment itself is lacking, and not just one draw of the channel or of the load."""
