"""From the content of one file to its layers. The content, not the name, tells the format."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from scenarios.errors import InputError
from scenarios.files.formats import PARQUET, refuse_other_formats
from scenarios.files.gpx import gpx_layer
from scenarios.files.json_layers import layer_of, read_json
from scenarios.files.kml import Opener, kml_layer
from scenarios.files.layers import Layer, Layers, Reading
from scenarios.files.ogr import SHAPEFILE_PARTS, format_of, ogr_layers
from scenarios.files.overpass import elements_of_xml
from scenarios.files.parquet import read_parquet
from scenarios.files.safe_xml import parse_xml
from scenarios.files.text import decode

_CUT_SHORT = re.compile(
    rb'"exceededTransferLimit"\s*:\s*true|"nextPage"\s*:\s*\d+'
    rb'|(?:"remark"\s*:\s*"|<remark>)\s*runtime error[^<\\"]{,80}'
)
_COUNT = rb'\b(?:%s)"?\s*[:=]\s*"?(\d{1,12})'

Beside = Callable[[str], bytes | None]
"""From another ending of a file's name to the content of that file; None if there is none."""


def xml_layer(content: bytes, name: str, source: str, reading: Reading, opener: Opener = lambda _: None) -> Layer:
    """The layer of an XML file: KML, GPX or OpenStreetMap's own."""
    root = parse_xml(content, source, reading.encoding, reading.limit)
    if root.tag == "gpx":
        return gpx_layer(root, source)
    if root.tag == "osm":
        return layer_of(elements_of_xml(root), source, reading.limit)
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InputError(source, f"is XML, but <{root.tag}> starts no format that is read", "Export it as GeoPackage.")
    return kml_layer(root, name, source, opener, reading.folder)


def _why_cut_short(content: bytes) -> str | None:
    """What Overpass, ArcGIS, a WFS or openAIP writes into an answer that is only a part of what was asked for."""
    ends = (content[:20_000] + content[-20_000:]).replace(b"\0", b"")
    if found := _CUT_SHORT.search(ends):
        return found[0].decode("latin-1").replace('"', "").strip()
    matched, returned = (
        re.search(_COUNT % names, ends) for names in (b"numberMatched|totalFeatures", b"numberReturned")
    )
    is_a_part = matched and returned and int(matched[1]) > int(returned[1])
    return f"{int(returned[1]):,} of {int(matched[1]):,} features" if matched and returned and is_a_part else None


def with_unread(read: Callable[[], Layer], unread: Callable[[], dict[str, str]]) -> Callable[[], Layer]:
    """A layer that also tells of these parts of its file. They are asked for after it is read."""

    def read_and_tell() -> Layer:
        layer = read()
        return replace(layer, unread=layer.unread | unread())

    return read_and_tell


def _by_gdal(content: bytes, suffix: str, stem: str, source: str, reading: Reading, beside: Beside) -> Layers:
    files = {f"data{suffix}": content}
    for ending in SHAPEFILE_PARTS if suffix == ".shp" else ():
        files |= {f"data{ending}": found} if (found := beside(ending)) is not None else {}
    return {stem if own == "data" else own: layer for own, layer in ogr_layers(files, source, reading).items()}


def _opened(content: bytes, name: str, source: str, reading: Reading, beside: Beside) -> Layers | bytes:
    stem, suffix = PurePosixPath(name).stem, format_of(content)
    # GDAL drops a way that lacks nodes, and a ring that lacks ways, without a word.
    is_osm_of_zones = suffix == ".osm" and reading.everything and reading.folder is None
    if suffix and not is_osm_of_zones:
        return _by_gdal(content, suffix, stem, source, reading, beside)
    if content.startswith(PARQUET) and b"\0" in content[:1000]:
        found = read_parquet(content, source, reading.limit)
        return found if isinstance(found, bytes) else {stem: lambda: found}
    refuse_other_formats(content, source, "Give a table, or a map such as GeoPackage, GeoJSON, KML or a shapefile.")
    start = content[:400].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
    if re.match(rb"\{|\[\s*\{", start) or name.lower().endswith("json"):
        return {stem: lambda: read_json(decode(content, source, reading.encoding), source, reading.limit)}
    if re.match(rb"<(\?|!|(\w+:)?(kml|gpx|osm|Document|OGRVRT))", start):
        return {"": partial(xml_layer, content, name, source, reading)}
    return content


def open_content(content: bytes, name: str, source: str, reading: Reading, beside: Beside) -> Layers | bytes:
    """A map's layers, or the content of a table. The one layer of a KML or GPX file has no name."""
    opened = _opened(content, name, source, reading, beside)
    if isinstance(opened, bytes) or not (why := _why_cut_short(content)):
        return opened
    unread = {"the rest": f"The server cut it short ({why}), so features are missing."}
    return {own: with_unread(read, unread.copy) for own, read in opened.items()}
