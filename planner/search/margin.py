"""Among layouts of one size, this module looks for one that holds with something to spare. It never adds a UAV."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from planner.cover.bits import pack
from planner.cover.solve import solve
from planner.evaluation.regions import Regions, region_bits
from planner.evaluation.scan import pair_cost
from planner.requirements.layout import Layout
from planner.requirements.path import Path
from planner.search.centring import centred, jitter_m, margins_m
from planner.search.loop import LayoutSearch
from planner.search.objectives import FewestUavs
from planner.search.problem import PlacementProblem

_MOST_REGIONS, _MOST_PAIRS = 200, 4_000_000
"""A cover is solved again only up to so many regions, and pairs of a region and a candidate."""
_WORK, _PATIENCE, _SHARE_OF_A_COVER = 1500, 0.1, 0.2


def with_margin(search: LayoutSearch, layout: Layout) -> Layout:
    """Try stricter problems at the same size, and move each UAV as deep into its regions as the rest allows."""
    problem, scenario = search.problem, search.problem.situation.scenario
    if not len(layout) or not search.score(layout).is_met:
        return centred(search, layout)
    may_solve_again = scenario.planner.prefer_margin and scenario.planner.method == "ilp" and not search.fixed
    may_solve_again &= _is_small(problem.regions) and problem.regions.is_double is None
    if may_solve_again:
        search, layout = _first_that_is_met(search, layout, _without_a_line_of_sight(problem))
    search, layout = _first_that_is_met(search, layout, _with_shorter_links(search.problem))
    layout = centred(search, layout)
    if may_solve_again and problem.is_exact:
        _, deeper = _first_that_is_met(search, layout, _with_smaller_regions(search.problem, layout))
        layout = layout if deeper == layout else centred(search, deeper)
    return layout


def _is_small(regions: Regions) -> bool:
    pairs = len(regions) * regions.candidate_m.shape[1]
    return (
        0 < len(regions) <= _MOST_REGIONS and pairs * pair_cost(regions.constraints.links.scenario) ** 2 <= _MOST_PAIRS
    )


def _first_that_is_met(
    search: LayoutSearch, layout: Layout, problems: Iterator[PlacementProblem]
) -> tuple[LayoutSearch, Layout]:
    """Meet the first problem that takes no more UAVs: by this layout, by a new cover, or by moving its UAVs."""
    for problem in problems:
        trial, start = LayoutSearch(problem, search.effort, search.fixed), layout
        trial.allow(_WORK)
        if problem.regions.open_rows(layout.columns).any():
            effort = search.effort.scaled(_SHARE_OF_A_COVER)
            cover = solve(problem.regions.matrix(), problem.situation.scenario.seed, effort, prove=False).chosen
            is_met = len(cover) <= len(layout) and trial.score(problem.layout(cover)).is_met
            if len(cover) > len(layout) or (problem.is_exact and not is_met):
                continue
            start = problem.layout(cover) if is_met else layout
        found = trial.run(FewestUavs(problem, None, len(layout), _PATIENCE), start)
        if found is not None:
            return trial, found
    return search, layout


def _without_a_line_of_sight(problem: PlacementProblem) -> Iterator[PlacementProblem]:
    """Yield the problem whose rates also hold while a link loses its line of sight."""
    settings, regions = problem.situation.scenario.planner, problem.regions
    if settings.air_rate == "mean" and settings.regions == "exact" and regions.is_rate.any():
        constraints = regions.constraints.at_outage()
        bits = regions.bits & region_bits(constraints, regions.candidate_m)
        safer = replace(regions, constraints=constraints, bits=bits)
        if not safer.is_empty.any():
            yield problem.with_regions(safer)


def _with_shorter_links(problem: PlacementProblem) -> Iterator[PlacementProblem]:
    """Yield the problem whose backhaul links also hold from where a relief takes over."""
    for path in problem.requirements:
        if isinstance(path, Path):
            slack_m = min(problem.situation.scenario.fleet.separation_m, path.graph.range_m / 10)
            yield problem.replacing(path, path.with_slack(slack_m))


def _with_smaller_regions(problem: PlacementProblem, layout: Layout) -> Iterator[PlacementProblem]:
    """Yield problems whose regions are shrunk by multiples of the hover jitter.

    Centring cannot hand a user to another UAV, but a new cover can.
    """
    regions = problem.regions
    margin_m = margins_m(regions, np.arange(regions.candidate_m.shape[1]))
    held_m = margin_m[:, layout.index].max(axis=1)
    for deviations in (8, 4, 3, 2, 1, 0.5):
        # A region too small for the margin keeps its deepest candidates.
        wanted_m = np.minimum(deviations * jitter_m(problem), margin_m.max(axis=1))
        if (held_m >= wanted_m).all():
            return
        yield problem.with_regions(replace(regions, bits=pack(margin_m >= wanted_m[:, None])))
