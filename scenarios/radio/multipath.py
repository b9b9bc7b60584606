"""What multipath does to a time of arrival, from trials on one link without noise.

180 kHz cannot tell the paths apart, so the correlation peak is late by about their mean delay, and far off when they
cancel. These are predictions, not bounds. The trials have a seed and a peak search of their own, and no run's draws.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from scenarios.arrays import Complexes, Floats
from scenarios.radio import propagation
from scenarios.radio.fading import Fading, air_fading, ground_fading
from scenarios.schema.settings import Positioning, Radio
from scenarios.signal.nb_iot import SUBCARRIER_SPACING_HZ, SUBCARRIERS, coherent_subframes

_TRIALS = 60_000
_SEED = 36_101
_MOST_BLOCKS = 12
_WINDOW_S = 5.4e-6
_SHARES = np.concatenate([[0], np.geomspace(0.002, 0.1, 9), np.linspace(0.2, 1, 9)])
"""The trials are sorted by power and pooled between these; most finely in the fades, where the error grows."""
_RADIANS_PER_S = math.tau * SUBCARRIER_SPACING_HZ * (np.arange(SUBCARRIERS) - (SUBCARRIERS - 1) / 2)


@dataclass(frozen=True)
class PeakErrors:
    """The error of the peak, as a range, given the peak's power over the link's mean."""

    power: Floats
    mean_m: Floats
    variance_m2: Floats

    def at(self, power: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        level, levels = np.log(np.maximum(power, 1e-30)), np.log(self.power)
        return np.interp(level, levels, self.mean_m), np.exp(np.interp(level, levels, np.log(self.variance_m2 + 1e-30)))

    def power_at(self, share: Floats) -> Floats:
        """The power that is undercut in a share of the occasions."""
        return np.exp(np.interp(np.log(share), np.log((_SHARES[1:] + _SHARES[:-1]) / 2), np.log(self.power)))

    def mean_weight(self, other_m2: float) -> float:
        """The mean of one over the variance, with other errors added."""
        return float(np.diff(_SHARES) @ (1 / (self.variance_m2 + other_m2 + 1e-30)))


def _responses(delays_s: Floats, powers: Floats, fading: Fading, blocks: int, cycles: float) -> Complexes:
    """Shape (trials, blocks, subcarriers). `cycles` of the Doppler shift pass in an occasion."""
    rng = np.random.default_rng(_SEED)
    values, axes = np.linalg.eigh(
        j0(math.tau * cycles / blocks * np.subtract.outer(np.arange(blocks), np.arange(blocks)))
    )
    white = rng.standard_normal((_TRIALS // math.ceil(blocks / 2), len(powers), blocks, 2)) @ [1, 1j]
    taps = (white @ (axes * np.sqrt(np.maximum(values, 0))).T).swapaxes(1, 2) * np.sqrt(
        powers * fading.scattered_share / 2
    )
    return np.asarray(taps @ np.exp(-1j * np.outer(delays_s, _RADIANS_PER_S)) + math.sqrt(1 - fading.scattered_share))


def _peaks(response: Complexes) -> tuple[Floats, Floats]:
    """The delay and the power of each trial's peak: on a grid, and then by ever finer parabolas."""

    def power(steered: Complexes, delays_s: Floats) -> Floats:
        correlation = steered.reshape(-1, SUBCARRIERS) @ np.exp(1j * np.outer(_RADIANS_PER_S, delays_s)) / SUBCARRIERS
        return np.asarray((correlation.real**2 + correlation.imag**2).reshape(*steered.shape[:2], -1).mean(axis=1))

    grid_s = np.linspace(-1.2 * _WINDOW_S, 1.2 * _WINDOW_S, 15)
    delay_s = grid_s[power(response, grid_s).argmax(axis=1)]
    for step_s in (5e-7, 5e-8):
        steered = response * np.exp(1j * np.outer(delay_s, _RADIANS_PER_S))[:, None]
        early, peak, late = power(steered, step_s * np.array([-1, 0, 1])).T
        delay_s += step_s * np.clip(0.5 * (late - early) / np.maximum(2 * peak - early - late, 1e-300), -2, 2)
    return delay_s, peak


def peak_errors(radio: Radio, positioning: Positioning, fading: Fading) -> PeakErrors:
    """For the scenario's delay profile, with as much of it as `fading` scatters."""
    blocks = min(math.ceil(positioning.subframes / coherent_subframes(positioning, radio)), _MOST_BLOCKS)
    return _trials(radio.multipath, fading, blocks, radio.doppler_hz * positioning.subframes / 1000 * (blocks > 1))


@lru_cache(maxsize=32)
def _trials(profile: str, fading: Fading, blocks: int, cycles: float) -> PeakErrors:
    if not fading.scattered_share:
        return PeakErrors(np.ones(len(_SHARES) - 1), *np.zeros((2, len(_SHARES) - 1)))
    delay_s, power = _peaks(_responses(*propagation.delay_profile(profile), fading, blocks, cycles))
    found = np.flatnonzero(np.abs(delay_s) <= _WINDOW_S)
    groups = np.split(found[np.argsort(power[found])], (_SHARES[1:-1] * len(found)).astype(int))
    error_m = propagation.SPEED_OF_LIGHT_MPS * delay_s * (profile != "none")
    pooled = [(np.exp(np.log(power[group]).mean()), error_m[group].mean(), error_m[group].var()) for group in groups]
    if fading.k:  # Beside a direct path the power says little, and a receiver could not read that little.
        pooled = [(level, error_m[found].mean(), error_m[found].var()) for level, _, _ in pooled]
    return PeakErrors(*np.transpose(pooled))


class LinkErrors(NamedTuple):
    """The errors that multipath gives a time of arrival, for each kind of link."""

    ground: PeakErrors
    air_in_los: PeakErrors
    air_in_nlos: PeakErrors

    @classmethod
    def of(cls, radio: Radio, positioning: Positioning) -> "LinkErrors":
        """The errors under a scenario's radio and positioning settings."""
        kinds = ground_fading(radio), air_fading(radio, has_direct_path=True), air_fading(radio, has_direct_path=False)
        return cls(*(peak_errors(radio, positioning, fading) for fading in kinds))
