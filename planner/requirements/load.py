"""With `radio.shared`, each user's cell must have the time and the connections for them, and meet their deadline."""

import math
from functools import lru_cache

import numpy as np

from ilacsim.planner.evaluation.assignment import Assignment, time_needed
from ilacsim.planner.evaluation.scan import Constraints, pair_cost
from ilacsim.planner.evaluation.service import Servers, choose_servers
from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.planner.requirements.requirement import Insertion, Layout, Requirement, Shortfalls
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.model.radio import cell
from ilacsim.scenarios.model.radio.propagation import distance_m
from ilacsim.scenarios.model.radio.sharing import offered_bps, positioning_share

_WITHOUT_A_CELL = 3.0
_COMFORTABLE_LOAD = 0.6
_ROOM = np.array([_COMFORTABLE_LOAD, _COMFORTABLE_LOAD, 1.0])
"""A first layout fills each resource of a cell this far."""
_PRICE_OF_A_NEW_CELL = 0.4
_PAIRS_ESTIMATED, _PAIRS_ON_TERRAIN = 30_000, 10_000
_PROPOSALS = 60
_PATIENCE_WITH_LOSSES = 4.0
"""No estimate knows which cell will take in the users of a lost one, so a good layout is found by trying."""


class Load(Requirement):
    """Each item is a user, who falls short by how often they are let down, and by their cell's overload."""

    is_exact = False
    user: Ints

    def __init__(self, situation: Situation, believed: "Load | None" = None) -> None:
        """Take everyone who sends as a load, even if their own needs have been given up.

        With `believed`, the cells that it plans must carry the load in this world, and after any loss to be survived.
        """
        self._situation, self._believed = situation, believed
        self._survives = believed is not None and situation.scenario.planner.survive
        self.patience = _PATIENCE_WITH_LOSSES if self._survives else 1.0
        senders, self._senders = situation.senders
        traffic, radio = self._senders.traffic, situation.scenario.radio
        self._connected = traffic["people"] * cell.connected_share(radio, traffic)
        self._limits = cell.connection_limits(radio, np.array([False, True]))
        """These are the connections of a station, and of a UAV."""
        self._downlink_snr = cell.downlink_snr_per_gain(radio, radio.uav_power_w, is_uav=np.ones(1, bool))
        may_wait = self._connected.sum() > _COMFORTABLE_LOAD * self._limits.min()
        asking = (traffic["session_bps"] > 0) | np.isfinite(traffic["deadline_s"]) | may_wait
        self._items = np.flatnonzero(asking & np.isfinite(self._senders.needs[RATE]))
        self.user = senders[self._items]
        self.is_needed = radio.shared and self.user.size > 0
        self._rates = Constraints.of_rate(self._senders.with_needs(np.full_like(self._senders.needs, 1e3)))
        pairs = _PAIRS_ESTIMATED if pair_cost(situation.scenario) == 1 else _PAIRS_ON_TERRAIN
        self.most_options = max(pairs // max(len(senders), 1), 20)
        self.servers = lru_cache(maxsize=16)(self._choose_servers)
        self._judged = lru_cache(maxsize=16)(self._judge)

    def _choose_servers(self, layout: Layout) -> Servers:
        planned = self._believed.servers(layout).cells if self._believed else None
        return choose_servers(self._situation, layout.uav_m, planned)

    def _judge(self, layout: Layout) -> tuple[Assignment | None, Floats]:
        """Return the assignment of the worst case, which guides the estimates, and each sender's worst shortfall."""
        if (servers := self.servers(layout)).load is None:
            return None, np.full(len(self._connected), _WITHOUT_A_CELL)
        losses = servers.loads_after_each_loss(self._situation, layout.uav_m) if self._survives else ()
        cases = [servers.load, *(load for _, load, _ in losses)]
        shortfall = np.array(list(map(_shortfall, cases)))
        return cases[self.penalty(shortfall).sum(axis=1).argmax()], shortfall.max(axis=0)

    def shortfall(self, layout: Layout) -> Floats:
        """Return each user's shortfall, which is below 0 by the part of the tolerance that is left."""
        return self._judged(layout)[1][self._items]

    def penalty(self, shortfall: Floats) -> Floats:
        """Charge a step for a user who is missed, and a slope that goes on into the slack."""
        return 0.3 * (shortfall > 0) + np.maximum(shortfall + 0.2, 0)

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """A new cell relieves each user, and the cell that they leave, as far as it would serve them more cheaply."""
        found, before = self._judged(insertion.others)
        gain = self._rates.table["needed_gain"] / self._rates.shortfall(insertion.others.candidate_m[:, options]).T
        cost = time_needed(self._senders, gain, self._downlink_snr).sum(axis=0) + 1e-9
        if found is None:
            return Shortfalls(np.arange(len(self._items)), (before * np.minimum(cost, 1))[:, self._items].T)
        air_time = found.cost[: cell.CONNECTIONS, found.server, np.arange(len(before))].sum(axis=0)
        own_cost = np.where(found.server < 0, 2, air_time) + 1e-9
        price = np.maximum(found.forecast.pressure[found.server], _PRICE_OF_A_NEW_CELL)
        saved = np.maximum(1 - _PRICE_OF_A_NEW_CELL * cost / (price * own_cost), 0)
        same_cell = (found.server[:, None] == np.unique(found.server)) * 1.0
        relief = (saved * own_cost) @ same_cell / (own_cost @ same_cell) @ same_cell.T
        after = before - (before + 0.2) * np.maximum(saved, relief / 2)
        return Shortfalls(np.arange(len(self._items)), after[:, self._items].T)

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """A UAV's users fall short by how much of a cell they take with them."""
        found, shortfall = self._judged(layout)[0], self.shortfall(layout)
        assert found is not None
        cells = len(self._senders.station_ids) + np.array([layout.columns.index(column) for column in columns])
        lose = found.server[self._items, None] == cells
        return Shortfalls(np.arange(len(shortfall)), shortfall[:, None] + lose * (0.1 + found.forecast.pressure[cells]))

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Return the position of the missed user."""
        return self._senders.user_m[:, self._items[item]]

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Propose candidates from all over, as a cell elsewhere may free the time that is lacking here."""
        return insertion.some_of(np.arange(insertion.others.candidate_m.shape[1]), _PROPOSALS)

    def additions(self, layout: Layout) -> list[int]:
        """Where connections run out, put a UAV over each group of neighbours for whom their cells have no room."""
        found, user_m = self._judged(layout)[0], self._senders.user_m
        if found is None or found.forecast.waits.load.max() <= 1:
            return []
        own = found.cost[:, found.server, np.arange(len(found.server))]
        is_left = np.zeros(len(found.server), bool)
        cheapest_first = np.argsort(own.sum(axis=0), kind="stable")
        for server in range(len(found.channel)):
            users = cheapest_first[found.server[cheapest_first] == server]
            is_left[users] = (own[:, users].cumsum(axis=1) > _ROOM[:, None]).any(axis=0)
        left, columns = np.flatnonzero(is_left), list(layout.columns)
        shares = cell.connection_shares(self._senders.scenario.radio, self._senders.traffic, self._limits[1])
        while left.size and len(columns) < layout.candidate_m.shape[1]:
            outermost = left[distance_m(user_m[:, left] - user_m[:, left].mean(axis=1, keepdims=True)).argmax()]
            left = left[np.argsort(distance_m(user_m[:, left] - user_m[:, [outermost]]), kind="stable")]
            size = max(int(np.searchsorted(shares[left].cumsum(), 1, "right")), 1)
            away_m = distance_m(layout.candidate_m - user_m[:, left[:size]].mean(axis=1, keepdims=True))
            away_m[columns] = np.inf
            left, columns = left[size:], [*columns, int(away_m.argmin())]
        return columns[len(layout) :]

    def lower_bound(self, layout: Layout) -> int:
        """No cell carries more than its highest rate for the time that positioning leaves, or connects more people."""
        scenario, met = self._senders.scenario, self._items[self.shortfall(layout) <= 0]
        promised, masts = 1 - scenario.radio.outage_tolerance, int(self._senders.station_serves.sum())
        best = cell.LinkRates.of(scenario.radio, np.array([1e15]), np.inf, np.array([1e15]))
        load = best.packed_share(offered_bps(self._senders.traffic[met]).sum())[0] * promised
        for_the_air = math.ceil(load / max(1 - positioning_share(scenario), 1e-9)) - masts
        beyond_masts = self._connected[met].sum() * promised - (masts and masts * self._limits[0])
        return max(for_the_air, math.ceil(max(beyond_masts, 0) / self._limits[1]))

    def evaluations(self, uavs: int) -> int:
        """Count one forecast for each loss. It needs no new assignment, so two count as one."""
        return 1 + uavs // 2 if self._survives else 1


def _shortfall(found: Assignment) -> Floats:
    miss = found.miss.max(axis=0)
    overload = np.log(np.maximum(found.forecast.pressure[found.server] / _COMFORTABLE_LOAD, 1))
    shortfall = np.where(miss > 1, 0.2 * np.log(np.maximum(miss, 1)) + overload + 0.1, 0.2 * (miss - 1))
    return np.where(found.server < 0, _WITHOUT_A_CELL, np.minimum(shortfall, 2 * _WITHOUT_A_CELL))
