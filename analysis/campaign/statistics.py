"""This module gives the statistics over runs. Every interval takes the run, not the fix, as the independent unit.

campaign/statistics.csv: statistic
----------------------------------
A campaign leaves out the statistics that its scenario has no use for.

fleet_to_bring, batteries_needed, chargers_needed
    In the field profile, the means of what each run's answer says to bring, for the flight that was made.
people_served_share, people_unsure_share
    In the field profile, the shares of the people who were served, and for whom a run was too short to be sure.
uav_count, unserved_share
    The UAVs of the first plan, and the share of the users whom it leaves unserved. Under your own controller, the count
    is of the UAVs that flew.
horizontal_rmse_m, vertical_rmse_m
    The RMSEs of the settled fixes that succeeded.
bias_x_m, bias_y_m, bias_z_m
    Their mean error to the east, to the north and up.
crlb_horizontal_m, crlb_vertical_m
    The roots of the mean CRLBs.
horizontal_crlb_ratio, vertical_crlb_ratio
    The RMSE over √CRLB, where the geometry is sound.
opt_d, measured_opt_d
    The geometric means of the users' opt-D, by theory and by their errors.
cep_m, horizontal_p50_m, horizontal_p67_m, horizontal_p80_m, horizontal_p90_m
    Percentiles of the horizontal error, in which a failed fix is an infinite error. The CEP is the median.
horizontal_p95_m, horizontal_p99_m, horizontal_p99.9_m
    The tail of the same distribution.
vertical_p50_m, vertical_p67_m, vertical_p80_m, vertical_p90_m, vertical_p95_m, vertical_p99_m, vertical_p99.9_m
    The same percentiles of the vertical error.
failed_share, ambiguous_share, no_fix_share
    The share of the fixes that failed, in all and in each way.
within_50m_horizontal_share, within_3m_vertical_share, within_both_share
    The shares of the fixes that meet the FCC's marks.
track_rmse_m, track_p50_m, track_p80_m, track_p95_m
    The horizontal RMSE of the tracks, and the percentiles of their errors.
track_within_50m_share, track_coverage_share
    The shares of those errors within 50 m, and within the track's own 95 % radius.
known_share, time_to_50m_s
    The share of the users who were ever known to within 50 m, and their mean wait for that.
rate_outage_share
    The share of the settled occasions at which a user was under the required rate.
ground_outage_share
    The share of the occasions at which the best ground link was weaker than its planned gain.
rate_availability, position_availability
    The shares of the users' time, from second 0 on, with their rate and with a good fix.
cell_load_share, busiest_load_share, throughput_bps
    The mean load of the shared cells in use, that of the busiest, and what all of them carried.
message_delay_s, delivered_share, late_share
    The mean delay of a message, the share that was delivered, and the share that missed its deadline.
"""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Literal

import numpy as np
from scipy.special import expit, logit, stdtrit

from ilacsim.analysis.campaign.tally import EDGES_M, HISTOGRAMS, MAP_CELLS, SUMS, TRACK, RunTally
from ilacsim.scenarios.arrays import Floats

Estimated = tuple[float, float, float]
"""This is a value and its 95 % interval, with NaN where there is too little to tell."""
_UNKNOWN: Estimated = (math.nan, math.nan, math.nan)


class Subject(Enum):
    """A statistic's subject decides where it is shown: one of heights says nothing if the estimator is told them."""

    SERVICE, POSITION, HEIGHT, TRACKS, CELLS, FIELD = range(6)


SERVICE, POSITION, HEIGHT, TRACKS, CELLS, FIELD = Subject


@dataclass(frozen=True)
class Ratio:
    """A ratio is one sum over another; or the root of that, or its exponential if the sum is of logarithms."""

    name: str
    title: str
    subject: Subject
    over: str
    """This names one of SUMS, or several that are joined by a plus sign."""
    under: str
    unit: str = "share"
    kind: Literal["mean", "root", "geometric"] = "mean"


@dataclass(frozen=True)
class Percentile:
    """A percentile is a point of one of the histograms of errors."""

    name: str
    title: str
    subject: Subject
    axis: int
    level: float
    unit: str = "m"


_SUBJECTS = {"horizontal": POSITION, "vertical": HEIGHT}
STATISTICS: tuple[Ratio | Percentile, ...] = (
    Ratio("fleet_to_bring", "UAVs to bring", FIELD, "to_bring", "sized", ""),
    Ratio("batteries_needed", "Batteries", FIELD, "batteries", "equipped", ""),
    Ratio("chargers_needed", "Chargers", FIELD, "chargers", "equipped", ""),
    Ratio("people_served_share", "People served", FIELD, "people_served", "people"),
    Ratio("people_unsure_share", "Too short to tell", FIELD, "people_unsure", "people"),
    Ratio("uav_count", "UAVs planned", SERVICE, "uavs", "runs", ""),
    Ratio("unserved_share", "Users unserved by the plan", SERVICE, "unserved", "users"),
    Ratio("horizontal_rmse_m", "Horizontal RMSE", POSITION, "horizontal_square_m2", "ok", "m", "root"),
    Ratio("vertical_rmse_m", "Vertical RMSE", HEIGHT, "vertical_square_m2", "ok", "m", "root"),
    Ratio("crlb_horizontal_m", "Horizontal √CRLB", POSITION, "horizontal_bound_m2", "bounded", "m", "root"),
    Ratio("crlb_vertical_m", "Vertical √CRLB", HEIGHT, "vertical_bound_m2", "bounded", "m", "root"),
    Ratio("opt_d", "opt-D", HEIGHT, "shaped_log_opt_d", "shaped", "m⁻⁶", "geometric"),
    Ratio("measured_opt_d", "Measured opt-D", HEIGHT, "log_measured_opt_d", "shaped", "m⁻⁶", "geometric"),
    Ratio("horizontal_crlb_ratio", "Horizontal RMSE / √CRLB", POSITION, "horizontal_ratio", "sound", "ratio", "root"),
    Ratio("vertical_crlb_ratio", "Vertical RMSE / √CRLB", HEIGHT, "vertical_ratio", "sound", "ratio", "root"),
    Ratio("bias_x_m", "Bias, east", POSITION, "x_error_m", "ok", "m"),
    Ratio("bias_y_m", "Bias, north", POSITION, "y_error_m", "ok", "m"),
    Ratio("bias_z_m", "Bias, up", HEIGHT, "z_error_m", "ok", "m"),
    Percentile("cep_m", "CEP", POSITION, 0, 50),
    *(
        Percentile(f"{axis}_p{level:g}_m", f"{axis.title()} {level:g} %", subject, number, level)
        for number, (axis, subject) in enumerate(_SUBJECTS.items())
        for level in (50, 67, 80, 90, 95, 99, 99.9)
    ),
    Ratio("failed_share", "Failed fixes", POSITION, "ambiguous+no_fix", "fixes"),
    Ratio("ambiguous_share", "Ambiguous fixes", POSITION, "ambiguous", "fixes"),
    Ratio("no_fix_share", "No fix", POSITION, "no_fix", "fixes"),
    Ratio("within_50m_horizontal_share", "Within 50 m horizontally", POSITION, "horizontal_within", "fixes"),
    Ratio("within_3m_vertical_share", "Within 3 m vertically", HEIGHT, "vertical_within", "fixes"),
    Ratio("within_both_share", "Within 50 m and 3 m", HEIGHT, "within_both", "fixes"),
    Ratio("rate_outage_share", "Under the required rate", SERVICE, "below", "samples"),
    Ratio("ground_outage_share", "Ground outage", SERVICE, "outage", "ground"),
    Ratio("rate_availability", "Rate available, whole run", SERVICE, "rated", "active"),
    Ratio("position_availability", "Good fix, whole run", POSITION, "good", "occasions"),
    Ratio("track_rmse_m", "Track, horizontal RMSE", TRACKS, "track_m2", "tracked", "m", "root"),
    *(Percentile(f"track_p{level}_m", f"Track, horizontal {level} %", TRACKS, TRACK, level) for level in (50, 80, 95)),
    Ratio("track_within_50m_share", "Track within 50 m", TRACKS, "track_within", "followed"),
    Ratio("track_coverage_share", "Track within its stated 95 %", TRACKS, "covered", "tracked"),
    Ratio("known_share", "Users ever known to within 50 m", TRACKS, "known", "seen"),
    Ratio("time_to_50m_s", "Their mean wait for that", TRACKS, "wait_s", "known", "s"),
    Ratio("cell_load_share", "Load of the cells in use", CELLS, "used_s", "cell_s"),
    Ratio("busiest_load_share", "Load of the busiest cell", CELLS, "busiest_load", "shared_runs"),
    Ratio("throughput_bps", "Carried by all cells", CELLS, "carried_bps", "shared_runs", "bit/s"),
    Ratio("message_delay_s", "Mean delay of a message", CELLS, "delays_s", "delivered", "s"),
    Ratio("delivered_share", "Messages delivered", CELLS, "delivered", "messages"),
    Ratio("late_share", "Messages past their deadline", CELLS, "late", "due"),
)
FOR_PLANNERS = tuple(statistic.name for statistic in STATISTICS if statistic.subject is FIELD)
BY_NAME = {statistic.name: statistic for statistic in STATISTICS}


class Moments:
    """This keeps the running mean and covariance of a vector, by Welford's method."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.total = np.zeros(size)
        self._mean = np.zeros(size)
        self._scatter = np.zeros((size, size))

    def add(self, values: Floats) -> None:
        """Add one more run."""
        self.count += 1
        self.total += values
        before = values - self._mean
        self._mean += before / self.count
        self._scatter += np.outer(before, values - self._mean)

    def ratio(self, statistic: Ratio, offset: int = 0) -> tuple[float, Floats]:
        """Return the statistic's value, and its gradient with respect to the totals."""
        over, under = np.zeros((2, len(self.total)))
        over[[offset + SUMS.index(name) for name in statistic.over.split("+")]] = 1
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
        """Return the half-width of the 95 % interval of a smooth function of the totals, by the delta method."""
        if self.count < 2:
            return math.nan
        variance = float(gradient @ self._scatter @ gradient) * self.count / (self.count - 1)
        return float(stdtrit(self.count - 1, 0.975) * np.sqrt(np.maximum(variance, 0.0)))


def share_interval(share: Floats, half_width: Floats, runs: int) -> tuple[Floats, Floats]:
    """Return a share's interval on the logit scale. Where no run differs, all that is known is that few could."""
    inner = np.clip(share, 1e-300, 1 - 1e-16)
    reach, unseen = half_width / (inner * (1 - inner)), 1 - 0.025 ** (1 / runs)
    low = np.where(share >= 1, 1 - unseen, np.where(share <= 0, 0, expit(logit(inner) - reach)))
    high = np.where(share <= 0, unseen, np.where(share >= 1, 1, expit(logit(inner) + reach)))
    return np.minimum(low, share) + 0 * half_width, np.maximum(high, share) + 0 * half_width


class PointStatistics:
    """This holds one sweep point's runs, added in order so that every sum comes out the same. Its size never grows."""

    def __init__(self) -> None:
        self.moments = Moments(len(SUMS))
        self.paired = Moments(2 * len(SUMS))
        self.cells = np.zeros((3, MAP_CELLS, MAP_CELLS))
        self.cut_short = 0
        # Σ c, Σ c² and Σ c·n over runs, of the count c under each edge and the run's total n.
        self._under, self._squares, self._products = np.zeros((3, len(HISTOGRAMS), len(EDGES_M)))

    @property
    def runs(self) -> int:
        """Return the number of runs so far."""
        return self.moments.count

    @property
    def fixes(self) -> int:
        """Return the number of settled fixes so far, failed ones included."""
        return int(self.moments.total[SUMS.index("fixes")])

    def has(self, subject: Subject) -> bool:
        """Tell whether the runs had this subject. Only tracks, shared cells and the field can be missing."""
        counted = {TRACKS: "seen", CELLS: "shared_runs", FIELD: "sized"}.get(subject, "runs")
        return bool(self.moments.total[SUMS.index(counted)])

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
        """Return the share of fixes within each of EDGES_M[1:] and its band, in shape (3, edges − 1)."""
        share, half_width = self._cdf_half_width(axis)
        low, high = share_interval(share, half_width, max(self.runs, 1))
        inside = (share > 0) & (share < 1)
        return np.array([share, np.where(inside, low, share), np.where(inside, high, share)])[:, :-1]

    def estimate(self, statistic: Ratio | Percentile) -> Estimated:
        """Return a statistic with its interval."""
        if isinstance(statistic, Percentile):
            return self._percentile(statistic)
        value, gradient = self.moments.ratio(statistic)
        if math.isnan(value):
            return _UNKNOWN
        half_width = self.moments.half_width(gradient)
        if statistic.unit == "share":
            low, high = share_interval(np.array(value), np.array(half_width), self.runs)
            return value, float(low), float(high)
        if statistic.kind != "mean":  # These are skewed, and far less so on the log scale.
            factor = math.exp(min(half_width / value, 300)) if value else 1.0
            return value, value / factor, value * factor
        return value, value - half_width, value + half_width

    def _percentile(self, statistic: Percentile) -> Estimated:
        """Use Woodruff's interval, which is that of the CDF at the percentile, read back through the CDF."""
        level = statistic.level / 100
        (share, half_width) = self._cdf_half_width(statistic.axis)
        if self._under[statistic.axis, -1] * (1 - level) < 1:
            return _UNKNOWN

        def error_m(wanted: float) -> float:
            index = int(np.searchsorted(share[:-1], wanted))
            if math.isnan(wanted) or index == len(share) - 1 or (1 - wanted) * self.fixes < 1 - 1e-6:
                return math.nan if math.isnan(wanted) else math.inf
            before = share[index - 1] if index else 0.0
            into_the_bin = (wanted - before) / max(share[index] - before, 1e-300)
            return float(EDGES_M[index] * (EDGES_M[1] / EDGES_M[0]) ** into_the_bin)

        index = min(int(np.searchsorted(share, level)), len(share) - 2)
        # A tail holds few fixes, whose scatter between runs can be small by chance; counting noise cannot.
        spread = half_width[index]
        if self.fixes * (1 - level) < 10 * self.runs:
            spread = np.maximum(spread, 1.96 * math.sqrt(level * (1 - level) / self.fixes))
        low, high = share_interval(np.array(level), spread, self.runs)
        return error_m(level), error_m(float(low)), error_m(float(high))

    def difference(self, statistic: Ratio) -> Estimated:
        """Return this point minus the first, run by run on common random numbers."""
        own, own_gradient = self.paired.ratio(statistic)
        first, first_gradient = self.paired.ratio(statistic, len(SUMS))
        half_width = self.paired.half_width(own_gradient - first_gradient)
        return own - first, own - first - half_width, own - first + half_width
