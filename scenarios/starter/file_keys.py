"""What `init` guesses of a file, as lines of TOML that say so."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from scenarios import limits
from scenarios.errors import InputError, notes, quietly
from scenarios.files import headers
from scenarios.files.entries import Choice, Entries, read_entries
from scenarios.files.layers import Layers, Reading
from scenarios.files.records import Records
from scenarios.files.sources import open_source
from scenarios.loading.place_files import LARGEST_PLACE_M, request_for, sizes_m
from scenarios.schema.places import Selection

_LIKELY_NAMES = {
    "user_files": "built.?up|building|people|person|shelter|damage|structure",
    "station_files": "mast|tower|cell|station|antenna",
}
_HARMED = re.compile(r"destroy|damage|collaps|severe|major|zerstört|beschädigt|全壊|半壊", re.IGNORECASE)
_UNHARMED = re.compile(r"\b(no|not|non)\b|\bun|negligible", re.IGNORECASE)
_MOST_GRADES = 12
_WIDEST_DEG = 30.0
_SMALL_TABLE_BYTES = 1_000_000


def toml_line(key: str, value: Any) -> str:
    return f"{key} = {_value(value)}"


def _value(value: Any) -> str:
    """On one line, whatever a file holds."""
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


class FileEntry(NamedTuple):
    """A file's lines in the scenario, and how they say that it is read."""

    lines: list[str]
    choice: Choice


def read_whole(path: Path, choice: Choice) -> Entries:
    """With all of its columns, and without a note."""
    request, _ = request_for(Selection(), headers.USER, limits.FEATURES, str(path))
    with quietly():
        return read_entries(path, replace(request, keeps_others=True), choice)


class _Rank(NamedTuple):
    """Of a layer; the highest is taken."""

    is_named: bool
    has_the_kind: bool
    suited: int
    features: int


def _rank(name: str, entries: Entries, table: str) -> _Rank:
    size_m = sizes_m(entries)
    suited = size_m <= LARGEST_PLACE_M
    has_buildings = table == "user_files" and any(entries.records.others.get("building", ()))
    is_named = bool(suited.any() and (has_buildings or re.search(_LIKELY_NAMES[table], name, re.IGNORECASE)))
    return _Rank(is_named, bool((size_m == 0).any()), int(suited.sum()), len(size_m))


def _with_a_layer(entry: FileEntry, path: Path, layers: Layers, table: str) -> FileEntry:
    """The one whose name suits; or else the one with most small shapes."""
    ranks = {}
    for name in layers:
        with suppress(InputError):
            ranks[name] = _rank(name, read_whole(path, Choice(name)), table)
    if not ranks:
        return entry
    chosen = max(ranks, key=ranks.__getitem__)
    line = toml_line("layer", chosen)
    if others := ", ".join(f"{_value(name)} ({rank.features:,})" for name, rank in ranks.items() if name != chosen):
        notes.warning("%s has several layers. %s is a guess; the others are %s.", path, _value(chosen), others)
        line += f"  # A guess. The others: {others}."
    return FileEntry([*entry.lines, line], Choice(chosen))


def _looks_like_degrees(entries: Entries) -> bool:
    """A GIS calls them X and Y. As metres, all places would lie within a few steps of each other."""
    import shapely

    if not entries.is_local or "_m" in entries.position:
        return False
    points = shapely.get_coordinates(entries.shapes)
    in_range = (np.abs(points) <= [180, 90]).all() and np.abs(points).max() > 1
    return bool(in_range and np.ptp(points, axis=0).max() < _WIDEST_DEG and (points % 1).any())


def file_entry(path: Path, table: str) -> FileEntry:
    """With a `crs` for degrees that are called x and y, and one `layer` of several. Of zones, all layers count."""
    entry = FileEntry([toml_line("path", str(path.resolve()))], Choice())
    with suppress(InputError):  # A national list is too large to open whole, and is no map.
        opened = open_source(path, Reading(limits.FEATURES, None, None))
        if isinstance(opened, dict):
            return _with_a_layer(entry, path, opened, table) if len(opened) > 1 and table != "no_fly_files" else entry
        if (table == "user_files" or len(opened) < _SMALL_TABLE_BYTES) and _looks_like_degrees(
            read_whole(path, entry.choice)
        ):
            notes.warning("%s: x and y look like degrees, and are taken as longitude and latitude.", path)
            line = 'crs = "EPSG:4326"        # A guess: x and y look like longitude and latitude.'
            return FileEntry([*entry.lines, line], Choice(crs="EPSG:4326"))
    return entry


def _is_usable(records: Records, key: str) -> bool:
    if key == "id":
        ids = list(filter(None, records.cells[key]))
        return len(set(ids)) == len(ids) or records.headers[key].lower() != "id"
    return any(re.search(r"\d", cell) for cell in records.cells[key]) or not any(records.cells[key])


def passed_over(entries: Entries) -> Iterator[str]:
    """A key for the columns that only have the name of one of ours: an id that repeats, or a priority in words."""
    records = entries.records
    keys = [key for key in records.headers if key in records.cells and not _is_usable(records, key)]
    if keys:
        listed = ", ".join(_value(records.headers[key]) for key in keys)
        notes.warning("%s: not used, as the values do not suit the name: %s.", records.source, listed)
        pairs = ", ".join(toml_line(key, "") for key in keys)
        yield f"columns = {{ {pairs} }}  # Not used, as the values do not suit the name: {listed}."


def hints(entries: Entries) -> Iterator[str]:
    """Commented keys: for a likely damage grade, a KML file's folders, and OpenStreetMap's buildings."""
    for header, cells in entries.records.others.items():
        counts = Counter(filter(None, cells))
        harmed = [value for value in counts if _HARMED.search(value) and not _UNHARMED.search(value)]
        listed = ", ".join(f"{_value(value)} ({count:,})" for value, count in counts.most_common(_MOST_GRADES))
        if header == "folder" and len(counts) > 1:
            notes.warning(
                "%s has several folders, and all are read: %s. `layer` chooses one.", entries.records.source, listed
            )
            yield f"# All folders are read: {listed}. For one:"
            yield "# " + toml_line("layer", next(iter(counts)))
        elif header == "building" and 0 < counts.total() < len(cells):
            notes.warning(
                "Of %d features, %d are buildings. All are read; `where` chooses.", len(cells), counts.total()
            )
            yield f"# Of {len(cells):,} features, {counts.total():,} are buildings. For those alone:"
            yield f"# where = {{ {toml_line(header, list(counts))} }}"
        elif 1 < len(counts) <= _MOST_GRADES and (
            harmed or re.search("damage|grading|dmg_?gra", header, re.IGNORECASE)
        ):
            notes.warning("%s looks like a damage grade: %s. All are read; `where` chooses.", _value(header), listed)
            yield f"# This looks like a damage grade: {listed}. For some of them:"
            yield f"# where = {{ {toml_line(_value(header), harmed or list(counts)[:1])} }}"
