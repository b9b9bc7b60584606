"""Random streams keyed by seed, purpose and entity.

A draw is a hash of its key and a counter (SplitMix64), so it does not depend on what else is drawn,
or on how occasions are batched. numpy's generators would need an object for each of millions of links.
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
    """Scramble in place."""
    shifted = np.empty_like(words)
    for shift, factor in MIXING:
        words ^= np.right_shift(words, shift, out=shifted)
        words *= factor
    words ^= np.right_shift(words, LAST_SHIFT, out=shifted)
    return words


def entity_keys(seed: int, kind: str, names: Iterable[str]) -> Words:
    """A key for each named user or anchor."""
    digests = (hashlib.blake2b(f"{seed}/{kind}/{name}".encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def joined(keys: Words, others: Words) -> Words:
    """The keys of pairs, such as links."""
    return _mixed(keys + _mixed(others.copy()))


def for_purpose(keys: Words, purpose: str) -> Words:
    """Keys of the same entities that are independent of those for any other purpose."""
    return _mixed(keys + _purpose_word(purpose))


@cache
def _purpose_word(purpose: str) -> Words:
    return _mixed(entity_keys(0, "purpose", [purpose]))


def _counted(keys: Words, counters: ArrayLike) -> Words:
    return keys + np.atleast_1d(counters).astype(np.int64).view(np.uint64) * GOLDEN


def uniform(keys: Words, counters: ArrayLike) -> Floats:
    """Uniform on (0, 1]; keys and counters broadcast."""
    low_halves = _mixed(_counted(keys, counters)).astype(np.uint32).astype(np.float32)
    return ((low_halves + np.float32(0.5)) * np.float32(2.0**-32)).astype(float)


def complex_normal_runs(keys: Words, first_counters: ArrayLike, length: int) -> Complexes:
    """Circular Gaussians of unit power at consecutive counters, shape (length, ...); keys and counters broadcast."""
    words = _counted(keys, first_counters)
    values = np.empty((length, words.size), np.complex64)
    steps = np.arange(length)
    _draw(words.ravel(), steps, steps, np.ones((length, 1), np.float32), values)
    return values.reshape(length, *words.shape)


def complex_normal(keys: Words, counters: ArrayLike) -> Complexes:
    """One circular Gaussian of unit power for each; keys and counters broadcast."""
    return np.asarray(complex_normal_runs(keys, counters, 1)[0])


def _draw(keys: Words, knots: Ints, first_knots: Ints, weights: Floats, values: Complexes) -> None:
    in_pieces(
        lambda first, end: draw_filtered(keys, knots, first_knots, weights, first, end, values),
        len(keys),
        len(keys) * len(knots) // _DRAWS_PER_PIECE,
    )


def _real_part(values: Complexes) -> Floats:
    """Scaled to unit variance."""
    return np.asarray(math.sqrt(2) * values.real.astype(float))


def normal(keys: Words, counters: ArrayLike) -> Floats:
    """Standard normal; keys and counters broadcast."""
    return _real_part(complex_normal(keys, counters))


@dataclass(frozen=True)
class Process:
    """A stationary Gaussian process that can be read at any time: white noise through a filter.

    Unlike a sum of sinusoids it is exactly Gaussian, so fading is exactly Rayleigh.
    """

    knots_per_s: float
    reach: int
    jakes: bool

    @classmethod
    def fading(cls, doppler_hz: float) -> "Process":
        """The classical Doppler spectrum: correlation J0(2π f t), tapered over a few cycles."""
        return cls(_KNOTS_PER_CYCLE * doppler_hz, 20, jakes=True)

    @classmethod
    def drift(cls, correlation_s: float) -> "Process":
        """A smooth wander with correlation exp(−t²/τ²)."""
        return cls(2 / correlation_s, 5, jakes=False)

    def filter(self, times_s: Floats) -> tuple[Ints, Ints, Floats]:
        """The knots that are read; and for each time the place of its first among them, and weights of unit norm."""
        place = times_s * self.knots_per_s
        knots = np.floor(place).astype(np.int64)[:, None] + np.arange(1 - self.reach, self.reach + 1)
        away = np.abs(place[:, None] - knots)
        weights = np.interp(away, *_jakes_pulse()) if self.jakes else np.exp(-(away**2) / 2)
        weights /= np.sqrt((weights**2).sum(axis=1, keepdims=True))
        used, columns = np.unique(knots, return_inverse=True)
        return used, np.ascontiguousarray(columns.reshape(knots.shape)[:, 0]), weights.astype(np.float32)

    def complex_values(self, keys: Words, times_s: Floats) -> Complexes:
        """Unit-power values, shape (times, keys)."""
        values = np.empty((len(times_s), len(keys)), np.complex64)
        _draw(np.ascontiguousarray(keys), *_kept_filter(self, np.asarray(times_s, float).tobytes()), values)
        return values

    def values(self, keys: Words, times_s: Floats) -> Floats:
        """Standard normal values, shape (times, keys)."""
        return _real_part(self.complex_values(keys, times_s))

    def inflation(self, period_s: float, samples: int, power: int) -> float:
        """Σ |ρ|^power over all lags: how many consecutive samples count as one."""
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
class Blend:
    """A quick process and a slow one, which has `share` of the variance."""

    quick: Process
    slow: Process
    share: float

    def values(self, keys: Words, times_s: Floats) -> Floats:
        """Standard normal values, shape (times, keys)."""
        values = self.quick.values(keys, times_s)
        if not self.share:
            return values
        slow = self.slow.values(for_purpose(keys, "slow"), times_s)
        return math.sqrt(1 - self.share) * values + math.sqrt(self.share) * slow

    def inflation(self, period_s: float, samples: int, power: int) -> float:
        """As a process's, and on the safe side: the quick one counts in full."""
        slow = self.share**power * (self.slow.inflation(period_s, samples, power) - 1) if self.share else 0.0
        return min(self.quick.inflation(period_s, samples, power) + slow, max(samples, 1))


@lru_cache(maxsize=16)
def _kept_filter(process: Process, times: bytes) -> tuple[Ints, Ints, Floats]:
    """A batch reads many streams at the same times."""
    return process.filter(np.frombuffer(times))


@cache
def _jakes_pulse() -> tuple[Floats, Floats]:
    """The filter whose output has the correlation J0, under a Gaussian taper of three cycles, against knots."""
    knots = np.fft.fftfreq(2**14, 1 / 2**14) / 128
    cycles = knots / _KNOTS_PER_CYCLE
    spectrum = np.fft.rfft(special.j0(math.tau * cycles) * np.exp(-((cycles / 3) ** 2) / 2)).real
    return knots[: 2**13], np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)))[: 2**13]
