"""This module finds on a lattice the cheapest ways across the terrain for a UAV that follows the ground."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from scenarios.arrays import Floats, Ints
from scenarios.flight.airspace import Airspace
from scenarios.terrain.ground import Ground

_NODES_ACROSS = 130
_HEADINGS = ((1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (1, 2), (2, -1), (1, -2))
"""With these headings and their opposites, no direction is more than 3 % longer than a straight line."""
_STEPS_PER_EDGE = 4

EnergyLaw = Callable[[Floats, Floats], Floats]
"""An energy law turns a run and a rise into the joules of going there and back."""


class Detours:
    """There and back costs the same in both directions, so one tree serves every route to or from a place."""

    def __init__(self, ground: Ground, airspace: Airspace, box_m: Floats, round_trip_j: EnergyLaw) -> None:
        self._ground, self._airspace, self._round_trip_j = ground, airspace, round_trip_j
        self._corner_m = box_m[0]
        self.spacing_m = float(np.ptp(box_m, axis=0).max()) / _NODES_ACROSS
        columns, rows = (np.ptp(box_m, axis=0) / self.spacing_m + 2).astype(int).tolist()
        self._shape = columns, rows
        self._node_m = self._corner_m[:, None] + self.spacing_m * np.indices(self._shape).reshape(2, -1)
        self._graph = self._join_nodes()
        self._tree = lru_cache(maxsize=256)(self._grow_tree)

    def _energy_j(self, start_m: Floats, end_m: Floats) -> Floats:
        """Return the energy of straight hops, shape (2, hops). It is infinite through a zone or over unknown ground."""
        shares = np.linspace(0, 1, _STEPS_PER_EDGE + 1)[:, None]
        x_m, y_m = start_m[:, None] + shares * (end_m - start_m)[:, None]
        run_m = np.hypot(*(end_m - start_m)) / _STEPS_PER_EDGE
        energy_j = self._round_trip_j(run_m, np.diff(self._ground.elevation_m(x_m, y_m), axis=0)).sum(axis=0)
        is_open = self._ground.is_known_along(start_m, end_m) & self._airspace.is_clear(start_m, end_m)
        return np.where(is_open, energy_j, np.inf)

    def _join_nodes(self) -> sparse.csr_array:
        indices = np.indices(self._shape).reshape(2, -1)
        starts, ends = [], []
        for heading in _HEADINGS:
            there = indices + np.array(heading)[:, None]
            inside = ((there >= 0) & (there < np.array(self._shape)[:, None])).all(axis=0)
            starts.append(np.flatnonzero(inside))
            ends.append(np.ravel_multi_index(tuple(there[:, inside]), self._shape))
        start, end = (np.concatenate(nodes, dtype=np.int32) for nodes in (starts, ends))  # As SciPy 1.13 needs.
        energy_j = self._energy_j(self._node_m[:, start], self._node_m[:, end])
        usable = np.isfinite(energy_j)
        one_way = sparse.csr_array((energy_j[usable], (start[usable], end[usable])), shape=(indices.shape[1],) * 2)
        return sparse.csr_array(one_way + one_way.T)

    def _entries(self, points_m: Floats) -> tuple[Ints, Floats]:
        """Return the cheapest to get to of the four nodes round each point, and that energy."""
        below = np.floor((points_m - self._corner_m[:, None]) / self.spacing_m).astype(int)
        corners = (below + np.array(step)[:, None] for step in np.ndindex(2, 2))
        nodes = np.array([np.ravel_multi_index(tuple(corner), self._shape, mode="clip") for corner in corners])
        energy_j = self._energy_j(np.tile(points_m, len(nodes)), self._node_m[:, nodes.ravel()]).reshape(nodes.shape)
        return nodes[energy_j.argmin(axis=0), np.arange(nodes.shape[1])], energy_j.min(axis=0)

    def _grow_tree(self, root: int) -> tuple[Floats, Ints]:
        energy_j, towards_root = dijkstra(self._graph, indices=[root], return_predecessors=True)
        return energy_j[0], towards_root[0]

    def energy_j(self, root_m: tuple[float, float], points_m: Floats) -> Floats:
        """Return the energy from one point to many, shape (2, points), and back; infinity where there is no way."""
        (root,), (root_j,) = self._entries(np.array([root_m]).T)
        nodes, entry_j = self._entries(points_m)
        between_j, _ = self._tree(int(root))
        return root_j + between_j[nodes] + entry_j

    def path_m(self, start_m: tuple[float, float], root_m: tuple[float, float]) -> Floats | None:
        """Return the cheapest path with both its ends, shape (corners, 2), or None where the lattice finds no way."""
        (node, root), entry_j = self._entries(np.array([start_m, root_m]).T)
        between_j, towards_root = self._tree(int(root))
        if not np.isfinite(entry_j.sum() + between_j[node]):
            return None
        nodes = [node]
        while nodes[-1] != root:
            nodes.append(towards_root[nodes[-1]])
        return np.concatenate([[start_m], self._node_m.T[nodes], [root_m]])
