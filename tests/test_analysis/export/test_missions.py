"""Exported missions, flown by `tests.autopilot` from the files alone."""

import math

import numpy as np
import pytest

import ilacsim
from tests import autopilot
from tests.exports import exported, notes_of
from tests.support import CASES, LIGHT, ZONE, case, examples, places
from tests.terrain import ORIGIN, local_raster, on, rough

pytestmark = pytest.mark.usefixtures("without_forecasts", "without_pictures")

EXAMPLES = examples(5)
TWO_POSTS = places("uav", [[500, 300, 100], [100, 560, 100]])


def two_posts(**keys):
    given = {"origin": ORIGIN, "area": {"x_m": [0, 600], "y_m": [0, 600]}, "users": places("u", [[300, 300, 1.5]])}
    given |= {"planner": {"fixed_uavs": TWO_POSTS}, "fleet": {"base_m": [100, 300]}, "positioning": {"period_s": 10.24}}
    return case(given | {"terrain": {"flat": True}}, **keys)


def check_the_batteries(scenario, flights, starts_s):
    fleet, wind, ready_s = scenario.fleet, scenario.wind, {}
    from_rad = math.radians(wind.from_deg)
    wind_mps = -wind.speed_mps * np.array([math.sin(from_rad), math.cos(from_rad)])
    for flight, start_s in zip(flights, starts_s, strict=True):
        used_wh = autopilot.energy_wh(flight, wind_mps, (fleet.hover_w or 168.49) / 168.49, fleet.payload_w)
        assert used_wh <= fleet.battery_wh * (1 - fleet.reserve)
        assert start_s >= ready_s.get(flight.row.uav, -math.inf)
        ready_s[flight.row.uav] = start_s + flight.track[-1, 0] + (fleet.swap_s or used_wh * 3600 / fleet.charger_w)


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
        "swap_s": 120 if seed % 2 else False,
        "payload_w": float(rng.choice([0, 20])),
        "start_error_s": float(rng.choice([0, 3, 10])),
    }
    keys = {"origin": ORIGIN, "duration_s": 3000, "fleet": fleet, "area": {"x_m": [0, 600], "y_m": [0, 600]}}
    keys["wind"] = {"speed_mps": float(rng.choice([0, 8])), "from_deg": rng.uniform(0, 360)}
    keys["planner"] = {"fixed_uavs": places("uav", post_m), "grid_m": 100}
    if rng.random() < 0.4:
        keys["no_fly"] = [{"polygon_m": [[232, 190], [268, 190], [268, 450], [232, 450]]}]
    keys |= {"profile": "field", "terrain": {"flat": True}}
    if seed % 3 == 0:
        keys |= on(local_raster(folder / "ground.tif", rough(seed, 120)), "field")
    return case({"users": places("u", [[300, 300, 1.5]]), **keys})


def longest_gap_s(scenario, folder):
    return check_the_flights(scenario, folder)[1]


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    scenario = case("valley", planner__effort=0.3)
    return scenario, exported(scenario, tmp_path_factory.mktemp("valley"))


def test_the_valley_can_be_flown(valley):
    assert longest_gap_s(*valley) <= 0


@pytest.mark.parametrize(("name", "file_format"), [("flood", "wpl"), ("earthquake", "qgc")])
@pytest.mark.long
def test_the_bundled_stories_can_be_flown(name, file_format, tmp_path):
    scenario = case(name, planner__effort=0.2, **({"duration_s": 14_400} if name == "flood" else {}))
    assert longest_gap_s(scenario, exported(scenario, tmp_path, file_format)) <= 0


def test_the_papers_world_is_exported_with_an_autopilots_limits(tmp_path):
    scenario = case(
        CASES / "forty-users-1.toml", origin=ORIGIN, fleet__battery_wh=40, fleet__pads=3, planner__effort=0.2
    )
    folder = exported(scenario, tmp_path)
    assert longest_gap_s(scenario, folder) <= 0
    assert "With those, the sheet uses" in notes_of(folder) and "The scenario's own model uses" in notes_of(folder)


@pytest.mark.parametrize("seed", range(1, EXAMPLES + 1))
@pytest.mark.long
def test_random_fleets_can_be_flown_or_say_where_posts_fall_empty(seed, tmp_path):
    scenario = case(random_fleet(seed, tmp_path), duration_s=2000)
    gap_s = longest_gap_s(scenario, exported(scenario, tmp_path))
    is_congested = min(scenario.fleet.altitudes_m) < 4 * scenario.fleet.separation_m
    assert gap_s <= 0 or is_congested


def test_a_fleet_that_is_too_small_is_said_to_be(tmp_path):
    scenario = two_posts(fleet__size=2, fleet__battery_wh=40, duration_s=1500, **LIGHT)
    folder = exported(scenario, tmp_path)
    assert longest_gap_s(scenario, folder) > 60 and "To hold them all, it takes" in notes_of(folder)


@pytest.mark.parametrize("wind_mps", [0, 8])
def test_a_run_flies_what_its_missions_do(wind_mps, tmp_path):
    keys = {"wind": {"speed_mps": wind_mps, "from_deg": 70}, "fleet__battery_wh": 200, "no_fly": [{"polygon_m": ZONE}]}
    run = ilacsim.simulate(two_posts(profile="field", duration_s=1200, **keys), out=tmp_path)
    flights = autopilot.fly_all(ilacsim.export(tmp_path, "qgc", accept=["flat-ground"])[0].parent, run.scenario.origin)
    launches = run.events.query("event == 'launch'")
    assert len(flights) > 4
    assert [flight.row.start_s for flight in flights][: len(launches)] == launches["time_s"].tolist()
    for flight in flights[: len(launches)]:
        track = run.tracks[run.tracks["uav"] == flight.row.uav]
        times_s = np.arange(flight.row.start_s, min(flight.row.back_s, 1200), 0.5)
        run_m = np.column_stack([np.interp(times_s, track["time_s"], track[axis]) for axis in ("x_m", "y_m", "z_m")])
        assert np.linalg.norm(run_m - flight.at(times_s - flight.row.start_s), axis=1).max() < 5
