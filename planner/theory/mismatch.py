"""This module holds the statistics of a link, and what an estimator gets wrong about them in another world.

Such an estimator weights each range by the variance that it believes in, and takes off the delays that it believes in.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.ranging.trials import BIAS_M, POWER, STATED_M2, LinkErrors, RangeErrors

Statistics = NDArray[Any]

STATISTICS = np.dtype([
    ("los_snr", float), ("nlos_snr", float), ("los_probability", float),
    ("los_shadowing_db", float), ("nlos_shadowing_db", float), ("wall_db", float),
    ("airborne", bool), ("blocked", bool),
    ("steady_m2", float),  # Variance that no fade changes: clocks, positions, the paper's NLoS term, the map.
    ("late_m", float), ("late_m2", float),  # Mean and variance of the late first path.
    ("lasting_m2", float),  # Of a mast's position and its clock's offset: one draw for the whole run.
    # In another world: what the estimator states beyond the true variance, the delay that it leaves in, and the
    # mean SNR under which it takes a direct path for none.
    ("overstated_m2", float), ("bias_m", float), ("least_direct_snr", float),
    ("interference_snr", float), ("interference_spread", float),  # From other anchors: the median, and nepers round it.
], align=True)  # fmt: skip


def statistics_of(links: MeanLinks, snr_per_gain: float, error_m2: float, airborne: bool) -> Statistics:
    """Collect what a prediction needs to know of each link, in a structured array of the links' shape."""
    table = np.zeros(links.path_gain.shape, STATISTICS)
    table["los_snr"] = links.gain_at(1.0) * snr_per_gain
    table["nlos_snr"] = links.gain_at(0.0) * snr_per_gain
    table["los_probability"] = links.los_probability
    table["los_shadowing_db"] = links.los_shadowing_db
    table["nlos_shadowing_db"] = links.nlos_shadowing_db
    table["wall_db"] = links.wall_db
    table["airborne"] = airborne
    table["blocked"] = links.terrain.blocked
    table["steady_m2"] = error_m2 + links.terrain.map_variance_m2()
    return table


def direct_share(links: MeanLinks) -> Floats:
    """Return the share of time in which air links have their direct path."""
    return links.los_probability * ~links.terrain.blocked


def misjudge(statistics: Statistics, links: MeanLinks, told: MeanLinks, told_m2: Floats | float) -> None:
    """Fill in what the estimator gets wrong if it believes in the `told` links, and in the variance `told_m2`."""
    true_m2 = statistics["steady_m2"] + statistics["late_m2"] + statistics["lasting_m2"]
    statistics["overstated_m2"] = told_m2 + told.terrain.map_variance_m2() - true_m2
    statistics["bias_m"] = links.terrain.excess_m - told.terrain.excess_m + statistics["late_m"]


_UNSURE_DB = 1.5
"""Without shadowing, a receiver knows a link's level against that of a line of sight about this well."""


def least_direct_snr(told: MeanLinks, snr_per_gain: float) -> Floats:
    """Return the SNR under which an NB-IoT receiver takes an air link for one without a line of sight."""
    nlos_db = min(10 * np.log10(told.sight.nlos_factor / told.sight.los_factor), -0.1)
    odds = logit(np.clip(told.los_probability, 0.01, 0.99))
    least_db = nlos_db / 2 + odds * (_UNSURE_DB**2 + told.common_shadowing_db**2) / nlos_db
    return told.gain_at(1.0) * snr_per_gain * 10 ** (least_db / 10)


def _strata(errors: RangeErrors, told: RangeErrors, shares: Floats) -> Floats:
    strata = errors.strata(shares).copy()
    (mean_m, _), (told_m, told_m2) = (each.expected(np.ones(()), strata[..., POWER]) for each in (errors, told))
    strata[..., STATED_M2], strata[..., BIAS_M] = told_m2, mean_m - told_m
    return strata


def misjudged_strata(errors: LinkErrors, told: LinkErrors, shares: Floats) -> Floats:
    """Return the strata of NB-IoT's kinds of link under the believed tables.

    The last kind is a direct path that is taken for none.
    """
    pairs = [*zip(errors, told, strict=True), (errors.air_in_los, told.air_in_nlos)]
    return np.array([_strata(actual, believed, shares) for actual, believed in pairs])
