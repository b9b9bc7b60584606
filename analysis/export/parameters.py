"""The parameters that make ArduCopter and PX4 fly a mission as it was simulated."""

import math
from typing import NamedTuple

from analysis.export.failsafe import Failsafe
from analysis.export.missions import ACCEPTANCE_RADIUS_M
from scenarios.flight.airframe import NEAR_GROUND_M, Airframe
from scenarios.flight.s_curve import JERK_MPS3
from scenarios.schema.scenario import Scenario

ARDUCOPTER, PX4 = "ArduCopter 4.5", "PX4 1.15"
ARDUCOPTER_FILE, PX4_FILE = "arducopter.param", "px4.params"
_MAVLINK_INT32, _MAVLINK_FLOAT = 6, 9


class Parameter(NamedTuple):
    """With the range that its autopilot documents. PX4 tells a float from an int."""

    name: str
    value: float | int
    meaning: str
    least: float = -math.inf
    most: float = math.inf


def arducopter_parameters(scenario: Scenario, failsafe: Failsafe) -> list[Parameter]:
    """Its speeds, accelerations and most heights are in centimetres."""
    fleet, airframe = scenario.fleet, Airframe(scenario.fleet, scenario.wind)
    assert fleet.acceleration_mps2
    assert fleet.vertical_acceleration_mps2
    return [
        Parameter("WPNAV_SPEED", 100 * airframe.speed_mps, "level speed, cm/s", 10, 2000),
        Parameter(
            "WPNAV_SPEED_UP", 100 * airframe.take_off_mps, "take-off, cm/s; the mission sets the climb", 10, 1000
        ),
        Parameter("WPNAV_SPEED_DN", 100 * airframe.vertical_mps, "descent, cm/s", 10, 500),
        Parameter("WPNAV_ACCEL", 100 * fleet.acceleration_mps2, "level acceleration, cm/s/s", 50, 500),
        Parameter("WPNAV_ACCEL_Z", 100 * fleet.vertical_acceleration_mps2, "vertical acceleration, cm/s/s", 50, 500),
        Parameter("WPNAV_JERK", JERK_MPS3, "jerk, m/s/s/s"),
        Parameter("LAND_SPEED", 100 * airframe.landing_mps, "landing, cm/s", 30, 200),
        Parameter("LAND_ALT_LOW", 100 * NEAR_GROUND_M, "the landing is slow from this height, cm"),
        Parameter("RTL_ALT", 100 * failsafe.return_altitude_m, "return altitude above home, cm", 30, 300_000),
        Parameter("RTL_ALT_TYPE", 0, "that is above home, not above the terrain"),
        Parameter("RTL_CONE_SLOPE", 0, "climb to it however near home is"),
        Parameter("RTL_CLIMB_MIN", 0, "and no higher"),
        Parameter("FS_OPTIONS", 27, "without a radio link or ground station, finish the mission"),
        Parameter("BATT_FS_LOW_ACT", 2, "with a low battery, return"),
        Parameter("FENCE_ENABLE", 1, "fence on"),
        Parameter("FENCE_TYPE", 5, "an altitude and polygons, and no circle"),
        Parameter("FENCE_ACTION", 1, "at the fence, return"),
        Parameter("FENCE_ALT_MAX", failsafe.fence_altitude_m, "above home, m", 10, 1000),
    ]


def px4_parameters(scenario: Scenario, failsafe: Failsafe) -> list[Parameter]:
    """It takes no vertical speed from a mission, so those are set here."""
    fleet, airframe = scenario.fleet, Airframe(scenario.fleet, scenario.wind)
    assert fleet.acceleration_mps2
    assert fleet.vertical_acceleration_mps2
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
        Parameter("RTL_TYPE", 0, "return straight home"),
        Parameter("RTL_RETURN_ALT", failsafe.return_altitude_m, "return altitude above home, m"),
        Parameter("RTL_CONE_ANG", 0, "climb to it however near home is"),
        Parameter("RTL_MIN_DIST", 0.5, "the same, m"),
        Parameter("COM_RCL_EXCEPT", 1, "without a radio link, finish the mission"),
        Parameter("NAV_DLL_ACT", 0, "and without a ground station"),
        Parameter("COM_LOW_BAT_ACT", 3, "with a low battery, return"),
        Parameter("GF_ACTION", 3, "at the fence, return"),
        Parameter("GF_MAX_VER_DIST", failsafe.fence_altitude_m, "the fence's height above home, m"),
    ]


def _heading(autopilot: str) -> str:
    return f"# For {autopilot}. Names and units differ in other versions. No autopilot has flown these values.\n"


def parameter_files(scenario: Scenario, failsafe: Failsafe) -> dict[str, str]:
    """One for Mission Planner and MAVProxy, and one for QGroundControl."""
    ardupilot = (f"# {one.meaning}\n{one.name},{one.value:.6g}\n" for one in arducopter_parameters(scenario, failsafe))
    px4 = (
        f"# {meaning}\n1\t1\t{name}\t{value:.6g}\t{_MAVLINK_INT32 if isinstance(value, int) else _MAVLINK_FLOAT}\n"
        for name, value, meaning, _, _ in px4_parameters(scenario, failsafe)
    )
    return {ARDUCOPTER_FILE: _heading(ARDUCOPTER) + "".join(ardupilot), PX4_FILE: _heading(PX4) + "".join(px4)}


def out_of_range(scenario: Scenario, failsafe: Failsafe) -> dict[str, list[str]]:
    """By autopilot, the parameters that pass its documented range."""
    both = {ARDUCOPTER: arducopter_parameters(scenario, failsafe), PX4: px4_parameters(scenario, failsafe)}
    return {
        autopilot: names
        for autopilot, parameters in both.items()
        if (names := [one.name for one in parameters if not one.least <= one.value <= one.most])
    }
