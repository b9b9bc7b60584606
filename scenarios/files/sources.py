"""From a file to its layers. Its content, not its name, tells the format."""

import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from xml.etree.ElementTree import Element

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.gpx import gpx_layer
from scenarios.files.json_layers import read_json
from scenarios.files.kml import Opener, kml_layer
from scenarios.files.layers import Layer, Layers
from scenarios.files.ogr import GEODATABASE, SHAPEFILE_PARTS, format_of, ogr_layers
from scenarios.files.safe_xml import parse_xml
from scenarios.files.text import decode, open_zip, read_bytes

_ZIP = b"PK\x03\x04"
_MAPS = (".shp", ".gpkg", ".fgb", ".geojson", ".json", ".gml", ".kmz", ".kml", ".gpx", ".osm")
"""In an archive that has one layer in several formats, the first of these is read."""
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")


class Reading(NamedTuple):
    """What holds for every reader."""

    limit: limits.Limit
    encoding: str | None
    folder: str | None
    """Of a KML file."""


def _xml_layer(content: bytes, name: str, source: str, reading: Reading, opener: Opener = lambda _: None) -> Layer:
    root = parse_xml(content, source, reading.encoding, reading.limit)
    if root.tag == "gpx":
        return gpx_layer(root, source)
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InputError(source, f"is XML, but <{root.tag}> starts no format that is read", "Export it as GeoPackage.")
    return kml_layer(root, name, source, opener, reading.folder)


def _layers(
    content: bytes, name: str, source: str, reading: Reading, part: Callable[[str], bytes | None]
) -> Layers | None:
    """None for a table. `part` gives the file beside it that has another ending."""
    stem = PurePosixPath(name).stem
    if suffix := format_of(content):
        files = {f"data{suffix}": content}
        for ending in SHAPEFILE_PARTS if suffix == ".shp" else ():
            files |= {f"data{ending}": found} if (found := part(ending)) is not None else {}
        layers = ogr_layers(files, source, reading.limit, reading.encoding)
        return {stem if own == "data" else own: layer for own, layer in layers.items()}
    start = content[:400].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
    if re.match(rb"\{|\[\s*\{", start) or name.lower().endswith("json"):
        return {stem: lambda: read_json(decode(content, source, reading.encoding), source, reading.limit)}
    if re.match(rb"<(\?|!|(\w+:)?(kml|gpx|Document|OGRVRT))", start):
        return {"": partial(_xml_layer, content, name, source, reading)}
    if content.startswith(b"SQLite format 3"):
        raise InputError(source, "is a database, but no GeoPackage", "Export it as one.")
    return None


class _Archive:
    """Nothing is ever unpacked under a name that the archive gives."""

    def __init__(self, content: bytes, source: str, reading: Reading) -> None:
        self._zip, self._source, self._reading = open_zip(content, source), source, reading
        names = (name for name in self._zip.namelist() if not re.search(r"(^|/)(__MACOSX/|\._)|/$", name))
        self._names = {name.replace("\\", "/").lower(): name for name in names}

    def _member(self, name: str) -> bytes | None:
        if name.lower() not in self._names:
            return None
        try:
            return self._zip.read(self._names[name.lower()])
        except (zipfile.BadZipFile, zlib.error, RuntimeError, ValueError, EOFError) as error:
            raise InputError(self._source, f"cannot be unpacked: {error}", "Download it, or save it, again.") from None

    def _ending(self, *suffixes: str) -> list[str]:
        return [name for suffix in suffixes for lower, name in self._names.items() if lower.endswith(suffix)]

    def _document(self, name: str) -> Element | None:
        content = self._member(name) if name.lower().endswith(".kml") else None
        return (
            None if content is None else parse_xml(content, self._source, self._reading.encoding, self._reading.limit)
        )

    def _as_kmz(self) -> Layers:
        name = "doc.kml" if "doc.kml" in self._names else self._ending(".kml")[0]
        return {"": partial(_xml_layer, self._member(name) or b"", name, self._source, self._reading, self._document)}

    def _of_member(self, name: str) -> Layers:
        name, reading = name.replace("\\", "/"), self._reading._replace(folder=None)
        content, source, stem = self._member(name) or b"", f"{self._source}, {name}", PurePosixPath(name).stem
        if content.startswith(_ZIP):
            inner = _Archive(content, source, reading)
            layers = inner._as_kmz() if inner._ending(".kml") else None
        else:
            layers = _layers(
                content, name, source, reading, lambda ending: self._member(name.rpartition(".")[0] + ending)
            )
        return {own or stem: layer for own, layer in (layers or {}).items()}

    def _geodatabase(self) -> Layers:
        members = [name for name in self._names if re.search(r"\.gdb/\w+(\.\w+)*$", name)]
        folder = members[0].rpartition("/")[0] if members else ""
        files = {
            f"data{GEODATABASE}/{name.rpartition('/')[2]}": self._member(name) or b""
            for name in members
            if name.startswith(folder)
        }
        return ogr_layers(files, self._source, self._reading.limit, None) if files else {}

    def contents(self) -> Layers | bytes | None:
        """Its layers, or its one table; None for a workbook."""
        maps = self._ending(*_MAPS)
        if "[content_types].xml" in self._names:
            return None
        if (
            maps
            and maps == self._ending(".kml")
            and ("doc.kml" in self._names or len(maps) == 1 or self._source.lower().endswith(".kmz"))
        ):
            return self._as_kmz()
        first_formats = {PurePosixPath(name.lower()).stem: name for name in reversed(maps)}
        layers = self._geodatabase()
        for name in sorted(first_formats.values()):
            layers |= self._of_member(name)
        tables = self._ending(*_TABLES[:2]) or self._ending(*_TABLES[2:])
        if layers or len(tables) == 1:
            return layers or self._member(tables[0].replace("\\", "/"))
        raise InputError(
            self._source, "holds no map, and not just one table", "Unpack it, and name the file that you mean."
        )


def open_source(path: Path, reading: Reading) -> Layers | bytes:
    """A map's layers, or the content of a table. The one layer of a KML or GPX file has no name."""
    content, source = read_bytes(path), str(path)
    if content.startswith(_ZIP):
        return _Archive(content, source, reading).contents() or content

    def part(ending: str) -> bytes | None:
        beside = (other for other in map(path.with_suffix, (ending, ending.upper())) if other.is_file())
        return next(map(read_bytes, beside), None)

    layers = _layers(content, path.name, source, reading, part)
    return content if layers is None else layers
