"""GeoJSON (RFC 7946) takes a third coordinate as above the ellipsoid, so our heights are the property `z_m`."""

import json
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from analysis.export.deployment import Deployment, MapFeature
from scenarios.arrays import Floats

Shape = tuple[dict[str, Any], dict[str, Any]]
"""A shape is a geometry, and the properties that go with its points."""


def _point(feature: MapFeature) -> Shape:
    ((lon_deg, lat_deg, z_m),) = feature.points
    return {"type": "Point", "coordinates": [lon_deg, lat_deg]}, {"z_m": z_m}


def _polygon(feature: MapFeature) -> Shape:
    lon_deg, lat_deg = np.array(feature.points).T
    whole = shapely.Polygon(np.column_stack([np.unwrap(lon_deg, period=360), lat_deg]))
    if np.abs(np.diff(lon_deg)).max() <= 180:
        return dict(mapping(whole)), {}
    world = shapely.box(-180, -90, 180, 90)
    pieces = shapely.get_parts(
        [translate(shapely.make_valid(whole), turn).intersection(world) for turn in (-360, 0, 360)]
    )
    return dict(mapping(shapely.MultiPolygon([orient(piece) for piece in pieces if piece.area]))), {}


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


def _track(feature: MapFeature) -> Shape:
    along = {name: feature.attributes[name] for name in ("times_s", "elevation_m") if name in feature.attributes}
    parts = _cut_at_antimeridian(np.column_stack([feature.points, *along.values()]))
    lines = [part[:, :2].tolist() for part in parts]
    geometry = shapely.LineString(lines[0]) if len(lines) == 1 else shapely.MultiLineString(lines)
    return dict(mapping(geometry)), dict(zip(("z_m", *along), np.concatenate(parts).T[2:].tolist(), strict=True))


def _feature(feature: MapFeature) -> dict[str, Any]:
    geometry, properties = {"Point": _point, "LineString": _track, "Polygon": _polygon}[feature.geometry](feature)
    return {"type": "Feature", "properties": feature.attributes | properties, "geometry": geometry}


def geojson_files(deployment: Deployment) -> dict[str, str]:
    """Return one collection of everything on the map."""
    collection = {"type": "FeatureCollection", "features": list(map(_feature, deployment.features()))}
    return {"deployment.geojson": json.dumps(collection, ensure_ascii=False)}
