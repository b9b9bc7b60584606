"""Logs as people have them, and an `ok` that means right."""

import numpy as np
import pandas as pd
import pytest

from ilacsim import InputError, fit_biases, locate, score
from tests.layouts import anchors_m, random_log, ranges_m, tables
from tests.support import CASES, LIGHT_MPS, run_command

LOGS = CASES / "locate"
ROOM_M = np.array([[0, 0, 3], [40, 0, 6], [40, 30, 3], [0, 30, 9], [20, 15, 12], [20, -5, 2.0]])
XYZ = ["x_m", "y_m", "z_m"]


def solved(name, heights_m=(None, None), **options):
    anchors, measurements, truth = (LOGS / name / f"{table}.csv" for table in ("anchors", "measurements", "truth"))
    fixes = locate(anchors, measurements, z_min=heights_m[0], z_max=heights_m[1], truth=truth, **options)
    return fixes.assign(off_m=np.hypot(fixes["x_m"] - fixes["true_x_m"], fixes["y_m"] - fixes["true_y_m"]))


def noted_noise_m(caplog):
    return float(caplog.text.rpartition("ranging noise at ")[2].split()[0])


@pytest.mark.parametrize("name", ["collinear", "nearly-collinear"])
def test_anchors_along_a_line_cannot_tell_its_sides_but_bounds_can(caplog, name):
    fixes = solved(name, (0, 1.8), sigma_m=0.05)
    assert set(fixes["status"]) == {"ambiguous"} and "--bounds" in caplog.text
    assert (fixes["y_m"] * fixes["rival_y_m"] < -70).all()
    bounded = solved(name, (0, 1.8), sigma_m=0.05, bounds=(-10, 50, -30, 0))
    assert set(bounded["status"]) == {"ok"} and (bounded["off_m"] < 4 * bounded["horizontal_error_m"]).all()


def test_far_outside_the_anchors_no_error_flatters():
    fixes = solved("far-outside-hull", (0, 3), sigma_m=0.1).query("status == 'ok'")
    assert not (fixes["off_m"] > 4 * fixes["horizontal_error_m"]).any()


@pytest.mark.parametrize(
    ("name", "heights_m", "robust", "noise_m", "all_ok"),
    [
        ("robust-noise-halved", (0, 0), True, (0.27, 0.33), True),
        ("robust-quantised", (0, 0), True, (0.7, 0.84), True),
        ("quantised-static", (0, 0), False, (2.44 / np.sqrt(12), 1.3), True),
        ("noise-cap", (0, 0), False, (1.35, 1.65), False),
        ("robust-noise-floor", (-20, 20), True, (4.5, 5.5), True),
    ],
)
def test_the_noise_is_told(caplog, name, heights_m, robust, noise_m, all_ok):
    fixes = solved(name, heights_m, robust=robust)
    assert noise_m[0] <= noted_noise_m(caplog) <= noise_m[1]
    assert (fixes["status"] == "ok").mean() >= (1 if all_ok else 0.95)
    assert score(fixes).loc["fixes", "within_stated_95_share"] >= 0.9


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("anchors", "heights_m"), [(5, (None, None)), (5, (0.9, 1.1)), (6, (0, 3)), (4, (1, 1))])
def test_the_noise_with_few_anchors_to_spare(caplog, robust, anchors, heights_m):
    true_m = np.random.default_rng(2).uniform([5, 5, 1], [35, 25, 1], (1500, 3))
    log = tables(ROOM_M[:anchors], ranges_m(ROOM_M[:anchors], true_m, 0.2))
    locate(*log, z_min=heights_m[0], z_max=heights_m[1], robust=robust)
    assert noted_noise_m(caplog) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(
    ("name", "heights_m", "options", "words"),
    [
        ("toa-stuck-at-zero", (0, 0), {}, "noise cannot be told"),
        ("unix-ns-as-floats", (2, 2), {}, "carry only 256 ns"),
        ("2d-without-limits", (None, None), {"sigma_m": 0.1}, "anchors lie in a plane"),
        ("duplicate-row", (None, None), {"sigma_m": 0.1}, "line 12, anchor: this row is identical"),
    ],
)
def test_what_is_odd_is_said(caplog, name, heights_m, options, words):
    fixes = solved(name, heights_m, **options)
    assert words in caplog.text
    assert not (fixes["off_m"] > 4 * fixes["horizontal_error_m"]).any()


@pytest.mark.parametrize(
    ("name", "heights_m", "sigma_m", "median_m"),
    [
        ("2d-no-z-column", (0, 0), None, 0.12),
        ("2d-no-z-column", (None, None), None, 0.12),
        ("differences", (None, None), 0.1, 0.001),
        ("moving-anchor", (0, 2.5), None, 0.001),
        ("anchor-offsets", (0, 2.5), 0.1, 0.1),
        ("duplicate-row", (None, None), 0.1, 0.001),
    ],
)
def test_kinds_of_log(name, heights_m, sigma_m, median_m):
    fixes = solved(name, heights_m, sigma_m=sigma_m)
    assert set(fixes["status"]) == {"ok"} and fixes["off_m"].median() < median_m


@pytest.mark.slow
def test_over_random_layouts_ok_means_right():
    ok = wrong = 0
    for seed in range(140):
        log, options, true_m, _ = random_log(seed)
        fixes = locate(*log, **options)
        error_m = fixes[XYZ].to_numpy() - true_m
        beyond = np.hypot(*error_m.T[:2]) > 4 * fixes["horizontal_error_m"]
        beyond |= np.abs(error_m[:, 2]) > 4 * fixes["vertical_error_m"] + 1e-9
        ok += (fixes["status"] == "ok").sum()
        wrong += (beyond & (fixes["status"] == "ok")).sum()
    assert ok > 10_000 and wrong < 0.01 * ok


@pytest.mark.parametrize("robust", [False, True])
def test_sound_layouts_keep_their_fixes(robust):
    rng = np.random.default_rng(1)
    for _ in range(10):
        anchor_m = np.vstack([ROOM_M[:4], [20, 15, 7] + 30 * anchors_m("room", rng, 3)])
        true_m = rng.uniform([2, 2, 0.5], [38, 28, 2], (300, 3))
        fixes = locate(*tables(anchor_m, ranges_m(anchor_m, true_m, 0.1)), z_min=0, z_max=2.5, robust=robust)
        assert (fixes["status"] == "ok").mean() >= 0.99


def test_a_stated_noise_that_is_too_small_is_widened(caplog):
    log = tables(ROOM_M, ranges_m(ROOM_M, [12, 10, 1], 0.3, 500))
    right, small = (locate(*log, sigma_m=sigma_m)["horizontal_error_m"].median() for sigma_m in (0.3, 0.1))
    assert small == pytest.approx(right, rel=0.1) and caplog.text.count("times the stated noise") == 1


def test_fixes_stay_within_their_bounds():
    fixes = locate(*tables(ROOM_M, ranges_m(ROOM_M, [12, 10, 1], 0.3, 400)), sigma_m=0.3, bounds=(12, 40, 0, 10))
    free = locate(*tables(ROOM_M, ranges_m(ROOM_M, [12, 10, 1], 0.3, 400)), sigma_m=0.3)
    assert (fixes["x_m"].min(), fixes["y_m"].max()) == (12, 10)
    assert fixes["horizontal_error_m"].median() == pytest.approx(free["horizontal_error_m"].median(), rel=0.05)


@pytest.mark.parametrize("pairs", ["changing reference", "chain", "all"])
def test_differences_give_the_fix_and_the_covariance_of_their_ranges(pairs):
    range_m = ranges_m(ROOM_M, [12, 10, 1], 0.2, 50)
    anchors, ranges = tables(ROOM_M, range_m)
    rows = [
        (epoch / 10, f"a{anchor + 1}", f"a{other + 1}", 1e9 * (row[anchor] - row[other]) / LIGHT_MPS)
        for epoch, row in enumerate(range_m)
        for anchor in range(6)
        for other in {"changing reference": [epoch % 6], "chain": [max(anchor - 1, 0)], "all": range(anchor)}[pairs]
        if other != anchor
    ]
    found = locate(anchors, pd.DataFrame(rows, columns=["time_s", "anchor", "reference", "rstd_ns"]), sigma_m=0.2)
    same = [*XYZ, "horizontal_error_m"]
    assert found[same].to_numpy() == pytest.approx(locate(anchors, ranges, sigma_m=0.2)[same].to_numpy(), abs=1e-3)
    assert found["time_s"].tolist() == [epoch / 10 for epoch in range(50)]


def test_a_reference_that_moves_is_where_its_own_rows_put_it():
    rows = []
    for time_s, reference in enumerate([0, 4, 0]):
        anchor_m = ROOM_M + np.outer(np.arange(6) == 4, [3 * time_s, 0, 0])
        range_m = np.linalg.norm(anchor_m - [12, 10, 1], axis=1)
        rows += [
            (time_s, f"a{n + 1}", f"a{reference + 1}", range_m[n] - range_m[reference], *anchor_m[n])
            for n in range(6)
            if n != reference
        ]
    names = ["time_s", "anchor", "reference", "difference_m", "anchor_x_m", "anchor_y_m", "anchor_z_m"]
    found = locate(tables(ROOM_M[:4], np.zeros((1, 4)))[0], pd.DataFrame(rows, columns=names), sigma_m=0.1)
    assert found[XYZ].to_numpy() == pytest.approx(np.tile([12, 10, 1], (3, 1)), abs=1e-4)


def test_a_runs_own_measurements_are_a_log(triangle_run):
    stations = pd.DataFrame([station.model_dump() for station in triangle_run.scenario.stations])
    found = locate(stations, triangle_run.measurements, z_min=-30, z_max=30).rename(columns={"target": "user"})
    both = triangle_run.fixes.query("settled").merge(found, on=["time_s", "user"])
    assert len(both) > 8000 and both["x_m_x"].to_numpy() == pytest.approx(both["x_m_y"], abs=1e-3)


def test_biases_are_fitted_in_spite_of_late_ranges():
    rng, bias_m = np.random.default_rng(2), np.array([1, -2, 0.5, 0, 1.5, -1])
    true_m = rng.uniform([5, 5, 1], [35, 25, 1], (2000, 3))
    range_m = ranges_m(ROOM_M, true_m, 0.1) + bias_m + 5 * (rng.random((2000, 6)) < 0.1)
    anchors, rows = tables(ROOM_M, range_m)
    truth = pd.DataFrame(true_m, columns=XYZ).assign(epoch=range(2000))
    assert fit_biases(anchors.assign(bias_m=bias_m / 2), rows, truth)["bias_m"].to_numpy() == pytest.approx(
        bias_m, abs=0.02
    )


def test_the_command_prints_scores_and_writes_biases_without_losing_a_file(tmp_path):
    anchors, measurements, truth = (
        LOGS / "anchor-offsets" / f"{name}.csv" for name in ("anchors", "measurements", "truth")
    )
    given = pd.read_csv(anchors)
    given.drop(columns="bias_m").to_csv(tmp_path / "plain.csv", index=False)
    line = ("locate", tmp_path / "plain.csv", measurements, "--truth", truth, "--biases-out")
    result = run_command(*line, tmp_path / "fitted.csv")
    assert result.stdout.startswith("epoch,x_m") and "Coverage of the stated 95 % error" in result.stderr
    fitted_m = pd.read_csv(tmp_path / "fitted.csv")["bias_m"].to_numpy()
    assert fitted_m == pytest.approx(given["bias_m"] - given["bias_m"].mean(), abs=0.03)
    assert (
        run_command(*line, tmp_path / "plain.csv").returncode == 2
        and "bias_m" not in (tmp_path / "plain.csv").read_text()
    )


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("epoch,anchor,tdoa_ns\n1,a1,5\n", {}, "no reference"),
        ("epoch,anchor,reference,tdoa_ns\n1,a1,b7,5\n", {}, "line 2, reference: there is no anchor 'b7'"),
        ("epoch,anchor,reference,tdoa_ns\n1,a1,a1,5\n", {}, "line 2, reference: is the anchor itself"),
        ("epoch,anchor,range_m,anchor_x_m\n1,a1,5,1\n", {}, "no anchor_y_m"),
        ("epoch,anchor,range_m,anchor_x_m,anchor_y_m,anchor_z_m\n1,uav,5,,,\n", {}, "line 2.*'uav' has no position"),
        ("time_s,anchor,range_m\n,a1,5\n", {}, "line 2, time_s: is empty"),
        ("epoch,anchor,range_m\n1,a1,5\n", {"bounds": (5, 1, 0, 9)}, "--bounds"),
        ("epoch,anchor,range_m\n1,a1,5\n", {"track": "kalman"}, "--track"),
        (
            "epoch,anchor,range_m\n1,a1,5\n",
            {"truth": pd.DataFrame({"epoch": [7], "x_m": 0, "y_m": 0})},
            "no position for any",
        ),
    ],
)
def test_bad_logs(tmp_path, text, options, words):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        locate(tables(ROOM_M, np.zeros((1, 6)))[0], tmp_path / "m.csv", **options)


@pytest.mark.parametrize("rows", ["1,a1,a2,\n", "1,a1,a2,3\n", "1,a1,a2,3\n1,a3,a4,1\n2,a1,a1,0\n"])
def test_a_log_with_next_to_nothing_in_it(caplog, tmp_path, rows):
    (tmp_path / "m.csv").write_text("epoch,anchor,reference,difference_m\n" + rows)
    fixes = locate(tables(ROOM_M, np.zeros((1, 6)))[0], tmp_path / "m.csv", track="smooth")
    assert set(fixes["status"]) == {"no_fix"} and "No track could start" in caplog.text
