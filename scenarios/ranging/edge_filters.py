"""Filters that find where a channel begins, although its paths are too close together to tell apart.

The hypothesis "the first path arrives at τ" says: nothing before τ, one Rayleigh path at τ, and dense Rayleigh paths
of even power after it. Moving τ one step earlier adds one path to the covariance of the correlation's cells, so the
log-likelihoods of all τ follow from the outputs of one bank of whitening filters, by a running sum. Later paths are
nulled with their sidelobes, the more sharply the higher the SNR. No delay profile goes into this.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats

CELLS_BEFORE, CELLS_READ = 6, 16
"""The cells round the rough edge that the filters read."""
EARLIEST, STEP, STEPS = -2.0, 1 / 16, 88
"""The arrivals that are tried, in cells from the rough edge."""
LEVEL_STEP_DB, LEVELS = 3.0, 22
"""There is a bank for each power of the dense paths, per cell and over the noise."""
FIRST_PATH_SHARE = 2.0
"""The first path's mean power, over that of a cell of the dense ones."""
_FAR_FROM, _FAR_POWER = 6.0, 1e3
"""From this cell on, paths may be strong whatever the edge is like."""


class EdgeFilters(NamedTuple):
    """By level. With z a filter's output, a step's log-likelihood is first·z² − cost + Σ dense·z² of later steps."""

    weights: Floats
    """Shape (levels, cells, steps)."""
    first: Floats
    dense: Floats
    cost: Floats
    """The log-determinant of one block."""


def _covariance(cells: Floats, start: float, end: float, step: float, power: float) -> Floats:
    pulses = np.sinc(cells[:, None] - np.arange(start, end, step))
    return np.asarray(power * step * pulses @ pulses.T)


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
    return np.asarray(np.cumsum(values[::-1], axis=0)[::-1] - values)


@cache
def edge_filters() -> EdgeFilters:
    """The same for every bandwidth, as they count in cells."""
    banks = [_bank(10 ** (level * LEVEL_STEP_DB / 10)) for level in range(LEVELS)]
    return EdgeFilters(*(np.array(part, np.float32) for part in zip(*banks, strict=True)))
