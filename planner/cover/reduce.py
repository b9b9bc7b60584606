"""These reductions keep the optimum: forced columns, dominated rows and columns, and independent components."""

import numpy as np
from scipy import sparse

from planner.cover.effort import Effort
from scenarios.arrays import Bools, Ints, compiled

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
    holders = sets.tocsc()
    dropped = np.zeros(count, bool)
    arrays = [part.astype(np.int32, copy=False) for m in (sets, holders) for part in (m.indptr, m.indices)]
    _mark_dominated(
        arrays[0], arrays[1], arrays[2], arrays[3], np.argsort(sizes, kind="stable"), drop_subsets, int(work), dropped
    )
    return dropped


@compiled
def _mark_dominated(
    start: Ints,
    member: Ints,
    holder_start: Ints,
    holder: Ints,
    order: Ints,
    drop_subsets: bool,
    work: int,
    dropped: Bools,
) -> None:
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
        middle, high = 0, size
        while middle < high:
            half = (middle + high) // 2
            if holder[first + half] < small:
                middle = half + 1
            else:
                high = half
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


def components(matrix: sparse.csr_array) -> list[Ints]:
    """Split the rows into groups that share no column with each other, smallest first."""
    import networkx as nx

    by_column = matrix.tocsc()
    count = matrix.shape[0]
    # Chaining each column's rows connects them with far fewer edges than a bipartite graph has.
    chained = np.ones(max(by_column.nnz - 1, 0), bool)
    chained[by_column.indptr[(by_column.indptr > 0) & (by_column.indptr < by_column.nnz)] - 1] = False
    ends = by_column.indices[:-1][chained], by_column.indices[1:][chained]
    edges = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(count, count)).tocoo()
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(range(count))
    graph.add_edges_from(zip(edges.row.tolist(), edges.col.tolist(), strict=True))
    return sorted((np.array(sorted(rows)) for rows in nx.connected_components(graph)), key=len)
