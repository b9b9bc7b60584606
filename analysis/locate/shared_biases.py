"""This module estimates the anchors' biases from many targets, with no truth.

At one place, most patterns of bias look like a shift. At many places, only the true one explains all residuals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from analysis.locate.links import Groups
from analysis.locate.noise import FEWEST_DEGREES, estimate
from analysis.locate.solving import Solver
from scenarios.arrays import Floats, Ints

_FEWEST_TARGETS = 8
_MOST_ANCHORS = 500
_MOST_ENTRIES = 2_000_000
_FEWEST_PATTERNS = 2.0
_ROUNDS = 4
_SIGNIFICANT = 12.0
"""This is twice the log of the odds by which biases must explain the residuals better than none."""
_SPREADS = 2.0 ** np.arange(-4, 12.5, 0.5)
"""These spreads are tried for the biases, in standard deviations of the noise."""


class SharedBiases(NamedTuple):
    """This says by how much each anchor's ranges are too long."""

    bias_m: Floats
    left_m: float
    """A bias of this size at each anchor would move fixes as much as what could not be told."""
    targets: int


class _Linearised(NamedTuple):
    """This is the linear model of each epoch at its best fit."""

    projection: Floats
    """This maps errors of the ranges to their weighted residuals. The shape is (epochs, slots, slots)."""
    gain: Floats
    """This maps errors of the ranges to that of the horizontal position. The shape is (epochs, 2, slots)."""
    residual_m: Floats


def _linearised(solver: Solver, groups: Groups, sigma_m: Floats) -> _Linearised:
    solved = solver.solve(groups, sigma_m, best_fit_only=True)
    residual_m = solver.residuals_m(groups, solved)
    weight = np.nan_to_num(1 / (sigma_m**2 + (residual_m / solver.outlier_sigmas) ** 2))
    away_m = np.nan_to_num(solved.fixes.position_m[:, None] - solved.anchor_m)
    design = np.dstack([away_m / (np.linalg.norm(away_m, axis=2, keepdims=True) + 1e-9), np.ones(weight.shape)])
    design *= [1, 1, solver.has_free_height, not solver.two_way]
    weighted = (weight[..., None] * design).swapaxes(1, 2)
    known = 1e-9 * weight.max() * np.eye(4)
    known[2, 2] += (solver.heights_m[1] - solver.heights_m[0] or math.inf) ** -2
    gain = np.linalg.solve(weighted @ design + known, weighted)
    projection = weight[..., None] * np.eye(weight.shape[1]) - weighted.swapaxes(1, 2) @ gain
    return _Linearised(projection, gain[:, :2], np.nan_to_num(residual_m))


def _normal_equations(fits: _Linearised, column: Ints, share: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the biases' normal equations. `column` is each slot's unknown, or `count` for an anchor without one."""
    projection, width = share[:, None, None] * fits.projection, count + 1
    normal = np.bincount((column[:, :, None] * width + column[:, None]).ravel(), projection.ravel(), width**2)
    pull = np.bincount(column.ravel(), (projection @ fits.residual_m[..., None]).ravel(), width)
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


def _left_m(fits: _Linearised, column: Ints, covariance_m2: Floats) -> float:
    of_the_epoch_m2 = np.pad(covariance_m2, (0, 1))[column[:, :, None], column[:, None]]
    shift_m2, per_m2 = ((fits.gain @ of_the_epoch_m2) * fits.gain).sum(axis=(1, 2)), (fits.gain**2).sum(axis=(1, 2))
    return math.sqrt(abs(np.median(shift_m2[per_m2 > 0] / per_m2[per_m2 > 0])))


def shared_biases(solver: Solver, groups: Groups, target: Ints, anchors: int, step_m: float) -> SharedBiases | None:
    """Return the anchors' biases, or None unless the log shows them.

    A target counts once, however many epochs it has, as its own errors last too.
    """
    rows = np.flatnonzero(groups.heard > solver.unknowns)
    rows = rows[:: len(rows) * groups.anchor.shape[1] ** 2 // _MOST_ENTRIES + 1]
    epochs = np.bincount(target[rows])
    if np.count_nonzero(epochs) < _FEWEST_TARGETS:
        return None
    groups, solver = groups.take(rows), replace(solver, robust=True)
    heard = np.bincount(groups.anchor[np.isfinite(groups.range_m)], minlength=anchors)
    fitted = np.argsort(-heard, kind="stable")[: min(np.count_nonzero(heard), _MOST_ANCHORS)]
    column, bias_m = np.full(anchors, len(fitted)), np.zeros(anchors)
    column[fitted] = np.arange(len(fitted))
    for _ in range(_ROUNDS):
        corrected = groups.less(bias_m)
        noise = estimate(replace(solver, robust=False), corrected, step_m / math.sqrt(12))
        if noise.degrees < FEWEST_DEGREES:
            return None
        fits = _linearised(solver, corrected, noise.factor * groups.sigma_m)
        normal, pull = _normal_equations(fits, column[groups.anchor], 1 / epochs[target[rows]], len(fitted))
        usual_m = noise.factor * float(np.median(groups.sigma_m[np.isfinite(groups.range_m)]))
        bias_m[fitted], covariance_m2, evidence = _posterior(normal, pull + normal @ bias_m[fitted], usual_m)
        if not evidence > _SIGNIFICANT / 2:
            return None
    # The biases' spread is known only from the patterns that residuals show, which at one spot are few.
    patterns = max(float((normal * covariance_m2).sum()), _FEWEST_PATTERNS)
    left_m = _left_m(fits, column[groups.anchor], covariance_m2) * math.sqrt(fdtri(2, patterns, 0.95) / -math.log(0.05))
    return SharedBiases(bias_m, left_m, int(np.count_nonzero(epochs))) if evidence > _SIGNIFICANT else None
