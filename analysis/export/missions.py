"""Each sortie becomes a mission for ArduCopter and PX4, with the parameters and the fence that go with it."""

import json
import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ilacsim.analysis.export.failsafe import FORCED_LANDING_MPS, Failsafe, Fence, WayHome
from ilacsim.analysis.export.flights import Flight, Stop
from ilacsim.analysis.export.maps import Deployment
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.flight.airframe import JERK_MPS3, NEAR_GROUND_M, STOP_S, Airframe, Position
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.storage import safe_name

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


_ARDUPILOT, _PX4, _QUADROTOR, _ALTITUDES_ABOVE_HOME = 3, 12, 2, 1


def _mission(mission: Mission, speed_mps: float, for_px4: bool) -> dict[str, Any]:
    items = [
        {
            "type": "SimpleItem",
            "command": item.command,
            "frame": item.frame,
            "autoContinue": True,
            "doJumpId": number,
            "params": item.parameters,
        }
        for number, item in enumerate(mission.px4_items if for_px4 else mission.items, start=1)
    ]
    return {
        "version": 2,
        "firmwareType": _PX4 if for_px4 else _ARDUPILOT,
        "vehicleType": _QUADROTOR,
        "cruiseSpeed": speed_mps,
        "hoverSpeed": speed_mps,
        "globalPlanAltitudeMode": _ALTITUDES_ABOVE_HOME,
        "plannedHomePosition": mission.home,
        "items": items,
    }


def qgc_text(deployment: Deployment, mission: Mission, fence: Fence, for_px4: bool) -> str:
    """Return the text of one mission's .plan file, with its fence."""
    polygons = [
        {"inclusion": is_inclusion, "version": 1, "polygon": deployment.lat_lon(corners_m)}
        for is_inclusion, corners_m in fence.polygons
    ]
    outlines = ({"center": deployment.lat_lon([circle])[0], "radius": circle.radius_m} for circle in fence.circles)
    circles = [{"inclusion": False, "version": 1, "circle": outline} for outline in outlines]
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "ilacsim",
        "mission": _mission(mission, deployment.scenario.fleet.speed_mps, for_px4),
        "geoFence": {"version": 2, "circles": circles, "polygons": polygons},
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(plan, indent=2) + "\n"


FENCE = "fence.txt"
# MAVLink's commands.
_INCLUSION_CORNER, _EXCLUSION_CORNER, _EXCLUSION_CIRCLE = 5001, 5002, 5004


def _text(items: list[MissionItem], first_index: int) -> str:
    """A row has its index, whether it is the current one, its item, and a 1 for going on to the next."""
    lines = ["QGC WPL 110"]
    for index, (command, frame, parameters) in enumerate(items, first_index):
        numbers = (f"{value or 0:.9f}" for value in parameters)
        lines.append("\t".join(map(str, [index, int(index == 0), frame, command, *numbers, 1])))
    return "\n".join([*lines, ""])


def wpl_text(mission: Mission) -> str:
    """Return the text of one mission's file. Its row 0 is the UAV's home position."""
    return _text([MissionItem(WAYPOINT, ABOVE_SEA, [0, 0, 0, 0, *mission.home]), *mission.items], first_index=0)


def fence_text(deployment: Deployment, fence: Fence) -> str:
    """Return the text of the fence's file. It has no row 0, which Mission Planner would drop as the home position."""
    points = [
        (_INCLUSION_CORNER if is_inclusion else _EXCLUSION_CORNER, float(len(corners_m)), corner)
        for is_inclusion, corners_m in fence.polygons
        for corner in deployment.lat_lon(corners_m)
    ]
    points += [(_EXCLUSION_CIRCLE, circle.radius_m, deployment.lat_lon([circle])[0]) for circle in fence.circles]
    items = [MissionItem(command, ABOVE_SEA, [size, 0, 0, 0, *place, 0]) for command, size, place in points]
    return _text(items, first_index=1)


_MAVLINK_INT32, _MAVLINK_FLOAT = 6, 9
_BY_THE_MARKERS = 6
"""ArduCopter calls this action "Auto DO_LAND_START or RTL"."""
_BEFORE_4_7 = {
    "WP_SPD": ("WPNAV_SPEED", 100),
    "WP_SPD_UP": ("WPNAV_SPEED_UP", 100),
    "WP_SPD_DN": ("WPNAV_SPEED_DN", 100),
    "WP_ACC": ("WPNAV_ACCEL", 100),
    "WP_ACC_Z": ("WPNAV_ACCEL_Z", 100),
    "WP_JERK": ("WPNAV_JERK", 1),
    "WP_RADIUS_M": ("WPNAV_RADIUS", 100),
    "LAND_SPD_MS": ("LAND_SPEED", 100),
    "LAND_SPD_HIGH_MS": ("LAND_SPEED_HIGH", 100),
    "LAND_ALT_LOW_M": ("LAND_ALT_LOW", 100),
    "RTL_ALT_M": ("RTL_ALT", 100),
    "RTL_CLIMB_MIN_M": ("RTL_CLIMB_MIN", 100),
}
"""ArduCopter 4.5 has these other names, and most of them take centimetres."""


class Parameter(NamedTuple):
    """A parameter comes with the range that its autopilot documents. PX4 tells a float from an int."""

    name: str
    value: float | int
    meaning: str
    least: float = -math.inf
    most: float = math.inf


class ParameterFile(NamedTuple):
    """One version of one autopilot loads this file."""

    name: str
    autopilot: str
    parameters: list[Parameter]

    @property
    def out_of_range(self) -> list[str]:
        """These parameters pass the range that the autopilot documents."""
        return [one.name for one in self.parameters if not one.least <= one.value <= one.most]

    @property
    def text(self) -> str:
        """A .param file is for Mission Planner and MAVProxy, and a .params file for QGroundControl."""
        lines = [f"# For {self.autopilot}. Names and units differ in other versions."]
        for name, value, meaning, _, _ in self.parameters:
            kind = _MAVLINK_INT32 if isinstance(value, int) else _MAVLINK_FLOAT
            line = f"{name},{value:.6g}" if self.name.endswith(".param") else f"1\t1\t{name}\t{value:.6g}\t{kind}"
            lines += [f"# {meaning}", line]
        return "\n".join([*lines, ""])


def _arducopter_parameters(scenario: Scenario, failsafe: Failsafe) -> list[Parameter]:
    """Return them with the names of version 4.7, in metres and seconds."""
    fleet, airframe = scenario.fleet, Airframe(scenario.fleet, scenario.wind)
    assert fleet.acceleration_mps2
    assert fleet.vertical_acceleration_mps2
    low_mah, critical_mah = (
        math.ceil(1000 * energy_wh / fleet.battery_v) for energy_wh in (failsafe.for_all_wh, failsafe.land_at_wh)
    )
    return [
        Parameter("WP_SPD", airframe.speed_mps, "level speed", 0.1, 20),
        Parameter("WP_SPD_UP", airframe.take_off_mps, "take-off speed; the mission sets the climb", 0.1, 10),
        Parameter("WP_SPD_DN", airframe.vertical_mps, "descent speed", 0.1, 5),
        Parameter("WP_ACC", fleet.acceleration_mps2, "level acceleration", 0.5, 5),
        Parameter("WP_ACC_Z", fleet.vertical_acceleration_mps2, "vertical acceleration", 0.5, 5),
        Parameter("WP_JERK", JERK_MPS3, "jerk"),
        Parameter("WP_RADIUS_M", 2 * ACCEPTANCE_RADIUS_M, "no corner is cut by more than this"),
        Parameter("LAND_SPD_MS", airframe.landing_mps, "landing speed", 0.3, 2),
        Parameter("LAND_ALT_LOW_M", NEAR_GROUND_M, "the landing is that slow from this height"),
        Parameter("LAND_SPD_HIGH_MS", min(FORCED_LANDING_MPS, airframe.vertical_mps), "speed of a forced landing"),
        Parameter("FS_OPTIONS", 27, "without a radio link or ground station, finish the mission"),
        Parameter("FS_THR_ENABLE", _BY_THE_MARKERS, "in other modes, return by the route without a radio link"),
        Parameter("FS_GCS_ENABLE", _BY_THE_MARKERS, "and without a ground station"),
        Parameter("FS_DR_ENABLE", _BY_THE_MARKERS, "and on dead reckoning"),
        Parameter("BATT_LOW_MAH", low_mah, f"the battery is low with this much left, at {fleet.battery_v:g} V"),
        Parameter("BATT_FS_LOW_ACT", _BY_THE_MARKERS, "then return by the route"),
        Parameter("BATT_CRT_MAH", critical_mah, "it is critical with this much left"),
        Parameter("BATT_FS_CRT_ACT", 1, "then land at once"),
        Parameter("FENCE_ENABLE", 1, "fence on"),
        Parameter("FENCE_TYPE", 5, "an altitude, polygons and circles, but no circle round home"),
        Parameter("FENCE_ACTION", 5, "at the fence, retrace the flight, or else land"),
        Parameter("FENCE_ALT_MAX", failsafe.fence_altitude_m, "the fence's height above home, m", 10, 1000),
        Parameter("RTL_ALT_M", failsafe.straight_altitude_m, "if a pilot selects RTL, clear the ground", 0.3, 3000),
        Parameter("RTL_ALT_TYPE", 0, "that altitude is above home, not above the terrain"),
        Parameter("RTL_CONE_SLOPE", 0, "climb to it however near home is"),
        Parameter("RTL_CLIMB_MIN_M", 0, "and no higher"),
    ]


def _before_4_7(parameter: Parameter) -> Parameter:
    name, factor = _BEFORE_4_7.get(parameter.name, (parameter.name, 1))
    _, value, meaning, least, most = parameter
    return Parameter(name, factor * value, meaning, factor * least, factor * most)


def _px4_parameters(scenario: Scenario, failsafe: Failsafe) -> list[Parameter]:
    """PX4 takes no vertical speed from a mission, so those are set here."""
    fleet, airframe = scenario.fleet, Airframe(scenario.fleet, scenario.wind)
    assert fleet.acceleration_mps2
    assert fleet.vertical_acceleration_mps2
    land_share = max(round(failsafe.land_at_wh / (fleet.battery_wh or math.inf) + 0.0005, 3), 0.03)
    return_share = max(round(failsafe.for_all_wh / (fleet.battery_wh or math.inf) + 0.0005, 3), 0.07)
    return [
        Parameter("MPC_XY_VEL_MAX", airframe.speed_mps, "level speed limit, m/s", 0, 20),
        Parameter("MPC_XY_CRUISE", airframe.speed_mps, "level speed, m/s", 3, 20),
        Parameter("MPC_Z_VEL_MAX_UP", airframe.vertical_mps, "climb limit, m/s", 0.5, 8),
        Parameter("MPC_Z_V_AUTO_UP", airframe.vertical_mps, "climb, m/s", 0.5, 8),
        Parameter("MPC_Z_VEL_MAX_DN", airframe.vertical_mps, "descent limit, m/s", 0.5, 4),
        Parameter("MPC_Z_V_AUTO_DN", airframe.vertical_mps, "descent, m/s", 0.5, 4),
        Parameter("MPC_ACC_HOR", fleet.acceleration_mps2, "level acceleration, m/s/s", 2, 15),
        Parameter("MPC_ACC_UP_MAX", fleet.vertical_acceleration_mps2, "upward acceleration, m/s/s", 2, 15),
        Parameter("MPC_ACC_DOWN_MAX", fleet.vertical_acceleration_mps2, "downward acceleration, m/s/s", 2, 15),
        Parameter("MPC_JERK_AUTO", JERK_MPS3, "jerk, m/s/s/s"),
        Parameter("MPC_TKO_SPEED", airframe.take_off_mps, "take-off, m/s", 1, 5),
        Parameter("MPC_LAND_SPEED", airframe.landing_mps, "landing, m/s", 0.6),
        Parameter("MPC_LAND_ALT1", NEAR_GROUND_M + 0.5, "descents slow down from this height, m"),
        Parameter("MPC_LAND_ALT2", NEAR_GROUND_M, "the landing is slow from this height, m"),
        Parameter("NAV_ACC_RAD", ACCEPTANCE_RADIUS_M, "a waypoint is reached within this, m"),
        Parameter("RTL_TYPE", 2, "return along the mission"),
        Parameter("RTL_RETURN_ALT", failsafe.straight_altitude_m, "without a mission, clear the ground, m above home"),
        Parameter("RTL_CONE_ANG", 0, "climb to it however near home is"),
        Parameter("RTL_MIN_DIST", 0.5, "the same, m"),
        Parameter("COM_RCL_EXCEPT", 1, "without a radio link, finish the mission"),
        Parameter("NAV_DLL_ACT", 0, "and without a ground station"),
        Parameter("BAT_LOW_THR", max(return_share + 0.05, 0.15), "warn with this share of the battery left", 0.12, 0.5),
        Parameter("BAT_CRIT_THR", return_share, "return with this share left", 0.05, 0.25),
        Parameter("BAT_EMERGEN_THR", land_share, "land at once with this share left", 0.03, 0.1),
        Parameter("COM_LOW_BAT_ACT", 3, "act on the last two"),
        Parameter("GF_ACTION", 3, "at the fence, return"),
        Parameter("GF_MAX_VER_DIST", failsafe.fence_altitude_m, "the fence's height above home, m"),
    ]


def parameter_files(scenario: Scenario, failsafe: Failsafe, with_px4: bool) -> list[ParameterFile]:
    """Return a file for each version of ArduCopter, and one for PX4 if that is wanted."""
    arducopter = _arducopter_parameters(scenario, failsafe)
    files = [
        ParameterFile("arducopter.param", "ArduCopter 4.5 and 4.6", list(map(_before_4_7, arducopter))),
        ParameterFile("arducopter-4.7.param", "ArduCopter 4.7", arducopter),
    ]
    if with_px4:
        files.append(ParameterFile("px4.params", "PX4 1.15", _px4_parameters(scenario, failsafe)))
    return files


def battery_files(scenario: Scenario, failsafe: Failsafe, mission: Mission, with_px4: bool) -> Iterator[ParameterFile]:
    """Yield files with only the battery's parameters, for the post of a first mission. Any ArduCopter loads them."""
    post = mission.flight.post
    own = failsafe._replace(return_at_wh={post: failsafe.return_at_wh[post]})
    for name, autopilot, parameters in parameter_files(scenario, own, with_px4)[1:]:
        of_the_battery = [one for one in parameters if one.name.startswith("BAT")]
        yield ParameterFile(f"battery-{mission.file_stem}{Path(name).suffix}", autopilot.split()[0], of_the_battery)
