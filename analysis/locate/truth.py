"""This module reads where the targets really were, scores positions against that, and fits the anchors' biases to
it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ilacsim.analysis.locate.measurements import (
    GEODETIC,
    METRIC,
    AnchorTable,
    Columns,
    Measurements,
    TableSource,
    table_request,
)
from ilacsim.analysis.locate.solving import Groups, LevelFrames, earth_m
from ilacsim.analysis.locate.stamps import at_times
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.errors import InputError, notes
from ilacsim.scenarios.read.columns import TRUTH
from ilacsim.sim.positioning.fixes import inside_95_ellipse


def _texts(values: object) -> Any:
    return pd.Index(np.asarray(values).astype(str))


def _of_one_target(
    columns: Columns, rows: Ints, position: Floats, labels: dict[str, np.ndarray], by_epoch: bool
) -> Floats:
    if by_epoch:
        code, names = columns.codes("epoch")
        epochs = _texts(names[code[rows]])
        if epochs.has_duplicates:
            where = columns.where(rows[epochs.duplicated()][0], "epoch")
            raise InputError(where, "appears twice", "Give one position an epoch and target.")
        index = epochs.get_indexer(_texts(labels["epoch"]))
        return np.where(index[:, None] >= 0, position[rows[index]], np.nan)
    if "time_s" in columns.keys and "time_s" in labels:
        time_s = columns.floats("time_s")
        rows = rows[np.isfinite(time_s[rows])]
        return at_times(time_s[rows], position[rows], labels["time_s"]) if rows.size else np.full(3, np.nan)
    if len(rows) > 1:
        cause = "shares neither epoch nor time_s with the measurements"
        raise InputError(columns.source, cause, "Add one, or give a single position.")
    return position[rows[0]]


def read_truth(source: TableSource, measured: Measurements, encoding: str | None, decimal: str | None) -> Floats:
    """Return each epoch's true position, in the anchors' coordinates; NaN where there is none."""
    keys, labels = measured.anchors.keys, {name: np.asarray(values) for name, values in measured.labels.items()}
    request = table_request(TRUTH, [keys[:2]], limits.MEASUREMENTS, encoding, decimal)
    columns = Columns(source, "truth", request)
    position = np.array(
        [columns.floats(key) if key in columns.keys else np.full(columns.count, np.nan) for key in keys]
    ).T
    owners = {0: np.arange(columns.count)}
    if "target" in labels and ("target" in columns.keys or measured.target.any()):
        if "target" not in columns.keys:
            raise InputError(columns.source, "has no target, but the measurements have several", "Add that column.")
        code, names = columns.codes("target")
        numbers = dict(zip(_texts(labels["target"]), measured.target.tolist(), strict=True))
        owners = {
            numbers[name]: np.flatnonzero(code == index) for index, name in enumerate(_texts(names)) if name in numbers
        }
    found = np.full((len(measured.target), 3), np.nan)
    by_epoch = "epoch" in columns.keys and measured.has_epochs
    if measured.rolls_over and not by_epoch and columns.count > len(owners):
        cause = "cannot be matched by time_s, as the measurements' time jumps back"
        raise InputError(columns.source, cause, "Give both files an epoch, or a time that runs on.")
    for target, rows in owners.items():
        own = measured.target == target
        found[own] = _of_one_target(
            columns, rows, position, {name: values[own] for name, values in labels.items()}, by_epoch
        )
    if np.isnan(found[:, 0]).all():
        raise InputError(
            columns.source, "has no position for any epoch of the measurements", "Check its epochs, times and targets."
        )
    return found


def _excess_m(measured: Measurements, truth: Floats) -> Floats:
    groups, target = measured.groups, truth[measured.epoch_of_group]
    anchor_m, true_m = (earth_m(at) if measured.anchors.geodetic else at for at in (groups.position, target))
    return groups.range_m - np.linalg.norm(anchor_m - true_m[:, None], axis=2)


def _pairs(groups: Groups, excess_m: Floats) -> Iterator[pd.DataFrame]:
    """Yield what is left of each difference between two anchors of a group, once the truth is taken off."""
    step = excess_m.size * excess_m.shape[1] // 4_000_000 + 1
    anchor, excess_m = groups.anchor[::step], excess_m[::step]
    for apart in range(1, max(excess_m.shape[1], 2)):
        ends = {"first": anchor[:, apart:].ravel(), "second": anchor[:, :-apart].ravel()}
        yield pd.DataFrame(ends | {"excess_m": (excess_m[:, apart:] - excess_m[:, :-apart]).ravel()}).dropna()


def _of_two_way_ranges(groups: Groups, excess_m: Floats) -> tuple[Ints, Floats]:
    medians_m = pd.Series(excess_m.ravel()).groupby(groups.anchor.ravel()).median().dropna()
    return medians_m.index.to_numpy(), medians_m.to_numpy()


def _of_pairs(groups: Groups, excess_m: Floats) -> tuple[Ints, Floats]:
    """Return the anchors that were seen and their biases, which sum to 0 as only their differences can be told."""
    pairs = (
        pd.concat(_pairs(groups, excess_m))
        .groupby(["first", "second"])["excess_m"]
        .agg(["median", "size"])
        .reset_index()
    )
    seen, ends = np.unique(pairs[["first", "second"]].to_numpy(), return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    weight, normal = pairs["size"].to_numpy(float), np.zeros((len(seen), len(seen)))
    normal[first, second] = normal[second, first] = -weight
    normal -= np.diag(normal.sum(axis=0))
    pull_m = weight * pairs["median"].to_numpy()
    sums_m = np.bincount(first, pull_m, len(seen)) - np.bincount(second, pull_m, len(seen))
    return seen, np.linalg.lstsq(normal, sums_m, rcond=1e-12)[0]


def fitted_biases(measured: Measurements, truth: Floats, two_way: bool) -> AnchorTable:
    """Fit the anchors' biases to the median of each pair or each two-way range, which late ranges hardly move."""
    anchors, bias_m = measured.anchors, measured.anchors.bias_m.copy()
    excess_m = _excess_m(measured, truth)
    if not (np.isfinite(excess_m).sum(axis=1) > 1 - two_way).any():
        cause = f"has no {'range' if two_way else 'two anchors'} in an epoch with a true position and height"
        raise InputError(measured.source, cause, "Give the truth a z_m, or equal height limits.")
    seen, change_m = (_of_two_way_ranges if two_way else _of_pairs)(measured.groups, excess_m)
    bias_m[seen] += change_m
    if unseen := [name for number, name in enumerate(anchors.ids) if number not in seen]:
        notes.warning("No bias could be fitted for %s.", ", ".join(unseen[:10]))
    return replace(anchors, bias_m=bias_m.round(6))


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
