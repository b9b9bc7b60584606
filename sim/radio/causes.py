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
    QUEUE = 8
    # From here on the deployment itself is lacking, not just one draw of the channel.
    DEPLOYING = 9
    BATTERY = 10
    UAV_LOST = 11
    STATION_DOWN = 12
    USER_MOVED = 13
    USER_APPEARED = 14
    UNSERVED = 15
    BACKHAUL = 16


CAUSE_NAMES = ("", *(cause.name.lower() for cause in list(Cause)[1:]))
