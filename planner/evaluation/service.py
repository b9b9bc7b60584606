"""This module finds what given UAVs offer each user: a server, anchors, and the predictions that follow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planner.evaluation.accuracy import Accuracy, judge_in_layout
from planner.evaluation.assignment import Assignment, Cells, as_flown, assign, demand_of
from planner.evaluation.scan import Constraints
from planner.evaluation.situation import ACCURACY, OPT_D, RATE, Anchors, Situation
from scenarios.arrays import Bools, Floats, Ints
from scenarios.radio.rates import uplink_rate_bps

_FAULTS = np.array([14, 12, 10])
"""These weights rank by fewest misses, and among equals keep the earlier accuracy, as finding regions does."""
_UAVS_TRIED = 8


def best_uavs(situation: Situation, uav_m: Floats, most: int) -> Ints:
    """Rank each user's best fourth anchors, shape (ranks, users). With no requirement, they are ranked by opt-D."""
    needs = situation.needs.copy()
    needs[OPT_D, ~situation.needs_accuracy] = 1.0
    stations = situation.stations_beside_one_uav().bound()
    constraints = Constraints.of_accuracy(situation.with_needs(needs), stations, floor=1e-30)
    ranked = np.zeros((min(most, uav_m.shape[1]), len(constraints)), int)
    for rows, shortfall in constraints.chunks(uav_m):
        ranked[:, rows] = np.argsort(shortfall, axis=1, kind="stable")[:, : len(ranked)].T
    return ranked


def choose_anchors(situation: Situation, uav_m: Floats, prefer_trusted: bool) -> Anchors:
    """Choose each user's anchors among the stations and these UAVs.

    Where a fix holds one UAV, it is one that meets most of the user's requirements. With `prefer_trusted` it is the
    one of those that serves the user best in flight; without, the first is taken, which is quicker.
    """
    if situation.anchor_mode == "all" or not uav_m.size:
        return situation.strongest_anchors(uav_m)
    stations = situation.stations_beside_one_uav()
    ranked = best_uavs(situation, uav_m, most=_UAVS_TRIED)
    asked = np.isfinite(situation.needs[ACCURACY])
    for requirement in np.flatnonzero((asked & (asked.sum(axis=0) > 1)).any(axis=1)):
        # Where no UAV meets all of a user's accuracies, another may meet the rest.
        needs = situation.needs.copy()
        needs[OPT_D + requirement] = np.nan
        ranked = np.concatenate([ranked, best_uavs(situation.with_needs(needs), uav_m, most=1)])
    faults, badness = np.full((2, *ranked.shape), np.inf)
    for rank, choice in enumerate(ranked):
        accuracy = judge_in_layout(situation, stations.joined(situation.one_uav_each(uav_m, choice)), uav_m)
        faults[rank] = _FAULTS @ missed_accuracies(accuracy)
        if prefer_trusted:
            badness[rank] = accuracy.badness(np.nanmin(np.where(faults <= faults[rank], badness, np.inf), axis=0))
        elif not faults.min(axis=0).any():
            break
    choice = np.take_along_axis(ranked, np.lexsort((badness, faults), axis=0)[:1], axis=0)[0]
    return stations.joined(situation.one_uav_each(uav_m, choice))


@dataclass(frozen=True)
class Service:
    """A service holds the servers and the accuracy of all users. Anchors are numbered stations first, then UAVs."""

    server: Ints
    """A user without a server has −1."""
    rate_bps: Floats
    accuracy: Accuracy
    unmet: Bools
    """Misses are marked in the order of REQUIREMENTS, shape (4, users). A missed deadline counts as a missed rate."""
    load: Assignment | None
    """Where cells are shared, this is the assignment of the users who have people."""
    load_miss: Floats
    """This is that assignment's `miss`, for all users."""

    @property
    def attained(self) -> Floats:
        """Return each user's promised rate and accuracies in the order of REQUIREMENTS, shape (4, users)."""
        return np.concatenate([self.rate_bps[None], self.accuracy.promised])

    @property
    def cells(self) -> Cells:
        """Return what the network is told."""
        return Cells(self.server, self.load.channel if self.load else None)


class Servers(NamedTuple):
    """These are the fields of a `Service` that are about rates."""

    server: Ints
    rate_bps: Floats
    load: Assignment | None
    load_miss: Floats


def choose_servers(situation: Situation, uav_m: Floats, planned: Cells | None = None) -> Servers:
    """Choose each user's cell. Shared cells are assigned anew, unless they are flown as `planned`."""
    has_path = situation.has_path(uav_m)
    gains = situation.planned_gains(uav_m) * has_path[:, None]
    rates_bps = uplink_rate_bps(situation.scenario.radio, gains)
    server = gains.argmax(axis=0) if len(rates_bps) else np.full(len(situation.user_ids), -1)
    senders = situation.senders
    load, miss = None, np.zeros((2, len(server)))
    if situation.scenario.radio.shared and gains[:, senders].size:
        sending = situation.with_users(senders)
        if planned is None:
            load = assign(sending, uav_m, gains[:, senders])
        else:
            load = as_flown(sending, demand_of(sending, uav_m), gains[:, senders], planned.of_users(senders))
        server[senders], miss[:, senders] = load.server, load.miss
    can_serve = has_path & np.append(situation.station_serves, np.ones(uav_m.shape[1], bool))
    server = np.where(np.append(can_serve, False)[server], server, -1)
    padded_bps = np.concatenate([rates_bps, np.zeros((1, len(server)))])
    return Servers(server, padded_bps[server, np.arange(len(server))], load, miss)


def missed_accuracies(accuracy: Accuracy) -> Bools:
    """Mark the missed accuracies, shape (3, users). In the paper's fix, an untrusted one only gets a caveat."""
    situation, missed = accuracy.situation, accuracy.shortfall > 1
    if situation.anchor_mode == "all" or situation.scenario.is_predicted:
        missed |= np.isfinite(situation.needs[ACCURACY]) & ~accuracy.trustworthy
    return missed


def assess(situation: Situation, uav_m: Floats, prefer_trusted: bool = True, planned: Cells | None = None) -> Service:
    """Verify a deployment against the exact rates and bounds."""
    server, rate_bps, load, miss = choose_servers(situation, uav_m, planned)
    accuracy = judge_in_layout(situation, choose_anchors(situation, uav_m, prefer_trusted), uav_m)
    lacks_rate = (rate_bps < situation.needs[RATE]) | ((miss > 1).any(axis=0) & np.isfinite(situation.needs[RATE]))
    return Service(server, rate_bps, accuracy, np.concatenate([[lacks_rate], missed_accuracies(accuracy)]), load, miss)
