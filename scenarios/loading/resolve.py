"""This module makes a scenario self-contained: it reads its files, turns degrees to metres, and merges sectors.

Each reader is imported where it is used, so that a scenario without files loads none of them.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ilacsim.scenarios import limits
from ilacsim.scenarios.coordinates import LocalFrame, middle_of, refuse_degrees_as_metres, refuse_strays
from ilacsim.scenarios.errors import InputError, collecting_notes, note
from ilacsim.scenarios.loading.polygons import circle_m, named_apart, places_for_testing
from ilacsim.scenarios.read.columns import DEGREES, METRES
from ilacsim.scenarios.read.text import relative_path
from ilacsim.scenarios.schema.places import Event, Origin, ServiceArea, Station, User
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

if TYPE_CHECKING:
    from ilacsim.scenarios.read.frame import Frame

Place = TypeVar("Place", Station, User)


_FILES = ("user_files", "station_files", "no_fly_files", "event_files")
_OF_ONE_POINT, _OF_POINTS = ("base", "centre"), ("polygon", "waypoints")
"""Each of these keys ends in _m or in _deg."""


def _points(table: Any, unit: str) -> list[Any]:
    """Return the points that any table of a scenario gives in "m" as (x, y), or in "deg" as (latitude, longitude)."""
    if isinstance(table, Station | User):
        point = (table.x_m, table.y_m) if unit == "m" else (table.lat_deg, table.lon_deg)
        return [] if None in point else [point]
    alone = (getattr(table, f"{stem}_{unit}", None) for stem in _OF_ONE_POINT)
    return [*filter(None, alone), *(one for stem in _OF_POINTS for one in getattr(table, f"{stem}_{unit}", ()) or ())]


def _with_metres(table: Any, points_m: tuple[Any, ...]) -> Any:
    """Return any table of a scenario with these points in place of its degrees, and a polygon in place of a circle."""
    if isinstance(table, Station | User):
        keys = ({"x_m": x_m, "y_m": y_m, "lat_deg": None, "lon_deg": None} for x_m, y_m in points_m)
        return table.model_copy(update=next(keys, None))
    for stem in (*_OF_ONE_POINT, *_OF_POINTS):
        if getattr(table, f"{stem}_deg", None):
            metres = points_m if stem in _OF_POINTS else points_m[0]
            table = table.model_copy(update={f"{stem}_m": metres, f"{stem}_deg": None})
    if getattr(table, "centre_m", None):
        corners_m = circle_m(table.centre_m, table.radius_m)
        return table.model_copy(update={"polygon_m": corners_m, "centre_m": None, "radius_m": None})
    return table


def _in_metres(tables: Iterable[Any], frame: LocalFrame | None) -> tuple[Any, ...]:
    """Return some tables of a scenario in metres. All their points are projected in one call, which is much quicker."""
    found = [(table, _points(table, "deg")) for table in tables]
    degrees = np.reshape([point for _, points in found for point in points], (-1, 2)).T
    points_m = zip(*frame.to_metres(*degrees).round(4).tolist(), strict=True) if frame else iter(())
    return tuple(_with_metres(table, tuple(islice(points_m, len(points)))) for table, points in found)


def _entries(scenario: Scenario, *keys: str) -> Iterator[tuple[str, Any]]:
    """Yield the entries of some lists of a scenario, each after the place where it was written."""
    for key in keys:
        for number, entry in enumerate(getattr(scenario, key), start=1):
            yield f"{scenario.source}: {key}[{number}]", entry


def resolve(
    scenario: Scenario, folder: Path, with_profile: Callable[[str], Scenario]
) -> tuple[Scenario, dict[str, float]]:
    """Return the scenario with every place listed once, in local metres, and with the notes from reading its files.

    Also, by id, how far each user that stands for a group may be moved. Only the files tell which profile suits a
    scenario that names none; `with_profile` then gives its keys with that profile's defaults.
    """
    files = [file for _, file in _entries(scenario, *_FILES, "service_areas")]
    with collecting_notes() as said:
        scenario, newcomers = _with_timelines(scenario, folder)
        users, read = _gather_users(scenario, folder, newcomers)
        start, lines = scenario.start, scenario._event_lines
        events, areas = [_with_waypoints(event, folder) for event in scenario.events], _gather_areas(scenario, folder)
        scenario = scenario.model_copy(update={"events": events, "service_areas": areas})
        stations = _gather_stations(scenario, folder, [*users.values(), *areas, *events])
        origin, has_degrees = _origin(scenario, users, stations)
        if "profile" not in scenario.model_fields_set:  # An origin alone places nothing on the Earth.
            has_a_map = scenario.has_terrain or any(origin and file.crs != "local" for file in scenario.no_fly_files)
            is_a_crowd = any(each.people != 1 for each in (*users.values(), *scenario.random_users, *areas))
            is_real = has_degrees or has_a_map or scenario.buildings or is_a_crowd
            scenario = with_profile("field" if is_real else "paper")
            scenario._event_lines = lines
        frame = LocalFrame(origin) if origin else None
        areas = _in_metres(areas, frame)
        for user in places_for_testing(areas, scenario.source):
            users[f"{scenario.source}: the test place {user.id!r}"] = user
        _check_ids(users)
        resolved = {
            "origin": origin,
            "start": start,
            "fleet": _in_metres([scenario.fleet], frame)[0],
            "stations": _merge_sectors(_in_metres(stations.values(), frame), scenario.mast_radius_m),
            "users": _in_metres(users.values(), frame),
            "service_areas": areas,
            "events": _in_metres(events, frame),
        }
        scenario = _with_shapes(scenario.model_copy(update=resolved), folder, read, frame)
    folders = {relative_path(folder, file.path).parent for file in files if file.path}
    for parent in sorted(map(str, folders - {Path()}), key=len, reverse=True):  # A result is shared; its paths are not.
        said = [text.replace(parent + os.sep, "") for text in said]
    leeway_m = {name: reach_m for one in read for name, reach_m in one.leeway_m.items()}
    no_files = dict.fromkeys(_FILES, ())
    return scenario.model_copy(update={"notes": tuple(dict.fromkeys([*scenario.notes, *said])), **no_files}), leeway_m


def _with_shapes(scenario: Scenario, folder: Path, read: list["Frame"], frame: LocalFrame | None) -> Scenario:
    """Return the scenario with footprints and zones in metres. Zones with a `floor` are made anew from raised ones."""
    outlines = scenario.footprints
    if any(one.outlines.any() for one in read):
        from ilacsim.scenarios.read.areas import footprints

        outlines += footprints(read, scenario, frame)
    zones = _in_metres((zone for zone in scenario.no_fly if not zone.floor), frame)
    raised = _in_metres(scenario.raised_zones, frame)
    for where, file in _entries(scenario, "no_fly_files"):
        from ilacsim.scenarios.read.zones import read_zones

        from_the_ground, with_a_floor = read_zones(file, relative_path(folder, file.path), where, scenario, frame)
        zones, raised = (*zones, *from_the_ground), (*raised, *with_a_floor)
    return scenario.model_copy(update={"footprints": outlines, "no_fly": zones, "raised_zones": raised})


def _listed(places: Sequence[Place], where: str) -> dict[str, Place]:
    """Return each user or station under the place where it was written."""
    metric = np.array([(place.x_m, place.y_m) for place in places if place.x_m is not None], float)
    if metric.size:
        refuse_degrees_as_metres(metric[:, 0], metric[:, 1], where)
    return {f"{where}[{number}]": place for number, place in enumerate(places, start=1)}


def _add(places: dict[str, Place], read: dict[str, Place], limit: limits.Limit, source: str) -> None:
    places |= {(f"{where} (read again)" if where in places else where): place for where, place in read.items()}
    limit.check(len(places), f"{source}: {limit.what}")


def _check_ids(places: dict[str, Place]) -> None:
    first_seen: dict[str, str] = {}
    for where, place in places.items():
        if first_seen.setdefault(place.id, where) != where:
            raise InputError(
                where,
                f"duplicate id {place.id!r}, first used at {first_seen[place.id]}",
                'Give each its own id, name another id column in `columns`, or number the rows with columns.id = "".',
            )


def _with_timelines(scenario: Scenario, folder: Path) -> tuple[Scenario, dict[str, User]]:
    """Return the scenario with the events of its files, and the users who first appear in those at a position."""
    newcomers: dict[str, User] = {}
    for where, file in _entries(scenario, "event_files"):
        from ilacsim.scenarios.read.events import read_events

        events, found, start = read_events(file, relative_path(folder, file.path), where, scenario.start)
        if start and not scenario.start and len(scenario.event_files) > 1:
            raise InputError(where, "is one of several timelines, and no `start` ties them together", "Give `start`.")
        scenario = scenario.model_copy(update={"events": (*scenario.events, *(e for e, _ in events)), "start": start})
        scenario._event_lines |= {(event.at_s, event.type, event.id): line for event, line in events}
        newcomers |= found
    return scenario, newcomers


def _gather_users(
    scenario: Scenario, folder: Path, newcomers: dict[str, User]
) -> tuple[dict[str, User], list["Frame"]]:
    """Return the users, and the frames of their files. Test places are left out, as they are made anew."""
    users, read = _listed([user for user in scenario.users if not user.service_area], f"{scenario.source}: users"), []
    for where, file in _entries(scenario, "user_files"):
        from ilacsim.scenarios.read.users import read_users

        taken, named = {user.id for user in users.values()}, [event.id for event in scenario.events]
        found, frame = read_users(file, relative_path(folder, file.path), where, taken, named)
        _add(users, found, limits.USERS, scenario.source)
        read.append(frame)
    listed = {user.id: where for where, user in users.items()}
    for where, user in newcomers.items():  # One who is listed keeps their needs, and is where the timeline says.
        own = listed.setdefault(user.id, where)
        users[own] = users.get(own, user).model_copy(update=user.model_dump(include={*DEGREES, *METRES}))
    return users, read


def _gather_stations(scenario: Scenario, folder: Path, of_users: Sequence[Any]) -> dict[str, Station]:
    """Return the stations. `of_users` are the tables that say where users may be."""
    stations = _listed(scenario.stations, f"{scenario.source}: stations")
    for where, file in _entries(scenario, "station_files"):
        from ilacsim.scenarios.read.masts import UserExtent, read_stations

        degrees, metres = ([point for table in of_users for point in _points(table, unit)] for unit in ("deg", "m"))
        for group in scenario.random_users:
            metres += product(group.x_m or scenario.area.x_m or (), group.y_m or scenario.area.y_m or ())
        users = UserExtent(np.reshape(degrees, (-1, 2))[:, ::-1], np.reshape(metres, (-1, 2)), scenario.origin)
        taken, path = {station.id for station in stations.values()}, relative_path(folder, file.path)
        _add(stations, read_stations(file, path, where, taken, users, scenario), limits.STATIONS, scenario.source)
    _check_ids(stations)
    return stations


def _gather_areas(scenario: Scenario, folder: Path) -> tuple[ServiceArea, ...]:
    areas = []
    for where, area in _entries(scenario, "service_areas"):
        if area.path is None:
            areas.append(area)
        else:
            from ilacsim.scenarios.read.areas import read_areas

            areas += read_areas(area, relative_path(folder, area.path), where)
    limits.SERVICE_AREAS.check(len(areas), f"{scenario.source}: service_areas")
    return tuple(named_apart(areas))


def _with_waypoints(event: Event, folder: Path) -> Event:
    """Return a move with its destination or track spelled as waypoints."""
    update: dict[str, Any] = dict.fromkeys(("x_m", "y_m", "lat_deg", "lon_deg", "track"))
    if event.track:
        from ilacsim.scenarios.read.vectors import read_track

        route, times_s = read_track(relative_path(folder, event.track))
        update |= {"waypoints_deg": tuple(route), "times_s": times_s and tuple(times_s)}
    elif event.x_m is not None:
        update["waypoints_m"] = ((event.x_m, event.y_m),)
    elif event.lat_deg is not None:
        update["waypoints_deg"] = ((event.lat_deg, event.lon_deg),)
    return event.model_copy(update=update)


def _origin(scenario: Scenario, users: dict[str, User], stations: dict[str, Station]) -> tuple[Origin | None, bool]:
    """Return the origin, once everything in degrees is known to lie near it; and whether anything is in degrees."""
    places = [*users.items(), *stations.items(), *_entries(scenario, "service_areas")]
    base = (f"{scenario.source}: fleet.base_deg", scenario.fleet)
    moves = [(f"{scenario.source}: {scenario.source_of(n)}", one) for n, one in enumerate(scenario.events, start=1)]
    others = [*moves, *_entries(scenario, "no_fly", "raised_zones"), base]
    points = [(where, point) for where, table in places + others for point in _points(table, "deg")]
    if not points:
        return scenario.origin, False
    wheres, degrees = zip(*points, strict=True)
    if scenario.origin is None and (metric := next((where for where, table in places if _points(table, "m")), None)):
        cause = f"is in degrees, but {metric} is in metres and nothing ties the two together"
        advice = "Add [origin] with the lat_deg and lon_deg of x = y = 0, or give a file in a map grid its `crs`."
        raise InputError(wheres[0], cause, advice)
    absent = scenario.absent_at_start()  # A latecomer must not shift the grid.
    present = [*(user for user in users.values() if user.id not in absent), *scenario.service_areas]
    middle = [point for table in present or stations.values() for point in _points(table, "deg")]
    origin = scenario.origin or middle_of(*np.transpose(middle or degrees))
    lat_deg, lon_deg = np.transpose(degrees)
    refuse_strays(origin, lat_deg, lon_deg, wheres)
    return origin, True


def _merge_sectors(stations: Sequence[Station], radius_m: float) -> tuple[Station, ...]:
    """Return each mast once. A station within a radius of an earlier mast is one of its sectors."""
    east_m, north_m, _ = positions_m(tuple(stations))
    masts: dict[int, Station] = {}
    mast_of = np.full(len(stations), -1)
    for index, station in enumerate(stations):
        if mast := masts.get(mast_of[index]):
            roles = {"anchor": mast.anchor or station.anchor, "serves": mast.serves or station.serves}
            sectors = (*mast.sectors, station.id, *station.sectors)
            masts[mast_of[index]] = mast.model_copy(update={"sectors": sectors, **roles})
        else:
            masts[index] = station
            free = np.flatnonzero((np.abs(east_m - east_m[index]) <= radius_m) & (mast_of < 0))
            mast_of[free[np.hypot(east_m[free] - east_m[index], north_m[free] - north_m[index]) <= radius_m]] = index
    if len(masts) < len(stations):
        note(f"{len(stations)} stations stand on {len(masts)} masts; each mast counts once.")
    return tuple(masts.values())
