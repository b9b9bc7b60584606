"""A leg's time and energy, by ArduPilot's law for a leg and by the wind triangle."""

import numpy as np
import pytest

import ilacsim
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.scenarios.model.flight.airframe import propulsion_power_w
from ilacsim.scenarios.model.flight.routes import router_for
from tests.support import case, places, square

WEST_WIND = {"speed_mps": 8, "from_deg": 270}


def airframe(**keys):
    return router_for(case(**keys)).airframe


def end_of(leg):
    return leg.marks[-1].time_s, leg.marks[-1].energy_wh * 3600


@pytest.mark.parametrize(
    ("end_m", "kind", "duration_s"),
    [
        ((0, 0, 8), "flight", 1 + 33**0.5 + 0.3),  # w (w + 1) = 8, and the leg takes 2 (w + 1).
        ((900, 0, 0), "flight", 900 / 18 + 18 / 2.5 + 2.5 + 0.3),
        ((2, 0, 0), "flight", 4 + 0.3),  # The jerk alone limits it, to 1 m/s.
        ((0, 0, -10), "landing", 20 + 2 * 0.5**0.5 + 0.3),
    ],
)
def test_a_leg_from_rest_to_rest(end_m, kind, duration_s):
    assert end_of(airframe(profile="field").leg((0, 0, 0), end_m, kind))[0] == pytest.approx(duration_s)


def test_the_wind_slows_all_but_a_downwind_leg_and_saves_nothing():
    windy = airframe(wind=WEST_WIND)
    speeds_mps = [windy.ground_speed_mps(*heading) for heading in ((-1, 0), (0, 1), (1, 0))]
    assert speeds_mps == pytest.approx([10, (18**2 - 8**2) ** 0.5, 18], abs=0.1)
    assert end_of(windy.leg((0, 0, 9), (-900, 0, 9))) == pytest.approx((90, 90 * propulsion_power_w(18)))
    assert end_of(windy.leg((0, 0, 9), (900, 0, 9))) == pytest.approx((50, 50 * propulsion_power_w(18)))
    assert windy.hover_w == propulsion_power_w(0) > propulsion_power_w(8)


def test_the_wind_shortens_the_reach():
    """There and back along it takes 1/10 + 1/18 s a metre, in place of 2/18."""
    keys = {"area": {"x_m": [0, 20_000], "y_m": [0, 0]}, "fleet": {"base_m": [0, 0], "battery_wh": 40}}
    still_m, windy_m = (candidate_positions_m(case(**keys, **wind))[0].max() for wind in ({}, {"wind": WEST_WIND}))
    assert windy_m / still_m == pytest.approx(2 / 18 / (1 / 10 + 1 / 18), abs=0.005)


def test_a_wind_that_cannot_be_held_is_refused():
    with pytest.raises(ilacsim.InputError, match=r"wind.speed_mps.*cannot hold"):
        case(wind={"speed_mps": 17})


def test_a_heavier_airframe_and_its_radio_drain_the_battery():
    run = ilacsim.simulate(case(fleet__hover_w=900, fleet__payload_w=60, duration_s=200, positioning__period_s=10.24))
    (*_, arrival, end) = run.tracks.query("uav == 'uav1'").itertuples()
    assert (end.used_wh - arrival.used_wh) * 3600 / (end.time_s - arrival.time_s) == pytest.approx(960)


def test_a_round_zone_is_passed_with_few_stops():
    zone = {"centre_m": [300, 300], "radius_m": 250}
    scenario = square(places("u", [[0, 0, 1]]), no_fly=[zone], fleet__base_m=[20, 300], profile="field")
    router = router_for(scenario)
    route_m = np.array(router.to_post((20, 300, 0), (580, 300, 100)))[:, :2]
    assert len(route_m) <= 7 < len(router.airspace.route_m((20, 300), (580, 300)))
    assert router.airspace.is_clear(route_m[:-1].T, route_m[1:].T).all()
