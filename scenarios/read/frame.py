"""A frame holds what was read from any file: a data frame of text, with a geometry. This module reads its numbers."""

import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError, did_you_mean, note, shortened
from ilacsim.scenarios.read.columns import POSITION_KEYS, folded
from ilacsim.scenarios.read.geography import LOCAL, WGS84
from ilacsim.scenarios.read.text import plain_text

TEXT_KEYS = (
    "id", "wkt", "lat_lon", "indoor", "epoch", "anchor", "serves", "reference", "target", "muting_b", "date", "time",
)  # fmt: skip
MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"})
YES = re.compile(r"y(es)?|true|[tx✓✔]|1(\.0+)?|ja?|oui|s[iíì]|sim|tak|да|wahr|vrai|verdadero|有|はい", re.I)
NO = re.compile(r"no?|false|f|0(\.0+)?|nein|nee|non|n[aã]o|nie|нет|falsch|faux|falso|無|いいえ", re.I)
_UNITS = {"m": ("m", "metres", "meters"), "deg": ("°", "deg", "degrees"), "bps": ("bit/s", "bps")}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?|[1-9]\d?\d?([{other}]\d{{3}})+([{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}
"""For each decimal mark, this matches a number in which the other mark may set off thousands."""
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"(?i)([NSEWO]?)\s*([+-]?)\s*{_PART}\s*(?:[°d度:]|deg)?"
    rf"(?:\s*(?<![\d.,]){_PART}\s*['′’分:]?(?:\s*(?<![\d.,]){_PART}\s*(?:[\"”秒]|''|′′|’’)?)?)?\s*([NSEWO]?)"
)
_ANGLE_SIGNS = {"º": "°", "˚": "°", "´": "'", "北緯": "N", "南緯": "S", "東経": "E", "西経": "W"}


def units_of(key: str) -> tuple[str, ...]:
    """Return the ways to write the unit that ends a key."""
    ending = key.partition("_")[2].rpartition("_")[2]
    return _UNITS.get(ending, (ending,) if ending in ("s", "ns") else ())


def as_cell(value: Any) -> str:
    """Return a typed value as text. A float never gets exactly three decimals, which could pass for thousands.

    A list, as of ED-318's names in several languages, counts as its first entry. Other tables become JSON.
    """
    if value is None or isinstance(value, str):
        return value or ""
    first = next(iter(value), None) if isinstance(value, list | np.ndarray) else value
    if first is None or first != first or isinstance(first, bytes):
        return ""
    if isinstance(first, dict):
        return str(first.get("text") or json.dumps(value, default=str))
    if isinstance(first, float):
        return str(int(first)) if first.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", str(first))
    return str(first)


def cleaned(cells: Sequence[str]) -> list[str]:
    """Return cells without padding, invisible characters, or the marks that keep them text in a spreadsheet."""
    cells = [cell.strip() if cell.isascii() else plain_text(cell) for cell in cells]
    if re.search("\n['=]", "\n" + "\n".join(cells)):
        return [re.sub(r"""(?s)^="(.*)"$|^'([=+\-@'].*)""", r"\1\2", cell) for cell in cells]
    return cells


def _tidy(cell: str) -> str:
    """Return a number with plain digits and signs, and without spaces between its thousands."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'")
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves: `12,5` proves the comma, and `1,250` proves nothing."""
    fitting = ([mark for mark in ".," if _NUMBER[mark].fullmatch(cell)] for cell in map(_tidy, set(cells)))
    return {marks[0] for marks in fitting if len(marks) == 1}


def plain_number(cell: str, mark: str | None) -> str:
    """Return a cell as digits that `float` and `Decimal` read. A ValueError holds the cause and a remedy."""
    tidy = _tidy(cell)
    fitting = [(own, other) for own, other in (".,", ",.") if _NUMBER[own].fullmatch(tidy)]
    readings = {own: tidy.replace(other, "").replace(",", ".") for own, other in fitting}
    if len(set(readings.values())) > 1 and mark is None:
        cause = f"{cell!r} is ambiguous: its mark may set off decimals or thousands"
        raise ValueError(cause, 'Give `decimal`, which is "." or ",", or save it without thousands marks.')
    plain = readings.get(mark or "", next(iter(readings.values()), "nan"))
    if not math.isfinite(float(plain)):
        raise ValueError(f"{cell!r} is not a number", "Write a plain number.")
    return plain


def angle_deg(cell: str, sides: str) -> float:
    """Return decimal degrees, from degrees, minutes and seconds with a sign or one of `sides` ("NS" or "EW")."""
    if re.fullmatch(r"[+-]?\d*[.,]?\d+([eE][+-]?\d+)?", cell):
        return float(cell.replace(",", "."))
    tidy = re.sub("|".join(_ANGLE_SIGNS), lambda sign: _ANGLE_SIGNS[sign[0]], cell)
    tidy = unicodedata.normalize("NFKC", tidy).replace("−", "-").strip().lstrip("'")
    tidy = re.sub(r"^(\d+) ?([NSEW]) ?(\d.*)", r"\1°\3\2", tidy)  # Registers write 47N00'14".
    tidy = re.sub(r"^(\d{2,3})(\d\d)(\d\d(?:\.\d+)?) ?([NSEW])$", r"\1:\2:\3\4", tidy)  # Aviation writes 470014N.
    if not (match := _ANGLE.fullmatch(tidy)):
        raise ValueError(f"{cell!r} is not an angle")
    before, sign, *parts, after = match.groups()
    side, values = (before + after).upper(), [float(part.replace(",", ".")) for part in parts if part]
    if side == "O":
        raise ValueError(f"{cell!r} is ambiguous: O is east in German and west in French")
    if len(side) > 1 or (side and sign == "-"):
        raise ValueError(f"{cell!r} gives its side twice")
    if side not in sides:
        raise ValueError(f"{cell!r} is marked {side}, so latitude and longitude look swapped")
    if any(value > 60 for value in values[1:]) or any(value % 1 for value in values[:-1]):
        raise ValueError(f"{cell!r} has impossible minutes or seconds")
    degrees = sum(value / 60**index for index, value in enumerate(values))
    return -degrees if sign == "-" or side in ("S", "W") else degrees


def _coordinate_deg(cell: str, is_latitude: bool) -> float:
    degrees = angle_deg(cell, "NS" if is_latitude else "EW")
    if abs(degrees) > 180:
        raise ValueError(f"{cell} is out of range", "Give WGS 84 degrees.")
    if is_latitude and abs(degrees) > 90:
        raise ValueError(f"{cell} is out of range", "Latitude and longitude look swapped.")
    return degrees


@dataclass
class Frame:
    """A frame has a row for each line or feature of a file. `frame[key]` is the column that holds one of our keys."""

    source: str
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Every column of the file is here as text. The index is each row's line, row or feature number in the file."""
    unit: str = "feature"
    shapes: Any = field(default_factory=lambda: np.zeros(0, object))
    """Each row has a shapely geometry, or None. Once a frame is placed, these are in WGS 84 or in local metres."""
    crs: str | None = WGS84
    headers: dict[str, str] = field(default_factory=dict)
    """Each of our keys that the file has is here with its header."""
    decimal: str | None = None
    likely_decimal: str = "."
    position: str = "the geometry"
    left_out: Counter[str] = field(default_factory=Counter)
    unread: dict[str, str] = field(default_factory=dict)
    """Each part of the file that gave no rows, such as a link, is here by name with a sentence on it."""
    remarks: list[str] = field(default_factory=list)
    outlines: Any = field(default_factory=lambda: np.zeros(0, object))
    """These are the shapes for a map to draw, among them those that were left out."""
    leeway_m: dict[str, float] = field(default_factory=dict)
    """By id, this is how far a user that stands for a group may be moved, and still be among its people."""

    @classmethod
    def of(cls, source: str, columns: Any, shapes: Sequence[Any], **fields: Any) -> "Frame":
        """Return the frame of a map, from the typed values of its attributes under their headers."""
        cells = {str(header): cleaned(list(map(as_cell, values))) for header, values in columns.items()}
        table = pd.DataFrame(cells, pd.RangeIndex(1, len(shapes) + 1), dtype=object)
        return cls(source, table, shapes=np.fromiter(shapes, object), **fields)

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, key: str) -> bool:
        return key in self.headers

    def __getitem__(self, key: str) -> list[str]:
        return self.table[self.headers[key]].tolist() if key in self else [""] * len(self)

    @property
    def columns(self) -> list[str]:
        """Return the headers of all the file's columns."""
        return self.table.columns.tolist()

    @property
    def is_local(self) -> bool:
        """Tell whether the shapes are in the scenario's own metres."""
        return self.crs == LOCAL

    @property
    def has_people(self) -> bool:
        """Tell whether it counts people, and not only places."""
        return "people" in self or self.unit == "raster"

    def header_named(self, name: str, key: str) -> str:
        """Return the file's own spelling of a column that the scenario names under a key."""
        for header in (name, *self.columns):
            if header in self.columns and folded(header) == folded(name):
                return header
        raise InputError(self.source, f"has no column {name!r} for `{key}`", did_you_mean(name, self.columns))

    def keep(self, kept: Any, why: str = "", named: bool = False) -> None:
        """Leave out the rows that are false in `kept`, and count them if there is a reason. `named` lists the first."""
        if not np.all(kept := np.asarray(kept, bool)):
            numbers = self.table.index[~kept].tolist()
            if why:
                self.left_out[f"{why} ({self.unit} {shortened(numbers, 3)})" if named else why] += len(numbers)
            self.table, self.shapes = self.table.take(np.flatnonzero(kept)), self.shapes[kept]

    def where(self, row: int, key: str = "") -> str:
        """Return the place of a row or a cell, for an error message."""
        return f"{self.source}: {self.unit} {self.table.index[row]}" + (f", {key}" if key else "")

    def decimal_mark(self, cells: Sequence[str]) -> str | None:
        """Return the mark that is given, or that these cells or else the others prove, or else the likely one."""
        others = (self[key][:2000] for key in self.headers if key not in TEXT_KEYS)
        proven = {self.decimal} if self.decimal else proven_marks(cells[:20_000]) or proven_marks(chain(*others))
        if proven:
            return proven.pop() if len(proven) == 1 else None
        # The likely mark is trusted only where it is the one in use: `1.250` in a semicolon file stays open.
        other = "," if self.likely_decimal == "." else "."
        return None if any(other in cell for cell in cells) else self.likely_decimal

    def _converted(self, key: str, cells: Sequence[str], convert: Any, missing: Any, advice: str = "") -> list[Any]:
        values = []
        try:
            for cell in cells:
                values.append(missing if cell.lower() in MISSING else convert(cell))
        except ValueError as error:
            cause, advice, *_ = *error.args, advice
            advice += "" if cell.isascii() else " If its signs look wrong, give `encoding`."
            raise InputError(self.where(len(values), key), cause, advice) from None
        return values

    def plain(self, key: str) -> list[str]:
        """Return a column as digits that `float` and `Decimal` read, with "nan" where a value is missing."""
        cells = self[key]
        if units := units_of(key):
            cells = [cell.removesuffix(units[0]).rstrip() or cell for cell in cells]
        mark = self.decimal_mark(cells)
        if key == "people" and not (self.decimal or proven_marks(cells)) and any(f"{mark}" in cell for cell in cells):
            mark = None  # People type 1.200 for a count even beside coordinates with a decimal point.
        if mark == "." and re.fullmatch(r"(?:-?\d{1,99}(?:\.\d*)?(?:[eE][+-]?\d\d?)?\n)*+", "\n".join([*cells, ""])):
            return cells
        return self._converted(key, cells, lambda cell: plain_number(cell, mark), "nan")

    def values(self, key: str) -> Floats:
        """Return a column of numbers, with NaN where a value is missing."""
        if not key.endswith("_deg"):
            return np.array(self.plain(key), float)
        convert = partial(_coordinate_deg, is_latitude=key.endswith("lat_deg"))
        return np.array(self._converted(key, self[key], convert, np.nan, "Write degrees, such as 50.513 or -6.99."))

    def left_out_text(self) -> str:
        """Say how many rows were left out, and why."""
        return ", ".join(f"{count:,} {why}" for why, count in self.left_out.items() if count) or "none"

    def tell(self, as_what: str) -> None:
        """Make the one note that says what was read."""
        used = [f"{key} from {header!r}" for key, header in sorted(self.headers.items()) if key not in POSITION_KEYS]
        unit = "row" if self.unit == "line" else self.unit
        read = f"{len(self):,} {unit if len(self) == 1 else unit + 's'} read as {as_what}"
        summary = f"{read}; {', '.join([f'position from {self.position}', *used])}. Left out: {self.left_out_text()}."
        note(" ".join([f"{self.source}:", summary, *self.unread.values(), *self.remarks]))
