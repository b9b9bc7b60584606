"""This module finds each cell's path to the outside. Positions have shape (3, ...), and end in the elevation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.flight.airspace import Airspace
from scenarios.schema.scenario import Scenario
from scenarios.terrain.ground import Ground

OUTSIDE, BASE, NO_PATH = -1, -2, -3
"""The nodes are the cells, stations first, with OUTSIDE and BASE. NO_PATH is the uplink of a cell that has none."""
BASE_ID = "base"


@dataclass(frozen=True)
class BackhaulModel:
    """Two nodes are linked if they are within range, and the ground does not cut the line between them."""

    range_m: float
    ground: Ground
    base_m: Floats
    """The base's position has shape (3, 1), or (3, 0) where the base is no gateway and so no node."""
    stations_are_gateways: bool

    @classmethod
    def of(cls, scenario: Scenario) -> "BackhaulModel | None":
        """Return the scenario's model, or None where backhaul is free."""
        settings = scenario.backhaul
        if settings.range_m is None:
            return None
        base_m = scenario.ground.lifted_m(np.array([[*Airspace(scenario).base_m, settings.base_height_m]], float).T)
        return cls(
            settings.range_m, scenario.ground, base_m[:, : settings.gateways != "stations"], settings.gateways != "base"
        )

    def is_like(self, other: "BackhaulModel | None") -> bool:
        """Return whether the model of another world of the same scenario links the same nodes."""
        return other is not None and self.range_m == other.range_m and self.ground is other.ground

    def linked(self, first_m: Floats, second_m: Floats, clearance_m: float = 0.0) -> Bools:
        """Return whether each pair of ends is linked, by a line that passes `clearance_m` above the ground."""
        within = np.asarray(((first_m - second_m) ** 2).sum(axis=0) <= self.range_m**2 * (1 + 1e-12))
        if not self.ground.is_flat and within.any():
            first_m, second_m = (ends_m[:, within] for ends_m in np.broadcast_arrays(first_m, second_m))
            first_m[2] -= clearance_m
            second_m[2] -= clearance_m
            within[within.copy()] = ~self.ground.hides(first_m, second_m)
        return within

    def graph(self, station_m: Floats, uav_m: Floats) -> Any:
        """Return a networkx graph whose edges have their `length_m`. The gateways are joined to OUTSIDE."""
        import networkx as nx
        from scipy.spatial import KDTree

        stations = station_m.shape[1]
        node_m = np.concatenate([station_m, uav_m, self.base_m], axis=1)
        node = np.array([*range(stations + uav_m.shape[1]), *[BASE] * self.base_m.shape[1]], int)
        is_gateway = (node == BASE) | ((node < stations) & self.stations_are_gateways)
        graph: Any = nx.Graph()
        graph.add_nodes_from([OUTSIDE, *node.tolist()])
        graph.add_edges_from(((OUTSIDE, gateway) for gateway in node[is_gateway].tolist()), length_m=0.0)
        pairs = KDTree(node_m.T).query_pairs(self.range_m * (1 + 1e-9), output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T)]
        pairs = pairs[~is_gateway[pairs].all(axis=1)]
        first, second = pairs[self.linked(node_m[:, pairs[:, 0]], node_m[:, pairs[:, 1]])].T
        length_m = np.linalg.norm(node_m[:, first] - node_m[:, second], axis=0)
        graph.add_weighted_edges_from(
            zip(node[first].tolist(), node[second].tolist(), length_m.tolist(), strict=True), "length_m"
        )
        return graph

    def uplinks(self, station_m: Floats, uav_m: Floats) -> Ints:
        """Return each cell's next node on its path, which is the shortest of those with the fewest hops."""
        return self._uplinks_in(self.graph(station_m, uav_m), station_m.shape[1] + uav_m.shape[1])

    def uplinks_after_each_loss(self, station_m: Floats, uav_m: Floats) -> Ints:
        """Return each cell's next node after the loss of each cell in turn, shape (lost cells, cells)."""
        import networkx as nx

        graph, cells = self.graph(station_m, uav_m), station_m.shape[1] + uav_m.shape[1]
        whole = self._uplinks_in(graph, cells)
        uplinks = np.where(np.eye(cells, dtype=bool), NO_PATH, whole)
        for relay in np.unique(whole[whole >= 0]).tolist():
            uplinks[relay] = self._uplinks_in(nx.restricted_view(graph, [relay], []), cells)
        return uplinks

    def _uplinks_in(self, graph: Any, cells: int) -> Ints:
        import networkx as nx

        hop_m = 1e4 * self.range_m
        before, _ = nx.dijkstra_predecessor_and_distance(
            graph, OUTSIDE, weight=lambda _, __, link: hop_m + link["length_m"]
        )
        return np.array([before[cell][0] if cell in before else NO_PATH for cell in range(cells)], int)


def uplink_id(node: int, cell_ids: Sequence[str]) -> str | None:
    """Return the id of a cell's next node, or None for a gateway's own line and where there is no path."""
    return cell_ids[node] if node >= 0 else BASE_ID if node == BASE else None


def limited_uplinks(model: BackhaulModel | None, station_m: Floats, uav_m: Floats) -> Ints:
    """Return each cell's next node. Without a model, each UAV links to the base and each station has its own line."""
    if model is None:
        return np.repeat([OUTSIDE, BASE], [station_m.shape[1], uav_m.shape[1]])
    return model.uplinks(station_m, uav_m)
