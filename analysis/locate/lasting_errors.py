"""This module tells how long a log's errors last, from the correlation of each anchor's residuals in time.

An error that looks like a shift of the target leaves no residual. So what residuals show is evidence of more, and the
module also estimates how much more.

Where nothing lasts, a track's radius assumes nothing more. Where a target's residuals over its last 60 steps are larger
or smaller than usual, so are the lasting errors that are assumed there. A log shows too little if it has no anchor to
spare, or only one at a single spot.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from ilacsim.analysis.locate.measurements import Measurements
from ilacsim.analysis.locate.noise import Noise
from ilacsim.analysis.locate.solving import Groups, Solver
from ilacsim.scenarios.arrays import Floats, Ints

_LAGS = [2**power for power in range(11)]
_A_FEW_STEPS = 4
_MOST_RANGES = 200_000
_FEWEST_PAIRS = 30
_CLIPPED_SIGMAS = 4.0
_MOST_LASTING = 0.98
_NEGLIGIBLE = 0.05
_SELDOM = 0.25
"""An anchor is seldom heard if it has under this share of the ranges to a target's commonest anchor."""


def _usual_anchors(target: Ints, anchor: Ints) -> float:
    """Return how many anchors a target hears, on average over the ranges.

    One that it seldom hears counts for little.
    """
    ranges = pd.Series(anchor).groupby([target, anchor]).size()
    weight = (ranges / ranges.groupby(level=0).transform("max") / _SELDOM).clip(upper=1)
    return float(np.average(weight.groupby(level=0).transform("sum"), weights=ranges)) if len(ranges) else 0.0


class ResidualSeries:
    """A series holds a log's ranges, sorted by target, link and time. Two anchors alone are a link of their own."""

    def __init__(self, target: Ints, time_s: Floats, groups: Groups, offsets: int) -> None:
        """Sort the ranges of groups that are in order of target and time, and have `offsets` unknown offsets each."""
        row, slot = np.nonzero(np.isfinite(groups.range_m) & (groups.heard > offsets)[:, None])
        anchor, width = groups.anchor[row, slot].astype(np.int64), int(groups.anchor.max()) + 2
        is_pair = (groups.heard[row] == 2) & (offsets > 0)
        other = np.where(is_pair, groups.anchor[row, np.minimum(slot, 1) ^ (groups.anchor.shape[1] > 1)] + 1, 0)
        link = (target[row] * width + anchor) * width + other
        order = np.argsort(link, kind="stable")
        self._cells, self._link = (row[order], slot[order]), link[order]
        steps_s = np.diff(time_s[row[order]])[np.diff(self._link) == 0]
        self.step_s = float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 1.0
        self.anchors = _usual_anchors(target[row], anchor)
        apart = np.diff(row[order])[np.diff(self._link) == 0]
        self.rows_a_step = float(np.median(apart)) if apart.size else 1.0
        self.targets = int(np.count_nonzero(np.bincount(target[row]))) or 1

    def _pairs(self, values: Floats, lag: int) -> tuple[Floats, Floats]:
        earlier, later = values[:-lag], values[lag:]
        usable = (self._link[:-lag] == self._link[lag:]) & np.isfinite(earlier + later)
        return earlier[usable], later[usable]

    def lasting_variance(self, residuals: Floats) -> float:
        """Return the covariance of residuals a few steps apart; 0 if there are too few."""
        earlier, later = self._pairs(np.clip(residuals[self._cells], -_CLIPPED_SIGMAS, _CLIPPED_SIGMAS), _A_FEW_STEPS)
        return float(np.mean(earlier * later)) if len(earlier) >= _FEWEST_PAIRS else 0.0

    def lasting_shares(self, residuals: Floats, steps: Sequence[float], has_spare: bool) -> Floats:
        """Return the shares of the variance with these correlation times.

        The residuals are in deviations of the noise.
        """
        values = residuals[self._cells]
        values = np.where(np.abs(values) < _CLIPPED_SIGMAS, values, np.nan)  # The tracker all but ignores the others.
        pairs = {lag: pair for lag in _LAGS if len((pair := self._pairs(values, lag))[0]) >= _FEWEST_PAIRS}
        shares = np.zeros(len(steps))
        if not pairs or not np.nanmean(values**2):  # Too short to tell, so count on no averaging.
            shares[-1] = _MOST_LASTING
        elif has_spare:
            correlations = [np.mean(earlier * later) / np.nanmean(values**2) for earlier, later in pairs.values()]
            shares, _ = nnls(np.exp(-np.outer(list(pairs), 1 / np.array(steps))), np.array(correlations))
        else:  # The track has absorbed whatever lasts, so that is all of the noise that is not seen to change.
            earlier, later = pairs[1]
            shares[-1] = max(1 - np.mean((later - earlier) ** 2) / 2, 0.0)
        return shares * min(1.0, _MOST_LASTING / max(shares.sum(), 1e-9))


def share_that_lasts(measured: Measurements, solver: Solver, position: Floats, noise: Noise) -> float:
    """Return the share of single fixes' residual variance that lasts, or 0 where that is far under the stated noise."""
    time_s = np.arange(len(measured.target), dtype=float) if measured.time_s is None else measured.time_s
    rows = np.lexsort((time_s, measured.target))
    rows = rows[measured.epochs.heard[rows] > solver.unknowns][: _MOST_RANGES // measured.epochs.anchor.shape[1]]
    groups = measured.epochs.take(rows)
    residuals = solver.residuals_m(groups, position[rows]) / noise.sigma_m(groups)
    if not np.isfinite(residuals).any():
        return 0.0
    series = ResidualSeries(measured.target[rows], time_s[rows], groups, solver.offsets)
    variance = float(np.nanmean(np.clip(residuals, -_CLIPPED_SIGMAS, _CLIPPED_SIGMAS) ** 2))
    return series.lasting_variance(residuals) / variance if variance > _NEGLIGIBLE else 0.0


CORRELATION_STEPS = (4.0, 60.0, math.inf)
"""These are the correlation times of the three kinds of error, in steps from one range of an anchor to its next."""
_ASSUMED_SHARE = 0.5
"""This share of the variance lasts for ever, where the log cannot show that it does not."""
_NOTHING_LASTS = 0.02
"""A filter's own lag leaves this much correlation in the residuals of pure noise."""
_LARGEST_SQUARE = 16.0
_MOST_BY_TAILS, _MOST_HIDDEN = 1.6, 4.0
"""These two limits are our choice.

On measured logs of one target, lasting errors moved it twice as far as independent ones would.
"""


def _by_the_tails(residuals: Floats) -> float:
    """Return a factor that is 1 for Gaussian errors.

    Heavier tails mean blocked paths, which neighbouring anchors share.
    """
    sizes = np.abs(residuals[np.isfinite(residuals)])
    if not sizes.any():
        return 1.0
    usual, rare = np.quantile(sizes, [0.5, 0.95]) / [0.6745, 1.96]
    return float(np.clip((rare / max(usual, 1e-9 * sizes.max())) ** 2, 1, _MOST_BY_TAILS))


def lasting_errors(
    series: ResidualSeries, residuals: Floats, solver: Solver, roams: bool, is_bias_stated: bool
) -> tuple[Floats, float, float]:
    """Estimate the lasting errors from a track's residuals, which are in standard deviations of the noise.

    Return the shares of a range's variance that have each of the correlation times; the ranges' variance over that
    which the residuals show; and how many times the lasting error's variance counts in a track's stated error.

    A target that `roams` meets its biases from many sides.
    """
    spare = series.anchors - solver.unknowns
    has_spare = spare > 0.5
    shares, growth = series.lasting_shares(residuals, CORRELATION_STEPS, has_spare), 1.0
    if has_spare:  # A track absorbs the part of a lasting error that looks like a shift.
        whole = shares * (series.anchors - solver.offsets) / spare
        growth = 1 + float(whole.sum() - shares.sum())
        shares = whole / growth
    if is_bias_stated:
        return shares, growth, 1.0
    # With one anchor to spare at one place, a small residual is one sample, and may be chance.
    can_show = has_spare and (roams or spare * series.targets > 1.5)
    if not can_show and shares[-1] < _ASSUMED_SHARE:
        shares = shares * np.minimum(1, (1 - _ASSUMED_SHARE) / (shares[:-1].sum() + 1e-9))
        shares[-1] = _ASSUMED_SHARE
    if shares.sum() < _NOTHING_LASTS:
        return shares, growth, 1.0
    by_chance = 1 + (_MOST_HIDDEN - 1) / series.targets
    return shares, growth, min(by_chance * _by_the_tails(residuals), _MOST_HIDDEN)


def recent_misfit(residuals: Floats, target: Ints, rows: int, both_ways: bool) -> Floats:
    """Return the mean square of each target's residuals within so many rows, over that of the whole log."""
    squares = np.minimum(residuals**2, _LARGEST_SQUARE)
    sums = pd.DataFrame({"square": np.nansum(squares, axis=1), "count": np.isfinite(squares).sum(axis=1)})
    near = sums.groupby(target).rolling(rows, min_periods=1, center=both_ways).sum()
    ratio = near["square"] / near["count"] * sums["count"].sum() / (sums["square"].sum() or math.nan)
    return np.asarray(ratio.fillna(1.0))
