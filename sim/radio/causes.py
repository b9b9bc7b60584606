"""Why a user is without service."""

from enum import IntEnum


class Cause(IntEnum):
    """The `cause` column holds the lower-case name, and is empty for NONE."""

    NONE = 0
    IDLE = 1
    FADING = 2
    JITTER = 3
    NOISE = 4
    AMBIGUOUS = 5
    NO_FIX = 6
    QUEUE = 7
    # From here on the deployment itself is lacking, not just one draw of the channel.
    DEPLOYING = 8
    BATTERY = 9
    UAV_LOST = 10
    STATION_DOWN = 11
    USER_MOVED = 12
    USER_APPEARED = 13
    UNSERVED = 14


CAUSE_NAMES = ("", *(cause.name.lower() for cause in list(Cause)[1:]))
