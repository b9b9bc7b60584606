"""This module makes users of a frame's rows, and holds what users and masts share: ids, values and defaults."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path, PurePath
from typing import Any, TypeVar

from ilacsim.scenarios import limits
from ilacsim.scenarios.coordinates import refuse_degrees_as_metres
from ilacsim.scenarios.errors import InputError, shortened
from ilacsim.scenarios.read.columns import (
    COUNTS,
    DEGREES,
    METRES,
    POSITION_KEYS,
    SECONDS,
    USER,
    folded,
    matching,
    near_misses,
)
from ilacsim.scenarios.read.frame import NO, YES, Frame
from ilacsim.scenarios.read.geography import Vicinity
from ilacsim.scenarios.read.sources import centres, read_frame, request_for, sizes_m
from ilacsim.scenarios.read.tables import WORLDPOP
from ilacsim.scenarios.read.text import plain_text
from ilacsim.scenarios.schema.keys import validated
from ilacsim.scenarios.schema.places import Station, StationFile, StationTraits, User, UserFile, UserTraits

Place = TypeVar("Place", Station, User)

PEOPLE_PER_DWELLING = 2.5
_LONGEST_ID = 280
_NO_NAME = re.compile(r"(?i)unknown|unnamed|no ?name|not (applicable|available)|n/a|none|null|[-–—?]")
_INDOORS = re.compile(rf"{YES.pattern}|indoors?|inside|room|area|corridor", re.I)
_OUTDOORS = re.compile(rf"{NO.pattern}|outdoors?|outside", re.I)
_BESIDE_A_GRID = {"grdid": "t", "idcar200m": "ind"}
"""Eurostat's and INSEE's totals have names that count people only beside their grid's id."""
_OF_BUILDINGS = "building|amenity|osmid|buildinglevels"
_MAY_TELL_PEOPLE = r".*(levels|floors|storeys|stories|capacity|beds|収容人数)"


def as_name(cell: str) -> str:
    """Return a name on one line, or nothing for what only says that there is no name."""
    name = plain_text(" ".join(re.sub(r"[\x00-\x1f]", " ", cell).split())[:_LONGEST_ID])
    return "" if _NO_NAME.fullmatch(name) else name


def numbered_apart(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """Return ids in which names that repeat or are taken become `School (1)`, `School (2)` and so on."""
    counts, used, last, ids = Counter(names), {*names, *taken}, Counter[str](), []
    for name in names:
        own = name
        while name and (counts[name] > 1 or name in taken) and own in used:
            last[name] += 1
            own = f"{name} ({last[name]})"
        used.add(own)
        ids.append(own)
    return ids


def ids_of(frame: Frame, file: StationFile | UserFile, taken: Collection[str]) -> list[str]:
    """Return each row's id, or nothing for a row that is to be numbered. A guessed column that repeats is dropped."""
    ids, header = frame["id"], frame.headers.get("id", "")
    if isinstance(file, UserFile) and file.names:
        frame.headers["id"] = frame.header_named(file.names, "names")
        names = [as_name(name) or as_name(own) for name, own in zip(frame["id"], ids, strict=True)]
        return numbered_apart(names, taken)
    filled = list(filter(None, ids))
    repeats = len(set(filled)) < len(filled) or any(name in taken for name in filled)
    are_odd = any(len(name) > _LONGEST_ID or re.search(r"[\x00-\x08\x0b-\x1f]", name) for name in filled)
    is_given = "id" in file.columns or (header.lower() == "id" and frame.unit != "feature")
    if filled and (is_given or not (repeats or are_odd)):
        return ids
    frame.headers.pop("id", None)
    why = f"The values of {header!r} {'repeat' if repeats else 'are no ids'}, so the" if filled else "The"
    frame.remarks.append(f"{why} rows are numbered.")
    return frame["id"]


def ids_or_numbers(
    frame: Frame, file: StationFile | UserFile, taken: Collection[str], named: Collection[str]
) -> list[str]:
    """Return an id for every row. `taken` are the ids so far, and `named` those that events name.

    Once rows are left out, a running number would not lead back to the file. It is kept only for an event's sake.
    """
    prefix = "u" if isinstance(file, UserFile) else "bs"
    numbers = [f"{prefix}{len(taken) + row + 1}" for row in range(len(frame))]
    if frame.left_out.total() and set(numbers).isdisjoint(named):
        numbers = numbered_apart([f"{frame.unit}-{number}" for number in frame.table.index], taken)
    return [name or number for name, number in zip(ids_of(frame, file, taken), numbers, strict=True)]


def values_of(frame: Frame, key: str) -> list[Any]:
    """Return the values of one of our keys as the schema takes them, with None where a cell is empty."""
    if key == "indoor":
        return ["light" if _INDOORS.fullmatch(c) else "no" if _OUTDOORS.fullmatch(c) else c or None for c in frame[key]]
    if key == "muting_b":
        return [cell or None for cell in frame[key]]
    unit = re.search(f"({'|'.join(SECONDS)})$", folded(frame.headers[key])) if key.endswith("_s") else None
    try:
        values = frame.values(key) * (SECONDS[unit[1]] if unit else 1)
    except InputError as error:
        advice = f'{error.suggestion} If {frame.headers[key]!r} is something else, set columns.{key} = "".'
        raise InputError(error.where, error.cause, advice) from None
    return [None if math.isnan(value) else value for value in values.tolist()]


def places_of(
    model: type[Place], frame: Frame, file: StationFile | UserFile, ids: Sequence[str], **more: Sequence[Any]
) -> dict[str, Place]:
    """Return the users or stations, each under the place where it was written. `more` has further columns."""
    points = centres(frame)
    if frame.is_local:
        refuse_degrees_as_metres(points[:, 0], points[:, 1], frame.source)
    columns = {key: values_of(frame, key) for key in frame.headers if key not in ("id", *POSITION_KEYS, *more)}
    traits = StationTraits if model is Station else UserTraits
    defaults = file.model_dump(include=set(traits.model_fields), exclude_none=True)
    for key, values in ({"z_m": [None] * len(ids)} | columns).items():
        if (empty := values.count(None)) and key not in ("nprs_id", "muting_b"):
            who, default = "all" if empty == len(ids) else f"{empty:,} of them", defaults.get(key, "none")
            what, taken = ("height", f"{default:g} m") if key == "z_m" else (key, str(default).removesuffix(".0"))
            frame.remarks.append(f"It gives no {what} for {who}, so the default is taken: {taken}.")
    columns |= dict(zip(METRES if frame.is_local else DEGREES, points.T.tolist(), strict=True))
    places = {}
    for row, name in enumerate(ids):
        given = {key: values[row] for key, values in (columns | more).items() if values[row] is not None}
        where = f"{frame.where(row)}, {name}" if frame.where(row) in places else frame.where(row)
        places[where] = validated(model, {"id": name, **defaults, **given}, where)
    return places


def _find_the_people(frame: Frame, file: UserFile) -> str | None:
    """Take a column for the people, of the latest year if there are several, and return which of `COUNTS` it holds."""
    headers = [header for header in frame.columns if header not in file.columns.values()]
    if list(map(folded, headers)) == ["x", "y", "z"] and (kind := WORLDPOP.search(PurePath(frame.source).name)):
        frame.headers["people"] = frame.headers.pop("z_m", headers[-1])
        return "density" if kind[1] == "pd" else "residents"
    totals = [total for grid, total in _BESIDE_A_GRID.items() if matching(grid, headers)]
    for counted, pattern in COUNTS.items():
        # OpenStreetMap gives a town's population on one node among thousands of buildings.
        fewest = len(frame) / 2 if frame.unit == "feature" and counted != "dwellings" else 1
        fitting = matching("|".join([pattern, *totals]) if counted == "residents" else pattern, headers)
        fitting = [header for header in fitting if (frame.table[header] != "").sum() >= fewest]
        if fitting and not (counted == "dwellings" and "people" in file.model_fields_set):
            frame.headers["people"] = max(fitting, key=lambda header: re.findall(r"\d+", header))
            return counted
    return None


def user_frame(file: UserFile, path: Path, where: str, near: Vicinity | None = None) -> tuple[Frame, str | None]:
    """Return the frame of a file of users, and which of `COUNTS` its column of people holds, if that was guessed."""
    limit = limits.FEATURES if file.most_places or file.people_per else limits.USERS
    frame = read_frame(path, request_for(file, USER, limit, where)._replace(words=list(COUNTS.values())), near)
    counted = None if "people" in frame or "people" in file.columns else _find_the_people(frame, file)
    if counted == "dwellings":
        header, flats = f"{PEOPLE_PER_DWELLING:g} × {frame.headers['people']}", values_of(frame, "people")
        frame.headers["people"] = header
        frame.table[header] = ["" if count is None else str(math.ceil(PEOPLE_PER_DWELLING * count)) for count in flats]
    if counted == "residents" and "people" not in file.model_fields_set and (empty := frame["people"].count("")):
        frame.table[frame.headers["people"]] = [cell or "0" for cell in frame["people"]]
        frame.remarks.append(f"It gives no people for {empty:,} of them, so nobody is taken to live there.")
    has_buildings = bool(matching(_OF_BUILDINGS, frame.columns))
    has_outlines = sizes_m(frame).any()
    is_a_height = "z_m" not in file.columns and matching("heightm?|höhe|hoehe", [frame.headers.get("z_m", "")])
    if is_a_height and (has_buildings or frame.unit == "feature"):
        frame.remarks.append(f"{frame.headers.pop('z_m')!r} may be a building's, and is used only as columns.z_m.")
    unused = [header for header in frame.columns if header not in (*frame.headers.values(), *file.columns.values())]
    if "people" not in frame and "people" not in file.model_fields_set and (has_buildings or has_outlines):
        frame.remarks.append("It does not count the people of a building, so each is one user until `people` is set.")
    telling = "|".join([COUNTS["present"], COUNTS["residents"], *([] if "people" in frame else [_MAY_TELL_PEOPLE])])
    if others := matching(telling, unused):
        frame.remarks.append(f"These could tell the people, and are not used: {shortened(list(map(repr, others)), 8)}.")
    absent = [key for key in UserTraits.model_fields if key not in frame and key not in file.columns and key != "z_m"]
    frame.remarks += [f"Not used is {question}" for question in near_misses(unused, absent)]
    return frame, counted
