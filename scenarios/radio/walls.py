"""This module gives the loss from outdoors to indoors: a wall, the way through the rooms, and a random part.

The TR gives it for links to masts. It has no term for a steep path from a UAV, and none for rubble.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.schema.places import INDOOR, UserTraits
from scenarios.schema.settings import Radio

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
