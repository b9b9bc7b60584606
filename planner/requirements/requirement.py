"""This module defines a layout, what the search asks of a requirement on it, and the simplest one, the spacing.

A requirement needs only `shortfall`; the rest makes the search faster. This one keeps every UAV 200 m from the origin:

    class KeepAway(Requirement):
        def shortfall(self, layout):
            return np.array([(np.hypot(*layout.uav_m[:2]) < 200).sum()])
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """A layout names each UAV by its column in `candidate_m`, which has shape (3, candidates)."""

    candidate_m: Floats = field(compare=False, repr=False)
    columns: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def index(self) -> Ints:
        """Return the columns as an array."""
        return np.array(self.columns, int)

    @property
    def uav_m(self) -> Floats:
        """Return east, north and elevation of each UAV; shape (3, UAVs)."""
        return self.candidate_m[:, self.index]

    def adding(self, *columns: int) -> "Layout":
        """Return the layout with UAVs at these candidates too. One that is there already is not doubled."""
        return Layout(self.candidate_m, tuple(dict.fromkeys([*self.columns, *map(int, columns)])))

    def without(self, column: int) -> "Layout":
        """Return the layout with this UAV taken away."""
        return Layout(self.candidate_m, tuple(other for other in self.columns if other != column))

    def moving(self, column: int, to_column: int) -> "Layout":
        """Return the layout with one UAV moved to another candidate."""
        return Layout(self.candidate_m, tuple(int(to_column) if other == column else other for other in self.columns))


NO_COLUMNS: Ints = np.zeros(0, int)


class Shortfalls(NamedTuple):
    """This table holds how far some items fall short in several layouts. Other items are met, or were not sampled."""

    items: Ints
    shortfall: Floats
    """The array has shape (items, layouts)."""
    is_sample: bool = False
    """This is true if items were left out to save work. Asked about fewer layouts, a requirement looks at more."""

    @classmethod
    def of(cls, shortfall: Floats) -> "Shortfalls":
        """Wrap the exact shortfalls of one layout."""
        return cls(np.arange(len(shortfall)), shortfall[:, None])


@dataclass(frozen=True)
class Insertion:
    """An insertion asks where to put one UAV, which is either new or taken out of the layout."""

    layout: Layout
    removed: int | None
    """This is the UAV of the layout that is to move, or None if one is to be added."""
    rng: np.random.Generator

    @cached_property
    def others(self) -> Layout:
        """Return the layout of the UAVs that stay where they are."""
        return self.layout if self.removed is None else self.layout.without(self.removed)

    def some_of(self, columns: Ints, most: int) -> Ints:
        """Draw at most so many of these candidates at random."""
        return columns if len(columns) <= most else columns[self.rng.integers(len(columns), size=most)]


class Requirement(ABC):
    """A requirement is a list of items, such as users or links, each of which a layout meets or falls short of."""

    user: Ints | None = None
    """This gives each item's user. Without users the requirement is hard: a layout that misses it is never flown."""
    is_exact = True
    """This is true if estimates equal `shortfall`. If not, the search confirms its best few options by `shortfall`."""
    is_lazy = False
    """A lazy requirement is too slow to ask at each move. It sees only finished layouts, in `refined`."""
    is_provisional = False
    """This is true if `refined` may yet ask for more, so that the search spends less work meanwhile."""
    needs_relays = False
    """This is true if a new UAV may break the requirement, as `additions` can then mend that with more UAVs."""
    patience = 1.0
    """The search goes on this many times as long without progress. Raise it where estimates are a poor guide."""
    most_options: float = math.inf
    """`estimate_with` is asked about at most this many candidates."""

    @property
    def is_hard(self) -> bool:
        """Tell whether even a fleet that is too small must meet the requirement."""
        return self.user is None

    @abstractmethod
    def shortfall(self, layout: Layout) -> Floats:
        """Return how far each item falls short, which is above 0 if it is missed. One user's rate counts 1."""

    def penalty(self, shortfall: Floats) -> Floats:
        """Turn shortfalls into the penalties that the search tries to make small."""
        return np.maximum(shortfall, 0)

    def credit(self, shortfall: Floats, uavs: int) -> float:
        """Return a figure from 0 to 1 that ranks layouts which serve the same users, where an item is met in part."""
        return 0.0

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Estimate the shortfalls if the UAV is inserted at each of these candidates."""
        return self._of_each([insertion.others.adding(option) for option in options.tolist()])

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Estimate the shortfalls if each of these UAVs is taken away."""
        return self._of_each([layout.without(column) for column in columns.tolist()])

    def _of_each(self, layouts: list[Layout]) -> Shortfalls:
        shortfall = np.array([self.shortfall(layout) for layout in layouts], float).T
        return Shortfalls(np.arange(len(shortfall)), shortfall)

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Return a point near which a UAV should move for a missed item. By default it is the UAV most to blame."""
        if not len(layout):
            return layout.candidate_m[:, rng.integers(layout.candidate_m.shape[1])]
        left_over = self.penalty(self.estimate_without(layout, layout.index).shortfall).sum(axis=0)
        return layout.uav_m[:, rng.choice(np.flatnonzero(left_over == left_over.min()))]

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Return candidates that are worth trying for the insertion, for the sake of the item if one is given."""
        return NO_COLUMNS

    def additions(self, layout: Layout) -> list[int]:
        """Return candidates whose UAVs together would meet what the layout misses, if a direct way is known."""
        return []

    def last_resorts(self, layout: Layout, item: int) -> Iterable[Floats]:
        """Return groups of positions, each of shape (3, UAVs), that may meet an item which no single UAV has helped."""
        return ()

    def lower_bound(self, layout: Layout) -> int:
        """Return a number of UAVs under which no layout meets as much of this requirement as the given one."""
        return 0

    def refined(self, layout: Layout) -> "Requirement | None":
        """Return a stricter requirement, if a closer look at a finished layout shows that this asked too little."""
        return None

    def evaluations(self, uavs: int) -> int:
        """Return how many times `shortfall` evaluates each item, as it may try the loss of each of so many UAVs."""
        return 1


_TOLERANCE_M = 1e-9


class Spacing(Requirement):
    """The one item falls short by the number of pairs of UAVs that are too close."""

    def __init__(self, separation_m: float) -> None:
        self._least_m2 = max(separation_m - _TOLERANCE_M, 0) ** 2

    def _too_close(self, first_m: Floats, second_m: Floats) -> Bools:
        offset_m = first_m[:, :, None] - second_m[:, None, :]
        return np.einsum("ijk,ijk->jk", offset_m, offset_m) < self._least_m2

    def crowded_pairs(self, uav_m: Floats) -> Ints:
        """Return the pairs that are too close, by their indices in `uav_m`, the earlier first; shape (pairs, 2)."""
        return np.argwhere(np.triu(self._too_close(uav_m, uav_m), 1))

    def with_room(self, layout: Layout, options: Ints) -> Ints:
        """Return the options that are free, and far enough from every UAV."""
        crowded = self._too_close(layout.uav_m, layout.candidate_m[:, options]).any(axis=0)
        return options[~crowded & ~np.isin(options, layout.index)]

    def shortfall(self, layout: Layout) -> Floats:
        """Count the pairs that are too close."""
        return np.array([len(self.crowded_pairs(layout.uav_m))], float)

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Count the others' crowded pairs, and those that each option adds."""
        others = insertion.others
        added = self._too_close(others.uav_m, others.candidate_m[:, options]).sum(axis=0)
        return Shortfalls(np.zeros(1, int), (self.shortfall(others) + added)[None])

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Count the crowded pairs that each UAV is no part of."""
        pairs = layout.index[self.crowded_pairs(layout.uav_m)]
        return Shortfalls(np.zeros(1, int), 1.0 * (pairs[..., None] != columns).all(axis=1).sum(axis=0)[None])
