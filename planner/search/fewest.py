"""This module finds the fewest UAVs that meet everything that can be met."""

from dataclasses import dataclass

from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.requirements.requirement import Layout
from ilacsim.planner.search.loop import LayoutSearch
from ilacsim.planner.search.margin import centred
from ilacsim.planner.search.objectives import FewestUavs, MeetEverything
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.planner.search.starts import cover_start

_WORK_TO_MEET, _WORK_TO_DROP = 3600, 11_000
"""A search may do this much work on relocations while it adds UAVs, and then on doing with fewer."""
_PROVISIONAL_SHARE = 0.3
"""A problem that may yet be refined gets this share of the effort, as several such problems may follow each other."""


@dataclass(frozen=True)
class Solution:
    """A solution is a layout with its search, which holds the final problem and the best layouts of other sizes."""

    search: LayoutSearch
    layout: Layout
    lower_bound: int
    own: tuple[int, ...]
    """These are the UAVs that a user's own method chose."""


def fewest_uavs(problem: PlacementProblem, kept: Layout, effort: Effort) -> Solution:
    """Find the fewest UAVs that meet the problem, without moving the `kept` ones.

    Whenever a closer look finds the layout wanting, a stricter problem is solved.
    """
    solution = _from_a_cover(problem, kept, effort, prove=not (len(kept) or problem.graph))
    while stricter := solution.search.problem.refined(solution.layout):
        has_new_users = stricter.situation is not solution.search.problem.situation
        if stricter.is_exact or (solution.own and has_new_users):
            solution = _from_a_cover(stricter, kept, effort, prove=False)
        else:
            solution = _continued(solution, stricter, effort)
    return solution


def _from_a_cover(problem: PlacementProblem, kept: Layout, effort: Effort, prove: bool) -> Solution:
    """Cover the regions, and meet the exact requirements first. The others can only take more UAVs."""
    is_the_answer = problem.is_a_cover and not problem.is_provisional
    start = cover_start(problem, kept, effort if is_the_answer else effort.scaled(_PROVISIONAL_SHARE), prove)
    if problem.situation.hooks.method:  # What the method left out stays left out.
        problem = problem.with_regions(problem.regions.take(~problem.regions.open_rows(start.layout.columns)))
    quick = problem if problem.is_exact else problem.exact_part()
    search = LayoutSearch(quick, effort, [*kept.columns, *start.own])
    layout = _improved(search, start.layout, max(len(start.layout), start.lower_bound))
    if problem.is_exact and problem.is_provisional:  # The closer look is to see the UAVs where they will hover.
        layout = centred(search, layout)
    solution = Solution(search, layout, start.lower_bound, start.own)
    return solution if problem.is_exact else _continued(solution, problem, effort)


def _continued(easier: Solution, problem: PlacementProblem, effort: Effort) -> Solution:
    """Solve a problem from the solution of an easier one, whose number of UAVs is not undercut."""
    search = LayoutSearch(problem, effort, easier.search.fixed)
    layout = _improved(search, easier.layout, len(easier.layout))
    bounds = [requirement.lower_bound(layout) for requirement in problem.active]
    return Solution(search, layout, max(easier.lower_bound, *bounds), easier.own)


def _improved(search: LayoutSearch, layout: Layout, floor: int) -> Layout:
    problem = search.problem
    share = _PROVISIONAL_SHARE if problem.is_provisional else 1.0
    search.allow(share * _WORK_TO_MEET)
    layout = search.run(MeetEverything(problem), layout) or problem.layout()
    floor = max(floor, *(requirement.lower_bound(layout) for requirement in problem.active))
    search.allow(share * _WORK_TO_DROP)
    fewer = search.run(FewestUavs(problem, search.score(layout), floor, search.effort.factor), layout)
    return layout if fewer is None else fewer


def without_needless(search: LayoutSearch, layout: Layout, own: tuple[int, ...]) -> Layout:
    """Drop, last first, each UAV without which the layout is as good; but none that a user's own method chose."""
    while True:
        before = layout
        for column in reversed(before.columns):
            if column not in own and search.score(layout.without(column)).rank >= search.score(layout).rank:
                layout = layout.without(column)
        if layout == before:
            return layout
