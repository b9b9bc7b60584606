"""What a run's tracks add up to. No user's verdict rests on them."""

from typing import Any

import numpy as np

from analysis.validation.fixes import PERCENTILES
from analysis.validation.reading import Rows
from scenarios.arrays import Bools, Floats, number_or_none
from scenarios.schema.scenario import Scenario

FCC_HORIZONTAL_M, FCC_VERTICAL_M = 50.0, 3.0


def is_known(error_m: Floats, stated_95_m: Floats) -> Bools:
    """The track says that it is within the mark, and it is."""
    return np.asarray((stated_95_m <= FCC_HORIZONTAL_M) & (error_m <= FCC_HORIZONTAL_M))


class TrackStatistics:
    """Empty, unless the scenario tracks. Grids have shape (occasions, users)."""

    def __init__(self, scenario: Scenario) -> None:
        self._period_s = scenario.positioning.period_s
        shape = (scenario.occasion_count * scenario.positioning.track, len(scenario.users))
        self.error_m = np.full(shape, np.nan, np.float32)
        """Horizontal; infinite before a track starts, and NaN while the user is absent."""
        self.stated_95_m = np.full(shape, np.nan, np.float32)
        self.settled = np.zeros(shape, bool)

    def add(self, rows: Rows) -> None:
        """More rows of fixes.csv."""
        if self.error_m.size:
            cell = rows["occasion"], rows["user"]
            error_m = np.hypot(rows["track_x_m"] - rows["true_x_m"], rows["track_y_m"] - rows["true_y_m"])
            self.error_m[cell] = np.where(np.isnan(error_m), np.inf, error_m)
            self.stated_95_m[cell] = rows["track_error_95_m"]
            self.settled[cell] = rows["settled"]

    def _waits_s(self) -> Floats:
        """From each user's first occasion; NaN for one who is never known."""
        known, present = is_known(self.error_m, self.stated_95_m), ~np.isnan(self.error_m)
        return np.where(known.any(axis=0), self._period_s * (known.argmax(axis=0) - present.argmax(axis=0)), np.nan)

    def user_records(self) -> list[dict[str, float | None]]:
        """Each user's tracking figures, as summary.json lists them."""
        if not self.error_m.size:
            return [{}] * self.error_m.shape[1]
        counted = self.settled & np.isfinite(self.error_m)
        rmse_m = np.sqrt(np.where(counted, self.error_m**2, 0).sum(axis=0, dtype=float) / counted.sum(axis=0))
        return [
            {"track_rmse_m": number_or_none(own_m), "time_to_50m_s": number_or_none(wait_s)}
            for own_m, wait_s in zip(rmse_m, self._waits_s(), strict=True)
        ]

    def summary(self) -> dict[str, Any] | None:
        """Errors are of the occasions with the planned anchors on station, as those of single fixes are."""
        if not self.error_m.size:
            return None
        error_m, stated_95_m = self.error_m[self.settled], self.stated_95_m[self.settled]
        found = np.isfinite(error_m)
        levels_m = np.percentile(error_m if error_m.size else [np.nan], PERCENTILES, method="inverted_cdf")
        waits_s = self._waits_s()[~np.isnan(self.error_m).all(axis=0)]
        ordered_s = np.sort(np.append(waits_s, [np.nan] * (not waits_s.size)))  # Those never known come last.
        return {
            "rmse_m": number_or_none(np.sqrt((error_m[found] ** 2).sum(dtype=float) / found.sum())),
            "percentiles_m": dict(zip(map(str, PERCENTILES), map(number_or_none, levels_m), strict=True)),
            "within_50m_share": number_or_none((error_m <= FCC_HORIZONTAL_M).sum() / np.float64(error_m.size)),
            "stated_95_coverage": number_or_none((error_m <= stated_95_m).sum() / found.sum()),
            "time_to_50m": {
                "median_s": number_or_none(ordered_s[(len(ordered_s) - 1) // 2]),
                "longest_s": number_or_none(np.fmax.reduce(ordered_s)),
                "never": int(np.isnan(waits_s).sum()),
            },
        }
