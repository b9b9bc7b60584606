"""What the people ask for, and the spectrum for it: modest, and the more so the more of them there are."""

import math

from scenarios.starter.estimate import Estimate

MOST_UAVS = 15
"""By the estimate. More are beyond most crews, and take minutes to simulate."""
_RATE_BPS = 24e3
_SESSIONS = {60_000: (5, "a few text messages"), 20_000: (20, "text and a small picture"), 0: (60, "a short call")}
"""From so many people on: the seconds for which each sends in an hour, and what that is enough for."""
_HOUR_S = 3600
_CROWD, _REPORT_PERIOD_S = 20_000, 120
_FEWEST_CHANNELS, _MOST_CHANNELS, _BPS_PER_CHANNEL = 3, 8, 1e6


def asks_for_positions(estimate: Estimate) -> bool:
    """Whether locating everyone is within a crew's means."""
    return estimate.for_positions <= MOST_UAVS


def why_no_positions(estimate: Estimate) -> str:
    """For the scenario, and for the terminal."""
    return (
        f"Locating everyone here would take {estimate.for_positions} UAVs in the air or more, so only their data is "
        "asked for. For positions too, restore horizontal_rmse_m, or choose a smaller place with --around."
    )


def of_each_person(estimate: Estimate) -> list[str]:
    """Lines for the table of the people."""
    rate = f"rate_bps = {_RATE_BPS / 1e3:g}e3          # A voice call, or text and small pictures."
    if asks_for_positions(estimate):
        return [rate, "horizontal_rmse_m = 20   # Leave out whatever nobody needs."]
    return [rate, "# horizontal_rmse_m = 20"]


def traffic(people: int) -> list[str]:
    """Lines for the table of the radio."""
    session_s, enough_for = next(session for least, session in _SESSIONS.items() if people >= least)
    offered_bps = people * _RATE_BPS * session_s / _HOUR_S
    channels = min(max(math.ceil(offered_bps / _BPS_PER_CHANNEL), _FEWEST_CHANNELS), _MOST_CHANNELS)
    each = f"Each of the {people:,} people" if people > 1 else "Each person"
    return [
        f"session_s = {session_s:<12} # {each} sends so long in an hour: {enough_for}.",
        f"idle_s = {_HOUR_S - session_s:<15} # The rest of that hour. More traffic may take more UAVs.",
        f"channels = {channels:<13} # Of 10 MHz each. Ask how many you may use.",
    ]


def reports(people: int) -> list[str]:
    """A crowd's positions, sent as often as a team's, would fill the cells."""
    period = f"report_period_s = {_REPORT_PERIOD_S:<6} # Between two positions that a phone sends."
    return ["", "[controller]", period] if people >= _CROWD else []
