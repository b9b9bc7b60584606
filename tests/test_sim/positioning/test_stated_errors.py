"""What the estimator says of its own errors, where the geometry is far from linear."""

import numpy as np
import pytest
from scipy.stats import chi2

import ilacsim
from tests.support import FAULTS, TABLE, case


def solved(anchor_m, user_m, sigma_m, rng, **options):
    range_m = np.linalg.norm(anchor_m - user_m[:, None], axis=2)
    range_m += sigma_m * rng.normal(size=range_m.shape)
    prior_m = user_m[:, :2] + rng.normal(0, 30, (len(user_m), 2))
    variance_m2 = np.broadcast_to(sigma_m**2, range_m.shape)
    return ilacsim.solve_tdoa(
        anchor_m, range_m, variance_m2, heights_m=(0, 30), prior_m=prior_m, prior_error_m=30, **options
    )


@pytest.mark.parametrize("anchors", [3, 4, 6])
def test_the_stated_ellipse_holds_in_any_geometry(anchors):
    rng, count = np.random.default_rng(anchors), 10_000
    anchor_m = rng.uniform([0, 0, 25], [1500, 1500, 100], (count, anchors, 3))
    user_m = rng.uniform([-300, -300, 1.5], [1800, 1800, 1.5], (count, 3))
    sigma_m = rng.uniform(3, 20, (count, anchors))
    fixes = solved(anchor_m, user_m, sigma_m, rng, assumed_height_error_m=2, least_squares=True)
    ok = fixes.status == 0
    error_m = (fixes.position_m - user_m)[ok, :2]
    misfit = np.einsum("ni,nij,nj->n", error_m, np.linalg.inv(fixes.covariance_m2[ok, :2, :2]), error_m)
    assert ok.mean() > 0.95 and (misfit < chi2.ppf(0.95, 2)).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.long
def test_a_run_with_three_anchors_nearly_in_line_keeps_its_stated_error():
    scenario = case(FAULTS / "defaults" / "stated-coverage.toml", users__horizontal_rmse_m=5000)
    check = ilacsim.validate(ilacsim.simulate(scenario)).check("stated_coverage")
    assert check.measured == pytest.approx(0.95, abs=0.04)  # Two places are too few for the check's own verdict.


@pytest.mark.parametrize(("user_m", "uav_m"), [((180, 170, 12), (360, 260, 100)), ((290, 190, 10), (210, 190, 100))])
def test_a_valley_that_the_prior_or_the_heights_rule_out_costs_no_fix(user_m, uav_m):
    """With 13 m of noise, a place far to the side or deep below fits these ranges too."""
    sigma_m = np.array([13, 13, 13, 0.01])
    fixes = solved(np.vstack([TABLE, uav_m])[None], np.tile(user_m, (1000, 1)), sigma_m, np.random.default_rng(1))
    assert (fixes.status != 0).mean() < 0.02
