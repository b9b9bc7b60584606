"""This module gives the terms and the statistics of a run's tracks. No user's verdict rests on them."""

from typing import Any

import numpy as np

from analysis.validation.fixes import PERCENTILES
from analysis.validation.reading import Chunk
from analysis.validation.sums import Sums
from scenarios.arrays import Floats, number_or_none
from scenarios.schema.scenario import Scenario

FCC_HORIZONTAL_M, FCC_VERTICAL_M = 50.0, 3.0


class TrackTotals:
    """These are the sums of the tracks by user, which both a run and a campaign keep."""

    def __init__(self, users: int) -> None:
        self.sums = Sums(users)
        self.seen_s, self.known_s = np.full((2, users), np.inf)
        """These say when each user first appeared, and when the track first claimed 50 m and was right."""

    def add_errors(self, rows: Chunk, error_m: Floats, stated_95_m: Floats) -> None:
        """Add the horizontal errors of some rows, which are NaN before a track starts."""
        user, tracked, within = rows["user"], rows["settled"] & np.isfinite(error_m), error_m <= FCC_HORIZONTAL_M
        self.sums.add(user, rows["settled"], followed=1)
        covered = error_m <= stated_95_m
        self.sums.add(user, tracked, tracked=1, track_m2=error_m**2, track_within=within, covered=covered)
        np.minimum.at(self.seen_s, user, rows["time_s"])
        np.minimum.at(self.known_s, user, np.where(within & (stated_95_m <= FCC_HORIZONTAL_M), rows["time_s"], np.inf))

    def waits_s(self) -> Floats:
        """Return how long each user waited to be known to within 50 m, or NaN for one who never was."""
        return np.where(np.isfinite(self.known_s), self.known_s, np.nan) - self.seen_s


class TrackStatistics(TrackTotals):
    """A run that tracks also keeps each error and its stated 95 % radius, in grids of shape (occasions, users)."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(len(scenario.users))
        shape = (scenario.occasion_count if scenario.positioning.track else 0, len(scenario.users))
        self.error_m, self.stated_95_m = np.full((2, *shape), np.nan, np.float32)
        """An error is infinite before the track starts, and NaN while the user is absent."""
        self._settled = np.zeros(shape, bool)

    def add(self, rows: Chunk) -> None:
        """Add more rows of fixes.csv."""
        cell = rows["occasion"], rows["user"]
        error_m = np.hypot(rows["track_x_m"] - rows["true_x_m"], rows["track_y_m"] - rows["true_y_m"])
        self.add_errors(rows, error_m, rows["track_error_95_m"])
        self.error_m[cell] = np.where(np.isnan(error_m), np.inf, error_m)
        self.stated_95_m[cell], self._settled[cell] = rows["track_error_95_m"], rows["settled"]

    def user_records(self) -> list[dict[str, float | None]]:
        """Return each user's tracking figures, as summary.json lists them."""
        if not self.error_m.size:
            return [{}] * len(self.seen_s)
        pairs = zip(np.sqrt(self.sums.track_m2 / self.sums.tracked), self.waits_s().round(6), strict=True)
        return [{"track_rmse_m": number_or_none(m), "time_to_50m_s": number_or_none(wait_s)} for m, wait_s in pairs]

    def summary(self) -> dict[str, Any] | None:
        """Return the `tracking` of summary.json. Its errors are of settled occasions, as those of single fixes are."""
        if not self.error_m.size:
            return None
        sums, error_m = self.sums.pooled(), self.error_m[self._settled]
        levels_m = np.percentile(error_m if error_m.size else [np.nan], PERCENTILES, method="inverted_cdf")
        waits_s = np.sort(self.waits_s()[np.isfinite(self.seen_s)]).round(6)  # Those never known come last.
        return {
            "rmse_m": number_or_none(np.sqrt(sums.track_m2 / sums.tracked).item()),
            "percentiles_m": dict(zip(map(str, PERCENTILES), map(number_or_none, levels_m), strict=True)),
            "within_50m_share": number_or_none((sums.track_within / sums.followed).item()),
            "stated_95_coverage": number_or_none((sums.covered / sums.tracked).item()),
            "time_to_50m": {
                "median_s": number_or_none(waits_s[(len(waits_s) - 1) // 2]),
                "longest_s": number_or_none(np.fmax.reduce(waits_s)),
                "never": int(np.isnan(waits_s).sum()),
            },
        }
