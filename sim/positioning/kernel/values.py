"""This module holds the values that the solver's steps hand to each other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.algebra import Symmetric, Vector
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.model.terrain.surface import Surface

OK, TWO_ROOTS, NO_HEIGHT, TOO_FEW, NO_ROOT, DEGENERATE, DIVERGED, INCONSISTENT, IMPLAUSIBLE = range(9)
SQUARES, SOFT_L1, CAUCHY = range(3)
RUNAWAY_SPANS = 1e4
"""A position that is so many times the anchors' span from all of them is on its way to infinity."""

Records = NDArray[Any]

LINK = np.dtype([
    # The anchor and its measured range, both relative to the reference anchor's.
    ("anchor_m", float, 3), ("difference_m", float), ("weight", float),
    # At the position last evaluated: the direction from the anchor, and measured minus true range.
    ("unit", float, 3), ("excess_m", float), ("robust_weight", float),
])  # fmt: skip

RESULT = np.dtype([
    ("x", float), ("y", float), ("z", float),
    ("xx", float), ("xy", float), ("xz", float), ("yy", float), ("yz", float), ("zz", float),
    ("misfit", float), ("rival_x", float), ("rival_y", float), ("rival_z", float),
])  # fmt: skip
"""This is a row of `Fixes.table`."""


class Ranges(NamedTuple):
    """This is the solver's input, with a row for each fix."""

    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    prior_m: Floats
    bounds_m: Floats

    def take(self, rows: Ints | slice) -> "Ranges":
        """Return some of the fixes."""
        return Ranges(*(values[rows] for values in self))


class Options(NamedTuple):
    """These options hold for every fix of a call."""

    low_m: float
    high_m: float
    enforce_heights: bool
    robust: bool
    late_scale2: float
    """This is the square of the robust loss's scale, in a range's variances."""
    two_way: bool
    """If true, the ranges have no offset."""
    prior_variance_m2: float
    earth_bend_per_m: float
    """The ground falls away by this times the square of the distance from the origin."""
    surface: Surface
    """Heights count from this ground."""
    assumed_m: float
    assumed_weight: float
    """These are a height that counts as one more measurement, and one over its variance, which is 0 for none."""
    regularised: bool
    """If true, a user is expected among the anchors that they hear, give or take the anchors' own spread."""
    best_fit_only: bool
    """Give the best position however badly it fits, and do not judge it: this is for its residuals."""


class HorizontalBounds(NamedTuple):
    """These are horizontal bounds, which are infinite where there is none."""

    west_m: float
    east_m: float
    south_m: float
    north_m: float


class Problem(NamedTuple):
    """A problem is one fix, posed with its origin at the reference anchor."""

    options: Options
    reference: Vector
    """This is the most precise anchor, in the caller's frame. Other positions are in metres from it."""
    reference_range_m: float
    prior_x_m: float
    prior_y_m: float
    """The prior is in the caller's frame, and NaN where there is none."""
    centroid: Vector
    centroid_weight: float
    """The anchors' centroid counts with this weight as a measurement of each horizontal axis."""
    span_m: float
    """This is the RMS distance of the anchors from the reference."""
    spare_anchors: int
    known_height: bool
    bounded: bool
    """If true, a height limit is enforced, and leaves some room."""
    robust: bool
    floor_m: float
    ceiling_m: float
    """A position is held between these heights. They are infinite where the limits only choose between roots."""
    box: HorizontalBounds
    wall_weight: float
    """A position outside the box is drawn back with this weight, which is 0 without a box."""


class Fit(NamedTuple):
    """A fit says how well a position explains the ranges, and holds the normal equations there."""

    position: Vector
    offset_m: float
    cost: float
    gradient: Vector
    normal: Symmetric
    nearest_m: float
    farthest_m: float
    inliers: int
