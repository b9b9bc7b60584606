"""These parameters make ArduCopter and PX4 fly a mission as it was simulated, and come home by its route."""

import math
from pathlib import Path
from typing import NamedTuple

from analysis.export.failsafe import FORCED_LANDING_MPS, Failsafe
from analysis.export.missions import ACCEPTANCE_RADIUS_M, Mission
from scenarios.flight.airframe import NEAR_GROUND_M, Airframe
from scenarios.flight.s_curve import JERK_MPS3
from scenarios.schema.scenario import Scenario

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


def battery_files(scenario: Scenario, failsafe: Failsafe, mission: Mission, with_px4: bool) -> list[ParameterFile]:
    """Return files with only the battery's parameters, for the post of a first mission. Any ArduCopter loads them."""
    post = mission.flight.post
    own = failsafe._replace(return_at_wh={post: failsafe.return_at_wh[post]})
    return [
        ParameterFile(
            f"battery-{mission.file_stem}{Path(name).suffix}",
            autopilot.split()[0],
            [one for one in parameters if one.name.startswith("BAT")],
        )
        for name, autopilot, parameters in parameter_files(scenario, own, with_px4)[1:]
    ]
