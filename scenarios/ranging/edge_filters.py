"""These filters find where a channel begins, although its paths are too close together to tell apart.

The hypothesis "the first path arrives at τ" says: nothing before τ, one Rayleigh path at τ, and dense Rayleigh paths of
even power after it. Moving τ one step earlier adds one path to the covariance of the correlation's cells, so the
log-likelihoods of all τ follow from the outputs of one bank of whitening filters, by a running sum. Later paths are
nulled with their sidelobes, the more sharply the higher the SNR. No delay profile goes into this.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats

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
