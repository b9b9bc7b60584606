"""A link's statistics are its states, their probabilities, and its ranging errors in each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.arrays import Floats
from scenarios.radio.link_model import MeanLinks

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
