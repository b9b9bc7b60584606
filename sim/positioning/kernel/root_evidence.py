"""These steps weigh a root by its covariance, the prior and the height limits."""

import math
from typing import NamedTuple

from scenarios.arrays import compiled_step
from scenarios.terrain.surface import ground_slope
from sim.positioning.kernel.least_squares import east_north_height_m, into_the_box_m
from sim.positioning.kernel.values import (
    DEGENERATE,
    IMPLAUSIBLE,
    INCONSISTENT,
    NO_HEIGHT,
    OK,
    Fit,
    Problem,
    Records,
    Symmetric,
)

IMPLAUSIBLE_COST = 40.0


class Root(NamedTuple):
    """A root is a minimum of the cost, with what speaks for and against it."""

    fit: Fit
    covariance: Symmetric
    prior_chi2: float
    """This is the χ² against the prior and the height limits."""
    score: float
    """This is the cost and that χ² together. The lowest wins."""


@compiled_step
def _bend_information(links: Records, farthest_m: float, pivot_x: float, yx: float, pivot_y: float) -> float:
    """Return what the ranges' curvature tells of the height, which has no first-order effect in the anchors' plane."""
    total = mean = 0.0
    for index in range(len(links)):
        link = links[index]
        total += link["robust_weight"]
        mean += link["robust_weight"] * (1 / (link["difference_m"] - link["excess_m"] + 1e-9 * farthest_m))
    spread = along_x = along_y = 0.0
    for index in range(len(links)):
        link = links[index]
        bend = 1 / (link["difference_m"] - link["excess_m"] + 1e-9 * farthest_m) - mean / total
        spread += link["robust_weight"] * bend * bend
        along_x += link["robust_weight"] * bend * link["unit_x"]
        along_y += link["robust_weight"] * bend * link["unit_y"]
    along_y -= yx * along_x
    # What a horizontal shift cannot absorb; a quarter of it keeps the estimate on the safe side.
    return math.sqrt(abs(spread - along_x * along_x / pivot_x - along_y * along_y / pivot_y)) / 4


@compiled_step
def _without_walls(problem: Problem, fit: Fit) -> Symmetric:
    """Return the normal matrix without the bounds, which say nothing of how far inside them the truth is."""
    xx, xy, xz, yy, yz, zz = fit.normal
    east_m, north_m = into_the_box_m(fit.position, problem)
    xx = abs(xx - problem.wall_weight if east_m else xx)
    return Symmetric(xx, xy, xz, yy - problem.wall_weight if north_m else yy, yz, zz)


@compiled_step
def _covariance(links: Records, problem: Problem, fit: Fit) -> Symmetric:
    """Return the inverse of the normal matrix, by L D Lᵀ. Enforced limits add what they know of the height."""
    normal, options = _without_walls(problem, fit), problem.options
    floor = 1e-15 * (normal.xx + normal.yy + normal.zz) + 1e-200
    pivot_x = normal.xx + floor
    yx = normal.xy / pivot_x
    zx = normal.xz / pivot_x
    pivot_y = abs(normal.yy - yx * normal.xy) + floor
    zy = (normal.yz - zx * normal.xy) / pivot_y
    pivot_z = abs(normal.zz - zx * normal.xz - zy * zy * pivot_y) + floor
    if problem.spare_anchors and not options.assumed_weight and pivot_z * fit.nearest_m < math.sqrt(pivot_x + pivot_y):
        from_bend = _bend_information(links, fit.farthest_m, pivot_x, yx, pivot_y)
        if from_bend > pivot_z:
            pivot_z = from_bend
    if options.enforce_heights:
        pivot_z += 1 / ((options.high_m - options.low_m) * (options.high_m - options.low_m))
    zz = 0.0 if problem.known_height else 1 / pivot_z
    x_per_z = yx * zy - zx
    return Symmetric(
        xx=1 / pivot_x + yx * yx / pivot_y + x_per_z * x_per_z * zz,
        xy=-yx / pivot_y - x_per_z * zy * zz,
        xz=x_per_z * zz,
        yy=1 / pivot_y + zy * zy * zz,
        yz=-zy * zz,
        zz=zz,
    )


@compiled_step
def _with_regularisation_bias(covariance: Symmetric, problem: Problem, fit: Fit) -> Symmetric:
    """Correct the covariance for the centroid, which is no noisy measurement but a bias that the fix itself tells."""
    xx, xy, xz, yy, yz, zz = covariance
    weight = problem.centroid_weight
    east_m, north_m = fit.position.x - problem.centroid.x, fit.position.y - problem.centroid.y
    x = weight * (xx * east_m + xy * north_m)
    y = weight * (xy * east_m + yy * north_m)
    z = weight * (xz * east_m + yz * north_m)
    return Symmetric(
        xx=xx - weight * (xx * xx + xy * xy) + x * x,
        xy=xy - weight * (xx * xy + xy * yy) + x * y,
        xz=xz - weight * (xx * xz + xy * yz) + x * z,
        yy=yy - weight * (xy * xy + yy * yy) + y * y,
        yz=yz - weight * (xy * xz + yy * yz) + y * z,
        zz=zz - weight * (xz * xz + yz * yz) + z * z,
    )


@compiled_step
def _height_variance_m2(covariance: Symmetric, slope: tuple[float, float]) -> float:
    """Return the variance of the height above the ground, which on a slope includes the horizontal error."""
    east, north = slope
    if not (east or north):
        return covariance.zz
    along_m2 = east * east * covariance.xx + 2 * east * north * covariance.xy + north * north * covariance.yy
    return abs(covariance.zz + along_m2 - 2 * (east * covariance.xz + north * covariance.yz))


@compiled_step
def judge_root(links: Records, problem: Problem, fit: Fit) -> Root:
    """Weigh a minimum against the height limits and the prior."""
    options, covariance = problem.options, _covariance(links, problem, fit)
    if problem.centroid_weight:
        covariance = _with_regularisation_bias(covariance, problem, fit)
    east_m, north_m, height_m = east_north_height_m(fit.position, problem)
    height_m2 = _height_variance_m2(covariance, ground_slope(options.surface, east_m, north_m))
    outside_m = 0.0
    if not (options.enforce_heights or problem.known_height):
        if height_m < options.low_m:
            outside_m = options.low_m - height_m
        elif height_m > options.high_m:
            outside_m = height_m - options.high_m
    east_m -= problem.prior_x_m
    north_m -= problem.prior_y_m
    away_m2 = 0.0 if math.isnan(east_m) else east_m * east_m + north_m * north_m
    horizontal_m2 = covariance.xx + covariance.yy
    prior_chi2 = away_m2 / (options.prior_variance_m2 + horizontal_m2) + outside_m * outside_m / (height_m2 + 1e-30)
    # In the choice between roots, a root's own uncertainty excuses it only as far as it is linear.
    linear_m2 = 0.01 * fit.farthest_m * fit.farthest_m
    score = fit.cost + away_m2 / (
        options.prior_variance_m2 + (horizontal_m2 if horizontal_m2 < linear_m2 else linear_m2)
    )
    score += outside_m * outside_m / ((height_m2 if height_m2 < linear_m2 else linear_m2) + 1e-30)
    # Between roots that fit equally, lean to the better determined one, then to the lower.
    score += 0.01 * math.log(horizontal_m2 + covariance.zz) + 0.001 * fit.position.z / fit.farthest_m
    return Root(fit, covariance, prior_chi2, score)


@compiled_step
def judge_fix(problem: Problem, root: Root) -> tuple[int, float, float]:
    """Return the outcome with this root as the best, its variances' inflation, and the largest variance of any use."""
    fit, spare = root.fit, problem.spare_anchors
    # A misfit beyond chance means that the noise is larger than stated.
    inflation = fit.cost / spare if spare and fit.cost > 12 + 2.5 * spare else 1.0
    useless_m2 = fit.farthest_m * fit.farthest_m / inflation
    if inflation > 100 or (problem.robust and fit.inliers < 5 - problem.known_height - problem.options.two_way):
        outcome = INCONSISTENT
    elif not root.covariance.xx + root.covariance.yy < useless_m2:
        outcome = DEGENERATE
    elif root.prior_chi2 > IMPLAUSIBLE_COST * inflation:
        outcome = IMPLAUSIBLE
    else:
        outcome = OK if root.covariance.zz < useless_m2 else NO_HEIGHT
    return outcome, inflation, useless_m2
