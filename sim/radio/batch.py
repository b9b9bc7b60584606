"""A batch holds a few computed occasions: measurements, fixes, rates, and why anyone went without."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planner.evaluation.situation import (
    ACCURACY,
    HORIZONTAL,
    OPT_D,
    VERTICAL,
    accuracy_of,
    accuracy_shortfall,
)
from scenarios.arrays import Bools, Floats, Ints
from sim.positioning.estimator_input import EstimatorInput
from sim.positioning.fixes import AMBIGUOUS, NO_FIX, Fixes
from sim.positioning.tracking.tracker import Tracks
from sim.radio.association import Promise
from sim.radio.causes import LACKS, Cause
from sim.radio.measuring import Toas
from sim.radio.predictions import Predictions
from sim.radio.scene import Scene
from sim.radio.uplink import UplinkSamples

GOOD_FIX_RMSES = 3.0
"""A good fix lies within this many times the RMSE that was asked for, or for an opt-D its own √CRLB."""
GOOD_FIX_OPT_D = 0.5
"""Under this share of the opt-D that was asked for, the geometry is too poor for its √CRLB to be a measure."""


@dataclass(frozen=True)
class Batch:
    """A batch holds everything about some users in some occasions. Flat arrays run over users fastest."""

    scene: Scene
    anchor_ids: list[str]
    """These are the ids of the live anchors."""
    needs: Floats
    has_moved: Bools
    promise: Promise
    toas: Toas
    given: EstimatorInput
    fixes: Fixes
    tracks: Tracks | None
    predictions: Predictions
    links: UplinkSamples
    """These are the links to each user's cell, as if they had it to themselves."""
    session_bps: Floats | None
    """In shared cells, this is what a session gets, or would get if it began now."""
    why_full: Ints
    """This is the cause, should a user's shared cell run out of time."""
    station_links: UplinkSamples
    cut_off: Bools
    """This is true where the user's cell has no path to the outside."""
    fix_is_stuck: Bools
    """This is true where the user's position has to get out, and cannot."""
    reachable: Bools
    """This is true where the user's reports reach the controller."""

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of occasions and of users."""
        return len(self.scene.occasions), len(self.scene.association.users)

    @cached_property
    def uplinks(self) -> UplinkSamples:
        """Return each user's link, with the rate that their share of the cell gives."""
        return self.links if self.session_bps is None else replace(self.links, rate_bps=self.session_bps)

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
        opt_d, *bounds_m = attained
        # An opt-D is a volume, so the fix's own √CRLB stands for it; widened, where far less was asked than that.
        scale = np.maximum((opt_d / self.needs[OPT_D]) ** (1 / 6) / 2, 1)
        too_large = opt_d < GOOD_FIX_OPT_D * self.needs[OPT_D]
        east_m, north_m, up_m = self.error_m
        sizes_m = np.hypot(east_m, north_m), np.abs(up_m)
        for size_m, bound_m, asked_m in zip(sizes_m, bounds_m, self.needs[[HORIZONTAL, VERTICAL]], strict=True):
            too_large |= size_m > GOOD_FIX_RMSES * np.fmin(asked_m, np.where(opt_d > 0, bound_m, 0) * scale)
        return np.asarray(too_large)

    def fix_causes(self) -> Ints:
        """Return why each fix is not a good one, or NONE."""
        status = self.fixes.status.reshape(self.shape)
        needs = self.needs
        attained = accuracy_of(self.predictions.bound).reshape(3, *self.shape)
        poor = self._too_large(attained)
        cause = np.select([status == NO_FIX, status == AMBIGUOUS, poor], [Cause.NO_FIX, Cause.AMBIGUOUS, Cause.NOISE])
        lacking = np.broadcast_to(self.scene.association.fix_cause, self.shape)
        if self.has_moved.any():
            outgrown = self.has_moved & (accuracy_shortfall(needs[ACCURACY, None], attained).max(axis=0) > 1)
            lacking = np.where(outgrown & (lacking == Cause.NONE), Cause.USER_MOVED, lacking)
        cause = np.where((cause != Cause.NONE) & (lacking != Cause.NONE), lacking, cause)
        return np.where(self.fix_is_stuck & ~np.isin(cause, LACKS), Cause.BACKHAUL, cause)

    def rate_causes(self) -> Ints:
        """Return why each user's rate falls short, or NONE. With no requirement, any server will do."""
        lacking, needed_bps = self.scene.association.rate_cause, self.scene.association.needed_bps
        is_lacking = np.broadcast_to(lacking != Cause.NONE, self.shape)
        causes = (
            (self.cut_off, Cause.BACKHAUL),
            (self.uplinks.rate_bps >= needed_bps, Cause.NONE),
            (self.links.rate_bps >= needed_bps, np.where(is_lacking, lacking, self.why_full)),
            (self.uplinks.predicted_bps >= needed_bps, Cause.FADING),
            (is_lacking, lacking),
            (self.uplinks.shadowed & ~self.has_moved, Cause.SHADOWING),
        )
        otherwise = np.where(self.has_moved, Cause.USER_MOVED, Cause.JITTER)
        return np.select([holds for holds, _ in causes], [cause for _, cause in causes], otherwise)
