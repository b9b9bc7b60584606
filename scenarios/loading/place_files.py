"""Users and stations from their files."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.coordinates import EARTH_RADIUS_KM, METRES_PER_DEGREE, LocalFrame, refuse_degrees_as_metres
from scenarios.errors import InputError, did_you_mean
from scenarios.files import headers
from scenarios.files.entries import DEGREES, LOCAL, METRES, PAIR, WKT, Choice, Entries, header_named, read_entries
from scenarios.files.headers import Spellings, folded
from scenarios.files.streaming import Sieve, first_lines
from scenarios.files.table import TableRequest
from scenarios.files.vicinity import Box, Vicinity
from scenarios.loading.cell_lists import guess_heights, station_roles
from scenarios.loading.names import as_name, numbered_apart
from scenarios.schema.key_errors import validated
from scenarios.schema.places import (
    INDOOR,
    OnePlace,
    Origin,
    Selection,
    Station,
    StationFile,
    StationTraits,
    User,
    UserFile,
    UserTraits,
)
from scenarios.schema.settings import as_choice

Place = TypeVar("Place", Station, User)

LARGEST_PLACE_M = 500.0
"""Across. Beside smaller shapes, a larger one is a road or a district, and no person."""
_OF_BUILDINGS = {"building", "amenity", "osmid", "buildinglevels"}
_LONGEST_ID = 300
_COUNTRY_BYTES = 20_000_000
"""Of a larger map of stations, only the users' surroundings are read."""


def relative_path(folder: Path, written: str) -> Path:
    """A path from a scenario, which may have been written on Windows."""
    path = folder / written
    return path if "\\" not in written or path.exists() else folder / written.replace("\\", "/")


def request_for(file: Selection, spellings: Spellings, limit: limits.Limit, where: str) -> tuple[TableRequest, Choice]:
    """What the readers are told. Where rows will be left out, the limit is on those that stay."""
    for key in file.columns.keys() - spellings.keys():
        raise InputError(f"{where}.columns.{key}", "unknown key", did_you_mean(key, spellings))
    near = file.vicinity if isinstance(file, OnePlace) else None
    request = TableRequest(
        spellings,
        (DEGREES, METRES, WKT, PAIR),
        limits.FEATURES if file.where or near else limit,
        file.columns,
        file.encoding,
        file.decimal,
        file.sheet,
        in_words="lat_deg and lon_deg, or x_m and y_m, or wkt",
        keeps_blank=True,
    )
    return request, Choice(file.layer, file.crs, file.where, near)


def unwrapped(entries: Entries) -> Any:
    """Shapes that lie on both sides of ±180° go on beyond it."""
    import shapely

    shapes = entries.shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    across = (east - west > 180) & (not entries.is_local)
    shapes[across] = shapely.transform(shapes[across], lambda points: points + (points < [0, -np.inf]) * [360, 0])
    return shapes


def sizes_m(entries: Entries) -> Floats:
    """Each shape's longer side, along the axes."""
    import shapely

    west, south, east, north = shapely.bounds(unwrapped(entries)).T
    if entries.is_local:
        return np.asarray(np.maximum(east - west, north - south))
    return np.asarray(METRES_PER_DEGREE * np.maximum((east - west) * np.cos(np.radians(south)), north - south))


def centres(entries: Entries) -> Floats:
    """Shape (entries, 2)."""
    import shapely

    shapes = unwrapped(entries)
    outlines = shapely.get_type_id(shapes) != shapely.GeometryType.POINT
    shapes[outlines] = shapely.centroid(shapely.make_valid(shapes[outlines]))
    points: Floats = shapely.get_coordinates(shapes)
    points[:, 0] -= 360 * ((points[:, 0] > 180) & (not entries.is_local))
    return points


def _leave_out_districts(entries: Entries) -> None:
    is_small = sizes_m(entries) <= LARGEST_PLACE_M
    if is_small.any():
        entries.keep(is_small, f"polygons or lines over {LARGEST_PLACE_M:g} m across", named=True)
    else:
        entries.remarks.append("Each polygon or line counts as its centre alone; [[service_areas]] serves all of one.")


class UserExtent(NamedTuple):
    """Where the users are, to tell which stations are near. Points have shape (count, 2), east first."""

    degrees: Floats
    metres: Floats
    origin: Origin | None

    def _in(self, is_local: bool) -> Floats:
        if self.origin is None:
            return self.metres if is_local else self.degrees
        frame = LocalFrame(self.origin)
        if is_local:
            return np.concatenate([self.metres, frame.to_metres(*self.degrees.T[::-1]).T])
        return np.concatenate([self.degrees, frame.to_degrees(*self.metres.T)[::-1].T])

    def distances_m(self, points: Floats, is_local: bool) -> Floats:
        """To the nearest user; 0 where the two are not tied together, which is refused later."""
        from scipy.spatial import KDTree

        known = np.nan_to_num(self._in(is_local), posinf=0, neginf=0)
        if not known.size:
            return np.zeros(len(points))
        if not is_local:
            known, points = _on_the_globe_m(known), _on_the_globe_m(points)
        return np.asarray(KDTree(known).query(points)[0])

    def sieve(self, within_m: float) -> Sieve | None:
        """A quick test of a latitude and longitude, which errs towards near."""
        lon_deg, lat_deg = np.nan_to_num(self._in(is_local=False)).T
        if not lon_deg.size:
            return None
        reach_deg = 1.01 * within_m / METRES_PER_DEGREE
        south, north, middle = float(lat_deg.min() - reach_deg), float(lat_deg.max() + reach_deg), float(lon_deg[0])
        half_deg = float(np.abs((lon_deg - middle + 180) % 360 - 180).max())
        half_deg += reach_deg / math.cos(math.radians(min(max(-south, north), 89.999)))
        return Sieve(DEGREES, Box(middle - half_deg, south, middle + half_deg, north), True, limits.STATIONS)

    def vicinity(self, within_m: float) -> Vicinity | None:
        """A circle that holds whatever is so near to any user."""
        degrees = np.nan_to_num(self._in(is_local=False))
        if not degrees.size:
            return None
        lon_deg, lat_deg = degrees[0].tolist()
        centre = Vicinity(lat_deg, lon_deg, 0)
        return centre._replace(radius_m=float(centre.distances_m(degrees).max()) + 1.01 * within_m)


def _on_the_globe_m(degrees: Floats) -> Floats:
    lon, lat = np.radians(degrees.T)
    return np.asarray(
        1000 * EARTH_RADIUS_KM * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
    )


def ids_of(entries: Entries, file: Selection, taken: Collection[str]) -> list[str]:
    """Empty for a row that is to be numbered."""
    if not (isinstance(file, UserFile) and file.names):
        return _given_ids(entries, file, taken)
    records = entries.records
    header = header_named(records, file.names)
    if header is None:
        cause = f"has no column {file.names!r} for `names`"
        raise InputError(records.source, cause, did_you_mean(file.names, records.others))
    names = list(map(as_name, records.others[header]))
    if "id" in records.cells and records.headers["id"] != header:
        names = [name or as_name(given) for name, given in zip(names, records.cells["id"], strict=True)]
    records.headers["id"], records.cells["id"] = header, numbered_apart(names, taken)
    return records.cells["id"]


def _given_ids(entries: Entries, file: Selection, taken: Collection[str]) -> list[str]:
    """A guessed column that cannot name the rows is dropped."""
    records = entries.records
    ids, header = records.cells.pop("id", [""] * len(entries.shapes)), records.headers.get("id", "")
    is_given = "id" in file.columns or (entries.ids_are_given and header.lower() == "id")
    filled = list(filter(None, ids))
    repeats = len(set(filled)) < len(filled) or any(name in taken for name in filled)
    if not is_given and (
        repeats or any(len(name) > _LONGEST_ID or re.search(r"[\x00-\x08\x0b-\x1f]", name) for name in filled)
    ):
        entries.remarks.append(
            f"The values of {header!r} {'repeat' if repeats else 'are no ids'}, so the rows are numbered."
        )
        return [""] * len(ids)
    if filled:
        records.cells["id"] = ids
    else:
        entries.remarks.append("The rows are numbered.")
    return ids


def column_of(entries: Entries, key: str, file: Selection) -> list[Any]:
    """The values of one of our keys; None where a cell is empty."""
    if key in ("muting_b", "indoor"):
        return [cell or None for cell in entries.records.cells[key]]
    try:
        return [None if math.isnan(value) else value for value in entries.records.values(key).tolist()]
    except InputError as error:
        ignoring = f' If {entries.records.headers[key]!r} is something else, set columns.{key} = "".' * (
            key not in file.columns
        )
        raise InputError(error.where, error.cause, error.suggestion + ignoring) from None


def _remarks_on_defaults(columns: Mapping[str, list[Any]], file: StationFile | UserFile, count: int) -> Iterator[str]:
    """A height that the file does not give is always said, and so is every empty cell."""
    for key, column in ({"z_m": [None] * count} | dict(columns)).items():
        default, empty = getattr(file, key, None), column.count(None)
        if empty and key not in ("nprs_id", "muting_b"):
            who = "all" if empty == count else f"{empty:,} of them"
            value = "none" if default is None else f"{default:g}" if isinstance(default, int | float) else default
            value += " m" * (key == "z_m")
            yield f"It gives no {'height' if key == 'z_m' else key} for {who}, so the default is taken: {value}."


def _numbered(entries: Entries, prefix: str, taken: Collection[str], named: Collection[str]) -> list[str]:
    """Ids for rows without one. Once rows are left out, a running number would not lead back to the file.

    A scenario whose events name a running number keeps those.
    """
    records = entries.records
    running = [f"{prefix}{len(taken) + record}" for record in range(1, len(records.numbers) + 1)]
    if not entries.left_out.total() or set(running) & set(named):
        return running
    ids = [f"{records.unit}-{number}" for number in records.numbers]
    while any(name in taken for name in ids):
        ids = [f"{name}+" for name in ids]
    return ids


def places_of(
    model: type[Place],
    entries: Entries,
    file: StationFile | UserFile,
    ids: Sequence[str],
    more: Sequence[Mapping[str, Any]] = (),
) -> dict[str, Place]:
    """Each under the place where it was written. `more` has further keys for each."""
    records, points = entries.records, centres(entries)
    if entries.is_local:
        refuse_degrees_as_metres(points[:, 0], points[:, 1], records.source)
    columns = {key: column_of(entries, key, file) for key in records.headers.keys() & records.cells.keys() - {"id"}}
    columns |= dict(zip(METRES if entries.is_local else DEGREES, points.T.tolist(), strict=True))
    traits = StationTraits if model is Station else UserTraits
    defaults = file.model_dump(include=set(traits.model_fields), exclude_none=True)
    places = {}
    for record, name in enumerate(ids):
        given = {key: column[record] for key, column in columns.items() if column[record] is not None}
        where = records.where(record) + f", {name}" * (records.where(record) in places)
        places[where] = validated(model, {"id": name, **defaults, **given, **(more[record] if more else {})}, where)
    entries.remarks += _remarks_on_defaults(columns, file, len(ids))
    return places


def _place_for_each(
    model: type[Place],
    entries: Entries,
    file: StationFile | UserFile,
    taken: Collection[str],
    named: Collection[str],
    roles: Sequence[dict[str, bool]] = (),
) -> dict[str, Place]:
    prefix, what = ("bs", "stations") if model is Station else ("u", "users")
    ids = ids_of(entries, file, taken)
    numbered = _numbered(entries, prefix, taken, named)
    places = places_of(
        model, entries, file, [name or number for name, number in zip(ids, numbered, strict=True)], roles
    )
    entries.tell(what)
    return places


def user_entries(file: UserFile, path: Path, where: str, is_grouped: bool = False) -> Entries:
    """Without the columns that only look like ours. Districts stay if their people are counted, and will be spread."""
    limit = limits.FEATURES if is_grouped else limits.USERS
    request, choice = request_for(file, headers.USER, limit, where)
    entries = read_entries(path, replace(request, keeps_others=bool(file.names)), choice)
    records = entries.records
    if not (is_grouped and "people" in records.cells):
        _leave_out_districts(entries)
        records = entries.records
    limit.check(len(entries.shapes), records.source)
    is_of_buildings = records.unit == "feature" or _OF_BUILDINGS & set(map(folded, records.all_headers))
    height = records.headers.get("z_m", "")
    if is_of_buildings and "z_m" not in file.columns and folded(height) in ("height", "heightm", "höhe", "hoehe"):
        del records.cells["z_m"]
        entries.remarks.append(f"{height!r} may be a building's, and is used only if `columns` names it.")
    _leave_out_a_foreign_indoor_column(entries, file)
    return entries


def read_users(
    file: UserFile, path: Path, where: str, taken: Collection[str], named: Collection[str]
) -> tuple[dict[str, User], Entries]:
    """One for each row. `taken` are the ids so far, and `named` those in events."""
    entries = user_entries(file, path, where)
    return _place_for_each(User, entries, file, taken, named), entries


def _leave_out_a_foreign_indoor_column(entries: Entries, file: UserFile) -> None:
    """OpenStreetMap has a tag of this name too, with values such as "room"."""
    records = entries.records
    cells = set(records.cells.get("indoor", ()))
    foreign = {cell for cell in cells if cell and as_choice(cell) not in INDOOR}
    is_ours = "indoor" in file.columns or any(as_choice(cell) != "no" for cell in cells - foreign if cell)
    if foreign and not is_ours:  # In one of ours it is a slip, which must not put everyone outdoors.
        del records.cells["indoor"]
        entries.remarks.append(
            f"{records.headers['indoor']!r} is not used, as it holds {min(foreign)[:40]!r} and not only "
            f'"no", "light" or "heavy". All are taken as indoor = "{file.indoor}".'
        )


def _near_stations(entries: Entries, file: StationFile, users: UserExtent, named: Sequence[str]) -> Bools:
    away_m = users.distances_m(centres(entries), entries.is_local)
    is_near: Bools = (away_m <= file.within_m) | np.isin(entries.records.cells.get("id", [""]), named)
    if not is_near.any():
        cause = f"has no station within {file.within_m:,.0f} m of a user"
        raise InputError(
            entries.records.source,
            cause,
            "Raise within_m, give `crs`, or check whether latitude and longitude are swapped.",
        )
    if is_near.sum() > limits.STATIONS.most:
        advice = f"Set within_m under {np.sort(away_m)[limits.STATIONS.most]:.0f}, or choose with `where`."
        replace(limits.STATIONS, suggestion=advice).check(is_near.sum(), entries.records.source)
    return is_near


def read_stations(
    file: StationFile,
    folder: Path,
    where: str,
    taken: Collection[str],
    users: UserExtent,
    named: Sequence[str],
    technology: str,
) -> dict[str, Station]:
    """Those near the users, and those that events name."""
    path, far = relative_path(folder, file.path), f"over {file.within_m:,.0f} m from every user"
    request, choice = request_for(file, headers.STATION, limits.FEATURES, where)
    is_a_country = path.is_file() and path.stat().st_size > _COUNTRY_BYTES
    if is_a_country and file.crs != LOCAL and (file.crs or not first_lines(path)):
        choice = choice._replace(near=users.vicinity(file.within_m))
    sieve = None if file.crs else users.sieve(file.within_m)
    entries = read_entries(path, replace(request, keeps_others=True), choice, sieve, far)
    _leave_out_districts(entries)
    entries.keep(_near_stations(entries, file, users, named), far)
    guess_heights(entries, file)
    return _place_for_each(Station, entries, file, taken, named, station_roles(entries, file, technology))
