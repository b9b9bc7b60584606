"""The cells that were read from a file, and their conversion to numbers."""

import re
from dataclasses import dataclass, field, replace
from itertools import chain, compress

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError
from scenarios.files import numbers

TEXT_KEYS = ("id", "wkt", "epoch", "anchor", "reference", "target", "muting_b")
_UNITS = {
    "m": ("m", "metres", "meters"),
    "deg": ("°", "deg", "degrees"),
    "bps": ("bit/s", "bps"),
    "s": ("s",),
    "ns": ("ns",),
}


def units_of(key: str) -> tuple[str, ...]:
    """How the unit that ends a key may be written."""
    return _UNITS.get(key.rpartition("_")[2], ())


@dataclass
class Records:
    """Cells by key, as text until they are asked for as numbers."""

    source: str
    cells: dict[str, list[str]]
    numbers: list[int]
    """Each record's line, row or feature number."""
    unit: str = "line"
    decimal: str | None = None
    likely_decimal: str | None = "."
    headers: dict[str, str] = field(default_factory=dict)
    """By key."""
    all_headers: tuple[str, ...] = ()
    others: dict[str, list[str]] = field(default_factory=dict)
    """Every column by its header, where they were asked for."""

    def take(self, kept: Bools) -> "Records":
        """Some of the records."""
        flags = kept.tolist()
        cells, others = (
            {key: list(compress(column, flags)) for key, column in table.items()} for table in (self.cells, self.others)
        )
        return replace(self, cells=cells, others=others, numbers=list(compress(self.numbers, flags)))

    def picked(self, records: list[int]) -> "Records":
        """These records, in this order and as often as they are listed; without the other columns."""
        cells = {key: [column[record] for record in records] for key, column in self.cells.items()}
        return replace(self, cells=cells, others={}, numbers=[self.numbers[record] for record in records])

    def where(self, record: int, key: str = "") -> str:
        """The place of a record or cell, for an error message."""
        return f"{self.source}: {self.unit} {self.numbers[record]}" + (f", {key}" if key else "")

    def plain(self, key: str) -> list[str]:
        """A column as digits that `float` and `Decimal` read, empty where a value is missing."""
        unit = next(iter(units_of(key)), "")
        cells = [cell.removesuffix(unit).rstrip() or cell for cell in self.cells[key]] if unit else self.cells[key]
        mark = self.decimal or self.decimal_mark(cells)
        if mark == "." and not re.search(r"[^0-9.eE+\-\n]", "\n".join(cells)):
            try:
                if np.isfinite(np.array(cells, float)).all():
                    return cells
            except ValueError:
                pass  # The slow path names the cell.
        plain = []
        for record, cell in enumerate(cells):
            try:
                plain.append("" if cell.lower() in numbers.MISSING else numbers.plain_number(cell, mark))
            except ValueError as error:
                ambiguous = "ambiguous" in str(error)
                advice = "Give `decimal`, or save it without thousands marks." if ambiguous else ""
                raise InputError(self.where(record, key), str(error), advice or "Write a plain number.") from None
        return plain

    def decimal_mark(self, cells: list[str]) -> str | None:
        """The mark that this column proves, else the one that the others prove, else the likely one."""
        others = (column[:2000] for name, column in self.cells.items() if name not in TEXT_KEYS)
        proven = numbers.decimal_marks(cells[:20_000]) or numbers.decimal_marks(chain(*others))
        if proven:
            return proven.pop() if len(proven) == 1 else None
        # Trust the likely mark only where it is the one in use: `1.250` in a semicolon file stays open.
        other = "," if self.likely_decimal == "." else "."
        return None if any(other in cell for cell in cells) else self.likely_decimal

    def values(self, key: str) -> Floats:
        """A column of numbers, NaN where a value is missing."""
        if not key.endswith(("lat_deg", "lon_deg")):
            return np.array([cell or "nan" for cell in self.plain(key)], float)
        is_latitude = key.endswith("lat_deg")
        degrees = np.full(len(self.numbers), np.nan)
        for record, cell in enumerate(self.cells[key]):
            try:
                if cell.lower() not in numbers.MISSING:
                    degrees[record] = numbers.angle_deg(cell, "NS" if is_latitude else "EW")
            except ValueError as error:
                advice = "Write decimal degrees, such as 50.513 or -6.99."
                raise InputError(self.where(record, key), str(error), advice) from None
            if abs(degrees[record]) > (90 if is_latitude else 180):
                swapped = abs(degrees[record]) <= 180
                advice = "Latitude and longitude look swapped." if swapped else "Give WGS 84 degrees."
                raise InputError(self.where(record, key), f"{cell} is out of range", advice)
        return degrees
