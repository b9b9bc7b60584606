"""A raster as elevations: where it lies, its unit, and windows of it in metres."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.files.crs import parse_crs
from scenarios.files.offline import offline_rasterio
from scenarios.files.text import decode
from scenarios.schema.places import Terrain
from scenarios.terrain.rasters import FORMATS, Raster, open_rasters, reporting_damage

_NO_PICTURE = "Give the elevation model itself, with one band of heights."
_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE",  # The companion files count, whatever the environment says.
    "GDAL_PAM_ENABLED": "YES",
    "GTIFF_REPORT_COMPD_CS": "YES",
    "AAIGRID_DATATYPE": "Float32",  # A grid that was taken for integers would have 0 in place of each NaN.
}
_LOWEST_M, _HIGHEST_M = -500.0, 9000.0
"""No land lies beyond these; such a value stands for "no data", whether or not the file says so."""
_UNITS_M = {
    r"m|meters?|metres?": 1.0,
    r"ft|foot|feet|(international|intl)f(oo|ee)t": 0.3048,
    r"usft|ftus|footus|us(survey)?f(oo|ee)t": 1200 / 3937,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
}


@dataclass
class Tile:
    """One open raster. Its values times `scale_m`, plus `offset_m`, are metres."""

    name: str
    raster: Any
    transform: Affine
    crs: CRS | None
    scale_m: float = 1.0
    offset_m: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.raster.height, self.raster.width

    def read_m(self, rows: slice, columns: slice) -> Floats:
        """A window, with NaN in its voids."""
        window = Window.from_slices(rows, columns)
        with reporting_damage(self.name):
            stored = self.raster.read(1, window=window, masked=True)
            # GDAL heeds just one of a mask, a no-data value and an alpha band, and that only if it holds integers.
            void = np.ma.getmaskarray(stored) | (stored.data == self.raster.nodata)
            if self.raster.colorinterp[-1] == ColorInterp.alpha:
                void |= ~(self.raster.read(self.raster.count, window=window) > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            elevation_m = (stored.data * self.scale_m + self.offset_m).astype(np.float32)
        elevation_m[void | ~((elevation_m > _LOWEST_M) & (elevation_m < _HIGHEST_M))] = np.nan
        return np.asarray(elevation_m)


def _crs_of(raster: Raster, settings: Terrain) -> CRS | None:
    name, dataset, projection = raster
    crs = None
    if settings.crs:
        crs = None if settings.crs == "local" else parse_crs("terrain.crs", settings.crs, "terrain.crs")
    elif dataset.crs:
        crs = parse_crs(name, dataset.crs.to_wkt(version="WKT2_2019"), "terrain.crs")
    elif projection:  # GDAL reads a .prj file only beside an ASCII grid.
        crs = parse_crs(f"{name}: its .prj file", decode(projection, name), "terrain.crs")
    return crs if crs and (crs.is_projected or crs.is_geographic) else None


def _transform(raster: Raster) -> Affine:
    transform: Affine = raster.dataset.transform
    if transform.is_identity or transform.is_degenerate or not np.isfinite(tuple(transform)).all():
        raise InputError(raster.name, "does not say where it lies: it is a picture, not an elevation model", FORMATS)
    return transform


def _unit_m(name: str, declared: str | None, crs: CRS | None) -> float | None:
    """The band's unit, or else that of the CRS's vertical axis."""
    spelled = re.sub(r"[\W_]", "", declared or "").lower()
    if spelled not in ("", "unknown", "unspecified", "none"):
        for pattern, unit_m in _UNITS_M.items():
            if re.fullmatch(pattern, spelled):
                return unit_m
        cause = f"its values are in {declared!r}, which is no unit of height"
        raise InputError(name, cause, "Give an elevation model, or set terrain.unit.")
    return next(
        (axis.unit_conversion_factor for axis in (crs.axis_info if crs else ()) if axis.direction == "up"), None
    )


def _refuse_picture(name: str, raster: Any, is_scaled: bool) -> None:
    if raster.count > 2 or raster.colorinterp[0] == ColorInterp.palette or "complex" in raster.dtypes[0]:
        raise InputError(name, "is a colour picture, not an elevation model", _NO_PICTURE)
    if raster.dtypes[0] in ("uint8", "int8") and not is_scaled and raster.driver != "XYZ":
        cause = "holds only 256 shades: it is a picture, such as a hillshade, not an elevation model"
        raise InputError(name, cause, f"{_NO_PICTURE} If these are heights, set terrain.unit.")


def _declared_unit(raster: Raster) -> str | None:
    """An ArcInfo .prj file has a line for the unit of the heights, which GDAL passes over."""
    in_the_projection = re.search(rb"(?im)^Zunits\s+(feet|meters)", raster.projection or b"")
    return raster.dataset.units[0] or (in_the_projection[1].decode() if in_the_projection else None)


def _tile(raster: Raster, settings: Terrain) -> Tile:
    name, dataset, _ = raster
    scale, offset = dataset.scales[0], dataset.offsets[0]
    crs = _crs_of(raster, settings)
    unit_m = _unit_m(name, settings.unit or _declared_unit(raster), crs)
    _refuse_picture(name, dataset, is_scaled=unit_m is not None or (scale, offset) != (1, 0))
    tile = Tile(name, dataset, _transform(raster), crs, scale * (unit_m or 1), offset * (unit_m or 1))
    if unit_m is None and crs and crs.is_projected and crs.axis_info[0].unit_conversion_factor != 1:
        unit = crs.axis_info[0].unit_name
        tile.notes.append(
            f"The terrain's grid is in the unit {unit}, and its heights have none. They are taken as metres; "
            "if they are feet, set terrain.unit."
        )
    return tile


@contextmanager
def open_tiles(paths: list[Path], settings: Terrain) -> Iterator[list[Tile]]:
    """Every raster in these files. Nothing but their headers is read yet, unless they are packed."""
    with offline_rasterio(**_GDAL_OPTIONS), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        tiles: list[Tile] = []
        for path in paths:
            with reporting_damage(str(path)):
                tiles += [_tile(raster, settings) for raster in open_rasters(stack, path)]
        yield tiles
