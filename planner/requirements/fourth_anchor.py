"""With `anchors = "one-uav"`, one UAV is a user's fourth anchor beside the stations, as in the paper."""

import numpy as np

from planner.evaluation.accuracy import judge_anchors
from planner.evaluation.regions import OutOfReach, Regions, region_bits, with_the_papers_shapes
from planner.evaluation.scan import MET, Constraints
from planner.evaluation.service import assess
from planner.evaluation.situation import (
    ACCURACY,
    HORIZONTAL,
    OPT_D,
    VERTICAL,
    Situation,
    accuracy_of,
    accuracy_shortfall,
    bound_optimism,
    tightened,
)
from planner.evaluation.unserved import UnservedCause
from planner.requirements.coverage import RegionCover
from planner.requirements.layout import Layout
from planner.theory.paper_geometry import DegenerateGeometryError, StationGeometry
from scenarios.arrays import Bools, Floats, Ints

_MOST_TIGHTENINGS = 6
_TIGHTER = 1.02


class FourthAnchor(RegionCover):
    """Each accuracy that needs a UAV, and can have one, has a region. The regions are those of the CRLB."""

    def __init__(self, situation: Situation, candidate_m: Floats, factors: Floats | None = None, rounds: int = 0):
        self._situation = situation
        self._factors = np.ones((3, len(situation.user_ids))) if factors is None else factors
        self._rounds = rounds
        self.is_provisional = (
            situation.scenario.is_predicted and rounds < _MOST_TIGHTENINGS and not situation.hooks.method
        )
        super().__init__(_accuracy_regions(tightened(situation, self._factors), candidate_m))

    def refined(self, layout: Layout) -> "FourthAnchor | None":
        """Shrink the region of each user whose predicted error falls short, by as much as it exceeds the CRLB."""
        if not self.is_provisional:
            return None
        accuracy = assess(self._situation.without(self.regions.out_of_reach), layout.uav_m).accuracy
        short = accuracy.shortfall > 1
        if not short.any():
            return None
        stricter = _TIGHTER * np.maximum(self._factors, bound_optimism(accuracy.bound, accuracy.promised))
        factors = np.where(short, stricter, self._factors)
        return FourthAnchor(self._situation, layout.candidate_m, factors, self._rounds + 1)


def _accuracy_regions(situation: Situation, candidate_m: Floats) -> Regions:
    stations = situation.stations_beside_one_uav().bound()
    users = np.flatnonzero(accuracy_shortfall(situation.needs[ACCURACY], accuracy_of(stations)).max(axis=0) > 1)
    constraints = Constraints.of_accuracy(situation, stations).take(users)
    regions = Regions(
        candidate_m, constraints, users, np.zeros(len(users), bool), region_bits(constraints, candidate_m)
    )
    if (empty := np.flatnonzero(regions.is_empty)).size:
        _keep_what_can_be_met(situation, regions, empty)
    if situation.scenario.planner.regions == "paper":
        regions = with_the_papers_shapes(situation, regions, OPT_D, _ellipses)
    return regions.without_empty_ones()


def _keep_what_can_be_met(situation: Situation, regions: Regions, rows: Ints) -> None:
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
        attained = judge_anchors(users, nearest, uavs=1).promised
        for index in asked[~possible]:
            cause = UnservedCause.ACCURACY
            if not candidate_m.size:
                cause = UnservedCause.NOWHERE
            elif deaf[index]:
                cause = UnservedCause.FEW_STATIONS
            elif possible_alone[index]:
                cause = UnservedCause.OTHER_ACCURACY
            best_attainable = float(attained[requirement - OPT_D, index])
            regions.out_of_reach[regions.user[rows[index]], requirement] = OutOfReach(cause, {}, best_attainable)


def _ellipses(situation: Situation, user: int, candidate_m: Floats) -> Bools | None:
    """Mark the candidates in the ellipses of the paper's Propositions 2 and 4.

    The paper has none for an RMSE, or for stations in a degenerate geometry.
    """
    if np.isfinite(situation.needs[HORIZONTAL:, user]).any():
        return None
    stations = situation.strongest_stations(3)
    station_m = situation.station_m[:, stations.index[:, user]]
    try:
        geometry = StationGeometry(situation.user_m[:, user], station_m, stations.variance_m2[:, user])
    except DegenerateGeometryError:
        return None
    return geometry.region(situation.needs[OPT_D, user], candidate_m)
