"""One UAV meets a rate, or an accuracy beside three stations, by hovering anywhere in a region."""

from copy import copy
from typing import Self

import numpy as np

from planner.cover.bits import columns_of, common_columns, hits
from planner.evaluation.regions import Regions
from planner.requirements.layout import Layout
from planner.requirements.requirement import NO_COLUMNS, Insertion, Requirement, Shortfalls
from scenarios.arrays import Floats, Ints

_PROPOSALS = 60
_REGIONS_KEPT = 12


class RegionCover(Requirement):
    """Each item is a region, and falls short by the UAVs that it lacks."""

    def __init__(self, regions: Regions) -> None:
        self.regions = regions
        self.user = regions.user

    def with_regions(self, regions: Regions) -> Self:
        """Return the same kind of requirement for other regions, such as smaller ones."""
        other = copy(self)
        RegionCover.__init__(other, regions)
        return other

    def shortfall(self, layout: Layout) -> Floats:
        """Count the UAVs that each region lacks, which is 1, or up to 2 where one may be lost."""
        return self.regions.lack(layout.columns).astype(float)

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Look the options up in the regions that the other UAVs leave open."""
        lack = self.shortfall(insertion.others)
        rows = np.flatnonzero(lack)
        return Shortfalls(rows, lack[rows, None] - hits(self.regions.bits, options, rows))

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Look the UAVs up in the regions that have none to spare."""
        lack = self.regions.needed - hits(self.regions.bits, layout.index).sum(axis=1)
        rows = np.flatnonzero(lack >= 0)
        return Shortfalls(rows, 1.0 * lack[rows, None] + hits(self.regions.bits, columns, rows))

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Draw any point of the open region."""
        inside = columns_of(self.regions.bits[item])
        return layout.candidate_m[:, inside[rng.integers(len(inside))]]

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Propose candidates that keep the moving UAV's own regions, and those in the item's region that keep most."""
        bits, rng = self.regions.bits, insertion.rng
        open_rows = np.flatnonzero(self.regions.open_rows(insertion.others.columns))
        own = (
            open_rows
            if insertion.removed is None
            else open_rows[hits(bits, np.array([insertion.removed]), open_rows)[:, 0]]
        )
        proposals = [NO_COLUMNS]
        if own.size:
            proposals.append(common_columns(bits[own], insertion.others.candidate_m.shape[1]))
        if item is not None:
            overlap = bits[item]
            for row in np.append(rng.permutation(own), rng.permutation(open_rows))[:_REGIONS_KEPT]:
                both = overlap & bits[row]
                overlap = both if both.any() else overlap
            proposals.append(columns_of(overlap))
        return np.concatenate([insertion.some_of(columns, _PROPOSALS) for columns in proposals])
