"""This module reads the columns of a log, from a file's text or from a data frame's own numbers."""

from collections.abc import Sequence
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError
from scenarios.limits import Limit
from scenarios.read.columns import Request, Spellings
from scenarios.read.frame import TEXT_KEYS, Frame
from scenarios.read.tables import parse_table
from scenarios.read.text import read_bytes
from scenarios.schema.places import Selection

TableSource = str | PathLike[str] | pd.DataFrame


def table_request(
    spellings: Spellings, needs: Sequence[Sequence[str]], limit: Limit, encoding: str | None, decimal: Any
) -> Request:
    """Return the request for a table whose header holds all the keys of one of `needs`."""
    file = Selection.model_construct(encoding=encoding, decimal=decimal)
    return Request(spellings, limit, file, needs, ", or ".join(" and ".join(keys) for keys in needs))


def records_of(source: TableSource, name: str, request: Request) -> Frame:
    """Return the rows that hold any wanted cell. A data frame is read as the file that it would be saved as."""
    if isinstance(source, pd.DataFrame):
        records = parse_table(source.to_csv(index=False).encode(), name, request)
    else:
        records = parse_table(read_bytes(Path(source)), str(source), request)
    records.keep(list(map(any, zip(*(records[key] for key in records.headers), strict=True))))
    return records


class Columns:
    """Columns are those of a table that may be large. `name` is what a data frame is called in an error."""

    def __init__(self, source: TableSource, name: str, request: Request) -> None:
        self._frame: dict[str, Any] = {}
        self.source = name
        if isinstance(source, pd.DataFrame) and source.columns.is_unique:
            headers = [str(header) for header in source.columns]
            request.check(headers, found := request.match(headers, name), name)
            frame = {key: source.iloc[:, headers.index(header)] for key, header in found.items()}
            numeric = all(column.dtype.kind in "iuf" for key, column in frame.items() if key not in TEXT_KEYS)
            if numeric and len(source) and request.is_met_by(frame):
                self._frame, self.keys, self.count = frame, set(frame), len(source)
                return
        self._records = records_of(source, name, request)
        self.keys, self.count, self.source = set(self._records.headers), len(self._records), self._records.source

    def where(self, row: int, key: str) -> str:
        """Return the name of a cell, for an error."""
        return f"{self.source}: row {row + 1}, {key}" if self._frame else self._records.where(row, key)

    def codes(self, key: str) -> tuple[Ints, Any]:
        """Return each row's index among the distinct values, and those values in order of appearance."""
        column = self._frame[key] if self._frame else np.array([cell or None for cell in self._records[key]], object)
        codes, distinct = pd.factorize(column)
        if (codes < 0).any():
            raise InputError(self.where(int(codes.argmin()), key), "is empty", f"Give every row its {key}.")
        return codes, distinct

    def _plain(self, key: str) -> list[str]:
        self._records[key][:] = [cell if cell.lower() != "nan" else "" for cell in self._records[key]]
        return self._records.plain(key)

    def floats(self, key: str) -> Floats:
        """Return a column as floats, with NaN where a value is missing."""
        if self._frame:
            return self._frame[key].to_numpy(float, na_value=np.nan)
        return self._records.values(key) if key.endswith("_deg") else np.array(self._plain(key), float)

    def stamps(self, key: str, exact_above: float) -> Any:
        """Return a column as floats, or as integers or decimals where a float would lose digits that the table has."""
        if self._frame:
            column = self._frame[key]
            return column.to_numpy(np.int64) if column.dtype.kind in "iu" and not column.hasnans else self.floats(key)
        plain = self._plain(key)
        values = np.array(plain, float)
        if not (np.abs(values) > exact_above).any() or all(map(_is_a_float, plain)):
            return values
        return np.array([Decimal(cell) for cell in plain])


def _is_a_float(cell: str) -> bool:
    """Return whether a program that held a float could have printed this, briefly or in full."""
    written, value = Decimal(cell), float(cell)
    return written.is_nan() or written in (Decimal(repr(value)), Decimal(value), Decimal(f"{value:.18e}"))
