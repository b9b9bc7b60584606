"""An autopilot gets up to speed and stops again under limits on acceleration and jerk."""

import math
from collections.abc import Iterator
from typing import NamedTuple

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

    def _pieces(self) -> list[tuple[float, float]]:
        count = math.ceil(self.duration_s / _LONGEST_PIECE_S)
        times_s = (self.duration_s * piece / count for piece in range(count + 1))
        return [(time_s, self._distance_m(time_s)) for time_s in times_s]

    def speeding_up(self) -> list[tuple[float, float]]:
        """Return the seconds and metres since the start, at the end of each piece."""
        return self._pieces()[1:]

    def stopping(self, start_s: float = 0.0, start_m: float = 0.0) -> Iterator[tuple[float, float]]:
        """Yield the seconds and metres at the end of each piece of braking that begins at a time and a distance."""
        end_s, end_m = start_s + self.duration_s, start_m + self.length_m
        return ((end_s - time_s, end_m - distance_m) for time_s, distance_m in reversed(self._pieces()[:-1]))
