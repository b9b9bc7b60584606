"""The loss from outdoors to indoors, by TR 38.901, 7.4.3 (v19.4): a wall, the way through the rooms, and a scatter.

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
    """Each place's `indoor`, as its position in INDOOR."""
    return np.array([INDOOR.index(place.indoor) for place in places], int)


def _wall_db(window_share: float, window_db: float, concrete_db: float) -> float:
    passing = window_share * 10 ** (-window_db / 10) + (1 - window_share) * 10 ** (-concrete_db / 10)
    return float(5 - 10 * np.log10(passing))


class Walls(NamedTuple):
    """Each array is in the order of INDOOR: outdoors, the TR's low-loss model, and its high-loss model."""

    wall_db: Floats
    scatter_db: Floats
    deepest_m: Floats
    """The depth indoors is the smaller of two uniform draws up to this."""

    @classmethod
    def of(cls, radio: Radio) -> "Walls":
        """At the scenario's carrier."""
        carrier_ghz = radio.carrier_hz / 1e9
        concrete_db = 5 + 4 * carrier_ghz
        light_db = _wall_db(0.3, 2 + 0.2 * carrier_ghz, concrete_db)
        heavy_db = _wall_db(0.7, 25.4 + 0.11 * carrier_ghz, concrete_db)
        deepest_m = 10.0 if radio.ground_model == "rma" else 25.0
        return cls(np.array([0, light_db, heavy_db]), np.array([0, 4.4, 6.5]), np.array([0, deepest_m, deepest_m]))

    @property
    def mean_db(self) -> Floats:
        """Of the whole loss, over people."""
        return self.wall_db + _DB_PER_M * self.deepest_m / 3

    @property
    def deviation_db(self) -> Floats:
        """Of the whole loss, over people."""
        return np.asarray(np.sqrt(self.scatter_db**2 + (_DB_PER_M * self.deepest_m) ** 2 / 18))

    def loss_db(self, indoor: Ints, depth_share: Floats, scatter: Floats) -> Floats:
        """Of people who are this share of the greatest depth indoors, at standard normal values of the scatter."""
        depth_m = depth_share * self.deepest_m[indoor]
        return np.asarray(self.wall_db[indoor] + _DB_PER_M * depth_m + scatter * self.scatter_db[indoor])
