"""Telling a raster from a table or a map, without loading GDAL."""

import gzip
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from scenarios.files.formats import GZIP, TIFF, ZIP

_HEAD_BYTES = 200
_RASTERS = (".tif", ".tiff", ".asc", ".hgt")
_PLACES = (".shp", ".gpkg", ".fgb", "json", ".gml", ".kml", ".kmz", ".gpx", ".osm", ".gdbtable", ".csv", ".rels")


def _holds_only_rasters(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        names = [name.lower() for name in archive.namelist()]
    return any(name.endswith(_RASTERS) for name in names) and not any(name.endswith(_PLACES) for name in names)


def is_raster(path: Path) -> bool:
    """A TIFF, an ESRI ASCII grid or an SRTM tile, packed or not. A damaged file is left to the other readers."""
    with suppress(OSError, ValueError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError):
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if head.startswith(ZIP):
            return _holds_only_rasters(path)
        if head.startswith(GZIP):
            with gzip.open(path) as unpacked:
                head = unpacked.read(_HEAD_BYTES)
        is_a_grid = re.match(rb"(?i)[\xef\xbb\xbf\xff\xfe\s]*n(cols|rows)\s+\d", head.replace(b"\0", b""))
        return head.startswith(TIFF) or bool(is_a_grid) or ".hgt" in path.suffixes
    return False
