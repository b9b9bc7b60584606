"""This is the compiled search for the delay that maximises Σ |correlation|² over blocks.

That power is a cosine series in the delay, whose coefficients are the products of subcarriers that lie 0, 1, 2, ...
apart. So the blocks are summed once, and a point of the grid costs one short sum.
"""

import math

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints, compiled, compiled_step, summing_step

GRID_RAD = math.tau / 48
_LINKS_AT_ONCE = 64
_REAL, _IMAGINARY = range(2)
_TINY = 1e-300
_ANGLE, _POWER, _FIRST, _SECOND, _PHASOR, _, _RAMP, _ = range(8)
"""These are the rows of Newton's work. A complex number takes two."""


@summing_step
def _add_products(upper: Floats, lower: Floats, weight: Floats, lag: Floats) -> None:
    """Add one subcarrier times the conjugate of another to `lag`. The shapes are (real and imaginary, links)."""
    for link in range(len(weight)):
        real = upper[_REAL, link] * lower[_REAL, link] + upper[_IMAGINARY, link] * lower[_IMAGINARY, link]
        imaginary = upper[_IMAGINARY, link] * lower[_REAL, link] - upper[_REAL, link] * lower[_IMAGINARY, link]
        lag[_REAL, link] += weight[link] * real
        lag[_IMAGINARY, link] += weight[link] * imaginary


@summing_step
def _fill_grid(lags: Floats, steering: Complexes, power: Floats) -> None:
    for point in range(len(steering)):
        row = power[point]
        for link in range(len(row)):
            row[link] = lags[0, _REAL, link]
        for apart in range(1, len(lags)):
            cosine, sine = 2 * steering[point, apart].real, 2 * steering[point, apart].imag
            for link in range(len(row)):
                row[link] += cosine * lags[apart, _REAL, link] - sine * lags[apart, _IMAGINARY, link]


@compiled_step
def _vertex(power: Floats, link: int) -> float:
    """Return where on the grid a parabola peaks, through the logarithms at the best inner point and beside it."""
    best = 1
    for point in range(2, len(power) - 1):
        best = point if power[point, link] > power[best, link] else best
    middle = max(power[best, link], _TINY)
    left = math.log(max(power[best - 1, link], _TINY) / middle + _TINY)
    right = math.log(max(power[best + 1, link], _TINY) / middle + _TINY)
    return best + min(max(0.5 * (right - left) / max(-left - right, 1e-9), -1.0), 1.0)


@summing_step
def _add_lag(lag: Floats, apart: int, work: Floats) -> None:
    """Turn each link's ramp one subcarrier on, and add that term of the series with its first two derivatives."""
    for link in range(_LINKS_AT_ONCE):
        real = work[_RAMP, link] * work[_PHASOR, link] - work[_RAMP + 1, link] * work[_PHASOR + 1, link]
        imaginary = work[_RAMP, link] * work[_PHASOR + 1, link] + work[_RAMP + 1, link] * work[_PHASOR, link]
        work[_RAMP, link], work[_RAMP + 1, link] = real, imaginary
        in_phase = real * lag[_REAL, link] - imaginary * lag[_IMAGINARY, link]
        work[_POWER, link] += in_phase
        work[_FIRST, link] -= apart * (real * lag[_IMAGINARY, link] + imaginary * lag[_REAL, link])
        work[_SECOND, link] -= apart * apart * in_phase


@compiled_step
def _newton_step(lags: Floats, work: Floats) -> None:
    """Move each angle by a Newton step on the logarithm of the power, and store the power there."""
    for link in range(_LINKS_AT_ONCE):
        work[_PHASOR, link], work[_PHASOR + 1, link] = math.cos(work[_ANGLE, link]), math.sin(work[_ANGLE, link])
        work[_RAMP, link], work[_RAMP + 1, link] = 2.0, 0.0
        work[_POWER, link], work[_FIRST, link], work[_SECOND, link] = lags[0, _REAL, link], 0.0, 0.0
    for apart in range(1, len(lags)):
        _add_lag(lags[apart], apart, work)
    for link in range(_LINKS_AT_ONCE):
        power = max(work[_POWER, link], _TINY)
        slope = work[_FIRST, link] / power
        bend = max(slope * slope - work[_SECOND, link] / power, 1.0)
        step_rad = min(max(slope / bend, -GRID_RAD / 2), GRID_RAD / 2)
        work[_ANGLE, link] += step_rad
        work[_POWER, link] = power * (1 + slope * step_rad / 2)


@compiled
def find_peaks(
    sums: Complexes, anchor: Ints, per_block: Floats, per_cell: Floats, steering: Complexes, found: Floats
) -> None:
    """Fill `found`, shape (3, links), with each link's angle, its peak and its whole energy.

    `sums` has shape (subcarriers, blocks, links), and the weights have each anchor's last. `steering` has shape
    (grid, subcarriers), on a grid that is centred on 0.
    """
    subcarriers, blocks, links = sums.shape
    values, lags = np.zeros((subcarriers, 2, _LINKS_AT_ONCE)), np.empty((subcarriers, 2, _LINKS_AT_ONCE))
    weight, power = np.zeros(_LINKS_AT_ONCE), np.empty((len(steering), _LINKS_AT_ONCE))
    work, reach = np.zeros((8, _LINKS_AT_ONCE)), len(steering) // 2
    for start in range(0, links, _LINKS_AT_ONCE):
        count = min(_LINKS_AT_ONCE, links - start)
        lags.fill(0.0)
        for block in range(blocks):
            for link in range(count):
                weight[link] = per_block[block, anchor[start + link]]
            for upper in range(subcarriers):
                for link in range(count):
                    value, own = sums[upper, block, start + link], anchor[start + link]
                    values[upper, _REAL, link], values[upper, _IMAGINARY, link] = value.real, value.imag
                    found[2, start + link] += (value.real**2 + value.imag**2) * per_cell[upper, block, own]
                for lower in range(upper + 1):
                    _add_products(values[upper], values[lower], weight, lags[upper - lower])
        _fill_grid(lags, steering, power)
        for link in range(count):
            work[_ANGLE, link] = GRID_RAD * (_vertex(power, link) - reach)
        _newton_step(lags, work)
        _newton_step(lags, work)
        for link in range(count):
            found[0, start + link] = min(max(work[_ANGLE, link], -GRID_RAD * reach), GRID_RAD * reach)
            found[1, start + link] = work[_POWER, link]
