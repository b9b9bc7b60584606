import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import shapely
from pymavlink import mavwp
from pyproj import Geod

import ilacsim
from analysis.reproduce.studies import reproduce
from scenarios.coordinates import LocalFrame
from tests.support import case

MARKUP = "</script><script>window.hit=1</script>$_{"
ZONE = [[330, 200], [420, 200], [420, 330], [330, 330]]
UAVS = [{"id": "../../up", "x_m": 260, "y_m": 170, "z_m": 100}, {"id": "..\\..\\UP", "x_m": 300, "y_m": 260, "z_m": 80}]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    events = [{"at_s": 120, "type": "user_leaves", "id": MARKUP}, {"at_s": 200, "type": "station_down", "id": "bs1"}]
    scenario = case(
        name=MARKUP,
        users__u1__id=MARKUP,
        events=events,
        duration_s=300,
        origin={"lat_deg": -33.9, "lon_deg": 151.2},
        no_fly=[{"name": MARKUP, "polygon_m": ZONE}],
        planner__fixed_uavs=UAVS,
        fleet={"base_m": [500, 300], "battery_wh": 60, "position_error_m": 1},
    )
    return ilacsim.simulate(scenario, out=tmp_path_factory.mktemp("replay"))


def test_the_player_in_a_browser(run):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium")
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        page, problems, requests = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
        page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((run.folder / "report.html").as_uri())
        page.click("#play")
        expect(page.locator("#clock")).not_to_have_text("00:00", timeout=30_000)
        page.click("#play")
        expect(page.locator("#play")).to_have_text("Play")
        page.locator("#slider").fill("150")
        assert page.inner_text("#clock") == "02:30"
        assert page.inner_text("#status").startswith("Of 11 users, 11 have their rate")
        page.click("#events button:has-text('bs1: station down')")
        assert page.inner_text("#clock") == "03:20"
        assert "Stations up: 2 of 3" in page.inner_text("#status")
        assert MARKUP in page.inner_text("#events")
        assert (page.inner_text("h1"), page.evaluate("window.hit")) == (MARKUP, None)
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
    assert (problems, [url for url in requests if not url.startswith("data:")]) == (
        [],
        [(run.folder / "report.html").as_uri()],
    )


def test_the_report_says_that_the_paper_is_too_hopeful(tmp_path):
    ilacsim.simulate(case(fleet__position_error_m=1), out=tmp_path)
    assert "prediction is too hopeful" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_pymavlink_reads_the_missions_back(run):
    files = ilacsim.export(run.folder, "wpl")
    assert [path.parent for path in set(files)] == [run.folder / "export-wpl"] * 2
    for path, uav in zip(files, UAVS, strict=True):
        assert {line.count("\t") for line in path.read_text().splitlines()[1:]} == {11}
        loader = mavwp.MAVWPLoader()
        items = [loader.wp(index) for index in range(loader.load(str(path)))]
        loiter = next(item for item in items if item.command == 19)
        bearing_deg, _, length_m = Geod(ellps="WGS84").inv(151.2, -33.9, loiter.y, loiter.x)
        found_m = (length_m * np.sin(np.radians(bearing_deg)), length_m * np.cos(np.radians(bearing_deg)), loiter.z)
        assert found_m == pytest.approx((uav["x_m"], uav["y_m"], uav["z_m"]), abs=0.1)
        assert (items[1].command, items[-1].command, loiter.frame) == (22, 21, 3)
        route_m = (
            LocalFrame(run.scenario.origin)
            .to_metres(*np.array([(item.x, item.y) for item in items if item.frame != 2]).T)
            .T
        )
        assert not shapely.LineString(route_m).intersects(shapely.Polygon(ZONE))


def test_qgroundcontrol_plans_have_the_required_fields(run):
    plan = json.loads(ilacsim.export(run.folder, "qgc")[0].read_text())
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


def test_geojson_and_kml_hold_the_plan_and_the_tracks(run):
    features = json.loads(ilacsim.export(run.folder, "geojson")[0].read_text(encoding="utf-8"))["features"]
    uav = next(feature for feature in features if feature["properties"]["kind"] == "uav")
    assert uav["geometry"]["coordinates"] == pytest.approx(
        [run.plan.uavs[0].lon_deg, run.plan.uavs[0].lat_deg, 100], abs=1e-8
    )
    assert {feature["properties"]["kind"] for feature in features} == {
        "base",
        "station",
        "uav",
        "user",
        "no_fly",
        "track",
    }
    marks = ElementTree.parse(ilacsim.export(run.folder, "kml")[0]).findall(".//{*}Placemark")
    assert [mark.findtext("{*}name") for mark in marks] == [feature["properties"]["id"] for feature in features]


def test_a_local_scenario_is_not_exported_to_a_made_up_place(triangle_run, tmp_path):
    with pytest.raises(ilacsim.InputError, match="--origin"):
        ilacsim.export(triangle_run.folder, "wpl", out=tmp_path)
    assert ilacsim.export(triangle_run.folder, "wpl", out=tmp_path, origin_deg=(50, 7)) == [tmp_path / "uav1.waypoints"]


def test_reproduce_writes_each_figure_with_its_data(tmp_path):
    rows = reproduce([], tmp_path, draws=2)
    assert (
        len(list(tmp_path.glob("*.pdf")))
        == len(list(tmp_path.glob("*.png")))
        == len(list(tmp_path.glob("*.csv"))) - 1
        == 10
    )
    assert [float(ours) for study, _, _, ours in rows if study == "spheres"] == pytest.approx(
        [0.124, 0.0815, 7.77e-3], rel=5e-3
    )
    counts = pd.read_csv(tmp_path / "uavs-users.csv").pivot(index="users", columns="method", values="mean_uavs")
    assert (counts["ilp"] == counts.min(axis=1)).all()
