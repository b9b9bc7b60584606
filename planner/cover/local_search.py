"""Row-weighting local search: keep one column fewer than the best cover, and swap until it covers too.

Rows that stay open gain weight, which drives the search out of local minima (after Gao, Yao, Weise
and Li, 2015).
"""

import numpy as np
from scipy import sparse

from planner.cover.budget import Budget
from scenarios.arrays import Ints, compiled

_SLICE_WORK = 20_000_000
_SAMPLED_COLUMNS = 800
# Rows of the two state tables, and places in the counters.
_COUNT, _OWNER, _WEIGHT, _OPEN, _OPEN_PLACE = range(5)
_SCORE, _STAMP, _MAY_ADD, _CHOSEN, _BEST = range(5)
_SIZE, _OPEN_SIZE, _BEST_SIZE, _STEP, _IMPROVED_AT, _RANDOM, _TABU = range(7)


def improve(
    matrix: sparse.csr_array, start: list[int], lower_bound: int, work: float, seed: int, budget: Budget
) -> list[int]:
    """The smallest cover found from `start`, within the work or until the search stalls."""
    by_column = matrix.tocsc()
    lines = [part.astype(np.int32, copy=False) for m in (matrix, by_column) for part in (m.indptr, m.indices)]
    rows, columns = np.zeros((5, matrix.shape[0]), np.int64), np.zeros((5, matrix.shape[1]), np.int64)
    picked = matrix[:, start].astype(np.int64)
    rows[_COUNT], rows[_OWNER], rows[_WEIGHT] = picked.sum(axis=1), picked @ np.array(start), 1
    columns[_SCORE] = np.bincount(rows[_OWNER][rows[_COUNT] == 1], minlength=matrix.shape[1])
    columns[_MAY_ADD], columns[_CHOSEN, : len(start)], columns[_BEST, : len(start)] = 1, start, start
    counters = np.array([len(start), 0, len(start), 0, 0, seed % 2_147_483_646 + 1, -1])
    patience = 400 * matrix.shape[0]
    for _ in range(max(1, int(work / _SLICE_WORK))):
        stalled = counters[_STEP] > 3 * counters[_IMPROVED_AT] + patience
        if stalled or counters[_BEST_SIZE] <= lower_bound or budget.expired():
            break
        _search(
            lines[0], lines[1], lines[2], lines[3], rows, columns, counters, lower_bound, min(int(work), _SLICE_WORK)
        )
    best: list[int] = columns[_BEST, : counters[_BEST_SIZE]].tolist()
    return best


@compiled
def _search(
    row_start: Ints,
    row_member: Ints,
    column_start: Ints,
    column_member: Ints,
    rows: Ints,
    columns: Ints,
    counters: Ints,
    lower_bound: int,
    work: int,
) -> None:
    """A column's score is the weight that it alone hits if chosen, and that it would newly hit if not."""
    count, owner, weight, open_rows, open_place = rows[0], rows[1], rows[2], rows[3], rows[4]
    score, stamp, may_add, chosen, best = columns[0], columns[1], columns[2], columns[3], columns[4]
    size, open_size = counters[_SIZE], counters[_OPEN_SIZE]
    while work > 0:
        counters[_STEP] += 1
        work -= 30
        if open_size == 0 and size < counters[_BEST_SIZE]:
            counters[_BEST_SIZE], counters[_IMPROVED_AT] = size, counters[_STEP]
            for place in range(size):
                best[place] = chosen[place]
            if size <= lower_bound:
                break
        counters[_RANDOM] = counters[_RANDOM] * 48_271 % 2_147_483_647
        column, change = -1, 1
        if open_size == 0 or size >= counters[_BEST_SIZE] - 1:
            change, leaving = -1, 0
            # A large cover is only sampled for the column to drop, at an even stride from a random place.
            stride = size // _SAMPLED_COLUMNS + 1
            work -= size // stride
            for place in range(counters[_RANDOM] % stride, size, stride):
                other = chosen[place]
                if (other != counters[_TABU] or size == 1) and (
                    column < 0
                    or score[other] < score[column]
                    or (score[other] == score[column] and stamp[other] < stamp[column])
                ):
                    column, leaving = other, place
            size -= 1
            chosen[leaving] = chosen[size]
        else:
            row = open_rows[counters[_RANDOM] % open_size]
            column = row_member[row_start[row]]
            for place in range(row_start[row], row_start[row + 1]):
                other = row_member[place]
                if may_add[other] and (
                    not may_add[column]
                    or score[other] > score[column]
                    or (score[other] == score[column] and stamp[other] < stamp[column])
                ):
                    column = other
            work -= row_start[row + 1] - row_start[row]
            chosen[size], counters[_TABU] = column, column
            size += 1
        own_score = score[column]
        work -= column_start[column + 1] - column_start[column]
        for place in range(column_start[column], column_start[column + 1]):
            row = column_member[place]
            others = count[row] - (change < 0)
            if others == 0:
                shift = change * weight[row]
                for neighbour in range(row_start[row], row_start[row + 1]):
                    score[row_member[neighbour]] -= shift
                    may_add[row_member[neighbour]] = 1
                work -= row_start[row + 1] - row_start[row]
                if change < 0:
                    open_rows[open_size], open_place[row] = row, open_size
                    open_size += 1
                else:
                    open_size -= 1
                    open_rows[open_place[row]] = open_rows[open_size]
                    open_place[open_rows[open_size]] = open_place[row]
            elif others == 1:
                score[owner[row] - (column if change < 0 else 0)] -= change * weight[row]
            count[row] += change
            owner[row] += change * column
        score[column], stamp[column], may_add[column] = own_score, counters[_STEP], 0
        if change > 0:
            for place in range(open_size):
                row = open_rows[place]
                weight[row] += 1
                for neighbour in range(row_start[row], row_start[row + 1]):
                    score[row_member[neighbour]] += 1
                work -= row_start[row + 1] - row_start[row]
    counters[_SIZE], counters[_OPEN_SIZE] = size, open_size
