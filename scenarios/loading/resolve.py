"""This module makes a scenario self-contained: it reads its files, turns degrees to metres, and merges sectors.

Each reader is imported where it is used, so that a scenario without files loads none of them.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import LocalFrame, middle_of, refuse_degrees_as_metres, refuse_strays
from ilacsim.scenarios.errors import InputError, collecting_notes, note
from ilacsim.scenarios.loading.polygons import circle_m, named_apart, places_for_testing
from ilacsim.scenarios.read.text import relative_path
from ilacsim.scenarios.schema.places import Event, Origin, PointM, ServiceArea, Station, User, ZoneOutline
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

if TYPE_CHECKING:
    from ilacsim.scenarios.read.frame import Frame

Place = TypeVar("Place", Station, User)


class _Projection:
    """A projection leads from degrees to the scenario's metres."""

    def __init__(self, origin: Origin | None) -> None:
        self.frame = LocalFrame(origin) if origin else None

    def points_m(self, points_deg: Sequence[tuple[float, float]]) -> tuple[PointM, ...]:
        assert self.frame is not None
        east_m, north_m = self.frame.to_metres(*np.array(points_deg).T).round(4).tolist()
        return tuple(zip(east_m, north_m, strict=True))

    def place(self, place: Place) -> Place:
        if place.lat_deg is None or place.lon_deg is None:
            return place
        ((x_m, y_m),) = self.points_m([(place.lat_deg, place.lon_deg)])
        return place.model_copy(update={"x_m": x_m, "y_m": y_m, "lat_deg": None, "lon_deg": None})

    def outline(self, table: Any, stem: str) -> Any:
        points_deg = getattr(table, f"{stem}_deg")
        return (
            table.model_copy(update={f"{stem}_m": self.points_m(points_deg), f"{stem}_deg": None})
            if points_deg
            else table
        )

    def zone(self, zone: ZoneOutline) -> Any:
        centre_m = self.points_m([zone.centre_deg])[0] if zone.centre_deg else zone.centre_m
        if centre_m and zone.radius_m:
            no_circle = dict.fromkeys(("centre_m", "centre_deg", "radius_m"))
            return zone.model_copy(update={"polygon_m": circle_m(centre_m, zone.radius_m), **no_circle})
        return self.outline(zone, "polygon")


def resolve(
    scenario: Scenario, folder: Path, with_profile: Callable[[str], Scenario]
) -> tuple[Scenario, dict[str, float]]:
    """Return the scenario with every place listed once, in local metres, and with the notes from reading its files.

    Also, by id, how far each user that stands for a group may be moved. Only the files tell which profile suits a
    scenario that names none; `with_profile` then gives its keys with that profile's defaults.
    """
    with collecting_notes() as said:
        users, read = _gather_users(scenario, folder)
        events = [_with_waypoints(event, folder) for event in scenario.events]
        areas = _gather_areas(scenario, folder)
        stations = _gather_stations(scenario, folder, _user_points(scenario, list(users.values()), areas, events))
        if "profile" not in scenario.model_fields_set:
            is_real = _is_a_real_place(scenario, [*users.values(), *stations.values()], events, areas)
            is_a_crowd = any(each.people != 1 for each in (*users.values(), *scenario.random_users, *areas))
            scenario = with_profile("field" if is_real or is_a_crowd else "paper")
        resolved = _resolved(scenario, folder, users, stations, events, areas, read)
    files: list[Any] = [*scenario.user_files, *scenario.station_files, *scenario.no_fly_files, *scenario.service_areas]
    folders = {relative_path(folder, file.path).parent for file in files if file.path}
    for parent in sorted(map(str, folders - {Path()}), key=len, reverse=True):  # A result is shared; its paths are not.
        said = [text.replace(parent + os.sep, "") for text in said]
    leeway_m = {name: reach_m for frame in read for name, reach_m in frame.leeway_m.items()}
    return resolved.model_copy(update={"notes": tuple(dict.fromkeys([*scenario.notes, *said]))}), leeway_m


def _is_a_real_place(
    scenario: Scenario, places: Sequence[Station | User], events: Sequence[Event], areas: Sequence[ServiceArea]
) -> bool:
    """Tell whether there is terrain, or anything is placed in degrees or by a map. An origin alone places nothing."""
    return bool(
        scenario.has_terrain
        or scenario.fleet.base_deg
        or any(place.x_m is None for place in places)
        or any(event.waypoints_deg for event in events)
        or any(area.polygon_deg for area in areas)
        or any(zone.points_deg for zone in (*scenario.no_fly, *scenario.raised_zones))
        or any(scenario.origin and file.crs != "local" for file in scenario.no_fly_files)
    )


def _resolved(
    scenario: Scenario,
    folder: Path,
    users: dict[str, User],
    stations: dict[str, Station],
    events: Sequence[Event],
    areas: Sequence[ServiceArea],
    read: list["Frame"],
) -> Scenario:
    source = scenario.source
    origin = _origin(scenario, {**users, **stations}, events, areas)
    projection, fleet = _Projection(origin), scenario.fleet
    if fleet.base_deg:
        fleet = fleet.model_copy(update={"base_m": projection.points_m([fleet.base_deg])[0], "base_deg": None})
    areas = [projection.outline(area, "polygon") for area in areas]
    users |= {f"{source}: the test place {user.id!r}": user for user in places_for_testing(areas, source)}
    _check_ids(users)
    scenario = scenario.model_copy(
        update={
            "origin": origin,
            "fleet": fleet,
            "stations": _merge_sectors(tuple(map(projection.place, stations.values())), scenario.mast_radius_m),
            "users": tuple(map(projection.place, users.values())),
            "station_files": (),
            "user_files": (),
            "service_areas": tuple(areas),
            "events": tuple(projection.outline(event, "waypoints") for event in events),
        }
    )
    if any(frame.outlines.any() for frame in read):
        from ilacsim.scenarios.read.areas import footprints

        outlines = scenario.footprints + footprints(read, scenario, projection.frame)
        scenario = scenario.model_copy(update={"footprints": outlines})
    return _with_zones(scenario, folder, projection)


def _with_zones(scenario: Scenario, folder: Path, projection: _Projection) -> Scenario:
    """Return the scenario with its zones in metres. Those with a `floor` are made anew from the raised zones."""
    zones = [projection.zone(zone) for zone in scenario.no_fly if not zone.floor]
    raised = list(map(projection.zone, scenario.raised_zones))
    for number, file in enumerate(scenario.no_fly_files, start=1):
        from ilacsim.scenarios.read.zones import read_zones

        path, where = relative_path(folder, file.path), f"{scenario.source}: no_fly_files[{number}]"
        from_the_ground, with_a_floor = read_zones(file, path, where, scenario, projection.frame)
        zones += from_the_ground
        raised += with_a_floor
    return scenario.model_copy(update={"no_fly": tuple(zones), "raised_zones": tuple(raised), "no_fly_files": ()})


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


def _gather_users(scenario: Scenario, folder: Path) -> tuple[dict[str, User], list["Frame"]]:
    """Return the users, and the frames of their files. Test places are left out, as they are made anew."""
    source, read = scenario.source, []
    users = _listed([user for user in scenario.users if not user.service_area], f"{source}: users")
    for number, file in enumerate(scenario.user_files, start=1):
        from ilacsim.scenarios.read.users import read_users

        taken, named = {user.id for user in users.values()}, [event.id for event in scenario.events]
        path, where = relative_path(folder, file.path), f"{source}: user_files[{number}]"
        found, frame = read_users(file, path, where, taken, named)
        _add(users, found, limits.USERS, source)
        read.append(frame)
    return users, read


def _gather_stations(scenario: Scenario, folder: Path, points: tuple[Floats, Floats]) -> dict[str, Station]:
    source = scenario.source
    stations = _listed(scenario.stations, f"{source}: stations")
    named = [event.id for event in scenario.events if event.type.startswith("station")]
    for number, file in enumerate(scenario.station_files, start=1):
        from ilacsim.scenarios.read.masts import UserExtent, read_stations

        taken, users = {station.id for station in stations.values()}, UserExtent(*points, scenario.origin)
        path, where = relative_path(folder, file.path), f"{source}: station_files[{number}]"
        found = read_stations(file, path, where, taken, users, named, scenario.radio.technology)
        _add(stations, found, limits.STATIONS, source)
    _check_ids(stations)
    return stations


def _gather_areas(scenario: Scenario, folder: Path) -> list[ServiceArea]:
    areas = []
    for number, area in enumerate(scenario.service_areas, start=1):
        if area.path is None:
            areas.append(area)
        else:
            from ilacsim.scenarios.read.areas import read_areas

            areas += read_areas(area, relative_path(folder, area.path), f"{scenario.source}: service_areas[{number}]")
    limits.SERVICE_AREAS.check(len(areas), f"{scenario.source}: service_areas")
    return list(named_apart(areas))


def _user_points(
    scenario: Scenario, users: Sequence[User], areas: Sequence[ServiceArea], events: Sequence[Event]
) -> tuple[Floats, Floats]:
    """Return where users may be, in degrees and in metres. Each has shape (points, 2), with the east first."""
    degrees: list[Any] = [(user.lat_deg, user.lon_deg) for user in users if user.x_m is None]
    metres: list[Any] = [(user.x_m, user.y_m) for user in users if user.x_m is not None]
    for area in areas:
        degrees += area.polygon_deg or ()
        metres += area.polygon_m or ()
    for event in events:
        degrees += event.waypoints_deg or ()
        metres += event.waypoints_m or ()
    for group in scenario.random_users:
        spans_m = group.x_m or scenario.area.x_m or (), group.y_m or scenario.area.y_m or ()
        metres += [(x_m, y_m) for x_m in spans_m[0] for y_m in spans_m[1]]
    return np.array(degrees).reshape(-1, 2)[:, ::-1], np.array(metres).reshape(-1, 2)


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


def _known_at_start(scenario: Scenario, places: Sequence[Station | User]) -> list[int]:
    """Return the users who are there at the start, or else the stations. A latecomer must not shift the grid."""
    absent = scenario.absent_at_start()
    users = [number for number, place in enumerate(places) if isinstance(place, User) and place.id not in absent]
    return users or [number for number, place in enumerate(places) if isinstance(place, Station)]


def _origin(
    scenario: Scenario, places: dict[str, Station | User], events: Sequence[Event], areas: Sequence[ServiceArea]
) -> Origin | None:
    """Return the origin, once everything in degrees is known to lie near it."""
    source = scenario.source
    points = [(where, place.lat_deg, place.lon_deg) for where, place in places.items() if place.x_m is None]
    metric = next((where for where, place in places.items() if place.x_m is not None), None)
    known = _known_at_start(scenario, [place for place in places.values() if place.x_m is None])
    if corners := sum(len(area.polygon_deg or ()) for area in areas):
        known = [*(known if scenario.users or scenario.user_files else ()), *range(len(points), len(points) + corners)]
    metric = metric or next((f"{source}: service_areas" for area in areas if area.polygon_m), None)
    for table, outlines in (
        ("service_areas", [area.polygon_deg for area in areas]),
        ("events", [event.waypoints_deg for event in events]),
        ("no_fly", [zone.points_deg for zone in scenario.no_fly]),
        ("raised_zones", [zone.points_deg for zone in scenario.raised_zones]),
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
            "Add [origin] with the lat_deg and lon_deg of x = y = 0, or give a file in a map grid its `crs`.",
        )
    lat_deg, lon_deg = np.array([point[1:] for point in points], float).T
    middle = known or slice(None)
    origin = scenario.origin or middle_of(lat_deg[middle], lon_deg[middle])
    refuse_strays(origin, lat_deg, lon_deg, [point[0] for point in points])
    return origin


def _merge_sectors(stations: tuple[Station, ...], radius_m: float) -> tuple[Station, ...]:
    """Return each mast once. A station within a radius of an earlier mast is one of its sectors."""
    east_m, north_m, _ = positions_m(stations)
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
