"""This module writes the tables of `init`'s scenario that name files, with its guesses as comments.

What a file's columns mean is not decided here: the scenario reads them in the same way by itself.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import tomli_w

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError, notes, quietly
from ilacsim.scenarios.read.columns import NAMES, matching
from ilacsim.scenarios.read.counts import CHOOSE, WIDEST_PIECE_M, Population, population_of_frame, population_of_raster
from ilacsim.scenarios.read.frame import Frame
from ilacsim.scenarios.read.geography import WGS84, UnknownGridError, Vicinity
from ilacsim.scenarios.read.places import as_name, user_frame
from ilacsim.scenarios.read.sources import LARGEST_PLACE_M, LayersError, centres, sizes_m
from ilacsim.scenarios.read.text import is_raster
from ilacsim.scenarios.read.users import USUAL_PLACES
from ilacsim.scenarios.schema.places import UserFile
from ilacsim.scenarios.starter.proposals import UNKNOWN, Environment, of_buildings, of_residents

_MOST_UNGROUPED, _MOST_CHOICES, _WIDEST_DEG = 600, 12, 30.0
_LARGEST_BUILDING_M = 120.0
"""If the typical shape is wider than this, they are a census's blocks or cells."""
_LAYERS_OF_PEOPLE = "built.?up|building|people|popul|person|shelter|damage|structure"
_REMEDIES = """\
# This file could not be read as it is. One of these keys may help:
# columns = { id = "Name", lat_deg = "Its latitude", lon_deg = "Its longitude" }
# encoding = "cp1252"
# crs = "EPSG:25832"
# sheet = "Sheet1\""""
_PEOPLE_PER = '# people_per = "km2"     # Or "cell". Unset, the file\'s name decides, and a note says how.'
_GROUPED = "People are grouped into so many. More are finer, and slower."


def toml_value(value: Any) -> str:
    """Return a value as TOML on one line, whatever a file holds."""
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(map(toml_line, value, value.values()))} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def toml_line(key: str, value: Any) -> str:
    """Return a key with its value."""
    return f"{key} = {toml_value(value)}"


class FileTable:
    """A file's table in the scenario has keys, and the lines of TOML that give them with their comments."""

    def __init__(self, path: Path, near: Vicinity | None = None) -> None:
        self.path, self.keys, self.lines = path, dict[str, Any](), [toml_line("path", str(path.resolve()))]
        self._near = near

    def add(self, key: str, value: Any, comment: str = "") -> None:
        """Add a key."""
        self.keys[key] = value
        self.lines.append(f"{toml_line(key, value):<24} # {comment}" if comment else toml_line(key, value))

    def file(self, **keys: Any) -> UserFile:
        """Return the table as the schema has it, with further keys."""
        return UserFile(path=str(self.path), **self.keys | keys)

    def _read(self, **keys: Any) -> tuple[Frame, str | None]:
        with quietly():
            return user_frame(self.file(most_places=1, **keys), self.path, str(self.path), self._near)

    def _guess_the_layer(self, names: Sequence[str], likely_names: str) -> None:
        """Add the layer whose name suits, or else the one with most small shapes."""
        ranks = {}
        for name in names:
            with suppress(InputError):
                size_m = sizes_m(frame := self._read(layer=name)[0])
                has_buildings = likely_names == _LAYERS_OF_PEOPLE and any(frame.table.get("building", ()))
                small = np.count_nonzero(size_m <= LARGEST_PLACE_M)
                is_named = small > 0 and (has_buildings or bool(re.search(likely_names, name, re.IGNORECASE)))
                ranks[name] = (is_named, 0 in size_m, small, len(frame))
        chosen = max(ranks, key=ranks.__getitem__, default=names[0])
        others = ", ".join(f"{toml_value(name)} ({rank[-1]:,})" for name, rank in ranks.items() if name != chosen)
        notes.warning("%s has several layers, and %s is a guess.", self.path, toml_value(chosen))
        self.add("layer", chosen, f"A guess. The others: {others or 'none'}.")

    def read(self, likely_layers: str) -> tuple[Frame, str | None]:
        """Return the frame as a scenario reads it, and what its people count. A layer or a CRS is added at need."""
        try:
            with suppress(UnknownGridError):
                if not _looks_like_degrees((found := self._read())[0]):
                    return found
            notes.warning("%s: x and y look like degrees, and are taken as longitude and latitude.", self.path)
            self.add("crs", WGS84, "A guess: x and y look like longitude and latitude.")
        except LayersError as error:
            self._guess_the_layer(error.layers, likely_layers)
        return self._read()


def _looks_like_degrees(frame: Frame) -> bool:
    """Tell whether x and y are degrees. As metres, all places would lie within a few steps of each other."""
    if not frame.is_local or "_m" in frame.position:
        return False
    points = centres(frame)
    in_range = (np.abs(points) <= [180, 90]).all() and np.abs(points).max() > 1
    return bool(in_range and np.ptp(points, axis=0).max() < _WIDEST_DEG and (points % 1).any())


def _hints(frame: Frame) -> Iterator[str]:
    """Yield as comments the keys that choose rows by a column of a few words, such as a damage grade or a folder."""
    for header in frame.columns:
        words = [cell for cell in frame.table[header].unique() if not cell[:1].isdecimal()]
        is_a_choice = len(words) <= _MOST_CHOICES and frame.table[header].astype(bool).mean() > 0.5
        if len(words) > 1 and header not in frame.headers.values() and (is_a_choice or header == "building"):
            yield f"# where.{toml_value(header)} = {toml_value(list(filter(None, words)))}   # Unset, all are read."


def _guess_ids(table: FileTable, frame: Frame) -> None:
    """Name the users, and pass over an id that repeats and a priority in words, which only share our keys' names."""
    ids, unusable = list(filter(None, frame["id"])), []
    if frame.headers.get("id", "").lower() == "id" and len(set(ids)) < len(ids):
        unusable.append("id")
    if any(frame["priority"]) and not any(re.search(r"\d", cell) for cell in frame["priority"]):
        unusable.append("priority")
    if unusable:
        listed = ", ".join(toml_value(frame.headers[key]) for key in unusable)
        notes.warning("%s: not used, as the values do not suit the name: %s.", frame.source, listed)
        table.add("columns", dict.fromkeys(unusable, ""), f"Not used, as the values do not suit the name: {listed}.")
    fitting = (header for pattern in NAMES for header in matching(pattern, frame.columns))
    if header := next((header for header in fitting if any(map(as_name, frame.table[header]))), None):
        table.add("names", header, "What reports call them.")


class People(NamedTuple):
    """The people have their lines of TOML, less their needs, and whatever else follows from their file."""

    lines: list[str]
    environment: Environment = UNKNOWN
    population: Population | None = None
    is_grouped: bool = False
    """A census or a whole map may well be larger than one place."""
    are_buildings: bool = False
    """The file's outlines are buildings, and so make a map of them."""
    are_areas: bool = False
    """The file holds service areas, whose people are taken to be outdoors."""

    @property
    def are_counted(self) -> bool:
        """Tell whether the file says how many people there are. A building without a count is one user."""
        return self.population is None or self.population.frame.has_people

    def advice(self) -> str:
        """Say how to choose one place out of the file."""
        return self.population.advice_to_choose() if self.population else CHOOSE


def _of_a_frame(table: FileTable, frame: Frame, counted: str | None) -> People:
    size_m, hints, has_people = sizes_m(frame), list(_hints(frame)), "people" in frame
    if not has_people and size_m.min() > LARGEST_PLACE_M and len(frame) <= limits.SERVICE_AREAS.most:
        table.add("people", 200, "In each area. A guess: correct it.")
        return People(
            ["", "[[service_areas]]        # Served everywhere inside.", *table.lines, *hints], are_areas=True
        )
    _guess_ids(table, frame)
    is_many = len(frame) > _MOST_UNGROUPED or (has_people and size_m.max() > WIDEST_PIECE_M)
    if is_many or has_people:
        table.add("most_places", USUAL_PLACES if is_many else _MOST_UNGROUPED, _GROUPED)
    elif size_m.any() or "building" in frame.columns:
        hints.append("# people = 3             # In each building. Unset, a building is one user.")
    population, typical_m = population_of_frame(frame, table.file(), counted), np.median(size_m)
    are_residents = counted in ("residents", "density")
    # A list of shelters says where people are, but not what stands round them.
    if (not has_people and typical_m <= _LARGEST_BUILDING_M) or 0 < typical_m <= _LARGEST_BUILDING_M / 2:
        found = of_buildings(population)
    else:
        found = of_residents(population) if has_people and (are_residents or typical_m) else UNKNOWN
    is_told = matching("building(levels|height)?|heightm?|levels|floors|numfloors", frame.columns)
    are_buildings = shapely.area(frame.shapes).any() and (is_told or (not has_people and found != UNKNOWN))
    lines = ["", "[[user_files]]", *table.lines, *hints]
    return People(lines, found, population, is_many or are_residents, bool(are_buildings))


def buildings_table(path: Path, near: Vicinity | None) -> list[str]:
    """Return the table for a file of buildings."""
    table = FileTable(path, near)
    if not is_raster(path):
        with suppress(InputError):  # Loading the scenario says why.
            table.read(_LAYERS_OF_PEOPLE)
    return ["", "[buildings]              # Give them all: ground without any counts as open.", *table.lines]


def people_of(path: Path, near: Vicinity | None) -> People:
    """Return the table for a file of people. Large polygons alone, with no count of their people, are service areas."""
    table = FileTable(path)
    if near:
        table.add("around_deg", [near.lat_deg, near.lon_deg])
        table.add("radius_m", near.radius_m)
    try:
        if not is_raster(path):
            return _of_a_frame(table, *table.read(_LAYERS_OF_PEOPLE))
        table.add("most_places", USUAL_PLACES, _GROUPED)
        table.lines.append(_PEOPLE_PER)
        with quietly():
            population = population_of_raster(path, table.file())
        return People(["", "[[user_files]]", *table.lines], of_residents(population), population, True)
    except InputError:  # Loading the scenario says why.
        return People(["", "[[user_files]]", *table.lines, _REMEDIES])
