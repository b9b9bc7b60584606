"""The state that SimPy processes change, and that occasions are computed from."""

from collections.abc import Callable

import numpy as np
import simpy

from planner.plan import Plan
from planner.search.situation import Situation
from scenarios.arrays import Floats, Ints
from scenarios.schema import Scenario
from sim.operations.fleet import FleetOperations
from sim.state.mobility import Mobility


class World:
    """Anchors are numbered stations first, then UAVs in the order of their first use."""

    def __init__(self, env: simpy.Environment, scenario: Scenario) -> None:
        self.env, self.scenario = env, scenario
        self.situation = Situation.of(scenario)
        self.mobility = Mobility(scenario)
        absent = scenario.absent_at_start()
        self.present = np.array([user.id not in absent for user in scenario.users])
        self.station_up = np.ones(len(scenario.stations), bool)
        self.plans: list[Plan] = []
        self.events: list[tuple[float, str, str, str]] = []
        self.watchers: list[Callable[[], None]] = []
        self.fleet = FleetOperations(env, scenario, self.log, self.before_change)

    def log(self, entity: str, event: str, detail: str = "") -> None:
        """Add a row to events.csv."""
        self.events.append((round(self.env.now, 3), entity, event, detail))

    def before_change(self) -> None:
        """Call this first whenever users, anchors or the plan change, so that occasions see the old state."""
        for watcher in self.watchers:
            watcher()

    @property
    def anchor_ids(self) -> list[str]:
        """The id of every anchor so far."""
        return [*self.situation.station_ids, *(uav.name for uav in self.fleet.uavs)]

    def live_anchors(self) -> Ints:
        """The stations and UAVs that are sending."""
        serving = np.array([uav.serving for uav in self.fleet.uavs], bool)
        return np.flatnonzero(np.concatenate([self.station_up, serving]))

    def anchor_positions_m(self, anchors: Ints, times_s: Floats) -> Floats:
        """Without jitter; shape (3, times, anchors)."""
        stations = len(self.station_up)
        positions_m = np.empty((3, len(times_s), len(anchors)))
        for place, anchor in enumerate(anchors):
            if anchor < stations:
                positions_m[..., place] = self.situation.station_m[:, anchor, None]
            else:
                positions_m[..., place] = self.fleet.uavs[anchor - stations].track.positions_m(times_s)
        return positions_m
