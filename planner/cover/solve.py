"""The anytime hitting-set solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from planner.cover import ilp, local_search
from planner.cover.effort import Effort
from planner.cover.greedy import Cover, depth_first, without_redundant
from planner.cover.reduce import components, reduce
from scenarios.errors import InputError

_SEARCH_ENTRIES, _BOUND_ENTRIES = 2e9, 4.8e8
"""The local search, and the Lagrangian bound, may visit this many matrix entries."""
_EASY_ROWS = 60


@dataclass(frozen=True)
class HittingSet:
    """Columns that hit every row, and how good that is."""

    chosen: list[int]
    lower_bound: int
    cut_short: bool = False
    """The clock stopped the search or the proof, so another machine may answer differently."""

    @property
    def gap(self) -> int:
        """How many of the chosen columns might be needless; 0 proves the optimum."""
        return len(self.chosen) - self.lower_bound


def hitting_set(
    matrix: Any, method: str = "ilp", time_limit_s: float | None = None, *, seed: int = 1, effort: float = 1.0
) -> HittingSet:
    """Choose the fewest columns of a boolean regions × candidates matrix, dense or sparse, that hit every row.

    `ilp` reduces the matrix, searches locally, then tries for a proof. `df` is the paper's greedy
    algorithm with randomised restarts.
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
    """A cover from any method, with a lower bound."""
    forced, core, _ = reduce(matrix, effort) if chosen else ([], matrix, None)
    bound = len(forced)
    if core.shape[0]:
        bound += ilp.lagrangian_bound(core, len(chosen) - len(forced), _BOUND_ENTRIES * effort.factor, effort)
    return HittingSet(sorted(chosen), bound, effort.is_aborted)


@dataclass
class _Part:
    """An independent part of the problem."""

    matrix: sparse.csr_array
    columns: Any
    chosen: list[int]
    lower_bound: int = 1


def solve(matrix: sparse.csr_array, seed: int, effort: Effort, prove: bool = True) -> HittingSet:
    """Reduce, split, search, prove. Without `prove`, only small parts go to the ILP."""
    forced, core, columns = reduce(matrix, effort)
    parts = []
    easy = [np.arange(core.shape[0])] if core.shape[0] else []  # Not worth splitting, or importing networkx for.
    for rows in components(core) if core.shape[0] > _EASY_ROWS else easy:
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
    size_left = ilp.LARGEST_SIZE * effort.factor
    for part in unproven:
        is_easy, size = part.matrix.shape[0] <= _EASY_ROWS, ilp.size(part.matrix)
        is_affordable = size <= ilp.LARGEST_SIZE if is_easy else prove and size <= size_left
        if is_affordable and len(part.chosen) > part.lower_bound and not effort.is_aborted:
            smaller, bound = ilp.fewest_columns(part.matrix, len(part.chosen), effort)
            part.chosen = smaller or part.chosen
            part.lower_bound = max(part.lower_bound, bound)
            size_left -= size
    chosen = forced + [int(part.columns[column]) for part in parts for column in part.chosen]
    return HittingSet(sorted(chosen), len(forced) + sum(part.lower_bound for part in parts), effort.is_aborted)
