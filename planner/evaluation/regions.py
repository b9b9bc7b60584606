"""Each requirement's region: the candidates from which one UAV meets it."""

import contextlib
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from planner.cover.bits import pack, sparse_rows
from planner.evaluation.accuracy import promised_by
from planner.evaluation.scan import MET, Constraints
from planner.evaluation.situation import (
    ACCURACY,
    HORIZONTAL,
    OPT_D,
    RATE,
    VERTICAL,
    Situation,
    accuracy_of,
    accuracy_shortfall,
)
from planner.evaluation.ties import Ties
from planner.theory.paper_geometry import DegenerateGeometryError, StationGeometry, rate_circle_radius_m
from scenarios.arrays import Bools, Floats, Ints, Words
from scenarios.errors import InputError
from scenarios.radio.propagation import highest_rate_bps


@dataclass(frozen=True)
class OutOfReach:
    """Why no UAV is planned for a requirement, and the best that one could do."""

    reason: str
    best_attainable: float | None


Reasons = dict[tuple[int, int], OutOfReach]
"""By user and requirement."""


@dataclass(frozen=True)
class Regions:
    """A row for each rate or accuracy that needs a UAV and can have one."""

    candidate_m: Floats
    constraints: Constraints
    user: Ints
    is_rate: Bools
    bits: Words
    ties: Ties
    out_of_reach: Reasons = field(default_factory=dict)

    def take(self, rows: Bools | Ints) -> "Regions":
        """Some of the rows."""
        return Regions(
            self.candidate_m,
            self.constraints.take(rows),
            self.user[rows],
            self.is_rate[rows],
            self.bits[rows],
            self.ties,
            self.out_of_reach,
        )

    def matrix(self) -> sparse.csr_array:
        """Regions × candidates."""
        return sparse_rows(self.bits, self.candidate_m.shape[1])


def find_regions(situation: Situation, candidate_m: Floats, ties: Ties | None = None) -> Regions:
    """Evaluate every requirement that the stations do not meet alone.

    With `anchors = "all"` accuracy depends on UAVs together, so only rates have regions. A rate's region also
    holds the candidates from which a UAV would give a path to a station that has the rate.
    """
    stations = situation.stations_beside_one_uav().bound()
    open_rate = situation.needs[RATE] > situation.station_rates_bps().max(axis=0, initial=0)
    open_accuracy = accuracy_shortfall(situation.needs[ACCURACY], accuracy_of(stations)).max(axis=0) > 1
    open_accuracy &= situation.anchor_mode == "one-uav"
    user = np.concatenate([np.flatnonzero(open_rate), np.flatnonzero(open_accuracy)])
    is_rate = np.arange(len(user)) < open_rate.sum()
    constraints = Constraints.of_rate(situation).take(open_rate)
    constraints = constraints.joined(Constraints.of_accuracy(situation, stations).take(open_accuracy))
    ties = ties or Ties(candidate_m, situation.scenario.fleet.separation_m)
    regions = Regions(candidate_m, constraints, user, is_rate, region_bits(constraints, candidate_m), ties)
    relayed = ties.through_stations(situation.with_users(open_rate))
    if ties.need_paths:
        regions.bits[is_rate] |= relayed
    empty = ~regions.bits.any(axis=1)
    _explain_rates(situation, regions, np.flatnonzero(empty & is_rate))
    _salvage_accuracy(situation, regions, np.flatnonzero(empty & ~is_rate))
    if situation.scenario.planner.regions == "paper":
        _use_closed_forms(situation, regions)
        regions.bits[is_rate] |= relayed
    return regions if (reachable := regions.bits.any(axis=1)).all() else regions.take(np.flatnonzero(reachable))


def region_bits(constraints: Constraints, candidate_m: Floats) -> Words:
    """The exact regions, bit-packed."""
    bits = np.zeros((len(constraints), (candidate_m.shape[1] + 63) // 64), np.uint64)
    for rows, shortfall in constraints.chunks(candidate_m, up_to=MET):
        bits[rows] = pack(shortfall <= MET)
    return bits


NOWHERE = "no hover position is left by the no-fly zones and the battery's range"


def _explain_rates(situation: Situation, regions: Regions, rows: Ints) -> None:
    users = situation.with_users(regions.user[rows])
    best_bps = users.station_rates_bps().max(axis=0, initial=0)
    reason = NOWHERE
    if regions.candidate_m.size:
        best_m = regions.candidate_m[:, regions.constraints.take(rows).best_positions(regions.candidate_m)]
        best_bps = np.maximum(best_bps, users.links.planned_air_rate_bps(users.user_m, best_m))
        reason = "no station and no allowed hover position gives this rate"
    most_bps = highest_rate_bps(situation.scenario.radio)
    beyond = f"one carrier never carries more than {most_bps / 1000:g} kbit/s by the LTE rate law"
    for user, value, need in zip(regions.user[rows], best_bps, users.needs[RATE], strict=True):
        regions.out_of_reach[user, RATE] = OutOfReach(beyond if need > most_bps else reason, float(value))


def _salvage_accuracy(situation: Situation, regions: Regions, rows: Ints) -> None:
    """Where no position meets all of a user's accuracies, plan for those that can be met together."""
    users = situation.with_users(regions.user[rows])
    candidate_m = regions.candidate_m
    stations = users.stations_beside_one_uav()
    others = stations.bound()
    deaf = np.isfinite(stations.variance_m2).sum(axis=0) < situation.scenario.positioning.fewest_anchors - 1
    kept = np.full_like(users.needs, np.nan)
    for requirement in (OPT_D, HORIZONTAL, VERTICAL):
        asked = np.flatnonzero(np.isfinite(users.needs[requirement]))
        alone = np.full_like(kept, np.nan)
        together = kept.copy()
        alone[requirement] = together[requirement] = users.needs[requirement]
        constraints = Constraints.of_accuracy(users.with_needs(together), others).take(asked)
        bits = region_bits(constraints, candidate_m)
        possible = bits.any(axis=1)
        kept[requirement, asked[possible]] = users.needs[requirement, asked[possible]]
        regions.bits[rows[asked[possible]]] = bits[possible]
        regions.constraints.table[rows[asked[possible]]] = constraints.table[possible]
        nearest = stations
        if candidate_m.size and not possible.all():
            best = Constraints.of_accuracy(users.with_needs(alone), others).best_positions(candidate_m)
            nearest = stations.joined(users.one_uav_each(candidate_m, best))
        possible_alone = accuracy_shortfall(alone[ACCURACY], accuracy_of(nearest.bound())).max(axis=0) <= MET
        attained = promised_by(users, nearest, uavs=1)
        for place in asked[~possible]:
            reason = "no allowed hover position gives this accuracy beside the stations"
            if deaf[place]:
                reason = 'the user hears fewer than three stations; try planner.anchors = "all"'
            elif possible_alone[place]:
                reason = "no one position gives this together with the user's other accuracy"
            regions.out_of_reach[regions.user[rows[place]], requirement] = OutOfReach(
                reason if candidate_m.size else NOWHERE, float(attained[requirement - OPT_D, place])
            )


def _use_closed_forms(situation: Situation, regions: Regions) -> None:
    """Put the paper's circles and ellipses in place of exact regions. It has none for an RMSE."""
    radio, positioning = situation.scenario.radio, situation.scenario.positioning
    is_the_papers = (
        radio.rate_model == "shannon" and radio.rician_k_db is None and not positioning.assumed_height_error_m
    )
    if not (situation.links.model.is_flat and is_the_papers):
        cause = "the paper's circles and ellipses know of no terrain, extra loss, assumed height or other link model"
        raise InputError(f"{situation.scenario.source}: planner.regions", cause, 'Use regions = "exact".')
    stations = situation.strongest_stations(3)
    for row in np.flatnonzero(regions.bits.any(axis=1)):
        user = regions.user[row]
        requirement = RATE if regions.is_rate[row] else OPT_D
        user_m, need = situation.user_m[:, user], situation.needs[requirement, user]
        if requirement == RATE:
            inside = _rate_circles(situation, need, regions.candidate_m - user_m[:, None])
        elif np.isfinite(situation.needs[HORIZONTAL:, user]).any():
            continue
        else:
            try:
                station_m = situation.station_m[:, stations.index[:, user]]
                geometry = StationGeometry(user_m, station_m, stations.variance_m2[:, user])
            except DegenerateGeometryError:
                continue  # The exact region still stands.
            inside = geometry.region(need, regions.candidate_m)
        regions.bits[row] = pack(inside[None])
        if not inside.any():
            reason = 'the paper\'s region holds no grid point, though the exact one does; try regions = "exact"'
            regions.out_of_reach[user, requirement] = OutOfReach(reason, None)


def _rate_circles(situation: Situation, rate_bps: float, offset_m: Floats) -> Bools:
    inside = np.zeros(offset_m.shape[1], bool)
    for rise_m in np.unique(offset_m[2]):
        with contextlib.suppress(DegenerateGeometryError):
            radius_m = rate_circle_radius_m(situation.scenario.radio, rate_bps, rise_m)
            inside |= (offset_m[2] == rise_m) & (offset_m[0] ** 2 + offset_m[1] ** 2 <= radius_m**2)
    return inside
