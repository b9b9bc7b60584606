"""This compiled part of the random streams turns a key and a counter into a Gaussian draw.

The logarithm, the sine and the cosine are series here, good to single precision. Unlike calls to the C library, they
let the processor work on eight draws at once.
"""

import math

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints, Words, compiled, compiled_step, summing_step
from scenarios.series import logarithm, series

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
