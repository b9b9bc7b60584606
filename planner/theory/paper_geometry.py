"""These are the paper's closed forms for one user and three stations, with its misprints corrected."""

import math
from dataclasses import dataclass

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.scenarios.model.radio.rates import USUAL_DEVICE, Devices, gain_for_rate
from ilacsim.scenarios.schema.settings import Radio


class DegenerateGeometryError(ValueError):
    """The closed form does not exist here; the message says why."""


@dataclass(frozen=True)
class Ellipse:
    """An ellipse is a region in a horizontal plane. `angle_rad` runs from east to the major axis."""

    centre_m: tuple[float, float]
    major_m: float
    minor_m: float
    angle_rad: float


@dataclass(frozen=True)
class Cone:
    """A cone holds the positions whose unit direction q from the apex has normal · q ≥ level."""

    apex_m: Floats
    normal: Floats
    level: float

    def contains(self, position_m: Floats) -> Bools:
        """Tell whether each position, of shape (3, ...), lies inside."""
        offset_m = (position_m.T - self.apex_m).T
        length_m = propagation.distance_m(offset_m)
        return (np.tensordot(self.normal, offset_m, 1) >= self.level * length_m) & (length_m > 0)

    @property
    def is_empty(self) -> bool:
        """Tell whether the requirement is past the limit of Proposition 1 or 3."""
        return self.level > math.hypot(*self.normal)

    def ellipse(self, altitude_m: float) -> Ellipse:
        """Cut the cone at an altitude, as Propositions 2 and 4 do."""
        rise_m = altitude_m - self.apex_m[2]
        if self.is_empty:
            raise DegenerateGeometryError("no direction meets the requirement")
        if self.level <= math.hypot(*self.normal[:2]):
            raise DegenerateGeometryError("the region is unbounded, because |ε̃| ≤ c3")
        if rise_m * self.normal[2] <= 0:
            raise DegenerateGeometryError("the cone opens away from this altitude")
        east, north, up = self.normal
        tilt = self.level**2 - east**2 - north**2
        opening = math.sqrt(max(float(self.normal @ self.normal) - self.level**2, 0.0))
        x_m, y_m = (self.apex_m[:2] + self.normal[:2] * up * rise_m / tilt).tolist()
        major_m, minor_m = abs(rise_m) * self.level * opening / tilt, abs(rise_m) * opening / math.sqrt(tilt)
        return Ellipse((x_m, y_m), major_m, minor_m, angle_rad=math.atan2(north, east) % math.pi)


class StationGeometry:
    """This class holds the paper's constants α, c1, c2, c3, D1 and D2 for one user and three stations.

    Parameters
    ----------
    user_m : ndarray, shape (3,)
        The user's east, north and height, in metres.
    station_m : ndarray, shape (3, 3)
        The same for the stations, one in each column.
    variance_m2 : ndarray, shape (3,)
        The variance of the range to each station, in m².

    Raises
    ------
    DegenerateGeometryError
        If a station is not heard, stands at the user, or lies in the same direction as another.

    References
    ----------
    The paper, "Geometric Characterization of Localization Constraints".
    """

    def __init__(self, user_m: Floats, station_m: Floats, variance_m2: Floats) -> None:
        offset_m = station_m - user_m[:, None]
        length_m = propagation.distance_m(offset_m)
        if len(length_m) != 3 or not np.isfinite(variance_m2).all():
            raise DegenerateGeometryError("the closed form needs three stations that the user hears")
        if length_m.min() < 1e-6:
            raise DegenerateGeometryError("the user stands at a station, which then has no direction")
        first, second, third = (offset_m / length_m).T
        self.user_m = user_m
        self.alpha: Floats = np.cross(second - first, third - first)
        self.c1 = math.hypot(*self.alpha)
        self.c2 = float(self.alpha @ first)
        self.c3 = math.hypot(*self.alpha[:2])
        if self.c1 < 1e-12:
            raise DegenerateGeometryError("two stations lie in the same direction from the user")
        self.d1_m6 = float(variance_m2.prod())
        self.d2_m4 = float((variance_m2 * np.roll(variance_m2, 1)).sum())

    def jacobian_determinant(self, uav_m: Floats) -> Floats:
        """Return det(H), the determinant of the TDoA Jacobian, for UAVs of shape (3, ...)."""
        offset_m = (uav_m.T - self.user_m).T
        length_m = np.maximum(propagation.distance_m(offset_m), 1e-9)
        return np.tensordot(self.alpha, offset_m, 1) / length_m - self.c2

    def opt_d1(self, uav_m: Floats) -> Floats:
        """Return opt-D1 = det(H)²/D1 in m⁻⁶. It leaves out the UAV's own noise, and so always overstates opt-D."""
        return self.jacobian_determinant(uav_m) ** 2 / self.d1_m6

    def opt_d2(self, uav_m: Floats, uav_variance_m2: Floats) -> Floats:
        """Return opt-D2 = det(H)²/(D2 σ²) in m⁻⁶, which is opt-D where the UAV's noise σ² dominates."""
        return self.jacobian_determinant(uav_m) ** 2 / (self.d2_m4 * uav_variance_m2)

    def opt_d1_excess(self, uav_variance_m2: Floats) -> Floats:
        """Return opt-D1 / opt-D − 1. Lemma 1 is the condition under which this vanishes."""
        return self.d2_m4 * uav_variance_m2 / self.d1_m6

    @property
    def feasibility_limits(self) -> tuple[float, float]:
        """Return the largest opt-D1 with det(H) ≥ 0 (Proposition 1), and with det(H) < 0 (Proposition 3)."""
        return (self.c1 - self.c2) ** 2 / self.d1_m6, (self.c1 + self.c2) ** 2 / self.d1_m6

    def cones(self, opt_d: float) -> tuple[Cone, Cone]:
        """Return the cones of directions that reach `opt_d`, for det(H) ≥ 0 and for det(H) < 0."""
        root = math.sqrt(self.d1_m6 * opt_d)
        return Cone(self.user_m, self.alpha, root + self.c2), Cone(self.user_m, -self.alpha, root - self.c2)

    def corollary_range(self) -> tuple[float, float]:
        """Return the part of Corollary 1's range of opt-D that gives an ellipse above the user.

        As printed, the range may pass the feasibility limit of the upward cone, or name the downward one.
        """
        low, high = (self.c3 - abs(self.c2)) ** 2 / self.d1_m6, (self.c3 + abs(self.c2)) ** 2 / self.d1_m6
        upward_limit = self.feasibility_limits[int(self.alpha[2] < 0)]
        if self.c2 * self.alpha[2] < 0:
            raise DegenerateGeometryError("the corollary's cone opens downward")
        if low >= upward_limit:
            raise DegenerateGeometryError("the corollary's whole range is past the feasibility limit")
        return low, min(high, upward_limit)

    def region(self, opt_d: float, position_m: Floats) -> Bools:
        """Mark the positions that reach `opt_d`. They lie in a cone, whose cut at each altitude is the ellipse."""
        first, second = self.cones(opt_d)
        return first.contains(position_m) | second.contains(position_m)


def _range_m(radio: Radio, needed_gain: Floats, power_factor: float, exponent: float) -> float:
    return float((power_factor / (propagation.reference_loss(radio) * needed_gain)) ** (1 / exponent))


def rate_circle_radius_m(radio: Radio, rate_bps: float, rise_m: float, device: Devices = USUAL_DEVICE) -> float:
    """Return the radius within which a UAV surely gives a rate.

    Parameters
    ----------
    radio : Radio
        The air link's law, and the user's power and bandwidth.
    rate_bps : float
        The uplink rate, in bit/s.
    rise_m : float
        The UAV's height above the user, in metres.
    device : mapping or record, optional
        The user's own power and width of carrier, over the radio's.

    Returns
    -------
    float
        The horizontal radius round the user, in metres.

    Raises
    ------
    DegenerateGeometryError
        If no position at this height surely gives the rate.

    References
    ----------
    The paper, Proposition 5.
    """
    model, needed_gain = LinkModel(radio), gain_for_rate(radio, np.array(rate_bps), device)
    best_factor = max(model.air_sight.los_factor, model.air_sight.nlos_factor)
    farthest_m = _range_m(radio, needed_gain, best_factor, radio.air_exponent)
    if abs(rise_m) <= farthest_m:
        edge_and_centre = model.flat_air_at_one_metre(np.array([abs(rise_m) / farthest_m, 1.0]))
        least = model.air_sight.factor(edge_and_centre.los_probability).min()
        sure_m = _range_m(radio, needed_gain, float(least), radio.air_exponent)
        if abs(rise_m) <= sure_m:
            return math.sqrt(sure_m**2 - rise_m**2)
    raise DegenerateGeometryError("the rate is out of reach at this altitude")


def station_coverage_m(radio: Radio, rate_bps: float) -> float:
    """Return the distance within which a station gives a rate at the outage tolerance.

    Parameters
    ----------
    radio : Radio
        The ground link's law, and the user's power and bandwidth.
    rate_bps : float
        The uplink rate, in bit/s.

    Returns
    -------
    float
        The straight-line distance, in metres.

    References
    ----------
    The paper, "Communication Model", whose ground rate is solved here for the distance.
    """
    needed_gain = gain_for_rate(radio, np.array(rate_bps))
    return _range_m(radio, needed_gain, propagation.fading_quantile(radio), radio.ground_exponent)
