"""This module reads a user's anchors and measurements: ranges, times of arrival or differences, by epoch and target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ilacsim.analysis.locate.solving import Differences, Groups
from ilacsim.analysis.locate.stamps import lattice_step_m, with_gaps_filled, without_jumps
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.coordinates import middle_of, refuse_degrees_as_metres, refuse_strays
from ilacsim.scenarios.errors import InputError, did_you_mean, notes
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.read.columns import ANCHOR, MEASUREMENT, Request
from ilacsim.scenarios.read.frame import TEXT_KEYS, Frame
from ilacsim.scenarios.read.tables import parse_table
from ilacsim.scenarios.read.text import read_bytes
from ilacsim.scenarios.schema.places import Selection

TableSource = str | PathLike[str] | pd.DataFrame


def file_options(encoding: str | None, decimal: Any) -> Selection:
    """Return what a user has said about their files."""
    if decimal not in (None, ".", ","):
        raise InputError("--decimal", f"{decimal!r} is not a decimal mark", "Give . or ,")
    return Selection.model_construct(encoding=encoding, decimal=decimal)


def _text_table(source: TableSource, name: str, request: Request) -> Frame:
    """Return the rows that hold any wanted cell. A data frame is read as the file that it would be saved as."""
    if isinstance(source, pd.DataFrame):
        frame = parse_table(source.to_csv(index=False).encode(), name, request)
    else:
        frame = parse_table(read_bytes(Path(source)), str(source), request)
    frame.keep(list(map(any, zip(*(frame[key] for key in frame.headers), strict=True))))
    for header in (header for key, header in frame.headers.items() if key not in TEXT_KEYS):
        frame.table[header] = frame.table[header].mask(frame.table[header].isin(["nan", "NaN", "NAN", "Nan"]), "")
    return frame


class _Numbers(Frame):
    """This is a user's data frame whose numbers are not text, and so need no parsing."""

    def values(self, key: str) -> Floats:
        return self.table[self.headers[key]].to_numpy(float, na_value=np.nan)


def read_table(source: TableSource, name: str, request: Request) -> Frame:
    """Return a table that may be large. `name` is what a data frame is called in an error."""
    if isinstance(source, pd.DataFrame) and source.columns.is_unique and len(source):
        table = source.rename(columns=str).set_axis(pd.RangeIndex(1, len(source) + 1))
        request.check(list(table.columns), found := request.match(list(table.columns), name), name)
        kinds = {table[header].dtype.kind for key, header in found.items() if key not in TEXT_KEYS}
        if kinds <= set("iuf") and request.is_met_by(found):
            return _Numbers(name, table, unit="row", headers=found)
    return _text_table(source, name, request)


def codes_of(table: Frame, key: str) -> tuple[Ints, Any]:
    """Return each row's index among a column's distinct values, and those values in order of appearance."""
    codes, distinct = pd.factorize(table.table[table.headers[key]])
    if (is_empty := np.append(distinct.isin([""]), True)[codes]).any():
        raise InputError(table.where(int(is_empty.argmax()), key), "is empty", f"Give every row its {key}.")
    return codes, distinct.infer_objects()


def _stamps(table: Frame, key: str) -> Any:
    """Return a column as floats, or as integers or decimals where a float would lose digits that the table has."""
    if isinstance(table, _Numbers):
        column = table.table[table.headers[key]]
        return column.to_numpy(np.int64) if column.dtype.kind in "iu" and not column.hasnans else table.values(key)
    values = np.array(plain := table.plain(key), float)
    if not (np.abs(values) > 1e7 / METRES_PER_UNIT[key]).any() or all(map(_is_a_float, plain)):
        return values
    return np.array([Decimal(cell) for cell in plain])


def _is_a_float(cell: str) -> bool:
    """Return whether a program that held a float could have printed this, briefly or in full."""
    written, value = Decimal(cell), float(cell)
    return written.is_nan() or written in (Decimal(repr(value)), Decimal(value), Decimal(f"{value:.18e}"))


GEODETIC, METRIC = ("lat_deg", "lon_deg", "z_m"), ("x_m", "y_m", "z_m")
_FARTHEST_KM = 4000.0


@dataclass(frozen=True)
class AnchorTable:
    """This table holds the anchors. Their positions are x, y, z, or latitude, longitude and ellipsoidal height."""

    ids: list[str]
    position: Floats
    """The positions have shape (anchors, 3), and are NaN for an anchor that only the measurements place."""
    bias_m: Floats
    """Each anchor's ranges are too long by this much."""
    geodetic: bool
    has_heights: bool

    @property
    def keys(self) -> tuple[str, str, str]:
        """Return the names of the three coordinates."""
        return GEODETIC if self.geodetic else METRIC

    def frame(self) -> pd.DataFrame:
        """Return the anchors as a data frame, with the columns of an anchors file."""
        columns = dict(zip(self.keys[: 2 + self.has_heights], self.position.T, strict=False))
        return pd.DataFrame({"id": self.ids, **columns, "bias_m": self.bias_m})


def _positions(table: Frame, keys: Sequence[str]) -> Floats:
    """Return each row's position, which is NaN if it has none. Without a column of heights, all are at 0."""
    position = np.array([table.values(key) if key in table else np.zeros(len(table)) for key in keys]).T
    is_placed = ~np.isnan(position[:, :2]).all(axis=1, keepdims=True)
    if (unusable := np.argwhere(~(np.abs(position) < 1e9) & is_placed)).size:
        row, axis = unusable[0]
        raise InputError(table.where(row, keys[axis]), "has no usable value", "Give the whole position, or none.")
    return np.where(is_placed, position, np.nan)


def read_anchors(source: TableSource, file: Selection) -> AnchorTable:
    """Read and check the anchors."""
    needs, in_words = [("id", *GEODETIC[:2]), ("id", *METRIC[:2])], "id and lat_deg and lon_deg, or id and x_m and y_m"
    records = _text_table(source, "anchors", Request(ANCHOR, limits.USERS, file, needs, in_words))
    is_metric = any(records["x_m"]) and "y_m" in records and not any(records["lat_deg"])
    geodetic = set(GEODETIC[:2]) <= records.headers.keys() and not is_metric
    ids, position = records["id"], _positions(records, GEODETIC if geodetic else METRIC)
    is_placed = np.isfinite(position[:, 0])
    if (unnamed := np.flatnonzero(pd.Index(ids).duplicated() | (np.array(ids) == ""))).size:
        cause = f"missing or duplicate id {ids[unnamed[0]]!r}"
        raise InputError(records.where(unnamed[0], "id"), cause, "Give each anchor its own.")
    first, second, _ = position[is_placed].T
    if geodetic and is_placed.any():
        places = [records.where(record) for record in np.flatnonzero(is_placed).tolist()]
        refuse_strays(middle_of(first, second), first, second, places, _FARTHEST_KM)
    else:
        refuse_degrees_as_metres(first, second, records.source)
    return AnchorTable(ids, position, np.nan_to_num(records.values("bias_m")), geodetic, "z_m" in records)


_LIGHT_M_PER_NS = SPEED_OF_LIGHT_MPS * 1e-9
RANGES = {"range_m": 1.0, "toa_s": SPEED_OF_LIGHT_MPS, "toa_ns": _LIGHT_M_PER_NS}
DIFFERENCES = {
    "difference_m": 1.0,
    "tdoa_s": SPEED_OF_LIGHT_MPS,
    "tdoa_ns": _LIGHT_M_PER_NS,
    "rstd_ns": _LIGHT_M_PER_NS,
}
METRES_PER_UNIT = RANGES | DIFFERENCES


@dataclass(frozen=True)
class Measurements:
    """Measurements hold a whole log, as groups of ranges that share an offset.

    The first groups are the epochs'. Any others are differences that no chain joins to the rest of their epoch.
    """

    source: str
    labels: dict[str, Any]
    """These are each epoch's `epoch`, and its `time_s` and `target` if the log has them."""
    target: Ints
    """This is the number of each epoch's target."""
    groups: Groups
    epoch_of_group: Ints
    anchors: AnchorTable
    """The anchors include those that only the measurements name."""
    has_epochs: bool
    """If false, the log has no `epoch` column, and its epochs were numbered by their times."""
    has_sigmas: bool
    step_m: float
    """The stamps are rounded to this step, which is 0 if they are fine."""
    time_s: Floats | None
    """This is each epoch's time, carried on where the log's own rolls over."""
    differences: Differences | None
    """These are the rows, if the log is of differences."""

    @property
    def rolls_over(self) -> bool:
        """Return whether the log's own time jumps back."""
        return self.time_s is not None and not np.array_equal(self.time_s, self.labels["time_s"])

    @property
    def epochs(self) -> Groups:
        """Return the largest group of each epoch."""
        return self.groups.take(slice(len(self.target)))


def epochs_in(table: Frame) -> tuple[Ints, dict[str, Any], Ints]:
    """Return each row's epoch, each epoch's labels, and the number of each epoch's target."""
    time_s = table.values("time_s") if "time_s" in table else None
    if time_s is not None and (empty := np.flatnonzero(~np.isfinite(time_s))).size:
        raise InputError(table.where(empty[0], "time_s"), "is empty", "Give every row its time, or drop the column.")
    code, names = codes_of(table, "epoch") if "epoch" in table else pd.factorize(np.asarray(time_s))
    target, targets = codes_of(table, "target") if "target" in table else (0 * code, [None])
    epoch, pairs = pd.factorize(code * len(targets) + target)
    labels = {"epoch": names[pairs // len(targets)] if "epoch" in table else np.arange(len(pairs))}
    if time_s is not None:
        first_s = time_s[np.unique(epoch, return_index=True)[1]]
        labels["time_s"] = first_s + np.bincount(epoch, time_s - first_s[epoch]) / np.bincount(epoch)
    if "target" in table:
        labels["target"] = targets[pairs % len(targets)]
    return epoch, labels, pairs % len(targets)


class _Reader:
    """A reader turns one table's rows into ranges or differences."""

    def __init__(self, table: Frame, key: str, anchors: AnchorTable) -> None:
        self.table, self.key, self.anchors = table, key, anchors
        self.epoch, self.labels, self.target = epochs_in(table)
        self.values = _stamps(table, key)
        self.heard = np.flatnonzero(np.isfinite(self.values.astype(float)))
        names = ("anchor", "reference") if self.key in DIFFERENCES else ("anchor",)
        given = [self._positions(name) for name in names]
        is_placed = any(position is not None for position in given)
        self.ends = np.array([self._anchor_numbers(name, is_placed) for name in names])
        self.link = self.ends[0] * len(self.anchors.ids) + self.ends[-1]
        self.time_s = self._running_times_s()
        self.sigma_m = self._sigmas_m()
        self._refuse_anchors_without_a_position(names, given)
        self.position = self._with_gaps_filled(given) if is_placed else None

    def _running_times_s(self) -> Floats | None:
        if "time_s" not in self.labels:
            return None
        first_row = np.unique(self.epoch, return_index=True)[1]
        names = self.labels["epoch"] if "epoch" in self.table else None
        time_s, jumps = without_jumps(self.labels["time_s"], self.target, names, self.link[first_row])
        if jumps.size:
            notes.warning(
                "%s: the time jumps back here, as when a counter rolls over. Such jumps, each taken as one step: %d.",
                *(self.table.where(int(first_row[jumps].min()), "time_s"), len(jumps)),
            )
        return time_s

    def _positions(self, end: str) -> Floats | None:
        """Return what the rows say of one end of their links, shape (rows, 3), if they have such columns."""
        own = [f"{end}_{key}" for key in self.anchors.keys]
        if not (given := self.table.headers.keys() & {f"{end}_{key}" for key in (*GEODETIC, *METRIC)}):
            return None
        if missing := [key for key in own[: 2 + self.anchors.has_heights] if key not in given]:
            cause = f"has {min(given)} but no {missing[0]}"
            raise InputError(self.table.source, cause, "Give the same coordinates as the anchors' table has.")
        return _positions(self.table, own)

    def _anchor_numbers(self, key: str, rows_have_positions: bool) -> Ints:
        code, names = codes_of(self.table, key)
        names, known = pd.Index([str(name) for name in names]), self.anchors
        new = names[~names.isin(known.ids)].unique().tolist()
        if new and not rows_have_positions:
            where = self.table.where(int(np.argmax(names[code] == new[0])), key)
            raise InputError(where, f"there is no anchor {new[0]!r}", did_you_mean(new[0], known.ids))
        position = np.concatenate([known.position, np.full((len(new), 3), np.nan)])
        self.anchors = replace(
            known, ids=known.ids + new, position=position, bias_m=np.pad(known.bias_m, (0, len(new)))
        )
        return pd.Index(self.anchors.ids).get_indexer(names)[code]

    def _sigmas_m(self) -> Floats | None:
        sigma_m = self.table.values("sigma_m") if "sigma_m" in self.table else None
        if sigma_m is None or np.isnan(sigma_m[self.heard]).all():
            return None
        if (unusable := self.heard[~((sigma_m > 1e-12) & (sigma_m < 1e12))[self.heard]]).size:
            advice = "Give it in every row, or drop the column."
            raise InputError(self.table.where(unusable[0], "sigma_m"), "is not a positive number", advice)
        return sigma_m

    def _without_copies(self) -> Ints:
        """Return the heard rows, sorted by epoch and link, without those that only repeat the one before."""
        link = self.link
        rows = self.heard[np.argsort((self.epoch * (link.max() + 1) + link)[self.heard], kind="stable")]
        again = np.flatnonzero((np.diff(self.epoch[rows]) == 0) & (np.diff(link[rows]) == 0))
        copies = again[self.values[rows[again]] == self.values[rows[again + 1]]] + 1
        if copies.size:
            first = self.table.where(rows[copies].min(), "anchor")
            notes.warning(
                "%s: this row is identical to an earlier one. Such rows are left out: %d.", first, len(copies)
            )
        return np.delete(rows, copies) if copies.size else rows

    def _refuse_anchors_without_a_position(self, names: tuple[str, ...], given: list[Floats | None]) -> None:
        has_a_position = np.isfinite(self.anchors.position[:, 0])
        for end, position in zip(self.ends, given, strict=True):
            if position is not None:
                has_a_position[end[np.isfinite(position[:, 0])]] = True
        if (missing := np.argwhere(~has_a_position[self.ends[:, self.heard]])).size:
            end, index = missing[0]
            row, advice = self.heard[index], "Give it in the anchors' table, or in this row."
            name = self.anchors.ids[self.ends[end, row]]
            raise InputError(self.table.where(row, names[end]), f"anchor {name!r} has no position", advice)

    def _with_gaps_filled(self, given: list[Floats | None]) -> Floats:
        """Return the ends' positions, shape (ends, rows, 3). Rows for which one cannot be told count as not heard."""
        own = np.array([np.full((len(self.epoch), 3), np.nan) if position is None else position for position in given])
        when = np.tile(self.epoch if self.time_s is None else self.time_s[self.epoch], len(given)).astype(float)
        position = with_gaps_filled(own.reshape(-1, 3), self.ends.ravel(), when, self.anchors.position)
        position = position.reshape(own.shape)
        is_lost = np.isnan(position[:, self.heard, 0]).any(axis=0)
        is_filled = np.isnan(own[0, :, 0]) & (position[0] != self.anchors.position[self.ends[0]]).any(axis=1)
        gaps = self.heard[is_lost | is_filled[self.heard]]
        if gaps.size:
            notes.warning(
                "%s: this row lacks the position of an anchor that other rows place. "
                "Such rows: %d with the position interpolated, and %d left out for too long a gap.",
                *(self.table.where(gaps[0], "anchor"), len(gaps) - is_lost.sum(), is_lost.sum()),
            )
        self.heard = self.heard[~is_lost]
        return position

    def _float_step_m(self) -> float:
        if self.values.dtype.kind != "f" or not self.heard.size:
            return 0.0
        step = float(np.spacing(np.median(np.abs(self.values[self.heard[:: len(self.heard) // 1000 + 1]]))))
        step_m = step * METRES_PER_UNIT[self.key]
        if step_m > 0.01:
            notes.warning(
                "%s: %s seems to have been held as floats, which at this size carry only %.3g ns, or %.3g m. "
                "Save the stamps as integers, or take a common offset off first.",
                *(self.table.source, self.key, step_m / _LIGHT_M_PER_NS, step_m),
            )
        return step_m

    def _links(self) -> tuple[Ints, Ints, Any, Floats, Floats]:
        """Return the epochs, ends, values, deviations and positions of the rows in use, sorted by epoch and link."""
        rows = self._without_copies()
        epoch, ends = self.epoch[rows], self.ends[:, rows]
        if len(ends) == 1 and (twice := np.flatnonzero((np.diff(epoch) == 0) & (np.diff(ends[0]) == 0)) + 1).size:
            name, where = self.anchors.ids[ends[0, twice[0]]], self.table.where(rows[twice[0]], "anchor")
            cause = f"anchor {name!r} appears twice in epoch {self.labels['epoch'][epoch[twice[0]]]}"
            raise InputError(where, cause, "Remove one, or number the epochs apart.")
        position = self.anchors.position.take(ends, axis=0) if self.position is None else self.position[:, rows]
        sigma_m = np.ones(len(rows)) if self.sigma_m is None else self.sigma_m[rows]
        return epoch, ends, self.values[rows], sigma_m, position

    def ranges(self, two_way: bool) -> tuple[Groups, float]:
        """Return the epochs' ranges, and the stamps' step."""
        epoch, (anchor,), values, sigma_m, (position,) = self._links()
        if not two_way:  # The offset goes before any rounding, so that large time stamps keep their last digits.
            counts = np.bincount(epoch)
            values = values - values[np.repeat(np.cumsum(counts) - counts, counts)]
        range_m = values.astype(float) * METRES_PER_UNIT[self.key]
        groups = Groups.of(len(self.target), epoch, anchor, range_m, sigma_m, position, source=self.table.source)
        return groups.less(self.anchors.bias_m), max(self._float_step_m(), lattice_step_m(range_m))

    def differences(self) -> tuple[Differences, float]:
        """Return the rows, and the stamps' step."""
        if (wrong := np.flatnonzero((self.ends[0] == self.ends[1]) & (np.abs(self.values.astype(float)) > 0))).size:
            cause = "is the anchor itself, but the difference is not 0"
            raise InputError(self.table.where(wrong[0], "reference"), cause, "Correct one of them.")
        epoch, ends, values, sigma_m, position = self._links()
        difference_m = values.astype(float) * METRES_PER_UNIT[self.key]
        corrected_m = difference_m - self.anchors.bias_m[ends[0]] + self.anchors.bias_m[ends[1]]
        return Differences(epoch, ends, corrected_m, sigma_m, position), lattice_step_m(difference_m)


def _value_key(table: Frame, two_way: bool) -> str:
    """Return the name of the one column of ranges or differences."""
    key, *others = (name for name in METRES_PER_UNIT if name in table)
    if others:
        raise InputError(table.source, f"has both {key} and {others[0]}", "Keep the one that should be used.")
    if key in DIFFERENCES and "reference" not in table:
        raise InputError(table.source, f"has {key} but no reference", "Name the anchor that each is taken against.")
    if key in DIFFERENCES and two_way:
        raise InputError("--two-way", f"{table.source} has {key}, and differences are no ranges", "Leave it out.")
    if key in RANGES and "reference" in table:
        notes.warning(
            "%s: reference is not used. If %s holds differences, name it difference_m, tdoa_s or tdoa_ns.",
            *(table.source, key),
        )
    return key


def read_measurements(source: TableSource, anchors: AnchorTable, file: Selection, two_way: bool) -> Measurements:
    """Read and check the measurements. An empty or NaN value is an anchor that was not heard."""
    needs = [(when, "anchor", key) for when in ("epoch", "time_s") for key in METRES_PER_UNIT]
    advice = f"epoch or time_s, anchor, and one of {', '.join(METRES_PER_UNIT)}"
    table = read_table(source, "measurements", Request(MEASUREMENT, limits.MEASUREMENTS, file, needs, advice))
    reader = _Reader(table, _value_key(table, two_way), anchors)
    differences = None
    epoch_of_group: Ints = np.arange(len(reader.target))
    if reader.key in DIFFERENCES:
        differences, step_m = reader.differences()
        groups, epoch_of_group = differences.as_groups(len(reader.target), table.source)
    else:
        groups, step_m = reader.ranges(two_way)
    return Measurements(
        source=table.source,
        labels=reader.labels,
        target=reader.target,
        groups=groups,
        epoch_of_group=epoch_of_group,
        anchors=reader.anchors,
        has_epochs="epoch" in table,
        has_sigmas=reader.sigma_m is not None,
        step_m=step_m,
        time_s=reader.time_s,
        differences=differences,
    )
