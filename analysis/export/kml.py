"""The map is written as KML 2.2."""

import re
from itertools import groupby
from typing import Any
from xml.etree import ElementTree

from analysis.export.deployment import Deployment, MapFeature

_COLOURS = {
    "base": "ff000000",
    "station": "ff555555",
    "uav": "ffb27200",
    "user": "ff739e00",
    "no_fly": "66005ed5",
    "service_area": "44a779cc",
    "backhaul": "ff94327b",
    "track": "ffe9b456",
}


def _child(parent: ElementTree.Element, path: str, text: str | None = None, **attributes: Any) -> ElementTree.Element:
    for tag in path.split("/"):
        parent = ElementTree.SubElement(parent, tag, attributes)
    parent.text = text and re.sub("[\x00-\x08\x0b-\x1f\ufffe\uffff]", "", text)
    return parent


def _add_placemark(folder: ElementTree.Element, feature: MapFeature) -> None:
    mark = _child(folder, "Placemark")
    _child(mark, "name", feature.attributes["id"])
    _child(mark, "styleUrl", "#" + feature.attributes["kind"])
    data = _child(mark, "ExtendedData")
    for name, value in feature.attributes.items():
        text = " ".join(map(str, value)) if isinstance(value, list) else "" if value is None else str(value)
        _child(_child(data, "Data", name=name), "value", text)
    geometry = _child(mark, feature.geometry)
    corners, mode = feature.points, "relativeToGround"
    if feature.geometry == "LineString" and "elevation_m" in feature.attributes:  # A leg is straight in elevation.
        corners = [
            [lon, lat, z_m] for (lon, lat, _), z_m in zip(corners, feature.attributes["elevation_m"], strict=True)
        ]
        mode = "absolute"
    points = " ".join(",".join(f"{value:.9f}".rstrip("0").rstrip(".") for value in point) for point in corners)
    if feature.geometry == "Polygon":
        _child(geometry, "outerBoundaryIs/LinearRing/coordinates", points)
    else:
        _child(geometry, "altitudeMode", mode)
        _child(geometry, "coordinates", points)


def kml_files(deployment: Deployment) -> dict[str, str]:
    """Return one document, with a folder for each kind of feature."""
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = _child(root, "Document")
    _child(document, "name", deployment.scenario.name)
    for kind, colour in _COLOURS.items():
        style = _child(document, "Style", id=kind)
        for part in ("IconStyle", "LineStyle", "PolyStyle"):
            _child(style, f"{part}/color", colour)
        _child(style, "BalloonStyle/displayMode", "hide")  # A balloon would render names as HTML.
    for kind, features in groupby(deployment.features(), lambda feature: feature.attributes["kind"]):
        folder = _child(document, "Folder")
        _child(folder, "name", kind)
        for feature in features:
            _add_placemark(folder, feature)
    ElementTree.indent(root)
    return {"deployment.kml": '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"}
