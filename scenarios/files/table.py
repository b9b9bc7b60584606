"""The one table reader, for users, stations, anchors and measurements."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scenarios.errors import InputError, did_you_mean, note
from scenarios.files.formats import XLS, ZIP, refuse_other_formats
from scenarios.files.headers import Spellings, folded, match_headers, near_misses, refuse_foreign_units
from scenarios.files.records import TEXT_KEYS, Records, units_of
from scenarios.files.spreadsheet import sheet_rows
from scenarios.files.text import decode, plain_text, read_bytes
from scenarios.limits import Limit

Row = tuple[int, list[str]]
"""A line number and its cells."""

_TITLE_ROWS, _SHOWN_HEADERS = 50, 150
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "合計")
_OPENCELLID = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
_OPENCELLID_RADIOS = ("GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT")


@dataclass(frozen=True)
class TableRequest:
    """What is wanted from a file, and what its owner has said about it."""

    spellings: Spellings
    needs: Sequence[Sequence[str]]
    """The header must hold all the keys of one of these."""
    limit: Limit
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    in_words: str = ""
    """What `needs` says, where that is too long to list."""
    keeps_others: bool = False
    keeps_blank: bool = False
    """Rows that have none of the wanted cells, so that they can be counted."""
    loosely: bool = False


class Columns(NamedTuple):
    """Where a delimited text has its keys."""

    delimiter: str
    places: dict[str, int]


def read_table(path: Path, request: TableRequest) -> Records:
    """Read a delimited text file or an Excel workbook."""
    return parse_table(read_bytes(path), str(path), request)


def parse_table(content: bytes, source: str, request: TableRequest) -> Records:
    """Find the header under any title, and collect the wanted columns."""
    refuse_other_formats(content, source, "Save it as CSV or xlsx; or, if it is a map, as GeoPackage or GeoJSON.")
    if content.startswith((ZIP, XLS)):
        return _parse_workbook(content, source, request)
    text = decode(content, source, request.encoding)
    if text.count("\n") > request.limit.most + _TITLE_ROWS:  # Cheap, and before any row is held.
        request.limit.check(_filled_lines(text, request.limit.most + _TITLE_ROWS), source)
    seen: list[Row] = []
    for delimiter, header, rows, asked in _readings(text, source, request, seen):
        records = _collect(header, rows, asked, source, "line")
        records.likely_decimal = {";": ",", ",": "."}.get(delimiter, ".")
        return records
    raise _no_header(source, request, seen)


def _readings(
    text: str, source: str, request: TableRequest, seen: list[Row]
) -> Iterator[tuple[str, Row, Iterator[Row], TableRequest]]:
    """The delimiters with which there is a header, that header, and the rows after it."""
    has_no_header = text.split(",", 1)[0] in _OPENCELLID_RADIOS  # As OpenCelliD's country exports.
    for loosely, delimiter in [*product([False], ",;\t|"), *product([True], ";\t|,"), (False, " ")]:
        rows = chain([(0, _OPENCELLID.split(","))] * has_no_header, _delimited_rows(text, delimiter, source))
        asked = replace(request, loosely=loosely)
        is_unlikely = loosely or (delimiter == " " and any(len(cells) > 1 for _, cells in seen))
        header = None
        with suppress(_BadQuotingError):
            header = _find_header(rows, asked, source, [] if is_unlikely else seen)
        if header:
            yield delimiter, header, rows, asked


def find_columns(text: str, source: str, request: TableRequest) -> Columns | None:
    """Which columns hold our keys, judged from the first lines of a table."""
    for delimiter, (_, headers), _, asked in _readings(text.replace("\r\n", "\n"), source, request, []):
        return Columns(delimiter, match_headers(headers, request.spellings, request.columns, source, asked.loosely))
    return None


def _filled_lines(text: str, enough: int) -> int:
    """Lines that hold more than delimiters, less a title's worth; counted only until there are enough."""
    filled = re.finditer(r'[^\s,;|"](?:[^\n"]++|"[^"]*+"?)*+', text)
    return max(0, sum(1 for _ in islice(filled, enough + 1)) - _TITLE_ROWS)


def _parse_workbook(content: bytes, source: str, request: TableRequest) -> Records:
    sheets = sheet_rows(content, source)
    if request.sheet is not None and request.sheet not in sheets:
        raise InputError(source, f"has no sheet {request.sheet!r}", did_you_mean(request.sheet, sheets))
    seen: list[Row] = []
    tables = [
        (name, header, rows)
        for name, rows in sheets.items()
        if request.sheet in (None, name) and (header := _find_header(rows, request, source, seen))
    ]
    if not tables and not request.loosely:
        return _parse_workbook(content, source, replace(request, loosely=True))
    if not tables:
        raise _no_header(source, request, seen)
    if len(tables) > 1:
        names = " and ".join(repr(name) for name, _, _ in tables)
        raise InputError(source, f"sheets {names} each hold such a table", "Choose one with `sheet`.")
    name, header, rows = tables[0]
    return _collect(header, rows, request, f"{source}, sheet {name}", "row")


class _BadQuotingError(InputError):
    """Quotes that do not pair up, which may only mean that the delimiter is another."""


def _delimited_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), 10_000_000))  # GIS exports carry whole outlines.
    quoted = '"' in text
    if quoted and delimiter != " ":  # Spaces after a closing quote are only padding.
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    lines = (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(
        lines if len(text) > 1e7 else io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        advice = 'Close the quotation, and double any " inside it.'
        raise _BadQuotingError(f"{source}: line {line}", f"has broken quoting: {error}", advice) from None


def _find_header(rows: Iterator[Row], request: TableRequest, source: str, seen: list[Row]) -> Row | None:
    filled = (row for row in rows if any(cell.strip() for cell in row[1]))
    for line, cells in islice(filled, _TITLE_ROWS):
        cells = [clean_cell(cell) for cell in cells]
        seen.append((line, cells))
        found = match_headers(cells, request.spellings, request.columns, f"{source}: line {line}", request.loosely)
        if any(set(keys) <= found.keys() for keys in request.needs):
            return line, cells
    return None


def _no_header(source: str, request: TableRequest, seen: list[Row]) -> InputError:
    if not seen:
        return InputError(source, "is empty, or its quotes do not pair up", "Check that it is the right file.")
    line, widest = max(seen, key=lambda row: sum(any(map(str.isalpha, cell)) for cell in row[1]))
    absent = [name for name in request.columns.values() if name and folded(name) not in map(folded, widest)]
    if absent:
        return InputError(f"{source}: line {line}", f"has no column {absent[0]!r}", did_you_mean(absent[0], widest))
    wanted = request.in_words or ", or ".join(" and ".join(keys) for keys in request.needs)
    hints = near_misses(widest, request.spellings, dict.fromkeys(chain(*request.needs)))
    return InputError(
        f"{source}: line {line}",
        f"no header with {wanted}; found {', '.join(repr(cell[:60]) for cell in widest[:_SHOWN_HEADERS])}",
        " ".join([*hints, "Rename the columns, or in a scenario map them with `columns`."]),
    )


def clean_cell(cell: str) -> str:
    """A cell without padding, invisible characters, or the marks that keep it text in a spreadsheet."""
    cell = cell.strip()
    if not cell.isascii():
        cell = plain_text(cell)
    if cell[:1] in ("=", "'"):
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1]
        if cell[0] == "'" and cell[1:2] in tuple("=+-@'"):
            return cell[1:]
    return cell


def wanted_columns(headers: Sequence[str], request: TableRequest, where: str) -> dict[str, int]:
    """The column of each key, once it is sure that these are the headers."""
    found = match_headers(headers, request.spellings, request.columns, where, request.loosely)
    for key, header in request.columns.items():
        if header and key not in found:
            raise InputError(where, f"has no column {header!r} for {key}", did_you_mean(header, headers))
    refuse_foreign_units(headers, found, where)
    return found


def _is_units_row(keys: Iterable[str], values: Sequence[str]) -> bool:
    """A row under the header that only repeats our own units; any other unit fails as a number."""
    cells = {key: value.strip("[]()").lower() for key, value in zip(keys, values, strict=True) if key not in TEXT_KEYS}
    return any(cells.values()) and all(cell in ("", "-", *units_of(key)) for key, cell in cells.items())


def _is_hashtag_row(cells: Sequence[str]) -> bool:
    """HXL puts one under the header."""
    return any(cells) and all(re.match(r"#[a-zA-Z]|$", cell) for cell in cells)


def _tagged_degrees(cells: Sequence[str], request: TableRequest, where: str) -> dict[str, int]:
    """The columns that HXL's hashtags mark as latitude and longitude, whatever their headers are."""
    tags = [clean_cell(cell) for cell in cells]
    if not _is_hashtag_row(tags) or request.columns.keys() & {"lat_deg", "lon_deg", "x_m", "y_m", "wkt"}:
        return {}
    spellings = {key: others for key, others in request.spellings.items() if key in ("lat_deg", "lon_deg")}
    found = match_headers(tags, spellings, {}, where, loosely=True)
    return found if len(found) == 2 else {}


def _collect(header: Row, rows: Iterable[Row], request: TableRequest, source: str, unit: str) -> Records:
    line, headers = header
    found = wanted_columns(headers, request, f"{source}: {unit} {line}")
    rows = iter(rows)
    first = list(islice(rows, 1))
    for line, cells in first if "lat_deg" not in found else ():
        found |= _tagged_degrees(cells[: len(headers)], request, f"{source}: {unit} {line}")
    names = [folded(name) for name in headers]
    cell_parts = [names.index(name) for name in ("radio", "mcc", "net", "area", "cell") if name in names]
    derive_id = len(cell_parts) == 5 and "id" in request.spellings and "id" not in found
    records = Records(source, {key: [] for key in [*found, *["id"] * derive_id]}, [], unit, request.decimal)
    records.headers = {key: headers[place] for key, place in found.items()}
    records.headers |= {"id": "radio-mcc-net-area-cell"} if derive_id else {}
    records.all_headers = tuple(headers)
    others = {header: place for place, header in enumerate(headers)} if request.keeps_others else {}
    records.others = {header: [] for header in others}
    targets = [(records.cells[key], place) for key, place in found.items()]
    width = len(headers)
    last_wanted = max(found.values())
    repeated_header = [headers[place] for place in found.values()]
    last_label = ""
    for line, cells in chain(first, rows):
        if len(cells) != width:
            if any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{source}: {unit} {line}",
                    f"has {len(cells)} fields, but the header has {width}",
                    "Put quotes round values that hold the delimiter, decimal commas among them.",
                )
            cells = cells + [""] * (last_wanted + 1 - len(cells))
        values = [clean_cell(cells[place]) for _, place in targets]
        is_comment = cells[0].startswith("# ") and not any(cells[1:2])
        if (
            not any(map(str.strip, cells) if request.keeps_blank else values)
            or is_comment
            or values == repeated_header
            or (not records.numbers and (_is_units_row(found, values) or _is_hashtag_row(values)))
        ):
            continue
        last_label = cells[0]
        for (column, _), value in zip(targets, values, strict=True):
            column.append(value)
        for name, place in others.items():
            records.others[name].append(clean_cell(cells[place]) if place < len(cells) else "")
        if derive_id:
            records.cells["id"].append("-".join(cells[place].strip().removesuffix(".0") for place in cell_parts))
        records.numbers.append(line)
        if len(records.numbers) > request.limit.most:
            request.limit.check(len(records.numbers), source)
    if folded(last_label) in _TOTALS:
        note(f"{records.where(-1)} is taken for a row of totals, and left out.")
        records = records.take(np.arange(len(records.numbers)) < len(records.numbers) - 1)
    if not records.numbers:
        raise InputError(source, "has a header but no rows", "Check that it is the right file.")
    return records
