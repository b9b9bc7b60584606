"""A layout is the set of candidates that hold a UAV."""

from dataclasses import dataclass, field

import numpy as np

from scenarios.arrays import Floats, Ints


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
