"""The regions are covered here by the method that the scenario names."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from planner.cover import greedy
from planner.cover.bits import row_sizes
from planner.cover.effort import Effort
from planner.cover.partial import PartialCover
from planner.cover.solve import HittingSet, bounded, solve
from planner.evaluation.regions import Regions
from scenarios.arrays import Floats, Ints
from scenarios.schema.scenario import Scenario

_MOST_ENTRIES = 25_000_000


def _smallest_rows(regions: Regions) -> Ints:
    sizes = row_sizes(regions.bits)
    order = np.argsort(sizes, kind="stable")
    return np.sort(order[: max(1, np.searchsorted(np.cumsum(sizes[order]), _MOST_ENTRIES))])


def cover_regions(scenario: Scenario, regions: Regions, effort: Effort, prove: bool = True) -> HittingSet:
    """Hit every region.

    A very large problem is solved for its smallest regions, whose UAVs nearly always fall in the large
    ones too; what is missed is covered afterwards. The bound of a part holds for the whole.
    """
    if not len(regions):
        return HittingSet([], 0)
    first = _smallest_rows(regions)
    if len(first) == len(regions):
        return _by_method(scenario, regions, effort, prove)
    result = _by_method(scenario, regions.take(first), effort, prove)
    chosen = list(result.chosen)
    while (missed := regions.open_rows(chosen)).any():
        rest = regions.take(missed)
        chosen += _by_method(scenario, rest.take(_smallest_rows(rest)), effort.scaled(0.1), prove=False).chosen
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
        sweep = greedy.spiral if settings.method == "spiral" else greedy.strip
        return sweep(matrix, regions.candidate_m), None
    first = regions.is_rate if settings.method == "comm-first" else None
    return greedy.depth_first(matrix, settings.restarts, scenario.seed, effort, first), None


def _by_method(scenario: Scenario, regions: Regions, effort: Effort, prove: bool) -> HittingSet:
    matrix = regions.matrix()
    chosen, bound = choose_columns(scenario, regions, matrix, effort, prove)
    return bounded(matrix, chosen, effort) if bound is None else HittingSet(chosen, bound, effort.is_aborted)


def partial_cover(scenario: Scenario, regions: Regions, user_weight: Floats, effort: Effort) -> PartialCover | None:
    """Return the solver for fleets that are too small, or None without regions. A huge problem gets a thinner grid."""
    if not len(regions):
        return None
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
    return PartialCover(regions.matrix(), regions.user, user_weight, effort)
