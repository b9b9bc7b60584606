"""Opening terrain files, and reading windows of them as metres.

GDAL can follow a file to other files and to the network. So the format is told from the content, only that driver
may open it, GDAL sees no file beside it, and the usual companions are read here as plain text.
"""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from defusedxml import DefusedXmlException, ElementTree
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import MemoryFile
from rasterio.windows import Window

from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.files.crs import parse_crs
from scenarios.files.text import decode, open_zip, read_bytes
from scenarios.places import Terrain

_FORMATS = "Give a GeoTIFF, an SRTM .hgt file or an ESRI ASCII grid."
_NO_PICTURE = "Give the elevation model itself, with one band of heights."
# An ASCII grid that was taken for integers would have 0 in place of each NaN.
_GDAL_ALONE = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GTIFF_REPORT_COMPD_CS": "YES",
    "AAIGRID_DATATYPE": "Float32",
}
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"RIFF")
_PACKED = (b"PK\x03\x04", b"\x1f\x8b")
_RASTER_SUFFIXES = (".hgt", ".tif", ".tiff", ".asc")
_HEAD_BYTES = 2000
_GRID_KEY = rb"\s*(ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value)\s"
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
    no_data: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.raster.height, self.raster.width

    def read_m(self, rows: slice, columns: slice) -> Floats:
        """A window, with NaN in its voids."""
        with _reporting_damage(self.name):
            stored = self.raster.read(1, window=Window.from_slices(rows, columns), masked=True)
        with np.errstate(over="ignore", invalid="ignore"):
            elevation_m = (stored.data * self.scale_m + self.offset_m).astype(np.float32)
        void = np.ma.getmaskarray(stored) | (stored.data == self.no_data)
        elevation_m[void | ~((elevation_m > _LOWEST_M) & (elevation_m < _HIGHEST_M))] = np.nan
        return np.asarray(elevation_m)


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (RasterioError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        cause = str(error.__cause__ or error).rpartition("/")[2]
        raise InputError(name, f"is damaged, or not what it seems: {cause}", "Download it again.") from None


def _driver(name: str, head: bytes) -> str:
    """By the content, but for an SRTM tile, which has no header."""
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    if head.startswith(_TIFF):
        return "GTiff"
    if head.startswith(_PICTURES):
        raise InputError(name, "is a picture, not an elevation model", _NO_PICTURE)
    if re.match(_GRID_KEY, text):
        return "AAIGrid"
    if re.match(rb"<[?!a-z][\x09-\x7e]{8}", text):
        cause = "is XML; a VRT or a service description points at other files or at a network, which is not followed"
        raise InputError(name, cause, "List the tiles themselves in terrain.path.")
    if ".hgt" in name.lower():
        return "SRTMHGT"
    raise InputError(name, "is no terrain file that ilacsim reads", _FORMATS)


def _tile_name(name: str) -> str:
    found = re.findall(r"[NS]\d\d[EW]\d\d\d", name.upper())
    if not found:
        raise InputError(name, "an SRTM tile is placed by its name alone", "Restore its name, such as N50E006.hgt.")
    return f"{found[-1]}.hgt"


def _refuse_words(name: str, lines: Iterable[bytes]) -> None:
    """GDAL reads whatever is no number in an ASCII grid as an elevation of 0."""
    for number, line in enumerate(lines, start=1):
        if line.translate(None, b"0123456789+-.,eE \t\r\n\x1a") and not re.match(_GRID_KEY, line, re.IGNORECASE):
            for word in re.findall(rb"\S*[^\d\s+.,eE-]\S*", line):
                if word.lower() not in (b"nan", b"-nan", b"null"):
                    cause = f"{word.decode('latin-1')[:20]!r} is not a number"
                    raise InputError(f"{name}: line {number}", cause, "Write voids as the NODATA_value.")


def _in_memory(stack: ExitStack, name: str, content: bytes) -> Any:
    driver = _driver(name, content[:_HEAD_BYTES])
    if driver == "AAIGrid":
        content = decode(content, name).lstrip().encode()
        _refuse_words(name, io.BytesIO(content))
    file = stack.enter_context(MemoryFile(content, filename=_tile_name(name) if driver == "SRTMHGT" else "tile"))
    return stack.enter_context(file.open(driver=driver))


def _companion_names(name: str) -> dict[str, list[str]]:
    stem = name.rpartition(".")[0] or name
    return {
        "projection": [f"{stem}.prj", f"{stem}.PRJ"],
        "world": [f"{stem}.tfw", f"{stem}.TFW", f"{stem}.tifw", f"{stem}.wld"],
        "auxiliary": [f"{name}.aux.xml"],
    }


def _archived(stack: ExitStack, path: Path, content: bytes) -> Iterator[tuple[str, Any, dict[str, bytes]]]:
    archive = open_zip(content, str(path))
    members = [
        member
        for member in archive.namelist()
        if member.lower().endswith(_RASTER_SUFFIXES) and not PurePosixPath(member).name.startswith("._")
    ]
    if not members:
        raise InputError(str(path), "holds no .hgt, .tif or .asc file", _FORMATS)
    for member in members:
        companions = {
            kind: archive.read(name)
            for kind, names in _companion_names(member).items()
            for name in names
            if name in archive.namelist()
        }
        yield f"{path}: {member}", _in_memory(stack, f"{path}: {member}", archive.read(member)), companions


def _rasters(stack: ExitStack, path: Path) -> Iterator[tuple[str, Any, dict[str, bytes]]]:
    """Each raster's name, the open raster, and its companion files."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "there is no such file"
        raise InputError(str(path), cause, "Name each tile in terrain.path.")
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(b"PK\x03\x04"):
        yield from _archived(stack, path, read_bytes(path))
        return
    companions = {
        kind: read_bytes(path.with_name(name))
        for kind, names in _companion_names(path.name).items()
        for name in names
        if path.with_name(name).is_file()
    }
    driver = None if head.startswith(_PACKED) else _driver(str(path), head)
    if driver == "GTiff" or (driver == "AAIGrid" and head[:1].isalpha() and b"\0" not in head):
        if driver == "AAIGrid":
            with path.open("rb") as stream:
                _refuse_words(str(path), stream)
        yield str(path), stack.enter_context(rasterio.open(path.absolute(), driver=driver)), companions
    else:
        yield str(path), _in_memory(stack, str(path), read_bytes(path)), companions


def _auxiliary(name: str, content: bytes | None) -> dict[str, str]:
    """What GDAL or ArcGIS noted in a .aux.xml file, by tag."""
    if not content:
        return {}
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise InputError(
            f"{name}.aux.xml", f"cannot be read: {error}", "Remove it, or save the raster again."
        ) from None
    return {element.tag: element.text.strip() for element in reversed(list(root.iter())) if element.text}


def _crs_of(name: str, raster: Any, settings: Terrain, projection: bytes | None, noted: str | None) -> CRS | None:
    if settings.crs:
        crs = None if settings.crs == "local" else parse_crs("terrain.crs", settings.crs, "terrain.crs")
    elif projection and (raster.driver == "AAIGrid" or not raster.crs):
        crs = parse_crs(f"{name}: its .prj file", decode(projection, name), "terrain.crs")
    else:
        text = raster.crs.to_wkt(version="WKT2_2019") if raster.crs else noted
        crs = parse_crs(name, text, "terrain.crs") if text else None
    return crs if crs and (crs.is_projected or crs.is_geographic) else None


def _transform(name: str, raster: Any, world: bytes | None) -> Affine:
    transform: Affine = raster.transform
    if transform.is_identity and world:
        try:
            across_x, across_y, down_x, down_y, first_x, first_y = map(float, world.split())
        except ValueError:
            raise InputError(name, "its world file does not hold six numbers", "Save it as a GeoTIFF.") from None
        transform = Affine(across_x, down_x, first_x, across_y, down_y, first_y) @ Affine.translation(-0.5, -0.5)
    if transform.is_identity or transform.is_degenerate or not np.isfinite(tuple(transform)).all():
        raise InputError(name, "does not say where it lies: it is a picture, not an elevation model", _FORMATS)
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
    if raster.dtypes[0] in ("uint8", "int8") and not is_scaled:
        cause = "holds only 256 shades: it is a picture, such as a hillshade, not an elevation model"
        raise InputError(name, cause, f"{_NO_PICTURE} If these are heights, set terrain.unit.")


def _tile(name: str, raster: Any, companions: dict[str, bytes], settings: Terrain) -> Tile:
    noted = _auxiliary(name, companions.get("auxiliary"))
    try:
        scale, offset = float(noted.get("Scale", raster.scales[0])), float(noted.get("Offset", raster.offsets[0]))
        no_data = float(noted["NoDataValue"]) if "NoDataValue" in noted else None
    except ValueError as error:
        raise InputError(f"{name}.aux.xml", str(error), "Remove it, or save the raster again.") from None
    crs = _crs_of(name, raster, settings, companions.get("projection"), noted.get("SRS"))
    unit_m = _unit_m(name, settings.unit or raster.units[0] or noted.get("UnitType"), crs)
    _refuse_picture(name, raster, is_scaled=unit_m is not None or (scale, offset) != (1, 0))
    transform = _transform(name, raster, companions.get("world"))
    tile = Tile(name, raster, transform, crs, scale * (unit_m or 1), offset * (unit_m or 1), no_data)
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
    with rasterio.Env(**_GDAL_ALONE), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        tiles: list[Tile] = []
        for path in paths:
            with _reporting_damage(str(path)):
                tiles += [_tile(*found, settings) for found in _rasters(stack, path)]
        yield tiles
