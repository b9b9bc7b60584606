"""A snapshot is a frozen view of a run between two changes.

Occasions are computed from this, never from the live world.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planner.evaluation.situation import Situation
from planner.plan import Plan
from scenarios.arrays import Bools, Floats, Ints
from sim.state.mobility import Mobility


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
    anchor_ids: tuple[str, ...]
    uav_paths: tuple[Callable[[Floats], Floats], ...]
    """Each of these takes times, and returns a UAV's positions of shape (3, times)."""

    def live_anchors(self) -> Ints:
        """Return the stations and UAVs that are sending."""
        return np.append(np.flatnonzero(self.station_up), len(self.station_up) + np.array(self.fleet.serving, int))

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
