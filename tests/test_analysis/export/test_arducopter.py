"""Exported missions, flown by ArduCopter's own code. With `-s`, each flight prints what was measured."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import shapely

import ilacsim
from tests import arducopter, autopilot
from tests.exports import World, exported, notes_of
from tests.support import FAULTS, LIGHT, case, places

pytestmark = pytest.mark.skipif(not arducopter.BINARY, reason="ARDUCOPTER does not name ArduCopter's simulator")
SPEED_UP = 100
OF_THE_SIMULATOR = LIGHT | {"fleet__battery_wh": 100}
MARGIN_S = 2 * 3 + 2.5
"""Between two UAVs, for starts that are 3 s off and for the error of our times."""


def flat():
    return case(
        FAULTS / "defaults" / "failsafe-zone.toml",
        terrain={"flat": True},
        duration_s=120,
        planner__grid_m=100,
        **OF_THE_SIMULATOR,
    )


def valley():
    """Its farthest post, at the highest of its altitudes, with a zone halfway there."""
    scenario = case("valley", planner__effort=0.3, duration_s=120, **OF_THE_SIMULATOR)
    base_m = np.array(scenario.fleet.base_m)
    post = max(ilacsim.plan(scenario).uavs, key=lambda uav: math.dist((uav.x_m, uav.y_m), base_m))
    zone = {"centre_m": ((base_m + np.array([post.x_m, post.y_m])) / 2).tolist(), "radius_m": 120}
    return case(
        scenario,
        no_fly=[zone],
        planner__fixed_uavs=places("uav", [[post.x_m, post.y_m, max(scenario.fleet.altitudes_m)]]),
    )


@pytest.fixture(scope="module", params=[flat, valley])
def export(request, tmp_path_factory):
    scenario = request.param()
    return scenario, exported(scenario, tmp_path_factory.mktemp("plan"))


def fly(export, folder, when=None, mishap=None):
    """Fly the first mission. The mishap strikes in a phase of it, where the straight way home crosses the zone."""
    scenario, files = export
    row, world = next(pd.read_csv(files / "launch-sheet.csv").itertuples()), World(scenario, files)
    home, items = autopilot.items_of(files / row.mission)
    with arducopter.copter_at(home, scenario.origin, folder) as copter:
        copter.load(files, row.mission)
        zero_s = copter.start(SPEED_UP) - row.start_s
        struck_s = math.nan
        if mishap:
            due_s = {"out": row.on_station_s - 50, "on station": row.on_station_s + 20, "home": row.leaves_s + 45}[when]
            copter.wait(lambda _: copter.now_s > zero_s + due_s - 15)
            copter.set("SIM_SPEEDUP", 5)
            copter.wait(lambda _: copter.now_s > zero_s + due_s)
            mishap(copter, autopilot.parameters_of(files))
            struck_s = copter.now_s - zero_s
            assert world.zones.intersects(shapely.LineString([copter.track[0][1:3], copter.track[-1][1:3]]))
            copter.set("SIM_SPEEDUP", SPEED_UP)
        copter.wait(lambda _: not copter.is_armed)
    track = np.array(copter.track)
    room = world.room(track[:, 1:], column_m=5)
    loiter = [item[0] for item in items].index(autopilot.LOITER) + 1
    said_s = {text: time_s - zero_s for time_s, text in copter.texts}
    late_s = {
        "on station": said_s.get(f"Reached command #{loiter - 1}", math.nan) - 1 - row.on_station_s,
        "leaving": said_s.get(f"Reached command #{loiter}", math.nan) - row.leaves_s,
        "touchdown": track[track[:, 3] > track[-1, 3] + 0.05][-1, 0] - zero_s - row.back_s,
    }
    return_s = row.back_s + late_s["touchdown"] - struck_s
    print(pd.Series(room._asdict() | late_s | {"home after the mishap": return_s}).round(1).to_dict())
    assert room.to_a_zone_m > 0 and room.lowest_m >= 30 and room.highest_m <= 120
    assert math.dist(track[0, 1:], track[-1, 1:]) < 2
    return copter, late_s, return_s


def said(copter, words):
    return any(words in text for _, text in copter.texts)


def test_a_mission_keeps_its_times(export, tmp_path):
    copter, late_s, _ = fly(export, tmp_path)
    assert np.abs(list(late_s.values())).max() < MARGIN_S
    assert copter.modes[-1] == arducopter.AUTO and not said(copter, "Failsafe") and not said(copter, "Breach")


def test_a_uav_whose_links_are_cut_finishes_its_mission(export, tmp_path):
    copter, late_s, _ = fly(export, tmp_path, "out", lambda copter, _: copter.cut_the_links())
    assert said(copter, "Radio Failsafe") and said(copter, "GCS Failsafe") and not said(copter, "Breach")
    assert np.abs(list(late_s.values())).max() < MARGIN_S


@pytest.mark.parametrize("when", ["out", "on station", "home"])
def test_a_uav_with_a_low_battery_comes_home_round_the_zone_in_time(export, when, tmp_path):
    def leave_only_the_threshold(copter, parameters):
        copter.set("BATT_CAPACITY", copter.used_mah + parameters["BATT_LOW_MAH"])

    copter, _, return_s = fly(export, tmp_path, when, leave_only_the_threshold)
    assert copter.modes[-1] == arducopter.AUTO_RTL and not said(copter, "critical") and not said(copter, "Breach")
    assert return_s <= int(re.search(r"takes at most (\d+) s", notes_of(export[1]))[1])


def test_a_uav_at_the_fence_retraces_its_flight(export, tmp_path):
    def lower_the_fence(copter, parameters):
        copter.set("FENCE_ALT_MAX", round(copter.track[-1][3] - copter.track[0][3] - 5))
        copter.wait(lambda _: arducopter.SMART_RTL in copter.modes, 30)
        copter.set("FENCE_ALT_MAX", parameters["FENCE_ALT_MAX"])

    copter, _, _ = fly(export, tmp_path, "on station", lower_the_fence)
    assert copter.modes[-1] == arducopter.SMART_RTL
