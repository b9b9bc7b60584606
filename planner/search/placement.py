"""This module runs the searches that turn a situation into hover positions, in their order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.evaluation.regions import Reasons
from ilacsim.planner.evaluation.service import assess
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.requirements.area import ServedAreas
from ilacsim.planner.requirements.requirement import Layout, Requirement
from ilacsim.planner.search.candidates import with_true_causes
from ilacsim.planner.search.fewest import Solution, fewest_uavs, without_needless
from ilacsim.planner.search.loop import LayoutSearch
from ilacsim.planner.search.margin import centred, with_margin
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.planner.search.small_fleet import SmallFleets
from ilacsim.planner.search.starts import omissions
from ilacsim.scenarios.arrays import Floats

_EFFORT_OF_A_REPLAN = 0.3


@dataclass(frozen=True)
class Placement:
    """A placement holds the hover positions, shape (3, UAVs), and what the search learnt."""

    uav_m: Floats
    lower_bound: int = 0
    uavs_needed: int = 0
    out_of_reach: Reasons = field(default_factory=dict)
    cut_short: bool = False
    is_fleet_limited: bool = False
    """This is true if a larger fleet might have given other positions."""
    smaller_m: dict[int, Floats] | None = None
    """These are the best positions for fewer UAVs, by the number allowed. A replan has none."""


def place_uavs(
    situation: Situation,
    candidate_m: Floats,
    fleet_size: float = math.inf,
    flying_m: Floats | None = None,
    extra: Sequence[Requirement] = (),
) -> Placement:
    """Place the fewest UAVs that serve the users, or make the best use of a fleet that is too small.

    Parameters
    ----------
    situation : Situation
        The users and stations. The search takes the users in canonical order, whichever way they are listed.
    candidate_m : ndarray, shape (3, candidates)
        East, north and elevation of the positions at which a UAV may hover, in metres.
    fleet_size : float
        The most UAVs that may be used.
    flying_m : ndarray, shape (3, UAVs), optional
        The posts of the UAVs in the air. Giving them makes this a replan.
    extra : sequence of Requirement
        Further requirements. If one has users, it numbers them in canonical order.
    """
    order = situation.canonical_order()
    situation = situation.with_users(order)
    is_replan = flying_m is not None
    every_m = candidate_m if flying_m is None else _flying_first(flying_m, candidate_m)
    problem = PlacementProblem.of(situation, every_m, extra)
    settings = situation.scenario.planner
    effort = Effort.starting_now(settings.effort, settings.time_limit_s)
    kept = problem.layout() if flying_m is None else _layout_at(problem, flying_m)
    if is_replan:
        effort = effort.scaled(_EFFORT_OF_A_REPLAN)
    solution, is_fleet_limited = _solved(problem, kept, fleet_size, effort)
    search, full = solution.search, solution.layout
    fleets = SmallFleets(search, full)
    if not is_replan:
        fleets.sweep()
        if settings.method == "ilp" and not situation.hooks.method:
            # Now and then the sweep finds a layout that serves more, or that fewer UAVs will do.
            full = max(full, fleets.best(len(full)), key=lambda each: (search.score(each).rank, -len(each)))
    if len(full) > fleet_size:
        layout = _for_a_small_fleet(fleets, search, kept, int(fleet_size))
    else:
        layout = _unless_worse(search.problem, full, with_margin(search, full))
    cut_short = effort.is_aborted
    out_of_reach, omitted_uavs = _reasons(problem, solution, every_m, effort)
    needed = (len(full) if len(full) > fleet_size else len(layout)) + omitted_uavs
    return Placement(
        uav_m=layout.uav_m,
        lower_bound=min(solution.lower_bound, needed),
        uavs_needed=needed,
        out_of_reach={(int(order[user]), need): why for (user, need), why in out_of_reach.items()},
        cut_short=cut_short,
        is_fleet_limited=is_fleet_limited or len(full) > fleet_size,
        smaller_m=None if is_replan else {size: fleets.best(size).uav_m for size in fleets.sizes if size < len(layout)},
    )


def _flying_first(flying_m: Floats, candidate_m: Floats) -> Floats:
    taken = set(map(tuple, flying_m.T.tolist()))
    is_free = [tuple(point_m) not in taken for point_m in candidate_m.T.tolist()]
    return np.concatenate([flying_m, candidate_m[:, np.array(is_free, bool)]], axis=1)


def _layout_at(problem: PlacementProblem, flying_m: Floats) -> Layout:
    """Return the layout of those UAVs in the air whose posts are still candidates."""
    first_m = problem.candidate_m[:, : flying_m.shape[1]]
    return problem.layout(np.flatnonzero((first_m[:, :, None] == flying_m[:, None]).all(axis=0).any(axis=1)).tolist())


def _solved(problem: PlacementProblem, kept: Layout, fleet_size: float, effort: Effort) -> tuple[Solution, bool]:
    """Keep the UAVs in the air, unless that wastes a third of the fleet. Also tell whether the fleet's size decided."""
    fresh = fewest_uavs(problem, problem.layout(), effort)
    if not len(kept):
        return fresh, False
    extended = fewest_uavs(problem, kept, effort)
    layout = without_needless(extended.search, extended.layout, extended.own)
    is_wasteful = len(layout) >= max(len(fresh.layout) + 2, 1.5 * len(fresh.layout))
    is_as_good = extended.search.score(layout).rank >= extended.search.score(fresh.layout).rank
    if len(layout) <= fleet_size and is_as_good and not is_wasteful:
        return replace(extended, layout=layout, lower_bound=fresh.lower_bound), False
    return fresh, len(layout) > fleet_size


def _for_a_small_fleet(fleets: SmallFleets, search: LayoutSearch, kept: Layout, size: int) -> Layout:
    """Choose a layout of at most `size` UAVs. Those in the air stay put unless moving serves more."""
    best = fleets.for_a_fleet(size)
    staying = fleets.trimmed(kept, size)
    return staying if search.score(staying).rank >= search.score(best).rank else centred(search, best)


def _unless_worse(problem: PlacementProblem, before: Layout, after: Layout) -> Layout:
    """Take the layout that misses less. A region is the CRLB's, so a move within it can break a predicted accuracy."""
    situation = problem.situation
    if after == before or not (situation.scenario.is_predicted and situation.anchor_mode == "one-uav"):
        return after
    return min(after, before, key=lambda layout: int(assess(situation, layout.uav_m).unmet.sum()))


def _reasons(first: PlacementProblem, solution: Solution, candidate_m: Floats, effort: Effort) -> tuple[Reasons, int]:
    """Return why needs are not planned for, and how many UAVs would meet those that a user's method left out."""
    problem = solution.search.problem
    reasons = with_true_causes(problem.situation, candidate_m, problem.out_of_reach)
    uavs = 0
    if problem.situation.hooks.method:
        omitted = omissions(problem.situation.scenario, first.regions, list(solution.layout.columns), effort)
        reasons, uavs = omitted.reasons | reasons, omitted.uavs
    area = next((requirement for requirement in problem.requirements if isinstance(requirement, ServedAreas)), None)
    return area.reasons_for_everyone(reasons) if area else reasons, uavs
