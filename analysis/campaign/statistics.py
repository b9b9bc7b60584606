"""Statistics over runs. Every interval treats the run, not the fix, as the independent unit."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, logit, stdtrit

from analysis.campaign.tally import EDGES_M, HISTOGRAMS, MAP_CELLS, SUMS, TRACK, RunTally
from scenarios.arrays import Floats

Estimate = tuple[float, float, float]
"""A value and its 95 % interval; NaN where there is too little to tell."""
_UNKNOWN: Estimate = (math.nan, math.nan, math.nan)


@dataclass(frozen=True)
class Ratio:
    """A statistic that is one sum over another; or the root of that, or its exponential if the sum is of logarithms."""

    name: str
    title: str
    unit: str
    kind: Literal["mean", "root", "geometric", "share"]
    over: tuple[str, ...]
    under: str


@dataclass(frozen=True)
class Percentile:
    """A point of an error distribution."""

    name: str
    title: str
    axis: int
    level: float
    unit: str = "m"


_AXES = ("horizontal", "vertical")
STATISTICS: tuple[Ratio | Percentile, ...] = (
    Ratio("uav_count", "UAVs planned", "", "mean", ("uavs",), "runs"),
    Ratio("unserved_share", "Users unserved by the plan", "share", "share", ("unserved",), "users"),
    *(Ratio(f"{axis}_rmse_m", f"{axis.title()} RMSE", "m", "root", (f"square_{axis}",), "ok") for axis in _AXES),
    *(Ratio(f"crlb_{axis}_m", f"{axis.title()} √CRLB", "m", "root", (f"bound_{axis}",), "bounded") for axis in _AXES),
    Ratio("opt_d", "opt-D", "m⁻⁶", "geometric", ("log_opt_d",), "shaped"),
    Ratio("measured_opt_d", "Measured opt-D", "m⁻⁶", "geometric", ("log_measured_opt_d",), "shaped"),
    *(
        Ratio(f"{axis}_crlb_ratio", f"{axis.title()} RMSE / √CRLB", "ratio", "root", (f"ratio_{axis}",), "linear")
        for axis in _AXES
    ),
    *(
        Ratio(f"bias_{axis}_m", f"Bias, {word}", "m", "mean", (f"error_{axis}",), "ok")
        for axis, word in zip("xyz", ("east", "north", "up"), strict=True)
    ),
    Percentile("cep_m", "CEP", 0, 50),
    *(
        Percentile(f"{axis}_p{level:g}_m", f"{axis.title()} {level:g} %", number, level)
        for number, axis in enumerate(_AXES)
        for level in (50, 67, 80, 90, 95, 99, 99.9)
    ),
    Ratio("failed_share", "Failed fixes", "share", "share", ("ambiguous", "no_fix"), "fixes"),
    Ratio("ambiguous_share", "Ambiguous fixes", "share", "share", ("ambiguous",), "fixes"),
    Ratio("no_fix_share", "No fix", "share", "share", ("no_fix",), "fixes"),
    Ratio("within_50m_horizontal_share", "Within 50 m horizontally", "share", "share", ("within_horizontal",), "fixes"),
    Ratio("within_3m_vertical_share", "Within 3 m vertically", "share", "share", ("within_vertical",), "fixes"),
    Ratio("within_both_share", "Within 50 m and 3 m", "share", "share", ("within_both",), "fixes"),
    Ratio("rate_outage_share", "Under the required rate", "share", "share", ("below",), "rates"),
    Ratio("ground_outage_share", "Ground outage", "share", "share", ("outage",), "ground"),
    Ratio("rate_availability", "Rate available, whole run", "share", "share", ("rated",), "active"),
    Ratio("position_availability", "Good fix, whole run", "share", "share", ("good",), "occasions"),
)
OF_TRACKS: tuple[Ratio | Percentile, ...] = (
    Ratio("track_rmse_m", "Track, horizontal RMSE", "m", "root", ("square_track",), "tracked"),
    *(Percentile(f"track_p{level}_m", f"Track, horizontal {level} %", TRACK, level) for level in (50, 80, 95)),
    Ratio("track_within_50m_share", "Track within 50 m", "share", "share", ("track_within",), "followed"),
    Ratio("track_coverage_share", "Track within its stated 95 %", "share", "share", ("track_covered",), "tracked"),
    Ratio("known_share", "Users ever known to within 50 m", "share", "share", ("known",), "seen"),
    Ratio("time_to_50m_s", "Their mean wait for that", "s", "mean", ("wait_s",), "known"),
)
OF_SHARED_CELLS: tuple[Ratio | Percentile, ...] = (
    Ratio("cell_load_share", "Load of the cells in use", "share", "share", ("used_s",), "cell_s"),
    Ratio("busiest_load_share", "Load of the busiest cell", "share", "share", ("busiest_load",), "shared_runs"),
    Ratio("throughput_bps", "Carried by all cells", "bit/s", "mean", ("carried_bps",), "shared_runs"),
    Ratio("message_delay_s", "Mean delay of a message", "s", "mean", ("delay_s",), "delivered"),
    Ratio("delivered_share", "Messages delivered", "share", "share", ("delivered",), "messages"),
    Ratio("late_share", "Messages past their deadline", "share", "share", ("late",), "due"),
)
BY_NAME = {statistic.name: statistic for statistic in STATISTICS + OF_TRACKS + OF_SHARED_CELLS}


class Moments:
    """Running mean and covariance of a vector (Welford)."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.total = np.zeros(size)
        self._mean = np.zeros(size)
        self._scatter = np.zeros((size, size))

    def add(self, values: Floats) -> None:
        """One more run."""
        self.count += 1
        self.total += values
        before = values - self._mean
        self._mean += before / self.count
        self._scatter += np.outer(before, values - self._mean)

    def ratio(self, statistic: Ratio, offset: int = 0) -> tuple[float, Floats]:
        """Return the statistic's value, and its gradient with respect to the totals."""
        over, under = np.zeros((2, len(self.total)))
        over[[offset + SUMS.index(name) for name in statistic.over]] = 1
        under[offset + SUMS.index(statistic.under)] = 1
        total = float(under @ self.total)
        value = float(over @ self.total) / total if total else math.nan
        gradient = (over - value * under) / (total or 1)
        if statistic.kind == "root":
            return math.sqrt(value), gradient / (2 * math.sqrt(value) or 1)
        if statistic.kind == "geometric":
            return math.exp(value), gradient * math.exp(value)
        return value, gradient

    def half_width(self, gradient: Floats) -> float:
        """Of the 95 % interval of a smooth function of the totals (the delta method)."""
        if self.count < 2:
            return math.nan
        variance = float(gradient @ self._scatter @ gradient) * self.count / (self.count - 1)
        return (
            float(stdtrit(self.count - 1, 0.975)) * math.sqrt(max(variance, 0.0)) if variance == variance else math.nan
        )


def _share_interval(share: Floats, half_width: Floats, runs: int) -> tuple[Floats, Floats]:
    """On the logit scale. Where no run differs, all that is known is that few runs could."""
    inner = np.clip(share, 1e-300, 1 - 1e-16)
    reach, unseen = half_width / (inner * (1 - inner)), 1 - 0.025 ** (1 / runs)
    low = np.where(share >= 1, 1 - unseen, np.where(share <= 0, 0, expit(logit(inner) - reach)))
    high = np.where(share <= 0, unseen, np.where(share >= 1, 1, expit(logit(inner) + reach)))
    return np.minimum(low, share) + 0 * half_width, np.maximum(high, share) + 0 * half_width


class PointStatistics:
    """One sweep point's runs, added in order so that every sum comes out the same. Its size never grows."""

    def __init__(self) -> None:
        self.moments = Moments(len(SUMS))
        self.paired = Moments(2 * len(SUMS))
        self.cells = np.zeros((3, MAP_CELLS, MAP_CELLS))
        self.cut_short = 0
        # Σ c, Σ c² and Σ c·n over runs, of the count c under each edge and the run's total n.
        self._under, self._squares, self._products = np.zeros((3, HISTOGRAMS, len(EDGES_M)))

    @property
    def runs(self) -> int:
        """Runs so far."""
        return self.moments.count

    @property
    def fixes(self) -> int:
        """Settled fixes so far, failed ones included."""
        return int(self.moments.total[SUMS.index("fixes")])

    @property
    def has_shared_cells(self) -> bool:
        """Whether any run had them."""
        return bool(self.moments.total[SUMS.index("shared_runs")])

    @property
    def has_tracks(self) -> bool:
        """Whether its runs followed anyone."""
        return bool(self.moments.total[SUMS.index("seen")])

    def add(self, tally: RunTally, first_point: RunTally | None) -> None:
        """Add a run, and pair it with the run of the same seed at the first sweep point."""
        self.moments.add(tally.sums)
        if first_point is not None:
            self.paired.add(np.concatenate([tally.sums, first_point.sums]))
        under = np.cumsum(tally.histograms, axis=1).astype(float)
        self._under += under
        self._squares += under**2
        self._products += under * under[:, -1:]
        self.cells += tally.cells
        self.cut_short += int(tally.cut_short)

    def _cdf_half_width(self, axis: int) -> tuple[Floats, Floats]:
        share = self._under[axis] / max(self.fixes, 1)
        runs = self.runs
        if runs < 2 or not self.fixes:
            return share, np.full(len(share), np.nan)
        scatter = self._squares[axis] - 2 * share * self._products[axis] + share**2 * self._squares[axis, -1]
        return share, stdtrit(runs - 1, 0.975) * np.sqrt(np.maximum(scatter, 0) * runs / (runs - 1)) / self.fixes

    def cdf(self, axis: int) -> Floats:
        """The share of fixes within each of EDGES_M[1:], and its band: shape (3, edges − 1)."""
        share, half_width = self._cdf_half_width(axis)
        low, high = _share_interval(share, half_width, max(self.runs, 1))
        inside = (share > 0) & (share < 1)
        return np.array([share, np.where(inside, low, share), np.where(inside, high, share)])[:, :-1]

    def estimate(self, statistic: Ratio | Percentile) -> Estimate:
        """A statistic with its interval."""
        if isinstance(statistic, Percentile):
            return self._percentile(statistic)
        value, gradient = self.moments.ratio(statistic)
        if math.isnan(value):
            return _UNKNOWN
        half_width = self.moments.half_width(gradient)
        if statistic.kind == "share":
            low, high = _share_interval(np.array(value), np.array(half_width), self.runs)
            return value, float(low), float(high)
        if statistic.kind != "mean":  # These are skewed, and far less so on the log scale.
            factor = math.exp(min(half_width / value, 300)) if value else 1.0
            return value, value / factor, value * factor
        return value, value - half_width, value + half_width

    def _percentile(self, statistic: Percentile) -> Estimate:
        """Woodruff's interval: that of the CDF at the percentile, read back through the CDF."""
        level = statistic.level / 100
        (share, half_width) = self._cdf_half_width(statistic.axis)
        if self._under[statistic.axis, -1] * (1 - level) < 1:
            return _UNKNOWN

        def error_m(wanted: float) -> float:
            place = int(np.searchsorted(share[:-1], wanted))
            if math.isnan(wanted) or place == len(share) - 1 or (1 - wanted) * self.fixes < 1 - 1e-6:
                return math.nan if math.isnan(wanted) else math.inf
            before = share[place - 1] if place else 0.0
            return float(
                EDGES_M[place] * (EDGES_M[1] / EDGES_M[0]) ** ((wanted - before) / max(share[place] - before, 1e-300))
            )

        place = min(int(np.searchsorted(share, level)), len(share) - 2)
        # A tail holds few fixes, whose scatter between runs can be small by chance; counting noise cannot.
        counting = 1.96 * math.sqrt(level * (1 - level) / self.fixes)
        spread = np.maximum(half_width[place], counting * (self.fixes * (1 - level) < 10 * self.runs))
        low, high = _share_interval(np.array(level), spread, self.runs)
        return error_m(level), error_m(float(low)), error_m(float(high))

    def difference(self, statistic: Ratio) -> Estimate:
        """This point minus the first, run by run on common random numbers."""
        (own, own_gradient), (first, first_gradient) = (
            self.paired.ratio(statistic, offset) for offset in (0, len(SUMS))
        )
        half_width = self.paired.half_width(own_gradient - first_gradient)
        return own - first, own - first - half_width, own - first + half_width
