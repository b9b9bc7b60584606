"""Planning under a limit on carriers per cell."""

import numpy as np

from planner.cover.bits import columns_of, hits, row_sizes
from planner.evaluation.regions import region_bits
from planner.evaluation.scan import Constraints
from planner.evaluation.situation import RATE, Situation
from scenarios.arrays import Bools, Floats, Ints


class _Matching:
    """Users on cells, at most `carriers` a cell. A user who has a cell keeps one as others join."""

    def __init__(self, usable: Bools, carriers: int, preference: Floats) -> None:
        self.carriers = carriers
        self.options = [
            np.flatnonzero(row)[np.argsort(-values[row], kind="stable")].tolist()
            for row, values in zip(usable.T, preference.T, strict=True)
        ]
        self.members: list[list[int]] = [[] for _ in usable]
        self.cell = np.full(usable.shape[1], -1)

    def seat(self, newcomer: int, full: set[int]) -> bool:
        """Find an augmenting path. `full` collects cells from which none can lead, and is not searched."""
        came_from = {cell: newcomer for cell in self.options[newcomer] if cell not in full}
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
                return True
            for user in self.members[cell]:
                for other in self.options[user]:
                    if other not in came_from and other not in full:
                        came_from[other] = user
                        queue.append(other)
        full.update(came_from)
        return False


def _matched(situation: Situation, rates_bps: Floats) -> tuple[_Matching, set[int]]:
    """Seating in order of priority serves the most users at every priority, as matchings form a matroid."""
    usable = (rates_bps >= situation.needs[RATE]) & situation.has_traffic
    matching = _Matching(usable, situation.scenario.radio.carriers_per_cell or 0, rates_bps)
    full: set[int] = set()
    for user in np.argsort(-situation.priority, kind="stable").tolist():
        matching.seat(user, full)
    return matching, full


def match_carriers(situation: Situation, rates_bps: Floats) -> Ints:
    """A cell for as many users as can have their rate, and −1 for the rest."""
    return _matched(situation, rates_bps)[0].cell


def add_capacity(situation: Situation, candidate_m: Floats, start: list[int], most: float) -> list[int]:
    """Add UAVs, up to `most` in all, until every user whom a UAV can reach has a carrier."""
    users = situation.with_users(situation.has_traffic)
    constraints = Constraints.of_rate(users)
    bits = region_bits(constraints, candidate_m)
    layout = list(start)
    choices = row_sizes(bits)
    matching, full = _matched(users, users.rates_bps(candidate_m[:, layout]))
    while len(layout) < most:
        waiting = np.flatnonzero((matching.cell < 0) & (choices > 0))
        if not waiting.size:
            break
        # Start from the user with the fewest choices, and fill the new cell as far as possible.
        urgent = waiting[np.lexsort((choices[waiting], -users.priority[waiting]))[0]]
        options = np.setdiff1d(columns_of(bits[urgent]), layout)
        if not options.size:
            choices[urgent] = 0
            continue
        options = options[:: len(options) // 2000 + 1]
        movable = np.flatnonzero(np.isin(matching.cell, list(full)))
        direct, relieved = (hits(bits[group], options).sum(axis=0) for group in (waiting, movable))
        nearness = constraints.take(np.array([urgent])).shortfall(candidate_m[:, options])[0]
        filled = np.minimum(direct + relieved, matching.carriers)
        layout.append(int(options[np.lexsort((nearness, -direct, -filled))[0]]))
        for user in np.flatnonzero(hits(bits, np.array(layout[-1:]))[:, 0]):
            matching.options[user].append(len(matching.members))
        matching.members.append([])
        full = set()
        for user in waiting[np.argsort(-users.priority[waiting], kind="stable")].tolist():
            matching.seat(user, full)
    return layout


def seated_count(situation: Situation, uav_m: Floats) -> int:
    """Users who get both their rate and a carrier."""
    return int((match_carriers(situation, situation.rates_bps(uav_m)) >= 0).sum())


def fewest_for_load(situation: Situation, seated: int) -> int:
    """A lower bound on the UAVs that seat this many users: the stations can only take so many."""
    carriers = situation.scenario.radio.carriers_per_cell or 1
    return max(0, -(-(seated - seated_count(situation, np.zeros((3, 0)))) // carriers))
