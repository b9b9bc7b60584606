"""These random streams are keyed by seed, purpose and entity.

The logarithm, the sine and the cosine are series here, good to single precision. Unlike calls to the C library, they
let the processor work on eight draws at once.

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

from ilacsim.scenarios.arrays import Complexes, Floats, Ints, Words, compiled, compiled_step, in_pieces, summing_step
from ilacsim.scenarios.series import logarithm, series

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXING = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))
LAST_SHIFT = np.uint64(31)
"""These three are the constants of SplitMix64."""
_ONE, _HALF = np.float32(1), np.float32(0.5)
_SINE = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6, -1, -1))
_COSINE = tuple(np.float32((-1) ** n / math.factorial(2 * n)) for n in range(6, -1, -1))
_KEYS_AT_ONCE = 64


@compiled_step
def uniforms(word: np.uint64) -> tuple[np.float32, np.float32]:
    """Return two uniform values on (0, 1], from a key plus its counter times GOLDEN."""
    for shift, factor in MIXING:
        word = (word ^ (word >> shift)) * factor
    word ^= word >> LAST_SHIFT
    low, high = np.float32(np.uint32(word)), np.float32(np.uint32(word >> np.uint64(32)))
    return (low + _HALF) * np.float32(2.0**-32), (high + _HALF) * np.float32(2.0**-32)


@compiled_step
def _cosine_and_sine(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and the sine of an angle from 0 to 1 turn."""
    half_turns = np.floor(turns + turns + _HALF)
    angle = (turns - half_turns * _HALF) * np.float32(math.tau)
    sign = -_ONE if half_turns == _ONE else _ONE
    return sign * series(_COSINE, angle * angle), sign * angle * series(_SINE, angle * angle)


@compiled_step
def _draw(words: Words, real: Floats, imaginary: Floats) -> None:
    """Draw circular Gaussians of unit power, by the Box–Muller transform."""
    for index in range(len(words)):
        real[index], imaginary[index] = uniforms(words[index])
    for index in range(len(words)):
        radius = np.sqrt(-logarithm(real[index]))
        cosine, sine = _cosine_and_sine(imaginary[index])
        real[index], imaginary[index] = radius * cosine, radius * sine


@compiled
def draw_rows(keys: Words, first_counters: Ints, rows: Floats) -> None:
    """Fill shape (keys, rows, draws) from consecutive counters. Each two rows are a real and an imaginary part."""
    words = np.empty(rows.shape[2], np.uint64)
    for key in range(len(keys)):
        for pair in range(rows.shape[1] // 2):
            word = keys[key] + np.uint64(first_counters[key] + pair * len(words)) * GOLDEN
            for index in range(len(words)):
                words[index] = word + np.uint64(index) * GOLDEN
            _draw(words, rows[key, 2 * pair], rows[key, 2 * pair + 1])


@summing_step
def _add_weighted(noise: Floats, weights: Floats, total: Floats) -> None:
    """Add weighted rows of noise, four at a time, so that the total is read and written less often."""
    whole = len(weights) // 4 * 4
    for row in range(0, whole, 4):
        first, second, third, fourth = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
        one, two, three, four = noise[row], noise[row + 1], noise[row + 2], noise[row + 3]
        for index in range(len(total)):
            total[index] += first * one[index] + second * two[index] + third * three[index] + fourth * four[index]
    for row in range(whole, len(weights)):
        for index in range(len(total)):
            total[index] += weights[row] * noise[row, index]


@compiled
def draw_filtered(
    keys: Words, knots: Ints, first_knots: Ints, weights: Floats, first: int, end: int, values: Complexes
) -> None:
    """Fill the columns `first` to `end` of `values`, shape (times, keys), with weighted sums of the knots' draws."""
    words = np.empty(_KEYS_AT_ONCE, np.uint64)
    noise, total = np.zeros((len(knots), 2 * _KEYS_AT_ONCE), np.float32), np.empty(2 * _KEYS_AT_ONCE, np.float32)
    for start in range(first, end, _KEYS_AT_ONCE):
        own = keys[start : min(start + _KEYS_AT_ONCE, end)]
        for knot in range(len(knots)):
            for index in range(len(own)):
                words[index] = own[index] + np.uint64(knots[knot]) * GOLDEN
            _draw(words[: len(own)], noise[knot], noise[knot, _KEYS_AT_ONCE:])
        for time in range(len(weights)):
            total[:] = 0
            _add_weighted(noise[first_knots[time] :], weights[time], total)
            for index in range(len(own)):
                values[time, start + index] = complex(total[index], total[_KEYS_AT_ONCE + index])


@compiled
def sum_waves(waves: Floats, mast: Ints, offset_m: Floats, sums: Floats) -> None:
    """Fill `sums` with Σ cos(k · offset + phase) for each link, which is a random field round its mast.

    `waves` has shape (masts, 3, waves), and holds k to the east, k to the north and the phase.
    """
    cosines = np.empty(waves.shape[2], np.float32)
    for link in range(len(sums)):
        own, east_m, north_m = waves[mast[link]], np.float32(offset_m[0, link]), np.float32(offset_m[1, link])
        for wave in range(len(cosines)):
            turns = np.float64(own[0, wave] * east_m + own[1, wave] * north_m + own[2, wave]) * (1 / math.tau)
            cosines[wave] = _cosine_and_sine(np.float32(turns - np.floor(turns)))[0]
        sums[link] = cosines.sum()


@compiled
def sum_link_waves(waves: Floats, ends_m: Floats, sums: Floats) -> None:
    """Fill `sums` with a sum of cosines over both ends of each link, with wave numbers and phases in turns.

    `waves` has shape (axes + 1, waves), with the phase last, and `ends_m` has shape (axes, links).
    """
    turns, cosines = np.empty(waves.shape[1]), np.empty(waves.shape[1], np.float32)
    for link in range(len(sums)):
        for wave in range(len(turns)):
            turns[wave] = waves[-1, wave]
        for axis in range(len(ends_m)):
            for wave in range(len(turns)):
                turns[wave] += waves[axis, wave] * ends_m[axis, link]
        for wave in range(len(turns)):
            cosines[wave] = _cosine_and_sine(np.float32(turns[wave] - np.floor(turns[wave])))[0]
        sums[link] = cosines.sum()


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
