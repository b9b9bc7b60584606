"""Requirements that one UAV meets by hovering in a region: a rate, or an accuracy beside three stations."""

from copy import copy
from typing import Self

import numpy as np

from planner.cover.bits import columns_of, common_columns, hits
from planner.evaluation.regions import Regions
from planner.requirements.layout import Layout
from planner.requirements.requirement import NO_COLUMNS, Estimate, Requirement, Vacancy
from scenarios.arrays import Floats, Ints

_PROPOSALS = 60
_REGIONS_KEPT = 12


class Coverage(Requirement):
    """Each item is a region, and falls short by the UAVs that it lacks."""

    def __init__(self, regions: Regions) -> None:
        self.regions = regions
        self.user = regions.user

    def with_regions(self, regions: Regions) -> Self:
        """The same kind of requirement for other regions, such as smaller ones."""
        other = copy(self)
        Coverage.__init__(other, regions)
        return other

    def shortfall(self, layout: Layout) -> Floats:
        """1 for a region without a UAV, or 2 if it needs two."""
        return self.regions.lack(layout.columns).astype(float)

    def estimate_with(self, vacancy: Vacancy, options: Ints) -> Estimate:
        """Only the regions that the other UAVs leave open can differ."""
        lack = self.shortfall(vacancy.others)
        rows = np.flatnonzero(lack)
        return Estimate(rows, lack[rows, None] - hits(self.regions.bits, options, rows))

    def estimate_without(self, layout: Layout, columns: Ints) -> Estimate:
        """Only the regions with no UAV to spare can be open."""
        lack = self.regions.needed - hits(self.regions.bits, layout.index).sum(axis=1)
        rows = np.flatnonzero(lack >= 0)
        return Estimate(rows, 1.0 * lack[rows, None] + hits(self.regions.bits, columns, rows))

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Any point of the open region."""
        inside = columns_of(self.regions.bits[item])
        return layout.candidate_m[:, inside[rng.integers(len(inside))]]

    def propose(self, vacancy: Vacancy, item: int | None) -> Ints:
        """Places that keep the regions which only the moving UAV was in; and in the item's, those that keep most."""
        bits, rng = self.regions.bits, vacancy.rng
        open_rows = np.flatnonzero(self.regions.open_rows(vacancy.others.columns))
        own = open_rows if vacancy.left is None else open_rows[hits(bits, np.array([vacancy.left]), open_rows)[:, 0]]
        proposals = [NO_COLUMNS]
        if own.size:
            proposals.append(common_columns(bits[own], vacancy.others.candidate_m.shape[1]))
        if item is not None:
            overlap = bits[item]
            for row in np.append(rng.permutation(own), rng.permutation(open_rows))[:_REGIONS_KEPT]:
                both = overlap & bits[row]
                overlap = both if both.any() else overlap
            proposals.append(columns_of(overlap))
        return np.concatenate([vacancy.some_of(columns, _PROPOSALS) for columns in proposals])
