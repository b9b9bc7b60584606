"""SimPy says when each positioning occasion happens, and arrays compute many of them in one go.

Occasions wait in a queue while nothing changes, and are computed from their snapshot afterwards.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import call

import numpy as np
import simpy

from planner.plan import Plan
from scenarios.arrays import Floats, Ints
from scenarios.threads import map_in_order
from sim import streams
from sim.fleet.sorties import Steps
from sim.operations.traffic import Traffic
from sim.operations.world import World
from sim.positioning.tracking.tracker import Tracks
from sim.radio.association import PlannedAssociation
from sim.radio.batch import Batch
from sim.radio.channel import Channel
from sim.radio.network import Network
from sim.radio.scene import occasion_times_s
from sim.radio.tracks import UserTracks

_MOVING_OCCASIONS = 32
_AFTER_EVENTS_S = 1e-6
_ENOUGH_TO_SHARE = 0.5
"""Under this share of what a network takes at once, occasions wait for the next snapshots', to keep cores busy."""


class OccasionScheduler:
    """The scheduler hands every occasion's results to its listeners, each user's in order of time."""

    def __init__(self, world: World, latest_s: float = math.inf) -> None:
        """With `latest_s`, only the occasions that lie so shortly before a `flush` are computed at all."""
        self.world = world
        self._latest_s = latest_s
        self._backlog: list[tuple[Network, Ints]] = []
        self.listeners: list[Callable[[Batch], None]] = []
        self.traffic = Traffic(world) if world.truth.scenario.radio.shared and latest_s == math.inf else None
        self._channel = Channel(world.truth.scenario, world.truth.links.model)
        self._user_keys = streams.entity_keys(world.scenario.seed, "user", world.situation.user_ids)
        self._waiting: list[int] = []
        self._network: Network | None = None
        self._indexed_plan: Plan | None = None
        self._tracks = UserTracks(world.scenario) if world.scenario.positioning.track else None
        # Where occasions are skipped, a track is only worked out when it is asked for.
        self._history: list[tuple[Network, Ints]] = []
        self._followed = np.zeros(len(self._user_keys), int)
        world.watchers.append(self._end_snapshot)

    def run(self) -> Steps:
        """Go through the occasions. An occasion comes after the events of the same moment."""
        env, scenario = self.world.env, self.world.scenario
        for occasion in range(scenario.occasion_count):
            time_s = float(occasion_times_s(scenario, np.array(occasion)))
            yield env.timeout(max(time_s + _AFTER_EVENTS_S - env.now, 0))
            if occasion % _MOVING_OCCASIONS == 0 and self._anyone_moved(time_s):
                self.world.announce_change()
            self.world.check_current(self.network.state)
            if self.network.state.has_path != self.world.has_path():  # A UAV that moves has made or broken a link.
                self.world.announce_change()
            self._waiting.append(occasion)
            if len(self._waiting) + 1 > self.network.occasions_at_once:
                self._close_batch()

    def _anyone_moved(self, time_s: float) -> bool:
        mobility = self.world.mobility
        everyone = np.arange(len(self._user_keys))
        since_s = time_s - _MOVING_OCCASIONS * self.world.scenario.positioning.period_s
        return bool(mobility.paths and mobility.may_move(everyone, since_s, time_s).any())

    @property
    def network(self) -> Network:
        """Return the network now in force."""
        if self._network is None:
            state = self.world.snapshot()
            if state.plan is not self._indexed_plan:
                self._indexed_plan = state.plan
                self._planned = PlannedAssociation.of(state.plan, state.situation)
            self._network = Network(state, self._planned, self._channel, self._user_keys, self.world.env.now)
        return self._network

    def _end_snapshot(self) -> None:
        self._close_batch()
        self._network = None
        if self.traffic:  # It goes on between occasions, so it needs each network from its very start.
            self.world.env.timeout(0).callbacks.append(self._take_snapshot)

    def _take_snapshot(self, _: simpy.Event) -> None:
        self._network = self.network

    def _close_batch(self) -> None:
        if self.traffic and self._network:
            self.traffic.advance(self._network, self.world.env.now)
        if self._waiting:
            if self._tracks and self._latest_s < math.inf:
                self._history.append((self.network, np.array(self._waiting)))
            first = self._waiting[-1] - self._latest_s / self.world.scenario.positioning.period_s - 1
            self._backlog.append((self.network, np.array(self._waiting)))
            self._backlog = [
                (network, occasions[occasions >= first])
                for network, occasions in self._backlog
                if occasions[-1] >= first
            ]
            self._waiting = []
        waiting = sum(len(occasions) / network.occasions_at_once for network, occasions in self._backlog)
        if self._latest_s == math.inf and waiting >= _ENOUGH_TO_SHARE:
            self._compute_backlog()

    def _compute_backlog(self) -> None:
        """Compute the backlog. Batches do not depend on each other, but a track does on its past."""
        backlog, self._backlog = self._backlog, []
        tasks = [
            task
            for network, occasions in backlog
            for task in network.batch_tasks(occasions, self.traffic.at(occasions) if self.traffic else None)
        ]
        for batch in map_in_order(call, tasks, in_turn=bool(self.world.situation.hooks.in_use())):
            if self._tracks and self._latest_s == math.inf:
                batch = replace(batch, tracks=self._tracks.follow(batch.scene, batch.given, batch.fixes))
            for listener in self.listeners:
                listener(batch)

    def flush(self) -> None:
        """Compute the occasions that wait."""
        self._close_batch()
        self._compute_backlog()

    def tracks_of(self, users: Ints) -> tuple[Tracks, Floats]:
        """Return these users' latest points and their times, after a `flush`."""
        assert self._tracks
        for number in range(self._followed[users].min(initial=len(self._history)), len(self._history)):
            network, occasions = self._history[number]
            network.follow(occasions, users[self._followed[users] <= number], self._tracks)
        self._followed[users] = len(self._history)
        return self._tracks.latest_of(users)
