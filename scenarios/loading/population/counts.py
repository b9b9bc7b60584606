"""How many people are where, as a file has it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.coordinates import LocalFrame, middle_of
from scenarios.errors import InputError
from scenarios.files.entries import Entries

WIDEST_PIECE_M = 260.0
"""The people of a wider cell or polygon are spread over it. A plan for its centre alone would miss most of them."""
CHOOSE = "Choose one place with `ilacsim init --around LAT,LON,RADIUS_M`, or with around_deg and radius_m."
WIDEST_M = 200_000.0
_SUGGESTED_RADIUS_M = 2000
_CROWD_DEG = 0.02


@dataclass
class Population:
    """Pieces of a file's rows, cells or polygons, in each of which somebody lives."""

    entries: Entries
    """A raster has one, which stands for all of its cells."""
    entry: Ints
    """Of each piece."""
    points: Floats
    """In the coordinates of the entries, shape (pieces, 2)."""
    people: Floats
    leeway_m: Floats
    """How far from each piece its people may really be: the width of its cell or polygon."""

    @cached_property
    def points_m(self) -> Floats:
        """In a frame of their own."""
        if self.entries.is_local:
            return self.points
        lon_deg, lat_deg = self.points.T
        points_m = LocalFrame(middle_of(lat_deg, lon_deg)).to_metres(lat_deg, lon_deg).T
        return np.nan_to_num(points_m, nan=1e8, posinf=1e8, neginf=-1e8)

    @property
    def across_m(self) -> float:
        """From west to east or from south to north, whichever is more."""
        return float(np.ptp(self.points_m, axis=0).max())

    def advice_to_choose(self) -> str:
        """With the most crowded place as the example."""
        if self.entries.is_local:
            return "Choose one place with `where`."
        _, square = np.unique(np.floor(self.points / _CROWD_DEG) @ [1, 1j], return_inverse=True)
        is_crowded = square == np.bincount(square, self.people).argmax()
        lon_deg, lat_deg = np.average(self.points[is_crowded], axis=0, weights=self.people[is_crowded])
        return f"{CHOOSE} The most crowded is at --around {lat_deg:.4f},{lon_deg:.4f},{_SUGGESTED_RADIUS_M}"

    def refuse_wider_than(self, widest_m: float) -> None:
        """Refuse what is not one place."""
        if self.across_m > widest_m:
            cause = f"its people are spread over {self.across_m / 1000:,.0f} km, which UAVs from one base cannot serve"
            raise InputError(self.entries.records.source, cause, self.advice_to_choose())
