"""A plan and its tracks are written here as map layers, in GeoJSON and KML."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, Literal, NamedTuple
from xml.etree import ElementTree

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping
from shapely.geometry.polygon import Polygon, orient

from ilacsim.analysis.report.wording import binding_text
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.schema.scenario import Scenario


class MapFeature(NamedTuple):
    """A feature is one thing on the map."""

    geometry: Literal["Point", "LineString", "Polygon"]
    points: list[list[float]]
    """Each has a longitude, a latitude and a height above the ground. A closed, anticlockwise ring has no heights."""
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Deployment:
    """A deployment is a plan in its scenario, with the tracks of a run."""

    scenario: Scenario
    plan: Plan
    tracks: dict[str, Any]
    frame: LocalFrame

    def lon_lat(self, points_m: Sequence[Sequence[Any]]) -> list[list[float]]:
        """Return the longitude and latitude of each point, and any third coordinate as it is."""
        table = np.array(points_m, float)
        table[:, :2] = self.frame.to_degrees(table[:, 0], table[:, 1])[::-1].T
        return table.round(9).tolist()

    def lat_lon(self, points_m: Sequence[Sequence[Any]]) -> list[list[float]]:
        """Return the latitude and longitude of each point, which is the order that ground stations use."""
        return [[lat_deg, lon_deg] for lon_deg, lat_deg, *_ in self.lon_lat(points_m)]

    def features(self) -> Iterator[MapFeature]:
        """Yield everything on the map."""
        yield self._point(*Airspace(self.scenario).base_m, 0.0, kind="base", id="base")
        for station in self.scenario.stations:
            attributes = station.model_dump(include={"id", "anchor", "serves"})
            yield self._point(station.x_m, station.y_m, station.z_m, kind="station", **attributes)
        for uav in self.plan.uavs:
            attributes = uav.model_dump(include={"id", "role", "uplink"})
            yield self._point(uav.x_m, uav.y_m, uav.z_m, kind="uav", **attributes, bound_by=binding_text(uav))
        for uav in self.plan.uavs if self.scenario.fleet.tether_m else ():
            yield self._point(uav.x_m, uav.y_m, 0.0, kind="vehicle", id=f"vehicle of {uav.id}", tether_m=uav.z_m)
        yield from self._links()
        yield from self._users()
        for zone in self.scenario.no_fly:
            ring = orient(Polygon(zone.polygon_m)).exterior
            yield MapFeature("Polygon", self.lon_lat(list(ring.coords)), {"kind": "no_fly", "id": zone.name})
        for area, promise in zip(self.scenario.service_areas, self.plan.service_areas, strict=False):
            ring = orient(Polygon(area.polygon_m)).exterior
            attributes = {"kind": "service_area", "id": area.name, "promised_share": promise.promised_share}
            yield MapFeature("Polygon", self.lon_lat(list(ring.coords)), attributes)
        for name, track in self.tracks.items():
            attributes = {"kind": "track", "id": name, "times_s": track["time_s"].round(2).tolist()}
            if self.scenario.has_terrain:
                attributes["elevation_m"] = track["elevation_m"].round(2).tolist()
            yield MapFeature("LineString", self.lon_lat(track[["x_m", "y_m", "z_m"]].to_numpy()), attributes)

    def _point(self, x_m: Any, y_m: Any, z_m: Any, /, **attributes: Any) -> MapFeature:
        if self.scenario.has_terrain:
            attributes["elevation_m"] = round(float(self.scenario.ground.elevation_m(x_m, y_m)) + z_m, 2)
        return MapFeature("Point", self.lon_lat([(x_m, y_m, z_m)]), attributes)

    def _links(self) -> Iterator[MapFeature]:
        place_m = self.plan.node_positions_m(self.scenario)
        for link in self.plan.backhaul.links if self.plan.backhaul else ():
            ends_m = [place_m[link.node], place_m[link.uplink]]
            attributes = {"kind": "backhaul", "id": f"{link.node} to {link.uplink}", **link.model_dump()}
            if self.scenario.has_terrain:
                attributes["elevation_m"] = self.scenario.ground.lifted_m(np.array(ends_m).T)[2].round(2).tolist()
            yield MapFeature("LineString", self.lon_lat(ends_m), attributes)

    def _users(self) -> Iterator[MapFeature]:
        predictions = {user.id: user for user in self.plan.users}
        unserved = {miss.user for miss in self.plan.unserved}
        for user in (user for user in self.scenario.users if not user.service_area):
            if planned := predictions.get(user.id):
                attributes = planned.model_dump(mode="json", exclude={"x_m", "y_m", "z_m", "elevation_m"})
                yield self._point(
                    planned.x_m, planned.y_m, planned.z_m, kind="user", **attributes, served=user.id not in unserved
                )
            else:
                yield self._point(user.x_m, user.y_m, user.z_m, kind="user", id=user.id)


def _polygon(points: list[list[float]]) -> Any:
    """Return a ring as a polygon, or in pieces if it crosses ±180°."""
    lon_deg, lat_deg = np.array(points).T
    whole = shapely.Polygon(np.column_stack([np.unwrap(lon_deg, period=360), lat_deg]))
    if np.abs(np.diff(lon_deg)).max() <= 180:
        return whole
    turned = [translate(shapely.make_valid(whole), turn) for turn in (-360, 0, 360)]
    pieces = shapely.get_parts(shapely.intersection(turned, shapely.box(-180, -90, 180, 90)))
    return shapely.MultiPolygon([orient(piece) for piece in pieces if piece.area])


def _cut_at_antimeridian(points: Floats) -> list[Floats]:
    """Cut rows that start with the longitude into parts that do not cross ±180°, interpolating the other columns."""
    parts = [[points[0]]]
    for start, end in pairwise(points):
        if abs(end[0] - start[0]) > 180:
            edge_deg = np.copysign(180, start[0])
            share = (edge_deg - start[0]) / (end[0] + 2 * edge_deg - start[0] or 1)
            rest = (start + share * (end - start))[1:].round(9)
            parts[-1].append([edge_deg, *rest])
            parts.append([[-edge_deg, *rest]])
        parts[-1].append(end)
    return [np.array(part) for part in parts]


def _feature(feature: MapFeature) -> dict[str, Any]:
    """Return a GeoJSON feature. Its geometry is flat, and the heights are among its properties."""
    kind, points, properties = feature
    if kind == "Polygon":
        shape = _polygon(points)
    elif kind == "Point":
        shape, properties = shapely.Point(points[0][:2]), properties | {"z_m": points[0][2]}
    else:
        along = {name: properties[name] for name in ("times_s", "elevation_m") if name in properties}
        parts = _cut_at_antimeridian(np.column_stack([points, *along.values()]))
        lines = [part[:, :2].tolist() for part in parts]
        shape = shapely.LineString(lines[0]) if len(lines) == 1 else shapely.MultiLineString(lines)
        properties = properties | dict(zip(("z_m", *along), np.concatenate(parts).T[2:].tolist(), strict=True))
    return {"type": "Feature", "properties": properties, "geometry": mapping(shape)}


def geojson_text(deployment: Deployment) -> str:
    """Return one collection of everything on the map."""
    collection = {"type": "FeatureCollection", "features": list(map(_feature, deployment.features()))}
    return json.dumps(collection, ensure_ascii=False)


_COLOURS = {
    "base": "ff000000",
    "vehicle": "ff000000",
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
        corners = np.column_stack([np.array(corners)[:, :2], feature.attributes["elevation_m"]]).tolist()
        mode = "absolute"
    points = " ".join(",".join(f"{value:.9f}".rstrip("0").rstrip(".") for value in point) for point in corners)
    if feature.geometry == "Polygon":
        _child(geometry, "outerBoundaryIs/LinearRing/coordinates", points)
    else:
        _child(geometry, "altitudeMode", mode)
        _child(geometry, "coordinates", points)


def kml_text(deployment: Deployment) -> str:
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
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
