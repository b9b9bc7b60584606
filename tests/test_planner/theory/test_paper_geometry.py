import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ilacsim.analysis.reproduce import setting
from ilacsim.planner.theory.bounds import Bound
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.planner.theory.paper_geometry import (
    DegenerateGeometryError,
    StationGeometry,
    rate_circle_radius_m,
    station_coverage_m,
)
from ilacsim.scenarios.model.radio.rates import uplink_rate_bps
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import Radio
from tests.support import WIDE, outage_gain

seeds = st.integers(0, 2**32)


def random_geometry(seed):
    rng = np.random.default_rng(seed)
    user_m, station_m, variance_m2 = (
        rng.uniform(0, [600, 600, 40]),
        rng.uniform(0, [600, 600, 60], (3, 3)).T,
        rng.uniform(1, 5, 3),
    )
    return rng, station_m, variance_m2, StationGeometry(user_m, station_m, variance_m2)


def direct_opt_d(geometry, station_m, variance_m2, uav_m, uav_m2):
    anchor_m = np.concatenate([np.repeat(station_m[..., None], uav_m.shape[1], axis=2), uav_m[:, None]], axis=1)
    return Bound(
        anchor_m - geometry.user_m[:, None, None], np.append(variance_m2, uav_m2)[:, None] * np.ones(uav_m.shape[1])
    ).opt_d


@pytest.mark.parametrize(
    ("user_m", "printed", "digit"),
    [((250, 135, 10), 0.12, 0.01), ((100, 50, 10), 0.081, 0.001), ((0, 10, 10), 7.7e-3, 1e-4)],
)
def test_the_papers_limits(user_m, printed, digit):
    limit = setting.station_geometry(setting.paper_scenario(setting.WIDE), user_m).feasibility_limits[0]
    assert printed <= limit < printed + digit  # The paper cuts its digits off.


@given(seeds)
def test_regions_agree_with_direct_evaluation(seed):
    rng, station_m, variance_m2, geometry = random_geometry(seed)
    uav_m = np.vstack([rng.uniform(-1000, 1600, (2, 3000)), rng.choice([5, 100], 3000)])
    direct = direct_opt_d(geometry, station_m, variance_m2, uav_m, 1e-7)
    assert direct.max() <= max(geometry.feasibility_limits)
    for opt_d in max(geometry.feasibility_limits) * np.array([1e-3, 0.05, 0.5, 1.1]):
        clear = np.abs(direct / opt_d - 1) > 1e-3
        assert (geometry.region(opt_d, uav_m) == (direct >= opt_d))[clear].all()


@given(seeds)
def test_the_approximations_and_lemma_1(seed):
    rng, station_m, variance_m2, geometry = random_geometry(seed)
    uav_m, uav_m2 = rng.uniform(50, 600, (3, 20)), rng.uniform(0.01, 10)
    exact, first = direct_opt_d(geometry, station_m, variance_m2, uav_m, uav_m2), geometry.opt_d1(uav_m)
    assert 1 / (1 / first + 1 / geometry.opt_d2(uav_m, uav_m2)) == pytest.approx(exact, rel=1e-4)
    assert first / (1 + geometry.opt_d1_excess(uav_m2)) == pytest.approx(exact, rel=1e-4)


@given(seeds)
def test_the_corollary_gives_an_ellipse_whose_axes_end_on_the_edge(seed):
    rng, _, _, geometry = random_geometry(seed)
    with contextlib.suppress(DegenerateGeometryError):
        opt_d = rng.uniform(*geometry.corollary_range())
        try:
            ellipse = geometry.cones(opt_d)[int(geometry.c2 < 0)].ellipse(100)
        except DegenerateGeometryError as error:
            pytest.fail(str(error))
        turns = ellipse.angle_rad + np.arange(4) * np.pi / 2
        ends_m = np.array(ellipse.centre_m)[:, None] + [ellipse.major_m, ellipse.minor_m] * 2 * np.array(
            [np.cos(turns), np.sin(turns)]
        )
        assert geometry.opt_d1(np.vstack([ends_m, np.full(4, 100)])) == pytest.approx(opt_d, rel=1e-6)
        assert ellipse.major_m >= ellipse.minor_m


@given(st.floats(1e6, 3.19e6), st.floats(20, 90), st.sampled_from(["paper", "urban"]))
def test_the_rate_circle_is_conservative_and_the_coverage_exact(rate_bps, rise_m, environment):
    radio = Radio(environment=environment)
    links = LinkBudget.of(Scenario(radio=radio))
    gain = outage_gain(links, np.zeros(3), np.array([station_coverage_m(radio, rate_bps), 0, 0]))
    assert uplink_rate_bps(radio, gain) == pytest.approx(rate_bps)
    with contextlib.suppress(DegenerateGeometryError):
        radii_m = np.linspace(0, rate_circle_radius_m(radio, rate_bps, rise_m), 50)
        gain = links.model.air(np.zeros((3, 1)), np.array([radii_m, 0 * radii_m, 0 * radii_m + rise_m])).gain
        assert uplink_rate_bps(radio, gain).min() >= rate_bps * (1 - 1e-9)


def test_degenerate_geometry_gives_a_reason():
    def geometry(user_m, stations=WIDE):
        return StationGeometry(np.array(user_m, float), np.array(stations, float).T, np.ones(3))

    cone = geometry((250, 135, 10)).cones
    for words, call in {
        "at a station": lambda: geometry(WIDE[0]),
        "same direction": lambda: geometry((-50, 0, 30), [[0, 0, 30], [100, 0, 30], [300, 0, 30]]),
        "unbounded": lambda: geometry((0, 10, 10)).cones(1e-9)[1].ellipse(100),
        "no direction": lambda: cone(1e3)[0].ellipse(100),
        "opens away": lambda: cone(0.05)[1].ellipse(100),
        "out of reach": lambda: rate_circle_radius_m(Radio(), 5e6, 90),
    }.items():
        with pytest.raises(DegenerateGeometryError, match=words):
            call()
    level = geometry((250, 135, 30)).cones(0.5)[0].ellipse(100)  # At the stations' height it is a circle overhead.
    assert (*level.centre_m, level.major_m) == pytest.approx((250, 135, level.minor_m))
