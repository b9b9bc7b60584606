"""This module holds 3 × 3 algebra on tuples, which a compiled step keeps in registers."""

from typing import NamedTuple

from ilacsim.scenarios.arrays import Floats, compiled_step


class Vector(NamedTuple):
    """A vector points east, north and up."""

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
