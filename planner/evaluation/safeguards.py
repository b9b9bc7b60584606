"""This module checks a layout, flown as it was planned, under `planner.also_in` and `planner.survive`."""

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
    """A breach holds the requirements that are not met in one world."""

    world: str | None
    """The believed world has the name None."""
    unmet: Bools
    """The requirements that are not met are marked, shape (4, users)."""
    lost: Ints
    """Each user misses them without this node, or with NO_LOSS even with every node."""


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
    """Mark the users whom UAVs at these positions serve safely.

    In the paper's model it does not matter here which of several UAVs can be trusted.
    """
    return is_safe(situation, uav_m, assess(situation, uav_m, prefer_trusted=situation.scenario.is_predicted))
