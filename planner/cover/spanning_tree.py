"""This module finds the minimum spanning tree of a graph in which most edges cost nothing."""

from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints, compiled


class SpanningTree(NamedTuple):
    """A tree is made of parts, whose nodes are joined by free edges, and of gaps, which are the edges that cost.

    Attributes
    ----------
    nodes : ndarray of int
        The nodes in the order of Prim's algorithm, in which those of a part follow each other.
    starts : ndarray of int
        The index in `nodes` at which each part begins.
    parent : ndarray of int
        The earlier part to which each part's gap leads.
    gap : ndarray
        The cost of that gap, which is 0 for the first part.
    ends : ndarray of int, shape (parts, 2)
        The nodes on either side of that gap.
    leaves : ndarray of int
        The nodes through which no other node is joined.
    """

    nodes: Ints
    starts: Ints
    parent: Ints
    gap: Floats
    ends: Ints
    leaves: Ints

    def total_gap_with(self, gaps: Floats) -> Floats:
        """Return the tree's cost with each of some new nodes, by Chin and Houck's rule. `gaps` is nodes × new nodes."""
        best = np.minimum.reduceat(gaps, self.starts, axis=0)
        total = np.zeros(gaps.shape[1])
        for part in range(len(best) - 1, 0, -1):
            total += np.minimum(best[part], self.gap[part])
            best[self.parent[part]] = np.minimum(best[self.parent[part]], np.maximum(best[part], self.gap[part]))
        return total + best[0]


def spanning_tree(nodes: Ints, gaps: Floats) -> SpanningTree:
    """Find the tree from the symmetric matrix of the edges' costs. The first node is the root."""
    order, source, cost = np.arange(len(nodes)), np.zeros(len(nodes), np.int64), np.full(len(nodes), np.inf)
    _prim(np.ascontiguousarray(gaps), order, source, cost)
    starts_a_part = cost[order] > 0
    starts_a_part[0] = True
    part = np.zeros(len(nodes), int)
    part[order] = np.cumsum(starts_a_part) - 1
    first = order[starts_a_part]
    ends = nodes[np.array([source[first], first]).T]
    leaves = nodes[np.bincount(source, minlength=len(nodes)) == 0]
    return SpanningTree(nodes[order], np.flatnonzero(starts_a_part), part[source[first]], cost[first], ends, leaves)


@compiled
def _prim(gaps: Floats, order: Ints, source: Ints, cost: Floats) -> None:
    """Sort the nodes as they join the tree, and fill in for each node the other end and the cost of its edge."""
    count = len(order)
    cost[0] = 0.0
    for joined in range(1, count):
        newest, nearest = order[joined - 1], joined
        for index in range(joined, count):
            node = order[index]
            if gaps[newest, node] < cost[node]:
                cost[node], source[node] = gaps[newest, node], newest
            if cost[node] < cost[order[nearest]]:
                nearest = index
        order[joined], order[nearest] = order[nearest], order[joined]
