"""This module writes down a plan's load, its backhaul, and what fewer UAVs would do.

Each smaller layout is verified as the plan is, and shows what the plan's last UAVs are for.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ilacsim.planner.evaluation import chances
from ilacsim.planner.evaluation.assignment import TOLERANCE_USED, demand_of
from ilacsim.planner.evaluation.service import Service, assess, choose_servers, is_safe
from ilacsim.planner.evaluation.situation import ACCURACY, RATE, Situation
from ilacsim.planner.evaluation.unserved import OutOfReach, UnservedCause
from ilacsim.planner.plan import BackhaulPlan, CellPlan, GivenFleet, Link, Overload, Plan, SinglePoint, SmallerFleet
from ilacsim.planner.theory.queueing import forecast
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.flight.routes import router_for
from ilacsim.scenarios.model.radio import sharing
from ilacsim.scenarios.model.radio.cell import CONNECTIONS
from ilacsim.scenarios.model.radio.rates import rate_law
from ilacsim.scenarios.model.radio.sharing import uplink_id

_USUAL_LOAD = 0.75
"""A cell that keeps its promises is usually about this full."""


def cell_plans(situation: Situation, service: Service, cell_ids: Sequence[str]) -> Iterator[CellPlan]:
    """Yield the plan of each cell, if cells are shared. Channels count from 1."""
    if service.load:
        people = np.bincount(service.server + 1, situation.traffic["people"], len(cell_ids) + 1)[1:]
        rows = zip(cell_ids, service.load.channel + 1, people, *service.load.forecast.load.round(4), strict=True)
        for name, channel, count, up, down, used in rows:
            yield CellPlan(id=name, channel=channel, people=count, load=up, downlink_load=down, connections=used)


def predicted_shares(situation: Situation, service: Service, user: int) -> dict[str, float | None]:
    """Return the fields `share_short` and `share_late` of a user's plan."""
    traffic = situation.traffic[user]
    if not (service.load and traffic["people"]):
        return {}
    short, late = (service.load_miss[:, user] * TOLERANCE_USED * situation.scenario.radio.outage_tolerance).round(4)
    has_sessions, has_a_deadline = traffic["session_bps"] > 0, np.isfinite(traffic["deadline_s"])
    return {"share_short": short if has_sessions else None, "share_late": late if has_a_deadline else None}


def load_reasons(situation: Situation, service: Service, uav_m: Floats, is_last: bool = True) -> dict[int, OutOfReach]:
    """Return, by user, why the load denies a rate that the link would give. Each limit is lifted in turn.

    `is_last` says that more UAVs were of no help, as is the case once all channels are taken.
    """
    senders, sending = situation.senders
    missed = ((service.load_miss > 1).any(axis=0) & (service.rate_bps >= situation.needs[RATE]))[senders]
    if service.load is None or not missed.any():
        return {}
    radio, load = situation.scenario.radio, service.load
    demand = demand_of(sending, uav_m)
    if demand.data_share < 0.5:
        why = OutOfReach(UnservedCause.NO_TIME, {"positioning_share": 1 - demand.data_share})
        return dict.fromkeys(senders[missed].tolist(), why)
    apart = forecast(demand, load.server, np.arange(len(load.channel)), is_cautious=True)
    in_use = np.unique(load.server[load.server >= 0])
    channels = max(math.ceil(apart.asked_load[in_use].sum() / _USUAL_LOAD), radio.channels + 1)
    own_cost, found = load.cost[:CONNECTIONS, load.server, np.arange(len(senders))].max(axis=0), load.forecast
    half_the_misses = (found.short_share + found.late_share) / 2
    waits_most = found.waits.of_sessions + found.waits.past_deadline > half_the_misses
    is_disturbed = apart.short_share + apart.late_share < half_the_misses
    backhaul_is_full = load.forecast.backhaul_load > np.minimum(load.forecast.asked_load, 1)

    def reason(sender: int) -> OutOfReach:
        if waits_most[sender]:
            return OutOfReach(UnservedCause.CONNECTIONS)
        if backhaul_is_full[load.server[sender]]:
            return OutOfReach(UnservedCause.BACKHAUL_FULL)
        if own_cost[sender] > _USUAL_LOAD:
            return OutOfReach(UnservedCause.CROWD)
        if is_disturbed[sender] or (len(in_use) >= radio.channels and is_last):
            return OutOfReach(UnservedCause.SPECTRUM, {"channels_needed": channels, "channels": radio.channels})
        return OutOfReach(UnservedCause.CELL_FULL)

    return {int(senders[sender]): reason(sender) for sender in np.flatnonzero(missed).tolist()}


def overload_of(situation: Situation, service: Service, uav_m: Floats) -> Overload | None:
    """Find the cells that one channel could not carry, in a field plan that gives every user a carrier of their own."""
    scenario, served = situation.scenario, np.flatnonzero(service.server >= 0)
    if scenario.profile != "field" or scenario.radio.shared or not served.size:
        return None
    users = situation.with_users(served)
    gain = demand_of(users, uav_m).links.heard_gain[service.server[served], np.arange(len(served))]
    rate_bps = users.rate_at_bps(gain)
    needed = np.divide(sharing.offered_bps(users.traffic), rate_bps, out=np.zeros(len(served)), where=rate_bps > 0)
    load, overhead = np.bincount(service.server[served], needed), sharing.positioning_share(scenario)
    overloaded = int(((load > 0) & (load + overhead > 1)).sum())
    if not overloaded:
        return None
    spectrum_hz = math.ceil(load.max() + overhead) * float(rate_law(scenario.radio).widths_hz[-1])
    return Overload(cells=overloaded, spectrum_hz=spectrum_hz, positioning_share=round(overhead, 4))


class BackhaulPaths:
    """These are the paths from a plan's cells to the gateways. Cells are numbered stations first, then UAVs."""

    def __init__(self, situation: Situation, service: Service, uav_m: Floats, cell_ids: Sequence[str]) -> None:
        assert situation.backhaul
        self._situation, self._service, self._uav_m, self._ids = situation, service, uav_m, cell_ids
        self._stations = len(situation.station_ids)
        self._graph = situation.backhaul.graph(situation.station_m, uav_m)
        self._uplink = situation.backhaul.uplinks(situation.station_m, uav_m)
        self._served = (service.server >= 0) & ~service.unmet[RATE]
        self._crosses = sharing.backhaul_routes(self._uplink)
        sending = situation.is_uav(uav_m) | np.isin(np.arange(len(cell_ids)), service.server[self._served])
        self._in_use = self._crosses @ sending

    def of_uavs(self) -> Iterator[dict[str, Any]]:
        """Yield the fields `uplink` and `role` of each UAV."""
        relays = self._relays()
        for cell in range(self._stations, len(self._ids)):
            yield {"uplink": uplink_id(self._uplink[cell], self._ids), "role": "relay" if cell in relays else "service"}

    def _relays(self) -> list[int]:
        """Find the UAVs that carry others, and that could all go if backhaul were free."""
        free, service = self._situation.with_free_backhaul(), self._service
        relays: list[int] = []
        for cell in np.unique(self._uplink[self._in_use & (self._uplink >= self._stations)])[::-1].tolist():
            gone = [cell, *relays]
            users = np.isin(service.server, gone) | np.isin(service.accuracy.anchors.index, gone).any(axis=0)
            users |= free.scenario.radio.shared
            rest_m = np.delete(self._uav_m, np.array(gone) - self._stations, axis=1)
            if not users.any() or not (assess(free.with_users(users), rest_m).unmet & ~service.unmet[:, users]).any():
                relays.append(cell)
        return relays

    def _links(self) -> Iterator[Link]:
        situation, crosses = self._situation, self._crosses[:, self._service.server[self._served]]
        sent_bps = sharing.offered_bps(situation.traffic) if situation.scenario.radio.shared else situation.needs[RATE]
        for cell in np.flatnonzero(self._in_use).tolist():
            uplink = uplink_id(self._uplink[cell], self._ids) or ""
            length_m = round(self._graph.edges[cell, self._uplink[cell]]["length_m"], 2)
            users, load_bps = crosses[cell].sum(), np.nansum(sent_bps[self._served][crosses[cell]])
            yield Link(node=self._ids[cell], uplink=uplink, length_m=length_m, users=users, load_bps=load_bps)

    def _behind(self) -> dict[int, list[int]]:
        """Return, for each node, the cells whose every path leads through it."""
        import networkx as nx

        dominator = nx.immediate_dominators(self._graph.to_directed(), sharing.OUTSIDE)
        behind: dict[int, list[int]] = {}
        for cell in np.flatnonzero(self._service.has_path).tolist():
            node = cell
            while (node := dominator[node]) != sharing.OUTSIDE:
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
                gone = cells if node == sharing.BASE else [*cells, node]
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
    resting_on = Counter(name for user in plan.users for name in (user.server, *user.anchors))
    dependants = np.array([resting_on[uav.id] for uav in plan.uavs], float)
    if plan.backhaul is None:
        return dependants
    index_of = {uav.id: index for index, uav in enumerate(plan.uavs)}
    uplink_of = {link.node: link.uplink for link in plan.backhaul.links}
    needs = np.eye(len(plan.uavs), dtype=bool)
    for link in plan.backhaul.links:
        path = [link.node]
        while path[-1] in uplink_of:
            path.append(uplink_of[path[-1]])
        if uavs := [index_of[node] for node in path[:-1] if node in index_of]:
            needs[uavs[0], uavs] = True
            if link.node not in index_of:
                dependants[uavs[0]] += sum(user.server == link.node for user in plan.users)
    order: list[int] = []
    waiting = np.ones(len(plan.uavs), bool)
    while waiting.any():
        chains = needs & waiting
        worth = np.where(waiting, chains @ dependants / np.maximum(chains.sum(axis=1), 1), -1)
        chain: Ints = np.flatnonzero(chains[worth.argmax()])
        order += chain[np.argsort(needs[chain].sum(axis=1))].tolist()
        waiting[chain] = False
    return np.asarray(len(order) - np.argsort(order), float)


_HARDLY_EVER = 1e-9
_LACKS = {
    UnservedCause.BACKHAUL_FULL: "backhaul",
    UnservedCause.SPECTRUM: "spectrum",
    UnservedCause.CONNECTIONS: "connections",
}


def _would_get_their_rate_alone(situation: Situation, uav_m: Floats) -> Bools:
    """Tell who would get their rate if nobody else sent. In a shared cell, fades alone can use up the tolerance."""
    has_rate: Bools = (situation.rates_bps(uav_m) >= situation.needs[RATE]).any(axis=0)
    if not situation.scenario.radio.shared:
        return has_rate
    quiet = situation.traffic.copy()
    quiet["idle_s"] = quiet["session_s"] / _HARDLY_EVER
    quiet["messages_per_s"] *= _HARDLY_EVER
    quiet["reports_per_s"] *= _HARDLY_EVER
    return has_rate & (choose_servers(replace(situation, traffic=quiet), uav_m).load_miss <= 1).all(axis=0)


def _lacks(situation: Situation, uav_m: Floats, service: Service) -> dict[str, Bools]:
    """Tell who lacks what. A rate that is missed has one cause here, and a position may be missed as well."""
    no_rate, no_position = service.unmet[RATE], service.unmet[ACCURACY].any(axis=0)
    has_path = _would_get_their_rate_alone(situation, uav_m)
    has_link = _would_get_their_rate_alone(situation.with_free_backhaul(), uav_m) if situation.backhaul else has_path
    lacks = np.full(len(no_rate), "capacity", object)
    if service.share is not None:  # A pooled user lacks whatever costs most of their chance.
        pooled, located = situation.is_pooled, chances.accuracy_chance(service.accuracy)
        none_serves = chances.all_fail(chances.Uplinks(situation, uav_m).failures, service.has_path)
        link = chances.link_chance(situation, none_serves)
        worst = np.argmin([link, service.chance / (link * located + 1e-30), located], axis=0)
        lacks[pooled] = np.where(worst == 1, "connections", "signal")[pooled]
        no_rate, no_position = np.where(pooled, [worst < 2, worst == 2], [no_rate, no_position])
    for user, why in load_reasons(situation, service, uav_m, is_last=False).items():
        lacks[user] = _LACKS.get(why.cause, "capacity")
    lacks[~has_path], lacks[~has_link] = "backhaul", "signal"
    of_the_rate = {name: no_rate & (lacks == name) for name in ("signal", "capacity", *_LACKS.values())}
    return {**of_the_rate, "position": no_position, "safeguard": ~no_rate & ~no_position}


def _expected(situation: Situation, uav_m: Floats, service: Service) -> Floats:
    """Count each pooled user with their chance, and any other with their promise."""
    return np.where(situation.is_pooled, service.chance, is_safe(situation, uav_m, service))


def _counts(situation: Situation, service: Service, expected: Floats) -> dict[str, Any]:
    people = {user.id: user.people for user in situation.scenario.users if not user.service_area}
    unlocated = (situation.traffic["session_bps"] > 0) & ~service.unmet[RATE] & service.unmet[ACCURACY].any(axis=0)
    counts = np.array([(user in people, people.get(user, 0)) for user in situation.user_ids], float).reshape(-1, 2)
    names = "users_served", "people_served", "users_unlocated", "people_unlocated"
    return dict(zip(names, map(round, [*expected @ counts, *unlocated @ counts]), strict=True))


def of_given_fleets(situation: Situation, uav_m: Floats, larger_m: Sequence[Floats]) -> Iterator[GivenFleet]:
    """Yield what a plan that is cut down to its fleet gives, and then the layouts of larger fleets."""
    for more, posts_m in enumerate([uav_m, *larger_m] if larger_m else []):
        service = assess(situation, posts_m)
        counts = _counts(situation, service, _expected(situation, posts_m, service))
        yield GivenFleet(more_uavs=more, uavs=posts_m.shape[1], **counts)


def of_smaller_fleets(
    situation: Situation, uav_m: Floats, service: Service, smaller_m: dict[int, Floats] | None
) -> tuple[tuple[int | None, ...], tuple[SmallerFleet, ...]]:
    """Return a plan's fields `served_by_uavs` and `smaller_fleets`. `service` is that of its own layout."""
    if smaller_m is None:
        return (), ()
    by_the_plan = _expected(situation, uav_m, service)
    counts, fleets = {uav_m.shape[1]: round(by_the_plan.sum())}, []
    for size, fewer_m in sorted(smaller_m.items()):
        fewer = assess(situation, fewer_m) if uav_m.size else service
        served = _expected(situation, fewer_m, fewer)
        counts[size] = round(served.sum())
        if size in (0, max(smaller_m)):
            lacks, lost = _lacks(situation, fewer_m, fewer), np.maximum(by_the_plan - served, 0)
            lacking = {name: count for name, users in lacks.items() if (count := round(float(lost @ users)))}
            fleets.append(SmallerFleet(uavs=size, **_counts(situation, fewer, served), lacking=lacking))
    return tuple(map(counts.get, range(max(counts) + 1))), tuple(fleets)
