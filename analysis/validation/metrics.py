"""The metrics on which simulation and theory are compared. Each works per user, per anchor or pooled."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import digamma

from analysis.validation import intervals
from analysis.validation.evidence import Evidence, Sums, symmetric
from analysis.validation.intervals import Interval, effective_count
from scenarios.arrays import Floats

FAILED_FIXES = 0.001
"""The share of fixes that may fail where the geometry is sound."""


@dataclass(frozen=True)
class Comparison:
    """A prediction and a measurement for each owner of the sums."""

    predicted: Floats | float
    measured: Floats
    interval: Callable[[float], Interval]
    """Round the measurement, at a given alpha."""
    count: Floats
    """Effective samples."""
    tolerance: Floats | float
    """How far the theory itself may be off, being first-order."""


@dataclass(frozen=True)
class Metric:
    """What is compared, and for whom besides everyone together."""

    name: str
    title: str
    unit: str
    samples: str
    """The sum that counts its samples."""
    compare: Callable[[Sums], Comparison]
    owners: tuple[str, ...] = ("user",)


class Comparisons:
    """The formulas, with the correlations of one run."""

    def __init__(self, evidence: Evidence) -> None:
        self.radio = evidence.scenario.radio
        self.fading = evidence.inflation("fading", 2) if self.radio.fading else 1.0
        self.sight = evidence.inflation("sight", 1) if self.radio.fading else 1.0
        shared = evidence.users.sums["shared_ok"].any()
        self.errors = {power: evidence.inflation("errors", power) if shared else 1.0 for power in (1, 2)}
        factors = evidence.channel.model.air_sight
        self.gain_step = abs(factors.los_factor - factors.nlos_factor) * self.radio.fading
        self.rate_step_bps = (
            self.radio.bandwidth_hz * abs(math.log2(factors.los_factor / factors.nlos_factor)) * self.radio.fading
        )

    def count(self, sums: Sums, samples: str, shared: str, power: int = 2) -> Floats:
        """Effective fixes, given the anchors' errors that they share."""
        return effective_count(sums[samples], sums[shared], sums[f"root_{shared}"], self.errors[power])

    def ground_outage(self, sums: Sums) -> Comparison:
        """Share of time under the rate that the tolerance promises."""
        share, count = sums["outage"] / sums["ground"], sums["ground"] / self.fading * self.radio.fading
        return Comparison(self.radio.outage_tolerance, share, partial(intervals.of_share, share, count), count, 0.0)

    def ground_gain(self, sums: Sums) -> Comparison:
        """Mean fading power, which is exponential."""
        mean, count = sums["fading"] / sums["ground"], sums["ground"] / self.fading
        degrees = 2 * count if self.radio.fading else np.full_like(count, 1e12)
        return Comparison(1.0, mean, partial(intervals.of_mean_square, mean, degrees), count, 0.002)

    def air(self, sums: Sums, what: str, reach: float) -> Comparison:
        """The mean of something that takes one value in LoS and another in NLoS."""
        measured, predicted, variance = (
            sums[name] / sums["air"] for name in (f"air_{what}", f"air_mean_{what}", f"air_{what}_variance")
        )
        count = sums["air"] / self.sight
        interval = partial(intervals.of_bounded_mean, measured, variance, reach, count)
        return Comparison(predicted, measured, interval, count, 0.002 * predicted)

    def toa_variance(self, sums: Sums) -> Comparison:
        """Mean squared error over ψ/SNR plus the NLoS term."""
        ratio = sums["toa_square"] / sums["toas"]
        return Comparison(1.0, ratio, partial(intervals.of_mean_square, ratio, sums["toas"]), sums["toas"], 0.02)

    def toa_bias(self, sums: Sums) -> Comparison:
        """Mean error, each weighted by its precision."""
        count, sigma_m = sums["toas"], sums["toas"] / sums["toa_weight"]
        mean_m = sums["toa_mean"] / sums["toa_weight"]
        return Comparison(
            0.0, mean_m, partial(intervals.of_mean, mean_m, sigma_m / np.sqrt(count)), count, 0.01 * sigma_m
        )

    def fix_failures(self, sums: Sums) -> Comparison:
        """Ambiguous and missing fixes where there should be next to none."""
        share, count = sums["linear_failed"] / sums["linear"], sums["linear"] / self.errors[1]
        return Comparison(0.0, share, partial(intervals.of_share, share, count), count, FAILED_FIXES)

    def bias(self, sums: Sums, axis: str) -> Comparison:
        """Mean error against the second-order bias."""
        weight, count = sums[f"weight_{axis}"], self.count(sums, "tested", "shared_mean", power=1)
        mean_m, sigma_m = sums[f"mean_{axis}"] / weight, sums["tested"] / weight
        interval = partial(intervals.of_mean, mean_m, sigma_m / np.sqrt(count))
        return Comparison(sums[f"bias_{axis}"] / weight, mean_m, interval, count, 0.01 * sigma_m)

    def rmse(self, sums: Sums, axis: str) -> Comparison:
        """RMSE over √CRLB, each fix against its own bound. One degree of freedom a fix is on the safe side."""
        square, count = sums[f"ratio_{axis}"] / sums["tested"], self.count(sums, "tested", f"shared_{axis}")
        return Comparison(1.0, np.sqrt(square), partial(intervals.of_root_mean_square, square, count), count, 0.02)

    def opt_d(self, sums: Sums) -> Comparison:
        """1/det(error covariance) over opt-D, from errors whitened by their own FIM."""
        count = self.count(sums, "shaped", "shared_shape")
        ratio, interval = inverse_determinant(symmetric(sums, "white"), sums["shaped"], count)
        return Comparison(1.0, ratio, interval, count, 0.05)

    def coverage(self, sums: Sums) -> Comparison:
        """Share of errors inside the bound's 95 % ellipsoid."""
        share, count = sums["covered"] / sums["shaped"], self.count(sums, "shaped", "shared_shape")
        return Comparison(0.95, share, partial(intervals.of_share, share, count), count, 0.004)

    def metrics(self) -> list[Metric]:
        """Everything that is checked."""
        return [
            Metric("ground_outage", "Ground outage", "share", "ground", self.ground_outage),
            Metric("ground_gain", "Ground mean gain over prediction", "ratio", "ground", self.ground_gain),
            Metric(
                "air_gain",
                "Air mean gain over free space",
                "ratio",
                "air",
                partial(self.air, what="gain", reach=self.gain_step),
            ),
            Metric(
                "air_rate", "Air mean rate", "bit/s", "air", partial(self.air, what="rate", reach=self.rate_step_bps)
            ),
            Metric(
                "air_shortfall",
                "Air time under the required rate",
                "share",
                "air",
                partial(self.air, what="short", reach=1.0),
            ),
            Metric(
                "toa_variance", "ToA variance over ψ/SNR + NLoS", "ratio", "toas", self.toa_variance, ("anchor", "user")
            ),
            Metric("toa_bias", "ToA bias", "m", "toas", self.toa_bias, ("anchor",)),
            Metric("fix_failures", "Failed fixes in sound geometry", "share", "linear", self.fix_failures),
            *(
                Metric(f"bias_{axis}", f"Position bias, {word}", "m", "tested", partial(self.bias, axis=axis))
                for axis, word in zip("xyz", ("east", "north", "up"), strict=True)
            ),
            *(
                Metric(
                    f"{axis}_rmse", f"{axis.title()} RMSE over √CRLB", "ratio", "tested", partial(self.rmse, axis=axis)
                )
                for axis in ("horizontal", "vertical")
            ),
            Metric("opt_d", "1/det(error covariance) over opt-D", "ratio", "shaped", self.opt_d),
            Metric("ellipsoid_coverage", "Coverage of the 95 % ellipsoid", "share", "shaped", self.coverage),
        ]


def inverse_determinant(products: Floats, samples: Floats, count: Floats) -> tuple[Floats, Callable[[float], Interval]]:
    """1/det of second moments, and its interval, which allows for a sample determinant running low."""
    determinant = np.linalg.det(products / np.maximum(samples, 1)[:, None, None])
    value = np.where(determinant > 0, 1 / determinant, np.nan)
    degrees = np.maximum(count, 3.5)
    shift = sum(digamma((degrees - lost) / 2) for lost in range(3)) - 3 * np.log(degrees / 2)

    def interval(alpha: float) -> Interval:
        low, high = intervals.of_mean(np.log(value) + shift, np.sqrt(6 / (degrees - 3)), alpha)
        return np.minimum(np.exp(low), value), np.maximum(np.exp(high), value)

    return value, interval
