"""These random streams are keyed by seed, purpose and entity.

A draw is a hash of its key and a counter (SplitMix64), so it does not depend on what else is drawn, or on how occasions
are batched. numpy's generators would need an object for each of millions of links.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from scenarios.arrays import Complexes, Floats, Ints, Words
from scenarios.threads import in_pieces
from sim.gaussian import GOLDEN, LAST_SHIFT, MIXING, draw_filtered

_KNOTS_PER_CYCLE = 2.5
_DRAWS_PER_PIECE = 100_000


def _mixed(words: Words) -> Words:
    """Scramble the words in place, by SplitMix64's output function."""
    shifted = np.empty_like(words)
    for shift, factor in MIXING:
        words ^= np.right_shift(words, shift, out=shifted)
        words *= factor
    words ^= np.right_shift(words, LAST_SHIFT, out=shifted)
    return words


def entity_keys(seed: int, kind: str, names: Iterable[str]) -> Words:
    """Return a key for each named user or anchor."""
    digests = (hashlib.blake2b(f"{seed}/{kind}/{name}".encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def joined(keys: Words, others: Words) -> Words:
    """Return the keys of pairs, such as links."""
    return _mixed(keys + _mixed(others.copy()))


def for_purpose(keys: Words, purpose: str) -> Words:
    """Return keys of the same entities that are independent of those for any other purpose."""
    return _mixed(keys + _purpose_word(purpose))


@cache
def _purpose_word(purpose: str) -> Words:
    return _mixed(entity_keys(0, "purpose", [purpose]))


def _counted(keys: Words, counters: ArrayLike) -> Words:
    return keys + np.atleast_1d(counters).astype(np.int64).view(np.uint64) * GOLDEN


def uniform(keys: Words, counters: ArrayLike) -> Floats:
    """Draw uniform values on (0, 1]. The keys and the counters broadcast."""
    low_halves = _mixed(_counted(keys, counters)).astype(np.uint32).astype(np.float32)
    return ((low_halves + np.float32(0.5)) * np.float32(2.0**-32)).astype(float)


def complex_normal_runs(keys: Words, first_counters: ArrayLike, length: int) -> Complexes:
    """Draw circular Gaussians of unit power at consecutive counters, shape (length, ...).

    The keys and the counters broadcast.
    """
    words = _counted(keys, first_counters)
    values = np.empty((length, words.size), np.complex64)
    steps = np.arange(length)
    _draw_in_pieces(words.ravel(), steps, steps, np.ones((length, 1), np.float32), values)
    return values.reshape(length, *words.shape)


def complex_normal(keys: Words, counters: ArrayLike) -> Complexes:
    """Draw circular Gaussians of unit power. The keys and the counters broadcast."""
    return complex_normal_runs(keys, counters, 1)[0]


def _draw_in_pieces(keys: Words, knots: Ints, first_knots: Ints, weights: Floats, values: Complexes) -> None:
    in_pieces(
        lambda first, end: draw_filtered(keys, knots, first_knots, weights, first, end, values),
        len(keys),
        len(keys) * len(knots) // _DRAWS_PER_PIECE,
    )


def _real_part(values: Complexes) -> Floats:
    """Return the real part, scaled to unit variance."""
    return math.sqrt(2) * values.real.astype(float)


def normal(keys: Words, counters: ArrayLike) -> Floats:
    """Draw standard normal values. The keys and the counters broadcast."""
    return _real_part(complex_normal(keys, counters))


@dataclass(frozen=True)
class GaussianProcess:
    """This stationary Gaussian process is white noise through a filter, and can be read at any time.

    Unlike a sum of sinusoids it is exactly Gaussian, so fading is exactly Rayleigh.

    Parameters
    ----------
    knots_per_s : float
        How many independent draws of white noise a second has.
    reach : int
        How many of those draws the filter reads on each side.
    jakes : bool
        Whether the filter gives the classical Doppler spectrum. Otherwise it is a Gaussian pulse.
    """

    knots_per_s: float
    reach: int
    jakes: bool

    @classmethod
    def fading(cls, doppler_hz: float) -> "GaussianProcess":
        """Return a process with the classical Doppler spectrum.

        Its correlation is J0(2π f t), tapered over a few cycles.
        """
        return cls(_KNOTS_PER_CYCLE * doppler_hz, 20, jakes=True)

    @classmethod
    def drift(cls, correlation_s: float) -> "GaussianProcess":
        """Return a smooth wander with correlation exp(−t²/τ²)."""
        return cls(2 / correlation_s, 5, jakes=False)

    def filter(self, times_s: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the knots that are read, and for each time the index of its first knot and weights of unit norm."""
        position = times_s * self.knots_per_s
        knots = np.floor(position).astype(np.int64)[:, None] + np.arange(1 - self.reach, self.reach + 1)
        away = np.abs(position[:, None] - knots)
        weights = np.interp(away, *_jakes_pulse()) if self.jakes else np.exp(-(away**2) / 2)
        weights /= np.sqrt((weights**2).sum(axis=1, keepdims=True))
        used, columns = np.unique(knots, return_inverse=True)
        return used, np.ascontiguousarray(columns.reshape(knots.shape)[:, 0]), weights.astype(np.float32)

    def complex_values(self, keys: Words, times_s: Floats) -> Complexes:
        """Return unit-power values, shape (times, keys)."""
        values = np.empty((len(times_s), len(keys)), np.complex64)
        _draw_in_pieces(np.ascontiguousarray(keys), *_kept_filter(self, np.asarray(times_s, float).tobytes()), values)
        return values

    def values(self, keys: Words, times_s: Floats) -> Floats:
        """Return standard normal values, shape (times, keys)."""
        return _real_part(self.complex_values(keys, times_s))

    def inflation(self, period_s: float, samples: int, power: int) -> float:
        """Return Σ |ρ|^power over all lags, which is how many consecutive samples count as one independent sample."""
        span = 2 * self.reach / max(self.knots_per_s * period_s, 1e-12)
        lags = np.arange(min(samples, int(min(span, 1e5)) + 2))
        _, first_knots, weights = self.filter(lags * period_s)
        at_first = np.append(weights[0], np.zeros(first_knots[-1], np.float32))
        correlation = (
            np.abs((weights * at_first[first_knots[:, None] + np.arange(2 * self.reach)]).sum(axis=1)) ** power
        )
        beyond = samples if span > 1e5 else 0  # So slow that the whole run is one sample.
        return float(min(samples, max(beyond, 2 * (correlation * (1 - lags / samples)).sum() - 1, 1.0)))


@dataclass(frozen=True)
class ProcessMixture:
    """This is the sum of a quick process and a slow one, which has `share` of the variance."""

    quick: GaussianProcess
    slow: GaussianProcess
    share: float

    def values(self, keys: Words, times_s: Floats) -> Floats:
        """Return standard normal values, shape (times, keys)."""
        values = self.quick.values(keys, times_s)
        if not self.share:
            return values
        slow = self.slow.values(for_purpose(keys, "slow"), times_s)
        return math.sqrt(1 - self.share) * values + math.sqrt(self.share) * slow

    def inflation(self, period_s: float, samples: int, power: int) -> float:
        """Return how many consecutive samples count as one.

        It is on the safe side, as the quick process counts in full.
        """
        slow = self.share**power * (self.slow.inflation(period_s, samples, power) - 1) if self.share else 0.0
        return min(self.quick.inflation(period_s, samples, power) + slow, max(samples, 1))


@lru_cache(maxsize=16)
def _kept_filter(process: GaussianProcess, times: bytes) -> tuple[Ints, Ints, Floats]:
    """Return a process's filter, which is cached because a batch reads many streams at the same times."""
    return process.filter(np.frombuffer(times))


@cache
def _jakes_pulse() -> tuple[Floats, Floats]:
    """Return the knots and weights of the filter whose output has the correlation J0, tapered over three cycles."""
    knots = np.fft.fftfreq(2**14, 1 / 2**14) / 128
    cycles = knots / _KNOTS_PER_CYCLE
    spectrum = np.fft.rfft(special.j0(math.tau * cycles) * np.exp(-((cycles / 3) ** 2) / 2)).real
    return knots[: 2**13], np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)))[: 2**13]
