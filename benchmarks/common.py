"""What the benchmarks share. Run each from the checkout, as `python benchmarks/NAME.py`."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.optimize import least_squares

CASES = Path(__file__).parent.parent / "tests" / "cases"
DATA = Path(os.environ.get("ILACSIM_DATA", "data"))
TRUSTED_CELLS = {"station_files.anchor": True, "station_files.serves": True}
"""Altenahr's crowd-sourced GSM cells stand in for surveyed masts."""
SPREADS = {f"{ns} ns": {"radio.multipath": "TDL-A", "radio.delay_spread_s": ns * 1e-9} for ns in (37, 105, 307)}
"""The field profile's echoes, with the delay spreads of its three environments."""


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """A call's result, and its seconds."""
    start_s = time.perf_counter()
    return call(), time.perf_counter() - start_s


def cpu_timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return a call's result and its CPU seconds, with those of its threads and child processes."""
    start_s = sum(os.times()[:4])
    return call(), sum(os.times()[:4]) - start_s


def write_district(folder: Path, seed: int, masts: int = 48) -> Path:
    """Write a field scenario of 1,200 users among masts at random over 5 km × 5 km. Seed 1 gives district-1."""
    east_north_m = np.random.default_rng(seed).uniform(0, 5000, (masts, 2)).round().tolist()
    crowd = {"count": 1200, "x_m": [500, 4500], "y_m": [500, 4500], "rate_bps": 20e3, "horizontal_rmse_m": 25}
    scenario = {
        "format": 1,
        "name": f"district-{seed}",
        "profile": "field",
        "duration_s": 600,
        "stations": [{"id": f"m{index}", "x_m": x_m, "y_m": y_m} for index, (x_m, y_m) in enumerate(east_north_m)],
        "random_users": [crowd],
        "positioning": {"period_s": 5.12},
    }
    path = folder / f"district-{seed}-{masts}.toml"
    path.write_text(tomli_w.dumps(scenario))
    return path


def command(*arguments: object, checkout: Path | None = None) -> tuple[float, float]:
    """Seconds and peak megabytes of one `ilacsim` command, of this version or of another checkout's."""
    start_s = time.perf_counter()
    # A child's peak memory starts from its parent's, so a small process stands between.
    launcher = (
        "import os,sys; p=os.spawnv(os.P_NOWAIT,sys.executable,sys.argv[1:]); _,s,r=os.wait4(p,0); print(s,r.ru_maxrss)"
    )
    line = [sys.executable, "-S", "-c", launcher, sys.executable, "-m", "ilacsim", *map(str, arguments)]
    status, peak = subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True, cwd=checkout).stdout.split()[-2:]
    if int(status):
        raise RuntimeError(f"ilacsim {arguments} ended with {os.waitstatus_to_exitcode(int(status))}")
    return time.perf_counter() - start_s, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def scipy_fixes(anchor_m: np.ndarray, range_m: np.ndarray, sigma_m: np.ndarray, start_m: np.ndarray) -> np.ndarray:
    """The baseline: `least_squares` (lm, analytic Jacobian) on whitened range differences, a fix at a time."""
    covariance_m2 = np.diag(sigma_m[1:] ** 2) + sigma_m[0] ** 2
    whiten = np.linalg.inv(np.linalg.cholesky(covariance_m2))

    def residuals(position_m: np.ndarray, differences_m: np.ndarray) -> np.ndarray:
        lengths_m = np.linalg.norm(position_m - anchor_m, axis=1)
        return whiten @ (lengths_m[1:] - lengths_m[0] - differences_m)

    def jacobian(position_m: np.ndarray, _: np.ndarray) -> np.ndarray:
        units = (position_m - anchor_m) / np.linalg.norm(position_m - anchor_m, axis=1)[:, None]
        return whiten @ (units[1:] - units[0])

    return np.array(
        [least_squares(residuals, start_m, jacobian, method="lm", args=(row[1:] - row[0],)).x for row in range_m]
    )


def tdoa_problem(anchors: int, fixes: int) -> tuple[np.ndarray, ...]:
    """Anchors, noisy ranges with an offset, their deviations, a start for scipy, and the truth."""
    anchor_m = np.array(
        [
            [0, 0, 30],
            [500, 0, 30],
            [250, 433, 30],
            [250, 150, 100],
            [0, 400, 60],
            [500, 400, 120],
            [100, 200, 80],
            [400, 100, 50],
        ],
        float,
    )[:anchors]
    rng, sigma_m = np.random.default_rng(1), np.full(anchors, 1.9)
    sigma_m[3] = 0.1
    true_m = rng.uniform([180, 90, 1.5], [320, 230, 1.5], (fixes, 3))
    range_m = np.linalg.norm(true_m[:, None] - anchor_m, axis=2) + rng.normal(0, sigma_m, (fixes, anchors))
    return (anchor_m, range_m + rng.uniform(-300, 300, (fixes, 1)), sigma_m, np.array([250.0, 150, 1.5]), true_m)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n## {part.__name__}: {part.__doc__}", flush=True)
            print(f"That took {cpu_timed(part)[1]:.0f} CPU seconds.", flush=True)
