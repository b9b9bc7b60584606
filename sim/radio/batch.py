"""A few occasions, computed: measurements, fixes, rates, and why anyone went without."""

from dataclasses import dataclass

import numpy as np

from planner.search.situation import ACCURACY, HORIZONTAL, OPT_D, RATE, VERTICAL, accuracy_of, accuracy_shortfall
from scenarios.arrays import Bools, Floats, Ints
from sim.positioning.estimator import AMBIGUOUS, NO_FIX, Fixes
from sim.positioning.given import EstimatorInput
from sim.radio.causes import Cause
from sim.radio.measuring import Toas
from sim.radio.predictions import Predictions
from sim.radio.scene import Scene
from sim.radio.uplink import Uplinks

GOOD_FIX_RMSES = 3.0
"""A good fix lies within this many times the RMSE that was asked for."""
GOOD_FIX_OPT_D = 0.5
"""Or, where an opt-D was asked for, its bound reaches this share of it."""


@dataclass(frozen=True)
class Batch:
    """Everything about some users in some occasions. Flat arrays run over users fastest."""

    scene: Scene
    anchor_ids: list[str]
    """Of the live anchors."""
    needs: Floats
    has_moved: Bools
    toas: Toas
    given: EstimatorInput
    fixes: Fixes
    predictions: Predictions
    uplinks: Uplinks
    station_links: Uplinks
    idle: Bools
    queued: Bools

    @property
    def shape(self) -> tuple[int, int]:
        """Occasions and users."""
        return len(self.scene.occasions), len(self.scene.association.users)

    @property
    def error_m(self) -> Floats:
        """Estimate minus truth, shape (3, occasions, users); NaN without a fix."""
        return self.fixes.position_m.T.reshape(3, *self.shape) - self.scene.user_m

    def fix_causes(self) -> Ints:
        """Why each fix is not a good one, or NONE."""
        error_m = self.error_m
        status = self.fixes.status.reshape(self.shape)
        needs = self.needs
        attained = accuracy_of(self.predictions.bound).reshape(3, *self.shape)
        poor = np.hypot(*error_m[:2]) > GOOD_FIX_RMSES * needs[HORIZONTAL]
        poor |= (np.abs(error_m[2]) > GOOD_FIX_RMSES * needs[VERTICAL]) | (attained[0] < GOOD_FIX_OPT_D * needs[OPT_D])
        cause = np.select([status == NO_FIX, status == AMBIGUOUS, poor], [Cause.NO_FIX, Cause.AMBIGUOUS, Cause.NOISE])
        lacking = np.broadcast_to(self.scene.association.fix_cause, self.shape)
        if self.has_moved.any():
            outgrown = self.has_moved & (accuracy_shortfall(needs[ACCURACY, None], attained).max(axis=0) > 1)
            lacking = np.where(outgrown & (lacking == Cause.NONE), Cause.USER_MOVED, lacking)
        return np.where((cause != Cause.NONE) & (lacking != Cause.NONE), lacking, cause)

    def rate_causes(self) -> Ints:
        """Why each user's rate falls short, or NONE. With no requirement, any server will do."""
        uplinks, lacking = self.uplinks, self.scene.association.rate_cause
        needed_bps = np.nan_to_num(self.needs[RATE], nan=1e-300)
        return np.select(
            [
                self.idle,
                uplinks.rate_bps >= needed_bps,
                uplinks.predicted_bps >= needed_bps,
                np.broadcast_to(lacking != Cause.NONE, self.shape),
                self.queued,
            ],
            [Cause.IDLE, Cause.NONE, Cause.FADING, lacking, Cause.QUEUE],
            np.where(self.has_moved, Cause.USER_MOVED, Cause.JITTER),
        )
