"""This module finds the best layouts of fewer UAVs than everyone would need, which shows what each UAV buys."""

from functools import partial, reduce

import numpy as np
from ilacsim.planner.cover.solve import PartialCover
from ilacsim.planner.requirements.requirement import Layout
from ilacsim.planner.search.loop import LayoutSearch, add, drop, drop_several
from ilacsim.planner.search.objectives import MostServed
from ilacsim.planner.search.starts import partial_cover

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
        self._search, self._problem, self._full = search, search.problem, full
        self._scenario = search.problem.situation.scenario
        self._is_small = (
            len(full) <= _MOST_UAVS_OF_A_SMALL_PLAN and len(self._problem.user_weight) <= _MOST_USERS_OF_A_SMALL_PLAN
        )
        self._is_users_own = self._problem.situation.hooks.method is not None
        self._has_swept = False
        self.sizes = list(range(len(full)))
        """The curve has these sizes: all of them, or for many UAVs some that are evenly spread."""
        if len(full) > _MOST_UAVS_OF_A_SMALL_PLAN:
            count = np.clip(_MOST_LINKS // (len(full) * len(self._problem.user_weight)), 4, 10)
            spread = np.linspace(0, len(full), count, endpoint=False)
            self.sizes = sorted({1, *spread.round().astype(int).tolist()})

    def best(self, size: int) -> Layout:
        """Return the best layout scored so far with at most so many UAVs, and of equals the smallest."""
        self._search.score(self._problem.layout())
        judged = [pair for uavs, pair in sorted(self._search.best_by_size.items()) if uavs <= size]
        return max(judged, key=lambda pair: pair[0].rank)[1]

    def trimmed(self, layout: Layout, size: int) -> Layout:
        """Drop the UAVs that are missed least, one by one, or from a large layout several at a time."""
        search = self._search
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
        self._search.allow(_WORK_TO_TRIM)
        reduce(self.trimmed, reversed(self.sizes[1:]), self._full)
        if self._is_users_own:
            return
        effort = self._search.effort.scaled(0.5)
        covers = self._covers() if self._is_small else None
        for size in self.sizes[1:]:
            self._search.allow(min(_WORK_OF_THE_CURVE / (len(self.sizes) - 1), _WORK_OF_A_SIZE))
            starts = [self._problem.layout(covers.best(size, effort, exact=False))] if covers else []
            self._improve(size, starts, 0 if covers and self._problem.is_a_cover else self._patience())
        if self._is_small:
            for size in reversed(self.sizes[2:]):
                self.trimmed(self.best(size), size - 1)

    def for_a_fleet(self, size: int) -> Layout:
        """Return the best layout of at most `size` UAVs.

        A small plan keeps the layout of its curve, unless the ILP has a better one. A large one searches on.
        """
        self._search.allow(_WORK_OF_A_FLEET)
        larger = [uavs for uavs in self.sizes if uavs >= size and self._has_swept]
        self.trimmed(self._search.best_by_size[larger[0]][1] if larger else self._full, size)
        if size and not self._is_users_own:
            covers, exact = self._covers(), self._scenario.planner.method == "ilp"
            starts = [self._problem.layout(covers.best(size, self._search.effort, exact))] if covers else []
            self._improve(size, starts, 0 if self._is_small and self._has_swept else _LONGER * self._patience())
        return self.best(size)

    def _covers(self) -> PartialCover | None:
        return partial_cover(self._scenario, self._problem.regions, self._problem.user_weight, self._search.effort)

    def _patience(self) -> float:
        moves = _QUICK_MOVES if self._problem.is_exact else _SLOW_MOVES / (len(self.sizes) + 1)
        return moves * self._search.effort.factor

    def _improve(self, size: int, starts: list[Layout], patience: float) -> None:
        """Search from the best start: one of these, this size's best so far, or a smaller one with a UAV added."""
        search = self._search
        search.objective = MostServed(self._problem, size, patience)
        starts = [search.best_by_size[size][1], *starts]
        if patience and search.has_work_left:
            starts.append(search.step(partial(add, most=size), self.best(size - 1)))
        search.run(search.objective, min(starts, key=search.cost))
