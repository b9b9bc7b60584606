"""The TDoA estimator is set against scipy, and tried on measured data."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, cpu_timed, run_parts, scipy_fixes, tdoa_problem

import ilacsim

FIXES, SLOW_FIXES = 200_000, 3000


def _rmse_m(found_m: np.ndarray, true_m: np.ndarray) -> float:
    return float(np.sqrt(((found_m[:SLOW_FIXES] - true_m[:SLOW_FIXES]) ** 2).sum(axis=1).mean()))


def speed() -> None:
    """Count fixes a CPU second. The RMSE is over the same 3,000 fixes; ours has height limits, scipy a good start."""
    for anchors in (4, 8):
        anchor_m, range_m, sigma_m, start_m, true_m = tdoa_problem(anchors, FIXES)
        table = pd.DataFrame(anchor_m, columns=["x_m", "y_m", "z_m"]).assign(
            id=[f"a{number}" for number in range(anchors)]
        )
        rows = pd.DataFrame(
            {
                "epoch": np.arange(FIXES).repeat(anchors),
                "anchor": np.tile(table["id"], FIXES),
                "range_m": range_m.ravel(),
                "sigma_m": np.tile(sigma_m, FIXES),
            }
        )
        few = (anchor_m, range_m[:SLOW_FIXES], sigma_m, start_m)
        solvers = {
            "scipy least_squares": lambda few=few: scipy_fixes(*few),
            "ilacsim.solve_tdoa": lambda a=anchor_m, r=range_m, s=sigma_m: (
                ilacsim.solve_tdoa(a, r, s**2, heights_m=(-10, 30)).position_m
            ),
            "ilacsim.locate": lambda a=table, r=rows: ilacsim.locate(a, r, z_min=-10, z_max=30)[
                ["x_m", "y_m", "z_m"]
            ].to_numpy(),
        }
        rates = {}
        for name, solver in solvers.items():
            found_m, seconds = min((cpu_timed(solver) for _ in range(3)), key=lambda result: result[1])
            rates[name] = len(found_m) / seconds
            print(
                f"{anchors} anchors, {name}: {rates[name]:,.0f} a second, "
                f"{rates[name] / rates['scipy least_squares']:.1f}×, RMSE {_rmse_m(found_m, true_m):.4f} m"
            )


def measured_uwb() -> None:
    """Locate the epochs of the HYMN data set."""
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.hymn import load_hymn

    anchors, measurements, truth = load_hymn(DATA / "hymn-uwb")
    for robust in (False, True):
        fixes = ilacsim.locate(anchors, measurements, robust=robust)
        error_m = np.hypot(fixes["x_m"] - truth[:, 0], fixes["y_m"] - truth[:, 1])
        for counted, statuses in (("no_fix", ["no_fix"]), ("no_fix and ambiguous", ["no_fix", "ambiguous"])):
            median_m, high_m = np.percentile(
                np.where(fixes["status"].isin(statuses), np.inf, error_m), [50, 90], method="higher"
            )
            print(f"robust={robust}, {counted} as misses: median {median_m:.3f} m, 90 % {high_m:.3f} m")
        print(f"  {fixes['status'].value_counts().to_dict()}")


if __name__ == "__main__":
    run_parts(speed, measured_uwb)
