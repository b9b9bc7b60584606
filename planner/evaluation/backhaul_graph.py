"""This module treats the candidates as nodes of the backhaul.

Stations and gateways that are linked without any UAV count as one hub. Hubs are the nodes after the candidates, and the
first is that of the gateways.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its parts load at their first use, which most runs never come to.

from ilacsim.planner.cover.bits import pack
from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words
from ilacsim.scenarios.model.radio.sharing import BASE, OUTSIDE

CLEARANCE_M = 1.0
"""A planned link passes so far above the ground."""
_ROUNDING = 1 + 5e-13
_NEAREST_TRIED = 3
_UNREACHED = -1
_FAR_M = 1e9


class BackhaulGraph:
    """The graph says which candidates and hubs can be linked. A node is a candidate's column, or one of `hubs`."""

    def __init__(self, situation: Situation, candidate_m: Floats) -> None:
        self.candidate_m = candidate_m
        assert situation.backhaul
        self._model = situation.backhaul
        self.range_m = self._model.range_m
        self.stations = len(situation.station_ids)
        self.root = candidate_m.shape[1]
        self._find_hubs(situation)

    def _find_hubs(self, situation: Situation) -> None:
        import networkx as nx

        place_m = dict(enumerate(situation.station_m.T)) | dict(zip([BASE], self._model.base_m.T, strict=False))
        parts = nx.connected_components(self._model.graph(situation.station_m, np.zeros((3, 0))))
        low_m, high_m = self.candidate_m.min(axis=1, initial=_FAR_M), self.candidate_m.max(axis=1, initial=-_FAR_M)
        self._stations: list[list[int]] = []
        self._hub_m: list[Floats] = []
        for part in sorted(parts, key=lambda part: (OUTSIDE not in part, min(part))):
            members_m = np.array([place_m[node] for node in sorted(part - {OUTSIDE})]).reshape(-1, 3)
            members_m = members_m[np.linalg.norm(members_m - np.clip(members_m, low_m, high_m), axis=1) <= self.range_m]
            if OUTSIDE in part or members_m.size:
                self._stations.append(sorted(node for node in part if node >= 0))
                self._hub_m.append(members_m)
        self.gateway_m = self._hub_m[0]
        self.hubs = self.root + np.arange(len(self._hub_m))
        self._node_m = np.concatenate([self.candidate_m.T, np.full((len(self.hubs), 3), np.nan)])
        # By hub and node: the distance, and that of its shortest link.
        self._away_m, self._link_m = np.full((2, len(self.hubs), self.root + len(self.hubs)), _FAR_M)
        for hub, members_m in enumerate(self._hub_m):
            between_m = (scipy.spatial.distance.cdist(members_m, other_m) for other_m in self._hub_m)
            self._away_m[hub, self.root :] = [each_m.min(initial=_FAR_M) for each_m in between_m]
            for member_m in members_m:
                self._add_member(hub, member_m)
        if self._model.uavs_are_gateways:
            self._away_m[0, : self.root] = self._link_m[0, : self.root] = 0

    def _add_member(self, hub: int, member_m: Floats) -> None:
        away_m = np.linalg.norm(self.candidate_m - member_m[:, None], axis=0)
        self._away_m[hub, : self.root] = np.minimum(self._away_m[hub, : self.root], away_m)
        nearer = np.flatnonzero(away_m < self._link_m[hub, : self.root])
        nearer = nearer[self._model.linked(member_m[:, None], self.candidate_m[:, nearer], CLEARANCE_M)]
        self._link_m[hub, nearer] = away_m[nearer]

    def is_like(self, other: "BackhaulGraph") -> bool:
        """Tell whether the same candidates are linked to the same hubs."""
        return self._model.is_like(other._model) and np.array_equal(self._link_m < _FAR_M, other._link_m < _FAR_M)

    def with_slack(self, slack_m: float) -> "BackhaulGraph":
        """Return the graph for a range that is shorter by this much."""
        mesh = copy(self)
        mesh.range_m = self.range_m - slack_m
        mesh._model = replace(self._model, range_m=mesh.range_m)
        return mesh

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        """Return a k-d tree of the candidates, to find the one nearest to a point."""
        return scipy.spatial.KDTree(self.candidate_m.T)

    def place_m(self, node: int, near_m: Floats) -> Floats:
        """Return the position of a candidate, or of a hub's member that is nearest to a point."""
        if node < self.root:
            return self.candidate_m[:, node]
        members_m = self._hub_m[node - self.root]
        return members_m[np.linalg.norm(members_m - near_m, axis=1).argmin()]

    def _pairs_linked(self, first: Ints, second: Ints) -> Bools:
        """Tell which pairs are linked. A profile is always laid from the same end, so that links work both ways."""
        lower, higher = np.sort([first, second], axis=0)
        return self._model.linked(self.candidate_m[:, lower], self.candidate_m[:, higher], CLEARANCE_M)

    def links(self, nodes: Ints, others: Ints) -> tuple[Bools, Floats]:
        """Return whether each node is linked to each other one, and how far apart they are."""
        away_m = scipy.spatial.distance.cdist(self._node_m[nodes], self._node_m[others])
        linked = away_m <= self.range_m * _ROUNDING
        if not self._model.ground.is_flat:
            row, column = np.nonzero(linked & (nodes < self.root)[:, None] & (others < self.root) & (away_m > 0))
            linked[row, column] = self._pairs_linked(nodes[row], others[column])
        for own, given, distance_m, flags in ((nodes, others, away_m, linked), (others, nodes, away_m.T, linked.T)):
            for index in np.flatnonzero(own >= self.root):
                distance_m[index] = self._away_m[own[index] - self.root, given]
                flags[index] = self._link_m[own[index] - self.root, given] <= self.range_m * _ROUNDING
        return linked, away_m

    def parts(self, layout: list[int]) -> tuple[Ints, Ints]:
        """Return the hubs and these UAVs, and the number of each one's connected part; the gateways' is 0."""
        nodes = np.array([*self.hubs, *layout], int)
        return nodes, scipy.sparse.csgraph.connected_components(self.links(nodes, nodes)[0], directed=False)[1]

    def in_range_of(self, node: int) -> Ints:
        """Return the candidates that are near enough for a link, whether or not the terrain allows one."""
        if node >= self.root:
            away_m = self._away_m[node - self.root, : self.root]
        else:
            away_m = np.linalg.norm(self.candidate_m - self.candidate_m[:, [node]], axis=0)
        return np.flatnonzero(away_m <= self.range_m * _ROUNDING)

    @cached_property
    def _towards_a_gateway(self) -> Any:
        """Find, for each node, a linked one that is a hop nearer, outward from the gateways a ring at a time."""
        parent = np.full(self.root + len(self.hubs), _UNREACHED)
        parent[self.root] = self.root
        ring = np.array([self.root])
        while ring.size:
            known = parent != _UNREACHED
            for hub in ring[ring >= self.root]:
                parent[(parent == _UNREACHED) & (self._link_m[hub - self.root] < _FAR_M)] = hub
            self._spread(ring[ring < self.root], parent)
            ring = np.flatnonzero((parent != _UNREACHED) & ~known)
        return parent

    def _spread(self, ring: Ints, parent: Ints) -> None:
        """Link nodes to a ring. On flat ground its nearest is linked if any is; among hills a few are tried."""
        if not ring.size:
            return
        for hub in self.hubs[parent[self.hubs] == _UNREACHED]:
            link_m = self._link_m[hub - self.root, ring]
            parent[hub] = ring[link_m.argmin()] if link_m.min() < _FAR_M else _UNREACHED
        tree = scipy.spatial.KDTree(self.candidate_m[:, ring].T, balanced_tree=False)
        for rank in range(1 if self._model.ground.is_flat else _NEAREST_TRIED):
            waiting = np.flatnonzero(parent[: self.root] == _UNREACHED)
            point_m = self.candidate_m[:, waiting].T + np.array([0, 0, rank * self.range_m / 4])
            index = np.asarray(tree.query(point_m, distance_upper_bound=self.range_m * (1 + 1e-9 + rank / 4))[1])
            waiting, nearest = waiting[index < len(ring)], ring[index[index < len(ring)]]
            linked = self._pairs_linked(nearest, waiting)
            parent[waiting[linked]] = nearest[linked]

    @property
    def reached(self) -> Bools:
        """Mark the candidates to which relays could bring a path."""
        return self._towards_a_gateway[: self.root] != _UNREACHED

    def way_to(self, node: int, connected: Ints) -> list[int]:
        """List the candidates on a way of fewest hops from a node towards the gateways, up to a connected node."""
        relays = []
        while node not in connected:
            node = int(self._towards_a_gateway[node])
            if node == _UNREACHED:
                return []
            if node < self.root:
                relays.append(node)
        return relays

    def fewest_hops(self, bits: Words) -> int:
        """Count the UAVs that it takes to reach the farthest of these regions, if each hub spans a gap for free."""
        _, away_m = self.links(self.hubs, np.arange(self.root))
        hops = np.maximum(np.ceil(away_m / self.range_m - 1e-9), 1)
        _, between_m = self.links(self.hubs, self.hubs)
        relays = np.maximum(np.ceil(between_m / self.range_m - 1e-9) - 1, 1)
        to_hub = scipy.sparse.csgraph.dijkstra(relays)[0]
        depth = (to_hub[:, None] + hops).min(axis=0)
        within = (most for most in np.unique(depth) if (bits & pack(depth[None] <= most)).any(axis=1).all())
        return int(next(within)) if len(bits) else 0

    def through_stations(self, users: Situation) -> Words:
        """Mark, for each user, the candidates that would give a path to a station which has their rate."""
        has_rate = users.with_free_backhaul().rates_bps() >= users.needs[RATE]
        bits = np.zeros((len(users.user_ids), (self.root + 63) // 64), np.uint64)
        for hub, stations in enumerate(self._stations):
            bits[has_rate[stations].any(axis=0)] |= pack(self._link_m[None, hub, : self.root] < _FAR_M)
        return bits
