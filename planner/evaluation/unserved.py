"""A requirement that a plan does not meet has one of these causes."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self

Details = dict[str, int | float | str]
"""The figures and names that go with a cause are kept by key, and a figure's key ends in its unit."""


class UnservedCause(StrEnum):
    """Each cause has the code that plan.json stores, and the reason that a specialist reads.

    The reason's fields are the keys of the cause's details. Its plain words are in the report's wording.
    """

    reason: str

    def __new__(cls, code: str, reason: str = "") -> Self:
        member = str.__new__(cls, code)
        member._value_, member.reason = code, reason
        return member

    FLEET_TOO_SMALL = "fleet_too_small", "the fleet is too small: everyone would need {uavs_needed} UAVs in the air"
    GIVEN_POSITIONS = "given_positions", "the given UAV positions do not meet it"
    OWN_METHOD = "own_method", "your method chose no point of its region"
    NOT_FOUND = "not_found", "the search found no layout that meets it"
    SHARE = "share", "planner.served_share is reached without this user"
    UNKNOWN = "unknown"

    NOWHERE = "nowhere", "no hover position is left by the no-fly zones and the battery's range"
    NO_FLY = "no_fly", "the hover positions that would give this lie in or behind the no-fly {zones}"
    BATTERY = (
        "battery",
        "the hover positions that would give this are beyond the range of a {battery_wh:g} Wh battery; "
        "fleet.battery_wh = {needed_wh} reaches one with {hover_minutes:g} minutes to hover, or move the base",
    )
    OFF_THE_TERRAIN = (
        "off_the_terrain",
        "the hover positions that would give this lie over or beyond ground that the terrain does not cover",
    )

    RATE = "rate", "no station and no allowed hover position gives this rate"
    DEVICE = "device", "a device never sends more than {most_kbps:,.0f} kbit/s on this {technology} channel"
    DOWNLINK = "downlink", "the user would not hear a station or an allowed hover position well enough"
    NO_PATH = "no_path", "no cell that gives this rate has a backhaul path to a gateway"
    NO_RELAYS = (
        "no_relays",
        "no chain of relays brings the backhaul to a station or hover position that gives this; "
        "relays too hover only inside the scenario's area",
    )
    BACKHAUL_FULL = (
        "backhaul_full",
        "a backhaul link on their path is full; raise backhaul.capacity_bps, or add gateways",
    )
    CELL_FULL = "cell_full", "their cell has too little time for all who send"
    CONNECTIONS = "connections", "their cell has too few connections for all who send"
    CROWD = "crowd", "one cell cannot carry this place even alone; split it into several, or take a wider channel"
    NO_TIME = (
        "no_time",
        "positioning takes {positioning_share:.0%} of every cell's time; "
        "lower positioning.subframes, or raise positioning.period_s",
    )
    SPECTRUM = (
        "spectrum",
        "cells on one channel drown each other, so more UAVs add little: the remedy is spectrum, "
        "about {channels_needed} channels in place of radio.channels = {channels}",
    )

    ACCURACY = "accuracy", "no allowed hover position gives this accuracy beside the stations"
    OWN_ANCHORS = "own_anchors", "not reached even with {anchors} anchors placed for this user alone"
    OTHER_ACCURACY = "other_accuracy", "no one position gives this together with the user's other accuracy"
    FEW_STATIONS = "few_stations", 'the user hears fewer than three stations; try planner.anchors = "all"'
    CURVED = "curved", "the geometry is too curved at this noise for the CRLB to hold"
    FAILING = "failing", "too many fixes would fail, as the anchors are not always heard"
    SECOND_ROOT = (
        "second_root",
        "a second position fits the same measurements, and neither the prior nor the heights rule it out",
    )
    OPT_D1 = "opt_d1", "a UAV is in the paper's region, but opt-D1 overstates the exact opt-D there"
    PAPERS_REGION = (
        "papers_region",
        'the paper\'s region holds no grid point, though the exact one does; try regions = "exact"',
    )

    LOSS = "loss", "it is met, but not when {node} is lost"
    WORLD = "world", 'it is met, but not in the world "{world}"'
    LOSS_IN_WORLD = "loss_in_world", 'it is met, but not when {node} is lost in the world "{world}"'


@dataclass(frozen=True)
class OutOfReach:
    """This says why a requirement is not met, and the best that one UAV could do for it."""

    cause: UnservedCause
    details: Details = field(default_factory=dict)
    best_attainable: float | None = None


Reasons = dict[tuple[int, int], OutOfReach]
"""Reasons are kept by the index of a user and that of a requirement."""
