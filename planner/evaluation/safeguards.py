"""Whether a layout keeps its promises under `planner.also_in` and `planner.survive`, flown as it was planned."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planner.evaluation.assignment import Cells
from planner.evaluation.losses import accuracies_after_a_loss, assignments_after_each_loss, rate_is_lost
from planner.evaluation.other_worlds import also_in
from planner.evaluation.service import Service, assess, missed_accuracies
from planner.evaluation.situation import ACCURACY, RATE, Situation
from scenarios.arrays import Bools, Floats, Ints

NO_LOSS = -1


class Breach(NamedTuple):
    """Requirements that are not met in one world."""

    world: str | None
    """None is the believed one."""
    unmet: Bools
    """Shape (4, users)."""
    lost: Ints
    """The node without which each user misses them, or NO_LOSS."""


def _after_a_loss(name: str | None, situation: Situation, uav_m: Floats, service: Service) -> Iterator[Breach]:
    rate_lost, senders = rate_is_lost(situation, uav_m), situation.senders
    if service.load:
        cells = Cells(service.load.server, service.load.channel)
        for node, left in assignments_after_each_loss(situation.with_users(senders), uav_m, cells):
            rate_lost[node, senders] |= (left.miss > 1).any(axis=0) & np.isfinite(situation.needs[RATE, senders])
    if rate_lost.any():
        unmet = np.zeros_like(service.unmet)
        unmet[RATE] = rate_lost.any(axis=0)
        yield Breach(name, unmet, rate_lost.argmax(axis=0))
    if situation.needs_accuracy.any():
        for lost, accuracy in accuracies_after_a_loss(situation, service.accuracy.anchors, uav_m.shape[1]):
            unmet = np.zeros_like(service.unmet)
            unmet[ACCURACY] = missed_accuracies(accuracy)
            yield Breach(name, unmet, lost)


def breaches(situation: Situation, uav_m: Floats, service: Service) -> Iterator[Breach]:
    """`service` is that of the believed world. Without either key there are none."""
    survive = situation.scenario.planner.survive
    if survive:
        yield from _after_a_loss(None, situation, uav_m, service)
    for name, there in also_in(situation):
        flown = assess(there, uav_m, planned=service.cells)
        yield Breach(name, flown.unmet, np.full(len(there.user_ids), NO_LOSS))
        if survive:
            yield from _after_a_loss(name, there, uav_m, flown)


def is_safe(situation: Situation, uav_m: Floats, service: Service) -> Bools:
    """Who misses nothing, in any world and after any loss that is planned for."""
    unmet = [service.unmet, *(breach.unmet for breach in breaches(situation, uav_m, service))]
    return np.asarray(~np.any(unmet, axis=(0, 1)))


def served_in_full(situation: Situation, uav_m: Floats) -> Bools:
    """The same from positions. In the paper's model it does not matter here which of several UAVs can be trusted."""
    return is_safe(situation, uav_m, assess(situation, uav_m, prefer_trusted=situation.scenario.is_predicted))
