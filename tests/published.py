"""Places and file writers for the tests of published files."""

import zipfile

import numpy as np
import pyogrio
import pytest
import shapely

from ilacsim.scenarios.coordinates import LocalFrame
from tests.support import CASES

FILES = CASES / "files"
SOMEONE = [{"id": "someone", "lat_deg": 36, "lon_deg": 19}]
PAIR = [(36, 19), (36.001, 19.002)]
SQUARE = [(36, 19), (36, 19.0002), (36.0002, 19.0002), (36.0002, 19)]
NODES = [{"type": "node", "id": number, "lat": lat, "lon": lon} for number, (lat, lon) in enumerate(SQUARE)]


def degrees(scenario, places):
    return LocalFrame(scenario.origin).to_degrees(*np.array([(place.x_m, place.y_m) for place in places]).T).T


def is_at(scenario, places, expected):
    return degrees(scenario, places) == pytest.approx(np.array(expected), abs=1e-6)


def written(path, shapes, crs="EPSG:4326", layer=None, **columns):
    values = [np.array(column, object if isinstance(column[0], str) else None) for column in columns.values()]
    options = {
        "crs": crs,
        "layer": layer,
        "geometry_type": shapes[0].geom_type,
        "driver": "OpenFileGDB" * (path.suffix == ".gdb") or None,
    }
    pyogrio.raw.write(path, shapely.to_wkb(shapes), values, list(columns), **options)
    return path


def zipped(path, folder):
    with zipfile.ZipFile(path, "w") as archive:
        for member in folder.rglob("*.*"):
            archive.write(member, f"product/{member.relative_to(folder)}")
    return path
