"""This module tells whether the geometry leaves a second position that explains the same measurements."""

import numpy as np
from scipy.special import ndtr

from planner.theory.bounds import Bound, assumed_height_per_m
from scenarios.arrays import Floats
from scenarios.radio.propagation import distance_m
from scenarios.schema.scenario import Scenario

SAFE_EVIDENCE = 70.0
"""At this expected χ² against the second root, noise makes it plausible in under 0.1 % of fixes."""
_RIVAL_COST = 9.2
"""The estimator calls a fix ambiguous if another root comes within this χ² of the best."""
_NOISE = np.random.default_rng(0).standard_normal((4, 400))
_FIXES_AT_ONCE = 64
"""The samples of so many fixes stay in the processor's cache, which is five times as quick as a whole map at once."""


def ambiguous_share(evidence: Floats) -> Floats:
    """Return the share of fixes in which noise hides so much evidence. A χ² scatters by twice its root."""
    root = np.sqrt(np.clip(evidence, 1e-6, 1e6))
    return ndtr((_RIVAL_COST / root - root) / 2)


def rootless_share(offset_m: Floats, variance_m2: Floats) -> Floats:
    """Return the share of fixes from four anchors in which noise leaves no root near the truth.

    `offset_m` is anchor minus user, shape (3, 4, fixes). The range equations are solved in closed form for a fixed
    sample of Gaussian errors.
    """
    parts = (slice(start, start + _FIXES_AT_ONCE) for start in range(0, offset_m.shape[2], _FIXES_AT_ONCE))
    return np.concatenate([_rootless_share(offset_m[..., part], variance_m2[:, part]) for part in parts])


def _rootless_share(offset_m: Floats, variance_m2: Floats) -> Floats:
    range_m = distance_m(offset_m).T[..., None]
    measured_m = range_m + np.sqrt(variance_m2).T[..., None] * _NOISE
    difference_m = measured_m[:, 1:] - measured_m[:, :1]
    baseline_m, first_m = (offset_m[:, 1:] - offset_m[:, :1]).T, offset_m[:, :1].T
    inverse = np.linalg.pinv(baseline_m)
    # Seen from the first anchor, the position is `fixed_m` plus `slope` times its range; shape (fixes, 3, draws).
    fixed_m = inverse / 2 @ ((baseline_m**2).sum(axis=2, keepdims=True) - difference_m**2)
    slope = -inverse @ difference_m
    square, half, constant = (slope**2).sum(axis=1) - 1, (fixed_m * slope).sum(axis=1), (fixed_m**2).sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):  # Complex roots become NaN, and so are not near.
        roots_m = constant / (-half + np.array([1, -1])[:, None, None] * np.sqrt(half**2 - square * constant))
        # This is the law of cosines, between the position and the truth as seen from the first anchor.
        product_m2 = (first_m @ fixed_m)[:, 0] + roots_m * (first_m @ slope)[:, 0]
        error_m2 = roots_m**2 + range_m[:, 0] ** 2 + 2 * product_m2
    is_near = (roots_m > np.maximum(-difference_m.min(axis=1), 0)) & (error_m2 < range_m.max(axis=1) ** 2)
    return 1 - is_near.any(axis=0).mean(axis=-1)


def second_root_evidence(scenario: Scenario, offset_m: Floats, variance_m2: Floats, user_m: Floats) -> Floats:
    """Return the χ² by which ranges, prior and heights together favour the true position over a second root.

    Parameters
    ----------
    scenario : Scenario
        Gives the ground, the prior's error and the limits on heights.
    offset_m : ndarray, shape (3, anchors, fixes)
        Each anchor's position minus the user's, in metres.
    variance_m2 : ndarray, shape (anchors, fixes)
        The variance of each range, in m². It is infinite where the anchor is not used.
    user_m : ndarray, shape (3, fixes)
        The true east, north and elevation, in metres.

    Returns
    -------
    ndarray, shape (fixes,)
        The χ² without noise. It is infinite where there is no second root, or no fix.
    """
    evidence = np.full(user_m.shape[1], np.inf)
    enough = np.isfinite(variance_m2).sum(axis=0) >= scenario.positioning.fewest_anchors
    if enough.any():
        evidence[enough] = _evidence(scenario, offset_m[..., enough], variance_m2[:, enough], user_m[:, enough])
    return evidence


def _evidence(scenario: Scenario, offset_m: Floats, variance_m2: Floats, user_m: Floats) -> Floats:
    positioning, ground = scenario.positioning, scenario.ground
    true_range_m = distance_m(offset_m)
    _, _, true_height_m = ground.lowered_m(user_m)
    root_m = _other_root_m(offset_m, variance_m2, level=positioning.assumed_height_error_m is not None)
    least = np.full(user_m.shape[1], np.inf)
    # With anchors to spare the algebraic root is only near a minimum.
    for _ in range(5 if len(variance_m2) > positioning.fewest_anchors else 2):
        bound = Bound(offset_m - root_m[:, None], variance_m2, assumed_height_per_m(scenario, user_m + root_m))
        residual_m = true_range_m - bound.range_m
        residual_m -= (residual_m * bound.weight).sum(axis=0) / bound.total_weight
        misfit = (residual_m**2 * bound.weight).sum(axis=0)
        step_m = np.einsum("ikn,kn->in", bound.sensitivity, residual_m)
        _, _, height_m = ground.lowered_m(user_m + root_m)
        if bound.height_per_m is not None:
            deviations = (true_height_m - height_m) * bound.height_per_m[2]
            misfit += deviations**2
            step_m += np.einsum("ijn,jn->in", bound.covariance_m2, bound.height_per_m) * deviations
        least = np.minimum(least, misfit + _doubt(scenario, bound, root_m, height_m))
        step_m *= bound.regular
        before_m = distance_m(root_m)
        root_m = root_m + step_m * np.minimum(1, 0.5 * before_m / np.maximum(distance_m(step_m), 1e-12))
    # A root that slides back towards the truth was no second minimum. With no anchor to spare, one that fits is exact.
    is_exact = (misfit <= 1e-3) & (np.isfinite(variance_m2).sum(axis=0) <= positioning.fewest_anchors)
    sliding = ~is_exact & (distance_m(root_m) < 0.7 * before_m)
    return np.where(sliding | (distance_m(root_m) < 1e-3), np.inf, least)


def _doubt(scenario: Scenario, bound: Bound, root_m: Floats, height_m: Floats) -> Floats:
    """Return a root's χ² against the prior and the height limits. Its own uncertainty counts as far as it is linear."""
    reach_m = 0.1 * np.where(bound.weight > 0, bound.range_m, 0).max(axis=0)
    outside_m = np.abs(height_m - np.clip(height_m, *scenario.plausible_heights_m()))
    spread_m2 = scenario.positioning.prior_error_m**2 + np.minimum(bound.horizontal_rmse_m, reach_m) ** 2
    return (root_m[:2] ** 2).sum(axis=0) / spread_m2 + (outside_m / np.minimum(bound.vertical_rmse_m, reach_m)) ** 2


def _other_root_m(offset_m: Floats, variance_m2: Floats, level: bool) -> Floats:
    """Return the second root of the squared range equations, relative to the true position.

    The equations are linear in (position, range to a reference anchor). Moving from the truth along their weakest
    direction meets the cone |position| = range once more. A `level` move keeps the height.
    """
    best = variance_m2.argmin(axis=0)[None, None]
    lifted = np.concatenate([offset_m, distance_m(offset_m)[None]])
    reference = np.take_along_axis(lifted, best, axis=1)
    rows = (lifted - reference) / (np.sqrt(variance_m2) * np.maximum(lifted[3], 1.0))
    normal = np.einsum("ikn,jkn->nij", rows, rows)
    if level:
        normal[:, 2, 2] += 1e6 * np.einsum("nii->n", normal)
    weakest = np.linalg.eigh(normal)[1][:, :, 0].T
    towards = (reference[:, 0] * weakest).sum(axis=0)
    quadratic = (weakest[:3] ** 2).sum(axis=0) - weakest[3] ** 2
    return weakest[:3] * 2 * towards / np.where(np.abs(quadratic) < 1e-9, 1e-9, quadratic)
