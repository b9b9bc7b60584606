"""Shapefiles, GeoPackage and the other formats that pyogrio reads.

GDAL would follow a file to others on the same machine. So it gets only copies, in a folder of their own, of files whose
first bytes show a format that holds its own features.
"""

import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import InputError, note
from scenarios.files.layers import Layer, Layers, Reading, simple_parts
from scenarios.files.numbers import stored_value
from scenarios.files.offline import offline_pyogrio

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
    ".topojson": rb'\s*\{.*"type"\s*:\s*"Topology"',
    ".json": rb'\s*\{.*"geometryType"\s*:\s*"esriGeometry',
}
_POINTS_ELSEWHERE = re.compile(rb"<OGRVRTDataSource|<!ENTITY|gdal_streamed_alg|USING\s+[\"'`\[]?Virtual", re.IGNORECASE)

Files = Mapping[str, bytes]
"""Contents by a name of ours, the main file first."""


def format_of(content: bytes) -> str | None:
    """The usual ending of its name, if it is one of these formats."""
    return next((suffix for suffix, start in _SIGNATURES.items() if re.match(start, content[:4000], re.DOTALL)), None)


def refuse_pointers(content: bytes, source: str) -> None:
    """Refuse what would send GDAL to another file."""
    if _POINTS_ELSEWHERE.search(content):
        raise InputError(source, "points at other files, which are not followed", "Export the features themselves.")


@contextmanager
def reporting_failure(source: str, folder: str) -> Iterator[None]:
    """Turn what pyogrio raises into a refusal of the file, of which this folder holds a copy."""
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError) as error:  # pyogrio's own errors are RuntimeErrors.
        cause = f"cannot be read: {str(error).replace(folder, '')[:300]}"
        raise InputError(source, cause, "Give all of its parts, or export it again.") from None


@contextmanager
def _opened(files: Files, source: str) -> Iterator[tuple[Any, Path]]:
    with (
        offline_pyogrio() as pyogrio,
        tempfile.TemporaryDirectory(prefix="ilacsim-") as folder,
        warnings.catch_warnings(action="ignore"),
    ):
        for name, content in files.items():
            refuse_pointers(content, source)
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(content)
        with reporting_failure(source, folder):
            yield pyogrio, Path(folder, Path(next(iter(files))).parts[0])


def _cell(value: Any) -> str:
    """A field that a feature has several times counts as its first."""
    if isinstance(value, list | np.ndarray):
        return _cell(np.asarray(value).tolist()[0]) if len(value) else ""
    return "" if value != value else stored_value(value)


def shapefile_encoding(files: Files, source: str) -> str | None:
    """Without a .cpg file, GDAL takes the text for Latin-1, though most such files are UTF-8. None lets it."""
    table = files.get("data.dbf", b"")
    text = table[int.from_bytes(table[8:10], "little") :].replace(b"\0", b" ")
    if files.get("data.cpg", b"").strip() or text.isascii():
        return None
    uncut = re.sub(rb"[\xc2-\xf4][\x80-\xbf]?(?![\x80-\xbf])", b"", text)  # A field may end within a letter.
    with suppress(UnicodeDecodeError):
        if not uncut.decode().isascii() or not text.decode().isascii():
            return "UTF-8"
    if table[29:30] in (b"\x00", b"\x57"):  # No code page, or "that of the machine".
        note(f"{source} does not name its encoding, and is read as Latin-1. If names look wrong, give `encoding`.")
    return None


def _read(files: Files, source: str, name: str, reading: Reading) -> Layer:
    with _opened(files, source) as (pyogrio, path):
        encoding = (reading.encoding or shapefile_encoding(files, source)) if path.suffix == ".shp" else None
        listed = pyogrio.read_info(path, layer=name, encoding=encoding)["features"]
        reading.limit.check(listed, source)
        facts, _, geometry, columns = pyogrio.raw.read(
            path, layer=name, encoding=encoding, force_2d=True, datetime_as_string=True
        )
    reading.limit.check(len(geometry), source)
    return as_layer(source, facts, geometry, columns)


def as_layer(source: str, facts: Mapping[str, Any], geometry: Any, columns: Any) -> Layer:
    """From what pyogrio has read."""
    import shapely

    attributes = {
        str(field): list(map(_cell, values.tolist())) for field, values in zip(facts["fields"], columns, strict=True)
    }
    return Layer(source, list(shapely.from_wkb(geometry, on_invalid="ignore")), attributes, facts["crs"])


def _the_rest(files: Files, source: str, layers: Layers) -> Layer:
    """GDAL passes over a second geometry of a GML feature, and a nested one in TopoJSON. So the text is counted too."""
    import shapely

    ((name, content),) = files.items()
    shapes = np.array([shape for read in layers.values() for shape in read().shapes if shape is not None], object)
    if name.endswith(".gml"):
        held = len(re.findall(rb"<(?:\w+:)?(?:exterior|outerBoundaryIs|Point)[\s>]", content))
        found = sum(shapely.get_dimensions(part) != 1 for part in simple_parts(shapes))
    else:
        held = len(re.findall(rb'"type"\s*:\s*"(?:Multi)?(?:Polygon|LineString|Point)"', content))
        found = len(shapes)
    unread = {"the rest": f"It holds {held:,} shapes, of which only {found:,} can be read."}
    return Layer(source, unread=unread if found < held else {})


def ogr_layers(files: Files, source: str, reading: Reading) -> Layers:
    """The layers of a file that GDAL reads, leaving out those without shapes."""
    main_file = next(iter(files))
    if main_file.endswith(".shp"):
        names = [Path(main_file).stem]
    else:
        with _opened(files, source) as (pyogrio, path):
            names = [str(name) for name, kind in pyogrio.list_layers(path) if kind]
    layers: Layers = {
        name: cache(partial(_read, files, source + f", layer {name}" * (len(names) > 1), name, reading))
        for name in names
    }
    if reading.everything and reading.folder is None and main_file.endswith((".gml", ".topojson")):
        return layers | {"the rest": partial(_the_rest, files, source, layers)}
    return layers
