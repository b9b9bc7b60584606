import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer
from scipy.optimize import least_squares

from ilacsim import InputError, locate, solve_tdoa
from tests.hymn import load_hymn
from tests.layouts import ranges_m, tables
from tests.support import LIGHT_MPS, WIDE, places, public_data

SPREAD_M = np.array(
    [
        [0, 0, 30],
        [500, 0, 5],
        [250, 433, 40],
        [250, 150, 150],
        [0, 400, 90],
        [500, 400, 220],
        [80, 200, 60],
        [420, 120, 110.0],
    ]
)


def position_m(fixes):
    return fixes[["x_m", "y_m", "z_m"]].to_numpy()


@given(st.integers(0, 2**32), st.integers(5, 10), st.sampled_from([5.0, 500.0, 3e5]), st.booleans())
def test_exact_ranges_give_the_position_at_any_scale_with_no_guess(seed, count, scale_m, robust):
    rng = np.random.default_rng(seed)
    anchor_m, true_m = rng.uniform(-1, 1, (count, 3)) * scale_m + 4e6, rng.uniform(-2, 2, 3) * scale_m + 4e6
    fixes = solve_tdoa(anchor_m, ranges_m(anchor_m, true_m), (1e-6 * scale_m) ** 2, robust=robust)
    assert fixes.position_m[0] == pytest.approx(true_m, abs=1e-5 * scale_m, rel=0)


def test_it_is_the_weighted_least_squares_fix_with_an_honest_covariance():
    sigma_m, true_m = np.array([2, 2, 2, 0.05, 0.05, 1, 1, 3]), np.array([200, 150, 1.5])
    range_m = ranges_m(SPREAD_M, true_m, sigma_m, 20_000)
    fixes = solve_tdoa(SPREAD_M, range_m, sigma_m**2)
    for row, found_m in zip(range_m[:20], fixes.position_m, strict=False):
        fit = least_squares(
            lambda p, row=row: (np.linalg.norm(p[:3] - SPREAD_M, axis=1) + p[3] - row) / sigma_m,
            [*true_m, 0],
            xtol=1e-13,
            ftol=1e-13,
        )
        assert found_m == pytest.approx(fit.x[:3], abs=2e-3)
    assert np.diag(np.cov(fixes.position_m.T)) == pytest.approx(np.diag(fixes.covariance_m2.mean(axis=0)), rel=0.04)


@pytest.mark.parametrize("count", [4, 8])
def test_impossible_differences_are_never_a_success_nor_a_starting_point(count):
    range_m = np.random.default_rng(1).uniform(-3000, 3000, (500, count))
    range_m[:, 0] = range_m[:, 1] + 900  # Longer than the baseline between them.
    for sigma_m in (1.0, None):
        fixes = locate(*tables(SPREAD_M[:count], range_m), sigma_m=sigma_m)
        assert set(fixes["status"]) == {"no_fix"}
        assert np.isnan(position_m(fixes)).all()


@pytest.mark.parametrize("anchor", [0, 3])
def test_a_target_at_an_anchor(anchor):
    fixes = locate(*tables(SPREAD_M, ranges_m(SPREAD_M, SPREAD_M[anchor])), sigma_m=0.1)
    assert (fixes["status"][0], *position_m(fixes)[0]) == pytest.approx(("ok", *SPREAD_M[anchor]), abs=1e-3)


@pytest.mark.parametrize("tilt_m", [0, 0.02])
def test_the_mirror_root_is_flagged_or_settled_by_a_height_limit(tilt_m):
    anchor_m = np.column_stack([SPREAD_M[:, :2], 60 + tilt_m * np.arange(8) ** 2 % 0.05])
    given_tables = tables(anchor_m, ranges_m(anchor_m, [200, 150, 1.5], 0.1, 200))
    assert set(locate(*given_tables, sigma_m=0.1)["status"]) == {"ambiguous"}
    limited = locate(*given_tables, sigma_m=0.1, z_max=30)
    assert set(limited["status"]) == {"ok"}
    assert limited["z_m"].mean() == pytest.approx(1.5, abs=0.2)


def test_two_valid_roots_are_both_given_and_a_prior_decides():
    # Anchors on one sheet of a hyperboloid cannot tell its foci, (±50, 0, 0), apart.
    y_m, z_m = np.array([[0, 90, -60, 20], [10, 40, 80, -120]])
    anchor_m, true_m = np.column_stack([30 * np.sqrt(1 + (y_m**2 + z_m**2) / 40**2), y_m, z_m]), np.array([50, 0, 0])
    range_m = ranges_m(anchor_m, true_m)
    fixes = solve_tdoa(anchor_m, range_m, 1e-4)
    assert fixes.status.tolist() == [1]
    assert sorted([fixes.position_m[0, 0], fixes.rival_m[0, 0]]) == pytest.approx([-50, 50])
    for root_m in (true_m, -true_m):
        chosen = solve_tdoa(anchor_m, range_m, 1e-4, prior_m=root_m[None, :2] + 1, prior_error_m=2)
        assert (chosen.status[0], *chosen.position_m[0]) == pytest.approx((0, *root_m), abs=1e-6)


def test_a_target_far_outside_the_hull_has_an_error_to_match():
    true_m = np.array([6000, -4000, 300])
    fixes = locate(*tables(SPREAD_M, ranges_m(SPREAD_M, true_m, 0.02, 2000)))
    assert set(fixes["status"]) == {"ok"}
    rmse_m = np.sqrt(((position_m(fixes) - true_m)[:, :2] ** 2).sum(axis=1).mean())
    assert rmse_m == pytest.approx(fixes["horizontal_error_m"].median(), rel=0.1)


def test_collinear_anchors_and_too_few_give_no_fix():
    line_m = np.outer(np.arange(5), [100.0, 50, 0])
    assert locate(*tables(line_m, ranges_m(line_m, [90, 200, 5], 0.1, 50)), sigma_m=0.1)["status"].eq("no_fix").all()
    range_m = ranges_m(SPREAD_M, [200, 150, 1.5], repeats=3)
    range_m[0, 3:], range_m[1, :3] = np.nan, np.nan
    fixes = locate(*tables(SPREAD_M, range_m), sigma_m=0.1)
    assert fixes[["status", "anchors_heard"]].to_numpy().tolist() == [["no_fix", 3], ["ok", 5], ["ok", 8]]


def test_three_anchors_do_at_a_known_height_and_unknown_noise_is_not_invented():
    fixes = locate(*tables(WIDE, ranges_m(WIDE, [200, 150, 1.5])), z_min=1.5, z_max=1.5)
    assert (fixes["status"][0], *position_m(fixes)[0]) == pytest.approx(("ok", 200, 150, 1.5))
    assert np.isnan(fixes["horizontal_error_m"][0])


@pytest.mark.parametrize("noise_m", [0, 0.1])
def test_robust_withstands_an_outlier_in_every_epoch(noise_m):
    range_m = ranges_m(SPREAD_M, [200, 150, 20], noise_m, 400)
    range_m[np.arange(400), np.arange(400) % 8] += np.random.default_rng(2).uniform(10, 60, 400)
    plain_m, robust_m = (
        np.linalg.norm(position_m(locate(*tables(SPREAD_M, range_m), robust=on)) - [200, 150, 20], axis=1)
        for on in (False, True)
    )
    assert np.mean(robust_m < 1) > 0.9 > 0.2 > np.mean(plain_m < 1)


@pytest.mark.parametrize("column", ["toa_ns", "toa_s"])
def test_large_time_stamps_keep_their_precision(tmp_path, column):
    anchors, rows = tables(SPREAD_M, ranges_m(SPREAD_M, [200, 150, 20]) + 100)
    pattern = "1729686531{:016.6f}" if column == "toa_ns" else "1729686531.{:015.0f}"
    rows[column] = [
        pattern.format(value / LIGHT_MPS * (1e9 if column == "toa_ns" else 1e15)) for value in rows.pop("range_m")
    ]
    rows.to_csv(tmp_path / "m.csv", index=False)
    assert position_m(locate(anchors, tmp_path / "m.csv"))[0] == pytest.approx([200, 150, 20], abs=1e-4)


@pytest.mark.parametrize("limits", [{}, {"z_min": 0, "z_max": 12_000}, {"z_min": 9000, "z_max": 9000}])
def test_geodetic_anchors_over_hundreds_of_kilometres(limits):
    anchors = pd.DataFrame(
        {
            "id": [f"a{n}" for n in range(1, 7)],
            "lat": [47, 49.5, 48, 50, 47.5, 49],
            "lon": [7, 7.5, 11, 10.5, 9, 9],
            "z_m": [400, 100, 900, 300, 2000, 200],
        }
    )
    to_earth, truth = Transformer.from_crs("EPSG:4979", "EPSG:4978").transform, (49.9, 7.2, 9000)
    earth_m = np.array(to_earth(anchors["lat"], anchors["lon"], anchors["z_m"])).T
    fix = locate(anchors, tables(earth_m, ranges_m(earth_m, to_earth(*truth)))[1], sigma_m=1, **limits).iloc[0]
    assert fix["status"] == "ok"
    assert to_earth(fix["lat_deg"], fix["lon_deg"], fix["z_m"]) == pytest.approx(to_earth(*truth), abs=0.01, rel=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("epoch,anchor,range_m\n1,a1,5\n1,b7,6\n", "line 3, anchor: there is no anchor 'b7'"),
        ("epoch,anchor,range_m\n1,a1,5\n1,a1,6\n", "line 3.*twice"),
        ("epoch,anchor,range_m,sigma_m\n1,a1,5,-1\n", "line 2, sigma_m"),
        ("epoch,anchor,range_m,toa_s\n1,a1,5,1\n", "both"),
        ("epoch,anchor,toa_us\n1,a1,5\n", "toa_ns"),
    ],
)
def test_bad_measurements(tmp_path, text, words):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=f"m.csv.*{words}"):
        locate(pd.DataFrame(places("a", SPREAD_M)), tmp_path / "m.csv")


def test_measured_uwb_ranges_against_scipys_soft_l1():
    anchors, measurements, true_m = load_hymn(public_data("hymn-uwb"))
    error_m = np.nan_to_num(
        np.hypot(*(position_m(locate(anchors, measurements, robust=True)) - true_m)[:, :2].T), nan=1e9
    )
    assert len(error_m) == 6611
    assert (np.percentile(error_m, [50, 90]) <= [0.43, 0.91]).all()
