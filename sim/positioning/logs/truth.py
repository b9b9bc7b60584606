"""Where the targets really were: for error statistics, and for fitting the anchors' biases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scenarios import limits
from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError, notes
from scenarios.files import headers
from scenarios.files.table import TableRequest
from sim.positioning.logs.anchors import AnchorTable
from sim.positioning.logs.columns import Columns, TableSource
from sim.positioning.logs.measurements import Measurements
from sim.positioning.logs.solving import earth_m

_LONGEST_GAP = 5.0
"""Truth is not interpolated over a gap of more than so many of its usual steps."""


def _texts(values: object) -> Any:
    return pd.Index(np.asarray(values).astype(str))


def _by_time(time_s: Floats, position: Floats, asked_s: Floats) -> Floats:
    time_s, first = np.unique(time_s, return_index=True)
    found = np.column_stack([np.interp(asked_s, time_s, values[first], np.nan, np.nan) for values in position.T])
    if len(time_s) > 1:
        gaps_s = np.diff(time_s)
        gap_s = gaps_s[np.clip(np.searchsorted(time_s, asked_s) - 1, 0, len(gaps_s) - 1)]
        found[(gap_s > _LONGEST_GAP * np.median(gaps_s)) & ~np.isin(asked_s, time_s)] = np.nan
    return found


def _of_one_target(
    columns: Columns, rows: Ints, position: Floats, labels: dict[str, np.ndarray], by_epoch: bool
) -> Floats:
    if by_epoch:
        code, names = columns.codes("epoch")
        epochs = _texts(names[code[rows]])
        for twin in np.flatnonzero(epochs.duplicated())[:1]:
            raise InputError(
                columns.where(rows[twin], "epoch"), "appears twice", "Give one position an epoch and target."
            )
        place = epochs.get_indexer(_texts(labels["epoch"]))
        return np.asarray(np.where(place[:, None] >= 0, position[rows[place]], np.nan))
    if "time_s" in columns.keys and "time_s" in labels:
        time_s = columns.floats("time_s")
        rows = rows[np.isfinite(time_s[rows])]
        return _by_time(time_s[rows], position[rows], labels["time_s"]) if rows.size else np.full(3, np.nan)
    if len(rows) > 1:
        raise InputError(
            columns.source,
            "shares neither epoch nor time_s with the measurements",
            "Add one, or give a single position.",
        )
    return np.asarray(position[rows[0]])


def read_truth(source: TableSource, measured: Measurements, encoding: str | None, decimal: str | None) -> Floats:
    """Each epoch's true position, in the anchors' coordinates; NaN where there is none."""
    keys, labels = measured.anchors.keys, {name: np.asarray(values) for name, values in measured.labels.items()}
    request = TableRequest(headers.TRUTH, [keys[:2]], limits.MEASUREMENTS, encoding=encoding, decimal=decimal)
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
            numbers[name]: np.flatnonzero(code == place) for place, name in enumerate(_texts(names)) if name in numbers
        }
    found = np.full((len(measured.target), 3), np.nan)
    by_epoch = "epoch" in columns.keys and measured.has_epochs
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


def _pairs(measured: Measurements, truth: Floats) -> Iterator[pd.DataFrame]:
    """What is left of each difference between two anchors of a group, once the truth is taken off."""
    groups, target = measured.groups, truth[measured.epoch_of_group]
    anchor_m, true_m = (earth_m(at) if measured.anchors.geodetic else at for at in (groups.position, target))
    excess_m = groups.range_m - np.linalg.norm(anchor_m - true_m[:, None], axis=2)
    step = excess_m.size * excess_m.shape[1] // 4_000_000 + 1
    anchor, excess_m = groups.anchor[::step], excess_m[::step]
    for apart in range(1, max(excess_m.shape[1], 2)):
        ends = {"first": anchor[:, apart:].ravel(), "second": anchor[:, :-apart].ravel()}
        yield pd.DataFrame(ends | {"excess_m": (excess_m[:, apart:] - excess_m[:, :-apart]).ravel()}).dropna()


def fitted_biases(measured: Measurements, truth: Floats) -> AnchorTable:
    """From each pair's median, which late ranges hardly move. Only differences matter, so the changes sum to 0."""
    anchors = measured.anchors
    pairs = (
        pd.concat(_pairs(measured, truth))
        .groupby(["first", "second"])["excess_m"]
        .agg(["median", "size"])
        .reset_index()
    )
    if pairs.empty:
        raise InputError(
            measured.source,
            "has no two anchors in an epoch with a true position and height",
            "Give the truth a z_m, or equal height limits.",
        )
    seen, ends = np.unique(pairs[["first", "second"]].to_numpy(), return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    weight, normal = pairs["size"].to_numpy(float), np.zeros((len(seen), len(seen)))
    normal[first, second] = normal[second, first] = -weight
    normal -= np.diag(normal.sum(axis=0))
    pull_m = weight * pairs["median"].to_numpy()
    sums_m = np.bincount(first, pull_m, len(seen)) - np.bincount(second, pull_m, len(seen))
    bias_m = anchors.bias_m.copy()
    bias_m[seen] += np.linalg.lstsq(normal, sums_m, rcond=1e-12)[0]
    if unseen := [name for number, name in enumerate(anchors.ids) if number not in seen]:
        notes.warning("No bias could be fitted for %s.", ", ".join(unseen[:10]))
    return replace(anchors, bias_m=bias_m.round(6))
