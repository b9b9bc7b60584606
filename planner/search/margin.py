"""Among layouts of one size, this module looks for one that holds with something to spare. It never adds a UAV.

With `ilp` and up to 200 regions, the cover is also solved again: first for rates that hold without a line of sight, and
then for regions that are shrunk by multiples of the hover jitter. On terrain, a margin is probed up to the nearest
shadow.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ilacsim.planner.cover.bits import common_columns, hits, pack
from ilacsim.planner.cover.solve import solve
from ilacsim.planner.evaluation.regions import Regions, region_bits
from ilacsim.planner.evaluation.scan import pair_cost
from ilacsim.planner.requirements.path import Path
from ilacsim.planner.requirements.requirement import Insertion, Layout
from ilacsim.planner.search.loop import LayoutSearch, Move, ranked
from ilacsim.planner.search.objectives import FewestUavs, WeightedPenalty
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.scenarios.arrays import Floats, Ints

_OPTIONS_PER_MOVE = 400
_OPTIONS_CONFIRMED = 2
_RELAY_MARGIN_M = 256.0
_SWEEPS = 3
_WORK_OF_A_SWEEP, _WORK_OF_THE_FIRST_SWEEP = 2400, 30_000
"""The first sweep of an exact problem gets more work, as hover jitter loses a region from its edge."""


def jitter_m(problem: PlacementProblem) -> float:
    """Return the unit of margins, which is the hover jitter but at least a quarter of a metre."""
    return max(problem.situation.scenario.fleet.hover_jitter_m, 0.25)


def margins_m(regions: Regions, columns: Ints) -> Floats:
    """Return how deep each candidate lies in each region, or −∞ outside it; shape (regions, columns)."""
    margin_m = regions.constraints.margin_m(regions.candidate_m[:, columns])
    if regions.holds_relays:
        margin_m = np.where(margin_m < 0, _RELAY_MARGIN_M, margin_m)
    return np.where(hits(regions.bits, columns), margin_m, -np.inf)


def _needed_margin_m(margin_m: Floats, needed: Ints) -> Floats:
    """Return the margin of each region's deepest UAV, or of its second deepest where it needs two."""
    deepest_first_m = -np.sort(-np.pad(margin_m, ((0, 0), (0, 2)), constant_values=-np.inf), axis=1)
    return deepest_first_m[np.arange(len(needed)), needed - 1]


def centred(search: LayoutSearch, layout: Layout) -> Layout:
    """Move each UAV that is not fixed as deep into its regions as it can go while nothing more is missed."""
    if not search.problem.situation.scenario.planner.prefer_margin or not search.movable(layout):
        return layout
    return search.run(WidestMargin(search.problem, layout), layout) or layout


class WidestMargin(WeightedPenalty):
    """This objective sweeps over the UAVs, first across the whole overlap of each one's regions and then nearby."""

    def __init__(self, problem: PlacementProblem, layout: Layout) -> None:
        super().__init__(problem)
        regions = problem.regions
        self._regions = regions.take(~regions.open_rows(layout.columns))
        self._margin_m = margins_m(self._regions, layout.index)
        self._enough_m = np.inf if problem.is_exact else 8 * jitter_m(problem)
        self._turn = self._unchanged = 0

    def next_move(self, search: LayoutSearch, layout: Layout) -> Move | None:
        """Centre the next UAV, until the sweeps are made, nothing changes any more, or the work is spent."""
        self._unchanged = self._unchanged + 1 if layout == self.best else 0
        self.best = layout
        sweep, index = divmod(self._turn, len(layout))
        sweeps = _SWEEPS if search.problem.is_exact else 1
        is_settled = sweep > 1 and self._unchanged >= len(layout)
        if not index:
            search.allow(_WORK_OF_THE_FIRST_SWEEP if search.problem.is_exact and not sweep else _WORK_OF_A_SWEEP)
        if sweep == sweeps or is_settled or not search.has_work_left:
            return None
        self._turn += 1
        return partial(self._centre, index=index, nearby=sweep > 0)

    def _centre(self, search: LayoutSearch, layout: Layout, index: int, nearby: bool) -> Layout:
        column = layout.columns[index]
        rows = np.flatnonzero(self._margin_m[:, index] > -np.inf)
        others_m = _needed_margin_m(np.delete(self._margin_m[rows], index, axis=1), self._regions.needed[rows])
        is_own = others_m < self._margin_m[rows, index]
        if column in search.fixed or (search.problem.is_exact and not is_own.any()):
            return layout
        own, insertion = self._regions.take(rows[is_own]), Insertion(layout, column, search.rng)
        options = _harmless(search, insertion, _within(own.take(np.isinf(others_m[is_own])), insertion, nearby))
        least_m = np.maximum(margins_m(own, options), others_m[is_own, None]).min(axis=0, initial=self._enough_m)
        if search.problem.is_exact:
            moved = layout.moving(column, options[least_m.argmax()])
        else:  # Some of the margin that could be had is left to the accuracies' slack.
            is_deeper = least_m >= (least_m[0] + least_m.max()) / 2
            moved = _confirmed(search, insertion, options[is_deeper])
        if moved != layout:
            self._margin_m[:, index] = margins_m(self._regions, moved.index[[index]])[:, 0]
        return moved


def _within(regions: Regions, insertion: Insertion, nearby: bool) -> Ints:
    """Return the UAV's own candidate, and then free ones in all these regions: from all over, or the nearest."""
    assert insertion.removed is not None
    candidate_m = regions.candidate_m
    options = common_columns(regions.bits, candidate_m.shape[1])
    if nearby:
        away_m = np.abs(candidate_m[:, options] - candidate_m[:, [insertion.removed]]).sum(axis=0)
        options = options[np.argsort(away_m, kind="stable")[:_OPTIONS_PER_MOVE]]
    options = options[:: len(options) // _OPTIONS_PER_MOVE + 1]
    return np.append(insertion.removed, np.setdiff1d(options, insertion.layout.index))


def _harmless(search: LayoutSearch, insertion: Insertion, options: Ints) -> Ints:
    """Keep the first option, and those others at which no exact requirement misses an item that it now meets."""
    is_harmless = np.ones(len(options), bool)
    for requirement, now in search.score(insertion.layout).shortfalls.items():
        if requirement.is_exact:
            items, shortfall, _ = requirement.estimate_with(insertion, options)
            is_harmless &= (shortfall[now[items] <= 0] <= 0).all(axis=0)
    is_harmless[0] = True
    return options[is_harmless]


def _confirmed(search: LayoutSearch, insertion: Insertion, options: Ints) -> Layout:
    """Move the UAV to one of the cheapest options, if that misses nothing more. If it may stay, it must also gain."""
    assert insertion.removed is not None
    layout = insertion.layout
    most_cost = search.cost(layout) if insertion.removed in options else np.inf
    for option in ranked(search, insertion, options, search.problem.active)[:_OPTIONS_CONFIRMED]:
        moved = layout.moving(insertion.removed, option)
        if search.score(moved).rank >= search.score(layout).rank and search.cost(moved) <= most_cost:
            return moved
    return layout


_MOST_REGIONS, _MOST_PAIRS = 200, 4_000_000
"""A cover is solved again only up to so many regions, and pairs of a region and a candidate."""
_WORK, _PATIENCE, _SHARE_OF_A_COVER = 1500, 0.1, 0.2


def with_margin(search: LayoutSearch, layout: Layout) -> Layout:
    """Try stricter problems at the same size, and move each UAV as deep into its regions as the rest allows."""
    problem, scenario = search.problem, search.problem.situation.scenario
    if not len(layout) or not search.score(layout).is_met:
        return centred(search, layout)
    may_solve_again = scenario.planner.prefer_margin and scenario.planner.method == "ilp" and not search.fixed
    may_solve_again &= _is_small(problem.regions) and not problem.regions.needs_two
    if may_solve_again:
        search, layout = _first_that_is_met(search, layout, _without_a_line_of_sight(problem))
    search, layout = _first_that_is_met(search, layout, _with_shorter_links(search.problem))
    layout = centred(search, layout)
    if may_solve_again and problem.is_exact:
        _, deeper = _first_that_is_met(search, layout, _with_smaller_regions(search.problem, layout))
        layout = layout if deeper == layout else centred(search, deeper)
    return layout


def _is_small(regions: Regions) -> bool:
    pairs = len(regions) * regions.candidate_m.shape[1] * pair_cost(regions.constraints.links.scenario) ** 2
    return 0 < len(regions) <= _MOST_REGIONS and pairs <= _MOST_PAIRS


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
