"""This module says where the users truly are."""

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.schema.places import Event
from scenarios.schema.scenario import Scenario, positions_m


class Mobility:
    """Mobility keeps each moving user's path as corners of time, x and y. A new move cuts the one before it short."""

    def __init__(self, scenario: Scenario) -> None:
        self._ground = scenario.ground
        self.start_m = positions_m(scenario.users)
        self.paths: dict[int, Floats] = {}
        index = {user.id: number for number, user in enumerate(scenario.users)}
        for event in sorted(scenario.events, key=lambda event: event.at_s):
            if event.type == "user_moves":
                self._add(index[event.id], event)

    def _add(self, user: int, event: Event) -> None:
        here_m = self.positions_m(np.array([user]), np.array([event.at_s]))[:2, 0]
        points_m = np.concatenate([here_m, np.array(event.waypoints_m, float).T], axis=1)
        times_s = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points_m)))]) / event.speed_mps
        if event.times_s:
            # A track that starts at once, but elsewhere, is walked to first.
            times_s[1:] = np.array(event.times_s) + (times_s[1] if event.times_s[0] == 0 else 0)
        earlier = self.paths.get(user, np.zeros((3, 0)))
        moved = np.concatenate([[event.at_s + times_s], points_m])
        self.paths[user] = np.concatenate([earlier[:, earlier[0] < event.at_s], moved], axis=1)

    def positions_m(self, users: Ints, times_s: Floats) -> Floats:
        """Return the users' positions, shape (3, times, users). Each keeps their height above the ground."""
        positions = np.repeat(self.start_m[:, None, users], len(times_s), axis=1)
        for index in np.flatnonzero(np.isin(users, list(self.paths))):
            path = self.paths[users[index]]
            positions[:2, :, index] = [np.interp(times_s, path[0], axis) for axis in path[1:]]
        return self._ground.lifted_m(positions)

    def stand(self, users: Ints, times_s: Floats) -> Bools:
        """Return who is not under way, shape (times, users)."""
        stand = np.ones((len(times_s), len(users)), bool)
        for index in np.flatnonzero(np.isin(users, list(self.paths))):
            path = self.paths[users[index]]
            is_a_halt = np.concatenate([[True], ~np.diff(path[1:3]).any(axis=0), [True]])
            stand[:, index] = is_a_halt[np.searchsorted(path[0], times_s, side="right")]
        return stand

    def may_move(self, users: Ints, from_s: float, to_s: float) -> Bools:
        """Return which users' paths overlap an interval of time."""
        moving = [user for user, path in self.paths.items() if path[0, 0] <= to_s and path[0, -1] >= from_s]
        return np.isin(users, moving)
