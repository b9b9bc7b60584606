"""The hitting-set solver reduces a problem, searches locally, and then tries to prove the optimum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from planner.cover import ilp, local_search
from planner.cover.effort import Effort
from planner.cover.greedy import Cover, depth_first, without_redundant
from planner.cover.reduce import components, reduce
from scenarios.arrays import Ints
from scenarios.errors import InputError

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
    if method == "ilp":
        return solve(rows, seed, limits)
    return bounded(rows, depth_first(rows, 20, seed, limits), limits)


def bounded(matrix: sparse.csr_array, chosen: list[int], effort: Effort) -> HittingSet:
    """Add a lower bound to a cover that any method has found."""
    forced, core, _ = reduce(matrix, effort)
    bound = len(forced)
    if core.shape[0]:
        bound += ilp.lagrangian_bound(core, len(chosen) - len(forced), _BOUND_ENTRIES * effort.factor, effort)
    return HittingSet(sorted(chosen), bound, effort.is_aborted)


@dataclass
class _Part:
    """A part of the problem shares no column with the others, and is solved on its own."""

    matrix: sparse.csr_array
    columns: Ints
    chosen: list[int]
    lower_bound: int = 1


def _split(matrix: sparse.csr_array) -> list[Ints]:
    """Return the rows of each independent part. A small matrix is not worth splitting, or importing networkx for."""
    rows = matrix.shape[0]
    if rows > _EASY_ROWS:
        return components(matrix)
    return [np.arange(rows)] if rows else []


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
        part.lower_bound = ilp.lagrangian_bound(part.matrix, len(part.chosen), _BOUND_ENTRIES * share, effort)
        if part.matrix.shape[0] > _EASY_ROWS:
            work = _SEARCH_ENTRIES * share
            part.chosen = local_search.improve(part.matrix, part.chosen, part.lower_bound, work, seed, effort)
    size_left = ilp.LARGEST_PROGRAM * effort.factor
    for part in unproven:
        is_easy, size = part.matrix.shape[0] <= _EASY_ROWS, ilp.program_size(part.matrix)
        is_affordable = size <= ilp.LARGEST_PROGRAM if is_easy else prove and size <= size_left
        if is_affordable and len(part.chosen) > part.lower_bound and not effort.is_aborted:
            smaller, bound = ilp.fewest_columns(part.matrix, len(part.chosen), effort)
            part.chosen = smaller or part.chosen
            part.lower_bound = max(part.lower_bound, bound)
            size_left -= size
    chosen = forced + [int(part.columns[column]) for part in parts for column in part.chosen]
    return HittingSet(sorted(chosen), len(forced) + sum(part.lower_bound for part in parts), effort.is_aborted)
