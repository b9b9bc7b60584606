"""This module gives the terms of a run's times of arrival."""

import math

import numpy as np

from analysis.validation.rates import LEAST_SNR_DB, air_gain_moments
from analysis.validation.reading import Chunk
from analysis.validation.sums import Sums
from scenarios.arrays import Floats
from scenarios.radio.link_model import LosFactors
from scenarios.schema.scenario import Scenario

TOA_COLUMNS = ["user", "anchor", "heard", "error_m", "predicted_sigma_m", "ideal", "above_threshold"]
OTHER_TOA_COLUMNS = [
    "snr_db", "budget_snr_db", "los_probability", "blocked", "terrain_delay_m",
    "mean_snr_db", "undisturbed", "multipath_bias_m", "multipath_sigma_m", "late_m",
]  # fmt: skip
"""Only some runs have these columns."""


class ToaStatistics:
    """This holds the sums of the ToAs by anchor, stations first, and some of them by user."""

    def __init__(self, scenario: Scenario, sight: LosFactors, anchors: int) -> None:
        self._sight, self._radio = sight, scenario.radio
        self.kinds = {"ground": slice(len(scenario.stations)), "air": slice(len(scenario.stations), None)}
        self.by_user, self.by_anchor = Sums(len(scenario.users)), Sums(anchors)
        """These are of the links to which ψ/SNR applies, with each error scaled by its predicted deviation."""
        self.with_multipath, self.links, self.ground_snr, self.air_snr = (Sums(anchors) for _ in range(4))

    def add(self, rows: Chunk) -> None:
        """Add more rows of toas.parquet."""
        anchor, heard, is_strong = rows["anchor"], rows["heard"], rows["heard"] & rows["above_threshold"]
        sigma_m, error_m = rows["predicted_sigma_m"].astype(float), rows["error_m"].astype(float)
        unexplained_m = error_m - rows.get("terrain_delay_m", 0) - rows.get("late_m", 0)
        scaled = unexplained_m / sigma_m
        terms = {"error": scaled, "square": scaled**2, "per_m": 1 / sigma_m}
        self.by_user.add(rows["user"], is_strong & rows["ideal"], samples=1, **terms)
        self.by_anchor.add(anchor, is_strong & rows["ideal"], samples=1, **terms)
        self.links.add(anchor, heard, heard=1, error_m=error_m, square_m2=error_m**2, predicted_m2=sigma_m**2)
        self.links.add(anchor, heard, blocked=rows.get("blocked", 0))
        self.links.add(anchor, ~heard, not_heard=1)
        self._add_snrs(rows)
        if "multipath_sigma_m" in rows:
            square = (unexplained_m - rows["multipath_bias_m"]) ** 2
            square /= sigma_m**2 + rows["multipath_sigma_m"].astype(float) ** 2
            with_paths = is_strong & rows["undisturbed"] & ~rows["ideal"]
            self.with_multipath.add(anchor, with_paths, samples=1, square=square, within=square <= 1)

    def _add_snrs(self, rows: Chunk) -> None:
        """Add each link's SNR, heard or not, as leaving out the faded links would flatter the mean."""
        power = over_budget = _ratio(rows["snr_db"] - rows["budget_snr_db"])
        if self._radio.ground_model != "paper":
            power = _ratio(rows["snr_db"] - rows["mean_snr_db"])
        sent, airborne = rows["budget_snr_db"] > LEAST_SNR_DB, np.isfinite(rows["los_probability"])
        self.ground_snr.add(rows["anchor"], sent & ~airborne, samples=1, power=power)
        blocked = rows.get("blocked", np.False_)
        mean, variance = air_gain_moments(self._radio, self._sight, rows["los_probability"], blocked)
        moments = {"measured": over_budget * mean, "predicted": mean, "variance": variance}
        self.air_snr.add(rows["anchor"], sent & airborne, samples=1, **moments)


def _ratio(decibels: Floats) -> Floats:
    return np.exp(decibels * np.float32(math.log(10) / 10))
