"""Link trials tell what multipath and noise do to a range. They have their own seed, and share no draw with a run.

NB-IoT's 180 kHz cannot tell the paths apart, so its correlation peak is late by about their mean delay, and far off
when they cancel. Its trials have no noise, and a peak search of their own. A wider signal's use the first-path search.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from ilacsim.scenarios.arrays import Complexes, Floats, Ints, in_pieces
from ilacsim.scenarios.model.radio.propagation import (
    SPEED_OF_LIGHT_MPS,
    Fading,
    air_fading,
    delay_profile,
    ground_fading,
)
from ilacsim.scenarios.model.ranging.first_path import ARRIVAL, ENERGY, MULTIPATH_VARIANCE, PEAK, add_paths
from ilacsim.scenarios.model.ranging.search import FirstPathSearch, first_path_search
from ilacsim.scenarios.model.signal.layout import SignalLayout
from ilacsim.scenarios.schema.settings import SUBCARRIERS_PER_BLOCK as SUBCARRIERS

SEED = 36_101
POWER, STATED_M2, TRUE_M2, BIAS_M = STRATUM_FIELDS = range(4)
"""These are the columns of a stratum.

They hold the power over the link's mean; the variance that the receiver itself states, infinite if the link is not
heard; the true variance; and the mean error. The variances leave out the noise's ψ / SNR.
"""
LEVEL_STEP_DB = 3.0


def scattered_taps(
    rng: np.random.Generator, count: int, powers: Floats, fading: Fading, blocks: int, cycles: float
) -> Complexes:
    """Draw Rayleigh taps whose correlation in time is J0, without the direct path.

    Parameters
    ----------
    rng : Generator
        The trials' own generator.
    count : int
        The number of trials.
    powers : ndarray, shape (taps,)
        The delay profile's powers, which sum to 1.
    fading : Fading
        It gives the scattered share of the power.
    blocks : int
        The number of coherent blocks in an occasion.
    cycles : float
        How many cycles of the Doppler shift pass in an occasion.

    Returns
    -------
    ndarray of complex, shape (count, blocks, taps)
        The taps' amplitudes.
    """
    apart = np.subtract.outer(np.arange(blocks), np.arange(blocks))
    values, axes = np.linalg.eigh(j0(math.tau * cycles / blocks * apart))
    white = rng.standard_normal((count, len(powers), 2 * blocks)).view(complex)
    correlated = np.tensordot(white, (axes * np.sqrt(np.maximum(values, 0))).T, 1).swapaxes(1, 2)
    return correlated * np.sqrt(powers * fading.scattered_share / 2)


_PEAK_TRIALS = 60_000
_MOST_BLOCKS = 12
_WINDOW_S = 5.4e-6
_SHARES = np.concatenate([[0], np.geomspace(0.002, 0.1, 9), np.linspace(0.2, 1, 9)])
"""The trials are sorted by power and pooled between these; most finely in the fades, where the error grows."""
_RADIANS_PER_S = math.tau * 15e3 * (np.arange(SUBCARRIERS) - (SUBCARRIERS - 1) / 2)


@dataclass(frozen=True)
class PeakErrors:
    """This is the error of the peak, as a range, given the peak's power over the link's mean."""

    power: Floats
    mean_m: Floats
    variance_m2: Floats
    levels_snr = np.ones(1)

    def expected(self, mean_snr: Floats, fade: Floats) -> tuple[Floats, Floats]:
        """Return the mean (m) and the variance (m²) of a range's error, given the power over its mean."""
        table = self.mean_m + 1j * np.log(self.variance_m2 + 1e-30)  # As one number, so that it is searched once.
        found = np.interp(np.log(np.maximum(fade, 1e-30)), np.log(self.power), table)
        return found.real, np.exp(found.imag)

    def calibrated(self, mean_snr: Floats, fade: Floats, stated_m2: Floats) -> tuple[Floats, Floats]:
        """Return the delay (m) that a network takes off a range, and the variance (m²) by which it weights it.

        `stated_m2` is what the receiver itself put down to multipath.
        """
        mean_m, variance_m2 = self.expected(mean_snr, fade)
        return mean_m, variance_m2 + stated_m2

    def strata(self, shares: Floats) -> Floats:
        """Return the link at these quantiles of its fading, worst first, shape (levels, shares, STRATUM_FIELDS)."""
        power = np.exp(np.interp(np.log(shares), np.log((_SHARES[1:] + _SHARES[:-1]) / 2), np.log(self.power)))
        mean_m, variance_m2 = self.expected(np.ones(()), power)
        return np.column_stack([power, np.zeros_like(power), variance_m2, mean_m])[None]

    def mean_weight(self, other_m2: float, mean_snr: Floats | float = math.inf) -> Floats:
        """Return the mean of one over the variance, with other errors added."""
        return np.diff(_SHARES) @ (1 / (self.variance_m2 + other_m2 + 1e-30))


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
    delays_s, powers = delay_profile(layout.radio)
    cycles = layout.radio.doppler_hz * layout.occasion_s if blocks > 1 else 0.0
    return _trials(tuple(delays_s), tuple(powers), fading, blocks, cycles)


@lru_cache(maxsize=32)
def _trials(
    delays_s: tuple[float, ...], powers: tuple[float, ...], fading: Fading, blocks: int, cycles: float
) -> PeakErrors:
    if not fading.scattered_share:
        return PeakErrors(np.ones(len(_SHARES) - 1), *np.zeros((2, len(_SHARES) - 1)))
    count = _PEAK_TRIALS // math.ceil(blocks / 2)
    taps = scattered_taps(np.random.default_rng(SEED), count, np.array(powers), fading, blocks, cycles)
    turns, (delay_s, power) = np.exp(-1j * np.outer(delays_s, _RADIANS_PER_S)), np.empty((2, count))

    def find_peaks(first: int, end: int) -> None:
        response = np.tensordot(taps[first:end], turns, 1) + math.sqrt(1 - fading.scattered_share)
        delay_s[first:end], power[first:end] = _peaks(response)

    in_pieces(find_peaks, count, count)
    found = np.flatnonzero(np.abs(delay_s) <= _WINDOW_S)
    groups = np.split(found[np.argsort(power[found])], (_SHARES[1:-1] * len(found)).astype(int))
    error_m = SPEED_OF_LIGHT_MPS * delay_s if len(delays_s) > 1 else np.zeros_like(delay_s)
    pooled = [(np.exp(np.log(power[group]).mean()), error_m[group].mean(), error_m[group].var()) for group in groups]
    if fading.k:  # Beside a direct path the power says little, and a receiver could not read that little.
        pooled = [(level, error_m[found].mean(), error_m[found].var()) for level, _, _ in pooled]
    return PeakErrors(*np.transpose(pooled))


CENTRAL_SHARE = 0.68
_FIRST_PATH_TRIALS = 3000
_LEVELS_DB = np.arange(9, 85, LEVEL_STEP_DB)
"""The trials run at these mean SNRs of a whole occasion."""
_CLASSES = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.75, 1])
"""The trials that were heard are sorted by their stated variance, the largest first, and pooled between these."""
_FEWEST_HEARD = 100
_SIGMAS_95, _LEAST_SCALE = 1.96, 1e-4
_WINDOW_CELLS = 8
"""The trials search this far on each side of the paths. Only false alarms lie further out, and too few to see."""


@dataclass(frozen=True, eq=False)
class FirstPathErrors:
    """These are the range errors of the first-path search, for each level of the mean SNR.

    The methods answer as those of `PeakErrors` do.
    """

    levels_snr: Floats
    """These are the SNRs per resource element of the levels of `strata`, which lie LEVEL_STEP_DB apart."""
    heard_share: Floats
    classes: Floats
    """The classes have shape (levels, classes, STRATUM_FIELDS)."""
    centre_m: Floats
    half_width_m: Floats
    """These two describe the central 68 % of the errors.

    A missed first path is too rare and too far off to test a variance.
    """
    mean_m: Floats
    scale: Floats
    """Round this weighted mean, the receiver's variance times `scale` holds 95 % of the errors.

    A receiver cannot see a weak first path that lies close to the next, so it cannot know this of its own accord.
    """

    def _level(self, mean_snr: Floats | float) -> Floats:
        level = 10 * np.log10(np.maximum(mean_snr, 1e-30) / self.levels_snr[0]) / LEVEL_STEP_DB
        return np.clip(level, 0, len(self.classes) - 1)

    def strata(self, shares: Floats) -> Floats:
        among_heard = 1 - (1 - shares) / np.maximum(self.heard_share, 1e-9)[:, None]
        chosen: Ints = np.searchsorted(_CLASSES[1:-1], among_heard)
        strata = np.take_along_axis(self.classes, chosen[..., None], axis=1)
        strata[among_heard < 0, STATED_M2] = np.inf
        return strata

    def expected(self, mean_snr: Floats, fade: Floats) -> tuple[Floats, Floats]:
        """Return the centre (m) and the squared spread (m²) of a range's error, given the mean SNR."""
        level, levels = self._level(mean_snr), np.arange(len(self.classes))
        return np.interp(level, levels, self.centre_m), np.interp(level, levels, self.half_width_m) ** 2

    def calibrated(self, mean_snr: Floats, fade: Floats, stated_m2: Floats) -> tuple[Floats, Floats]:
        found = np.interp(self._level(mean_snr), np.arange(len(self.classes)), self.mean_m + 1j * self.scale)
        return found.real, found.imag * stated_m2

    def mean_weight(self, other_m2: float, mean_snr: Floats | float = math.inf) -> Floats:
        weights = 1 / (self.classes[..., TRUE_M2] + other_m2 + 1e-6) @ np.diff(_CLASSES)
        return np.interp(self._level(mean_snr), np.arange(len(weights)), weights)


_Level = tuple[float, list[tuple[float, ...]], float, float, float, float]
"""A level holds the last six fields of `FirstPathErrors`, at one mean SNR."""


def _correlations(layout: SignalLayout, search: FirstPathSearch, fading: Fading) -> tuple[Floats, Floats, Floats]:
    """Return the paths at an SNR of 1 and the noise, which all levels share, and each trial's true arrival in cells."""
    rng = np.random.default_rng(SEED)
    delays_s, powers = delay_profile(layout.radio)
    blocks = len(search.blocks)
    count = max(_FIRST_PATH_TRIALS // math.ceil(blocks / 2), 3 * _FEWEST_HEARD)
    taps = scattered_taps(rng, count, powers, fading, blocks, layout.radio.doppler_hz * layout.occasion_s)
    taps[..., 0] += math.sqrt(1 - fading.scattered_share)
    arrival = rng.random(count) - delays_s.max() / search.cell_s / 2
    paths = np.zeros_like(search.empty_correlations(count))
    add_paths(
        paths, np.ascontiguousarray(taps / math.sqrt(blocks), np.complex64), arrival[:, None] + delays_s / search.cell_s
    )
    return paths, rng.standard_normal(paths.shape, np.float32) * np.float32(math.sqrt(0.5)), arrival


def _classes(power: Floats, stated_m2: Floats, error_m: Floats, thermal_m2: Floats) -> list[tuple[float, ...]]:
    groups = np.split(np.argsort(-stated_m2, kind="stable"), (_CLASSES[1:-1] * len(power)).astype(int))
    return [
        (
            np.exp(np.log(power[group]).mean()),
            1 / np.mean(1 / (stated_m2[group] + 1e-9)),
            max(error_m[group].var() - thermal_m2[group].mean(), 0.0),
            error_m[group].mean(),
        )
        for group in groups
    ]


def _level(layout: SignalLayout, cell_m: float, snr: float, found: Floats, arrival: Floats) -> _Level:
    pattern = layout.weakest_pattern()
    heard = found[:, PEAK] >= layout.detection_threshold(np.array(pattern.blocks))
    if heard.sum() < _FEWEST_HEARD:
        return 0.0, [(1.0, cell_m**2, cell_m**2, 0.0)] * (len(_CLASSES) - 1), 0.0, cell_m, 0.0, 1.0
    found, energy = found[heard], np.maximum(found[heard, ENERGY], 1)
    error_m = cell_m * (found[:, ARRIVAL] - arrival[heard])
    thermal_m2 = SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 * pattern.elements / energy
    stated_m2 = cell_m**2 * found[:, MULTIPATH_VARIANCE]
    classes = _classes(energy / snr, stated_m2, error_m, thermal_m2)
    mean_m = float(np.average(error_m, weights=1 / (stated_m2 + thermal_m2)))
    scale = float(np.quantile((((error_m - mean_m) / _SIGMAS_95) ** 2 - thermal_m2) / stated_m2, 0.95))
    low_m, high_m = np.quantile(error_m, 0.5 + CENTRAL_SHARE * np.array([-0.5, 0.5]))
    half_width_m = math.sqrt(max((high_m - low_m) ** 2 / 4 - float(np.median(thermal_m2)), 0))
    return float(heard.mean()), classes, (low_m + high_m) / 2, half_width_m, mean_m, max(scale, _LEAST_SCALE)


@lru_cache(maxsize=32)
def first_path_errors(layout: SignalLayout, fading: Fading) -> FirstPathErrors:
    """Run trials of the first-path search under the scenario's delay profile.

    Parameters
    ----------
    layout : SignalLayout
        The signal, with the radio settings that give the delay profile and the Doppler shift.
    fading : Fading
        It says how much of the power is scattered into that profile.

    Returns
    -------
    FirstPathErrors
        Range errors in metres, at every 3 dB of the mean SNR.
    """
    search = first_path_search(layout)
    search = search.narrowed(_WINDOW_CELLS + delay_profile(layout.radio)[0].max() / search.cell_s / 2)
    paths, noise, arrival = _correlations(layout, search, fading)
    snrs = 10 ** (_LEVELS_DB / 10)
    levels: dict[int, _Level] = {}

    def try_levels(first: int, end: int) -> None:
        for level in range(first, end):
            found = search.find(paths * np.float32(math.sqrt(snrs[level])) + noise, np.ones(len(paths)))
            levels[level] = _level(layout, SPEED_OF_LIGHT_MPS * search.cell_s, snrs[level], found, arrival)

    in_pieces(try_levels, len(snrs), len(snrs))
    by_field = zip(*(levels[level] for level in range(len(snrs))), strict=True)
    return FirstPathErrors(snrs / layout.weakest_pattern().elements, *map(np.array, by_field))


RangeErrors = PeakErrors | FirstPathErrors
"""Range errors say what multipath does to one kind of link. These are predictions, not bounds."""


class LinkErrors(NamedTuple):
    """This holds the errors that multipath gives a time of arrival, for each kind of link."""

    ground: RangeErrors
    air_in_los: RangeErrors
    air_in_nlos: RangeErrors

    @classmethod
    def of(cls, layout: SignalLayout) -> "LinkErrors":
        """Return the errors under a scenario's radio and positioning settings."""
        radio = layout.radio
        errors = first_path_errors if layout.is_wide and radio.multipath != "none" else peak_errors
        fadings = ground_fading(radio), *(air_fading(radio, has_direct_path) for has_direct_path in (True, False))
        return cls(*(errors(layout, fading) for fading in fadings))
