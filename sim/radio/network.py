"""The radio network between two changes of the world: it turns occasions into batches."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scenarios.arrays import Ints, Words
from scenarios.schema.bands import SUBCARRIERS_PER_BLOCK
from sim.positioning.estimator_input import EstimatorInput, estimate
from sim.positioning.fixes import Fixes
from sim.radio.association import Association, PlannedAssociation, assign_patterns, associate
from sim.radio.batch import Batch
from sim.radio.channel import Channel
from sim.radio.measurement_report import estimator_input
from sim.radio.measuring import Toas, channel_instants, measure, receiver_for, subcarriers_computed
from sim.radio.predictions import predict
from sim.radio.scene import Scene, set_scene
from sim.radio.tracks import UserTracks
from sim.radio.uplink import best_cells, sample_uplinks
from sim.state.snapshot import Snapshot

QUEUED, IDLE = -1, -2
"""What stands for the carrier of a user without one."""

_BATCH_LINKS = 130_000


class Network:
    """The association, signal patterns and receiver that belong to one snapshot."""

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
        self.occasions_per_batch = _BATCH_LINKS / self._occasion_size()

    def _occasion_size(self) -> float:
        """Roughly the memory that an occasion takes, in links."""
        scenario, association = self.state.situation.scenario, self.association
        others = len(association.live) // (3 if scenario.positioning.interference else 12)
        work = channel_instants(scenario) * (9 / 8 + (len(self._channel.tap_powers) - 1) / 64)
        work *= subcarriers_computed(scenario) / SUBCARRIERS_PER_BLOCK
        return max(len(association.users), 1) * max(len(association.anchors), others, 4) * work

    def batches(self, occasions: Ints, carriers: Ints | None, tracks: UserTracks | None) -> Iterator[Batch]:
        """Compute occasions. With a carrier limit, `carriers` is each user's cell, shape (occasions, all users)."""
        users = len(self.association.users)
        # Only an occasion that is too large on its own is split by users, so rows stay in order.
        step = max(1, int(users * min(1, self.occasions_per_batch)))
        for start in range(0, users, step):
            yield self._batch(self.association.take(slice(start, start + step)), occasions, carriers, tracks)

    def follow(self, occasions: Ints, users: Ints, tracks: UserTracks) -> None:
        """Compute only what the tracks of these users need."""
        places = np.flatnonzero(np.isin(self.association.users, users))
        if places.size:
            scene, _, given, fixes = self._locate(self.association.take(places), occasions)
            tracks.follow(scene, given, fixes)

    def _locate(self, association: Association, occasions: Ints) -> tuple[Scene, Toas, EstimatorInput, Fixes]:
        state, situation = self.state, self.state.situation
        anchor_ids = np.array([state.anchor_ids[anchor] for anchor in association.live], object)
        user_ids = np.array([situation.user_ids[user] for user in association.users], object)
        scene = set_scene(state, self._channel, association, self._user_keys, occasions)
        toas = measure(situation.scenario, self._channel, scene, self._patterns, self._receiver)
        given = estimator_input(situation.scenario, situation.links.model, scene, toas, user_ids, anchor_ids)
        return scene, toas, given, estimate(given, situation.hooks.estimator)

    def _batch(
        self, association: Association, occasions: Ints, carriers: Ints | None, tracks: UserTracks | None
    ) -> Batch:
        state, situation, channel = self.state, self.state.situation, self._channel
        scene, toas, given, fixes = self._locate(association, occasions)
        server, station = best_cells(situation.links, channel, scene)
        held, cell = np.zeros_like(server), server
        if carriers is not None:
            only_reports = situation.only_reports[association.users]
            held = np.where(only_reports, 0, carriers[:, association.users])
            granted = np.where(np.isin(held, association.live), np.searchsorted(association.live, held), -1)
            server = np.where(only_reports, server, granted)
            cell = np.where(server >= 0, server, association.server)
        has_path = np.append(association.has_path, state.has_path is None)[cell]
        cut_off = ~has_path & (cell >= 0)
        uplinks = sample_uplinks(situation.links, channel, scene, server)
        return Batch(
            scene=scene,
            anchor_ids=[state.anchor_ids[anchor] for anchor in association.live],
            needs=situation.needs[:, association.users],
            has_moved=state.mobility.may_move(association.users, 0, scene.times_s[-1]),
            promise=self._planned.promise_at(association.users, scene.user_m),
            toas=toas,
            given=given,
            fixes=fixes,
            tracks=tracks.follow(scene, given, fixes) if tracks else None,
            predictions=predict(situation.links, scene, toas, self._patterns),
            uplinks=replace(uplinks, rate_bps=np.where(cut_off, 0.0, uplinks.rate_bps)),
            station_links=sample_uplinks(situation.links, channel, scene, station),
            idle=held == IDLE,
            queued=held == QUEUED,
            cut_off=cut_off,
            fix_is_stuck=cut_off & situation.scenario.positions_need_a_path,
            reachable=has_path,
            shadowed=channel.model.macro_cell is not None,
        )
