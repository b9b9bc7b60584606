"""This module makes the users of a file: one for each row, or groups of people in a number that plans quickly."""

import heapq
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.read import counts, places
from ilacsim.scenarios.read.counts import WIDEST_M, WIDEST_PIECE_M, Population
from ilacsim.scenarios.read.frame import Frame
from ilacsim.scenarios.read.sources import leave_out_districts, sizes_m
from ilacsim.scenarios.read.text import is_raster
from ilacsim.scenarios.schema.places import User, UserFile, UserTraits

USUAL_PLACES = 300
_NEAR_SHARE, _LEAST_LEEWAY_M = 0.95, 150.0
_FEWEST_TO_PART = 1.999
"""Fewer people than this would not make two places."""


class _Group(NamedTuple):
    """A group has pieces of a population, and the one at which they are all taken to be."""

    members: Ints
    middle: int
    people: int
    distances_m: Floats


def _offsets_m(points_m: Floats, people: Floats) -> Floats:
    """Return the points less their centre of mass."""
    return points_m - people @ points_m / people.sum()


def _halves(points_m: Floats, people: Floats) -> list[Ints]:
    """Cut points across their longest axis where that leaves the least scatter, which is between villages."""
    offsets_m = _offsets_m(points_m, people)
    along_m = offsets_m @ np.linalg.eigh(offsets_m.T * people @ offsets_m)[1][:, -1]
    order = np.argsort(along_m, kind="stable")
    before = np.cumsum(people[order])[:-1]
    after = np.cumsum(people[order][::-1])[-2::-1]
    moment = np.cumsum((people * along_m)[order])[:-1]
    return np.split(order, [np.argmax(moment**2 / (before * after)) + 1])


def groups_of(points_m: Floats, people: Floats, kind: Ints, most: int) -> list[Ints]:
    """Return the members of each group, found by halving the most scattered one. Two kinds never share a group.

    Points have shape (points, 2), and each holds more than nobody.
    """
    arrival = count()

    def queued(members: Ints) -> tuple[float, int, Ints]:
        own_m, weights = points_m[members], people[members]
        can_part = weights.sum() >= _FEWEST_TO_PART and np.ptp(own_m, axis=0).max() > 1e-3
        scatter = float(weights @ (_offsets_m(own_m, weights) ** 2).sum(axis=1)) if can_part else 0.0
        return -scatter, next(arrival), np.sort(members)

    order = np.argsort(kind, kind="stable")
    queue = sorted(map(queued, np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)))
    while len(queue) < most and queue[0][0] < 0:
        *_, members = heapq.heappop(queue)
        for half in _halves(points_m[members], people[members]):
            heapq.heappush(queue, queued(members[half]))
    return sorted((members for *_, members in queue), key=lambda members: int(members[0]))


def whole_people(people: Floats) -> Ints:
    """Round each count so that their sum is the nearest to the true one. The largest remainders go up."""
    whole = np.floor(people).astype(int)
    whole[np.argsort(whole - people, kind="stable")[: round(float(people.sum())) - whole.sum()]] += 1
    return whole


def _groups(population: Population, most: int) -> Iterator[_Group]:
    """Yield the groups that hold somebody. Rows share one only if they agree in all their needs and their height."""
    frame, points_m, people = population.frame, population.points_m, population.people
    needs = [header for key, header in frame.headers.items() if key in UserTraits.model_fields and key != "people"]
    kinds = frame.table.groupby(needs, sort=False).ngroup().to_numpy() if needs else np.zeros(len(frame), int)
    groups = groups_of(points_m, people, kinds[population.row], most)
    for members, whole in zip(groups, whole_people(np.array([people[own].sum() for own in groups])), strict=True):
        # It stands on a member, as its centre might lie in a lake, or on the ridge between them.
        middle = members[np.argmin((_offsets_m(points_m[members], people[members]) ** 2).sum(axis=1))]
        if whole:
            yield _Group(members, int(middle), int(whole), np.linalg.norm(points_m[members] - points_m[middle], axis=1))


def _names(population: Population, groups: Sequence[_Group], file: UserFile) -> Iterator[str]:
    """Name each group after its largest member with a name, or else with an id. A lone row has its number."""
    frame = population.frame
    ids = [""] if frame.unit == "raster" else places.ids_of(frame, file, ())
    names = frame["id"]
    for number, group in enumerate(groups, start=1):
        by_size = group.members[np.argsort(-population.people[group.members], kind="stable")]
        rows = sorted(dict.fromkeys(population.row[by_size].tolist()), key=lambda row: not places.as_name(names[row]))
        if name := next((ids[row][:250] for row in rows if ids[row]), None):
            yield f"{name} and {len(rows) - 1:,} more" if len(rows) > 1 else name
        elif len(rows) == 1 and frame.unit != "raster":
            yield f"{frame.unit}-{frame.table.index[rows[0]]}"
        else:
            yield f"place-{number}"


def _account(population: Population, groups: Sequence[_Group]) -> str:
    """Say what the grouping costs: a plan holds at the places, and the people are only near them."""
    members = np.concatenate([group.members for group in groups])
    away_m = np.concatenate([group.distances_m for group in groups])
    away_m += np.minimum(population.leeway_m[members], WIDEST_PIECE_M) / 2  # A piece has a width of its own.
    near_m = np.quantile(away_m, _NEAR_SHARE, weights=population.people[members], method="inverted_cdf")
    who = "people" if population.frame.has_people else "users"
    total = f"{sum(group.people for group in groups):,} {who} at {len(groups):,} places"
    if not away_m.any():
        return f"{total}."
    return (
        f"{total}, each of which stands for those round it: {100 * _NEAR_SHARE:.0f} % are within about "
        f"{near_m:,.0f} m of theirs, and the farthest {away_m.max():,.0f} m. The plan holds at the places."
    )


def _grouped_users(population: Population, file: UserFile, taken: Collection[str]) -> tuple[dict[str, User], Frame]:
    """Return a user for each group, with whole people whose sum is the file's."""
    population.refuse_wider_than(WIDEST_M)
    frame, groups = population.frame, list(_groups(population, file.most_places or USUAL_PLACES))
    if not groups:
        cause = f"holds only {population.people.sum():.2g} people in all"
        raise InputError(frame.source, cause, "Check that it is the right file, or the right column.")
    middles = [group.middle for group in groups]
    names = places.numbered_apart(list(_names(population, groups, file)), taken)
    table, shapes = frame.table.take(population.row[middles]), shapely.points(population.points[middles])
    grouped = replace(frame, table=table, shapes=shapes)
    users = places.places_of(User, grouped, file, names, people=[group.people for group in groups])
    frame.remarks.insert(0, f"That makes {_account(population, groups)}")
    frame.tell("people" if frame.has_people else "users")
    for name, group in zip(names, groups, strict=True):
        reach_m = float(population.leeway_m[group.middle] + group.distances_m.max())
        frame.leeway_m[name] = max(reach_m, _LEAST_LEEWAY_M) if reach_m else 0.0  # A lone point is where its file says.
    if "people" in frame:  # Cells and districts are no buildings to be drawn.
        frame.outlines = frame.outlines[:0]
    return users, frame


def _is_a_census(frame: Frame) -> bool:
    """Tell whether the people of a frame cannot stand as its rows: they are fractions, unknown, or widely spread."""
    known = filter(None, places.values_of(frame, "people"))
    return any(people < 0 or people % 1 for people in known) or sizes_m(frame).max() > WIDEST_PIECE_M


def read_users(
    file: UserFile, path: Path, where: str, taken: Collection[str], named: Collection[str]
) -> tuple[dict[str, User], Frame]:
    """Return the users of a file, and its frame. `taken` are the ids so far, and `named` those that events name."""
    if is_raster(path):
        return _grouped_users(counts.population_of_raster(path, file), file, taken)
    frame, counted = places.user_frame(file, path, where)
    if file.most_places or file.people_per or counted == "density" or (counted and _is_a_census(frame)):
        return _grouped_users(counts.population_of_frame(frame, file, counted), file, taken)
    leave_out_districts(frame)
    limits.USERS.check(len(frame), frame.source)
    users = places.places_of(User, frame, file, places.ids_or_numbers(frame, file, taken, named))
    frame.tell("users")
    return users, frame
