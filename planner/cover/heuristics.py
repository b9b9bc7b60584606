"""Covers are built greedily here, by the paper's DF and its baselines, and improved by a row-weighting local search.

A row-weighting local search keeps one column fewer than the best cover, and swaps until that covers too.

Rows that stay open gain weight, which drives the search out of local minima (after Gao, Yao, Weise and Li, 2015).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ilacsim.planner.cover.effort import Effort
from ilacsim.scenarios.arrays import Bools, Floats, Ints, compiled, compiled_step

_RESTART_ENTRIES = 1.6e8
"""All the restarts of DF together may visit this many matrix entries."""


Lines = tuple[Ints, Ints]
"""These are where each row or column starts, and the members of all."""


def members(matrix: sparse.csr_array | sparse.csc_array, line: int) -> Ints:
    """Return the columns of one row of a CSR matrix, or the rows of one column of a CSC matrix."""
    return matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]]


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> Lines:
    """Return the rows of a CSR matrix, or the columns of a CSC matrix, as the kernels take them."""
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False)


class Cover:
    """A cover is built here column by column. A column's depth is the number of open rows that it would hit."""

    def __init__(self, by_row: sparse.csr_array, by_column: sparse.csc_array, wanted: Bools | None = None) -> None:
        self.by_row, self.by_column = by_row, by_column
        self.open = np.ones(by_row.shape[0], bool) if wanted is None else wanted.copy()
        self.depth = np.diff(by_column.indptr) if wanted is None else self.depth_among(np.flatnonzero(wanted))
        self.chosen: list[int] = []

    def depth_among(self, rows: Ints) -> Ints:
        """Count how many of these rows each column hits."""
        return np.bincount(self.by_row[rows].indices, minlength=self.by_row.shape[1])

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


def without_redundant(by_column: sparse.csc_array, chosen: list[int]) -> list[int]:
    """Drop, in the order given, the columns whose rows are all hit by others."""
    kept, count = chosen.copy(), by_column[:, chosen].sum(axis=1)
    for column in chosen:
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


_SLICE_WORK = 20_000_000
_STEP_WORK = 30
_SAMPLED_COLUMNS = 800
_ADDED, _DROPPED = 1, -1
_RANDOM_FACTOR, _RANDOM_MODULUS = 48_271, 2_147_483_647

_PROGRESS = np.dtype([
    (name, np.int64) for name in ("size", "open_size", "best_size", "step", "improved_at", "random", "last_added")
])  # fmt: skip
Progress = Any
"""This is one record of _PROGRESS. Its sizes say how much of `chosen`, `open_rows` and `best` is in use."""


class _CoverState(NamedTuple):
    """The state holds the matrix by row and by column, and the cover under construction."""

    rows: Lines
    columns: Lines
    # By row.
    hit_count: Ints
    owner: Ints
    """This is the sum of the chosen columns that hit a row, which names the column where there is only one."""
    weight: Ints
    open_index: Ints
    # By column.
    score: Ints
    """A chosen column scores the weight that it alone hits, and any other the weight that it would newly hit."""
    changed_at: Ints
    may_add: Ints
    # Lists.
    open_rows: Ints
    chosen: Ints
    best: Ints


def _starting_from(matrix: sparse.csr_array, start: list[int]) -> _CoverState:
    rows, columns = matrix.shape
    picked = matrix[:, start].astype(np.int64)
    hit_count = picked.sum(axis=1)
    owner = picked @ np.array(start, np.int64)
    chosen = np.zeros(columns, np.int64)
    chosen[: len(start)] = start
    return _CoverState(
        rows=compressed(matrix),
        columns=compressed(matrix.tocsc()),
        hit_count=hit_count,
        owner=owner,
        weight=np.ones(rows, np.int64),
        open_index=np.zeros(rows, np.int64),
        score=np.bincount(owner[hit_count == 1], minlength=columns),
        changed_at=np.zeros(columns, np.int64),
        may_add=np.ones(columns, np.int64),
        open_rows=np.zeros(rows, np.int64),
        chosen=chosen,
        best=chosen.copy(),
    )


def improve(
    matrix: sparse.csr_array, start: list[int], lower_bound: int, work: float, seed: int, effort: Effort
) -> list[int]:
    """Return the smallest cover found from `start`, before `work` matrix entries are visited or the search stalls."""
    state = _starting_from(matrix, start)
    progress: Progress = np.zeros(1, _PROGRESS)[0]
    progress["size"] = progress["best_size"] = len(start)
    progress["random"] = seed % (_RANDOM_MODULUS - 1) + 1
    progress["last_added"] = -1
    patience = 400 * matrix.shape[0]
    for _ in range(max(1, int(work / _SLICE_WORK))):
        stalled = progress["step"] > 3 * progress["improved_at"] + patience
        if stalled or progress["best_size"] <= lower_bound or effort.is_aborted:
            break
        _search(state, progress, lower_bound, min(int(work), _SLICE_WORK))
    best: list[int] = state.best[: progress["best_size"]].tolist()
    return best


# Each step returns the work that it did, in entries looked at.
# An unsigned index spares numba's test for a negative one.


@compiled_step
def _take_out(state: _CoverState, progress: Progress) -> tuple[int, int]:
    """Remove the chosen column with the lowest score, or of equals the oldest, but never the one just added."""
    score, changed_at = state.score, state.changed_at
    size = progress["size"]
    stride = size // _SAMPLED_COLUMNS + 1  # A large cover is only sampled, evenly from a random start.
    column, leaving = -1, 0
    for entry in range(progress["random"] % stride, size, stride):
        other = state.chosen[entry]
        may_leave = other != progress["last_added"] or size == 1
        if may_leave and (column < 0 or (score[other], changed_at[other]) < (score[column], changed_at[column])):
            column, leaving = other, entry
    state.chosen[leaving] = state.chosen[size - 1]
    progress["size"] -= 1
    return column, size // stride


@compiled_step
def _put_in(state: _CoverState, progress: Progress) -> tuple[int, int]:
    """Add the best column of a random open row, or of equals the oldest."""
    score, changed_at, may_add = state.score, state.changed_at, state.may_add
    (start, member), row = state.rows, state.open_rows[progress["random"] % progress["open_size"]]
    options = member[start[row] : start[row + 1]]
    column = options[0]
    for other in options:
        is_better = (-score[other], changed_at[other]) < (-score[column], changed_at[column])
        if may_add[other] and (is_better or not may_add[column]):
            column = other
    state.chosen[progress["size"]] = progress["last_added"] = column
    progress["size"] += 1
    return int(column), len(options)


@compiled_step
def _rescore(state: _CoverState, progress: Progress, column: int, change: int) -> int:
    """Bring rows and scores up to date after a column was _ADDED or _DROPPED."""
    score, open_rows, open_index = state.score, state.open_rows, state.open_index
    own_score, open_size = score[column], progress["open_size"]
    (row_start, row_member), (column_start, column_member) = state.rows, state.columns
    work: int = column_start[column + 1] - column_start[column]
    for entry in range(column_start[column], column_start[column + 1]):
        row = np.uint32(column_member[entry])
        others = state.hit_count[row] - (change < 0)
        if others == 0:
            shift = change * state.weight[row]
            for other in row_member[row_start[row] : row_start[row + 1]]:
                score[np.uint32(other)] -= shift
                state.may_add[np.uint32(other)] = 1
            work += row_start[row + 1] - row_start[row]
            if change < 0:
                open_rows[open_size] = row
                open_index[row] = open_size
                open_size += 1
            else:
                open_size -= 1
                open_rows[open_index[row]] = open_rows[open_size]
                open_index[open_rows[open_size]] = open_index[row]
        elif others == 1:
            score[state.owner[row] - (column if change < 0 else 0)] -= change * state.weight[row]
        state.hit_count[row] += change
        state.owner[row] += change * column
    score[column] = own_score
    state.changed_at[column] = progress["step"]
    state.may_add[column] = 0
    progress["open_size"] = open_size
    return work


@compiled_step
def _weigh_open_rows(state: _CoverState, progress: Progress) -> int:
    (start, member), work = state.rows, 0
    for row in state.open_rows[: progress["open_size"]]:
        state.weight[row] += 1
        for other in member[start[row] : start[row + 1]]:
            state.score[np.uint32(other)] += 1
        work += start[row + 1] - start[row]
    return work


@compiled
def _search(state: _CoverState, progress: Progress, lower_bound: int, work: int) -> None:
    while work > 0:
        progress["step"] += 1
        covered, size = progress["open_size"] == 0, progress["size"]
        if covered and size < progress["best_size"]:
            progress["best_size"] = size
            progress["improved_at"] = progress["step"]
            for entry in range(size):
                state.best[entry] = state.chosen[entry]
            if size <= lower_bound:
                return
        progress["random"] = progress["random"] * _RANDOM_FACTOR % _RANDOM_MODULUS
        if covered or size >= progress["best_size"] - 1:
            column, choosing = _take_out(state, progress)
            work -= choosing + _rescore(state, progress, column, _DROPPED)
        else:
            column, choosing = _put_in(state, progress)
            work -= choosing + _rescore(state, progress, column, _ADDED)
            work -= _weigh_open_rows(state, progress)
        work -= _STEP_WORK
