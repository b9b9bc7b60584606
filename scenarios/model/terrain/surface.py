"""Compiled kernels read a raster in this form: bilinear between the cells' centres, with a pyramid of its highest
ground.

Nothing is resampled, so a clearance that holds here holds against the file. A cubic takes local metres to the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints, compiled_step

COLUMN, ROW = range(2)
TERMS = 10


class Surface(NamedTuple):
    """A surface is a raster with its mapping from local metres. The centre of its first cell is column 0, row 0."""

    elevation_m: Floats
    """The elevations have shape (rows, columns), at least two of each. They are empty for the paper's plane."""
    to_grid: Floats
    """These are the coefficients of `cubic_terms` for the column and the row, shape (2, TERMS)."""
    centre_x_m: float
    centre_y_m: float
    per_m: float
    """Local metres are centred and scaled by this, which keeps the fit well conditioned."""


NO_SURFACE = Surface(np.zeros((0, 0), np.float32), np.zeros((2, TERMS)), 0.0, 0.0, 1.0)


def cubic_terms(x: Floats, y: Floats) -> Floats:
    """Return the monomials of x and y up to the third degree, shape (TERMS, ...)."""
    return np.array([np.ones_like(x), x, y, x * x, x * y, y * y, x**3, x * x * y, x * y * y, y**3])


@compiled_step
def grid_coordinate(surface: Surface, axis: int, x_m: float, y_m: float) -> float:
    """Return the column or the row of a point in local metres."""
    x = (x_m - surface.centre_x_m) * surface.per_m
    y = (y_m - surface.centre_y_m) * surface.per_m
    terms = (1.0, x, y, x * x, x * y, y * y, x * x * x, x * x * y, x * y * y, y * y * y)
    total = 0.0
    for term in range(TERMS):
        total += surface.to_grid[axis, term] * terms[term]
    return total


@compiled_step
def clamped(coordinate: float, count: int) -> float:
    """Hold a column or row within the raster. NaN becomes 0, so that no index is ever out of range."""
    last = count - 1.000000001
    return (coordinate if coordinate < last else last) if coordinate > 0 else 0.0


@compiled_step
def bilinear_m(elevation_m: Floats, column: float, row: float) -> float:
    """Return the ground's elevation at a fractional column and row."""
    column = clamped(column, elevation_m.shape[1])
    row = clamped(row, elevation_m.shape[0])
    left = np.uint32(column)
    top = np.uint32(row)
    right = np.uint32(left + 1)
    bottom = np.uint32(top + 1)
    upper_m = np.float64(elevation_m[top, left])
    lower_m = np.float64(elevation_m[bottom, left])
    upper_m += (column - left) * (elevation_m[top, right] - upper_m)
    lower_m += (column - left) * (elevation_m[bottom, right] - lower_m)
    return float(upper_m + (row - top) * (lower_m - upper_m))


@compiled_step
def ground_m(surface: Surface, x_m: float, y_m: float) -> float:
    """Return the ground's elevation at a point in local metres."""
    if not surface.elevation_m.size:
        return 0.0
    return bilinear_m(
        surface.elevation_m, grid_coordinate(surface, COLUMN, x_m, y_m), grid_coordinate(surface, ROW, x_m, y_m)
    )


@compiled_step
def steepest_rise_m(elevation_m: Floats, column: float, row: float) -> float:
    """Return the most that any slope within half a cell of a point rises over the length of a cell."""
    rows, columns = elevation_m.shape
    left, right = int(clamped(column - 0.5, columns)), int(clamped(column + 0.5, columns)) + 1
    top, bottom = int(clamped(row - 0.5, rows)), int(clamped(row + 0.5, rows)) + 1
    across_m = down_m = 0.0
    for node_row in range(top, bottom + 1):
        for node_column in range(left, right + 1):
            here_m = elevation_m[node_row, node_column]
            across_m = max(across_m, abs(elevation_m[node_row, min(node_column + 1, right)] - here_m))
            down_m = max(down_m, abs(elevation_m[min(node_row + 1, bottom), node_column] - here_m))
    return math.hypot(across_m, down_m)


@compiled_step
def ground_slope(surface: Surface, x_m: float, y_m: float) -> tuple[float, float]:
    """Return the rise of the ground to the east and to the north."""
    if not surface.elevation_m.size:
        return 0.0, 0.0
    here_m = ground_m(surface, x_m, y_m)
    return ground_m(surface, x_m + 1, y_m) - here_m, ground_m(surface, x_m, y_m + 1) - here_m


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
