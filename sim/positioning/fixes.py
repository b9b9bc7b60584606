"""What an estimator answers."""

from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from sim.positioning.kernel import values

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
ELLIPSE_95 = 5.991
"""The 95 % point of χ² with two degrees of freedom."""


def inside_95_ellipse(east_m: Floats, north_m: Floats, xx: Floats, xy: Floats, yy: Floats) -> Bools:
    """Whether errors lie in the ellipses of these covariances."""
    return np.asarray(yy * east_m**2 - 2 * xy * east_m * north_m + xx * north_m**2 <= ELLIPSE_95 * (xx * yy - xy**2))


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

    def take(self, rows: Ints) -> "Fixes":
        """Some of the rows."""
        return Fixes(self.table[rows], self.reason[rows])

    def put(self, rows: Ints, fixes: "Fixes") -> None:
        """Replace some of the rows."""
        self.table[rows] = fixes.table
        self.reason[rows] = fixes.reason

    def column(self, name: str) -> Floats:
        """A column of the table: x, y, z, a covariance such as xy, misfit, or rival_x and so on."""
        return self.table[:, _COLUMN[name]]

    @property
    def position_m(self) -> Floats:
        """Shape (fixes, 3); of an ambiguous fix, the likelier root."""
        return self.table[:, _COLUMN["x"] : _COLUMN["z"] + 1]

    @property
    def covariance_m2(self) -> Floats:
        """The stated covariance of each fix, shape (fixes, 3, 3)."""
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
