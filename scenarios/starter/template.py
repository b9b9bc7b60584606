"""This module writes a scenario to start from, for the files that someone has."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ilacsim.scenarios.errors import InputError, TooLargeError, notes, quietly
from ilacsim.scenarios.loading.load import load_scenario, parse_toml
from ilacsim.scenarios.loading.terrain_window import copernicus_tiles, missing_terrain
from ilacsim.scenarios.read.geography import Vicinity
from ilacsim.scenarios.schema.scenario import SCENARIO_FORMAT, Scenario, positions_m
from ilacsim.scenarios.starter import proposals
from ilacsim.scenarios.starter.people import FileTable, People, buildings_table, people_of, toml_line

_RADII_M = (50_000, 10_000, 3000, 1000, 300, 100)
_ENOUGH_STATIONS = 72
_SLOW_LOAD, _SLOW_CROWD = 3000, 60_000
_ANCHORS_OF_A_FIX = 3
_MOST_UAVS = 15
"""More UAVs than this, by the estimate, are beyond most crews, and take minutes to simulate."""
_WIDEST_M = 17_000.0
"""With the field profile's battery and design wind, a UAV gets half as far and back."""

_SOURCE = "the new scenario"
_START = "# start = 2021-07-14T18:00:00   # The date and time of second 0, for a timeline and the report's clock."
_NEWCOMERS = "# Whoever first appears in the timeline, at a position, needs this:"
_RADIO = """
[radio]
technology = "lte"       # Ordinary phones."""
_PACE = """
[positioning]
period_s = {:<13} # Between measurements. More of them take longer to simulate.

[planner]
served_share = 0.95      # Of the people, on average. Unset, each place is made safe in its own worst case.
grid_m = {:<15} # Between the hover positions that are tried. Finer is slower."""
_FLEET = """
[fleet]
altitudes_m = [80, 115]  # Above the ground. Many countries allow 120 m, and no UAV holds its height exactly.
# size = 10              # The UAVs that you have. Unset, the report says how many it takes.
# battery_wh = 526       # With hover_w = 900: an aircraft of 8.5 kg. Give both for another.
# base_deg = [latitude, longitude]   # Unset, the base is in the middle.

# [backhaul]             # Unset, every cell is taken to reach the outside.
# range_m = 1500"""


def parse_around(text: str) -> Vicinity:
    """Return the circle that `LAT,LON,RADIUS_M` gives."""
    where, example = f"--around {text}", "For example: --around 50.513,6.99,2000"
    try:
        lat_deg, lon_deg, radius_m = map(float, re.split(r"\s*[,;]\s*|\s+", text.strip().removesuffix("m")))
    except ValueError:
        raise InputError(where, "is not a latitude, a longitude and a radius in metres", example) from None
    if not (abs(lat_deg) <= 90 and abs(lon_deg) <= 180):
        raise InputError(where, "is not on the Earth", f"The latitude comes first. {example}")
    if not 50 <= radius_m <= 500_000:
        raise InputError(where, "the radius is in metres, from 50 to 500,000", example)
    return Vicinity(lat_deg, lon_deg, radius_m)


def _terrain(paths: Sequence[Path], is_flat: bool) -> list[str]:
    if is_flat and paths:
        raise InputError("--flat", "contradicts --terrain", "Give one of the two.")
    if is_flat:
        return ["", "[terrain]", "flat = true              # No hill blocks a link, or stands in a UAV's way."]
    files = [str(path.resolve()) for path in paths]
    return ["", "[terrain]", toml_line("path", files if len(files) > 1 else files[0])] if files else []


def _terrain_to_get(scenario: Scenario) -> list[str]:
    addresses = copernicus_tiles(scenario)
    return [
        "",
        "# Nothing is planned until the ground is known. Download these tiles into this file's folder:",
        *(f"# {address}" for address in addresses),
        "# Then restore the next two lines, less any tile of open sea, as those do not exist.",
        "# [terrain]",
        "# " + toml_line("path", [address.rpartition("/")[2] for address in addresses]),
        "# flat = true            # In place of the path, only if the ground is really level.",
    ]


def _near_stations(path: Path, people: People) -> list[str]:
    """Return the table of masts, with the largest radius that leaves a number which is quick to simulate."""
    population, near, within_m = people.population, None, _RADII_M[0]
    if population and not population.frame.is_local:
        near = Vicinity(population.points[0, 1], population.points[0, 0], _RADII_M[-1])
    table = FileTable(path, near)
    with suppress(InputError):  # Loading the scenario says why.
        table.read("mast|tower|cell|station|antenna")
    table.add("z_m", 30, "Where the file gives no height.")
    with suppress(InputError), quietly():
        users = load_scenario(parse_toml("\n".join(people.lines), _SOURCE))
        for within_m in _RADII_M:
            with suppress(TooLargeError):
                file = {"path": str(path), "within_m": within_m, **table.keys}
                mast_m = positions_m(load_scenario(users, {"station_files": [file]}).stations)
                away_m = np.linalg.norm(mast_m[:2, :, None] - positions_m(users.users)[:2, None], axis=0).min(axis=1)
                counts = {radius_m: np.sum(away_m <= radius_m) for radius_m in _RADII_M if radius_m <= within_m}
                radii_m = [radius_m for radius_m, count in counts.items() if count] or [within_m]
                within_m = next((radius_m for radius_m in radii_m if counts[radius_m] <= _ENOUGH_STATIONS), radii_m[-1])
                break
    table.add("within_m", within_m, "Of the nearest user. Remove masts that have failed.")
    return ["", "[[station_files]]", *table.lines]


def _why_too_large(scenario: Scenario) -> str | None:
    across_m = np.ptp(scenario.hover_box_m(), axis=1).max()
    size = f"area is {across_m / 1000:.0f} km across"
    if across_m > _WIDEST_M:
        return f"{size}, which UAVs from one base cannot serve"
    if (uavs := proposals.uavs_needed(scenario, [mast for mast in scenario.stations if mast.serves], 1)) > _MOST_UAVS:
        return f"{size} and needs {uavs} UAVs in the air or more, so `run` would take many minutes"
    return None


def _notes_on_the_size(scenario: Scenario, why_too_large: str | None, people: People) -> Iterator[str]:
    anchors = [mast for mast in scenario.stations if mast.anchor]
    locates = any(user.needs_accuracy for user in scenario.users)
    if locates and (uavs := proposals.uavs_needed(scenario, anchors, _ANCHORS_OF_A_FIX)) > _MOST_UAVS:
        advice = "If nobody has to be found, remove horizontal_rmse_m."
        yield f"Locating everyone here takes {uavs} UAVs in the air or more, and `run` many minutes. {advice}"
    if why_too_large:
        yield f"The {why_too_large}. {people.advice()}"
    elif (count := sum(user.people for user in scenario.users)) >= _SLOW_CROWD:
        who = "people" if people.are_counted else "users"
        yield f"{count:,} {who} take dozens of UAVs, and `run` some minutes. A smaller --around is quicker."
    elif proposals.load_of(scenario) >= _SLOW_LOAD:
        size = f"{len(scenario.users)} users and {len(scenario.stations)} masts"
        yield f"With {size}, `run` takes some minutes. `ilacsim plan` gives the UAVs much sooner."


def _text(name: str, people: People, files: Sequence[str], scenario: Scenario | None) -> str:
    """Return the text. What depends on the size of the place is filled in once there is a `scenario`."""
    count, (preset, reason) = sum(user.people for user in scenario.users) if scenario else 0, people.environment
    lines = [
        "# Written by `ilacsim init`. Fly it with `ilacsim run`; docs/scenario.md has every key.",
        toml_line("format", SCENARIO_FORMAT),
        toml_line("name", name),
        'profile = "field"        # Realistic links, shared cells, GNSS errors, batteries and wind.',
        toml_line("start", scenario.start) if scenario and scenario.start else _START,
        f"duration_s = {proposals.duration_s(scenario):<11} # The UAVs must arrive, and the service be judged.",
        *people.lines,
        *files,
        *(_terrain_to_get(scenario) if scenario and missing_terrain(scenario) else ()),
        _RADIO,
        *proposals.traffic(count, people.are_counted),
        *textwrap.wrap(reason, 100, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False),
        toml_line("environment", preset),
    ]
    if preset != "suburban":
        lines.append('ground_model = "uma"     # Masts\' links as in a town.')
    if scenario:
        lines.append(_PACE.format(proposals.period_s(scenario), proposals.grid_m(scenario)))
    return "\n".join([*lines, _FLEET, ""])


def starter_text(
    path: Path,
    stations: Path | None,
    terrain: Sequence[Path],
    no_fly: Path | None,
    near: Vicinity | None = None,
    is_flat: bool = False,
    buildings: Path | None = None,
    events: Path | None = None,
    locate: bool = False,
) -> tuple[str, InputError | None]:
    """Return the scenario for a file of people; and if its files cannot be used as they are, why."""
    name, people = path.name.partition(".")[0][:100] or "scenario", people_of(path, near)
    needs = proposals.of_each_person(people.environment.preset, not people.are_areas, locate)
    files = [
        *needs,
        *(_near_stations(stations, people) if stations else ()),
        *_terrain(terrain, is_flat),
        *(buildings_table(buildings or path, near) if buildings or people.are_buildings else ()),
        *(["", "[[no_fly_files]]", *FileTable(no_fly).lines] if no_fly else ()),
        *(["", "[[event_files]]", *FileTable(events).lines, _NEWCOMERS, *needs] if events else ()),
    ]
    draft = _text(name, people, files, None)
    try:
        if people.population and people.is_grouped and not near:
            people.population.refuse_wider_than(_WIDEST_M)
        if events:  # They set the duration.
            with quietly():
                draft = _text(name, people, files, load_scenario(parse_toml(draft, _SOURCE)))
        scenario = load_scenario(parse_toml(draft, _SOURCE))
    except InputError as error:
        if isinstance(error, TooLargeError) and not near:  # The file covers more than one place, or than the terrain.
            return draft, InputError(error.where, error.cause, f"{error.suggestion} {people.advice()}")
        return draft, error
    text, why = _text(name, people, files, scenario), _why_too_large(scenario)
    if people.is_grouped and not near and why:
        return text, InputError(str(path), f"its {why}", people.advice())
    for remark in _notes_on_the_size(scenario, why, people):
        notes.warning("%s", remark)
    if missing := missing_terrain(scenario):
        notes.warning("The scenario cannot be planned yet: its terrain %s.\n  %s", missing.cause, missing.suggestion)
    return text, None
