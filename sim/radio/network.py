"""The radio network turns occasions into batches, which hold measurements, fixes, rates, and why anyone went
without.

A good fix has the status `ok`, and lies within three times each RMSE that was asked for. Where an opt-D was asked for,
the fix's bound must reach half of it, and the fix must lie within three times its own √CRLB on both axes. If that bound
is over 64 times better than was asked, the limit is instead 1.5 times the √CRLB that the opt-D asked for would have.

A cell that is crowded by the users of one that failed has that failure as its cause, and not `load`. An event's
recovery ends once none of the users whom it hit lacks a UAV, a mast or a plan.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ilacsim.planner.evaluation.situation import ACCURACY, accuracy_of, accuracy_shortfall
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.sim.positioning.estimator import EstimatorInput, estimate
from ilacsim.sim.positioning.fixes import AMBIGUOUS, NO_FIX, Fixes
from ilacsim.sim.positioning.tracking.tracker import Tracks
from ilacsim.sim.radio.association import LACKS, Association, Cause, PlannedAssociation, assign_patterns, associate
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.radio.measurement_report import Declared, UserTracks, estimator_input
from ilacsim.sim.radio.measuring import Scene, Toas, link_size, measure, receiver_for, set_scene
from ilacsim.sim.radio.predictions import Predictions, predict
from ilacsim.sim.radio.uplink import Arrangement, UplinkSamples, arrange_cells, best_cells, sample_uplinks
from ilacsim.sim.state import Snapshot

GOOD_FIX_RMSES = 3.0
"""A good fix lies within this many times the RMSE that was asked for, or for an opt-D its own √CRLB."""
GOOD_FIX_OPT_D = 0.5
"""Under this share of the opt-D that was asked for, the geometry is too poor for its √CRLB to be a measure."""


@dataclass(frozen=True)
class Batch:
    """A batch holds everything about some users in some occasions. Flat arrays run over users fastest."""

    scene: Scene
    takes_fixes: bool
    """If this is false, nobody measures any anchor."""
    anchor_ids: list[str]
    """These are the ids of the live anchors."""
    needs: Floats
    strayed: Ints
    """This is the cause, should a user be out of reach because they or the UAVs are not where a plan has them."""
    promise_m: Floats
    """This is what the plan expects and promises, as `PlannedAssociation.promise_at` gives it."""
    toas: Toas
    given: EstimatorInput
    fixes: Fixes
    predictions: Predictions
    links: UplinkSamples
    """These are the links to each user's cell, as if they had it to themselves."""
    carried: "Carried | None"
    """This is what shared cells make of these users."""
    why_full: Ints
    """This is the cause, should a user's shared cell run out of time."""
    station_links: UplinkSamples
    cut_off: Bools
    """This is true where the user's cell has no path to the outside."""
    fix_is_stuck: Bools
    """This is true where the user's position has to get out, and cannot."""
    reachable: Bools
    """This is true where the user's reports reach the controller."""
    tracks: Tracks | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of occasions and of users."""
        return len(self.scene.occasions), len(self.scene.association.users)

    @cached_property
    def uplinks(self) -> UplinkSamples:
        """Return each user's link, with the rate that their share of the cell gives."""
        return self.links if self.carried is None else replace(self.links, rate_bps=self.carried.session_bps)

    @property
    def is_short(self) -> Bools:
        """Return whether each user lacks a rate that they need, in either direction."""
        association = self.scene.association
        is_short = self.uplinks.rate_bps < association.needed_bps
        return is_short | (self.carried is not None and self.carried.downlink_bps < association.traffic["downlink_bps"])

    @property
    def error_m(self) -> Floats:
        """Return the estimate less the truth, shape (3, occasions, users), with NaN where there is no fix."""
        return self.fixes.position_m.T.reshape(3, *self.shape) - self.scene.user_m

    @property
    def settled(self) -> Bools:
        """Return whether the planned server, and then all planned anchors, are on station and have a path.

        The shape is (2, occasions, users). A shared cell is not settled while it stands in for one that failed.
        """
        for_rate, for_fix = self.scene.association.settled
        return np.array([for_rate & ~self.cut_off & (self.why_full == Cause.LOAD), for_fix & ~self.fix_is_stuck])

    def _too_large(self, attained: Floats) -> Bools:
        """Return whether each fix's error is more than its user asked for."""
        (opt_d, *bounds_m), (asked_opt_d, *asked_rmses_m) = attained, self.needs[ACCURACY]
        # An opt-D is a volume, so the fix's own √CRLB stands for it; widened, where far less was asked than that.
        scale = np.maximum((opt_d / asked_opt_d) ** (1 / 6) / 2, 1)
        too_large = opt_d < GOOD_FIX_OPT_D * asked_opt_d
        east_m, north_m, up_m = self.error_m
        sizes_m = np.hypot(east_m, north_m), np.abs(up_m)
        for size_m, bound_m, asked_m in zip(sizes_m, bounds_m, asked_rmses_m, strict=True):
            too_large |= size_m > GOOD_FIX_RMSES * np.fmin(asked_m, np.where(opt_d > 0, bound_m, 0) * scale)
        return np.asarray(too_large)

    def fix_causes(self) -> Ints:
        """Return why each fix is not a good one, or NONE."""
        status = self.fixes.status.reshape(self.shape)
        attained = accuracy_of(self.predictions.bound).reshape(3, *self.shape)
        poor = self._too_large(attained)
        cause = np.select([status == NO_FIX, status == AMBIGUOUS, poor], [Cause.NO_FIX, Cause.AMBIGUOUS, Cause.NOISE])
        lacking = np.broadcast_to(self.scene.association.lacks[1], self.shape)
        if self.strayed.any():
            outgrown = accuracy_shortfall(self.needs[ACCURACY, None], attained).max(axis=0) > 1
            lacking = np.where(outgrown & (lacking == Cause.NONE), self.strayed, lacking)
        cause = np.where((cause != Cause.NONE) & (lacking != Cause.NONE), lacking, cause)
        return np.where(self.fix_is_stuck & ~np.isin(cause, LACKS), Cause.BACKHAUL, cause)

    def rate_causes(self) -> Ints:
        """Return why each user's rate falls short, or NONE. With no requirement, any server will do."""
        lacking, needed_bps = self.scene.association.lacks[0], self.scene.association.needed_bps
        is_lacking = np.broadcast_to(lacking != Cause.NONE, self.shape)
        is_unheard = self.carried is not None and ~self.carried.hears & (self.links.rate_bps >= needed_bps)
        causes = (
            (self.cut_off, Cause.BACKHAUL),
            (~self.is_short, Cause.NONE),
            (is_unheard, np.where(is_lacking, lacking, Cause.DOWNLINK)),
            (self.links.rate_bps >= needed_bps, np.where(is_lacking, lacking, self.why_full)),
            (self.uplinks.predicted_bps >= needed_bps, Cause.FADING),
            (is_lacking, lacking),
            (self.strayed != Cause.NONE, self.strayed),
            (self.uplinks.shadowed, Cause.SHADOWING),
        )
        return np.select([holds for holds, _ in causes], [cause for _, cause in causes], Cause.JITTER)


_BATCH_LINKS = 130_000
_ENOUGH_OCCASIONS, _MOST_BATCHES = 24, 6
"""What stands still is worked out once a batch. So a crowd is split by users, to give each batch more occasions.
A long stretch has at least two batches, for two cores."""


Listener = Callable[[Batch], None]


class Carried(NamedTuple):
    """This is what the traffic makes of each user, in one occasion or, with an axis in front, in several."""

    cell: Ints
    """Cells have the world's numbers, and −1 is none."""
    session_bps: Floats
    downlink_bps: Floats
    """These two are what a session there gets, or would get if it began now."""
    hears: Bools
    """This says whether the user hears the cell well enough for their downlink, if they had it to themselves."""


class Network:
    """A network holds the association, signal patterns and receiver that belong to one snapshot."""

    def __init__(self, state: Snapshot, planned: PlannedAssociation, channel: Channel, time_s: float) -> None:
        self.state = state
        self.association = associate(state, planned, time_s)
        if not state.takes_fixes:
            settled = self.association.settled & [[True], [False]]
            self.association = replace(self.association, anchors=self.association.anchors[:0], settled=settled)
        self._anchor_ids = [state.anchor_ids[anchor] for anchor in self.association.live]
        self._planned = planned
        self._channel = channel
        self._patterns = assign_patterns(state, self.association, time_s) if state.takes_fixes else []
        self._receiver = receiver_for(self._patterns) if self._patterns else None
        self._shared: Arrangement | None = None
        self._stretch, self._positions = 0, (b"", b"")
        self._occasions_per_batch = fitting = _BATCH_LINKS / self._occasion_size()
        self.occasions_at_once = max(2 * fitting, min(_ENOUGH_OCCASIONS, _MOST_BATCHES * fitting))

    def _occasion_size(self) -> float:
        """Return roughly the memory that an occasion takes, in links."""
        scenario, association = self.state.situation.scenario, self.association
        others = len(association.live) // (3 if scenario.positioning.interference else 12)
        work = link_size(scenario, len(self._channel.tap_powers))
        return max(len(association.users), 1) * max(len(association.anchors), others, 4) * work

    def batch_tasks(self, occasions: Ints, carried: Carried | None) -> list[Callable[[], Batch]]:
        """Return tasks that each compute the occasions for some users, without tracks. Shared cells give `carried`."""
        users = len(self.association.users)
        step = max(1, math.ceil(users / math.ceil(len(occasions) / self._occasions_per_batch)))
        why_full = np.full((1, users), Cause.LOAD)
        if carried is not None:
            why_full = self.association.why_full(carried.cell[:, self.association.users])
        parts = (slice(start, start + step) for start in range(0, users, step))
        return [partial(self._batch, part, occasions, carried, why_full[:, part]) for part in parts]

    def follow(self, occasions: Ints, users: Ints, tracks: UserTracks) -> None:
        """Compute only what the tracks of these users need."""
        indices = np.flatnonzero(np.isin(self.association.users, users))
        if indices.size:
            scene, _, given, fixes = self._locate(self.association.take(indices), occasions)
            tracks.follow(scene, given, fixes)

    def _locate(self, association: Association, occasions: Ints) -> tuple[Scene, Toas, EstimatorInput, Fixes]:
        state, situation = self.state, self.state.situation
        user_ids = np.array([situation.user_ids[user] for user in association.users], object)
        scene = set_scene(state, self._channel, association, occasions)
        toas = measure(situation.scenario, self._channel, scene, self._patterns, self._receiver)
        indoor = situation.indoor[association.users]
        declared = Declared(situation.links.model, indoor, association.lasting_m2(situation), situation.user_m)
        given = estimator_input(situation.scenario, declared, scene, toas, user_ids, np.array(self._anchor_ids, object))
        return scene, toas, given, estimate(given, situation.hooks.estimator)

    def sample_shared(self, times_s: Floats, stretch: Ints) -> tuple[list[Arrangement | None], Floats]:
        """Return at each time the shared cells' arrangement and each user's faded gain. Each new stretch revises it."""
        association = self.association
        if not (association.users.size and association.live.size):
            return [None] * len(times_s), np.zeros((len(times_s), association.users.size))
        scene = set_scene(self.state, self._channel, association, np.zeros(len(times_s), int), times_s)
        arrangements: list[Arrangement | None] = []
        cell = np.empty(scene.user_m.shape[1:], int)
        for moment, number in enumerate(stretch.tolist()):
            if self._shared is None or number != self._stretch:
                positions = scene.user_m[:, moment].tobytes(), scene.posts_m[:, moment].tobytes()
                if self._shared is None or positions != self._positions:
                    self._shared = arrange_cells(self.state, self._channel, scene, moment)
                self._stretch, self._positions = number, positions
            arrangements.append(self._shared)
            cell[moment] = self._shared.cell
        return arrangements, sample_uplinks(self.state.situation, self._channel, scene, cell).gain

    def _batch(self, part: slice, occasions: Ints, carried: Carried | None, why_full: Ints) -> Batch:
        state, situation, truth, channel = self.state, self.state.situation, self.state.truth, self._channel
        association = self.association.take(part)
        scene, toas, given, fixes = self._locate(association, occasions)
        server, station = best_cells(truth.links, channel, scene)
        if carried is not None:
            carried = Carried._make(values[:, association.users] for values in carried)
            cell = carried.cell
            server = np.where(np.isin(cell, association.live), np.searchsorted(association.live, cell), -1)
        has_path = np.append(association.has_path, state.has_path is None)[server]
        cut_off = ~has_path & (server >= 0)
        uplinks = sample_uplinks(situation, channel, scene, server)
        uplinks = replace(uplinks, rate_bps=np.where(cut_off, 0.0, uplinks.rate_bps))
        has_moved = state.mobility.may_move(association.users, 0, scene.times_s[-1])
        return Batch(
            scene=scene,
            takes_fixes=state.takes_fixes,
            anchor_ids=self._anchor_ids,
            needs=truth.needs[:, association.users],
            strayed=np.where(bool(situation.hooks.controller), Cause.CONTROLLER, has_moved * Cause.USER_MOVED),
            promise_m=self._planned.promise_at(association.users, scene.user_m),
            toas=toas,
            given=given,
            fixes=fixes,
            predictions=predict(situation, scene, toas, self._patterns),
            links=uplinks,
            carried=carried,
            why_full=why_full,
            station_links=sample_uplinks(situation, channel, scene, station),
            cut_off=cut_off,
            fix_is_stuck=cut_off & truth.scenario.positions_need_a_path,
            reachable=has_path,
        )
