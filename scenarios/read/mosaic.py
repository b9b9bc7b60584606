"""This module joins tiles into the window that is needed, in the finest tile's grid, and fills its small voids."""

import json
import math
import re
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.terrain.crop import CROP_TAG, FILLED_TAG, Crop, Placing, unpacked_cells
from ilacsim.scenarios.read.rasters import Raster
from pyproj import CRS
from rasterio.fill import fillnodata
from rasterio.warp import Resampling, reproject
from scipy import ndimage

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


def outline_m(box_m: Floats) -> Floats:
    """Return points over a box whose rows are its lower and upper corner, with shape (2, points)."""
    x_m, y_m = np.meshgrid(*(np.linspace(low, high, 9) for low, high in box_m.T))
    return np.array([x_m.ravel(), y_m.ravel()])


@dataclass(frozen=True)
class _Window:
    """A window of a grid may reach beyond any tile. It has its first corner and its end, each as column and row."""

    corners: Floats

    @classmethod
    def round(cls, places: Floats, spare: int = 0) -> "_Window":
        places = np.nan_to_num(places, nan=0, posinf=1e12, neginf=-1e12)
        return cls(np.array([np.floor(places.min(axis=1) + 1e-3) - spare, np.ceil(places.max(axis=1) - 1e-3) + spare]))

    def __and__(self, other: "_Window") -> "_Window":
        (first, end), (other_first, other_end) = self.corners, other.corners
        return _Window(np.array([np.maximum(first, other_first), np.minimum(end, other_end)]))

    @property
    def shape(self) -> tuple[int, int]:
        columns, rows = np.maximum(np.diff(self.corners, axis=0)[0], 0)
        return int(rows), int(columns)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def slices(self, origin: Floats | float = 0) -> tuple[slice, slice]:
        (left, top), (right, bottom) = (self.corners - origin).astype(int).tolist()
        return slice(top, bottom), slice(left, right)

    def transform_in(self, grid: Affine) -> Affine:
        return grid @ Affine.translation(*self.corners[0])


class _PlacedTile:
    """This is a tile in the scenario's frame."""

    def __init__(self, tile: Raster, placing: Placing) -> None:
        self.tile, self.placing = tile, placing
        self.whole = _Window(np.array([[0, 0], tile.shape[::-1]], float))

    def places(self, points_m: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.array(~self.tile.transform @ tuple(self.placing.to_raster(points_m)))

    def window_for(self, box_m: Floats) -> _Window:
        return _Window.round(self.places(outline_m(box_m)), _SPARE_CELLS)

    def part_of(self, box_m: Floats) -> _Window:
        return self.window_for(box_m) & self.whole

    def cell_m(self, box_m: Floats) -> float:
        """Return the side of a square as large as a cell."""
        here, east, north = self.places(box_m.mean(axis=0)[:, None] + [[0, 1, 0], [0, 0, 1]]).T
        return float(abs(np.linalg.det([east - here, north - here])) ** -0.5)

    def part_in_grid_of(self, other: "_PlacedTile", box_m: Floats) -> _Window:
        corners = tuple(outline_m(self.part_of(box_m).corners))
        return _Window.round(other.places(self.placing.to_local_m(np.array(self.tile.transform @ corners))))


def _placed(tiles: list[Raster], local_crs: CRS | None) -> list[_PlacedTile]:
    """Place the tiles. One in degrees is also tried a turn to the east and to the west, for the antimeridian."""
    placings = {crs: Placing(local_crs, crs) for crs in {tile.crs for tile in tiles}}
    return [
        _PlacedTile(replace(tile, transform=Affine.translation(turn_deg, 0) @ tile.transform), placings[tile.crs])
        for tile in tiles
        for turn_deg in ((0,) if placings[tile.crs].meridian_deg is None else (0, -360, 360))
    ]


def _window(tiles: list[_PlacedTile], grid: _PlacedTile, box_m: Floats) -> _Window:
    """Return the window that the tiles hold of a box."""
    corners = [tile.part_in_grid_of(grid, box_m).corners for tile in tiles if tile.part_of(box_m).cells]
    return _Window.round(np.concatenate(corners).T) & grid.window_for(box_m)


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
        rim, low_rim = (
            np.bincount(own, minlength=count + 1) for own in (beside.ravel(), beside[elevation_m < _HIGHEST_SHORE_M])
        )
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
    cause = (
        f"names no unit, and if it is in metres, half of its ground is steeper than {np.degrees(np.arctan(slope)):.0f}°"
    )
    # Decimetres are kept as whole numbers. So are the metres of some worldwide models, which are told by their names.
    is_packed = not np.nansum(corner_m % 1) and not _IN_METRES.search(Path(tile.name).name)
    if slope > _TOO_STEEP or is_packed:
        raise InputError(tile.name, cause, f'{_SET_THE_UNIT} If they are metres, set it to "m".')
    return [f"The terrain {cause}, as only high mountains are. {_SET_THE_UNIT}"]


def _beyond_the_neighbours_m(elevation_m: Floats, around_m: Floats, cells: int) -> Floats:
    """Return how far each cell lies outside the range that the other raster has near it. A slope alone gives 0."""
    lowest_m = ndimage.minimum_filter(np.nan_to_num(around_m, nan=np.inf), cells)
    highest_m = ndimage.maximum_filter(np.nan_to_num(around_m, nan=-np.inf), cells)
    return np.maximum(lowest_m - elevation_m, elevation_m - highest_m)


def _compare_overlap(names: tuple[str, str], first_m: Floats, second_m: Floats, coarseness: float) -> list[str]:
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


def _read_into(window: _Window, grid: Raster, tile: Raster, part: _Window) -> tuple[Floats, Bools]:
    """Return a part of a tile in the crop's window, and which cells of the window it covers."""
    elevation_m, covered = np.full(window.shape, np.nan, np.float32), np.zeros(window.shape, np.uint8)
    offset = ~grid.transform @ tile.transform
    shift = np.round([offset.c, offset.f])
    far_corner = np.array(offset @ tile.shape[::-1]) - tile.shape[::-1]
    if tile.crs == grid.crs and np.allclose([[offset.c, offset.f], far_corner], shift, rtol=0, atol=0.01):
        shared = _Window(part.corners + shift) & window
        if shared.cells:
            elevation_m[shared.slices(window.corners[0])] = _elevations_m(tile, *shared.slices(shift))
            covered[shared.slices(window.corners[0])] = 1
        return elevation_m, covered > 0
    limits.TERRAIN_CELLS.check(part.cells, tile.name)
    any_crs = CRS.from_epsg(3857)  # GDAL wants one, even between two grids of the same frame.
    between = {
        "src_transform": part.transform_in(tile.transform),
        "src_crs": (tile.crs or any_crs).to_2d().to_wkt(),
        "dst_transform": window.transform_in(grid.transform),
        "dst_crs": (grid.crs or any_crs).to_2d().to_wkt(),
    }
    source_m = _elevations_m(tile, *part.slices())
    reproject(source_m, elevation_m, src_nodata=np.nan, dst_nodata=np.nan, resampling=Resampling.bilinear, **between)
    reproject(np.ones(part.shape, np.uint8), covered, **between)
    return elevation_m, covered > 0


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


def _own_crop(tiles: list[Raster]) -> Crop | None:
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
    return Crop(
        _elevations_m(tile, *(slice(0, count) for count in tile.shape)), tile.transform, tile.crs, notes, filled
    )


def _affordable_box_m(tiles: list[_PlacedTile], grid: _PlacedTile, needed_m: Floats, wanted_m: Floats) -> Floats:
    """Return as much of what is wanted as the limit on cells allows."""
    limits.TERRAIN_CELLS.check(_window(tiles, grid, needed_m).cells, grid.tile.name)
    box_m = wanted_m
    while _window(tiles, grid, box_m).cells > limits.TERRAIN_CELLS.most:
        box_m = needed_m + 0.8 * (box_m - needed_m)
    return box_m


def crop_of(tiles: list[Raster], local_crs: CRS | None, needed_m: Floats, wanted_m: Floats) -> Crop | None:
    """Return the ground of the `wanted_m` box, or None if no tile touches the `needed_m` one inside it."""
    placed = _placed(tiles, local_crs)
    touching = [tile for tile in placed if tile.part_of(needed_m).cells]
    if not touching:
        return None
    if crop := _own_crop(tiles):
        return crop
    grid = min(touching, key=lambda tile: round(math.log(tile.cell_m(needed_m)), 2))
    box_m = _affordable_box_m(placed, grid, needed_m, wanted_m)
    window = _window(placed, grid, box_m)
    if min(window.shape) < 2:
        raise InputError(grid.tile.name, "has under two cells across the area", "Give a finer or larger terrain model.")
    elevation_m, covered = np.full(window.shape, np.nan, np.float32), np.zeros(window.shape, bool)
    notes: list[str] = []
    used = [tile for tile in placed if tile is not grid and tile.part_of(box_m).cells]
    tiles_in_order = [grid, *sorted(used, key=lambda tile: tile.cell_m(needed_m))]
    taken_from = np.zeros(window.shape, np.int16)
    for number, tile in enumerate(tiles_in_order):
        tile_m, in_tile = _read_into(window, grid.tile, tile.tile, tile.part_of(box_m))
        shared = ~np.isnan(elevation_m) & ~np.isnan(tile_m)
        for earlier in np.unique(taken_from[shared]).tolist():
            names = tiles_in_order[earlier].tile.name, tile.tile.name
            first_m = np.where(taken_from == earlier, elevation_m, np.nan)
            notes += _compare_overlap(names, first_m, tile_m, tile.cell_m(needed_m) / grid.cell_m(needed_m))
        taken_from[np.isnan(elevation_m)] = number
        np.copyto(elevation_m, tile_m, where=np.isnan(elevation_m))
        covered |= in_tile
        notes += tile.tile.notes
    notes += _notes_on_slopes(grid.tile, elevation_m, grid.cell_m(needed_m))
    if (filled := _fill_small_voids(elevation_m, covered, grid.cell_m(needed_m))) is not None:
        notes.append(f"Small voids in the terrain were filled from the ground round them: {filled.sum():,} cells.")
    if (elevation_m < _SEA_FLOOR_M).any():
        notes.append(
            f"The terrain goes down to {np.nanmin(elevation_m):.0f} m. "
            "If that is a sea floor, heights there are above it, and not above the water."
        )
    transform = window.transform_in(grid.tile.transform)
    return Crop(elevation_m, transform, grid.tile.crs, tuple(dict.fromkeys(notes)), filled)
