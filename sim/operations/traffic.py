"""Under a limit on carriers, users queue for one at their cell, hold it for a session, and pause."""

import math
from typing import NamedTuple

import numpy as np
import simpy

from sim import streams
from sim.fleet.sorties import Steps
from sim.operations.occasions import OccasionScheduler
from sim.operations.world import World
from sim.radio.network import IDLE, QUEUED


class Session(NamedTuple):
    """One request for a carrier."""

    user: int
    cell: int
    requested_s: float
    granted_s: float = math.nan
    ended_s: float = math.nan


class Traffic:
    """Users with a rate requirement have traffic; the others leave the carriers alone."""

    def __init__(self, world: World, occasions: OccasionScheduler) -> None:
        self.world = world
        self.occasions = occasions
        self.env = world.env
        users = world.situation.user_ids
        self.held = occasions.carriers = np.full(len(users), IDLE)
        self._finished: list[Session] = []
        self._open: dict[int, Session] = {}
        self._cell = np.full(len(users), -1)
        self._carriers: dict[int, simpy.Resource] = {}
        self._moved: dict[int, simpy.Event] = {}
        self._keys = streams.for_purpose(streams.entity_keys(world.scenario.seed, "user", users), "traffic")
        self._review_pending = False
        world.watchers.append(self._review_soon)
        for user in np.flatnonzero(world.situation.has_traffic).tolist():
            self.env.process(self._user(user))

    def _review_soon(self) -> None:
        if not self._review_pending:
            self._review_pending = True
            self.env.timeout(0).callbacks.append(lambda _: self._review())

    def _review(self) -> None:
        """After a change, wake the users whose cell is another."""
        self._review_pending = False
        association = self.occasions.network.association
        cell = np.full(len(self._cell), -1)
        cell[association.users] = np.append(association.live, -1)[association.server]
        changed = np.flatnonzero(cell != self._cell)
        self._cell = cell
        for user in changed.tolist():
            if user in self._moved:
                self._moved.pop(user).succeed()

    def _user(self, user: int) -> Steps:
        radio, draw = self.world.scenario.radio, 0
        while True:
            session, pause = -np.log(streams.uniform(self._keys[[user]], [draw, draw + 1]))
            draw += 2
            yield from self._session(user, radio.session_s * session)
            if radio.idle_s:
                self.held[user] = IDLE
                yield self.env.timeout(radio.idle_s * pause)

    def _session(self, user: int, left_s: float) -> Steps:
        """Hold a carrier for so long in all, queueing again after each change of cell."""
        env = self.env
        while left_s > 1e-9:
            self.held[user] = QUEUED
            cell = int(self._cell[user])
            moved = self._moved[user] = env.event()
            if cell < 0:
                yield moved
                continue
            if cell not in self._carriers:
                self._carriers[cell] = simpy.Resource(env, self.world.scenario.radio.carriers_per_cell or 1)
            self._open[user] = Session(user, cell, requested_s=env.now)
            with self._carriers[cell].request() as carrier:
                yield carrier | moved
                if not moved.triggered:
                    self.held[user] = cell
                    granted_s = env.now
                    self._open[user] = self._open[user]._replace(granted_s=granted_s)
                    yield env.timeout(left_s) | moved
                    left_s = left_s - (env.now - granted_s) if moved.triggered else 0.0
            self._finished.append(self._open.pop(user)._replace(ended_s=env.now))

    def sessions(self) -> list[Session]:
        """Every request so far, in order of time; those still open end now."""
        every = [*self._finished, *(session._replace(ended_s=self.env.now) for session in self._open.values())]
        return sorted(every, key=lambda session: (session.requested_s, session.user))
