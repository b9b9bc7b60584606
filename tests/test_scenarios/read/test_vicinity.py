"""Picking one place out of a country's table or map."""

import gzip
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import shapely

import ilacsim
from ilacsim.scenarios import limits
from ilacsim.scenarios.read import text
from tests.published import written, zipped

LATITUDES = 36 + np.arange(-100, 101) / 1000
"""111 m apart, so that 7 lie within 400 m of the middle one."""
NEAR = {"around_deg": [36, 19], "radius_m": 400}


@pytest.fixture
def every_file_is_too_large(monkeypatch):
    monkeypatch.setattr(text, "_LARGE_BYTES", 0)
    monkeypatch.setattr(limits, "FILE_BYTES", replace(limits.FILE_BYTES, most=10))
    monkeypatch.setattr(limits, "FEATURES", replace(limits.FEATURES, most=50))


def country(tmp_path, name):
    stem, _, packing = name.partition("+")
    (folder := tmp_path / "files").mkdir()
    if stem.endswith(".csv"):
        (folder / stem).write_text("lat,lon\n" + "".join(f"{lat_deg:.4f},19\n" for lat_deg in LATITUDES))
    else:
        written(folder / stem, [shapely.Point(19, lat_deg) for lat_deg in LATITUDES], floors=[1] * len(LATITUDES))
    if packing == "gz":
        (tmp_path / f"{stem}.gz").write_bytes(gzip.compress((folder / stem).read_bytes()))
    return {"": folder / stem, "gz": tmp_path / f"{stem}.gz"}.get(packing) or zipped(tmp_path / "a.zip", folder)


def users_of(path, **keys):
    return ilacsim.load_scenario({"user_files": [{"path": str(path), **keys}]})


@pytest.mark.usefixtures("every_file_is_too_large")
@pytest.mark.parametrize("name", ["a.csv", "a.csv+zip", "a.gpkg", "a.gpkg+gz", "a.shp", "a.shp+zip"])
def test_only_the_place_is_read_and_its_rows_keep_their_numbers(name, tmp_path):
    path = country(tmp_path, name)
    scenario = users_of(path, **NEAR)
    unit, first = ("line", 99) if ".csv" in name else ("feature", 98)
    assert [user.id for user in scenario.users] == [f"{unit}-{first + row}" for row in range(7)]
    assert "Left out: 194 far away" in scenario.notes[0]
    with pytest.raises(ilacsim.InputError, match="has nothing within 400 m of latitude 19, longitude 36"):
        users_of(path, around_deg=[19, 36], radius_m=400)


@pytest.mark.usefixtures("every_file_is_too_large")
def test_a_countrys_map_of_stations_is_read_round_the_users(tmp_path):
    stations = [{"path": str(country(tmp_path, "a.fgb")), "within_m": 400}]
    scenario = ilacsim.load_scenario({"users": [{"id": "a", "lat_deg": 36, "lon_deg": 19}], "station_files": stations})
    assert len(scenario.stations) == 7


@pytest.mark.usefixtures("every_file_is_too_large")
def test_a_large_map_that_points_elsewhere_is_refused(tmp_path):
    path = country(tmp_path, "a.gpkg")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        sql = "CREATE VIRTUAL TABLE b USING VirtualOGR(other)"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'b', 'b', 0, ?)", [sql])
    with pytest.raises(ilacsim.InputError, match="points at other files"):
        users_of(path, **NEAR)


def test_a_small_map_gives_the_same_place(tmp_path):
    scenario = users_of(country(tmp_path, "a.geojson"), **NEAR)
    assert [user.id for user in scenario.users] == [f"feature-{number}" for number in range(98, 105)]


def test_a_service_area_is_cut_to_the_circle(tmp_path):
    written(tmp_path / "a.gpkg", [shapely.box(19, 35, 20, 37), shapely.box(21, 35, 22, 37)], name=["East", "Far"])
    (area,) = ilacsim.load_scenario({"service_areas": [{"path": str(tmp_path / "a.gpkg"), **NEAR}]}).service_areas
    assert shapely.Polygon(area.polygon_m).area == pytest.approx(np.pi * 400**2 / 2, rel=0.005)


def test_a_circle_needs_a_place_on_the_earth_and_a_radius(tmp_path):
    (tmp_path / "a.csv").write_text("x_m,y_m\n0,0\n")
    with pytest.raises(ilacsim.InputError, match="no known grid"):
        users_of(tmp_path / "a.csv", **NEAR)
    with pytest.raises(ilacsim.InputError, match="give both around_deg and radius_m"):
        users_of(tmp_path / "a.csv", around_deg=[36, 19])
