"""A snapshot is a frozen view of a run between two changes, with where the users truly are. Occasions are computed
from it, never from the live world.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.schema.places import Event
from ilacsim.scenarios.schema.scenario import Scenario, positions_m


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
        """Return which users are under way at some moment of an interval of time."""
        meets = {user: (path[0, :-1] <= to_s) & (path[0, 1:] >= from_s) for user, path in self.paths.items()}
        return np.isin(users, [user for user, legs in meets.items() if np.diff(self.paths[user][1:])[:, legs].any()])

    def anyone_moves(self, from_s: float, to_s: float) -> bool:
        """Tell whether any user is under way at some moment of an interval of time."""
        return bool(self.may_move(np.array(list(self.paths), int), from_s, to_s).any())


class PostStatus(NamedTuple):
    """This says who serves for one of the plan's UAVs."""

    uav: int | None
    """This is the number of the UAV on station, or else of one that serves on its way there."""
    lack: str | None
    """This says why nobody is on station, if that is so."""


class FleetStatus(NamedTuple):
    """This is all that the radio needs to know of the fleet, apart from its paths."""

    serving: tuple[int, ...]
    posts: tuple[PostStatus, ...]
    is_deploying: bool = False
    """A user's controller has no posts. This says that its first orders are still being carried out."""


@dataclass(frozen=True)
class Snapshot:
    """Anchors are numbered stations first, then UAVs in the order of their first use."""

    situation: Situation
    """This holds all users and stations, as the scenario lists them."""
    truth: Situation
    """This holds them as they are under `[actual]`."""
    mobility: Mobility
    plan: Plan
    present: Bools
    station_up: Bools
    fleet: FleetStatus
    has_path: tuple[bool, ...] | None
    """This says whether each live anchor has a path to the outside. It is None where backhaul is free."""
    takes_fixes: bool
    anchor_ids: tuple[str, ...]
    uav_paths: tuple[Callable[[Floats], Floats], ...]
    """Each of these takes times, and returns a UAV's positions of shape (3, times)."""

    def as_believed_m(self, users: Ints, user_m: Floats) -> Floats:
        """Move true positions, with the users on the last axis, to the heights and the ground that are believed."""
        if self.truth is self.situation:
            return user_m
        ground = self.situation.scenario.ground
        height_m = ground.lowered_m(self.situation.user_m[:, users])[2]
        return ground.lifted_m(np.array(np.broadcast_arrays(*user_m[:2], height_m)))

    def anchor_positions_m(self, anchors: Ints, times_s: Floats) -> Floats:
        """Return where the anchors are believed to be at these times, without jitter, shape (3, times, anchors)."""
        stations = len(self.station_up)
        positions_m = np.empty((3, len(times_s), len(anchors)))
        for index, anchor in enumerate(anchors):
            if anchor < stations:
                positions_m[..., index] = self.situation.station_m[:, anchor, None]
            else:
                positions_m[..., index] = self.uav_paths[anchor - stations](times_s)
        return positions_m
