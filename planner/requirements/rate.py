"""A user gets their data rate if some cell is near enough. Rates that a station gives need no UAV."""

import contextlib
from dataclasses import replace

import numpy as np

from planner.cover.bits import row_sizes
from planner.evaluation.backhaul_graph import BackhaulGraph
from planner.evaluation.losses import rate_is_lost
from planner.evaluation.other_worlds import also_in
from planner.evaluation.regions import OutOfReach, Reasons, Regions, region_bits, with_the_papers_shapes
from planner.evaluation.scan import Constraints
from planner.evaluation.situation import RATE, Situation
from planner.evaluation.unserved import UnservedCause
from planner.requirements.coverage import RegionCover
from planner.theory.paper_geometry import DegenerateGeometryError, rate_circle_radius_m
from scenarios.arrays import Bools, Floats
from scenarios.radio.rates import highest_rate_bps
from scenarios.schema.bands import TECHNOLOGY_NAMES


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
    has_no_station = situation.needs[RATE] > situation.station_rates_bps().max(axis=0, initial=0)
    may_lose_it = rate_is_lost(situation, np.zeros((3, 0))).any(axis=0) if survive else False
    users = np.flatnonzero(has_no_station | may_lose_it)
    constraints = Constraints.of_rate(situation).take(users)
    graph = None if survive else graph  # Two relays to one station do not outlive it.
    relaying = graph.through_stations(situation.with_users(users)) if graph else np.uint64(0)
    bits = region_bits(constraints, candidate_m) | relaying
    regions = Regions(candidate_m, constraints, users, np.ones(len(users), bool), bits, graph is not None)
    unreached = regions.take(regions.is_empty & has_no_station[users])
    regions = replace(regions, out_of_reach=_reasons(situation, unreached))
    if situation.scenario.planner.regions == "paper":
        regions = with_the_papers_shapes(situation, regions, RATE, _circles)
        regions = replace(regions, bits=regions.bits | relaying)
    if survive:
        regions = replace(regions, is_double=has_no_station[users] & (row_sizes(regions.bits) > 1))
    return regions.without_empty_ones()


def _reasons(situation: Situation, empty: Regions) -> Reasons:
    users = situation.with_users(empty.user)
    best_bps = users.station_rates_bps().max(axis=0, initial=0)
    why = OutOfReach(UnservedCause.NOWHERE)
    if empty.candidate_m.size:
        best_m = empty.candidate_m[:, empty.constraints.best_positions(empty.candidate_m)]
        best_bps = np.maximum(best_bps, users.links.planned_air_rate_bps(users.user_m, best_m, users.indoor))
        why = OutOfReach(UnservedCause.RATE)
    most_bps = highest_rate_bps(situation.scenario.radio)
    technology = TECHNOLOGY_NAMES[situation.scenario.radio.technology]
    beyond = OutOfReach(UnservedCause.DEVICE, {"most_kbps": most_bps / 1000, "technology": technology})
    return {
        (user, RATE): replace(beyond if need_bps > most_bps else why, best_attainable=float(rate_bps))
        for user, rate_bps, need_bps in zip(empty.user.tolist(), best_bps, users.needs[RATE], strict=True)
    }


def _circles(situation: Situation, user: int, candidate_m: Floats) -> Bools:
    """Mark the candidates in the circle of the paper's Proposition 5, at each altitude."""
    offset_m = candidate_m - situation.user_m[:, [user]]
    inside = np.zeros(offset_m.shape[1], bool)
    for rise_m in np.unique(offset_m[2]):
        with contextlib.suppress(DegenerateGeometryError):
            radius_m = rate_circle_radius_m(situation.scenario.radio, situation.needs[RATE, user], rise_m)
            inside |= (offset_m[2] == rise_m) & (offset_m[0] ** 2 + offset_m[1] ** 2 <= radius_m**2)
    return inside
