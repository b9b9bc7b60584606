"""This module holds the laws of 3GPP TR 38.901: the rural and urban macro cells, and the outdoor-to-indoor loss.

That loss is a wall's, the way through the rooms, and a random part. The TR gives it for links to masts. It has no term
for a steep path from a UAV, and none for rubble.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.schema.places import INDOOR, UserTraits
from ilacsim.scenarios.schema.settings import Radio

_BUILDING_M, _STREET_M = 5.0, 20.0
_LIGHT_M_PER_NS = 0.3
"""The TR rounds the speed of light to this."""
NEAREST_M = 10.0
LOS_SHADOWING_SPAN_M = 37.0
DELAY_SPAN_M = 50.0


class Geometry(NamedTuple):
    """This holds the horizontal and slant distances of links, and each antenna's height above its own ground."""

    across_m: Floats
    slant_m: Floats
    mast_m: Floats
    user_m: Floats


class PathLosses(NamedTuple):
    """This holds the median path loss in LoS and in NLoS, and the standard deviation of the shadowing in LoS."""

    los_db: Floats
    nlos_db: Floats
    los_shadowing_db: Floats


def _rural_near_db(slant_m: Floats, carrier_ghz: float) -> Floats:
    free_space_db = 20 * np.log10(40 * math.pi * slant_m * carrier_ghz / 3)
    clutter_db = min(0.03 * _BUILDING_M**1.72, 10) * np.log10(slant_m) - min(0.044 * _BUILDING_M**1.72, 14.77)
    return free_space_db + clutter_db + 0.002 * slant_m * math.log10(_BUILDING_M)


def _rural(links: Geometry, carrier_ghz: float) -> PathLosses:
    across_m, slant_m, mast_m, user_m = links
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


def _urban(links: Geometry, carrier_ghz: float) -> PathLosses:
    across_m, slant_m, mast_m, user_m = links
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
    law: Callable[[Geometry, float], PathLosses]
    los_probability: Callable[[Floats, Floats], Floats]
    """This gives the probability of LoS from the horizontal distance and the user's height, in metres."""
    nlos_shadowing_db: float
    nlos_shadowing_span_m: float
    sight_span_m: float
    delay_lg_s: float
    delay_lg_deviation: float
    mast_heights_m: tuple[float, float]
    user_heights_m: tuple[float, float]
    carriers_ghz: tuple[float, float]
    farthest_m: float = 5000.0

    def losses(self, links: Geometry, carrier_hz: float) -> PathLosses:
        """Return the median path losses of links.

        The formulas fail for an antenna at the ground, so one under their range counts as just within it.

        Parameters
        ----------
        links : Geometry
            Distances and heights in metres, which broadcast against each other.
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
        mast_m = np.maximum(links.mast_m, self.mast_heights_m[0])
        user_m = np.maximum(links.user_m, self.user_heights_m[0])
        held = np.broadcast_arrays(links.across_m, np.maximum(links.slant_m, 1), mast_m, user_m)
        return self.law(Geometry(*held), carrier_hz / 1e9)

    def delay_s(self, deviations: Floats) -> Floats:
        """Return how late the first path of an NLoS link is, which is log-normal.

        Parameters
        ----------
        deviations : ndarray
            Standard normal values.

        Returns
        -------
        ndarray
            The delay in seconds, in the same shape.

        References
        ----------
        3GPP TR 38.901, 7.6.9.
        """
        return 10 ** (self.delay_lg_s + self.delay_lg_deviation * deviations)

    def delay_moments(self, los_probability: Floats) -> tuple[Floats, Floats]:
        """Return the mean (s) and the variance (s²) of the first path's delay, which is 0 on a link in LoS."""
        spread = math.exp((self.delay_lg_deviation * math.log(10)) ** 2)
        nlos_mean_s = 10**self.delay_lg_s * math.sqrt(spread)
        mean_s = (1 - los_probability) * nlos_mean_s
        return mean_s, mean_s * nlos_mean_s * spread - mean_s**2


MACRO_CELLS = {
    "rma": MacroCell(
        name="RMa",
        law=_rural,
        los_probability=_rural_sight,
        nlos_shadowing_db=8.0,
        nlos_shadowing_span_m=120.0,
        sight_span_m=60.0,
        delay_lg_s=-8.33,
        delay_lg_deviation=0.26,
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
        delay_lg_s=-7.4,
        delay_lg_deviation=0.2,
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
