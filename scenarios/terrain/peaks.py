"""This pyramid holds the highest ground in squares of 2, 4, 8, ... cells. A profile skips by it what cannot matter."""

from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints, compiled_step

_FINE_LEVELS = 2
"""Up to this level a square starts at every cell; from there on, at every quarter of its width."""


class Peaks(NamedTuple):
    """Level k bounds any line that spans at most 2^k cells, by the corner at which its box starts."""

    elevation_m: Floats
    """This holds every level, flattened, one after the other."""
    start: Ints
    columns: Ints


def _widened(peaks_m: Floats, steps: int) -> Floats:
    """Return the greatest of each entry and those up to `steps` further along both axes."""
    for _ in range(2):
        widest_m = peaks_m.copy()
        for step in range(1, steps + 1):
            np.maximum(widest_m[:-step], peaks_m[step:], out=widest_m[:-step])
        peaks_m = widest_m.T
    return peaks_m


def peaks_of(elevation_m: Floats) -> Peaks:
    """Build all levels, up to one whose square holds the whole raster."""
    levels = []
    blocks_m = _widened(elevation_m, 1)  # The highest corner of each cell.
    for level in range(max(elevation_m.shape).bit_length() + 1):
        if level > _FINE_LEVELS:
            blocks_m = _widened(blocks_m, 1)[::2, ::2]
        levels.append(_widened(blocks_m, 2 ** min(level, _FINE_LEVELS)))
    starts = np.cumsum([0, *(level.size for level in levels[:-1])])
    columns = np.array([level.shape[1] for level in levels])
    return Peaks(np.concatenate([level.ravel() for level in levels]), starts, columns)


@compiled_step
def peak_m(peaks: Peaks, level: int, column: int, row: int) -> float:
    """Return an upper bound of the ground from this cell to 2^level cells beyond it."""
    shift = level - _FINE_LEVELS if level > _FINE_LEVELS else 0
    index = np.uint64(level)
    return float(
        peaks.elevation_m[np.uint64(peaks.start[index] + (row >> shift) * peaks.columns[index] + (column >> shift))]
    )
