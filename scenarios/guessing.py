"""What `init` guesses of a file, as lines of TOML that say so."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from scenarios import limits
from scenarios.errors import InputError, notes
from scenarios.files import headers
from scenarios.files.entries import Choice, Entries, read_entries
from scenarios.files.sources import Reading, open_source
from scenarios.gathering import LARGEST_PLACE_M, request_for, sizes_m
from scenarios.places import Selection

_LIKELY_NAMES = {
    "user_files": "built.?up|building|people|person|shelter|damage|structure",
    "station_files": "mast|tower|cell|station|antenna",
    "no_fly_files": "zone|fly|airspace|restrict",
}
_HARMED = re.compile(r"destroy|damage|collaps|severe|major|zerstört|beschädigt|全壊|半壊", re.IGNORECASE)
_UNHARMED = re.compile(r"\b(no|not|non)\b|\bun|negligible", re.IGNORECASE)
_MOST_GRADES = 12


def toml_line(key: str, value: Any) -> str:
    return f"{key} = {_value(value)}"


def _value(value: Any) -> str:
    """On one line, whatever a file holds."""
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


@contextmanager
def quietly() -> Iterator[None]:
    def refuse(_: logging.LogRecord) -> bool:
        return False

    notes.addFilter(refuse)
    try:
        yield
    finally:
        notes.removeFilter(refuse)


class FileEntry(NamedTuple):
    """A file's lines in the scenario."""

    lines: list[str]
    layer: str | None


def read_whole(path: Path, layer: str | None) -> Entries:
    request, _ = request_for(Selection(), headers.USER, limits.FEATURES, str(path))
    return read_entries(path, replace(request, keeps_others=True), Choice(layer))


def file_entry(path: Path, table: str) -> FileEntry:
    """Of several layers, the one whose name suits; or else the one with most small shapes."""
    lines, layers = [toml_line("path", str(path.resolve()))], None
    with suppress(InputError):  # A national list is too large to open whole, and is no map.
        layers = open_source(path, Reading(limits.FEATURES, None, None))
    if not isinstance(layers, dict) or len(layers) < 2:
        return FileEntry(lines, None)
    ranks = {}
    for name in layers:
        with suppress(InputError), quietly():
            size_m = sizes_m(read_whole(path, name))
            suited = size_m > 0 if table == "no_fly_files" else size_m <= LARGEST_PLACE_M
            is_named = suited.any() and bool(re.search(_LIKELY_NAMES[table], name, re.IGNORECASE))
            ranks[name] = is_named, table == "no_fly_files" or bool((size_m == 0).any()), int(suited.sum()), len(size_m)
    if not ranks:
        return FileEntry(lines, None)
    chosen = max(ranks, key=ranks.__getitem__)
    others = ", ".join(f"{_value(name)} ({rank[-1]:,})" for name, rank in ranks.items() if name != chosen)
    if others:
        notes.warning("%s has several layers. %s is a guess; the others are %s.", path, _value(chosen), others)
    return FileEntry(
        [*lines, toml_line("layer", chosen) + f"  # A guess. The others: {others}." * bool(others)], chosen
    )


def hints(entries: Entries) -> Iterator[str]:
    """Commented keys, for a column that looks like a damage grade and for the folders of a KML file."""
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
        elif 1 < len(counts) <= _MOST_GRADES and (
            harmed or re.search("damage|grading|dmg_?gra", header, re.IGNORECASE)
        ):
            notes.warning("%s looks like a damage grade: %s. All are read; `where` chooses.", _value(header), listed)
            yield f"# This looks like a damage grade: {listed}. For some of them:"
            yield f"# where = {{ {toml_line(_value(header), harmed or list(counts)[:1])} }}"
