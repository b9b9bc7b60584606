"""The design wind, and a UAV that watches its real charge."""

import numpy as np
import pytest
import simpy

import ilacsim
from ilacsim.planner.deploy import plan_deployment
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.loading.load import pinned
from ilacsim.scenarios.model.flight.airframe import propulsion_power_w
from ilacsim.scenarios.model.flight.routes import router_for
from ilacsim.sim.fleet.dispatch import FleetOperations, sorties_of
from ilacsim.sim.simulation import Simulation
from ilacsim.sim.sizing import fleet_results
from tests.support import case, event, places

pytestmark = pytest.mark.usefixtures("without_forecasts")

SIDES_DEG = (0, 90, 180, 270)
HOVER_W = 168.5
"""Of Zeng, Xu and Zhang's airframe: 79.86 W for the blades' profile, and 88.63 W induced."""


def one_post(away_m, **keys):
    """It lies north of the base. The UAV has no inertia, so that energies can be worked out by hand."""
    post = {"id": "uav1", "x_m": 0, "y_m": away_m, "z_m": 100}
    base = {"users": places("u", [(0, away_m, 1.5)]), "planner": {"fixed_uavs": [post]}, "duration_s": 3000}
    return case(base | {"fleet": {"base_m": [0, 0], "battery_wh": 100, "design_wind_mps": 8}}, **keys)


def wind(speed_mps, from_deg):
    return {"wind": {"speed_mps": speed_mps, "from_deg": from_deg}}


def flown(scenario, plan, layouts=None):
    simulation = Simulation(scenario, (), layouts=layouts)
    simulation.run(plan)
    return simulation


def least_charge_wh(world):
    """From the tracks, with what is still to be flown home by those who are in the air at the end."""
    fleet = world.fleet
    points = [point for uav in fleet.uavs for point in uav.track.waypoints]
    points += [uav.itinerary.waypoints[-1] for uav in fleet.uavs if uav.itinerary]
    return fleet.settings.battery_wh - max(point.used_wh - point.charged_wh for point in points)


def test_the_stay_is_what_the_worst_side_leaves():
    """4 km take 222 s with the wind and 404 s against it, at 9.9 m/s. Climbing and descending take 20 s each."""
    scenario = one_post(4000)
    first = sorties_of(scenario, ilacsim.plan(scenario), with_reliefs=False)[0].itinerary
    flying_j = HOVER_W * (4000 / 18 + 4000 / 9.9 + 40) + 20 * 100
    assert first.leave_s - first.arrive_s == pytest.approx((85 * 3600 - flying_j) / HOVER_W, abs=1)


@pytest.mark.parametrize("bearing_deg", [0, 37, 200])
def test_reach_is_the_same_in_every_direction(bearing_deg):
    """As above, with a minute at the post. In still air it is 16 km."""
    reach_m = (85 * 3600 - HOVER_W * (60 + 40) - 20 * 100) / (HOVER_W * (1 / 18 + 1 / 9.9))
    away_m, angle_rad = np.array([0.995, 1.005]) * reach_m, np.radians(bearing_deg)
    x_m, y_m = away_m * np.sin(angle_rad), away_m * np.cos(angle_rad)
    assert router_for(one_post(100)).within_reach(x_m, y_m, [100]).tolist() == [[True, False]]
    assert router_for(one_post(100, fleet__design_wind_mps=0)).within_reach(x_m, y_m, [100]).all()


@pytest.mark.parametrize("keys", [{}, {"profile": "field"}, {"profile": "field", "fleet.speed_mps": 25}])
def test_the_allowance_covers_any_route_in_that_wind_from_any_side(keys):
    scenario, rng = one_post(100, **keys), np.random.default_rng(1)
    router = router_for(scenario)
    for from_deg in rng.uniform(0, 360, 40):
        windy = router_for(case(scenario, **wind(8, from_deg)))
        steps_m = rng.normal(0, [1, 1, 0.2], (5, 3)) * 10 ** rng.uniform(0, 3.5)
        route = list(map(tuple, np.cumsum(steps_m, axis=0).tolist()))
        assert windy.cost(route)[1] <= router.cost(route)[1] + router.allowance_wh(route).max() + 1e-9


def test_a_hover_in_wind_is_never_cheaper():
    assert propulsion_power_w(8) < 0.85 * HOVER_W
    assert router_for(one_post(100, **wind(8, 0))).airframe.hover_w == pytest.approx(HOVER_W, abs=0.05)


@pytest.mark.parametrize(
    "actual",
    [
        wind(12, 180),
        {"fleet": {"battery_wh": 70}},
        {"fleet": {"hover_w": 260, "payload_w": 40}},
        {"fleet": {"speed_mps": 9, "climb_mps": 1}},
    ],
)
def test_a_uav_turns_home_by_its_real_charge_whatever_was_believed(actual):
    scenario = one_post(2000, fleet__design_wind_mps=0, actual=actual)
    world = flown(scenario, ilacsim.plan(scenario)).world
    assert world.fleet.landed and not world.fleet.mishaps and not world.fleet.gaps
    assert least_charge_wh(world) == pytest.approx(0.15 * world.fleet.settings.battery_wh, abs=0.01)


def test_a_post_that_the_real_wind_puts_out_of_reach_is_not_flown_to():
    """Against 14 m/s the way home alone takes 2,000 s, and the battery hovers for 1,816 s."""
    scenario = one_post(8000, actual=wind(14, 180))
    world = flown(scenario, ilacsim.plan(scenario)).world
    assert [name for _, entity, name, _ in world.events if entity == "uav1"] == ["out_of_range"]


def test_an_empty_battery_is_noticed_apart_from_the_traffic_control(monkeypatch):
    env = simpy.Environment()
    fleet = FleetOperations(env, one_post(2000, fleet__size=1), lambda *_: None, lambda: None)
    monkeypatch.setattr(fleet.control, "_spare_s", lambda *_: 2500.0)
    fleet.set_posts(np.array([[0.0], [2000], [100]]), np.ones(1), "deploying")
    env.run(until=3000)
    assert [(mishap.kind, mishap.time_s) for mishap in fleet.mishaps] == [
        ("battery_empty", pytest.approx(100 * 3600 / HOVER_W, abs=15))
    ]


def test_a_design_wind_that_leaves_no_headway_is_refused():
    with pytest.raises(ilacsim.InputError, match=r"2 m/s more than fleet\.design_wind_mps"):
        one_post(100, fleet__speed_mps=9)


FAR_CAMPS = {
    "profile": "field",
    "duration_s": 4000,
    "users": places("camp", [(0, 6000, 1.5), (-5000, -3000, 1.5), (3000, 200, 1.5)], rate_bps=1e6, indoor="light"),
    "events": [event(900, "user_leaves", "camp2"), event(1700, "user_appears", "camp2")],
    "no_fly": [{"centre_m": [0, 3000], "radius_m": 900}],
    "radio": {"technology": "lte", "channels": 3},
    "positioning": {"period_s": 20.48},
    "fleet": {"base_m": [0, 0]},
    "planner": {"grid_m": 400},
}


@pytest.mark.parametrize("source", [FAR_CAMPS, pytest.param("valley", marks=pytest.mark.slow)], ids=["far", "valley"])
@pytest.mark.long
def test_a_field_plan_and_its_fleet_hold_in_8_mps_from_any_side_and_none_falls_in_14(source):
    scenario = pinned(with_users_drawn(case(source)))
    plan, layouts = plan_deployment(scenario), {}
    calm = flown(scenario, plan, layouts)
    size = fleet_results(calm)["fleet_for_this_run"]
    assert len(calm.world.plans) > 1 and size > len(plan.uavs)
    for speed_mps in (8, 14):
        for from_deg in SIDES_DEG:
            world = flown(case(scenario, fleet__size=size, actual=wind(speed_mps, from_deg)), plan, layouts).world
            assert least_charge_wh(world) >= 0.15 * 526 and not world.fleet.mishaps
            assert speed_mps == 14 or (world.fleet.landed and not world.fleet.gaps)
