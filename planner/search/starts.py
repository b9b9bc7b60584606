"""Where a search starts: at a cover of the regions, beside any UAVs that are in the air."""

from contextlib import suppress
from dataclasses import dataclass

from planner.cover.budget import Budget
from planner.cover.connected import MOST_CANDIDATES, ExactSearch, OutOfWorkError
from planner.requirements.layout import Layout
from planner.search.covers import cover_regions
from planner.search.own_method import own_cover
from planner.search.problem import Problem

_EXACT_WORK_PER_S = 2e5


@dataclass(frozen=True)
class Start:
    """A first layout, and what the covering problem proves."""

    layout: Layout
    lower_bound: int
    own: tuple[int, ...] = ()
    """The UAVs that a user's own method chose."""


def cover_start(problem: Problem, kept: Layout, budget: Budget, prove: bool) -> Start:
    """The `kept` UAVs, and those that the scenario's method, or a user's own, adds for the regions that are left."""
    situation, regions = problem.situation, problem.regions
    method, layout, bounds = situation.hooks.method, kept, []
    for turn in range(1 if regions.is_double is None else 2):  # Regions that need two UAVs get one in each turn.
        wanted = regions.for_one_more(layout.columns) if len(layout) or regions.is_double is not None else regions
        if method:
            cover = own_cover(method, situation.scenario, wanted, budget)
        else:
            cover = cover_regions(situation.scenario, wanted, budget, prove and not turn)
        layout = layout.adding(*cover.chosen)
        bounds.append(cover.lower_bound)
    hops = problem.graph.fewest_hops(regions.bits) if problem.graph else 0
    return Start(layout, max(bounds[0], hops), layout.columns[len(kept) :] if method else ())


def can_be_solved_exactly(problem: Problem) -> bool:
    """Whether `connected_optimum` has a chance."""
    return problem.graph is not None and 0 < problem.candidate_m.shape[1] <= MOST_CANDIDATES


def connected_optimum(problem: Problem, layout: Layout, lower_bound: int, budget: Budget) -> Start:
    """The smallest cover in which every UAV has a path, if that is found in time; else this layout, and a bound."""
    assert problem.graph
    exact = ExactSearch(problem.regions.bits, *problem.graph.adjacency(), _EXACT_WORK_PER_S * budget.limit_s)
    with suppress(OutOfWorkError):
        while lower_bound < len(layout):
            if (found := exact.layout(lower_bound)) is not None:
                return Start(problem.layout(found), lower_bound)
            lower_bound += 1
    return Start(layout, lower_bound)
