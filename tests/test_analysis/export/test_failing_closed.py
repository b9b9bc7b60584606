"""The export refuses what is unsafe, and nothing that it configures enters a zone or leaves the allowed heights."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import shapely
from pymavlink import mavparm, mavwp
from pyproj import Geod

import ilacsim
from tests import autopilot
from tests.exports import World, exported, notes_of, planned
from tests.support import FAULTS, LIGHT, MARKUP, case, contents, examples, places, run_command
from tests.terrain import ORIGIN, every_5_m, local_raster, on, rough

pytestmark = pytest.mark.usefixtures("without_forecasts", "without_pictures")

DEFAULTS = FAULTS / "defaults"
FLAT = {"terrain": {"flat": True}}


def to_one_post(post_m=(900, 300, 100), **keys):
    given = {"profile": "field", "origin": ORIGIN, "duration_s": 60, "users": places("u", [[800, 300, 1.5]]), **FLAT}
    given |= {"area": {"x_m": [0, 1000], "y_m": [0, 600]}, "fleet": {"base_m": [0, 300]}}
    return case(given | {"planner": {"fixed_uavs": places("uav", [post_m]), "grid_m": 100}}, **keys)


def first_warnings(folder):
    return re.findall(r"<li><b>(.*?)</b>", (folder / "crew.html").read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("keys", [{"profile": "paper", "fleet__battery_wh": 100}, FLAT])
def test_missions_over_unknown_ground_are_refused_until_that_is_accepted(keys, tmp_path):
    planned(case(DEFAULTS / "flat-ground.toml", planner__grid_m=100, **keys), tmp_path)
    for file_format in ("wpl", "qgc"):
        with pytest.raises(ilacsim.InputError, match=r"Give terrain\.path.*--accept flat-ground"):
            ilacsim.export(tmp_path, file_format, accept=["height"])
    assert not list(tmp_path.glob("export*"))
    assert run_command("export", tmp_path, "--format", "wpl", "--accept", "flat-ground").returncode == 0
    assert first_warnings(tmp_path / "export-wpl")[0].startswith("Accepted as flat-ground")


def test_a_sortie_of_five_hours_at_600_m_is_refused_for_both_reasons(tmp_path):
    planned(case(DEFAULTS / "endless-battery.toml", profile="paper", planner__grid_m=200), tmp_path)
    both = ["endless-battery", "height"]
    for accepted in ([], both[:1], both[1:]):
        with pytest.raises(ilacsim.InputError) as refusal:
            ilacsim.export(tmp_path, "wpl", accept=["flat-ground", *accepted])
        assert re.findall(r"--accept ([\w-]+)", str(refusal.value)) == [name for name in both if name not in accepted]
    with pytest.raises(ilacsim.InputError, match="Did you mean 'height'"):
        ilacsim.export(tmp_path, "wpl", accept=["heigth"])
    _, battery, height, *_ = first_warnings(ilacsim.export(tmp_path, "wpl", accept=["flat-ground", *both])[0].parent)
    assert "endless" in battery and "600 m above the ground, and the ceiling is 120 m" in height


@pytest.mark.parametrize(
    ("height_m", "ceiling_m", "is_refused"), [(120, 120, False), (121, 120, True), (150, 150, False)]
)
def test_only_a_flight_above_the_ceiling_needs_accepting(height_m, ceiling_m, is_refused, tmp_path):
    scenario = to_one_post((900, 300, height_m), fleet__ceiling_m=ceiling_m)
    notes = notes_of(ilacsim.export(planned(scenario, tmp_path), "wpl", accept=["flat-ground", "height"])[0].parent)
    assert ("Accepted as height" in notes) == is_refused


def test_the_crews_page_begins_with_what_was_accepted_the_doubts_and_the_airspeed(tmp_path):
    users = places("u", [[800, 300, 1.5]], rate_bps=1e9)
    scenario = to_one_post(
        users=users,
        fleet__speed_mps=14,
        notes=[MARKUP],
        planner__fixed_uavs=[{"id": MARKUP, "x_m": 900, "y_m": 300, "z_m": 100}],
    )
    folder = exported(scenario, tmp_path)
    accepted, doubt, *others = first_warnings(folder)
    assert accepted.startswith("Accepted as flat-ground") and "leaves out 1 user" in doubt
    assert any("must hold an airspeed of 14 m/s" in text for text in others)
    assert MARKUP not in (folder / "crew.html").read_text(encoding="utf-8")


def rooms_of(scenario, folder, every_s=1.0):
    """Of each mission, and of the failsafe's return from each moment of it; and the most that a return takes."""
    world, rooms, longest_m = World(scenario, folder), [], 0.0
    for flight in autopilot.fly_all(folder, scenario.origin):
        rooms.append(world.room(flight.track[:, 1:]))
        for corners_m in autopilot.failsafe_returns(folder, scenario.origin, flight, every_s):
            assert corners_m[-1] == pytest.approx(flight.track[0, 1:], abs=0.05), "it lands on its own spot"
            rooms.append(world.room(every_5_m(corners_m, 3.0)))
            longest_m = max(longest_m, np.hypot(*np.diff(corners_m[:, :2], axis=0).T).sum())
    return pd.DataFrame(rooms), longest_m


def test_a_failsafe_goes_round_the_zone_with_enough_in_its_battery(tmp_path):
    scenario = case(DEFAULTS / "failsafe-zone.toml", planner__grid_m=100, **FLAT)
    folder = exported(scenario, tmp_path, "qgc")
    rooms, longest_m = rooms_of(scenario, folder)
    assert rooms.to_a_zone_m.min() > 2 and rooms.highest_m.max() <= 120 and rooms.lowest_m.min() >= 60
    parameters = autopilot.parameters_of(folder)
    actions = [parameters[name] for name in ("BATT_FS_LOW_ACT", "FS_THR_ENABLE", "FS_GCS_ENABLE", "FS_DR_ENABLE")]
    assert actions == [6] * 4 and parameters["FENCE_ACTION"] == 5, "none of them is a straight return"
    # Against 8 m/s it makes 10 m/s over the ground; then it sinks 80 m at 5 m/s and 10 m at 0.5 m/s.
    cruise_w, hover_w = (900 / 168.49 * autopilot.rotor_w(speed_mps) + 60 for speed_mps in (18, 0))
    needed_wh = (longest_m / 10 * cruise_w + 36 * hover_w) / 3600
    spare_wh = (parameters["BATT_LOW_MAH"] - parameters["BATT_CRT_MAH"]) * 44.76 / 1000
    assert needed_wh < spare_wh < 1.4 * needed_wh
    px4 = pd.read_csv(folder / "px4.params", sep="\t", comment="#", header=None).set_index(2)[3]
    assert px4["RTL_TYPE"] == 2 and px4["BAT_EMERGEN_THR"] < px4["BAT_CRIT_THR"] < px4["BAT_LOW_THR"]
    assert px4["BAT_CRIT_THR"] * 526 == pytest.approx(parameters["BATT_LOW_MAH"] * 44.76 / 1000, abs=0.6)
    _, items = autopilot.items_of(folder / "uav1.plan")
    sortie = [item for item in autopilot.up_to_the_landing(items) if item[0] != autopilot.LAND_START]
    assert autopilot.items_of(folder / "uav1.px4.plan")[1] == sortie


def test_a_threshold_that_a_mission_will_reach_is_warned_of_with_a_reserve_that_avoids_it(tmp_path):
    keys = {"duration_s": 900, "fleet__battery_wh": 30, **LIGHT}
    notes = notes_of(exported(to_one_post(**keys), tmp_path))
    reserve = float(re.search(r"reach its threshold.*set fleet\.reserve to (0\.\d+)", notes)[1])
    assert "reach its threshold" not in notes_of(exported(to_one_post(**keys, fleet__reserve=reserve), tmp_path))


def test_a_near_post_gets_a_threshold_of_its_own_that_its_missions_do_not_reach(tmp_path):
    posts = places("uav", [[200, 300, 100], [3000, 300, 100]])
    scenario = to_one_post(
        planner__fixed_uavs=posts, area__x_m=[0, 3000], duration_s=2000, fleet__battery_wh=100, **LIGHT
    )
    folder, low_wh = exported(scenario, tmp_path, "qgc"), {}
    for name in ("arducopter", "battery-uav1", "battery-uav2"):
        loaded = mavparm.MAVParmDict()
        assert loaded.load(str(folder / f"{name}.param"), check=False)
        low_wh[name] = loaded["BATT_LOW_MAH"] * 14.8 / 1000
    left_wh = {"uav1": 100.0, "uav2": 100.0}
    for flight in autopilot.fly_all(folder, scenario.origin):
        left_wh[flight.row.post] = min(left_wh[flight.row.post], 100 - autopilot.energy_wh(flight))
    assert low_wh["battery-uav1"] < left_wh["uav1"] < low_wh["arducopter"] == low_wh["battery-uav2"] < left_wh["uav2"]
    assert "load the battery-POST file" in notes_of(folder) and "reach its threshold" not in notes_of(folder)
    assert "BAT_CRIT_THR" in (folder / "battery-uav1.params").read_text()


def random_place(seed, folder):
    """Hills with cliffs, zones of all shapes between the base and the posts, and posts from low to the ceiling."""
    rng = np.random.default_rng(seed)
    zones = []
    for x_m in (250, 450, 650):
        centre_m, size_m = [x_m, rng.uniform(100, 500)], rng.uniform(40, 90)
        corners = rng.integers(3, 40)
        angles_rad = (np.arange(corners) + rng.uniform(0, 0.4, corners)) * math.tau / corners
        star_m = centre_m + (size_m * rng.uniform(0.5, 1, corners) * [np.cos(angles_rad), np.sin(angles_rad)]).T
        zones.append(
            {"centre_m": centre_m, "radius_m": size_m} if rng.random() < 0.4 else {"polygon_m": star_m.tolist()}
        )
    posts_m = np.column_stack([rng.uniform(800, 1000, 3), [100, 300, 500], rng.choice([40, 60, 80, 120], 3)])
    keys = {"no_fly": zones, "fleet__altitudes_m": [40, 60, 80, 120], "planner__fixed_uavs": places("uav", posts_m)}
    keys |= {"fleet__battery_wh": 50, "duration_s": 500, **LIGHT}
    if seed % 3:
        relief_m, cell_m = rng.choice([60, 150, 300]), rng.choice([10, 30])
        keys |= on(local_raster(folder / "ground.tif", rough(seed, relief_m, 80 / cell_m), (-700, 1700), cell_m))
    return to_one_post(**keys | {"profile": "paper" if seed % 4 == 0 else "field"})


def fence_in_metres(folder, origin):
    """The inclusion, and all that is excluded, as Mission Planner reads them: a row 0 is home, and is dropped."""
    rows = [line.split("\t") for line in (folder / "fence.txt").read_text().splitlines()[1:]]
    rows, project = [row for row in rows if row[0] != "0"], autopilot.projection(origin)
    assert len(rows) == mavwp.MAVWPLoader().load(str(folder / "fence.txt")) <= 64
    shapes = {"5001": [], "5002": [], "5004": []}
    while rows:
        command, size = rows[0][3], float(rows[0][4])
        count = 1 if command == "5004" else int(size)
        own, rows = rows[:count], rows[count:]
        assert [(row[3], float(row[4])) for row in own] == [(command, size)] * count
        points_m = [project(float(row[9]), float(row[8])) for row in own]
        shapes[command].append(shapely.Point(points_m).buffer(size, 256) if count == 1 else shapely.Polygon(points_m))
    (inclusion,) = shapes["5001"]
    return inclusion, shapely.union_all(shapes["5002"] + shapes["5004"])


# 8 brakes past the corner of a zone, 29 on the slope beside a post at the ceiling, and 106 rounds a post's height up.
@pytest.mark.parametrize("seed", sorted({*range(1, examples(4) + 1), 8, 29, 106}))
@pytest.mark.long
def test_no_configured_flight_breaks_a_zone_the_ceiling_the_clearance_or_the_fence(seed, tmp_path):
    scenario = random_place(seed, tmp_path)
    folder = exported(scenario, tmp_path)
    rooms, _ = rooms_of(scenario, folder, every_s=1.7)
    assert rooms.to_a_zone_m.min() > 0.3 and rooms.highest_m.max() <= 120.01 and rooms.lowest_m.min() >= 30
    inclusion, excluded = fence_in_metres(folder, scenario.origin)
    # A circle's polygon stands up to 0.5 % outside it.
    assert excluded.buffer(0.5).covers(World(scenario, folder).zones.intersection(inclusion))
    for flight in autopilot.fly_all(folder, scenario.origin):
        returns_m = autopilot.failsafe_returns(folder, scenario.origin, flight, every_s=1.7)
        lines = [shapely.LineString(corners_m[:, :2]) for corners_m in (flight.track[:, 1:], *returns_m)]
        assert inclusion.buffer(-20).covers(lines).all() and not excluded.intersects(lines).any()
        assert flight.track[:, 3].max() - flight.track[0, 3] < autopilot.parameters_of(folder)["FENCE_ALT_MAX"] - 5


def test_zones_that_are_not_near_are_not_in_the_fence(tmp_path):
    scenario = case(DEFAULTS / "two-circles.toml", planner__grid_m=100, **FLAT)
    folder = exported(scenario, tmp_path, "qgc")
    assert fence_in_metres(folder, scenario.origin)[1].is_empty
    fence = json.loads((folder / "uav1.plan").read_text())["geoFence"]
    assert (len(fence["polygons"]), fence["circles"]) == (1, []) and len(fence["polygons"][0]["polygon"]) <= 16
    (flight,) = autopilot.fly_all(folder, scenario.origin)
    is_crossing = np.hypot(*(flight.track[:, 1:3] - flight.post_m[:2]).T) > 25
    is_crossing &= np.hypot(*(flight.track[:, 1:3] - flight.track[0, 1:3]).T) > 0.1
    assert flight.post_m[2] == 25 and flight.track[is_crossing, 3].min() >= 60


def test_a_circle_is_one_point_of_the_fence_in_both_formats(tmp_path):
    scenario = to_one_post(no_fly=[{"centre_m": [450, 320], "radius_m": 150}])
    folder = exported(scenario, tmp_path, "qgc")
    inclusion, excluded = fence_in_metres(folder, scenario.origin)
    assert excluded.bounds == pytest.approx((300, 170, 600, 470), abs=0.01)
    fence = json.loads((folder / "uav1.px4.plan").read_text())["geoFence"]
    (circle,), (polygon,) = fence["circles"], fence["polygons"]
    _, _, away_m = Geod(ellps="WGS84").inv(ORIGIN["lon_deg"], ORIGIN["lat_deg"], *circle["circle"]["center"][::-1])
    assert (circle["inclusion"], circle["circle"]["radius"], away_m) == (
        False,
        150,
        pytest.approx(math.hypot(450, 320)),
    )
    corners_m = np.transpose(autopilot.projection(scenario.origin)(*np.transpose(polygon["polygon"])[::-1]))
    assert polygon["inclusion"] and shapely.Polygon(corners_m).equals_exact(inclusion, 0.01)


def test_a_fence_that_no_autopilot_could_store_is_refused(tmp_path):
    sheds = [{"polygon_m": shapely.box(x_m, 315, x_m + 10, 325).exterior.coords[:-1]} for x_m in range(50, 850, 40)]
    with pytest.raises(ilacsim.InputError, match=r"the fence would take \d+ points.*PX4 stores 64"):
        exported(to_one_post(no_fly=sheds), tmp_path)


def test_arducopter_4_7_gets_the_same_values_by_its_own_names_in_metres(tmp_path):
    folder, new = exported(to_one_post(), tmp_path), mavparm.MAVParmDict()
    assert new.load(str(folder / "arducopter-4.7.param"), check=False)
    in_metres = {"WP_SPD": 18, "WP_SPD_UP": 2.5, "WP_SPD_DN": 5, "WP_ACC": 2.5, "WP_ACC_Z": 1, "WP_JERK": 1}
    in_metres |= {"LAND_SPD_MS": 0.5, "LAND_ALT_LOW_M": 10, "RTL_ALT_M": 60, "RTL_CLIMB_MIN_M": 0}
    in_metres |= {"LAND_SPD_HIGH_MS": 2.5, "WP_RADIUS_M": 1}
    old = autopilot.parameters_of(folder)
    assert {name: new[name] for name in new.keys() - old.keys()} == in_metres
    assert len(old) == len(new) and all(old[name] == new[name] for name in old.keys() & new.keys())
    assert [old[name] for name in ("WPNAV_SPEED", "WPNAV_JERK", "LAND_SPEED", "RTL_ALT")] == [1800, 1, 50, 6000]


def test_an_edited_mission_outlives_another_export_and_another_run(tmp_path):
    scenario = case(DEFAULTS / "small.toml", duration_s=60)
    ilacsim.plan(scenario, out=tmp_path)
    accept = ["flat-ground", "endless-battery"]
    mission = ilacsim.export(tmp_path, "wpl", accept=accept)[0]
    mission.write_text(mission.read_text().replace("100.0", "110.0"))
    before = contents(tmp_path)
    for again in (
        lambda: ilacsim.export(tmp_path, "wpl", accept=accept),
        lambda: ilacsim.simulate(scenario, out=tmp_path),
    ):
        with pytest.raises(ilacsim.InputError, match=r"uav1\.waypoints: has been edited"):
            again()
    assert contents(tmp_path) == before
