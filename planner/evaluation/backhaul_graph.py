"""The candidates as nodes of the backhaul.

Stations and gateways that are linked without any UAV count as one hub. Hubs are the nodes after the candidates, and the
first is that of the gateways.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its parts load at their first use, which most runs never come to.

from planner.cover.bits import pack
from planner.evaluation.situation import RATE, Situation
from planner.evaluation.ties import Ties
from scenarios.arrays import Bools, Floats, Ints, Words
from scenarios.radio.backhaul import BASE, OUTSIDE

CLEARANCE_M = 1.0
"""A planned link passes so far above the ground."""
_MOST_OPTIONS = 2000
_NEAREST_TRIED = 3
_UNREACHED = -1
_FAR_M = 1e9


class Mesh(Ties):
    """Ties that give every UAV a path."""

    need_paths = True

    def __init__(self, situation: Situation, candidate_m: Floats) -> None:
        super().__init__(candidate_m, situation.scenario.fleet.separation_m)
        assert situation.backhaul
        self._model = situation.backhaul
        self.range_m = self._model.range_m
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
        self.hubs = self.root + np.arange(len(self._hub_m))
        self._node_m = np.concatenate([self.candidate_m.T, np.full((len(self.hubs), 3), np.nan)])
        # By hub and node: the distance, and that of its shortest link.
        self._away_m, self._link_m = np.full((2, len(self.hubs), self.root + len(self.hubs)), _FAR_M)
        for hub, members_m in enumerate(self._hub_m):
            self._away_m[hub, self.root :] = [
                scipy.spatial.distance.cdist(members_m, other_m).min(initial=_FAR_M) for other_m in self._hub_m
            ]
            for member_m in members_m:
                self._add_member(hub, member_m)

    def _add_member(self, hub: int, member_m: Floats) -> None:
        away_m = np.linalg.norm(self.candidate_m - member_m[:, None], axis=0)
        self._away_m[hub, : self.root] = np.minimum(self._away_m[hub, : self.root], away_m)
        nearer = np.flatnonzero(away_m < self._link_m[hub, : self.root])
        nearer = nearer[self._model.linked(member_m[:, None], self.candidate_m[:, nearer], CLEARANCE_M)]
        self._link_m[hub, nearer] = away_m[nearer]

    def with_slack(self, slack_m: float) -> "Mesh":
        """With a range that is shorter by this much. It cannot be asked for relays."""
        mesh = copy(self)
        mesh.range_m = self.range_m - slack_m
        mesh._model = replace(self._model, range_m=mesh.range_m)
        return mesh

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        """For the candidate nearest to a point."""
        return scipy.spatial.KDTree(self.candidate_m.T)

    def place_m(self, node: int, near_m: Floats) -> Floats:
        """Of a candidate, or of a hub's member that is nearest to a point."""
        if node < self.root:
            return self.candidate_m[:, node]
        members_m = self._hub_m[node - self.root]
        return np.asarray(members_m[np.linalg.norm(members_m - near_m, axis=1).argmin()])

    def _pairs_linked(self, first: Ints, second: Ints) -> Bools:
        """A profile is always laid from the same end, so that a link is one in both directions."""
        lower, higher = np.sort([first, second], axis=0)
        return self._model.linked(self.candidate_m[:, lower], self.candidate_m[:, higher], CLEARANCE_M)

    def links(self, nodes: Ints, others: Ints) -> tuple[Bools, Floats]:
        """Whether each node is linked to each other one, and how far apart they are."""
        away_m = scipy.spatial.distance.cdist(self._node_m[nodes], self._node_m[others])
        linked = away_m <= self.range_m * (1 + 5e-13)
        if not self._model.ground.is_flat:
            row, column = np.nonzero(linked & (nodes < self.root)[:, None] & (others < self.root) & (away_m > 0))
            linked[row, column] = self._pairs_linked(nodes[row], others[column])
        for own, given, distance_m, flags in ((nodes, others, away_m, linked), (others, nodes, away_m.T, linked.T)):
            for place in np.flatnonzero(own >= self.root):
                distance_m[place] = self._away_m[own[place] - self.root, given]
                flags[place] = self._link_m[own[place] - self.root, given] <= self.range_m * (1 + 5e-13)
        return linked, away_m

    def adjacency(self) -> tuple[Bools, Bools]:
        """Which candidates are linked, directly or through a hub; and which are linked to a gateway."""
        candidates = np.arange(self.root)
        linked, _ = self.links(candidates, candidates)
        by_hub, _ = self.links(self.hubs, candidates)
        return linked | (by_hub.T.astype(np.float32) @ by_hub > 0), by_hub[0]

    def parts(self, layout: list[int]) -> tuple[Ints, Ints]:
        """The hubs and these UAVs, and for each the number of its connected part; the gateways' is 0."""
        nodes = np.array([*self.hubs, *layout], int)
        return nodes, scipy.sparse.csgraph.connected_components(self.links(nodes, nodes)[0], directed=False)[1]

    def with_paths(self, layout: list[int]) -> list[int]:
        """The UAVs that have one."""
        _, part = self.parts(layout)
        return [column for column, number in zip(layout, part[len(self.hubs) :], strict=True) if not number]

    def allowed(self, others: list[int], options: Ints) -> Ints:
        """The options at which one more UAV has room, and all then have a path. Of very many, some are tried."""
        nodes, part = self.parts(others)
        for number in np.unique(np.append(part[len(self.hubs) :], 0))[::-1]:
            members = nodes[part == number]
            options = self._some(self._in_range(members, self._some(options, 8)))
            options = options[self.links(members, options)[0].any(axis=0)]
        return self.with_room(others, options)

    def _some(self, options: Ints, times: int = 1) -> Ints:
        if len(options) <= times * _MOST_OPTIONS or (times > 1 and self._model.ground.is_flat):
            return options
        return np.sort(np.random.default_rng(len(options)).choice(options, times * _MOST_OPTIONS, replace=False))

    def _distances_m(self, nodes: Ints, options: Ints) -> Floats:
        """From each option to the nearest of these nodes."""
        away_m = self._away_m[nodes[nodes >= self.root, None] - self.root, options].min(axis=0, initial=_FAR_M)
        uav_m = self.candidate_m[:, nodes[nodes < self.root]]
        return np.asarray(np.minimum(away_m, scipy.spatial.KDTree(uav_m.T).query(self.candidate_m[:, options].T)[0]))

    def _in_range(self, nodes: Ints, options: Ints) -> Ints:
        return options[self._distances_m(nodes, options) <= self.range_m * (1 + 5e-13)]

    @cached_property
    def _towards_a_gateway(self) -> Any:
        """For each node, a linked one that is a hop nearer; found outward from the gateways, a ring at a time."""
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
        """On flat ground the nearest of a ring is linked if any is. Among hills a few are tried, and the highest."""
        if not ring.size:
            return
        for hub in self.hubs[parent[self.hubs] == _UNREACHED]:
            link_m = self._link_m[hub - self.root, ring]
            parent[hub] = ring[link_m.argmin()] if link_m.min() < _FAR_M else _UNREACHED
        tree, is_flat = (
            scipy.spatial.KDTree(self.candidate_m[:, ring].T, balanced_tree=False),
            self._model.ground.is_flat,
        )
        for rank in range(1 if is_flat else _NEAREST_TRIED):
            waiting = np.flatnonzero(parent[: self.root] == _UNREACHED)
            point_m = self.candidate_m[:, waiting].T + np.array([0, 0, rank * self.range_m / 4])
            place = np.asarray(tree.query(point_m, distance_upper_bound=self.range_m * (1 + 1e-9 + rank / 4))[1])
            waiting, nearest = waiting[place < len(ring)], ring[place[place < len(ring)]]
            linked = self._pairs_linked(nearest, waiting)
            parent[waiting[linked]] = nearest[linked]

    @property
    def reached(self) -> Bools:
        """The candidates to which relays could bring a path."""
        return np.asarray(self._towards_a_gateway[: self.root] != _UNREACHED)

    def _next_relay(self, layout: list[int], connected: Ints, cut_off: Ints) -> int | None:
        """The one with a path that comes nearest to those without."""
        _, away_m = self.links(connected, cut_off)
        start, goal = np.unravel_index(away_m.argmin(), away_m.shape)
        options = self.with_room(layout, self._some(self._in_range(connected[[start]], np.arange(self.root))))
        options = options[self.links(connected[[start]], options)[0][0]]
        linked, left_m = self.links(cut_off[[goal]], options)
        if linked.any():
            return int(options[np.where(linked[0], np.abs(left_m[0] - away_m.min() / 2), _FAR_M).argmin()])
        return int(options[left_m.argmin()]) if left_m.min(initial=_FAR_M) < away_m.min() - self.range_m / 3 else None

    def joined(self, layout: list[int]) -> list[int]:
        """With the relays that give every UAV a path: straight across each gap, or else on the way from a gateway."""
        layout = list(layout)
        while True:
            nodes, part = self.parts(layout)
            cut_off = nodes[np.isin(part, part[len(self.hubs) :]) & (part > 0)]
            if not cut_off.size:
                return layout
            relay = self._next_relay(layout, nodes[part == 0], cut_off)
            if relay is not None:
                layout.append(relay)
                continue
            node = int(cut_off[self.links(nodes[part == 0], cut_off)[1].min(axis=0).argmin()])
            while node not in nodes[part == 0]:
                node = int(self._towards_a_gateway[node])
                layout += [node] * (node < self.root and node not in layout)

    def through_stations(self, users: Situation) -> Words:
        """For each user, the candidates that would give a path to a station which has their rate."""
        has_rate = users.with_free_backhaul().station_rates_bps() >= users.needs[RATE]
        bits = np.zeros((len(users.user_ids), (self.root + 63) // 64), np.uint64)
        for hub, stations in enumerate(self._stations):
            bits[has_rate[stations].any(axis=0)] |= pack(self._link_m[None, hub, : self.root] < _FAR_M)
        return bits
