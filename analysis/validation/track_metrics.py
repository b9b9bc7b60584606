"""Does the tracks' 95 % radius hold the truth as often as it says?"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from analysis.validation import intervals
from analysis.validation.field_metrics import PLACES_EXPONENT
from analysis.validation.metrics import Comparison, Metric
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import Sums, total
from scenarios.arrays import Floats

TRACK_COVERAGE = "track_coverage"
_TOLERANCE = 0.05
_FEWEST = 3
_AXES = 2


@dataclass(slots=True)
class TrackSums(Sums):
    """By user, of the settled occasions with a track."""

    points: Floats = total()
    inside: Floats = total()


def _independent_errors(statistics: RunStatistics, users: int) -> float:
    """A track's error may last for the whole run, and that of the anchors moves all tracks at once."""
    if statistics.has_lasting_errors:
        return 1.0
    count = float(users**PLACES_EXPONENT)
    if statistics.fixes.errors.shared.correlation.any():
        lasts = statistics.inflation(statistics.channel.station_clocks, 1)
        count = min(count, statistics.scenario.occasion_count / lasts)
    return _AXES * count


def _coverage(sums: TrackSums, count: Floats) -> Comparison:
    why_not = "too few independent errors: it takes more users, or a campaign" if sums.points[0] else "no track"
    interval = partial(intervals.of_share, count=count)
    return Comparison(
        0.95, sums.inside / sums.points, interval, sums.points, count, _TOLERANCE, lambda _: why_not, _FEWEST
    )


def coverage_metric(statistics: RunStatistics) -> Metric[TrackSums]:
    """Of all users together."""
    tracks = statistics.tracks
    counted = tracks.settled & np.isfinite(tracks.error_m)
    sums = TrackSums(1.0 * counted.sum(axis=0), 1.0 * (counted & (tracks.error_m <= tracks.stated_95_m)).sum(axis=0))
    compare = partial(_coverage, count=np.array([_independent_errors(statistics, int(np.count_nonzero(sums.points)))]))
    return Metric(
        TRACK_COVERAGE, "Coverage of the tracks' 95 % radius", "share", compare, {"user": sums}, one_by_one=False
    )
