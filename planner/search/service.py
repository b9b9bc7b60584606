"""What given UAVs offer each user: a server, anchors, and the predictions that follow."""

from dataclasses import dataclass

import numpy as np

from planner.search.carriers import match_carriers
from planner.search.scan import Constraints
from planner.search.situation import ACCURACY, OPT_D, RATE, Anchors, Situation, accuracy_of, accuracy_shortfall
from planner.theory.bounds import Bound
from planner.theory.second_root import SAFE_EVIDENCE, second_root_evidence
from scenarios.arrays import Bools, Floats, Ints

SOLVABLE_CURVATURE = 0.08
"""Past this, noise leaves four anchors without a root in more than 0.1 % of fixes: Φ(−1/(4 × 0.08))."""

_FAULTS = np.array([14, 12, 10])
"""Fewest misses first; among equals, the earlier accuracy is kept, as it is when regions are found."""


@dataclass(frozen=True)
class Accuracy:
    """The prediction for each user's anchors."""

    anchors: Anchors
    bound: Bound
    shortfall: Floats
    """Shape (3, users); see `accuracy_shortfall`."""
    second_root: Floats
    """Above 1 where a second root is plausible."""
    curvature: Floats
    """Above 1 where the bound cannot be trusted."""

    @property
    def trustworthy(self) -> Bools:
        """Whether a real estimator can be expected to reach the bound."""
        return (self.second_root <= 1) & (self.curvature <= 1)

    @property
    def overall_shortfall(self) -> Floats:
        """Above 1 where a requirement is missed or the bound cannot be reached."""
        return np.asarray(np.max([*self.shortfall, self.second_root, self.curvature], axis=0))


def judge_anchors(situation: Situation, anchors: Anchors) -> Accuracy:
    """The bound of these anchors, and the two ways in which it can mislead."""
    bound = anchors.bound()
    evidence = second_root_evidence(situation.scenario, anchors.offset_m, anchors.variance_m2, situation.user_m)
    return Accuracy(
        anchors,
        bound,
        accuracy_shortfall(situation.needs[ACCURACY], accuracy_of(bound)),
        SAFE_EVIDENCE / np.maximum(evidence, 1.0),
        (bound.curvature.of_rmse / SOLVABLE_CURVATURE) ** 2,
    )


def best_uavs(situation: Situation, uav_m: Floats, most: int) -> Ints:
    """Each user's best fourth anchors, shape (ranks, users). With no requirement, by opt-D."""
    needs = situation.needs.copy()
    needs[OPT_D, ~situation.needs_accuracy] = 1.0
    stations = situation.stations_beside_one_uav().bound()
    constraints = Constraints.of_accuracy(situation.with_needs(needs), stations, floor=1e-30)
    ranked = np.zeros((min(most, uav_m.shape[1]), len(constraints)), int)
    for rows, shortfall in constraints.chunks(uav_m):
        ranked[:, rows] = np.argsort(shortfall, axis=1, kind="stable")[:, : len(ranked)].T
    return ranked


def choose_anchors(situation: Situation, uav_m: Floats) -> Anchors:
    """Each user's anchors among the stations and these UAVs."""
    if situation.anchor_mode == "all" or not uav_m.size:
        return situation.strongest_anchors(uav_m)
    stations = situation.stations_beside_one_uav()
    ranked = best_uavs(situation, uav_m, most=4)
    asked = np.isfinite(situation.needs[ACCURACY])
    for requirement in np.flatnonzero((asked & (asked.sum(axis=0) > 1)).any(axis=1)):
        # Where no UAV meets all of a user's accuracies, another may meet the rest.
        needs = situation.needs.copy()
        needs[OPT_D + requirement] = np.nan
        ranked = np.concatenate([ranked, best_uavs(situation.with_needs(needs), uav_m, most=1)])
    # Of the best few, take the first that meets most requirements and whose fix can be trusted.
    faults = []
    for choice in ranked:
        accuracy = judge_anchors(situation, stations.joined(situation.one_uav_each(uav_m, choice)))
        faults.append(_FAULTS @ (accuracy.shortfall > 1) + ~accuracy.trustworthy)
        if not np.min(faults, axis=0).any():
            break
    choice = np.take_along_axis(ranked, np.argmin(faults, axis=0)[None], axis=0)[0]
    return stations.joined(situation.one_uav_each(uav_m, choice))


@dataclass(frozen=True)
class Service:
    """Servers and accuracy of all users. Anchors are numbered stations first, then UAVs."""

    server: Ints
    """−1 for none."""
    rate_bps: Floats
    accuracy: Accuracy
    unmet: Bools
    """Shape (4, users), in the order of REQUIREMENTS."""

    @property
    def attained(self) -> Floats:
        """Shape (4, users), in the order of REQUIREMENTS."""
        return np.concatenate([self.rate_bps[None], accuracy_of(self.accuracy.bound)])


def assess(situation: Situation, uav_m: Floats) -> Service:
    """Verify a deployment against the exact rates and bounds."""
    rates_bps = situation.rates_bps(uav_m)
    server = rates_bps.argmax(axis=0) if len(rates_bps) else np.full(len(situation.user_ids), -1)
    if situation.scenario.radio.carriers_per_cell and len(rates_bps):
        server = match_carriers(situation, rates_bps)
    padded_bps = np.concatenate([rates_bps, np.zeros((1, len(server)))])
    rate_bps = padded_bps[server, np.arange(len(server))]
    accuracy = judge_anchors(situation, choose_anchors(situation, uav_m))
    missed = accuracy.shortfall > 1
    if situation.anchor_mode == "all":
        missed |= np.isfinite(situation.needs[ACCURACY]) & ~accuracy.trustworthy
    return Service(server, rate_bps, accuracy, np.concatenate([[rate_bps < situation.needs[RATE]], missed]))
