"""This module has the paper's depth-first (DF) algorithm, and the baselines that share its bookkeeping."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from planner.cover.effort import Effort
from scenarios.arrays import Bools, Floats, Ints

_RESTART_ENTRIES = 1.6e8
"""All the restarts of DF together may visit this many matrix entries."""


def members(matrix: sparse.csr_array | sparse.csc_array, line: int) -> Ints:
    """Return the columns of one row of a CSR matrix, or the rows of one column of a CSC matrix."""
    return matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]]


class Cover:
    """A cover is built here column by column. A column's depth is the number of open rows that it would hit."""

    def __init__(self, by_row: sparse.csr_array, by_column: sparse.csc_array, wanted: Bools | None = None) -> None:
        self.by_row, self.by_column = by_row, by_column
        self.open = np.ones(by_row.shape[0], bool) if wanted is None else wanted.copy()
        self.depth = np.diff(by_column.indptr) if wanted is None else self.depth_among(np.flatnonzero(wanted))
        self.chosen: list[int] = []

    def depth_among(self, rows: Ints) -> Ints:
        """Count how many of these rows each column hits."""
        depth = np.zeros(self.by_row.shape[1], np.int32)
        for row in rows:
            depth[members(self.by_row, row)] += 1
        return depth

    def add(self, column: int) -> None:
        """Choose a column, and close the rows that it hits."""
        rows = members(self.by_column, column)
        for row in rows[self.open[rows]]:
            self.depth[members(self.by_row, row)] -= 1
        self.open[rows] = False
        self.chosen.append(int(column))

    def finish(self, rng: np.random.Generator | None) -> list[int]:
        """Take the deepest column until no row is open: the first of equals, or one at random."""
        while self.open.any():
            deepest = np.flatnonzero(self.depth == self.depth.max())
            self.add(deepest[0] if rng is None else rng.choice(deepest))
        return self.chosen


def without_redundant(by_column: sparse.csc_array, chosen: Iterable[int]) -> list[int]:
    """Drop, in the order given, the columns whose rows are all hit by others."""
    kept = list(chosen)
    count = np.zeros(by_column.shape[0], int)
    for column in kept:
        count[members(by_column, column)] += 1
    for column in list(kept):
        if (count[members(by_column, column)] > 1).all():
            count[members(by_column, column)] -= 1
            kept.remove(column)
    return kept


def depth_first(
    matrix: sparse.csr_array, restarts: int, seed: int, effort: Effort, first: Bools | None = None
) -> list[int]:
    """Return the best of several greedy runs. Rows marked `first` are covered before the rest."""
    by_column = matrix.tocsc()
    rng = np.random.default_rng(seed)
    best: list[int] = []
    for restart in range(max(1, min(restarts, int(effort.factor * _RESTART_ENTRIES / max(matrix.nnz, 1))))):
        if restart and effort.is_aborted:
            break
        cover = Cover(matrix, by_column)
        ties = rng if restart else None
        if first is not None:
            for column in Cover(matrix, by_column, first).finish(ties):
                cover.add(column)
        chosen = cover.finish(ties)
        if not restart or len(chosen) < len(best):
            best = chosen
    return best


def _extents_m(matrix: sparse.csr_array, column_m: Floats) -> tuple[Floats, Floats]:
    """Return the centre and the half-width of each row's region, each of shape (rows, 2)."""
    rows = (column_m[:2, members(matrix, row)] for row in range(matrix.shape[0]))
    extents_m = np.array([(points_m.mean(axis=1), np.ptp(points_m, axis=1) / 2) for points_m in rows])
    return extents_m[:, 0], extents_m[:, 1]


def _hull(points_m: Floats) -> Ints:
    from scipy.spatial import ConvexHull, QhullError

    try:
        return ConvexHull(points_m).vertices
    except QhullError:  # Fewer than three points, or all in a line.
        return np.arange(len(points_m))


def spiral(matrix: sparse.csr_array, column_m: Floats) -> list[int]:
    """Work inward along the hull of the open regions, counter-clockwise (after Lyu and others).

    The next region on the hull gets the point that hits most hull regions, then most inner ones.
    """
    cover = Cover(matrix, matrix.tocsc())
    (centre_m, _) = _extents_m(matrix, column_m)
    heading_rad = -math.pi
    while cover.open.any():
        rows = np.flatnonzero(cover.open)
        rim = rows[_hull(centre_m[rows])]
        east_m, north_m = (centre_m[rim] - centre_m[rows].mean(axis=0)).T
        turn_rad = (np.arctan2(north_m, east_m) - heading_rad) % math.tau
        heading_rad += turn_rad.min()
        options = members(matrix, rim[turn_rad.argmin()])
        cover.add(options[np.lexsort((-cover.depth[options], -cover.depth_among(rim)[options]))[0]])
    return cover.chosen


def strip(matrix: sparse.csr_array, column_m: Floats) -> list[int]:
    """Cut the area into vertical strips one median region wide, and sweep them from left to right.

    The sweep runs up one strip and down the next; each open region gets its deepest point.
    """
    cover = Cover(matrix, matrix.tocsc())
    (centre_m, half_width_m) = _extents_m(matrix, column_m)
    number = (centre_m[:, 0] - centre_m[:, 0].min()) // max(2 * float(np.median(half_width_m[:, 0])), 1.0)
    for row in np.lexsort((np.where(number % 2, -1, 1) * centre_m[:, 1], number)):
        if cover.open[row]:
            options = members(matrix, row)
            cover.add(options[cover.depth[options].argmax()])
    return cover.chosen
