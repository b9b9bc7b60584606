"""Rasters for tests, and the terrain's formulas written out plainly, with none of the product's code."""

from itertools import pairwise

import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull

ORIGIN = {"lat_deg": 36.0, "lon_deg": 19.0}
LOCAL_CRS = "+proj=tmerc +lat_0=36 +lon_0=19 +ellps=WGS84"
WAVELENGTH_M = 299_792_458 / 2.1e9


def write_raster(path, values, transform, crs=None, driver="GTiff", **options):
    values = np.asarray(values)
    bands = values.reshape(-1, *values.shape[-2:])
    settings = {name: options.pop(name) for name in ("scales", "offsets", "units") if name in options}
    shape = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": values.dtype}
    with rasterio.open(path, "w", driver=driver, transform=transform, crs=crs, **shape, **options) as raster:
        raster.write(bands)
        for name, value in settings.items():
            setattr(raster, name, value)
    return path


def local_raster(path, shape_m, span_m=(-600, 1200), cell_m=20.0, **options):
    """`shape_m(x, y)` on a square, in a CRS that is the frame of ORIGIN."""
    low_m, high_m = span_m
    centres_m = np.arange(low_m + cell_m / 2, high_m, cell_m)
    x_m, y_m = np.meshgrid(centres_m, centres_m[::-1])
    values = np.broadcast_to(shape_m(x_m, y_m), x_m.shape).astype(np.float32)
    transform = Affine(cell_m, 0, low_m, 0, -cell_m, low_m + cell_m * len(centres_m))
    return write_raster(path, values, transform, **{"crs": LOCAL_CRS} | options)


def on(path, profile="paper", **keys):
    """The overrides of `case` that put a scenario on a raster."""
    return {"profile": profile, "origin": ORIGIN, "terrain": {"path": path, **keys}}


def rough(seed, relief_m, smoothness=4):
    """Random hills, with cliffs where they are cut into terraces."""

    def shape_m(x_m, _):
        hills = gaussian_filter(np.random.default_rng(seed).normal(size=x_m.shape), smoothness)
        hills = (hills - hills.min()) / np.ptp(hills)
        return 200 + relief_m * (0.8 * hills + 0.2 * (hills > 0.55))

    return shape_m


def ridge(x0_m, height_m, width_m=40):
    """Running north, on a plain at 100 m."""
    return lambda x_m, _: 100 + height_m * np.maximum(1 - np.abs(x_m - x0_m) / width_m, 0)


class Reference:
    """A file's ground, bilinear between the centres of its cells."""

    def __init__(self, path, local_crs=LOCAL_CRS):
        with rasterio.open(path) as raster:
            values, self._transform = raster.read(1).astype(float), raster.transform
            self._from_local = Transformer.from_crs(local_crs, raster.crs, always_xy=True)
            self._from_degrees = Transformer.from_crs("EPSG:4326", raster.crs, always_xy=True)
        self._bilinear = RegularGridInterpolator([np.arange(count) + 0.5 for count in values.shape], values)

    def _at(self, east, north):
        column, row = ~self._transform @ (np.asarray(east), np.asarray(north))
        return self._bilinear((row, column))

    def at(self, x_m, y_m):
        return self._at(*self._from_local.transform(x_m, y_m))

    def at_degrees(self, lat_deg, lon_deg):
        return self._at(*self._from_degrees.transform(lon_deg, lat_deg))

    def link(self, user_m, anchor_m, step_m):
        """The loss in dB and the excess length, from every sample."""
        length_m = np.hypot(*np.subtract(anchor_m, user_m)[:2])
        along_m = np.arange(step_m, length_m - 1e-6, step_m)
        x_m, y_m = (
            user + along_m / length_m * (anchor - user) for user, anchor in zip(user_m[:2], anchor_m[:2], strict=True)
        )
        return bullington(along_m, self.at(x_m, y_m), length_m, user_m[2], anchor_m[2], WAVELENGTH_M)


def bullington(along_m, ground_m, length_m, start_m, end_m, wavelength_m, radius_km=4 / 3 * 6371):
    """As ITU-R P.1812 has it, in km; and the taut string as a convex hull."""
    if not len(along_m):
        return 0.0, 0.0
    x, d = along_m / 1000, length_m / 1000
    bulged_m = ground_m + 500 * x * (d - x) / radius_km
    c = bulged_m - (start_m * (d - x) + end_m * x) / d
    excess_m = 0.0
    if (c < 0).all():
        nu = (c * np.sqrt(0.002 * d / (wavelength_m * x * (d - x)))).max()
    else:
        nu = np.sqrt(0.002 * d * (c / x).max() * (c / (d - x)).max() / wavelength_m)
        points_m = [(0, start_m), (length_m, end_m), *zip(along_m[c > 0], bulged_m[c > 0], strict=True)]
        excess_m = ConvexHull(points_m).area - 2 * np.hypot(length_m, end_m - start_m)
    knife_edge_db = 6.9 + 20 * np.log10(np.hypot(nu - 0.1, 1) + nu - 0.1) if nu > -0.78 else 0.0
    return knife_edge_db + (1 - np.exp(-knife_edge_db / 6)) * (10 + 0.02 * d), excess_m


def every_5_m(points, spacing=5.0, length=None):
    """Along a polyline of shape (corners, axes), whose first two axes are metres unless `length` measures a leg."""
    length = length or (lambda start, end: np.hypot(*(end - start)[:2]))
    legs = [np.linspace(start, end, int(length(start, end) / spacing) + 2) for start, end in pairwise(points)]
    return np.concatenate(legs)
