"""This module writes down a plan's backhaul: each uplink and its load, the relays, and the single points of failure."""

from collections.abc import Iterator, Sequence

import numpy as np

from planner.evaluation.service import Service, assess
from planner.evaluation.situation import RATE, Situation
from planner.plan import BackhaulPlan, Link, Plan, SinglePoint
from scenarios.arrays import Floats, Ints
from scenarios.flight.router_cache import router_for
from scenarios.radio.backhaul import BASE, NO_PATH, OUTSIDE, uplink_id
from scenarios.radio.sharing import offered_bps


class BackhaulPaths:
    """These are the paths from a plan's cells to the gateways. Cells are numbered stations first, then UAVs."""

    def __init__(self, situation: Situation, service: Service, uav_m: Floats, cell_ids: Sequence[str]) -> None:
        assert situation.backhaul
        self._situation, self._service, self._uav_m, self._ids = situation, service, uav_m, cell_ids
        self._stations = len(situation.station_ids)
        self._graph = situation.backhaul.graph(situation.station_m, uav_m)
        self._uplink = situation.backhaul.uplinks(situation.station_m, uav_m)
        self._served = (service.server >= 0) & ~service.unmet[RATE]
        self._in_use = np.zeros(len(cell_ids), bool)
        for cell in {*range(self._stations, len(cell_ids)), *service.server[self._served].tolist()}:
            self._in_use[self._path(cell)] = True

    def _path(self, cell: int) -> list[int]:
        """List the cells from this one to the gateway, or none if it has no path."""
        path = []
        while cell >= 0 and self._uplink[cell] != NO_PATH:
            path.append(cell)
            cell = int(self._uplink[cell])
        return path

    def of_uavs(self) -> list[str | None]:
        """Return the id of each UAV's next node."""
        return [uplink_id(node, self._ids) for node in self._uplink[self._stations :].tolist()]

    def relays(self) -> set[int]:
        """Find the UAVs that carry others, and that could all go if backhaul were free."""
        free, service = self._situation.with_free_backhaul(), self._service
        relays: set[int] = set()
        for cell in np.unique(self._uplink[self._in_use & (self._uplink >= self._stations)])[::-1].tolist():
            gone = [cell, *(self._stations + uav for uav in relays)]
            users = np.isin(service.server, gone) | np.isin(service.accuracy.anchors.index, gone).any(axis=0)
            users |= free.scenario.radio.shared
            rest_m = np.delete(self._uav_m, np.array(gone) - self._stations, axis=1)
            if not users.any() or not (assess(free.with_users(users), rest_m).unmet & ~service.unmet[:, users]).any():
                relays.add(cell - self._stations)
        return relays

    def _links(self) -> Iterator[Link]:
        server, cells = self._service.server[self._served], len(self._ids)
        own_users = np.bincount(server, minlength=cells)
        situation = self._situation
        sent_bps = offered_bps(situation.traffic) if situation.scenario.radio.shared else situation.needs[RATE]
        own_bps = np.bincount(server, np.nan_to_num(sent_bps[self._served]), cells)
        users, load_bps = np.zeros(cells, int), np.zeros(cells)
        for cell in np.flatnonzero(own_users).tolist():
            users[self._path(cell)] += own_users[cell]
            load_bps[self._path(cell)] += own_bps[cell]
        for cell in np.flatnonzero(self._in_use).tolist():
            if uplink := uplink_id(self._uplink[cell], self._ids):
                length_m = round(self._graph.edges[cell, self._uplink[cell]]["length_m"], 2)
                yield Link(
                    node=self._ids[cell], uplink=uplink, length_m=length_m, users=users[cell], load_bps=load_bps[cell]
                )

    def _behind(self) -> dict[int, list[int]]:
        """Return, for each node, the cells whose every path leads through it."""
        import networkx as nx

        dominator = nx.immediate_dominators(self._graph.to_directed(), OUTSIDE)
        behind: dict[int, list[int]] = {}
        for cell in np.flatnonzero(self._uplink != NO_PATH).tolist():
            node = cell
            while (node := dominator[node]) != OUTSIDE:
                behind.setdefault(node, []).append(cell)
        return behind

    def _repair_s(self, node: int) -> float | None:
        if node < self._stations:
            return None
        scenario = self._situation.scenario
        router = router_for(scenario)
        x_m, y_m, z_m = self._uav_m[:, node - self._stations].tolist()
        flight_s, _ = router.cost(router.to_post(router.on_ground(*router.airspace.base_m), (x_m, y_m, z_m)))
        return round(scenario.controller.detection_delay_s + scenario.fleet.launch_s + flight_s, 1)

    def _single_points(self) -> Iterator[SinglePoint]:
        server = self._service.server
        would_do = self._situation.rates_bps(self._uav_m) >= np.nan_to_num(self._situation.needs[RATE], nan=1e-300)
        choices = would_do.sum(axis=0)
        for node, cells in self._behind().items():
            if self._in_use[cells].any():
                gone = cells if node == BASE else [*cells, node]
                stranded = self._served & (would_do[gone].sum(axis=0) == choices)
                yield SinglePoint(
                    node=uplink_id(node, self._ids) or "",
                    cells=tuple(self._ids[cell] for cell in cells if self._in_use[cell]),
                    users_cut_off=int((stranded & np.isin(server, cells)).sum()),
                    own_users=int((stranded & (server == node)).sum()),
                    repair_s=self._repair_s(node),
                )

    def plan(self) -> BackhaulPlan:
        """Return the links and the single points of failure, the worst first, as plan.json has them."""
        points = sorted(self._single_points(), key=lambda point: -point.users_cut_off - point.own_users)
        return BackhaulPlan(links=tuple(self._links()), single_points=tuple(points))


def launch_priorities(plan: Plan) -> Floats:
    """Return a priority for each UAV's launch; the highest goes first.

    With backhaul, the next to go is always the chain to a gateway that serves the most users for each launch.
    """
    dependants = plan.dependants()
    if plan.backhaul is None:
        return dependants
    index_of = {uav.id: index for index, uav in enumerate(plan.uavs)}
    uplink_of = {link.node: link.uplink for link in plan.backhaul.links}
    needs = np.eye(len(plan.uavs), dtype=bool)
    for link in plan.backhaul.links:
        node, first = link.node, None
        while node in uplink_of:
            if node in index_of:
                first = index_of[node] if first is None else first
                needs[first, index_of[node]] = True
            node = uplink_of[node]
        if first is not None and link.node not in index_of:
            dependants[first] += sum(user.server == link.node for user in plan.users)
    order: list[int] = []
    waiting = np.ones(len(plan.uavs), bool)
    while waiting.any():
        chains = needs & waiting
        worth = np.where(waiting, chains @ dependants / np.maximum(chains.sum(axis=1), 1), -1)
        chain: Ints = np.flatnonzero(chains[worth.argmax()])
        order += chain[np.argsort(needs[chain].sum(axis=1))].tolist()
        waiting[chain] = False
    return np.asarray(len(order) - np.argsort(order), float)
