"""Each UAV's sortie becomes a list of MAVLink mission items, which the ground stations' formats spell out."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from analysis.export.deployment import Deployment
from analysis.export.failsafe import Failsafe
from analysis.export.flights import Flight, Stop
from analysis.export.ways_home import WayHome
from scenarios.errors import InputError
from scenarios.flight.airframe import STOP_S, Airframe, Position
from sim.records.storage import safe_name

# MAVLink commands and frames.
WAYPOINT, LOITER_TIME, LAND, TAKE_OFF, CHANGE_SPEED, LAND_START = 16, 19, 21, 22, 178, 189
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3
_GROUND_SPEED, _CLIMB_SPEED, _DESCENT_SPEED = 1, 2, 3
_THROTTLE_UNCHANGED = -1

ACCEPTANCE_RADIUS_M = 0.5
"""This is well within a route's clearance from the zones. An autopilot's own default may be 10 m."""
_LONGEST_LOITER_S = 65_535
_MOST_ITEMS = 700
"""ArduCopter stores a few more than this."""
_NOT_ZERO_M = 0.02
"""Down a valley a route may pass the height of home, and ArduCopter reads 0 as "stay at this altitude"."""


class MissionItem(NamedTuple):
    """An item is one command."""

    command: int
    frame: int
    parameters: list[float | None]
    """There are seven; None leaves one to the autopilot."""


class Mission(NamedTuple):
    """A mission flies one sortie."""

    file_stem: str
    home: list[float]
    """Home has a latitude, a longitude and an elevation, which is 0 where the ground is not known."""
    items: list[MissionItem]
    """These are for ArduCopter, with the markers of both ways home. The way out in reverse follows the landing."""
    px4_items: list[MissionItem]
    """PX4 needs no markers, and would fly on after a landing."""
    flight: Flight


def missions(deployment: Deployment, flights: Sequence[Flight], failsafe: Failsafe) -> list[Mission]:
    """Return the first mission to each post of the plan, in its order, and then those of the reliefs."""
    ids = [uav.id for uav in deployment.plan.uavs]
    first = sorted((flight for flight in flights if not flight.turn), key=lambda flight: ids.index(flight.post))
    named = [(safe_name(flight.uav), flight) for flight in first]
    reliefs = enumerate((flight for flight in flights if flight.turn), start=1)
    named += [(f"relief-{number:03}-{safe_name(flight.uav)}", flight) for number, flight in reliefs]
    found: dict[str, Mission] = {}
    for name, flight in named:
        while name.lower() in found:
            name += "_"
        ((lon_deg, lat_deg, elevation_m),) = deployment.lon_lat([flight.spot])
        onward, back = failsafe.ways[flight.corners]
        writer = _ItemWriter(deployment, flight)
        sortie = [*writer.way_out(), *writer.way_home(onward)]
        items = [*sortie, *writer.way_out_again(back), *writer.way_home(back)]
        if len(items) > _MOST_ITEMS:
            cause = f"the mission to {flight.post} would have {len(items)} items, and ArduCopter stores {_MOST_ITEMS}"
            raise InputError(deployment.scenario.source, cause, "Move the base nearer to that post, and plan again.")
        px4_items = [item for item in sortie if item.command != LAND_START]
        found[name.lower()] = Mission(name, [lat_deg, lon_deg, elevation_m], items, px4_items, flight)
    return list(found.values())


def _speed(kind: int, speed_mps: float) -> MissionItem:
    return MissionItem(CHANGE_SPEED, NO_POSITION, [kind, speed_mps, _THROTTLE_UNCHANGED, 0, 0, 0, 0])


def _holds(stop: Stop, flight: Flight) -> Iterator[tuple[int, int]]:
    """Yield the commands for a stop, with their seconds. Time on station is a loiter."""
    hold_s = round(stop.leave_s - stop.arrive_s)
    is_on_station = flight.on_station_s <= stop.leave_s <= flight.leaves_s
    yield WAYPOINT, STOP_S if is_on_station else hold_s
    for start_s in range(STOP_S, hold_s, _LONGEST_LOITER_S) if is_on_station else ():
        yield LOITER_TIME, min(hold_s - start_s, _LONGEST_LOITER_S)


class _ItemWriter:
    """This spells out the parts of one flight. The ground speed is set last, as PX4 takes any speed for it."""

    def __init__(self, deployment: Deployment, flight: Flight) -> None:
        self._deployment, self._flight = deployment, flight
        self._airframe = Airframe(deployment.scenario.fleet, deployment.scenario.wind)

    def _placed(self, command: int, position: Position, hold_s: int = 0) -> MissionItem:
        x_m, y_m, elevation_m = position
        ((lon_deg, lat_deg, z_m),) = self._deployment.lon_lat([(x_m, y_m, elevation_m - self._flight.spot[2])])
        if command != LAND and abs(z_m) < _NOT_ZERO_M:
            z_m = _NOT_ZERO_M
        radius_m = ACCEPTANCE_RADIUS_M if command == WAYPOINT else 0
        yaw = 0 if command in (LOITER_TIME, LAND_START) else None
        return MissionItem(command, ABOVE_HOME, [hold_s, radius_m, 0, yaw, lat_deg, lon_deg, z_m])

    def _speeds(self, start: Position, end: Position, sets_climb: bool = False) -> Iterator[MissionItem]:
        east_m, north_m = end[0] - start[0], end[1] - start[1]
        if sets_climb:
            yield _speed(_CLIMB_SPEED, self._airframe.vertical_mps)
        if sets_climb or (self._deployment.scenario.wind.speed_mps and (east_m or north_m)):
            yield _speed(_GROUND_SPEED, self._airframe.ground_speed_mps(east_m, north_m))

    def way_out(self) -> Iterator[MissionItem]:
        """Yield the items from the take-off to the end of the time on station."""
        flight, airframe = self._flight, self._airframe
        _, lifted, *aloft = flight.stops[: flight.last_at_the_post + 1]
        yield self._placed(TAKE_OFF, lifted.position)
        yield from (_speed(kind, airframe.vertical_mps) for kind in (_CLIMB_SPEED, _DESCENT_SPEED))
        yield _speed(_GROUND_SPEED, airframe.speed_mps)
        held = [lifted] if lifted.leave_s > lifted.arrive_s else []
        for before, stop in pairwise([lifted, *held, *aloft]):
            yield from self._speeds(before.position, stop.position)
            yield from (self._placed(command, stop.position, hold_s) for command, hold_s in _holds(stop, flight))

    def way_out_again(self, back: WayHome) -> Iterator[MissionItem]:
        """Yield waypoints that no UAV flies, as it disarms on landing. If a pilot skips the landing, they are safe."""
        return (self._placed(WAYPOINT, corner, STOP_S) for corner in reversed(back.corners[:-1]))

    def way_home(self, way: WayHome) -> Iterator[MissionItem]:
        """Yield the items from the post to the landing. A failsafe may begin at any leg, and forgets the climb rate."""
        for number, (markers, (start, end)) in enumerate(zip(way.markers, pairwise(way.corners), strict=True), start=1):
            yield from (self._placed(LAND_START, marker) for marker in sorted(markers, key=partial(math.dist, start)))
            yield from self._speeds(start, end, sets_climb=end[2] > start[2] + 1e-6)
            yield self._placed(WAYPOINT, end, STOP_S) if number < len(way.markers) else self._placed(LAND, end)
