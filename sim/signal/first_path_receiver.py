"""This is the receiver of LTE and NR, which finds the first path and states its variance from what it saw."""

import math
from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from scenarios.ranging.first_path import ARRIVAL, ENERGY, MULTIPATH_VARIANCE, PEAK
from scenarios.ranging.search import correlate, first_path_search
from sim.signal.pattern import Pattern
from sim.signal.receiver import Receiver, Reception


class FirstPathReceiver(Receiver):
    """This receiver takes the sums to the delay domain, and searches there for the first path."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        super().__init__(patterns)
        self.search = first_path_search(self.layout)

    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        blocks = self.search.blocks
        sums = sums[:, blocks] / np.sqrt(self._block_elements[blocks][:, anchor])
        correlation = correlate(sums, self.search.cells).swapaxes(0, 1)
        rows = self.search.empty_correlations(len(anchor))
        rows[:, 0::2], rows[:, 1::2] = correlation.real, correlation.imag
        found = self.search.find(rows, noise_floor)
        lone = np.flatnonzero(found[:, MULTIPATH_VARIANCE] == 0)
        found[lone, ARRIVAL] = _highest_point(sums[..., lone], found[lone, ARRIVAL])
        return self.report(found, np.full(len(anchor), self.search.cell_s), noise_floor, anchor)

    def report(self, found: Floats, cell_s: Floats, noise: Floats, anchor: Ints) -> Reception:
        """Turn what the search found of each link into a reception."""
        snr, variance_s2 = self._snr_and_variance_s2(found[:, ENERGY], anchor)
        heard = self._is_heard(found[:, PEAK], found[:, ARRIVAL] <= self.search.settings.window, anchor)
        multipath_s2 = found[:, MULTIPATH_VARIANCE] * cell_s**2
        return Reception(found[:, ARRIVAL] * cell_s, variance_s2, snr, noise, heard, multipath_s2)


def _highest_point(sums: Complexes, position: Floats) -> Floats:
    """Take newton's steps on the exact correlation, as the search takes a pulse for a sinc, which it nearly is."""
    radians = math.tau * (np.arange(len(sums)) / len(sums) - 0.5)
    for _ in range(2):
        turned = sums * np.exp(1j * np.outer(radians, position))[:, None]
        plain, first, second = np.tensordot(radians ** np.arange(3)[:, None], turned, 1)
        slope = -(plain.conj() * first).imag.sum(axis=0)
        bend = ((plain.conj() * second).real - np.abs(first) ** 2).sum(axis=0)
        position = position + np.clip(slope / np.maximum(bend, 1e-30), -0.1, 0.1)
    return position
