"""A zone is honoured as it is written, or its file is refused."""

import json
import zipfile

import numpy as np
import pytest
import shapely

import ilacsim
from ilacsim.planner.deploy import with_plan
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.read.zones import floor_of
from ilacsim.scenarios.starter.template import starter_text
from tests.published import SOMEONE, written
from tests.support import FAULTS

ZONES = FAULTS / "zones"
NEAR = shapely.box(19.001, 36.001, 19.002, 36.002)


def fault(name, overrides=(), **keys):
    people = ZONES / ("people.csv" if name.endswith(".geojson") else "hills.csv")
    files = {"user_files": [{"path": str(people)}], "no_fly_files": [{"path": str(ZONES / name), **keys}]}
    return ilacsim.load_scenario({"fleet": {"altitudes_m": [80, 120]}, **files}, overrides)


def with_zones(path, users=SOMEONE, **keys):
    return ilacsim.load_scenario({"users": users, "no_fly_files": [{"path": str(path), **keys}]})


def geojson(tmp_path, *features):
    listed = [
        {"type": "Feature", "geometry": shape and shape.__geo_interface__, "properties": row} for shape, row in features
    ]
    (tmp_path / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": listed}))
    return tmp_path / "zones.geojson"


def forbids(scenario, lat_deg, lon_deg, east_m=0.0):
    x_m, y_m = LocalFrame(scenario.origin).to_metres(lat_deg, lon_deg)
    return not Airspace(scenario).allows(np.array(x_m + east_m), np.array(y_m))


def test_a_circle_beside_a_polygon_in_one_collection():
    scenario = fault("circle-and-polygon.json")
    assert forbids(scenario, 50.506, 6.506)
    assert forbids(scenario, 50.51, 6.5, east_m=299) and not forbids(scenario, 50.51, 6.5, east_m=310)


@pytest.mark.parametrize(("name", "count"), [("same-stem.zip", 2), ("split-ring.json", 2), ("no-restriction.json", 0)])
def test_init_reads_every_zone(name, count, tmp_path):
    text, flaw = starter_text(ZONES / "hills.csv", None, (), ZONES / name)
    (tmp_path / "town.toml").write_text(text)
    assert flaw is None and len(ilacsim.load_scenario(tmp_path / "town.toml").no_fly) == count


def test_a_radius_beside_heights_in_feet_is_the_larger_with_a_note():
    scenario = fault("radius-in-feet.json")
    assert forbids(scenario, 50.51, 6.5, east_m=999) and "feet" in scenario.notes[-1]


def test_an_answer_that_was_cut_short_is_refused_unless_the_rest_is_left_out():
    with pytest.raises(ilacsim.InputError, match=r'(?s)cut it short.*leave_out = \["the rest"\]'):
        fault("timed-out.json")
    assert "cut it short" in fault("timed-out.json", leave_out=["the rest"]).notes[-1]


def test_a_point_needs_a_radius_or_is_left_out_by_name():
    with pytest.raises(ilacsim.InputError, match=r'(?s)feature 1.*radius_m.*leave_out = \["Velm airstrip"\]'):
        fault("point-buffer.geojson")
    for keys in ({"columns": {"radius_m": "Bufferzone"}}, {"radius_m": 3000}):
        scenario = fault("point-buffer.geojson", {"fleet.base_deg": [10.001, 19.96]}, **keys)
        assert forbids(scenario, 10.001, 20.002, east_m=-2999) and not forbids(scenario, 10.001, 20.002, east_m=-3040)
    scenario = fault("point-buffer.geojson", leave_out=["Velm airstrip"])
    assert [zone.name for zone in scenario.no_fly] == ["Velm prison"] and "Velm airstrip" in scenario.notes[-1]
    with pytest.raises(ilacsim.InputError, match="Did you mean 'Velm airstrip'"):
        fault("point-buffer.geojson", leave_out=["Velm airstip"])


@pytest.mark.parametrize(
    ("row", "radius_m"),
    [
        ({"radius": 300}, 300),
        ({"radius_km": 0.3}, 300),
        ({"Radius (NM)": "0,2"}, 370.4),
        ({"radius": "1000 ft"}, 304.8),
        ({"radius": 0.2, "radius_unit": "NM"}, 370.4),
        ({"radius": 3}, None),
        ({"radius": "3 furlongs"}, None),
        ({"radius_m": -5}, None),
    ],
)
def test_a_radius_has_its_unit(tmp_path, row, radius_m):
    path = geojson(tmp_path, (shapely.Point(19.01, 36), row))
    if radius_m is None:
        with pytest.raises(ilacsim.InputError, match="no clear radius"):
            with_zones(path)
    else:
        scenario = with_zones(path)
        assert forbids(scenario, 36, 19.01, radius_m) and not forbids(scenario, 36, 19.01, radius_m + 10)


@pytest.mark.parametrize(
    ("shape", "words"),
    [(None, "may lie anywhere"), (shapely.LineString([(19, 36.01), (19.1, 36.01)]), "does not close")],
)
def test_a_feature_that_is_no_zone_is_refused_beside_good_ones(tmp_path, shape, words):
    path = geojson(tmp_path, (NEAR, {}), (shape, {}))
    with pytest.raises(ilacsim.InputError, match=f"feature 2.*{words}"):
        with_zones(path)
    assert len(with_zones(path, leave_out=["feature 2"]).no_fly) == 1


RING = [[19.001, 36.001], [19.002, 36.001], [19.002, 36.002], [19.001, 36.001]]
BROKEN = {
    "part.geojson": json.dumps({"type": "MultiPolygon", "coordinates": [[RING], [[*RING[:2], ["x", 36], RING[0]]]]}),
    **{
        f"{name}.kml": f"<kml><Placemark><Polygon><outerBoundaryIs><LinearRing><coordinates>19,36.1 {corner} 19.1,36.2"
        "</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></kml>"
        for name, corner in {"word": "x,36.1", "half": "19.1", "commas": "19,1,36,1", "two": ""}.items()
    },
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_corner_refuses_the_file(tmp_path, name):
    (tmp_path / name).write_text(BROKEN[name])
    with pytest.raises(ilacsim.InputError, match=r"(?s)feature 1.*cannot be read whole.*leave_out"):
        with_zones(tmp_path / name)


def test_labels_and_far_points_do_no_harm(tmp_path):
    features = (NEAR, {"name": "a"}), (NEAR.centroid, {"name": "a"}), (shapely.Point(19.5, 36), {"name": "far"})
    scenario = with_zones(geojson(tmp_path, *features))
    assert len(scenario.no_fly) == 1 and "2 points or lines without a radius" in scenario.notes[0]


def test_a_member_of_an_archive_that_is_not_read_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(written(tmp_path / "a.gpkg", [NEAR], name=["a"]), "a.gpkg")
        archive.write(geojson(tmp_path, (NEAR, {"name": "a"})), "a.geojson")
        archive.writestr("more.dxf", "0\nSECTION")
    with pytest.raises(ilacsim.InputError, match=r"more\.dxf"):
        with_zones(tmp_path / "a.zip")
    assert len(with_zones(tmp_path / "a.zip", leave_out=["more.dxf"]).no_fly) == 1


def test_holes_are_open(tmp_path):
    assert not fault("world-mask.geojson").no_fly
    abroad = shapely.box(-180, -90, 180, 90).difference(shapely.box(18.999, 35.99, 19.01, 36.01))
    scenario = with_zones(geojson(tmp_path, (abroad, {})))
    assert not forbids(scenario, 36, 19) and not forbids(scenario, 36.005, 19.009)
    assert forbids(scenario, 36, 18.9989) and forbids(scenario, 36.5, 19)
    assert Airspace(scenario).base_m == (0, 0)


def test_a_zone_across_the_date_line(tmp_path):
    path = geojson(
        tmp_path, (shapely.Polygon([(179.999, -17), (-179.99, -17), (-179.99, -16.99), (179.999, -16.99)]), {})
    )
    scenario = with_zones(path, [{"id": "a", "lat_deg": -16.995, "lon_deg": 179.99}])
    assert forbids(scenario, -16.995, 179.9995) and forbids(scenario, -16.995, -179.995)
    assert not forbids(scenario, -16.995, 179.99)


def test_a_chain_of_zones_is_kept_as_far_as_a_route_may_follow_it(tmp_path):
    wall = [(shapely.box(19.001, 36 + step / 100, 19.002, 36.01 + step / 100), {}) for step in range(-9, 9)]
    assert forbids(with_zones(geojson(tmp_path, *wall)), 36.085, 19.0015)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({}, (0, "ground")),
        ({"lower": "GND"}, (0, "ground")),
        ({"lowerLimit": "0", "lowerVerticalReference": "AMSL"}, (0, "ground")),
        ({"lowerLimit": "500 ft AGL"}, (152.4, "ground")),
        ({"floor": "4500FT MSL"}, (1371.6, "sea")),
        ({"lower": "FL 65"}, (1981.2 - 300, "sea")),
        ({"LOWER_VAL": "1000", "LOWER_UOM": "FT", "LOWER_CODE": "MSL"}, (304.8, "sea")),
        ({"lower_limit_altitude": "200", "lower_limit_unit": "m", "lower_limit_alt_ref": "AGL"}, (200, "ground")),
        ({"lowerLimit": '{"value": 1000, "unit": 1, "referenceDatum": 0}'}, (304.8, "ground")),
        ({"layer": '{"lower": 400, "lowerReference": "WGS84", "uom": "m"}'}, (290, "sea")),
        ({"lowerLimit": "500"}, None),
        ({"lowerLimit": "500 ft"}, None),
        ({"lowerLimit": "1.500 ft AGL"}, None),
        ({"lowerLimit": "500 ft AGL or 100 ft MSL"}, None),
    ],
)
def test_a_floor_needs_a_unit_and_a_reference(attributes, expected):
    floor = floor_of(attributes)
    assert (
        floor is None
        if expected is None
        else (floor.height_m, floor.above) == (pytest.approx(expected[0]), expected[1])
    )


def test_a_floor_that_is_not_clear_counts_from_the_ground(tmp_path):
    scenario = with_zones(geojson(tmp_path, (NEAR, {"name": "a", "lower": 900})))
    assert len(scenario.no_fly) == 1 and "count from the ground up: 1 (a)" in scenario.notes[0]
    assert not with_zones(geojson(tmp_path, (NEAR, {"floor_m": 900}))).no_fly


def test_a_floor_above_the_ground_applies_once_anything_flies_higher(tmp_path):
    scenario = fault("high-floor.geojson")
    assert not scenario.no_fly
    (tmp_path / "stored.toml").write_text(scenario_toml(scenario), encoding="utf-8")
    higher = ilacsim.load_scenario(tmp_path / "stored.toml", {"fleet.altitudes_m": [149]})
    assert forbids(higher, 10, 20) and not ilacsim.load_scenario(higher, {"fleet.altitudes_m": [100]}).no_fly
    with pytest.raises(ilacsim.InputError, match="no-fly zone"):
        with_plan(scenario, Plan(uavs=[{"id": "a", "x_m": 0, "y_m": 0, "z_m": 160}]))


def test_a_floor_above_the_sea_applies_where_the_ground_is_high_or_unknown(tmp_path):
    assert forbids(fault("airspace-floor.geojson"), 10, 20)
    # The ground rises eastwards by 0.2 m a metre, and is 1,371.6 - 121.5 m high at x = 250.
    heights = " ".join(f"{1200.1 + 0.2 * x_m:.1f}" for x_m in range(-1990, 2000, 20))
    header = "ncols 200\nnrows 200\nxllcorner -2000\nyllcorner -2000\ncellsize 20\n"
    (tmp_path / "slope.asc").write_text(header + "\n".join([heights] * 200))
    scenario = fault("airspace-floor.geojson", {"terrain": {"path": str(tmp_path / "slope.asc"), "crs": "local"}})
    allowed = Airspace(scenario).allows(np.array([-300.0, 150, 250, 400]), np.zeros(4))
    assert allowed.tolist() == [True, True, False, False]
    assert any("'Velm TMA' (from 1,372 m above the sea)" in text for text in scenario.assumptions())


def test_a_given_base_in_a_zone_is_refused_with_the_zone_named():
    with pytest.raises(ilacsim.InputError, match="Velm TMA"):
        fault("airspace-floor.geojson", {"fleet.base_deg": [10, 20]})


def kml_ring(west, south, east, north):
    corners = f"{west},{south} {east},{south} {east},{north} {west},{north}"  # It is left open, as people type it.
    return f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"


def test_kml_holes_that_share_one_boundary_are_all_open(tmp_path):
    outer = f"<outerBoundaryIs>{kml_ring(18.99, 35.99, 19.01, 36.01)}</outerBoundaryIs>"
    holes = kml_ring(18.999, 35.999, 19.0003, 36.001) + kml_ring(19.0005, 35.999, 19.002, 36.001)
    polygon = f"<Polygon>{outer}<innerBoundaryIs>{holes}</innerBoundaryIs></Polygon>"
    (tmp_path / "a.kml").write_text(f"<kml><Placemark>{polygon}</Placemark></kml>")
    closed = shapely.union_all([shapely.Polygon(zone.polygon_m) for zone in with_zones(tmp_path / "a.kml").no_fly])
    assert shapely.contains_xy(closed, [0, 36, 90], 0).tolist() == [False, True, False]  # 0.001° is 90 m.


@pytest.mark.parametrize("part", [f"<Polygon>{kml_ring(19, 36.1, 19.1, 36.2)}</Polygon>", "<Track/>", "<Point/>"])
def test_a_kml_part_that_gdal_drops_refuses_the_file(tmp_path, part):
    good = f"<Polygon><outerBoundaryIs>{kml_ring(19, 36.01, 19.01, 36.02)}</outerBoundaryIs></Polygon>"
    (tmp_path / "a.kml").write_text(f"<kml><Placemark><MultiGeometry>{good}{part}</MultiGeometry></Placemark></kml>")
    with pytest.raises(ilacsim.InputError, match="cannot be read whole"):
        with_zones(tmp_path / "a.kml")


def test_a_kml_ring_that_stands_alone_is_a_zone(tmp_path):
    (tmp_path / "a.kml").write_text(f"<kml><Placemark>{kml_ring(19.001, 36, 19.002, 36.001)}</Placemark></kml>")
    assert forbids(with_zones(tmp_path / "a.kml"), 36.0005, 19.0015)
