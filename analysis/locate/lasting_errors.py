"""This module estimates how much of a log's error lasts, and how much more of it the residuals cannot show.

An error that looks like a shift of the target leaves no residual. So what residuals show is evidence of more.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.locate.autocorrelation import ResidualSeries
from analysis.locate.solving import Solver
from scenarios.arrays import Floats, Ints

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


class LastingErrors(NamedTuple):
    """This is what a log's residuals say of its errors."""

    shares: Floats
    """These shares of a range's variance have each of the correlation times."""
    growth: float
    """This is the ranges' variance, over that which the residuals show."""
    hidden: float
    """The lasting error's variance counts this many times in a track's stated error."""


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
) -> LastingErrors:
    """Estimate the lasting errors from a track's residuals, which are in standard deviations of the noise.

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
        return LastingErrors(shares, growth, 1.0)
    # With one anchor to spare at one place, a small residual is one sample, and may be chance.
    can_show = has_spare and (roams or spare * series.targets > 1.5)
    if not can_show and shares[-1] < _ASSUMED_SHARE:
        shares = shares * np.minimum(1, (1 - _ASSUMED_SHARE) / (shares[:-1].sum() + 1e-9))
        shares[-1] = _ASSUMED_SHARE
    if shares.sum() < _NOTHING_LASTS:
        return LastingErrors(shares, growth, 1.0)
    by_chance = 1 + (_MOST_HIDDEN - 1) / series.targets
    return LastingErrors(shares, growth, min(by_chance * _by_the_tails(residuals), _MOST_HIDDEN))


def recent_misfit(residuals: Floats, target: Ints, rows: int, both_ways: bool) -> Floats:
    """Return the mean square of each target's residuals within so many rows, over that of the whole log."""
    squares = np.minimum(residuals**2, _LARGEST_SQUARE)
    sums = pd.DataFrame({"square": np.nansum(squares, axis=1), "count": np.isfinite(squares).sum(axis=1)})
    near = sums.groupby(target).rolling(rows, min_periods=1, center=both_ways).sum()
    ratio = near["square"] / near["count"] * sums["count"].sum() / (sums["square"].sum() or math.nan)
    return np.asarray(ratio.fillna(1.0))
