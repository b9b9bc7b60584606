"""Points from GeoJSON, KML, KMZ and GPX. Lines and polygons count as their centre."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.numbers import stored_value
from scenarios.files.records import Records
from scenarios.files.table import TableRequest, clean_cell, parse_table, wanted_columns
from scenarios.files.text import decode, open_zip, parse_json, read_bytes


@dataclass
class Feature:
    """A point and its attributes."""

    lon_deg: float
    lat_deg: float
    attributes: dict[str, str]


def read_places(path: Path, request: TableRequest) -> Records:
    """Read places from any supported file; its content, not its name, tells the format."""
    content, source = read_bytes(path), str(path)
    if content.startswith(b"PK\x03\x04"):
        content = _kml_inside(content, source) or content
    start = content[:400].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if start.startswith(b"{") or path.suffix.lower().endswith("json"):
        features = _geojson_features(decode(content, source, request.encoding), source, request.limit)
    elif re.match(rb"<(\?|!|(\w+:)?(kml|gpx|Document))", start):
        features = _xml_features(_parse_xml(content, source, request.encoding, request.limit), source)
    else:
        return parse_table(content, source, request)
    if not features:
        raise InputError(source, "holds no places", "Check that it is the right file.")
    request.limit.check(len(features), source)
    headers = list(dict.fromkeys(name for feature in features for name in feature.attributes))
    # The geometry gives the position, whatever the attributes say.
    spellings = {key: others for key, others in request.spellings.items() if key[:2] not in ("x_", "y_", "la", "lo")}
    columns = {key: header for key, header in request.columns.items() if key in spellings}
    found = wanted_columns(headers, TableRequest(spellings, (), request.limit, columns), source)
    cells = {
        key: [clean_cell(feature.attributes.get(headers[place], "")) for feature in features]
        for key, place in found.items()
    }
    cells["lat_deg"] = [repr(feature.lat_deg) for feature in features]
    cells["lon_deg"] = [repr(feature.lon_deg) for feature in features]
    return Records(source, cells, list(range(1, len(features) + 1)), "feature", request.decimal)


def _kml_inside(content: bytes, source: str) -> bytes | None:
    with open_zip(content, source) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(".kml")]
        names = [name for name in names if not name.startswith("__MACOSX")]
        try:
            return archive.read("doc.kml" if "doc.kml" in names else names[0]) if names else None
        except (zipfile.BadZipFile, zlib.error, RuntimeError, NotImplementedError) as error:
            raise InputError(source, f"cannot be unpacked: {error}", "Save it again, or as KML.") from None


def _centre(geometry: Any, where: str) -> tuple[float, float]:
    try:
        if geometry["type"] == "Point":
            return float(geometry["coordinates"][0]), float(geometry["coordinates"][1])
        from shapely.geometry import shape

        centre = shape(geometry).centroid
        return float(centre.x), float(centre.y)
    except Exception:  # Malformed geometry fails inside shapely in many ways.
        raise InputError(where, "has no usable geometry", "Give it a position, or remove it.") from None


def _geojson_features(text: str, source: str, limit: limits.Limit) -> list[Feature]:
    limit.check(text.count('"Feature"'), source)
    document = parse_json(text, source)
    document = document if isinstance(document, dict) else {"features": document}
    entries = document.get("features", [document])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: features", "is not a list of features", "Export it as GeoJSON.")
    features = []
    for number, entry in enumerate(entries, start=1):
        x, y = _centre(entry.get("geometry", entry), f"{source}: feature {number}")
        properties = entry.get("properties")
        attributes = dict(properties) if isinstance(properties, dict) else {}
        if "id" in entry and not any(name.strip().lower() == "id" for name in attributes):
            attributes["id"] = entry["id"]
        features.append(Feature(x, y, {name: stored_value(value) for name, value in attributes.items()}))
    if document.get("crs") and features:
        _reproject(features, document["crs"], source)
    for number, feature in enumerate(features, start=1):
        if not (abs(feature.lon_deg) <= 180 and abs(feature.lat_deg) <= 180):
            raise InputError(
                f"{source}: feature {number}",
                f"({feature.lon_deg:g}, {feature.lat_deg:g}) is not a longitude and latitude",
                "Declare the file's `crs`, or export it in WGS 84.",
            )
    return features


def _reproject(features: list[Feature], declared: Any, source: str) -> None:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        properties = {"name": declared} if isinstance(declared, str) else declared["properties"]
        name = properties.get("name") or f"EPSG:{properties['code']}"
        transformer = Transformer.from_crs(name, "EPSG:4326", always_xy=True)
    except (ProjError, KeyError, TypeError, AttributeError):
        raise InputError(f"{source}: crs", f"{declared!r} is unknown", "Export the file in WGS 84.") from None
    for feature in features:
        feature.lon_deg, feature.lat_deg = transformer.transform(feature.lon_deg, feature.lat_deg)


def _parse_xml(content: bytes, source: str, encoding: str | None, limit: limits.Limit) -> Element:
    """The document without namespaces. Entities are refused, never expanded."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", content)
    if declared and not declared[1].lower().startswith(b"utf"):
        encoding = encoding or declared[1].decode()
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(content, source, encoding))
    limit.check(text.count("<Placemark") + text.count("<wpt") + text.count("<trkpt"), source)
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text), events=("start", "end")):
            depth += 1 if event == "start" else -1
            limits.NESTING.check(depth, source)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        cause = "declares XML entities, which are never expanded"
        raise InputError(source, cause, "Remove the DOCTYPE, and write the values out.") from None
    except ParseError as error:
        raise InputError(source, f"is not valid XML: {error}", "Mend that place, or export it again.") from None
    root: Element = element
    return root


def _xml_features(root: Element, source: str) -> list[Feature]:
    if root.tag != "gpx":
        marks = enumerate(root.iter("Placemark"), start=1)
        return [_placemark(mark, f"{source}: feature {number}") for number, mark in marks]
    points = list(root.iter("wpt")) or list(root.iter("rtept"))
    # A file of tracks alone gives one place a track: where it starts.
    named = [(point, point) for point in points] or [
        (track, start) for track in root.iter("trk") if (start := track.find(".//trkpt")) is not None
    ]
    return [
        Feature(
            *_gpx_position(point, f"{source}: feature {number}"),
            {child.tag: child.text or "" for child in [*owner, *owner.iterfind("extensions//*")]},
        )
        for number, (owner, point) in enumerate(named, start=1)
    ]


def _gpx_position(point: Element, where: str) -> tuple[float, float]:
    try:
        lon_deg, lat_deg = float(point.attrib["lon"]), float(point.attrib["lat"])
    except (KeyError, ValueError):
        lon_deg = lat_deg = np.nan
    if not (abs(lat_deg) <= 90 and abs(lon_deg) <= 180):
        raise InputError(where, f"has no valid lat and lon: {point.attrib}", "Write decimal degrees.")
    return lon_deg, lat_deg


def _placemark(mark: Element, where: str) -> Feature:
    def path(element: Element | None) -> list[tuple[float, ...]]:
        text = "" if element is None else element.findtext(".//coordinates", "")
        return [tuple(map(float, point.split(",")[:2])) for point in re.sub(r"\s*,\s*", ",", text).split()]

    try:
        parts: list[dict[str, Any]] = [
            {
                "type": "Polygon",
                "coordinates": [path(polygon.find("outerBoundaryIs"))]
                + [path(hole) for hole in polygon.iterfind("innerBoundaryIs")],
            }
            for polygon in mark.iter("Polygon")
        ]
        parts += [{"type": "LineString", "coordinates": path(line)} for line in mark.iter("LineString")]
        parts += [{"type": "Point", "coordinates": path(point)[0]} for point in mark.iter("Point")]
    except (ValueError, IndexError):
        raise InputError(where, "has unreadable coordinates", "Write longitude,latitude in degrees.") from None
    attributes = {"name": mark.findtext("name", "")}
    attributes |= {data.get("name", ""): data.findtext("value", "") for data in mark.iter("Data")}
    attributes |= {data.get("name", ""): data.text or "" for data in mark.iter("SimpleData")}
    if "Name" in attributes:  # GDAL repeats the name as a field.
        del attributes["name"]
    geometry = parts[0] if len(parts) == 1 else {"type": "GeometryCollection", "geometries": parts}
    return Feature(*_centre(geometry, where), attributes)


def read_track(path: Path) -> tuple[list[tuple[float, float]], list[float] | None]:
    """A GPX track as (latitude, longitude) points, and seconds from its start if it has time stamps."""
    root = _parse_xml(read_bytes(path), str(path), None, limits.TRACK_POINTS)
    points = list(root.iter("trkpt")) or list(root.iter("rtept")) or list(root.iter("wpt"))
    if not points:
        raise InputError(str(path), "holds no track, route or waypoints", "Export the track as GPX.")
    route, times_s = [], []
    for number, point in enumerate(points, start=1):
        where = f"{path}: point {number}"
        route.append(_gpx_position(point, where)[::-1])
        if stamp := point.findtext("time", "").strip():
            try:
                moment = datetime.fromisoformat(stamp)
            except ValueError:
                raise InputError(where, f"{stamp!r} is not a time", "Write 2024-01-09T18:00:00Z.") from None
            times_s.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
            if len(times_s) > 1 and times_s[-1] < times_s[-2]:
                raise InputError(where, "is earlier than the point before it", "Sort the track by time.")
        if len(times_s) not in (0, number):
            raise InputError(where, "only some points have a time", "Give a time to all points, or to none.")
    return route, [time_s - times_s[0] for time_s in times_s] or None
