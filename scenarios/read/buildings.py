"""This module turns footprints, or a raster of heights, into buildings on a grid in the scenario's own metres.

A cell is as high as the highest building that touches it, so that none is lost, however thin.
"""

import math
import re
import unicodedata
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from rasterio.features import rasterize
from rasterio.warp import Resampling, reproject

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.errors import InputError, collecting_notes, quietly
from ilacsim.scenarios.model.terrain.crop import Crop, Placing
from ilacsim.scenarios.read.areas import in_metres
from ilacsim.scenarios.read.columns import BUILDING
from ilacsim.scenarios.read.frame import NO, Frame
from ilacsim.scenarios.read.geography import Vicinity
from ilacsim.scenarios.read.rasters import Raster
from ilacsim.scenarios.read.sources import LARGEST_PLACE_M, read_frame, request_for
from ilacsim.scenarios.schema.places import Buildings

_STOREY_M = 3.0
_LOWEST_M, _HIGHEST_M = 2.0, 1000.0
"""In a raster, what is lower than the first is no building. No building is as high as the second."""
_MOST_CELLS, _COARSEST_M, _LEAST_OPEN_SHARE = 9e6, 5.0, 0.05
_UNITS_M = {"m": 1.0, "dm": 0.1, "cm": 0.01, "ft": 0.3048}
_LENGTH = re.compile(r"(?<![\d.,])(-?\d+(?:[.,]\d+)?(?:e[+-]?\d\d?)?)\s*(ft|feet|foot|'|′)?")


def _grid(extent_m: Floats, needed_m: Floats, box_m: Floats) -> tuple[Affine, tuple[int, int]]:
    """Return a grid over the buildings in a box and over the part that is needed. Its cells are 1 m if they can be."""
    low_m, high_m = np.clip([np.minimum(extent_m[0], needed_m[0]), np.maximum(extent_m[1], needed_m[1])], *box_m)
    cell_m = max(1.0, math.ceil(4 * math.sqrt(np.prod(high_m - low_m) / _MOST_CELLS)) / 4)
    (west, south), (east, north) = np.floor(low_m / cell_m) - 2, np.ceil(high_m / cell_m) + 2
    return Affine(cell_m, 0, west * cell_m, 0, -cell_m, north * cell_m), (int(north - south), int(east - west))


def _largest(frame: Frame, key: str, tag: str, unit_m: float) -> Floats:
    """Return each row's largest length in a column, or 0. People write `70 m`, `45'` and `3;4` in OpenStreetMap."""
    cells, largest_m = frame[key], np.zeros(len(frame))
    if key not in frame and "other_tags" in frame.columns:  # GDAL puts most of an OpenStreetMap file's tags there.
        cells = [" ".join(re.findall(f'"{tag}"=>"([^"]*)', tags)) for tags in frame.table["other_tags"]]
    for row, cell in enumerate(cells):
        for number, feet in _LENGTH.findall(unicodedata.normalize("NFKC", cell).lower()):
            largest_m[row] = max(largest_m[row], float(number.replace(",", ".")) * (_UNITS_M["ft"] if feet else unit_m))
    return largest_m


def _stated_heights_m(frame: Frame, unit: str | None) -> Floats:
    """Return the height of each row, from its levels where it has none; 0 where it has neither."""
    heights_m = _largest(frame, "height_m", "height", _UNITS_M[unit or "m"])
    return np.where(heights_m > 0, heights_m, _STOREY_M * _largest(frame, "levels", "building:levels", 1.0))


def read_footprints(file: Buildings, path: Path, local: LocalFrame | None, needed_m: Floats, box_m: Floats) -> Crop:
    """Return the heights of the footprints in a box. Boxes are given by their lower and upper corner."""
    near = None
    if local:
        lat_deg, lon_deg = local.to_degrees(*box_m.mean(axis=0)).tolist()
        near = Vicinity(lat_deg, lon_deg, math.dist(*box_m) / 2)
    frame = read_frame(path, request_for(file, BUILDING, limits.FEATURES, "buildings"), near)
    frame.shapes = in_metres(frame, frame.shapes, local)
    frame.keep(shapely.intersects(shapely.envelope(frame.shapes), shapely.box(*box_m.ravel())), "far from the flights")
    for row in np.flatnonzero(shapely.is_closed(frame.shapes)):  # A line that closes is an outline too.
        frame.shapes[row] = shapely.union(shapely.build_area(frame.shapes[row]), frame.shapes[row])
    is_building = shapely.minimum_bounding_radius(frame.shapes) <= LARGEST_PLACE_M / 2
    if any(frame["building"]):
        is_building = np.array([bool(cell) and not NO.fullmatch(cell) for cell in frame["building"]])
    stated_m = _stated_heights_m(frame, file.unit)  # Whatever has a height is in the way, such as a chimney's point.
    frame.keep(kept := is_building & (shapely.area(frame.shapes) > 0) | (stated_m > 0), "that are no building")
    if not len(stated_m := stated_m[kept]):
        advice = f"Left out: {frame.left_out_text()}. Give outlines of this place, or check buildings.crs."
        raise InputError(frame.source, "holds no building near the users", advice)
    if stated_m.max() >= _HIGHEST_M:
        cause = f"is {stated_m.max():,.0f} m high, which no building is"
        raise InputError(frame.where(int(stated_m.argmax())), cause, "Correct it, or set buildings.unit.")
    shapes, heights_m = frame.shapes, np.where(stated_m > 0, stated_m, file.default_height_m)
    transform, shape = _grid(shapely.total_bounds(shapes).reshape(2, 2), needed_m, box_m)
    order = np.argsort(heights_m, kind="stable")
    numbered = zip(shapes[order], order + 1, strict=True)
    numbers = rasterize(numbered, shape, transform=transform, all_touched=True, dtype="int32")
    if guessed := int((stated_m == 0).sum()):
        frame.remarks.append(
            f"{guessed:,} have neither a height nor levels. They are taken to be {file.default_height_m:g} m high, "
            "and routes near them keep to fleet.cruise_floor_m."
        )
    frame.source = path.name  # A result is shared, and its paths are not.
    with quietly(), collecting_notes() as said:
        frame.tell(f"buildings, on cells of {transform.a:g} m")
    is_guess = np.append(False, stated_m == 0)[numbers] if guessed else None
    return Crop(np.append(0, heights_m).astype(np.float32)[numbers], transform, None, tuple(said), is_guess)


def read_heights(tile: Raster, local_crs: CRS | None, needed_m: Floats, box_m: Floats) -> tuple[Crop, Floats]:
    """Return the heights that a raster holds of a box, and the box round the raster. No data is no building."""
    placing, shares = Placing(local_crs, tile.crs), np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
    corners_m = placing.to_local_m(np.array(tile.transform @ tuple(shares * np.array([tile.shape[::-1]]).T)))
    extent_m = np.array([corners_m.min(axis=1), corners_m.max(axis=1)])
    indices = np.array(~tile.transform @ tuple(placing.to_raster(np.take_along_axis(box_m.T, shares, axis=1))))
    first, end = np.clip([indices.min(axis=1) - 1, indices.max(axis=1) + 2], 0, tile.shape[::-1]).astype(int)
    if not (end > first).all():
        raise InputError(tile.name, "lies nowhere near the users", "Check its place, and buildings.crs.")
    limits.TERRAIN_CELLS.check(np.prod(end - first), tile.name)
    source_m = np.nan_to_num(tile.read(slice(first[1], end[1]), slice(first[0], end[0]), np.float32))
    if (cell_m := math.dist(*corners_m.T[:2]) / tile.shape[1]) > 1.1 * _COARSEST_M:
        cause = f"has cells of {cell_m:.0f} m, which show neither streets nor the highest roofs"
        raise InputError(tile.name, cause, f"Give footprints, or cells of at most {_COARSEST_M:g} m.")
    if np.mean(source_m < _LOWEST_M) < _LEAST_OPEN_SHARE or source_m.max() >= _HIGHEST_M:
        cause = f"has values from {source_m.min():g} to {source_m.max():g}, which are no heights of streets and houses"
        advice = "Give heights above the ground, not elevations; and check buildings.unit and the no-data value."
        raise InputError(tile.name, cause, advice)
    transform, shape = _grid(extent_m, needed_m, box_m)
    # GDAL wants a CRS, even between two grids of the same frame.
    own_crs, crs = (crs.to_2d().to_wkt() if local_crs and crs else "EPSG:3857" for crs in (local_crs, tile.crs))
    source = {"src_transform": tile.transform @ Affine.translation(*first.tolist()), "src_crs": crs}
    target = {"dst_transform": transform, "dst_crs": own_crs, "resampling": Resampling.max}
    heights_m, _ = reproject(source_m, np.zeros(shape, np.float32), **source, **target)
    return Crop(heights_m * (heights_m >= _LOWEST_M), transform, None), extent_m
