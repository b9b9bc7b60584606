"""Making a scenario self-contained: files read in, degrees turned to metres, sectors merged."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from scenarios import limits
from scenarios.coordinates import LocalFrame, middle_of, refuse_degrees_as_metres, refuse_strays
from scenarios.errors import InputError, did_you_mean, notes
from scenarios.files import headers
from scenarios.files.geo import read_places, read_track
from scenarios.files.table import TableRequest
from scenarios.key_errors import validated
from scenarios.places import Event, FileSource, Origin, Station, StationFile, User, UserFile
from scenarios.schema import Scenario, positions_m

Place = TypeVar("Place", Station, User)
POSITION_KEYS = (("lat_deg", "lon_deg"), ("x_m", "y_m"))


def resolve(scenario: Scenario, folder: Path) -> Scenario:
    """The same scenario with every place listed once, in local metres."""
    source = scenario.source
    stations = _gather(Station, scenario.stations, scenario.station_files, folder, source)
    users = _gather(User, scenario.users, scenario.user_files, folder, source)
    events = [_with_waypoints(event, folder) for event in scenario.events]
    places: dict[str, Station | User] = {**users, **stations}
    origin = _origin(scenario, places, events)
    frame = LocalFrame(origin) if origin else None

    def local(points_deg: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
        assert frame is not None
        east_m, north_m = frame.to_metres(*np.array(points_deg).T).round(4).tolist()
        return tuple(zip(east_m, north_m, strict=True))

    def placed(place: Place) -> Place:
        if place.lat_deg is None or place.lon_deg is None:
            return place
        x_m, y_m = local([(place.lat_deg, place.lon_deg)])[0]
        return place.model_copy(update={"x_m": x_m, "y_m": y_m, "lat_deg": None, "lon_deg": None})

    def outline(table: Any, stem: str) -> Any:
        points_deg = getattr(table, f"{stem}_deg")
        return table.model_copy(update={f"{stem}_m": local(points_deg), f"{stem}_deg": None}) if points_deg else table

    fleet = scenario.fleet
    if fleet.base_deg:
        fleet = fleet.model_copy(update={"base_m": local([fleet.base_deg])[0], "base_deg": None})
    return scenario.model_copy(
        update={
            "origin": origin,
            "fleet": fleet,
            "stations": _merge_sectors(tuple(map(placed, stations.values())), scenario.mast_radius_m),
            "users": tuple(map(placed, users.values())),
            "station_files": (),
            "user_files": (),
            "no_fly": tuple(outline(zone, "polygon") for zone in scenario.no_fly),
            "events": tuple(outline(event, "waypoints") for event in events),
        }
    )


def _gather(
    model: type[Place], listed: Sequence[Place], files: Sequence[StationFile | UserFile], folder: Path, source: str
) -> dict[str, Place]:
    """Listed places and those of the files, each under the place where it was written."""
    table, limit = ("stations", limits.STATIONS) if model is Station else ("users", limits.USERS)
    places = {f"{source}: {table}[{number}]": place for number, place in enumerate(listed, start=1)}
    _check_metres(tuple(listed), f"{source}: {table}")
    for number, file in enumerate(files, start=1):
        read = _read_file(model, file, folder, f"{source}: {table[:-1]}_files[{number}]", len(places))
        _check_metres(tuple(read.values()), str(folder / file.path))
        places |= {where + " (read again)" * (where in places): place for where, place in read.items()}
        limit.check(len(places), f"{source}: {table}")
    first_seen: dict[str, str] = {}
    for where, place in places.items():
        if first_seen.setdefault(place.id, where) != where:
            raise InputError(
                where,
                f"duplicate id {place.id!r}, first used at {first_seen[place.id]}",
                "Give each its own id, or name another id column in `columns`.",
            )
    return places


def _check_metres(places: Sequence[Station | User], where: str) -> None:
    metric = np.array([(place.x_m, place.y_m) for place in places if place.x_m is not None], float)
    if metric.size:
        refuse_degrees_as_metres(metric[:, 0], metric[:, 1], where)


def _read_file(
    model: type[Place], file: StationFile | UserFile, folder: Path, where: str, earlier: int
) -> dict[str, Place]:
    spellings, limit, prefix = (
        (headers.STATION, limits.STATIONS, "bs") if model is Station else (headers.USER, limits.USERS, "u")
    )
    for key in file.columns.keys() - spellings.keys():
        raise InputError(f"{where}.columns.{key}", "unknown key", did_you_mean(key, spellings))
    request = TableRequest(spellings, POSITION_KEYS, limit, file.columns, file.encoding, file.decimal, file.sheet)
    records = read_places(relative_path(folder, file.path), request)
    # With both kinds of coordinates, take the kind that `columns` names, else the degrees.
    metric = "x_m" in file.columns or not set(POSITION_KEYS[0]) <= records.cells.keys()
    columns: dict[str, list[Any]] = {}
    for key in records.cells.keys() - POSITION_KEYS[not metric]:
        if key in ("id", "muting_b"):
            columns[key] = [cell or None for cell in records.cells[key]]
        else:
            columns[key] = [None if np.isnan(value) else value for value in records.values(key).tolist()]
    defaults = file.model_dump(exclude=set(FileSource.model_fields), exclude_none=True)
    places = {}
    for record in range(len(records.numbers)):
        given = {key: column[record] for key, column in columns.items() if column[record] is not None}
        entry = {"id": f"{prefix}{earlier + record + 1}", **defaults, **given}
        places[records.where(record)] = validated(model, entry, records.where(record))
    return places


def relative_path(folder: Path, written: str) -> Path:
    """A path from a scenario, which may have been written on Windows."""
    path = folder / written
    return path if "\\" not in written or path.exists() else folder / written.replace("\\", "/")


def _with_waypoints(event: Event, folder: Path) -> Event:
    """A move with its destination or track spelled as waypoints."""
    update: dict[str, Any] = dict.fromkeys(("x_m", "y_m", "lat_deg", "lon_deg", "track"))
    if event.track:
        route, times_s = read_track(relative_path(folder, event.track))
        update |= {"waypoints_deg": tuple(route), "times_s": times_s and tuple(times_s)}
    elif event.x_m is not None:
        update["waypoints_m"] = ((event.x_m, event.y_m),)
    elif event.lat_deg is not None:
        update["waypoints_deg"] = ((event.lat_deg, event.lon_deg),)
    return event.model_copy(update=update)


def _known_at_start(scenario: Scenario, places: Sequence[Station | User]) -> list[int]:
    """The users who are there at the start, or else the stations. A latecomer must not shift the grid."""
    absent = scenario.absent_at_start()
    users = [number for number, place in enumerate(places) if isinstance(place, User) and place.id not in absent]
    return users or [number for number, place in enumerate(places) if isinstance(place, Station)]


def _origin(scenario: Scenario, places: dict[str, Station | User], events: Sequence[Event]) -> Origin | None:
    """The origin, once everything in degrees is known to lie near it."""
    source = scenario.source
    points = [(where, place.lat_deg, place.lon_deg) for where, place in places.items() if place.x_m is None]
    metric = next((where for where, place in places.items() if place.x_m is not None), None)
    known = _known_at_start(scenario, [place for place in places.values() if place.x_m is None])
    for table, outlines in (
        ("events", [event.waypoints_deg for event in events]),
        ("no_fly", [zone.polygon_deg for zone in scenario.no_fly]),
    ):
        for number, outline in enumerate(outlines, start=1):
            points += [(f"{source}: {table}[{number}]", *point) for point in outline or ()]
    if scenario.fleet.base_deg:
        points.append((f"{source}: fleet.base_deg", *scenario.fleet.base_deg))
    if not points:
        return scenario.origin
    if scenario.origin is None and metric:
        raise InputError(
            points[0][0],
            f"is in degrees, but {metric} is in metres and nothing ties the two together",
            "Add [origin] with the lat_deg and lon_deg of x = y = 0, or use one kind of coordinates.",
        )
    lat_deg, lon_deg = np.array([point[1:] for point in points], float).T
    middle = known or slice(None)
    origin = scenario.origin or middle_of(lat_deg[middle], lon_deg[middle])
    refuse_strays(origin, lat_deg, lon_deg, [point[0] for point in points])
    return origin


def _merge_sectors(stations: tuple[Station, ...], radius_m: float) -> tuple[Station, ...]:
    east_m, north_m, _ = positions_m(stations)
    masts: dict[int, Station] = {}
    for index, station in enumerate(stations):
        kept = np.array(list(masts), int)
        near = kept[np.hypot(east_m[kept] - east_m[index], north_m[kept] - north_m[index]) <= radius_m]
        if near.size:
            mast = masts[near[0]]
            masts[near[0]] = mast.model_copy(update={"sectors": (*mast.sectors, station.id, *station.sectors)})
        else:
            masts[index] = station
    if len(masts) < len(stations):
        notes.warning("%d stations stand on %d masts; each mast is one anchor.", len(stations), len(masts))
    return tuple(masts.values())
