"""UAVs hover at least `fleet.separation_m` apart."""

import numpy as np

from planner.requirements.layout import Layout
from planner.requirements.requirement import Insertion, Requirement, Shortfalls
from scenarios.arrays import Bools, Floats, Ints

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
        pairs = np.argwhere(self._too_close(uav_m, uav_m))
        return pairs[pairs[:, 0] < pairs[:, 1]]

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
