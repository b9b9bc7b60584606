"""This module holds the laws of 3GPP TR 38.901: macro cells, late paths, delay profiles and the outdoor-to-indoor loss.

That loss is a wall's, the way through the rooms, and a random part. The TR gives it for links to masts. It has no term
for a steep path from a UAV, and none for rubble.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.schema.places import INDOOR, UserTraits
from ilacsim.scenarios.schema.settings import Radio

_BUILDING_M, _STREET_M = 5.0, 20.0
_LIGHT_M_PER_NS = 0.3
"""The TR rounds the speed of light to this."""
NEAREST_M = 10.0
LOS_SHADOWING_SPAN_M = 37.0
DELAY_SPAN_M, LATEST_DEVIATIONS = 50.0, 2.326


class LatePath(NamedTuple):
    """The first path of a blocked link is longer than the straight line, by a log-normal amount.

    The TR sets no limit, and would make some paths a kilometre late, which nobody hears. So the latest 1 % are held.

    References
    ----------
    3GPP TR 38.901, 7.6.9 (v19.4).
    """

    median_m: Any = 0.0
    spread: Any = 0.0
    """This is the standard deviation of the natural logarithm. Each field is one number, or one for each link."""

    @classmethod
    def of_table(cls, mean_lg_s: float, deviation_lg: float) -> "LatePath":
        """Return the law of a column of the TR's table 7.6.9-1, which gives decimal logarithms of seconds."""
        return cls(_LIGHT_M_PER_NS * 10 ** (mean_lg_s + 9), math.log(10) * deviation_lg)

    def drawn_m(self, deviations: Floats) -> Floats:
        """Return the lateness in metres at these standard normal values."""
        return np.asarray(self.median_m * np.exp(self.spread * np.minimum(deviations, LATEST_DEVIATIONS)))

    def moments(self) -> tuple[Any, Any]:
        """Return the mean (m) and the variance (m²) of the lateness."""
        from scipy.special import ndtr  # Loading a scenario does without SciPy.

        most = LATEST_DEVIATIONS
        mean, square = (
            np.exp(spread**2 / 2) * ndtr(most - spread) + np.exp(spread * most) * ndtr(-most)
            for spread in (self.spread, 2 * self.spread)
        )
        return self.median_m * mean, self.median_m**2 * np.maximum(square - mean**2, 0)


_SMA, _UMI = LatePath.of_table(-7.702, 0.4), LatePath.of_table(-7.5, 0.5)
_CITY = _UMI._replace(median_m=14.0)
LATE_IN_THE_AIR = {"paper": _SMA, "suburban": _SMA, "urban": _UMI, "dense-urban": _CITY, "high-rise": _CITY}
"""The TR has no law for a link to a UAV, so its suburban cell (SMa) and street canyon (UMi) stand in.

A city's median is that of ray-traced links from UAVs into Munich's streets, which is half as much again as UMi's.
"""

TDL_PROFILES = {
    "TDL-A": (
        [0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242, 2.1718, 2.4942,
         2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586],
        [-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2, -10.8, -11.3, -12.7, -16.2,
         -18.3, -18.9, -16.6, -19.9, -29.7],
    ),
    "TDL-B": (
        [0, 0.1072, 0.2155, 0.2095, 0.287, 0.2986, 0.3752, 0.5055, 0.3681, 0.3697, 0.57, 0.5283, 1.1021, 1.2756,
         1.5474, 1.7842, 2.0169, 2.8294, 3.0219, 3.6187, 4.1067, 4.279, 4.7834],
        [0, -2.2, -4, -3.2, -9.8, -1.2, -3.4, -5.2, -7.6, -3, -8.9, -9, -4.8, -5.7, -7.5, -1.9, -7.6, -12.2, -9.8,
         -11.4, -14.9, -9.2, -11.3],
    ),
    "TDL-C": (
        [0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.656, 0.6584, 0.7935, 0.8213, 0.9336, 1.2285, 1.3083,
         2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427, 8.6523],
        [-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1, -5.1, -6.8, -8.7, -13.2, -13.9, -13.9,
         -15.8, -17.1, -16, -15.7, -21.6, -22.8],
    ),
}  # fmt: skip
"""Tables 7.7.2-1 to 7.7.2-3 give these taps of a blocked link: delays over the RMS delay spread, and powers in dB."""


class PathLosses(NamedTuple):
    """This holds the median path loss in LoS and in NLoS, and the standard deviation of the shadowing in LoS."""

    los_db: Floats
    nlos_db: Floats
    los_shadowing_db: Floats


def _rural_near_db(slant_m: Floats, carrier_ghz: float) -> Floats:
    free_space_db = 20 * np.log10(40 * math.pi * slant_m * carrier_ghz / 3)
    clutter_db = min(0.03 * _BUILDING_M**1.72, 10) * np.log10(slant_m) - min(0.044 * _BUILDING_M**1.72, 14.77)
    return free_space_db + clutter_db + 0.002 * slant_m * math.log10(_BUILDING_M)


def _rural(across_m: Floats, slant_m: Floats, mast_m: Floats, user_m: Floats, carrier_ghz: float) -> PathLosses:
    breakpoint_m = math.tau * mast_m * user_m * carrier_ghz / _LIGHT_M_PER_NS
    is_near = across_m <= breakpoint_m
    far_db = _rural_near_db(breakpoint_m, carrier_ghz) + 40 * np.log10(slant_m / breakpoint_m)
    los_db = np.where(is_near, _rural_near_db(slant_m, carrier_ghz), far_db)
    town_db = 161.04 - 7.1 * math.log10(_STREET_M) + 7.5 * math.log10(_BUILDING_M) + 20 * math.log10(carrier_ghz)
    mast_db = (24.37 - 3.7 * (_BUILDING_M / mast_m) ** 2) * np.log10(mast_m)
    distance_db = (43.42 - 3.1 * np.log10(mast_m)) * (np.log10(slant_m) - 3)
    user_db = 3.2 * np.log10(11.75 * user_m) ** 2 - 4.97
    nlos_db = np.maximum(los_db, town_db - mast_db + distance_db - user_db)
    return PathLosses(los_db, nlos_db, np.where(is_near, 4.0, 6.0))


def _rural_sight(across_m: Floats, _user_m: Floats) -> Floats:
    return np.minimum(np.exp((NEAREST_M - across_m) / 1000), 1)


def _urban(across_m: Floats, slant_m: Floats, mast_m: Floats, user_m: Floats, carrier_ghz: float) -> PathLosses:
    breakpoint_m = 4 * (mast_m - 1) * (user_m - 1) * carrier_ghz / _LIGHT_M_PER_NS
    carrier_db = 20 * math.log10(carrier_ghz)
    far_db = 40 * np.log10(slant_m) - 9 * np.log10(breakpoint_m**2 + (mast_m - user_m) ** 2)
    los_db = 28 + carrier_db + np.where(across_m <= breakpoint_m, 22 * np.log10(slant_m), far_db)
    nlos_db = np.maximum(los_db, 13.54 + 39.08 * np.log10(slant_m) + carrier_db - 0.6 * (user_m - 1.5))
    return PathLosses(los_db, nlos_db, np.full(los_db.shape, 4.0))


def _urban_sight(across_m: Floats, user_m: Floats) -> Floats:
    near_share = 18 / np.maximum(across_m, 18)
    upstairs = 1.25 * (np.maximum(user_m - 13, 0) / 10) ** 1.5 * (across_m / 100) ** 3 * np.exp(-across_m / 150)
    return np.minimum((near_share + (1 - near_share) * np.exp(-across_m / 63)) * (1 + upstairs), 1)


@dataclass(frozen=True)
class MacroCell:
    """A macro cell is one of the TR's scenarios. A span is the distance over which a correlation falls to 1/e."""

    name: str
    law: Callable[[Floats, Floats, Floats, Floats, float], PathLosses]
    los_probability: Callable[[Floats, Floats], Floats]
    """This gives the probability of LoS from the horizontal distance and the user's height, in metres."""
    nlos_shadowing_db: float
    nlos_shadowing_span_m: float
    sight_span_m: float
    late: LatePath
    mast_heights_m: tuple[float, float]
    user_heights_m: tuple[float, float]
    carriers_ghz: tuple[float, float]
    farthest_m: float = 5000.0

    def losses(
        self, across_m: Floats, slant_m: Floats, mast_m: Floats, user_m: Floats, carrier_hz: float
    ) -> PathLosses:
        """Return the median path losses of links.

        The formulas fail for an antenna at the ground, so one under their range counts as just within it.

        Parameters
        ----------
        across_m, slant_m : ndarray
            The horizontal and the slant distance, in metres.
        mast_m, user_m : ndarray
            Each antenna's height above its own ground, in metres. All four broadcast against each other.
        carrier_hz : float
            The carrier frequency.

        Returns
        -------
        PathLosses
            Values in dB, in the broadcast shape.

        References
        ----------
        3GPP TR 38.901, scenarios RMa and UMa.
        """
        mast_m, user_m = np.maximum(mast_m, self.mast_heights_m[0]), np.maximum(user_m, self.user_heights_m[0])
        across_m, slant_m, mast_m, user_m = np.broadcast_arrays(across_m, np.maximum(slant_m, 1), mast_m, user_m)
        return self.law(across_m, slant_m, mast_m, user_m, carrier_hz / 1e9)


MACRO_CELLS = {
    "rma": MacroCell(
        name="RMa",
        law=_rural,
        los_probability=_rural_sight,
        nlos_shadowing_db=8.0,
        nlos_shadowing_span_m=120.0,
        sight_span_m=60.0,
        late=LatePath.of_table(-8.33, 0.26),
        mast_heights_m=(10, 150),
        user_heights_m=(1, 10),
        carriers_ghz=(0.5, 30),
    ),
    "uma": MacroCell(
        name="UMa",
        law=_urban,
        los_probability=_urban_sight,
        nlos_shadowing_db=6.0,
        nlos_shadowing_span_m=50.0,
        sight_span_m=50.0,
        late=LatePath.of_table(-7.4, 0.2),
        mast_heights_m=(10, 50),
        user_heights_m=(1.5, 22.5),
        carriers_ghz=(0.5, 100),
    ),
}


_DB_PER_M = 0.5


def indoor_codes(places: Sequence[UserTraits]) -> Ints:
    """Return each user's `indoor` as its index in INDOOR."""
    return np.array([INDOOR.index(place.indoor) for place in places], int)


def _wall_db(window_share: float, window_db: float, concrete_db: float) -> float:
    passing = window_share * 10 ** (-window_db / 10) + (1 - window_share) * 10 ** (-concrete_db / 10)
    return float(5 - 10 * np.log10(passing))


class Walls(NamedTuple):
    """These are the parameters of the outdoor-to-indoor loss.

    Each array is in the order of INDOOR: outdoors, the TR's low-loss model, and its high-loss model.

    References
    ----------
    3GPP TR 38.901, 7.4.3 (v19.4).
    """

    wall_db: Floats
    scatter_db: Floats
    deepest_m: Floats
    """The depth indoors is the smaller of two uniform draws up to this."""

    @classmethod
    def of(cls, radio: Radio) -> "Walls":
        """Return the walls at the scenario's carrier frequency."""
        carrier_ghz = radio.carrier_hz / 1e9
        concrete_db = 5 + 4 * carrier_ghz
        light_db = _wall_db(0.3, 2 + 0.2 * carrier_ghz, concrete_db)
        heavy_db = _wall_db(0.7, 25.4 + 0.11 * carrier_ghz, concrete_db)
        deepest_m = 10.0 if radio.ground_model == "rma" else 25.0
        return cls(np.array([0, light_db, heavy_db]), np.array([0, 4.4, 6.5]), np.array([0, deepest_m, deepest_m]))

    @property
    def mean_db(self) -> Floats:
        """Return the mean of the whole loss over people, for each kind of building."""
        return self.wall_db + _DB_PER_M * self.deepest_m / 3

    @property
    def deviation_db(self) -> Floats:
        """Return the standard deviation of the whole loss over people, for each kind of building."""
        return np.sqrt(self.scatter_db**2 + (_DB_PER_M * self.deepest_m) ** 2 / 18)

    def loss_db(self, indoor: Ints, depth_share: Floats, scatter: Floats) -> Floats:
        """Return the outdoor-to-indoor loss of some people.

        Parameters
        ----------
        indoor : ndarray of int
            Each person's index in INDOOR.
        depth_share : ndarray
            How far indoors each is, as a share of the greatest depth.
        scatter : ndarray
            Standard normal values for the random part.

        Returns
        -------
        ndarray
            The loss in dB, in the broadcast shape.
        """
        depth_m = depth_share * self.deepest_m[indoor]
        return self.wall_db[indoor] + _DB_PER_M * depth_m + scatter * self.scatter_db[indoor]
