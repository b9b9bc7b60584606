"""This module turns each format of a map into a frame. `sources.py` tells which format a file has.

GDAL reads the formats of GIS programs, GPX, and the shapes of KML. It takes a broken number for a shorter one or for 0
without a warning, so a guard checks the text of those two first. shapely reads GeoJSON's shapes, as it is strict where
GDAL drops a broken part. Neither knows the circles of ED-269 and ED-318, Overpass's JSON, or OpenAir.
"""

import html
import io
import json
import re
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element, ParseError, SubElement, iterparse, tostring
from xml.parsers import expat

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape as from_geojson

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError, did_you_mean
from ilacsim.scenarios.read.columns import Request
from ilacsim.scenarios.read.frame import Frame, angle_deg
from ilacsim.scenarios.read.geography import LOCAL, WGS84, Vicinity, bearings_and_distances, geodesic, offline_pyogrio
from ilacsim.scenarios.read.tables import FAR, parse_table
from ilacsim.scenarios.read.text import Member, parse_json, read_bytes, reporting_damage
from ilacsim.scenarios.read.zone_shapes import simple_parts
from ilacsim.scenarios.schema.places import NoFlyFile, Selection

Feature = tuple[Any, bool, Mapping[str, Any]]
"""A feature is a shape, whether that was read whole, and the attributes."""

_NAUTICAL_MILE_M, _ARC_STEP_DEG = 1852.0, 0.5
_POINTS_ELSEWHERE = re.compile(rb"(?i)<OGRVRTDataSource|<!ENTITY|gdal_streamed_alg|USING\s+[\"'`\[]?Virtual")
_NUMBER = r"\s*[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_KML_CORNER = re.compile(rf"{_NUMBER}(?:\s*,{_NUMBER}){{1,2}},?(?!\S)")
_KML_SHAPES = ("Point", "LineString", "LinearRing", "Polygon", "MultiGeometry")
_FEWEST_CORNERS = {"Point": 1, "LineString": 2, "LinearRing": 3, "Track": np.inf, "Model": np.inf}
_GPX_LAYERS = {"wpt": "waypoints", "rtept": "route_points", "trkpt": "track_points"}
_GPX_CLUTTER = {r"</?\w++:\w+Extension\b[^>]*>": "", r"<\w++:": "<", r"</\w++:": "</"}
"""Garmin's wrappers, and prefixes, would hide an extension such as `people` from GDAL."""
_MEND = "Mend that place, or export it again."
_UUID = re.compile(r"(?i)\{?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\}?")
_OSM_KINDS = ("node", "way", "relation")
_TABLE_ROW = re.compile(r"(?i)<t[dh]\b[^<>]*+>([^<]*+)</t[dh]>\s*+<td\b[^<>]*+>([^<]*+)</td>\s*+</tr>")
_EMPHASIS = re.compile(r"(?i)</?(?:b|i|strong|em|font|span)\b[^<>]*+>")


def _frame_of(features: Iterable[Feature], source: str, request: Request) -> Frame:
    """Return the frame of some features. A part of a shape still places a user, but is no zone."""
    listed, is_of_zones = list(features), isinstance(request.file, NoFlyFile)
    request.limit.check(len(listed), source)
    columns = pd.DataFrame([row for _, _, row in listed], dtype=object)
    return Frame.of(source, columns, [shape if is_whole or not is_of_zones else None for shape, is_whole, _ in listed])


@contextmanager
def gdal_reading(data: Any, source: str) -> Iterator[Any]:
    """Yield pyogrio, to read bytes or a copy that stands alone in its folder; unless they lead to other files."""
    # pyogrio's own errors are RuntimeErrors.
    with reporting_damage(source, RuntimeError, ValueError, LookupError, sqlite3.Error):
        parts = [] if isinstance(data, bytes) else filter(Path.is_file, data.parent.rglob("*"))
        heads = [Member(part, "", source, part).head(1 << 20) for part in parts] or [data[: 1 << 20]]
        if isinstance(data, Path) and data.suffix == ".gpkg":
            with closing(sqlite3.connect(f"{data.as_uri()}?immutable=1", uri=True)) as database:
                heads += [str(sql).encode() for (sql,) in database.execute("SELECT sql FROM sqlite_master")]
        if any(map(_POINTS_ELSEWHERE.search, heads)):
            raise InputError(source, "points at other files, which are not followed", "Export the features themselves.")
        with offline_pyogrio() as pyogrio, warnings.catch_warnings(action="ignore"):
            yield pyogrio


def _shapefile_encoding(path: Path, source: str, request: Request) -> str | None:
    """Return the encoding of a shapefile that names none, which GDAL would take for Latin-1."""
    dbf, cpg = path.with_suffix(".dbf"), path.with_suffix(".cpg")
    table = Member(dbf, "", source, dbf).head(1 << 24) if dbf.is_file() else b""
    if table[29:30] not in (b"\0", b"W") or (cpg.is_file() and cpg.stat().st_size):  # "None", and "the machine's".
        return None
    end = int.from_bytes(table[8:10], "little")
    text = b"\0".join([*(table[start : start + 11] for start in range(32, end - 32, 32)), table[end:]])
    return request.encoding_of(re.sub(rb"\0+|  +", b"\n", text), source).removesuffix("-sig")


def read_with_gdal(path: Any, layer: str, source: str, request: Request, near: Vicinity | None) -> Frame:
    """Return the frame of one layer, or of those of its features that may lie in a vicinity."""
    keys: dict[str, Any] = {"layer": layer}
    if isinstance(path, Path) and path.suffix == ".shp":
        keys["encoding"] = request.file.encoding or _shapefile_encoding(path, source, request)
    with gdal_reading(path, source) as pyogrio:
        listed = pyogrio.read_info(path, **keys)
        if near and request.file.crs != LOCAL:
            box = near.box_in(request.file.crs or listed["crs"] or WGS84, source)
            keys |= {"bbox": box, "max_features": request.limit.most + 1}
        else:
            request.limit.check(listed["features"], source)
        facts, ids, wkb, values = pyogrio.raw.read(
            path, force_2d=True, datetime_as_string=True, return_fids=True, **keys
        )
    request.limit.check(len(wkb), source)
    columns = {header: column.tolist() for header, column in zip(facts["fields"], values, strict=True)}
    frame = Frame.of(source, columns, shapely.from_wkb(wkb, on_invalid="ignore"), crs=facts["crs"])
    if "bbox" in keys:
        frame.table.index = ids if path.suffix == ".gpkg" else ids + 1  # A GeoPackage alone counts from 1.
        frame.left_out[FAR] = max(listed["features"] - len(frame), 0)
    return frame


def shapes_passed_over(content: bytes, frames: Iterable[Frame]) -> int:
    """Count the shapes of a GML or TopoJSON text that GDAL left out: a feature's second, or a nested one."""
    shapes = np.array([shape for frame in frames for shape in frame.shapes if shape is not None], object)
    if held := len(re.findall(rb"<(?:\w+:)?(?:exterior|outerBoundaryIs|Point)[\s>]", content)):
        return held - sum(shapely.get_dimensions(part) != 1 for part in simple_parts(shapes))
    return len(re.findall(rb'"type"\s*:\s*"(?:Multi)?(?:Polygon|LineString|Point)"', content)) - len(shapes)


def read_parquet(member: Member, request: Request) -> Frame:
    """Return the frame of GeoParquet, or of a Parquet table, neither of which pyogrio's own GDAL reads."""
    from pyarrow import BufferOutputStream, BufferReader, csv, parquet

    with reporting_damage(member.source, Exception):  # The metadata may be malformed in any way.
        file = parquet.ParquetFile(BufferReader(member.content()))
        request.limit.check(file.metadata.num_rows, member.source)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.UNPACKED_BYTES.check(sum(group.total_byte_size for group in groups), member.source)
        table, facts = file.read(), json.loads((file.schema_arrow.metadata or {}).get(b"geo", "{}"))
        binary = [field.name for field in table.schema if re.search("binary|wkb", str(field.type))]
        geometry = facts.get("primary_column") or next(iter(binary), None)
        if geometry is None:
            csv.write_csv(table, text := BufferOutputStream())
            return parse_table(text.getvalue().to_pybytes(), member.source, request)
        if geometry not in binary:
            raise InputError(member.source, "is GeoParquet in one of GeoArrow's encodings", "Save it with WKB.")
        columns, crs = table.to_pydict(), facts["columns"][geometry].get("crs", WGS84) if facts else None
        shapes = shapely.force_2d(shapely.from_wkb(columns.pop(geometry), on_invalid="ignore"))
    return Frame.of(member.source, columns, shapes, crs=json.dumps(crs) if isinstance(crs, dict) else crs)


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _volumes(geometry: Any, row: dict[str, Any]) -> Iterator[Feature]:
    """Yield the feature of a GeoJSON geometry, or one for each volume of an ED-269 or ED-318 zone."""
    if isinstance(geometry, list):
        for volume in map(_table, geometry or [None]):
            yield from _volumes(_table(volume.pop("horizontalProjection", None)), row | volume)
        return
    geometry = _table(geometry)
    if isinstance(geometry.get("layer"), dict):
        row = row | {"layer": {"uom": "m"} | geometry["layer"]}
    if (parts := _list(geometry.get("geometries"))) and re.search('"(extent|layer|radius)":', json.dumps(parts)):
        for part in parts:
            yield from _volumes(part, row)
        return
    if (radius := _table(geometry.get("extent")).get("radius", geometry.get("radius"))) is not None:
        row = row | {"radius_m": radius}
    try:
        if geometry["type"] in ("Point", "Circle"):
            east, north, *_ = geometry.get("center") or geometry["coordinates"]
            yield shapely.points(float(east), float(north)), True, row
        else:
            yield shapely.force_2d(from_geojson(geometry)), True, row
    except Exception:  # A malformed geometry fails inside shapely in many ways.
        yield None, False, row


def _properties(entry: dict[str, Any]) -> dict[str, Any]:
    row = dict(_table(entry.get("properties")))
    if not row and "geometry" in entry and entry.get("type") != "Feature":  # ED-269 has them beside the geometry.
        row = {name: value for name, value in entry.items() if name not in ("geometry", "id")}
    names = {name.strip(" @").lower() for name in row}
    if "id" in entry and "id" not in names and not (names & {"name", "title"} and _UUID.fullmatch(str(entry["id"]))):
        row["id"] = entry["id"]
    return row


def read_json(member: Member, request: Request) -> Frame:
    """Return the frame of GeoJSON, also with a feature a line, of an Overpass answer, or of ED-269 or ED-318 zones."""
    source, text = member.source, request.text_of(member.content(), member.source)
    request.limit.check(text.count('"Feature"'), source)
    if re.match(r"\x1e?\{.*\}\s*\n\x1e?\{", text):
        text = "[" + re.sub(r"(?<=\})\s*\n\x1e?(?=\{)", ",\n", text.strip("\x1e \n")) + "]"
    document = parse_json(text, source)
    document = document if isinstance(document, dict) else {"features": document}
    entries = next((document[key] for key in ("features", "elements", "UASZoneList", "items") if key in document), None)
    entries = [document] if entries is None else entries
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: features", "is not a list of features", "Export it as GeoJSON.")
    features = list(_osm_features([entry for entry in entries if entry.get("type") in _OSM_KINDS]))
    for entry in entries:
        if entry.get("type") not in _OSM_KINDS:
            features += _volumes(entry.get("geometry", entry), _properties(entry))
    frame = _frame_of(features, source, request)
    if declared := document.get("crs"):
        named = _table(_table(declared).get("properties"))
        frame.crs = f"EPSG:{named['code']}" if "code" in named else str(named.get("name", declared))
    if count := sum("radius_m" in row and str(row.get("uomDimensions")).upper() == "FT" for _, _, row in features):
        why = "Publishers differ on whether the radius is in feet too, so it is taken as metres, which is the larger."
        frame.remarks.append(f"Circles whose heights are in feet: {count:,}. {why}")
    return frame


def _lon_lat(node: Any) -> tuple[float, float] | None:
    try:
        return float(node["lon"]), float(node["lat"])
    except (KeyError, TypeError, ValueError):
        return None


def _rings(ways: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return the polygons that ways enclose, alone or end to end, and the lines that are left over."""
    closed = [way for way in ways if len(way) > 3 and way[0] == way[-1]]
    faces, *rest = shapely.polygonize_full([shapely.LineString(way) for way in ways if way not in closed])
    polygons = [*map(shapely.Polygon, closed), *(shapely.Polygon(face.exterior) for face in shapely.get_parts(faces))]
    return [shapely.make_valid(polygon, method="structure") for polygon in polygons], list(shapely.get_parts(rest))


def _osm_features(elements: Sequence[dict[str, Any]]) -> Iterator[Feature]:
    """Yield OpenStreetMap's elements, less untagged nodes and members. They may only name their parts."""
    by_id = {(element["type"], str(element.get("id"))): element for element in elements}
    members = {key: list(map(_table, _list(element.get("members")))) for key, element in by_id.items()}
    in_a_relation = {(str(member.get("type")), str(member.get("ref"))) for own in members.values() for member in own}

    def corners(way: dict[str, Any]) -> list[Any]:
        way = way if "geometry" in way or "ref" not in way else by_id.get(("way", str(way["ref"])), {})
        nodes = _list(way.get("geometry")) or [by_id.get(("node", str(ref))) for ref in _list(way.get("nodes"))]
        return list(map(_lon_lat, nodes))

    for element in elements:
        key, tags = (element["type"], str(element.get("id"))), element.get("tags")
        if not isinstance(tags, dict) and (key[0] == "node" or key in in_a_relation):
            continue
        row, parts = _table(tags) | {"@id": "/".join(key)}, list(map(_table, _list(element.get("members"))))
        ways = [(part.get("role") == "inner", corners(part)) for part in parts if part.get("type") == "way"]
        outer = [way for is_inner, way in ways if not is_inner] or [corners(element)]
        if all(len(way) > 1 and None not in way for way in outer):
            shells, lines = _rings(outer)
            holes, _ = _rings([way for is_inner, way in ways if is_inner and len(way) > 1 and None not in way])
            # A hole is cut only from the rings that hold it, so that an island in it stays.
            areas = [shell.difference(shapely.union_all(list(filter(shell.covers, holes)))) for shell in shells]
            yield shapely.GeometryCollection(areas + lines), all(part.get("type") != "relation" for part in parts), row
        elif centre := _lon_lat(element.get("center")) or _lon_lat(element):
            yield shapely.Point(centre), key[0] == "node", row
        else:
            yield None, False, row


def _osm_element(part: Element) -> dict[str, Any]:
    """Return an element of OpenStreetMap's XML in the form that its JSON has."""
    nodes = [node.attrib for node in part.iterfind("nd")]
    element: dict[str, Any] = {"type": part.tag, **part.attrib, "nodes": [node.get("ref") for node in nodes]}
    element["tags"] = {tag.get("k"): tag.get("v") for tag in part.iterfind("tag")} or None
    element["members"] = list(map(_osm_element, part.iterfind("member")))
    element["center"] = next((centre.attrib for centre in part.iterfind("center")), None)
    return element | {"geometry": nodes} if any("lat" in node for node in nodes) else element


def _xml_text(content: bytes, source: str, request: Request) -> str:
    """Return a document without its declaration. Entities are refused, and never expanded."""
    if declared := re.match(rb"(?i)\s*<\?xml[^>]*encoding=[\"'](?!utf)([\w-]+)", content):
        request = request._replace(file=Selection(encoding=request.file.encoding or declared[1].decode()))
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", request.text_of(content, source))
    request.limit.check(text.count("<Placemark") + text.count("<wpt") + text.count("<trkpt"), source)
    if "<!ENTITY" in text:
        raise InputError(source, "declares XML entities, which are never expanded", "Remove the DOCTYPE.")
    return text


def _corners_written(mark: Element) -> int:
    """Count the corners of a placemark, or return 0 if any is malformed."""
    corners = 0
    for part in (part for part in mark.iter() if part.tag in _FEWEST_CORNERS):
        rest, count = _KML_CORNER.subn("", part.findtext("coordinates", ""))
        if rest.strip() or count < _FEWEST_CORNERS[part.tag]:
            return 0
        corners += count
    return corners


def _kml_shapes(marks: Sequence[Element], source: str) -> Any:
    """Return each placemark's shape, or None where GDAL does not find all of its corners.

    GDAL gets the shapes alone, in one folder: it would parse the file anew for each folder, and lose attributes.
    """
    document = Element("Document")
    for mark in marks:
        shapes = [part for part in mark if part.tag in _KML_SHAPES]
        bare = SubElement(document, "Placemark")
        (SubElement(bare, "MultiGeometry") if len(shapes) > 1 else bare).extend(shapes)
    for ring in document.findall("Placemark/LinearRing") + document.findall(".//MultiGeometry/LinearRing"):
        corners, ring.tag, ring[:] = list(ring), "Polygon", []  # GDAL gives nothing for a ring that stands alone.
        SubElement(SubElement(ring, "outerBoundaryIs"), "LinearRing").extend(corners)
    for polygon in document.iter("Polygon"):  # Of several holes in one boundary, GDAL would keep only the last.
        for holes in polygon.findall("innerBoundaryIs"):
            while len(holes) > 1:
                SubElement(polygon, "innerBoundaryIs").append(holes[-1])
                del holes[-1]
    with gdal_reading(text := b"<kml>%s</kml>" % tostring(document), source) as pyogrio:
        wkb = pyogrio.raw.read(text, columns=[], force_2d=True)[2] if marks else []
    found, written = shapely.from_wkb(wkb, on_invalid="fix"), np.array(list(map(_corners_written, marks)))
    return np.where((written > 0) & (written <= shapely.get_num_coordinates(found)), found, np.array(None))


def _kml_attributes(mark: Element, folder: str) -> dict[str, str]:
    """Return a placemark's attributes, which ArcGIS writes as a table in the description."""
    described = _TABLE_ROW.findall(_EMPHASIS.sub("", mark.findtext("description", "")))
    row = {html.unescape(name).strip(): html.unescape(value) for name, value in described}
    row |= {"name": mark.findtext("name", ""), "folder": folder}
    row |= {data.get("name", ""): data.findtext("value", "") for data in mark.iter("Data")}
    return row | {data.get("name", ""): data.text or "" for data in mark.iter("SimpleData")}


def _kml_frame(whole: Element, files: Sequence[str], source: str, request: Request) -> Frame:
    """Return the placemarks of some documents, or those in the folders that `layer` names. No link is followed."""
    layer, held = request.file.layer, {PureWindowsPath(file).name.lower() for file in files}  # It takes either slash.
    names = {part: part.findtext("name", "").strip() for part in whole.iter() if part.tag in ("Folder", "Document")}
    chosen = [whole] if layer is None else [part for part, name in names.items() if name == layer]
    if not chosen:
        raise InputError(source, f"has no folder {layer!r}", did_you_mean(f"{layer}", filter(None, names.values())))
    folders = {mark: name for part, name in names.items() for mark in part.iterfind("Placemark")}
    marks = {mark: _kml_attributes(mark, folders.get(mark, "")) for part in chosen for mark in part.iter("Placemark")}
    request.limit.check(len(marks), source)
    frame = Frame.of(source, pd.DataFrame(list(marks.values()), dtype=object), _kml_shapes(list(marks), source))
    for target in (link.findtext(".//href", "").strip()[:200] for link in whole.iter("NetworkLink")):
        if "://" in target or PureWindowsPath(unquote(target)).name.lower() not in held:
            frame.unread[target] = f"It links to {target!r}, which is not part of it and is not read."
    for name in (overlay.findtext("name") or "overlay" for part in chosen for overlay in part.iter("GroundOverlay")):
        frame.unread[name] = f"Its picture {name!r} is not read."
    if elsewhere := len(whole.findall(".//Placemark")) - len(marks):
        frame.remarks.append(f"Placemarks outside the folder {layer!r}, which are not read: {elsewhere:,}.")
    return frame


def _checked_gpx(text: str, source: str) -> tuple[bytes, list[str]]:
    """Return a GPX text for GDAL, and its layers of points. Refuse a latitude such as 50,5, which GDAL takes for 50."""
    for clutter, plain in _GPX_CLUTTER.items():
        text = re.sub(clutter, plain, text)
    parser, tags = expat.ParserCreate(), []

    def check(tag: str, written: dict[str, str]) -> None:
        if tag in _GPX_LAYERS:
            tags.append(tag)
            if not ((point := _lon_lat(written)) and abs(point[0]) <= 180 and abs(point[1]) <= 90):
                cause = f"has no valid lat and lon: {str(written)[:99]}"
                raise InputError(f"{source}: point {len(tags)}", cause, "Write degrees.")

    parser.StartElementHandler = check
    with reporting_damage(source, expat.ExpatError, advice=_MEND):
        parser.Parse(data := text.encode(), True)
    return data, [layer for tag, layer in _GPX_LAYERS.items() if tag in tags]


def _gpx_frame(data: bytes, layers: Sequence[str], source: str, request: Request) -> Frame:
    """Return the waypoints, or else the points of the routes, or else the start of each track."""
    layer, *others = layers or ["waypoints"]
    frame = read_with_gdal(data, layer, source, request, None)
    if layer == "track_points":
        frame.keep(~frame.table["track_fid"].duplicated())
        tracks = read_with_gdal(data, "tracks", source, request, None).table
        frame.table = tracks.iloc[frame.table["track_fid"].astype(int).to_numpy()]
    frame.table = frame.table.loc[:, frame.table.any()]
    frame.unread = {other: f"Its {other} are not read, as it has {layer}." for other in others}
    return frame


def read_xml(members: Sequence[Member], source: str, request: Request) -> Frame:
    """Return the frame of a GPX or OpenStreetMap file, or of all the KML documents of one file."""
    texts = [_xml_text(member.content(), source, request) for member in members]
    if re.match(r"(?s)\s*(<[!?].*?>\s*)*+<(\w+:)?gpx\b", texts[0]):
        return _gpx_frame(*_checked_gpx(texts[0], source), source, request)
    whole, depth = Element("all"), 0
    for text in texts:
        with reporting_damage(source, ParseError, advice=_MEND):
            for event, element in iterparse(io.StringIO(text), events=("start", "end")):
                limits.NESTING.check(depth := depth + (1 if event == "start" else -1), source)
                element.tag = element.tag.rpartition("}")[2]
        whole.append(element)
    if (root := whole[0]).tag == "osm":
        return _frame_of(_osm_features([_osm_element(e) for e in root if e.tag in _OSM_KINDS]), source, request)
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InputError(source, f"is XML, but <{root.tag}> starts no format that is read", "Export it as GeoPackage.")
    return _kml_frame(whole, [member.name for member in members], source, request)


def read_track(path: Path) -> tuple[list[tuple[float, float]], list[float] | None]:
    """Return a GPX track as (latitude, longitude) points, and their seconds from its start if it has time stamps."""
    text = _xml_text(read_bytes(path), str(path), Request({}, limits.TRACK_POINTS, Selection()))
    data, layers = _checked_gpx(text, str(path))
    if not layers:
        raise InputError(str(path), "holds no track, route or waypoints", "Export the track as GPX.")
    with gdal_reading(data, str(path)) as pyogrio:
        *_, wkb, (stamps,) = pyogrio.raw.read(data, layer=layers[-1], columns=["time"], datetime_as_string=True)
    route = list(zip(*shapely.get_coordinates(shapely.from_wkb(wkb)).T[::-1].tolist(), strict=True))
    if not any(stamps) and data.count(b"</time>") < max(len(route), 2):  # GDAL drops a time that it cannot read.
        return route, None
    moments = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    times_s = (moments - moments[0]).total_seconds().to_numpy()
    if (wrong := np.flatnonzero(~(np.diff(times_s, prepend=0) >= 0))).size:
        advice = "Give all points rising times, such as 2024-01-09T18:00:00Z, or give none a time."
        raise InputError(f"{path}: point {wrong[0] + 1}", "has no time, or is earlier than the one before", advice)
    return route, times_s.tolist()


def _openair_points(text: str) -> list[tuple[float, float]]:
    pairs = re.findall(r"(?i)(\d[\d:. ]*[NS])[ ,]*(\d[\d:. ]*[EW])", text)
    return [(angle_deg(east, "EW"), angle_deg(north, "NS")) for north, east in pairs]


def _openair_arc(command: str, text: str, centre: Any, is_clockwise: bool) -> list[Any]:
    """Return the corners of an arc: DA gives its radius and two bearings, and DB its two ends."""
    if command == "DA":
        radius_nm, start_deg, end_deg = map(float, text.split(","))
        start_m = end_m = radius_nm * _NAUTICAL_MILE_M
    else:
        (start_deg, end_deg), (start_m, end_m) = bearings_and_distances(centre, _openair_points(text))
    sign = 1 if is_clockwise else -1
    sweep_deg = (sign * (end_deg - start_deg)) % 360 or 360
    shares = np.linspace(0, 1, 2 + int(sweep_deg / _ARC_STEP_DEG))
    return geodesic(centre, start_deg + sign * sweep_deg * shares, start_m + (end_m - start_m) * shares).tolist()


def _airspace(record: str) -> Iterator[Feature]:
    """Yield the shapes of one OpenAir record, whose heights are feet above the sea unless it says otherwise."""
    row: dict[str, Any] = {"uom": "ft", "lowerReference": "MSL"}
    names = {"AC": "class", "AY": "type", "AN": "name", "AL": "lower", "AH": "upper"}
    centre: Any = ()
    corners, airway, circles, settings = list[Any](), list[Any](), [], {"D": "+"}
    is_whole = not re.search(r"(?m)^[ \t]*[^\sA-Za-z*#;/].*\d ?[NS]\b", record)  # A corner has lost its command.
    for command, text in re.findall(r"(?m)^[ \t]*([A-Za-z]+)[ \t]*(.*)", record):
        command, text = command.upper(), text.strip() if command == "AN" else text.partition("*")[0].strip()
        try:
            if command in names:
                row[names[command]] = text
            elif command == "V":
                name, _, value = text.upper().replace(" ", "").partition("=")
                settings[name] = value
                (centre,) = _openair_points(text) if name == "X" else [centre]
            elif command in ("DP", "DY"):
                (point,) = _openair_points(text)
                (corners if command == "DP" else airway).append(point)
            elif command in ("DA", "DB"):
                corners += _openair_arc(command, text, centre, settings["D"] != "-")
            elif command == "DC":
                circles.append((shapely.Point(centre[0], centre[1]), float(text) * _NAUTICAL_MILE_M))
            elif command.startswith("D"):
                is_whole = False
        except (ValueError, IndexError, TypeError):
            is_whole = False
    if not is_whole or len(corners) in (1, 2) or len(airway) == 1 or not (corners or circles or airway):
        yield None, False, row
        return
    if corners:
        yield shapely.Polygon(corners), True, row
    if airway:
        width = re.fullmatch(r"\d*\.?\d+", settings.get("W", ""))
        yield shapely.LineString(airway), True, row | {"radius_m": width and float(width[0]) * _NAUTICAL_MILE_M / 2}
    yield from ((point, True, row | {"radius_m": radius_m}) for point, radius_m in circles)


def read_openair(member: Member, request: Request) -> Frame:
    """Return the frame of an OpenAir file, in which each airspace begins with a line of AC."""
    records = re.split(r"(?mi)^(?=[ \t]*AC\b)", request.text_of(member.content(), member.source))[1:]
    request.limit.check(len(records), member.source)
    return _frame_of((feature for record in records for feature in _airspace(record)), member.source, request)
