"""Expected values are those of TS 36.101, TS 36.211, Al-Hourani and others, and Zeng and others."""

import numpy as np
import pytest
import shapely

from ilacsim.scenarios.model.flight.airframe import propulsion_power_w
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.signal.layout import index_spread
from ilacsim.scenarios.model.signal.technologies import layout_of
from ilacsim.scenarios.schema.settings import Positioning, Radio
from tests.support import case


def test_rotor_power():
    speeds_mps = np.arange(1, 30, 0.01)
    power_w = np.array([propulsion_power_w(speed) for speed in speeds_mps])
    assert propulsion_power_w(0) == pytest.approx(168.48, abs=0.02)
    assert (power_w.min(), speeds_mps[power_w.argmin()]) == pytest.approx((126.0, 10.2), abs=0.06)
    assert (power_w / speeds_mps).min() == pytest.approx(8.83, abs=0.005)


@pytest.mark.parametrize(("name", "mean_ns", "spread_ns"), [("EPA", 44, 43), ("EVA", 254, 357), ("ETU", 561, 991)])
def test_delay_profiles(name, mean_ns, spread_ns):
    delays_s, powers = propagation.delay_profile(Radio(multipath=name))
    mean_s = powers @ delays_s
    assert (1e9 * mean_s, 1e9 * np.sqrt(powers @ (delays_s - mean_s) ** 2)) == pytest.approx(
        (mean_ns, spread_ns), abs=0.6
    )


@pytest.mark.parametrize(
    ("name", "best_deg"), [("suburban", 20.34), ("urban", 42.44), ("dense-urban", 54.62), ("high-rise", 75.52)]
)
def test_presets_give_al_houranis_best_elevation(name, best_deg):
    radio, elevation = Radio(environment=name), np.radians(np.arange(10, 89, 0.01))
    los, factors = propagation.los_probability(radio, np.sin(elevation)), propagation.environment(radio)
    radius_db = 10 * np.log10(
        factors.los_attenuation**los * factors.nlos_attenuation ** (1 - los) * np.cos(elevation) ** 2
    )
    assert np.degrees(elevation[radius_db.argmax()]) == pytest.approx(best_deg, abs=0.02)


def nprs(**keys):
    return layout_of(Radio(), Positioning(**keys))


def test_psi():
    spreads = [index_spread(nprs().elements_per_subcarrier(shift, np.arange(1))) for shift in range(6)]
    assert spreads == pytest.approx([343.43, 329.71, 322.86, 322.86, 329.71, 343.43], abs=0.005)
    assert nprs().weakest_pattern().psi_s2 == pytest.approx(1.08968e-15, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("keys", "elements"),
    [({}, 28), ({"bitmap": ""}, 20), ({"mode": "in-band"}, 16), ({"mode": "in-band", "pbch_ports": 4}, 14)],
)
def test_resource_elements_of_a_subframe(keys, elements):
    assert nprs(**keys).elements_per_subcarrier(0, np.arange(1)).sum() == elements


@pytest.mark.parametrize(
    ("keys", "sent"),
    [
        ({"anchor_carrier": True}, [1, 2, 3, 6, 7, 8, 11, 12, 13, 14, 16, 17, 18, 19]),
        ({"bitmap": "0110000000"}, [1, 2, 11, 12]),
        ({"muting_a": "01"}, list(range(10, 20))),
        ({"bitmap": "1" + "0" * 19 + "01" + "0" * 18, "period_s": 0.16, "offset_eighths": 1}, [1]),
    ],
)
def test_subframes_that_carry_nprs(keys, sent):
    assert nprs(subframes=20, **keys).sent_subframes().tolist() == sent


def test_routes_take_the_short_way_round_a_zone():
    wall = [[200, -100], [220, -100], [220, 400], [200, 400]]
    airspace = Airspace(case(no_fly=[{"polygon_m": wall}], fleet__base_m=[0, 0]))
    route = shapely.LineString(airspace.route_m((0, 0), (420, 0)))
    assert not route.intersects(shapely.Polygon(wall))
    assert route.length == pytest.approx(2 * np.hypot(198, 102) + 24, abs=0.2)  # With 2 m of clearance.
    assert airspace.distance_from_base_m(np.array([420.0, 100]), np.zeros(2)) == pytest.approx([route.length, 100])
