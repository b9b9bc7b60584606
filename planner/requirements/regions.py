"""One UAV meets a rate, or an accuracy beside three stations, by hovering anywhere in a region."""

import contextlib
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ilacsim.planner.cover.bits import columns_of, common_columns, hits, pack, row_sizes
from ilacsim.planner.evaluation.accuracy import judge_anchors
from ilacsim.planner.evaluation.backhaul_graph import BackhaulGraph
from ilacsim.planner.evaluation.regions import Regions, region_bits
from ilacsim.planner.evaluation.scan import MET, Constraints
from ilacsim.planner.evaluation.service import assess, rate_is_lost
from ilacsim.planner.evaluation.situation import HORIZONTAL, NO_UAVS, ONLY, OPT_D, RATE, Situation, accuracy_of, also_in
from ilacsim.planner.evaluation.unserved import OutOfReach, Reasons, UnservedCause
from ilacsim.planner.requirements.requirement import NO_COLUMNS, Insertion, Layout, Requirement, Shortfalls
from ilacsim.planner.theory.paper_geometry import DegenerateGeometryError, StationGeometry, rate_circle_radius_m
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.radio.rates import highest_rate_bps
from ilacsim.scenarios.schema.settings import TECHNOLOGY_NAMES

_PROPOSALS = 60
_REGIONS_KEPT = 12


class RegionCover(Requirement):
    """Each item is a region, and falls short by the UAVs that it lacks."""

    def __init__(self, regions: Regions) -> None:
        self.regions = regions
        self.user = regions.user

    def with_regions(self, regions: Regions) -> Self:
        """Return the same kind of requirement for other regions, such as smaller ones."""
        other = copy(self)
        RegionCover.__init__(other, regions)
        return other

    def shortfall(self, layout: Layout) -> Floats:
        """Count the UAVs that each region lacks, which is 1, or up to 2 where one may be lost."""
        return self.regions.lack(layout.columns).astype(float)

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Look the options up in the regions that the other UAVs leave open."""
        lack = self.shortfall(insertion.others)
        rows = np.flatnonzero(lack)
        return Shortfalls(rows, lack[rows, None] - hits(self.regions.bits, options, rows))

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Look the UAVs up in the regions that have none to spare."""
        lack = self.regions.needed - hits(self.regions.bits, layout.index).sum(axis=1)
        rows = np.flatnonzero(lack >= 0)
        return Shortfalls(rows, 1.0 * lack[rows, None] + hits(self.regions.bits, columns, rows))

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Draw any point of the open region."""
        inside = columns_of(self.regions.bits[item])
        return layout.candidate_m[:, inside[rng.integers(len(inside))]]

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Propose candidates that keep the moving UAV's own regions, and those in the item's region that keep most."""
        bits, rng = self.regions.bits, insertion.rng
        open_rows = np.flatnonzero(self.regions.open_rows(insertion.others.columns))
        own = open_rows
        if insertion.removed is not None:
            own = open_rows[hits(bits, np.array([insertion.removed]), open_rows)[:, 0]]
        proposals = [NO_COLUMNS]
        if own.size:
            proposals.append(common_columns(bits[own], insertion.others.candidate_m.shape[1]))
        if item is not None:
            overlap = bits[item]
            for row in np.append(rng.permutation(own), rng.permutation(open_rows))[:_REGIONS_KEPT]:
                both = overlap & bits[row]
                overlap = both if both.any() else overlap
            proposals.append(columns_of(overlap))
        return np.concatenate([insertion.some_of(columns, _PROPOSALS) for columns in proposals])


class Rate(RegionCover):
    """Each rate that needs a UAV, and can have one, has a region."""

    @classmethod
    def of(cls, situation: Situation, candidate_m: Floats, graph: BackhaulGraph | None = None) -> "Rate":
        """Find the regions of the believed world, and then those of each world of `planner.also_in`."""
        regions = _rate_regions(situation, candidate_m, graph)
        for _, there in also_in(situation):  # What is out of reach only there is found when the plan is verified.
            regions = regions.joined(replace(_rate_regions(there, candidate_m, None), out_of_reach={}))
        return cls(regions)


def _rate_regions(situation: Situation, candidate_m: Floats, graph: BackhaulGraph | None) -> Regions:
    """Find the rates' regions.

    With backhaul, a region also holds the candidates from which a UAV links a station that gives the rate.
    """
    survive = situation.scenario.planner.survive
    has_no_station = situation.needs[RATE] > situation.rates_bps().max(axis=0, initial=0)
    may_lose_it = rate_is_lost(situation, NO_UAVS).any(axis=0) if survive else False
    users = np.flatnonzero(has_no_station | may_lose_it)
    constraints = Constraints.of_rate(situation).take(users)
    graph = None if survive else graph  # Two relays to one station do not outlive it.
    relaying = graph.through_stations(situation.with_users(users)) if graph else np.uint64(0)
    bits = region_bits(constraints, candidate_m) | relaying
    regions = Regions(
        candidate_m, constraints, users, np.ones(len(users), bool), bits, np.ones_like(users), bool(graph)
    )
    unreached = regions.take(regions.is_empty & has_no_station[users])
    regions = replace(regions, out_of_reach=_reasons(situation, unreached))
    if situation.scenario.planner.regions == "paper":
        _take_the_papers_shapes(situation, regions, RATE)
        bits |= relaying
    regions.needed[has_no_station[users] & (row_sizes(bits) > 1)] += survive
    return regions.without_empty_ones()


def _reasons(situation: Situation, empty: Regions) -> Reasons:
    users = situation.with_users(empty.user)
    best_bps = users.rates_bps().max(axis=0, initial=0)
    why = OutOfReach(UnservedCause.NOWHERE)
    if empty.candidate_m.size:
        best_m = empty.candidate_m[:, empty.constraints.best_positions(empty.candidate_m)]
        gain = users.links.planned_air_gain(users.links.model.air(users.user_m, best_m, users.indoor))
        best_bps = np.maximum(best_bps, users.rate_at_bps(gain))
        why = OutOfReach(UnservedCause.RATE)
    ceilings_bps = (highest_rate_bps(situation.scenario.radio) * users.traffic["width"]).tolist()
    technology = TECHNOLOGY_NAMES[situation.scenario.radio.technology]
    reasons = {}
    for row, user in enumerate(empty.user.tolist()):
        beyond = OutOfReach(UnservedCause.DEVICE, {"most_kbps": ceilings_bps[row] / 1000, "technology": technology})
        cause = beyond if users.needs[RATE, row] > ceilings_bps[row] else why
        if best_bps[row] >= users.needs[RATE, row] and situation.scenario.radio.shared:
            cause = OutOfReach(UnservedCause.DOWNLINK)
        reasons[user, RATE] = replace(cause, best_attainable=float(best_bps[row]))
    return reasons


def _circles(situation: Situation, user: int, candidate_m: Floats) -> Bools:
    """Mark the candidates in the circle of the paper's Proposition 5, at each altitude."""
    offset_m = candidate_m - situation.user_m[:, [user]]
    inside = np.zeros(offset_m.shape[1], bool)
    radio, device = situation.scenario.radio, situation.traffic[user]
    for rise_m in np.unique(offset_m[2]):
        with contextlib.suppress(DegenerateGeometryError):
            radius_m = rate_circle_radius_m(radio, situation.needs[RATE, user], rise_m, device)
            inside |= (offset_m[2] == rise_m) & (offset_m[0] ** 2 + offset_m[1] ** 2 <= radius_m**2)
    return inside


_MOST_TIGHTENINGS = 6
_TIGHTER = 1.02
_AS_ASKED = np.ones((3, 1))


class FourthAnchor(RegionCover):
    """Each accuracy that needs a UAV, and can have one, has a region. The regions are those of the CRLB."""

    def __init__(self, situation: Situation, candidate_m: Floats, factors: Floats = _AS_ASKED, rounds: int = 0):
        self._situation, self._factors, self._rounds = situation, factors, rounds
        may_tighten = rounds < _MOST_TIGHTENINGS and not situation.hooks.method
        self.is_provisional = situation.scenario.is_predicted and may_tighten
        super().__init__(_accuracy_regions(situation.tightened(self._factors), candidate_m))

    def refined(self, layout: Layout) -> "FourthAnchor | None":
        """Shrink the region of each user whose predicted error falls short, by as much as it exceeds the CRLB."""
        if not self.is_provisional:
            return None
        accuracy = assess(self._situation.without(self.regions.out_of_reach), layout.uav_m).accuracy
        short = accuracy.shortfall > 1
        if not short.any():
            return None
        stricter = _TIGHTER * np.maximum(self._factors, accuracy.optimism)
        factors = np.where(short, stricter, self._factors)
        return FourthAnchor(self._situation, layout.candidate_m, factors, self._rounds + 1)


def _accuracy_regions(situation: Situation, candidate_m: Floats) -> Regions:
    stations = situation.stations_beside_one_uav().bound()
    users = np.flatnonzero(situation.worst_shortfall(accuracy_of(stations)) > 1)
    constraints = Constraints.of_accuracy(situation, stations).take(users)
    bits = region_bits(constraints, candidate_m)
    regions = Regions(candidate_m, constraints, users, np.zeros(len(users), bool), bits, np.ones_like(users))
    if (empty := np.flatnonzero(regions.is_empty)).size:
        _keep_what_can_be_met(situation, regions, empty)
    if situation.scenario.planner.regions == "paper":
        _take_the_papers_shapes(situation, regions, OPT_D)
    return regions.without_empty_ones()


def _keep_what_can_be_met(situation: Situation, regions: Regions, rows: Ints) -> None:
    """Where no position meets all of a user's accuracies, plan for those that can be met together."""
    users = situation.with_users(regions.user[rows])
    candidate_m = regions.candidate_m
    stations = users.stations_beside_one_uav()
    others = stations.bound()
    deaf = stations.heard < situation.scenario.positioning.fewest_anchors - 1
    is_kept = np.zeros(users.needs.shape, bool)
    for requirement in range(OPT_D, len(is_kept)):
        asked, alone = np.flatnonzero(np.isfinite(users.needs[requirement])), users.asking(ONLY[requirement])
        constraints = Constraints.of_accuracy(users.asking(is_kept | ONLY[requirement]), others).take(asked)
        bits = region_bits(constraints, candidate_m)
        is_kept[requirement, asked] = possible = bits.any(axis=1)
        regions.bits[rows[asked[possible]]] = bits[possible]
        regions.constraints.table[rows[asked[possible]]] = constraints.table[possible]
        nearest = stations
        if candidate_m.size and not possible.all():
            best = Constraints.of_accuracy(alone, others).best_positions(candidate_m)
            nearest = stations.joined(users.one_uav_each(candidate_m, best))
        possible_alone = alone.worst_shortfall(accuracy_of(nearest.bound())) <= MET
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


def _take_the_papers_shapes(situation: Situation, regions: Regions, requirement: int) -> None:
    """Put the paper's circle or ellipse in place of each exact region, wherever it has one for the user."""
    scenario, radio = situation.scenario, situation.scenario.radio
    has_other_links = radio.rate_model != "shannon" or radio.rician_k_db is not None or scenario.air_links_vary_by_place
    if has_other_links or scenario.positioning.assumed_height_error_m or not situation.links.model.is_flat:
        why = (
            "the paper's circles and ellipses know of no terrain, wall, extra loss, assumed height or other link model"
        )
        raise InputError(f"{scenario.source}: planner.regions", why, 'Use regions = "exact".')
    for row in np.flatnonzero(~regions.is_empty):
        user, shape = int(regions.user[row]), _circles if requirement == RATE else _ellipses
        if (inside := shape(situation, user, regions.candidate_m)) is not None:
            regions.bits[row] = pack(inside[None])
            if not inside.any():
                regions.out_of_reach[user, requirement] = OutOfReach(UnservedCause.PAPERS_REGION)
