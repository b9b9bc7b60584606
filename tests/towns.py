"""Towns for the tests, as shapely footprints with heights."""

import json

import numpy as np
import shapely
from shapely import affinity

from tests.support import case, places
from tests.terrain import ORIGIN


def write_footprints(path, footprints, properties):
    features = [
        {"type": "Feature", "properties": own, "geometry": shapely.geometry.mapping(shape)}
        for shape, own in zip(footprints, properties, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def table_of(path, footprints, heights_m, **keys):
    """The [buildings] of footprints in the scenario's own metres."""
    write_footprints(path, footprints, [{"height": float(height_m)} for height_m in heights_m])
    return {"path": str(path), "crs": "local", **keys}


def among(folder, footprints, heights_m, users_m, **overrides):
    """A level field scenario among buildings."""
    keys = {"origin": ORIGIN, "terrain": {"flat": True}, "users": places("u", users_m), "duration_s": 60}
    keys |= {"radio": {"technology": "lte"}, "buildings": table_of(folder / "town.geojson", footprints, heights_m)}
    return case(keys, **overrides)


def random_town(rng, size_m=(600, 400), block_m=50):
    """Turned blocks of all heights, some with a court, some as thin as a wall, and a few towers over the ceiling."""
    footprints = []
    for x_m, y_m in np.mgrid[0 : size_m[0] : block_m, 0 : size_m[1] : block_m].reshape(2, -1).T + block_m / 2:
        half_m = rng.uniform(0.2, 0.38, 2) * block_m * [1, rng.choice([1, 0.01], p=[0.9, 0.1])]
        shape = affinity.translate(shapely.box(*-half_m, *half_m), x_m, y_m)
        shape = shape.difference(shape.buffer(-8)) if rng.random() < 0.3 else shape
        footprints.append(affinity.rotate(shape, rng.uniform(-20, 20)))
    tall_m = rng.uniform(40, 150, len(footprints))
    return np.array(footprints), np.where(rng.random(len(tall_m)) < 0.08, tall_m, rng.uniform(6, 30, len(tall_m)))
