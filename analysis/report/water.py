"""This module finds water in an elevation model: the sea and lakes are dead level in it, and lie below their shores."""

import numpy as np
import scipy

from scenarios.arrays import Bools, Floats

_LEVEL_M = 0.01
_SMALLEST_M2 = 40_000.0
_HIGHER_SHORE = 0.8
"""This share of a shore must lie higher. A plateau has none, and a step of a plain in whole metres about half."""


def _lies_low(patch: Bools, elevation_m: Floats) -> bool:
    level_m = np.median(elevation_m[patch])
    rise_m = elevation_m[scipy.ndimage.binary_dilation(patch, iterations=3)] - level_m
    shore_m = rise_m[np.abs(rise_m) > _LEVEL_M]
    return bool(shore_m.size and (abs(level_m) < _LEVEL_M or (shore_m > 0).mean() >= _HIGHER_SHORE))


def water_in(elevation_m: Floats, cell_m2: float, people: Floats) -> Bools:
    """Mark the water on a grid with NaN where the ground is unknown. `people` counts the users in each cell.

    Level ground on which most of them stand is land, however low it lies.
    """
    known_m = np.nan_to_num(elevation_m, nan=-1e5)
    spread_m = scipy.ndimage.maximum_filter(known_m, 3) - scipy.ndimage.minimum_filter(known_m, 3)
    patches, _ = scipy.ndimage.label((spread_m < _LEVEL_M) & np.isfinite(elevation_m))
    water = np.zeros(elevation_m.shape, bool)
    for number in np.flatnonzero(np.bincount(patches.ravel())[1:] * cell_m2 >= _SMALLEST_M2) + 1:
        patch = patches == number
        if 2 * people[patch].sum() <= people.sum() and _lies_low(patch, elevation_m):
            water |= scipy.ndimage.binary_dilation(patch, np.ones((3, 3), bool))
    return water
