"""This module finds the accuracy that a user's anchors give beside each other, and how much of it can be promised.

Anchors disturb each other once there are more of them than patterns. A run colours its anchors anew whenever one comes
or goes, so a plan cannot know who will share with whom. It knows that a colouring keeps neighbours apart, and draws
each anchor's mates from the others.

With muting switched off among dozens of anchors, that draw is rough for a single user. On LTE and NR, the anchors of
one muting slot also leak onto each other. A plan that rests on the bound counts no collisions, and only warns of them.

A promise keeps a tenth of the RMSE in hand for a run's own scatter. Where a run sees only one fade, as with no Doppler
shift, the RMSE must be √3 times smaller. A vertical promise, and its part in an opt-D, is never better than the bound
with the assumed height's error. An anchor is counted on only if its peak stands at twice the detection threshold.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ilacsim.planner.evaluation.situation import ACCURACY, Anchors, Situation, accuracy_of, accuracy_shortfall
from ilacsim.planner.theory.bounds import SAFE_EVIDENCE, Bound, second_root_evidence
from ilacsim.planner.theory.links import PROMISED_SHARE_OF_PLACES
from ilacsim.planner.theory.mismatch import Statistics, statistics_of
from ilacsim.planner.theory.prediction import predict
from ilacsim.planner.theory.sampling import Fix
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS, distance_m

_DRAWS = 24
_SEED = 37_355
_NEGLIGIBLE_SNR = 0.05
_NEPERS_PER_DB = np.log(10) / 10


def _mean_mates(anchors: int, groups: int) -> float:
    """Return how many others share an anchor's group on average, when all are spread evenly over some groups."""
    size, larger = divmod(anchors, groups)
    return (larger * (size + 1) * size + (groups - larger) * size * (size - 1)) / max(anchors, 1)


def _drawn_snr(links: Statistics, anchor: Ints, sight: Floats, shadowing: Floats) -> Floats:
    """Turn uniform draws into the SNRs of some anchors, whose indices have shape (..., users)."""
    link = anchor * anchor.shape[-1] + np.arange(anchor.shape[-1])
    state = link + links.size * (sight >= links["los_probability"].take(link))
    median_snr, deviation_db = (
        np.array([links[f"los_{name}"], links[f"nlos_{name}"]], np.float32).take(state)
        for name in ("snr", "shadowing_db")
    )
    return median_snr * np.exp((_NEPERS_PER_DB * ndtri(shadowing)).astype(np.float32) * deviation_db)


def _every_link(situation: Situation, uav_m: Floats) -> tuple[Floats, Statistics]:
    """Return the anchors' positions, stations first, and their links to every user; shape (anchors, users)."""
    snr_per_gain, is_anchor = situation.links.snr_per_gain, situation.station_is_anchor
    station_w, uav_w = situation.station_power_w[:, None], situation.uav_power_w(uav_m)[:, None]
    ground = statistics_of(situation.ground_links, snr_per_gain(station_w), 0.0, airborne=False)
    air = statistics_of(situation.air_links(uav_m), snr_per_gain(uav_w), 0.0, airborne=True)
    return np.hstack([situation.station_m[:, is_anchor], uav_m]), np.concatenate([ground[is_anchor], air])


def _mates(
    anchor_m: Floats, links: Statistics, own: Ints, groups: int, count: float
) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
    """Draw `count` mates, on average, for each of the `own` anchors, whose shape is (slots, users).

    Each round yields the draws and slots that get a further mate, and those mates and their SNRs for every user.
    An anchor and its nearest neighbours take one group each, so a mate is any of the others.
    """
    apart_m = distance_m(anchor_m[:, :, None] - anchor_m[:, None])
    others = np.argsort(apart_m, axis=1, kind="stable")[:, groups:]
    ordered = np.broadcast_to(np.arange(_DRAWS)[:, None], (4, _DRAWS, len(own)))
    for number in range(math.ceil(count)):
        strata = np.random.default_rng([_SEED, groups, number]).permuted(ordered, axis=1)
        draw, slot = np.nonzero((strata[1] + 0.5) / _DRAWS < count - number)
        which, _, sight, shadowing = (strata[:, draw, slot, None] + 0.5) / _DRAWS
        mate = others[own[slot], (which * others.shape[1]).astype(int)]
        yield draw, slot, mate, _drawn_snr(links, mate, sight, shadowing)


def with_interference(situation: Situation, anchors: Anchors, uav_m: Floats) -> Anchors:
    """Add to each anchor the distribution of what collides with it, or leaks onto it from its muting slot."""
    layout, count = situation.scenario.signal, situation.ground_anchors + uav_m.shape[1]
    slots = layout.most_muting_slots
    colliding = _mean_mates(count, layout.comb * slots)
    leaking = _mean_mates(count, slots) - colliding if layout.is_wide else 0.0
    if anchors.statistics is None or not layout.positioning.interference or not colliding + leaking:
        return anchors
    anchor_m, links = _every_link(situation, uav_m)
    index: Ints = np.cumsum(np.append(situation.station_is_anchor, np.ones(uav_m.shape[1], bool)), dtype=int) - 1
    own = index[anchors.index]
    total = np.full((_DRAWS, *own.shape), _NEGLIGIBLE_SNR, np.float32)
    for draw, slot, _, snr in _mates(anchor_m, links, own, layout.comb * slots, colliding):
        total[draw, slot] += snr
    delay_s = distance_m(anchor_m[..., None] - situation.user_m[:, None]) / SPEED_OF_LIGHT_MPS
    users = np.arange(own.shape[1])
    for draw, slot, mate, snr in _mates(anchor_m, links, own, slots, leaking):
        total[draw, slot] += snr * layout.leakage(delay_s[mate, users] - delay_s[own[slot], users])
    statistics = anchors.statistics.copy()
    nepers = np.log(total)
    statistics["interference_snr"] = np.exp(nepers.mean(axis=0))
    statistics["interference_spread"] = nepers.std(axis=0)
    return replace(anchors, statistics=statistics)


def users_with_collisions(situation: Situation, uav_m: Floats) -> int:
    """Count the users who hear more anchors above the noise than there are patterns.

    They count only where accuracy rests on the bound, which leaves collisions out.
    """
    scenario = situation.scenario
    patterns = scenario.signal.comb * scenario.signal.most_muting_slots
    may_collide = scenario.positioning.interference and situation.ground_anchors + uav_m.shape[1] > patterns
    if scenario.is_predicted or not may_collide:
        return 0
    _, links = _every_link(situation.with_users(situation.needs_accuracy), uav_m)
    mean_snr = links["nlos_snr"] + links["los_probability"] * (links["los_snr"] - links["nlos_snr"])
    return int(((mean_snr >= 1).sum(axis=0) > patterns).sum())


SOLVABLE_CURVATURE = 0.08
"""Past this, noise leaves four anchors without a root in more than 0.1 % of fixes: Φ(−1/(4 × 0.08))."""

_PREDICTED_CURVATURE, _BY_CURVATURE = 0.15, 7.5
"""A prediction grows by the second times the curvature squared, and is not trusted past the first."""
RUN_SCATTER = 1.1
"""A quarter of an hour's RMSE scatters by about 5 % round its own mean, so a promise keeps twice that in hand."""
PROMISED_FAILURES = 0.025
_AMONG_BUILDINGS = 2.1
"""With a map of buildings, 95 % of places have an RMSE within so many times the prediction in our own runs."""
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

    @property
    def optimism(self) -> Floats:
        """Return the factor by which the bound beats the promise, shape (3, users); 1 where either is missing."""
        opt_d, horizontal_m, vertical_m = accuracy_of(self.bound)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios = np.array([opt_d, *self.promised[1:]]) / [self.promised[0], horizontal_m, vertical_m]
        return np.clip(np.where(np.isfinite(ratios), ratios, 1), [[1.0], [0.05], [0.05]], [[1e4], [5.0], [5.0]])

    @property
    def overall_shortfall(self) -> Floats:
        """Return a figure that is above 1 where a requirement is missed or the promise cannot be kept."""
        return np.max([*self.shortfall, self.second_root, self.curvature, self.failures], axis=0)


def _centroid(anchors: Anchors, prior_error_m: float) -> tuple[Floats, Floats]:
    """Return the way from each user to their anchors' centroid, shape (3, users), and a fix's `centroid_weight`."""
    is_heard = np.isfinite(anchors.variance_m2)
    share = is_heard / np.maximum(is_heard.sum(axis=0), 1)
    to_anchor_m = np.where(is_heard, anchors.offset_m[:2], 0)
    to_centroid_m = (share * to_anchor_m).sum(axis=1)
    away_m2 = (to_centroid_m**2).sum(axis=0)
    spread_m2 = (share * to_anchor_m**2).sum(axis=(0, 1)) - away_m2
    return np.pad(to_centroid_m, ((0, 1), (0, 0))), 2 / (np.maximum(spread_m2, 2 * away_m2) + prior_error_m**2)


def _predicted(situation: Situation, anchors: Anchors, bound: Bound, on_air: int) -> tuple[Floats, ...]:
    """Predict the fields `expected`, `promised`, `failures` and `by_place` of an `Accuracy`."""
    assert anchors.statistics is not None
    scenario = situation.scenario
    height_per_m = np.zeros_like(situation.user_m) if anchors.height_per_m is None else anchors.height_per_m
    believed_ground = (situation.links.believed or situation.links).model.terrain
    wrong_by_m = scenario.positioning.assumed_height_m - believed_ground.lowered_m(situation.user_m)[2]
    to_centroid_m, lean = _centroid(anchors, scenario.positioning.prior_error_m)
    pull_per_m = lean * to_centroid_m + height_per_m * (wrong_by_m * height_per_m[2])
    fixes = Fix(bound.direction.T, anchors.statistics.T, anchors.variance_m2.T, height_per_m.T, lean, pull_per_m.T)
    found = predict(situation.links, fixes, on_air)
    bent = 1 + _BY_CURVATURE * np.minimum(bound.curvature.of_rmse, _PREDICTED_CURVATURE) ** 2
    square_m2 = found.square_m2.T * bent**2
    if believed_ground.has_buildings:  # Shadow matching weighs in the prior, and keeps the height that it assumes.
        square_m2 /= 1 + (square_m2[0, 0] + square_m2[1, 1]) / (2 * scenario.positioning.prior_error_m**2)
        square_m2[2, 2] = np.maximum(square_m2[2, 2], wrong_by_m**2 + (height_per_m[2] + 1e-9) ** -2)
    regular = bound.regular & (found.failed_share < 1)
    opt_d = regular / np.maximum(np.linalg.det(square_m2.T), 1e-100)
    rmse_m = np.where(regular, np.sqrt(np.abs([square_m2[0, 0] + square_m2[1, 1], square_m2[2, 2]])), np.inf)
    wider = RUN_SCATTER * np.sqrt(np.maximum(np.quantile(found.by_place, PROMISED_SHARE_OF_PLACES, axis=-1), 1))
    if scenario.radio.multipath != "none" and scenario.radio.doppler_hz * scenario.duration_s < 1:
        wider = np.maximum(wider, _ONE_DRAW)
    if believed_ground.has_buildings:
        wider[0] = _AMONG_BUILDINGS
    promised = np.array([opt_d / (wider[0] ** 4 * wider[1] ** 2), *(rmse_m * wider)])
    if anchors.height_per_m is not None:  # A height that was merely assumed is known no better than the assumption.
        is_too_good = promised[2] < bound.vertical_rmse_m
        promised[0, is_too_good] *= (promised[2, is_too_good] / bound.vertical_rmse_m[is_too_good]) ** 2
        promised[2, is_too_good] = bound.vertical_rmse_m[is_too_good]
    return np.array([opt_d, *rmse_m]), promised, found.failed_share / PROMISED_FAILURES, found.by_place[0]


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
