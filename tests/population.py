"""Small rasters of people, round one point."""

import numpy as np
import rasterio
from affine import Affine

LAEA = "EPSG:3035"
CENTRE_M, CENTRE_DEG = (4_321_000, 3_210_000), [52, 10]
"""The origin of that grid, by its definition."""


def raster(path, values, cell=100, crs=LAEA, centre=CENTRE_M, nodata=None):
    rows, columns = np.shape(values)
    transform = Affine(cell, 0, centre[0] - cell * columns / 2, 0, -cell, centre[1] + cell * rows / 2)
    layout = {"width": columns, "height": rows, "count": 1, "dtype": "float32", "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **layout) as file:
        file.write(np.asarray(values, "float32"), 1)
    return path


def total(scenario):
    return sum(user.people for user in scenario.users)
