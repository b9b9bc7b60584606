"""The planner's reasons for a miss, for a reader who knows no radio."""

import re
from collections import Counter
from collections.abc import Iterable

from analysis.validation.headlines.wording import OF_THE_UPLINK
from planner.plan import FLEET_TOO_SMALL, Unserved

_IN_PLAIN_WORDS = {
    FLEET_TOO_SMALL: "the fleet is too small",
    "it is met, but not": "they would not stay served in a case that the plan was to guard against",
    "left by the no-fly zones": "the no-fly zones and the batteries leave nowhere to fly to",
    r"beyond the range of a (\S+) Wh battery; fleet.battery_wh = (\d+)": (
        r"they are beyond the range of a \1 Wh battery; it takes \2 Wh, or a nearer base"
    ),
    "lie in or behind the (no-fly zones? .*)": r"the UAVs would have to fly in or behind the \1",
    "terrain": "the UAVs would have to fly where the map of the ground ends",
    "backhaul link on their path is full": "the link to the outside world is full",
    "backhaul|gateway": "the UAVs there would have no link to the outside world",
    r"the remedy is spectrum, about (\d+) channels": (
        r"the network is full, and more UAVs add little; it takes \1 frequencies"
    ),
    "positioning takes": "locating people leaves no time to carry their data",
    "cannot carry this place even alone": "more people are in one place than one UAV can carry",
    "too little time": "more people send at once than the masts and UAVs can carry",
    "a device never sends more": "they ask for more data than their devices can send",
    "the given UAV positions": "the given UAV positions do not serve them",
    "your method": "your own method left them out",
}
"""Patterns in the planner's reasons; the first that is found counts."""


def _plain(miss: Unserved) -> str:
    for pattern, words in _IN_PLAIN_WORDS.items():
        if found := re.search(pattern, miss.reason):
            return found.expand(words)
    if miss.requirement in OF_THE_UPLINK:
        return "no place was found for a UAV from which their data gets through"
    return "no places were found for UAVs from which they can be located as closely as asked"


def main_reason(misses: Iterable[Unserved]) -> str | None:
    """The commonest, such as `the fleet is too small`."""
    reasons = Counter(map(_plain, misses))
    return reasons.most_common(1)[0][0] if reasons else None
