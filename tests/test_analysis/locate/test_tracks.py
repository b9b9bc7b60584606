"""The tracker, through `locate`. Bounds on errors are against the single fixes, or follow from averaging."""

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from scipy.signal import lfilter

from ilacsim import fit_biases, locate, score
from tests.layouts import HALL_M, ranges_m, stroll_m, tables
from tests.support import places, public_data

ON_THE_FLOOR = {"z_min": 1, "z_max": 1}


def logged(anchor_m, range_m, time_s):
    anchors, rows = tables(anchor_m, range_m)
    return anchors, rows.assign(time_s=time_s[rows["epoch"]])


def truth(true_m):
    return pd.DataFrame(true_m, columns=["x_m", "y_m", "z_m"]).rename_axis("epoch").reset_index()


def scores(log, true_m, track="filter", **options):
    table = score(locate(*log, track=track, truth=truth(true_m), **options))
    return table.loc["fixes"], table.loc["track"]


@pytest.mark.parametrize(("step_s", "sigma_m"), [(0.02, 0.1), (1, 0.05), (1, 2)])
@pytest.mark.parametrize("standing", [0, 0.5])
@pytest.mark.long
def test_it_beats_single_fixes_without_tuning_and_smoothing_beats_it(step_s, sigma_m, standing):
    # A whole halt is one sample of a track's error, so coverage takes many walks.
    time_s, walks = step_s * np.arange(2000), 12
    true_m = np.concatenate([stroll_m(time_s, seed, standing) for seed in range(walks)])
    anchors, rows = logged(HALL_M, ranges_m(HALL_M, true_m, sigma_m), np.tile(time_s, walks))
    rows["target"] = rows["epoch"] // len(time_s)
    known = truth(true_m).assign(target=np.arange(len(true_m)) // len(time_s))
    past, both = (
        score(locate(anchors, rows, track=kind, truth=known, **ON_THE_FLOOR)) for kind in ("filter", "smooth")
    )
    fixes, filtered, smoothed = past.loc["fixes"], past.loc["track"], both.loc["track"]
    for name in ("median_m", "p95_m", "rmse_m"):
        assert smoothed[name] < filtered[name] < 1.01 * fixes[name]
    for track in (filtered, smoothed):
        assert 0.9 <= track["within_stated_95_share"] <= 0.99


def test_someone_who_stands_is_averaged():
    true_m = np.tile([12.0, 10, 1], (900, 1))
    fixes, track = scores(logged(HALL_M, ranges_m(HALL_M, true_m, 1.0), np.arange(900.0)), true_m, **ON_THE_FLOOR)
    assert track["median_m"] < fixes["median_m"] / np.sqrt(60)


@pytest.mark.slow
@pytest.mark.parametrize("correlation_s", [20, 1e6])
@pytest.mark.parametrize("anchors", [3, 8])
def test_errors_that_last_are_not_averaged_away(correlation_s, anchors):
    rng, targets, epochs = np.random.default_rng(1), 300, 150
    kept = np.exp(-1 / correlation_s)
    white = rng.normal(size=(epochs, targets, anchors))
    white[0] /= np.sqrt(1 - kept**2)
    error_m = 0.8 * lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=0) + 0.6 * rng.normal(size=white.shape)
    true_m = np.tile(rng.uniform([22, 5, 1], [35, 12, 1], (targets, 3)), (epochs, 1))
    anchor_table, rows = tables(HALL_M[:anchors], ranges_m(HALL_M[:anchors], true_m) + error_m.reshape(-1, anchors))
    rows = rows.assign(time_s=rows["epoch"] // targets, target=rows["epoch"] % targets)
    known = truth(true_m).assign(target=np.arange(len(true_m)) % targets)
    for kind in ("filter", "smooth"):
        found = score(locate(anchor_table, rows, track=kind, truth=known, sigma_m=1, **ON_THE_FLOOR))
        assert 0.9 <= found.loc["track", "within_stated_95_share"] <= 0.99


def test_late_ranges_do_not_drag_it():
    time_s, rng = np.arange(3000) / 5, np.random.default_rng(2)
    true_m = stroll_m(time_s)
    clean_m = ranges_m(HALL_M[:5], true_m, 0.1)
    late_m = clean_m + rng.exponential(4, clean_m.shape) * (rng.random(clean_m.shape) < 0.15)
    clean, late = (
        scores(logged(HALL_M[:5], range_m, time_s), true_m, sigma_m=0.1, robust=True, **ON_THE_FLOOR)[1]
        for range_m in (clean_m, late_m)
    )
    assert late["p90_m"] < 1.5 * clean["p90_m"]


def single_differences(true_m, time_s, sigma_m, anchor_m=HALL_M):
    """One a row, round the ring of anchors."""
    row = np.arange(len(time_s))
    range_m, anchor = ranges_m(anchor_m, true_m, sigma_m), row % len(anchor_m)
    names = np.array([f"a{number + 1}" for number in range(len(anchor_m))])
    rows = {
        "time_s": time_s,
        "anchor": names[anchor],
        "reference": names[anchor - 1],
        "difference_m": range_m[row, anchor] - range_m[row, anchor - 1],
    }
    return pd.DataFrame(places("a", anchor_m)), pd.DataFrame(rows)


def test_a_flight_from_one_difference_a_row(caplog):
    time_s = np.arange(15_000) / 500
    true_m = np.array([20 + 3 * np.cos(0.5 * time_s), 15 + 3 * np.sin(0.7 * time_s), 3 + np.sin(0.3 * time_s)]).T
    anchors, rows = single_differences(true_m, time_s, 0.1)
    rows.loc[::37, "difference_m"] += np.random.default_rng(2).normal(0, 3, len(rows[::37]))
    known = truth(true_m).drop(columns="epoch").assign(time_s=time_s)[::5]
    found = score(locate(anchors, rows, track="smooth", truth=known))
    assert found.loc["fixes", "ok_share"] == 0 and found.loc["track", "ok_share"] == 1
    assert found.loc["track", "p90_m"] < 0.1 / 3 and found.loc["track", "within_stated_95_share"] > 0.9
    assert found.loc["track", "vertical_rmse_m"] < 0.1
    assert float(caplog.text.partition("ranging noise at ")[2].split()[0]) == pytest.approx(0.1, rel=0.15)


def test_a_drone_that_bobs_is_followed_in_height():
    time_s = np.arange(10_000) / 500
    true_m = np.array([2 + 0.1 * time_s, 3 + 0 * time_s, 1.3 + 0.4 * np.sin(1.5 * time_s)]).T
    corners_m = np.array([[x, y, z] for x in (0, 7) for y in (0, 7) for z in (0.2, 2.7)])
    known = truth(true_m).drop(columns="epoch").assign(time_s=time_s)
    found = score(locate(*single_differences(true_m, time_s, 0.1, corners_m), track="smooth", truth=known))
    assert found.loc["track", "vertical_rmse_m"] < 0.4 / np.sqrt(2) / 5  # A fifth of what a level track would have.


def test_epochs_with_two_anchors_still_help():
    time_s = np.arange(3000) / 4
    true_m = stroll_m(time_s, standing=0)
    range_m = ranges_m(HALL_M, true_m, 0.1)
    few = np.arange(len(time_s)) % 20 > 0
    pairs_m = np.where(few[:, None] & ((np.arange(8) + np.arange(len(time_s))[:, None]) % 4 > 0), np.nan, range_m)
    lone_m = np.where(few[:, None] & (np.arange(8) > 0), np.nan, range_m)
    with_pairs, without = (
        scores(logged(HALL_M, heard_m, time_s), true_m, sigma_m=0.1, **ON_THE_FLOOR)[1] for heard_m in (pairs_m, lone_m)
    )
    assert with_pairs["p90_m"] < without["p90_m"] / 4


@pytest.mark.parametrize("gap_s", [0, 600])
def test_it_finds_a_target_again_that_jumps(gap_s):
    true_m = np.repeat([[5.0, 5, 1], [35, 25, 1]], 100, axis=0)
    time_s = np.arange(200) / 5 + gap_s * (np.arange(200) >= 100)
    found = locate(*logged(HALL_M, ranges_m(HALL_M, true_m, 0.1), time_s), track="filter", sigma_m=0.1, **ON_THE_FLOOR)
    error_m = np.hypot(*(found[["track_x_m", "track_y_m"]].to_numpy() - true_m[:, :2]).T)
    assert error_m[100 if gap_s else 106 :].max() < 0.4


@pytest.mark.parametrize("side", [-1, 1])
def test_a_mirror_stays_in_the_stated_error_until_an_anchor_settles_it(side):
    anchor_m = np.array([[0, 0, 3], [15, 0, 3], [30, 0, 3], [45, 0, 3], [20, 30, 3.0]])
    true_m = np.tile([20, 9.0 * side, 1], (100, 1))
    range_m = ranges_m(anchor_m, true_m, 0.05)
    range_m[:50, -1] = np.nan
    found = locate(*logged(anchor_m, range_m, np.arange(100.0)), track="filter", sigma_m=0.05, **ON_THE_FLOOR)
    assert (found["track_error_95_m"][:50] > 18).all() and (found["track_error_95_m"][55:] < 0.2).all()
    assert found["track_y_m"][55:].to_numpy() == pytest.approx(9 * side, abs=0.15)


def test_targets_in_one_log_in_any_order_are_tracked_as_if_alone():
    time_s = np.arange(200.0)
    logs = [logged(HALL_M, ranges_m(HALL_M, stroll_m(time_s, seed), 0.3, seed=seed), time_s) for seed in (1, 2)]
    both = pd.concat([rows.assign(target=name) for (_, rows), name in zip(logs, "AB", strict=True)])
    together = locate(logs[0][0], both.sample(frac=1, random_state=1), track="smooth", sigma_m=0.3)
    for log, name in zip(logs, "AB", strict=True):
        own = together[together["target"] == name].sort_values("time_s")
        alone = locate(*log, track="smooth", sigma_m=0.3)
        assert own["x_m"].to_numpy() == pytest.approx(alone["x_m"], abs=1e-3)
        assert own["track_x_m"].to_numpy() == pytest.approx(alone["track_x_m"], abs=0.1)


def test_a_track_from_geodetic_anchors():
    def degrees(local_m):
        frame = "+proj=pipeline +ellps=WGS84 +step +inv +proj=topocentric +lat_0=50 +lon_0=7 +step +inv +proj=cart"
        lon_deg, lat_deg, z_m = Transformer.from_pipeline(frame).transform(*local_m.T)
        return pd.DataFrame({"lat_deg": lat_deg, "lon_deg": lon_deg, "z_m": z_m})

    time_s = np.arange(600.0)
    true_m, anchor_m = stroll_m(time_s) + np.array([4000, 3000, 0]), 300 * HALL_M
    anchors, rows = logged(anchor_m, ranges_m(anchor_m, true_m, 2), time_s)
    options = {"track": "smooth", "sigma_m": 2, "z_min": -10, "z_max": 30}
    flat = score(locate(anchors, rows, truth=truth(true_m), **options))
    known = degrees(true_m).assign(time_s=time_s)
    curved = score(
        locate(degrees(anchor_m).assign(id=anchors["id"]), rows, truth=known, bounds=(7, 7.2, 50, 50.1), **options)
    )
    assert curved["median_m"].to_numpy() == pytest.approx(flat["median_m"], rel=0.02)


def test_a_measured_trolley_with_biases_from_another_run():
    folder = public_data("lias-uwb")
    anchors = fit_biases(folder / "anchors.csv", folder / "mid.csv.gz", folder / "mid_truth.csv.gz")
    found = locate(
        anchors, folder / "fast.csv.gz", z_min=0.97, z_max=0.97, track="smooth", truth=folder / "fast_truth.csv.gz"
    )
    assert (score(found).loc["track", ["median_m", "p90_m"]] <= [0.050, 0.092]).all()
