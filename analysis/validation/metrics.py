"""The metrics on which simulation and theory are compared. Each works per user, per anchor or pooled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from analysis.validation import intervals
from analysis.validation.fixes import AXES, WHY_NOT_LINEAR, BoundSums
from analysis.validation.intervals import Interval, effective_count
from analysis.validation.rates import GroundSums, TwoStateSums
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import SharedErrors, Sums
from analysis.validation.toas import FadingSums, ToaSums
from scenarios.arrays import Bools, Floats
from scenarios.radio.fading import air_fading
from scenarios.radio.rates import highest_rate_bps, rate_law

FAILED_FIXES = 0.001
"""The share of fixes that may fail where the geometry is sound."""
POWER = 0.99
FEWEST_SAMPLES = 20
_SECANT_STEPS = 5
TOO_FEW = f"fewer than {FEWEST_SAMPLES} independent samples"
_NO_TOA = "no unimpaired link above the threshold region"

OwnSums = TypeVar("OwnSums", bound=Sums)


@dataclass(frozen=True)
class Comparison:
    """A prediction and a measurement for each owner of the sums."""

    predicted: Floats | float
    measured: Floats
    around: Callable[..., Interval]
    """The interval round a value, at the keyword `alpha`."""
    samples: Floats
    count: Floats
    """What the samples are worth, as independent ones."""
    tolerance: Floats | float
    """How far the theory itself may be off, being first-order."""
    why_not: Callable[[int], str]
    """For an owner who cannot be tested, the reason."""
    fewest: float = FEWEST_SAMPLES
    """The least `count` at which the interval holds."""
    departed: Callable[..., Interval] | None = None
    """This takes the place of `around` for the power, where a world that departs scatters more than this one."""

    def interval(self, alpha: float) -> Interval:
        """The confidence interval round the measured value, at level 1 − alpha."""
        return self.around(self.measured, alpha=alpha)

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


@dataclass(frozen=True)
class Metric(Generic[OwnSums]):
    """What is compared, and for whom besides everyone together."""

    name: str
    title: str
    unit: str
    compare: Callable[[OwnSums], Comparison]
    sums: dict[str, OwnSums]
    """By the kind of owner: user or anchor."""
    one_by_one: bool = True


def too_few(samples: Floats, without_any: str) -> Callable[[int], str]:
    return lambda owner: TOO_FEW if samples[owner] else without_any


def _why_no_bound(sums: BoundSums, samples: Floats, owner: int) -> str:
    if sums.why_not[:, owner].max() > sums.linear[owner]:
        return WHY_NOT_LINEAR[int(sums.why_not[:, owner].argmax())]
    if samples is sums.shaped and sums.tested[owner] > 2 * sums.shaped[owner]:
        return "the error cloud is bent: its thinnest axis is too thin for a linear bound"
    return TOO_FEW if samples[owner] else "no fix with the planned anchors on station"


class Comparisons:
    """The formulas, with the correlations of one run."""

    def __init__(self, statistics: RunStatistics, over_all_masts: bool = False) -> None:
        """A user's verdict takes the masts' lasting errors as they fell. Theory is `over_all_masts` that might be."""
        self._statistics = statistics
        self.radio = statistics.scenario.radio
        channel = statistics.channel
        self.fading = statistics.inflation(channel.fading, 2) if self.radio.fading else 1.0
        self.echoes = statistics.inflation(channel.echoes, 2) if self.radio.fading else 1.0
        self.sight = statistics.inflation(channel.sight, 1) if self.radio.fading else 1.0
        los_factor, nlos_factor = channel.model.air_factors
        self._gain_step = abs(los_factor - nlos_factor) * self.radio.fading
        widest_hz = float(rate_law(self.radio).widths_hz[-1])
        self._rate_step_bps = widest_hz * abs(math.log2(los_factor / nlos_factor)) * self.radio.fading
        if self.radio.rician_k_db is not None:  # A fade has no hard limit, but hardly ever reaches this far.
            self.sight = max(self.sight, statistics.inflation(channel.fading, 1))
            self._gain_step += 2 * max(los_factor, nlos_factor)
            self._rate_step_bps = min(self._rate_step_bps + 8 * widest_hz, highest_rate_bps(self.radio))
        self._beats = 0.0
        """The relative variance that lasting echoes give an air link's power, times its inflation."""
        if self.radio.rician_k_db is not None and channel.echoes.share:
            lasting = channel.echoes.share * statistics.inflation(channel.echoes.slow, 1)
            self._beats = 2 * float(air_fading(self.radio, True).scattered_share) * lasting
        shared = statistics.fixes.errors.shared.correlation.any()
        self.errors = {power: statistics.anchors_inflation(power) if shared else 1.0 for power in (1, 2)}
        self._quick = {power: statistics.inflation(channel.errors, power) if shared else 1.0 for power in (1, 2)}
        if shared and over_all_masts and statistics.has_lasting_errors:
            self.errors = dict.fromkeys(self.errors, float(statistics.scenario.occasion_count))

    def count(self, fixes: Floats, shared: SharedErrors, power: int = 2, of_the_bound: Floats | float = 1.0) -> Floats:
        """Effective fixes, given the anchors' errors that they share.

        `shared` is of the bound's variance. For clocks that last it matters that this is only a share of the error's.
        """
        inflation = self._quick[power] + (self.errors[power] - self._quick[power]) * of_the_bound**power
        return effective_count(fixes, shared.correlation, shared.root, inflation)

    def ground_outage(self, sums: GroundSums) -> Comparison:
        """Share of time under the rate that the tolerance promises."""
        share = sums.outages / sums.samples
        count = sums.samples / self.fading * self.radio.fading
        why_not = (
            too_few(sums.samples, "no link to a station") if self.radio.fading else lambda _: "the channel is steady"
        )
        interval = partial(intervals.of_share, count=count)
        return Comparison(self.radio.outage_tolerance, share, interval, sums.samples, count, 0.0, why_not)

    def ground_gain(self, sums: GroundSums) -> Comparison:
        """Mean fading power, which is exponential."""
        mean = sums.fading_power / sums.samples
        count = sums.samples / self.fading
        interval = partial(intervals.of_mean_square, degrees=self._fading_degrees(count))
        return Comparison(
            1.0, mean, interval, sums.samples, count, 0.002, too_few(sums.samples, "no link to a station")
        )

    def air(self, sums: TwoStateSums, step: float, without_any: str = "no UAV was the server") -> Comparison:
        """The mean of something that differs by `step` between LoS and NLoS."""
        measured, predicted = sums.measured / sums.samples, sums.predicted / sums.samples
        count = sums.samples / self.sight
        variance = sums.variance / sums.samples
        interval = partial(intervals.of_bounded_mean, variance=variance, reach=step, count=count)

        def departed(value: Floats, alpha: float) -> Interval:
            """A mean that moves by rare whole steps, as when the line of sight is lost more often, scatters most."""
            return interval(value, variance=variance + step * np.abs(value - predicted), alpha=alpha)

        why_not = too_few(sums.samples, without_any)
        return Comparison(
            predicted, measured, interval, sums.samples, count, 0.002 * predicted, why_not, departed=departed
        )

    def air_snr(self, sums: TwoStateSums) -> Comparison:
        """Lasting echoes beat with a direct path, and so move a link's power for minutes."""
        found = self.air(sums, self._gain_step, "no link to a UAV")
        if not self._beats:
            return found
        standard_error = found.predicted * np.sqrt(self._beats / sums.samples)

        def widened(around: Any, value: Floats, alpha: float) -> Interval:
            low, high = around(value, alpha=alpha)
            more = intervals.normal_quantile(alpha) * standard_error
            return value - np.hypot(value - low, more), value + np.hypot(high - value, more)

        return replace(found, around=partial(widened, found.around), departed=partial(widened, found.departed))

    def toa_variance(self, sums: ToaSums) -> Comparison:
        """Mean squared error over ψ/SNR plus the NLoS term."""
        ratio = sums.square / sums.samples
        interval = partial(intervals.of_mean_square, degrees=sums.samples)
        return Comparison(1.0, ratio, interval, sums.samples, sums.samples, 0.02, too_few(sums.samples, _NO_TOA))

    def toa_bias(self, sums: ToaSums) -> Comparison:
        """Mean error, each weighted by its precision."""
        mean_m, sigma_m = sums.error / sums.per_m, sums.samples / sums.per_m
        interval = partial(intervals.of_mean, standard_error=sigma_m / np.sqrt(sums.samples))
        why_not = too_few(sums.samples, _NO_TOA)
        return Comparison(0.0, mean_m, interval, sums.samples, sums.samples, 0.01 * sigma_m, why_not)

    def ground_snr(self, sums: FadingSums) -> Comparison:
        """Mean received SNR over the link budget's. A channel that turns within a block costs up to 2 % of it."""
        count = sums.samples / self.echoes
        interval = partial(intervals.of_mean_square, degrees=self._fading_degrees(count))
        why_not = too_few(sums.samples, "no link to a station")
        return Comparison(1.0, sums.power / sums.samples, interval, sums.samples, count, 0.02, why_not)

    def _fading_degrees(self, count: Floats) -> Floats:
        return 2 * count if self.radio.fading else np.full_like(count, 1e12)

    def fix_failures(self, sums: BoundSums) -> Comparison:
        """Ambiguous and missing fixes where there should be next to none."""
        share = sums.failed / sums.linear
        count = sums.linear / self.errors[1]
        interval = partial(intervals.of_share, count=count)
        return Comparison(
            0.0, share, interval, sums.linear, count, FAILED_FIXES, partial(_why_no_bound, sums, sums.linear)
        )

    def bias(self, sums: BoundSums, axis: int) -> Comparison:
        """Mean error against the second-order bias."""
        per_m = sums.per_m[axis]
        count = self.count(sums.tested, sums.shared_in_mean, power=1)
        mean_m, sigma_m = sums.error[axis] / per_m, sums.tested / per_m
        interval = partial(intervals.of_mean, standard_error=sigma_m / np.sqrt(count))
        why_not = partial(_why_no_bound, sums, sums.tested)
        return Comparison(
            sums.predicted_bias[axis] / per_m, mean_m, interval, sums.tested, count, 0.01 * sigma_m, why_not
        )

    def rmse(self, sums: BoundSums, axis: int) -> Comparison:
        """RMSE over √CRLB, each fix against its own bound. One degree of freedom a fix is on the safe side."""
        square = sums.square[axis] / sums.tested
        count = self.count(sums.tested, (sums.shared_horizontal, sums.shared_vertical)[axis])
        interval = partial(intervals.of_root_mean_square, degrees=count)
        why_not = partial(_why_no_bound, sums, sums.tested)
        return Comparison(1.0, np.sqrt(square), interval, sums.tested, count, 0.02, why_not)

    def opt_d(self, sums: BoundSums) -> Comparison:
        """1/det(error covariance) over opt-D, from errors whitened by their own FIM."""
        count = self.count(sums.shaped, sums.shared_in_shape)
        ratio, interval = inverse_determinant(sums.whitened_products, sums.shaped, count)
        return Comparison(1.0, ratio, interval, sums.shaped, count, 0.05, partial(_why_no_bound, sums, sums.shaped))

    def coverage(self, sums: BoundSums) -> Comparison:
        """Share of errors inside the bound's 95 % ellipsoid."""
        share = sums.covered / sums.shaped
        count = self.count(sums.shaped, sums.shared_in_shape)
        interval = partial(intervals.of_share, count=count)
        return Comparison(0.95, share, interval, sums.shaped, count, 0.004, partial(_why_no_bound, sums, sums.shaped))

    def metrics(self) -> list[Metric[Any]]:
        """Everything that is checked."""
        return [*self._of_rates(), *self._of_toas(), *self._of_fixes()]

    def _of_rates(self) -> list[Metric[Any]]:
        ground, air = {"user": self._statistics.rates.ground}, self._statistics.rates.air
        gain, rate, shortfall = (partial(self.air, step=step) for step in (self._gain_step, self._rate_step_bps, 1.0))
        return [
            Metric("ground_outage", "Ground outage", "share", self.ground_outage, ground),
            Metric("ground_gain", "Ground mean gain over prediction", "ratio", self.ground_gain, ground),
            Metric("air_gain", "Air mean gain over free space", "ratio", gain, {"user": air.gain}),
            Metric("air_rate", "Air mean rate", "bit/s", rate, {"user": air.rate_bps}),
            Metric("air_shortfall", "Air time under the required rate", "share", shortfall, {"user": air.shortfall}),
        ]

    def _of_toas(self) -> list[Metric[Any]]:
        toas = self._statistics.toas
        both = {"anchor": toas.by_anchor, "user": toas.by_user}
        metrics: list[Metric[Any]] = [
            Metric("toa_variance", "ToA variance over ψ/SNR + NLoS", "ratio", self.toa_variance, both),
            Metric("toa_bias", "ToA bias", "m", self.toa_bias, {"anchor": toas.by_anchor}),
        ]
        for kind, anchors in toas.kinds.items():
            sums = {"anchor": toas.by_anchor.pooled(anchors)}
            metrics.append(
                Metric(
                    f"toa_variance_{kind}",
                    f"ToA variance, {kind} links",
                    "ratio",
                    self.toa_variance,
                    sums,
                    one_by_one=False,
                )
            )
            metrics.append(
                Metric(f"toa_bias_{kind}", f"ToA bias, {kind} links", "m", self.toa_bias, sums, one_by_one=False)
            )
        return [
            *metrics,
            Metric(
                "toa_snr_ground",
                "Ground anchors' SNR over the link budget",
                "ratio",
                self.ground_snr,
                {"anchor": toas.ground_snr},
            ),
            Metric("toa_snr_air", "Air anchors' SNR over free space", "ratio", self.air_snr, {"anchor": toas.air_snr}),
        ]

    def _of_fixes(self) -> list[Metric[BoundSums]]:
        sums = {"user": self._statistics.fixes.bounds}
        metrics = [Metric("fix_failures", "Failed fixes in sound geometry", "share", self.fix_failures, sums)]
        for axis, (name, word) in enumerate(zip("xyz", ("east", "north", "up"), strict=True)):
            metrics.append(Metric(f"bias_{name}", f"Position bias, {word}", "m", partial(self.bias, axis=axis), sums))
        for axis, name in enumerate(AXES):
            title = f"{name.title()} RMSE over √CRLB"
            metrics.append(Metric(f"{name}_rmse", title, "ratio", partial(self.rmse, axis=axis), sums))
        metrics.append(Metric("opt_d", "1/det(error covariance) over opt-D", "ratio", self.opt_d, sums))
        metrics.append(Metric("ellipsoid_coverage", "Coverage of the 95 % ellipsoid", "share", self.coverage, sums))
        return metrics


def inverse_determinant(products: Floats, samples: Floats, count: Floats) -> tuple[Floats, Callable[..., Interval]]:
    """Return 1/det of second moments, and an interval round it that allows for a sample determinant running low."""
    determinant = np.linalg.det(products.transpose(2, 0, 1) / np.maximum(samples, 1)[:, None, None])
    log_bias, log_variance = intervals.log_determinant_moments(count)
    value = np.where(determinant > 0, 1 / determinant, np.nan)
    return value, partial(intervals.of_log_normal, log_bias=-log_bias, log_variance=log_variance)
