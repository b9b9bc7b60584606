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
from scipy import sparse, special

from scenarios.arrays import Complexes, Floats, Words
from scenarios.threads import in_pieces

_KNOTS_PER_CYCLE = 2.5
_PARTS_PER_PIECE = 4
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mixed(words: Words) -> Words:
    """Scramble in place."""
    shifted = np.empty_like(words)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= np.right_shift(words, np.uint64(shift), out=shifted)
        words *= np.uint64(factor)
    words ^= np.right_shift(words, np.uint64(31), out=shifted)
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


def _halves(keys: Words, counters: ArrayLike) -> tuple[Floats, Floats]:
    words = _mixed(keys + np.atleast_1d(counters).astype(np.int64).view(np.uint64) * _GOLDEN)
    pairs = np.ascontiguousarray(words).view(np.uint32).astype(np.float32)
    pairs += np.float32(0.5)
    pairs *= np.float32(2.0**-32)
    return pairs[..., 0::2], pairs[..., 1::2]


def uniform(keys: Words, counters: ArrayLike) -> Floats:
    """Uniform on (0, 1]; keys and counters broadcast."""
    return _halves(keys, counters)[0].astype(float)


def complex_normal(keys: Words, counters: ArrayLike) -> Complexes:
    """Circular Gaussian of unit power, by Box and Muller; keys and counters broadcast."""
    level, turn = _halves(keys, counters)
    radius = np.sqrt(-np.log(np.ascontiguousarray(level)))
    angle = turn * np.float32(math.tau)
    values = np.empty(radius.shape, np.complex64)
    np.multiply(radius, np.cos(angle), out=values.real)
    np.multiply(radius, np.sin(angle), out=values.imag)
    return values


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

    def filter(self, times_s: Floats) -> tuple[sparse.csr_array, np.ndarray]:
        """Weights of unit norm for each time, and the knots that they apply to."""
        place = times_s * self.knots_per_s
        knots = np.floor(place).astype(np.int64)[:, None] + np.arange(1 - self.reach, self.reach + 1)
        away = np.abs(place[:, None] - knots)
        weights = np.interp(away, *_jakes_pulse()) if self.jakes else np.exp(-(away**2) / 2)
        weights /= np.sqrt((weights**2).sum(axis=1, keepdims=True))
        used, columns = np.unique(knots, return_inverse=True)
        starts = np.arange(0, knots.size + 1, 2 * self.reach)
        return sparse.csr_array((weights.ravel().astype(np.float32), columns.ravel(), starts)), used

    def complex_values(self, keys: Words, times_s: Floats) -> Complexes:
        """Unit-power values, shape (times, keys)."""
        weights, knots = _kept_filter(self, np.asarray(times_s, float).tobytes())
        values = np.empty((len(times_s), len(keys)), np.complex64)
        step = max(1, 100_000 // len(knots))  # Keeps the noise in the cache.

        def draw(first: int, end: int) -> None:
            for start in range(first * step, end * step, step):
                noise = complex_normal(keys[start : start + step], knots[:, None])
                values[:, start : start + step] = (weights @ noise.view(np.float32)).view(np.complex64)

        parts = math.ceil(len(keys) / step)
        in_pieces(draw, parts, parts // _PARTS_PER_PIECE)
        return values

    def values(self, keys: Words, times_s: Floats) -> Floats:
        """Standard normal values, shape (times, keys)."""
        return _real_part(self.complex_values(keys, times_s))

    def inflation(self, period_s: float, samples: int, power: int) -> float:
        """Σ |ρ|^power over all lags: how many consecutive samples count as one."""
        span = 2 * self.reach / max(self.knots_per_s * period_s, 1e-12)
        lags = np.arange(min(samples, int(min(span, 1e5)) + 2))
        weights, _ = self.filter(lags * period_s)
        correlation = np.abs((weights @ weights[[0]].T).toarray()[:, 0]) ** power
        beyond = samples if span > 1e5 else 0  # So slow that the whole run is one sample.
        return float(min(samples, max(beyond, 2 * (correlation * (1 - lags / samples)).sum() - 1, 1.0)))


@lru_cache(maxsize=16)
def _kept_filter(process: Process, times: bytes) -> tuple[sparse.csr_array, np.ndarray]:
    """A batch reads many streams at the same times."""
    return process.filter(np.frombuffer(times))


@cache
def _jakes_pulse() -> tuple[Floats, Floats]:
    """The filter whose output has the correlation J0, under a Gaussian taper of three cycles, against knots."""
    knots = np.fft.fftfreq(2**14, 1 / 2**14) / 128
    cycles = knots / _KNOTS_PER_CYCLE
    spectrum = np.fft.rfft(special.j0(math.tau * cycles) * np.exp(-((cycles / 3) ** 2) / 2)).real
    return knots[: 2**13], np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)))[: 2**13]
