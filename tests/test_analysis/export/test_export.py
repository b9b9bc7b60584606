import json
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
import shapely.geometry
from pymavlink import mavwp
from pyproj import Geod

import ilacsim
from ilacsim.scenarios.coordinates import LocalFrame
from tests.exports import ANY_GROUND_OR_BATTERY
from tests.support import TWO_UAVS, VERDICTS, ZONE, case, run_command


def test_pymavlink_reads_the_missions_back(replay_run):
    files = ilacsim.export(replay_run.folder, "wpl", accept=ANY_GROUND_OR_BATTERY)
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
    plan = json.loads(ilacsim.export(replay_run.folder, "qgc", accept=ANY_GROUND_OR_BATTERY)[0].read_text())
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
        [replay_run.plan.uavs[0].lon_deg, replay_run.plan.uavs[0].lat_deg], abs=1e-8
    )
    assert uav["properties"]["z_m"] == 100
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
        ilacsim.export(triangle_run.folder, "wpl", out=tmp_path, accept=ANY_GROUND_OR_BATTERY)
    assert ilacsim.export(
        triangle_run.folder, "wpl", out=tmp_path, origin_deg=(50, 7), accept=ANY_GROUND_OR_BATTERY
    ) == [tmp_path / "uav1.waypoints"]


def test_a_runs_figures_come_as_pdf(triangle_run, tmp_path):
    files = ilacsim.export(triangle_run.folder, "pdf", out=tmp_path)
    assert {path.stem for path in files} == {"map", "coverage", "errors", "users", "rates", "timeline"}
    assert all(path.read_bytes().startswith(b"%PDF") for path in files)


def test_no_coverage_map_silently_leaves_out_an_own_loss(tmp_path, without_pictures):
    scenario = case(duration_s=20, planner__fixed_uavs=TWO_UAVS)
    run = ilacsim.simulate(scenario, out=tmp_path, extra_loss_db=lambda *_: 10)
    names = {path.stem for path in ilacsim.export(run.folder, "pdf")}
    assert "map" in names and "coverage" not in names
    with pytest.raises(ilacsim.InputError, match="your own extra_loss_db"):
        ilacsim.export(run.folder, "geotiff")


def mission_items(folder):
    loader = mavwp.MAVWPLoader()
    path = ilacsim.export(folder, "wpl", accept=ANY_GROUND_OR_BATTERY)[0]
    return [loader.wp(index) for index in range(loader.load(str(path)))]


def flown_m(items, origin):
    placed = [item for item in items if item.frame != 2]
    east_m, north_m = LocalFrame(origin).to_metres([item.x for item in placed], [item.y for item in placed])
    return placed, np.column_stack([east_m, north_m, [item.z for item in placed]])


@pytest.fixture(scope="module")
def wall():
    return ilacsim.simulate(VERDICTS / "wall.toml")


def test_a_mission_that_cuts_every_corner_it_may_stays_outside_the_zone(wall):
    placed, points_m = flown_m(mission_items(wall.folder), wall.scenario.origin)
    radius_m = max(item.param2 or 10 for item in placed if item.command == 16 and item.seq)  # 0 is PX4's 10 m.
    assert (
        shapely.LineString(points_m[:, :2]).distance(shapely.Polygon(wall.scenario.no_fly[0].polygon_m)) > radius_m + 1
    )


def test_geojson_is_cut_at_the_antimeridian(wall):
    features = json.loads(ilacsim.export(wall.folder, "geojson")[0].read_text(encoding="utf-8"))["features"]
    by_kind = {feature["properties"]["kind"]: feature for feature in features}
    zone, track = (shapely.geometry.shape(by_kind[kind]["geometry"]) for kind in ("no_fly", "track"))
    assert all(part.bounds[2] - part.bounds[0] < 0.01 for part in (*zone.geoms, *track.geoms))
    assert Geod(ellps="WGS84").geometry_area_perimeter(zone)[0] == pytest.approx(30 * 240, rel=1e-3)
    level_m = np.hypot(*np.diff(wall.tracks[["x_m", "y_m"]], axis=0).T).sum()
    assert Geod(ellps="WGS84").geometry_length(track) == pytest.approx(level_m, abs=0.01)
    properties = by_kind["track"]["properties"]
    assert len(properties["z_m"]) == len(properties["times_s"]) == shapely.get_num_coordinates(track)
    assert not any(shapely.geometry.shape(feature["geometry"]).has_z for feature in features)


@pytest.mark.usefixtures("without_pictures")
def test_a_long_loiter_is_split(tmp_path):
    ilacsim.plan(case(VERDICTS / "stale-a.toml", duration_s=140_000), out=tmp_path)
    assert [item.param1 for item in mission_items(tmp_path) if item.command == 19] == [65_535, 65_535, 8930]


@pytest.mark.usefixtures("without_pictures")
def test_no_export_outlives_its_plan(tmp_path):
    folder = ilacsim.simulate(VERDICTS / "stale-a.toml", out=tmp_path / "runs" / "town").folder
    exported = [
        *ilacsim.export(folder, "wpl", accept=ANY_GROUND_OR_BATTERY),
        *ilacsim.export(folder, "qgc", out=folder / "for" / "pilot", accept=ANY_GROUND_OR_BATTERY),
    ]
    (folder / "export-wpl" / "notes.txt").write_text("mine")
    ilacsim.plan(VERDICTS / "stale-a.toml", out=folder / "another")
    (anothers,) = ilacsim.export(folder / "another", "wpl", accept=ANY_GROUND_OR_BATTERY)
    assert run_command("report", folder).returncode == 0
    assert all(path.exists() for path in exported)
    result = run_command("run", VERDICTS / "stale-b.toml", "--out", "runs/town", cwd=tmp_path)
    assert anothers.exists() and not any(path.exists() for path in exported)
    assert (folder / "export-wpl" / "notes.txt").read_text() == "mine"
    assert ("replaces the earlier run" in result.stdout, "Removed the wpl export" in result.stderr) == (True, True)
