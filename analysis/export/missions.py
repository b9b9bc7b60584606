"""Each UAV's sortie as MAVLink mission items, which the ground stations' formats spell out."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from analysis.export.deployment import Deployment
from planner.plan import PlannedUav
from scenarios.errors import notes
from scenarios.physics.navigation import navigator_for
from scenarios.physics.navigator import HOVER_W, Navigator, Position
from sim.records.storage import safe_name

# MAVLink commands and frames.
WAYPOINT, LOITER_TIME, LAND, TAKE_OFF, CHANGE_SPEED = 16, 19, 21, 22, 178
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3
_GROUND_SPEED, _CLIMB_SPEED, _DESCENT_SPEED = 1, 2, 3
_THROTTLE_UNCHANGED = -1

_ACCEPTANCE_RADIUS_M = 0.5
"""Well within a route's clearance from the zones. An autopilot's own default may be 10 m."""
_STOP_S = 1
"""An autopilot that ignores the radius still cuts no corner at which it has to stop."""
_LONGEST_LOITER_S = 65_535
_NEAR_GROUND_M = 10.0
_NOT_ZERO_M = 0.02
"""Down a valley a route may pass the height of home, and ArduCopter reads 0 as "stay at this altitude"."""
# ArduCopter's defaults. The reserve has to hold at these too, as PX4 takes no vertical speed from a mission.
_DEFAULT_CLIMB_MPS, _DEFAULT_DESCENT_MPS, _LANDING_MPS, _ACCELERATION_MPS2 = 2.5, 1.5, 0.5, 2.5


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


def missions(deployment: Deployment) -> Iterator[Mission]:
    """A mission for each UAV of the plan."""
    uavs = deployment.plan.uavs
    navigator = navigator_for(deployment.scenario)
    taken = set()
    for uav, spot in zip(uavs, navigator.parking_spots(len(uavs)), strict=True):
        name = safe_name(uav.id)
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        ((lon_deg, lat_deg, elevation_m),) = deployment.lon_lat([spot])
        yield Mission(name, [lat_deg, lon_deg, elevation_m], list(_sortie(deployment, navigator, uav, spot)))


def _autopilot_delay_s(navigator: Navigator, route: list[Position]) -> float:
    """How much longer than in the simulation a route may take, with its stops and at the default vertical speeds."""
    delay_s = _NEAR_GROUND_M / _LANDING_MPS
    for start, end in pairwise(route):
        rise_m = end[2] - start[2]
        default_mps = _DEFAULT_CLIMB_MPS if rise_m > 0 else _DEFAULT_DESCENT_MPS
        simulated_s, _ = navigator.leg(start, end)
        speed_mps = math.dist(start, end) / simulated_s if simulated_s else navigator.fleet.speed_mps
        delay_s += max(abs(rise_m) / default_mps - simulated_s, 0) + _STOP_S + speed_mps / _ACCELERATION_MPS2
    return delay_s


def _loiter_s(navigator: Navigator, uav: PlannedUav, route: list[Position], duration_s: float) -> int:
    fleet = navigator.fleet
    if fleet.battery_wh is None:
        return int(duration_s)
    _, flight_wh = navigator.cost(route)
    spare_s = (fleet.battery_wh * (1 - fleet.reserve) - flight_wh) * 3600 / HOVER_W - _autopilot_delay_s(
        navigator, route
    )
    if spare_s < 0:
        notes.warning("The mission of %s eats into the reserve even with no time at its post. Do not fly it.", uav.id)
    return int(min(max(spare_s, 0), duration_s))


def _speeds(navigator: Navigator) -> Iterator[MissionItem]:
    """The ground speed comes last, as PX4 takes any of these for it."""
    for kind, speed_mps in (
        (_CLIMB_SPEED, navigator.vertical_mps),
        (_DESCENT_SPEED, navigator.vertical_mps),
        (_GROUND_SPEED, navigator.fleet.speed_mps),
    ):
        yield MissionItem(CHANGE_SPEED, NO_POSITION, [kind, speed_mps, _THROTTLE_UNCHANGED, 0, 0, 0, 0])


def _sortie(deployment: Deployment, navigator: Navigator, uav: PlannedUav, spot: Position) -> Iterator[MissionItem]:
    _, _, ground_m = navigator.on_ground(uav.x_m, uav.y_m)
    post = (uav.x_m, uav.y_m, ground_m + uav.z_m)
    out, back = navigator.to_post(spot, post)[1:], navigator.home(post, spot)[1:-1]
    # Taking off and landing have speeds of their own, so they are kept short.
    lifted = (*spot[:2], min(spot[2] + _NEAR_GROUND_M, out[0][2]))
    back.append((*spot[:2], min(spot[2] + _NEAR_GROUND_M, back[-1][2])))
    loiter_s = _loiter_s(navigator, uav, [spot, lifted, *out, *back, spot], deployment.scenario.duration_s)

    def item(command: int, position: Position, hold_s: float = 0, radius_m: float = 0) -> MissionItem:
        ((lon_deg, lat_deg, z_m),) = deployment.lon_lat([(*position[:2], position[2] - spot[2])])
        if command != LAND and abs(z_m) < _NOT_ZERO_M:
            z_m = _NOT_ZERO_M
        yaw = 0 if command == LOITER_TIME else None
        return MissionItem(command, ABOVE_HOME, [hold_s, radius_m, 0, yaw, lat_deg, lon_deg, z_m])

    yield item(TAKE_OFF, lifted)
    yield from _speeds(navigator)
    yield from (item(WAYPOINT, position, _STOP_S, _ACCEPTANCE_RADIUS_M) for position in out)
    for start_s in range(0, max(loiter_s, 1), _LONGEST_LOITER_S):
        yield item(LOITER_TIME, post, min(loiter_s - start_s, _LONGEST_LOITER_S))
    yield from (item(WAYPOINT, position, _STOP_S, _ACCEPTANCE_RADIUS_M) for position in back)
    yield item(LAND, spot)
