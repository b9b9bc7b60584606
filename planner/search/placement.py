"""From a situation to hover positions: the searches that make a plan, in order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from planner.cover.budget import Budget
from planner.evaluation.regions import Reasons
from planner.evaluation.service import assess
from planner.evaluation.situation import Situation
from planner.requirements.area import Area
from planner.requirements.layout import Layout
from planner.requirements.requirement import Requirement
from planner.search.centring import centred
from planner.search.fewest import Solution, fewest_uavs, without_needless
from planner.search.loop import Search
from planner.search.margin import with_margin
from planner.search.obstacles import with_true_causes
from planner.search.own_method import omissions
from planner.search.problem import Problem
from planner.search.small_fleet import MOST_USERS_OF_A_SMALL_PLAN, SmallFleets
from scenarios.arrays import Floats

_SHARE_OF_THE_CURVE, _SHARE_OF_A_SMALL_FLEET, _SHARE_OF_THE_MARGIN = 0.15, 0.3, 0.15
_EFFORT_OF_A_REPLAN = 0.3


@dataclass(frozen=True)
class Placement:
    """Hover positions, shape (3, UAVs), and what the search learnt."""

    uav_m: Floats
    lower_bound: int = 0
    uavs_needed: int = 0
    out_of_reach: Reasons = field(default_factory=dict)
    cut_short: bool = False
    is_fleet_limited: bool = False
    """Whether a larger fleet might have given other positions."""
    smaller_m: dict[int, Floats] | None = None
    """The best positions for fewer UAVs, by the number allowed. A replan has none."""


def place_uavs(
    situation: Situation,
    candidate_m: Floats,
    fleet_size: float = math.inf,
    flying_m: Floats | None = None,
    extra: Sequence[Requirement] = (),
) -> Placement:
    """The fewest UAVs, or the best use of too few. With `flying_m`, the UAVs in the air, it is a replan."""
    is_replan = flying_m is not None
    every_m = candidate_m if flying_m is None else _flying_first(flying_m, candidate_m)
    problem = Problem.of(situation, every_m, extra)
    budget = Budget(situation.scenario.planner.time_limit_s)
    kept = problem.layout() if flying_m is None else _layout_at(problem, flying_m)
    may_need_a_long_search = fleet_size < math.inf and len(problem.user_weight) > MOST_USERS_OF_A_SMALL_PLAN
    share = 1 - _SHARE_OF_A_SMALL_FLEET * may_need_a_long_search
    effort = _EFFORT_OF_A_REPLAN if is_replan else 1.0
    solution, is_fleet_limited = _solved(problem, kept, fleet_size, budget.share(share), effort)
    search, full = solution.search, solution.layout
    fleets = SmallFleets(search, full)
    if not is_replan:
        fleets.sweep(budget.share(_SHARE_OF_THE_CURVE))
        if situation.scenario.planner.method == "ilp" and not situation.hooks.method:
            full = min(full, fleets.best(len(full)), key=len)  # Now and then the sweep finds that fewer will do.
    if len(full) > fleet_size:
        layout = _for_a_small_fleet(fleets, search, kept, int(fleet_size), budget.share(_SHARE_OF_A_SMALL_FLEET))
    else:
        layout = _unless_worse(search.problem, full, with_margin(search, full, budget.share(_SHARE_OF_THE_MARGIN)))
    out_of_reach, omitted_uavs = _reasons(problem, solution, every_m, budget)
    needed = (len(full) if len(full) > fleet_size else len(layout)) + omitted_uavs
    return Placement(
        uav_m=layout.uav_m,
        lower_bound=min(solution.lower_bound, needed),
        uavs_needed=needed,
        out_of_reach=out_of_reach,
        cut_short=budget.cut_short,
        is_fleet_limited=is_fleet_limited or len(full) > fleet_size,
        smaller_m=None if is_replan else {size: fleets.best(size).uav_m for size in fleets.sizes if size < len(layout)},
    )


def _flying_first(flying_m: Floats, candidate_m: Floats) -> Floats:
    taken = set(map(tuple, flying_m.T.tolist()))
    is_free = [tuple(point_m) not in taken for point_m in candidate_m.T.tolist()]
    return np.concatenate([flying_m, candidate_m[:, np.array(is_free, bool)]], axis=1)


def _layout_at(problem: Problem, flying_m: Floats) -> Layout:
    """Those of the UAVs in the air whose places are still candidates."""
    first_m = problem.candidate_m[:, : flying_m.shape[1]]
    return problem.layout(np.flatnonzero((first_m[:, :, None] == flying_m[:, None]).all(axis=0).any(axis=1)).tolist())


def _solved(problem: Problem, kept: Layout, fleet_size: float, budget: Budget, effort: float) -> tuple[Solution, bool]:
    """UAVs in the air stay put, unless that wastes a third of the fleet. Also whether the fleet's size had a say."""
    fresh = fewest_uavs(problem, problem.layout(), budget.share(0.5 if len(kept) else 1.0), effort)
    if not len(kept):
        return fresh, False
    extended = fewest_uavs(problem, kept, budget.share(0.5), effort)
    layout = without_needless(extended.search, extended.layout, extended.own)
    is_wasteful = len(layout) >= max(len(fresh.layout) + 2, 1.5 * len(fresh.layout))
    is_as_good = extended.search.judge(layout).rank >= extended.search.judge(fresh.layout).rank
    if len(layout) <= fleet_size and is_as_good and not is_wasteful:
        return replace(extended, layout=layout, lower_bound=fresh.lower_bound), False
    return fresh, len(layout) > fleet_size


def _for_a_small_fleet(fleets: SmallFleets, search: Search, kept: Layout, size: int, budget: Budget) -> Layout:
    """The UAVs in the air stay put unless moving serves more."""
    best = fleets.for_a_fleet(size, budget)
    staying = fleets.trimmed(kept, size)
    return staying if search.judge(staying).rank >= search.judge(best).rank else centred(search, best, budget)


def _unless_worse(problem: Problem, before: Layout, after: Layout) -> Layout:
    """A region is that of the CRLB, so a move within it can still break a predicted accuracy."""
    situation = problem.situation
    if after == before or not (situation.scenario.is_predicted and situation.anchor_mode == "one-uav"):
        return after
    return min(after, before, key=lambda layout: int(assess(situation, layout.uav_m).unmet.sum()))


def _reasons(first: Problem, solution: Solution, candidate_m: Floats, budget: Budget) -> tuple[Reasons, int]:
    """Why needs are not planned for; and how many UAVs it would take to meet those that a user's method left out."""
    problem = solution.search.problem
    with budget.paused():
        reasons = with_true_causes(problem.situation, candidate_m, problem.out_of_reach)
    uavs = 0
    if problem.situation.hooks.method:
        omitted = omissions(problem.situation.scenario, first.regions, list(solution.layout.columns), budget)
        reasons, uavs = omitted.reasons | reasons, omitted.uavs
    area = next((requirement for requirement in problem.requirements if isinstance(requirement, Area)), None)
    return area.reasons_for_everyone(reasons) if area else reasons, uavs
