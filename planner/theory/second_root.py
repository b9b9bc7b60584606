"""Whether the geometry leaves a second position that explains the same measurements."""

import numpy as np

from planner.theory.bounds import Bound
from scenarios.arrays import Floats
from scenarios.physics.propagation import distance_m
from scenarios.schema import Scenario
from scenarios.terrain.ground import Ground

SAFE_EVIDENCE = 70.0
"""Expected χ² against the second root at which noise makes it plausible in under 0.1 % of fixes."""


def evidence_against_second_root(
    offset_m: Floats,
    variance_m2: Floats,
    user_m: Floats,
    prior_error_m: float,
    limits_m: tuple[float, float],
    ground: Ground,
) -> Floats:
    """χ² by which ranges, prior and height limits together favour the truth; infinite with no second root.

    Shapes are those of `Bound`; `user_m` is (3, fixes).
    """
    evidence = np.full(user_m.shape[1], np.inf)
    enough = np.isfinite(variance_m2).sum(axis=0) >= 4
    if not enough.any():
        return evidence
    offset_m = offset_m[..., enough]
    variance_m2 = variance_m2[:, enough]
    user_m = user_m[:, enough]
    true_range_m = distance_m(offset_m)
    root_m = _other_root_m(offset_m, variance_m2)
    least = np.full(user_m.shape[1], np.inf)
    # With more than four anchors the algebraic root is only near a minimum.
    for _ in range(5 if len(variance_m2) > 4 else 2):
        bound = Bound(offset_m - root_m[:, None], variance_m2)
        residual_m = true_range_m - bound.range_m
        residual_m -= (residual_m * bound.weight).sum(axis=0) / bound.total_weight
        misfit = (residual_m**2 * bound.weight).sum(axis=0)
        # A root's own uncertainty counts only as far as its linearisation can be trusted.
        reach_m = 0.1 * np.where(bound.weight > 0, bound.range_m, 0).max(axis=0)
        _, _, height_m = ground.lowered_m(user_m + root_m)
        outside_m = np.abs(height_m - np.clip(height_m, *limits_m))
        spread_m2 = prior_error_m**2 + np.minimum(bound.horizontal_rmse_m, reach_m) ** 2
        total = misfit + (root_m[:2] ** 2).sum(axis=0) / spread_m2
        total += (outside_m / np.minimum(bound.vertical_rmse_m, reach_m)) ** 2
        least = np.minimum(least, total)
        step_m = np.einsum("ikn,kn->in", bound.sensitivity, residual_m) * bound.regular
        before_m = distance_m(root_m)
        root_m = root_m + step_m * np.minimum(1, 0.5 * before_m / np.maximum(distance_m(step_m), 1e-12))
    # A root that slides back towards the truth was no second minimum.
    sliding = (misfit > 1e-3) & (distance_m(root_m) < 0.7 * before_m)
    evidence[enough] = np.where(sliding | (distance_m(root_m) < 1e-3), np.inf, least)
    return evidence


def second_root_evidence(scenario: Scenario, offset_m: Floats, variance_m2: Floats, user_m: Floats) -> Floats:
    """The evidence, with the scenario's own prior and height limits."""
    prior_error_m = scenario.positioning.prior_error_m
    limits_m = scenario.plausible_heights_m()
    return evidence_against_second_root(offset_m, variance_m2, user_m, prior_error_m, limits_m, scenario.ground)


def _other_root_m(offset_m: Floats, variance_m2: Floats) -> Floats:
    """The second root of the squared range equations, relative to the true position.

    The equations are linear in (position, range to a reference anchor). Moving from the truth along
    their weakest direction meets the cone |position| = range once more.
    """
    best = variance_m2.argmin(axis=0)[None, None]
    lifted = np.concatenate([offset_m, distance_m(offset_m)[None]])
    reference = np.take_along_axis(lifted, best, axis=1)
    rows = (lifted - reference) / (np.sqrt(variance_m2) * np.maximum(lifted[3], 1.0))
    weakest = np.linalg.eigh(np.einsum("ikn,jkn->nij", rows, rows))[1][:, :, 0].T
    towards = (reference[:, 0] * weakest).sum(axis=0)
    quadratic = (weakest[:3] ** 2).sum(axis=0) - weakest[3] ** 2
    return np.asarray(weakest[:3] * 2 * towards / np.where(np.abs(quadratic) < 1e-9, 1e-9, quadratic))
