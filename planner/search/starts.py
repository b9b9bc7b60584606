"""A search starts at a cover of the regions, by the scenario's method or a user's own.

`ilp` removes forced columns and dominated rows and columns, and splits the rest into components. It then applies a
greedy cover, a Lagrangian bound and a row-weighting local search, each of which stops after a number of matrix entries
or when it stalls. HiGHS gets a number of branch-and-bound nodes that falls with the model's size, and is not tried on
some hundreds of regions that no reduction splits.

`df` keeps the best of `planner.restarts` runs, of which the later ones break ties at random. `spiral` takes the next
open region counter-clockwise on the hull of the regions' centres. In it, it takes the point that hits most regions on
the hull, and then most inner ones. `strip` runs up one strip and down the next, each one median region wide, and gives
each open region its deepest point. Every method may choose any point of a region.

`regions = "paper"` takes the circle of Proposition 5 and the ellipses of Propositions 2 and 4, from the three nearest
masts. Both cones count, and an unbounded one is used as it is. An RMSE, or a geometry without a closed form, keeps its
exact region.

The UAVs that a user's own method chooses are a start that is never moved.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ilacsim.planner.cover import heuristics
from ilacsim.planner.cover.bits import row_sizes
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.cover.solve import HittingSet, PartialCover, bounded, solve
from ilacsim.planner.evaluation.regions import Regions
from ilacsim.planner.evaluation.situation import HORIZONTAL, OPT_D, RATE, VERTICAL
from ilacsim.planner.evaluation.unserved import OutOfReach, Reasons, UnservedCause
from ilacsim.planner.requirements.requirement import Layout
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.hooks import Hook
from ilacsim.scenarios.schema.scenario import Scenario

_MOST_ENTRIES = 25_000_000


def cover_regions(scenario: Scenario, regions: Regions, effort: Effort, prove: bool = True) -> HittingSet:
    """Hit every region.

    A very large problem is solved for its smallest regions, whose UAVs nearly always fall in the large
    ones too; what is missed is covered afterwards. The bound of a part holds for the whole.
    """
    result = _by_method(scenario, regions, effort, prove)
    chosen = list(result.chosen)
    while (missed := regions.open_rows(chosen)).any():
        chosen += _by_method(scenario, regions.take(missed), effort.scaled(0.1), prove=False).chosen
    return HittingSet(chosen, result.lower_bound, effort.is_aborted)


def choose_columns(
    scenario: Scenario, regions: Regions, matrix: sparse.csr_array, effort: Effort, prove: bool = True
) -> tuple[list[int], int | None]:
    """Return the candidates that the scenario's method picks, and a lower bound if the method gives one."""
    settings = scenario.planner
    if not matrix.shape[0]:
        return [], 0
    if settings.method == "ilp":
        result = solve(matrix, scenario.seed, effort, prove)
        return result.chosen, result.lower_bound
    if settings.method in ("spiral", "strip"):
        sweep = heuristics.spiral if settings.method == "spiral" else heuristics.strip
        return sweep(matrix, regions.candidate_m), None
    first = regions.is_rate if settings.method == "comm-first" else None
    return heuristics.depth_first(matrix, settings.restarts, scenario.seed, effort, first), None


def _by_method(scenario: Scenario, regions: Regions, effort: Effort, prove: bool) -> HittingSet:
    """Cover the smallest regions, as many as one matrix may hold."""
    sizes = row_sizes(regions.bits)
    order = np.argsort(sizes, kind="stable")
    regions = regions.take(np.sort(order[: max(1, np.searchsorted(np.cumsum(sizes[order]), _MOST_ENTRIES))]))
    matrix = regions.matrix()
    chosen, bound = choose_columns(scenario, regions, matrix, effort, prove)
    return bounded(matrix, chosen, effort) if bound is None else HittingSet(chosen, bound, effort.is_aborted)


def partial_cover(scenario: Scenario, regions: Regions, user_weight: Floats, effort: Effort) -> PartialCover | None:
    """Return the solver for fleets that are too small, or None without regions. A huge problem gets a thinner grid."""
    if not len(regions):
        return None
    stride = int(row_sizes(regions.bits).sum() // _MOST_ENTRIES) + 1
    if stride > 1:
        shape = max(1, 64 // stride), regions.bits.shape[1]
        drawn = np.random.default_rng(scenario.seed).integers(0, 64, shape, np.uint64)
        thin = regions.bits & np.bitwise_or.reduce(np.uint64(1) << drawn)
        regions = replace(regions, bits=np.where(thin.any(axis=1, keepdims=True), thin, regions.bits))
    return PartialCover(regions.matrix(), regions.user, user_weight, effort)


class OwnPositions(Exception):
    """A user's method has answered with the whole layout, so the search ends. Its shape is (3, UAVs)."""

    def __init__(self, uav_m: Floats) -> None:
        self.uav_m = uav_m


def own_cover(method: Hook, scenario: Scenario, regions: Regions, effort: Effort) -> HittingSet:
    """Return the method's columns, whether or not they hit every region, and our bound for covers that do."""
    if not len(regions.user):
        return HittingSet([], 0)
    lower_bound = cover_regions(scenario, regions, effort).lower_bound
    result = method(regions.matrix(), regions.candidate_m.T.copy())
    return HittingSet(_as_columns(method, result, regions.candidate_m.shape[1]), lower_bound)


def _as_columns(method: Hook, result: Any, count: int) -> list[int]:
    wanted = f"a list of different columns, each from 0 to {count - 1}, or positions of shape (uavs, 3)"
    if isinstance(result, HittingSet):
        result = result.chosen
    columns = method.numbers(sorted(result) if isinstance(result, set | frozenset) else result, wanted)
    if columns.shape == (count,) and np.asarray(result).dtype == bool:
        columns = np.flatnonzero(columns).astype(float)
    if columns.shape[1:] == (3,) and np.isfinite(columns).all():
        raise OwnPositions(columns.T)
    if columns.ndim != 1:
        raise method.refusal(f"returned shape {columns.shape}", f"Return {wanted}.")
    invalid = columns[~((columns >= 0) & (columns < count) & (columns == columns.round()))]
    if invalid.size:
        raise method.refusal(f"returned {invalid[0]:g}, which is no column", f"Return {wanted}.")
    different, repeats = np.unique(columns, return_counts=True)
    if (repeated := different[repeats > 1]).size:
        raise method.refusal(f"returned column {repeated[0]:g} more than once", f"Return {wanted}.")
    return [int(column) for column in columns]


def omissions(scenario: Scenario, regions: Regions, chosen: list[int], effort: Effort) -> tuple[Reasons, int]:
    """Find the requirements that the chosen columns leave open, and how many more UAVs would meet them."""
    missed = regions.take(regions.open_rows(chosen))
    why = OutOfReach(UnservedCause.OWN_METHOD)
    reasons = {
        (user, requirement): why
        for user, is_rate in zip(missed.user.tolist(), missed.is_rate, strict=True)
        for requirement in ((RATE,) if is_rate else (OPT_D, HORIZONTAL, VERTICAL))
    }
    return reasons, len(cover_regions(scenario, missed, effort, prove=False).chosen)


def cover_start(problem: PlacementProblem, kept: Layout, effort: Effort, prove: bool) -> tuple[Layout, int]:
    """Cover the regions that the `kept` UAVs leave open, by the scenario's method or by a user's own.

    Return that first layout, and the lower bound that the covering problem proves.
    """
    situation, regions = problem.situation, problem.regions
    method, layout, bounds = situation.hooks.method, kept, []
    for turn in range(2 if regions.needs_two else 1):  # Regions that need two UAVs get one in each turn.
        wanted = regions.for_one_more(layout.columns) if len(layout) or regions.needs_two else regions
        if method:
            cover = own_cover(method, situation.scenario, wanted, effort)
        else:
            cover = cover_regions(situation.scenario, wanted, effort, prove and not turn)
        layout = layout.adding(*cover.chosen)
        bounds.append(cover.lower_bound)
    hops = problem.graph.fewest_hops(regions.bits) if problem.graph else 0
    limits.HOPS.check(hops, f"{situation.scenario.source}: backhaul.range_m")
    return layout, max(bounds[0], hops)
