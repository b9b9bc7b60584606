"""Which user gets a carrier of which cell, where a cell has only so many."""

import numpy as np

from planner.evaluation.situation import RATE, Situation
from planner.theory.queueing import engset_seats
from scenarios.arrays import Bools, Floats, Ints
from scenarios.radio.sharing import activity

_GRADE_OF_SERVICE = 0.005
"""The share of the sessions that may have to wait."""


class Matching:
    """Users on cells, at most `carriers` a cell. A user who has a cell keeps one as others join."""

    def __init__(self, usable: Bools, carriers: int, preference: Floats) -> None:
        self.carriers = carriers
        self.options = [
            np.flatnonzero(row)[np.argsort(-values[row], kind="stable")].tolist()
            for row, values in zip(usable.T, preference.T, strict=True)
        ]
        self.members: list[list[int]] = [[] for _ in usable]
        self.cell = np.full(usable.shape[1], -1)
        self.full: set[int] = set()
        """The cells from which no augmenting path leads."""

    def add_cell(self, users: Ints) -> None:
        """One more cell, which these users can use."""
        for user in users.tolist():
            self.options[user].append(len(self.members))
        self.members.append([])
        self.full = set()

    def seat_all(self, users: Ints) -> None:
        """In order of priority this serves the most users at every priority, as matchings form a matroid."""
        for user in users.tolist():
            self._seat(user)

    def _seat(self, newcomer: int) -> None:
        """Along an augmenting path, if there is one."""
        came_from = {cell: newcomer for cell in self.options[newcomer] if cell not in self.full}
        queue = list(came_from)
        for cell in queue:
            if len(self.members[cell]) < self.carriers:
                while cell >= 0:
                    user = came_from[cell]
                    left = int(self.cell[came_from[cell]])
                    self.members[cell].append(user)
                    if left >= 0:
                        self.members[left].remove(user)
                    self.cell[user], cell = cell, left
                return
            for user in self.members[cell]:
                for other in self.options[user]:
                    if other not in came_from and other not in self.full:
                        came_from[other] = user
                        queue.append(other)
        self.full.update(came_from)


def seats_per_cell(situation: Situation) -> int:
    """The places that can share a cell's carriers, by Engset's law. All count as the largest and the busiest."""
    radio, traffic = situation.scenario.radio, situation.traffic[situation.has_traffic]
    people, busiest = int(traffic["people"].max(initial=1)), float(activity(traffic).max(initial=1e-9))
    most_waiting = min(_GRADE_OF_SERVICE, radio.outage_tolerance)
    return engset_seats(radio.carriers_per_cell or 0, busiest, most_waiting, people * len(traffic)) // people


def matched(situation: Situation, rates_bps: Floats) -> Matching:
    """A cell for as many users as can have their rate; `cell` is −1 for the rest."""
    usable = (rates_bps >= situation.needs[RATE]) & situation.has_traffic
    matching = Matching(usable, seats_per_cell(situation), rates_bps)
    matching.seat_all(np.argsort(-situation.priority, kind="stable"))
    return matching
