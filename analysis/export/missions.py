"""Each UAV's sortie as MAVLink mission items, which the ground stations' formats spell out."""

from collections.abc import Iterator
from typing import NamedTuple

from analysis.export.deployment import Deployment
from analysis.export.timetable import Flight, timetable
from scenarios.physics.navigation import navigator_for
from scenarios.physics.navigator import Navigator, Position
from sim.records.storage import safe_name

# MAVLink commands and frames.
WAYPOINT, LOITER_TIME, LAND, TAKE_OFF, DELAY, CHANGE_SPEED = 16, 19, 21, 22, 93, 178
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3
_GROUND_SPEED, _CLIMB_SPEED, _DESCENT_SPEED = 1, 2, 3
_THROTTLE_UNCHANGED = _NO_TIME_OF_DAY = -1

_ACCEPTANCE_RADIUS_M = 0.5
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


def missions(deployment: Deployment) -> list[Mission]:
    """One for each UAV of the plan, in its order; and then the reliefs."""
    navigator, ids = navigator_for(deployment.scenario), [uav.id for uav in deployment.plan.uavs]
    flights = timetable(deployment.scenario, deployment.plan)
    first = sorted((flight for flight in flights if not flight.is_relief), key=lambda flight: ids.index(flight.uav))
    named = [(safe_name(flight.uav), flight) for flight in first]
    reliefs = enumerate((flight for flight in flights if flight.is_relief), start=1)
    named += [(f"relief-{number:03}-{safe_name(flight.uav)}", flight) for number, flight in reliefs]
    found: dict[str, Mission] = {}
    for name, flight in named:
        while name.lower() in found:
            name += "_"
        ((lon_deg, lat_deg, elevation_m),) = deployment.lon_lat([flight.spot])
        items = list(_sortie(deployment, navigator, flight))
        found[name.lower()] = Mission(name, [lat_deg, lon_deg, elevation_m], items, flight)
    return list(found.values())


def _speeds(navigator: Navigator) -> Iterator[MissionItem]:
    """The ground speed comes last, as PX4 takes any of these for it."""
    for kind, speed_mps in (
        (_CLIMB_SPEED, navigator.vertical_mps),
        (_DESCENT_SPEED, navigator.vertical_mps),
        (_GROUND_SPEED, navigator.fleet.speed_mps),
    ):
        yield MissionItem(CHANGE_SPEED, NO_POSITION, [kind, speed_mps, _THROTTLE_UNCHANGED, 0, 0, 0, 0])


def _sortie(deployment: Deployment, navigator: Navigator, flight: Flight) -> Iterator[MissionItem]:
    spot = flight.spot

    def item(command: int, position: Position, hold_s: float = 0, radius_m: float = 0) -> MissionItem:
        ((lon_deg, lat_deg, z_m),) = deployment.lon_lat([(*position[:2], position[2] - spot[2])])
        if command != LAND and abs(z_m) < _NOT_ZERO_M:
            z_m = _NOT_ZERO_M
        yaw = 0 if command == LOITER_TIME else None
        return MissionItem(command, ABOVE_HOME, [hold_s, radius_m, 0, yaw, lat_deg, lon_deg, z_m])

    if wait_s := round(flight.take_off_s - flight.start_s, 3):
        yield MissionItem(DELAY, NO_POSITION, [wait_s, *[_NO_TIME_OF_DAY] * 3, 0, 0, 0])
    yield item(TAKE_OFF, flight.lifted)
    yield from _speeds(navigator)
    yield from (item(WAYPOINT, *stop, _ACCEPTANCE_RADIUS_M) for stop in flight.out)
    for start_s in range(0, max(flight.loiter_s, 1), _LONGEST_LOITER_S):
        yield item(LOITER_TIME, flight.out[-1].position, min(flight.loiter_s - start_s, _LONGEST_LOITER_S))
    yield from (item(WAYPOINT, *stop, _ACCEPTANCE_RADIUS_M) for stop in flight.back)
    yield item(LAND, spot)
