"""These trials on one link, at many SNRs, tell what multipath and noise do to the first-path search of LTE and NR."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.radio.fading import Fading
from scenarios.radio.propagation import SPEED_OF_LIGHT_MPS, delay_profile
from scenarios.ranging.correlation import add_paths
from scenarios.ranging.first_path import ARRIVAL, ENERGY, MULTIPATH_VARIANCE, PEAK
from scenarios.ranging.search import FirstPathSearch, first_path_search
from scenarios.ranging.trials import LEVEL_STEP_DB, SEED, STATED_M2, TRUE_M2, RangeErrors, scattered_taps
from scenarios.signal.layout import SignalLayout
from scenarios.threads import in_pieces

CENTRAL_SHARE = 0.68
_FIRST_PATH_TRIALS = 3000
_LEVELS_DB = np.arange(9, 85, LEVEL_STEP_DB)
"""The trials run at these mean SNRs of a whole occasion."""
_CLASSES = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.75, 1])
"""The trials that were heard are sorted by their stated variance, the largest first, and pooled between these."""
_FEWEST_HEARD = 100
_WINDOW_CELLS = 8
"""The trials search this far on each side of the paths. Only false alarms lie further out, and too few to see."""


@dataclass(frozen=True, eq=False)
class FirstPathErrors(RangeErrors):
    """These are the range errors of the first-path search, for each level of the mean SNR."""

    lowest_snr: float
    heard_share: Floats
    classes: Floats
    """The classes have shape (levels, classes, STRATUM_FIELDS)."""
    centre_m: Floats
    half_width_m: Floats
    """These two describe the central 68 % of the errors.

    A missed first path is too rare and too far off to test a variance.
    """

    def _level(self, mean_snr: Floats | float) -> Floats:
        level = 10 * np.log10(np.maximum(mean_snr, 1e-30) / self.lowest_snr) / LEVEL_STEP_DB
        return np.clip(level, 0, len(self.classes) - 1)

    def strata(self, shares: Floats) -> Floats:
        among_heard = 1 - (1 - shares) / np.maximum(self.heard_share, 1e-9)[:, None]
        chosen: Ints = np.searchsorted(_CLASSES[1:-1], among_heard)
        strata = np.take_along_axis(self.classes, chosen[..., None], axis=1)
        strata[among_heard < 0, STATED_M2] = np.inf
        return strata

    def expected(self, mean_snr: Floats, fade: Floats) -> tuple[Floats, Floats]:
        level, levels = self._level(mean_snr), np.arange(len(self.classes))
        return np.interp(level, levels, self.centre_m), np.interp(level, levels, self.half_width_m) ** 2

    def mean_weight(self, other_m2: float, mean_snr: Floats | float = math.inf) -> Floats:
        weights = 1 / (self.classes[..., TRUE_M2] + other_m2 + 1e-6) @ np.diff(_CLASSES)
        return np.interp(self._level(mean_snr), np.arange(len(weights)), weights)


class _Level(NamedTuple):
    heard_share: float
    classes: list[tuple[float, ...]]
    centre_m: float
    half_width_m: float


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
        return _Level(0.0, [(1.0, cell_m**2, cell_m**2, 0.0)] * (len(_CLASSES) - 1), 0.0, cell_m)
    found = found[heard]
    error_m = cell_m * (found[:, ARRIVAL] - arrival[heard])
    thermal_m2 = SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 * pattern.elements / np.maximum(found[:, ENERGY], 1)
    classes = _classes(
        np.maximum(found[:, ENERGY], 1) / snr, cell_m**2 * found[:, MULTIPATH_VARIANCE], error_m, thermal_m2
    )
    low_m, high_m = np.quantile(error_m, 0.5 + CENTRAL_SHARE * np.array([-0.5, 0.5]))
    half_width_m = math.sqrt(max((high_m - low_m) ** 2 / 4 - float(np.median(thermal_m2)), 0))
    return _Level(float(heard.mean()), classes, (low_m + high_m) / 2, half_width_m)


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
    return FirstPathErrors(snrs[0] / layout.weakest_pattern().elements, *map(np.array, by_field))
