import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import ilacsim
from ilacsim.planner.evaluation.scan import Constraints
from ilacsim.planner.evaluation.service import choose_anchors
from ilacsim.planner.evaluation.situation import Situation, accuracy_of, accuracy_shortfall
from ilacsim.planner.theory.bounds import SAFE_EVIDENCE, Bound, second_root_evidence
from ilacsim.planner.theory.four_anchors import RIVAL_COST
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.scenarios.hooks import Hooks
from ilacsim.scenarios.model.radio.rates import uplink_rate_bps
from ilacsim.sim.positioning.kernel.root_evidence import AMBIGUITY_COST
from tests.support import CASES, TABLE, WIDE, case, outage_gain, places, square

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("row", list(csv.DictReader((CASES / "links.csv").read_text().splitlines())))
def test_links_of_a_separate_implementation(row):
    user_m, uav_m = (np.array([row[key].split()], float) for key in ("user_m", "uav_m"))
    stations = WIDE if row["stations"] == "wide" else TABLE
    scenario = square(places("u", user_m), stations, planner__fixed_uavs=places("uav", uav_m))
    user = ilacsim.plan(scenario).users[0]
    found = user.model_dump(include={"opt_d", "horizontal_rmse_m", "vertical_rmse_m"})
    links = LinkBudget.of(scenario)
    found["uav_rate_bps"] = uplink_rate_bps(scenario.radio, links.model.air(user_m.T, uav_m.T).gain)[0]
    found["best_station_rate_bps"] = uplink_rate_bps(scenario.radio, outage_gain(links, user_m.T, stations.T)).max()
    assert found == pytest.approx({key: float(row[key]) for key in found}, rel=1e-3)


@given(seeds, st.integers(4, 12))
def test_the_bound_is_the_papers_fim_for_any_number_of_anchors(seed, count):
    rng = np.random.default_rng(seed)
    offset_m, variance_m2 = rng.normal(0, 300, (3, count)), rng.uniform(0.1, 5, count)
    unit = offset_m / np.linalg.norm(offset_m, axis=0)
    jacobian, covariance_m2 = (unit[:, 1:] - unit[:, :1]).T, np.diag(variance_m2[1:]) + variance_m2[0]
    information = jacobian.T @ np.linalg.solve(covariance_m2, jacobian)
    bound = Bound(offset_m[..., None], variance_m2[:, None])
    assert bound.opt_d[0] == pytest.approx(np.linalg.det(information), rel=1e-6)
    assert bound.covariance_m2[..., 0] == pytest.approx(np.linalg.inv(information), rel=1e-5)


def test_singular_geometry_has_no_bound():
    level = Bound(np.array([[1.0, 0, -1, 0, 2], [0, 1, 0, -1, 2], [0, 0, 0, 0, 0]])[..., None] * 100, np.ones((5, 1)))
    assert (level.opt_d[0], level.vertical_rmse_m[0]) == (0, np.inf)


@given(
    seeds,
    st.sampled_from([2.0, 2.4]),
    st.sampled_from(["paper", "high-rise"]),
    st.sampled_from([None, lambda user_m, anchor_m: (user_m[:, 0] + 2 * anchor_m[:, 1]) / 60]),
)
def test_the_scan_kernel_agrees_with_the_general_formulas(seed, exponent, environment, loss):
    rng = np.random.default_rng(seed)
    users = places(
        "u", rng.uniform(0, [600, 600, 20], (6, 3)), rate_bps=2e6, opt_d=1e-3, horizontal_rmse_m=5, vertical_rmse_m=3
    )
    settings = {
        "radio__air_exponent": exponent,
        "radio__environment": environment,
        "fleet__position_error_m": rng.uniform(0, 2),
    }
    situation = Situation.of(
        square(users, rng.uniform(0, [600, 600, 50], (rng.integers(3, 7), 3)), **settings), Hooks.of(extra_loss_db=loss)
    )
    uav_m, stations = rng.uniform([0, 0, 40], [600, 600, 200], (6, 3)).T, situation.stations_beside_one_uav()
    exact = accuracy_of(stations.joined(situation.one_uav_each(uav_m, np.arange(6))).bound())
    scanned = np.diag(Constraints.of_accuracy(situation, stations.bound()).shortfall(uav_m))
    assert scanned == pytest.approx(accuracy_shortfall(situation.needs[1:], exact).max(axis=0), rel=1e-5)
    snr = 2 ** (situation.rate_at_bps(situation.links.model.air(situation.user_m, uav_m).gain) / 180e3) - 1
    assert np.diag(Constraints.of_rate(situation).shortfall(uav_m)) == pytest.approx(
        (2 ** (2e6 / 180e3) - 1) / snr, rel=1e-5
    )


def test_the_second_order_bias_is_that_of_a_real_estimator():
    anchor_m, true_m, variance_m2 = (
        np.vstack([WIDE, [150, 60, 60]]),
        np.array([120, 50, 1.5]),
        np.array([4, 4, 4, 0.01]),
    )
    noise_m = np.random.default_rng(1).normal(0, variance_m2**0.5, (100_000, 4))
    range_m = np.linalg.norm(anchor_m - true_m, axis=1) + np.vstack(
        [noise_m, -noise_m]
    )  # Pairs cancel the first order.
    found_m = ilacsim.solve_tdoa(anchor_m, range_m, variance_m2, heights_m=(-20, 20)).position_m
    bias_m = Bound((anchor_m - true_m).T[..., None], variance_m2[:, None]).curvature.bias_m[:, 0]
    assert found_m.mean(axis=0) - true_m == pytest.approx(bias_m, abs=0.05 * np.abs(bias_m).max())


@pytest.mark.parametrize(("limits_m", "plausible"), [((0, 100), True), ((0, 30), False)])
def test_the_mirror_root_of_coplanar_anchors(limits_m, plausible):
    anchor_m = np.array([[0, 0, 45], [90, 0, 45], [0, 80, 45], [70, 90, 45], [30, 20, 45]], float)
    offset_m = (anchor_m - [35, 35, 1.5]).T[..., None]
    evidence = second_root_evidence(
        case(positioning__height_limits_m=limits_m), offset_m, np.full((5, 1), 0.01), np.array([[0], [0], [1.5]])
    )
    assert (evidence[0] < SAFE_EVIDENCE) == plausible


def test_a_user_amid_a_ring_of_anchors_has_no_second_root():
    """Any step from inside the ring shortens some ranges and lengthens others, which no offset explains."""
    rng, shape = np.random.default_rng(1), (12, 20_000)
    angle_rad, reach_m = np.arange(12)[:, None] * np.pi / 6 + rng.uniform(0, 0.5, shape), rng.uniform(100, 2000, shape)
    offset_m = np.array([reach_m * np.cos(angle_rad), reach_m * np.sin(angle_rad), rng.uniform(20, 120, shape)])
    scenario, user_m = case(positioning__assumed_height_error_m=2), np.tile([[0], [0], [1.5]], shape[1])
    assert second_root_evidence(scenario, offset_m, rng.uniform(10, 400, shape), user_m).min() > SAFE_EVIDENCE


def test_the_kernel_chooses_the_uav_that_the_general_formulas_rank_first():
    assert RIVAL_COST == AMBIGUITY_COST
    rng = np.random.default_rng(1)
    situation = Situation.of(square(places("u", rng.uniform([0, 0, 1], [600, 600, 20], (400, 3))), TABLE))
    uav_m, sizes, shares = rng.uniform([0, 0, 60], [600, 600, 120], (6, 3)).T, [], []
    for uav in range(6):
        fix = situation.stations_beside_one_uav().joined(situation.one_uav_each(uav_m, np.full(400, uav)))
        evidence = second_root_evidence(situation.scenario, fix.offset_m, fix.variance_m2, situation.user_m)
        root = np.sqrt(np.maximum(evidence, 1))
        sizes.append(fix.bound().opt_d ** (-1 / 6))
        shares.append(ndtr((AMBIGUITY_COST / root - root) / 2))
    badness = np.array(sizes) * (1 + np.array(shares) / (1.001 - np.array(shares)) / 0.025)
    chosen = choose_anchors(situation, uav_m).index[3] - 3
    assert badness[chosen, np.arange(400)] == pytest.approx(badness.min(axis=0), rel=1e-4)
    assert (chosen != np.argmin(sizes, axis=0)).mean() > 0.05  # Second roots matter here.
