"""NB-IoT's receiver gives the maximum-likelihood ToA of one path with unknown phase, and estimates the SNR."""

import math
from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from scenarios.ranging.search import search_window_s
from scenarios.schema.bands import SUBCARRIERS_PER_BLOCK as SUBCARRIERS
from sim.signal.pattern import Pattern
from sim.signal.peak_search import GRID_RAD, find_peaks
from sim.signal.receiver import Receiver, Reception

_MISFIT_RATIO = 4.0
"""A residual this far above the noise floor is no chance: it is interference, unless it is multipath."""


class PeakReceiver(Receiver):
    """This receiver finds the correlation's peak, of which 180 kHz has only one however many paths there are."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        super().__init__(patterns)
        counts = np.stack([pattern.counts for pattern in patterns], axis=-1)
        self._per_cell, self._per_block = (
            np.where(n > 0, 1 / np.maximum(n, 1), 0.0) for n in (counts, self._block_elements)
        )
        self._expects_one_path = self.layout.radio.multipath == "none"
        self._degrees = np.count_nonzero(counts, axis=(0, 1)) - self._blocks - 0.5
        self._radians_per_s = math.tau * self.layout.spacing_hz
        self._window_rad = search_window_s(self.layout) * self._radians_per_s
        reach = math.ceil(self._window_rad / GRID_RAD) + 1
        self._steering = np.exp(1j * GRID_RAD * np.outer(np.arange(-reach, reach + 1), np.arange(SUBCARRIERS)))

    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        angle_rad, peak, energy = found = np.zeros((3, len(anchor)))
        sums, anchor = np.ascontiguousarray(sums, complex), np.ascontiguousarray(anchor, np.int64)
        find_peaks(sums, anchor, self._per_block, self._per_cell, self._steering, found)
        misfit = (energy - peak) / self._degrees[anchor]
        noise = np.where((misfit > _MISFIT_RATIO * noise_floor) & self._expects_one_path, misfit, noise_floor)
        level = peak / noise
        snr, variance_s2 = self._snr_and_variance_s2(level - self._blocks[anchor], anchor)
        heard = self._is_heard(level, np.abs(angle_rad) <= self._window_rad, anchor)
        return Reception(angle_rad / self._radians_per_s, variance_s2, snr, noise, heard, np.zeros(len(anchor)))
