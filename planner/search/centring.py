"""The objective that moves each UAV as deep into its regions as it can be, so that hover jitter breaks nothing."""

from functools import partial

import numpy as np

from planner.cover.bits import common_columns, hits
from planner.evaluation.regions import Regions
from planner.requirements.layout import Layout
from planner.requirements.requirement import Vacancy
from planner.search.loop import Move, Search
from planner.search.moves import ranked
from planner.search.objectives import WeightedPenalty
from planner.search.problem import Problem
from scenarios.arrays import Floats, Ints

_OPTIONS_PER_MOVE = 400
_OPTIONS_CONFIRMED = 2
_RELAY_MARGIN_M = 256.0
_SWEEPS = 3
_WORK = 4000


def jitter_m(problem: Problem) -> float:
    """The unit of margins: the hover jitter, or a little where there is none."""
    return max(problem.situation.scenario.fleet.hover_jitter_m, 0.25)


def margins_m(regions: Regions, columns: Ints) -> Floats:
    """How deep each candidate lies in each region, shape (regions, columns); −∞ outside."""
    margin_m = regions.constraints.margin_m(regions.candidate_m[:, columns])
    if regions.holds_relays:
        margin_m = np.where(margin_m < 0, _RELAY_MARGIN_M, margin_m)
    return np.where(hits(regions.bits, columns), margin_m, -np.inf)


def _needed_margin_m(margin_m: Floats, needed: Ints) -> Floats:
    """Of each region's deepest UAV, or where it needs two, of its second."""
    deepest_first_m = -np.sort(-np.pad(margin_m, ((0, 0), (0, 2)), constant_values=-np.inf), axis=1)
    return deepest_first_m[np.arange(len(needed)), needed - 1]


def centred(search: Search, layout: Layout) -> Layout:
    """With each UAV that is not fixed as deep in its regions as it can be, while nothing more is missed."""
    if not search.problem.situation.scenario.planner.prefer_margin or not search.movable(layout):
        return layout
    search.allow(_WORK)
    return search.run(WidestMargin(search.problem, layout), layout) or layout


class WidestMargin(WeightedPenalty):
    """Sweeps over the UAVs: first across the whole overlap of each one's regions, and then nearby."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem)
        regions = problem.regions
        self._regions = regions.take(~regions.open_rows(layout.columns))
        self._margin_m = margins_m(self._regions, layout.index)
        self._enough_m = np.inf if problem.is_exact else 8 * jitter_m(problem)
        self._turn = self._unchanged = 0

    def next_move(self, search: Search, layout: Layout) -> Move | None:
        """Where moves are quick, one sweep is always made: a UAV at the edge of a region loses it to its jitter."""
        self._unchanged = self._unchanged + 1 if layout == self.best else 0
        self.best = layout
        sweep, place = divmod(self._turn, len(layout))
        sweeps = _SWEEPS if search.problem.is_exact else 1
        is_settled = sweep > 1 and self._unchanged >= len(layout)
        is_due = not sweep and search.problem.is_exact and not search.effort.is_aborted
        if sweep == sweeps or is_settled or not (is_due or search.has_work_left):
            return None
        self._turn += 1
        return partial(self._centre, place=place, nearby=sweep > 0)

    def _centre(self, search: Search, layout: Layout, place: int, nearby: bool) -> Layout:
        column = layout.columns[place]
        others_m = _needed_margin_m(np.delete(self._margin_m, place, axis=1), self._regions.needed)
        is_own = others_m < self._margin_m[:, place]
        if column in search.fixed or (search.problem.is_exact and not is_own.any()):
            return layout
        own, vacancy = self._regions.take(is_own), Vacancy(layout, column, search.rng)
        options = _harmless(search, vacancy, _within(own.take(np.isinf(others_m[is_own])), vacancy, nearby))
        least_m = np.maximum(margins_m(own, options), others_m[is_own, None]).min(axis=0, initial=self._enough_m)
        if search.problem.is_exact:
            moved = layout.moving(column, options[least_m.argmax()])
        else:  # Some of the margin that could be had is left to the accuracies' slack.
            is_deeper = least_m >= (least_m[0] + least_m.max()) / 2
            moved = _confirmed(search, vacancy, options[is_deeper])
        if moved != layout:
            self._margin_m[:, place] = margins_m(self._regions, moved.index[[place]])[:, 0]
        return moved


def _within(regions: Regions, vacancy: Vacancy, nearby: bool) -> Ints:
    """The UAV's own place, and then free ones that lie in all these regions: from all over, or the nearest."""
    assert vacancy.left is not None
    candidate_m = regions.candidate_m
    options = common_columns(regions.bits, candidate_m.shape[1])
    if nearby:
        away_m = np.abs(candidate_m[:, options] - candidate_m[:, [vacancy.left]]).sum(axis=0)
        options = options[np.argsort(away_m, kind="stable")[:_OPTIONS_PER_MOVE]]
    options = options[:: len(options) // _OPTIONS_PER_MOVE + 1]
    return np.append(vacancy.left, np.setdiff1d(options, vacancy.layout.index))


def _harmless(search: Search, vacancy: Vacancy, options: Ints) -> Ints:
    """The first option, and those others at which no exact requirement misses an item that it now meets."""
    is_harmless = np.ones(len(options), bool)
    for requirement, now in search.judge(vacancy.layout).shortfalls.items():
        if requirement.is_exact:
            items, shortfall, _ = requirement.estimate_with(vacancy, options)
            is_harmless &= (shortfall[now[items] <= 0] <= 0).all(axis=0)
    is_harmless[0] = True
    return options[is_harmless]


def _confirmed(search: Search, vacancy: Vacancy, options: Ints) -> Layout:
    """With the UAV at one of the cheapest options, if that misses nothing more. If it may stay, it must also gain."""
    assert vacancy.left is not None
    layout = vacancy.layout
    most_cost = search.cost(layout) if vacancy.left in options else np.inf
    for option in ranked(search, vacancy, options, search.problem.active)[:_OPTIONS_CONFIRMED]:
        moved = layout.moving(vacancy.left, option)
        if search.judge(moved).rank >= search.judge(layout).rank and search.cost(moved) <= most_cost:
            return moved
    return layout
