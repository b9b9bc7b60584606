"""A search starts at a cover of the regions, beside any UAVs that are in the air."""

from dataclasses import dataclass

from planner.cover.effort import Effort
from planner.requirements.layout import Layout
from planner.search.covers import cover_regions
from planner.search.own_method import own_cover
from planner.search.problem import PlacementProblem


@dataclass(frozen=True)
class Start:
    """A start is a first layout, with the lower bound that the covering problem proves."""

    layout: Layout
    lower_bound: int
    own: tuple[int, ...] = ()
    """These are the UAVs that a user's own method chose."""


def cover_start(problem: PlacementProblem, kept: Layout, effort: Effort, prove: bool) -> Start:
    """Cover the regions that the `kept` UAVs leave open, by the scenario's method or by a user's own."""
    situation, regions = problem.situation, problem.regions
    method, layout, bounds = situation.hooks.method, kept, []
    for turn in range(1 if regions.is_double is None else 2):  # Regions that need two UAVs get one in each turn.
        wanted = regions.for_one_more(layout.columns) if len(layout) or regions.is_double is not None else regions
        if method:
            cover = own_cover(method, situation.scenario, wanted, effort)
        else:
            cover = cover_regions(situation.scenario, wanted, effort, prove and not turn)
        layout = layout.adding(*cover.chosen)
        bounds.append(cover.lower_bound)
    hops = problem.graph.fewest_hops(regions.bits) if problem.graph else 0
    return Start(layout, max(bounds[0], hops), layout.columns[len(kept) :] if method else ())
