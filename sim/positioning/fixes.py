"""This module holds what an estimator answers."""

from dataclasses import dataclass

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.sim.positioning.kernel import values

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
_COLUMN = {name: index for index, name in enumerate(values.RESULT.names or ())}
ELLIPSE_95 = 5.991
"""This is the 95 % point of χ² with two degrees of freedom."""


def inside_95_ellipse(east_m: Floats, north_m: Floats, xx: Floats, xy: Floats, yy: Floats) -> Bools:
    """Return whether horizontal errors lie in the 95 % ellipses of these covariances."""
    return yy * east_m**2 - 2 * xy * east_m * north_m + xx * north_m**2 <= ELLIPSE_95 * (xx * yy - xy**2)


@dataclass(frozen=True)
class Fixes:
    """Fixes are estimates of position, one in each row. A row without a fix holds NaN.

    Attributes
    ----------
    position_m : ndarray, shape (fixes, 3)
        East, north and up, in metres. For an ambiguous fix it is the likelier root.
    covariance_m2 : ndarray, shape (fixes, 3, 3)
        The covariance that the estimator states, in m².
    horizontal_error_m, vertical_error_m : ndarray, shape (fixes,)
        The RMSE that follows from that covariance, in metres.
    rival_m : ndarray, shape (fixes, 3)
        The other root of an ambiguous fix, in metres.
    status : ndarray of int, shape (fixes,)
        It is 0 for ok, 1 for ambiguous and 2 for no fix.
    reason : ndarray of int, shape (fixes,)
        Why a fix is not ok, as an index in REASONS.
    table : ndarray, shape (fixes, 13)
        The numbers behind the attributes above, which `column` reads by name.
    """

    table: Floats
    reason: Ints

    @classmethod
    def blank(cls, count: int) -> "Fixes":
        """Return `count` rows of NaN, which are yet to be filled in."""
        return cls(np.full((count, len(_COLUMN)), np.nan), np.zeros(count, np.int8))

    def take(self, rows: Ints) -> "Fixes":
        """Return some of the rows."""
        return Fixes(self.table[rows], self.reason[rows])

    def put(self, rows: Ints, fixes: "Fixes") -> None:
        """Replace some of the rows."""
        self.table[rows] = fixes.table
        self.reason[rows] = fixes.reason

    def column(self, name: str) -> Floats:
        """Return a column of the table: x, y, z, a covariance such as xy, misfit, or rival_x and so on."""
        return self.table[:, _COLUMN[name]]

    @property
    def position_m(self) -> Floats:
        """Return the positions, shape (fixes, 3)."""
        return self.table[:, _COLUMN["x"] : _COLUMN["z"] + 1]

    @property
    def covariance_m2(self) -> Floats:
        """Return the stated covariance of each fix, shape (fixes, 3, 3)."""
        return self.table[:, [[_COLUMN[min(row, column) + max(row, column)] for column in "xyz"] for row in "xyz"]]

    @property
    def horizontal_error_m(self) -> Floats:
        """Return the horizontal RMSE that the estimator states."""
        return np.sqrt(self.column("xx") + self.column("yy"))

    @property
    def vertical_error_m(self) -> Floats:
        """Return the vertical RMSE that the estimator states."""
        return np.sqrt(self.column("zz"))

    @property
    def misfit(self) -> Floats:
        """Return the χ² of the best root, or its robust cost."""
        return self.column("misfit")

    @property
    def rival_m(self) -> Floats:
        """Return the other root of an ambiguous fix."""
        return self.table[:, _COLUMN["rival_x"] :]

    @property
    def status(self) -> Ints:
        """Return each fix's index in STATUSES."""
        return (self.reason > values.OK).astype(np.int8) + (self.reason > values.NO_HEIGHT)
