"""How a link's power is distributed round its mean."""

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
    """A direct path K times as strong as the scatter, of mean power 1. K = 0 is Rayleigh, and K = ∞ is steady."""

    k: float

    @property
    def scattered_share(self) -> float:
        """The share of the mean power that is scattered, and not on the direct path."""
        return 1 / (self.k + 1)

    @property
    def variance(self) -> float:
        """The variance of the power, for a mean power of 1."""
        return self.scattered_share * (2 - self.scattered_share)

    def variance_in_band(self, powers: Floats, overlaps: Floats) -> float:
        """The same over a band in which the scattered taps overlap only partly; the direct path is with the first."""
        share = self.scattered_share
        return float(share**2 * powers @ overlaps**2 @ powers + 2 * share * (1 - share) * powers @ overlaps[0] ** 2)

    def under(self, power: Floats) -> Floats:
        """The share of time under a power."""
        if self.k == math.inf:
            return 1.0 * (power > 1)
        if self.k > _GAUSSIAN_K:
            return np.asarray(ndtr((np.sqrt(power) - 1) * math.sqrt(2 * self.k)))
        power = np.minimum(power, 50)
        return np.asarray(chndtr(2 * (self.k + 1) * power, 2, 2 * self.k) if self.k else -np.expm1(-power))

    def quantile(self, share: Floats) -> Floats:
        """The power that is undercut for a share of the time."""
        if self.k > _GAUSSIAN_K:
            return np.asarray((1 + ndtri(share) / math.sqrt(2 * self.k)) ** 2)
        return np.asarray(chndtrix(share, 2, 2 * self.k) / (2 * (self.k + 1)) if self.k else -np.log1p(-share))


RAYLEIGH, STEADY = Fading(0.0), Fading(math.inf)


def ground_fading(radio: Radio) -> Fading:
    """How ground links fade: by Rayleigh's law, or not at all if fading is off."""
    return RAYLEIGH if radio.fading else STEADY


def air_fading(radio: Radio, has_direct_path: bool) -> Fading:
    """An air link loses its direct path in NLoS, and behind terrain."""
    if radio.rician_k_db is None:
        return STEADY
    return Fading(10 ** (radio.rician_k_db / 10)) if has_direct_path else RAYLEIGH


@lru_cache(maxsize=32)
def two_state_quantiles(in_los: Fading, los_factor: float, nlos_factor: float, share: float) -> tuple[Floats, Floats]:
    """Chances of a line of sight, and for each the power factor that is undercut for a share of the time.

    Without a line of sight the link is Rayleigh.
    """
    chances = 1 - np.append(np.geomspace(1, 1e-4 * share, 1500), 0)
    low, high = np.full((2, len(chances)), [[math.log(1e-9 * min(los_factor, nlos_factor))], [math.log(10)]])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        under = chances * in_los.under(np.exp(middle) / los_factor)
        under += (1 - chances) * RAYLEIGH.under(np.exp(middle) / nlos_factor)
        low, high = np.where(under < share, [middle, high], [low, middle])
    return chances, np.exp(low)
