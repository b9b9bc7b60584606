"""What a run's times of arrival add up to."""

import math
from dataclasses import dataclass

import numpy as np

from analysis.validation.rates import LEAST_SNR_DB, TwoStateSums, air_gain_moments
from analysis.validation.reading import Rows
from analysis.validation.sums import Group, Sums, total
from scenarios.arrays import Floats
from scenarios.radio.link_model import Sight
from scenarios.schema.scenario import Scenario

TOA_COLUMNS = ["user", "anchor", "heard", "error_m", "predicted_sigma_m", "ideal", "above_threshold"]
OTHER_TOA_COLUMNS = [
    "snr_db", "budget_snr_db", "los_probability", "blocked", "terrain_delay_m",
    "mean_snr_db", "in_sight", "undisturbed", "multipath_bias_m", "multipath_sigma_m", "late_m",
]  # fmt: skip
"""Those that only some runs have."""


@dataclass(slots=True)
class ToaSums(Sums):
    """Of the links to which ψ/SNR applies, each error scaled by its predicted deviation."""

    samples: Floats = total()
    error: Floats = total()
    square: Floats = total()
    per_m: Floats = total()
    within: Floats = total()
    """One deviation."""

    def add(self, group: Group, scaled: Floats, per_m: Floats) -> None:
        """More samples."""
        self.samples += group.count()
        self.error += group.sum(scaled)
        self.square += group.sum(scaled * scaled)
        self.per_m += group.sum(per_m)
        self.within += group.sum(np.abs(scaled) <= 1)


@dataclass(slots=True)
class HeardSums(Sums):
    """Of every link that was heard, whatever impaired it."""

    samples: Floats = total()
    error_m: Floats = total()
    square_m2: Floats = total()
    predicted_m2: Floats = total()
    blocked: Floats = total()


@dataclass(slots=True)
class FadingSums(Sums):
    """Sums of a link's received SNR divided by its mean SNR."""

    samples: Floats = total()
    power: Floats = total()


class ToaStatistics:
    """Sums by anchor, and some by user. Anchors are stations first."""

    def __init__(self, scenario: Scenario, sight: Sight, anchors: int) -> None:
        self._users, self._anchors = len(scenario.users), anchors
        self._sight, self._radio = sight, scenario.radio
        self.kinds = {"ground": slice(len(scenario.stations)), "air": slice(len(scenario.stations), None)}
        self.by_user = ToaSums.zeros(self._users)
        self.by_anchor = ToaSums.zeros(anchors)
        self.with_multipath = ToaSums.zeros(anchors)
        self.heard = HeardSums.zeros(anchors)
        self.not_heard = np.zeros(anchors, int)
        self.ground_snr = FadingSums.zeros(anchors)
        self.air_snr = TwoStateSums.zeros(anchors)

    def add(self, rows: Rows) -> None:
        """More rows of toas.parquet."""
        sigma_m, error_m = rows["predicted_sigma_m"].astype(float), rows["error_m"].astype(float)
        per_m = 1 / sigma_m
        unexplained_m = error_m - rows.get("terrain_delay_m", 0) - rows.get("late_m", 0)
        scaled = unexplained_m * per_m
        tested = rows["heard"] & rows["ideal"] & rows["above_threshold"]
        self.by_user.add(Group(rows["user"], tested, self._users), scaled, per_m)
        self.by_anchor.add(Group(rows["anchor"], tested, self._anchors), scaled, per_m)
        heard = Group(rows["anchor"], rows["heard"], self._anchors)
        self.heard.samples += heard.count()
        self.heard.error_m += heard.sum(error_m)
        self.heard.square_m2 += heard.sum(error_m * error_m)
        self.heard.predicted_m2 += heard.sum(sigma_m * sigma_m)
        if "blocked" in rows:
            self.heard.blocked += heard.sum(rows["blocked"])
        self.not_heard += Group(rows["anchor"], ~rows["heard"], self._anchors).count()
        self._add_snrs(rows)
        if "multipath_sigma_m" in rows:
            with_paths = rows["heard"] & rows["undisturbed"] & rows["above_threshold"] & ~rows["ideal"]
            per_m = 1 / np.sqrt(sigma_m**2 + rows["multipath_sigma_m"].astype(float) ** 2)
            scaled = (unexplained_m - rows["multipath_bias_m"]) * per_m
            self.with_multipath.add(Group(rows["anchor"], with_paths, self._anchors), scaled, per_m)

    def _add_snrs(self, rows: Rows) -> None:
        """Heard or not: leaving out the faded links would flatter the mean."""
        over_budget = _ratio(rows["snr_db"] - rows["budget_snr_db"])
        over_own_mean = _ratio(rows["snr_db"] - rows["mean_snr_db"]) if "mean_snr_db" in rows else over_budget
        sent, airborne = rows["budget_snr_db"] > LEAST_SNR_DB, np.isfinite(rows["los_probability"])
        ground = Group(rows["anchor"], sent & ~airborne, self._anchors)
        self.ground_snr.samples += ground.count()
        self.ground_snr.power += ground.sum(over_budget if self._radio.ground_model == "paper" else over_own_mean)
        blocked = rows.get("blocked", np.False_)
        mean, variance = air_gain_moments(self._radio, self._sight, rows["los_probability"], blocked)
        self.air_snr.add(Group(rows["anchor"], sent & airborne, self._anchors), over_budget * mean, mean, variance)


def _ratio(decibels: Floats) -> Floats:
    return np.asarray(np.exp(decibels * np.float32(math.log(10) / 10)))
