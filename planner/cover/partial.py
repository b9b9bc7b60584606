"""Too few columns for every row: hit all the rows of as many groups as possible, by weight."""

import numpy as np
from scipy import sparse

from planner.cover import ilp
from planner.cover.budget import Budget
from planner.cover.greedy import members
from planner.cover.reduce import useful_columns
from scenarios.arrays import Bools, Floats, Ints


def best_partial_cover(
    matrix: sparse.csr_array, group: Ints, weight: Floats, size: int, budget: Budget, exact: bool
) -> list[int]:
    """At most `size` columns. Each row belongs to a group of one or two rows, which has a weight."""
    if size == 0 or not matrix.shape[0]:
        return []
    columns = useful_columns(matrix, budget)
    groups, group = np.unique(group, return_inverse=True)
    search = _Search(matrix[:, columns], group, weight[groups] / weight[groups].min())
    chosen = search.greedy_then_swap(size, budget)
    if exact and search.weight.max() <= 1e6 and ilp.fits(search.matrix, budget):
        proposed = ilp.most_groups(search.matrix, group, search.weight, size, budget)
        if proposed and search.value(proposed) > search.value(chosen) + 0.5:
            chosen = search.greedy_then_swap(size, budget, proposed)
    return sorted(columns[chosen].tolist())


class _Search:
    def __init__(self, matrix: sparse.csr_array, group: Ints, weight: Floats) -> None:
        self.matrix = matrix
        self.by_column = matrix.tocsc()
        self.group = group
        self.weight = weight
        order = np.argsort(group, kind="stable")
        paired = np.flatnonzero(np.diff(group[order]) == 0)
        self.pair = group[order[paired]]
        self.hits_both = sparse.csr_array(matrix[order[paired]].multiply(matrix[order[paired + 1]]))
        self.half_credit = 1 / (2 * len(group))  # All the half-served groups are worth less than one served.

    def open_rows(self, chosen: list[int]) -> Bools:
        is_open = np.ones(len(self.group), bool)
        for column in chosen:
            is_open[members(self.by_column, column)] = False
        return is_open

    def value(self, chosen: list[int]) -> float:
        missing = np.bincount(self.group[self.open_rows(chosen)], minlength=len(self.weight))
        return float(self.weight[missing == 0].sum())

    def gains(self, chosen: list[int], half_credit: Floats | float) -> Floats:
        """What each column would add."""
        rows = np.flatnonzero(self.open_rows(chosen))
        missing = np.bincount(self.group[rows], minlength=len(self.weight))
        worth = np.where(missing == 1, self.weight, half_credit)
        pairs = np.flatnonzero(missing[self.pair] == 2)
        both = self.weight[self.pair[pairs]] - 2 * worth[self.pair[pairs]]
        return np.asarray(worth[self.group[rows]] @ self.matrix[rows] + both @ self.hits_both[pairs])

    def greedy_then_swap(self, size: int, budget: Budget, start: list[int] | None = None) -> list[int]:
        chosen = list(start or [])
        while len(chosen) < size:
            # While columns are left, half a group is worth starting, as a later column can finish it.
            gains = self.gains(chosen, 0.4 * self.weight if len(chosen) + 1 < size else self.half_credit)
            if gains.max() <= 0:
                break
            chosen.append(int(gains.argmax()))
        unchanged = 0
        for turn in range(int(budget.limit_s * 3e7 / (self.matrix.nnz + 1e5))):
            if unchanged == len(chosen) or budget.expired():
                break
            place = turn % len(chosen)
            gains = self.gains(chosen[:place] + chosen[place + 1 :], self.half_credit)
            unchanged += 1
            if gains.max() > gains[chosen[place]] * (1 + 1e-12):
                chosen[place] = int(gains.argmax())
                unchanged = 0
        return chosen
