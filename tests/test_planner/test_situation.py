"""What the planner counts on."""

import numpy as np
import pytest

import ilacsim
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.scenarios.model.flight.airframe import propulsion_power_w
from tests.support import LIGHT_MPS, ONE_UAV, case, places, square


@pytest.mark.parametrize("anchors", ["one-uav", "all"])
def test_the_anchors_errors_are_in_the_prediction(anchors):
    turns = np.radians([90, 210, 330])
    stations = np.column_stack([300 + 250 * np.cos(turns), 300 + 250 * np.sin(turns), np.full(3, 1.5)])
    errors = {"fleet__position_error_m": 2, "radio__station_clock_error_s": 1e-8, "planner__anchors": anchors}
    overhead = places("uav", [[300, 300, 100]])
    (user,) = ilacsim.plan(
        square(places("u", [[300, 300, 1.5]]), stations, planner__fixed_uavs=overhead, **errors)
    ).users
    # Amid three level stations each horizontal axis has 2/3 of a station's variance, and the height 1/3 and the UAV's.
    station_m2 = (4e-17 + 1e-8**2) * LIGHT_MPS**2
    assert (user.horizontal_rmse_m**2, user.vertical_rmse_m**2) == pytest.approx(
        (4 * station_m2 / 3, station_m2 / 3 + 4), rel=0.005
    )


def test_an_anchor_too_weak_to_be_heard_is_not_counted_on():
    user = ilacsim.plan(case(radio__uav_power_w=1e-13, planner__fixed_uavs=ONE_UAV)).users[0]
    assert (user.anchors, user.vertical_rmse_m) == (("bs1", "bs2", "bs3"), None)


def test_a_full_fix_keeps_the_strongest_anchors():
    stations = [[200, 300, 30], [400, 300, 30], [300, 400, 30], [300, 190, 30], [0, 0, 30]]
    settings = {"positioning__max_anchors": 4, "planner__anchors": "all", "planner__fixed_uavs": ONE_UAV}
    scenario = square(places("u", [[300, 300, 1.5]]), stations, **settings)
    assert ilacsim.plan(scenario).users[0].anchors == ("bs1", "bs2", "bs3", "uav1")
    shadowed = ilacsim.plan(scenario, extra_loss_db=lambda _, anchor_m: 30 * np.isin(anchor_m[:, 0], [200, 400]))
    assert shadowed.users[0].anchors == ("bs3", "bs4", "bs5", "uav1")


def test_candidates_end_where_a_battery_can_just_get_back():
    area = {"x_m": [0, 20_000], "y_m": [0, 0]}
    candidate_m = candidate_positions_m(case(area=area, fleet={"battery_wh": 40, "base_m": [0, 0]}))
    fixed_j = 20 * propulsion_power_w(0, 5) + (20 + 60) * propulsion_power_w(0)  # Up, down, and a minute's hover.
    assert candidate_m[0].max() == pytest.approx(
        (0.85 * 40 * 3600 - fixed_j) / 2 / (propulsion_power_w(18) / 18), abs=10
    )


def test_a_geometry_too_curved_for_its_noise_is_doubted():
    def caveat(nlos_variance_s2):
        stations, uavs = [[290, 290, 5], [310, 290, 5], [300, 310, 5]], places("uav", [[300, 297, 100]])
        settings = {"radio__nlos_variance_s2": nlos_variance_s2, "planner__fixed_uavs": uavs}
        return ilacsim.plan(square(places("u", [[300, 297, 1.5]]), stations, **settings)).users[0].caveat

    assert (caveat(1e-19), "too curved" in caveat(1e-16)) == (None, True)  # 0.1 m and 3 m, on baselines of 20 m.


@pytest.mark.parametrize(("los_probability", "served"), [(0.92, True), (0.88, False)])
def test_a_rate_at_the_outage_tolerance_needs_its_line_of_sight_that_often(los_probability, served):
    elevation_deg = 15 + np.log(15 * los_probability / (1 - los_probability)) / 0.5
    users = places("u", [[260 + 98.5 / np.tan(np.radians(elevation_deg)), 170, 1.5]], rate_bps=2.6e6)
    plan = ilacsim.plan(square(users, np.zeros((0, 3)), planner={"air_rate": "outage", "fixed_uavs": ONE_UAV}))
    assert (not plan.unserved) == served
