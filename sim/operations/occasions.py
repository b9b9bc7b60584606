"""SimPy says when each occasion and each step of the traffic happens, and arrays compute many of them in one go.

Occasions wait in a queue while nothing changes, and are computed from their snapshot afterwards.

Between two changes of the world, the scheduler of sessions and messages works through the faded links. A link holds its
rate for a *step*: an occasion's period, or a part of it that is no longer than a fade.
"""

import math
from dataclasses import replace
from functools import lru_cache
from operator import call
from typing import NamedTuple

import numpy as np
import simpy

from ilacsim.scenarios.arrays import Floats, Ints, map_in_order
from ilacsim.scenarios.model.radio.cell import LinkRates, bands, connection_limits
from ilacsim.scenarios.model.radio.sharing import NO_PATH, OUTSIDE, positioning_share
from ilacsim.sim import streams
from ilacsim.sim.fleet.sorties import Steps
from ilacsim.sim.operations.world import World
from ilacsim.sim.positioning.tracking.tracker import Tracks
from ilacsim.sim.radio.association import PlannedAssociation
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.radio.measurement_report import UserTracks
from ilacsim.sim.radio.measuring import occasion_times_s
from ilacsim.sim.radio.network import Carried, Listener, Network
from ilacsim.sim.radio.uplink import Arrangement
from ilacsim.sim.traffic.cells import CellLog, MessageLog, SharedCells
from ilacsim.sim.traffic.scheduler import USE

_LONGEST_STEP_S = 1.3
_MOST_STEPS = 8
"""An occasion has at most so many steps, so that a long period makes days cheap. Fades then last a whole step."""
_STEPS_AT_ONCE = 1024
_STEPS_OF_A_GEOMETRY = 8
"""Those who move choose their cells anew after this many steps."""


class _Piece(NamedTuple):
    """A piece is a step, or the part of it that lies between two changes."""

    step: int
    start_s: float
    end_s: float


class Traffic:
    """This is a run's traffic. Arrays are over all of the scenario's users, and cells have the world's numbers."""

    def __init__(self, world: World) -> None:
        scenario, situation = world.truth.scenario, world.truth
        self._radio, self._users = scenario.radio, len(situation.user_ids)
        self._steps_per_occasion = min(math.ceil(scenario.positioning.period_s / _LONGEST_STEP_S), _MOST_STEPS)
        self._step_s = scenario.positioning.period_s / self._steps_per_occasion
        self._first_s, self._now_s = scenario.first_occasion_s, 0.0
        self.cells = SharedCells(
            situation.traffic,
            situation.priority,
            streams.for_purpose(streams.entity_keys(scenario.seed, "user", situation.user_ids), "traffic"),
            scenario.duration_s,
            data_share=1 - positioning_share(scenario),
            link_bps=scenario.backhaul.capacity_bps or math.inf,
            release_s=scenario.radio.release_s,
        )
        self.cell_log, self.message_log = CellLog(), MessageLog(self.cells)
        self.is_logged = True
        self._sent, self._sending_s = np.zeros((2, 2, self._users))
        """These are each user's mean power and share of the downlink in the last whole step, and their seconds of both
        so far in this one."""
        self._at_occasions: dict[int, Carried] = {}

    def _start_s(self, step: int) -> float:
        return round(self._first_s + step * self._step_s, 9)

    def advance(self, network: Network, until_s: float) -> None:
        """Run until this time under a network that has been in force since the last call."""
        self.cells.set_present(network.state.present, self._now_s)
        while self._now_s < until_s:
            first = math.floor(round((self._now_s - self._first_s) / self._step_s, 9))
            steps = (step for step in range(first, first + _STEPS_AT_ONCE) if self._start_s(step) < until_s)
            pieces = [
                _Piece(step, max(self._start_s(step), self._now_s), min(self._start_s(step + 1), until_s))
                for step in steps
            ]
            if not pieces:
                return
            self._share(network, pieces)
            self._now_s = pieces[-1].end_s

    def _of_everyone(self, network: Network, cell: Ints) -> Ints:
        every = np.full(self._users, -1)
        every[network.association.users] = np.append(network.association.live, -1)[cell]
        return every

    def _share(self, network: Network, pieces: list[_Piece]) -> None:
        steps = np.array([piece.step for piece in pieces])
        times_s = np.maximum(self._first_s + steps * self._step_s, 0)
        arrangements, gain = network.sample_shared(times_s, steps // _STEPS_OF_A_GEOMETRY)
        delays_s_per_bit = np.full((len(pieces), self._users), np.nan, np.float32)
        current: Arrangement | None = None
        cell = server = np.full(self._users, -1)
        users, power_per_share, message_share = network.association.users, *np.zeros((2, self._users))
        least_downlink_bps = np.maximum(network.state.truth.traffic["downlink_bps"], 1)
        self._set_cells(network, None)
        for number, (piece, arranged) in enumerate(zip(pieces, arrangements, strict=True)):
            if arranged is not current and arranged is not None:
                current, cell = arranged, self._of_everyone(network, arranged.cell)
                server = self._of_everyone(network, arranged.coupling.server)
                power_per_share[users] = arranged.coupling.power_per_share
                message_share[users] = arranged.forecast.message_share if self.is_logged else np.nan
                self._set_cells(network, arranged)
            rates, interference = self._link_rates(users, arranged, gain[number])
            self.cells.set_links(server, rates, power_per_share)
            occasion, within = divmod(piece.step, self._steps_per_occasion)
            starts_an_occasion = occasion >= 0 and not within and piece.start_s <= self._start_s(piece.step)
            session_bps = self.cells.run(piece.start_s, piece.end_s, probe=starts_an_occasion)
            if starts_an_occasion:
                (up_bps, down_bps), hears = session_bps, rates.downlink_bps >= least_downlink_bps
                self._at_occasions[occasion] = Carried(cell, up_bps, down_bps, hears)
            delays_s_per_bit[number] = 1 / np.maximum(rates.uplink_bps(message_share), 1e-9)
            self._account(network, arranged, piece, interference)
        self.message_log.predict([piece.start_s for piece in pieces], pieces[-1].end_s, delays_s_per_bit)

    def _set_cells(self, network: Network, arranged: Arrangement | None) -> None:
        live, anchors = network.association.live, len(network.state.anchor_ids)
        uplink, is_limited = np.full(anchors, -1), np.zeros(anchors, bool)
        if arranged is not None:
            uplink[live] = np.where(arranged.uplink >= 0, live[np.maximum(arranged.uplink, 0)], -1)
            is_limited[live] = ~np.isin(arranged.uplink, (OUTSIDE, NO_PATH))
        is_uav = np.arange(anchors) >= len(network.state.station_up)
        self.cells.set_cells(connection_limits(self._radio, is_uav), uplink, is_limited)

    def _link_rates(self, users: Ints, arranged: Arrangement | None, gain: Floats) -> tuple[LinkRates, Floats]:
        """Return everyone's rates, and each cell's interference. Others disturb as they did in the last step."""
        shares = bands(self._radio)
        rates = LinkRates(shares, np.zeros((len(shares), self._users)), np.zeros(self._users))
        if arranged is None:
            return rates, np.zeros(0)
        power, downlink = self._sent[:, users]
        interference = arranged.coupling.at_cells @ power
        downlink_load = np.bincount(arranged.cell + 1, downlink, len(interference) + 1)[1:].astype(float)
        own = arranged.coupling.rates(gain, interference, downlink_load)
        rates.band_bps[:, users], rates.downlink_bps[users] = own.band_bps, own.downlink_bps
        return rates, interference

    def _account(self, network: Network, arranged: Arrangement | None, piece: _Piece, interference: Floats) -> None:
        use, association, span_s = self.cells.take_use(), network.association, piece.end_s - piece.start_s
        if arranged is not None and self.is_logged:
            up, down, connections, _, bps, waiting_bits = (
                np.bincount(arranged.cell + 1, values[association.users], len(association.live) + 1)[1:].astype(float)
                for values in (*use / span_s, self.cells.waiting_bits())
            )
            expected, loads = arranged.forecast, np.minimum(np.add([up, down], 1 - self.cells.state.data_share), 1)
            means = *loads, connections, *expected.load, *expected.load_variance_s, bps, expected.backhaul_load
            when = max(self._start_s(piece.step), 0), span_s
            levels = waiting_bits, *means, interference, expected.interference
            self.cell_log.add(*when, association.live, association.channel, *levels)
        self._sending_s += use[[USE.index("full_power_s"), USE.index("downlink_s")]]
        if piece.end_s >= self._start_s(piece.step + 1):
            self._sent, self._sending_s = self._sending_s / self._step_s, np.zeros((2, self._users))

    def at(self, occasions: Ints) -> Carried:
        """Return what was carried, shape (occasions, users), in past occasions that were not yet asked for."""
        return Carried(*map(np.array, zip(*map(self._at_occasions.pop, occasions.tolist()), strict=True)))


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
        self._stride = 1
        self._backlog: list[tuple[Network, Ints]] = []
        self.listeners: list[Listener] = []
        self.traffic = Traffic(world) if world.truth.scenario.radio.shared and latest_s == math.inf else None
        self._channel = Channel(world.truth.scenario, world.truth.links.model)
        self._waiting: list[int] = []
        self._network: Network | None = None
        self._planned = lru_cache(maxsize=1)(lambda index: PlannedAssociation.of(world.plans[index], world.situation))
        self._tracks = UserTracks(world.scenario) if world.scenario.positioning.track and world.takes_fixes else None
        # Where occasions are skipped, a track is only worked out when it is asked for.
        self._history: list[tuple[Network, Ints]] = []
        self._followed = np.zeros(len(world.present), int)
        world.watchers.append(self._end_snapshot)

    def only_sample(self, stride: int) -> None:
        """Compute one occasion in so many, and no tracks. The traffic goes on through all, without any forecast."""
        self._stride, self._tracks = stride, None
        if self.traffic:
            self.traffic.is_logged = False

    def run(self) -> Steps:
        """Go through the occasions. An occasion comes after the events of the same moment."""
        env, scenario = self.world.env, self.world.scenario
        for occasion in range(scenario.occasion_count):
            time_s = float(occasion_times_s(scenario, np.array(occasion)))
            yield env.timeout(max(time_s + _AFTER_EVENTS_S - env.now, 0))
            since_s = time_s - _MOVING_OCCASIONS * scenario.positioning.period_s
            if occasion % _MOVING_OCCASIONS == 0 and self.world.mobility.anyone_moves(since_s, time_s):
                self.world.announce_change()
            self.world.check_current(self.network.state)
            if self.network.state.has_path != self.world.has_path():  # A UAV that moves has made or broken a link.
                self.world.announce_change()
            if not occasion % self._stride:
                self._waiting.append(occasion)
            if len(self._waiting) + 1 > self.network.occasions_at_once:
                self._close_batch()

    @property
    def network(self) -> Network:
        """Return the network now in force."""
        if self._network is None:
            state, planned = self.world.snapshot(), self._planned(len(self.world.plans) - 1)
            self._network = Network(state, planned, self._channel, self.world.env.now)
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
            self._backlog.append((self.network, np.array(self._waiting)))
            if self._tracks and self._latest_s < math.inf:
                self._history.append(self._backlog[-1])
            first = self._waiting[-1] - self._latest_s / self.world.scenario.positioning.period_s - 1
            self._backlog = [(network, own[own >= first]) for network, own in self._backlog if own[-1] >= first]
            self._waiting = []
        waiting = sum(len(occasions) / network.occasions_at_once for network, occasions in self._backlog)
        if self._latest_s == math.inf and waiting >= _ENOUGH_TO_SHARE:
            self._compute_backlog()

    def _compute_backlog(self) -> None:
        """Compute the backlog. Batches do not depend on each other, but a track does on its past."""
        backlog, self._backlog, tasks = self._backlog, [], []
        for network, occasions in backlog:
            tasks += network.batch_tasks(occasions, self.traffic.at(occasions) if self.traffic else None)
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
        return self._tracks.latest[users], self._tracks.latest_s[users]
