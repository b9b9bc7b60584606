"""Opening terrain files with GDAL, which also reads their companions: .aux.xml, .msk, .prj and world files.

The format is told from the content, and only that driver may open the file, so none is followed to another.
"""

import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import rasterio
from defusedxml import DefusedXmlException, ElementTree
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError, RasterioError

from scenarios.errors import InputError
from scenarios.files.formats import TIFF, ZIP, refuse_other_formats
from scenarios.files.text import decode, open_zip, read_bytes

FORMATS = "Give a GeoTIFF, an SRTM .hgt file, an ESRI ASCII grid or an XYZ grid; gdal_translate converts others."
_RASTER_SUFFIXES = (".hgt", ".tif", ".tiff", ".asc", ".xyz")
_AFTER_THE_NAME, _AFTER_THE_STEM = (".aux.xml", ".msk"), (".prj", ".tfw", ".tifw", ".wld")
_HEAD_BYTES = 4000
_GRID_KEY = rb"\s*(ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value)\s"
_XYZ_ROWS = rb"(?:[^\n]*\n)?(?:[ \t]*(?:[-+\d.,e]++[ \t;]++){2}[-+\d.,e]++|(?:[-+\d.e]++, *){2}[-+\d.e]++)[ \t\r]*\n"
_SRTM_BYTES = {2 * rows * columns for rows, columns in ((1201, 1201), (3601, 3601), (3601, 1801))}

Beside = Callable[[str], bytes | None]
"""From the name of a file in the same folder or archive to its content; None if there is none."""


class Raster(NamedTuple):
    """An open rasterio dataset, and the .prj file that came with it."""

    name: str
    dataset: Any
    projection: bytes | None


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn what GDAL and zipfile raise into a refusal of this file."""
    try:
        yield
    except (RasterioError, CPLE_BaseError, CRSError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        cause = str(error.__cause__ or error).rpartition("/")[2]
        is_scattered = re.search("Ungridded|spacing|change of [XY] direction|stepX", cause)
        advice = (
            "An XYZ file must hold a regular grid, sorted by y and then x." if is_scattered else "Download it again."
        )
        raise InputError(name, f"is damaged, or not what it seems: {cause}", advice) from None


def _is_srtm(name: str, size: int) -> bool:
    """A tile has no header, and its first heights may spell that of any other format."""
    return ".hgt" in name.lower() and size in _SRTM_BYTES


def _driver(name: str, head: bytes, size: int) -> str:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    if _is_srtm(name, size):
        return "SRTMHGT"
    if head.startswith(TIFF):
        return "GTiff"
    if re.match(_GRID_KEY, text):
        return "AAIGrid"
    if re.match(_XYZ_ROWS, text):
        return "XYZ"
    refuse_other_formats(head, name, FORMATS)
    if re.match(rb"<[?!a-z][\x09-\x7e]{8}", text):
        cause = "is XML; a VRT or a service description points at other files or at a network, which is not followed"
        raise InputError(name, cause, "List the tiles themselves in terrain.path.")
    if name.lower().endswith(".hgt"):
        return "SRTMHGT"
    raise InputError(name, "is no terrain file that ilacsim reads", FORMATS)


def _srtm_name(name: str) -> str:
    found = re.findall(r"[NS]\d\d[EW]\d\d\d", name.upper())
    if not found:
        raise InputError(name, "an SRTM tile is placed by its name alone", "Restore its name, such as N50E006.hgt.")
    return f"{found[-1]}.hgt"


def _refuse_words(name: str, driver: str, lines: Iterable[bytes]) -> None:
    """GDAL reads whatever is no number in a text grid as an elevation of 0."""
    voids = (b"nan", b"-nan", b"null") if driver == "AAIGrid" else ()
    for number, line in enumerate(lines, start=1):
        if line.translate(None, b"0123456789+-.,;eE \t\r\n\x1a"):
            is_header = number == 1 if driver == "XYZ" else re.match(_GRID_KEY, line, re.IGNORECASE)
            for word in () if is_header else re.findall(rb"\S*[^\d\s+.,;eE-]\S*", line):
                if word.lower() not in voids:
                    cause = f"{word.decode('latin-1')[:20]!r} is not a number"
                    raise InputError(f"{name}: line {number}", cause, "Write voids as the no-data value, or -9999.")


def _companions(name: str, file_name: str, beside: Beside) -> dict[str, bytes]:
    """By their endings. GDAL would pass over a damaged one in silence, and misplace or unmask the raster."""
    stem = file_name.rpartition(".")[0] or file_name
    found = {
        ending: content
        for start, endings in ((file_name, _AFTER_THE_NAME), (stem, _AFTER_THE_STEM))
        for ending in endings
        if (content := beside(start + ending) or beside(start + ending.upper()))
    }
    advice = "Remove it, or save the raster again."
    if not found.get(".msk", TIFF[0]).startswith(TIFF):
        raise InputError(f"{name}.msk", "is no TIFF mask, so the raster's voids cannot be told", advice)
    try:
        ElementTree.fromstring(found.get(".aux.xml", "<none/>"))
    except (ElementTree.ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise InputError(f"{name}.aux.xml", f"cannot be read: {error}", advice) from None
    return found


def _opened(stack: ExitStack, name: str, path: Path, driver: str, companions: dict[str, bytes]) -> Raster:
    if driver in ("AAIGrid", "XYZ"):
        with path.open("rb") as lines:
            _refuse_words(name, driver, lines)
    dataset = stack.enter_context(rasterio.open(path.absolute(), driver=driver))
    if ".msk" in companions and not any(file.lower().endswith(".msk") for file in dataset.files):
        raise InputError(f"{name}.msk", "cannot be read, so the raster's voids cannot be told", "Download it again.")
    return Raster(name, dataset, companions.get(".prj"))


def _unpacked(stack: ExitStack, name: str, content: bytes, companions: dict[str, bytes]) -> Raster:
    """A copy, under a name of ours and in the encoding that GDAL expects."""
    driver = _driver(name, content[:_HEAD_BYTES], len(content))
    if driver in ("AAIGrid", "XYZ"):
        content = decode(content, name).lstrip().encode()
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ilacsim-")))
    path = folder / (_srtm_name(name) if driver == "SRTMHGT" else "tile.tif" if driver == "GTiff" else "tile.txt")
    path.write_bytes(content)
    for ending, companion in companions.items():
        start = path.name if ending in _AFTER_THE_NAME else path.stem
        path.with_name(start + ending).write_bytes(companion)
    return _opened(stack, name, path, driver, companions)


def _in_an_archive(stack: ExitStack, path: Path, content: bytes) -> Iterator[Raster]:
    archive = open_zip(content, str(path))
    names = archive.namelist()
    members = [
        name for name in names if name.lower().endswith(_RASTER_SUFFIXES) and PurePosixPath(name).name[:2] != "._"
    ]
    if not members:
        raise InputError(str(path), "holds no .hgt, .tif, .asc or .xyz file", FORMATS)
    for member in members:
        name = f"{path}: {member}"
        companions = _companions(name, member, lambda other: archive.read(other) if other in names else None)
        yield _unpacked(stack, name, archive.read(member), companions)


def _beside(path: Path, name: str) -> bytes | None:
    return read_bytes(path.with_name(name)) if path.with_name(name).is_file() else None


def open_rasters(stack: ExitStack, path: Path) -> Iterator[Raster]:
    """Each raster of a file or an archive, open until the stack closes. A plain file is not read whole."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "there is no such file"
        raise InputError(str(path), cause, "Name each tile in terrain.path.")
    name = str(path)
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    size = path.stat().st_size
    if _is_srtm(name, size):
        yield _unpacked(stack, name, path.read_bytes(), {})
        return
    if ZIP in head and not head.startswith(TIFF):
        yield from _in_an_archive(stack, path, read_bytes(path))
        return
    companions = _companions(name, path.name.removesuffix(".gz"), partial(_beside, path))
    driver = None if head.startswith(b"\x1f\x8b") else _driver(name, head, size)
    is_plain_text = driver in ("AAIGrid", "XYZ") and head[:1].isalnum() and b"\0" not in head
    if driver and (driver == "GTiff" or is_plain_text):
        yield _opened(stack, name, path, driver, companions)
    else:
        yield _unpacked(stack, name, read_bytes(path), companions)
