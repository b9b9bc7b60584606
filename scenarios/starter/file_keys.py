"""What `init` guesses of a file, as lines of TOML that say so."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from scenarios import limits
from scenarios.errors import InputError, notes, quietly
from scenarios.files import headers
from scenarios.files.entries import Choice, Entries, of_lines, open_near, read_entries
from scenarios.files.layers import Reading
from scenarios.files.rasters import is_raster
from scenarios.files.records import Records
from scenarios.files.streaming import Thinned, first_lines, is_large
from scenarios.files.table import TableRequest
from scenarios.files.vicinity import Vicinity
from scenarios.loading.place_files import LARGEST_PLACE_M, request_for, sizes_m
from scenarios.schema.places import UserFile

_LIKELY_NAMES = {
    "user_files": "built.?up|building|people|popul|person|shelter|damage|structure",
    "station_files": "mast|tower|cell|station|antenna",
}
_HARMED = re.compile(r"destroy|damage|collaps|severe|major|zerstört|beschädigt|全壊|半壊", re.IGNORECASE)
_UNHARMED = re.compile(r"\b(no|not|non)\b|\bun|negligible", re.IGNORECASE)
_MOST_GRADES = 12
_WIDEST_DEG = 30.0


def toml_line(key: str, value: Any) -> str:
    return f"{key} = {toml_value(value)}"


def toml_value(value: Any) -> str:
    """On one line, whatever a file holds."""
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(starmap(toml_line, value.items()))} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


class FileEntry(NamedTuple):
    """A file's keys in the scenario, with their comments."""

    path: Path
    keys: dict[str, Any]
    comments: dict[str, str]

    def having(self, key: str, value: Any, comment: str = "") -> "FileEntry":
        """The same, with one more key. A key that it has keeps its earlier comment too."""
        comment = f"{self.comments.get(key, '')} {comment}".strip()
        return FileEntry(self.path, self.keys | {key: value}, self.comments | {key: comment})

    @property
    def lines(self) -> list[str]:
        """Of TOML."""
        lines = [f"{toml_line(key, value):<24} # {self.comments[key]}" for key, value in self.keys.items()]
        return [toml_line("path", str(self.path.resolve())), *(line.removesuffix("# ").rstrip() for line in lines)]


def _asked(path: Path, keys: dict[str, Any]) -> tuple[TableRequest, Choice]:
    request, choice = request_for(UserFile(path=str(path), **keys), headers.USER, limits.FEATURES, str(path))
    return replace(request, keeps_others=True), choice


def read_whole(path: Path, keys: dict[str, Any]) -> Entries:
    """With all of its columns, and without a note."""
    with quietly():
        return read_entries(path, *_asked(path, keys))


def _first_rows(path: Path) -> Entries:
    """Of a table. A country's is too large to read whole."""
    if not (is_large(path) and (head := first_lines(path))):
        return read_whole(path, {})
    with quietly():
        return of_lines(Thinned(head.encode("latin-1"), [1], 0), str(path), *_asked(path, {}))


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


def _with_a_layer(entry: FileEntry, layers: list[str], table: str) -> FileEntry:
    """The one whose name suits; or else the one with most small shapes."""
    ranks = {}
    for name in layers:
        with suppress(InputError):
            ranks[name] = _rank(name, read_whole(entry.path, entry.keys | {"layer": name}), table)
    if not ranks:
        return entry.having("layer", layers[0], "A guess.") if "around_deg" in entry.keys else entry
    chosen = max(ranks, key=ranks.__getitem__)
    if others := ", ".join(f"{toml_value(name)} ({rank.features:,})" for name, rank in ranks.items() if name != chosen):
        notes.warning(
            "%s has several layers. %s is a guess; the others are %s.", entry.path, toml_value(chosen), others
        )
    return entry.having("layer", chosen, others and f"A guess. The others: {others}.")


def _looks_like_degrees(entries: Entries) -> bool:
    """A GIS calls them X and Y. As metres, all places would lie within a few steps of each other."""
    import shapely

    if not entries.is_local or "_m" in entries.position:
        return False
    points = shapely.get_coordinates(entries.shapes)
    in_range = (np.abs(points) <= [180, 90]).all() and np.abs(points).max() > 1
    return bool(in_range and np.ptp(points, axis=0).max() < _WIDEST_DEG and (points % 1).any())


def _with_a_crs(entry: FileEntry) -> FileEntry:
    """For a table whose x and y are degrees, or are those of the German census."""
    header = first_lines(entry.path).partition("\n")[0]
    if census := re.search(r"\bx(_mp_\d+k?m)\b", header, re.IGNORECASE):
        entry = entry.having("columns", {"x_m": f"x{census[1]}", "y_m": f"y{census[1]}"})
        return entry.having("crs", "EPSG:3035", "The grid of the German census.")
    if _looks_like_degrees(_first_rows(entry.path)):
        notes.warning("%s: x and y look like degrees, and are taken as longitude and latitude.", entry.path)
        return entry.having("crs", "EPSG:4326", "A guess: x and y look like longitude and latitude.")
    return entry


def _layers(path: Path, near: Vicinity | None) -> list[str] | None:
    """Their names; None for a table."""
    if is_large(path) and first_lines(path):
        return None
    with ExitStack() as stack:
        opened = open_near(stack, path, Reading(limits.FEATURES, None, None), Choice(near=near))
        return None if isinstance(opened, bytes) else list(opened)


def file_entry(path: Path, table: str, near: Vicinity | None = None) -> FileEntry:
    """With a `crs` for degrees that are called x and y, and one `layer` of several. Of zones, all layers count."""
    entry = FileEntry(path, {}, {})
    if near:
        entry = entry.having("around_deg", [near.lat_deg, near.lon_deg]).having("radius_m", near.radius_m)
    with suppress(InputError):  # Loading the scenario says why.
        layers = [] if is_raster(path) else _layers(path, near)
        if layers is None:
            return _with_a_crs(entry)
        if len(layers) > 1 and table != "no_fly_files":
            return _with_a_layer(entry, layers, table)
    return entry


def _is_usable(records: Records, key: str) -> bool:
    if key == "id":
        ids = list(filter(None, records.cells[key]))
        return len(set(ids)) == len(ids) or records.headers[key].lower() != "id"
    return any(re.search(r"\d", cell) for cell in records.cells[key]) or not any(records.cells[key])


def unusable_keys(entries: Entries) -> list[str]:
    """Those whose columns only have the name of one of ours: an id that repeats, or a priority in words."""
    records = entries.records
    return [key for key in records.headers if key in records.cells and not _is_usable(records, key)]


def hints(entries: Entries) -> Iterator[str]:
    """Commented keys: for a likely damage grade, a KML file's folders, and OpenStreetMap's buildings."""
    for header, cells in entries.records.others.items():
        counts = Counter(filter(None, cells))
        harmed = [value for value in counts if _HARMED.search(value) and not _UNHARMED.search(value)]
        listed = ", ".join(f"{toml_value(value)} ({count:,})" for value, count in counts.most_common(_MOST_GRADES))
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
            notes.warning(
                "%s looks like a damage grade: %s. All are read; `where` chooses.", toml_value(header), listed
            )
            yield f"# This looks like a damage grade: {listed}. For some of them:"
            yield f"# where = {{ {toml_line(toml_value(header), harmed or list(counts)[:1])} }}"
