"""Two rasters of the same place must show the same ground. Building heights, depths or another datum do not."""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from scenarios.arrays import Floats
from scenarios.errors import InputError

_MOST_TYPICAL_M = 10.0
"""Of the median difference. Models of one ground differ by less, even where one has trees and the other none."""
_MOST_LOCAL_M, _MOST_LOCAL_SHARE = 30.0, 0.001
_NOTED_M = 1.0


def _beyond_the_neighbours_m(elevation_m: Floats, around_m: Floats, cells: int) -> Floats:
    """How far each cell lies outside the range that the other raster has near it. A slope alone gives 0."""
    lowest_m = ndimage.minimum_filter(np.nan_to_num(around_m, nan=np.inf), cells)
    highest_m = ndimage.maximum_filter(np.nan_to_num(around_m, nan=-np.inf), cells)
    return np.asarray(np.maximum(lowest_m - elevation_m, elevation_m - highest_m))


def compare_overlap(names: tuple[str, str], first_m: Floats, second_m: Floats, coarseness: float) -> list[str]:
    """Refuse two rasters that disagree, and give a note if they differ at all.

    Both are on one grid, with NaN where they hold nothing. A cell of the second spans `coarseness` of the grid's.
    """
    shared = ~np.isnan(first_m) & ~np.isnan(second_m)
    difference_m = np.abs(first_m - second_m)[shared]
    typical_m, most_m = float(np.median(difference_m)), float(difference_m.max())
    if most_m < _NOTED_M:
        return []
    beyond_m = _beyond_the_neighbours_m(first_m, second_m, 2 * math.ceil(coarseness) + 1)[shared]
    offset_m = abs(float(np.median((first_m - second_m)[shared])))
    differences = f"typically by {typical_m:.0f} m, and by up to {most_m:.0f} m"
    if offset_m > _MOST_TYPICAL_M or np.mean(beyond_m > _MOST_LOCAL_M) > _MOST_LOCAL_SHARE:
        raise InputError(
            names[0],
            f"overlaps {names[1]}, and the two disagree: {differences}",
            "Give only models of the ground, on one datum. One of these may hold building heights or depths.",
        )
    first, second = (Path(name).name for name in names)
    return [f"The terrain files {first} and {second} overlap, and differ {differences}. There, {first} is used."]
