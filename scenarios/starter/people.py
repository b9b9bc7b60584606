"""The scenario's table for the file of people: users, groups of them, or service areas."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scenarios import limits
from scenarios.errors import InputError, notes, quietly
from scenarios.files.entries import Entries
from scenarios.files.rasters import is_raster
from scenarios.files.vicinity import Vicinity
from scenarios.loading.place_files import LARGEST_PLACE_M, sizes_m
from scenarios.loading.population.counts import WIDEST_PIECE_M, Population
from scenarios.loading.population.places import USUAL_PLACES, read_population
from scenarios.schema.places import UserFile
from scenarios.starter import environment
from scenarios.starter.columns import PeopleColumn, name_column, people_column
from scenarios.starter.environment import Environment
from scenarios.starter.file_keys import FileEntry, file_entry, hints, read_whole, toml_value, unusable_keys

_MOST_UNGROUPED = 600
_LARGEST_BUILDING_M = 120.0
"""Across, of a typical one. Larger shapes are a census's blocks or cells."""
_REMEDIES = """\
# This file could not be read as it is. One of these keys may help:
# columns = { id = "Name", lat_deg = "Its latitude", lon_deg = "Its longitude" }
# encoding = "cp1252"
# crs = "EPSG:25832"
# sheet = "Sheet1\""""
_PEOPLE_PER = '# people_per = "km2"     # Or "cell". Unset, the file\'s name decides, and a note says how.'
_PEOPLE_OF_AN_AREA = "people = 200             # In each area. A guess: correct it."


class People(NamedTuple):
    """Their lines, but for their needs; and what else follows from their file."""

    lines: list[str]
    environment: Environment = environment.UNKNOWN
    population: Population | None = None
    is_grouped: bool = False
    """Whether it is a census or a whole map, which may well be larger than one place."""


def _population(path: Path, entry: FileEntry) -> Population | None:
    try:
        with quietly():
            return read_population(UserFile(path=str(path), **entry.keys), path, str(path))
    except InputError:  # Loading the scenario says why.
        return None


def _grouped(entry: FileEntry, places: int) -> FileEntry:
    return entry.having("most_places", places, "People are grouped into so many. More are finer, and slower.")


def _of_a_raster(path: Path, entry: FileEntry) -> People:
    entry = _grouped(entry, USUAL_PLACES)
    population = _population(path, entry)
    lines = ["", "[[user_files]]", *entry.lines, _PEOPLE_PER]
    return People(lines, environment.of_residents(population) if population else environment.UNKNOWN, population, True)


def _remarks_on_columns(entries: Entries, unusable: list[str], counted: PeopleColumn | None) -> Iterator[str]:
    source = entries.records.source
    if unusable:
        listed = ", ".join(toml_value(entries.records.headers[key]) for key in unusable)
        notes.warning("%s: not used, as the values do not suit the name: %s.", source, listed)
        yield f"Not used, as the values do not suit the name: {listed}."
    if counted:
        others = f" Others: {', '.join(map(toml_value, counted.others))}." * bool(counted.others)
        yield f"{toml_value(counted.header)} is taken to count the people.{others}"


def _with_columns(entry: FileEntry, entries: Entries, counted: PeopleColumn | None) -> FileEntry:
    unusable = [key for key in unusable_keys(entries) if not (counted and key == "people")]
    columns: dict[str, Any] = dict.fromkeys(unusable, "") | ({"people": counted.header} if counted else {})
    if columns:
        remark = " ".join(_remarks_on_columns(entries, unusable, counted))
        entry = entry.having("columns", entry.keys.get("columns", {}) | columns, remark)
    if counted and counted.is_a_density:
        entry = entry.having("people_per", "km2", "That column is a density.")
    if counted and counted.is_of_residents and not all(entries.records.others[counted.header]):
        entry = entry.having("people", 0, "Where that column is empty.")
    if header := name_column(entries.records):
        entry = entry.having("names", header, "What reports call them.")
    return entry


def _environment(population: Population | None, counted: PeopleColumn | None, size_m: float) -> Environment:
    """A list of shelters says where people are, but not what stands round them."""
    if population is None:
        return environment.UNKNOWN
    if counted is None or 0 < size_m <= _LARGEST_BUILDING_M / 2:
        return environment.of_buildings(population) if size_m <= _LARGEST_BUILDING_M else environment.UNKNOWN
    return environment.of_residents(population) if counted.is_of_residents or size_m else environment.UNKNOWN


def _of_places(path: Path, entry: FileEntry, entries: Entries, counted: PeopleColumn | None) -> People:
    entry = _with_columns(entry, entries, counted)
    size_m = sizes_m(entries)
    is_many = len(size_m) > _MOST_UNGROUPED or bool(counted and size_m.max() > WIDEST_PIECE_M)
    if is_many or counted:
        entry = _grouped(entry, USUAL_PLACES if is_many else _MOST_UNGROUPED)
    population = _population(path, entry)
    lines = ["", "[[user_files]]", *entry.lines, *hints(entries)]
    is_a_census = is_many or bool(counted and counted.is_of_residents)
    return People(lines, _environment(population, counted, float(np.median(size_m))), population, is_a_census)


def people_of(path: Path, near: Vicinity | None) -> People:
    """Large polygons alone, with no count of their people, are service areas."""
    entry = file_entry(path, "user_files", near)
    if is_raster(path):
        return _of_a_raster(path, entry)
    try:
        entries = read_whole(path, entry.keys)
    except InputError:  # Loading the scenario says why.
        return People(["", "[[user_files]]", *entry.lines, _REMEDIES])
    counted = people_column(entries.records)
    if not counted and np.all(sizes_m(entries) > LARGEST_PLACE_M) and len(entries.shapes) <= limits.SERVICE_AREAS.most:
        header = "[[service_areas]]        # Served everywhere inside."
        return People(["", header, *entry.lines, *hints(entries), _PEOPLE_OF_AN_AREA])
    return _of_places(path, entry, entries, counted)
