"""This module describes how a link's power is distributed round its mean."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chndtr, chndtrix, ndtr, ndtri

from scenarios.arrays import Floats
from scenarios.schema.settings import Radio

_GAUSSIAN_K = 1000.0
"""From here on the amplitude is as good as normal, and the exact functions are slow."""
_BISECTIONS = 40


@dataclass(frozen=True)
class Fading:
    """Rician fading has a direct path K times as strong as the scatter, and a mean power of 1.

    Parameters
    ----------
    k : float
        The Rician K factor, as a ratio of powers. K = 0 is Rayleigh fading, and K = ∞ is a steady link.
    """

    k: float

    @property
    def scattered_share(self) -> float:
        """Return the share of the mean power that is scattered, and not on the direct path."""
        return 1 / (self.k + 1)

    @property
    def variance(self) -> float:
        """Return the variance of the power, for a mean power of 1."""
        return self.scattered_share * (2 - self.scattered_share)

    def under(self, power: Floats) -> Floats:
        """Return the distribution function of the fading power.

        Parameters
        ----------
        power : ndarray
            Powers over the link's mean.

        Returns
        -------
        ndarray
            The share of the time for which the link is weaker than each.
        """
        if self.k == math.inf:
            return 1.0 * (power > 1)
        if self.k > _GAUSSIAN_K:
            return ndtr((np.sqrt(power) - 1) * math.sqrt(2 * self.k))
        power = np.minimum(power, 50)
        return chndtr(2 * (self.k + 1) * power, 2, 2 * self.k) if self.k else -np.expm1(-power)

    def quantile(self, share: Floats) -> Floats:
        """Return the quantile function of the fading power, which is −ln(1 − share) under Rayleigh fading.

        Parameters
        ----------
        share : ndarray
            Shares of the time, from 0 to 1.

        Returns
        -------
        ndarray
            The power, over the link's mean, that is undercut for each share.
        """
        if self.k > _GAUSSIAN_K:
            return (1 + ndtri(share) / math.sqrt(2 * self.k)) ** 2
        return chndtrix(share, 2, 2 * self.k) / (2 * (self.k + 1)) if self.k else -np.log1p(-share)


RAYLEIGH, STEADY = Fading(0.0), Fading(math.inf)


def ground_fading(radio: Radio) -> Fading:
    """Return how ground links fade: by Rayleigh's law, or not at all if fading is off."""
    return RAYLEIGH if radio.fading else STEADY


def air_fading(radio: Radio, has_direct_path: bool) -> Fading:
    """Return how an air link fades. An air link loses its direct path in NLoS, and behind terrain."""
    if radio.rician_k_db is None:
        return STEADY
    return Fading(10 ** (radio.rician_k_db / 10)) if has_direct_path else RAYLEIGH


@lru_cache(maxsize=32)
def two_state_quantiles(in_los: Fading, los_factor: float, nlos_factor: float, share: float) -> tuple[Floats, Floats]:
    """Tabulate a quantile of the power of a link that switches between LoS and Rayleigh-faded NLoS.

    Parameters
    ----------
    in_los : Fading
        How the link fades while it has a line of sight.
    los_factor, nlos_factor : float
        The mean power factor in each state.
    share : float
        The share of the time for which the result is undercut.

    Returns
    -------
    chances, factors : ndarray
        Rising probabilities of a line of sight, and the power factor at each.
    """
    chances = 1 - np.append(np.geomspace(1, 1e-4 * share, 1500), 0)
    low, high = np.full((2, len(chances)), [[math.log(1e-9 * min(los_factor, nlos_factor))], [math.log(10)]])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        under = chances * in_los.under(np.exp(middle) / los_factor)
        under += (1 - chances) * RAYLEIGH.under(np.exp(middle) / nlos_factor)
        low, high = np.where(under < share, [middle, high], [low, middle])
    return chances, np.exp(low)
