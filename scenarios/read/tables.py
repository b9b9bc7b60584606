"""This module reads tables: it finds the header under any title, and passes over rows that hold no data."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice, product
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError, did_you_mean, note
from ilacsim.scenarios.read.columns import (
    DEGREES,
    METRES,
    POSITION_KEYS,
    TOTALS,
    Request,
    folded,
    matching,
    near_misses,
)
from ilacsim.scenarios.read.frame import TEXT_KEYS, Frame, as_cell, cleaned, units_of
from ilacsim.scenarios.read.geography import LOCAL, WGS84, Vicinity
from ilacsim.scenarios.read.text import XLS, ZIP, Member, refuse_other_formats, reporting_damage

Rows = Iterator[tuple[int, list[str]]]
"""Each row is a line number with its cells."""

WORLDPOP = re.compile(r"(?:^|_)(ppp|pd)_")
"""This is in the name of WorldPop's tables, whose X and Y are degrees, and whose Z is people or their density."""
FAR = "far away"
_TITLE_ROWS, _HEAD_LETTERS, _LONGEST_LINE, _ENCODING_BYTES = 50, 1_000_000, 10_000_000, 20_000_000
_MOST_COLUMNS = 5000
_OPENCELLID = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
_CELL_ID = ("radio", "mcc", "net", "area", "cell")


class _Header(NamedTuple):
    """A header is a table's line of column names, with the name of each of our keys among them."""

    line: int
    names: list[str]
    found: dict[str, str]
    delimiter: str = ""


class _QuotingError(InputError):
    """Quotes do not pair up, which may only mean that the delimiter is another."""


def _delimited_rows(lines: Iterable[str], delimiter: str, source: str, strict: bool = True) -> Rows:
    """Yield the rows that the csv module reads. Unlike pandas, it refuses to merge rows at a stray quote."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))  # GIS exports carry whole outlines.
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1
    try:
        for cells in reader:
            if not strict and reader.line_num - line > _TITLE_ROWS:
                raise csv.Error("a quotation goes on for many lines")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        advice = 'Close the quotation, and double any " inside it.'
        raise _QuotingError(f"{source}: line {line}", f"has broken quoting: {error}", advice) from None


def _rows_of_text(text: str, delimiter: str, source: str) -> Rows:
    if '" ' in text and delimiter != " ":  # Spaces after a closing quote are only padding.
        text = re.sub(rf'(?m)" +(?={re.escape(delimiter)}|$)', '"', text)
    return _delimited_rows((line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text)), delimiter, source)


def _find_header(rows: Rows, request: Request, source: str, loosely: bool, seen: list[_Header]) -> _Header | None:
    """Return the first row that has the needed keys. The rows that were tried are added to `seen`."""
    for line, cells in islice((row for row in rows if "".join(row[1]).strip()), _TITLE_ROWS):
        names, repeats = [], Counter[str]()
        for name in cleaned(cells[:_MOST_COLUMNS]):
            names.append(name.ljust(len(name) + repeats[name]))  # A header that repeats is kept apart by spaces.
            repeats[name] += 1
        seen.append(_Header(line, names, request.match(names, f"{source}: line {line}", loosely)))
        if request.is_met_by(seen[-1].found):
            return seen[-1]
    return None


def _no_header(source: str, request: Request, seen: list[_Header]) -> InputError:
    if not seen:
        return InputError(source, "is empty, or its quotes do not pair up", "Check that it is the right file.")
    line, names, found, _ = max(seen, key=lambda row: sum(any(map(str.isalpha, name)) for name in row.names))
    if request.file.columns:
        request.check(names, found, f"{source}: line {line}")
    hints = near_misses([name for name in names if name not in found.values()], chain(*request.needs))
    cause = f"no header with {request.in_words}; found {', '.join(repr(name[:60]) for name in names[:150])}"
    advice = " ".join([*hints, "Rename the columns, or in a scenario map them with `columns`."])
    return InputError(f"{source}: line {line}", cause, advice)


def _header_of_text(head: str, source: str, request: Request) -> _Header:
    """Return the header at the start of a text, by the first delimiter that gives one."""
    if re.match("(GSM|UMTS|LTE|NR|CDMA|NBIOT),", head):  # OpenCelliD's exports of a country have no header.
        return _header_of_text(_OPENCELLID, source, request)._replace(line=0)
    seen: list[_Header] = []
    for loosely, delimiter in [*product([False], ",;\t|"), *product([True], ";\t|,"), (False, " ")]:
        is_unlikely = loosely or (delimiter == " " and any(len(row.names) > 1 for row in seen))
        with suppress(_QuotingError):
            rows = _rows_of_text(head, delimiter, source)
            if header := _find_header(rows, request, source, loosely, [] if is_unlikely else seen):
                return header._replace(delimiter=delimiter)
    raise _no_header(source, request, seen)


def _drop_a_second_header(frame: Frame, request: Request) -> None:
    """Leave out a first row of our own units, or of HXL's hashtags, which may tell the columns of degrees."""
    first: dict[Any, str] = frame.table.iloc[0].to_dict()
    units = {key: first[own].strip("[]()").lower() for key, own in frame.headers.items() if key not in TEXT_KEYS}
    is_of_units = any(units.values()) and all(unit in ("", "-", *units_of(key)) for key, unit in units.items())
    is_of_tags = all(re.match("#[a-zA-Z]|$", cell) for cell in first.values())
    if is_of_tags and "lat_deg" not in frame and not request.file.columns.keys() & set(POSITION_KEYS):
        tagged = request.match(list(first.values()), frame.source, loosely=True)
        if tagged.keys() >= set(DEGREES):
            frame.headers |= {key: header for key in DEGREES for header in first if first[header] == tagged[key]}
    if is_of_units or is_of_tags:
        frame.keep(np.arange(len(frame)) > 0)


def _frame(header: _Header, rows: Rows, request: Request, source: str, unit: str) -> Frame:
    request.check(header.names, header.found, f"{source}: {unit} {header.line}")
    width, numbers, table = len(header.names), [], list[str]()
    most = min(request.limit.most, limits.TABLE_CELLS.most // width)
    for line, cells in rows:
        if line <= header.line or not "".join(cells).strip() or (cells[0].startswith("# ") and not any(cells[1:2])):
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            advice = "Put quotes round values that hold the delimiter, decimal commas among them."
            raise InputError(f"{source}: {unit} {line}", f"has {len(cells)} fields, but the header has {width}", advice)
        numbers.append(line)
        table += cells if len(cells) == width else (cells + [""] * width)[:width]
        if len(numbers) > most:
            request.limit.check(len(numbers), source)
            limits.TABLE_CELLS.check(len(table), source)
    columns = {name: cleaned(table[index::width]) for index, name in enumerate(header.names)}
    frame = Frame(source, pd.DataFrame(columns, np.array(numbers), dtype=object), unit, np.full(len(numbers), None))
    frame.headers, frame.decimal = dict(header.found), request.file.decimal
    frame.likely_decimal = "," if header.delimiter == ";" else "."
    needed = next(keys[0] for keys in request.needs if set(keys) <= header.found.keys())
    frame.keep(frame.table[header.found[needed]] != header.found[needed])  # Joined files repeat their header.
    if len(frame):
        _drop_a_second_header(frame, request)
    if len(frame) and matching(TOTALS, islice(filter(None, frame.table.iloc[-1]), 1)):
        note(f"{frame.where(-1)} is taken for a row of totals, and left out.")
        frame.keep(np.arange(len(frame)) < len(frame) - 1)
    if not len(frame):
        raise InputError(source, "has a header but no rows", "Check that it is the right file.")
    parts = [frame.table[name].tolist() for part in _CELL_ID for name in matching(part, frame.columns)]
    if len(parts) == len(_CELL_ID) and "id" in request.spellings and "id" not in frame:
        frame.headers["id"] = "-".join(_CELL_ID)
        frame.table["-".join(_CELL_ID)] = ["-".join(row).replace(".0", "") for row in zip(*parts, strict=True)]
    return frame


def _xls_sheets(content: bytes) -> dict[str, Iterator[list[str]]]:
    import xlrd

    def text(cell: Any) -> str:  # An error or a date is stored as a number, and would pass for one.
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else as_cell(cell.value)

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    return {sheet.name: (list(map(text, row)) for row in sheet.get_rows()) for sheet in book if not sheet.visibility}


def _xlsx_sheets(content: bytes) -> dict[str, Iterator[list[str]]]:
    import openpyxl  # It parses with defusedxml where that is installed, so entities are refused.

    def text(cell: Any) -> str:  # A format of zeros shows 7 as 007.
        is_padded = isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format or "")
        return str(cell.value).zfill(len(cell.number_format)) if is_padded else as_cell(cell.value)

    sheets: dict[str, Iterator[list[str]]] = {}
    for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # Some writers state a wrong size.
            sheets[sheet.title] = (list(map(text, row)) for row in sheet.iter_rows())
    return sheets


def _parse_workbook(content: bytes, source: str, request: Request) -> Frame:
    wanted, seen = request.file.sheet, list[_Header]()
    for loosely in (False, True):
        sheets = _xls_sheets(content) if content.startswith(XLS) else _xlsx_sheets(content)
        if wanted is not None and wanted not in sheets:
            raise InputError(source, f"has no sheet {wanted!r}", did_you_mean(wanted, sheets))
        rows = {name: enumerate(sheet, start=1) for name, sheet in sheets.items() if wanted in (None, name)}
        found = {name: header for name in rows if (header := _find_header(rows[name], request, source, loosely, seen))}
        if len(found) > 1:
            cause = f"sheets {' and '.join(map(repr, found))} each hold such a table"
            raise InputError(source, cause, "Choose one with `sheet`.")
        if found:
            name, header = found.popitem()
            return _frame(header, rows[name], request, f"{source}, sheet {name}", "row")
    raise _no_header(source, request, seen)


def parse_table(content: bytes, source: str, request: Request) -> Frame:
    """Return the frame of a delimited text or of an Excel workbook."""
    refuse_other_formats(content, source, "Give CSV or xlsx; or, of a map, GeoPackage, GeoJSON, KML or a shapefile.")
    if content.startswith((ZIP, XLS)):
        # Neither library has a common base class for its errors.
        with reporting_damage(source, Exception), warnings.catch_warnings(action="ignore"):
            return _parse_workbook(content, source, request)
    text, most = request.text_of(content, source), request.limit.most + _TITLE_ROWS
    if text.count("\n") > most:  # This is cheap, and comes before any row is held.
        filled = re.finditer(r'[^\s,;|"](?:[^\n"]++|"[^"]*+"?)*+', text)
        request.limit.check(sum(1 for _ in islice(filled, most + 1)) - _TITLE_ROWS, source)
    header = _header_of_text(text[:_HEAD_LETTERS], source, request)
    return _frame(header, _rows_of_text(text, header.delimiter, source), request, source, "line")


def position_of(headers: Mapping[str, str], request: Request, source: str) -> tuple[Sequence[str], str]:
    """Return the keys that give a table's positions, and their CRS."""
    kinds, crs = [keys for keys in request.needs if set(keys) <= headers.keys()], request.file.crs
    keys = next((keys for keys in kinds if keys[0] in request.file.columns), kinds[0])
    if keys == DEGREES and (crs == LOCAL or METRES in kinds):
        return keys, WGS84
    if crs or keys != METRES or WORLDPOP.search(PurePath(source).name):
        return keys, crs or WGS84
    return keys, "EPSG:3035" if folded(headers["x_m"]).startswith("xmp") else LOCAL  # The German census has x_mp_100m.


def _near_rows(rows: Rows, indices: Sequence[int], box: Sequence[float], turn: float, far: list[int]) -> Rows:
    """Yield the rows that may lie in a box, and count the others in `far`. Eastings repeat after a `turn`."""
    (east, north), (west_edge, south_edge, east_edge, north_edge) = indices, box
    for line, cells in rows:
        try:
            is_near = (
                south_edge <= float(cells[north].replace(",", ".")) <= north_edge
                and (float(cells[east].replace(",", ".")) - west_edge) % turn <= east_edge - west_edge
            )
        except (ValueError, IndexError):  # The frame will judge it.
            is_near = True
        if is_near or far[0] < 0:  # One far row stays, so that a list of another country is still a table.
            yield line, cells
        if not is_near:
            far[0] += 1


def read_table(member: Member, request: Request, near: Vicinity | None) -> Frame:
    """Return the frame of a table. A country's is larger than a file may be, so far rows are dropped at once."""
    source = member.source
    if near is None or not member.is_large or member.head().startswith((ZIP, XLS)):
        return parse_table(member.content(), source, request)
    encoding = request.encoding_of(member.head(_ENCODING_BYTES).rpartition(b"\n")[0], source)
    with reporting_damage(source, LookupError), member.path.open(encoding=encoding, errors="replace") as stream:
        header = _header_of_text(stream.read(_HEAD_LETTERS), source, request)
        keys, crs = position_of(header.found, request, source)
        if crs == LOCAL and getattr(request.file, "vicinity", None):
            raise near.without_a_grid(source)
        if crs == LOCAL or len(keys) == 1:
            return parse_table(member.content(), source, request)
        stream.seek(0)
        lines = islice(iter(lambda: stream.readline(_LONGEST_LINE), ""), limits.LISTED_CELLS.most + 1)
        indices, far = [header.names.index(header.found[key]) for key in keys], [-1]
        rows = _delimited_rows(lines, header.delimiter, source, strict=False)
        rows = _near_rows(rows, indices, near.box_in(crs, source), 360 if crs == WGS84 else np.inf, far)
        frame = _frame(header, rows, request._replace(limit=limits.NEAR_ROWS), source, "line")
        if stream.read(1):
            limits.LISTED_CELLS.check(limits.LISTED_CELLS.most + 1, source)
    if not request.file.encoding and "\ufffd" in "".join(frame.table.to_numpy().ravel()):  # Only its start was judged.
        raise InputError(source, f"has rows near the place that are not {encoding} text", "Give `encoding`.")
    frame.left_out[FAR] = max(far[0], 0)
    return frame
