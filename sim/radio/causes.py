"""Why a user is without service."""

from enum import IntEnum


class Cause(IntEnum):
    """The `cause` column holds the lower-case name, and is empty for NONE."""

    NONE = 0
    IDLE = 1
    FADING = 2
    JITTER = 3
    SHADOWING = 4
    NOISE = 5
    AMBIGUOUS = 6
    NO_FIX = 7
    LOAD = 8
    QUEUE = 9
    # From here on the deployment itself is lacking, not just one draw of the channel.
    DEPLOYING = 10
    BATTERY = 11
    UAV_LOST = 12
    STATION_DOWN = 13
    USER_MOVED = 14
    USER_APPEARED = 15
    UNSERVED = 16
    BACKHAUL = 17


CAUSE_NAMES = ("", *(cause.name.lower() for cause in list(Cause)[1:]))
