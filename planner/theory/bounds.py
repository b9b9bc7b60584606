"""This module computes the CRLB and opt-D of TDoA positioning, and whether a second position explains the same
measurements.

Range differences with the paper's correlated covariance carry the same information as ranges with an unknown common
offset. Removing that offset centres the unit vectors on their weighted mean, so no anchor has to be singled out as the
reference. Batch axes come last, where numpy is fastest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio.propagation import distance_m
from ilacsim.scenarios.schema.scenario import Scenario

LINEAR_CURVATURE = 0.05
"""Up to this curvature the RMSE is within 2 % of the bound: it grows by about 7.5 × curvature²."""


@dataclass(frozen=True)
class Curvature:
    """The curvature is the second-order term of the position error, which the CRLB leaves out."""

    bias_m: Floats
    """This is the term's mean, of shape (3, fixes)."""
    of_rmse: Floats
    """This is the term's size relative to the horizontal or the vertical bound, whichever ratio is larger."""
    of_ellipsoid: Floats
    """This is the term's size relative to the error ellipsoid, whose thin axes feel it first."""


def assumed_height_per_m(scenario: Scenario, user_m: Floats) -> Floats | None:
    """Return the gradient of an assumed height's error, in its own standard deviations.

    Parameters
    ----------
    scenario : Scenario
        Gives the ground, and the deviation `positioning.assumed_height_error_m`.
    user_m : ndarray, shape (3, users)
        East, north and elevation, in metres.

    Returns
    -------
    ndarray of shape (3, users), or None
        The gradient along east, north and up, in 1/m. It is None if no height is assumed.
    """
    error_m = scenario.positioning.assumed_height_error_m
    if error_m is None:
        return None
    x_m, y_m, _ = user_m
    here_m, east_m, north_m = scenario.ground.elevation_m([x_m, x_m + 1, x_m], [y_m, y_m, y_m + 1])
    return np.array([here_m - east_m, here_m - north_m, np.ones_like(here_m)]) / error_m


class Bound:
    """The Cramér–Rao lower bound (CRLB) says what a set of anchors can tell about a position.

    With unit vectors qₖ to the anchors, weights wₖ = 1/σₖ² and the weighted mean q̄ of the vectors, the FIM is Σ wₖ (qₖ
    − q̄)(qₖ − q̄)ᵀ. An assumed height adds the outer product of its gradient.

    Parameters
    ----------
    offset_m : ndarray, shape (3, anchors, fixes)
        Each anchor's position minus the user's, in metres.
    variance_m2 : ndarray, shape (anchors, fixes)
        The variance σ² of each range, in m². It is infinite where the anchor is not used.
    height_per_m : ndarray, shape (3, fixes), optional
        The result of `assumed_height_per_m`.

    Attributes
    ----------
    information : ndarray, shape (3, 3, fixes)
        The Fisher information matrix (FIM), in m⁻².
    factor : ndarray, shape (3, 3, fixes)
        The lower-triangular L with FIM = L Lᵀ, or the identity where the FIM is singular.
    regular : ndarray of bool, shape (fixes,)
        Whether the anchors determine the position at all.

    References
    ----------
    The paper, "Localization Performance Metrics". For four anchors this FIM equals its Hᵀ R⁻¹ H.
    """

    def __init__(self, offset_m: Floats, variance_m2: Floats, height_per_m: Floats | None = None) -> None:
        self.height_per_m = height_per_m
        self.range_m = np.maximum(distance_m(offset_m), 1e-6)
        self.direction = offset_m / self.range_m
        self.weight = 1 / variance_m2
        self.total_weight = self.weight.sum(axis=0)
        weighted_sum = np.einsum("ikn,kn->in", self.direction, self.weight)
        self.mean_direction = weighted_sum / np.maximum(self.total_weight, 1e-300)
        centred = self.direction - self.mean_direction[:, None]
        self.weighted_direction = centred * self.weight
        self.information = np.einsum("ikn,jkn->ijn", self.weighted_direction, centred)
        if height_per_m is not None:
            self.information += height_per_m[:, None] * height_per_m
        self.factor, self.regular = self._factored()

    def _factored(self) -> tuple[Floats, Bools]:
        """Factor the FIM by Cholesky, as cofactors lose their digits between millimetre and metre errors."""
        fim = self.information
        factor = np.zeros_like(fim)
        regular = np.count_nonzero(self.weight, axis=0) >= (4 if self.height_per_m is None else 3)
        smallest = 1e-13 * np.trace(fim) + 1e-60
        for column in range(3):
            pivot = fim[column, column] - (factor[column, :column] ** 2).sum(axis=0)
            regular &= pivot > smallest
            factor[column, column] = np.sqrt(np.where(regular, pivot, 1.0))
            for row in range(column + 1, 3):
                explained = (factor[row, :column] * factor[column, :column]).sum(axis=0)
                factor[row, column] = (fim[row, column] - explained) / factor[column, column]
        return np.where(regular, factor, np.eye(3)[..., None]), regular

    @cached_property
    def _inverse_factor(self) -> Floats:
        factor = self.factor
        inverse = np.zeros_like(factor)
        for axis in range(3):
            inverse[axis, axis] = 1 / factor[axis, axis]
        inverse[1, 0] = -factor[1, 0] * inverse[0, 0] * inverse[1, 1]
        inverse[2, 1] = -factor[2, 1] * inverse[1, 1] * inverse[2, 2]
        inverse[2, 0] = -(factor[2, 0] * inverse[0, 0] + factor[2, 1] * inverse[1, 0]) * inverse[2, 2]
        return inverse

    @cached_property
    def covariance_m2(self) -> Floats:
        """Return the CRLB in m², which has a meaning only where `regular`; shape (3, 3, fixes)."""
        return np.einsum("kin,kjn->ijn", self._inverse_factor, self._inverse_factor)

    @property
    def opt_d(self) -> Floats:
        """Return opt-D, the determinant of the FIM, in m⁻⁶; shape (fixes,). Larger is better."""
        return np.where(self.regular, (self.factor[0, 0] * self.factor[1, 1] * self.factor[2, 2]) ** 2, 0.0)

    @property
    def horizontal_rmse_m(self) -> Floats:
        """Return the least horizontal RMSE of an unbiased estimator, or infinity without a fix; shape (fixes,)."""
        return np.where(self.regular, np.sqrt(self.covariance_m2[0, 0] + self.covariance_m2[1, 1]), np.inf)

    @property
    def vertical_rmse_m(self) -> Floats:
        """Return the least vertical RMSE of an unbiased estimator, or infinity without a fix; shape (fixes,)."""
        return np.where(self.regular, np.sqrt(self.covariance_m2[2, 2]), np.inf)

    @cached_property
    def sensitivity(self) -> Floats:
        """Return how far the fix moves for a metre of error in each range; shape (3, anchors, fixes)."""
        return -np.einsum("ijn,jkn->ikn", self.covariance_m2, self.weighted_direction)

    def without_each_anchor(self) -> Floats:
        """Return opt-D and the horizontal and vertical RMSE with each anchor left out; shape (3, anchors, fixes).

        An anchor's loss is a rank-one downdate of the FIM, so the Sherman–Morrison formula gives the new CRLB.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.where(self.weight > 0, self.total_weight / (self.total_weight - self.weight) / self.weight, 0)
            kept = 1 + scale * np.einsum("ikn,ikn->kn", self.sensitivity, self.weighted_direction)
            variance_m2 = np.einsum("iin->in", self.covariance_m2)[:, None] + scale * self.sensitivity**2 / kept
            values = [self.opt_d * kept, np.sqrt(variance_m2[0] + variance_m2[1]), np.sqrt(variance_m2[2])]
            return np.where(self.regular & (kept > 1e-9), values, np.array([0, np.inf, np.inf])[:, None, None])

    def shares_of(self, part_m2: Floats) -> Floats:
        """Return the shares of the horizontal, vertical and whitened error that a part of each variance causes."""
        caused_m2 = np.einsum("ikn,ikn,kn->in", self.sensitivity, self.sensitivity, part_m2)
        total_m2 = np.einsum("iin->in", self.covariance_m2)
        whitened = -np.einsum("ikn,ikn,kn->n", self.sensitivity, self.weighted_direction, part_m2)
        shares = [caused_m2[:2].sum(axis=0) / total_m2[:2].sum(axis=0), caused_m2[2] / total_m2[2], whitened]
        return np.minimum(shares, 1.0)

    @cached_property
    def curvature(self) -> Curvature:
        """Return the second-order term. A range bends by (I − qqᵀ)/r, and the fix takes that up like an error."""
        inverse = self._inverse_factor
        pull = self.sensitivity / (-2 * self.range_m)
        whitened = np.einsum("ijn,jkn->ikn", inverse, self.direction)
        total_pull = pull.sum(axis=1)
        bias_m = np.zeros_like(total_pull)
        size_m2 = np.zeros_like(total_pull)
        shape_size = 0.0
        for first in range(3):
            for second in range(first + 1):
                isotropic = (inverse[first] * inverse[second]).sum(axis=0) * total_pull
                term_m = isotropic - np.einsum("jkn,kn->jn", pull, whitened[first] * whitened[second])
                copies = 1 if first == second else 2
                if first == second:
                    bias_m += term_m
                size_m2 += copies * term_m**2
                shape_size += copies * (np.einsum("jin,jn->in", self.factor, term_m) ** 2).sum(axis=0)
        horizontal = (size_m2[0] + size_m2[1]) / (self.covariance_m2[0, 0] + self.covariance_m2[1, 1])
        of_rmse = np.sqrt(np.maximum(horizontal, size_m2[2] / self.covariance_m2[2, 2]))
        return Curvature(bias_m, *np.where(self.regular, [of_rmse, np.sqrt(shape_size)], np.inf))


SAFE_EVIDENCE = 70.0
"""At this expected χ² against the second root, noise makes it plausible in under 0.1 % of fixes."""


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
