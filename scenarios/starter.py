"""A scenario to start from, written for the files that someone has."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from scenarios import limits
from scenarios.errors import InputError, notes
from scenarios.files import headers
from scenarios.files.entries import Choice, Entries, read_entries
from scenarios.files.sources import Reading, open_source
from scenarios.gathering import LARGEST_PLACE_M, request_for, sizes_m
from scenarios.load import load_scenario, parse_toml
from scenarios.outlines import TEST_PLACES
from scenarios.places import Selection
from scenarios.schema import SCENARIO_FORMAT

_LIKELY_NAMES = {
    "user_files": "built.?up|building|people|person|shelter|damage|structure",
    "station_files": "mast|tower|cell|station|antenna",
    "no_fly_files": "zone|fly|airspace|restrict",
}
_HARMED = re.compile(r"destroy|damage|collaps|severe|major|zerstört|beschädigt|全壊|半壊", re.IGNORECASE)
_UNHARMED = re.compile(r"\b(no|not|non)\b|\bun|negligible", re.IGNORECASE)
_MOST_GRADES = 12
_RADII_M = (50_000, 10_000, 3000, 1000, 300, 100)
_ENOUGH_STATIONS = 150
_PERIODS_S = {3000: 10.24, 250: 5.12, 100: 2.56}
"""From so many users on, so that a first run takes about a minute."""

_NEEDS = """\
rate_bps = 50e3          # Messages and small pictures. A carrier never gives more than 360e3.
horizontal_rmse_m = 20   # Leave out whatever nobody needs."""
_FLEET = """
[fleet]
altitudes_m = [80, 120]  # Above the ground. Many countries allow 120 m.
# size = 10              # Unset, the report says how many UAVs it takes.
# battery_wh = 100
# base_deg = [latitude, longitude]   # Unset, the base is in the middle.

# [backhaul]             # Unset, every cell is taken to reach the outside.
# range_m = 1500"""


def _line(key: str, value: Any) -> str:
    return f"{key} = {_value(value)}"


def _value(value: Any) -> str:
    """On one line, whatever a file holds."""
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


@contextmanager
def _quietly() -> Iterator[None]:
    def refuse(_: logging.LogRecord) -> bool:
        return False

    notes.addFilter(refuse)
    try:
        yield
    finally:
        notes.removeFilter(refuse)


class _Entry(NamedTuple):
    """A file's lines in the scenario."""

    lines: list[str]
    layer: str | None


def _read(path: Path, layer: str | None) -> Entries:
    request, _ = request_for(Selection(), headers.USER, limits.FEATURES, str(path))
    return read_entries(path, replace(request, keeps_others=True), Choice(layer))


def _entry(path: Path, table: str) -> _Entry:
    """Of several layers, the one whose name suits; or else the one with most small shapes."""
    lines, layers = [_line("path", str(path.resolve()))], None
    with suppress(InputError):  # A national list is too large to open whole, and is no map.
        layers = open_source(path, Reading(limits.FEATURES, None, None))
    if not isinstance(layers, dict) or len(layers) < 2:
        return _Entry(lines, None)
    ranks = {}
    for name in layers:
        with suppress(InputError), _quietly():
            size_m = sizes_m(_read(path, name))
            suited = size_m > 0 if table == "no_fly_files" else size_m <= LARGEST_PLACE_M
            is_named = suited.any() and bool(re.search(_LIKELY_NAMES[table], name, re.IGNORECASE))
            ranks[name] = is_named, table == "no_fly_files" or bool((size_m == 0).any()), int(suited.sum()), len(size_m)
    if not ranks:
        return _Entry(lines, None)
    chosen = max(ranks, key=ranks.__getitem__)
    others = ", ".join(f"{_value(name)} ({rank[-1]:,})" for name, rank in ranks.items() if name != chosen)
    if others:
        notes.warning("%s has several layers. %s is a guess; the others are %s.", path, _value(chosen), others)
    return _Entry([*lines, _line("layer", chosen) + f"  # A guess. The others: {others}." * bool(others)], chosen)


def _hints(entries: Entries) -> Iterator[str]:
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
            yield "# " + _line("layer", next(iter(counts)))
        elif 1 < len(counts) <= _MOST_GRADES and (
            harmed or re.search("damage|grading|dmg_?gra", header, re.IGNORECASE)
        ):
            notes.warning("%s looks like a damage grade: %s. All are read; `where` chooses.", _value(header), listed)
            yield f"# This looks like a damage grade: {listed}. For some of them:"
            yield f"# where = {{ {_line(_value(header), harmed or list(counts)[:1])} }}"


def _people(path: Path) -> tuple[list[str], int]:
    entry = _entry(path, "user_files")
    with _quietly():
        entries = _read(path, entry.layer)
    is_districts = np.all(sizes_m(entries) > LARGEST_PLACE_M) and len(entries.shapes) <= limits.SERVICE_AREAS.most
    title = "[[service_areas]]        # Served everywhere inside." if is_districts else "[[user_files]]"
    return ["", title, *entry.lines, *_hints(entries), _NEEDS], TEST_PLACES if is_districts else len(entries.shapes)


def _terrain(paths: Sequence[Path]) -> list[str]:
    if not paths:
        return [
            "",
            "# [terrain]              # Unset, the ground is flat, and a route may pass through a hill.",
            '# path = "dem.tif"',
        ]
    files = [str(path.resolve()) for path in paths]
    return ["", "[terrain]", _line("path", files if len(files) > 1 else files[0])]


def _with_near_stations(lines: list[str], path: Path, source: str) -> list[str]:
    """With the largest radius that leaves a number of masts which is quick to simulate."""
    entry, fitting = (
        [
            "",
            "[[station_files]]",
            *_entry(path, "station_files").lines,
            "z_m = 30                 # Where the file gives no height.",
        ],
        None,
    )
    for radius_m in _RADII_M:
        trial = [*lines, *entry, f"within_m = {radius_m:<13} # Of the nearest user. Remove masts that have failed."]
        try:
            with _quietly():
                masts = len(load_scenario(parse_toml("\n".join(trial), source)).stations)
        except InputError as error:
            if not error.cause.startswith("too many"):
                return fitting or trial
        else:
            fitting = trial
            if masts <= _ENOUGH_STATIONS:
                break
    return fitting or trial


def starter_text(
    people: Path, stations: Path | None, terrain: Sequence[Path], no_fly: Path | None
) -> tuple[str, InputError | None]:
    """The scenario; and if it cannot be loaded as it is, why."""
    source = "the new scenario"
    users, count = _people(people)
    lines = [
        "# Written by `ilacsim init`. Fly it with `ilacsim run`; docs/scenario.md has every key.",
        _line("format", SCENARIO_FORMAT),
        _line("name", people.name.partition(".")[0][:100] or "scenario"),
        'profile = "field"        # Real NB-IoT links, GNSS errors and batteries.',
        "duration_s = 900",
        *users,
    ]
    lines = _with_near_stations(lines, stations, source) if stations else lines
    lines += _terrain(terrain)
    lines += ["", "[[no_fly_files]]", *_entry(no_fly, "no_fly_files").lines] if no_fly else []
    for period_s in [period_s for least, period_s in _PERIODS_S.items() if count >= least][:1]:
        lines += [
            "",
            "[positioning]",
            f"period_s = {period_s:<13} # Fewer fixes than the usual one each 1.28 s, for a quick run.",
        ]
    text = "\n".join([*lines, _FLEET, ""])
    try:
        load_scenario(parse_toml(text, source))
    except InputError as error:
        return text, error
    return text, None
