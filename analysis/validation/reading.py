"""This module reads a stored run's tables in chunks, and adds up their terms by user or by anchor."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.schema.migration import migrate_rows, with_retired_causes
from ilacsim.sim.positioning.fixes import STATUSES
from ilacsim.sim.radio.association import CAUSE_NAMES
from ilacsim.sim.records import recorder
from ilacsim.sim.records.run import Run
from ilacsim.sim.records.tables import from_text, read_batches, stored_columns


class Sums:
    """Each term that was added is an attribute. It has the term's leading axes, and then an axis of owners.

    `numpy.bincount` does the work, as a data frame's `groupby` would cost a campaign more than its small batches do.
    """

    def __init__(self, owners: int, totals: dict[str, Floats] | None = None, pool: slice | None = None) -> None:
        self.totals = {} if totals is None else totals
        self._owners, self._pool = owners, pool

    def __getattr__(self, name: str) -> Floats:
        if name.startswith("_") or (self.totals and name not in self.totals):
            raise AttributeError(name)
        return self._pooled(self.totals.get(name, np.zeros(self._owners)))  # Nothing may have been added.

    def add(self, owner: Ints, chosen: Bools, /, **terms: Floats | Bools | int) -> None:
        """Add the chosen rows of each term, of shape (..., rows). A term of 1 counts the rows."""
        rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
        owner = owner[rows]
        for name, values in terms.items():
            if isinstance(values, int):
                total = np.bincount(owner, minlength=self._owners) * float(values)
            else:
                parts = [np.bincount(owner, values[at][rows], self._owners) for at in np.ndindex(values.shape[:-1])]
                total = np.reshape(parts, (*values.shape[:-1], self._owners))
            self.totals[name] = self.totals.get(name, 0.0) + total

    def pooled(self, owners: slice = slice(None)) -> "Sums":
        """Return the sums of all or some owners as those of a single one. Sums that are pooled stay as they are."""
        return Sums(self._owners, self.totals, self._pool or owners)

    def and_roots(self, name: str) -> Floats:
        """Stack a sum on the sum of its owners' square roots, as `intervals.effective_count` takes them."""
        return self._pooled(np.array([self.totals[name], np.sqrt(self.totals[name])]))

    def _pooled(self, values: Floats) -> Floats:
        return values if self._pool is None else values[..., self._pool].sum(axis=-1, keepdims=True)


Chunk = dict[str, Any]
"""A chunk holds some rows' columns by name. Text is replaced by the index of its user, anchor, status or cause."""


class TableReader:
    """A reader opens one run. `anchor_ids` are its stations, then its UAVs; no server is −1."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.anchor_ids = [station.id for station in run.scenario.stations]
        self.anchor_ids += [uav["id"] for uav in run.facts["fleet"]["uavs"]]
        cells = {"": -1} | _indices(self.anchor_ids)
        self._codes = {
            "user": _indices([user.id for user in run.scenario.users]),
            "status": _indices(STATUSES),
            "cause": with_retired_causes(_indices(CAUSE_NAMES)),
            **dict.fromkeys(("server", "station", "anchor"), cells),
        }

    def stored(self, name: str, columns: Sequence[str]) -> list[str]:
        """Return those of some columns that a table has."""
        stored = stored_columns(self.run.folder / name)
        return [column for column in columns if column in stored]

    def rows(self, name: str, columns: Sequence[str] | None = None) -> Iterator[Chunk]:
        """Yield a table in chunks, of which the first is empty, with `occasion` added where it has `time_s`."""
        scenario = self.run.scenario
        path = self.run.folder / name
        count = 0
        for batch in read_batches(path, columns):
            count += batch.num_rows
            rows = {key: self._column(name, key, batch[key]) for key in batch.schema.names if key != "reason"}
            if "time_s" in rows:
                occasion = np.rint((rows["time_s"] - scenario.first_occasion_s) / scenario.positioning.period_s)
                if not ((occasion >= 0) & (occasion < scenario.occasion_count)).all():
                    raise InputError(f"{path}: time_s", "holds a time outside the run", "Restore the file.")
                rows["occasion"] = occasion.astype(int)
            yield migrate_rows(rows)
        self.run.check_rows(name, count)

    def _column(self, table: str, key: str, column: Any) -> Any:
        if not pa.types.is_dictionary(column.type):
            return column.to_numpy(zero_copy_only=False)
        names = column.dictionary.to_pylist()
        try:
            indices = [self._codes[key][from_text(name) if table.endswith(".csv") else name] for name in names]
        except KeyError as error:
            where = f"{self.run.folder / table}: {key}"
            raise InputError(where, f"{error} is not of this run", "Restore the file.") from None
        return np.array(indices, int)[column.indices.to_numpy()]

    def fixes(self) -> Iterator[Chunk]:
        """Yield fixes.csv, joined row for row with its details. Its z are elevations, in which errors are measured."""
        columns = ["time_s", "user", "status", "settled", "cause", "crlb_horizontal_m", "crlb_vertical_m"]
        columns += [f"{prefix}{axis}_m" for prefix in ("", "true_") for axis in "xyz"]
        on_terrain = self.run.scenario.has_terrain
        if on_terrain:
            columns += ["elevation_m", "true_elevation_m"]
        columns += self.stored(recorder.FIXES, ["track_x_m", "track_y_m", "track_error_95_m"])
        details = self.rows(recorder.DETAILS)
        held = next(details)
        for rows in self.rows(recorder.FIXES, columns):
            if on_terrain:
                rows["z_m"], rows["true_z_m"] = rows["elevation_m"], rows["true_elevation_m"]
            count = len(rows["user"])
            while len(held["user"]) < count and (more := next(details, None)):
                held = {key: np.concatenate([held[key], more[key]]) if len(held["user"]) else more[key] for key in more}
            if not all(np.array_equal(held[key][:count], rows[key]) for key in ("user", "occasion")):
                cause = f"its rows are not those of {recorder.DETAILS}"
                raise InputError(str(self.run.folder / recorder.FIXES), cause, "Restore their number and order.")
            yield {key: values[:count] for key, values in held.items()} | rows
            held = {key: values[count:] for key, values in held.items()}


def _indices(names: Sequence[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}
