"""A user's measurements: ranges, times of arrival or differences, by epoch and target."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scenarios import limits
from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError, did_you_mean, notes
from scenarios.files import headers
from scenarios.files.table import TableRequest
from scenarios.radio.propagation import SPEED_OF_LIGHT_MPS
from sim.positioning.logs.anchors import GEODETIC, METRIC, AnchorTable
from sim.positioning.logs.columns import Columns, TableSource
from sim.positioning.logs.links import Groups, Links, groups_of_parts, ranges_from_differences
from sim.positioning.logs.quantisation import lattice_step_m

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
    """The first groups are the epochs'. Any others are differences that no chain joins to the rest of their epoch."""

    source: str
    labels: dict[str, Any]
    """Each epoch's `epoch`, and its `time_s` and `target` if the log has them."""
    target: Ints
    """A number for each epoch."""
    groups: Groups
    epoch_of_group: Ints
    anchors: AnchorTable
    """With those that only the measurements name."""
    has_epochs: bool
    """Else they were numbered by their times."""
    has_sigmas: bool
    step_m: float
    """Of the stamps; 0 if they are fine."""

    @property
    def epochs(self) -> Groups:
        """The largest group of each."""
        return self.groups.take(slice(len(self.target)))


def epochs_in(columns: Columns) -> tuple[Ints, dict[str, Any], Ints]:
    """Each row's epoch; each epoch's labels, and the number of its target."""
    time_s = columns.floats("time_s") if "time_s" in columns.keys else None
    for row in np.flatnonzero(~np.isfinite(time_s))[:1] if time_s is not None else ():
        raise InputError(columns.where(row, "time_s"), "is empty", "Give every row its time, or drop the column.")
    epoch, names = columns.codes("epoch") if "epoch" in columns.keys else pd.factorize(np.asarray(time_s))
    target = np.zeros(len(names), int)
    labels = {"epoch": names}
    if "target" in columns.keys:
        code, targets = columns.codes("target")
        epoch, pairs = pd.factorize(epoch * len(targets) + code)
        target = pairs % len(targets)
        labels = {"epoch": names[pairs // len(targets)], "target": targets[target]}
    if "epoch" not in columns.keys:
        labels["epoch"] = np.arange(len(target))
    if time_s is not None:
        first_s = time_s[np.unique(epoch, return_index=True)[1]]
        middle_s = first_s + np.bincount(epoch, time_s - first_s[epoch]) / np.bincount(epoch)
        labels = {"epoch": labels.pop("epoch"), "time_s": middle_s, **labels}
    return epoch, labels, target


class _Reader:
    """One table's rows, on their way to groups."""

    def __init__(self, columns: Columns, anchors: AnchorTable) -> None:
        self.columns, self.anchors = columns, anchors
        self.key, *others = (name for name in METRES_PER_UNIT if name in columns.keys)
        if others:
            raise InputError(
                columns.source, f"has both {self.key} and {others[0]}", "Keep the one that should be used."
            )
        self.epoch, self.labels, self.target = epochs_in(columns)
        self.values = columns.stamps(self.key, exact_above=1e7 / METRES_PER_UNIT[self.key])
        self.heard = np.flatnonzero(np.isfinite(self.values.astype(float)))
        self.anchor_position = self._positions("anchor")
        self.anchor = self._anchor_numbers("anchor")
        self.sigma_m = self._sigmas_m()

    def _positions(self, end: str) -> Floats:
        """What the rows say of one end of their links, shape (rows, 3); (rows, 0) if they say nothing."""
        columns = self.columns
        own = [f"{end}_{key}" for key in self.anchors.keys]
        given = columns.keys & {f"{end}_{key}" for key in (*GEODETIC, *METRIC)}
        if not given:
            return np.zeros((columns.count, 0))
        if missing := [key for key in own[: 2 + self.anchors.has_heights] if key not in given]:
            cause = f"has {min(given)} but no {missing[0]}"
            raise InputError(columns.source, cause, "Give the same coordinates as the anchors' table has.")
        position = np.array([columns.floats(key) if key in given else np.zeros(columns.count) for key in own]).T
        is_placed = ~np.isnan(position[:, :2]).all(axis=1)
        for row, axis in np.argwhere(~(np.abs(position) < 1e9) & is_placed[:, None])[:1]:
            raise InputError(columns.where(row, own[axis]), "has no usable value", "Give the whole position, or none.")
        return np.where(is_placed[:, None], position, np.nan)

    def _anchor_numbers(self, key: str) -> Ints:
        code, names = self.columns.codes(key)
        names, known = pd.Index([str(name) for name in names]), self.anchors
        new = (
            [name for name in dict.fromkeys(names) if name not in set(known.ids)]
            if not names.isin(known.ids).all()
            else []
        )
        if new and not self.anchor_position.size:
            where = self.columns.where(int(np.argmax(names[code] == new[0])), key)
            raise InputError(where, f"there is no anchor {new[0]!r}", did_you_mean(new[0], known.ids))
        position = np.concatenate([known.position, np.full((len(new), 3), np.nan)])
        self.anchors = replace(
            known, ids=known.ids + new, position=position, bias_m=np.pad(known.bias_m, (0, len(new)))
        )
        return np.asarray(pd.Index(self.anchors.ids).get_indexer(names)[code])

    def _sigmas_m(self) -> Floats | None:
        sigma_m = self.columns.floats("sigma_m") if "sigma_m" in self.columns.keys else None
        if sigma_m is None or np.isnan(sigma_m[self.heard]).all():
            return None
        for row in self.heard[~((sigma_m > 1e-12) & (sigma_m < 1e12))[self.heard]][:1]:
            advice = "Give it in every row, or drop the column."
            raise InputError(self.columns.where(row, "sigma_m"), "is not a positive number", advice)
        return sigma_m

    def _without_copies(self, link: Ints) -> Ints:
        """The heard rows, sorted by epoch and link, without those that only repeat the one before."""
        rows = self.heard[np.argsort((self.epoch * (link.max() + 1) + link)[self.heard], kind="stable")]
        again = np.flatnonzero((np.diff(self.epoch[rows]) == 0) & (np.diff(link[rows]) == 0))
        copies = again[self.values[rows[again]] == self.values[rows[again + 1]]] + 1
        if copies.size:
            first = self.columns.where(rows[copies].min(), "anchor")
            notes.warning(
                "%s: this row is identical to an earlier one. Such rows are left out: %d.", first, len(copies)
            )
        return np.delete(rows, copies) if copies.size else rows

    def _placed(self, position: Floats, anchor: Ints, rows: Ints, key: str) -> Floats:
        """With the table's where a row gives none."""
        if position.size:
            position = np.where(np.isnan(position), self.anchors.position[anchor], position)
        lost = np.isnan(position[:, 0]) if position.size else np.isnan(self.anchors.position[:, 0])[anchor]
        for place in np.flatnonzero(lost)[:1]:
            name = self.anchors.ids[anchor[place]]
            advice = "Give it in the anchors' table, or in this row."
            raise InputError(self.columns.where(rows[place], key), f"anchor {name!r} has no position", advice)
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
                *(self.columns.source, self.key, step_m / _LIGHT_M_PER_NS, step_m),
            )
        return step_m

    def ranges(self) -> tuple[Links, Ints, float]:
        """The links, each group's epoch, and the stamps' step."""
        rows = self._without_copies(self.anchor)
        epoch, anchor, values = self.epoch[rows], self.anchor[rows], self.values[rows]
        for place in np.flatnonzero((np.diff(epoch) == 0) & (np.diff(anchor) == 0))[:1]:
            name = self.anchors.ids[anchor[place]]
            cause = f"anchor {name!r} appears twice in epoch {self.labels['epoch'][epoch[place]]}"
            raise InputError(
                self.columns.where(rows[place + 1], "anchor"), cause, "Remove one, or number the epochs apart."
            )
        counts = np.bincount(epoch)
        # The epoch's offset goes before any rounding, so that large time stamps keep their last digits.
        range_m = (values - values[np.repeat(np.cumsum(counts) - counts, counts)]).astype(float) * METRES_PER_UNIT[
            self.key
        ]
        sigma_m = np.ones(len(rows)) if self.sigma_m is None else self.sigma_m[rows]
        links = Links(epoch, anchor, range_m, sigma_m, self._placed(self.anchor_position[rows], anchor, rows, "anchor"))
        return links, np.arange(len(self.target)), max(self._float_step_m(), lattice_step_m(range_m))

    def _reference_positions(self, reference: Ints) -> Floats:
        """A row's own; or else where that anchor's other rows put it at this time."""
        position = self._positions("reference")
        if position.size or not self.anchor_position.size:
            return position
        position = np.full(self.anchor_position.shape, np.nan)
        when = self.labels.get("time_s", np.arange(len(self.target)))[self.epoch]
        for number in np.unique(reference):
            own = np.flatnonzero((self.anchor == number) & np.isfinite(self.anchor_position[:, 0]))
            own, asked = own[np.argsort(when[own], kind="stable")], reference == number
            for axis in range(3 if own.size else 0):
                position[asked, axis] = np.interp(when[asked], when[own], self.anchor_position[own, axis])
        return position

    def differences(self) -> tuple[Links, Ints, float]:
        """Groups of ranges that share an offset, from a log of range differences."""
        reference = self._anchor_numbers("reference")
        difference_m = self.values.astype(float) * METRES_PER_UNIT[self.key]
        for row in np.flatnonzero((reference == self.anchor) & (np.abs(difference_m) > 0))[:1]:
            raise InputError(
                self.columns.where(row, "reference"),
                "is the anchor itself, but the difference is not 0",
                "Correct one of them.",
            )
        rows = self._without_copies(self.anchor * len(self.anchors.ids) + reference)
        nodes = ranges_from_differences(self.epoch[rows], self.anchor[rows], reference[rows], difference_m[rows])
        ends = {"reference": self._reference_positions(reference), "anchor": self.anchor_position}
        position = np.full((len(nodes.part), max(given.shape[1] for given in ends.values())), np.nan)
        for node, given in zip(nodes.of_ends[::-1], ends.values(), strict=True):
            known = np.isfinite(given[rows]).any(axis=1)
            position[node[known], : given.shape[1]] = given[rows[known]]
        row_of_node = np.zeros(len(nodes.part), int)
        row_of_node[nodes.of_ends] = rows
        sigma_m = np.ones(len(nodes.part)) if self.sigma_m is None else _mean_by_node(nodes.of_ends, self.sigma_m[rows])
        group, epoch_of_group = groups_of_parts(nodes, len(self.target))
        links = Links(
            group, nodes.anchor, nodes.range_m, sigma_m, self._placed(position, nodes.anchor, row_of_node, "anchor")
        )
        return links.take(np.argsort(group, kind="stable")), epoch_of_group, lattice_step_m(difference_m[rows])


def _mean_by_node(of_ends: Ints, values: Floats) -> Floats:
    return np.bincount(of_ends.ravel(), np.tile(values, 2)) / np.bincount(of_ends.ravel())


def read_measurements(
    source: TableSource, anchors: AnchorTable, encoding: str | None, decimal: str | None
) -> Measurements:
    """Read and check the measurements. An empty or NaN value is an anchor that was not heard."""
    needs = [(when, "anchor", key) for when in ("epoch", "time_s") for key in METRES_PER_UNIT]
    advice = f"epoch or time_s, anchor, and one of {', '.join(METRES_PER_UNIT)}"
    request = TableRequest(
        headers.MEASUREMENT, needs, limits.MEASUREMENTS, encoding=encoding, decimal=decimal, in_words=advice
    )
    columns = Columns(source, "measurements", request)
    reader = _Reader(columns, anchors)
    if reader.key in DIFFERENCES and "reference" not in columns.keys:
        raise InputError(
            columns.source, f"has {reader.key} but no reference", "Name the anchor that each is taken against."
        )
    if reader.key in RANGES and "reference" in columns.keys:
        notes.warning(
            "%s: reference is not used. If %s holds differences, name it difference_m, tdoa_s or tdoa_ns.",
            columns.source,
            reader.key,
        )
    links, epoch_of_group, step_m = reader.differences() if reader.key in DIFFERENCES else reader.ranges()
    if reader.anchors.bias_m.any():
        links = links._replace(range_m=links.range_m - reader.anchors.bias_m[links.anchor])
    return Measurements(
        source=columns.source,
        labels=reader.labels,
        target=reader.target,
        groups=Groups.of(links, len(epoch_of_group), reader.anchors.position, columns.source),
        epoch_of_group=epoch_of_group,
        anchors=reader.anchors,
        has_epochs="epoch" in columns.keys,
        has_sigmas=reader.sigma_m is not None,
        step_m=step_m,
    )
