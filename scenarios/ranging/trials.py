"""This module holds what all link trials have in common.

They have a seed of their own, and share no draw with a run.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import j0

from scenarios.arrays import Complexes, Floats
from scenarios.radio.fading import Fading

SEED = 36_101
POWER, STATED_M2, TRUE_M2, BIAS_M = STRATUM_FIELDS = range(4)
"""These are the columns of a stratum.

They hold the power over the link's mean; the variance by which the estimator weights, infinite if the link is not
heard; the true variance; and the mean error that the estimator leaves in. The variances leave out the noise's ψ / SNR.
"""


class RangeErrors(ABC):
    """Range errors say what multipath does to one kind of link. These are predictions, not bounds."""

    lowest_snr: float
    """This is the SNR per resource element of the first level of `strata`. Each next level is LEVEL_STEP_DB higher."""

    @abstractmethod
    def strata(self, shares: Floats) -> Floats:
        """Return the link at these quantiles of its fading, worst first, shape (levels, shares, STRATUM_FIELDS)."""

    @abstractmethod
    def expected(self, mean_snr: Floats, fade: Floats) -> tuple[Floats, Floats]:
        """Return the centre (m) and squared spread (m²) of a range's error, given the mean SNR and the power over its
        mean.
        """

    @abstractmethod
    def mean_weight(self, other_m2: float, mean_snr: Floats | float = math.inf) -> Floats:
        """Return the mean of one over the variance, with other errors added."""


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
