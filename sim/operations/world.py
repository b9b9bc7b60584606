"""This module holds the state of a run, and the only ways to change it. Those who only read it get a snapshot."""

from collections.abc import Callable
from itertools import compress

import numpy as np
import simpy
from numpy.typing import ArrayLike

from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Bools
from ilacsim.scenarios.hooks import Hooks
from ilacsim.scenarios.schema.other_worlds import as_believed, as_it_is
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.backhaul import BackhaulWatch
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.state import Mobility, Snapshot


def _read_only(flags: ArrayLike) -> Bools:
    array = np.array(flags, bool)
    array.flags.writeable = False
    return array


def _with_flag(flags: Bools, index: int, value: bool) -> Bools:
    return _read_only(np.where(np.arange(len(flags)) == index, value, flags))


class World:
    """The world holds who is there, which stations work, the plans and the fleet."""

    def __init__(
        self, env: simpy.Environment, scenario: Scenario, hooks: Hooks, fleet: type[FleetOperations] = FleetOperations
    ) -> None:
        self.env = env
        self.scenario = as_believed(scenario)
        self.situation = Situation.of(self.scenario, hooks)
        self.truth = Situation.of(as_it_is(scenario), hooks) if scenario.actual else self.situation
        """This is the situation under `[actual]`. The controller and the estimator get `situation`, and never this."""
        self.takes_fixes = self.truth.scenario.wants_fixes or bool(hooks.estimator or hooks.controller)
        self.mobility = Mobility(self.truth.scenario)
        absent = scenario.absent_at_start()
        self.present = _read_only([user.id not in absent for user in scenario.users])
        self.station_up = _read_only(scenario.stations_are_up(0))
        self.plans: tuple[Plan, ...] = ()
        self.events: list[tuple[float, str, str, str]] = []
        self.watchers: list[Callable[[], None]] = []
        self.fleet = fleet(env, scenario, self.log, self.announce_change)
        self.backhaul = BackhaulWatch(self.truth.backhaul, self.log) if self.truth.backhaul else None

    def log(self, entity: str, event: str, detail: str = "") -> None:
        """Add a row to events.csv."""
        self.events.append((round(self.env.now, 3), entity, event, detail))

    def announce_change(self) -> None:
        """Tell the watchers that their snapshots end at this moment."""
        for watcher in self.watchers:
            watcher()
        if self.backhaul:  # So that its log has the very moment, and not the next occasion's.
            self.env.timeout(0).callbacks.append(self._look_at_the_paths)

    def _look_at_the_paths(self, _: simpy.Event) -> None:
        self.has_path()

    def set_present(self, user: int, present: bool, /) -> None:
        """Let a user appear or leave."""
        self.announce_change()
        self.present = _with_flag(self.present, user, present)

    def set_station_up(self, station: int, up: bool, /) -> None:
        """Let a station fail or return."""
        self.announce_change()
        self.station_up = _with_flag(self.station_up, station, up)

    def adopt(self, plan: Plan) -> None:
        """Put a plan into effect. The fleet already has its posts."""
        self.announce_change()
        self.plans += (plan,)

    @property
    def anchor_ids(self) -> tuple[str, ...]:
        """Return the id of every anchor so far."""
        return (*self.situation.station_ids, *(uav.name for uav in self.fleet.uavs))

    def has_path(self) -> tuple[bool, ...] | None:
        """Return whether each anchor that is sending has a path to the outside, or None where backhaul is free."""
        if self.backhaul is None:
            return None
        uavs = [uav for uav in self.fleet.uavs if uav.serving]
        cell_ids = [*compress(self.situation.station_ids, self.station_up), *(uav.name for uav in uavs)]
        uav_m = np.array([uav.track.at(self.env.now).position for uav in uavs]).reshape(-1, 3).T
        return self.backhaul.has_path(self.env.now, cell_ids, self.truth.station_m[:, self.station_up], uav_m)

    def snapshot(self) -> Snapshot:
        """Return the state now."""
        return Snapshot(
            situation=self.situation,
            truth=self.truth,
            mobility=self.mobility,
            plan=self.plans[-1],
            present=self.present,
            station_up=self.station_up,
            fleet=self.fleet.status(),
            has_path=self.has_path(),
            takes_fixes=self.takes_fixes,
            anchor_ids=self.anchor_ids,
            uav_paths=tuple(uav.track.positions_m for uav in self.fleet.uavs),
        )

    def check_current(self, snapshot: Snapshot) -> None:
        """Stop the run if something changed unannounced: its tables would be wrong from here on."""
        if not (
            snapshot.plan is self.plans[-1]
            and snapshot.present is self.present
            and snapshot.station_up is self.station_up
            and snapshot.fleet == self.fleet.status()
        ):
            raise RuntimeError(f"the world changed before {self.env.now:g} s without `announce_change`; this is a bug")
