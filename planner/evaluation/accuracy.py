"""This module finds the accuracy that a user's anchors give, and how much of it can be promised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planner.evaluation.collisions import with_interference
from planner.evaluation.situation import ACCURACY, Anchors, Situation, accuracy_of, accuracy_shortfall
from planner.theory.bounds import LINEAR_CURVATURE, Bound
from planner.theory.links import PROMISED_SHARE_OF_PLACES
from planner.theory.prediction import predict
from planner.theory.sampling import Fix
from planner.theory.second_root import SAFE_EVIDENCE, ambiguous_share, rootless_share, second_root_evidence
from scenarios.arrays import Bools, Floats

SOLVABLE_CURVATURE = 0.08
"""Past this, noise leaves four anchors without a root in more than 0.1 % of fixes: Φ(−1/(4 × 0.08))."""

_PREDICTED_CURVATURE, _BY_CURVATURE = 0.15, 7.5
"""A prediction grows by the second times the curvature squared, and is not trusted past the first."""
RUN_SCATTER = 1.1
"""A quarter of an hour's RMSE scatters by about 5 % round its own mean, so a promise keeps twice that in hand."""
_PROMISED_FAILURES = 0.025
_ONE_DRAW = 1.73
"""Where fades never pass, a place has one draw of its error. 95 % of circular errors lie within so many RMSEs."""


@dataclass(frozen=True)
class Accuracy:
    """This is what each user's anchors give. Arrays of three rows are in the order of the accuracy requirements."""

    anchors: Anchors
    bound: Bound
    expected: Floats
    """The expected accuracy is the bound, or else the prediction's mean over the shadowing and over time."""
    promised: Floats
    """The promise is the bound, or else the prediction for unlucky shadowing, with room for a run's own scatter."""
    shortfall: Floats
    """The shortfall is that of the promise; see `accuracy_shortfall`."""
    failures: Floats
    """This is above 1 where too many fixes are predicted to fail."""
    by_place: Floats
    """Each realisation of the shadowing scales the horizontal mean square by this; shape (users, realisations)."""
    situation: Situation

    @cached_property
    def second_root(self) -> Floats:
        """Return a figure that is above 1 where a second root is plausible."""
        situation, anchors = self.situation, self.anchors
        evidence = second_root_evidence(situation.scenario, anchors.offset_m, anchors.variance_m2, situation.user_m)
        return SAFE_EVIDENCE / np.maximum(evidence, 1.0)

    @property
    def curvature(self) -> Floats:
        """Return a figure that is above 1 where a first-order error cannot be trusted."""
        most = _PREDICTED_CURVATURE if self.situation.scenario.is_predicted else SOLVABLE_CURVATURE
        return (self.bound.curvature.of_rmse / most) ** 2

    @property
    def trustworthy(self) -> Bools:
        """Tell whether a real estimator can be expected to keep the promise."""
        return (self.second_root <= 1) & (self.curvature <= 1) & (self.failures <= 1)

    def _failed_share(self, matters: Bools) -> Floats:
        """Return the expected share of fixes that are ambiguous or missing. It is complete only where it `matters`."""
        anchors, missing = self.anchors, self.failures * _PROMISED_FAILURES
        # With no anchor to spare, noise can leave no root. A prediction has counted its own failures.
        at_risk = matters & (anchors.heard == 4) & (self.bound.curvature.of_rmse > LINEAR_CURVATURE)
        if at_risk.any() and not self.situation.scenario.is_predicted:
            heard = anchors.take(np.argsort(anchors.variance_m2, axis=0)[:4]).of_users(at_risk)
            missing[at_risk] = rootless_share(heard.offset_m, heard.variance_m2)
        ambiguous = ambiguous_share(SAFE_EVIDENCE / np.maximum(self.second_root, 1e-6))
        return np.where(self.bound.regular, 1 - (1 - missing) * (1 - ambiguous), 1.0)

    def badness(self, to_beat: Floats) -> Floats:
        """Return a figure by which to rank one user's possible anchors; the lowest serves best in flight.

        It is the size of the error over what was asked for, or by opt-D where nothing was. As many failed fixes as a
        promise allows count like an error that is twice as large. A figure above `to_beat` may be left too low.
        """
        opt_d_m = np.maximum(self.promised[0], 1e-150) ** (-1 / 6)
        asked = np.maximum(self.shortfall[0] ** (1 / 6), np.sqrt(self.shortfall[1:].max(axis=0)))
        size = np.where(self.situation.needs_accuracy, asked, opt_d_m)
        failed = self._failed_share(matters=size < to_beat)
        odds = failed / (1.001 - failed)
        return size * (1 + odds / _PROMISED_FAILURES)

    @property
    def overall_shortfall(self) -> Floats:
        """Return a figure that is above 1 where a requirement is missed or the promise cannot be kept."""
        return np.max([*self.shortfall, self.second_root, self.curvature, self.failures], axis=0)


def _centroid(anchors: Anchors, prior_error_m: float) -> tuple[Floats, Floats]:
    """Return the fields `to_centroid_m` and `centroid_weight` of a fix."""
    is_heard = np.isfinite(anchors.variance_m2)
    share = is_heard / np.maximum(is_heard.sum(axis=0), 1)
    to_anchor_m = np.where(is_heard, anchors.offset_m[:2], 0)
    to_centroid_m = (share * to_anchor_m).sum(axis=1)
    away_m2 = (to_centroid_m**2).sum(axis=0)
    spread_m2 = (share * to_anchor_m**2).sum(axis=(0, 1)) - away_m2
    return to_centroid_m.T, 2 / (np.maximum(spread_m2, 2 * away_m2) + prior_error_m**2)


def _predicted(situation: Situation, anchors: Anchors, bound: Bound, on_air: int) -> tuple[Floats, ...]:
    """Predict the fields `expected`, `promised`, `failures` and `by_place` of an `Accuracy`."""
    assert anchors.statistics is not None
    scenario = situation.scenario
    height_per_m = np.zeros_like(situation.user_m) if anchors.height_per_m is None else anchors.height_per_m
    believed_ground = (situation.links.believed or situation.links).model.terrain
    wrong_by_m = scenario.positioning.assumed_height_m - believed_ground.lowered_m(situation.user_m)[2]
    fixes = Fix(
        bound.direction.T,
        anchors.statistics.T,
        anchors.variance_m2.T,
        height_per_m.T,
        wrong_by_m * height_per_m[2],
        *_centroid(anchors, scenario.positioning.prior_error_m),
    )
    found = predict(situation.links, fixes, on_air)
    bent = 1 + _BY_CURVATURE * np.minimum(bound.curvature.of_rmse, _PREDICTED_CURVATURE) ** 2
    square_m2 = found.square_m2.T * bent**2
    regular = bound.regular & (found.failed_share < 1)
    opt_d = regular / np.maximum(np.linalg.det(square_m2.T), 1e-100)
    rmse_m = np.where(regular, np.sqrt(np.abs([square_m2[0, 0] + square_m2[1, 1], square_m2[2, 2]])), np.inf)
    wider = RUN_SCATTER * np.sqrt(np.maximum(np.quantile(found.by_place, PROMISED_SHARE_OF_PLACES, axis=-1), 1))
    if scenario.radio.multipath != "none" and scenario.radio.doppler_hz * scenario.duration_s < 1:
        wider = np.maximum(wider, _ONE_DRAW)
    promised = np.array([opt_d / (wider[0] ** 4 * wider[1] ** 2), *(rmse_m * wider)])
    if anchors.height_per_m is not None:  # A height that was merely assumed is known no better than the assumption.
        is_too_good = promised[2] < bound.vertical_rmse_m
        promised[0, is_too_good] *= (promised[2, is_too_good] / bound.vertical_rmse_m[is_too_good]) ** 2
        promised[2, is_too_good] = bound.vertical_rmse_m[is_too_good]
    return np.array([opt_d, *rmse_m]), promised, found.failed_share / _PROMISED_FAILURES, found.by_place[0]


def judge_anchors(situation: Situation, anchors: Anchors, uavs: int) -> Accuracy:
    """Find what these anchors give while so many UAVs are on the air, and the ways in which that can mislead."""
    bound = anchors.bound()
    expected = promised = accuracy_of(bound)
    failures: Floats = np.zeros(len(situation.user_ids))
    by_place: Floats = np.ones((len(failures), 1))
    if situation.scenario.is_predicted:
        expected, promised, failures, by_place = _predicted(situation, anchors, bound, situation.ground_anchors + uavs)
    shortfall = accuracy_shortfall(situation.needs[ACCURACY], promised)
    return Accuracy(anchors, bound, expected, promised, shortfall, failures, by_place, situation)


def judge_in_layout(situation: Situation, anchors: Anchors, uav_m: Floats) -> Accuracy:
    """Judge anchors, allowing for what these UAVs and the stations do to each other's signals."""
    return judge_anchors(situation, with_interference(situation, anchors, uav_m), uav_m.shape[1])
