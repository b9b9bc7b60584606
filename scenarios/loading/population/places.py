"""From a file of people to the places that are planned for."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError, note
from scenarios.files.entries import Entries
from scenarios.files.rasters import is_raster
from scenarios.loading.names import as_name, numbered_apart
from scenarios.loading.place_files import ids_of, places_of, user_entries
from scenarios.loading.population.counts import WIDEST_M, WIDEST_PIECE_M, Population
from scenarios.loading.population.grouping import groups_of, middle_member, whole_people
from scenarios.loading.population.of_entries import population_of
from scenarios.schema.places import User, UserFile, UserTraits

USUAL_PLACES = 300
_NEAR_SHARE = 0.95
_LEAST_LEEWAY_M = 150.0
_TRAITS = UserTraits.model_fields.keys() - {"people"}


class _Group(NamedTuple):
    """Pieces of a population, and the one at which they are all taken to be."""

    members: Ints
    middle: int
    people: int


def is_grouped(file: UserFile, path: Path) -> bool:
    """Whether its users are groups, and not its rows."""
    return bool(file.most_places or file.people_per) or is_raster(path)


def read_population(file: UserFile, path: Path, where: str) -> Population:
    """Before any grouping."""
    if is_raster(path):
        from scenarios.loading.population.of_raster import read_raster

        return read_raster(path, file)
    return population_of(user_entries(file, path, where, is_grouped=True), file)


def _kinds(population: Population) -> Ints:
    """Rows are of one kind if they agree in all their needs and their height."""
    columns = [cells for key, cells in population.entries.records.cells.items() if key in _TRAITS]
    seen: dict[tuple[str, ...], int] = {}
    kinds = [seen.setdefault(cells, len(seen)) for cells in zip(*columns, strict=True)]
    return np.array(kinds)[population.entry] if columns else np.zeros(len(population.entry), int)


def _groups(population: Population, most: int) -> list[_Group]:
    """Only those that hold somebody once the fractions are rounded."""
    points_m, people = population.points_m, population.people
    members = groups_of(points_m, people, _kinds(population), most)
    counts = whole_people(np.array([people[each].sum() for each in members])).tolist()
    if not any(counts):
        cause = f"holds only {people.sum():.2g} people in all"
        raise InputError(
            population.entries.records.source, cause, "Check that it is the right file, or the right column."
        )
    return [
        _Group(each, int(each[middle_member(points_m[each], people[each])]), count)
        for each, count in zip(members, counts, strict=True)
        if count
    ]


def _names(population: Population, groups: Sequence[_Group], file: UserFile) -> Iterator[str]:
    """After the largest member with a name, or else with an id. A lone row without either is found by its number."""
    records = population.entries.records
    ids = [""] if records.unit == "raster" else ids_of(population.entries, file, ())
    names = records.others[records.headers["id"]] if file.names else ids
    for number, group in enumerate(groups, start=1):
        by_size = group.members[np.argsort(-population.people[group.members], kind="stable")]
        rows = sorted(dict.fromkeys(population.entry[by_size].tolist()), key=lambda row: not as_name(names[row]))
        if name := next((ids[row] for row in rows if ids[row]), None):
            yield name[:250] + f" and {len(rows) - 1:,} more" * (len(rows) > 1)
        elif len(rows) == 1 and records.unit != "raster":
            yield f"{records.unit}-{records.numbers[rows[0]]}"
        else:
            yield f"place-{number}"


def _distances_m(population: Population, group: _Group) -> Floats:
    return np.asarray(np.linalg.norm(population.points_m[group.members] - population.points_m[group.middle], axis=1))


def _account(population: Population, groups: Sequence[_Group]) -> str:
    """What the grouping costs: a plan holds at the places, and the people are only near them."""
    away_m = np.concatenate([_distances_m(population, group) for group in groups])
    members = np.concatenate([group.members for group in groups])
    away_m += np.minimum(population.leeway_m[members], WIDEST_PIECE_M) / 2  # A piece has a width of its own.
    near_m = np.quantile(away_m, _NEAR_SHARE, weights=population.people[members], method="inverted_cdf")
    total = f"{sum(group.people for group in groups):,} people at {len(groups):,} places"
    if not away_m.any():
        return f"{total}."
    return (
        f"{total}, each of which stands for those round it: {100 * _NEAR_SHARE:.0f} % are within about "
        f"{near_m:,.0f} m of theirs, and the farthest {away_m.max():,.0f} m. The plan holds at the places."
    )


def _leeway_m(population: Population, group: _Group) -> float:
    """A lone point is where its file says."""
    reach_m = float(population.leeway_m[group.middle] + _distances_m(population, group).max())
    return reach_m and max(reach_m, _LEAST_LEEWAY_M)


def _tell(entries: Entries, account: str) -> None:
    if entries.records.unit == "raster":
        note(" ".join([f"{entries.records.source}: {account}", *entries.remarks]))
    else:
        entries.remarks.insert(0, f"That makes {account}")
        entries.tell("people")


def read_groups(file: UserFile, path: Path, where: str, taken: Collection[str]) -> tuple[dict[str, User], Entries]:
    """A user for each group, with whole people whose sum is the file's. `taken` are the ids so far."""
    import shapely

    population = read_population(file, path, where)
    population.refuse_wider_than(WIDEST_M)
    entries = population.entries
    groups = _groups(population, file.most_places or USUAL_PLACES)
    middles = [group.middle for group in groups]
    names = numbered_apart(list(_names(population, groups, file)), taken)
    records = entries.records.picked(population.entry[middles].tolist())
    records.cells.pop("people", None)
    grouped = replace(entries, records=records, shapes=shapely.points(population.points[middles]))
    users = places_of(User, grouped, file, names, [{"people": group.people} for group in groups])
    _tell(entries, _account(population, groups))
    entries.leeway_m = {name: _leeway_m(population, group) for name, group in zip(names, groups, strict=True)}
    if (
        "people" in entries.records.cells or records.unit == "raster"
    ):  # Cells and districts are no buildings to be drawn.
        entries.all_shapes = np.zeros(0, object)
    return users, entries
