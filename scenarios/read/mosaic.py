"""This module joins tiles into the window that is needed, in the finest tile's grid, and fills its small voids.

GDAL's `reproject` puts each tile in that grid, once its undeclared voids are masked. `rasterio.merge` over `WarpedVRT`s
would blend those into the ground, and takes neither a rotated grid nor tiles in different units.
A window is an array of its first corner and its end, each as column and row. It may reach beyond any tile.
"""

import json
import math
import re
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from affine import Affine
from pyproj import CRS
from rasterio.fill import fillnodata
from rasterio.warp import Resampling, reproject
from scipy import ndimage

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.terrain.crop import CROP_TAG, FILLED_TAG, Crop, Placing, unpacked_cells
from ilacsim.scenarios.read.rasters import Raster

_SPARE_CELLS = 2
_VOID_CELLS, _VOID_M = 3, 50.0
"""A void is small if none of it is farther from known ground than the larger of these."""
_SEA_FLOOR_M = -15.0
_LOWEST_M, _HIGHEST_M = -500.0, 9000.0
"""No land lies beyond these, so such a value stands for "no data", whether or not the file says so."""
_HIGHEST_SHORE_M = 30.0
"""Along a coast, at least a tenth of the ground beside the sea is lower than this."""
_STEEP, _TOO_STEEP = 0.55, 1.2
"""Only high mountains have a median slope of the first, and no landscape has the second."""
_IN_METRES = re.compile(r"(?i)\.hgt|srtm|\darc_v\d|nasadem|astgtm|alpsml|aw3d|copernicus")
_SET_THE_UNIT = 'If its heights are in decimetres, centimetres or feet, set terrain.unit to "dm", "cm" or "ft".'
_MOST_TYPICAL_M = 10.0
"""This bounds the median difference. Models of one ground differ by less, even if only one has trees."""
_MOST_LOCAL_M, _MOST_LOCAL_SHARE = 30.0, 0.001
_NOTED_M = 1.0


def _lattice(box: Floats | Ints) -> Floats:
    """Return points over a box whose rows are its lower and upper corner, with shape (2, points)."""
    return np.reshape(np.meshgrid(*np.linspace(box[0], box[1], 9).T), (2, -1))


def _cells(window: Ints) -> int:
    return math.prod(np.ptp(window, axis=0).tolist())


def _slices(window: Ints) -> tuple[slice, slice]:
    return slice(*window[:, 1]), slice(*window[:, 0])


class _Tile(NamedTuple):
    """A tile is a raster that is placed in the scenario's frame."""

    raster: Raster
    placing: Placing

    def indices(self, points_m: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.array(~self.raster.transform @ tuple(self.placing.to_raster(points_m)))

    def window_round(self, points_m: Floats, spare: int = 0) -> Ints:
        indices = np.nan_to_num(self.indices(points_m), posinf=1e12, neginf=-1e12)
        first, end = np.floor(indices.min(axis=1) + 1e-3), np.ceil(indices.max(axis=1) - 1e-3)
        return np.array([first - spare, end + spare], int)

    def part_of(self, box_m: Floats) -> Ints:
        return np.clip(self.window_round(_lattice(box_m), _SPARE_CELLS), 0, self.raster.shape[::-1])

    def part_in(self, grid: "_Tile", box_m: Floats) -> Ints:
        """Return the window of another tile's grid that this one holds of a box."""
        points = np.array(self.raster.transform @ tuple(_lattice(self.part_of(box_m))))
        whole = grid.window_round(_lattice(box_m), _SPARE_CELLS)
        return np.clip(grid.window_round(self.placing.to_local_m(points)), *whole)

    def cell_m(self, box_m: Floats) -> float:
        """Return the side of a square as large as a cell."""
        here, east, north = self.indices(box_m.mean(axis=0)[:, None] + [[0, 1, 0], [0, 0, 1]]).T
        return float(abs(np.linalg.det([east - here, north - here])) ** -0.5)

    def transform_of(self, window: Ints) -> Affine:
        return self.raster.transform @ Affine.translation(*window[0].tolist())


def _placed(rasters: list[Raster], local_crs: CRS | None) -> list[_Tile]:
    """Place the rasters. One in degrees is also tried a turn to the east and to the west, for the antimeridian."""
    placings = {crs: Placing(local_crs, crs) for crs in {raster.crs for raster in rasters}}
    return [
        _Tile(replace(raster, transform=Affine.translation(turn_deg, 0) @ raster.transform), placings[raster.crs])
        for raster in rasters
        for turn_deg in ((0,) if placings[raster.crs].meridian_deg is None else (0, -360, 360))
    ]


def _window(tiles: list[_Tile], grid: _Tile, box_m: Floats) -> Ints:
    """Return the window that the tiles hold of a box."""
    corners = np.concatenate([tile.part_in(grid, box_m) for tile in tiles if _cells(tile.part_of(box_m))])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _elevations_m(tile: Raster, rows: slice, columns: slice) -> Floats:
    """Return a window of a tile with NaN in its voids, among them a collar of zeros that the file does not declare."""
    elevation_m = tile.read(rows, columns, np.float32)
    too_high_m = elevation_m[(elevation_m >= _HIGHEST_M) & (elevation_m < 1e7)]
    if np.unique(too_high_m[:100_000]).size > 10:  # A code for "no data" is one value.
        raise InputError(tile.name, f"has heights of up to {too_high_m.max():,.0f} m, which no land has", _SET_THE_UNIT)
    elevation_m[~((elevation_m > _LOWEST_M) & (elevation_m < _HIGHEST_M))] = np.nan
    if (is_zero := elevation_m == 0).any() and CROP_TAG not in tile.dataset.tags():
        patches, count = ndimage.label(is_zero)
        beside = np.where(np.abs(elevation_m) > 0, ndimage.maximum_filter(patches, 3), 0)
        rim = np.bincount(beside.ravel(), minlength=count + 1)
        low_rim = np.bincount(beside[elevation_m < _HIGHEST_SHORE_M], minlength=count + 1)
        if (is_void := is_zero & (low_rim < rim / 10)[patches]).any():
            elevation_m[is_void] = np.nan
            tile.notes.append(f"Cells of exactly 0 m beside far higher ground are taken for voids: {is_void.sum():,}.")
    return elevation_m


def _notes_on_slopes(tile: Raster, elevation_m: Floats, cell_m: float) -> list[str]:
    """Refuse ground that is too steep for heights in metres, and remark on ground that nearly is."""
    every = 1 + len(elevation_m) // 200
    corner_m, below_m, right_m = elevation_m[:-1:every, :-1], elevation_m[1::every, :-1], elevation_m[:-1:every, 1:]
    slopes = np.hypot(below_m - corner_m, right_m - corner_m) / cell_m
    if tile.unit_m or np.isnan(slopes).all() or (slope := np.nanmedian(slopes)) < _STEEP:
        return []
    slope_deg = np.degrees(np.arctan(slope))
    cause = f"names no unit, and if it is in metres, half of its ground is steeper than {slope_deg:.0f}°"
    # Decimetres are kept as whole numbers. So are the metres of some worldwide models, which are told by their names.
    is_packed = not np.nansum(corner_m % 1) and not _IN_METRES.search(Path(tile.name).name)
    if slope > _TOO_STEEP or is_packed:
        raise InputError(tile.name, cause, f'{_SET_THE_UNIT} If they are metres, set it to "m".')
    return [f"The terrain {cause}, as only high mountains are. {_SET_THE_UNIT}"]


def _compare_overlap(names: tuple[str, str], first_m: Floats, second_m: Floats, coarseness: float) -> list[str]:
    """Refuse two rasters that disagree, and give a note if they differ at all.

    Both are on one grid, with NaN where they hold nothing. A cell of the second spans `coarseness` of the grid's.
    """
    shared = ~np.isnan(first_m) & ~np.isnan(second_m)
    difference_m = np.abs(first_m - second_m)[shared]
    typical_m, most_m = float(np.median(difference_m)), float(difference_m.max())
    if most_m < _NOTED_M:
        return []
    # A slope alone leaves each cell within the range that the other raster has near it.
    lowest_m = ndimage.minimum_filter(np.nan_to_num(second_m, nan=np.inf), cells := 2 * math.ceil(coarseness) + 1)
    highest_m = ndimage.maximum_filter(np.nan_to_num(second_m, nan=-np.inf), cells)
    beyond_m = np.maximum(lowest_m - first_m, first_m - highest_m)[shared]
    offset_m = abs(float(np.median((first_m - second_m)[shared])))
    differences = f"typically by {typical_m:.0f} m, and by up to {most_m:.0f} m"
    if offset_m > _MOST_TYPICAL_M or np.mean(beyond_m > _MOST_LOCAL_M) > _MOST_LOCAL_SHARE:
        advice = "Give only models of the ground, on one datum. One of these may hold building heights or depths."
        raise InputError(names[0], f"overlaps {names[1]}, and the two disagree: {differences}", advice)
    first, second = (Path(name).name for name in names)
    return [f"The terrain files {first} and {second} overlap, and differ {differences}. There, {first} is used."]


def _warped(tile: _Tile, part: Ints, grid: _Tile, window: Ints) -> tuple[Floats, Bools]:
    """Return a part of a tile in a window of the grid, and which cells of that window it covers."""
    limits.TERRAIN_CELLS.check(_cells(part), tile.raster.name)
    source_m, shape = _elevations_m(tile.raster, *_slices(part)), tuple(np.ptp(window, axis=0)[::-1])
    source, target = tile.transform_of(part), grid.transform_of(window)
    is_aligned = (~target @ source).almost_equals(Affine.identity(), 1e-6)
    if is_aligned and tile.raster.crs == grid.raster.crs and source_m.shape == shape:
        return source_m, np.ones(shape, bool)
    # GDAL wants a CRS, even between two grids of the same frame.
    source_crs, target_crs = ((own.raster.crs or CRS(3857)).to_2d().to_wkt() for own in (tile, grid))
    warp = partial(reproject, src_transform=source, src_crs=source_crs, dst_transform=target, dst_crs=target_crs)
    elevation_m, _ = warp(source_m, np.full(shape, np.nan, "f4"), src_nodata=np.nan, resampling=Resampling.bilinear)
    return elevation_m, warp(np.ones_like(source_m, np.uint8), np.zeros(shape, np.uint8))[0] > 0


def _fill_small_voids(elevation_m: Floats, covered: Bools, cell_m: float) -> Bools | None:
    """Fill the small voids in place, and return their cells, if there are any."""
    unknown = np.isnan(elevation_m)
    if unknown.all() or not (unknown & covered).any():
        return None
    reach = max(_VOID_CELLS, _VOID_M / cell_m)
    voids, _ = ndimage.label(unknown & covered)
    large = np.unique(voids[ndimage.distance_transform_edt(unknown) > reach])
    small = (voids > 0) & ~np.isin(voids, large)
    if not small.any():
        return None
    elevation_m[small] = fillnodata(np.nan_to_num(elevation_m), ~unknown, max_search_distance=3 * reach)[small]
    return small


def own_crop(tiles: list[Raster]) -> Crop | None:
    """Read a crop that a result folder keeps whole, so that a second run has the very same ground."""
    tile, *others = tiles
    stored_notes, stored_cells = map(tile.dataset.tags().get, (CROP_TAG, FILLED_TAG))
    if others or stored_notes is None or math.prod(tile.shape) > limits.TERRAIN_CELLS.most:
        return None
    try:
        notes = tuple(map(str, json.loads(stored_notes)))
        filled = unpacked_cells(stored_cells, tile.shape) if stored_cells else None
    except (ValueError, TypeError, zlib.error):
        return None
    return Crop(_elevations_m(tile, *map(slice, (0, 0), tile.shape)), tile.transform, tile.crs, notes, filled)


def crop_of(rasters: list[Raster], local_crs: CRS | None, needed_m: Floats, box_m: Floats) -> Crop | None:
    """Return as much of a box as the limit on cells allows, or None if no tile touches the part that is needed."""
    tiles = [tile for tile in _placed(rasters, local_crs) if _cells(tile.part_of(box_m))]
    tiles.sort(key=lambda tile: round(math.log(tile.cell_m(needed_m)), 2))
    if not (grid := next((tile for tile in tiles if _cells(tile.part_of(needed_m))), None)):
        return None
    if crop := own_crop(rasters):
        return crop
    name, cell_m = grid.raster.name, grid.cell_m(needed_m)
    limits.TERRAIN_CELLS.check(_cells(_window(tiles, grid, needed_m)), name)
    while _cells(window := _window(tiles, grid, box_m)) > limits.TERRAIN_CELLS.most:
        box_m = needed_m + 0.8 * (box_m - needed_m)
    if min(shape := tuple(np.ptp(window, axis=0)[::-1])) < 2:
        raise InputError(name, "has under two cells across the area", "Give a finer or larger terrain model.")
    elevation_m, covered, notes = np.full(shape, np.nan, np.float32), np.zeros(shape, bool), list[str]()
    tiles, taken_from = [grid, *(tile for tile in tiles if tile is not grid)], np.zeros(shape, np.int16)
    for number, tile in enumerate(tiles):
        if not _cells(part := tile.part_of(box_m)) or not _cells(own := tile.part_in(grid, box_m)):
            continue
        (tile_m, in_tile), here = _warped(tile, part, grid, own), _slices(own - window[0])
        is_free = np.isnan(elevation_m[here])
        for earlier in np.unique(taken_from[here][~is_free & ~np.isnan(tile_m)]).tolist():
            names = tiles[earlier].raster.name, tile.raster.name
            first_m = np.where(taken_from[here] == earlier, elevation_m[here], np.nan)
            notes += _compare_overlap(names, first_m, tile_m, tile.cell_m(needed_m) / cell_m)
        taken_from[here][is_free], elevation_m[here][is_free] = number, tile_m[is_free]
        covered[here] |= in_tile
        notes += tile.raster.notes
    notes += _notes_on_slopes(grid.raster, elevation_m, cell_m)
    if (filled := _fill_small_voids(elevation_m, covered, cell_m)) is not None:
        notes.append(f"Small voids in the terrain were filled from the ground round them: {filled.sum():,} cells.")
    if (elevation_m < _SEA_FLOOR_M).any():
        warning = "If that is a sea floor, heights there are above it, and not above the water."
        notes.append(f"The terrain goes down to {np.nanmin(elevation_m):.0f} m. {warning}")
    return Crop(elevation_m, grid.transform_of(window), grid.raster.crs, tuple(dict.fromkeys(notes)), filled)
