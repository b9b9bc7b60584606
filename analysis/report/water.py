"""Where an elevation model shows water: the sea and lakes are dead level in it, and lie below their shores."""

import numpy as np

from scenarios.arrays import Bools, Floats

_LEVEL_M = 0.01
_SMALLEST_M2 = 40_000.0
_HIGHER_SHORE = 0.8
"""A plateau has none, and a step of a plain that is stored in whole metres has about half."""


def _lies_low(patch: Bools, elevation_m: Floats) -> bool:
    from scipy.ndimage import binary_dilation

    level_m = np.median(elevation_m[patch])
    rise_m = elevation_m[binary_dilation(patch, iterations=3)] - level_m
    shore_m = rise_m[np.abs(rise_m) > _LEVEL_M]
    return bool(shore_m.size and (abs(level_m) < _LEVEL_M or (shore_m > 0).mean() >= _HIGHER_SHORE))


def water_in(elevation_m: Floats, cell_m2: float, people: Floats) -> Bools:
    """On a grid with NaN where the ground is unknown. `people` counts the users in each cell.

    Level ground on which most of them stand is land, however low it lies.
    """
    from scipy import ndimage

    known_m = np.nan_to_num(elevation_m, nan=-1e5)
    spread_m = ndimage.maximum_filter(known_m, 3) - ndimage.minimum_filter(known_m, 3)
    patches, _ = ndimage.label((spread_m < _LEVEL_M) & np.isfinite(elevation_m))
    water = np.zeros(elevation_m.shape, bool)
    for number in np.flatnonzero(np.bincount(patches.ravel())[1:] * cell_m2 >= _SMALLEST_M2) + 1:
        patch = patches == number
        if 2 * people[patch].sum() <= people.sum() and _lies_low(patch, elevation_m):
            water |= ndimage.binary_dilation(patch, np.ones((3, 3), bool))
    return water
