"""The radio network turns occasions into batches, between two changes of the world."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints, Words
from scenarios.schema.bands import SUBCARRIERS_PER_BLOCK
from sim.positioning.estimator_input import EstimatorInput, estimate
from sim.positioning.fixes import Fixes
from sim.radio.association import Association, PlannedAssociation, assign_patterns, associate, lasting_m2
from sim.radio.batch import Batch
from sim.radio.causes import Cause
from sim.radio.channel import Channel
from sim.radio.measurement_report import Declared, estimator_input
from sim.radio.measuring import Toas, channel_instants, measure, receiver_for, subcarriers_computed
from sim.radio.predictions import predict
from sim.radio.scene import Scene, set_scene
from sim.radio.shared_uplinks import SharedUplinks, shared_uplinks
from sim.radio.tracks import UserTracks
from sim.radio.uplink import best_cells, sample_uplinks
from sim.state.snapshot import Snapshot

_BATCH_LINKS = 130_000
_ENOUGH_OCCASIONS, _MOST_BATCHES = 24, 6
"""What stands still is worked out once a batch. So a crowd is split by users, to give each batch more occasions.
A long stretch has at least two batches, for two cores."""


class Carried(NamedTuple):
    """This is what the traffic makes of each user, in one occasion or, with an axis in front, in several."""

    cell: Ints
    """Cells have the world's numbers, and −1 is none."""
    session_bps: Floats
    """This is what a session there gets, or would get if it began now."""


class Network:
    """A network holds the association, signal patterns and receiver that belong to one snapshot."""

    def __init__(
        self, state: Snapshot, planned: PlannedAssociation, channel: Channel, user_keys: Words, time_s: float
    ) -> None:
        self.state = state
        self.association = associate(state, planned, time_s)
        self._planned = planned
        self._channel = channel
        self._user_keys = user_keys
        self._patterns = assign_patterns(state, self.association, time_s)
        self._receiver = receiver_for(self._patterns) if self._patterns else None
        self._shared: SharedUplinks | None = None
        self._stretch, self._positions = 0, (b"", b"")
        self._occasions_per_batch = fitting = _BATCH_LINKS / self._occasion_size()
        self.occasions_at_once = max(2 * fitting, min(_ENOUGH_OCCASIONS, _MOST_BATCHES * fitting))

    def _occasion_size(self) -> float:
        """Return roughly the memory that an occasion takes, in links."""
        scenario, association = self.state.situation.scenario, self.association
        others = len(association.live) // (3 if scenario.positioning.interference else 12)
        work = channel_instants(scenario) * (9 / 8 + (len(self._channel.tap_powers) - 1) / 64)
        work *= subcarriers_computed(scenario) / SUBCARRIERS_PER_BLOCK
        return max(len(association.users), 1) * max(len(association.anchors), others, 4) * work

    def batch_tasks(self, occasions: Ints, carried: Carried | None) -> list[Callable[[], Batch]]:
        """Return tasks that each compute the occasions for some users, without tracks. Shared cells give `carried`."""
        users = len(self.association.users)
        step = max(1, math.ceil(users / math.ceil(len(occasions) / self._occasions_per_batch)))
        why_full = np.full((1, users), Cause.LOAD)
        if carried is not None:
            why_full = self.association.why_full(carried.cell[:, self.association.users])
        parts = (slice(start, start + step) for start in range(0, users, step))
        return [
            partial(self._batch, self.association.take(part), occasions, carried, why_full[:, part]) for part in parts
        ]

    def follow(self, occasions: Ints, users: Ints, tracks: UserTracks) -> None:
        """Compute only what the tracks of these users need."""
        indices = np.flatnonzero(np.isin(self.association.users, users))
        if indices.size:
            scene, _, given, fixes = self._locate(self.association.take(indices), occasions)
            tracks.follow(scene, given, fixes)

    def _locate(self, association: Association, occasions: Ints) -> tuple[Scene, Toas, EstimatorInput, Fixes]:
        state, situation = self.state, self.state.situation
        anchor_ids = np.array([state.anchor_ids[anchor] for anchor in association.live], object)
        user_ids = np.array([situation.user_ids[user] for user in association.users], object)
        scene = set_scene(state, self._channel, association, self._user_keys, occasions)
        toas = measure(situation.scenario, self._channel, scene, self._patterns, self._receiver)
        declared = Declared(
            situation.links.model, situation.indoor[association.users], lasting_m2(situation, association)
        )
        given = estimator_input(situation.scenario, declared, scene, toas, user_ids, anchor_ids)
        return scene, toas, given, estimate(given, situation.hooks.estimator)

    def sample_shared(self, times_s: Floats, stretch: Ints) -> tuple[list[SharedUplinks | None], Floats]:
        """Return at each time the shared cells' arrangement and each user's faded gain. Each new stretch revises it."""
        association = self.association
        if not (association.users.size and association.live.size):
            return [None] * len(times_s), np.zeros((len(times_s), association.users.size))
        scene = set_scene(self.state, self._channel, association, self._user_keys, np.zeros(len(times_s), int), times_s)
        arrangements: list[SharedUplinks | None] = []
        cell = np.empty(scene.user_m.shape[1:], int)
        for moment, number in enumerate(stretch.tolist()):
            if self._shared is None or number != self._stretch:
                positions = scene.user_m[:, moment].tobytes(), scene.posts_m[:, moment].tobytes()
                if self._shared is None or positions != self._positions:
                    self._shared = shared_uplinks(self.state, self._channel, scene, moment)
                self._stretch, self._positions = number, positions
            arrangements.append(self._shared)
            cell[moment] = self._shared.cell
        return arrangements, sample_uplinks(self.state.situation, self._channel, scene, cell).gain

    def _batch(self, association: Association, occasions: Ints, carried: Carried | None, why_full: Ints) -> Batch:
        state, situation, truth, channel = self.state, self.state.situation, self.state.truth, self._channel
        scene, toas, given, fixes = self._locate(association, occasions)
        server, station = best_cells(truth.links, channel, scene)
        if carried is not None:
            cell = carried.cell[:, association.users]
            server = np.where(np.isin(cell, association.live), np.searchsorted(association.live, cell), -1)
        has_path = np.append(association.has_path, state.has_path is None)[server]
        cut_off = ~has_path & (server >= 0)
        uplinks = sample_uplinks(situation, channel, scene, server)
        uplinks = replace(uplinks, rate_bps=np.where(cut_off, 0.0, uplinks.rate_bps))
        return Batch(
            scene=scene,
            anchor_ids=[state.anchor_ids[anchor] for anchor in association.live],
            needs=truth.needs[:, association.users],
            has_moved=state.mobility.may_move(association.users, 0, scene.times_s[-1]),
            promise=self._planned.promise_at(association.users, scene.user_m),
            toas=toas,
            given=given,
            fixes=fixes,
            tracks=None,
            predictions=predict(situation, scene, toas, self._patterns),
            links=uplinks,
            session_bps=None if carried is None else carried.session_bps[:, association.users],
            why_full=why_full,
            station_links=sample_uplinks(situation, channel, scene, station),
            cut_off=cut_off,
            fix_is_stuck=cut_off & truth.scenario.positions_need_a_path,
            reachable=has_path,
        )
