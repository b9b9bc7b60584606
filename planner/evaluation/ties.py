"""What UAVs ask of each other: room, and with backhaul a path. A layout is a list of candidates."""

import numpy as np

from planner.evaluation.situation import Situation
from scenarios.arrays import Floats, Ints, Words

SEPARATION_TOLERANCE_M = 1e-9


class Ties:
    """Where backhaul is free, only the room."""

    need_paths = False

    def __init__(self, candidate_m: Floats, separation_m: float) -> None:
        self.candidate_m = candidate_m
        self._least_m = separation_m - SEPARATION_TOLERANCE_M

    def crowded(self, layout: list[int]) -> Ints:
        """The places of the UAVs that are too close to an earlier one."""
        position_m = self.candidate_m[:, layout]
        apart_m2 = sum((axis[:, None] - axis) ** 2 for axis in position_m)
        return np.flatnonzero(np.tril(apart_m2 < self._least_m**2, -1).any(axis=1))

    def with_room(self, others: list[int], options: Ints) -> Ints:
        """The options that are far enough from these UAVs."""
        is_free = np.ones(len(options), bool)
        option_m = self.candidate_m[:, options]
        for other_m in self.candidate_m[:, others].T:
            near = np.flatnonzero(np.abs(option_m[0] - other_m[0]) < self._least_m)
            is_free[near] &= ((option_m[:, near] - other_m[:, None]) ** 2).sum(axis=0) >= self._least_m**2
        return options[is_free]

    def allowed(self, others: list[int], options: Ints) -> Ints:
        """The options at which one more UAV has room, and all then have a path. Of very many, some are tried."""
        return self.with_room(others, options)

    def with_paths(self, layout: list[int]) -> list[int]:
        """The UAVs that have one."""
        return layout

    def hold(self, layout: list[int]) -> bool:
        """Whether every UAV has a path."""
        return len(self.with_paths(layout)) == len(layout)

    def joined(self, layout: list[int]) -> list[int]:
        """With the relays that give every UAV a path."""
        return layout

    def through_stations(self, users: Situation) -> Words:
        """For each user, the candidates that would give a path to a station which has their rate."""
        return np.zeros((len(users.user_ids), 1), np.uint64)
