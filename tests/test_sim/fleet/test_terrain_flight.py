import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pymavlink import mavwp
from pyproj import Geod

import ilacsim
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.scenarios.model.flight.airframe import propulsion_power_w
from ilacsim.scenarios.model.flight.routes import router_for
from tests.support import TRUSTED_CELLS, ZONE, case, event, examples, public_data
from tests.terrain import Reference, every_5_m, local_raster, on, ridge, rough

pytestmark = pytest.mark.usefixtures("without_forecasts")


def track_heights_m(run, reference):
    """Every 5 m along every track, but straight over the parking spot."""
    heights_m = []
    for _, track in run.tracks.groupby("uav"):
        corners_m = track[["x_m", "y_m", "elevation_m"]].to_numpy()
        assert track["z_m"].to_numpy() == pytest.approx(corners_m[:, 2] - reference.at(*corners_m.T[:2]), abs=0.01)
        if len(corners_m) > 1:
            x_m, y_m, elevation_m = every_5_m(corners_m).T
            away = np.hypot(x_m - x_m[0], y_m - y_m[0]) > 1e-6
            heights_m += (elevation_m - reference.at(x_m, y_m))[away].tolist()
    return np.array(heights_m)


def mission_heights_m(folder, reference):
    heights_m = []
    for path in ilacsim.export(folder, "wpl", accept=["endless-battery"]):
        loader = mavwp.MAVWPLoader()
        home, *items = (loader.wp(index) for index in range(loader.load(str(path))))
        assert (home.frame, home.z) == (0, pytest.approx(reference.at_degrees(home.x, home.y), abs=0.01))
        corners = np.array([(item.x, item.y, home.z + item.z) for item in items if item.frame == 3])
        lat, lon, elevation_m = every_5_m(
            corners, length=lambda a, b: Geod(ellps="WGS84").line_length([a[1], b[1]], [a[0], b[0]])
        ).T
        away = np.hypot(lat - home.x, lon - home.y) > 1e-8
        heights_m += (elevation_m - reference.at_degrees(lat, lon))[away].tolist()
    return np.array(heights_m)


@pytest.mark.long
@settings(max_examples=examples(3))
@given(
    seed=st.integers(0, 10**6),
    relief_m=st.sampled_from([40, 150, 400]),
    cell_m=st.sampled_from([5, 20, 60]),
    clearance_m=st.sampled_from([10, 30, 60]),
    with_zone=st.booleans(),
    battery_wh=st.sampled_from([None, 35]),
)
def test_nothing_comes_under_the_clearance(
    tmp_path_factory, seed, relief_m, cell_m, clearance_m, with_zone, battery_wh
):
    folder = tmp_path_factory.mktemp("rough")
    path = local_raster(folder / "t.tif", rough(seed, relief_m, max(60 / cell_m, 1)), cell_m=cell_m)
    scenario = case(
        **on(path, clearance_m=clearance_m),
        duration_s=700,
        positioning={"period_s": 10.24},
        no_fly=[{"polygon_m": ZONE}] * with_zone,
        fleet={"altitudes_m": [60, 120], "base_m": [560, 500], "battery_wh": battery_wh, "size": 12},
        planner={"grid_m": 40, "anchors": "all", "effort": 0.1},
        events=[event(12, "station_down", "bs1"), event(60, "station_down", "bs2"), event(300, "uav_down", "uav1")],
    )
    run = ilacsim.simulate(scenario)
    reference = Reference(path)
    assert track_heights_m(run, reference).min() >= clearance_m - 1e-3
    assert mission_heights_m(run.folder, reference).min() >= clearance_m - 1e-3
    assert (run.facts["fleet"]["least_separation"] or {"distance_m": 8})["distance_m"] >= 8 - 1e-6
    if battery_wh:
        assert run.tracks["battery_wh"].min() >= 0.15 * battery_wh - 1e-6
    for _, track in run.tracks.groupby("uav") if with_zone else ():
        assert not shapely.LineString(np.repeat(track[["x_m", "y_m"]], 2, axis=0)).intersects(shapely.Polygon(ZONE))


def route_m(path, post_m=(500, 300), **overrides):
    router = router_for(case(**on(path), fleet={"base_m": [100, 300], "altitudes_m": [100]} | overrides))
    post = (*post_m, router.on_ground(*post_m)[2] + 100)
    base = router.on_ground(100, 300)
    return router, np.array(router.to_post(base, post)), np.array(router.home(post, base))


def test_a_tall_hill_is_gone_round_and_a_long_ridge_is_crossed(tmp_path):
    cone = local_raster(
        tmp_path / "a.tif", lambda x_m, y_m: 100 + np.maximum(400 - 4 * np.hypot(x_m - 300, y_m - 300), 0)
    )
    _, out_m, back_m = route_m(cone)
    for corners_m in (out_m, back_m):
        assert np.abs(corners_m[:, 1] - 300).max() > 70
        assert corners_m[:, 2].max() == pytest.approx(200)
    wall = local_raster(tmp_path / "b.tif", ridge(310, 200, 100))
    _, out_m, _ = route_m(wall)
    assert out_m[:, 1] == pytest.approx(300)
    x_m, y_m, elevation_m = every_5_m(out_m[1:], 1.0).T
    heights_m = elevation_m - Reference(wall).at(x_m, y_m)
    assert 30 <= heights_m.min() < heights_m.max() <= 100 + 1e-6
    assert len(out_m) < 15


def test_a_climb_costs_the_work_against_gravity(tmp_path):
    router, *_ = route_m(local_raster(tmp_path / "t.tif", ridge(310, 10)))
    # At 5 m/s, 100 m up take 20 s, in which 200 m along is 10 m/s.
    duration_s, energy_wh = router.cost([(0, 0, 0), (200, 0, 100)])
    assert (duration_s, energy_wh * 3600) == pytest.approx((20, 20 * propulsion_power_w(10) + 20 * 100))
    assert router.cost([(200, 0, 100), (0, 0, 0)])[1] * 3600 == pytest.approx(20 * propulsion_power_w(10))
    assert router.cost([(0, 0, 0), (360, 0, 15)])[0] == pytest.approx(np.hypot(360, 15) / 18)


def test_a_battery_does_not_reach_over_a_mountain(tmp_path):
    fleet = {"base_m": [100, 300], "battery_wh": 12}
    assert candidate_positions_m(case(fleet=fleet))[0].max() == 600
    scenario = case(**on(local_raster(tmp_path / "t.tif", ridge(330, 600, 150))), fleet=fleet, planner__grid_m=50)
    candidate_m = candidate_positions_m(scenario)
    assert 150 < candidate_m[0].max() < 330
    router = router_for(scenario)
    base = router.on_ground(100, 300)
    for post in map(tuple, candidate_m.T.tolist()):
        _, energy_wh = router.cost(router.to_post(base, post) + router.home(post, base))
        assert energy_wh + 60 * propulsion_power_w(0) / 3600 <= 0.85 * 12


def test_no_route_crosses_unknown_ground(tmp_path):
    wall = [[290, -900], [310, -900], [310, 1500], [290, 1500]]
    scenario = case(
        **on(local_raster(tmp_path / "t.tif", ridge(0, 5))),
        no_fly=[{"polygon_m": wall}],
        fleet__base_m=[100, 300],
        planner__grid_m=100,
    )
    assert candidate_positions_m(scenario)[0].max() < 290
    with pytest.raises(ilacsim.InputError, match="crosses ground that is not known"):
        ilacsim.simulate(
            ilacsim.load_scenario(scenario, {"planner.fixed_uavs": [{"id": "a", "x_m": 500, "y_m": 300, "z_m": 100}]})
        )


def test_exports_carry_elevations_and_warn_without_them(tmp_path, caplog):
    keys = {"duration_s": 60, "fleet__base_m": [100, 300]}
    run = ilacsim.simulate(case(**on(local_raster(tmp_path / "t.tif", lambda x_m, _: 250 + x_m / 10)), **keys))
    mission = json.loads(ilacsim.export(run.folder, "qgc", accept=["endless-battery"])[0].read_text())["mission"]
    assert mission["plannedHomePosition"][2] == pytest.approx(260)
    features = json.loads(ilacsim.export(run.folder, "geojson")[0].read_text())["features"]
    by_kind = {feature["properties"]["kind"]: feature["properties"] for feature in features}
    uav = run.plan.uavs[0]
    assert (by_kind["uav"]["z_m"], by_kind["uav"]["elevation_m"]) == pytest.approx((100, 350 + uav.x_m / 10), abs=0.01)
    assert by_kind["track"]["elevation_m"][0] == 260
    assert "<altitudeMode>absolute" in ilacsim.export(run.folder, "kml")[0].read_text()
    assert "ground is unknown" not in caplog.text
    flat = ilacsim.simulate(case(origin=run.scenario.origin.model_dump(), **keys))
    ilacsim.export(flat.folder, "kml")
    assert "ground is unknown" in caplog.text


@pytest.mark.slow
def test_altenahr_is_served_and_flown_clear_of_its_gorge():
    path = public_data("ahr-terrain") / "ahr_srtm3_wgs84.tif"
    scenario = case(
        public_data("altenahr-flood") / "scenario.toml",
        terrain={"path": path},
        planner__air_rate="outage",
        duration_s=500,
        **TRUSTED_CELLS,
    )
    run = ilacsim.simulate(scenario)
    origin = scenario.origin
    reference = Reference(path, f"+proj=tmerc +lat_0={origin.lat_deg} +lon_0={origin.lon_deg} +ellps=WGS84")
    assert min(track_heights_m(run, reference).min(), mission_heights_m(run.folder, reference).min()) >= 30
    assert ilacsim.validate(run).summary["service"]["met"] >= 0.95 * 558
