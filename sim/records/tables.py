"""This module writes and reads tables. Text stays text, also when a spreadsheet opens the CSV."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

TEXT_COLUMNS = (
    "user", "server", "station", "anchors", "anchor", "status", "reason", "cause", "entity", "event", "detail",
    "uav", "phase", "node", "uplink", "cell", "service", "epoch", "kind", "clock",
)  # fmt: skip
_FORMULA = re.compile(r"\s*[=+\-@]|['\t\r]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")
_ROWS_PER_WRITE = 60_000
_NO_TIMES: Floats = np.zeros(0)


def as_text(value: str) -> str:
    """Guard a text. An apostrophe keeps a spreadsheet from running a value that starts like a formula."""
    return "'" + value if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def from_text(value: str) -> str:
    """Undo `as_text`."""
    return value.removeprefix("'")


class Vocabulary:
    """A vocabulary holds the values of a text column, `plain` for a Parquet file and `guarded` for a CSV file."""

    def __init__(self, names: Sequence[str]) -> None:
        self.plain = pa.array(names, pa.string())
        self.guarded = pa.array([as_text(name) for name in names], pa.string())

    def __getitem__(self, codes: Ints) -> "Labels":
        return Labels(self, codes)


class Labels(NamedTuple):
    """Labels are a text column, as indices in a vocabulary."""

    vocabulary: Vocabulary
    codes: Ints


def labels(values: Sequence[str]) -> Labels:
    """Return a text column from its values."""
    return Vocabulary(values)[np.arange(len(values))]


Columns = Mapping[str, Any]
"""Columns are arrays or Labels by name. Arrays are flattened, and those in TEXT_COLUMNS may be lists of texts."""


class TableWriter:
    """This writer streams rows to a CSV or Parquet file. NaN is written as an empty cell.

    It may get the same occasions for some users after others, and writes them as if all had come at once.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows = 0
        self._is_csv = path.suffix == ".csv"
        self._writer: Any = None
        self._open = ExitStack()
        self._times_s, self._runs_per_occasion = _NO_TIMES, 1
        self._parts: list[Any] = []
        """These tables hold the latest occasions, and are yet to be put in order."""
        self._waiting: list[Any] = []
        """These tables are in order, and wait until there are enough rows for a write."""

    def _array(self, name: str, values: Any) -> Any:
        if name in TEXT_COLUMNS and not isinstance(values, Labels):
            values = labels(values)
        if isinstance(values, Labels):
            codes = pa.array(np.ravel(values.codes).astype(np.int32))
            if self._is_csv:
                return values.vocabulary.guarded.take(codes)
            return pa.DictionaryArray.from_arrays(codes, values.vocabulary.plain, safe=False)
        flat = np.ravel(values)
        return pa.array(flat, from_pandas=self._is_csv and flat.dtype.kind == "f" and bool(np.isnan(flat).any()))

    def write(self, columns: Columns, times_s: Floats = _NO_TIMES, runs_per_occasion: int = 1) -> None:
        """Add rows of the occasions at these times. An occasion may run through its users several times."""
        if not np.array_equal(times_s, self._times_s):
            self.merge()
        self._times_s, self._runs_per_occasion = times_s, runs_per_occasion
        arrays = [self._array(name, values) for name, values in columns.items()]
        # Parquet keeps NaN as it is, and writes a column far sooner if it cannot be empty.
        fields = [pa.field(name, array.type, self._is_csv) for name, array in zip(columns, arrays, strict=True)]
        self._parts.append(pa.Table.from_arrays(arrays, schema=pa.schema(fields)))

    def drop_rows(self) -> None:
        """Keep only the header of what was written last."""
        self._parts = [part.slice(0, 0) for part in self._parts]

    def merge(self) -> None:
        """Append the rows of the latest occasions, in order."""
        parts, self._parts = self._parts, []
        if len(parts) > 1:
            order = np.argsort(np.concatenate([self._run_of_each_row(part) for part in parts]), kind="stable")
            parts = [pa.concat_tables(parts).take(order)]
        for part in parts:
            self.rows += part.num_rows
            for start in range(0, max(part.num_rows, 1), 2 * _ROWS_PER_WRITE):  # A reader takes a write at a time.
                self._waiting.append(part.slice(start, 2 * _ROWS_PER_WRITE))
                if sum(waiting.num_rows for waiting in self._waiting) >= _ROWS_PER_WRITE:
                    self._flush()

    def _run_of_each_row(self, part: Any) -> Any:
        if self._runs_per_occasion <= 1:
            return part["time_s"].to_numpy()
        runs = len(self._times_s) * self._runs_per_occasion
        return np.arange(runs).repeat(part.num_rows // runs)

    def _flush(self) -> None:
        table = pa.concat_tables(self._waiting)
        self._waiting = []
        if self._writer is None:
            self._writer = self._open.enter_context(self._new_writer(table.schema))
        self._writer.write_table(table if self._is_csv else table.unify_dictionaries().combine_chunks())

    def _new_writer(self, schema: Any) -> Any:
        if not self._is_csv:
            text = [name for name in schema.names if name in TEXT_COLUMNS]
            return parquet.ParquetWriter(self.path, schema, use_dictionary=text, write_statistics=False)
        file = self._open.enter_context(self.path.open("wb"))
        file.write(",".join(map(_quoted, schema.names)).encode() + b"\n")
        return csv.CSVWriter(file, schema, write_options=csv.WriteOptions(include_header=False, batch_size=8192))

    def close(self) -> None:
        """Write what is left. The file is closed even if that fails."""
        with self._open:
            self.merge()
            if self._waiting:
                self._flush()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,"\n]', name) else name


def write_table(path: Path, columns: Columns) -> int:
    """Write a whole table, and return its rows."""
    writer = TableWriter(path)
    writer.write(columns)
    writer.close()
    return writer.rows


def read_batches(path: Path, columns: Sequence[str] | None = None) -> Iterator[Any]:
    """Yield a stored table as Arrow record batches, with text dictionary-encoded and, from CSV, still guarded."""
    try:
        if path.suffix == ".parquet":
            with parquet.ParquetFile(path, pre_buffer=False) as file:
                yield pa.RecordBatch.from_pylist([], file.read_row_groups([], columns).schema)
                for group in range(file.num_row_groups):
                    yield from file.read_row_group(group, columns=columns, use_threads=False).to_batches()
            return
        names = _csv_columns(path)
        text = pa.dictionary(pa.int32(), pa.string())
        types = dict.fromkeys(names, pa.float64()) | dict.fromkeys(TEXT_COLUMNS, text)
        types |= dict.fromkeys(("settled", "blocked", "lost"), pa.bool_())
        with path.open("rb") as file:
            reader = csv.open_csv(
                file,
                csv.ReadOptions(block_size=1 << 22),
                csv.ParseOptions(newlines_in_values=True),
                csv.ConvertOptions(column_types=types, include_columns=columns),
            )
            yield pa.RecordBatch.from_pylist([], reader.schema)
            yield from reader
    except (OSError, pa.ArrowException, UnicodeError) as error:
        raise InputError(str(path), f"is missing or damaged: {error}", "Run the scenario again.") from None


def _csv_columns(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig") as stream:
        return stream.readline().strip().replace('"', "").split(",")


def stored_columns(path: Path) -> list[str]:
    """Return the columns of a stored table; none if it cannot be read, which reading it will report."""
    try:
        return list(parquet.read_schema(path).names) if path.suffix == ".parquet" else _csv_columns(path)
    except (OSError, pa.ArrowException, UnicodeError):
        return []


def read_frame(path: Path) -> "pd.DataFrame":
    """Return a stored table, with its text as it was before it was written."""
    frame: pd.DataFrame = pa.Table.from_batches(list(read_batches(path))).to_pandas()
    for name in frame.columns.intersection(list(TEXT_COLUMNS)):
        column = frame[name].cat
        names = [from_text(value) if path.suffix == ".csv" else value for value in column.categories]
        frame[name] = np.array(names, object)[column.codes]
    return frame
