"""The compiled search for the delay that maximises Σ |correlation|² over blocks.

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


@summing_step
def _add_products(upper: Floats, lower: Floats, weight: Floats, lag: Floats) -> None:
    """One subcarrier times the conjugate of another; shapes are (real and imaginary, links)."""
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
    """The place on the grid of a parabola's top, through the logarithms at the best inner point and beside it."""
    best = 1
    for point in range(2, len(power) - 1):
        best = point if power[point, link] > power[best, link] else best
    middle = max(power[best, link], _TINY)
    left = math.log(max(power[best - 1, link], _TINY) / middle + _TINY)
    right = math.log(max(power[best + 1, link], _TINY) / middle + _TINY)
    return best + min(max(0.5 * (right - left) / max(-left - right, 1e-9), -1.0), 1.0)


@compiled_step
def _newton_step(lags: Floats, link: int, angle_rad: float) -> tuple[float, float]:
    """On the logarithm of the power: the next angle, and the power there."""
    phasor, ramp = complex(math.cos(angle_rad), math.sin(angle_rad)), complex(2.0, 0.0)
    power, first, second = lags[0, _REAL, link], 0.0, 0.0
    for apart in range(1, len(lags)):
        ramp *= phasor
        term = ramp * complex(lags[apart, _REAL, link], lags[apart, _IMAGINARY, link])
        power += term.real
        first -= apart * term.imag
        second -= apart * apart * term.real
    power = max(power, _TINY)
    slope = first / power
    step_rad = min(max(slope / max(slope * slope - second / power, 1.0), -GRID_RAD / 2), GRID_RAD / 2)
    return angle_rad + step_rad, power * (1 + slope * step_rad / 2)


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
    reach = len(steering) // 2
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
            angle_rad, _ = _newton_step(lags, link, GRID_RAD * (_vertex(power, link) - reach))
            angle_rad, found[1, start + link] = _newton_step(lags, link, angle_rad)
            found[0, start + link] = min(max(angle_rad, -GRID_RAD * reach), GRID_RAD * reach)
