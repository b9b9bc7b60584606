"""These trials on one link without noise tell what multipath does to NB-IoT's time of arrival.

180 kHz cannot tell the paths apart, so the correlation peak is late by about their mean delay, and far off when they
cancel. The trials have a peak search of their own.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from scenarios.arrays import Complexes, Floats
from scenarios.radio import propagation
from scenarios.radio.fading import Fading
from scenarios.ranging.trials import SEED, RangeErrors, scattered_taps
from scenarios.schema.bands import SUBCARRIERS_PER_BLOCK as SUBCARRIERS
from scenarios.signal.layout import SignalLayout

_PEAK_TRIALS = 60_000
_MOST_BLOCKS = 12
_WINDOW_S = 5.4e-6
_SHARES = np.concatenate([[0], np.geomspace(0.002, 0.1, 9), np.linspace(0.2, 1, 9)])
"""The trials are sorted by power and pooled between these; most finely in the fades, where the error grows."""
_RADIANS_PER_S = math.tau * 15e3 * (np.arange(SUBCARRIERS) - (SUBCARRIERS - 1) / 2)


@dataclass(frozen=True)
class PeakErrors(RangeErrors):
    """This is the error of the peak, as a range, given the peak's power over the link's mean."""

    power: Floats
    mean_m: Floats
    variance_m2: Floats
    lowest_snr: float = 1.0

    def expected(self, mean_snr: Floats, fade: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the range error. The estimator is given these too."""
        table = self.mean_m + 1j * np.log(self.variance_m2 + 1e-30)  # As one number, so that it is searched once.
        found = np.interp(np.log(np.maximum(fade, 1e-30)), np.log(self.power), table)
        return found.real, np.exp(found.imag)

    def strata(self, shares: Floats) -> Floats:
        power = np.exp(np.interp(np.log(shares), np.log((_SHARES[1:] + _SHARES[:-1]) / 2), np.log(self.power)))
        _, variance_m2 = self.expected(np.ones(()), power)
        return np.column_stack([power, variance_m2, variance_m2, np.zeros_like(power)])[None]

    def mean_weight(self, other_m2: float, mean_snr: Floats | float = math.inf) -> Floats:
        return np.diff(_SHARES) @ (1 / (self.variance_m2 + other_m2 + 1e-30))


def _responses(delays_s: Floats, powers: Floats, fading: Fading, blocks: int, cycles: float) -> Complexes:
    """Draw frequency responses of shape (trials, blocks, subcarriers)."""
    taps = scattered_taps(
        np.random.default_rng(SEED), _PEAK_TRIALS // math.ceil(blocks / 2), powers, fading, blocks, cycles
    )
    turns = np.exp(-1j * np.outer(delays_s, _RADIANS_PER_S))
    scattered: Complexes = np.tensordot(taps, turns, 1)
    return scattered + math.sqrt(1 - fading.scattered_share)


def _peaks(response: Complexes) -> tuple[Floats, Floats]:
    """Return the delay and the power of each trial's peak, found on a grid and then by ever finer parabolas."""

    def power(steered: Complexes, delays_s: Floats) -> Floats:
        correlation = steered.reshape(-1, SUBCARRIERS) @ np.exp(1j * np.outer(_RADIANS_PER_S, delays_s)) / SUBCARRIERS
        return (correlation.real**2 + correlation.imag**2).reshape(*steered.shape[:2], -1).mean(axis=1)

    grid_s = np.linspace(-1.2 * _WINDOW_S, 1.2 * _WINDOW_S, 15)
    delay_s = grid_s[power(response, grid_s).argmax(axis=1)]
    for step_s in (5e-7, 5e-8):
        turn = np.exp(1j * delay_s * (_RADIANS_PER_S[1] - _RADIANS_PER_S[0]))  # A common phase changes no power.
        steered = response * np.vander(turn, SUBCARRIERS, increasing=True)[:, None]
        early, peak, late = power(steered, step_s * np.array([-1, 0, 1])).T
        delay_s += step_s * np.clip(0.5 * (late - early) / np.maximum(2 * peak - early - late, 1e-300), -2, 2)
    return delay_s, peak


def peak_errors(layout: SignalLayout, fading: Fading) -> PeakErrors:
    """Run trials of the correlation peak under the scenario's delay profile.

    Parameters
    ----------
    layout : SignalLayout
        The signal, with the radio settings that give the delay profile and the Doppler shift.
    fading : Fading
        It says how much of the power is scattered into that profile.

    Returns
    -------
    PeakErrors
        The mean (m) and the variance (m²) of the range error, by the depth of the fade.
    """
    blocks = min(layout.block_count, _MOST_BLOCKS)
    delays_s, powers = propagation.delay_profile(layout.radio)
    cycles = layout.radio.doppler_hz * layout.occasion_s if blocks > 1 else 0.0
    return _trials(tuple(delays_s), tuple(powers), fading, blocks, cycles)


@lru_cache(maxsize=32)
def _trials(
    delays_s: tuple[float, ...], powers: tuple[float, ...], fading: Fading, blocks: int, cycles: float
) -> PeakErrors:
    if not fading.scattered_share:
        return PeakErrors(np.ones(len(_SHARES) - 1), *np.zeros((2, len(_SHARES) - 1)))
    delay_s, power = _peaks(_responses(np.array(delays_s), np.array(powers), fading, blocks, cycles))
    found = np.flatnonzero(np.abs(delay_s) <= _WINDOW_S)
    groups = np.split(found[np.argsort(power[found])], (_SHARES[1:-1] * len(found)).astype(int))
    error_m = propagation.SPEED_OF_LIGHT_MPS * delay_s if len(delays_s) > 1 else np.zeros_like(delay_s)
    pooled = [(np.exp(np.log(power[group]).mean()), error_m[group].mean(), error_m[group].var()) for group in groups]
    if fading.k:  # Beside a direct path the power says little, and a receiver could not read that little.
        pooled = [(level, error_m[found].mean(), error_m[found].var()) for level, _, _ in pooled]
    return PeakErrors(*np.transpose(pooled))
