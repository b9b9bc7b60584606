"""GeoJSON (RFC 7946)."""

import json
from typing import Any

from analysis.export.deployment import Deployment, Feature


def _feature(feature: Feature) -> dict[str, Any]:
    coordinates = {"Point": feature.points[0], "LineString": feature.points, "Polygon": [feature.points]}
    geometry = {"type": feature.geometry, "coordinates": coordinates[feature.geometry]}
    return {"type": "Feature", "properties": feature.attributes, "geometry": geometry}


def geojson_files(deployment: Deployment) -> dict[str, str]:
    """One collection of everything on the map."""
    collection = {"type": "FeatureCollection", "features": list(map(_feature, deployment.features()))}
    return {"deployment.geojson": json.dumps(collection, ensure_ascii=False)}
