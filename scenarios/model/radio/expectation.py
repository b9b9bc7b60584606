"""This module says what an estimator expects of a link whose state it cannot see.

The estimator of a run and the planner's predictions both ask here, so that the planner predicts that very estimator.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.link_model import LinkModel, MeanLinks
from ilacsim.scenarios.model.terrain.ground import USUAL_HEIGHT_M

RSRP_ERROR_DB = 1.0
"""A receiver knows a link's mean power, its RSRP, this well."""
NEPERS_PER_DB = math.log(10) / 10
_SUREST = 0.99
"""The law of the elevation alone makes an estimator no surer than this of an air link's state."""


def late_moments(sight: Any, mean_m: Any, variance_m2: Any) -> tuple[Any, Any]:
    """Return the mean and the variance of a link's lateness, from its chance of sight and those of a blocked link."""
    return (1 - sight) * mean_m, (1 - sight) * (variance_m2 + sight * mean_m * mean_m)


class Expectation(NamedTuple):
    """An expectation gives the chance that a link is in sight, and how late its first path is if it is not."""

    los_gain: Floats | float
    """The link would have this median gain in sight. The terrain is left out, as the user's position is not known."""
    log_odds: Floats
    """These are the logarithmic odds for sight, if the link has just that gain."""
    slope: Floats | float
    """The odds grow by this for each neper of gain."""
    late_m: float
    late_m2: float
    """These two are the mean and the variance of a blocked link's lateness."""

    @classmethod
    def by_the_map(cls, links: MeanLinks) -> "Expectation":
        """Return what is expected of links among mapped buildings, where the map accounts for any lateness."""
        return cls(1.0, logit(np.asarray(links.los_probability)), 0.0, 0.0, 0.0)

    @classmethod
    def of_ground(cls, model: LinkModel, user_m: Floats, station_m: Floats) -> "Expectation":
        """Return what is expected of links to stations, which goes by their length alone."""
        if model.terrain.has_buildings:
            return cls.by_the_map(model.ground(user_m, station_m))
        across_m = np.hypot(*(station_m[:2] - user_m[:2]))
        if cell := model.macro_cell:
            return cls(1.0, logit(cell.los_probability(across_m, np.array(USUAL_HEIGHT_M))), 0.0, *cell.late.moments())
        return cls(1.0, np.full(across_m.shape, np.inf), 0.0, 0.0, 0.0)

    @classmethod
    def of_air(
        cls, model: LinkModel, user_m: Floats, uav_m: Floats, indoor: Ints | int, prior_error_m: float
    ) -> "Expectation":
        """Return what is expected of links to UAVs. A blocked one is much weaker, so its power betrays it.

        This is Bayes' rule for two Gaussians in decibels, whose spread is that of the shadowing, the wall, the RSRP,
        and the distance from a user who is only known to within `prior_error_m`.
        """
        if model.terrain.has_buildings:
            return cls.by_the_map(model.air(user_m, uav_m))
        offset_m = uav_m - user_m
        length_m = np.maximum(propagation.distance_m(offset_m), 1)
        links = model.flat_air_at_one_metre(propagation.elevation_sine(offset_m, length_m), indoor)
        los_gain = links.gain_at(1.0) * length_m**-model.radio.air_exponent / model.own_loss(user_m, uav_m)
        variance = NEPERS_PER_DB**2 * (RSRP_ERROR_DB**2 + links.common_shadowing_db**2)
        step = math.log(model.air_sight.los_factor / model.air_sight.nlos_factor)
        slope = step / (variance + (2 * prior_error_m / length_m) ** 2)
        before = logit(np.clip(links.los_probability, 1 - _SUREST, _SUREST))
        return cls(los_gain, before + slope * step / 2, slope, *links.late.moments())

    def log_odds_at(self, gain: Floats) -> Floats:
        """Return the logarithmic odds that links of this mean power gain are in sight."""
        return self.log_odds + self.slope * np.log(gain / self.los_gain + 1e-30)

    def sight(self, gain: Floats) -> Floats:
        """Return the chance that links of this mean power gain are in sight."""
        return expit(self.log_odds_at(gain))
