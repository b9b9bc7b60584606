"""This module estimates a log's noise, biases and outliers, from the residuals of epochs with anchors to spare.

The anchors' biases need many targets, and no truth. At one place, most patterns of bias look like a shift. At many
places, only the true one explains all residuals.

A difference that is wrong on its own, as in a ring of pairs, would spoil all the ranges. So each difference of a
suspect epoch is left out in turn, and the position that explains most of the epoch decides.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtri, stdtrit

from ilacsim.analysis.locate.measurements import Measurements
from ilacsim.analysis.locate.solving import Differences, Groups, Solver, seen_from
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import notes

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
    fixes = solver.solve(groups, factor * groups.sigma_m, best_fit_only=True)
    return solver.residuals_m(groups, fixes.position_m) / groups.sigma_m


def _misfits(solver: Solver, groups: Groups, factor: float) -> tuple[Floats, Ints]:
    """Return each least-squares fit's χ² against `sigma_m`, and its degrees of freedom."""
    fixes = replace(solver, robust=False).solve(groups, factor * groups.sigma_m, best_fit_only=True)
    is_held = np.isclose(fixes.position_m[:, 2:], solver.heights_m, 0, 1e-6).any(axis=1) & solver.has_free_height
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
    dropped = (size > _OUTLIER_SIGMAS * factor) & (rank < (groups.heard - solver.unknowns - 1)[:, None])
    return replace(groups, range_m=np.where(dropped, np.nan, groups.range_m))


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
    if not np.nan_to_num(groups.range_m - groups.range_m[0]).any() and (groups.position == groups.position[0]).all():
        groups = groups.take(slice(1))  # The same again tells nothing new.
    span_m, usual_m = solver.span_m(groups.position), float(np.median(groups.sigma_m[np.isfinite(groups.range_m)]))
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

    def if_known(self, errors: Floats) -> Floats:
        """Return errors that rest on this noise, or NaN if it is only a guess."""
        return errors * (1.0 if self.is_known else math.nan)


def _stated_noise(solver: Solver, groups: Groups, factor: float, step_m: float, bias_m: float) -> Noise:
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
    least_m, span_m = step_m / math.sqrt(12), solver.span_m(groups.position)
    found = estimate(solver, groups, least_m)
    if found.degrees < FEWEST_DEGREES:
        return Noise(max(min(2 * found.factor, 0.05 * span_m), 0.003 * span_m), least_m, is_known=False)
    # Ranges that no position explains are no noise; at this level they still get no fix.
    return Noise(min(max(found.cautious, 1e-9 * span_m), span_m), least_m)


def _is_often_late(solver: Solver, groups: Groups, noise: Noise) -> bool:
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


_FEWEST_TARGETS = 8
_MOST_ANCHORS = 500
_MOST_ENTRIES = 2_000_000
_FEWEST_PATTERNS = 2.0
_ROUNDS = 4
_BIASES_NAMED = 5
_SIGNIFICANT = 12.0
"""This is twice the log of the odds by which biases must explain the residuals better than none."""
_SPREADS = 2.0 ** np.arange(-4, 12.5, 0.5)
"""These spreads are tried for the biases, in standard deviations of the noise."""


def _linearised(solver: Solver, groups: Groups, sigma_m: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the linear model of each epoch at its best fit: its projection, its gain and its residuals.

    The projection maps errors of the ranges to their weighted residuals, in shape (epochs, slots, slots). The gain maps
    them to the error of the horizontal position, in shape (epochs, 2, slots).
    """
    position = solver.solve(groups, sigma_m, best_fit_only=True).position_m
    residual_m = solver.residuals_m(groups, position)
    weight = np.nan_to_num(1 / (sigma_m**2 + (residual_m / solver.outlier_sigmas) ** 2))
    away_m = -np.nan_to_num(seen_from(position, groups.position, solver.geodetic))
    design = np.dstack([away_m / (np.linalg.norm(away_m, axis=2, keepdims=True) + 1e-9), np.ones(weight.shape)])
    design *= [1, 1, solver.has_free_height, not solver.two_way]
    weighted = (weight[..., None] * design).swapaxes(1, 2)
    known = 1e-9 * weight.max() * np.eye(4)
    known[2, 2] += (solver.heights_m[1] - solver.heights_m[0] or math.inf) ** -2
    gain = np.linalg.solve(weighted @ design + known, weighted)
    projection = weight[..., None] * np.eye(weight.shape[1]) - weighted.swapaxes(1, 2) @ gain
    return projection, gain[:, :2], np.nan_to_num(residual_m)


def _normal_equations(projection: Floats, residual_m: Floats, column: Ints, count: int) -> tuple[Floats, Floats]:
    """Return the biases' normal equations. `column` is each slot's unknown, or `count` for an anchor without one."""
    width = count + 1
    normal = np.bincount((column[:, :, None] * width + column[:, None]).ravel(), projection.ravel(), width**2)
    pull = np.bincount(column.ravel(), (projection @ residual_m[..., None]).ravel(), width)
    return np.asarray(normal, float).reshape(width, width)[:count, :count], np.asarray(pull[:count], float)


def _posterior(normal: Floats, pull: Floats, usual_m: float) -> tuple[Floats, Floats, float]:
    """Return the biases, their covariance and the evidence for them, under the spread that the log makes likeliest."""
    information, axes = np.linalg.eigh(normal)
    information, along = np.maximum(information, 0), axes.T @ pull
    spreads_m2 = (usual_m * _SPREADS[:, None]) ** 2
    variances_m2 = 1 / (information + 1 / spreads_m2)
    evidence = (along**2 * variances_m2 - np.log1p(information * spreads_m2)).sum(axis=1)
    variance_m2 = variances_m2[evidence.argmax()]
    return axes @ (variance_m2 * along), (axes * variance_m2) @ axes.T, float(evidence.max())


def _left_m(gain: Floats, column: Ints, covariance_m2: Floats) -> float:
    of_the_epoch_m2 = np.pad(covariance_m2, (0, 1))[column[:, :, None], column[:, None]]
    shift_m2, per_m2 = ((gain @ of_the_epoch_m2) * gain).sum(axis=(1, 2)), (gain**2).sum(axis=(1, 2))
    return math.sqrt(abs(np.median(shift_m2[per_m2 > 0] / per_m2[per_m2 > 0])))


def _without_shared_biases(solver: Solver, measured: Measurements) -> tuple[Measurements, float]:
    """Return the log with any biases that it shows taken off, and the size of the bias that may be left, in metres.

    A bias of that size at each anchor would move fixes as much as what could not be told. A target counts once, however
    many epochs it has, as its own errors last too.
    """
    groups, target, ids = measured.epochs, measured.target, measured.anchors.ids
    rows = np.flatnonzero(groups.heard > solver.unknowns)
    rows = rows[:: len(rows) * groups.anchor.shape[1] ** 2 // _MOST_ENTRIES + 1]
    epochs = np.bincount(target[rows])
    if np.count_nonzero(epochs) < _FEWEST_TARGETS:
        return measured, 0.0
    groups, solver, share = groups.take(rows), replace(solver, robust=True), 1 / epochs[target[rows], None, None]
    heard = np.bincount(groups.anchor[np.isfinite(groups.range_m)], minlength=len(ids))
    fitted = np.argsort(-heard, kind="stable")[: min(np.count_nonzero(heard), _MOST_ANCHORS)]
    column, bias_m = np.full(len(ids), len(fitted)), np.zeros(len(ids))
    column[fitted] = np.arange(len(fitted))
    for _ in range(_ROUNDS):
        corrected = groups.less(bias_m)
        noise = estimate(replace(solver, robust=False), corrected, measured.step_m / math.sqrt(12))
        if noise.degrees < FEWEST_DEGREES:
            return measured, 0.0
        projection, gain, residual_m = _linearised(solver, corrected, noise.factor * groups.sigma_m)
        normal, pull = _normal_equations(share * projection, residual_m, column[groups.anchor], len(fitted))
        usual_m = noise.factor * float(np.median(groups.sigma_m[np.isfinite(groups.range_m)]))
        bias_m[fitted], covariance_m2, evidence = _posterior(normal, pull + normal @ bias_m[fitted], usual_m)
        if not evidence > _SIGNIFICANT / 2:
            return measured, 0.0
    if evidence <= _SIGNIFICANT:
        return measured, 0.0
    largest = np.argsort(-np.abs(bias_m))[:_BIASES_NAMED]
    notes.warning(
        "The residuals of %d targets show that the anchors have biases, which are taken off. The largest: %s. "
        "--bias-m 0 leaves them in.",
        *(np.count_nonzero(epochs), ", ".join(f"{ids[n]} {float(f'{bias_m[n]:.3g}'):+g} m" for n in largest)),
    )
    # The biases' spread is known only from the patterns that residuals show, which at one spot are few.
    patterns = max(float((normal * covariance_m2).sum()), _FEWEST_PATTERNS)
    left_m = _left_m(gain, column[groups.anchor], covariance_m2) * math.sqrt(fdtri(2, patterns, 0.95) / -math.log(0.05))
    return replace(measured, groups=measured.groups.less(bias_m)), left_m


_BAD_DIFFERENCE_SIGMAS = 5.0
_MOST_A_EPOCH = 2
_SAMPLED_EPOCHS = 300
_ROWS_AT_ONCE = 500_000
_MEDIAN_OF_A_NORMAL = 0.6745


def _is_inner(differences: Differences) -> Bools:
    """Return whether both ends take part in other differences too. Any other one is judged as one anchor's range."""
    node = differences.epoch * (differences.ends.max() + 1) + differences.ends
    _, index, count = np.unique(node, return_inverse=True, return_counts=True)
    return count[index].reshape(node.shape).min(axis=0) > 1


def _difference_residuals(solver: Solver, differences: Differences, used: Bools, factor: float) -> Floats:
    """Return the residuals of all differences, in their `sigma_m`, at the positions that the used ones give."""
    epochs = int(differences.epoch.max()) + 1
    groups = differences.take(used).as_groups(epochs)[0].take(slice(epochs))
    target = solver.solve(groups, factor * groups.sigma_m, best_fit_only=True).position_m[differences.epoch]
    to_ends_m = seen_from(target, differences.position.swapaxes(0, 1), solver.geodetic)
    to_anchor_m, to_reference_m = np.linalg.norm(to_ends_m, axis=2).T
    residuals = (differences.difference_m - to_anchor_m + to_reference_m) / (np.sqrt(2) * differences.sigma_m)
    return np.nan_to_num(np.abs(residuals), nan=np.inf)


def _worst(solver: Solver, differences: Differences, left_out: Ints, factor: float) -> tuple[Ints, Floats, Floats]:
    """Return each epoch's row without which the others fit best, its own residual then, and the others' RMS."""
    epoch = differences.epoch
    first, size = np.searchsorted(epoch, epoch[left_out]), np.bincount(epoch)[epoch[left_out]]
    trial = np.repeat(np.arange(len(left_out)), size)
    rows = first[trial] + np.arange(len(trial)) - (np.cumsum(size) - size)[trial]
    used = rows != left_out[trial]
    residuals = _difference_residuals(solver, differences.take(rows)._replace(epoch=trial), used, factor)
    cost = np.bincount(trial[used], np.log1p((residuals[used] / factor) ** 2))
    rest = np.sqrt(np.bincount(trial[used], residuals[used] ** 2) / (size - solver.unknowns))
    order = np.lexsort((cost, epoch[left_out]))
    best = order[np.diff(epoch[left_out][order], prepend=-1) != 0]
    return left_out[best], residuals[~used][best], rest[best]


def _in_pieces(solver: Solver, differences: Differences, rows: Ints, factor: float) -> list[Floats]:
    piece = np.cumsum(np.bincount(differences.epoch) ** 2)[differences.epoch[rows]] // _ROWS_AT_ONCE
    found = [_worst(solver, differences, rows[piece == number], factor) for number in np.unique(piece)]
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _testable(solver: Solver, differences: Differences) -> Ints:
    """Return the rows that could be told from the rest of their epoch."""
    has_spare = np.bincount(differences.epoch)[differences.epoch] > solver.unknowns
    return np.flatnonzero(has_spare & _is_inner(differences))


def _noise(solver: Solver, differences: Differences, rows: Ints) -> float:
    """Return the factor that `sigma_m` needs, once each epoch's worst difference is left out."""
    epochs = np.unique(differences.epoch[rows])
    sample = rows[np.isin(differences.epoch[rows], epochs[:: len(epochs) // _SAMPLED_EPOCHS + 1])]
    factor = 0.02 * solver.span_m(differences.position[0, sample]) / float(np.median(differences.sigma_m))
    least = 1e-6 * factor
    for _ in range(2):
        factor = max(float(np.median(_in_pieces(solver, differences, sample, factor)[2])) / _MEDIAN_OF_A_NORMAL, least)
    return factor


def _without_bad_differences(solver: Solver, measured: Measurements) -> Measurements:
    """Return the log without the differences that contradict their epoch, if the solver is robust."""
    if (given := measured.differences) is None or not solver.robust or not len(given.epoch):
        return measured
    differences = given
    rows = _testable(solver, differences)
    factor = _noise(solver, differences, rows) if rows.size else np.nan
    if not 0 < factor < np.inf:
        return measured
    for _ in range(_MOST_A_EPOCH):
        residuals = _difference_residuals(solver, differences, np.ones(len(differences.epoch), bool), factor)
        rows = _testable(solver, differences)
        suspect = differences.epoch[residuals > _BAD_DIFFERENCE_SIGMAS / 2 * factor]
        rows = rows[np.isin(differences.epoch[rows], suspect)]
        if not rows.size:
            break
        worst, own, rest = _in_pieces(solver, differences, rows, factor)
        bad = worst[own > _BAD_DIFFERENCE_SIGMAS * np.clip(rest, factor, 2 * factor)]
        differences = differences.take(np.delete(np.arange(len(differences.epoch)), bad.astype(int)))
    if not (dropped := len(given.epoch) - len(differences.epoch)):
        return measured
    notes.warning("Differences that contradict the rest of their epoch are left out: %d.", dropped)
    groups, epoch_of_group = differences.as_groups(len(measured.target))
    return replace(measured, groups=groups, epoch_of_group=epoch_of_group, differences=differences)


def calibrated(
    solver: Solver, measured: Measurements, sigma_m: float | None, bias_m: float | None
) -> tuple[Solver, Measurements, Noise]:
    """Return the solver for this log, the log without what is known to be wrong in it, and its noise."""
    measured = _without_bad_differences(solver, measured)
    measured, left_m = (measured, 0.0) if bias_m == 0 else _without_shared_biases(solver, measured)
    epochs, lasting_m = measured.epochs, max(bias_m or 0, left_m)
    if stated := 1.0 if measured.has_sigmas else sigma_m:
        noise = _stated_noise(solver, epochs, stated, measured.step_m, lasting_m)
    else:
        noise = estimated_noise(solver, epochs, measured.step_m)._replace(bias_m=lasting_m)
    return replace(solver, often_late=_is_often_late(solver, epochs, noise)), measured, noise
