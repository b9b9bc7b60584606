"""GeoJSON, also a feature a line; OpenStreetMap's Overpass answers; and ED-269 and ED-318 zones.

These are read here and not by GDAL, which knows neither other encodings nor the last three.
"""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import filterfalse
from typing import Any, NamedTuple

from scenarios.errors import InputError
from scenarios.files import overpass
from scenarios.files.layers import Layer, as_columns, as_fragment
from scenarios.files.numbers import stored_value
from scenarios.files.text import parse_json
from scenarios.limits import Limit

RADIUS = "radius_m"
"""The attribute of a point that stands for a circle."""
_UUID = re.compile(r"\{?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\}?", re.IGNORECASE)
_LISTS = ("features", "elements", "UASZoneList", "items")


class Feature(NamedTuple):
    """One feature of a JSON file. Its fields mean what those of a `Layer` do."""

    shape: Any
    fragment: Any
    attributes: dict[str, Any]


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _points_in(value: Any) -> Iterator[list[float]]:
    """Whatever looks like a position, in a geometry that is malformed."""
    parts = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if isinstance(value, list) and len(value) > 1 and all(isinstance(part, int | float) for part in value):
        yield value[:2]
    for part in parts:
        yield from _points_in(part)


def _feature(geometry: dict[str, Any], attributes: dict[str, Any]) -> Feature:
    import shapely
    from shapely.geometry import shape

    radius = _table(geometry.get("extent")).get("radius", geometry.get("radius"))
    attributes = attributes if radius is None else attributes | {RADIUS: radius}
    try:
        if geometry["type"] in ("Point", "Circle"):
            east, north, *_ = geometry.get("center") or geometry["coordinates"]
            return Feature(shapely.points(float(east), float(north)), None, attributes)
        return Feature(shapely.force_2d(shape(geometry)), None, attributes)
    except Exception:  # Malformed geometry fails inside shapely in many ways.
        return Feature(None, as_fragment(list(_points_in(geometry))), attributes)


def _ed269_volumes(zone: dict[str, Any]) -> Iterator[Feature]:
    attributes = {name: value for name, value in zone.items() if name != "geometry"}
    for volume in map(_table, zone["geometry"] or [None]):
        limits = {name: value for name, value in volume.items() if name != "horizontalProjection"}
        yield _feature(_table(volume.get("horizontalProjection")), attributes | limits)


def _volumes(geometry: dict[str, Any], attributes: dict[str, Any]) -> Iterator[Feature]:
    """In ED-318, each part of a collection may have a radius and heights of its own, and is then a feature."""
    if isinstance(geometry.get("layer"), dict):
        attributes = attributes | {"layer": {"uom": "m"} | geometry["layer"]}
    parts = geometry.get("geometries")
    if isinstance(parts, list) and re.search(r'"(extent|layer|radius)":', json.dumps(parts)):
        for part in parts:
            yield from _volumes(_table(part), attributes)
    else:
        yield _feature(geometry, attributes)


def _geojson_attributes(entry: dict[str, Any]) -> dict[str, Any]:
    beside_the_geometry = {name: value for name, value in entry.items() if name not in ("geometry", "id")}
    is_no_geojson = "geometry" in entry and entry.get("type") != "Feature"
    attributes = dict(_table(entry.get("properties", beside_the_geometry if is_no_geojson else None)))
    names = {name.strip(" @").lower() for name in attributes}
    has_a_better_name = names & {"name", "title"} and _UUID.fullmatch(str(entry.get("id")))
    if "id" in entry and "id" not in names and not has_a_better_name:
        attributes["id"] = entry["id"]
    return attributes


def _features(entries: list[dict[str, Any]]) -> Iterator[Feature]:
    yield from map(Feature._make, overpass.Answer(list(filter(overpass.is_element, entries))).features())
    for entry in filterfalse(overpass.is_element, entries):
        if isinstance(entry.get("geometry"), list):
            yield from _ed269_volumes(entry)
        else:
            yield from _volumes(_table(entry.get("geometry", entry)), _geojson_attributes(entry))


def _declared_crs(declared: Any, source: str) -> str:
    try:
        properties = {"name": declared} if isinstance(declared, str) else declared["properties"]
        return str(properties.get("name") or f"EPSG:{properties['code']}")
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{source}: crs", f"{declared!r} is unknown", "Export the file in WGS 84.") from None


def _text(value: Any) -> str:
    """A list, as of ED-318's names in several languages, counts as its first entry. Other tables stay JSON."""
    first = value[0] if isinstance(value, list) and value else value
    if isinstance(first, dict):
        return stored_value(first["text"]) if "text" in first else json.dumps(value)
    return stored_value(first)


def _radii_in_feet(features: Iterable[Feature]) -> list[str]:
    count = sum(RADIUS in row and str(row.get("uomDimensions")).upper() == "FT" for _, _, row in features)
    remark = (
        f"Circles whose heights are in feet: {count:,}. Publishers differ on whether the radius is in feet too, "
        "so it is taken as metres, which is the larger."
    )
    return [remark] * bool(count)


def layer_of(entries: list[dict[str, Any]], source: str, limit: Limit, crs: str = "EPSG:4326") -> Layer:
    """One layer from GeoJSON features, OpenStreetMap elements or ED-269 zones."""
    features = list(_features(entries))
    limit.check(len(features), source)
    rows = [{name: _text(value) for name, value in feature.attributes.items()} for feature in features]
    return Layer(
        source,
        [feature.shape for feature in features],
        as_columns(rows),
        crs,
        ids_are_given=True,
        fragments={index: feature.fragment for index, feature in enumerate(features) if feature.fragment is not None},
        remarks=_radii_in_feet(features),
    )


def read_json(text: str, source: str, limit: Limit) -> Layer:
    """The one layer that a JSON file holds."""
    limit.check(text.count('"Feature"'), source)
    lines = (
        re.split(r"(?<=\})\s*\n\x1e?(?=\{)", text.strip("\x1e \n"))
        if re.match(r"\x1e?\{.*\}\s*\n\x1e?\{", text)
        else []
    )
    document = [parse_json(line, source) for line in lines] or parse_json(text, source)
    document = document if isinstance(document, dict) else {"features": document}
    entries = next((document[key] for key in _LISTS if key in document), [document])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: features", "is not a list of features", "Export it as GeoJSON.")
    crs = _declared_crs(document["crs"], source) if document.get("crs") else "EPSG:4326"
    return layer_of(entries, source, limit, crs)
