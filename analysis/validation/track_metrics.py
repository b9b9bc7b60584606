"""This metric asks whether the tracks' 95 % radius holds the truth as often as it says."""

from dataclasses import replace

import numpy as np

from analysis.validation.field_metrics import SITES_EXPONENT
from analysis.validation.metrics import Comparison, Metric, of_a_share
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import Sums

TRACK_COVERAGE = "track_coverage"
_TRACK_TOLERANCE = 0.05
_FEWEST_TRACK_ERRORS = 3


def _independent_errors(statistics: RunStatistics) -> float:
    """A track's error may last for the whole run, and that of the anchors moves all tracks at once."""
    if statistics.has_lasting_errors:
        return 1.0
    count = float(np.count_nonzero(statistics.tracks.sums.tracked) ** SITES_EXPONENT)
    if statistics.fixes.errors.shared.any():
        lasts = statistics.inflation(statistics.channel.station_clocks, 1)
        count = min(count, statistics.scenario.occasion_count / lasts)
    return 2 * count  # Each error has two axes.


def coverage_metric(statistics: RunStatistics) -> Metric:
    """Return the metric, which is tested only for all users together."""

    def compare(sums: Sums) -> Comparison:
        why_not = "too few independent errors: it takes more users, or a campaign" if sums.tracked[0] else "no track"
        count = np.array([_independent_errors(statistics)])
        found = of_a_share(0.95, sums.covered, sums.tracked, count, _TRACK_TOLERANCE, lambda _: why_not)
        return replace(found, fewest=_FEWEST_TRACK_ERRORS)

    return Metric(TRACK_COVERAGE, "Coverage of the tracks' 95 % radius", "share", compare, statistics.tracks.sums)
