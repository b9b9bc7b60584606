"""The field profile's metrics: shadowing, fades and ToAs against their models, and fixes against the plan."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from analysis.validation import intervals
from analysis.validation.fixes import AXES
from analysis.validation.intervals import Interval
from analysis.validation.large_scale import FieldSums
from analysis.validation.metrics import Comparison, Comparisons, Metric, too_few
from analysis.validation.promises import PromiseSums
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import SharedErrors
from analysis.validation.toas import FadingSums, ToaSums
from planner.evaluation.accuracy import RUN_SCATTER
from planner.theory.links import PROMISED_SHARE_OF_PLACES
from scenarios.arrays import Floats
from scenarios.radio.fading import air_fading
from scenarios.radio.propagation import delay_profile
from scenarios.ranging.first_path_trials import CENTRAL_SHARE

PREDICTION_TOLERANCE = 0.1
_TRIALS_TOLERANCE = 0.06
_COVERAGE_TOLERANCE = 0.04
_FIRST_PATH_TOLERANCE = 0.05
PLACES_EXPONENT = 0.75
"""Neighbours share their shadows, so n users are worth only so many places."""
_FIXES_PER_PLACE = 30
_NO_MULTIPATH = "no undisturbed link with multipath above the threshold region"
_NO_PLACE = "no link to a station"
_NO_AIR_PLACE = "no link to a UAV above 10°"


def _pooled(name: str, title: str, unit: str, compare: Any, sums: Any) -> Metric[Any]:
    return Metric(name, title, unit, compare, {"user": sums}, one_by_one=False)


def _field_mean(sums: FieldSums, without_any: str = _NO_PLACE) -> Comparison:
    count = sums.samples**2 / sums.correlation
    interval = partial(intervals.of_mean, standard_error=count**-0.5)
    return Comparison(
        0.0, sums.value / sums.samples, interval, sums.samples, count, 0.0, too_few(sums.samples, without_any)
    )


def _field_deviation(sums: FieldSums, without_any: str = _NO_PLACE) -> Comparison:
    count = sums.samples**2 / sums.square_correlation
    deviation = np.sqrt(sums.square / sums.samples)

    def interval(value: Floats, alpha: float) -> Interval:
        return intervals.of_root_mean_square(value**2, count, alpha)

    return Comparison(1.0, deviation, interval, sums.samples, count, 0.0, too_few(sums.samples, without_any))


def _sight_share(sums: FieldSums) -> Comparison:
    count = sums.samples**2 / sums.correlation
    interval = partial(intervals.of_bounded_mean, variance=sums.variance / sums.samples, reach=1.0, count=count)
    why_not = too_few(sums.samples, _NO_PLACE)
    return Comparison(
        sums.expected / sums.samples, sums.value / sums.samples, interval, sums.samples, count, 0.0, why_not
    )


def air_shadowing_metrics(statistics: RunStatistics) -> list[Metric[Any]]:
    """Of the air links' differences from place to place, walls included."""
    sums = statistics.places.air_sums()
    mean, deviation = (partial(compare, without_any=_NO_AIR_PLACE) for compare in (_field_mean, _field_deviation))
    return [
        _pooled("air_shadowing_mean", "Mean shadowing of air links, in its deviations", "σ", mean, sums),
        _pooled("air_shadowing_deviation", "Shadowing of air links over its σ", "ratio", deviation, sums),
    ]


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

    def rician_scatter(self, sums: FadingSums) -> Comparison:
        """The variance of the power in LoS, which K sets."""
        scenario = self._statistics.scenario
        fading = air_fading(self._radio, has_direct_path=True)
        delays_s, powers = delay_profile(self._radio)
        variance = fading.variance_in_band(powers, scenario.signal.tap_overlaps(delays_s))
        is_one_fade = scenario.signal.block_count == 1
        count = sums.samples / self._fading * is_one_fade
        # Towards Rayleigh the square has four times a normal variable's spread.
        interval = partial(intervals.of_mean_square, degrees=count / (1 + 3 * np.sqrt(fading.scattered_share)))
        why_not = (
            too_few(sums.samples, "no air link in LoS") if is_one_fade else lambda _: "an occasion averages over fades"
        )
        return Comparison(1.0, sums.scatter / sums.samples / variance, interval, sums.samples, count, 0.04, why_not)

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
        spread = np.sqrt(by_time / 4 + np.maximum(by_place, 0) ** 2 / users**PLACES_EXPONENT)

        def interval(value: Floats, alpha: float) -> Interval:
            low, high = intervals.of_mean(np.log(value), spread, alpha)
            return np.exp(low), np.exp(high)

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

    def _of_places(self) -> list[Metric[Any]]:
        sight, shadowing, lateness = self._statistics.places.sums()
        return [
            _pooled("ground_los_share", "Ground links with a line of sight", "share", _sight_share, sight),
            _pooled("shadowing_mean", "Mean shadowing, in its deviations", "σ", _field_mean, shadowing),
            _pooled("shadowing_deviation", "Shadowing over its σ", "ratio", _field_deviation, shadowing),
            _pooled("late_path_mean", "Mean lateness of the first path, in its deviations", "σ", _field_mean, lateness),
            _pooled(
                "late_path_deviation",
                "Spread of the first path's lateness over its σ",
                "ratio",
                _field_deviation,
                lateness,
            ),
        ]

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
        metrics = self._of_places() if self._radio.ground_model != "paper" else []
        if self._radio.rician_k_db is not None:
            metrics.append(
                _pooled("rician_k", "Air fading in LoS over that of K", "ratio", self.rician_scatter, toas.direct_fades)
            )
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
