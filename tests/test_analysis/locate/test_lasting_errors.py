"""A track's radius under errors that last, and the anchors' biases from many targets."""

import numpy as np
import pandas as pd
import pytest

from ilacsim import InputError, locate, score
from tests.layouts import HALL_M, ranges_m, stroll_m, tables
from tests.support import FAULTS, public_data

ON_THE_FLOOR = {"z_min": 1, "z_max": 1}
GATEWAYS_M = np.array([[6000, 0, 0], [1500, 5200, 0], [-4800, 3000, 0], [-4000, -4100, 0], [2500, -6000, 0.0]])


def _fault(name, **options):
    folder = FAULTS / "locate" / name
    found = locate(folder / "anchors.csv", folder / "log.csv", truth=folder / "truth.csv", **options)
    return found, score(found)


def _standing(true_m, error_m, anchor_m=GATEWAYS_M, **options):
    """Hourly messages; `error_m` has the shape (targets, epochs, anchors)."""
    _, epochs, anchors = error_m.shape
    table, rows = tables(anchor_m, ranges_m(anchor_m, np.repeat(true_m, epochs, axis=0)) + error_m.reshape(-1, anchors))
    rows = rows.assign(target=rows["epoch"] // epochs, time_s=3600.0 * (rows["epoch"] % epochs))
    truth = pd.DataFrame(true_m, columns=["x_m", "y_m", "z_m"]).rename_axis("target").reset_index()
    return score(locate(table, rows, truth=truth, track="smooth", z_min=0, z_max=0, **options)).loc["track"]


def _devices_m(rng, count, spread_m=1800):
    return rng.normal(0, spread_m, (count, 3)) * [1, 1, 0]


def test_many_targets_tell_the_anchors_biases(caplog):
    rng = np.random.default_rng(1)
    true_m, noise_m = _devices_m(rng, 200), rng.normal(0, 100, (200, 1, 5)) + rng.normal(0, 150, (200, 12, 5))
    clean = _standing(true_m, noise_m)
    assert "biases" not in caplog.text
    bias_m = np.array([900, -300, 0, -500, -100])
    corrected = _standing(true_m, noise_m + bias_m)
    assert float(caplog.text.partition("The largest: a1 ")[2].split()[0]) == pytest.approx(900, rel=0.1)
    assert corrected["median_m"] < 1.15 * clean["median_m"] and corrected["within_stated_95_share"] > 0.9
    assert _standing(true_m, noise_m + bias_m, bias_m=0)["median_m"] > 3 * clean["median_m"]


def test_targets_at_one_spot_cannot_tell_a_shift_and_the_radius_says_so():
    rng = np.random.default_rng(2)
    errors_m = [rng.normal(0, 300, 5) + rng.normal(0, 50, (20, 8, 5)) for _ in range(20)]
    held = [_standing(_devices_m(rng, 20, 30), error_m)["within_stated_95_share"] for error_m in errors_m]
    assert np.mean(held) > 0.8


def test_a_stated_bias_holds_with_no_anchor_to_spare():
    rng = np.random.default_rng(3)
    error_m = rng.normal(0, 300, (300, 1, 3)) + rng.normal(0, 100, (300, 10, 3))
    found = _standing(_devices_m(rng, 300, 500), error_m, GATEWAYS_M[[0, 2, 4]], bias_m=300, sigma_m=100)
    assert 0.9 <= found["within_stated_95_share"] <= 0.99


@pytest.mark.parametrize("options", [{}, {"bias_m": 350}])
def test_one_spare_anchor_at_one_place_does_not_show_that_nothing_lasts(options):
    assert _fault("standing-with-biases", track="smooth", **options)[1].loc["track", "within_stated_95_share"] > 0.9


def test_a_log_that_shows_that_nothing_lasts_gets_a_small_radius_and_no_warning(caplog):
    true_m = np.tile([12.0, 10, 1], (900, 1))
    found = locate(*tables(HALL_M, ranges_m(HALL_M, true_m, 1.0)), track="filter", **ON_THE_FLOOR)
    assert found["track_error_95_m"].median() < found["horizontal_error_m"].median() / 3
    assert "cannot be trusted" not in caplog.text


@pytest.mark.parametrize("track", [None, "filter"])
def test_late_paths_that_last_get_a_note(caplog, track):
    _fault("lasting-late-paths", track=track)
    assert "cannot be trusted" in caplog.text


@pytest.mark.parametrize("track", ["filter", "smooth"])
def test_where_only_a_bearing_is_known_there_is_no_track(caplog, track):
    found, table = _fault("small-array", track=track)
    distance_m = np.hypot(found["true_x_m"], found["true_y_m"])
    assert found["track_x_m"][distance_m > 10].isna().all() and found["track_x_m"][distance_m < 2.5].notna().any()
    assert table.loc["track", "within_stated_95_share"] >= 0.95 and "only its bearing" in caplog.text


def test_at_any_distance_from_a_small_array_a_track_holds_or_is_withheld():
    rng, anchor_m = np.random.default_rng(4), np.array([[1.2, 0.9, 0], [1, -1, 0], [-1, 0.7, 0], [-0.4, -1.1, 0]])
    inside = []
    for distance_m in np.repeat([2, 3, 4, 8], 8):
        angle = rng.uniform(0, 2 * np.pi) + 0.002 * np.arange(300)
        true_m = distance_m * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
        range_m = ranges_m(anchor_m, true_m) + rng.normal(0, 0.03, (300, 4)) + rng.normal(0, 0.02, 4)
        anchors, rows = tables(anchor_m, range_m)
        found = locate(anchors, rows.assign(time_s=rows["epoch"] / 10), track="filter", z_min=0, z_max=0)
        error_m = np.hypot(found["track_x_m"] - true_m[:, 0], found["track_y_m"] - true_m[:, 1])
        inside.extend((error_m <= found["track_error_95_m"])[error_m.notna()])
    assert np.mean(inside) > 0.85 and len(inside) > 1000


def test_an_epoch_that_contradicts_itself_does_not_move_the_track():
    true_m = stroll_m(np.arange(200) / 5)
    range_m = ranges_m(HALL_M, true_m, 0.05)
    spoilt_m, silent_m = range_m.copy(), range_m.copy()
    spoilt_m[100], silent_m[100] = range_m[100] + np.arange(8) ** 2 % 5, np.nan
    spoilt, silent = (
        locate(*tables(HALL_M, each_m), sigma_m=0.05, bias_m=0, track="filter", **ON_THE_FLOOR)
        for each_m in (spoilt_m, silent_m)
    )
    assert "contradict" in spoilt["reason"][100]
    assert spoilt["track_x_m"][100] == pytest.approx(silent["track_x_m"][100], abs=1e-3)


def test_a_bias_must_be_a_length():
    with pytest.raises(InputError, match="--bias-m"):
        _fault("small-array", bias_m=-1)


def _assert_honest(found):
    fixes, track = (row for _, row in score(found).iterrows())
    assert track["within_stated_95_share"] >= 0.85 and found["track_error_95_m"].median() <= 3 * track["median_m"]
    assert track["median_m"] <= fixes["median_m"]
    return fixes["median_m"]


@pytest.mark.parametrize("track", ["filter", "smooth"])
def test_a_measured_car_in_a_street_canyon(track):
    folder = public_data("smartloc")
    found = locate(folder / "anchors.csv", folder / "log.csv.gz", truth=folder / "truth.csv", robust=True, track=track)
    assert _assert_honest(found) <= 20


def test_a_measured_trolley_as_it_comes():
    folder = public_data("lias-uwb")
    files = {"truth": folder / "fast_truth.csv.gz", "z_min": 0.97, "z_max": 0.97}
    _assert_honest(locate(folder / "anchors.csv", folder / "fast.csv.gz", track="filter", **files))
