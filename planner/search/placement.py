"""This module runs the searches that turn a situation into hover positions: the fewest UAVs, and the best use of too
few.
"""

import math
import sys
from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial, reduce

import numpy as np

from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.cover.solve import PartialCover
from ilacsim.planner.evaluation.service import assess
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.evaluation.unserved import Reasons
from ilacsim.planner.requirements.area import ServedAreas
from ilacsim.planner.requirements.requirement import Layout, Requirement
from ilacsim.planner.search.candidates import with_true_causes
from ilacsim.planner.search.loop import LayoutSearch, add, drop, drop_several
from ilacsim.planner.search.margin import centred, with_margin
from ilacsim.planner.search.objectives import FewestUavs, MeetEverything, MostServed
from ilacsim.planner.search.problem import PlacementProblem, attainable
from ilacsim.planner.search.starts import cover_start, omissions, partial_cover
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.flight.airspace import Airspace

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


def fewest_uavs(problem: PlacementProblem, kept: Layout, effort: Effort) -> Solution:
    """Find the fewest UAVs that meet the problem, without moving the `kept` ones.

    Whenever a closer look finds the layout wanting, a stricter problem is solved.
    """
    solution = _from_a_cover(problem, kept, effort, prove=not (len(kept) or problem.graph))
    while stricter := solution.search.problem.refined(solution.layout):
        has_new_users = stricter.situation is not solution.search.problem.situation
        has_a_users_own_uavs = len(solution.search.fixed) > len(kept)
        if stricter.is_exact or (has_a_users_own_uavs and has_new_users):
            solution = _from_a_cover(stricter, kept, effort, prove=False)
        else:
            solution = _continued(solution, stricter, effort)
    return solution


def _from_a_cover(problem: PlacementProblem, kept: Layout, effort: Effort, prove: bool) -> Solution:
    """Cover the regions, and meet the exact requirements first. The others can only take more UAVs."""
    is_the_answer = problem.is_a_cover and not problem.is_provisional
    start, bound = cover_start(problem, kept, effort if is_the_answer else effort.scaled(_PROVISIONAL_SHARE), prove)
    if problem.situation.hooks.method:  # What the method chose stays put, and what it left out stays left out.
        problem, kept = problem.with_regions(problem.regions.take(~problem.regions.open_rows(start.columns))), start
    search = LayoutSearch(problem if problem.is_exact else problem.exact_part(), effort, kept.columns)
    layout = _improved(search, start, max(len(start), bound))
    if problem.is_exact and problem.is_provisional:  # The closer look is to see the UAVs where they will hover.
        layout = centred(search, layout)
    solution = Solution(search, layout, bound)
    return solution if problem.is_exact else _continued(solution, problem, effort)


def _continued(easier: Solution, problem: PlacementProblem, effort: Effort) -> Solution:
    """Solve a problem from the solution of an easier one, whose number of UAVs is not undercut."""
    search = LayoutSearch(problem, effort, easier.search.fixed)
    layout = _improved(search, easier.layout, len(easier.layout))
    bounds = [requirement.lower_bound(layout) for requirement in problem.active]
    return Solution(search, layout, max(easier.lower_bound, *bounds))


def _improved(search: LayoutSearch, layout: Layout, floor: int) -> Layout:
    problem = search.problem
    share = _PROVISIONAL_SHARE if problem.is_provisional else 1.0
    search.allow(share * _WORK_TO_MEET)
    layout = search.run(MeetEverything(problem), layout) or problem.layout()
    floor = max(floor, *(requirement.lower_bound(layout) for requirement in problem.active))
    search.allow(share * _WORK_TO_DROP)
    fewer = search.run(FewestUavs(problem, search.score(layout), floor, search.effort.factor), layout)
    return layout if fewer is None else fewer


def without_needless(search: LayoutSearch, layout: Layout, own: Collection[int]) -> Layout:
    """Drop, last first, each UAV without which the layout is as good; but none that a user's own method chose."""
    while True:
        before = layout
        for column in reversed(before.columns):
            if column not in own and search.score(layout.without(column)).rank >= search.score(layout).rank:
                layout = layout.without(column)
        if layout == before:
            return layout


_MOST_UAVS_OF_A_SMALL_PLAN, _MOST_USERS_OF_A_SMALL_PLAN = 24, 100
_MOST_LINKS = 10_000_000
"""All the layouts of a curve may have this many links between users and UAVs, as each is verified in full."""
_QUICK_MOVES, _SLOW_MOVES = 8, 24
"""A search ends after so many idle moves: for each size in an exact problem, and for all sizes together in another."""
_WORK_TO_TRIM, _WORK_OF_A_FLEET = 3000, 7000
_WORK_OF_THE_CURVE, _WORK_OF_A_SIZE = 4000, 1200
"""The sizes of a curve share the first, but none gets more than the second."""
_LONGER = 8
_DROPPED_AT_ONCE = 10
"""A large layout loses one UAV in so many at a time."""


class SmallFleets:
    """This class searches for the layouts of one problem that have fewer UAVs than `full`."""

    def __init__(self, search: LayoutSearch, full: Layout) -> None:
        self.search, self._problem, self._full = search, search.problem, full
        self._scenario = search.problem.situation.scenario
        users = len(self._problem.user_weight)
        self._is_small = len(full) <= _MOST_UAVS_OF_A_SMALL_PLAN and users <= _MOST_USERS_OF_A_SMALL_PLAN
        self._is_users_own = self._problem.situation.hooks.method is not None
        self._has_swept = False
        self.sizes = list(range(len(full)))
        """The curve has these sizes: all of them, or for many UAVs some that are evenly spread."""
        if len(full) > _MOST_UAVS_OF_A_SMALL_PLAN:
            count = np.clip(_MOST_LINKS // (len(full) * users), 4, 10)
            spread = np.linspace(0, len(full), count, endpoint=False)
            self.sizes = sorted({1, *spread.round().astype(int).tolist()})

    def anew(self) -> "SmallFleets":
        """Return a copy that knows the same layouts, and whose search depends on no other."""
        other = copy(self)
        other.search = LayoutSearch(self._problem, self.search.effort, self.search.fixed)
        other.search.best_by_size |= self.search.best_by_size
        return other

    def best(self, size: int) -> Layout:
        """Return the best layout scored so far with at most so many UAVs, and of equals the smallest."""
        self.search.score(self._problem.layout())
        judged = [pair for uavs, pair in sorted(self.search.best_by_size.items()) if uavs <= size]
        return max(judged, key=lambda pair: pair[0].rank)[1]

    def trimmed(self, layout: Layout, size: int) -> Layout:
        """Drop the UAVs that are missed least, one by one, or from a large layout several at a time."""
        search = self.search
        search.objective = MostServed(self._problem, size, patience=0)
        while len(layout) > size:
            at_once = len(layout) // _DROPPED_AT_ONCE if search.has_work_left else len(layout)
            most = min(at_once, len(layout) - size)
            is_large = len(layout) > _MOST_UAVS_OF_A_SMALL_PLAN
            layout = search.step(partial(drop_several, most=most) if is_large else drop, layout)
        search.score(layout)
        return layout

    def sweep(self) -> None:
        """Search briefly at each size. What a user's own method chose is only ever trimmed."""
        if len(self.sizes) < 2 or not self._problem.can_be_served.any():
            return
        self._has_swept = True
        self.search.allow(_WORK_TO_TRIM)
        reduce(self.trimmed, reversed(self.sizes[1:]), self._full)
        if self._is_users_own:
            return
        effort = self.search.effort.scaled(0.5)
        covers = self._covers() if self._is_small else None
        for size in self.sizes[1:]:
            self.search.allow(min(_WORK_OF_THE_CURVE / (len(self.sizes) - 1), _WORK_OF_A_SIZE))
            starts = [self._problem.layout(covers.best(size, effort, exact=False))] if covers else []
            self._improve(size, starts, 0 if covers and self._problem.is_a_cover else self._patience())
        if self._is_small:
            for size in reversed(self.sizes[2:]):
                self.trimmed(self.best(size), size - 1)

    def for_a_fleet(self, size: int) -> Layout:
        """Return the best layout of at most `size` UAVs.

        A small plan keeps the layout of its curve, unless the ILP has a better one. A large one searches on.
        """
        self.search.allow(_WORK_OF_A_FLEET)
        larger = [uavs for uavs in self.sizes if uavs >= size and self._has_swept]
        self.trimmed(self.search.best_by_size[larger[0]][1] if larger else self._full, size)
        if size and not self._is_users_own:
            covers, exact = self._covers(), self._scenario.planner.method == "ilp"
            starts = [self._problem.layout(covers.best(size, self.search.effort, exact))] if covers else []
            self._improve(size, starts, 0 if self._is_small and self._has_swept else _LONGER * self._patience())
        return self.best(size)

    def _covers(self) -> PartialCover | None:
        return partial_cover(self._scenario, self._problem.regions, self._problem.user_weight, self.search.effort)

    def _patience(self) -> float:
        moves = _QUICK_MOVES if self._problem.is_exact else _SLOW_MOVES / (len(self.sizes) + 1)
        return moves * self.search.effort.factor

    def _improve(self, size: int, starts: list[Layout], patience: float) -> None:
        """Search from the best start: one of these, this size's best so far, or a smaller one with a UAV added."""
        search = self.search
        search.objective = MostServed(self._problem, size, patience)
        starts = [search.best_by_size[size][1], *starts]
        if patience and search.has_work_left:
            starts.append(search.step(partial(add, most=size), self.best(size - 1)))
        search.run(search.objective, min(starts, key=search.cost))


MORE_UAVS = (1, 2)
"""A plan that is cut down to its fleet also says what so many more UAVs would keep up."""
UavsFor = Callable[[Floats], float]
"""This counts the UAVs, reliefs included, that keep hover positions filled. Infinity means that no number would."""


class GivenFleets:
    """This class finds the best service that a fleet of a given size can keep up. Calls come before positions."""

    def __init__(self, fleets: SmallFleets, full: Layout, kept: Layout, uavs_for: Callable[[Layout], float]) -> None:
        self._search, self._fleets, self._full, self._kept = fleets.search, fleets.anew(), full, kept
        self._uavs_for = uavs_for
        self._calls = self._search.problem.calls_alone()
        self._judge = LayoutSearch(self._search.problem, self._search.effort)
        self._calls_judge = LayoutSearch(self._calls, self._search.effort) if self._calls else self._judge
        self._best = cache(self._find_best)

    @cached_property
    def _whole(self) -> Layout:
        return _unless_worse(self._search.problem, self._full, with_margin(self._search, self._full))

    def holds_everything(self, size: float) -> bool:
        """Tell whether a fleet flies the full layout. One post is flown even if it cannot be relieved."""
        posts = len(self._full)
        return posts <= size and (posts <= 1 or self._uavs_for(self._whole) <= size)

    def kept_up_by(self, size: float) -> Layout:
        """Return the best layout that a fleet can keep filled, or else that of one UAV."""
        if self.holds_everything(size):
            return self._whole

        def fits(layout: Layout) -> bool:
            return self._uavs_for(layout) <= size

        # Near posts take the fewest reliefs, so they show how many posts can be had at all.
        problem, most = self._search.problem, int(min(size, len(self._full) - 1))
        away_m = np.hypot(*(self._full.uav_m[:2].T - Airspace(problem.situation.scenario).base_m).T)
        near = [problem.layout(self._full.index[np.argsort(away_m)[:posts]].tolist()) for posts in range(most + 1)]
        posts = bisect_left(near, True, lo=1, key=lambda layout: not fits(layout)) - 1
        nearest = near[posts]
        while posts < most and fits(self._best(posts + 1)):
            posts += 1
        while posts and not fits(self._best(posts)):
            posts -= 1
        if not (posts or len(nearest)):
            return self._best(min(most, 1))
        return max(self._best(posts), nearest, key=self._rank)

    def _rank(self, layout: Layout) -> tuple[object, ...]:
        return self._calls_judge.score(layout).rank[:2], self._judge.score(layout).rank

    def _find_best(self, posts: int) -> Layout:
        """Choose a layout of at most so many posts. UAVs in the air stay put unless moving serves more."""
        fleets, rank = self._fleets.anew(), self._rank
        best = fleets.for_a_fleet(posts)
        if self._calls and rank(best)[:1] < rank(self._full)[:1]:
            best = max(best, *self._from_the_calls(LayoutSearch(self._calls, self._search.effort), posts), key=rank)
        staying = fleets.trimmed(self._kept, posts)
        return staying if rank(staying) >= rank(best) else max(centred(fleets.search, best), best, key=rank)

    def _from_the_calls(self, calls: LayoutSearch, posts: int) -> list[Layout]:
        """Return the best layout for calls alone, and the same with the UAVs that are left placed for positions."""
        for_calls = SmallFleets(calls, self._full)
        for_calls.trimmed(for_calls.for_a_fleet(posts), 0)
        layout = for_calls.best(posts)
        if len(layout) == posts or calls.problem.situation.hooks.method:
            return [layout]
        search = LayoutSearch(self._search.problem, calls.effort, layout.columns)
        search.allow(_WORK_OF_A_FLEET)
        return [layout, search.run(MostServed(search.problem, posts, _SLOW_MOVES), layout) or layout]


_EFFORT_OF_A_REPLAN = 0.3
_STILL_LEFT_OUT = 0.2
"""A plan for a share also says what it takes to leave out only so much of the rest."""


@dataclass(frozen=True)
class Placement:
    """A placement holds the hover positions, shape (3, UAVs), and what the search learnt."""

    uav_m: Floats
    lower_bound: int = 0
    uavs_needed: int = 0
    out_of_reach: Reasons = field(default_factory=dict)
    cut_short: bool = False
    is_given: bool = False
    """This is true if the scenario gave the positions, and no search was made."""
    is_fleet_limited: bool = False
    """This is true if a larger fleet might have given other positions."""
    smaller_m: dict[int, Floats] | None = None
    """These are the best positions for fewer UAVs, by the number allowed. A replan has none."""
    larger_m: tuple[Floats, ...] = ()
    """If a first plan is cut down to its fleet, these are the positions that one and two more UAVs could keep up."""
    wider_m: Floats | None = None
    """If a first plan has its share of the people, these positions and more also reach most of the rest."""


def place_uavs(
    situation: Situation,
    candidate_m: Floats,
    fleet_size: float = math.inf,
    flying_m: Floats | None = None,
    extra: Sequence[Requirement] = (),
    uavs_for: UavsFor | None = None,
) -> Placement:
    """Place the fewest UAVs that serve the users, or make the best use of a fleet that is too small.

    Parameters
    ----------
    situation : Situation
        The users and stations. The search takes the users in canonical order, whichever way they are listed.
    candidate_m : ndarray, shape (3, candidates)
        East, north and elevation of the positions at which a UAV may hover, in metres.
    fleet_size : float
        The UAVs that there are, reliefs included.
    flying_m : ndarray, shape (3, UAVs), optional
        The posts of the UAVs in the air. Giving them makes this a replan.
    extra : sequence of Requirement
        Further requirements. If one has users, it numbers them in canonical order.
    uavs_for : callable, optional
        It counts the UAVs that keep positions filled. Without it, no relief is counted.
    """
    fleet_size = min(fleet_size, sys.maxsize)  # Not even an unlimited fleet makes up for too few batteries.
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
    takes = cache(lambda layout: uavs_for(layout.uav_m) if uavs_for else len(layout))
    solution, is_fleet_limited = _solved(problem, kept, lambda layout: takes(layout) <= fleet_size, effort)
    search, full = solution.search, solution.layout
    fleets = SmallFleets(search, full)
    if not is_replan:
        fleets.sweep()
        if settings.method == "ilp" and not situation.hooks.method:
            # Now and then the sweep finds a layout that serves more, or that fewer UAVs will do.
            full = max(full, fleets.best(len(full)), key=lambda each: (search.score(each).rank, -len(each)))
    given = GivenFleets(fleets, full, kept, takes)
    layout, is_cut_down = given.kept_up_by(fleet_size), not given.holds_everything(fleet_size)
    larger = [given.kept_up_by(fleet_size + more) for more in MORE_UAVS if is_cut_down and not is_replan]
    cut_short = effort.is_aborted
    out_of_reach, omitted_uavs = _reasons(problem, solution, every_m, effort)
    wider_m = None
    if share := search.problem.share:
        is_unlinked, users = share.chance(layout)[0] < 0.5, share.situation
        left_out = attainable(users.asking(is_unlinked & users.is_pooled), problem.candidate_m, problem.graph)[1]
        out_of_reach |= with_true_causes(users, every_m, left_out)
        if not (is_cut_down or is_replan) and share.shortfall(layout)[0] <= 0:
            wider = search.problem.replacing(share, share.stricter(_STILL_LEFT_OUT))
            wider_m = (LayoutSearch(wider, effort, layout.columns).run(MeetEverything(wider), layout) or layout).uav_m
    needed = (len(full) if is_cut_down else len(layout)) + omitted_uavs
    return Placement(
        uav_m=layout.uav_m,
        lower_bound=min(solution.lower_bound, needed),
        uavs_needed=needed,
        out_of_reach={(int(order[user]), need): why for (user, need), why in out_of_reach.items()},
        cut_short=cut_short,
        is_fleet_limited=is_fleet_limited or is_cut_down,
        wider_m=wider_m,
        larger_m=tuple(each.uav_m for each in larger),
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


def _solved(
    problem: PlacementProblem, kept: Layout, fits: Callable[[Layout], bool], effort: Effort
) -> tuple[Solution, bool]:
    """Keep the UAVs in the air, unless that wastes a third of the fleet. Also tell whether the fleet's size decided."""
    fresh = fewest_uavs(problem, problem.layout(), effort)
    if not len(kept):
        return fresh, False
    extended = fewest_uavs(problem, kept, effort)
    layout = without_needless(extended.search, extended.layout, extended.search.fixed - set(kept.columns))
    is_wasteful = len(layout) >= max(len(fresh.layout) + 2, 1.5 * len(fresh.layout))
    is_as_good = extended.search.score(layout).rank >= extended.search.score(fresh.layout).rank
    if is_as_good and not is_wasteful and fits(layout):
        return replace(extended, layout=layout, lower_bound=fresh.lower_bound), False
    return fresh, is_as_good and not is_wasteful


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
        omitted, uavs = omissions(problem.situation.scenario, first.regions, list(solution.layout.columns), effort)
        reasons = omitted | reasons
    area = next((requirement for requirement in problem.requirements if isinstance(requirement, ServedAreas)), None)
    return area.reasons_for_everyone(reasons) if area else reasons, uavs
