"""This module finds what given UAVs offer each user: as planned, after a loss, and in the worlds that are guarded
against.

A loss is that of one cell or anchor, before anything is planned anew. Nodes are numbered stations first, then UAVs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ilacsim.planner.evaluation import chances
from ilacsim.planner.evaluation.accuracy import Accuracy, judge_anchors, judge_in_layout
from ilacsim.planner.evaluation.assignment import Assignment, Cells, as_flown, assign, demand_of
from ilacsim.planner.evaluation.scan import Constraints
from ilacsim.planner.evaluation.situation import ACCURACY, ONLY, OPT_D, RATE, Anchors, Situation, also_in
from ilacsim.planner.theory.four_anchors import FAULTS, best_fourth_anchors
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.sharing import NO_PATH, backhaul_routes, limited_uplinks

_UAVS_TRIED = 8
_OFTEN_AMBIGUOUS = 2.0
"""At this `Accuracy.second_root`, 1.5 % of fixes are ambiguous."""


def best_uavs(situation: Situation, uav_m: Floats, most: int) -> Ints:
    """Rank each user's best fourth anchors, shape (ranks, users). With no requirement, they are ranked by opt-D."""
    needs = situation.needs.copy()
    needs[OPT_D, ~situation.needs_accuracy] = 1.0
    stations = situation.stations_beside_one_uav().bound()
    constraints = Constraints.of_accuracy(situation.with_needs(needs), stations, floor=1e-30)
    ranked = np.zeros((min(most, uav_m.shape[1]), len(constraints)), int)
    for rows, shortfall in constraints.chunks(uav_m):
        ranked[:, rows] = np.argsort(shortfall, axis=1, kind="stable")[:, : len(ranked)].T
    return ranked


def choose_anchors(situation: Situation, uav_m: Floats) -> Anchors:
    """Choose each user's anchors among the stations and these UAVs.

    Where a fix holds one UAV, it is one that meets most of the user's requirements. Of those, `best_fourth_anchors`
    finds the best for the paper's fix. Any other fix takes the one with the best bound that is seldom ambiguous.
    """
    if situation.anchor_mode == "all" or not uav_m.size:
        return situation.strongest_anchors(uav_m)
    stations = situation.stations_beside_one_uav()
    if situation.papers_fixes is not None:
        ranging = situation.links.air_ranging(situation.air_links(uav_m), situation.uav_power_w(uav_m)[:, None])
        layout_m, variance_m2 = uav_m[:, None].copy(), ranging.variance_m2[None].copy()
        _, (choice,) = best_fourth_anchors(situation.papers_fixes, layout_m, variance_m2)
        return stations.joined(situation.one_uav_each(uav_m, choice))
    ranked = best_uavs(situation, uav_m, most=_UAVS_TRIED)
    asked = np.isfinite(situation.needs[ACCURACY])
    for requirement in np.flatnonzero((asked & (asked.sum(axis=0) > 1)).any(axis=1)):
        # Where no UAV meets all of a user's accuracies, another may meet the rest.
        ranked = np.concatenate([ranked, best_uavs(situation.asking(~ONLY[OPT_D + requirement]), uav_m, most=1)])
    faults = np.full(ranked.shape, np.inf)
    for rank, choice in enumerate(ranked):
        accuracy = judge_in_layout(situation, stations.joined(situation.one_uav_each(uav_m, choice)), uav_m)
        faults[rank] = np.dot(FAULTS, missed_accuracies(accuracy)) + (accuracy.second_root > _OFTEN_AMBIGUOUS)
        if not faults.min(axis=0).any():
            break
    choice = ranked[faults.argmin(axis=0), np.arange(ranked.shape[1])]
    return stations.joined(situation.one_uav_each(uav_m, choice))


@dataclass(frozen=True)
class Servers:
    """These are all users' cells and rates. Cells are numbered stations first, then UAVs."""

    server: Ints
    """A user without a server has −1."""
    rate_bps: Floats
    load: Assignment | None
    """Where cells are shared, this is the assignment of the users who have people."""
    load_miss: Floats
    """This is that assignment's `miss`, for all users."""
    has_path: Bools
    """These cells reach a gateway."""

    @property
    def cells(self) -> Cells:
        """Return what the network is told."""
        return Cells(self.server, self.load.channel if self.load else None)

    def loads_after_each_loss(self, situation: Situation, uav_m: Floats) -> Iterator[tuple[int, Assignment, Floats]]:
        """Yield each node that carries anyone's data in shared cells, with `load` and `load_miss` without it."""
        if self.load is None:
            return
        (index, senders), own = situation.senders, Cells(self.load.server, self.load.channel)
        demand, gains = demand_of(senders, uav_m), senders.planned_gains(uav_m)
        uplink = limited_uplinks(senders.backhaul, senders.station_m, uav_m)
        capacity_bps = senders.scenario.backhaul.capacity_bps
        for node, left in enumerate(uplinks_after_each_loss(senders, uav_m)):
            if node in own.server or np.delete(left != uplink, node).any():
                rerouted = replace(demand, routes=backhaul_routes(left) / capacity_bps) if capacity_bps else demand
                load = as_flown(senders, rerouted, gains * (left != NO_PATH)[:, None], own)
                miss = np.zeros_like(self.load_miss)
                miss[:, index] = load.miss
                yield node, load, miss


@dataclass(frozen=True)
class Service(Servers):
    """A service holds all users' servers, their accuracy, and what they miss."""

    accuracy: Accuracy
    unmet: Bools
    """Misses are marked in the order of REQUIREMENTS, shape (4, users). A missed deadline counts as a missed rate."""
    chance: Floats
    share: float | None
    """Where users are pooled, these are each one's chance of being served, and its mean over the people."""

    @property
    def tolerates_a_miss(self) -> Bools:
        """Mark the pooled users, if the share that is asked for is reached."""
        situation = self.accuracy.situation
        return situation.is_pooled & ((self.share or 0) >= (situation.scenario.served_share or 1))


def choose_servers(situation: Situation, uav_m: Floats, planned: Cells | None = None) -> Servers:
    """Choose each user's cell. Shared cells are assigned anew, unless they are flown as `planned`."""
    has_path = situation.has_path(uav_m)
    gains = situation.planned_gains(uav_m) * has_path[:, None]
    rates_bps = situation.rate_at_bps(gains)
    server = gains.argmax(axis=0) if len(rates_bps) else np.full(len(situation.user_ids), -1)
    load, miss = None, np.zeros((2, len(server)))
    if situation.scenario.radio.shared and len(gains) and situation.traffic["people"].any():
        senders, sending = situation.senders
        if planned is None:
            load = assign(sending, uav_m, gains[:, senders])
        else:
            own = Cells(planned.server[senders], planned.channel)
            load = as_flown(sending, demand_of(sending, uav_m), gains[:, senders], own)
        server[senders], miss[:, senders] = load.server, load.miss
    can_serve = has_path & np.append(situation.station_serves, np.ones(uav_m.shape[1], bool))
    server = np.where(np.append(can_serve, False)[server], server, -1)
    padded_bps = np.concatenate([rates_bps, np.zeros((1, len(server)))])
    return Servers(server, padded_bps[server, np.arange(len(server))], load, miss, has_path)


def missed_accuracies(accuracy: Accuracy) -> Bools:
    """Mark the missed accuracies, shape (3, users). In the paper's fix, an untrusted one only gets a caveat."""
    situation, missed = accuracy.situation, accuracy.shortfall > 1
    if situation.anchor_mode == "all" or situation.scenario.is_predicted:
        missed |= np.isfinite(situation.needs[ACCURACY]) & ~accuracy.trustworthy
    return missed


def assess(situation: Situation, uav_m: Floats, planned: Cells | None = None) -> Service:
    """Verify a deployment against the exact rates and bounds."""
    servers, wanted_bps = choose_servers(situation, uav_m, planned), situation.needs[RATE]
    accuracy = judge_in_layout(situation, choose_anchors(situation, uav_m), uav_m)
    lacks_rate = (servers.rate_bps < wanted_bps) | ((servers.load_miss > 1).any(axis=0) & np.isfinite(wanted_bps))
    unmet = np.concatenate([[lacks_rate], missed_accuracies(accuracy)])
    chance, share = np.zeros(len(wanted_bps)), None
    if situation.is_pooled.any():
        has_rate = chances.Uplinks(situation, uav_m).chance(servers.has_path, servers.server, servers.load_miss)
        is_located = chances.accuracy_chance(accuracy)
        chance, likelier_lack = has_rate * is_located, ONLY[RATE] == (has_rate <= is_located)
        is_left_out = chances.left_out(situation, chance) & likelier_lack & np.isfinite(situation.needs)
        unmet = np.where(situation.is_pooled, is_left_out, unmet)
        share = float(np.average(chance, weights=situation.people))
    return Service(**vars(servers), accuracy=accuracy, unmet=unmet, chance=chance, share=share)


ANCHORS_TRIED = 4
"""The losses of so many of each user's anchors are judged in full: those that the CRLB would miss most."""


def uplinks_after_each_loss(situation: Situation, uav_m: Floats) -> Ints:
    """Return each cell's next node, shape (lost nodes, cells). The lost one has no path."""
    if situation.backhaul:
        return situation.backhaul.uplinks_after_each_loss(situation.station_m, uav_m)
    uplink = limited_uplinks(None, situation.station_m, uav_m)
    return np.where(np.eye(len(uplink), dtype=bool), NO_PATH, uplink)


def rate_is_lost(situation: Situation, uav_m: Floats) -> Bools:
    """Mark the rates that no cell gives without each node, although one gives them with all; shape (nodes, users)."""
    gives = situation.rates_bps(uav_m) >= situation.needs[RATE]
    cells_left = (uplinks_after_each_loss(situation, uav_m) != NO_PATH).astype(np.float32) @ gives
    return gives.any(axis=0) & (cells_left == 0)


def by_need(situation: Situation, anchors: Anchors) -> Ints:
    """Rank each user's slots, shape (slots, users), beginning with the anchor that the CRLB would miss most."""
    return np.lexsort((anchors.variance_m2, -situation.worst_shortfall(anchors.bound().without_each_anchor())), axis=0)


def accuracies_after_a_loss(situation: Situation, anchors: Anchors, uavs: int) -> Iterator[tuple[Ints, Accuracy]]:
    """Yield each user's lost anchor, and what the others give. A weaker one that would stand in is not counted."""
    slots = by_need(situation, anchors)
    for rank in range(min(len(slots), ANCHORS_TRIED)):
        rest = anchors.take(np.delete(slots, rank, axis=0))
        yield anchors.take(slots[[rank]]).index[0], judge_anchors(situation, rest, uavs)


NO_LOSS = -1


class Breach(NamedTuple):
    """A breach holds the requirements that are not met in one world."""

    world: str | None
    """The believed world has the name None."""
    unmet: Bools
    """The requirements that are not met are marked, shape (4, users)."""
    lost: Ints
    """Each user misses them without this node, or with NO_LOSS even with every node."""


def _after_a_loss(name: str | None, situation: Situation, uav_m: Floats, service: Service) -> Iterator[Breach]:
    rate_lost = rate_is_lost(situation, uav_m)
    for node, _, miss in service.loads_after_each_loss(situation, uav_m):
        rate_lost[node] |= (miss > 1).any(axis=0) & np.isfinite(situation.needs[RATE])
    if rate_lost.any():
        yield Breach(name, ONLY[RATE] & rate_lost.any(axis=0), rate_lost.argmax(axis=0))
    if situation.needs_accuracy.any():
        for lost, accuracy in accuracies_after_a_loss(situation, service.accuracy.anchors, uav_m.shape[1]):
            yield Breach(name, np.insert(missed_accuracies(accuracy), RATE, False, axis=0), lost)


def breaches(situation: Situation, uav_m: Floats, service: Service) -> Iterator[Breach]:
    """Yield the breaches of every safeguard. `service` is that of the believed world."""
    survive = situation.scenario.planner.survive
    if survive:
        yield from _after_a_loss(None, situation, uav_m, service)
    for name, there in also_in(situation):
        flown = assess(there, uav_m, planned=service.cells)
        yield Breach(name, flown.unmet, np.full(len(there.user_ids), NO_LOSS))
        if survive:
            yield from _after_a_loss(name, there, uav_m, flown)


def is_safe(situation: Situation, uav_m: Floats, service: Service) -> Bools:
    """Mark the users who miss nothing, in any world and after any loss that is planned for."""
    unmet = [service.unmet, *(breach.unmet for breach in breaches(situation, uav_m, service))]
    return ~np.any(unmet, axis=(0, 1))


def served_in_full(situation: Situation, uav_m: Floats) -> Bools:
    """Mark the users whom UAVs at these positions serve safely."""
    return is_safe(situation, uav_m, assess(situation, uav_m))
