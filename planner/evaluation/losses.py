"""This module finds what users are left with when one cell or anchor is lost, before anything is planned anew.

Nodes are numbered stations first, then UAVs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from planner.evaluation.accuracy import Accuracy, judge_anchors
from planner.evaluation.assignment import Assignment, Cells, as_flown, demand_of
from planner.evaluation.situation import ACCURACY, RATE, Anchors, Situation, accuracy_shortfall
from scenarios.arrays import Bools, Floats, Ints
from scenarios.radio.backhaul import NO_PATH, limited_uplinks
from scenarios.radio.sharing import backhaul_routes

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


def assignments_after_each_loss(senders: Situation, uav_m: Floats, cells: Cells) -> Iterator[tuple[int, Assignment]]:
    """Yield each node that carries anyone's data, with the assignment of the shared cells without it."""
    demand, gains = demand_of(senders, uav_m), senders.planned_gains(uav_m)
    uplink = limited_uplinks(senders.backhaul, senders.station_m, uav_m)
    in_use = np.isin(np.arange(len(gains)), cells.server)
    capacity_bps = senders.scenario.backhaul.capacity_bps
    for node, left in enumerate(uplinks_after_each_loss(senders, uav_m)):
        if in_use[node] or (np.delete(left != uplink, node)).any():
            rerouted = replace(demand, routes=backhaul_routes(left) / capacity_bps) if capacity_bps else demand
            yield node, as_flown(senders, rerouted, gains * (left != NO_PATH)[:, None], cells)


def by_need(situation: Situation, anchors: Anchors) -> Ints:
    """Rank each user's slots, shape (slots, users), beginning with the anchor that the CRLB would miss most."""
    shortfall = accuracy_shortfall(situation.needs[ACCURACY, None], anchors.bound().without_each_anchor()).max(axis=0)
    return np.lexsort((anchors.variance_m2, -shortfall), axis=0)


def accuracies_after_a_loss(situation: Situation, anchors: Anchors, uavs: int) -> Iterator[tuple[Ints, Accuracy]]:
    """Yield each user's lost anchor, and what the others give. A weaker one that would stand in is not counted."""
    slots = by_need(situation, anchors)
    for rank in range(min(len(slots), ANCHORS_TRIED)):
        rest = anchors.take(np.delete(slots, rank, axis=0))
        yield anchors.take(slots[[rank]]).index[0], judge_anchors(situation, rest, uavs)
