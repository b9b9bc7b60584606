"""Anchors along a line or in a plane cannot tell a position from its mirror image."""

import math

from scenarios.arrays import compiled_step
from sim.positioning.kernel.values import Problem, Records, Symmetric, Vector

_THIN = 0.05
"""Of the anchors' whole variance, at most this lies across the mirror."""


@compiled_step
def _scatter(links: Records, centroid: Vector) -> Symmetric:
    xx = xy = xz = yy = yz = zz = 0.0
    for index in range(len(links)):
        x = links[index]["x"] - centroid.x
        y = links[index]["y"] - centroid.y
        z = links[index]["z"] - centroid.z
        xx += x * x
        xy += x * y
        xz += x * z
        yy += y * y
        yz += y * z
        zz += z * z
    return Symmetric(xx, xy, xz, yy, yz, zz)


@compiled_step
def major_axis(matrix: Symmetric) -> tuple[float, float, float]:
    """East and north of the longer horizontal axis, and the variance along it."""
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
    """In the upright plane through the anchors' line, or in their own plane; and whether they lie near it."""
    centroid = problem.centroid
    scatter = _scatter(links, centroid)
    east, north, _ = major_axis(scatter)
    x, y, z = Vector(-north, east, 0.0) if upright else _plane_normal(scatter)
    square = x * x + y * y + z * z
    across = x * x * scatter.xx + y * y * scatter.yy + z * z * scatter.zz
    across += 2 * (x * y * scatter.xy + x * z * scatter.xz + y * z * scatter.yz)
    twice = 2 * (x * (position.x - centroid.x) + y * (position.y - centroid.y) + z * (position.z - centroid.z)) / square
    image = Vector(position.x - twice * x, position.y - twice * y, position.z - twice * z)
    return image, across < _THIN * square * (scatter.xx + scatter.yy + scatter.zz)
