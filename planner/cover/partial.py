"""Where too few columns are allowed to hit every row, a maximum coverage hits the heaviest groups of rows in full."""

import numpy as np
from scipy import sparse

from planner.cover import ilp
from planner.cover.effort import Effort
from planner.cover.greedy import members
from planner.cover.reduce import useful_columns
from scenarios.arrays import Bools, Floats, Ints

_RESTARTS = 3
_RESTART_ENTRIES, _SWAP_ENTRIES = 3e6, 9e7
"""Divided by the entries of the matrix, these limit the restarts, and the swaps after each."""


class PartialCover:
    """Each row belongs to a group of one or two rows, and each group has a weight."""

    def __init__(self, matrix: sparse.csr_array, group: Ints, weight: Floats, effort: Effort) -> None:
        self._columns = useful_columns(matrix, effort)
        groups, group = np.unique(group, return_inverse=True)
        matrix = matrix[:, self._columns]
        self._last: list[int] = []
        """The search for the next size also starts from this last answer."""
        self.matrix = matrix
        self.by_column = matrix.tocsc()
        self.group = group
        self.weight = weight[groups] / weight[groups].min()
        order = np.argsort(group, kind="stable")
        paired = np.flatnonzero(np.diff(group[order]) == 0)
        self.pair = group[order[paired]]
        self._rows_of_column = matrix.T
        self._pairs_of_column = matrix[order[paired]].multiply(matrix[order[paired + 1]]).T
        self.half_credit = 1 / (2 * len(group))  # All the half-served groups are worth less than one served.

    def best(self, size: int, effort: Effort, exact: bool) -> list[int]:
        """Choose at most `size` columns by iterated greedy search, and if `exact` by the ILP where that fits."""
        starts = dict.fromkeys([(), tuple(self._last[:size])])
        chosen = max((self._greedy_then_swap(size, effort, list(start)) for start in starts), key=self._value)
        rng = np.random.default_rng(size)
        for _ in range(int(min(_RESTARTS, effort.factor * _RESTART_ENTRIES / self.matrix.nnz))):
            chosen = max(self._greedy_then_swap(size, effort, self._perturbed(chosen, rng)), chosen, key=self._value)
        if exact and self.weight.max() <= 1e6 and ilp.program_size(self.matrix) <= ilp.LARGEST_PROGRAM * effort.factor:
            proposed = ilp.most_groups(self.matrix, self.group, self.weight, size, effort)
            if proposed and self._value(proposed) > self._value(chosen) + 0.5:
                chosen = self._greedy_then_swap(size, effort, proposed)
        self._last = chosen
        return sorted(self._columns[chosen].tolist())

    def _perturbed(self, chosen: list[int], rng: np.random.Generator) -> list[int]:
        """Drop two of the columns at random, and add the best column of a row that was open."""
        kept: list[int] = rng.permutation(chosen)[2:].tolist()
        open_rows = rng.permutation(np.flatnonzero(self._open_rows(chosen)))
        if open_rows.size:
            inside = members(self.matrix, open_rows[0])
            kept.append(int(inside[self._gains(kept, 0.4 * self.weight)[inside].argmax()]))
        return kept

    def _open_rows(self, chosen: list[int]) -> Bools:
        is_open = np.ones(len(self.group), bool)
        for column in chosen:
            is_open[members(self.by_column, column)] = False
        return is_open

    def _value(self, chosen: list[int]) -> float:
        missing = np.bincount(self.group[self._open_rows(chosen)], minlength=len(self.weight))
        return float(self.weight[missing == 0].sum())

    def _gains(self, chosen: list[int], half_credit: Floats | float) -> Floats:
        """Return the weight that each column would add to the chosen ones."""
        is_open = self._open_rows(chosen)
        missing = np.bincount(self.group[is_open], minlength=len(self.weight))
        worth = np.where(missing == 1, self.weight, half_credit)
        both = (self.weight - 2 * worth)[self.pair] * (missing[self.pair] == 2)
        return self._rows_of_column @ (worth[self.group] * is_open) + self._pairs_of_column @ both

    def _greedy_then_swap(self, size: int, effort: Effort, start: list[int] | None = None) -> list[int]:
        chosen = list(start or [])
        while len(chosen) < size:
            # While columns are left, half a group is worth starting, as a later column can finish it.
            gains = self._gains(chosen, 0.4 * self.weight if len(chosen) + 1 < size else self.half_credit)
            if gains.max() <= 0:
                break
            chosen.append(int(gains.argmax()))
        unchanged = 0
        for turn in range(int(effort.factor * _SWAP_ENTRIES / (self.matrix.nnz + 1e5))):
            if unchanged == len(chosen) or effort.is_aborted:
                break
            index = turn % len(chosen)
            gains = self._gains(chosen[:index] + chosen[index + 1 :], self.half_credit)
            unchanged += 1
            if gains.max() > gains[chosen[index]] * (1 + 1e-12):
                chosen[index] = int(gains.argmax())
                unchanged = 0
        return chosen
