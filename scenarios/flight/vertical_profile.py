"""This module finds the elevations at which to fly: over the clearance, under the ceiling, and with few corners."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from scenarios.arrays import Floats

if TYPE_CHECKING:
    from scenarios.terrain.raster_ground import RasterGround

_STEP_M = 4.0
_OFF_LINE_M = 1.0
"""The clearance also holds for a UAV that is this far off its line, to the side and below."""
_SLACK_M = 5.0
"""A corner is put this far inside the corridor, so that one corner does for a whole hilltop."""


class Corridor:
    """A corridor is the room above a path of shape (2, corners). A line that is inside at its samples stays so."""

    def __init__(
        self, ground: "RasterGround", path_m: Floats, clearance_m: float, cruise_floor_m: float, highest_m: float
    ) -> None:
        """At a cliff, the cruise floor gives way to the highest height, and that to the clearance."""
        self._path_m = path_m
        self._corners_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(path_m)))])
        step_m = min(_STEP_M, ground.cell_m / 2)
        self.along_m = np.union1d(self._corners_m, np.arange(0, self._corners_m[-1], step_m))
        x_m, y_m = self._places_m(self.along_m)
        ground_m, slope = ground.elevation_and_slope(x_m, y_m)
        self.is_known = bool(ground.is_known(x_m, y_m).all())
        solid_m, solid_slope = ground.at_its_highest.elevation_and_slope(x_m, y_m)
        clear_m = solid_m + clearance_m + solid_slope * (step_m / 2 + _OFF_LINE_M) + _OFF_LINE_M
        self.ceiling_m = np.maximum(ground_m + highest_m - slope * step_m / 2, clear_m)
        self.floor_m = np.clip(solid_m + cruise_floor_m + solid_slope * step_m / 2, clear_m, self.ceiling_m)

    def _places_m(self, along_m: Floats) -> Floats:
        return np.array([np.interp(along_m, self._corners_m, axis) for axis in self._path_m])

    def _inside_m(self, sample: int, wanted_m: float, slack_m: float = 0.0) -> float:
        slack_m = min(slack_m, (self.ceiling_m[sample] - self.floor_m[sample]) / 2)
        return float(min(max(wanted_m, self.floor_m[sample] + slack_m), self.ceiling_m[sample] - slack_m))

    def _worst(self, first: int, last: int, elevation_m: dict[int, float]) -> tuple[int, float] | None:
        """Return where the line between two corners is farthest outside, and its elevation there."""
        if last - first < 2:
            return None
        part = slice(first + 1, last)
        line_m = np.interp(self.along_m[part], self.along_m[[first, last]], [elevation_m[first], elevation_m[last]])
        outside_m = np.maximum(self.floor_m[part] - line_m, line_m - self.ceiling_m[part])
        worst = int(outside_m.argmax())
        return (first + 1 + worst, line_m[worst]) if outside_m[worst] > 1e-6 else None

    def _bends(self, start_m: float, end_m: float) -> dict[int, float]:
        """Return elevations by sample. A line that leaves the corridor is bent at its worst point, until none does."""
        last = len(self.along_m) - 1
        elevation_m = {0: self._inside_m(0, start_m), last: self._inside_m(last, end_m)}
        open_legs = [(0, last)]
        while open_legs:
            first, last = open_legs.pop()
            if worst := self._worst(first, last, elevation_m):
                sample, line_m = worst
                elevation_m[sample] = self._inside_m(sample, line_m, _SLACK_M)
                open_legs += [(first, sample), (sample, last)]
        before, *later = sorted(elevation_m)
        for sample, after in pairwise(later):
            if self._worst(before, after, elevation_m):
                before = sample
            else:
                del elevation_m[sample]
        return elevation_m

    def route_m(self, start_m: float, end_m: float) -> list[tuple[float, float, float]]:
        """Return the route from one end to the other, at the elevations nearest to these that are inside."""
        samples, elevations_m = zip(*sorted(self._bends(start_m, end_m).items()), strict=True)
        bends_m = self.along_m[list(samples)]
        along_m = np.union1d(bends_m, self._corners_m)
        x_m, y_m = self._places_m(along_m).tolist()
        return list(zip(x_m, y_m, np.interp(along_m, bends_m, elevations_m).tolist(), strict=True))
