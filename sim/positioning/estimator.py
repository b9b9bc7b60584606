"""Positions from ranges with an unknown common offset, a batch at a time."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Floats, Ints
from sim.positioning.kernel import values
from sim.positioning.kernel.solver import solve

STATUSES = ("ok", "ambiguous", "no_fix")
OK, AMBIGUOUS, NO_FIX = range(3)
REASONS = (
    "",
    "two positions fit",
    "the height is undetermined",
    "too few anchors",
    "no position fits these differences",
    "the anchors' geometry does not determine a position",
    "no convergence",
    "the measurements contradict each other",
    "outside the height limits or far from the prior",
    "your estimator gave no position",
)
NO_ANSWER = len(REASONS) - 1
_COLUMN = {name: place for place, name in enumerate(values.RESULT.names or ())}


@dataclass(frozen=True)
class Fixes:
    """Estimates, a row a fix. Without a fix, its numbers are NaN."""

    table: Floats
    reason: Ints
    """A place in REASONS."""

    @classmethod
    def blank(cls, count: int) -> "Fixes":
        """Rows to be filled in."""
        return cls(np.full((count, len(_COLUMN)), np.nan), np.zeros(count, np.int8))

    def column(self, name: str) -> Floats:
        """A column of the table: x, y, z, a covariance such as xy, misfit, or rival_x and so on."""
        return self.table[:, _COLUMN[name]]

    @property
    def position_m(self) -> Floats:
        """Shape (fixes, 3); of an ambiguous fix, the likelier root."""
        return self.table[:, _COLUMN["x"] : _COLUMN["z"] + 1]

    @property
    def covariance_m2(self) -> Floats:
        """Shape (fixes, 3, 3)."""
        return self.table[:, [[_COLUMN[min(row, column) + max(row, column)] for column in "xyz"] for row in "xyz"]]

    @property
    def horizontal_error_m(self) -> Floats:
        """The estimator's own idea of its horizontal RMSE."""
        return np.asarray(np.sqrt(self.column("xx") + self.column("yy")))

    @property
    def vertical_error_m(self) -> Floats:
        """The estimator's own idea of its vertical RMSE."""
        return np.sqrt(self.column("zz"))

    @property
    def misfit(self) -> Floats:
        """χ² of the best root, or its robust cost."""
        return self.column("misfit")

    @property
    def rival_m(self) -> Floats:
        """The other root of an ambiguous fix."""
        return self.table[:, _COLUMN["rival_x"] :]

    @property
    def status(self) -> Ints:
        """A place in STATUSES."""
        return (self.reason > values.OK).astype(np.int8) + (self.reason > values.NO_HEIGHT)


def solve_tdoa(
    anchor_m: Floats,
    range_m: Floats,
    variance_m2: ArrayLike,
    *,
    heights_m: tuple[float, float] = (-math.inf, math.inf),
    enforce_heights: bool = False,
    prior_m: Floats | None = None,
    prior_error_m: float = 1.0,
    robust: bool = False,
    earth_radius_m: float = math.inf,
) -> Fixes:
    """Solve fixes from `range_m`, shape (fixes, anchors), NaN where an anchor was not heard.

    `anchor_m` broadcasts to (fixes, anchors, 3). Height limits and the horizontal prior choose between
    roots but move none, unless `enforce_heights`; equal limits are a known height. With an Earth
    radius, heights are measured from a sphere that touches z = 0 at the origin.
    """

    def dense(given: ArrayLike, *shape: int) -> Floats:
        array = np.asarray(given, float)
        return np.require(array if array.shape == shape else np.broadcast_to(array, shape), requirements=["C", "W"])

    count, slots = range_m.shape
    low_m, high_m = map(float, heights_m)
    options = values.Options(
        low_m, high_m, bool(enforce_heights), bool(robust), float(prior_error_m**2), float(0.5 / earth_radius_m)
    )
    fixes = Fixes.blank(count)
    solve(
        dense(anchor_m, count, slots, 3),
        dense(range_m, count, slots),
        dense(variance_m2, count, slots),
        dense(np.nan if prior_m is None else prior_m, count, 2),
        options,
        fixes.table.reshape(-1).view(values.RESULT),
        fixes.reason,
    )
    return fixes
