"""These are the causes of a plan's misses, worded for a reader who knows no radio."""

from collections import Counter
from collections.abc import Iterable

from analysis.validation.headlines.wording import OF_THE_UPLINK
from planner.evaluation.unserved import UnservedCause
from planner.plan import Unserved

_UNGUARDED = "they would not stay served in a case that the plan was to guard against"
_CUT_OFF = "the UAVs there would have no link to the outside world"
_PLAIN_REASONS = {
    UnservedCause.FLEET_TOO_SMALL: "the fleet is too small",
    UnservedCause.GIVEN_POSITIONS: "the given UAV positions do not serve them",
    UnservedCause.OWN_METHOD: "your own method left them out",
    UnservedCause.UNKNOWN: "{reason}",
    UnservedCause.NOWHERE: "the no-fly zones and the batteries leave nowhere to fly to",
    UnservedCause.NO_FLY: "the UAVs would have to fly in or behind the no-fly {zones}",
    UnservedCause.BATTERY: (
        "they are beyond the range of a {battery_wh:g} Wh battery; it takes {needed_wh} Wh, or a nearer base"
    ),
    UnservedCause.OFF_THE_TERRAIN: "the UAVs would have to fly where the map of the ground ends",
    UnservedCause.DEVICE: "they ask for more data than their devices can send",
    UnservedCause.NO_PATH: _CUT_OFF,
    UnservedCause.NO_RELAYS: _CUT_OFF,
    UnservedCause.BACKHAUL_FULL: "the link to the outside world is full",
    UnservedCause.CELL_FULL: "more people send at once than the masts and UAVs can carry",
    UnservedCause.CROWD: "more people are in one place than one UAV can carry",
    UnservedCause.NO_TIME: "locating people leaves no time to carry their data",
    UnservedCause.SPECTRUM: "the network is full, and more UAVs add little; it takes {channels_needed} frequencies",
    UnservedCause.LOSS: _UNGUARDED,
    UnservedCause.WORLD: _UNGUARDED,
    UnservedCause.LOSS_IN_WORLD: _UNGUARDED,
}
"""Any other cause comes down to a position that was not found."""


def _plain(miss: Unserved) -> str:
    if miss.cause in _PLAIN_REASONS:
        return _PLAIN_REASONS[miss.cause].format_map(miss.details | {"reason": miss.reason})
    if miss.requirement in OF_THE_UPLINK:
        return "no place was found for a UAV from which their data gets through"
    return "no places were found for UAVs from which they can be located as closely as asked"


def main_reason(misses: Iterable[Unserved]) -> str | None:
    """Return the commonest reason in plain words, such as `the fleet is too small`."""
    reasons = Counter(map(_plain, misses))
    return reasons.most_common(1)[0][0] if reasons else None
