"""This module holds the traffic and the uplink rules of shared cells, on which the planner and a run agree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.arrays import Bools, Floats, Ints
from scenarios.radio.backhaul import NO_PATH, OUTSIDE
from scenarios.radio.propagation import noise_w
from scenarios.radio.rates import rate_law
from scenarios.schema.places import UserTraits
from scenarios.schema.scenario import Scenario
from scenarios.schema.settings import Radio

REPORT_BYTES = 60
"""The report of one person's position has this size."""
_TARGET_SNR = 100.0
"""Power control aims at this SNR. It is 5 dB over that at which LTE's rate law peaks, as a margin for fades."""

Traffic = NDArray[Any]
TRAFFIC = np.dtype([
    ("people", int),
    ("session_bps", float), ("session_s", float), ("idle_s", float),  # Of one person; no sessions at 0 bit/s.
    ("message_bits", float), ("messages_per_s", float), ("deadline_s", float),  # Of the place; NaN for no deadline.
    ("report_bits", float), ("reports_per_s", float),  # A place's positions go out together.
], align=True)  # fmt: skip


def traffic_of(scenario: Scenario, places: Sequence[UserTraits]) -> Traffic:
    """Return a TRAFFIC record for each user, which says what its people send."""
    radio = scenario.radio
    rows = [
        (
            place.people,
            place.rate_bps or 0.0,
            place.session_s or radio.session_s,
            radio.idle_s if place.idle_s is None else place.idle_s,
            8.0 * (place.message_bytes or 0),
            radio.shared * place.people * (place.messages_per_hour or 0) / 3600,
            place.deadline_s or np.nan,
            8.0 * REPORT_BYTES * place.people,
            (radio.shared and place.needs_accuracy and place.people > 0) / scenario.controller.report_period_s,
        )
        for place in places
    ]
    return np.array(rows, TRAFFIC)


def activity(traffic: Traffic) -> Floats:
    """Return the share of the time that a person is in a session."""
    return (traffic["session_bps"] > 0) * traffic["session_s"] / (traffic["session_s"] + traffic["idle_s"])


def message_bps(traffic: Traffic) -> Floats:
    """Return the mean rate of each user's messages and position reports."""
    return traffic["message_bits"] * traffic["messages_per_s"] + traffic["report_bits"] * traffic["reports_per_s"]


def offered_bps(traffic: Traffic) -> Floats:
    """Return the mean rate of all that each user sends."""
    return traffic["people"] * activity(traffic) * traffic["session_bps"] + message_bps(traffic)


def positioning_share(scenario: Scenario) -> float:
    """Return the share of every cell's time that goes to positioning, if anyone asks for a position.

    An NB-IoT device is half duplex, and gets no grant during NPRS. A phone measures all muting slots in a gap.
    """
    if not any(place.needs_accuracy for place in (*scenario.users, *scenario.random_users)):
        return 0.0
    layout = scenario.signal
    if layout.is_wide:
        subframes = layout.most_muting_slots * len(layout.sent_subframes()) / layout.subframes_per_ms
    else:
        subframes = len(layout.sent_subframes())
    muting = scenario.positioning.muting_b or "1"
    return min(subframes / 1000 / scenario.positioning.period_s * muting.count("1") / len(muting), 1.0)


def snr_per_gain(radio: Radio) -> float:
    """Return the SNR without any loss of a user at full power, over the whole of a cell's channel."""
    return radio.user_power_w / noise_w(radio, float(rate_law(radio).widths_hz[-1]))


def co_channel(channel: Ints, server: Ints) -> Bools:
    """Return which cells hear each user as interference, shape (cells, users). A cell without users hears nobody."""
    cells = np.arange(len(channel))[:, None]
    own_channel = np.append(channel, -1)[server]
    return (channel[:, None] == own_channel) & (cells != server) & np.isin(cells, server)


def power_share(radio: Radio, mean_gain: Floats, is_heard_by: Bools) -> Floats:
    """Return the share of their full power at which each user sends, under open-loop power control.

    A user whom another cell can hear sends no more than their own cell needs on average.

    Parameters
    ----------
    radio : Radio
        It gives the user's full power and the noise.
    mean_gain : ndarray, shape (users,)
        The mean power gain to each user's own cell.
    is_heard_by : ndarray of bool, shape (cells, users)
        Which other cells hear each user.

    Returns
    -------
    ndarray, shape (users,)
        Shares from 0 to 1.
    """
    needed = _TARGET_SNR / np.maximum(mean_gain * snr_per_gain(radio), 1e-30)
    return np.where(is_heard_by.any(axis=0), np.minimum(needed, 1), 1.0)


def backhaul_routes(uplink: Ints) -> Bools:
    """Return whose link each cell's data crosses, shape (cells, cells).

    A gateway's own line has no limit, and is left out.
    """
    crosses = np.zeros((len(uplink), len(uplink)), bool)
    for cell in range(len(uplink)):
        node = cell
        while node >= 0 and uplink[node] not in (OUTSIDE, NO_PATH):
            crosses[node, cell] = True
            node = int(uplink[node])
    return crosses
