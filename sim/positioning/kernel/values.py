"""This module holds the values that the solver's steps hand to each other, and 3 × 3 algebra on tuples, which a
compiled step keeps in registers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.arrays import Floats, compiled_step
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


class Vector(NamedTuple):
    """A vector points east, north and up. Positions are in metres from the reference anchor."""

    x: float
    y: float
    z: float


class Symmetric(NamedTuple):
    """A symmetric 3 × 3 matrix is kept as its upper triangle."""

    xx: float
    xy: float
    xz: float
    yy: float
    yz: float
    zz: float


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
    """This is the most precise anchor, in the caller's frame."""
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


NO_VECTOR = Vector(0.0, 0.0, 0.0)
NO_MATRIX = Symmetric(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@compiled_step
def vector(values: Floats) -> Vector:
    """Return the first three values as a vector."""
    return Vector(values[0], values[1], values[2])


@compiled_step
def put(values: Floats, new: Vector) -> None:
    """Write a vector into the first three values."""
    values[0], values[1], values[2] = new


@compiled_step
def position_block(covariance: Floats) -> Symmetric:
    """Return the upper left 3 × 3 corner of a covariance."""
    return Symmetric(
        covariance[0, 0], covariance[0, 1], covariance[0, 2], covariance[1, 1], covariance[1, 2], covariance[2, 2]
    )


@compiled_step
def dot(left: Vector, right: Vector) -> float:
    """Return the scalar product."""
    return left.x * right.x + left.y * right.y + left.z * right.z


@compiled_step
def moved(start: Vector, step: Vector, factor: float) -> Vector:
    """Return start + factor × step."""
    return Vector(start.x + factor * step.x, start.y + factor * step.y, start.z + factor * step.z)


@compiled_step
def scaled(step: Vector, factor: float) -> Vector:
    """Return factor × step."""
    return Vector(factor * step.x, factor * step.y, factor * step.z)


@compiled_step
def times(matrix: Symmetric, right: Vector) -> Vector:
    """Return the product of a matrix and a vector."""
    xx, xy, xz, yy, yz, zz = matrix
    return Vector(dot(Vector(xx, xy, xz), right), dot(Vector(xy, yy, yz), right), dot(Vector(xz, yz, zz), right))


@compiled_step
def plus_outer(matrix: Symmetric, side: Vector, factor: float) -> Symmetric:
    """Return matrix + factor × side sideᵀ."""
    x, y, z = factor * side.x, factor * side.y, factor * side.z
    return Symmetric(
        matrix.xx + x * side.x,
        matrix.xy + x * side.y,
        matrix.xz + x * side.z,
        matrix.yy + y * side.y,
        matrix.yz + y * side.z,
        matrix.zz + z * side.z,
    )


@compiled_step
def inverse(matrix: Symmetric) -> tuple[Symmetric, float]:
    """Return the inverse and the determinant, by L D Lᵀ, which copes with an axis of millimetres beside kilometres."""
    per_x = 1 / matrix.xx
    yx, zx = matrix.xy * per_x, matrix.xz * per_x
    pivot_y = abs(matrix.yy - yx * matrix.xy) + 1e-15 * matrix.yy
    per_y = 1 / pivot_y
    zy = (matrix.yz - zx * matrix.xy) * per_y
    pivot_z = abs(matrix.zz - zx * matrix.xz - zy * zy * pivot_y) + 1e-15 * matrix.zz
    level = Symmetric(per_x + yx * yx * per_y, -yx * per_y, 0.0, per_y, 0.0, 0.0)
    return plus_outer(level, Vector(yx * zy - zx, -zy, 1.0), 1 / pivot_z), matrix.xx * pivot_y * pivot_z
