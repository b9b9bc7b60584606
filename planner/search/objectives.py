"""A search can aim to meet everything, to do so with fewer UAVs, or to serve the most users with too few."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ilacsim.planner.requirements.requirement import Layout
from ilacsim.planner.search import loop
from ilacsim.planner.search.loop import Estimates, LayoutSearch, Move, Objective, Score
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.scenarios.arrays import Floats

_STRICT = 1e9
"""At this weight, no gain makes up for a hard requirement."""


class WeightedPenalty(Objective):
    """The cost is the sum of the items' penalties, each times its weight."""

    def __init__(self, problem: PlacementProblem) -> None:
        self.weights = {each: np.ones(len(each.user)) for each in problem.active if each.user is not None}
        self.hard_weight = _STRICT

    def cost(self, estimates: Estimates) -> Floats:
        """Return the weighted sum of the penalties, for each layout."""
        total: Floats = np.zeros(1)
        for requirement, (items, shortfall, _) in estimates.items():
            penalty = requirement.penalty(shortfall)
            if requirement.is_hard:
                total = total + self.hard_weight * penalty.sum(axis=0)
            else:
                total = total + self.weights[requirement][items] @ penalty
        return total


class MeetEverything(WeightedPenalty):
    """This objective adds UAVs, and moves a few after each, until nothing is missed or no UAV helps.

    Where no new UAV helps, those in the air may be the obstacle, as when cells interfere. Some are then taken away and
    placed afresh (ruin and recreate). The adding goes on even when the work is spent, so that a plan is always whole.
    """

    _MOST_REPAIRS = 200
    _RELOCATIONS = 2
    """So many UAVs are moved after each new one, while the search has work left."""
    _FEWEST_FRUITLESS, _MOST_FRUITLESS, _FRUITLESS_WORK = 4, 20, 6000
    """It gives up after so many additions in a row win nobody and make no progress: fewer, where each is much work."""
    _PROGRESS, _PROGRESS_SHARE = 0.4, 0.03
    """Progress takes at least this much off the summed shortfalls, and at least this share of them."""
    _MISSED_WEIGHT = 20.0
    _FOCUS_ITEMS, _FOCUS_UAVS = 3, 4

    def __init__(self, problem: PlacementProblem) -> None:
        super().__init__(problem)
        self._fruitless = self._repairs = self._relocations = 0
        self._least_lack = np.inf
        self._has_extended = False
        self._added_to: Layout | None = None

    def _focus(self, score: Score) -> None:
        """Let the nearest misses take turns at a high weight, as UAVs that are spread over all misses may help none."""
        for requirement, weight in self.weights.items():
            shortfall = score.shortfalls[requirement]
            missed = np.flatnonzero(shortfall > 0)
            turn = self._FOCUS_ITEMS * (self._fruitless // self._FOCUS_UAVS)
            in_focus = np.roll(missed[np.argsort(shortfall[missed])], -turn)[: self._FOCUS_ITEMS]
            weight[:] = 1
            weight[in_focus if self._fruitless else missed] = self._MISSED_WEIGHT

    def _one_more(self, score: Score) -> Move:
        lack = sum(np.maximum(shortfall, 0).sum() for shortfall in score.shortfalls.values())
        self._fruitless += 1
        if self._least_lack - lack > max(self._PROGRESS, self._PROGRESS_SHARE * lack):
            self._fruitless, self._least_lack = 0, lack
        self._relocations = self._RELOCATIONS
        self._focus(score)
        return loop.add

    def next_move(self, search: LayoutSearch, layout: Layout) -> Move | None:
        """Repair a layout that must not be flown. Otherwise add a UAV, with a few relocations after each."""
        score = search.score(layout)
        if score.hard_shortfall:
            self._repairs += 1
            return loop.repair if self._repairs <= self._MOST_REPAIRS + len(layout) else None
        if self.is_new_best(search, layout):
            self.best, self._fruitless = layout, 0
        if score.is_met:
            return None
        affordable = self._FRUITLESS_WORK / search.work_of_a_move(len(layout))
        if self._fruitless > np.clip(affordable, self._FEWEST_FRUITLESS, self._MOST_FRUITLESS):
            self.best = None if self.best is None else loop.surround(search, self.best)
            return None
        if not self._has_extended:
            self._has_extended = True
            return loop.extend
        is_stuck, self._added_to = layout == self._added_to, None
        if is_stuck and search.has_work_left:
            self._relocations = 0
            return loop.ruin
        if self._relocations and search.has_work_left:
            self._relocations -= 1
            return loop.relocate
        self._added_to = layout
        return self._one_more(score)


class _Pace(NamedTuple):
    """A pace says how fast weights change, and how many moves without progress end a search."""

    item_gain: float
    hard_growth: float
    hard_decay: float
    patience: float
    patience_per_uav: float


_THOUSANDS_OF_MOVES = _Pace(0.2, 1.01, 0.98, 500, 0)
_DOZENS_OF_MOVES = _Pace(0.4, 1.3, 0.92, 6, 3)


class FewestUavs(WeightedPenalty):
    """This objective drops a UAV, and moves the others until they do as well as `goal`, down to `floor` UAVs.

    What stays missed gains weight, which drives the search out of a local minimum (dynamic local search). A hard
    requirement may be broken on the way, but never in a layout that counts. Without a goal, everything must be met.
    """

    _FORGETTING = 0.999
    _FIRST_HARD_WEIGHT = 30.0
    _WAIVED_WEIGHT = 0.01
    _PATIENCE_WHEN_CLOSE, _WORK_WHEN_CLOSE = 3, 5000
    """Once little was missed, the search goes on this many times as long, and for at least this much work."""
    _IDLE_MOVES = 2
    """After so many moves in a row have changed nothing, the next one must move its UAV, even for the worse."""

    def __init__(self, problem: PlacementProblem, goal: Score | None, floor: int, patience: float = 1.0) -> None:
        super().__init__(problem)
        self._goal, self._floor = goal, floor
        self._patience = patience * max((requirement.patience for requirement in problem.active), default=1.0)
        self._pace = _THOUSANDS_OF_MOVES if problem.is_exact else _DOZENS_OF_MOVES
        self._close_penalty = 2 + 0.15 * len(problem.user_weight)
        self.hard_weight = self._FIRST_HARD_WEIGHT
        self._stalled, self._least_penalty = 0, np.inf
        self._idle = 0
        self._last: Layout | None = None

    def _reweigh(self, score: Score) -> None:
        for requirement, weight in self.weights.items():
            is_missed = score.shortfalls[requirement] > 0
            weight[:] = 1 + self._FORGETTING * (weight - 1) + self._pace.item_gain * is_missed
            if self._goal:
                weight[self._goal.shortfalls[requirement] > 0] = self._WAIVED_WEIGHT
        self.hard_weight *= self._pace.hard_growth if score.hard_shortfall else self._pace.hard_decay
        self.hard_weight = min(max(self.hard_weight, 1.0), 1e6)

    def _has_stalled(self, search: LayoutSearch, score: Score, uavs: int) -> bool:
        penalty = sum(each.penalty(values[values > 0]).sum() for each, values in score.shortfalls.items())
        self._stalled = 0 if penalty < 0.97 * self._least_penalty else self._stalled + 1
        self._least_penalty = min(self._least_penalty, penalty)
        moves = self._pace.patience + self._pace.patience_per_uav * uavs
        if self._least_penalty < self._close_penalty:
            moves *= self._PATIENCE_WHEN_CLOSE
            if not search.problem.is_exact:
                moves = max(moves, self._WORK_WHEN_CLOSE / search.work_of_a_move(uavs))
        return self._stalled >= self._patience * moves

    def next_move(self, search: LayoutSearch, layout: Layout) -> Move | None:
        """Drop a UAV once the goal is met, and else relocate one, until the work is spent or the search stalls."""
        score = search.score(layout)
        if score.rank >= self._goal.rank if self._goal else score.is_met:
            self.best, self._goal, self._least_penalty = layout, score, np.inf
            can_drop = len(layout) > self._floor and search.movable(layout)
            return partial(loop.drop, spare_the_fixed=True) if can_drop else None
        if not search.movable(layout) or self._has_stalled(search, score, len(layout)) or not search.has_work_left:
            return None
        self._reweigh(score)
        self._idle = self._idle + 1 if layout == self._last else 0
        self._last = layout
        return partial(loop.relocate, must_move=self._idle >= self._IDLE_MOVES)


class MostServed(Objective):
    """This objective serves the most users in full with `size` UAVs, by priority, until `patience` moves are idle."""

    _NEARLY_SERVED = 0.7
    """A user who only just falls short counts for this much, which draws UAVs towards those who can be won."""
    _WEIGHT_NOISE = 0.3

    def __init__(self, problem: PlacementProblem, size: int, patience: float) -> None:
        self._size, self._patience = size, patience
        self._weight = problem.user_weight
        self._hard_weight = _STRICT * float(self._weight.max(initial=1))
        self._stalled = 0

    def cost(self, estimates: Estimates) -> Floats:
        """Return the weight of the users who are not served in full, for each layout."""
        layouts = next(iter(estimates.values())).shortfall.shape[1]
        hard, lack = np.zeros(layouts), np.zeros((len(self._weight), layouts))
        for requirement, (items, shortfall, _) in estimates.items():
            if requirement.user is None:
                hard += requirement.penalty(shortfall).sum(axis=0)
            else:
                lack[requirement.user[items]] += np.maximum(shortfall, 0)
        lost = np.where(lack > 0, 1 - self._NEARLY_SERVED / (1 + lack) ** 2, 0)
        return self._hard_weight * hard + self._weight @ lost

    def next_move(self, search: LayoutSearch, layout: Layout) -> Move | None:
        """Relocate or add a UAV. Each move sees the users' weights with new noise, to leave local minima."""
        self._stalled += 1
        if self.is_new_best(search, layout):
            self.best, self._stalled = layout, 0
        if search.score(layout).is_met or self._stalled >= self._patience or not search.has_work_left:
            return None
        self._weight = search.problem.user_weight * search.rng.lognormal(0, self._WEIGHT_NOISE, len(self._weight))
        has_room = len(layout) < self._size
        return partial(loop.add, most=self._size) if has_room and self._stalled % 3 == 0 else loop.relocate
