"""How far off are tracks, and does their stated radius hold?"""

import itertools
import logging
from collections import Counter

import numpy as np
import pandas as pd
from common import CASES, DATA, run_parts

import ilacsim

TRIANGLE = CASES / "triangle-1.toml"
HELD_OUT_SEEDS = range(11, 16)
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


def _print_track(name: str, files: tuple, **options: object) -> None:
    for track in ("filter", "smooth"):
        found = ilacsim.locate(*files[:2], truth=files[2], track=track, **options)
        table = ilacsim.score(found)[["median_m", "p90_m", "within_stated_95_share"]]
        print(f"{name}, {track}, median radius {found['track_error_95_m'].median():.3g} m\n{table.round(3)}")


def measured() -> None:
    """Track the LIAS trolley's fast run, and smartLoc's car."""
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
    """Track the users of triangle-1 in the field profile for 900 s, from a minute after its UAV arrives."""
    kinds = {
        "standing": lambda _: {},
        "walking": lambda seed: {"events": _walks(seed)},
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
            for seed in HELD_OUT_SEEDS
        ]
        errors = pd.concat(map(_after_a_minute, runs))
        tones = Counter(ilacsim.validate(run).headlines[2].tone for run in runs)
        median_m, covered = errors["track_m"].median(), errors["covered"].mean()
        print(f"{technology}, {name}: median {median_m:.1f} m; covered {covered:.1%}; Theory {dict(tones)}")
        print(f"  single fixes: median {errors['single_m'].median():.1f} m", flush=True)


if __name__ == "__main__":
    run_parts(field, measured)
