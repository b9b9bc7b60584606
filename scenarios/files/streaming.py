"""A national list of cells is far larger than a file may be, so its far rows are dropped while it is read."""

import csv
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.table import TableRequest, find_columns

_LARGE_BYTES, _HEAD_BYTES, _LONGEST_LINE = 1_000_000, 65_536, 1_000_000
_MOST_KEPT = 200_000


class Thinned(NamedTuple):
    """What is left of a table."""

    content: bytes
    line_numbers: list[int]
    """Of each of its lines, in the file."""
    dropped: int


def _opened(path: Path) -> IO[str]:
    """Latin-1 keeps the bytes of any encoding that agrees with ASCII."""
    with path.open("rb") as stream:
        is_packed = stream.read(2) == b"\x1f\x8b"
    return io.TextIOWrapper(gzip.GzipFile(path) if is_packed else path.open("rb"), "latin-1", newline="")


def _thinned(
    stream: IO[str], source: str, request: TableRequest, may_be_near: Callable[[float, float], bool]
) -> Thinned | None:
    head = stream.read(_HEAD_BYTES).rpartition("\n")[0]
    found = (
        None
        if "\0" in head or head.lstrip()[:1] in "{[<"
        else find_columns(head.removeprefix("\xef\xbb\xbf"), source, request)
    )
    if found is None or not {"lat_deg", "lon_deg"} <= found.places.keys():
        return None
    stream.seek(0)
    row_lines: list[str] = []
    kept: list[str] = []
    numbers: list[int] = []
    dropped, size, has_a_row = 0, 0, False

    def lines() -> Iterator[str]:
        while line := stream.readline(_LONGEST_LINE):
            row_lines.append(line)
            yield line

    latitude, longitude = found.places["lat_deg"], found.places["lon_deg"]
    reader = csv.reader(lines(), delimiter=found.delimiter, skipinitialspace=True)
    for cells in reader:
        try:
            is_far = not may_be_near(
                float(cells[latitude].replace(",", ".")), float(cells[longitude].replace(",", "."))
            )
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
            limits.STATIONS.check(len(kept) * (len(kept) > _MOST_KEPT), source)
        row_lines.clear()
    return Thinned("".join(kept).encode("latin-1"), numbers, dropped)


def thinned(path: Path, request: TableRequest, may_be_near: Callable[[float, float], bool]) -> Thinned | None:
    """None for a file that is small, or is no table of latitudes and longitudes."""
    try:
        if not path.is_file() or (path.stat().st_size < _LARGE_BYTES and path.suffix != ".gz"):
            return None
        with _opened(path) as stream:
            return _thinned(stream, str(path), request, may_be_near)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error, csv.Error):  # The usual reader says what is wrong.
        return None
