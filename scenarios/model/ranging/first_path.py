"""These kernels form a correlation in the delay domain, and search it for the first path.

Whitening filters find where a channel begins, although its paths are too close together to tell apart.

The hypothesis "the first path arrives at τ" says: nothing before τ, one Rayleigh path at τ, and dense Rayleigh paths of
even power after it. Moving τ one step earlier adds one path to the covariance of the correlation's cells, so the
log-likelihoods of all τ follow from the outputs of one bank of whitening filters, by a running sum. Later paths are
nulled with their sidelobes, the more sharply the higher the SNR. No delay profile goes into this.

A correlation is read once a *cell*, which is one over the bandwidth. A path is then a sinc pulse, and the noise is
white. Its *rows* are the real and the imaginary part of each coherent block.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Complexes, Floats, compiled, compiled_step, summing_step

MOST_CELLS = 8192
CELL_NUMBERS = np.arange(-MOST_CELLS, MOST_CELLS, dtype=np.float32)
SIGNS = (1 - 2 * (CELL_NUMBERS % 2)).astype(np.float32)
"""From cell to cell, the sine in a sinc only changes its sign."""


@summing_step
def _add_path(real: Floats, imaginary: Floats, amplitude: complex, position: float) -> None:
    nearest = min(max(round(position), len(real) - MOST_CELLS), MOST_CELLS)
    fraction = position - nearest if position != nearest else 1e-9
    away, sign = CELL_NUMBERS[MOST_CELLS - nearest :], SIGNS[MOST_CELLS - nearest :]
    scaled = amplitude * (-math.sin(math.pi * fraction) / math.pi)
    for cell in range(len(real)):
        pulse = sign[cell] / (away[cell] - np.float32(fraction))
        real[cell] += np.float32(scaled.real) * pulse
        imaginary[cell] += np.float32(scaled.imag) * pulse


@compiled
def add_paths(correlations: Floats, taps: Complexes, positions: Floats) -> None:
    """Add a sinc pulse for each tap to `correlations`, which has shape (links, rows, cells).

    `taps` has shape (links, blocks, taps), and `positions` (links, taps), in cells from the middle one.
    """
    middle = correlations.shape[2] // 2
    for link in range(len(taps)):
        for block in range(taps.shape[1]):
            real, imaginary = correlations[link, 2 * block], correlations[link, 2 * block + 1]
            for tap in range(taps.shape[2]):
                if taps[link, block, tap] != 0:
                    _add_path(real, imaginary, taps[link, block, tap], middle + positions[link, tap])


CELLS_BEFORE, CELLS_READ = 6, 16
"""The filters read this many cells before the rough edge, and this many in all."""
EARLIEST, STEP, STEPS = -2.0, 1 / 16, 88
"""These set the arrivals that are tried, in cells from the rough edge."""
LEVEL_STEP_DB, LEVELS = 3.0, 22
"""There is a bank for each power of the dense paths, per cell and over the noise."""
FIRST_PATH_SHARE = 2.0
"""This is the first path's mean power, over that of a cell of the dense ones."""
_FAR_FROM, _FAR_POWER = 6.0, 1e3
"""From this cell on, paths may be strong whatever the edge is like."""


class EdgeFilters(NamedTuple):
    """This holds a bank of whitening filters for each level of the paths' power.

    With z a filter's output, a step's log-likelihood is first·z² − cost + Σ dense·z² of the later steps.
    """

    weights: Floats
    """The weights have shape (levels, cells, steps)."""
    first: Floats
    dense: Floats
    cost: Floats
    """This is the log-determinant of one block."""


def _covariance(cells: Floats, start: float, end: float, step: float, power: float) -> Floats:
    pulses = np.sinc(cells[:, None] - np.arange(start, end, step))
    return power * step * pulses @ pulses.T


def _bank(power: float) -> tuple[Floats, Floats, Floats, Floats]:
    cells = np.arange(CELLS_READ, dtype=float) - CELLS_BEFORE
    pulses = np.sinc(cells[:, None] - (EARLIEST + STEP * np.arange(STEPS))).T
    beyond = np.eye(CELLS_READ) + _covariance(cells, EARLIEST + STEP * STEPS, _FAR_FROM, STEP, power)
    beyond += _covariance(cells, _FAR_FROM, 80, 0.25, max(power, _FAR_POWER))
    each = power * STEP * pulses[:, :, None] * pulses[:, None]
    after = beyond + _sum_of_later(each)
    weights = np.linalg.solve(after, pulses[..., None])[..., 0]
    gain = (weights * pulses).sum(axis=1)
    first, dense = FIRST_PATH_SHARE * power, STEP * power
    cost = np.log1p(first * gain) + _sum_of_later(np.log1p(dense * gain))
    return weights.T, first / (1 + first * gain), dense / (1 + dense * gain), cost


def _sum_of_later(values: Floats) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1] - values


@cache
def edge_filters() -> EdgeFilters:
    """Return the filter banks. They count in cells, so they serve every bandwidth."""
    banks = [_bank(10 ** (level * LEVEL_STEP_DB / 10)) for level in range(LEVELS)]
    return EdgeFilters(*(np.array(part, np.float32) for part in zip(*banks, strict=True)))


ARRIVAL, MULTIPATH_VARIANCE, PEAK, ENERGY = FINDINGS = range(4)
"""These are the columns of what is found.

The arrival is in cells from the middle, a variance of 0 marks a lone path, and the peak and the energy are over the
noise.
"""
_FIT_REACH = 128
"""Cells further from a path hold under 0.5 % of what tells its delay."""
_TAPER = np.array([0.04, 0.25, 0.42, 0.25, 0.04], np.float32) / np.float32(0.5518)
"""This is Blackman's taper, of unit power. Its sidelobes are 58 dB down."""
_HEAVY_TAILS = 1.8
"""The posterior's variance is this much too small, as true channels are lumpier than the filters' dense paths."""
_HIDDEN_ENERGY, _HIDDEN_EXPONENT = 30.0, 1.6
"""The chance that an earlier path lies under the noise is about (30 / SNR) ** 1.6. It then lies as far ahead as the
channel is long. These three and `Search.usual_spread` are fitted to random channels: benchmarks/phones.py."""
_POWER, _PULSE, _SLOPE, _WORK = range(4)


class Search(NamedTuple):
    """These settings say how a receiver searches. Limits are powers over the noise, summed over the blocks."""

    window: int
    """The strongest path may lie this many cells on each side of the middle."""
    early_limits: Floats
    """An earlier path must pass these, by its distance from the strongest. Each cell that is looked back has one."""
    lone_limit: float
    """If nothing passes this once the strongest path is taken out, that path is lone."""
    floor: float
    """This share of the paths' power counts as noise, for all that makes a true pulse differ from a sinc."""
    usual_spread: float
    """A channel of which only one weak path is seen may be this many cells long."""
    expects_one_path: bool
    """If false, a path that looks lone may be several that lie too close to tell, so its edge is looked for."""


@summing_step
def _add_squares(values: Floats, total: Floats) -> None:
    for cell in range(len(values)):
        total[cell] += values[cell] * values[cell]


@summing_step
def _sum(values: Floats) -> float:
    total = np.float32(0)
    for cell in range(len(values)):
        total += values[cell]
    return float(total)


@summing_step
def _dot(first: Floats, second: Floats) -> float:
    total = np.float32(0)
    for cell in range(len(first)):
        total += first[cell] * second[cell]
    return float(total)


@compiled_step
def _halfway(rows: Floats, cell: int) -> tuple[float, float]:
    """Return the power of a cell and the next in phase, and where between them a lone path would be."""
    power = later = 0.0
    for row in range(len(rows)):
        both = rows[row, cell] + rows[row, cell + 1]
        power += both * both
        later += both * rows[row, cell + 1]
    return power / 2, cell + min(max(later / (power + 1e-30), 0.0), 1.0)


@compiled_step
def _strongest(rows: Floats, power: Floats, window: int) -> float:
    """Return the rough position of the strongest path.

    A path halfway between two cells has only 0.4 of its power in each.
    """
    middle = len(power) // 2
    best, position = -1.0, float(middle)
    for cell in range(middle - window - 1, middle + window + 2):
        if power[cell] > 0.45 * best:
            before, after = _halfway(rows, cell - 1), _halfway(rows, cell)
            paired, there = before if before[0] > after[0] else after
            if max(paired, power[cell]) > best:
                best, position = max(paired, power[cell]), there
    return position


@summing_step
def _fill_pulse(position: float, first: int, pulse: Floats, slope: Floats) -> None:
    """Fill in a sinc at this position and its derivative by the position, from cell `first` on."""
    nearest = round(position)
    fraction = position - nearest if position != nearest else 1e-9
    start = MOST_CELLS + first - nearest
    away, sign = CELL_NUMBERS[start : start + len(pulse)], SIGNS[start : start + len(pulse)]
    sine, cosine = np.float32(-math.sin(math.pi * fraction) / math.pi), np.float32(math.cos(math.pi * fraction))
    for cell in range(len(pulse)):
        inverse = np.float32(1) / (away[cell] - np.float32(fraction))
        pulse[cell] = sign[cell] * sine * inverse
        slope[cell] = (pulse[cell] - sign[cell] * cosine) * inverse
    if abs(fraction) < 0.02:  # The difference above has lost its digits.
        slope[nearest - first] = -(math.pi**2) / 3 * fraction


@compiled_step
def _fit_one_path(rows: Floats, position: float, scratch: Floats, amplitudes: Floats) -> tuple[float, float]:
    """Take a Gauss–Newton step towards the maximum-likelihood position, and return it with the path's power."""
    first, end = max(round(position) - _FIT_REACH, 0), min(round(position) + _FIT_REACH, rows.shape[1])
    pulse, slope = scratch[_PULSE, first:end], scratch[_SLOPE, first:end]
    _fill_pulse(position, first, pulse, slope)
    energy, overlap = _dot(pulse, pulse), _dot(pulse, slope)
    pull = power = 0.0
    for row in range(len(rows)):
        amplitude = _dot(pulse, rows[row, first:end]) / energy
        pull += amplitude * (_dot(slope, rows[row, first:end]) - amplitude * overlap)
        power += amplitude * amplitude
        amplitudes[row] = amplitude
    step = pull / (power * (_dot(slope, slope) - overlap * overlap / energy) + 1e-30)
    return position + min(max(step, -0.3), 0.3), power * energy


@summing_step
def _is_lone(rows: Floats, position: float, amplitudes: Floats, reach: int, limit: float, scratch: Floats) -> bool:
    first, end = max(round(position) - reach, 0), min(round(position) + reach + 1, rows.shape[1])
    pulse, left = scratch[_PULSE, first:end], scratch[_WORK, first:end]
    _fill_pulse(position, first, pulse, scratch[_SLOPE, first:end])
    left[:] = 0
    for row in range(len(rows)):
        values, amplitude = rows[row, first:end], amplitudes[row]
        for cell in range(len(left)):
            left[cell] += (values[cell] - amplitude * pulse[cell]) ** 2
    others = np.float32(0)
    for cell in range(len(left)):
        others += np.float32(left[cell] > np.float32(limit))
    return bool(others == 0)


@summing_step
def _rough_edge(rows: Floats, strongest: int, search: Search, noise: float, scratch: Floats) -> int:
    """Return the earliest cell at which the tapered correlation stands out of the noise."""
    first = max(strongest - len(search.early_limits) + 1, CELLS_BEFORE)
    count = strongest - 1 - first
    power, tapered = scratch[_WORK, :count], scratch[_PULSE, :count]
    power[:] = 0
    for row in range(len(rows)):
        tapered[:] = 0
        for tap in range(len(_TAPER)):
            values = rows[row, first + tap - 2 : first + tap - 2 + count]
            for cell in range(count):
                tapered[cell] += _TAPER[tap] * values[cell]
        _add_squares(tapered, power)
    for cell in range(count):
        if power[cell] > noise * search.early_limits[strongest - first - cell]:
            return first + cell
    return strongest - 1


@summing_step
def _filter(rows: Floats, edge: int, weights: Floats, scratch: Floats) -> None:
    """Write the power of each filter's output into the row _WORK."""
    output, power = scratch[_PULSE, :STEPS], scratch[_WORK, :STEPS]
    power[:] = 0
    for row in range(len(rows)):
        output[:] = 0
        for cell in range(CELLS_READ):
            value, weight = rows[row, edge - CELLS_BEFORE + cell], weights[cell]
            for step in range(STEPS):
                output[step] += value * weight[step]
        _add_squares(output, power)


@compiled_step
def _posterior(rows: Floats, edge: int, noise: float, filters: EdgeFilters, scratch: Floats) -> tuple[float, float]:
    """Return the mean and the variance of the first arrival, given the cells round the rough edge."""
    blocks = len(rows) // 2
    energy = 0.0
    for cell in range(edge - 1, edge + 7):
        energy += scratch[_POWER, cell]
    level_db = 10 * math.log10(max(energy / (noise * blocks * FIRST_PATH_SHARE), 1.0))
    level = min(round(level_db / LEVEL_STEP_DB), len(filters.cost) - 1)
    _filter(rows, edge, filters.weights[level], scratch)
    likelihood, later, best = scratch[_WORK], np.float32(0), np.float32(-math.inf)
    first, dense, cost = filters.first[level], filters.dense[level], filters.cost[level]
    for earlier in range(STEPS):
        step = STEPS - 1 - earlier
        power = likelihood[step] * np.float32(1 / noise)
        likelihood[step] = later + first[step] * power - np.float32(blocks) * cost[step]
        later += dense[step] * power
        best = max(best, likelihood[step])
    total = mean = square = 0.0
    for step in range(STEPS):
        if likelihood[step] > best - 9:
            weight = math.exp(np.float32(likelihood[step] - best))
            total += weight
            mean += weight * step
            square += weight * step * step
    mean /= total
    return edge + EARLIEST + STEP * mean, STEP**2 * (square / total - mean * mean + 1 / 12)


@summing_step
def _energy_and_spread(power: Floats, first_path: float, noise: float, limit: float) -> tuple[float, float]:
    """Return the energy of the cells that pass a limit, and their mean square distance from the first path."""
    energy = moment = np.float32(0)
    away = CELL_NUMBERS[MOST_CELLS:]
    for cell in range(len(power)):
        signal = power[cell] - np.float32(noise) if power[cell] > np.float32(limit) else np.float32(0)
        energy += signal
        moment += signal * (away[cell] - np.float32(first_path)) ** 2
    return float(energy), float(moment) / (float(energy) + 1e-30)


@compiled_step
def _find(
    rows: Floats, noise: float, search: Search, filters: EdgeFilters, scratch: Floats, amplitudes: Floats, found: Floats
) -> None:
    blocks, cells, reach = len(rows) // 2, rows.shape[1], len(search.early_limits)
    power = scratch[_POWER, :cells]
    power[:] = 0
    for row in range(len(rows)):
        _add_squares(rows[row], power)
    position, peak = _strongest(rows, power, search.window), 0.0
    for _ in range(2 if search.expects_one_path else 1):
        position, peak = _fit_one_path(rows, position, scratch, amplitudes)
    floor = noise + search.floor * max(_sum(power) - cells * blocks * noise, peak)
    variance, energy = 0.0, peak / noise - blocks
    if search.expects_one_path and _is_lone(rows, position, amplitudes, reach, floor * search.lone_limit, scratch):
        position, peak = _fit_one_path(rows, position, scratch, amplitudes)
    else:
        edge = _rough_edge(rows, round(position), search, floor, scratch)
        position, variance = _posterior(rows, edge, floor, filters, scratch)
        limit = noise * search.early_limits[0]
        seen, spread = _energy_and_spread(power[edge - 2 : edge + reach], position - edge + 2, noise * blocks, limit)
        energy = max(energy, seen / noise, 1.0)
        hidden = (_HIDDEN_ENERGY * math.sqrt(blocks) * floor / noise / energy) ** _HIDDEN_EXPONENT
        variance = _HEAVY_TAILS * variance + hidden * (spread + search.usual_spread**2)
    found[ARRIVAL], found[MULTIPATH_VARIANCE] = position - cells // 2, variance
    found[PEAK], found[ENERGY] = peak / noise, energy


@compiled
def find_first_paths(correlations: Floats, noise: Floats, search: Search, filters: EdgeFilters, found: Floats) -> None:
    """Estimate the first arrival of each link, with its variance.

    Parameters
    ----------
    correlations : ndarray, shape (links, rows, cells)
        The correlation round each link's expected arrival.
    noise : ndarray, shape (links,)
        The noise power in one cell of one block.
    search : Search
        The window and the thresholds.
    filters : EdgeFilters
        The banks that weigh each possible start of the channel.
    found : ndarray, shape (links, FINDINGS)
        This receives the results.
    """
    scratch = np.empty((4, max(correlations.shape[2], STEPS)), np.float32)
    amplitudes = np.empty(correlations.shape[1], np.float32)
    for link in range(len(correlations)):
        _find(correlations[link], noise[link], search, filters, scratch, amplitudes, found[link])
