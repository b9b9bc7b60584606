"""The fewest UAVs that meet everything that can be met."""

from dataclasses import dataclass

from planner.cover.budget import Budget
from planner.requirements.layout import Layout
from planner.search.centring import centred
from planner.search.loop import Search
from planner.search.objectives import FewestUavs, MeetEverything
from planner.search.problem import Problem
from planner.search.starts import can_be_solved_exactly, connected_optimum, cover_start

_LAST_STEP_SHARE, _EARLIER_STEP_SHARE = 0.8, 0.4
"""Of the budget that is left, for a step that gives the answer, and for one that others may follow."""
_SHARE_OF_A_SAMPLE = 0.25
"""For a search on some of a crowd, of which there are several in a row."""


@dataclass(frozen=True)
class Solution:
    """A layout, with the search that found it: that holds the final problem, and the best layouts of other sizes."""

    search: Search
    layout: Layout
    lower_bound: int
    own: tuple[int, ...]
    """The UAVs that a user's own method chose."""


def fewest_uavs(problem: Problem, kept: Layout, budget: Budget, effort: float = 1.0) -> Solution:
    """Without moving the `kept` UAVs. Whenever a closer look finds the layout wanting, a stricter problem is solved."""
    solution = _from_a_cover(problem, kept, budget, effort)
    while stricter := solution.search.problem.refined(solution.layout):
        has_new_users = stricter.situation is not solution.search.problem.situation
        if stricter.is_exact or (solution.own and has_new_users):
            solution = _from_a_cover(stricter, kept, budget.share_of_the_rest(_EARLIER_STEP_SHARE), effort)
        else:
            solution = _continued(solution, stricter, budget, effort)
    return solution


def _share(budget: Budget, is_last_step: bool) -> Budget:
    return budget.share_of_the_rest(_LAST_STEP_SHARE if is_last_step else _EARLIER_STEP_SHARE)


def _from_a_cover(problem: Problem, kept: Layout, budget: Budget, effort: float) -> Solution:
    """The quick requirements are met first. The slow ones can only take more UAVs."""
    cover_budget = _share(budget, problem.is_a_cover and not problem.is_provisional)
    start = cover_start(problem, kept, cover_budget, prove=not (len(kept) or problem.graph))
    if problem.situation.hooks.method:  # What the method left out stays left out.
        problem = problem.with_regions(problem.regions.take(~problem.regions.open_rows(start.layout.columns)))
    quick = problem if problem.is_exact else problem.without_the_slow_ones()
    search = Search(quick, _share(budget, is_last_step=False), [*kept.columns, *start.own])
    layout = _improved(search, start.layout, max(len(start.layout), start.lower_bound), effort)
    if not search.fixed and can_be_solved_exactly(quick):
        start = connected_optimum(quick, layout, start.lower_bound, search.budget)
        layout = min(layout, _improved(search, start.layout, len(start.layout), effort), key=len)
    if problem.is_exact and problem.is_provisional:  # The closer look is to see the UAVs where they will hover.
        layout = centred(search, layout, search.budget)
    solution = Solution(search, layout, start.lower_bound, start.own)
    return solution if problem.is_exact else _continued(solution, problem, budget, effort)


def _continued(easier: Solution, problem: Problem, budget: Budget, effort: float) -> Solution:
    """From the solution of an easier problem, whose number of UAVs is not undercut."""
    share = _SHARE_OF_A_SAMPLE if problem.is_provisional else _LAST_STEP_SHARE
    search = Search(problem, budget.share_of_the_rest(share), easier.search.fixed)
    layout = _improved(search, easier.layout, len(easier.layout), effort)
    bounds = [requirement.lower_bound(layout) for requirement in problem.active]
    return Solution(search, layout, max(easier.lower_bound, *bounds), easier.own)


def _improved(search: Search, layout: Layout, floor: int, effort: float) -> Layout:
    problem = search.problem
    layout = search.run(MeetEverything(problem), layout) or problem.layout()
    floor = max(floor, *(requirement.lower_bound(layout) for requirement in problem.active))
    fewer = search.run(FewestUavs(problem, search.judge(layout), floor, effort), layout)
    return layout if fewer is None else fewer


def without_needless(search: Search, layout: Layout, own: tuple[int, ...]) -> Layout:
    """Drop, last first, each UAV without which the layout is as good; but none that a user's own method chose."""
    while True:
        before = layout
        for column in reversed(before.columns):
            if column not in own and search.judge(layout.without(column)).rank >= search.judge(layout).rank:
                layout = layout.without(column)
        if layout == before:
            return layout
