"""This module holds the laws of a shared cell, on which the planner and a run agree: what a share of the uplink gives
a device, what the downlink gives it, how cells on one channel disturb each other, and who holds a connection.

Arrays have the users on their last axis. A gain is the uplink's, so that to a UAV it includes `radio.uav_sensitivity`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.propagation import noise_w
from ilacsim.scenarios.model.radio.rates import highest_rate_bps, rate_law
from ilacsim.scenarios.model.radio.sharing import Traffic, activity
from ilacsim.scenarios.schema.settings import Radio

UPLINK, DOWNLINK, CONNECTIONS = range(3)
"""These are a cell's resources, of which the first two are its directions."""

_BANDS = np.array([1 / 8, 1 / 4, 1 / 2, 1])
"""A cell grants the uplink to eight phones at once, as its control channel has room for about so many grants."""
_NB_IOT_BANDS = np.array([1 / 48, 1 / 12, 1 / 4, 1 / 2, 1])
"""These are a tone of 3.75 kHz, and 1, 3, 6 and 12 tones of 15 kHz (TS 36.211 10.1.2)."""
_TARGET_SNR = 100.0
"""Power control aims at this SNR. It is 5 dB over that at which LTE's rate law peaks, as a margin for fades."""

_DOWNLINK_SYMBOLS_PER_HZ = 120 / 180 * 0.9 * 0.9
"""Beside control and reference signals, a block of 180 kHz has 120 symbols a millisecond for data. A tenth of the
blocks are lost, and another tenth goes to broadcasts, paging and headers."""
_DOWNLINK_SNR_GAP = 2.0
"""Real codes, in coarse steps and on an estimated channel, need 3 dB more than Shannon's bound."""
_DOWNLINK_MOST_BITS_PER_HZ = 36_696 / 9000
"""This is the largest transport block of 64-QAM (TS 36.213, table 7.1.7.2.1-1)."""
_LEAST_DOWNLINK_SNR = 10**-0.4
"""Under this SINR, not even the slowest transport block is decoded."""
_OUT_OF_REACH = 1e15
_DEVIATIONS_IN_HAND = 1.75
"""A cell with so many standard deviations over its mean connections keeps hardly anyone waiting, even in a busy run."""
IDLE_POWER = 0.1
"""A cell sends this share of its power without any data, as reference signals and broadcasts."""


def bands(radio: Radio) -> Floats:
    """Return the shares of the channel in which a device may send, narrowest first."""
    return _NB_IOT_BANDS if radio.technology == "nb-iot" else np.maximum(_BANDS, 1 / radio.resource_blocks)


def snr_per_gain(radio: Radio, traffic: Traffic) -> Floats:
    """Return the SNR without any loss of each user at full power, over the whole of a cell's channel."""
    return radio.user_power_w / noise_w(radio, float(rate_law(radio).widths_hz[-1])) * traffic["power"]


def downlink_snr_per_gain(radio: Radio, power_w: Floats | float, is_uav: Bools | bool) -> Floats:
    """Return the downlink's SNR without any loss from cells of these powers. A device's antennas add up their power."""
    return power_w * radio.user_antennas / noise_w(radio) / np.where(is_uav, radio.uav_sensitivity, 1)


def _downlink_law(radio: Radio) -> tuple[float, float]:
    """Return the rate for each bit that Shannon's bound gives a symbol, and the highest rate."""
    hz = radio.resource_blocks * radio.block_hz * (1 - radio.uplink_share or 1)
    most_bps = highest_rate_bps(radio) if radio.rate_model == "nb-iot" else _DOWNLINK_MOST_BITS_PER_HZ * hz
    return _DOWNLINK_SYMBOLS_PER_HZ * hz, most_bps


def downlink_rate_bps(radio: Radio, snr: Floats) -> Floats:
    """Return the downlink rate of a user who has the cell to themselves.

    Parameters
    ----------
    radio : Radio
        It gives the channel, and in TDD the uplink's share of the time.
    snr : ndarray
        The ratio of the signal to the noise and the interference, over the whole channel.

    Returns
    -------
    ndarray
        0.54 B log2(1 + SNR / 2) in bit/s, up to the largest transport block. It is 0 where the cell is not heard.

    References
    ----------
    3GPP TR 36.942, annex A, for the form of the law. docs/benchmarks.md holds it against ns-3.
    """
    symbols_per_s, most_bps = _downlink_law(radio)
    return np.minimum(symbols_per_s * np.log2(1 + snr / _DOWNLINK_SNR_GAP), most_bps) * (snr >= _LEAST_DOWNLINK_SNR)


def least_downlink_snr(radio: Radio, traffic: Traffic) -> Floats:
    """Return the SNR at which each user hears a cell well enough for their `downlink_bps`. It is 0 without sharing."""
    (symbols_per_s, most_bps), rate_bps = _downlink_law(radio), traffic["downlink_bps"]
    snr = _DOWNLINK_SNR_GAP * (np.exp2(np.minimum(rate_bps, most_bps) / symbols_per_s) - 1)
    return radio.shared * np.where(rate_bps > most_bps, _OUT_OF_REACH, np.maximum(snr, _LEAST_DOWNLINK_SNR))


def where_heard(radio: Radio, traffic: Traffic, gains: Floats, downlink_snr: Floats) -> Floats:
    """Return the gains, with next to nothing where a user would not hear the cell well enough.

    Such a cell then gives no rate, and comes after any other. `downlink_snr` is that without any loss.
    """
    if not radio.shared:
        return gains
    margin = gains * downlink_snr / least_downlink_snr(radio, traffic)
    return np.where(margin >= 1, gains, 1e-30 * margin)


def co_channel(channel: Ints, server: Ints) -> Bools:
    """Mark the other cells on each cell's channel, shape (others, cells). A cell without users is silent and deaf."""
    cells = np.arange(len(channel))
    return np.asarray((channel[:, None] == channel) & (cells[:, None] != cells) & np.isin(cells, server)[:, None])


def _ratio(value: Floats, rate_bps: Floats) -> Floats:
    """Return a value over a rate, and 0 where there is no rate."""
    return value / np.where(rate_bps > 0, rate_bps, np.inf)


class LinkRates(NamedTuple):
    """These are the rates of some links in bit/s. A link that fails in one direction has none in the other."""

    bands: Floats
    band_bps: Floats
    """This is the uplink's rate in each of the `bands`, which are on the first axis."""
    downlink_bps: Floats

    @classmethod
    def of(cls, radio: Radio, snr: Floats, allowed_power: Floats | float, downlink_snr: Floats) -> "LinkRates":
        """Apply the rate laws. A device keeps its power in a narrower band, so that its SNR rises.

        Parameters
        ----------
        radio : Radio
            It gives the channel and the uplink's rate law.
        snr, downlink_snr : ndarray, shape (..., users)
            The SINRs at full power over the whole channel, as ratios.
        allowed_power : float or ndarray
            What power control allows over the whole channel, as a multiple of the device's full power.
        """
        law, shares = rate_law(radio), bands(radio)
        width_hz, downlink_bps = law.widths_hz[-1], downlink_rate_bps(radio, downlink_snr)
        alone_bps = law.rate_bps(snr * np.minimum(allowed_power, 1) * width_hz) * (downlink_bps > 0)
        narrow_bps = (law.in_band_bps(x * width_hz, snr * np.minimum(allowed_power, 1 / x)) for x in shares[:-1])
        band_bps = np.array([*(np.minimum(rate_bps, alone_bps) for rate_bps in narrow_bps), alone_bps])
        return cls(shares, band_bps, downlink_bps * (alone_bps > 0))

    @property
    def alone_bps(self) -> Floats:
        """Return the uplink rate of a device that has the cell to itself."""
        return np.asarray(self.band_bps[-1])

    def packed_share(self, rate_bps: Floats) -> Floats:
        """Return the share of the uplink that many devices take for this rate in all, each in the narrowest band."""
        return _ratio(rate_bps * self.bands[0], self.band_bps[0])

    def uplink_share(self, rate_bps: Floats) -> Floats:
        """Return the share of the uplink that gives one device a rate, or else the most that it can use.

        Under the narrowest band's rate, the device has that band for a part of the time. Between two bands it
        takes turns in both.
        """
        share = self.packed_share(np.minimum(rate_bps, self.band_bps[0]))
        for wider, low_bps, high_bps in zip(np.diff(self.bands), self.band_bps, self.band_bps[1:], strict=False):
            if (rate_bps > low_bps).any():
                share += wider * np.clip(_ratio(rate_bps - low_bps, high_bps - low_bps), 0, 1)
        return share

    def uplink_bps(self, share: Floats) -> Floats:
        """Return the rate that a share of the uplink gives one device. This is the inverse of `uplink_share`."""
        narrower = np.append(0, self.bands[:-1])[:, None]
        filled = np.clip((share - narrower) / (self.bands[:, None] - narrower), 0, 1)
        return np.asarray((filled * np.diff(self.band_bps, axis=0, prepend=0)).sum(axis=0))

    def session_shares(self, traffic: Traffic) -> Floats:
        """Return the shares of the cell that one session needs, with the directions on a new first axis."""
        downlink = np.minimum(_ratio(traffic["downlink_bps"], self.downlink_bps), 1)
        return np.array([self.uplink_share(traffic["session_bps"]), downlink])


@dataclass(frozen=True)
class Coupling:
    """A coupling says how strongly users and their cells send, and how they disturb the others on their channel."""

    radio: Radio
    server: Ints
    snr: Floats
    """This is each user's SNR without any loss in both directions. It is 0 without a cell."""
    allowed_power: Floats
    """A user whom another cell can hear sends no more in a band than their own cell needs on average."""
    at_cells: Floats
    """A user at full power adds this multiple of its noise to each cell, shape (cells, users)."""
    at_users: Floats
    """A cell at full power adds this multiple of their noise to each user, shape (cells, users)."""

    @classmethod
    def of(cls, radio: Radio, traffic: Traffic, gain: Floats, snr: Floats, server: Ints, channel: Ints) -> "Coupling":
        """Couple the cells that have users, by mean gains of shape (cells, users) and each cell's downlink SNR."""
        uplink_snr, hears = snr_per_gain(radio, traffic), co_channel(channel, server)[:, server] & (server >= 0)
        needed = _TARGET_SNR / np.maximum(gain[server, np.arange(len(server))] * uplink_snr, 1e-30)
        own, allowed = np.array([uplink_snr, snr[server]]) * (server >= 0), np.where(hears.any(axis=0), needed, np.inf)
        return cls(radio, server, own, allowed, hears * gain * uplink_snr, hears * gain * snr[:, None])

    @property
    def power_per_share(self) -> Floats:
        """Return each device's mean power over the share of the uplink that it takes, until it is at full power."""
        return np.minimum(self.allowed_power, 1 / bands(self.radio)[0])

    def rates(
        self, gain: Floats, interference: Floats, downlink_load: Floats, heard: Floats | float = 1.0
    ) -> LinkRates:
        """Return the rates at these gains, given each cell's interference over its noise and its downlink's load.

        Users hear the other cells at this share of their mean gain.
        """
        at_users = heard * ((IDLE_POWER + (1 - IDLE_POWER) * downlink_load) @ self.at_users)
        up, down = self.snr[UPLINK] / (1 + interference[self.server]), self.snr[DOWNLINK] / (1 + at_users)
        return LinkRates.of(self.radio, gain * up, self.allowed_power, gain * down)


def connection_limits(radio: Radio, is_uav: Bools) -> Floats:
    """Return how many people each cell can connect at once."""
    return np.where(is_uav, radio.uav_connections or np.inf, radio.station_connections or np.inf)


def connected_share(
    radio: Radio, traffic: Traffic, message_s: Floats | float = 0, linked: Floats | float = 1
) -> Floats:
    """Return the share of the time for which each person holds a connection, if nobody has to wait.

    They hold none if they have been idle for `radio.release_s`. Pauses are exponential, messages come at random and
    take `message_s` each, and reports come in a steady beat. With a link for only a share `linked` of the time, the
    result is a share of that time, in which all the messages go.
    """
    people, release_s = np.maximum(traffic["people"], 1), radio.release_s
    sessions_per_s = (traffic["session_bps"] > 0) / np.maximum(traffic["idle_s"], 1e-9)
    messages_per_s = traffic["messages_per_s"] / people / np.maximum(linked, 1e-9)
    expected = release_s * sessions_per_s + (release_s + message_s) * messages_per_s
    without_report = np.maximum(1 - release_s * traffic["reports_per_s"] / people, 0)
    return 1 - (1 - activity(traffic)) * np.exp(-expected) * without_report


def connection_shares(radio: Radio, traffic: Traffic, limit: Floats | float) -> Floats:
    """Return the share of a cell that each user's connections take, with a reserve for how they scatter."""
    share = connected_share(radio, traffic)
    return traffic["people"] * share / limit * (1 + _DEVIATIONS_IN_HAND * np.sqrt((1 - share) / limit))
