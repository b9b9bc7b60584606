"""Files as they are published. The right answers are those that came with the cases."""

import gzip
import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import ilacsim
from ilacsim.scenarios import limits
from tests.published import FILES, NODES, PAIR, SOMEONE, SQUARE, degrees, is_at, written, zipped

OPENCELLID = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n"


def users_of(path, **keys):
    return ilacsim.load_scenario({"user_files": [{"path": str(FILES / path), **keys}]})


def stations_of(path, **keys):
    return ilacsim.load_scenario({"users": SOMEONE, "station_files": [{"path": str(FILES / path), **keys}]})


@pytest.mark.parametrize(
    ("name", "expected", "note"),
    [
        ("same_name.kmz", [(36, 19), (36.001, 19.001), (36.002, 19.002)], "'name' repeat, so the rows are numbered"),
        ("overpass.geojson", PAIR, "id from '@id'"),
        ("hxl.csv", [(36, 19), (36.002, 19.003)], "2 rows read as users; position from 'longitude' and 'latitude'"),
        ("points_shp.zip", PAIR, "Left out: none"),
        ("points.gpkg", PAIR, "2 features"),
        ("wkt.csv", PAIR, "position from 'WKT'"),
        ("layers.kmz", [(50, 7), (50, 7.001)], ""),
        ("linked.kmz", [(50, 7), (50, 7.001)], ""),
        ("osm_height.geojson", PAIR, "'height' may be a building's"),
        ("null_geometry.geojson", [(50, 7)], "1 without a place (feature 2)"),
        ("track.kml", [(50, 7)], "1 without a place (feature 2)"),
        ("caltopo.json", [(36, 19)], "id from 'title'. Left out: 1 polygons or lines over 500 m"),
    ],
)
def test_users(name, expected, note, caplog):
    scenario = users_of(name)
    assert is_at(scenario, scenario.users, expected) and note in caplog.text
    assert {user.z_m for user in scenario.users} == {1.5} and len(caplog.records) == 1


def test_a_building_on_the_antimeridian():
    scenario = users_of("antimeridian.geojson")
    assert np.abs(degrees(scenario, scenario.users)[0]) == pytest.approx([16.7995, 180], abs=1e-6)
    assert np.abs(shapely.bounds(shapely.from_wkt(scenario.footprints))).max() < 120


def test_feet_need_a_crs(caplog):
    first, second, _ = users_of("xy_feet.csv", crs="EPSG:2248").users
    assert np.hypot(first.x_m - second.x_m, first.y_m - second.y_m) == pytest.approx(1000, abs=0.1)
    assert "if they are feet" not in caplog.text
    users_of("xy_feet.csv")
    assert "if they are feet" in caplog.text


def test_stations(caplog):
    assert len(stations_of("national_masts.csv").stations) == 3 and "1 over 50,000 m from every user" in caplog.text
    assert [np.hypot(mast.x_m, mast.y_m) < 1000 for mast in stations_of("utm.csv", crs="EPSG:32634").stations] == [
        True
    ] * 3
    late = stations_of("late_columns.csv")
    assert is_at(late, late.stations, [(36.004, 19.003)])
    with pytest.raises(ilacsim.InputError, match="`crs`"):
        stations_of("utm.csv")


def test_a_header_error_shows_the_header_and_the_nearest_match():
    with pytest.raises(
        ilacsim.InputError, match=r"(?s)line 1: .*'note', 'latitude', 'longiude'.*longiude: did you mean longitude\?"
    ):
        users_of("typo_header.csv")


@pytest.mark.parametrize("header", [OPENCELLID, ""])
def test_a_national_list_is_thinned_before_any_limit(header, tmp_path, monkeypatch, caplog):
    far = [f"LTE,1,1,1,{number},,{21 + number / 1e4:.4f},37,500,3,1,0,0,0\n" for number in range(30_000)]
    near = [f"LTE,1,1,2,{number},,19.00{number},36.01,500,3,1,0,0,0\n" for number in range(3)]
    (path := tmp_path / "262.csv.gz").write_bytes(gzip.compress("".join([header, *far, *near]).encode()))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", replace(limits.UNPACKED_BYTES, most=10_000))
    assert [station.id for station in stations_of(path).stations] == [f"LTE-1-1-2-{number}" for number in range(3)]
    assert "30,000 over 50,000 m" in caplog.text
    path.write_bytes(gzip.compress("".join([header, *far, *near, "LTE,1,1,2,9,,19,north,500,3,1,0,0,0\n"]).encode()))
    with pytest.raises(ilacsim.InputError, match=f"line {30_004 + bool(header)}, lat_deg"):
        stations_of(path)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.fgb", "a.gml", "a.gdb", "a.geojsonl"])
def test_other_formats_in_a_map_grid(name, tmp_path):
    to_grid = Transformer.from_crs("EPSG:4326", "EPSG:32634")
    (folder := tmp_path / "out").mkdir()
    shapes = shapely.points([to_grid.transform(*place) for place in PAIR])
    path = written(folder / name, shapes, "EPSG:32634", name=["Müller", "学校"], rate_bps=[1e5, np.nan])
    for source in [path] * path.is_file() + [zipped(tmp_path / "a.zip", folder)] * (name != "a.geojsonl"):
        scenario = users_of(source, rate_bps=2e5)
        users = sorted(scenario.users, key=lambda user: user.id)
        assert [(user.id, user.rate_bps) for user in users] == [("Müller", 1e5), ("学校", 2e5)] and is_at(
            scenario, users, PAIR
        )


def test_layers_and_where(product, caplog):
    with pytest.raises(ilacsim.InputError, match=r"(?s)3 layers: areaOfInterestA, builtUpA, transportationL.*`layer`"):
        users_of(product)
    scenario = users_of(product, layer="builtUpA", where={"damage_gra": ["destroyed", "Damaged"], "floors": [1, 2.0]})
    assert (
        is_at(scenario, scenario.users, [(36.00005, 19.00005), (36.00005, 19.00205)]) and len(scenario.footprints) == 4
    )
    assert "Left out: 1 by their damage_gra, 1 by their floors" in caplog.text
    for keys, message in (
        ({"layer": "builtUp"}, "Did you mean 'builtUpA'|Choose from"),
        ({"layer": "builtUpA", "where": {"damage_gra": "Destroid"}}, "Choose from Destroyed|Did you mean 'Destroyed'"),
        ({"layer": "builtUpA", "where": {"damage": "Destroyed"}}, "Did you mean 'damage_gra'"),
        ({"layer": "builtUpA", "columns": {"id": "name"}}, "duplicate id 'Unknown'"),
    ):
        with pytest.raises(ilacsim.InputError, match=message):
            users_of(product, **keys)
    assert len(users_of("same_name.kmz", where={"grading": ["Destroyed", "Damaged"]}).users) == 2


def test_overpass_answers_and_rows_without_a_place(tmp_path, caplog):
    nodes = [
        {"type": "node", "id": 1, "lat": 36, "lon": 19, "tags": {"name": "A"}},
        {"type": "node", "id": 2, "lat": 1, "lon": 1},
    ]
    way = {"type": "way", "id": 1, "center": {"lat": 36.001, "lon": 19.002}, "tags": {"building": "yes"}}
    (tmp_path / "a.json").write_text(json.dumps({"elements": [*nodes, way]}))
    (tmp_path / "a.csv").write_text("Camp,GPS latitude (DD),GPS longitude (DD)\nA,36,19\nB,,\nC,36.001,19.002\n")
    for name in ("a.json", "a.csv"):
        scenario = users_of(tmp_path / name)
        assert is_at(scenario, scenario.users, PAIR)
    assert "1 without a place (line 3)" in caplog.text


OTHER_TEXTS = {
    "a.osm": '<osm version="0.6"><node id="1" lat="36" lon="19"><tag k="amenity" v="school"/></node></osm>',
    "esri.json": json.dumps(
        {
            "geometryType": "esriGeometryPoint",
            "spatialReference": {"wkid": 4326},
            "features": [{"attributes": {"name": "a"}, "geometry": {"x": 19, "y": 36}}],
        }
    ),
    "topo.json": json.dumps(
        {
            "type": "Topology",
            "objects": {
                "a": {"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": [19, 36]}]}
            },
            "arcs": [],
        }
    ),
}


@pytest.mark.parametrize("name", OTHER_TEXTS)
def test_what_else_comes_with_gdal(name, tmp_path):
    (tmp_path / name).write_text(OTHER_TEXTS[name])
    scenario = users_of(tmp_path / name)
    assert is_at(scenario, scenario.users, PAIR[:1])


RING = [{"lat": lat, "lon": lon} for lat, lon in [*SQUARE, SQUARE[0]]]
BUILDING = {"id": 9, "tags": {"building": "yes"}}
OVERPASS_FORMS = {
    "way by its nodes": [{"type": "way", "nodes": [0, 1, 2, 3, 0], **BUILDING}, *NODES],
    "way with geometry": [{"type": "way", "nodes": [0, 1, 2, 3, 0], "geometry": RING, **BUILDING}],
    "way with a centre": [{"type": "way", "nodes": [0, 1], "center": {"lat": 36.0001, "lon": 19.0001}, **BUILDING}],
    "relation with geometry": [
        {"type": "relation", "members": [{"type": "way", "ref": 5, "role": "outer", "geometry": RING}], **BUILDING}
    ],
    "relation of two halves": [
        {"type": "relation", "members": [{"type": "way", "ref": ref, "role": "outer"} for ref in (5, 6)], **BUILDING},
        {"type": "way", "id": 5, "nodes": [0, 1, 2]},
        {"type": "way", "id": 6, "nodes": [2, 3, 0]},
        *NODES,
    ],
}


@pytest.mark.parametrize("form", OVERPASS_FORMS)
def test_a_building_in_each_form_of_overpass_answer(form, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"elements": OVERPASS_FORMS[form]}))
    scenario = users_of(tmp_path / "a.json")
    assert is_at(scenario, scenario.users, [(36.0001, 19.0001)])


def test_a_way_that_lacks_a_node_is_not_placed_by_the_others(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"elements": OVERPASS_FORMS["way by its nodes"][:-1]}))
    with pytest.raises(ilacsim.InputError, match="1 without a place"):
        users_of(tmp_path / "a.json")


def test_hashtags_tell_degrees_whatever_the_headers_are(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("Site,Y,X\n#loc+name,#geo+lat,#geo +lon\nA,36,19\nB,36.001,19.002\n")
    scenario = users_of(tmp_path / "a.csv")
    assert is_at(scenario, scenario.users, PAIR) and "position from 'X' and 'Y'" in caplog.text
