"""The field profile's metrics compare ToAs with the link trials, and fixes with the plan."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from analysis.validation import intervals
from analysis.validation.fixes import AXES
from analysis.validation.metrics import Comparison, Comparisons, Metric, too_few
from analysis.validation.promises import PromiseSums
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import SharedErrors
from analysis.validation.toas import ToaSums
from planner.evaluation.accuracy import RUN_SCATTER
from planner.theory.links import PROMISED_SHARE_OF_PLACES
from scenarios.arrays import Floats
from scenarios.ranging.first_path_trials import CENTRAL_SHARE

PREDICTION_TOLERANCE = 0.1
_TRIALS_TOLERANCE = 0.06
_COVERAGE_TOLERANCE = 0.04
_FIRST_PATH_TOLERANCE = 0.05
PLACES_EXPONENT = 0.75
"""Neighbours share their shadows, so n users are worth only so many places."""
_FIXES_PER_PLACE = 30
_NO_MULTIPATH = "no undisturbed link with multipath above the threshold region"


def _pooled(name: str, title: str, unit: str, compare: Any, sums: Any) -> Metric[Any]:
    return Metric(name, title, unit, compare, {"user": sums}, one_by_one=False)


class FieldComparisons:
    """Measurements beside their predictions, for a run whose accuracies are predicted and not only bounded."""

    def __init__(self, statistics: RunStatistics, comparisons: Comparisons) -> None:
        self._statistics, self._comparisons = statistics, comparisons
        self._radio = statistics.scenario.radio
        channel = statistics.channel
        self._fading = statistics.inflation(channel.fading, 1) if self._radio.fading else 1.0
        self._slowest = max(self._fading, statistics.inflation(channel.sight, 1)) if self._radio.fading else 1.0
        self._by_echoes = comparisons.echoes - comparisons.fading
        """What lasting echoes add to the inflation of a square."""
        self._fading += self._by_echoes

    def _fix_count(self, fixes: Floats, shared: SharedErrors) -> Floats:
        """Fades and lines of sight last for some fixes, and the anchors' errors are shared by all users as well."""
        return np.asarray(1 / ((self._slowest - 1) / fixes + 1 / self._comparisons.count(fixes, shared)))

    def multipath_variance(self, sums: ToaSums) -> Comparison:
        """Mean squared error over the link trials' at the same fade."""
        count = sums.samples / self._fading
        interval = partial(intervals.of_mean_square, degrees=count / 2)
        why_not = too_few(sums.samples, _NO_MULTIPATH)
        return Comparison(1.0, sums.square / sums.samples, interval, sums.samples, count, _TRIALS_TOLERANCE, why_not)

    def first_path_spread(self, sums: ToaSums) -> Comparison:
        """The share of errors that lie where 68 % of the link trials' do, at the same mean SNR."""
        count = sums.samples / self._fading
        interval = partial(intervals.of_share, count=count)
        why_not = too_few(sums.samples, _NO_MULTIPATH)
        share = sums.within / sums.samples
        return Comparison(CENTRAL_SHARE, share, interval, sums.samples, count, _FIRST_PATH_TOLERANCE, why_not)

    def predicted_rmse(self, sums: PromiseSums, axis: int) -> Comparison:
        """Each error over its prediction. A single place may be off by as much as its promise has in hand."""
        by_user = self._statistics.promises
        users = by_user.predicted.sum() ** 2 / (by_user.predicted**2).sum()
        square = sums.square[axis] / sums.predicted
        excess = np.maximum(sums.fourth[axis] / sums.predicted / square**2 - 1, 1.0)
        shared = (sums.shared_horizontal, sums.shared_vertical)[axis]
        count = self._fix_count(sums.predicted, shared)
        by_place = (sums.headroom[axis] / sums.predicted / RUN_SCATTER - 1) / ndtri(PROMISED_SHARE_OF_PLACES)
        by_time = excess / count
        if self._statistics.has_slow_errors:  # Those are Gaussian, and have no part in the rare far fixes.
            slow = 2 / self._comparisons.count(sums.predicted, shared) + self._by_echoes / sums.predicted
            by_time = excess * self._slowest / sums.predicted + slow
        log_variance = by_time / 4 + np.maximum(by_place, 0) ** 2 / users**PLACES_EXPONENT
        interval = partial(intervals.of_log_normal, log_variance=log_variance)
        why_not = too_few(sums.predicted, "no fix at a place for which the plan predicts an accuracy")
        return Comparison(1.0, np.sqrt(square), interval, sums.predicted, count, PREDICTION_TOLERANCE, why_not)

    def stated_coverage(self, sums: PromiseSums) -> Comparison:
        """The stated error holds over places, and a place's bias lasts, so each is worth only some fixes."""
        users = int(np.count_nonzero(self._statistics.promises.fixes))
        count = self._fix_count(sums.fixes, sums.shared_horizontal)
        if self._radio.ground_model != "paper":
            count = np.minimum(count, _FIXES_PER_PLACE * users)
        why_not = too_few(sums.fixes, "no fix with a stated error")
        return Comparison(
            0.95,
            sums.inside / sums.fixes,
            partial(intervals.of_share, count=count),
            sums.fixes,
            count,
            _COVERAGE_TOLERANCE,
            why_not,
        )

    def _of_multipath(self, kind: str) -> Metric[Any]:
        toas = self._statistics.toas
        sums = toas.with_multipath.pooled(toas.kinds[kind])
        if self._statistics.scenario.signal.is_wide:
            title = f"First paths within the link trials' middle 68 %, {kind} links"
            return _pooled(f"first_path_{kind}", title, "share", self.first_path_spread, sums)
        title = f"ToA variance over the link trials', {kind} links"
        return _pooled(f"toa_multipath_{kind}", title, "ratio", self.multipath_variance, sums)

    def metrics(self) -> list[Metric[Any]]:
        """The metrics that apply to the scenario's channel models."""
        statistics, toas = self._statistics, self._statistics.toas
        metrics: list[Metric[Any]] = []
        if self._radio.multipath != "none":
            metrics += [self._of_multipath(kind) for kind in toas.kinds]
        # With an assumed height that is right, the vertical error is next to nothing, and tests nothing.
        for axis, name in enumerate(AXES[:1] if statistics.scenario.positioning.assumed_height_error_m else AXES):
            title = f"{name.title()} RMSE over the prediction"
            metrics.append(
                _pooled(
                    f"{name}_prediction", title, "ratio", partial(self.predicted_rmse, axis=axis), statistics.promises
                )
            )
        title = "Coverage of the estimator's stated 95 % ellipse"
        return [*metrics, _pooled("stated_coverage", title, "share", self.stated_coverage, statistics.promises)]
