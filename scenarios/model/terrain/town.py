"""A town is a ground with buildings on it. Its roofs are one more raster, which the terrain's profiles trace.

A blocked link comes over the roofs, with the loss of one knife edge, or off the wall behind the user, if the anchor
sees that wall. The profile tells neither side streets nor the angles of walls, so both have a wide spread.
"""

import hashlib
import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import CRS
from scipy import ndimage

from ilacsim.scenarios.arrays import Bools, Floats, compiled_step, compiled_with, in_pieces
from ilacsim.scenarios.model.terrain.crop import Crop
from ilacsim.scenarios.model.terrain.ground import ROUTE_STEP_M, Ground, Obstruction, buildings_file
from ilacsim.scenarios.model.terrain.profiles import (
    Point,
    Relief,
    Traced,
    above_ray_m,
    empty_memo,
    keep,
    knife_edge_db,
    link_key,
    obstruct,
    profile_between,
    recall,
)
from ilacsim.scenarios.model.terrain.raster_ground import LINKS_PER_PIECE, RasterGround
from ilacsim.scenarios.model.terrain.surface import COLUMN, ROW, Surface, clamped, grid_coordinate

REFLECTION_DB = 6.0
"""A wall is taken to return half of the field."""
_DEEPEST_M, _FARTHEST_WALL_M = 25.0, 100.0
"""Nobody is deeper indoors than the first in TR 38.901. A wall beyond the second does not count as a reflector."""
_STEEPEST_BEND = 0.3
"""A nearer wall bends the string more, but adds no doubt that the late path's spread does not hold."""
_DOUBT_M2 = 45.0
"""Being blocked, and each metre of the string's excess, is worth this variance. It is set by our own runs' errors."""
_NO_GROUND_M = -1e4
_WIDEST_STREET_M = 100.0
"""A wider gap between buildings may be one in the map."""
_LEVEL = Crop(np.zeros((2, 2), np.float32), Affine(1e8, 0, -1e8, 0, -1e8, 1e8), None)
_RECTANGLES = 8


class _Shadow(Obstruction):
    """This is an obstruction among buildings."""

    def map_variance_m2(self, reading_error_m: float = 0.0) -> Floats:
        """Return the variance of Gaussian ranges that would give fixes as good as shadow matching does with these."""
        return _DOUBT_M2 * (self.blocked + self.excess_m)


@compiled_step
def most_roof_corners(roofs: Relief) -> int:
    """Return the most corners that a string over the roofs can have."""
    return roofs.surface.elevation_m.shape[0] + roofs.surface.elevation_m.shape[1] + 4


@compiled_step
def is_inside(roofs: Surface, user_m: Point) -> bool:
    """Tell whether all four cells round a user are over their head."""
    top_m = roofs.elevation_m
    column = int(clamped(grid_coordinate(roofs, COLUMN, user_m[0], user_m[1]), top_m.shape[1]))
    row = int(clamped(grid_coordinate(roofs, ROW, user_m[0], user_m[1]), top_m.shape[0]))
    lowest_m = min(top_m[row, column], top_m[row, column + 1], top_m[row + 1, column], top_m[row + 1, column + 1])
    return bool(lowest_m > user_m[2] + 0.5)


@compiled_step
def at_the_window_m(roofs: Relief, user_m: Point, anchor_m: Point) -> Point:
    """Return where a link is traced from: for someone indoors, just outside the wall that faces the anchor."""
    if not is_inside(roofs.surface, user_m):
        return user_m
    x_m, y_m, z_m = user_m
    level = profile_between(roofs, user_m, (anchor_m[0], anchor_m[1], z_m))
    for sample in range(1, min(level.last, int(_DEEPEST_M / level.step_m)) + 1):
        if above_ray_m(level, sample) < 0:
            share = sample * level.step_m / level.length_m
            return x_m + share * (anchor_m[0] - x_m), y_m + share * (anchor_m[1] - y_m), z_m
    return user_m


@compiled_step
def _is_reflected(roofs: Relief, user_m: Point, anchor_m: Point, anchor_horizon: int) -> bool:
    """Tell whether a ray that leaves the user away from the anchor meets a wall, and then passes over the roofs."""
    mirrored_m = 2 * user_m[0] - anchor_m[0], 2 * user_m[1] - anchor_m[1], anchor_m[2]
    back = profile_between(roofs, user_m, mirrored_m)
    for sample in range(1, min(back.last, int(_FARTHEST_WALL_M / back.step_m)) + 1):
        if above_ray_m(back, sample) > 0:
            overhead_m = user_m[0], user_m[1], user_m[2] + 2 * sample * back.step_m * back.slope
            onward = profile_between(roofs, overhead_m, anchor_m)
            return above_ray_m(onward, onward.last - anchor_horizon) < 0
    return False


@compiled_with(obstruct, Surface)
def _trace(
    roofs: Relief, ends_m: Floats, wavelength_m: float, memo: Floats, result: Floats, first: int, end: int
) -> None:
    """Fill in the fields of an `Obstruction` for some links, whose ends have shape (6, links) with the user first."""
    found, corners_m = Traced(1.0, 0.0, 0.0, 0, 0), np.empty((2, most_roof_corners(roofs)))
    for link in range(first, end):
        user_m = ends_m[0, link], ends_m[1, link], ends_m[2, link]
        anchor_m = ends_m[3, link], ends_m[4, link], ends_m[5, link]
        key = link_key(user_m, anchor_m, wavelength_m)
        is_known, found = recall(memo, key, found)
        if not is_known:
            user_m, loss_db = at_the_window_m(roofs, user_m, anchor_m), 0.0
            found = obstruct(roofs, user_m, anchor_m, found, corners_m)
            if found.bend and wavelength_m > 0:
                loss_db = knife_edge_db(2 * math.sqrt(found.excess_m / wavelength_m))
                loss_db = REFLECTION_DB if _is_reflected(roofs, user_m, anchor_m, found.anchor_horizon) else loss_db
            found = Traced(10 ** (loss_db / 10), found.excess_m, min(found.bend, _STEEPEST_BEND), found[3], found[4])
            keep(memo, key, found)
        result[0, link], result[1, link], result[2, link] = found[:3]


@compiled_with(obstruct, Surface)
def _find_indoors(roofs: Surface, user_m: Floats, indoors: Bools) -> None:
    for user in range(len(indoors)):
        indoors[user] = is_inside(roofs, (user_m[0, user], user_m[1, user], user_m[2, user]))


def _highest_within(values: Floats, cells: float) -> Floats:
    """Return the greatest value within a radius, or up to 9 % beyond. A few rectangles together hold the circle."""
    highest = values.copy()
    sides = np.floor(cells * np.sin(np.linspace(0, math.pi / 2, _RECTANGLES + 1)[1:])).astype(int)
    for size in set(zip(2 * sides + 1, 2 * sides[::-1] + 1, strict=True)):
        np.maximum(highest, ndimage.maximum_filter(values, size), out=highest)
    return highest


class Town(RasterGround):
    """A town's elevations are those of the bare ground. Its buildings block links, and UAVs keep clear of them.

    Parameters
    ----------
    crop, local_crs
        The bare ground, as for a `RasterGround`.
    heights : Crop
        The buildings' heights above the ground, in metres, on a north-up grid in the scenario's own metres. Its
        `filled` cells are those whose height is a guess.
    clearance_m : float
        How far from every building a UAV stays.
    box_m : ndarray, shape (2, 2)
        The lower and the upper corner of the box in which buildings were looked for. Routes stay within it.
    """

    has_buildings = True

    def __init__(self, crop: Crop, local_crs: CRS | None, heights: Crop, clearance_m: float, box_m: Floats) -> None:
        super().__init__(crop, local_crs)
        self.heights, self.clearance_m, self.box_m = heights, clearance_m, np.clip(box_m, *self.box_m)
        self.notes = (*crop.notes, *heights.notes)
        self.building_cell_m = float(heights.transform.a)
        # A point, and a wall, may each lie half a cell's diagonal from the centre of their cell.
        self.reach_m = clearance_m + ROUTE_STEP_M + math.sqrt(2) * self.building_cell_m
        """A building is kept clear of from this far beside it."""
        self._links, self.shadows = empty_memo(), np.zeros(2**24, np.uint64)
        """The first keeps the links that were traced, and the second what an estimator has read of the map."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Town, (self.crop, self._local_crs, self.heights, self.clearance_m, self.box_m)

    @classmethod
    def on(cls, ground: Ground, heights: Crop, clearance_m: float, box_m: Floats) -> "Town":
        """Return buildings on the bare part of a ground, which may be the plane."""
        crop, local_crs = (ground.crop, ground._local_crs) if isinstance(ground, RasterGround) else (_LEVEL, None)
        return cls(crop, local_crs, heights, clearance_m, box_m)

    @cached_property
    def bare(self) -> RasterGround:
        """Return the ground without its buildings."""
        return RasterGround(self.crop, self._local_crs)

    def save(self, path: Path) -> None:
        """Write any terrain, and the buildings beside it."""
        if self.crop.digest != _LEVEL.digest:
            super().save(path)
        self.heights.save(Path(buildings_file(path)))

    @property
    def digest(self) -> str:
        """Return a hash of the ground and the buildings."""
        return hashlib.sha256((self.crop.digest + self.heights.digest).encode()).hexdigest()

    def _tops_m(self, ground: RasterGround) -> Floats:
        """Return the elevation of each cell's roof, or of its ground."""
        heights_m = self.heights.elevation_m
        if not self.relief_m:
            return heights_m + ground.surface.elevation_m[0, 0]
        row, column = np.ogrid[0.5 : heights_m.shape[0], 0.5 : heights_m.shape[1]]
        west_m, north_m, cell_m = self.heights.transform.c, self.heights.transform.f, self.building_cell_m
        return heights_m + ground.elevation_m(west_m + cell_m * column, north_m - cell_m * row).astype(np.float32)

    @cached_property
    def roofs(self) -> Relief:
        """Return the ground with its buildings. Nothing beyond their raster is in a link's way here."""
        tops_m = self._tops_m(self)
        tops_m[[0, -1]] = tops_m[:, [0, -1]] = _NO_GROUND_M
        return RasterGround(Crop(tops_m, self.heights.transform, None), None).relief._replace(
            step_m=self.building_cell_m
        )

    def _in_cells(self, values: Any, x_m: ArrayLike, y_m: ArrayLike) -> Any:
        """Look points up in a raster that has the buildings' cells, and a margin all round that goes on for ever."""
        margin = (len(values) - len(self.heights.elevation_m)) // 2
        column, row = np.nan_to_num(~self.heights.transform @ tuple(np.broadcast_arrays(x_m, y_m))) + margin
        return values[np.clip(row, 0, len(values) - 1).astype(int), np.clip(column, 0, values.shape[1] - 1).astype(int)]

    @cached_property
    def _heights_m(self) -> Floats:
        return np.pad(self.heights.elevation_m, 1)

    def building_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        return self._in_cells(self._heights_m, x_m, y_m)

    @cached_property
    def _clear_above_m(self) -> Floats:
        roofs_m = np.where(self.heights.elevation_m > 0, self._tops_m(self.at_its_highest), np.float32(-np.inf))
        cells = self.reach_m / self.building_cell_m
        return _highest_within(np.pad(roofs_m, math.ceil(cells) + 1, constant_values=-np.inf), cells) + np.float32(
            self.clearance_m
        )

    def clear_above_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        (west_m, south_m), (east_m, north_m) = self.box_m
        is_read = (np.clip(x_m, west_m, east_m) == x_m) & (np.clip(y_m, south_m, north_m) == y_m)
        return np.where(is_read, self._in_cells(self._clear_above_m, x_m, y_m).astype(float), np.inf)

    @cached_property
    def _mapped(self) -> Bools:
        cells = math.ceil(_WIDEST_STREET_M / self.building_cell_m)
        mapped = ndimage.grey_closing(np.pad(self.heights.elevation_m > 0, cells), (cells, cells))
        if self.heights.filled is None:
            return mapped
        return mapped & ~ndimage.maximum_filter(np.pad(self.heights.filled, cells), cells)

    def are_buildings_known(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        return self._in_cells(self._mapped, x_m, y_m)

    def is_indoors(self, user_m: Floats) -> Bools:
        indoors = np.empty(user_m.shape[1:], bool)
        _find_indoors(self.roofs.surface, np.array(user_m, float).reshape(3, -1), indoors.reshape(-1))
        return indoors

    def obstruction(
        self, user_m: Floats, anchor_m: Floats, wavelength_m: float = math.nan, wanted: Bools | None = None
    ) -> Obstruction:
        """Trace links through the roofs. Where a hill does more to a link than they do, the hill counts."""
        every_m = np.array(np.broadcast_arrays(*user_m, *anchor_m), float)
        chosen = np.broadcast_to(True if wanted is None else wanted, every_m.shape[1:])
        ends_m = every_m.reshape(6, -1) if wanted is None else np.ascontiguousarray(every_m[:, chosen])
        traced = np.empty((3, count := ends_m.shape[1]))
        work = partial(_trace, self.roofs, ends_m, wavelength_m, self._links, traced)
        in_pieces(work, count, count // LINKS_PER_PIECE)
        found = Obstruction.none(chosen.shape)
        if self.relief_m:
            found = super().obstruction(user_m, anchor_m, wavelength_m, wanted)
        for of_hills, of_roofs in zip(found, traced, strict=True):
            of_hills[chosen] = np.maximum(of_hills[chosen], of_roofs)
        return _Shadow(*found)

    survey = Ground.survey  # The loss over a roof follows from the excess, so a survey can leave nothing out.

    def hides(self, first_m: Floats, second_m: Floats) -> Bools:
        return super().hides(first_m, second_m) | self.obstruction(first_m, second_m).blocked
