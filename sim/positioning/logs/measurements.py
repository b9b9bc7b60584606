"""Users' own anchors and measurements, from files or data frames."""

from dataclasses import dataclass
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenarios import limits
from scenarios.arrays import Floats, Ints
from scenarios.coordinates import middle_of, refuse_degrees_as_metres, refuse_strays
from scenarios.errors import InputError, did_you_mean
from scenarios.files import headers
from scenarios.files.records import Records
from scenarios.files.table import TableRequest, parse_table, read_table, wanted_columns
from scenarios.physics.propagation import SPEED_OF_LIGHT_MPS

TableSource = str | PathLike[str] | pd.DataFrame
METRES_PER_UNIT = {"range_m": 1.0, "toa_s": SPEED_OF_LIGHT_MPS, "toa_ns": SPEED_OF_LIGHT_MPS * 1e-9}
_FARTHEST_KM = 4000.0
_ANCHOR_KEYS = (("id", "lat_deg", "lon_deg", "z_m"), ("id", "x_m", "y_m", "z_m"))


@dataclass(frozen=True)
class AnchorTable:
    """Positions, shape (anchors, 3): x, y, z, or latitude, longitude and ellipsoidal height."""

    ids: list[str]
    position: Floats
    geodetic: bool


@dataclass(frozen=True)
class Measurements:
    """Shape (epochs, slots); a slot that an epoch does not use has the range NaN."""

    epochs: Any
    anchor: Ints
    range_m: Floats
    sigma_m: Floats | None


def _records(source: TableSource, name: str, request: TableRequest) -> Records:
    if isinstance(source, pd.DataFrame):
        return parse_table(source.to_csv(index=False).encode(), name, request)
    return read_table(Path(source), request)


def read_anchors(source: TableSource, encoding: str | None, decimal: str | None) -> AnchorTable:
    """Read and check the anchors."""
    request = TableRequest(headers.ANCHOR, _ANCHOR_KEYS, limits.USERS, encoding=encoding, decimal=decimal)
    records = _records(source, "anchors", request)
    geodetic = set(_ANCHOR_KEYS[0]) <= records.cells.keys()
    keys, ids = _ANCHOR_KEYS[not geodetic][1:], records.cells["id"]
    position = np.array([records.values(key) for key in keys]).T
    for record, column in np.argwhere(~(np.abs(position) < 1e9))[:1]:
        raise InputError(records.where(record, keys[column]), "has no usable value", "Give every anchor a position.")
    for record in np.flatnonzero(pd.Index(ids).duplicated() | (np.array(ids) == ""))[:1]:
        raise InputError(
            records.where(record, "id"), f"missing or duplicate id {ids[record]!r}", "Give each anchor its own."
        )
    if geodetic:
        places = [records.where(record) for record in range(len(ids))]
        refuse_strays(middle_of(position[:, 0], position[:, 1]), position[:, 0], position[:, 1], places, _FARTHEST_KM)
    else:
        refuse_degrees_as_metres(position[:, 0], position[:, 1], records.source)
    return AnchorTable(ids, position, geodetic)


class _Columns:
    """The same questions, asked of a file's text or of a frame's own numbers."""

    def __init__(self, source: TableSource, request: TableRequest) -> None:
        self._frame: dict[str, Any] = {}
        if isinstance(source, pd.DataFrame):
            found = wanted_columns([str(name) for name in source.columns], request, "measurements")
            frame = {key: source.iloc[:, place] for key, place in found.items()}
            numeric = all(column.dtype.kind in "iuf" for key, column in frame.items() if key not in ("epoch", "anchor"))
            if numeric and len(source) and any(set(keys) <= frame.keys() for keys in request.needs):
                self._frame = frame
                self.keys = set(frame)
                self.source = "measurements"
                return
        self._records = _records(source, "measurements", request)
        self.keys = set(self._records.cells)
        self.source = self._records.source

    def where(self, row: int, key: str) -> str:
        return f"measurements: row {row + 1}, {key}" if self._frame else self._records.where(row, key)

    def codes(self, key: str) -> tuple[Ints, Any]:
        """Each row's place among the distinct values, and those in order of appearance."""
        column = (
            self._frame[key] if self._frame else np.array([cell or None for cell in self._records.cells[key]], object)
        )
        codes, distinct = pd.factorize(column)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise InputError(self.where(row, key), "is empty", f"Give every row its {key}.")
        return codes, distinct

    def numbers(self, key: str, exact_above: float = np.inf) -> Any:
        """Floats; or integers or decimals, where a float would lose digits that matter."""
        if self._frame:
            column = self._frame[key]
            return (
                column.to_numpy(np.int64)
                if column.dtype.kind in "iu" and not column.hasnans
                else column.to_numpy(float, na_value=np.nan)
            )
        cells = [cell if cell.lower() != "nan" else "" for cell in self._records.cells[key]]
        self._records.cells[key] = cells
        plain = [cell or "nan" for cell in self._records.plain(key)]
        values = np.array(plain, float)
        return np.array([Decimal(cell) for cell in plain]) if (np.abs(values) > exact_above).any() else values


def read_measurements(
    source: TableSource, anchors: AnchorTable, encoding: str | None, decimal: str | None
) -> Measurements:
    """Read and check the measurements. An empty or NaN value is an anchor that was not heard."""
    needs = [("epoch", "anchor", key) for key in METRES_PER_UNIT]
    columns = _Columns(
        source, TableRequest(headers.MEASUREMENT, needs, limits.MEASUREMENTS, encoding=encoding, decimal=decimal)
    )
    key, *others = (name for name in METRES_PER_UNIT if name in columns.keys)
    if others:
        raise InputError(columns.source, f"has both {key} and {others[0]}", "Keep the one that should be used.")
    (epoch, epochs), (code, names) = columns.codes("epoch"), columns.codes("anchor")
    anchor = pd.Index(anchors.ids).get_indexer(pd.Index([str(name) for name in names]))[code]
    for row in np.flatnonzero(anchor < 0)[:1]:
        name = str(names[code[row]])
        raise InputError(columns.where(row, "anchor"), f"there is no anchor {name!r}", did_you_mean(name, anchors.ids))

    values = columns.numbers(key, exact_above=1e7 / METRES_PER_UNIT[key])
    heard = np.flatnonzero(np.isfinite(values.astype(float)))
    order = heard[np.argsort(epoch[heard] * len(anchors.ids) + anchor[heard], kind="stable")]
    epoch, anchor, values = epoch[order], anchor[order], values[order]
    for place in np.flatnonzero((epoch[1:] == epoch[:-1]) & (anchor[1:] == anchor[:-1]))[:1]:
        cause = f"anchor {anchors.ids[anchor[place]]!r} appears twice in epoch {epochs[epoch[place]]}"
        raise InputError(columns.where(order[place + 1], "anchor"), cause, "Remove one, or number the epochs apart.")
    counts = np.bincount(epoch, minlength=len(epochs))
    first = np.repeat(np.cumsum(counts) - counts, counts)
    shape = (len(epochs), max(int(counts.max()), 1))
    limits.EPOCH_SLOTS.check(shape[0] * shape[1], columns.source)
    cell = epoch * shape[1] + np.arange(len(epoch)) - first

    def spread(row_values: Any, filler: float) -> Any:
        if len(cell) == shape[0] * shape[1]:
            return row_values.reshape(shape)
        table = np.full(shape, filler, row_values.dtype)
        table.ravel()[cell] = row_values
        return table

    sigma_m = columns.numbers("sigma_m").astype(float)[order] if "sigma_m" in columns.keys else None
    if sigma_m is None or np.isnan(sigma_m).all():
        sigma_m = None
    else:
        for place in np.flatnonzero(~((sigma_m > 1e-12) & (sigma_m < 1e12)))[:1]:
            raise InputError(
                columns.where(order[place], "sigma_m"),
                "is not a positive number",
                "Give it in every row, or drop the column.",
            )
    # The epoch's offset goes before any rounding, so that large time stamps keep their last digits.
    range_m = (values - values[first]).astype(float) * METRES_PER_UNIT[key]
    return Measurements(
        epochs, spread(anchor, 0), spread(range_m, np.nan), None if sigma_m is None else spread(sigma_m, 1)
    )
