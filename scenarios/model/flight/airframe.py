"""This module holds the laws of flight: a rotor's power, an autopilot's S-curve, and each leg's time and energy.

The wind is steady. The paper's UAV reaches any speed at once. One with inertia flies as an autopilot does: it takes off
slowly, stops at each corner, and lands more slowly still.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.schema.settings import Fleet, Wind

WEIGHT_N = 20.0
AIR_DENSITY_KG_M3 = 1.225
DISC_AREA_M2 = 0.503
TIP_SPEED_MPS = 120.0
SOLIDITY = 0.05
FUSELAGE_DRAG_RATIO = 0.6
INDUCED_CORRECTION = 0.1
PROFILE_DRAG = 0.012

_BLADE_MASS_KG_M = AIR_DENSITY_KG_M3 * SOLIDITY * DISC_AREA_M2
_INDUCED_SPEED_MPS = math.sqrt(WEIGHT_N / (2 * AIR_DENSITY_KG_M3 * DISC_AREA_M2))
_PROFILE_POWER_W = PROFILE_DRAG / 8 * _BLADE_MASS_KG_M * TIP_SPEED_MPS**3
_INDUCED_POWER_W = (1 + INDUCED_CORRECTION) * WEIGHT_N * _INDUCED_SPEED_MPS


def propulsion_power_w(speed_mps: float, climb_mps: float = 0.0) -> float:
    """Return the propulsion power of a rotary-wing UAV that weighs 20 N.

    It is the sum of the blades' profile power, the induced power and the fuselage's drag: 168 W in a hover.

    Parameters
    ----------
    speed_mps : float
        The horizontal airspeed, in m/s.
    climb_mps : float
        The rate of climb, in m/s. A climb adds the work against gravity, and a descent gives none back.

    Returns
    -------
    float
        The power in watts.

    References
    ----------
    Zeng, Xu and Zhang (2019) give the model of level flight. We took it and its constants at second hand.
    """
    ratio = speed_mps**2 / (2 * _INDUCED_SPEED_MPS**2)
    return (
        _PROFILE_POWER_W * (1 + 3 * speed_mps**2 / TIP_SPEED_MPS**2)
        + _INDUCED_POWER_W * math.sqrt(math.hypot(1, ratio) - ratio)
        + 0.5 * FUSELAGE_DRAG_RATIO * _BLADE_MASS_KG_M * speed_mps**3
        + WEIGHT_N * max(climb_mps, 0.0)
    )


JERK_MPS3 = 1.0
"""This is ArduCopter's default limit on jerk."""
_LONGEST_PIECE_S = 2.5
"""A curve is flown as pieces of steady speed, which stay within 3 m and 1 s of it."""


class Ramp(NamedTuple):
    """A ramp is the S-curve from rest to a speed. Stopping is its mirror image.

    With the jerk j, reaching the speed v at the acceleration a takes v/a + a/j if v ≥ a²/j, and else 2·√(v/j).

    Attributes
    ----------
    speed_mps : float
        The speed at the end, in m/s.
    acceleration_mps2 : float
        The limit on acceleration along the leg, in m/s².

    References
    ----------
    ArduCopter flies such curves between waypoints, and `JERK_MPS3` is its default.
    """

    speed_mps: float
    acceleration_mps2: float

    @classmethod
    def within(cls, length_m: float, speed_mps: float, acceleration_mps2: float) -> "Ramp":
        """Return the ramp to the highest speed, up to this one, from which there is room to stop on a leg."""
        if 2 * cls(speed_mps, acceleration_mps2).length_m <= length_m:
            return cls(speed_mps, acceleration_mps2)
        peak_mps = math.cbrt(length_m**2 * JERK_MPS3 / 4)
        knee_mps = acceleration_mps2**2 / JERK_MPS3
        if peak_mps > knee_mps:
            peak_mps = math.sqrt(knee_mps**2 / 4 + acceleration_mps2 * length_m) - knee_mps / 2
        return cls(peak_mps, acceleration_mps2)

    @property
    def _jerk_s(self) -> float:
        return min(self.acceleration_mps2 / JERK_MPS3, math.sqrt(self.speed_mps / JERK_MPS3))

    @property
    def duration_s(self) -> float:
        """Return the time that it takes to reach the speed from rest."""
        return self.speed_mps / (JERK_MPS3 * self._jerk_s) + self._jerk_s

    @property
    def length_m(self) -> float:
        """Return the distance that it takes to reach the speed from rest."""
        return self.speed_mps * self.duration_s / 2

    def _distance_m(self, time_s: float) -> float:
        left_s = self.duration_s - time_s
        if left_s < self._jerk_s:
            return self.length_m - self.speed_mps * left_s + JERK_MPS3 * left_s**3 / 6
        return JERK_MPS3 * (time_s**3 - max(time_s - self._jerk_s, 0.0) ** 3) / 6

    def speeding_up(self) -> list[tuple[float, float]]:
        """Return the seconds and metres since the start, at the end of each piece."""
        count = math.ceil(self.duration_s / _LONGEST_PIECE_S)
        times_s = (self.duration_s * piece / count for piece in range(1, count + 1))
        return [(time_s, self._distance_m(time_s)) for time_s in times_s]

    def stopping(self, start_s: float = 0.0, start_m: float = 0.0) -> Iterator[tuple[float, float]]:
        """Yield the seconds and metres at the end of each piece of braking that begins at a time and a distance."""
        end_s, end_m = start_s + self.duration_s, start_m + self.length_m
        return ((end_s - time_s, end_m - run_m) for time_s, run_m in reversed([(0.0, 0.0), *self.speeding_up()[:-1]]))


Position = tuple[float, float, float]
"""A position holds east, north and elevation, in metres."""

# ArduCopter's defaults.
TAKE_OFF_MPS, LANDING_MPS = 2.5, 0.5
NEAR_GROUND_M = 10.0
"""Taking off and landing are slow, so they end and begin at this height."""
STOP_S = 1
"""A UAV stops so long at each corner, because an autopilot cuts any corner at which it need not stop."""
_SETTLING_S = 0.3
"""With this, a leg's time is within a quarter of a second of ArduPilot's own."""
_SAME_PLACE_M = 1e-3
_SPEED_STEP_MPS = 0.1
"""A mission sets speeds in such steps, rounded down."""
LEAST_HEADWAY_MPS = 2.0
_SIDES_RAD = np.linspace(0, math.tau, 72, endpoint=False)
"""The design wind may blow towards any of these bearings."""


class Mark(NamedTuple):
    """A mark is a point of a leg. Between marks, the speed and the power are steady."""

    time_s: float
    share: float
    energy_wh: float


class Leg(NamedTuple):
    """A leg is a straight flight from rest to rest. The last of its marks is its end."""

    end: Position
    marks: tuple[Mark, ...]
    stop_s: int = 0


def _is_a_corner(before: Position, corner: Position, after: Position) -> bool:
    first_m, second_m = math.dist(before, corner), math.dist(corner, after)
    return min(first_m, second_m) > _SAME_PLACE_M and first_m + second_m > math.dist(before, after) + 1e-9


def _true_corners(route: Sequence[Position]) -> list[Position]:
    """Return a route without the corners that lie on a straight line, since each costs a stop."""
    corners = [route[0]]
    for corner, after in pairwise(route[1:]):
        if _is_a_corner(corners[-1], corner, after):
            corners.append(corner)
    return corners if route[-1] == corners[-1] else [*corners, route[-1]]


class Airframe:
    """An airframe gives the speeds and the power of a fleet's UAVs.

    Parameters
    ----------
    fleet : Fleet
        Its `hover_w` scales the rotor model of `propulsion_power_w`, and its `payload_w` is added.
    wind : Wind
        The steady wind in which every leg is flown.
    """

    def __init__(self, fleet: Fleet, wind: Wind) -> None:
        self.has_inertia = fleet.has_inertia
        self.speed_mps = fleet.speed_mps
        self.vertical_mps = min(fleet.climb_mps, fleet.speed_mps)
        self.take_off_mps = min(TAKE_OFF_MPS, self.vertical_mps)
        self.landing_mps = min(LANDING_MPS, self.vertical_mps)
        self._accelerations_mps2 = fleet.acceleration_mps2 or math.inf, fleet.vertical_acceleration_mps2 or math.inf
        self._scale = fleet.hover_w / propulsion_power_w(0) if fleet.hover_w else 1.0
        self._payload_w = fleet.payload_w
        from_rad = math.radians(wind.from_deg)
        self._wind_mps = -wind.speed_mps * math.sin(from_rad), -wind.speed_mps * math.cos(from_rad)
        self.hover_w = self.power_w(0.0, 0.0)
        self._climb_j_per_m = self.power_w(0, 0, 1) - self.hover_w
        self.design_wind_mps = max(min(fleet.design_wind_mps, self.speed_mps - LEAST_HEADWAY_MPS), 0.0)
        self._highest_w = self._scale * max(map(propulsion_power_w, (0, self.speed_mps))) + self._payload_w
        self._marks = lru_cache(maxsize=4096)(self._find_marks)

    def power_w(self, east_mps: float, north_mps: float, climb_mps: float = 0.0) -> float:
        """Return the power at a velocity over the ground.

        Gusts cost more than a steady wind saves, so wind never lowers the power.

        Parameters
        ----------
        east_mps, north_mps, climb_mps : float
            The velocity over the ground, in m/s.

        Returns
        -------
        float
            The power of the rotors and the payload, in watts.
        """
        airspeed_mps = math.hypot(east_mps - self._wind_mps[0], north_mps - self._wind_mps[1])
        speeds_mps = {airspeed_mps, math.hypot(east_mps, north_mps)}
        return self._scale * max(propulsion_power_w(speed, climb_mps) for speed in speeds_mps) + self._payload_w

    def ground_speed_mps(self, east_m: float, north_m: float) -> float:
        """Return the fastest ground speed in a direction. Neither it nor the airspeed passes the fleet's speed."""
        run_m = math.hypot(east_m, north_m)
        if not any(self._wind_mps) or run_m < _SAME_PLACE_M:
            return self.speed_mps
        wind_east, wind_north = self._wind_mps
        tail_mps = (wind_east * east_m + wind_north * north_m) / run_m
        cross_mps = (wind_east * north_m - wind_north * east_m) / run_m
        speed_mps = tail_mps + math.sqrt(self.speed_mps**2 - cross_mps**2)
        return min(math.floor(10 * speed_mps + 1e-6) / 10, self.speed_mps)  # As a mission sets it.

    def round_trip_j_per_m(self, bearing_rad: float) -> float:
        """Return the energy of cruising one metre on a bearing and one metre back, in the wind."""
        east, north = math.sin(bearing_rad), math.cos(bearing_rad)
        speeds_mps = (sign * self.ground_speed_mps(sign * east, sign * north) for sign in (1, -1))
        return sum(self.power_w(speed * east, speed * north) / abs(speed) for speed in speeds_mps)

    def in_design_wind_j(self, step_m: Position, duration_s: float) -> Floats:
        """Return the most energy that a leg takes in the design wind, for each side from which that may blow.

        `duration_s` is the leg's time in this airframe's own wind. In gusts no speed is cheaper than hovering.
        """
        run_m, climbing_s = math.hypot(*step_m[:2]), abs(step_m[2]) / self.vertical_mps
        off_rad = _SIDES_RAD - math.atan2(*step_m[:2])
        tail_mps, cross_mps = self.design_wind_mps * np.cos(off_rad), self.design_wind_mps * np.sin(off_rad)
        speed_mps = np.minimum(tail_mps + np.sqrt(self.speed_mps**2 - cross_mps**2) - _SPEED_STEP_MPS, self.speed_mps)
        own_s = max(run_m / self.ground_speed_mps(*step_m[:2]), climbing_s)
        later_s = np.maximum(run_m / speed_mps, climbing_s) - own_s
        return self._highest_w * (duration_s + later_s) + self._climb_j_per_m * max(step_m[2], 0)

    def design_round_trip_j(self, run_m: float, rise_m: float) -> float:
        """Return the energy of flying steadily along a slope and back, in the design wind from its worst side."""
        if not self.design_wind_mps:
            return 0.0
        steps_m = (0.0, run_m, rise_m), (0.0, -run_m, -rise_m)
        return float(np.max(sum(self.in_design_wind_j(step, self.steady_mark(step).time_s) for step in steps_m)))

    def _along(self, step_m: Position, level: float, vertical: float) -> float:
        """Return the limit along a leg, from a level and a vertical limit."""
        length_m, run_m, rise_m = math.hypot(*step_m), math.hypot(*step_m[:2]), abs(step_m[2])
        return min(
            level * (length_m / run_m) if run_m else math.inf, vertical * (length_m / rise_m) if rise_m else math.inf
        )

    def _power_along_w(self, step_m: Position, speed_mps: float) -> float:
        length_m = math.hypot(*step_m)
        return self.power_w(*(speed_mps * (axis_m / length_m) for axis_m in step_m))

    def steady_mark(self, step_m: Position) -> Mark:
        """Return the end of a leg that is flown at full speed throughout."""
        speed_mps = min(self.speed_mps, self._along(step_m, self.ground_speed_mps(*step_m[:2]), self.vertical_mps))
        duration_s = math.hypot(*step_m) / speed_mps
        return Mark(duration_s, 1.0, self._power_along_w(step_m, speed_mps) * duration_s / 3600)

    def _metered(self, step_m: Position, speed_mps: float, points: Iterable[tuple[float, float]]) -> Iterator[Mark]:
        """Turn points of seconds and metres into marks. While the speed changes, the power is at least a hover's."""
        length_m = math.hypot(*step_m)
        cruise_w = self._power_along_w((*step_m[:2], -abs(step_m[2])), speed_mps)
        climb_j = self._climb_j_per_m * max(step_m[2], 0)
        level_j = 0.0
        for (start_s, start_m), (end_s, end_m) in pairwise([(0.0, 0.0), *points]):
            is_cruising = math.isclose(end_m - start_m, speed_mps * (end_s - start_s))
            level_j += (cruise_w if is_cruising else max(cruise_w, self.hover_w)) * (end_s - start_s)
            yield Mark(end_s, end_m / length_m, (level_j + climb_j * end_m / length_m) / 3600)

    def _find_marks(self, step_m: Position, vertical_mps: float) -> tuple[Mark, ...]:
        length_m = math.hypot(*step_m)
        speed_mps = self._along(step_m, self.ground_speed_mps(*step_m[:2]), vertical_mps)
        ramp = Ramp.within(length_m, speed_mps, self._along(step_m, *self._accelerations_mps2))
        braking = length_m / ramp.speed_mps, length_m - ramp.length_m
        *slowing, (end_s, _) = ramp.stopping(*braking)
        cruise = [braking] if braking[0] > ramp.duration_s + 1e-3 else []
        points = [*ramp.speeding_up(), *cruise, *slowing, (end_s + _SETTLING_S, length_m)]
        return tuple(self._metered(step_m, ramp.speed_mps, points))

    def leg(self, start: Position, end: Position, kind: Literal["take-off", "flight", "landing"] = "flight") -> Leg:
        """Return the straight flight between two positions, with its time and energy.

        With inertia it follows the S-curve of `Ramp` from rest to rest. Its energy is `power_w` summed over time.

        Parameters
        ----------
        start, end : tuple of float
            Two different positions, as east, north and elevation in metres.
        kind : {"take-off", "flight", "landing"}
            With inertia, this chooses the vertical speed, and a "flight" ends in a stop.

        Returns
        -------
        Leg
            Its marks hold the seconds, the share of the length and the watt-hours since the start.
        """
        step_m = end[0] - start[0], end[1] - start[1], end[2] - start[2]
        if not self.has_inertia:
            return Leg(end, (self.steady_mark(step_m),))
        vertical_mps = {"take-off": self.take_off_mps, "flight": self.vertical_mps, "landing": self.landing_mps}[kind]
        return Leg(end, self._marks(step_m, vertical_mps), STOP_S if kind == "flight" else 0)

    def braking(self, start: Position, velocity_mps: Position) -> Leg:
        """Return the leg on which a UAV comes to rest straight ahead."""
        ramp = Ramp(math.hypot(*velocity_mps), self._along(velocity_mps, *self._accelerations_mps2))
        east_m, north_m, up_m = (axis_mps * ramp.duration_s / 2 for axis_mps in velocity_mps)
        marks = self._metered((east_m, north_m, up_m), ramp.speed_mps, ramp.stopping())
        return Leg((start[0] + east_m, start[1] + north_m, start[2] + up_m), tuple(marks))

    def legs(self, route: Sequence[Position], takes_off: bool, lands: bool) -> list[Leg]:
        """Return a route's legs. One that takes off begins straight up, and one that lands ends straight down."""
        if not self.has_inertia or len(route) < 2:
            return [self.leg(start, end) for start, end in pairwise(route) if start != end]
        corners = _true_corners(route)
        first, last = [], []
        if takes_off and len(corners) > 1:
            spot, lifted = corners[0], _near_the_ground(*corners[:2])
            first, corners[0] = [self.leg(spot, lifted, "take-off")], lifted
        if lands and len(corners) > 1:
            spot, lowered = corners[-1], _near_the_ground(corners[-1], corners[-2])
            last, corners[-1] = [self.leg(lowered, spot, "landing")], lowered
        return [*first, *(self.leg(start, end) for start, end in pairwise(corners) if start != end), *last]


def _near_the_ground(spot: Position, above: Position) -> Position:
    return above if above[2] - spot[2] < NEAR_GROUND_M + 0.5 else (*spot[:2], spot[2] + NEAR_GROUND_M)
