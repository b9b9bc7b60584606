"""Logs as kits write them: gaps in an anchor's positions, a clock that rolls over, bad pairs, and two-way ranges."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from ilacsim import InputError, fit_biases, locate, score, solve_tdoa
from tests.layouts import HALL_M, ranges_m, stroll_m, tables
from tests.support import FAULTS, places, run_command

AT_HEAD_HEIGHT = {"z_min": 1.5, "z_max": 1.5}


def _files(name, log="log.csv"):
    return [pd.read_csv(FAULTS / "locate" / name / file) for file in ("anchors.csv", log, "truth.csv")]


def _scores(anchors, log, truth, **options):
    return score(locate(anchors, log, truth=truth, **options))


def test_a_moving_anchors_short_gaps_are_interpolated(caplog):
    found = _scores(*_files("anchor-position-gaps"), **AT_HEAD_HEIGHT).loc["fixes"]
    assert "30 with the position interpolated" in caplog.text
    control = _scores(*_files("anchor-position-gaps", "control.csv"), **AT_HEAD_HEIGHT).loc["fixes"]
    assert found["ok_share"] == 1 and found["rmse_m"] == pytest.approx(control["rmse_m"], rel=0.05)


def test_its_long_gaps_are_left_out_and_one_that_stands_needs_no_note(caplog):
    anchors, log, _ = _files("anchor-position-gaps", "control.csv")
    gap = (log["anchor"] == "a0") & log["epoch"].between(20, 39)
    log.loc[gap, ["anchor_x_m", "anchor_y_m", "anchor_z_m"]] = np.nan
    assert (locate(anchors, log, **AT_HEAD_HEIGHT)["anchors_heard"][20:40] == 4).all() and "20 left out" in caplog.text
    caplog.clear()
    log.loc[(log["anchor"] == "a0") & ~gap, ["anchor_x_m", "anchor_y_m", "anchor_z_m"]] = [120, 0, 60]
    assert (locate(anchors, log, **AT_HEAD_HEIGHT)["anchors_heard"] == 5).all() and "lacks" not in caplog.text


@pytest.mark.parametrize("change", ["as it is", "shuffled", "named epochs"])
def test_a_clock_that_rolls_over_is_carried_on(caplog, change):
    anchors, log, _ = _files("time-wraps")
    control = locate(*_files("time-wraps", "control.csv")[:2], track="smooth")
    changed = {
        "shuffled": log.sample(frac=1, random_state=1),
        "named epochs": log.assign(epoch="e" + log["epoch"].astype(str)),
    }
    found = locate(anchors, changed.get(change, log), track="smooth")
    found = found.sort_values("epoch") if change == "shuffled" else found
    assert "time jumps back" in caplog.text
    assert found["track_x_m"].to_numpy() == pytest.approx(control["track_x_m"], abs=0.01)


def test_a_count_that_rolls_over_is_not_taken_for_the_clock(caplog):
    anchors, log, _ = _files("time-wraps", "control.csv")
    locate(anchors, log.assign(epoch=(log["epoch"] + 200) % 256), track="filter")
    assert "jumps" not in caplog.text


def test_a_truth_cannot_be_matched_by_a_time_that_repeats():
    anchors, log, truth = _files("time-wraps")
    with pytest.raises(InputError, match="time jumps back"):
        locate(anchors, log, truth=truth.rename(columns={"epoch": "time_s"}))


def test_a_log_that_is_sorted_by_anchor_does_not_roll_over(caplog):
    anchors, log, _ = _files("one-range-at-a-time")
    options = {"two_way": True, "track": "smooth", "sigma_m": 0.3}
    by_anchor = locate(anchors, log.drop(columns="epoch").sort_values(["anchor", "time_s"]), **options)
    assert "jumps" not in caplog.text
    in_order = locate(anchors, log, **options)
    assert by_anchor.sort_values("time_s")["track_x_m"].to_numpy() == pytest.approx(in_order["track_x_m"])


def test_one_bad_difference_of_a_ring_is_dropped(caplog):
    found = _scores(*_files("bad-difference"), robust=True, track="filter")
    assert "left out: 20." in caplog.text
    caplog.clear()
    control = _scores(*_files("bad-difference", "control.csv"), robust=True, track="filter")
    assert "left out" not in caplog.text
    assert found["p95_m"].to_numpy() == pytest.approx(control["p95_m"], rel=0.05)


@pytest.mark.parametrize("pairs", ["ring", "chain", "all"])
def test_one_in_every_epoch_is_dropped_however_the_pairs_are_joined(pairs):
    rng, true_m = np.random.default_rng(1), stroll_m(np.arange(100.0))
    ring = [(number, (number + 1) % 8) for number in range(8)]
    anchor, reference = np.transpose({"ring": ring, "chain": ring[:-1], "all": np.argwhere(np.tri(8, k=-1))}[pairs])
    range_m = ranges_m(HALL_M, true_m, 0.05)
    difference_m = range_m[:, anchor] - range_m[:, reference]
    difference_m[np.arange(100), rng.integers(len(anchor), size=100)] += rng.choice([-8, 8], 100)
    ends = {
        key: np.tile([f"a{number + 1}" for number in end], 100)
        for key, end in (("anchor", anchor), ("reference", reference))
    }
    log = pd.DataFrame({"epoch": np.repeat(np.arange(100), len(anchor)), **ends, "difference_m": difference_m.ravel()})
    found = locate(pd.DataFrame(places("a", HALL_M)), log, robust=True, sigma_m=0.05, z_min=1, z_max=1)
    error_m = np.hypot(found["x_m"] - true_m[:, 0], found["y_m"] - true_m[:, 1])
    assert not (error_m > 5 * found["horizontal_error_m"]).any()
    assert (found["status"] == "ok").mean() > 0.8


@pytest.mark.parametrize("anchors", [3, 4, 8])
def test_two_way_fixes_are_the_least_squares_ones_with_their_covariance(anchors):
    anchor_m, true_m = HALL_M[:anchors], np.array([25.0, 8, 1])
    range_m = np.linalg.norm(anchor_m - true_m, axis=1) + np.random.default_rng(1).normal(0, 0.01, anchors)
    fixes = solve_tdoa(anchor_m, range_m[None], 0.01**2, two_way=True, heights_m=(0, 2))
    fit = least_squares(lambda at_m: (np.linalg.norm(anchor_m - at_m, axis=1) - range_m) / 0.01, true_m)
    assert fixes.status[0] == 0 and fixes.position_m[0] == pytest.approx(fit.x, abs=1e-3)
    assert np.diag(fixes.covariance_m2[0]) == pytest.approx(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)), rel=0.1)


def test_one_two_way_range_at_a_time_gives_a_track_and_a_hint_without_the_flag():
    folder = FAULTS / "locate" / "one-range-at-a-time"
    line = ["locate", folder / "anchors.csv", folder / "log.csv", "--sigma-m", 0.3, "--track", "smooth"]
    assert "give --two-way" in run_command(*line).stderr
    assert "two-way" not in run_command(*line, "--two-way", "--bias-m", 0).stderr
    track = _scores(*_files("one-range-at-a-time"), sigma_m=0.3, track="smooth", two_way=True).loc["track"]
    assert track["p95_m"] < 0.3 and track["within_stated_95_share"] >= 0.95


def test_two_way_biases_are_whole_and_differences_are_refused():
    true_m, bias_m = stroll_m(np.arange(50.0)), np.linspace(0.2, 0.9, 8)
    anchors, log = tables(HALL_M, np.linalg.norm(true_m[:, None] - HALL_M, axis=2) + bias_m)
    truth = pd.DataFrame(true_m, columns=["x_m", "y_m", "z_m"]).rename_axis("epoch").reset_index()
    assert fit_biases(anchors, log, truth, two_way=True)["bias_m"].to_numpy() == pytest.approx(bias_m, abs=1e-5)
    with pytest.raises(InputError, match="--two-way"):
        locate(*_files("bad-difference")[:2], two_way=True)
