"""The hitting-set solver reduces a problem, searches locally and tries for a proof; too few columns get a maximum
coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from ilacsim.planner.cover import heuristics
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.cover.heuristics import Cover, Lines, compressed, depth_first, members, without_redundant
from ilacsim.scenarios.arrays import Bools, Floats, Ints, compiled
from ilacsim.scenarios.errors import InputError

_SMALL_PAIRS = 4_000_000
_COLUMN_ENTRIES, _ROW_ENTRIES = 4.8e8, 1.6e8
"""One search for dominated columns, or rows, may visit this many matrix entries."""


def _dominated(sets: sparse.csr_array, drop_subsets: bool, work: float) -> Bools:
    """Mark the rows of `sets` that lie within another, or that hold another. Of equal rows, one stays unmarked."""
    sets.sort_indices()
    count = sets.shape[0]
    sizes = np.diff(sets.indptr)
    if count * max(count, sets.shape[1]) <= _SMALL_PAIRS:  # Spares small plans a compilation.
        dense = sets.toarray().astype(np.float32)
        within = dense @ dense.T == sizes[:, None]
        within &= ~within.T | (np.arange(count)[:, None] > np.arange(count))
        return within.any(axis=1 if drop_subsets else 0)
    dropped, order = np.zeros(count, bool), np.argsort(sizes, kind="stable")
    _mark_dominated(compressed(sets), compressed(sets.tocsc()), order, drop_subsets, int(work), dropped)
    return dropped


@compiled
def _mark_dominated(sets: Lines, holders: Lines, order: Ints, drop_subsets: bool, work: int, dropped: Bools) -> None:
    (start, member), (holder_start, holder) = sets, holders
    for small in order:
        if dropped[small] or start[small] == start[small + 1]:
            continue
        if work < 0:
            return
        rarest = member[start[small]]
        for entry in range(start[small], start[small + 1]):
            element = member[entry]
            if holder_start[element + 1] - holder_start[element] < holder_start[rarest + 1] - holder_start[rarest]:
                rarest = element
        first, size = holder_start[rarest], holder_start[rarest + 1] - holder_start[rarest]
        # Start beside `small` itself, where a grid's neighbours are, and spread outward.
        middle = np.searchsorted(holder[first : first + size], small)
        for turn in range(1, 2 * size):
            entry = middle + (turn + 1) // 2 if turn % 2 else middle - turn // 2
            if entry < 0 or entry >= size:
                continue
            large = holder[first + entry]
            work -= 1
            spare = start[large + 1] - start[large] - start[small + 1] + start[small]
            if spare < 0 or dropped[large]:
                continue
            mine, theirs = start[small], start[large]
            while mine < start[small + 1] and spare >= 0 and member[theirs] <= member[mine]:
                if member[theirs] == member[mine]:
                    mine += 1
                else:
                    spare -= 1
                theirs += 1
            work -= theirs - start[large]
            if mine == start[small + 1]:
                dropped[small if drop_subsets else large] = True
                if drop_subsets:
                    break


def useful_columns(matrix: sparse.csr_array, effort: Effort) -> Ints:
    """Return the columns that hit some row, and that no other column dominates."""
    by_column = matrix.T.tocsr()
    used = np.flatnonzero(np.diff(by_column.indptr))
    return used[~_dominated(by_column[used], drop_subsets=True, work=effort.factor * _COLUMN_ENTRIES)]


def reduce(matrix: sparse.csr_array, effort: Effort) -> tuple[list[int], sparse.csr_array, Ints]:
    """Return the forced columns, the smaller problem that is left, and its columns' indices in the original."""
    forced: list[int] = []
    columns = np.arange(matrix.shape[1])
    while matrix.shape[0] and not effort.is_aborted:
        before = matrix.nnz
        only = np.unique(matrix.indices[matrix.indptr[:-1][np.diff(matrix.indptr) == 1]])
        if only.size:
            forced += columns[only].tolist()
            matrix = matrix[np.flatnonzero(np.diff(matrix[:, only].indptr) == 0)]
        matrix = matrix[np.flatnonzero(~_dominated(matrix, drop_subsets=False, work=effort.factor * _ROW_ENTRIES))]
        kept = useful_columns(matrix, effort)
        matrix, columns = matrix[:, kept], columns[kept]
        if matrix.nnz > (0.8 if before > 1e6 else 0.98) * before:
            break
    return forced, matrix, columns


LARGEST_PROGRAM = 5e6
"""No limit on nodes shortens the root node, so a model beyond this `program_size` is not given to HiGHS."""
_SIZE_OF_ALL_NODES = 2e8
"""Divided by a model's `program_size`, this is the limit on branch-and-bound nodes."""
_MOST_NODES = 2**31 - 1


def program_size(matrix: sparse.csr_array) -> int:
    """Return the work of one linear relaxation: a pivot for each row, which visits the entries and the variables."""
    return int(matrix.shape[0]) * int(matrix.nnz + 10 * matrix.shape[1])


def lagrangian_bound(matrix: sparse.csr_array, upper_bound: int, work: float, effort: Effort) -> int:
    """Find a lower bound on the size of a cover by subgradient ascent on the Lagrangian dual.

    Any multipliers (`price`) that are not negative give a true bound, so the ascent may stop at any point. It visits
    about `work` matrix entries at most.
    """
    rows = matrix.astype(float)
    columns = rows.T
    price = 1 / np.maximum.reduceat(rows.sum(axis=0)[rows.indices], rows.indptr[:-1])
    best = 0.0
    best_price = price
    step = 0.1
    direction = np.zeros(len(price))
    rounds = int(min(1500, 20 * len(price), max(1, work / (2 * rows.nnz + 2e4))))
    stalled = 0
    for round_number in range(rounds):
        excess = columns @ price - 1
        value = float(price.sum() - excess[excess > 0].sum())
        stalled = 0 if value > best else stalled + 1
        if value > best:
            best = value
            best_price = price
            step = min(1.1 * step, 2.0)
        elif stalled % 10 == 0:
            step *= 0.6
        if math.ceil(best - 1e-6) >= upper_bound or step < 1e-4 or (round_number % 16 == 15 and effort.is_aborted):
            break
        # Averaging the subgradients (the volume algorithm) damps their zigzag.
        direction += (0.05 if round_number else 1) * (1 - rows @ (excess > 0) - direction)
        free = np.where((best_price <= 0) & (direction < 0), 0, direction)
        price = np.maximum(best_price + step * (upper_bound - best) * free / max(float(free @ free), 1e-9), 0)
    return max(1, math.ceil(best - 1e-6))


def _columns(problem: Any, count: int) -> list[Any]:
    return [problem.add_variable(f"x{column}", 0, 1, "Integer") for column in range(count)]


def _solve(problem: Any, variables: list[Any], size: int, effort: Effort) -> tuple[list[int] | None, float]:
    """Return the chosen columns, or None if HiGHS found no solution, and the bound that it proved."""
    import pulp

    nodes = min(math.ceil(effort.factor * _SIZE_OF_ALL_NODES / size), _MOST_NODES)
    solver = pulp.HiGHS(msg=False, gapRel=0, timeLimit=effort.remaining_s, mip_max_nodes=nodes, parallel="off")
    # These are the steps of `problem.solve` but the last, in which PuLP 3 fails on the status for a node limit.
    solver.createAndConfigureSolver(problem)
    solver.buildSolverModel(problem)
    solver.callSolver(problem)
    solution, bound = problem.solverModel.getSolution(), problem.solverModel.getInfo().mip_dual_bound
    if not solution.value_valid:
        return None, bound
    values = solution.col_value
    return [column for column, variable in enumerate(variables) if values[variable.index] > 0.5], bound


def fewest_columns(matrix: sparse.csr_array, fewer_than: int, effort: Effort) -> tuple[list[int] | None, int]:
    """Return a cover of fewer columns than given, or None if none is found, and a lower bound on the optimum."""
    import pulp

    problem = pulp.LpProblem("hitting_set", pulp.LpMinimize)
    variables = _columns(problem, matrix.shape[1])
    problem += pulp.lpSum(variables)
    for row in range(matrix.shape[0]):
        problem += pulp.lpSum([variables[column] for column in members(matrix, row).tolist()]) >= 1
    chosen, bound = _solve(problem, variables, program_size(matrix), effort)
    smaller = chosen if chosen and len(chosen) < fewer_than else None
    return smaller, math.ceil(min(max(bound, 0), fewer_than) - 1e-6)


def most_groups(matrix: sparse.csr_array, group: Ints, weight: Floats, most: int, effort: Effort) -> list[int] | None:
    """Choose at most `most` columns, so that the groups whose rows are all hit weigh as much as possible."""
    import pulp

    problem = pulp.LpProblem("most_served", pulp.LpMinimize)
    variables = _columns(problem, matrix.shape[1])
    served = [problem.add_variable(f"y{number}", 0, 1) for number in range(len(weight))]
    problem += pulp.lpSum([-value * variable for value, variable in zip(weight.tolist(), served, strict=True)])
    problem += pulp.lpSum(variables) <= most
    for row, owner in enumerate(group.tolist()):
        problem += pulp.lpSum([variables[column] for column in members(matrix, row).tolist()]) >= served[owner]
    return _solve(problem, variables, program_size(matrix), effort)[0]


_SEARCH_ENTRIES, _BOUND_ENTRIES = 2e9, 4.8e8
"""The local search, and the Lagrangian bound, may visit this many matrix entries."""
_EASY_ROWS = 60


@dataclass(frozen=True)
class HittingSet:
    """A hitting set is a choice of columns that hits every row.

    Attributes
    ----------
    chosen : list of int
        The columns, in ascending order.
    lower_bound : int
        No hitting set has fewer columns than this.
    cut_short : bool
        Whether the time limit passed, so that another machine may answer differently.
    """

    chosen: list[int]
    lower_bound: int
    cut_short: bool = False

    @property
    def gap(self) -> int:
        """Return how many of the chosen columns might be needless. A gap of 0 proves the optimum."""
        return len(self.chosen) - self.lower_bound


def hitting_set(
    matrix: Any, method: str = "ilp", time_limit_s: float | None = None, *, seed: int = 1, effort: float = 1.0
) -> HittingSet:
    """Choose the fewest columns of a matrix that hit every row.

    Parameters
    ----------
    matrix : array_like or sparse array, shape (regions, candidates)
        An entry that is not zero says that the candidate lies in the region.
    method : {"ilp", "df"}
        "ilp" reduces the matrix, searches locally, and then tries for a proof with HiGHS. "df" is the paper's greedy
        algorithm, with randomised restarts.
    time_limit_s : float, optional
        Aborts the search after so many seconds. Without it, the answer does not depend on the machine's speed.
    seed : int
        Seeds the random choices of either method.
    effort : float
        Multiplies the work after which the search and the proof stop.

    Returns
    -------
    HittingSet
        The chosen columns, which always hit every row, and a lower bound.

    Raises
    ------
    InputError
        If a row is empty, or an argument is out of range.
    """
    if method not in ("ilp", "df"):
        raise InputError("method", f"{method!r} is unknown or needs a map", "Use 'ilp' or 'df'.")
    if time_limit_s is not None and not 0 < time_limit_s <= 1e9:
        raise InputError("time_limit_s", f"{time_limit_s!r} is not a positive time", "Give seconds.")
    if not 0 < effort <= 1000:
        raise InputError("effort", f"{effort!r} is not above 0 and at most 1,000", "Give a factor; 1 is the default.")
    limits = Effort.starting_now(effort, time_limit_s)
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    if matrix.ndim != 2:
        raise InputError("matrix", f"has {matrix.ndim} dimensions", "Give regions × candidates.")
    rows = sparse.csr_array(matrix != 0)
    if (empty := np.flatnonzero(np.diff(rows.indptr) == 0)).size:
        raise InputError(f"matrix row {empty[0]}", "holds no candidate, so it cannot be hit", "Remove the row.")
    with threadpool_limits(1, "blas"):
        if method == "ilp":
            return solve(rows, seed, limits)
        return bounded(rows, depth_first(rows, 20, seed, limits), limits)


def bounded(matrix: sparse.csr_array, chosen: list[int], effort: Effort) -> HittingSet:
    """Add a lower bound to a cover that any method has found."""
    forced, core, _ = reduce(matrix, effort)
    bound = len(forced)
    if core.shape[0]:
        bound += lagrangian_bound(core, len(chosen) - len(forced), _BOUND_ENTRIES * effort.factor, effort)
    return HittingSet(sorted(chosen), bound, effort.is_aborted)


@dataclass
class _Part:
    """A part of the problem shares no column with the others, and is solved on its own."""

    matrix: sparse.csr_array
    columns: Ints
    chosen: list[int]
    lower_bound: int = 1


def _split(matrix: sparse.csr_array) -> list[Ints]:
    """Split the rows into groups that share no column, smallest first. A small matrix is not worth splitting."""
    rows, columns = matrix.shape
    if rows <= _EASY_ROWS:
        return [np.arange(rows)] if rows else []
    rows_to_columns = sparse.block_array([[None, matrix], [sparse.csr_array((columns, rows), dtype=bool), None]])
    part = sparse.csgraph.connected_components(rows_to_columns, directed=False)[1][:rows]
    return sorted((np.flatnonzero(part == number) for number in np.unique(part)), key=len)


def solve(matrix: sparse.csr_array, seed: int, effort: Effort, prove: bool = True) -> HittingSet:
    """Reduce the matrix, split it, search each part, and try for a proof. Without `prove`, only small parts get one."""
    forced, core, columns = reduce(matrix, effort)
    parts = []
    for rows in _split(core):
        block = core[rows]
        used = np.flatnonzero(np.bincount(block.indices))
        block = block[:, used]
        by_column = block.tocsc()
        parts.append(_Part(block, columns[used], without_redundant(by_column, Cover(block, by_column).finish(None))))
    unproven = [part for part in parts if len(part.chosen) > 1]
    total = sum(part.matrix.nnz for part in unproven)
    for part in unproven:
        share = effort.factor * part.matrix.nnz / total
        part.lower_bound = lagrangian_bound(part.matrix, len(part.chosen), _BOUND_ENTRIES * share, effort)
        if part.matrix.shape[0] > _EASY_ROWS:
            work = _SEARCH_ENTRIES * share
            part.chosen = heuristics.improve(part.matrix, part.chosen, part.lower_bound, work, seed, effort)
    size_left = LARGEST_PROGRAM * effort.factor
    for part in unproven:
        is_easy, size = part.matrix.shape[0] <= _EASY_ROWS, program_size(part.matrix)
        is_affordable = size <= LARGEST_PROGRAM if is_easy else prove and size <= size_left
        if is_affordable and len(part.chosen) > part.lower_bound and not effort.is_aborted:
            smaller, bound = fewest_columns(part.matrix, len(part.chosen), effort)
            part.chosen = smaller or part.chosen
            part.lower_bound = max(part.lower_bound, bound)
            size_left -= size
    chosen = forced + [int(part.columns[column]) for part in parts for column in part.chosen]
    return HittingSet(sorted(chosen), len(forced) + sum(part.lower_bound for part in parts), effort.is_aborted)


_RESTARTS = 3
_RESTART_ENTRIES, _SWAP_ENTRIES = 3e6, 9e7
"""Divided by the entries of the matrix, these limit the restarts, and the swaps after each."""


class PartialCover:
    """Each row belongs to a group of one or two rows, and each group has a weight that is a whole number."""

    def __init__(self, matrix: sparse.csr_array, group: Ints, weight: Floats, effort: Effort) -> None:
        self._columns = useful_columns(matrix, effort)
        groups, group = np.unique(group, return_inverse=True)
        self.matrix = matrix = matrix[:, self._columns]
        self._last: list[int] = []
        """The search for the next size also starts from this last answer."""
        self.by_column = matrix.tocsc()
        self.group = group
        self.weight = weight[groups] / (math.gcd(*map(int, weight[groups])) or 1)
        order = np.argsort(group, kind="stable")
        paired = np.flatnonzero(np.diff(group[order]) == 0)
        self.pair = group[order[paired]]
        self._rows_of_column = matrix.T
        self._pairs_of_column = matrix[order[paired]].multiply(matrix[order[paired + 1]]).T
        self.half_credit = 1 / (2 * len(group))  # All the half-served groups are worth less than one served.

    def best(self, size: int, effort: Effort, exact: bool) -> list[int]:
        """Choose at most `size` columns by iterated greedy search, and if `exact` by the ILP where that fits."""
        starts = dict.fromkeys([(), tuple(self._last[:size])])
        chosen = max((self._greedy_then_swap(size, effort, start) for start in starts), key=self._value)
        rng = np.random.default_rng(size)
        for _ in range(int(min(_RESTARTS, effort.factor * _RESTART_ENTRIES / self.matrix.nnz))):
            chosen = max(self._greedy_then_swap(size, effort, self._perturbed(chosen, rng)), chosen, key=self._value)
        if exact and self.weight.max() <= 1e6 and program_size(self.matrix) <= LARGEST_PROGRAM * effort.factor:
            proposed = most_groups(self.matrix, self.group, self.weight, size, effort)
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

    def _greedy_then_swap(self, size: int, effort: Effort, start: Sequence[int]) -> list[int]:
        chosen = list(start)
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
