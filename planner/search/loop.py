"""The search has one loop: an objective chooses a move, the move changes the layout, and requirements score it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from planner.cover.effort import Effort
from planner.requirements.layout import Layout
from planner.requirements.requirement import Requirement, Shortfalls
from planner.search.problem import PlacementProblem
from scenarios.arrays import Floats

Estimates = dict[Requirement, Shortfalls]
"""Each requirement gives its shortfalls in the same few layouts."""
Move = Callable[["LayoutSearch", Layout], Layout]

_LOOKUPS_PER_UNIT = 15_000
"""An exact requirement only looks up whether a UAV is in a region, and so many look-ups are one unit of work."""
_UNITS_PER_CALL = 20
"""A requirement that is not exact counts this much work in each move, however few its users are."""


@dataclass(frozen=True)
class Score:
    """A score holds what the requirements say of one layout."""

    shortfalls: dict[Requirement, Floats]
    hard_shortfall: float
    """This is above 0 if the layout must not be flown."""
    served_weight: float
    """This is the summed weight of the users who miss nothing."""
    missed_items: int

    @property
    def is_met(self) -> bool:
        """Tell whether nothing is missed."""
        return not self.missed_items

    @property
    def rank(self) -> tuple[bool, float, int]:
        """Order layouts, larger being better: by whether they can be flown, the users served, and the items missed."""
        return not self.hard_shortfall, self.served_weight, -self.missed_items

    def missed(self) -> list[Requirement]:
        """Return the requirements with an item that falls short."""
        return [requirement for requirement, shortfall in self.shortfalls.items() if (shortfall > 0).any()]

    def as_estimates(self) -> Estimates:
        """Return the shortfalls in the form that an objective's `cost` takes."""
        return {each: Shortfalls.of(values) for each, values in self.shortfalls.items()}


class Objective(ABC):
    """An objective weighs the options of each move, chooses the moves, and keeps its `best` layout."""

    best: Layout | None = None

    @abstractmethod
    def cost(self, estimates: Estimates) -> Floats:
        """Return the cost of each layout that the estimates describe. The search prefers the lowest."""

    @abstractmethod
    def next_move(self, search: "LayoutSearch", layout: Layout) -> Move | None:
        """Return the move to make from this layout, or None to end the search."""

    def is_new_best(self, search: "LayoutSearch", layout: Layout) -> bool:
        """Tell whether the layout can be flown, and serves more than the best so far."""
        score = search.score(layout)
        return not score.hard_shortfall and (self.best is None or score.rank > search.score(self.best).rank)


class LayoutSearch:
    """A search runs objectives on one problem, with one random generator. The `fixed` UAVs stay where they are."""

    objective: Objective

    def __init__(self, problem: PlacementProblem, effort: Effort, fixed: Collection[int] = ()) -> None:
        self.problem = problem
        self.effort = effort
        self._work_left = 0.0
        self.fixed = frozenset(fixed)
        self.rng = np.random.default_rng(problem.situation.scenario.seed)
        self.best_by_size: dict[int, tuple[Score, Layout]] = {}
        """This keeps the best layout that was ever scored, for each number of UAVs."""
        self.score = lru_cache(maxsize=64)(self._score)

    def allow(self, work: float) -> None:
        """Give the moves from now on so much work, times the effort. See `work_of_a_move` for the unit."""
        self._work_left = work * self.effort.factor

    @property
    def has_work_left(self) -> bool:
        """Tell whether a move that is not strictly needed may still be made."""
        return self._work_left > 0 and not self.effort.is_aborted

    def work_of_a_move(self, uavs: int) -> float:
        """Return what a move among so many UAVs counts for. The unit is one full evaluation of one user."""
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

    def _score(self, layout: Layout) -> Score:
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
        score = Score(shortfalls, hard_shortfall, float(self.problem.user_weight[is_served].sum()), missed_items)
        if len(layout) not in self.best_by_size or score.rank > self.best_by_size[len(layout)][0].rank:
            self.best_by_size[len(layout)] = score, layout
        return score

    def cost(self, layout: Layout) -> float:
        """Return a layout's cost by its exact shortfalls, as the current objective weighs them."""
        return float(self.objective.cost(self.score(layout).as_estimates())[0])

    def movable(self, layout: Layout) -> list[int]:
        """Return the UAVs that are not fixed."""
        return [column for column in layout.columns if column not in self.fixed]
