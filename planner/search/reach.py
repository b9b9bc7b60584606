"""Which candidates can be used, and which requirements they can meet at all."""

import numpy as np

from planner.evaluation.backhaul_graph import Mesh
from planner.evaluation.regions import Reasons, Regions, find_regions
from planner.evaluation.situation import Situation
from planner.evaluation.ties import Ties
from planner.search.joint import unattainable
from scenarios.arrays import Bools, Floats


def ties_for(situation: Situation, candidate_m: Floats) -> tuple[Ties, Bools]:
    """Of those candidates that can have a path, and which they are."""
    if situation.backhaul is None:
        return Ties(candidate_m, situation.scenario.fleet.separation_m), np.ones(candidate_m.shape[1], bool)
    mesh = Mesh(situation, candidate_m)
    return mesh if mesh.reached.all() else Mesh(situation, candidate_m[:, mesh.reached]), mesh.reached


def attainable(situation: Situation, ties: Ties) -> tuple[Regions, Reasons]:
    """The regions, and why the other requirements have none."""
    regions = find_regions(situation, ties.candidate_m, ties)
    jointly = unattainable(situation, ties.candidate_m) if situation.anchor_mode == "all" else {}
    return regions, regions.out_of_reach | jointly
