"""A country's table is far larger than a file may be, so its far rows are dropped while it is read."""

import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, NamedTuple

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.formats import GZIP, ZIP
from scenarios.files.table import TableRequest, find_columns
from scenarios.files.vicinity import Box

_LARGE_BYTES, _HEAD_BYTES, _LONGEST_LINE = 1_000_000, 65_536, 1_000_000
_MOST_KEPT = 200_000
_DAMAGE = (OSError, ValueError, EOFError, zlib.error, csv.Error, zipfile.BadZipFile, RuntimeError)


class Thinned(NamedTuple):
    """What is left of a table."""

    content: bytes
    line_numbers: list[int]
    """Of each of its lines, in the file."""
    dropped: int


class Sieve(NamedTuple):
    """Which rows may be near."""

    keys: tuple[str, str]
    """Of the position, east first."""
    box: Box
    is_in_degrees: bool
    limit: limits.Limit
    """On the rows that stay."""


@contextmanager
def _opened(path: Path) -> Iterator[IO[str]]:
    """Latin-1 keeps the bytes of any encoding that agrees with ASCII. An archive stands for its one CSV file."""
    with path.open("rb") as file:
        start = file.read(len(ZIP))
        file.seek(0)
        stream: IO[bytes] | gzip.GzipFile = gzip.GzipFile(fileobj=file) if start.startswith(GZIP) else file
        if start == ZIP:
            archive = zipfile.ZipFile(file)
            names = [name for name in archive.namelist() if name.lower().endswith(".csv") and "._" not in name]
            has_a_map = any(name.lower().endswith((".shp", ".gpkg", "json")) for name in archive.namelist())
            stream = archive.open(names[0]) if len(names) == 1 and not has_a_map else io.BytesIO()
        with io.TextIOWrapper(stream, "latin-1", newline="") as text:
            yield text


def first_lines(path: Path) -> str:
    """Of a file that may be a table, a letter a byte; nothing for any other."""
    with suppress(*_DAMAGE), _opened(path) as stream:
        head = stream.read(_HEAD_BYTES).rpartition("\n")[0]
        return "" if "\0" in head or head.lstrip()[:1] in "{[<" else head.removeprefix("\xef\xbb\xbf")
    return ""


def is_large(path: Path) -> bool:
    """Whether it pays to drop a table's far rows first."""
    return path.is_file() and (path.stat().st_size >= _LARGE_BYTES or path.suffix == ".gz")


def _is_outside(east: str, north: str, sieve: Sieve) -> bool:
    west_edge, south_edge, east_edge, north_edge = sieve.box
    if not south_edge <= float(north.replace(",", ".")) <= north_edge:
        return True
    beyond_west = float(east.replace(",", ".")) - west_edge
    return not 0 <= (beyond_west % 360 if sieve.is_in_degrees else beyond_west) <= east_edge - west_edge


def _sifted(stream: IO[str], source: str, delimiter: str, places: tuple[int, ...], sieve: Sieve) -> Thinned:
    row_lines: list[str] = []
    kept: list[str] = []
    numbers: list[int] = []
    dropped, size, has_a_row = 0, 0, False

    def lines() -> Iterator[str]:
        while line := stream.readline(_LONGEST_LINE):
            row_lines.append(line)
            yield line

    east, north = places
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        try:
            is_far = _is_outside(cells[east], cells[north], sieve)
        except (ValueError, IndexError):  # The table's reader will judge it.
            is_far = False
        if is_far and has_a_row:
            dropped += 1
            if not dropped % 100_000:
                limits.LISTED_CELLS.check(dropped, source)
        else:
            has_a_row |= is_far  # One stays, so that a list of another country is still a table.
            kept += row_lines
            numbers += range(reader.line_num - len(row_lines) + 1, reader.line_num + 1)
            size += sum(map(len, row_lines))
            limits.UNPACKED_BYTES.check(size, source)
            sieve.limit.check(len(kept) * (len(kept) > _MOST_KEPT), source)
        row_lines.clear()
    return Thinned("".join(kept).encode("latin-1"), numbers, dropped)


@lru_cache(maxsize=2)
def _remembered(path: Path, version: tuple[int, int], delimiter: str, places: tuple[int, ...], sieve: Sieve) -> Thinned:
    """`init` reads a file several times. The `version` tells when it has changed."""
    with _opened(path) as stream:
        return _sifted(stream, str(path), delimiter, places, sieve)


def thinned(path: Path, request: TableRequest, sieve: Sieve) -> Thinned | None:
    """None for a file that is small, or is no table with the sieve's keys."""
    try:
        found = find_columns(first_lines(path), str(path), request) if is_large(path) else None
        if found is None or not set(sieve.keys) <= found.places.keys():
            return None
        version = path.stat().st_size, path.stat().st_mtime_ns
        return _remembered(path, version, found.delimiter, tuple(found.places[key] for key in sieve.keys), sieve)
    except InputError:
        raise
    except _DAMAGE:  # The usual reader says what is wrong.
        return None
