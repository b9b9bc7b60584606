"""Tracks, and whether `locate`'s `ok` means right. Seeds are simply counted up."""

import itertools
import json
import logging
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from common import CASES, SPREADS, command, run_parts, timed

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.sim.positioning.tracking import motion
from ilacsim.sim.positioning.tracking.motion import CLIMB_ON_FOOT, SOURCES, Site
from ilacsim.sim.positioning.tracking.tracker import Tracker, epochs_of

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.layouts import HALL_M, random_log, ranges_m, stroll_m

DATA = Path(os.environ.get("ILACSIM_DATA", "data"))
TRIANGLE = CASES / "triangle-1.toml"
HELD_OUT_SEEDS = range(11, 13)
"""The motion model's constants were chosen on the seeds 1 to 4."""


def _walks(seed: int) -> list[dict]:
    paths_m = np.random.default_rng(seed).uniform([130, 50], [370, 260], (12, 14, 2)).tolist()
    return [
        {"at_s": 0, "type": "user_moves", "id": f"u{number}", "speed_mps": 1.4, "waypoints_m": path_m}
        for number, path_m in enumerate(paths_m, 1)
    ]


def _after_a_minute(run: ilacsim.Run) -> pd.DataFrame:
    fixes = run.fixes.query("settled")
    fixes = fixes[fixes["time_s"] > fixes["time_s"].min() + 60]
    single_m, track_m = (
        np.hypot(fixes[f"{kind}x_m"] - fixes["true_x_m"], fixes[f"{kind}y_m"] - fixes["true_y_m"])
        for kind in ("", "track_")
    )
    return pd.DataFrame({"single_m": single_m, "track_m": track_m, "covered": track_m <= fixes["track_error_95_m"]})


def triangle() -> None:
    """triangle-1 with its one UAV and a height known to 0.5 m, from a minute after it arrives"""
    plan = ilacsim.plan(TRIANGLE)
    tracked = {"positioning.track": True, "positioning.assumed_height_error_m": 0.5, "controller.replan": False}
    for walking, slow in ((False, False), (False, True), (True, False), (True, True)):
        for spread, channel in SPREADS.items():
            keys = tracked | channel | ({"radio.doppler_hz": 0.01} if slow else {})
            worlds = (
                ilacsim.load_scenario(TRIANGLE, keys | ({"events": _walks(seed)} if walking else {}), seed=seed)
                for seed in HELD_OUT_SEEDS
            )
            errors = pd.concat(_after_a_minute(ilacsim.simulate(world, plan)) for world in worlds)
            single_m, track_m = (np.quantile(errors[name].fillna(1e9), [0.5, 0.8]) for name in ("single_m", "track_m"))
            print(
                f"{'walking' if walking else 'standing'}{', 0.01 Hz' * slow}, {spread}: median and 80 % "
                f"{track_m.round(1)} m, single fixes {single_m.round(1)} m; covered {errors['covered'].mean():.1%}",
                flush=True,
            )


def layouts() -> None:
    """1,400 random logs of 200 epochs: lines, planes and clusters, targets near and far, some with coarse stamps"""
    logging.getLogger("ilacsim").setLevel(logging.ERROR)
    counts = []
    for seed in range(1400):
        log, options, true_m, kind = random_log(seed)
        fixes = ilacsim.locate(*log, **options)
        error_m = np.hypot(fixes["x_m"] - true_m[:, 0], fixes["y_m"] - true_m[:, 1])
        is_ok = fixes["status"] == "ok"
        beyond = is_ok & (error_m > 4 * fixes["horizontal_error_m"])
        counts.append({"kind": kind, "ok": is_ok.sum(), "beyond_4_errors": beyond.sum()})
    table = pd.DataFrame(counts).groupby("kind").sum()
    table.loc["all"] = table.sum()
    print(table.assign(percent=100 * table["beyond_4_errors"] / table["ok"]).round(2))


def _print_track(name: str, files: tuple, **options: object) -> None:
    for track in ("filter", "smooth"):
        found = ilacsim.locate(*files[:2], truth=files[2], track=track, **options)
        table = ilacsim.score(found)[["median_m", "p90_m", "within_stated_95_share"]]
        print(f"{name}, {track}, median radius {found['track_error_95_m'].median():.3g} m\n{table.round(3)}")


def measured() -> None:
    """the LIAS trolley's fast run, and smartLoc's car; it needs ILACSIM_DATA"""
    logging.getLogger("ilacsim").setLevel(logging.ERROR)
    lias, car = DATA / "lias-uwb", DATA / "smartloc"
    fitted = ilacsim.fit_biases(lias / "anchors.csv", lias / "mid.csv.gz", lias / "mid_truth.csv.gz")
    for name, anchors in (("LIAS", lias / "anchors.csv"), ("LIAS with biases from mid", fitted)):
        _print_track(name, (anchors, lias / "fast.csv.gz", lias / "fast_truth.csv.gz"), z_min=0.97, z_max=0.97)
    for robust in (False, True):
        _print_track(
            f"smartLoc, {robust=}", (car / "anchors.csv", car / "log.csv.gz", car / "truth.csv"), robust=robust
        )


def field() -> None:
    """triangle-1 in the field profile for 900 s, over 20 seeds"""
    kinds = {
        "standing": lambda _: {},
        "walking": lambda seed: {"events": _walks(seed)},
        "no Doppler": lambda _: {"radio.doppler_hz": 0},
        "masts off by 20 ns": lambda _: {"radio.station_clock_offset_s": 2e-8},
        "25 m above the assumed height": lambda _: {"users.z_m": 26.5},
    }
    for technology, (name, keys_of) in itertools.product(("nb-iot", "lte"), kinds.items()):
        usual = {
            "profile": "field",
            "radio.shared": False,
            "radio.technology": technology,
            "users.rate_bps": 1e5,
            "users.opt_d": None,
        }
        usual |= {"users.horizontal_rmse_m": 25, "users.vertical_rmse_m": None, "controller.replan": False}
        posts = [uav.model_dump(include={"id", "x_m", "y_m", "z_m"}) for uav in ilacsim.plan(TRIANGLE).uavs]
        usual["planner.fixed_uavs"] = posts
        runs = [
            ilacsim.simulate(ilacsim.load_scenario(TRIANGLE, usual | keys_of(seed), seed=seed))
            for seed in range(11, 31)
        ]
        errors = pd.concat(map(_after_a_minute, runs))
        tones = Counter(ilacsim.validate(run).headlines[2].tone for run in runs)
        median_m, covered = errors["track_m"].median(), errors["covered"].mean()
        print(f"{technology}, {name}: median {median_m:.1f} m; covered {covered:.1%}; Theory {dict(tones)}", flush=True)


def _filterpy_track(range_m: np.ndarray, sigma_m: float, step_s: float, start_m: np.ndarray) -> np.ndarray:
    """Our four modes as an IMM of extended Kalman filters; without our iterations, outlier test and lasting errors."""
    from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator

    def differences(state: np.ndarray) -> np.ndarray:
        length_m = np.linalg.norm(state[:3] - HALL_M, axis=1)
        return length_m[1:] - length_m[0]

    def jacobian(state: np.ndarray) -> np.ndarray:
        unit = (state[:3] - HALL_M) / np.linalg.norm(state[:3] - HALL_M, axis=1)[:, None]
        return np.hstack([unit[1:] - unit[0], np.zeros((len(HALL_M) - 1, 3))])

    class Mode(ExtendedKalmanFilter):
        def __init__(self, acceleration: float, climb: float) -> None:
            super().__init__(6, len(HALL_M) - 1)
            self.x = np.append(start_m, np.zeros(3))
            self.F = np.kron([[1, step_s], [0, 1]] if acceleration else [[1, 0], [0, 0]], np.eye(3))
            growth = [[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]]
            self.Q = acceleration * np.kron(growth, np.diag([1, 1, climb**2]))
            self.R = sigma_m**2 * (np.eye(len(HALL_M) - 1) + 1)

        def predict(self, u: object = None) -> None:
            super().predict()

        def update(self, z: np.ndarray) -> None:
            super().update(z, jacobian, differences)

    changing = step_s / (np.array(motion.USUAL_SPELL_S) + step_s)
    switches = np.outer(changing, motion.SHARE_OF_CHANGES) + np.diag(1 - changing)
    modes = list(map(Mode, motion.ACCELERATION_M2_PER_S3, CLIMB_ON_FOOT))
    estimator, found_m = IMMEstimator(modes, np.array(motion.SHARE_OF_CHANGES), switches), []
    for row in range_m:
        estimator.predict()
        estimator.update(row[1:] - row[0])
        found_m.append(estimator.x[:3].copy())
    return np.array(found_m)


def speed() -> None:
    """updates a second of one walker's track from eight anchors, on one core; it needs filterpy"""
    count, few, step_s, sigma_m = 50_000, 3000, 0.1, 0.3
    time_s = step_s * np.arange(count)
    true_m = stroll_m(time_s)
    range_m = ranges_m(HALL_M, true_m, sigma_m)
    fixes = ilacsim.solve_tdoa(HALL_M, range_m, sigma_m**2, heights_m=(-5, 5))
    anchor, anchor_m = np.tile(np.arange(len(HALL_M)), (count, 1)), np.tile(HALL_M, (count, 1, 1))
    variance_m2, lasting_m2 = np.full(range_m.shape, sigma_m**2), np.zeros((*range_m.shape, SOURCES))
    epochs = epochs_of(time_s, anchor, anchor_m, range_m, variance_m2, lasting_m2, fixes)
    trackers = {
        "FilterPy": lambda: _filterpy_track(range_m[:few], sigma_m, step_s, true_m[0]),
        "ours": lambda: Tracker(Site(), 1).follow(np.zeros(count, int), epochs).position_m,
    }
    rates = {}
    for name, tracker in trackers.items():
        found_m, seconds = min((timed(tracker) for _ in range(3)), key=lambda result: result[1])
        rates[name] = len(found_m) / seconds
        rmse_m = np.sqrt(((found_m[:few] - true_m[:few])[:, :2] ** 2).sum(axis=1).mean())
        print(f"{name}: {rates[name]:,.0f} a second, {rates[name] / rates['FilterPy']:.0f}×, RMSE {rmse_m:.3f} m")


def _added_time(name: str, source: Path | str, keys: dict) -> None:
    scenario = ilacsim.load_scenario(source, keys)
    with tempfile.TemporaryDirectory() as folder:
        case, plan, out = (Path(folder, file) for file in ("case.toml", "given.json", "run"))
        case.write_text(scenario_toml(scenario))
        plan.write_text(json.dumps(ilacsim.plan(scenario).model_dump(include={"format", "uavs"})))
        line = ("run", source if isinstance(source, str) else case, "--plan", plan, "--out", out, "--set")
        tries_s = [[command(*line, f"positioning.track={on}")[0] for on in ("false", "true")] for _ in range(3)]
    without_s, with_s = np.min(tries_s, axis=0)
    print(f"{name}: {without_s:.1f} s without, {with_s:.1f} s with, {with_s / without_s - 1:+.0%}", flush=True)


def added_time() -> None:
    """`ilacsim run` with a given plan, without tracks and with them; the best of three"""
    needs = {"rate_bps": 1e5, "horizontal_rmse_m": 20, "vertical_rmse_m": None, "opt_d": None}
    field = {"profile": "field", "radio.shared": False} | {f"users.{name}": value for name, value in needs.items()}
    _added_time("1,000 users, field", CASES / "thousand-users-1.toml", field)
    _added_time("1,000 users, paper", CASES / "thousand-users-1.toml", {})
    _added_time("valley", "valley", {})


if __name__ == "__main__":
    run_parts(triangle, layouts, field, measured, speed, added_time)
