"""This module compares `locate`'s positions with the truth, and counts how often the stated errors covered it."""

import numpy as np
import pandas as pd

from analysis.locate.anchors import GEODETIC, METRIC
from analysis.locate.solving import LevelFrames, earth_m
from scenarios.arrays import Floats
from sim.positioning.fixes import inside_95_ellipse


def _errors_m(fixes: pd.DataFrame, prefix: str) -> Floats:
    """Return the errors to the east, to the north and upward, shape (3, fixes)."""
    keys = GEODETIC if "lat_deg" in fixes else METRIC
    found, true = (fixes[[start + key for key in keys]].to_numpy(float) for start in (prefix, "true_"))
    error_m = found - true
    if keys == GEODETIC:
        known = np.isfinite(found[:, 0])
        error_m[known, :2] = LevelFrames(np.nan_to_num(true[known])).local_m(
            earth_m(found[known] * [1, 1, 0])[:, None]
        )[:, 0, :2]
    return error_m.T


def _row(error_m: Floats, counted: np.ndarray, stated_m: Floats, inside: np.ndarray) -> dict[str, float]:
    level_m = np.hypot(*error_m[:2])
    levels_m = np.percentile(np.where(counted, level_m, np.inf), [50, 90, 95], method="inverted_cdf")
    states = counted & np.isfinite(stated_m)
    return {
        "epochs": len(counted),
        "ok_share": counted.mean(),
        **dict(zip(("median_m", "p90_m", "p95_m"), levels_m, strict=True)),
        "rmse_m": np.sqrt(pd.Series(level_m[counted] ** 2).mean()),
        "vertical_rmse_m": np.sqrt(pd.Series(error_m[2, counted] ** 2).mean()),
        "within_stated_95_share": pd.Series(inside[states], dtype=float).mean(),
        "beyond_4_errors_share": pd.Series((level_m > 4 * stated_m)[states], dtype=float).mean(),
    }


def score(fixes: pd.DataFrame) -> pd.DataFrame:
    """Return error statistics of what `locate` gave with a `truth`.

    Errors are horizontal unless they are named otherwise. Percentiles count an epoch that is not `ok` as an infinite
    error.

    Parameters
    ----------
    fixes : DataFrame
        The result of `locate`, with its `true_*` columns.

    Returns
    -------
    DataFrame
        A row for the fixes, and one for any track. It has `epochs`, `ok_share`, `median_m`, `p90_m`, `p95_m`, `rmse_m`,
        `vertical_rmse_m`, `within_stated_95_share` and `beyond_4_errors_share`.
    """
    fixes = fixes.dropna(subset="true_lat_deg" if "lat_deg" in fixes else "true_x_m")
    east_m, north_m, _ = error_m = _errors_m(fixes, "")
    xx, xy, yy = (fixes[f"covariance_{axes}_m2"].to_numpy() for axes in ("xx", "xy", "yy"))
    inside = inside_95_ellipse(east_m, north_m, xx, xy, yy)
    rows = {
        "fixes": _row(error_m, (fixes["status"] == "ok").to_numpy(), fixes["horizontal_error_m"].to_numpy(), inside)
    }
    if "track_error_m" in fixes:
        error_m = _errors_m(fixes, "track_")
        inside = np.hypot(*error_m[:2]) <= fixes["track_error_95_m"].to_numpy()
        rows["track"] = _row(error_m, np.isfinite(error_m[0]), fixes["track_error_m"].to_numpy(), inside)
    return pd.DataFrame.from_dict(rows, orient="index")
