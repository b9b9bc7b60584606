"""This module holds the ground of a terrain file."""

import math
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import CRS
from scipy import ndimage

from ilacsim.scenarios.arrays import Bools, Floats, in_pieces
from ilacsim.scenarios.model.terrain import kernels
from ilacsim.scenarios.model.terrain.crop import Crop, Placing
from ilacsim.scenarios.model.terrain.ground import Ground, Obstruction
from ilacsim.scenarios.model.terrain.profiles import Relief, empty_memo
from ilacsim.scenarios.model.terrain.surface import Surface, cubic_terms, peaks_of

_LONGEST_STEP_M = 15.0
_SIGHT_STEP_M = 2.0
_FIT_POINTS = 9
_GRAZING_CELLS = 0.05
LINKS_PER_PIECE = 4000
_NO_MEMO = np.zeros((0, 0))


class RasterGround(Ground):
    """This ground is bilinear between the centres of a crop's cells."""

    is_flat = False

    def __init__(self, crop: Crop, local_crs: CRS | None) -> None:
        self.crop = crop
        self.notes = crop.notes
        self._local_crs = local_crs
        self._unknown = np.isnan(crop.elevation_m)
        self.relief_m = float(np.nanmax(crop.elevation_m) - np.nanmin(crop.elevation_m))
        self._memo = empty_memo()
        self._fit_grid()

    def __reduce__(self) -> tuple[Any, ...]:
        """Send a worker only the crop, from which it works out the rest."""
        return RasterGround, (self.crop, self._local_crs)

    def _fit_grid(self) -> None:
        rows, columns = self.crop.elevation_m.shape
        lattice = np.meshgrid(np.linspace(0, columns - 1, _FIT_POINTS), np.linspace(0, rows - 1, _FIT_POINTS))
        column, row = (axis.ravel() for axis in lattice)
        centres = np.array(self.crop.transform @ (column + 0.5, row + 0.5))
        local_m = Placing(self._local_crs, self.crop.crs).to_local_m(centres)
        self.box_m = np.array([local_m.min(axis=1), local_m.max(axis=1)])
        """These are the lower and upper corner of a box round the crop."""
        self._centre_m = self.box_m.mean(axis=0)
        self._per_m = 1 / float(np.ptp(self.box_m, axis=0).max())
        self._to_grid = np.linalg.lstsq(self._terms(*local_m).T, np.array([column, row]).T)[0].T.copy()
        lattice_m = local_m.reshape(2, _FIT_POINTS, _FIT_POINTS)
        sides_m = (
            np.hypot(*np.diff(lattice_m, axis=axis)).min() * (_FIT_POINTS - 1) / (count - 1)
            for axis, count in ((1, rows), (2, columns))
        )
        self.cell_m = round(float(min(sides_m)), 6)
        """This is the shorter side of a cell."""
        self.fit_error_m = self.cell_m * float(np.abs(self.grid_coordinates(*local_m) - [column, row]).max())

    def _terms(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        east_m, north_m = np.broadcast_arrays(x_m - self._centre_m[0], y_m - self._centre_m[1])
        return cubic_terms(east_m * self._per_m, north_m * self._per_m)

    def grid_coordinates(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """Return the column and the row of points in local metres, shape (2, ...)."""
        return np.tensordot(self._to_grid, self._terms(x_m, y_m), 1)

    @cached_property
    def surface(self) -> Surface:
        """Return the ground as kernels take it. Unknown ground takes the elevation of the nearest that is known."""
        elevation_m = self.crop.elevation_m
        if self._unknown.any():
            nearest = ndimage.distance_transform_edt(self._unknown, return_distances=False, return_indices=True)
            elevation_m = elevation_m[tuple(nearest)]
        centre_x_m, centre_y_m = self._centre_m.tolist()
        return Surface(np.array(elevation_m, np.float32, order="C"), self._to_grid, centre_x_m, centre_y_m, self._per_m)

    @cached_property
    def at_its_highest(self) -> "RasterGround":
        """Return the ground that routes keep clear of: each filled void is as high as the highest cell round it."""
        filled = self.crop.filled
        if filled is None:
            return self
        voids, count = ndimage.label(filled, np.ones((3, 3)))
        near_m = ndimage.maximum_filter(np.nan_to_num(self.crop.elevation_m, nan=-np.inf), size=3)
        tops_m = np.append(0, ndimage.maximum(near_m[filled], voids[filled], np.arange(1, count + 1)))
        elevation_m = np.where(filled, tops_m.astype(np.float32)[voids], self.crop.elevation_m)
        return RasterGround(replace(self.crop, elevation_m=elevation_m, filled=None), self._local_crs)

    @cached_property
    def relief(self) -> Relief:
        """Return the ground as profiles are laid through it, without a wavelength."""
        return Relief(self.surface, peaks_of(self.surface.elevation_m), min(0.5 * self.cell_m, _LONGEST_STEP_M))

    def _sample(self, x_m: ArrayLike, y_m: ArrayLike, with_rise: bool) -> tuple[Floats, Floats]:
        east_m, north_m = (np.array(axis, float, order="C") for axis in np.broadcast_arrays(x_m, y_m))
        elevation_m = np.empty(east_m.shape)
        rise_m = np.empty(east_m.shape if with_rise else 0)
        kernels.sample(self.surface, east_m.ravel(), north_m.ravel(), elevation_m.reshape(-1), rise_m.reshape(-1))
        return elevation_m, rise_m

    def elevation_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        return self._sample(x_m, y_m, with_rise=False)[0]

    def elevation_and_slope(self, x_m: Floats, y_m: Floats) -> tuple[Floats, Floats]:
        """Return the ground's elevation at each point, and its steepest slope within half a cell."""
        elevation_m, rise_m = self._sample(x_m, y_m, with_rise=True)
        return elevation_m, rise_m / self.cell_m

    def is_in_crop(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """Return whether each point lies in one of the crop's cells."""
        rows, columns = self._unknown.shape
        column, row = self.grid_coordinates(x_m, y_m) + 0.5
        return (np.minimum(column, row) > -1e-6) & (column < columns + 1e-6) & (row < rows + 1e-6)

    def is_known(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """Return whether each point lies in a cell that has an elevation."""
        rows, columns = self._unknown.shape
        column, row = np.rint(np.nan_to_num(self.grid_coordinates(x_m, y_m)))
        unknown = self._unknown[np.clip(row, 0, rows - 1).astype(int), np.clip(column, 0, columns - 1).astype(int)]
        return self.is_in_crop(x_m, y_m) & ~unknown

    @cached_property
    def _voids(self) -> Any:
        """Return the unknown cells as one shape, in columns and rows.

        It is a little larger, so no leg grazes a corner.
        """
        from rasterio.features import shapes

        outlines = shapes(self._unknown.astype(np.uint8), self._unknown, transform=Affine.translation(-0.5, -0.5))
        parts = shapely.GeometryCollection([shapely.geometry.shape(outline) for outline, _ in outlines])
        voids = parts.buffer(_GRAZING_CELLS, join_style="mitre")
        shapely.prepare(voids)
        return voids

    def is_known_along(self, start_m: Floats, end_m: Floats) -> Bools:
        known = self.is_known(*start_m) & self.is_known(*end_m)
        if self._unknown.any():
            ends = np.stack([self.grid_coordinates(*points_m[:, known]).T for points_m in (start_m, end_m)], axis=1)
            known[known.copy()] = ~shapely.intersects(self._voids, shapely.linestrings(ends))
        return known

    def raised_by(self, rise_m: float) -> "RasterGround":
        """Return the same shape on another datum. Less than a millimetre is the rounding of a stored crop."""
        if abs(rise_m) < 1e-3:
            return self
        return RasterGround(replace(self.crop, elevation_m=self.crop.elevation_m + np.float32(rise_m)), self._local_crs)

    def save(self, path: Path) -> None:
        """Write the crop."""
        self.crop.save(path)

    @property
    def digest(self) -> str:
        """Return a hash of the cropped raster, which tells whether two scenarios have the same ground."""
        return self.crop.digest

    def obstruction(
        self, user_m: Floats, anchor_m: Floats, wavelength_m: float = math.nan, wanted: Bools | None = None
    ) -> Obstruction:
        """Trace links through the raster, and remember the long ones."""
        return trace(self.relief._replace(wavelength_m=wavelength_m), user_m, anchor_m, wanted, True, self._memo)

    def survey(
        self, user_m: Floats, anchor_m: Floats, wavelength_m: float, wanted: Bools | None, with_excess: bool
    ) -> Obstruction:
        return trace(self.relief._replace(wavelength_m=wavelength_m), user_m, anchor_m, wanted, with_excess)

    def hides(self, first_m: Floats, second_m: Floats) -> Bools:
        finer = self.relief._replace(step_m=min(self.relief.step_m, _SIGHT_STEP_M))
        return trace(finer, first_m, second_m, None, with_excess=False).blocked


def trace(
    relief: Relief, user_m: Floats, anchor_m: Floats, wanted: Bools | None, with_excess: bool, memo: Floats = _NO_MEMO
) -> Obstruction:
    """Trace links through a relief, on every core if that pays."""
    shape = np.broadcast_shapes(user_m.shape[1:], anchor_m.shape[1:])
    result = Obstruction.none((math.prod(shape[:-1]), math.prod(shape[-1:])))
    chosen = np.ones((1, 1), bool) if wanted is None else _as_table(wanted[None], shape)[0]
    arguments = relief, _as_table(user_m, shape), _as_table(anchor_m, shape), chosen, with_excess, memo, result
    if result.loss.size:
        in_pieces(partial(kernels.trace, *arguments), result.loss.shape[1], result.loss.size // LINKS_PER_PIECE)
    return Obstruction(*(values.reshape(shape) for values in result))


def _as_table(values: Any, shape: tuple[int, ...]) -> Any:
    """Reshape (axes, ...) to (axes, rows, columns), keeping once a row or column that is only repeated."""
    own = (1,) * (len(shape) - values.ndim + 1) + values.shape[1:]
    values = values.reshape(len(values), *own)
    if math.prod(own[:-1]) != 1:
        values = np.broadcast_to(values, (len(values), *shape[:-1], own[-1]))
    table = values.reshape(len(values), math.prod(values.shape[1:-1]), math.prod(own[-1:]))
    return np.require(table, None if table.dtype == bool else float, ["C", "W"])
