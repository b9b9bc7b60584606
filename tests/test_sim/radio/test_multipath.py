"""The estimator under multipath, and with an assumed height."""

import numpy as np
import pytest

import ilacsim
from tests.support import WIDE, case, errors_m

pytestmark = pytest.mark.usefixtures("without_forecasts")


@pytest.mark.parametrize(("profile", "median_m"), [("EPA", 15), ("EVA", 70), ("ETU", 95)])
def test_fixes_survive_and_state_their_errors(triangle_run, profile, median_m):
    scenario = case(radio__multipath=profile, positioning__assumed_height_error_m=0.5)
    run = ilacsim.simulate(scenario, triangle_run.plan)
    fixes = run.fixes.query("settled")
    is_ok = fixes["status"] == "ok"
    assert is_ok.mean() > 0.98
    assert np.median(np.where(is_ok, np.hypot(*errors_m(fixes).T[:2]), np.inf)) <= median_m
    error_m = errors_m(fixes[is_ok])[:, :2]
    covariance_m2 = run.fix_details.loc[
        fixes.index[is_ok], [f"covariance_{axes}_m2" for axes in ("xx", "xy", "xy", "yy")]
    ]
    square = np.einsum("ni,nij,nj->n", error_m, np.linalg.inv(covariance_m2.to_numpy().reshape(-1, 2, 2)), error_m)
    assert 0.9 <= (square < 5.991).mean() <= 0.99
    toas = run.toas.query("anchor == 'bs1'")
    assert abs((toas["estimated_snr_db"] - toas["snr_db"]).median()) < 1


def test_an_assumed_height_stands_for_an_anchor_and_yields_to_better_ones():
    true_m, anchor_m = np.array([200.0, 150, 11.5]), np.vstack([WIDE, [210, 150, 100]])
    range_m = np.linalg.norm(anchor_m - true_m, axis=1)[None] + 70
    assert ilacsim.solve_tdoa(WIDE, range_m[:, :3], 1.0).status == 2
    three = ilacsim.solve_tdoa(WIDE, range_m[:, :3], 1.0, assumed_height_m=11.5, assumed_height_error_m=2)
    assert three.position_m[0] == pytest.approx(true_m, abs=1e-3) and three.vertical_error_m == pytest.approx(2)

    free = ilacsim.solve_tdoa(anchor_m, range_m, 9.0, heights_m=(0, 30))
    both = ilacsim.solve_tdoa(anchor_m, range_m, 9.0, assumed_height_m=8.5, assumed_height_error_m=2)
    weights = np.array([free.vertical_error_m[0] ** -2, 2.0**-2])
    assert both.position_m[0, 2] == pytest.approx(np.average([11.5, 8.5], weights=weights), abs=0.02)
    assert both.vertical_error_m == pytest.approx(weights.sum() ** -0.5, rel=0.01)


def test_without_a_root_there_is_still_a_least_squares_fix():
    anchor_m = np.vstack([WIDE, [260, 170, 100]])
    range_m = np.linalg.norm(anchor_m - [250, 150, 1.5], axis=1)[None] + [0, 0, 0, -130]
    told = {"heights_m": (0, 30), "prior_m": np.array([[270.0, 130]]), "prior_error_m": 30}
    assert ilacsim.solve_tdoa(anchor_m, range_m, 60.0**2, **told).status == 2
    fix = ilacsim.solve_tdoa(anchor_m, range_m, 60.0**2, least_squares=True, **told)
    assert fix.status == 0 and np.hypot(*(fix.position_m[0, :2] - [250, 150])) < 2 * fix.horizontal_error_m


def test_each_range_is_weighted_by_its_own_fade_and_has_lost_the_mean_delay(triangle_run):
    run = ilacsim.simulate(case(radio__multipath="EPA", duration_s=400), triangle_run.plan)
    heard = run.measurements.merge(run.fixes.query("settled"), on=["time_s", "user"])
    reach_m = heard[["anchor_x_m", "anchor_y_m", "anchor_z_m"]].to_numpy() - heard.filter(like="true_").to_numpy()
    heard["excess_m"] = heard["range_m"] - np.linalg.norm(reach_m, axis=1)
    by_anchor = heard.pivot(index=["time_s", "user"], columns="anchor", values=["excess_m", "sigma_m"]).dropna()
    error_m = by_anchor["excess_m", "bs1"] - by_anchor["excess_m", "uav1"]  # The UAV's range is as good as exact.
    sigma_m = by_anchor["sigma_m", "bs1"]
    assert abs(error_m.median()) < 1  # Of EPA's 13 m.
    for half in (sigma_m < sigma_m.median(), sigma_m > sigma_m.median()):
        assert (error_m / sigma_m)[half].std() == pytest.approx(1, abs=0.1)
