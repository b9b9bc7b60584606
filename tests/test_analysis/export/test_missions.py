"""Exported missions, flown by `tests.autopilot` from the files alone."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import shapely
from pymavlink import mavwp
from pyproj import Proj

import ilacsim
from scenarios.hooks import NO_HOOKS
from scenarios.loading.load import pinned, store_scenario
from scenarios.loading.random_users import with_users_drawn
from tests import autopilot
from tests.support import CASES, MARKUP, ZONE, case, examples, places
from tests.terrain import LOCAL_CRS, ORIGIN, Reference, local_raster, on, ridge, rough

EXAMPLES = examples(5)
TWO_POSTS = places("uav", [[500, 300, 100], [100, 560, 100]])


def exported(scenario, folder, file_format="wpl"):
    """From a plan's folder, without the pages that take most of its time."""
    scenario = pinned(with_users_drawn(scenario))
    (folder / "plan.json").write_text(ilacsim.plan(scenario).to_json(), encoding="utf-8")
    store_scenario(scenario, NO_HOOKS, folder / "scenario.toml")
    return ilacsim.export(folder, file_format)[0].parent


def two_posts(**keys):
    given = {"origin": ORIGIN, "area": {"x_m": [0, 600], "y_m": [0, 600]}, "users": places("u", [[300, 300, 1.5]])}
    given |= {"planner": {"fixed_uavs": TWO_POSTS}, "fleet": {"base_m": [100, 300]}, "positioning": {"period_s": 10.24}}
    return case(given, **keys)


def notes_of(folder):
    return (folder / "read-before-flying.txt").read_text(encoding="utf-8")


def check_the_batteries(scenario, flights, starts_s):
    fleet, wind, ready_s = scenario.fleet, scenario.wind, {}
    from_rad = math.radians(wind.from_deg)
    wind_mps = -wind.speed_mps * np.array([math.sin(from_rad), math.cos(from_rad)])
    for flight, start_s in zip(flights, starts_s, strict=True):
        used_wh = autopilot.energy_wh(flight, wind_mps, (fleet.hover_w or 168.49) / 168.49, fleet.payload_w)
        assert used_wh <= fleet.battery_wh * (1 - fleet.reserve)
        assert start_s >= ready_s.get(flight.row.uav, -math.inf)
        ready_s[flight.row.uav] = start_s + flight.track[-1, 0] + used_wh * 3600 / fleet.charger_w


def check_the_flights(scenario, folder, draws=3):
    """Returns the least separation, the longest gap, and the worst landing time."""
    flights, fleet, rng = autopilot.fly_all(folder, scenario.origin), scenario.fleet, np.random.default_rng(1)
    off_s = max(abs(flight.row.start_s + flight.track[-1, 0] - flight.row.back_s) for flight in flights)
    least_m, gap_s = math.inf, -math.inf
    for _ in range(draws):
        errors_s = max(fleet.start_error_s, 3) * rng.choice([-1, 1, *rng.uniform(0, 1, 2)], len(flights))
        starts_s = errors_s + [flight.row.start_s for flight in flights]
        least_m = min(least_m, autopilot.least_separation_m(flights, starts_s))
        near_m = 1.5 * fleet.separation_m + 4
        gap_s = max(gap_s, autopilot.longest_gap_s(flights, starts_s, near_m, scenario.duration_s - errors_s.max()))
        if fleet.battery_wh:
            check_the_batteries(scenario, flights, starts_s)
    assert off_s < 0.5 and least_m >= fleet.separation_m - 0.01
    assert (gap_s > 0) <= ("Posts fall empty" in notes_of(folder))
    return least_m, gap_s, off_s


def random_fleet(seed, folder):
    rng = np.random.default_rng(seed)
    separation_m, altitudes_m = float(rng.choice([5, 8, 8, 15, 30])), [[100], [60, 90, 120], [50]][rng.integers(3)]
    posts = rng.choice(144, rng.integers(2, 13), replace=False)
    post_m = np.column_stack([25 + 50 * (posts % 12), 25 + 50 * (posts // 12), rng.choice(altitudes_m, len(posts))])
    hover_w = rng.choice([168.49, 168.49, 600])
    fleet = {
        "altitudes_m": altitudes_m,
        "separation_m": separation_m,
        "pads": int(rng.choice([1, 3, 10])),
        "launch_s": float(rng.choice([0, 5, 10])),
        "speed_mps": float(rng.choice([12, 18])),
        "climb_mps": float(rng.choice([3, 5])),
        "base_m": rng.uniform(20, 180, 2).tolist(),
        "battery_wh": rng.uniform(40, 100) * hover_w / 168.49,
        "hover_w": hover_w,
        "payload_w": float(rng.choice([0, 20])),
        "start_error_s": float(rng.choice([0, 3, 10])),
    }
    keys = {"origin": ORIGIN, "duration_s": 3000, "fleet": fleet, "area": {"x_m": [0, 600], "y_m": [0, 600]}}
    keys["wind"] = {"speed_mps": float(rng.choice([0, 8])), "from_deg": rng.uniform(0, 360)}
    keys["planner"] = {"fixed_uavs": places("uav", post_m), "grid_m": 100}
    if rng.random() < 0.4:
        keys["no_fly"] = [{"polygon_m": [[232, 190], [268, 190], [268, 450], [232, 450]]}]
    if seed % 3 == 0:
        keys |= on(local_raster(folder / "ground.tif", rough(seed, 120)))
    return case({"users": places("u", [[300, 300, 1.5]]), **keys})


def longest_gap_s(scenario, folder):
    return check_the_flights(scenario, folder)[1]


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    scenario = case("valley", planner__time_limit_s=3)
    return scenario, exported(scenario, tmp_path_factory.mktemp("valley"))


def test_the_valley_can_be_flown(valley):
    assert longest_gap_s(*valley) <= 0


@pytest.mark.parametrize(("name", "file_format"), [("flood", "wpl"), ("earthquake", "qgc")])
def test_the_bundled_stories_can_be_flown(name, file_format, tmp_path):
    scenario = case(name, planner__time_limit_s=2)
    assert longest_gap_s(scenario, exported(scenario, tmp_path, file_format)) <= 0


def test_the_papers_world_is_exported_with_an_autopilots_limits(tmp_path):
    scenario = case(
        CASES / "forty-users-1.toml", origin=ORIGIN, fleet__battery_wh=40, fleet__pads=3, planner__time_limit_s=2
    )
    folder = exported(scenario, tmp_path)
    assert longest_gap_s(scenario, folder) <= 0
    assert "With those, it takes" in notes_of(folder) and "In the scenario's own model, it takes" in notes_of(folder)


@pytest.mark.parametrize("seed", range(1, EXAMPLES + 1))
def test_random_fleets_can_be_flown_or_say_where_posts_fall_empty(seed, tmp_path):
    scenario = case(random_fleet(seed, tmp_path), profile="field", duration_s=2000)
    gap_s = longest_gap_s(scenario, exported(scenario, tmp_path))
    is_congested = min(scenario.fleet.altitudes_m) < 4 * scenario.fleet.separation_m
    assert gap_s <= 0 or is_congested


def test_a_fleet_that_is_too_small_is_said_to_be(tmp_path):
    scenario = two_posts(fleet__size=2, fleet__battery_wh=40, duration_s=1500)
    folder = exported(scenario, tmp_path)
    assert longest_gap_s(scenario, folder) > 60 and "To hold them all, it takes" in notes_of(folder)


@pytest.mark.parametrize("wind_mps", [0, 8])
def test_a_run_flies_what_its_missions_do(wind_mps, tmp_path):
    keys = {"wind": {"speed_mps": wind_mps, "from_deg": 70}, "fleet__battery_wh": 35, "no_fly": [{"polygon_m": ZONE}]}
    run = ilacsim.simulate(two_posts(profile="field", duration_s=1200, **keys), out=tmp_path)
    flights = autopilot.fly_all(ilacsim.export(tmp_path, "qgc")[0].parent, run.scenario.origin)
    launches = run.events.query("event == 'launch'")
    assert len(flights) > 4
    assert [flight.row.start_s for flight in flights][: len(launches)] == launches["time_s"].tolist()
    for flight in flights[: len(launches)]:
        track = run.tracks[run.tracks["uav"] == flight.row.uav]
        times_s = np.arange(flight.row.start_s, min(flight.row.back_s, 1200), 0.5)
        run_m = np.column_stack([np.interp(times_s, track["time_s"], track[axis]) for axis in ("x_m", "y_m", "z_m")])
        assert np.linalg.norm(run_m - flight.at(times_s - flight.row.start_s), axis=1).max() < 5


def heights_on_failsafe_returns_m(scenario, folder, reference):
    """From each second of each mission: up to the return altitude, and straight home."""
    parameters = autopilot.parameters_of(folder)
    assert parameters["RTL_CONE_SLOPE"] == 0 and parameters["RTL_ALT"] / 100 < parameters["FENCE_ALT_MAX"] - 5
    heights_m = []
    for flight in autopilot.fly_all(folder, scenario.origin):
        home_m, start_m = flight.track[0, 1:], np.unique(flight.at(np.arange(0, flight.track[-1, 0])), axis=0)
        level_m = np.maximum(start_m[:, 2], home_m[2] + parameters["RTL_ALT"] / 100)
        assert level_m.max() < home_m[2] + parameters["FENCE_ALT_MAX"]
        x_m, y_m = np.linspace(start_m[:, :2], home_m[:2], 400).transpose(2, 0, 1)
        heights_m.append((level_m - reference.at(x_m, y_m)).ravel())
    return np.concatenate(heights_m)


def test_every_failsafe_return_in_the_valley_keeps_the_clearance(valley):
    scenario, folder = valley
    crs = f"+proj=tmerc +lat_0={scenario.origin.lat_deg} +lon_0={scenario.origin.lon_deg} +ellps=WGS84"
    heights_m = heights_on_failsafe_returns_m(scenario, folder, Reference(folder.with_name("terrain.tif"), crs))
    assert heights_m.min() >= 30
    said_m = float(notes_of(folder).partition("It is up to ")[2].split()[0])
    assert heights_m.max() - 1 <= said_m <= heights_m.max() + 30


def test_a_return_over_a_ridge_and_a_zone_is_warned_of(tmp_path):
    path = local_raster(tmp_path / "ridge.tif", ridge(290, 150))
    scenario = two_posts(**on(path), no_fly=[{"name": MARKUP, "polygon_m": ZONE}], duration_s=300, profile="field")
    folder = exported(scenario, tmp_path)
    assert heights_on_failsafe_returns_m(scenario, folder, Reference(path)).min() >= 30
    assert "passes the allowed height of 100 m" in notes_of(folder) and f"zone {MARKUP!r}" in notes_of(folder)
    page = (folder / "crew.html").read_text(encoding="utf-8")
    assert MARKUP not in page and "No autopilot has flown" in page and "0:00:05" in page


def test_the_fence_holds_every_flight_in_both_formats(tmp_path):
    scenario = two_posts(no_fly=[{"polygon_m": ZONE}], duration_s=300)
    folder, loader = exported(scenario, tmp_path, "qgc"), mavwp.MAVWPLoader()
    corners = [loader.wp(index) for index in range(loader.load(str(folder / "fence.txt")))]
    inside = [(corner.x, corner.y) for corner in corners if corner.command == 5001]
    *zones, fence = json.loads((folder / "uav1.plan").read_text())["geoFence"]["polygons"]
    assert fence["inclusion"] and np.allclose(fence["polygon"], inside, atol=1e-5, rtol=0) and len(zones) == 1
    outline = shapely.Polygon(np.transpose(Proj(LOCAL_CRS)(*np.transpose(fence["polygon"])[::-1])))
    for flight in autopilot.fly_all(folder, scenario.origin):
        assert shapely.contains_xy(outline.buffer(-20), *flight.track[:, 1:3].T).all()
    px4 = pd.read_csv(folder / "px4.params", sep="\t", comment="#", header=None).set_index(2)
    assert px4.loc[["MPC_XY_VEL_MAX", "MPC_ACC_HOR", "GF_ACTION"], [3, 4]].to_numpy().tolist() == [
        [18, 9],
        [2.5, 9],
        [3, 6],
    ]
