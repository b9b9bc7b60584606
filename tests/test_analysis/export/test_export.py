import json
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from pymavlink import mavwp
from pyproj import Geod

import ilacsim
from scenarios.coordinates import LocalFrame
from tests.support import TWO_UAVS, ZONE


def test_pymavlink_reads_the_missions_back(replay_run):
    files = ilacsim.export(replay_run.folder, "wpl")
    assert [path.parent for path in set(files)] == [replay_run.folder / "export-wpl"] * 2
    for path, uav in zip(files, TWO_UAVS, strict=True):
        assert {line.count("\t") for line in path.read_text().splitlines()[1:]} == {11}
        loader = mavwp.MAVWPLoader()
        items = [loader.wp(index) for index in range(loader.load(str(path)))]
        loiter = next(item for item in items if item.command == 19)
        bearing_deg, _, length_m = Geod(ellps="WGS84").inv(151.2, -33.9, loiter.y, loiter.x)
        found_m = (length_m * np.sin(np.radians(bearing_deg)), length_m * np.cos(np.radians(bearing_deg)), loiter.z)
        assert found_m == pytest.approx((uav["x_m"], uav["y_m"], uav["z_m"]), abs=0.1)
        assert (items[1].command, items[-1].command, loiter.frame) == (22, 21, 3)
        route_m = (
            LocalFrame(replay_run.scenario.origin)
            .to_metres(*np.array([(item.x, item.y) for item in items if item.frame != 2]).T)
            .T
        )
        assert not shapely.LineString(route_m).intersects(shapely.Polygon(ZONE))


def test_qgroundcontrol_plans_have_the_required_fields(replay_run):
    plan = json.loads(ilacsim.export(replay_run.folder, "qgc")[0].read_text())
    assert (
        plan["fileType"],
        plan["version"],
        plan["mission"]["version"],
        plan["geoFence"]["version"],
        plan["rallyPoints"]["version"],
    ) == ("Plan", 1, 2, 2, 2)
    assert {
        "firmwareType",
        "vehicleType",
        "cruiseSpeed",
        "hoverSpeed",
        "globalPlanAltitudeMode",
        "plannedHomePosition",
    } <= plan["mission"].keys()
    for number, item in enumerate(plan["mission"]["items"], start=1):
        assert (item["type"], len(item["params"]), item["autoContinue"], item["doJumpId"]) == (
            "SimpleItem",
            7,
            True,
            number,
        )
    assert plan["geoFence"]["polygons"][0]["inclusion"] is False


def test_geojson_and_kml_hold_the_plan_and_the_tracks(replay_run):
    features = json.loads(ilacsim.export(replay_run.folder, "geojson")[0].read_text(encoding="utf-8"))["features"]
    uav = next(feature for feature in features if feature["properties"]["kind"] == "uav")
    assert uav["geometry"]["coordinates"] == pytest.approx(
        [replay_run.plan.uavs[0].lon_deg, replay_run.plan.uavs[0].lat_deg, 100], abs=1e-8
    )
    assert {feature["properties"]["kind"] for feature in features} == {
        "base",
        "station",
        "uav",
        "user",
        "no_fly",
        "track",
    }
    marks = ElementTree.parse(ilacsim.export(replay_run.folder, "kml")[0]).findall(".//{*}Placemark")
    assert [mark.findtext("{*}name") for mark in marks] == [feature["properties"]["id"] for feature in features]


def test_a_local_scenario_is_not_exported_to_a_made_up_place(triangle_run, tmp_path):
    with pytest.raises(ilacsim.InputError, match="--origin"):
        ilacsim.export(triangle_run.folder, "wpl", out=tmp_path)
    assert ilacsim.export(triangle_run.folder, "wpl", out=tmp_path, origin_deg=(50, 7)) == [tmp_path / "uav1.waypoints"]


def test_a_runs_figures_come_as_pdf(triangle_run, tmp_path):
    files = ilacsim.export(triangle_run.folder, "pdf", out=tmp_path)
    assert {path.stem for path in files} == {"map", "errors", "users", "rates", "timeline"}
    assert all(path.read_bytes().startswith(b"%PDF") for path in files)
