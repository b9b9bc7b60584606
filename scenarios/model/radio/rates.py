"""This module gives the uplink rate at a power gain, and the gain that a rate takes.

A device spreads its power over the widest allocation in which it is still decoded. That always pays, as a rate grows in
proportion to the width and only with the logarithm of the SNR.

In the field profile, LTE's law gives at most 18 Mbit/s on 10 MHz, and reaches to a loss of 147 dB. NB-IoT's law reaches
to 156 dB, on a single tone of 3.75 kHz. LTE's law would give one NB-IoT carrier 360 kbit/s.

A user's own `power_w` and `bandwidth_hz` replace the radio's in each law. The `power_w` of a station or a UAV is that
of what it sends, and so leaves the uplink alone.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.model.radio.propagation import noise_w
from ilacsim.scenarios.schema.settings import Radio

# The uplink of TR 36.942, annex A.
_SHARE_OF_SHANNON, _LTE_LEAST_SNR, _LTE_MOST_BITS_PER_HZ = 0.4, 0.1, 2.0
_NB_IOT_CEILINGS_BPS = {3.75e3: 5450.0, 15e3: 21_800.0, 45e3: 64_500.0, 90e3: 129_000.0, 180e3: 253_600.0}
"""These are the highest rates while sending, by the width of 1, 1, 3, 6 and 12 tones (TS 36.213, table 16.5.1.2-2)."""
_NB_IOT_LEAST_SNR = 10**-0.2
"""A block that is sent once needs this SNR (TS 36.104 8.5.1).

Repetitions reach further, at some tens of bits a second.
"""
_NB_IOT_PAUSE_S_PER_BIT = 12e-3 / 5072
"""A half-duplex device waits 12 ms for each grant of two blocks of 2,536 bits."""

Devices = NDArray[Any] | dict[str, float]
"""Devices give each user's `power` and the `width` of their carrier, over the radio's, as TRAFFIC records do."""
USUAL_DEVICE: Devices = {"power": 1.0, "width": 1.0}


@dataclass(frozen=True, eq=False)
class RateLaw:
    """A rate law is an attenuated and truncated Shannon bound, over the allocations that a device can be given.

    Parameters
    ----------
    widths_hz : ndarray, shape (allocations,)
        The width of each allocation, narrowest first.
    ceilings_bps : ndarray, shape (allocations,)
        The highest rate in each, while sending.
    share_of_shannon : float
        The share of Shannon's bound that a modem reaches.
    least_snr : float
        The SNR, as a ratio, under which an allocation is not decoded.
    pause_s_per_bit : float
        The time for which a half-duplex device waits, for each bit that it sends.
    time_share : float
        The uplink's share of the time.

    References
    ----------
    3GPP TR 36.942, annex A; and for NB-IoT, TS 36.213, table 16.5.1.2-2.
    """

    widths_hz: Floats
    ceilings_bps: Floats
    share_of_shannon: float = 1.0
    least_snr: float = 0.0
    pause_s_per_bit: float = 0.0
    time_share: float = 1.0

    def _sending_bps(self, signal_hz: Floats, allocation: Ints) -> Floats:
        width_hz = self.widths_hz[allocation]
        shannon_bps = np.log1p(signal_hz / width_hz) * (width_hz / math.log(2))
        return np.minimum(self.share_of_shannon * shannon_bps, self.ceilings_bps[allocation])

    def sustained_bps(self, sending_bps: Floats) -> Floats:
        """Return the mean rate over sending and pausing."""
        if self.pause_s_per_bit:
            sending_bps = sending_bps / (1 + self.pause_s_per_bit * sending_bps)
        return self.time_share * sending_bps

    def in_band_bps(self, width_hz: float, snr: Floats) -> Floats:
        """Return the sustained rate in a part of the channel at this SNR, if it is decoded."""
        most_bits_per_hz = np.interp(width_hz, self.widths_hz, self.ceilings_bps / self.widths_hz)
        return self.sustained_bps(width_hz * np.minimum(self.share_of_shannon * np.log2(1 + snr), most_bits_per_hz))

    def rate_bps(self, signal_hz: Floats) -> Floats:
        """Return the sustained rate at `signal_hz`, which is the received power over the noise density."""
        least_hz = self.least_snr * self.widths_hz
        if len(least_hz) <= len(_NB_IOT_CEILINGS_BPS):  # Among so few, counting is much quicker than searching.
            too_wide = np.greater.outer(least_hz, signal_hz).sum(axis=0, dtype=np.int8)
            allocation = len(least_hz) - 1 - too_wide.astype(int)
        else:
            allocation = np.searchsorted(least_hz, signal_hz, "right") - 1
        return self.sustained_bps(self._sending_bps(signal_hz, allocation)) * (allocation >= 0)

    def signal_hz(self, rate_bps: Floats) -> Floats:
        """Return the least received power over the noise density that gives a rate, or infinity if none does."""
        mean_bps = rate_bps / self.time_share
        sending_bps = mean_bps / np.maximum(1 - self.pause_s_per_bit * mean_bps, 1e-9)
        least_hz = self.least_snr * self.widths_hz
        wider = np.searchsorted(self._sending_bps(least_hz, np.arange(len(least_hz))), sending_bps)
        width_hz = self.widths_hz[wider - 1]
        within_hz = width_hz * np.expm1(np.minimum(sending_bps / self.share_of_shannon * (math.log(2) / width_hz), 200))
        within_hz = np.where((wider == 0) | (sending_bps > self.ceilings_bps[wider - 1]), np.inf, within_hz)
        return np.minimum(within_hz, np.append(least_hz, np.inf)[wider])


def _narrowest_hz(radio: Radio) -> float:
    """Return the width of one user's carrier in NB-IoT, or of a resource block for a phone."""
    return radio.bandwidth_hz if radio.technology == "nb-iot" else radio.block_hz


@lru_cache(maxsize=64)
def rate_law(radio: Radio) -> RateLaw:
    """Return the law that `radio.rate_model` names, on the technology's channel."""
    if radio.rate_model == "nb-iot":
        scale = radio.bandwidth_hz / radio.block_hz
        widths_hz, ceilings_bps = scale * np.array(list(_NB_IOT_CEILINGS_BPS.items())).T
        return RateLaw(widths_hz, ceilings_bps, _SHARE_OF_SHANNON, _NB_IOT_LEAST_SNR, _NB_IOT_PAUSE_S_PER_BIT / scale)
    widths_hz = _narrowest_hz(radio) * np.arange(1.0, radio.resource_blocks + 1)
    if radio.rate_model == "shannon":
        return RateLaw(widths_hz[-1:], np.full(1, np.inf), time_share=radio.uplink_share)
    ceilings_bps = _LTE_MOST_BITS_PER_HZ * widths_hz
    return RateLaw(widths_hz, ceilings_bps, _SHARE_OF_SHANNON, _LTE_LEAST_SNR, time_share=radio.uplink_share)


def highest_rate_bps(radio: Radio) -> float:
    """Return the rate that a user cannot exceed at any SNR."""
    law = rate_law(radio)
    return float(law.sustained_bps(law.ceilings_bps)[-1])


def uplink_snr_per_gain(radio: Radio, devices: Devices = USUAL_DEVICE) -> Floats | float:
    """Return the SNR without any loss, if all of a user's power went into their carrier or a phone's into one block."""
    return radio.user_power_w / noise_w(radio, _narrowest_hz(radio)) * devices["power"] / devices["width"]


def uplink_rate_bps(radio: Radio, gain: Floats, devices: Devices = USUAL_DEVICE) -> Floats:
    """Return the uplink rate of a user who has the cell to themselves.

    Parameters
    ----------
    radio : Radio
        It gives the user's power, the noise and the `RateLaw`.
    gain : ndarray
        The link's power gain, as a ratio.
    devices : mapping or record array, optional
        Each user's `power` and `width` of carrier, over the radio's. The users are on the last axis.

    Returns
    -------
    ndarray
        The rate in bit/s, in the shape of `gain`. It is 0 where no allocation is decoded.
    """
    # Under every law, a carrier that is k times as wide gives k times the rate at the same SNR.
    hz_per_gain = radio.user_power_w / noise_w(radio, 1.0) * devices["power"] / devices["width"]
    return rate_law(radio).rate_bps(gain * hz_per_gain) * devices["width"]


def gain_for_rate(radio: Radio, rate_bps: Floats, devices: Devices = USUAL_DEVICE) -> Floats:
    """Return the power gain at which a user reaches a rate. This is the inverse of `uplink_rate_bps`.

    Parameters
    ----------
    radio : Radio
        It gives the user's power, the noise and the `RateLaw`.
    rate_bps : ndarray
        The wanted rate, in bit/s.
    devices : mapping or record array, optional
        Each user's `power` and `width` of carrier, over the radio's. The users are on the last axis.

    Returns
    -------
    ndarray
        The gain as a ratio, in the shape of `rate_bps`. It is infinite for a rate that is out of reach.
    """
    gain_per_hz = noise_w(radio, 1.0) / radio.user_power_w * devices["width"] / devices["power"]
    return rate_law(radio).signal_hz(rate_bps / devices["width"]) * gain_per_hz
