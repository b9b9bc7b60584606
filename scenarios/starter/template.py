"""A scenario to start from, written for the files that someone has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scenarios import limits
from scenarios.errors import InputError, notes, quietly
from scenarios.loading.load import load_scenario, parse_toml
from scenarios.loading.place_files import LARGEST_PLACE_M, sizes_m
from scenarios.loading.polygons import TEST_PLACES
from scenarios.schema.scenario import SCENARIO_FORMAT, Scenario
from scenarios.starter.file_keys import file_entry, hints, passed_over, read_whole, toml_line

_RADII_M = (50_000, 10_000, 3000, 1000, 300, 100)
_ENOUGH_STATIONS = 72
_MUTING_SLOTS = {37: 16, 17: 8}
"""From so many masts on. Each slot has six patterns, and some are left for the UAVs."""
_PERIODS_S = {3000: 10.24, 250: 5.12, 100: 2.56}
"""From so large a load on, so that a first run takes about a minute."""
_MASTS_PER_LOAD = 24
"""A user who hears so many is a load of 1."""
_SLOW_LOAD = 3000
_WIDEST_M = 33_000.0
"""With the field profile's battery, a UAV gets half as far and back."""

_SOURCE = "the new scenario"
_MAST_HEIGHT = "z_m = 30                 # Where the file gives no height."
_REMEDIES = """\
# This file could not be read as it is. One of these keys may help:
# columns = { id = "Name", lat_deg = "Its latitude", lon_deg = "Its longitude" }
# encoding = "cp1252"
# crs = "EPSG:25832"
# sheet = "Sheet1\""""
_NEEDS = """\
rate_bps = 50e3          # Messages and small pictures. NB-IoT never gives more than 158e3.
horizontal_rmse_m = 20   # Leave out whatever nobody needs."""
_FLEET = """
[fleet]
altitudes_m = [80, 120]  # Above the ground. Many countries allow 120 m.
# size = 10              # Unset, the report says how many UAVs it takes.
# battery_wh = 100
# base_deg = [latitude, longitude]   # Unset, the base is in the middle.

# [backhaul]             # Unset, every cell is taken to reach the outside.
# range_m = 1500"""


def _people(path: Path) -> tuple[list[str], int]:
    """Their lines, and how many users that makes."""
    entry = file_entry(path, "user_files")
    try:
        entries = read_whole(path, entry.choice)
    except InputError:  # Loading the scenario says why.
        return ["", "[[user_files]]", *entry.lines, _REMEDIES, _NEEDS], 0
    if np.all(sizes_m(entries) > LARGEST_PLACE_M) and len(entries.shapes) <= limits.SERVICE_AREAS.most:
        return [
            "",
            "[[service_areas]]        # Served everywhere inside.",
            *entry.lines,
            *hints(entries),
            _NEEDS,
        ], TEST_PLACES
    return ["", "[[user_files]]", *entry.lines, *passed_over(entries), *hints(entries), _NEEDS], len(entries.shapes)


def _terrain(paths: Sequence[Path]) -> list[str]:
    if not paths:
        return [
            "",
            "# [terrain]              # Unset, the ground is flat, and a route may pass through a hill.",
            '# path = "dem.tif"',
        ]
    files = [str(path.resolve()) for path in paths]
    return ["", "[terrain]", toml_line("path", files if len(files) > 1 else files[0])]


def _with_near_stations(lines: list[str], path: Path) -> tuple[list[str], int]:
    """With the largest radius that leaves a number of masts which is quick to simulate; and that number."""
    entry = ["", "[[station_files]]", *file_entry(path, "station_files").lines, _MAST_HEIGHT]
    fitting, masts = None, 0
    for radius_m in _RADII_M:
        trial = [*lines, *entry, f"within_m = {radius_m:<13} # Of the nearest user. Remove masts that have failed."]
        try:
            with quietly():
                masts = len(load_scenario(parse_toml("\n".join(trial), _SOURCE)).stations)
        except InputError as error:
            if not error.cause.startswith("too many"):
                break
        else:
            fitting = trial
            if masts <= _ENOUGH_STATIONS:
                break
    return fitting or trial, masts


def _positioning(load: float, masts: int) -> list[str]:
    lines = []
    if period_s := next((period_s for least, period_s in _PERIODS_S.items() if load >= least), None):
        lines.append(f"period_s = {period_s:<13} # Fewer fixes than the usual one each 1.28 s, for a quick run.")
    if slots := next((slots for least, slots in _MUTING_SLOTS.items() if masts >= least), None):
        lines.append(f"muting_slots = {slots:<9} # So that {masts} masts and the UAVs do not collide.")
    return ["", "[positioning]", *lines] if lines else []


def _note_the_size(scenario: Scenario, load: float) -> None:
    across_m = max(high_m - low_m for low_m, high_m in scenario.hover_box_m())
    if across_m > _WIDEST_M:
        notes.warning(
            "The area is %.0f km across, which UAVs from one base cannot serve. Choose one place with `where`.",
            across_m / 1000,
        )
    elif load >= _SLOW_LOAD:
        notes.warning(
            "With %d users and %d masts, `run` takes some minutes. `ilacsim plan` gives the UAVs much sooner.",
            len(scenario.users),
            len(scenario.stations),
        )


def starter_text(
    people: Path, stations: Path | None, terrain: Sequence[Path], no_fly: Path | None
) -> tuple[str, InputError | None]:
    """The scenario; and if it cannot be loaded as it is, why."""
    users, count = _people(people)
    lines = [
        "# Written by `ilacsim init`. Fly it with `ilacsim run`; docs/scenario.md has every key.",
        toml_line("format", SCENARIO_FORMAT),
        toml_line("name", people.name.partition(".")[0][:100] or "scenario"),
        'profile = "field"        # Real NB-IoT links, GNSS errors and batteries.',
        "duration_s = 900",
        *users,
    ]
    lines, masts = _with_near_stations(lines, stations) if stations else (lines, 0)
    load = count * max(masts / _MASTS_PER_LOAD, 1)
    lines += _terrain(terrain)
    lines += ["", "[[no_fly_files]]", *file_entry(no_fly, "no_fly_files").lines] if no_fly else []
    text = "\n".join([*lines, *_positioning(load, masts), _FLEET, ""])
    try:
        _note_the_size(load_scenario(parse_toml(text, _SOURCE)), load)
    except InputError as error:
        return text, error
    return text, None
