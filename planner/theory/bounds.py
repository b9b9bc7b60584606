"""This module computes the Fisher information matrix (FIM), the CRLB and opt-D of TDoA positioning.

Range differences with the paper's correlated covariance carry the same information as ranges with an unknown common
offset. Removing that offset centres the unit vectors on their weighted mean, so no anchor has to be singled out as the
reference. Batch axes come last, where numpy is fastest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.radio.propagation import distance_m
from scenarios.schema.scenario import Scenario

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
        The FIM, in m⁻².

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

    @cached_property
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

    @property
    def factor(self) -> Floats:
        """Return the lower-triangular L with FIM = L Lᵀ, or the identity where the FIM is singular."""
        return self._factored[0]

    @property
    def regular(self) -> Bools:
        """Tell whether the anchors determine the position at all; shape (fixes,)."""
        return self._factored[1]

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
        return Curvature(
            bias_m, np.where(self.regular, of_rmse, np.inf), np.where(self.regular, np.sqrt(shape_size), np.inf)
        )
