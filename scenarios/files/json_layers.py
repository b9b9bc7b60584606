"""GeoJSON, also a feature a line; OpenStreetMap's Overpass answers; and ED-269 and ED-318 zones.

These are read here and not by GDAL, which knows neither other encodings nor the last three.
"""

import re
from collections.abc import Iterator
from itertools import filterfalse
from typing import Any

from scenarios.errors import InputError
from scenarios.files import overpass
from scenarios.files.layers import Layer, as_columns
from scenarios.files.numbers import stored_value
from scenarios.files.text import parse_json
from scenarios.limits import Limit

RADIUS, FLOOR = "radius_m", "floor_m"
"""Attributes of a zone: of a circle round its point, and the height above the ground from which it holds."""
_FOOT_M = 0.3048
_UUID = re.compile(r"\{?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\}?", re.IGNORECASE)

Feature = tuple[Any, dict[str, Any]]
"""A GeoJSON geometry, and its attributes."""


def _shape(geometry: Any) -> Any:
    import shapely
    from shapely.geometry import shape

    try:
        if geometry["type"] == "Point":
            return shapely.points(float(geometry["coordinates"][0]), float(geometry["coordinates"][1]))
        return shapely.force_2d(shape(geometry))
    except Exception:  # Malformed geometry fails inside shapely in many ways.
        return None


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _floor(volume: dict[str, Any], limit: str, reference: str, unit: str) -> dict[str, float]:
    """Only a limit above the ground is sure to be over a UAV."""
    if not (isinstance(volume.get(limit), int | float) and volume.get(reference) == "AGL"):
        return {}
    return {FLOOR: volume[limit] * (_FOOT_M if str(volume.get(unit)).upper() == "FT" else 1.0)}


def _ed269_volumes(zone: dict[str, Any]) -> Iterator[Feature]:
    """A radius is taken as metres even where the heights are in feet, which errs on the safe side."""
    for volume in map(_table, zone["geometry"]):
        attributes = {name: value for name, value in zone.items() if name != "geometry"}
        attributes |= _floor(volume, "lowerLimit", "lowerVerticalReference", "uomDimensions")
        outline = _table(volume.get("horizontalProjection"))
        if outline.get("type") == "Circle":
            yield {"type": "Point", "coordinates": outline.get("center")}, attributes | {RADIUS: outline.get("radius")}
        else:
            yield outline, attributes


def _geojson_feature(entry: dict[str, Any]) -> Feature:
    geometry, attributes = _table(entry.get("geometry", entry)), dict(_table(entry.get("properties")))
    names = {name.strip(" @").lower() for name in attributes}
    has_a_better_name = names & {"name", "title"} and _UUID.fullmatch(str(entry.get("id")))
    if "id" in entry and "id" not in names and not has_a_better_name:
        attributes["id"] = entry["id"]
    if "radius" in _table(geometry.get("extent")):
        attributes[RADIUS] = geometry["extent"]["radius"]
    return geometry, attributes | _floor(_table(geometry.get("layer")), "lower", "lowerReference", "uom")


def _features(entries: list[dict[str, Any]]) -> Iterator[Feature]:
    yield from overpass.Answer(list(filter(overpass.is_element, entries))).features()
    for entry in filterfalse(overpass.is_element, entries):
        if isinstance(entry.get("geometry"), list):
            yield from _ed269_volumes(entry)
        else:
            yield _geojson_feature(entry)


def _declared_crs(declared: Any, source: str) -> str:
    try:
        properties = {"name": declared} if isinstance(declared, str) else declared["properties"]
        return str(properties.get("name") or f"EPSG:{properties['code']}")
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{source}: crs", f"{declared!r} is unknown", "Export the file in WGS 84.") from None


def _text(value: Any) -> str:
    """A list, as of ED-318's names in several languages, counts as its first entry."""
    value = value[0] if isinstance(value, list) and value else value
    return stored_value(value.get("text", value) if isinstance(value, dict) else value)


def read_json(text: str, source: str, limit: Limit) -> Layer:
    """Its one layer."""
    limit.check(text.count('"Feature"'), source)
    lines = (
        re.split(r"(?<=\})\s*\n\x1e?(?=\{)", text.strip("\x1e \n"))
        if re.match(r"\x1e?\{.*\}\s*\n\x1e?\{", text)
        else []
    )
    document = [parse_json(line, source) for line in lines] or parse_json(text, source)
    document = document if isinstance(document, dict) else {"features": document}
    entries = next((document[key] for key in ("features", "elements", "UASZoneList") if key in document), [document])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: features", "is not a list of features", "Export it as GeoJSON.")
    features = list(_features(entries))
    limit.check(len(features), source)
    rows = [{name: _text(value) for name, value in attributes.items()} for _, attributes in features]
    crs = _declared_crs(document["crs"], source) if document.get("crs") else "EPSG:4326"
    return Layer(source, [_shape(geometry) for geometry, _ in features], as_columns(rows), crs, ids_are_given=True)
