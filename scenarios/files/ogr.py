"""Shapefiles, GeoPackage and the other formats that pyogrio reads.

GDAL would follow a file to others on the same machine. So it gets only copies, in a folder of their own, of files whose
first bytes show a format that holds its own features.
"""

import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from scenarios.errors import InputError
from scenarios.files.layers import Layer, Layers
from scenarios.files.numbers import stored_value
from scenarios.files.offline import offline_pyogrio
from scenarios.limits import Limit

SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
GEODATABASE = ".gdb"
_XML_START = rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?(?:<!--[^>]*-->\s*)*"
_SIGNATURES = {
    ".shp": rb"\x00\x00\x27\x0a",
    ".gpkg": rb"SQLite format 3\x00.{52}GP",
    ".fgb": rb"fgb\x03fgb",
    ".pbf": rb"\x00\x00\x00.\x0a\x09OSMHeader",
    ".osm": _XML_START + rb"<osm[\s>]",
    ".gml": _XML_START + rb"<(?:\w+:)?FeatureCollection[^>]*opengis\.net/gml",
    ".topojson": rb'\s*\{\s*"type"\s*:\s*"Topology"',
    ".json": rb'\s*\{.*"geometryType"\s*:\s*"esriGeometry',
}
_POINTS_ELSEWHERE = re.compile(rb"<OGRVRTDataSource|<!ENTITY|gdal_streamed_alg|USING\s+[\"'`\[]?Virtual", re.IGNORECASE)

Files = Mapping[str, bytes]
"""Contents by a name of ours, the main file first."""


def format_of(content: bytes) -> str | None:
    """The usual ending of its name, if it is one of these formats."""
    return next((suffix for suffix, start in _SIGNATURES.items() if re.match(start, content[:4000], re.DOTALL)), None)


@contextmanager
def _opened(files: Files, source: str) -> Iterator[tuple[Any, Path]]:
    with (
        offline_pyogrio() as pyogrio,
        tempfile.TemporaryDirectory(prefix="ilacsim-") as folder,
        warnings.catch_warnings(action="ignore"),
    ):
        for name, content in files.items():
            if _POINTS_ELSEWHERE.search(content):
                raise InputError(
                    source, "points at other files, which are not followed", "Export the features themselves."
                )
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(content)
        try:
            yield pyogrio, Path(folder, Path(next(iter(files))).parts[0])
        except InputError:
            raise
        except (RuntimeError, ValueError, LookupError) as error:  # pyogrio's own errors are RuntimeErrors.
            cause = f"cannot be read: {str(error).replace(folder, '')[:300]}"
            raise InputError(source, cause, "Give all of its parts, or export it again.") from None


def _cell(value: Any) -> str:
    return "" if value != value else stored_value(value)


def _read(files: Files, source: str, name: str, limit: Limit, encoding: str | None) -> Layer:
    import shapely

    with _opened(files, source) as (pyogrio, path):
        limit.check(pyogrio.read_info(path, layer=name)["features"], source)
        options = {"encoding": encoding} if encoding and path.suffix == ".shp" else {}
        facts, _, geometry, columns = pyogrio.raw.read(
            path, layer=name, force_2d=True, datetime_as_string=True, **options
        )
    limit.check(len(geometry), source)
    attributes = {
        str(field): list(map(_cell, values.tolist())) for field, values in zip(facts["fields"], columns, strict=True)
    }
    return Layer(source, list(shapely.from_wkb(geometry, on_invalid="ignore")), attributes, facts["crs"])


def ogr_layers(files: Files, source: str, limit: Limit, encoding: str | None) -> Layers:
    """Those that have shapes."""
    if next(iter(files)).endswith(".shp"):
        names = [Path(next(iter(files))).stem]
    else:
        with _opened(files, source) as (pyogrio, path):
            names = [str(name) for name, kind in pyogrio.list_layers(path) if kind]
    return {
        name: partial(_read, files, source + f", layer {name}" * (len(names) > 1), name, limit, encoding)
        for name in names
    }
