"""Covering regions by the scenario's method."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from planner.cover import greedy
from planner.cover.bits import hits, row_sizes
from planner.cover.budget import Budget
from planner.cover.partial import best_partial_cover
from planner.cover.solve import HittingSet, bounded, solve
from planner.evaluation.regions import Regions
from scenarios.arrays import Bools, Floats, Ints
from scenarios.schema.scenario import Scenario

_MOST_ENTRIES = 25_000_000


def open_rows(regions: Regions, chosen: list[int]) -> Bools:
    """The regions that hold none of the chosen candidates."""
    return np.asarray(~hits(regions.bits, np.array(chosen, int)).any(axis=1))


def _smallest_rows(regions: Regions) -> Ints:
    sizes = row_sizes(regions.bits)
    order = np.argsort(sizes, kind="stable")
    return np.sort(order[: max(1, np.searchsorted(np.cumsum(sizes[order]), _MOST_ENTRIES))])


def cover_regions(scenario: Scenario, regions: Regions, budget: Budget, prove: bool = True) -> HittingSet:
    """Hit every region.

    A very large problem is solved for its smallest regions, whose UAVs nearly always fall in the large
    ones too; what is missed is covered afterwards. The bound of a part holds for the whole.
    """
    if not len(regions.user):
        return HittingSet([], 0)
    first = _smallest_rows(regions)
    if len(first) == len(regions.user):
        return _by_method(scenario, regions, budget, prove)
    result = _by_method(scenario, regions.take(first), budget.share(0.8), prove)
    chosen = list(result.chosen)
    while (missed := open_rows(regions, chosen)).any():
        rest = regions.take(missed)
        chosen += _by_method(scenario, rest.take(_smallest_rows(rest)), budget.share(0.1), prove=False).chosen
    return HittingSet(chosen, result.lower_bound, budget.cut_short)


def choose_columns(
    scenario: Scenario, regions: Regions, matrix: sparse.csr_array, budget: Budget, prove: bool = True
) -> tuple[list[int], int | None]:
    """The candidates that the scenario's method picks, and a lower bound if the method gives one."""
    settings = scenario.planner
    if not matrix.shape[0]:
        return [], 0
    if settings.method == "ilp":
        result = solve(matrix, scenario.seed, budget, prove)
        return result.chosen, result.lower_bound
    if settings.method in ("spiral", "strip"):
        sweep = greedy.spiral if settings.method == "spiral" else greedy.strip
        return sweep(matrix, regions.candidate_m), None
    first = regions.is_rate if settings.method == "comm-first" else None
    return greedy.depth_first(matrix, settings.restarts, scenario.seed, budget, first), None


def _by_method(scenario: Scenario, regions: Regions, budget: Budget, prove: bool) -> HittingSet:
    matrix = regions.matrix()
    chosen, bound = choose_columns(scenario, regions, matrix, budget, prove)
    return bounded(matrix, chosen, budget) if bound is None else HittingSet(chosen, bound, budget.cut_short)


def cover_most_users(scenario: Scenario, regions: Regions, weight: Floats, size: int, budget: Budget) -> list[int]:
    """The candidates for a fleet that is too small. A very large problem uses a thinner grid."""
    stride = int(row_sizes(regions.bits).sum() // _MOST_ENTRIES) + 1
    if stride > 1:
        rng = np.random.default_rng(scenario.seed)
        kept = np.bitwise_or.reduce(
            np.uint64(1) << rng.integers(0, 64, (max(1, 64 // stride), regions.bits.shape[1]), np.uint64)
        )
        thin = regions.bits & kept
        lost = ~thin.any(axis=1)
        thin[lost] = regions.bits[lost]
        regions = replace(regions, bits=thin)
    exact = scenario.planner.method == "ilp"
    return best_partial_cover(regions.matrix(), regions.user, weight, size, budget, exact)


def without_needless(regions: Regions, chosen: list[int], frozen: int = 0) -> list[int]:
    """Drop, last first, the candidates whose regions are all hit by others, and on which no path rests."""
    hit = hits(regions.bits, np.array(chosen, int))
    count, kept = hit.sum(axis=1), list(chosen)
    while True:
        before = len(kept)
        for place in reversed(range(frozen, len(chosen))):
            rest = [column for column in kept if column != chosen[place]]
            if len(rest) < len(kept) and (count[hit[:, place]] > 1).all() and regions.ties.hold(rest):
                kept, count = rest, count - hit[:, place]
        if len(kept) == before:
            return kept
