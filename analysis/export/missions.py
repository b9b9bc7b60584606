"""Each UAV's sortie as MAVLink mission items, which the ground stations' formats spell out."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from analysis.export.deployment import Deployment
from analysis.export.flights import Flight, Stop
from scenarios.flight.airframe import STOP_S, Airframe
from sim.records.storage import safe_name

# MAVLink commands and frames.
WAYPOINT, LOITER_TIME, LAND, TAKE_OFF, CHANGE_SPEED = 16, 19, 21, 22, 178
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3
_GROUND_SPEED, _CLIMB_SPEED, _DESCENT_SPEED = 1, 2, 3
_THROTTLE_UNCHANGED = -1

ACCEPTANCE_RADIUS_M = 0.5
"""Well within a route's clearance from the zones. An autopilot's own default may be 10 m."""
_LONGEST_LOITER_S = 65_535
_NOT_ZERO_M = 0.02
"""Down a valley a route may pass the height of home, and ArduCopter reads 0 as "stay at this altitude"."""


class MissionItem(NamedTuple):
    """One command."""

    command: int
    frame: int
    parameters: list[float | None]
    """Seven; None leaves one to the autopilot."""


class Mission(NamedTuple):
    """One UAV's sortie."""

    file_stem: str
    home: list[float]
    """Latitude, longitude and elevation, which is 0 where the ground is not known."""
    items: list[MissionItem]
    flight: Flight


def missions(deployment: Deployment, flights: Sequence[Flight]) -> list[Mission]:
    """One for each post of the plan, in its order; and then the reliefs."""
    scenario, ids = deployment.scenario, [uav.id for uav in deployment.plan.uavs]
    airframe = Airframe(scenario.fleet, scenario.wind)
    first = sorted((flight for flight in flights if not flight.turn), key=lambda flight: ids.index(flight.post))
    named = [(safe_name(flight.uav), flight) for flight in first]
    reliefs = enumerate((flight for flight in flights if flight.turn), start=1)
    named += [(f"relief-{number:03}-{safe_name(flight.uav)}", flight) for number, flight in reliefs]
    found: dict[str, Mission] = {}
    for name, flight in named:
        while name.lower() in found:
            name += "_"
        ((lon_deg, lat_deg, elevation_m),) = deployment.lon_lat([flight.spot])
        items = list(_items(deployment, airframe, flight))
        found[name.lower()] = Mission(name, [lat_deg, lon_deg, elevation_m], items, flight)
    return list(found.values())


def _speed(kind: int, speed_mps: float) -> MissionItem:
    return MissionItem(CHANGE_SPEED, NO_POSITION, [kind, speed_mps, _THROTTLE_UNCHANGED, 0, 0, 0, 0])


def _placed(deployment: Deployment, flight: Flight, command: int, stop: Stop, hold_s: int = 0) -> MissionItem:
    x_m, y_m, elevation_m = stop.position
    ((lon_deg, lat_deg, z_m),) = deployment.lon_lat([(x_m, y_m, elevation_m - flight.spot[2])])
    if command != LAND and abs(z_m) < _NOT_ZERO_M:
        z_m = _NOT_ZERO_M
    radius_m, yaw = ACCEPTANCE_RADIUS_M * (command == WAYPOINT), 0 if command == LOITER_TIME else None
    return MissionItem(command, ABOVE_HOME, [hold_s, radius_m, 0, yaw, lat_deg, lon_deg, z_m])


def _holds(stop: Stop, flight: Flight) -> Iterator[tuple[int, int]]:
    """Commands and their seconds. Time on station is a loiter."""
    hold_s = round(stop.leave_s - stop.arrive_s)
    is_on_station = flight.on_station_s <= stop.leave_s <= flight.leaves_s
    yield WAYPOINT, STOP_S if is_on_station else hold_s
    for start_s in range(STOP_S, hold_s, _LONGEST_LOITER_S) if is_on_station else ():
        yield LOITER_TIME, min(hold_s - start_s, _LONGEST_LOITER_S)


def _items(deployment: Deployment, airframe: Airframe, flight: Flight) -> Iterator[MissionItem]:
    """The ground speed is set last, as PX4 takes any speed for it."""
    _, lifted, *aloft, landed = flight.stops
    yield _placed(deployment, flight, TAKE_OFF, lifted)
    yield from (_speed(kind, airframe.vertical_mps) for kind in (_CLIMB_SPEED, _DESCENT_SPEED))
    set_mps = airframe.speed_mps
    yield _speed(_GROUND_SPEED, set_mps)
    is_held = lifted.leave_s > lifted.arrive_s
    for before, stop in pairwise([lifted] * (1 + is_held) + aloft):
        east_m, north_m = stop.position[0] - before.position[0], stop.position[1] - before.position[1]
        if (east_m or north_m) and (speed_mps := airframe.ground_speed_mps(east_m, north_m)) != set_mps:
            set_mps = speed_mps
            yield _speed(_GROUND_SPEED, set_mps)
        yield from (_placed(deployment, flight, command, stop, hold_s) for command, hold_s in _holds(stop, flight))
    yield _placed(deployment, flight, LAND, landed)
