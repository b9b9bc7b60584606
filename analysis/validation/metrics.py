"""This module defines the metrics on which simulation and theory are compared, by user, by anchor or pooled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ilacsim.analysis.validation import intervals
from ilacsim.analysis.validation.fixes import AXES, WHY_NOT_LINEAR
from ilacsim.analysis.validation.intervals import Interval, effective_count
from ilacsim.analysis.validation.reading import Sums
from ilacsim.analysis.validation.statistics import RunStatistics
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio.propagation import air_fading
from ilacsim.scenarios.model.radio.rates import highest_rate_bps, rate_law

FAILED_FIXES = 0.001
"""This share of the fixes may fail where the geometry is sound."""
POWER = 0.99
FEWEST_SAMPLES = 20
_SECANT_STEPS = 5
TOO_FEW = f"fewer than {FEWEST_SAMPLES} independent samples"
_NO_TOA, _NO_STATION = "no unimpaired link above the threshold region", "no link to a station"

WhyNot = Callable[[int], str]
"""This gives the reason why the owner at an index cannot be tested."""


@dataclass(frozen=True)
class Comparison:
    """A comparison holds a prediction and a measurement for each owner of some sums."""

    predicted: Floats | float
    measured: Floats
    around: Callable[..., Interval]
    """This gives the interval round a value, at the keyword `alpha`."""
    samples: Floats
    count: Floats
    """The samples are worth this many independent ones."""
    tolerance: Floats | float
    """The theory itself may be off by this much, as it is of first order."""
    why_not: WhyNot
    fewest: float = FEWEST_SAMPLES
    """The interval holds from this `count` on."""
    departed: Callable[..., Interval] | None = None
    """This takes the place of `around` for the power, where a world that departs scatters more than this one."""

    def detectable(self, alpha: float, is_share: bool) -> Floats:
        """Return the smallest departure from the prediction that fails the check with the chance POWER.

        That is a rise, which is the harder to detect; for a share that is predicted over a half, it is a fall.
        """
        predicted = np.broadcast_to(self.predicted, self.measured.shape)
        falls = is_share & (predicted > 0.5)
        most = 1.0 if is_share else np.inf

        def edge(value: Floats, alpha: float, is_upper: Bools, around: Callable[..., Interval] = self.around) -> Floats:
            low, high = around(np.clip(value, 0, most) if is_share else value, alpha=alpha)
            return np.where(is_upper, high, low)

        # The secant method finds the measurement whose interval just misses the prediction.
        limit = predicted + np.where(falls, -1, 1) * self.tolerance
        failing = np.minimum(edge(limit, alpha, ~falls), most)
        before = (limit + failing) / 2
        miss_before = edge(before, alpha, falls) - limit
        for _ in range(_SECANT_STEPS):
            miss = edge(failing, alpha, falls) - limit
            step = np.where(miss != miss_before, miss * (failing - before) / (miss - miss_before), 0.0)
            before, miss_before, failing = failing, miss, failing - step
        truth = edge(failing, 2 * (1 - POWER), ~falls, self.departed or self.around)
        departure = np.abs(np.minimum(truth, most) - predicted)
        return np.where(is_share & ((failing < 0) | (failing > 1)), np.nan, departure)


class Metric(NamedTuple):
    """A metric says what is compared. It is always tested pooled, and also for each owner that `each` names."""

    name: str
    title: str
    unit: str
    compare: Callable[[Sums], Comparison]
    sums: Sums
    each: tuple[str, ...] = ()
    by_user: Sums | None = None
    """A metric whose `sums` are by anchor, and which is tested for each user too, has those users' sums here."""


def too_few(samples: Floats, without_any: str) -> WhyNot:
    """Return the reason that an owner has too few samples, or the given one for an owner who has none."""
    return lambda owner: TOO_FEW if samples[owner] else without_any


def of_a_share(
    predicted: float, hits: Floats, samples: Floats, count: Floats, tolerance: float, why_not: WhyNot
) -> Comparison:
    """Compare the share of hits among the samples with a prediction, by Clopper and Pearson's interval."""
    around = partial(intervals.of_share, count=count)
    return Comparison(predicted, hits / samples, around, samples, count, tolerance, why_not)


def _why_no_bound(sums: Sums, samples: Floats, is_of_the_shape: bool = False) -> WhyNot:
    why_not, linear, tested = sums.why_not, sums.linear, sums.tested

    def reason(owner: int) -> str:
        if why_not[:, owner].max() > linear[owner]:
            return WHY_NOT_LINEAR[int(why_not[:, owner].argmax())]
        if is_of_the_shape and tested[owner] > 2 * samples[owner]:
            return "the error cloud is bent: its thinnest axis is too thin for a linear bound"
        return TOO_FEW if samples[owner] else "no fix with the planned anchors on station"

    return reason


class Comparisons:
    """This holds the formulas of the links and the bounds, with the correlations of one run.

    A user's verdict takes the masts' lasting errors as they fell. Theory is `over_all_masts` that might be.
    """

    def __init__(self, statistics: RunStatistics, over_all_masts: bool = False) -> None:
        self._statistics = statistics
        self.radio = statistics.scenario.radio
        channel = statistics.channel
        self.fading = self.echoes = self.sight = 1.0
        self._gain_step = self._rate_step_bps = 0.0
        los_factor, nlos_factor = channel.model.air_sight
        widest_hz = float(rate_law(self.radio).widths_hz[-1])
        if self.radio.fading:
            self.fading, self.echoes = statistics.inflation(channel.fading, 2), statistics.inflation(channel.echoes, 2)
            self.sight = statistics.inflation(channel.sight, 1)
            self._gain_step = abs(los_factor - nlos_factor)
            self._rate_step_bps = widest_hz * abs(math.log2(los_factor / nlos_factor))
        self._beats = 0.0
        """This is the relative variance that lasting echoes give an air link's power, times its inflation."""
        if self.radio.rician_k_db is not None:  # A fade has no hard limit, but hardly ever reaches this far.
            self.sight = max(self.sight, statistics.inflation(channel.fading, 1))
            self._gain_step += 2 * max(los_factor, nlos_factor)
            self._rate_step_bps = min(self._rate_step_bps + 8 * widest_hz, highest_rate_bps(self.radio))
            if channel.echoes.share:
                lasting = channel.echoes.share * statistics.inflation(channel.echoes.slow, 1)
                self._beats = 2 * float(air_fading(self.radio, True).scattered_share) * lasting
        self._rate_step_bps *= statistics.rates.width.max(initial=0)
        shared = statistics.fixes.errors.shared.any()
        self.errors = {power: statistics.anchors_inflation(power) if shared else 1.0 for power in (1, 2)}
        self._quick = {power: statistics.inflation(channel.errors, power) if shared else 1.0 for power in (1, 2)}
        if shared and over_all_masts and statistics.has_lasting_errors:
            self.errors = dict.fromkeys(self.errors, float(statistics.scenario.occasion_count))

    def count(self, fixes: Floats, shared: Floats, power: int = 2, of_the_bound: Floats | float = 1.0) -> Floats:
        """Return how many independent fixes these are worth, given the anchors' errors that they share.

        `shared` comes from `Sums.and_roots`, and is a share of the bound's variance. For clocks that last, it matters
        that the bound's variance is only a share, `of_the_bound`, of the error's.
        """
        inflation = self._quick[power] + (self.errors[power] - self._quick[power]) * of_the_bound**power
        return effective_count(fixes, shared[0], shared[1], inflation)

    def _ground_outage(self, sums: Sums) -> Comparison:
        count, why_not = sums.samples / self.fading, too_few(sums.samples, _NO_STATION)
        if not self.radio.fading:
            count, why_not = np.zeros_like(count), lambda _: "the channel is steady"
        return of_a_share(self.radio.outage_tolerance, sums.outages, sums.samples, count, 0.0, why_not)

    def _fading_power(self, sums: Sums, inflation: float, tolerance: float) -> Comparison:
        """Compare the mean power of a Rayleigh fade, which is exponential, with 1."""
        count, why_not = sums.samples / inflation, too_few(sums.samples, _NO_STATION)
        degrees = 2 * count if self.radio.fading else np.full_like(count, 1e12)
        around = partial(intervals.of_mean_square, degrees=degrees)
        return Comparison(1.0, sums.power / sums.samples, around, sums.samples, count, tolerance, why_not)

    def _air(self, sums: Sums, step: float, without_any: str = "no UAV was the server") -> Comparison:
        """Compare the mean of something that differs by `step` between LoS and NLoS."""
        measured, predicted, variance = np.array([sums.measured, sums.predicted, sums.variance]) / sums.samples
        count, why_not = sums.samples / self.sight, too_few(sums.samples, without_any)
        around = partial(intervals.of_bounded_mean, variance=variance, reach=step, count=count)

        def departed(value: Floats, alpha: float) -> Interval:
            """A mean that moves by rare whole steps, as when the line of sight is lost more often, scatters most."""
            return around(value, variance=variance + step * np.abs(value - predicted), alpha=alpha)

        tolerance = 0.002 * predicted
        return Comparison(predicted, measured, around, sums.samples, count, tolerance, why_not, departed=departed)

    def _air_snr(self, sums: Sums) -> Comparison:
        """Lasting echoes beat with a direct path, and so move a link's power for minutes."""
        found = self._air(sums, self._gain_step, "no link to a UAV")
        standard_error = found.predicted * np.sqrt(self._beats / sums.samples)

        def widened(around: Any, value: Floats, alpha: float) -> Interval:
            low, high = around(value, alpha=alpha)
            more = intervals.normal_quantile(alpha) * standard_error
            return value - np.hypot(value - low, more), value + np.hypot(high - value, more)

        return replace(found, around=partial(widened, found.around), departed=partial(widened, found.departed))

    def _fix_failures(self, sums: Sums) -> Comparison:
        why_not = _why_no_bound(sums, sums.linear)
        return of_a_share(0.0, sums.failed, sums.linear, sums.linear / self.errors[1], FAILED_FIXES, why_not)

    def _bias(self, sums: Sums, axis: int) -> Comparison:
        """Compare the mean error with the second-order bias."""
        count, why_not = self.count(sums.tested, sums.and_roots("shared_in_mean"), 1), _why_no_bound(sums, sums.tested)
        predicted_m, mean_m, sigma_m = np.array([sums.bias[axis], sums.error[axis], sums.tested]) / sums.per_m[axis]
        around = partial(intervals.of_mean, standard_error=sigma_m / np.sqrt(count))
        return Comparison(predicted_m, mean_m, around, sums.tested, count, 0.01 * sigma_m, why_not)

    def _rmse(self, sums: Sums, axis: int) -> Comparison:
        """Compare each error with its own √CRLB. One degree of freedom a fix is on the safe side."""
        count, why_not = self.count(sums.tested, sums.and_roots("shared")[:, axis]), _why_no_bound(sums, sums.tested)
        around = partial(intervals.of_root_mean_square, degrees=count)
        return Comparison(1.0, np.sqrt(sums.square[axis] / sums.tested), around, sums.tested, count, 0.02, why_not)

    def _opt_d(self, sums: Sums) -> Comparison:
        """Compare 1/det(error covariance) with opt-D, from errors that are whitened by their own FIM."""
        count = self.count(sums.shaped, sums.and_roots("shared_in_shape"))
        ratio, around = inverse_determinant(sums.whitened_products, sums.shaped, count)
        return Comparison(1.0, ratio, around, sums.shaped, count, 0.05, _why_no_bound(sums, sums.shaped, True))

    def _coverage(self, sums: Sums) -> Comparison:
        count = self.count(sums.shaped, sums.and_roots("shared_in_shape"))
        return of_a_share(0.95, sums.covered, sums.shaped, count, 0.004, _why_no_bound(sums, sums.shaped, True))

    def of_rates(self) -> list[Metric]:
        """Return the metrics of the links that carry the users' data."""
        rates, each = self._statistics.rates, ("user",)
        ground_gain = partial(self._fading_power, inflation=self.fading, tolerance=0.002)
        gain, rate, short = (partial(self._air, step=step) for step in (self._gain_step, self._rate_step_bps, 1.0))
        return [
            Metric("ground_outage", "Ground outage", "share", self._ground_outage, rates.ground, each),
            Metric("ground_gain", "Ground mean gain over prediction", "ratio", ground_gain, rates.ground, each),
            Metric("air_gain", "Air mean gain over free space", "ratio", gain, rates.air_gain, each),
            Metric("air_rate", "Air mean rate", "bit/s", rate, rates.air_rate, each),
            Metric("air_shortfall", "Air time under the required rate", "share", short, rates.air_shortfall, each),
        ]

    def of_toas(self) -> list[Metric]:
        """Return the metrics that hold the ToAs against ψ/SNR."""
        toas = self._statistics.toas
        both = toas.by_anchor, ("anchor", "user"), toas.by_user
        metrics = [
            Metric("toa_variance", "ToA variance over ψ/SNR + NLoS", "ratio", _toa_variance, *both),
            Metric("toa_bias", "ToA bias", "m", _toa_bias, toas.by_anchor, ("anchor",)),
        ]
        for kind, anchors in toas.kinds.items():
            sums = toas.by_anchor.pooled(anchors)
            metrics.append(Metric(f"toa_variance_{kind}", f"ToA variance, {kind} links", "ratio", _toa_variance, sums))
            metrics.append(Metric(f"toa_bias_{kind}", f"ToA bias, {kind} links", "m", _toa_bias, sums))
        return metrics

    def of_snrs(self) -> list[Metric]:
        """Return the metrics of the anchors' SNRs. A channel that turns within a block costs up to 2 % of one."""
        toas, each = self._statistics.toas, ("anchor",)
        mast = partial(self._fading_power, inflation=self.echoes, tolerance=0.02)
        return [
            Metric("toa_snr_ground", "Ground anchors' SNR over the link budget", "ratio", mast, toas.ground_snr, each),
            Metric("toa_snr_air", "Air anchors' SNR over free space", "ratio", self._air_snr, toas.air_snr, each),
        ]

    def of_bounds(self) -> list[Metric]:
        """Return the metrics that hold the fixes against their CRLBs."""
        metric = partial(Metric, sums=self._statistics.fixes.bounds, each=("user",))
        metrics = [metric("fix_failures", "Failed fixes in sound geometry", "share", self._fix_failures)]
        for axis, (name, word) in enumerate(zip("xyz", ("east", "north", "up"), strict=True)):
            metrics.append(metric(f"bias_{name}", f"Position bias, {word}", "m", partial(self._bias, axis=axis)))
        for axis, name in enumerate(AXES):
            title = f"{name.title()} RMSE over √CRLB"
            metrics.append(metric(f"{name}_rmse", title, "ratio", partial(self._rmse, axis=axis)))
        metrics.append(metric("opt_d", "1/det(error covariance) over opt-D", "ratio", self._opt_d))
        return [*metrics, metric("ellipsoid_coverage", "Coverage of the 95 % ellipsoid", "share", self._coverage)]


def _toa_variance(sums: Sums) -> Comparison:
    """Compare the mean squared error with ψ/SNR plus the NLoS term."""
    around, why_not = partial(intervals.of_mean_square, degrees=sums.samples), too_few(sums.samples, _NO_TOA)
    return Comparison(1.0, sums.square / sums.samples, around, sums.samples, sums.samples, 0.02, why_not)


def _toa_bias(sums: Sums) -> Comparison:
    """Compare the mean error with 0, weighting each error by its precision."""
    mean_m, sigma_m = sums.error / sums.per_m, sums.samples / sums.per_m
    around = partial(intervals.of_mean, standard_error=sigma_m / np.sqrt(sums.samples))
    return Comparison(0.0, mean_m, around, sums.samples, sums.samples, 0.01 * sigma_m, too_few(sums.samples, _NO_TOA))


def inverse_determinant(products: Floats, samples: Floats, count: Floats) -> tuple[Floats, Callable[..., Interval]]:
    """Return 1/det of second moments, and an interval round it that allows for a sample determinant running low."""
    determinant = np.linalg.det(products.transpose(2, 0, 1) / np.maximum(samples, 1)[:, None, None])
    log_bias, log_variance = intervals.log_determinant_moments(count)
    value = np.where(determinant > 0, 1 / determinant, np.nan)
    return value, partial(intervals.of_log_normal, log_bias=-log_bias, log_variance=log_variance)
