"""This module says what every receiver is given and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Bools, Complexes, Floats, Ints
from sim.signal.pattern import Pattern


@dataclass(frozen=True)
class Reception:
    """A reception is what the receiver reports of each link."""

    delay_s: Floats
    """This is the arrival less the expected one."""
    variance_s2: Floats
    """The noise gives the arrival this variance."""
    snr: Floats
    noise: Floats
    """This is the power of noise and interference, over the noise alone."""
    heard: Bools
    multipath_s2: Floats
    """A wide signal's receiver puts this variance down to the other paths that it saw, or may have missed."""


class Receiver(ABC):
    """A receiver estimates arrivals from the despread sums of each subcarrier and coherent block."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        self.layout = patterns[0].layout
        self._block_elements = np.stack([pattern.block_elements for pattern in patterns], axis=-1)
        self._elements = self._block_elements.sum(axis=0)
        self._blocks = np.count_nonzero(self._block_elements, axis=0)
        self._threshold = self.layout.detection_threshold(self._blocks)
        self._psi_s2 = np.array([pattern.psi_s2 for pattern in patterns])

    @abstractmethod
    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        """Estimate each link's time of arrival.

        Parameters
        ----------
        sums : ndarray of complex, shape (subcarriers, blocks, links)
            The despread sums, timed from the expected arrival.
        noise_floor : ndarray, shape (links,)
            The estimated power of noise and interference, over the noise alone.
        anchor : ndarray of int, shape (links,)
            The index of each link's pattern.

        Returns
        -------
        Reception
            Its arrays have shape (links,).
        """

    def _snr_and_variance_s2(self, energy: Floats, anchor: Ints) -> tuple[Floats, Floats]:
        """Return the SNR and the ToA's variance, from the signal's energy over the noise.

        Summing blocks by power loses a little at low SNR.
        """
        energy = np.maximum(energy, 0.1)
        snr = energy / self._elements[anchor]
        return snr, self._psi_s2[anchor] / snr * (1 + self._blocks[anchor] / energy)

    def _is_heard(self, level: Floats, in_window: Bools, anchor: Ints) -> Bools:
        return ((level >= self._threshold[anchor]) & in_window) | (self._threshold[anchor] == 0)
