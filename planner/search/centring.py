"""Centring moves each UAV as deep into its regions as it can go, so that hover jitter breaks nothing."""

from functools import partial

import numpy as np

from planner.cover.bits import common_columns, hits
from planner.evaluation.regions import Regions
from planner.requirements.layout import Layout
from planner.requirements.requirement import Insertion
from planner.search.loop import LayoutSearch, Move
from planner.search.moves import ranked
from planner.search.objectives import WeightedPenalty
from planner.search.problem import PlacementProblem
from scenarios.arrays import Floats, Ints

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
