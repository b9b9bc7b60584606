"""This module forms a correlation in the delay domain, to which each path adds a sinc pulse.

`first_path` explains cells and rows.
"""

import math

import numpy as np

from scenarios.arrays import Complexes, Floats, compiled, summing_step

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
