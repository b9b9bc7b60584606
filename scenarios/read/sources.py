"""This module leads from a path to frames: it tells the format, chooses the layer and the rows, and places them.

Every file of users, masts, service areas or zones takes this path, for `init` and for a scenario alike.
"""

import re
import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import METRES_PER_DEGREE
from ilacsim.scenarios.errors import InputError, did_you_mean, shortened
from ilacsim.scenarios.read import vectors
from ilacsim.scenarios.read.columns import DEGREES, PAIR, POSITION_KEYS, WKT, Request, Spellings, folded
from ilacsim.scenarios.read.frame import Frame, cleaned
from ilacsim.scenarios.read.geography import (
    CHECK_THE_CENTRE,
    LOCAL,
    WGS84,
    Vicinity,
    beyond_the_date_line,
    to_lon_lat,
    wrapped,
)
from ilacsim.scenarios.read.tables import FAR, position_of, read_table
from ilacsim.scenarios.read.text import Member, refuse_other_formats, scratch_folder, unpack
from ilacsim.scenarios.schema.places import NoFlyFile, Selection

Layers = dict[str, Callable[[], Frame]]
"""Each layer is here by its name, and is read when it is called. That of a KML or GPX file has no name."""

LARGEST_PLACE_M = 500.0
"""Beside smaller shapes, one that is wider than this is a road or a district, and no person."""
_XML_START = rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?(?:<!--[^>]*-->\s*)*"
_FOR_GDAL = {
    ".shp": rb"\x00\x00\x27\x0a",
    ".gpkg": rb"SQLite format 3\x00.{52}GP",
    ".fgb": rb"fgb\x03fgb",
    ".pbf": rb"\x00\x00\x00.\x0a\x09OSMHeader",
    ".osm": _XML_START + rb"<osm[\s>]",
    ".gml": _XML_START + rb"<(?:\w+:)?FeatureCollection[^>]*opengis\.net/gml",
    ".topojson": rb'\s*\{.*"type"\s*:\s*"Topology"',
    ".json": rb'\s*\{.*"geometryType"\s*:\s*"esriGeometry',
}
"""GDAL gets only a file whose first bytes show one of these formats, which hold their own features."""
_MAPS = ("shp", "gpkg", "fgb", "geojson", "json", "gml", "kmz", "kml", "gpx", "osm", "parquet", "topojson", "geojsonl")
"""Of an archive that has one layer in several formats, the first of these is read. Of no-fly zones, all are."""
_TABLES = (("csv", "tsv"), ("txt", "xlsx", "xls", "air", "openair"))
_HOLDS_NO_PLACES = re.compile(
    r"(?i)\.(shx|dbf|prj|cpg|cst|qix|qpj|sb[nx]|fix|xsd|gfs|(shp|aux)\.xml|qm[ld]|sld|lyrx?|pdf|png|jpe?g|html?|md|docx?)$"
    r"|\.gdb/|(^|/)(\.ds_store|thumbs\.db|(readme|licen[sc]e|metadata|wfsrequest)[^/]*)$"
)
_CUT_SHORT = re.compile(
    rb'"exceededTransferLimit"\s*:\s*true|"nextPage"\s*:\s*\d+'
    rb'|(?:"remark"\s*:\s*"|<remark>)\s*runtime error[^<\\"]{,80}'
)
_MOST_PIECES = 4000


class LayersError(InputError):
    """A file has several layers, and the scenario names none of them."""

    layers: Sequence[str] = ()


def request_for(file: Selection, spellings: Spellings, limit: limits.Limit, where: str) -> Request:
    """Return what the readers are told. Where rows will be left out, the limit holds only for those that stay."""
    if unknown := sorted(file.columns.keys() - spellings.keys()):
        raise InputError(f"{where}.columns.{unknown[0]}", "unknown key", did_you_mean(unknown[0], spellings))
    return Request(spellings, limits.FEATURES if file.where or getattr(file, "vicinity", None) else limit, file)


def _why_cut_short(member: Member) -> str | None:
    """Return what Overpass, ArcGIS, a WFS or openAIP wrote into an answer that is only a part of what was asked for."""
    with member.path.open("rb") as stream:
        stream.seek(max(member.path.stat().st_size - 20_000, 0))
        ends = (member.head(20_000) + stream.read()).replace(b"\0", b"")
    if found := _CUT_SHORT.search(ends):
        return found[0].decode("latin-1").replace('"', "").strip()
    names = (b"numberMatched|totalFeatures", b"numberReturned")
    matched, returned = (re.search(rb'\b(?:%s)"?\s*[:=]\s*"?(\d{1,12})' % name, ends) for name in names)
    if matched and returned and int(matched[1]) > int(returned[1]):
        return f"{int(returned[1]):,} of {int(matched[1]):,} features"
    return None


def _without_its_format(member: Member) -> str:
    """Return a name that one layer has in all formats, also where each format has a folder named after it."""
    formats = f"{'|'.join(_MAPS)}|shape(file)?s?|geopackage"
    return re.sub(rf"[^/]*(?<![a-z])({formats})(?![a-z])[^/]*/|\.\w+$", "", member.name.lower())


def _ending_in(members: Sequence[Member], suffixes: Sequence[str]) -> list[Member]:
    members = [member for member in members if not _HOLDS_NO_PLACES.search(member.name)]
    return [member for suffix in suffixes for member in members if member.name.lower().endswith(f".{suffix}")]


class Source:
    """A source is an open file, archive or geodatabase, whose layers can be read until the stack closes.

    Of a large one, only what may lie `near` is read. Of no-fly zones, whatever it holds must be accounted for.
    """

    def __init__(self, stack: ExitStack, path: Path, request: Request, near: Vicinity | None = None) -> None:
        self._stack, self._request, self._near = stack, request, near
        self._is_of_zones = isinstance(request.file, NoFlyFile)
        self._needs_all = self._is_of_zones and request.file.layer is None
        self.name, self.unread = str(path), dict[str, str]()
        if path.is_dir():
            self.layers = self._of_a_geodatabase(path)
        else:
            self.layers = self._of_members(unpack(stack, path, may_be_a_country=near is not None), self.name)

    def _of_a_geodatabase(self, folder: Path) -> Layers:
        parts = [part for part in folder.iterdir() if part.is_file()]
        if not any(part.suffix.lower() == ".gdbtable" for part in parts):
            raise InputError(self.name, "is a folder, and no file geodatabase", "Name the file in it that you mean.")
        limits.FILE_BYTES.check(sum(part.stat().st_size for part in parts), self.name)
        (copy := scratch_folder(self._stack) / "data.gdb").mkdir()
        for part in parts:
            shutil.copyfile(part, copy / part.name.lower())
        return self._by_gdal(copy, folder.stem, self.name, None)

    def _by_gdal(self, copy: Path, stem: str, source: str, near: Vicinity | None) -> Layers:
        with vectors.gdal_reading(copy, source) as pyogrio:
            names = [str(name) for name, kind in pyogrio.list_layers(copy) if kind or copy.suffix == ".shp"]
        layers: Layers = {}
        for name in names:
            own = f"{source}, layer {name}" if len(names) > 1 else source
            read = partial(vectors.read_with_gdal, copy, name, own, self._request, near)
            layers[stem if name == "data" else name] = cache(read)
        if self._needs_all and copy.suffix in (".gml", ".topojson"):
            lost = vectors.shapes_passed_over(copy.read_bytes(), [one() for one in layers.values()])
            if lost > 0:
                self.unread["the rest"] = f"It holds {lost:,} more shapes, which cannot be read."
        return layers

    def _of_a_file(self, member: Member) -> Layers:
        """Return the layers of a file, whose content tells its format."""
        head, request, stem = member.head(), self._request, PurePosixPath(member.name).stem
        if why := _why_cut_short(member):
            self.unread["the rest"] = f"The server cut it short ({why}), so features are missing."
        suffix = next((suffix for suffix, start in _FOR_GDAL.items() if re.match(start, head[:4000], re.DOTALL)), None)
        # GDAL drops a way that lacks nodes, and a ring that lacks ways, without a word.
        if suffix and not (suffix == ".osm" and self._needs_all):
            near = self._near if member.is_large and suffix in (".shp", ".gpkg", ".fgb") else None
            if near is None:
                limits.FILE_BYTES.check(member.path.stat().st_size, member.source)
            companions = (".shx", ".dbf", ".prj", ".cpg") if suffix == ".shp" else ()
            return self._by_gdal(member.alone(self._stack, f"data{suffix}", companions), stem, member.source, near)
        refuse_other_formats(head, member.source, "Give CSV or xlsx, or GeoPackage, GeoJSON, KML or a shapefile.")
        start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
        if re.match(rb"<(\?|!|(\w+:)?(kml|gpx|osm|Document|OGRVRT))", start):
            return {"": partial(vectors.read_xml, [member], member.source, request)}
        if head.startswith(b"PAR1") and b"\0" in head:
            return {stem: cache(partial(vectors.read_parquet, member, request))}
        if re.match(rb"\{|\[\s*\{", start) or member.name.lower().endswith("json"):
            return {stem: cache(partial(vectors.read_json, member, request))}
        if re.search(rb"(^|[\r\n])[ \t]*AC +\w", start) and re.search(rb"[\r\n][ \t]*(D[PY] +\d|V +X ?=)", start):
            return {stem: cache(partial(vectors.read_openair, member, request))}
        return {stem: cache(partial(read_table, member, request, self._near))}

    def _of_members(self, members: list[Member], source: str, is_nested: bool = False) -> Layers:
        """Return the layers of a file or an archive: each by its own name, or where that repeats, with its file's."""
        if len(members) == 1 and members[0].source == source:
            return self._of_a_file(members[0])
        databases = sorted({member.path.parent for member in members if member.name.lower().endswith(".gdbtable")})
        maps, documents = _ending_in(members, _MAPS), _ending_in(members, ["kml"])
        is_one_document = is_nested or source.lower().endswith(".kmz") or "doc.kml" in (one.name for one in members)
        is_kmz = documents and documents == maps and (is_one_document or len(maps) == 1)
        chosen = maps if maps or databases else _ending_in(members, _TABLES[0]) or _ending_in(members, _TABLES[1])
        for member in members:
            if self._is_of_zones and member not in chosen and not _HOLDS_NO_PLACES.search(member.name):
                self.unread[member.name] = f"Its file {member.name!r} is not read."
        if is_kmz:
            return {"": partial(vectors.read_xml, documents, source, self._request)}
        if is_nested or not (chosen or databases):
            kinds = shortened(sorted({PurePosixPath(member.name).suffix for member in members}), 12) or "none"
            raise InputError(source, f"holds no map or table: its files are {kinds}", "Name the file that you mean.")
        if not self._is_of_zones:
            chosen = list({_without_its_format(member): member for member in reversed(chosen)}.values())
        files = {folder.name: self._of_a_geodatabase(folder) for folder in databases}
        for member in sorted(chosen):
            is_packed = member.name.lower().endswith((".kmz", ".xlsx"))
            inner = unpack(self._stack, member.path, member.source) if is_packed else [member]
            files[member.name] = self._of_members(inner, member.source, is_nested=True)
        found = [(file, own or PurePosixPath(file).stem, read) for file in files for own, read in files[file].items()]
        counts = Counter(own for _, own, _ in found)
        return {
            own if counts[own] == 1 else file if own == PurePosixPath(file).stem else f"{file}/{own}": read
            for file, own, read in found
        }

    def chosen(self) -> Frame:
        """Return the layer that the scenario names, or else the only one that holds anything."""
        name, layers = self._request.file.layer, self.layers
        if name is None and len(layers) != 1:
            filled = list(layers)
            for own, read in layers.items():
                with suppress(InputError):  # One that cannot be read may well be the one that is meant.
                    if not len(frame := read()) and not frame.left_out[FAR]:
                        filled.remove(own)
            if not filled:
                raise InputError(self.name, "holds no places", "Check that it is the right file.")
            if len(filled) > 1:
                cause = f"has {len(filled)} layers: {shortened(filled, 30)}"
                error = LayersError(self.name, cause, "Choose one with `layer`.")
                error.layers = filled
                raise error
            return layers[filled[0]]()
        if name is None or "" in layers:
            return next(iter(layers.values()))()
        if name not in layers:
            raise InputError(self.name, f"has no layer {name!r}", did_you_mean(name, layers))
        frame = layers[name]()
        if others := [other for other in layers if other != name]:
            frame.remarks.append(f"The file's other layers are not read: {shortened(others, 30)}.")
        return frame


def _in_degrees(shapes: Any, crs: str, source: str) -> Any:
    """Return shapes in WGS 84. A straight edge of a map grid bends there: by 20 m, if it is 30 km long."""
    if crs in (LOCAL, WGS84):
        return shapes
    shapes = shapes.copy()
    for index in np.flatnonzero(shapely.length(shapes) > 4000):
        if (shape := shapes[index]).is_valid:  # Otherwise GEOS would mend it in its own way, and may lose a part.
            shapes[index] = shape.segmentize(max(1000, shape.length / _MOST_PIECES))
    return shapely.transform(shapes, lambda points: to_lon_lat(points, crs, f"{source}: crs"))


def _split_pairs(frame: Frame) -> None:
    """Make two columns of one such as `50.5, 6.9`."""
    is_longitude_first, pairs = bool(re.search("(lon|lng).*lat", folded(frame.headers["lat_lon"]))), []
    for row, cell in enumerate(frame["lat_lon"]):
        splits = (re.split(mark, cell.strip("()[] ") or ";") for mark in (";", r",\s+", ",", r"(?<=[NS])\s+", r"\s+"))
        pairs.append(next((parts for parts in splits if len(parts) == 2), []))
        if not pairs[-1]:
            advice = "Write it as 50.513, 6.99; or name the columns of the position in `columns`."
            raise InputError(frame.where(row), f"{cell[:100]!r} is not a latitude and a longitude", advice)
    for index, key in enumerate(DEGREES if is_longitude_first else DEGREES[::-1]):
        frame.headers[key], frame.table[key] = key, [pair[index].strip() for pair in pairs]
    frame.position += ", longitude first" if is_longitude_first else ", latitude first"


def _shapes_of_a_table(frame: Frame, keys: Sequence[str]) -> Any:
    """Return the shape of each row in the table's own CRS, from the columns with these keys."""
    if keys == WKT or (keys == PAIR and any(cell.upper().startswith("POINT") for cell in frame["lat_lon"])):
        texts = [cell.rpartition(";")[2] for cell in frame[keys[0]]]  # PostGIS puts its SRID in front.
        limits.NESTING.check(max((text.upper().count("COLLECTION") for text in texts), default=0), frame.source)
        return shapely.force_2d(shapely.from_wkt(np.array(texts, object), on_invalid="ignore"))
    if keys == PAIR:
        _split_pairs(frame)
        keys = DEGREES
    values = np.column_stack([frame.values(key) for key in keys])
    if (halves := np.argwhere(np.isnan(values) & ~np.isnan(values[:, ::-1]))).size:
        where = frame.where(halves[0, 0], keys[halves[0, 1]])
        raise InputError(where, "is empty, so this is only half a position", "Give both, or none.")
    return np.where(np.isnan(values[:, 0]), np.array(None), np.array(shapely.points(np.nan_to_num(values))))


def _place_a_table(frame: Frame, request: Request) -> None:
    keys, frame.crs = position_of(frame.headers, request, frame.source)
    frame.position = " and ".join(repr(frame.headers[key]) for key in keys)
    if frame.crs not in (WGS84, LOCAL):
        frame.position += f" in {frame.crs}"
    if frame.is_local and not request.file.crs and not all(folded(frame.headers[key]).endswith("m") for key in keys):
        advice = "if they are feet, degrees or a map grid, give `crs`."
        frame.remarks.append(f"The positions are taken as metres in the scenario's own frame; {advice}")
    frame.shapes = _in_degrees(_shapes_of_a_table(frame, keys), frame.crs, frame.source)
    frame.outlines = frame.shapes[shapely.get_dimensions(frame.shapes) > 0]


def _place_a_map(frame: Frame, request: Request) -> None:
    """Give a map's columns their meaning. Its geometry gives the position, whatever the attributes say."""
    request = request._replace(spellings={k: v for k, v in request.spellings.items() if k not in POSITION_KEYS})
    frame.headers, frame.decimal = request.match(frame.columns, frame.source), request.file.decimal
    if len(frame):
        request.check(frame.columns, frame.headers, frame.source)
        if not (request.file.crs or frame.crs):
            frame.remarks.append("It names no CRS, and is taken as WGS 84.")
    frame.crs = request.file.crs or frame.crs or WGS84
    frame.outlines = frame.shapes = _in_degrees(frame.shapes, frame.crs, frame.source)


def _comparable(value: Any) -> Any:
    """Return a value without its case. Turkish has a dotted and a dotless i, with capitals of their own."""
    text = cleaned([str(value)])[0].casefold().replace("ı", "i").replace("i\u0307", "i")
    with suppress(ValueError):
        return float(text)
    return text


def apply_where(frames: Sequence[Frame], where: Mapping[str, Any]) -> None:
    """Keep the rows that match. Of several layers, one that lacks a column is kept whole."""
    for name, wanted in where.items():
        having = [frame for frame in frames if folded(name) in map(folded, frame.columns)] or frames[:1]
        columns = [(frame, frame.header_named(name, "where")) for frame in having]
        values = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        cells = dict.fromkeys(cell for frame, header in columns for cell in frame.table[header].unique())
        present, accepted = {cell: _comparable(cell) for cell in cells}, set(map(_comparable, values))
        absent = [value for value in values if _comparable(value) not in present.values()]
        if len(absent) == len(values):
            advice = did_you_mean(shortened(values, 1), cells)
            raise InputError(frames[0].source, f"has no row with {name} = {wanted!r}", advice)
        frames[0].remarks += [f"No row has {name} = {value!r}." for value in absent]
        for frame, header in columns:
            frame.keep([present[cell] in accepted for cell in frame.table[header]], f"by their {header}")


def place(frames: Sequence[Frame], request: Request) -> None:
    """Keep the rows that `where` chooses, and put their shapes in WGS 84. A row that is left out may hold anything."""
    for frame in frames:
        if frame.unit == "feature":  # Maps draw the shapes that `where` leaves out too.
            _place_a_map(frame, request)
    if any(map(len, frames)):
        apply_where(frames, request.file.where)
    for frame in frames:
        if frame.unit != "feature":
            _place_a_table(frame, request)
        points, owner = shapely.get_coordinates(frame.shapes, return_index=True)
        is_off = ~(np.abs(points) <= [180 + 1e-6, 90]).all(axis=1)
        if is_off.any() and not frame.is_local:
            point, advice = points[is_off][0], "Give the file's `crs`, or export it in WGS 84."
            if (np.abs(point) <= [90, 180]).all():
                advice = f"Latitude and longitude look swapped. {advice}"
            cause = "({:g}, {:g}) is not a longitude and latitude".format(*point)
            raise InputError(frame.where(owner[is_off][0]), cause, advice)


def _keep_near(frame: Frame, near: Vicinity) -> None:
    if frame.is_local:
        raise near.without_a_grid(frame.source)
    points, owner = shapely.get_coordinates(frame.shapes, return_index=True)
    is_near = np.isin(np.arange(len(frame)), owner[near.holds(points)])
    is_outline = shapely.get_dimensions(frame.shapes) > 0
    is_near[is_outline] |= shapely.intersects(shapely.Polygon(near.rim_deg()), frame.shapes[is_outline])
    if not is_near.any():
        advice = CHECK_THE_CENTRE
        if points.size and not frame.left_out[FAR]:
            advice += f" The nearest is {near.distances_m(points).min() / 1000:,.1f} km away."
        raise InputError(frame.source, f"has nothing within {near}", advice)
    frame.keep(is_near, FAR)


def read_frame(path: Path, request: Request, near: Vicinity | None = None) -> Frame:
    """Return the rows of a file that have a place, and that the scenario chooses.

    A circle that the scenario gives is kept to exactly. `near` only spares reading the far parts of a large file.
    """
    circle = getattr(request.file, "vicinity", None)
    with ExitStack() as stack:
        source = Source(stack, path, request, circle or near)
        frame = source.chosen()
    frame.unread |= source.unread
    place([frame], request)
    frame.keep(shapely.get_num_coordinates(frame.shapes) > 0, "without a place", named=True)
    if circle:
        _keep_near(frame, circle)
    if not len(frame) and not frame.left_out[FAR]:
        advice = [f"Left out: {frame.left_out_text()}.", *frame.unread.values(), "Check that it is the right file."]
        raise InputError(frame.source, "holds no places", " ".join(advice))
    return frame


def unwrapped(frame: Frame) -> Any:
    """Return the shapes, of which those on both sides of ±180° go on beyond it."""
    shapes = frame.shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    across = (east - west > 180) & (not frame.is_local)
    shapes[across] = shapely.transform(shapes[across], beyond_the_date_line)
    return shapes


def sizes_m(frame: Frame) -> Floats:
    """Return the longer side of each shape, along the axes."""
    west, south, east, north = shapely.bounds(unwrapped(frame)).T
    if frame.is_local:
        return np.maximum(east - west, north - south)
    return METRES_PER_DEGREE * np.maximum((east - west) * np.cos(np.radians(south)), north - south)


def centres(frame: Frame) -> Floats:
    """Return the centre of each shape, with shape (rows, 2)."""
    shapes = unwrapped(frame)
    is_outline = shapely.get_type_id(shapes) != shapely.GeometryType.POINT
    shapes[is_outline] = shapely.centroid(shapely.make_valid(shapes[is_outline]))
    points = shapely.get_coordinates(shapes)
    return points if frame.is_local else wrapped(points)


def leave_out_districts(frame: Frame) -> None:
    """Leave out the shapes that are too large to be a place, unless there are no others."""
    is_small = sizes_m(frame) <= LARGEST_PLACE_M
    if is_small.any():
        frame.keep(is_small, f"polygons or lines over {LARGEST_PLACE_M:g} m across", named=True)
    else:
        frame.remarks.append("Each polygon or line counts as its centre alone; [[service_areas]] serves all of one.")
