"""What the search asks of a requirement.

Only `shortfall` has to be written; the rest makes the search faster. This keeps every UAV 200 m from the origin:

    class KeepAway(Requirement):
        def shortfall(self, layout):
            return np.array([(np.hypot(*layout.uav_m[:2]) < 200).sum()])
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planner.requirements.layout import Layout
from scenarios.arrays import Floats, Ints

NO_COLUMNS: Ints = np.zeros(0, int)


class Estimate(NamedTuple):
    """The shortfalls of some items in several layouts. Items that are left out are met in all, or were not sampled."""

    items: Ints
    shortfall: Floats
    """Shape (items, layouts)."""
    is_sample: bool = False
    """Items were left out to save time. Asked about fewer layouts, the requirement would look at more."""

    @classmethod
    def of(cls, shortfall: Floats) -> "Estimate":
        """Wrap the exact shortfalls of one layout."""
        return cls(np.arange(len(shortfall)), shortfall[:, None])


@dataclass(frozen=True)
class Vacancy:
    """The search is looking for a place for one UAV."""

    layout: Layout
    left: int | None
    """The UAV of the layout that is to move; None if one is to be added."""
    rng: np.random.Generator

    @cached_property
    def others(self) -> Layout:
        """The UAVs that stay where they are."""
        return self.layout if self.left is None else self.layout.without(self.left)

    def some_of(self, columns: Ints, most: int) -> Ints:
        """At most so many of these candidates, drawn at random."""
        return columns if len(columns) <= most else columns[self.rng.integers(len(columns), size=most)]


class Requirement(ABC):
    """A list of items, such as users or links, each of which a layout meets or falls short of."""

    user: Ints | None = None
    """The user of each item. Without users the requirement is hard: a layout that misses it is never flown."""
    is_exact = True
    """Whether estimates equal `shortfall`. If not, the search confirms its best few options by `shortfall`."""
    is_lazy = False
    """Whether it is too slow to ask at each move. It then sees only finished layouts, in `refined`."""
    is_provisional = False
    """Whether `refined` may yet ask for more, so that time has to be kept for that."""
    needs_helpers = False
    """Whether a new UAV may break it, as `additions` can then mend that with more UAVs."""
    patience = 1.0
    """How many times as long as usual a search goes on without progress. More, where estimates are a poor guide."""
    most_options: float = math.inf
    """How many places `estimate_with` can weigh in a reasonable time."""

    @property
    def is_hard(self) -> bool:
        """Whether even a fleet that is too small must meet it."""
        return self.user is None

    @abstractmethod
    def shortfall(self, layout: Layout) -> Floats:
        """How far each item falls short: above 0 if it is missed. One user's rate counts 1."""

    def penalty(self, shortfall: Floats) -> Floats:
        """What the search tries to make small."""
        return np.maximum(shortfall, 0)

    def estimate_with(self, vacancy: Vacancy, options: Ints) -> Estimate:
        """The shortfalls if the vacancy is filled at each of these candidates."""
        return self._of_each([vacancy.others.adding(option) for option in options.tolist()])

    def estimate_without(self, layout: Layout, columns: Ints) -> Estimate:
        """The shortfalls if each of these UAVs is taken away."""
        return self._of_each([layout.without(column) for column in columns.tolist()])

    def _of_each(self, layouts: list[Layout]) -> Estimate:
        shortfall = np.array([self.shortfall(layout) for layout in layouts], float).T
        return Estimate(np.arange(len(shortfall)), shortfall)

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """A point near which a UAV should move, for the sake of a missed item. By default, the UAV most to blame."""
        if not len(layout):
            return layout.candidate_m[:, rng.integers(layout.candidate_m.shape[1])]
        left_over = self.penalty(self.estimate_without(layout, layout.index).shortfall).sum(axis=0)
        return layout.uav_m[:, rng.choice(np.flatnonzero(left_over == left_over.min()))]

    def propose(self, vacancy: Vacancy, item: int | None) -> Ints:
        """Candidates that are worth trying for the vacancy; if an item is given, for its sake."""
        return NO_COLUMNS

    def additions(self, layout: Layout) -> list[int]:
        """Candidates whose UAVs together would meet what the layout misses, where it knows a direct way."""
        return []

    def lower_bound(self, layout: Layout) -> int:
        """No layout that meets as much of this requirement as the given one has fewer UAVs."""
        return 0

    def refined(self, layout: Layout) -> "Requirement | None":
        """A stricter requirement, if a closer look at this finished layout shows that this one asked too little."""
        return None

    def evaluations(self, uavs: int) -> int:
        """Return how many times `shortfall` evaluates each item, as it may try the loss of each of so many UAVs."""
        return 1
