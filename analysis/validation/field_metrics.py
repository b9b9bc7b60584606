"""The field profile's metrics compare ToAs with the link trials, fixes with the plan, and tracks with their radii."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from analysis.validation import intervals
from analysis.validation.fixes import AXES
from analysis.validation.metrics import Comparison, Comparisons, Metric, of_a_share, too_few
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import Sums
from planner.evaluation.accuracy import RUN_SCATTER
from planner.theory.links import PROMISED_SHARE_OF_PLACES
from scenarios.arrays import Floats
from scenarios.ranging.first_path_trials import CENTRAL_SHARE

PREDICTION_TOLERANCE = 0.1
_TRIALS_TOLERANCE = 0.06
_COVERAGE_TOLERANCE = 0.04
_FIRST_PATH_TOLERANCE = 0.05
SITES_EXPONENT = 0.75
"""Neighbours share their shadowing, so n users are worth only n to this power of independent sites."""
_FIXES_PER_SITE = 30
_NO_MULTIPATH = "no undisturbed link with multipath above the threshold region"


class FieldComparisons:
    """This holds the formulas of a run whose accuracies are predicted, and not only bounded."""

    def __init__(self, statistics: RunStatistics, comparisons: Comparisons) -> None:
        self._statistics, self._comparisons = statistics, comparisons
        self._radio, self._promises = statistics.scenario.radio, statistics.fixes.promises
        channel = statistics.channel
        self._fading = statistics.inflation(channel.fading, 1) if self._radio.fading else 1.0
        self._slowest = max(self._fading, statistics.inflation(channel.sight, 1)) if self._radio.fading else 1.0
        self._by_echoes = comparisons.echoes - comparisons.fading
        """Lasting echoes add this to the inflation of a square."""
        self._fading += self._by_echoes

    def _fix_count(self, fixes: Floats, shared: Floats) -> Floats:
        """Fades and lines of sight last for some fixes, and the anchors' errors are shared by all users as well."""
        return 1 / ((self._slowest - 1) / fixes + 1 / self._comparisons.count(fixes, shared))

    def _multipath_variance(self, sums: Sums) -> Comparison:
        """Compare the mean squared error with the link trials' at the same fade."""
        count, why_not = sums.samples / self._fading, too_few(sums.samples, _NO_MULTIPATH)
        around = partial(intervals.of_mean_square, degrees=count / 2)
        return Comparison(1.0, sums.square / sums.samples, around, sums.samples, count, _TRIALS_TOLERANCE, why_not)

    def _first_path_spread(self, sums: Sums) -> Comparison:
        """Count the errors that lie where 68 % of the link trials' do, at the same mean SNR."""
        count, why_not = sums.samples / self._fading, too_few(sums.samples, _NO_MULTIPATH)
        return of_a_share(CENTRAL_SHARE, sums.within, sums.samples, count, _FIRST_PATH_TOLERANCE, why_not)

    def _predicted_rmse(self, sums: Sums, axis: int) -> Comparison:
        """Compare each error with its prediction. A single site may be off by as much as its promise has in hand."""
        users = self._promises.predicted.sum() ** 2 / (self._promises.predicted**2).sum()
        square, shared = sums.square[axis] / sums.predicted, sums.and_roots("shared")[:, axis]
        excess = np.maximum(sums.fourth[axis] / sums.predicted / square**2 - 1, 1.0)
        count = self._fix_count(sums.predicted, shared)
        by_site = (sums.headroom[axis] / sums.predicted / RUN_SCATTER - 1) / ndtri(PROMISED_SHARE_OF_PLACES)
        by_time = excess / count
        if self._statistics.has_slow_errors:  # Those are Gaussian, and have no part in the rare far fixes.
            slow = 2 / self._comparisons.count(sums.predicted, shared) + self._by_echoes / sums.predicted
            by_time = excess * self._slowest / sums.predicted + slow
        log_variance = by_time / 4 + np.maximum(by_site, 0) ** 2 / users**SITES_EXPONENT
        around = partial(intervals.of_log_normal, log_variance=log_variance)
        why_not = too_few(sums.predicted, "no fix at a place for which the plan predicts an accuracy")
        return Comparison(1.0, np.sqrt(square), around, sums.predicted, count, PREDICTION_TOLERANCE, why_not)

    def _stated_coverage(self, sums: Sums) -> Comparison:
        """The stated error holds over sites, and a site's bias lasts, so each site is worth only some fixes."""
        count = self._fix_count(sums.fixes, sums.and_roots("shared")[:, 0])
        if self._radio.ground_model != "paper":
            count = np.minimum(count, _FIXES_PER_SITE * np.count_nonzero(self._promises.fixes))
        why_not = too_few(sums.fixes, "no fix with a stated error")
        return of_a_share(0.95, sums.inside, sums.fixes, count, _COVERAGE_TOLERANCE, why_not)

    def metrics(self) -> Iterator[Metric]:
        """Yield the metrics that apply to the scenario's channel models."""
        scenario, toas = self._statistics.scenario, self._statistics.toas
        for kind, anchors in toas.kinds.items() if self._radio.multipath != "none" else ():
            sums = toas.with_multipath.pooled(anchors)
            if scenario.signal.is_wide:
                title = f"First paths within the link trials' middle 68 %, {kind} links"
                yield Metric(f"first_path_{kind}", title, "share", self._first_path_spread, sums)
            else:
                title = f"ToA variance over the link trials', {kind} links"
                yield Metric(f"toa_multipath_{kind}", title, "ratio", self._multipath_variance, sums)
        # With an assumed height that is right, the vertical error is next to nothing, and tests nothing.
        for axis, name in enumerate(AXES[:1] if scenario.positioning.assumed_height_error_m else AXES):
            title, compare = f"{name.title()} RMSE over the prediction", partial(self._predicted_rmse, axis=axis)
            yield Metric(f"{name}_prediction", title, "ratio", compare, self._promises)
        title = "Coverage of the estimator's stated 95 % ellipse"
        yield Metric("stated_coverage", title, "share", self._stated_coverage, self._promises)
