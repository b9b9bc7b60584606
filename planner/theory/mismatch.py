"""This module holds the statistics of a link, and what an estimator gets wrong about them in another world.

Such an estimator weights each range by the variance that it believes in, and takes off the delays that it believes in.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.radio.expectation import Expectation
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.ranging.trials import BIAS_M, POWER, STATED_M2, LinkErrors, RangeErrors

Statistics = NDArray[Any]

STATISTICS = np.dtype([
    ("los_snr", float), ("nlos_snr", float), ("los_probability", float),
    ("los_shadowing_db", float), ("nlos_shadowing_db", float), ("wall_db", float),
    ("airborne", bool), ("blocked", bool), ("los_is_static", bool),
    ("steady_m2", float),  # Variance that no fade changes: clocks, positions, the paper's NLoS term, the map.
    ("late_median_m", float), ("late_spread", float), ("late_m", float), ("late_m2", float),  # Of a blocked link.
    # The estimator's `Expectation`, with its odds at the link's median gain in each state.
    ("los_odds", float), ("nlos_odds", float), ("odds_slope", float), ("told_late_m", float), ("told_late_m2", float),
    ("lasting_m2", float),  # Of a mast's position and its clock's offset: one draw for the whole run.
    # In another world: what the estimator states beyond the true variance, and the delay that it leaves in.
    ("overstated_m2", float), ("bias_m", float),
    ("interference_snr", float), ("interference_spread", float),  # From other anchors: the median, and nepers round it.
], align=True)  # fmt: skip


def statistics_of(links: MeanLinks, snr_per_gain: Floats | float, error_m2: float, airborne: bool) -> Statistics:
    """Collect what a prediction needs to know of each link, in a structured array of the links' shape."""
    table = np.zeros(links.path_gain.shape, STATISTICS)
    table["los_snr"] = links.gain_at(1.0) * snr_per_gain
    table["nlos_snr"] = links.gain_at(0.0) * snr_per_gain
    for name in ("los_probability", "los_is_static", "los_shadowing_db", "nlos_shadowing_db", "wall_db"):
        table[name] = getattr(links, name)
    table["airborne"] = airborne
    table["blocked"] = links.terrain.blocked
    table["steady_m2"] = error_m2 + links.terrain.map_variance_m2()
    return table


def add_late_paths(statistics: Statistics, links: MeanLinks, expected: Expectation) -> None:
    """Fill in how late the links are when they are blocked, and what the estimator expects of that."""
    statistics["late_median_m"], statistics["late_spread"] = links.late
    statistics["late_m"], statistics["late_m2"] = links.late.moments()
    statistics["los_odds"], statistics["nlos_odds"] = (expected.log_odds_at(links.gain_at(los)) for los in (1.0, 0.0))
    statistics["odds_slope"] = expected.slope
    statistics["told_late_m"], statistics["told_late_m2"] = expected.late_m, expected.late_m2


def misjudge(statistics: Statistics, links: MeanLinks, told: MeanLinks, told_m2: Floats | float) -> None:
    """Fill in what the estimator gets wrong if it believes in the `told` links, and in the variance `told_m2`."""
    true_m2 = statistics["steady_m2"] + statistics["lasting_m2"]
    statistics["overstated_m2"] = told_m2 + told.terrain.map_variance_m2() - true_m2
    statistics["bias_m"] = links.terrain.excess_m - told.terrain.excess_m


def _strata(errors: RangeErrors, told: RangeErrors, shares: Floats) -> Floats:
    strata = errors.strata(shares).copy()
    told_m, told_m2 = told.calibrated(errors.levels_snr[:, None], strata[..., POWER], strata[..., STATED_M2])
    strata[..., STATED_M2] = told_m2
    strata[..., BIAS_M] -= told_m
    return strata


def calibrated_strata(errors: LinkErrors, told: LinkErrors, shares: Floats) -> Floats:
    """Return the strata of each kind of link, as the believed tables weight them and with the bias that they leave.

    The last kind is a direct path that is taken for none.
    """
    pairs = [*zip(errors, told, strict=True), (errors.air_in_los, told.air_in_nlos)]
    return np.array([_strata(actual, believed, shares) for actual, believed in pairs])
