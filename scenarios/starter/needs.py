"""This module writes what the people ask for, and the spectrum for it. Each person asks for the same."""

import math

_RATE_BPS = 24e3
_SESSION_S, _HOUR_S = 60, 3600
_FEWEST_CHANNELS, _MOST_CHANNELS, _BPS_PER_CHANNEL = 3, 8, 1e6

OF_EACH_PERSON = (
    f"rate_bps = {_RATE_BPS / 1e3:g}e3          # A voice call, or text and small pictures.",
    "horizontal_rmse_m = 20   # Leave out whatever nobody needs.",
)


def traffic(people: int) -> list[str]:
    """Return the lines for the table of the radio."""
    offered_bps = people * _RATE_BPS * _SESSION_S / _HOUR_S
    channels = min(max(math.ceil(offered_bps / _BPS_PER_CHANNEL), _FEWEST_CHANNELS), _MOST_CHANNELS)
    each = f"Each of the {people:,} people" if people > 1 else "Each person"
    return [
        f"session_s = {_SESSION_S:<12} # {each} sends so long in an hour: a short call.",
        f"idle_s = {_HOUR_S - _SESSION_S:<15} # The rest of that hour. More traffic may take more UAVs.",
        f"channels = {channels:<13} # Of 10 MHz each. Ask how many you may use.",
    ]
