"""The search's one loop: an objective chooses a move, the move changes the layout, and the requirements judge it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from planner.cover.effort import Effort
from planner.requirements.layout import Layout
from planner.requirements.requirement import Estimate, Requirement
from planner.search.problem import Problem
from scenarios.arrays import Floats

Estimates = dict[Requirement, Estimate]
"""Of the same few layouts, by requirement."""
Move = Callable[["Search", Layout], Layout]

_LOOKUPS_PER_UNIT = 15_000
"""An exact requirement only looks up whether a UAV is in a region, and so many look-ups are one unit of work."""
_UNITS_PER_CALL = 40
"""A requirement that is not exact counts this much work in each move, however few its users are."""


@dataclass(frozen=True)
class Verdict:
    """What the requirements say of one layout."""

    shortfalls: dict[Requirement, Floats]
    hard_shortfall: float
    """Above 0 if the layout must not be flown."""
    served_weight: float
    """Of the users who miss nothing."""
    missed_items: int

    @property
    def is_met(self) -> bool:
        """Whether nothing is missed."""
        return not self.missed_items

    @property
    def rank(self) -> tuple[bool, float, int]:
        """Orders layouts, larger being better: flyable, then the users served, then the fewest items missed."""
        return not self.hard_shortfall, self.served_weight, -self.missed_items

    def missed(self) -> list[Requirement]:
        """The requirements with an item that falls short."""
        return [requirement for requirement, shortfall in self.shortfalls.items() if (shortfall > 0).any()]

    def as_estimates(self) -> Estimates:
        """The shortfalls in the form that an objective's `cost` takes."""
        return {each: Estimate.of(values) for each, values in self.shortfalls.items()}


class Objective(ABC):
    """What a search is for. It weighs the options of each move, chooses the moves, and keeps its `best` layout."""

    best: Layout | None = None

    @abstractmethod
    def cost(self, estimates: Estimates) -> Floats:
        """The cost of each layout that the estimates describe. The search prefers the lowest."""

    @abstractmethod
    def next_move(self, search: "Search", layout: Layout) -> Move | None:
        """The move to make from this layout; None ends the search."""

    def is_new_best(self, search: "Search", layout: Layout) -> bool:
        """Whether the layout can be flown, and serves more than the best so far."""
        verdict = search.judge(layout)
        return not verdict.hard_shortfall and (self.best is None or verdict.rank > search.judge(self.best).rank)


class Search:
    """A problem under one budget. The `fixed` UAVs stay where they are."""

    objective: Objective

    def __init__(self, problem: Problem, effort: Effort, fixed: Collection[int] = ()) -> None:
        self.problem = problem
        self.effort = effort
        self._work_left = 0.0
        self.fixed = frozenset(fixed)
        self.rng = np.random.default_rng(problem.situation.scenario.seed)
        self.best_by_size: dict[int, tuple[Verdict, Layout]] = {}
        """The best layout that was ever judged, for each number of UAVs."""
        self.judge = lru_cache(maxsize=64)(self._judge)

    def allow(self, work: float) -> None:
        """Give the moves from now on so much work, times the effort. See `work_of_a_move` for the unit."""
        self._work_left = work * self.effort.factor

    @property
    def has_work_left(self) -> bool:
        """Tell whether a move that is not strictly needed may still be made."""
        return self._work_left > 0 and not self.effort.is_aborted

    def work_of_a_move(self, uavs: int) -> float:
        """Return what a move among so many UAVs counts for. The unit is one exact evaluation of one user's service."""
        total = 0.0
        for requirement in self.problem.active:
            users = 0 if requirement.user is None else len(requirement.user)
            work = 1 + users * uavs / _LOOKUPS_PER_UNIT if requirement.is_exact else _UNITS_PER_CALL + users
            total += requirement.evaluations(uavs) * work
        return total

    def step(self, move: Move, layout: Layout) -> Layout:
        """Make one move, and count its work."""
        self._work_left -= self.work_of_a_move(len(layout))
        return move(self, layout)

    def run(self, objective: Objective, layout: Layout) -> Layout | None:
        """Make the objective's moves from this layout, and return the best layout that it saw."""
        self.objective = objective
        while move := objective.next_move(self, layout):
            layout = self.step(move, layout)
        return objective.best

    def _judge(self, layout: Layout) -> Verdict:
        shortfalls = {requirement: requirement.shortfall(layout) for requirement in self.problem.active}
        is_served = np.ones(len(self.problem.user_weight), bool)
        hard_shortfall, missed_items = 0.0, 0
        for requirement, shortfall in shortfalls.items():
            is_missed = shortfall > 0
            missed_items += int(np.count_nonzero(is_missed))
            if requirement.user is None:
                hard_shortfall += float(shortfall[is_missed].sum())
            else:
                is_served[requirement.user[is_missed]] = False
        verdict = Verdict(shortfalls, hard_shortfall, float(self.problem.user_weight[is_served].sum()), missed_items)
        if len(layout) not in self.best_by_size or verdict.rank > self.best_by_size[len(layout)][0].rank:
            self.best_by_size[len(layout)] = verdict, layout
        return verdict

    def cost(self, layout: Layout) -> float:
        """By the exact shortfalls, as the current objective weighs them."""
        return float(self.objective.cost(self.judge(layout).as_estimates())[0])

    def movable(self, layout: Layout) -> list[int]:
        """The UAVs that are not fixed."""
        return [column for column in layout.columns if column not in self.fixed]
