"""This module opens rasters with GDAL, and reads them as elevations or as counts of people.

The format is told from the content, and only that driver may open the file, so that none is followed to another.
GDAL also reads a raster's companions: its .aux.xml, .msk, .prj and world files.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from defusedxml import ElementTree
from pyproj import CRS
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError, shortened
from ilacsim.scenarios.read.geography import LOCAL, offline_rasterio, parse_crs
from ilacsim.scenarios.read.text import RASTERS, TIFF, Member, decode, refuse_other_formats, reporting_damage, unpack

_FORMATS = (
    "Give a GeoTIFF, an SRTM .hgt file, an ESRI ASCII grid or an XYZ grid. gdal_translate converts other rasters, "
    "and gdal_grid makes one from points or contour lines."
)
_NO_PICTURE = "Give the elevation model itself, with one band of heights."
_DAMAGE = (RasterioError, CPLE_BaseError, CRSError, RuntimeError)
_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE",  # The companion files count, whatever the environment says.
    "GDAL_PAM_ENABLED": "YES",
    "GTIFF_REPORT_COMPD_CS": "YES",
    "AAIGRID_DATATYPE": "Float32",  # A grid that was taken for integers would have 0 in place of each NaN.
}
_GRID_KEY = rb"(?i)\s*(ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value)\s"
_XYZ_ROWS = rb"(?:[^\n]*\n)?(?:[ \t]*(?:[-+\d.,e]++[ \t;]++){2}[-+\d.,e]++|(?:[-+\d.e]++, *){2}[-+\d.e]++)[ \t\r]*\n"
_SRTM_BYTES = {2 * rows * columns for rows, columns in ((1201, 1201), (3601, 3601), (3601, 1801))}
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
class Raster:
    """A raster is an open rasterio dataset, with its place on the Earth."""

    name: str
    dataset: Any
    transform: Affine
    crs: CRS | None
    unit: str | None
    """This is the unit that the file declares for its values."""
    unit_m: float | None = None
    """Of elevations, this is the length of that unit, if it is known."""
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """Return its rows and columns."""
        return self.dataset.shape

    def read(self, rows: slice, columns: slice, dtype: type = float) -> Floats:
        """Return a window of its values, scaled, with NaN in its voids."""
        dataset, window = self.dataset, Window.from_slices(rows, columns)
        with reporting_damage(self.name, *_DAMAGE):
            stored = dataset.read(1, window=window, masked=True)
            # GDAL heeds just one of a mask, a no-data value and an alpha band, and that only if it holds integers.
            is_void = np.ma.getmaskarray(stored) | (stored.data == dataset.nodata)
            if dataset.colorinterp[-1] == ColorInterp.alpha:
                is_void |= ~(dataset.read(dataset.count, window=window) > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            values = ((stored.data * dataset.scales[0] + dataset.offsets[0]) * (self.unit_m or 1)).astype(dtype)
        values[is_void] = np.nan
        return values


def _is_srtm(path: Path) -> bool:
    """Tell a tile by its name and size. It has no header, and its first heights may spell that of any format."""
    return ".hgt" in path.name.lower() and path.stat().st_size in _SRTM_BYTES


def _driver(member: Member) -> str:
    head = member.head(4000)
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    if _is_srtm(member.path):
        return "SRTMHGT"
    if head.startswith(TIFF):
        return "GTiff"
    if re.match(_GRID_KEY, text):
        return "AAIGrid"
    if re.match(_XYZ_ROWS, text):
        return "XYZ"
    refuse_other_formats(head, member.source, _FORMATS)
    if re.match(rb"\{|'\n|sqlite|fgb|(<\?xml[^>]*>\s*)?<(kml|gpx)", text):
        raise InputError(member.source, "is a map of points, lines or polygons, and no grid of elevations", _FORMATS)
    if re.match(rb"<[?!a-z][\x09-\x7e]{8}", text):
        cause = "is XML; a VRT or a service description points at other files or at a network, which is not followed"
        raise InputError(member.source, cause, "List the tiles themselves in terrain.path.")
    raise InputError(member.source, "is damaged, or is no terrain file that ilacsim reads", _FORMATS)


def _prepare_a_text_grid(member: Member, copy: Path, driver: str) -> None:
    """Give GDAL plain ASCII, and refuse a word among the numbers, which it would read as an elevation of 0."""
    if not re.match(rb"\w[^\0]", member.head(2)):
        copy.unlink()
        copy.write_text(decode(member.content(), member.source).lstrip(), "utf-8")
    voids = (b"nan", b"-nan", b"null") if driver == "AAIGrid" else ()
    with copy.open("rb") as lines:
        for number, line in enumerate(lines, start=1):
            is_header = number == 1 if driver == "XYZ" else re.match(_GRID_KEY, line)
            if not is_header and line.translate(None, b"0123456789+-.,;eE \t\r\n\x1a"):
                words = [word for word in re.findall(rb"\S*[^\d\s+.,;eE-]\S*", line) if word.lower() not in voids]
                if words:
                    cause, advice = f"{words[0].decode('latin-1')[:20]!r} is not a number", "Write voids as -9999."
                    raise InputError(f"{member.source}: line {number}", cause, advice)


def _opened(stack: ExitStack, member: Member, crs: str | None, key: str) -> Raster:
    """Open one raster. GDAL would pass over a damaged companion in silence, and misplace or unmask the raster."""
    source, driver = member.source, _driver(member)
    corners = re.findall(r"[NS]\d\d[EW]\d\d\d", member.name.upper())
    if driver == "SRTMHGT" and not corners:
        raise InputError(source, "an SRTM tile is placed by its name alone", "Restore its name, such as N50E006.hgt.")
    name = f"{corners[-1]}.hgt" if driver == "SRTMHGT" else "tile.tif" if driver == "GTiff" else "tile.txt"
    copy = member.alone(stack, name, (".aux.xml", ".msk", ".prj", ".tfw", ".tifw", ".wld"))
    mask, notes, projection = copy.with_name(f"{name}.msk"), copy.with_name(f"{name}.aux.xml"), copy.with_suffix(".prj")
    if mask.exists() and not Member(mask, "", source, mask).head(4).startswith(TIFF):
        raise InputError(f"{source}.msk", "is no TIFF mask, so the voids cannot be told", "Save the raster again.")
    if notes.exists():
        with reporting_damage(f"{source}.aux.xml", ElementTree.ParseError, LookupError, ValueError):
            ElementTree.parse(notes)
    if driver in ("AAIGrid", "XYZ"):
        _prepare_a_text_grid(member, copy, driver)
    advice = "An XYZ file must hold a regular grid, sorted by y and then x." if driver == "XYZ" else ""
    with reporting_damage(source, *_DAMAGE, advice=advice):
        dataset = stack.enter_context(rasterio.open(copy, driver=driver))
        own_crs = dataset.crs and dataset.crs.to_wkt(version="WKT2_2019")
    if mask.exists() and not any(file.endswith(".msk") for file in dataset.files):
        raise InputError(f"{source}.msk", "cannot be read, so the voids cannot be told", "Download it again.")
    transform, text = dataset.transform, decode(projection.read_bytes(), source) if projection.exists() else ""
    if transform.is_identity or transform.is_degenerate or not np.isfinite(tuple(transform)).all():
        cause = "does not say where it lies, so it is only a picture"
        raise InputError(source, cause, "Give a GeoTIFF, or put its world file beside it.")
    crs = crs or own_crs or text  # GDAL reads a .prj file only beside an ASCII grid.
    parsed = parse_crs(source, crs, key) if crs and crs != LOCAL else None
    # An ArcInfo .prj file has a line for the unit of the heights, which GDAL passes over.
    unit = dataset.units[0] or next(iter(re.findall(r"(?im)^Zunits\s+(feet|meters)", text)), None)
    is_on_the_earth = parsed and (parsed.is_projected or parsed.is_geographic)
    return Raster(source, dataset, transform, parsed if is_on_the_earth else None, unit)


@contextmanager
def open_rasters(paths: Sequence[Path], crs: str | None, key: str) -> Iterator[list[Raster]]:
    """Yield every raster in these files or archives. A `crs`, given under the scenario's `key`, replaces their own."""
    with offline_rasterio(**_GDAL_OPTIONS), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        rasters = []
        for path in paths:
            if not path.is_file():
                cause = "is a folder" if path.is_dir() else "there is no such file"
                raise InputError(str(path), cause, "Name each tile.")
            members = [Member(path, path.name, str(path), path)] if _is_srtm(path) else unpack(stack, path)
            members = [one for one in members if one.source == str(path) or one.name.lower().endswith(RASTERS)]
            if not members:
                raise InputError(str(path), "holds no .hgt, .tif, .asc or .xyz file", _FORMATS)
            rasters += [_opened(stack, member, crs, key) for member in members]
        with reporting_damage(shortened(paths, 3), *_DAMAGE):
            yield rasters


def take_as_elevations(raster: Raster, unit: str | None, table: str) -> None:
    """Find the unit of a raster's heights, which is its band's or that of its vertical axis. Refuse a picture."""
    dataset, declared, axes = raster.dataset, unit or raster.unit, raster.crs.axis_info if raster.crs else []
    spelt = re.sub(r"[\W_]", "", declared or "").lower()
    lengths_m = [unit_m for pattern, unit_m in _UNITS_M.items() if re.fullmatch(pattern, spelt)]
    if not lengths_m and spelt not in ("", "unknown", "unspecified", "none"):
        cause = f"its values are in {declared!r}, which is no unit of height"
        raise InputError(raster.name, cause, f"Give an elevation model, or set {table}.unit.")
    lengths_m += [axis.unit_conversion_factor for axis in axes if axis.direction == "up"]
    raster.unit_m = next(iter(lengths_m), None)
    if dataset.count > 2 or dataset.colorinterp[0] == ColorInterp.palette or "complex" in dataset.dtypes[0]:
        raise InputError(raster.name, "is a colour picture, not an elevation model", _NO_PICTURE)
    is_scaled = lengths_m or (dataset.scales[0], dataset.offsets[0]) != (1, 0)
    if dataset.dtypes[0] in ("uint8", "int8") and not is_scaled and dataset.driver != "XYZ":
        cause = "holds only 256 shades: it is a picture, such as a hillshade, not an elevation model"
        raise InputError(raster.name, cause, f"{_NO_PICTURE} If these are heights, set {table}.unit.")
    if not lengths_m and raster.crs and raster.crs.is_projected and axes[0].unit_conversion_factor != 1:
        raster.notes.append(
            f"The terrain's grid is in the unit {axes[0].unit_name}, and its heights have none. They are taken as "
            f"metres; if they are feet, set {table}.unit."
        )
