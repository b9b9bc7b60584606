"""This script invents the ground of `valley`.

Run it as `python -m docs.valley_terrain scenarios/bundled/valley.tif`.
"""

import sys

import numpy as np
import rasterio
from affine import Affine
from scipy.ndimage import distance_transform_edt, gaussian_filter

from ilacsim.scenarios.arrays import Floats

CRS = "+proj=tmerc +lat_0=46 +lon_0=-12 +ellps=WGS84"
_CELL_M = 20.0
_WEST_M, _EAST_M, _SOUTH_M, _NORTH_M = -1200.0, 3200.0, -1200.0, 2600.0
_STORED_STEP_M = 0.25


def elevation_m() -> Floats:
    """Return a plateau with a winding river, and a side valley from the north. Rows run from north to south."""
    x_m, y_m = np.meshgrid(
        np.arange(_WEST_M + _CELL_M / 2, _EAST_M, _CELL_M), np.arange(_NORTH_M - _CELL_M / 2, _SOUTH_M, -_CELL_M)
    )
    river = np.abs(y_m - 620 + 330 * np.cos(np.pi * (x_m - 300) / 650)) < 2 * _CELL_M
    brook = (np.abs(x_m - 950 - 90 * np.sin((y_m - 950) / 260)) < _CELL_M) & (y_m > 950)
    from_river_m, from_brook_m = (_CELL_M * np.asarray(distance_transform_edt(~water)) for water in (river, brook))
    main_wall = 1 - np.exp(-((from_river_m / 200) ** 2))
    side_wall = 1 - np.exp(-((from_brook_m / 150) ** 2)) * np.clip((2300 - y_m) / 1400, 0, 1)
    noise = np.random.default_rng(7).normal(size=x_m.shape)
    hills, gullies = (smooth / smooth.std() for smooth in (gaussian_filter(noise, 16), gaussian_filter(noise, 4)))
    floor_m = 210 - 0.012 * x_m
    return gaussian_filter(floor_m + main_wall * side_wall * (170 + 28 * hills + 7 * gullies), 1)


def write(path: str) -> None:
    """Write the terrain as a small GeoTIFF."""
    stored = np.rint(elevation_m() / _STORED_STEP_M).astype(np.int16)
    rows, columns = stored.shape
    layout = {"driver": "GTiff", "width": columns, "height": rows, "count": 1, "dtype": "int16"}
    transform = Affine(_CELL_M, 0, _WEST_M, 0, -_CELL_M, _NORTH_M)
    with rasterio.open(path, "w", **layout, crs=CRS, transform=transform, compress="deflate", predictor=2) as raster:
        raster.write(stored, 1)
        raster.scales = (_STORED_STEP_M,)
        raster.units = ("metre",)


if __name__ == "__main__":
    write(sys.argv[1])
