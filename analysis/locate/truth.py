"""This module reads where the targets really were, scores positions against that, and fits the anchors' biases to
it.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from ilacsim.analysis.locate.measurements import (
    GEODETIC,
    METRIC,
    AnchorTable,
    Measurements,
    TableSource,
    codes_of,
    read_table,
)
from ilacsim.analysis.locate.solving import Groups, excess_m, seen_from, values_from_differences
from ilacsim.analysis.locate.stamps import at_times
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.errors import InputError, notes
from ilacsim.scenarios.read.columns import TRUTH, Request
from ilacsim.scenarios.read.frame import Frame
from ilacsim.scenarios.schema.places import Selection
from ilacsim.sim.positioning.fixes import inside_95_ellipse


def _texts(values: object) -> "pd.Index[str]":
    return pd.Index(np.asarray(values).astype(str))


def _of_one_target(table: Frame, rows: Ints, position: Floats, labels: pd.DataFrame, by_epoch: bool) -> Floats:
    if by_epoch:
        code, names = codes_of(table, "epoch")
        epochs = _texts(names[code[rows]])
        if epochs.has_duplicates:
            where = table.where(rows[epochs.duplicated()][0], "epoch")
            raise InputError(where, "appears twice", "Give one position an epoch and target.")
        return pd.DataFrame(position[rows], epochs).reindex(_texts(labels["epoch"])).to_numpy()
    if "time_s" in table and "time_s" in labels:
        time_s = table.values("time_s")
        rows = rows[np.isfinite(time_s[rows])]
        return at_times(time_s[rows], position[rows], labels["time_s"].to_numpy()) if rows.size else np.full(3, np.nan)
    if len(rows) > 1:
        cause = "shares neither epoch nor time_s with the measurements"
        raise InputError(table.source, cause, "Add one, or give a single position.")
    return position[rows[0]]


def read_truth(source: TableSource, measured: Measurements, file: Selection) -> Floats:
    """Return each epoch's true position, in the anchors' coordinates; NaN where there is none."""
    keys, labels = measured.anchors.keys, pd.DataFrame(measured.labels)
    table = read_table(source, "truth", Request(TRUTH, limits.MEASUREMENTS, file, [keys[:2]], " and ".join(keys[:2])))
    position = np.array([table.values(key) if key in table else np.full(len(table), np.nan) for key in keys]).T
    owners = {0: np.arange(len(table))}
    if "target" in labels and "target" in table:
        code, names = codes_of(table, "target")
        numbers = dict(zip(_texts(labels["target"]), measured.target.tolist(), strict=True))
        owners = {numbers[name]: np.flatnonzero(code == n) for n, name in enumerate(_texts(names)) if name in numbers}
    elif measured.target.any():
        raise InputError(table.source, "has no target, but the measurements have several", "Add that column.")
    found = np.full((len(labels), 3), np.nan)
    by_epoch = "epoch" in table and measured.has_epochs
    if measured.rolls_over and not by_epoch and len(table) > len(owners):
        cause = "cannot be matched by time_s, as the measurements' time jumps back"
        raise InputError(table.source, cause, "Give both files an epoch, or a time that runs on.")
    for target, rows in owners.items():
        own = measured.target == target
        found[own] = _of_one_target(table, rows, position, labels[own], by_epoch)
    if np.isnan(found[:, 0]).all():
        cause = "has no position for any epoch of the measurements"
        raise InputError(table.source, cause, "Check its epochs, times and targets.")
    return found


def _of_pairs(groups: Groups, over_m: Floats) -> "pd.Series[float]":
    """Return the biases by anchor. They sum to 0, as only their differences can be told."""
    step = over_m.size * over_m.shape[1] // 4_000_000 + 1
    anchor, over_m, slots = groups.anchor[::step], over_m[::step], np.triu_indices(over_m.shape[1], 1)
    differences_m = pd.Series((over_m[:, slots[0]] - over_m[:, slots[1]]).ravel())
    pairs = differences_m.groupby([anchor[:, slot].ravel() for slot in slots]).agg(["median", "count"]).dropna()
    seen, ends = np.unique(pairs.index.to_frame().to_numpy(int).T, return_inverse=True)
    part, bias_m = values_from_differences(ends.reshape(2, -1), *pairs.to_numpy(float).T)
    return pd.Series(bias_m - (np.bincount(part, bias_m) / np.bincount(part))[part], seen)


def fitted_biases(measured: Measurements, truth: Floats, two_way: bool) -> AnchorTable:
    """Fit the anchors' biases to the median of each pair or each two-way range, which late ranges hardly move."""
    anchors, groups = measured.anchors, measured.groups
    over_m = excess_m(groups, truth[measured.epoch_of_group], anchors.geodetic)
    if not (np.isfinite(over_m).sum(axis=1) > 1 - two_way).any():
        cause = f"has no {'range' if two_way else 'two anchors'} in an epoch with a true position and height"
        raise InputError(measured.source, cause, "Give the truth a z_m, or equal height limits.")
    seen_m = pd.Series(over_m.ravel()).groupby(groups.anchor.ravel()).median() if two_way else _of_pairs(groups, over_m)
    change_m = seen_m.reindex(range(len(anchors.ids))).to_numpy()
    if unseen := list(compress(anchors.ids, np.isnan(change_m))):
        notes.warning("No bias could be fitted for %s.", ", ".join(unseen[:10]))
    return replace(anchors, bias_m=(anchors.bias_m + np.nan_to_num(change_m)).round(6))


def _errors_m(fixes: pd.DataFrame, prefix: str) -> Floats:
    """Return the errors to the east, to the north and upward, shape (3, fixes)."""
    keys = GEODETIC if "lat_deg" in fixes else METRIC
    found, true = (fixes[[start + key for key in keys]].to_numpy(float) for start in (prefix, "true_"))
    level_m = seen_from(np.nan_to_num(true) * [1, 1, 0], found[:, None] * [1, 1, 0], keys == GEODETIC)
    return np.vstack([level_m[:, 0, :2].T, found[:, 2] - true[:, 2]])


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
