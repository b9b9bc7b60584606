"""A tethered UAV rises straight from a vehicle, needs no relief, and is its own gateway."""

import json

import numpy as np
import pytest
import shapely

import ilacsim
from ilacsim.planner.search.candidates import candidate_positions_m
from tests import autopilot
from tests.exports import notes_of
from tests.support import case, event, places
from tests.terrain import ORIGIN, local_raster, on
from tests.towns import among

CAMPS = {
    "profile": "field",
    "origin": ORIGIN,
    "terrain": {"flat": True},
    "duration_s": 6 * 3600,
    "users": places("camp", [(0, 0, 1.5), (3000, 0, 1.5)], rate_bps=2e6, indoor="light"),
    "radio": {"technology": "lte", "shared": False},
    "positioning": {"period_s": 40.96},
    "planner": {"grid_m": 100},
    "fleet": {"tether_m": 70, "base_m": [-30_000, 0]},
}


def test_each_post_takes_one_uav_and_no_relay_however_far_the_base(tmp_path):
    run = ilacsim.simulate(case(CAMPS, backhaul={"range_m": 300, "gateways": "base"}), out=tmp_path)
    validation = ilacsim.validate(run)
    fleet, answer = validation.summary["fleet"], " ".join(validation.answer.sentences)
    assert [uav.z_m for uav in run.plan.uavs] == [70, 70] and not run.plan.unserved
    assert (fleet["fleet_for_this_run"], fleet["sorties"], fleet["batteries_needed"]) == (2, 2, None)
    assert "backhaul" not in set(run.rates["cause"]) and validation.summary["service"]["missed"] == 0
    assert "A vehicle must reach the place under each UAV" in answer and "battery" not in answer
    assert "no link" not in " ".join(headline.whole for headline in validation.headlines)
    for uav in run.plan.uavs:
        track = run.tracks[run.tracks["uav"] == uav.id]
        assert np.allclose(track[["x_m", "y_m"]], [uav.x_m, uav.y_m]) and track["z_m"].max() == 70

    folder = ilacsim.export(tmp_path, "qgc", accept=["flat-ground"])[0].parent
    for flight, uav in zip(
        sorted(autopilot.fly_all(folder, run.scenario.origin), key=lambda one: one.row.uav), run.plan.uavs, strict=True
    ):
        assert np.abs(flight.track[:, 1:3] - [uav.x_m, uav.y_m]).max() < 0.05 and flight.track[:, 3].max() <= 70.01
        assert flight.row.leaves_s >= 6 * 3600
    parameters = autopilot.parameters_of(folder)
    assert parameters["BATT_LOW_MAH"] == parameters["BATT_CRT_MAH"] == 0 and "tether of 70 m" in notes_of(folder)
    features = json.loads(ilacsim.export(tmp_path, "geojson")[0].read_text(encoding="utf-8"))["features"]
    under, over = (
        [one["geometry"] for one in features if one["properties"]["kind"] == kind] for kind in ("vehicle", "uav")
    )
    assert under == over and len(under) == 2


def test_a_mast_without_a_line_gets_one_through_a_tether():
    keys = {"stations": places("mast", [(0, 0, 30)]), "users": places("u", [(0, 50, 1.5)], rate_bps=1e5)}
    keys |= {
        "backhaul": {"range_m": 1000, "gateways": "base"},
        "duration_s": 60,
        "area": {"x_m": [0, 900], "y_m": [0, 100]},
    }
    plan = ilacsim.plan(case(CAMPS, **keys, planner__fixed_uavs=places("uav", [(900, 0, 70)])))
    assert plan.users[0].server == "mast1" and [(link.node, link.uplink) for link in plan.backhaul.links] == [
        ("mast1", "uav1")
    ]


def test_a_later_post_waits_for_its_vehicle():
    scenario = case(CAMPS, events=[event(300, "user_appears", "camp2")], fleet__base_m=[0, 0], duration_s=3000)
    run = ilacsim.simulate(scenario)
    post = max(run.plans[-1].uavs, key=lambda uav: uav.x_m)
    launch_s = run.events.query(f"event == 'launch' and entity == '{post.id}'")["time_s"].item()
    assert launch_s - run.plans[-1].time_s == pytest.approx(np.hypot(post.x_m, post.y_m) / 5 + 5, abs=3)
    aloft = run.tracks[run.tracks["z_m"] > 0].groupby("uav")[["x_m", "y_m"]]
    assert (aloft.nunique() == 1).all(axis=None)


@pytest.mark.parametrize("slope", [0, 0.02])
def test_no_vehicle_stands_in_the_sea_or_in_a_zone(slope, tmp_path):
    path = local_raster(tmp_path / "coast.tif", lambda x_m, y_m: np.where(x_m < 300, 0, 3 + slope * y_m))
    keys = {"users": places("u", [(320, 300, 1.5), (500, 400, 1.5)], rate_bps=1e5), **on(path, "field")}
    keys |= {"area": {"x_m": [0, 600], "y_m": [0, 600]}, "no_fly": [{"centre_m": [450, 150], "radius_m": 80}]}
    scenario = case(keys, fleet={"tether_m": 90, "altitudes_m": [60, 115]}, planner__grid_m=10)
    x_m, y_m, z_m = scenario.ground.lowered_m(candidate_positions_m(scenario))
    assert 300 < x_m.min() < 380 and np.hypot(x_m - 450, y_m - 150).min() > 80 and set(z_m) == {90}
    for post_m, cause in ((290, 300, 90), "over water"), ((500, 400, 91), "higher than its tether"):
        with pytest.raises(ilacsim.InputError, match=cause):
            case(scenario, planner__fixed_uavs=places("uav", [post_m]))
    with pytest.raises(ilacsim.InputError, match="3 m apart"):
        ilacsim.plan(case(scenario, planner__fixed_uavs=places("uav", [(500, 400, 90), (503, 400, 50)])))


def test_no_vehicle_stands_in_a_building(tmp_path):
    block = shapely.box(100, 100, 200, 200)
    scenario = among(tmp_path, [block], [12], [(50, 50, 1.5), (250, 250, 1.5)], fleet__tether_m=80, planner__grid_m=10)
    assert 15 < shapely.distance(block, shapely.points(candidate_positions_m(scenario)[:2].T)).min() < 40


def test_a_chain_of_hundreds_of_relays_is_refused():
    users = places("u", [(0, 0, 1.5), (400_000, 0, 1.5)], rate_bps=24e3)
    with pytest.raises(ilacsim.InputError, match="too many UAVs in one chain of relays"):
        ilacsim.plan({"users": users, "backhaul": {"range_m": 500, "gateways": "base"}})
