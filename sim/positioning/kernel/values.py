"""The values that the solver's steps hand to each other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarios.terrain.surface import Surface

OK, TWO_ROOTS, NO_HEIGHT, TOO_FEW, NO_ROOT, DEGENERATE, DIVERGED, INCONSISTENT, IMPLAUSIBLE = range(9)
SQUARES, SOFT_L1, CAUCHY = range(3)

Records = NDArray[Any]

LINK = np.dtype([
    # The anchor and its measured range, both relative to the reference anchor's.
    ("x", float), ("y", float), ("z", float), ("difference_m", float), ("weight", float),
    # At the position last evaluated: the direction from the anchor, and measured minus true range.
    ("unit_x", float), ("unit_y", float), ("unit_z", float), ("excess_m", float), ("robust_weight", float),
])  # fmt: skip

RESULT = np.dtype([
    ("x", float), ("y", float), ("z", float),
    ("xx", float), ("xy", float), ("xz", float), ("yy", float), ("yz", float), ("zz", float),
    ("misfit", float), ("rival_x", float), ("rival_y", float), ("rival_z", float),
])  # fmt: skip
"""A row of `Fixes.table`."""


class Vector(NamedTuple):
    """East, north and up. Positions are in metres from the reference anchor."""

    x: float
    y: float
    z: float


class Symmetric(NamedTuple):
    """The upper triangle of a 3 × 3 matrix."""

    xx: float
    xy: float
    xz: float
    yy: float
    yz: float
    zz: float


class Options(NamedTuple):
    """What holds for every fix of a call."""

    low_m: float
    high_m: float
    enforce_heights: bool
    robust: bool
    late_scale2: float
    """The square of the robust loss's scale, in a range's variances."""
    two_way: bool
    """The ranges have no offset."""
    prior_variance_m2: float
    earth_bend_per_m: float
    """The ground falls away by this times the square of the distance from the origin."""
    surface: Surface
    """The ground from which heights count."""
    assumed_m: float
    assumed_weight: float
    """A height as one more measurement, and one over its variance; 0 for none."""
    regularised: bool
    """A user is expected among the anchors that they hear, give or take the anchors' own spread."""
    best_fit_only: bool
    """Give the best position however badly it fits, and do not judge it: this is for its residuals."""


class Box(NamedTuple):
    """Horizontal bounds; infinite where there is none."""

    west_m: float
    east_m: float
    south_m: float
    north_m: float


class Problem(NamedTuple):
    """One fix."""

    options: Options
    reference: Vector
    """The most precise anchor, in the caller's frame."""
    reference_range_m: float
    prior_x_m: float
    prior_y_m: float
    """In the caller's frame; NaN where there is none."""
    centroid: Vector
    centroid_weight: float
    """With which it counts as a measurement of each horizontal axis."""
    span_m: float
    """RMS distance of the anchors from the reference."""
    spare_anchors: int
    known_height: bool
    bounded: bool
    """A height limit is enforced, and leaves some room."""
    robust: bool
    floor_m: float
    ceiling_m: float
    """The heights to which a position is held; infinite where the limits only choose between roots."""
    box: Box
    wall_weight: float
    """With which a position outside the box is drawn back; 0 without one."""
    runaway_m: float
    """A position farther than this from every anchor is on its way to infinity."""


class Fit(NamedTuple):
    """How well a position explains the ranges, and the normal equations there."""

    position: Vector
    offset_m: float
    cost: float
    gradient: Vector
    normal: Symmetric
    nearest_m: float
    farthest_m: float
    inliers: int
