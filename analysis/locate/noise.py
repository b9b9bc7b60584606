"""This module estimates the ranging noise, from the residuals of epochs with anchors to spare."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, stdtrit

from analysis.locate.links import Groups
from analysis.locate.solving import Solver
from scenarios.arrays import Floats, Ints
from scenarios.errors import notes

_MOST_EPOCHS = 1500
FEWEST_DEGREES = 3
_OUTLIER_SIGMAS = 4.0
_WIDENED_FROM, _WIDENED_UP_TO = 1.3, 10.0
"""Stated noise that is this much too small is widened. Beyond that the log is wrong, and gets no fixes."""
_FEWEST_ROUNDED = 50
"""It takes this many ranges for rounding to overrule a stated noise, as a small example may have round numbers."""
_LATE_TAIL, _FEWEST_FOR_A_TAIL = 1.8, 300
"""A tail is late if the latest twentieth of the residuals is this many times the earliest.

Under a tight loss, Gaussian noise gives up to 1.5.
"""


class NoiseEstimate(NamedTuple):
    """This is the factor that the groups' `sigma_m` needs, and its degrees of freedom."""

    factor: float
    degrees: int

    @property
    def cautious(self) -> float:
        """Return the factor, raised so that four errors cover the truth. Few residuals may be small by chance."""
        likely = math.sqrt(chdtri(self.degrees, 0.5) / chdtri(self.degrees, 0.84))
        return self.factor * max(likely, float(stdtrit(self.degrees, 0.998)) / 4)

    @property
    def least(self) -> float:
        """Return the least that the noise can be, for all its uncertainty."""
        return self.factor * math.sqrt(self.degrees / chdtri(self.degrees, 0.001))


def _residuals(solver: Solver, groups: Groups, factor: float) -> Floats:
    """Return the residuals of the robust fit, in units of `sigma_m`."""
    solved = solver.solve(groups, factor * groups.sigma_m, best_fit_only=True)
    return solver.residuals_m(groups, solved) / groups.sigma_m


def _misfits(solver: Solver, groups: Groups, factor: float) -> tuple[Floats, Ints]:
    """Return each least-squares fit's χ² against `sigma_m`, and its degrees of freedom."""
    plain = replace(solver, robust=False)
    fixes, _, frames = plain.solve(groups, factor * groups.sigma_m, best_fit_only=True)
    height_m = plain.coordinates(frames, fixes.position_m)[:, 2]
    is_held = np.isclose(height_m[:, None], solver.heights_m, rtol=0, atol=1e-6).any(axis=1) & solver.has_free_height
    found = np.isfinite(fixes.misfit)
    return factor**2 * fixes.misfit[found], (groups.heard - solver.unknowns + is_held)[found]


def _from_misfits(misfit: Floats, degrees: Ints, least: float) -> NoiseEstimate:
    """Estimate the noise by the median, which outliers do not move, and then by the mean of all that agree with it."""
    if not misfit.size:
        return NoiseEstimate(0.0, 0)
    variance = float(np.quantile(misfit / chdtri(degrees, 0.5), 0.5, method="higher"))
    cut = chdtri(degrees, 0.005)
    expected = degrees * chdtr(degrees + 2, cut) / chdtr(degrees, cut)
    for _ in range(5):
        kept = misfit <= cut * max(variance, least**2) * (1 + 10 / degrees.sum())
        variance = float(misfit[kept].sum() / expected[kept].sum())
    return NoiseEstimate(math.sqrt(variance), int(degrees[kept].sum()))


def _without_outliers(solver: Solver, groups: Groups, factor: float) -> Groups:
    """Drop outliers, but only so many that an anchor is left to spare."""
    size = np.nan_to_num(np.abs(_residuals(solver, groups, factor)))
    rank = np.argsort(np.argsort(-size, axis=1), axis=1)
    return groups.without((size > _OUTLIER_SIGMAS * factor) & (rank < (groups.heard - solver.unknowns - 1)[:, None]))


def _under_outliers(solver: Solver, groups: Groups, factor: float, least: float) -> NoiseEstimate:
    """Outliers in most epochs swell every misfit. So come down by the smaller residuals, and then leave them out."""
    for _ in range(6):
        # The smallest residuals are those that the fit has absorbed.
        sizes = np.sort(np.abs(_residuals(solver, groups, factor)))[:, solver.unknowns :]
        if not np.isfinite(sizes).any():
            break
        before, factor = factor, max(min(float(np.nanquantile(sizes, 0.4, method="lower")) / 0.75, factor), least)
        if factor > 0.9 * before:
            break
    for _ in range(6):
        found = _from_misfits(*_misfits(solver, _without_outliers(solver, groups, factor), factor), least)
        before, factor = factor, max(found.factor, least)
        if factor < 1.05 * before:
            break
    return found


def estimate(solver: Solver, groups: Groups, least_m: float) -> NoiseEstimate:
    """Estimate a noise that is known to be `least_m` or more. It has no degrees of freedom if nothing can be told."""
    rows = np.flatnonzero(groups.heard > solver.unknowns)
    groups = groups.take(rows[:: len(rows) // _MOST_EPOCHS + 1])
    if not np.nan_to_num(groups.range_m).any():  # None, or stuck.
        return NoiseEstimate(0.0, 0)
    if (np.nan_to_num(groups.range_m - groups.range_m[:1]) == 0).all() and (
        groups.position == groups.position[:1]
    ).all():
        groups = groups.take(slice(1))  # The same again tells nothing new.
    span_m, usual_m = solver.span_m(groups), float(np.median(groups.sigma_m[np.isfinite(groups.range_m)]))
    least = max(least_m, 1e-9 * span_m) / usual_m
    found = _from_misfits(*_misfits(solver, groups, 0.02 * span_m / usual_m), least)
    if solver.robust and found.degrees:
        found = _under_outliers(solver, groups, max(found.factor, least), least)
    return found._replace(factor=max(found.factor, 1e-7 * least))


class Noise(NamedTuple):
    """A log is solved with this noise."""

    factor: float
    """This multiplies the groups' `sigma_m`."""
    least_m: float
    is_known: bool = True
    bias_m: float = 0.0
    """This is the deviation of an error that each link is known to keep, on top of the noise."""

    def sigma_m(self, groups: Groups) -> Floats:
        """Return the standard deviation to assume for each range."""
        return np.hypot(np.maximum(self.factor * groups.sigma_m, self.least_m), self.bias_m)


def stated_noise(solver: Solver, groups: Groups, factor: float, step_m: float, bias_m: float) -> Noise:
    """Return the noise as stated, unless the stamps or the residuals show that to be too little."""
    heard = np.isfinite(groups.range_m[:_MOST_EPOCHS])
    is_rounded = heard.sum() >= _FEWEST_ROUNDED or step_m > 30 * factor * groups.sigma_m.max()
    least_m = step_m / math.sqrt(12) if is_rounded else 0.0
    if least_m > _WIDENED_FROM * factor * groups.sigma_m[:_MOST_EPOCHS][heard].min(initial=math.inf):
        notes.warning("The stamps come in steps of %.3g m, so the noise is taken as %.3g m at least.", step_m, least_m)
    stated = Noise(factor, least_m, bias_m=bias_m)
    found = estimate(solver, replace(groups, sigma_m=stated.sigma_m(groups)), least_m)
    if found.degrees < FEWEST_DEGREES or found.least < _WIDENED_FROM:
        return stated
    if found.factor > _WIDENED_UP_TO:
        notes.warning(
            "The residuals are %.3g times the stated noise. Check the anchors' positions, biases and units.",
            found.factor,
        )
        return stated
    notes.warning("The residuals are %.3g times the stated noise, so errors are widened by that.", found.factor)
    return Noise(factor * found.factor, least_m * found.factor, bias_m=bias_m * found.factor)


def estimated_noise(solver: Solver, groups: Groups, step_m: float) -> Noise:
    """Estimate one level of noise for the whole log."""
    least_m, span_m = step_m / math.sqrt(12), solver.span_m(groups)
    found = estimate(solver, groups, least_m)
    if found.degrees < FEWEST_DEGREES:
        return Noise(max(min(2 * found.factor, 0.05 * span_m), 0.003 * span_m), least_m, is_known=False)
    # Ranges that no position explains are no noise; at this level they still get no fix.
    return Noise(min(max(found.cautious, 1e-9 * span_m), span_m), least_m)


def is_often_late(solver: Solver, groups: Groups, noise: Noise) -> bool:
    """Return whether blocked paths have given the noise itself a late tail.

    Outliers far beyond it are no part of that.
    """
    rows = np.flatnonzero(groups.heard > solver.unknowns + 1)
    groups = groups.take(rows[:: len(rows) // _MOST_EPOCHS + 1])
    if groups.heard.sum() < _FEWEST_FOR_A_TAIL:
        return False
    tight = replace(solver, robust=True, often_late=True)
    sizes = _residuals(tight, replace(groups, sigma_m=noise.sigma_m(groups)), 1.0)
    early, late = np.quantile(np.append(sizes[np.abs(sizes) < _OUTLIER_SIGMAS], 0), [0.05, 0.95])
    return bool(late > -_LATE_TAIL * early > 0)
