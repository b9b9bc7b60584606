"""Numbers and angles as people type them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"})

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?") for mark in ".,"}
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEWO]?)\s*([+-]?)\s*{_PART}\s*(?:[°d度:]|deg)?"
    rf"(?:\s*(?<![\d.,]){_PART}\s*['′’分:]?(?:\s*(?<![\d.,]){_PART}\s*(?:[\"”秒]|''|′′|’’)?)?)?\s*([NSEWO]?)",
    re.IGNORECASE,
)
_JAPANESE_SIDES = {"北緯": "N", "南緯": "S", "東経": "E", "西経": "W"}


def stored_value(value: object) -> str:
    """A typed cell as text. A float never gets exactly three decimals, which could pass for thousands."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else str(value)


def _tidy(cell: str) -> str:
    """Plain digits and signs, without a spreadsheet's text marks or spaces between thousands."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'")
    return _SPACED_GROUPS.sub("", cell)


def _reads_with(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: `12,5` proves the comma, and `1,250` proves nothing."""
    proven = set()
    for cell in map(_tidy, set(cells)):
        marks = [mark for mark in ".," if _reads_with(cell, mark)]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven


def plain_number(cell: str, mark: str | None) -> str:
    """The cell as digits that `float` and `Decimal` read; ValueError says why it is no number."""
    tidy = _tidy(cell)
    marks = [candidate for candidate in ".," if _reads_with(tidy, candidate)]
    if not marks:
        raise ValueError(f"{cell!r} is not a number")
    if len(marks) == 2 and not tidy.lstrip("+-").isdigit() and re.search("[.,]", tidy):
        if mark is None:
            raise ValueError(f"{cell!r} is ambiguous: its mark may set off decimals or thousands")
        marks = [mark]
    plain = tidy.replace("," if marks[0] == "." else ".", "").replace(",", ".")
    if not math.isfinite(float(plain)):
        raise ValueError(f"{cell!r} is too large")
    return plain


def angle_deg(cell: str, sides: str) -> float:
    """Decimal degrees from degrees, minutes and seconds with a sign or one of `sides` ("NS" or "EW")."""
    tidy = unicodedata.normalize("NFKC", cell.replace("º", "°").replace("˚", "°").replace("´", "'"))
    tidy = tidy.replace("−", "-").strip().lstrip("'")
    for word, letter in _JAPANESE_SIDES.items():
        tidy = tidy.replace(word, letter)
    if _PLAIN["."].fullmatch(tidy.replace(",", ".")):
        return float(tidy.replace(",", "."))
    match = _ANGLE.fullmatch(tidy)
    if not match:
        raise ValueError(f"{cell!r} is not an angle")
    before, sign, *parts, after = match.groups()
    side = (before + after).upper()
    if side == "O":
        raise ValueError(f"{cell!r} is ambiguous: O is east in German and west in French")
    if len(side) > 1 or (side and sign == "-"):
        raise ValueError(f"{cell!r} gives its side twice")
    if side not in sides:
        raise ValueError(f"{cell!r} is marked {side}, so latitude and longitude look swapped")
    values = [float(part.replace(",", ".")) for part in parts if part]
    if any(value >= 60 for value in values[1:]) or any(value % 1 for value in values[:-1]):
        raise ValueError(f"{cell!r} has impossible minutes or seconds")
    degrees = sum(value / 60**place for place, value in enumerate(values))
    return -degrees if sign == "-" or side in ("S", "W") else degrees
