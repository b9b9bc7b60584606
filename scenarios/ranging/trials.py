"""What link trials have in common. They have a seed of their own, and share no draw with a run."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import j0

from scenarios.arrays import Complexes, Floats
from scenarios.radio.fading import Fading

SEED = 36_101
POWER, STATED_M2, TRUE_M2, BIAS_M = STRATUM_FIELDS = range(4)
"""The power over the link's mean; the variance by which the estimator weights, infinite if the link is not heard;
the true variance; and the mean error that the estimator leaves in. The variances leave out the noise's ψ / SNR."""


class RangeErrors(ABC):
    """What multipath does to the ranges of one kind of link. These are predictions, not bounds."""

    lowest_snr: float
    """Per resource element, of the first level of `strata`. Each next level is LEVEL_STEP_DB higher."""

    @abstractmethod
    def strata(self, shares: Floats) -> Floats:
        """The link at these quantiles of its fading, worst first; shape (levels, shares, STRATUM_FIELDS)."""

    @abstractmethod
    def expected(self, mean_snr: Floats, fade: Floats) -> tuple[Floats, Floats]:
        """The centre and the squared spread of a range's error, given the link's mean SNR and its power over that."""

    @abstractmethod
    def mean_weight(self, other_m2: float, mean_snr: Floats | float = math.inf) -> Floats:
        """The mean of one over the variance, with other errors added."""


LEVEL_STEP_DB = 3.0


def scattered_taps(
    rng: np.random.Generator, count: int, powers: Floats, fading: Fading, blocks: int, cycles: float
) -> Complexes:
    """Shape (count, blocks, taps), without the direct path. `cycles` of the Doppler shift pass in an occasion."""
    apart = np.subtract.outer(np.arange(blocks), np.arange(blocks))
    values, axes = np.linalg.eigh(j0(math.tau * cycles / blocks * apart))
    white = rng.standard_normal((count, len(powers), blocks, 2)) @ [1, 1j]
    correlated = (white @ (axes * np.sqrt(np.maximum(values, 0))).T).swapaxes(1, 2)
    return np.asarray(correlated * np.sqrt(powers * fading.scattered_share / 2))
