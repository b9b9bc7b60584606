"""Anchors along a line or in a plane cannot tell a position from its mirror image."""

import math

from scenarios.arrays import compiled_step
from sim.positioning.kernel.algebra import NO_MATRIX, dot, moved, plus_outer
from sim.positioning.kernel.values import Problem, Records, Symmetric, Vector

_THIN = 0.05
"""Anchors lie near a mirror if at most this share of their whole variance lies across it."""


@compiled_step
def _scatter(links: Records, centroid: Vector) -> Symmetric:
    scatter = NO_MATRIX
    for index in range(len(links)):
        link = links[index]
        scatter = plus_outer(scatter, moved(Vector(link["x"], link["y"], link["z"]), centroid, -1.0), 1.0)
    return scatter


@compiled_step
def major_axis(matrix: Symmetric) -> tuple[float, float, float]:
    """Return east and north of the longer horizontal axis, and the variance along it."""
    half = (matrix.xx - matrix.yy) / 2
    radius = math.sqrt(half * half + matrix.xy * matrix.xy)
    east, north = (radius + half, matrix.xy) if half >= 0 else (matrix.xy, radius - half)
    length = math.sqrt(east * east + north * north)
    if not length:
        return 1.0, 0.0, matrix.xx
    return east / length, north / length, (matrix.xx + matrix.yy) / 2 + radius


@compiled_step
def _plane_normal(scatter: Symmetric) -> Vector:
    """The adjugate of a nearly singular matrix points along its weakest axis in every column; take the longest."""
    xx, xy, xz, yy, yz, zz = scatter
    for_x, for_y, for_z = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    if for_z >= for_x and for_z >= for_y:
        return Vector(xy * yz - xz * yy, xy * xz - xx * yz, for_z)
    if for_y >= for_x:
        return Vector(xz * yz - xy * zz, for_y, xy * xz - xx * yz)
    return Vector(for_x, xz * yz - xy * zz, xy * yz - xz * yy)


@compiled_step
def mirror_image(links: Records, problem: Problem, position: Vector, upright: bool) -> tuple[Vector, bool]:
    """Return a position's mirror image, and whether the anchors lie near the mirror.

    The mirror is the vertical plane through the anchors' line if `upright`, and otherwise their own plane.
    """
    centroid = problem.centroid
    scatter = _scatter(links, centroid)
    east, north, _ = major_axis(scatter)
    x, y, z = normal = Vector(-north, east, 0.0) if upright else _plane_normal(scatter)
    square = dot(normal, normal)
    across = x * x * scatter.xx + y * y * scatter.yy + z * z * scatter.zz
    across += 2 * (x * y * scatter.xy + x * z * scatter.xz + y * z * scatter.yz)
    image = moved(position, normal, -2 * dot(normal, moved(position, centroid, -1.0)) / square)
    return image, across < _THIN * square * (scatter.xx + scatter.yy + scatter.zz)
