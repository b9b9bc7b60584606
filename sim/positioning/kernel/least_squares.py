"""Weighted least squares from a starting position, by Levenberg and Marquardt."""

import math
from typing import NamedTuple

from scenarios.arrays import compiled_step
from scenarios.terrain.surface import ground_m, ground_slope
from sim.positioning.kernel.values import SOFT_L1, SQUARES, Fit, Problem, Records, Symmetric, Vector

_EARLY_OVER_LATE = 2
"""A blocked path can only arrive late, so an early range is given up on less readily."""
_INLIER_SIGMAS = 5
_MOST_STEPS = 150
_UPHILL_STEPS = 6
"""The first steps may go uphill, as a full step cuts across the curved valley that precise anchors leave."""


class SoftConstraint(NamedTuple):
    """Holds a position at a distance from a centre: a level one, or else a vertical one."""

    centre: Vector
    level: bool
    radius_m: float
    weight: float


UNCONSTRAINED = SoftConstraint(Vector(0.0, 0.0, 0.0), True, 0.0, 0.0)


@compiled_step
def _linearise(links: Records, position: Vector) -> tuple[float, float]:
    """Set each link's direction and excess range; return the distances to the nearest and farthest anchor."""
    nearest_m, farthest_m = math.inf, 0.0
    for index in range(len(links)):
        link = links[index]
        x = position.x - link["x"]
        y = position.y - link["y"]
        z = position.z - link["z"]
        length_m = math.sqrt(x * x + y * y + z * z)
        per_m = 1 / (length_m + 1e-30)  # At an anchor its direction is zero, not NaN.
        link["unit_x"] = x * per_m
        link["unit_y"] = y * per_m
        link["unit_z"] = z * per_m
        link["excess_m"] = link["difference_m"] - length_m
        if length_m > farthest_m:
            farthest_m = length_m
        if length_m < nearest_m:
            nearest_m = length_m
    return nearest_m, farthest_m


@compiled_step
def _scale2(problem: Problem, residual_m: float) -> float:
    return problem.options.late_scale2 * (1 if residual_m > 0 else _EARLY_OVER_LATE)


@compiled_step
def _centre(links: Records, problem: Problem, offset_m: float, loss: int) -> tuple[float, Vector]:
    """Set the robust weights; return the common offset and the mean direction under them."""
    total = x = y = z = 0.0
    if problem.options.two_way:
        offset_m = -problem.reference_range_m
    for _ in range(1 if loss == SQUARES else 3):
        total = x = y = z = excess_m = 0.0
        for index in range(len(links)):
            link = links[index]
            weight = link["weight"]
            if loss != SQUARES:
                residual_m = link["excess_m"] - offset_m
                growth = 1 + weight * residual_m * residual_m / _scale2(problem, residual_m)
                weight /= math.sqrt(growth) if loss == SOFT_L1 else growth
            link["robust_weight"] = weight
            total += weight
            excess_m += weight * link["excess_m"]
            x += weight * link["unit_x"]
            y += weight * link["unit_y"]
            z += weight * link["unit_z"]
        if problem.options.two_way:
            return offset_m, Vector(0.0, 0.0, 0.0)
        offset_m = excess_m / total
    return offset_m, Vector(x / total, y / total, z / total)


@compiled_step
def _fit_of_the_ranges(links: Records, problem: Problem, position: Vector, guessed_offset_m: float, loss: int) -> Fit:
    nearest_m, farthest_m = _linearise(links, position)
    offset_m, mean = _centre(links, problem, guessed_offset_m, loss)
    cost = gradient_x = gradient_y = gradient_z = xx = xy = xz = yy = yz = zz = 0.0
    inliers = 0
    for index in range(len(links)):
        link = links[index]
        residual_m = link["excess_m"] - offset_m
        square = link["weight"] * residual_m * residual_m
        inliers += square < _INLIER_SIGMAS**2
        if loss != SQUARES:
            scale2 = _scale2(problem, residual_m)
            growth = 1 + square / scale2
            square = scale2 * (2 * math.sqrt(growth) - 2 if loss == SOFT_L1 else math.log(growth))
        cost += square
        weight = link["robust_weight"]
        x = link["unit_x"] - mean.x
        y = link["unit_y"] - mean.y
        z = link["unit_z"] - mean.z
        gradient_x += weight * x * residual_m
        gradient_y += weight * y * residual_m
        gradient_z += weight * z * residual_m
        xx += weight * x * x
        xy += weight * x * y
        xz += weight * x * z
        yy += weight * y * y
        yz += weight * y * z
        zz += weight * z * z
    gradient = Vector(gradient_x, gradient_y, gradient_z)
    return Fit(position, offset_m, cost, gradient, Symmetric(xx, xy, xz, yy, yz, zz), nearest_m, farthest_m, inliers)


@compiled_step
def _with_measurement(fit: Fit, growth: Vector, residual_m: float, weight: float) -> Fit:
    """One more, which grows with the position by `growth`, and has no share in the ranges' offset."""
    x, y, z = growth
    gradient, normal, pull = fit.gradient, fit.normal, weight * residual_m
    return Fit(
        fit.position,
        fit.offset_m,
        fit.cost + pull * residual_m,
        Vector(gradient.x + pull * x, gradient.y + pull * y, gradient.z + pull * z),
        Symmetric(
            normal.xx + weight * x * x,
            normal.xy + weight * x * y,
            normal.xz + weight * x * z,
            normal.yy + weight * y * y,
            normal.yz + weight * y * z,
            normal.zz + weight * z * z,
        ),
        fit.nearest_m,
        fit.farthest_m,
        fit.inliers,
    )


@compiled_step
def _with_assumptions(fit: Fit, problem: Problem) -> Fit:
    options = problem.options
    east_m = fit.position.x + problem.reference.x
    north_m = fit.position.y + problem.reference.y
    height_m = fit.position.z + problem.reference.z + options.earth_bend_per_m * (east_m * east_m + north_m * north_m)
    height_m -= ground_m(options.surface, east_m, north_m)
    east_slope, north_slope = ground_slope(options.surface, east_m, north_m)
    fit = _with_measurement(
        fit, Vector(-east_slope, -north_slope, 1.0), options.assumed_m - height_m, options.assumed_weight
    )
    if problem.centroid_weight:
        fit = _with_measurement(
            fit, Vector(1.0, 0.0, 0.0), problem.centroid.x - fit.position.x, problem.centroid_weight
        )
        fit = _with_measurement(
            fit, Vector(0.0, 1.0, 0.0), problem.centroid.y - fit.position.y, problem.centroid_weight
        )
    return fit


@compiled_step
def into_the_box_m(position: Vector, problem: Problem) -> tuple[float, float]:
    """The shortest way east and north."""
    box = problem.box
    east_m = min(max(position.x, box.west_m), box.east_m) - position.x
    north_m = min(max(position.y, box.south_m), box.north_m) - position.y
    return east_m, north_m


@compiled_step
def _with_constraint(fit: Fit, constraint: SoftConstraint) -> Fit:
    x = (fit.position.x - constraint.centre.x) * constraint.level
    y = (fit.position.y - constraint.centre.y) * constraint.level
    z = (fit.position.z - constraint.centre.z) * (not constraint.level)
    away_m = math.sqrt(x * x + y * y + z * z) + 1e-300
    return _with_measurement(
        fit, Vector(x / away_m, y / away_m, z / away_m), constraint.radius_m - away_m, constraint.weight
    )


@compiled_step
def evaluate(
    links: Records, problem: Problem, position: Vector, offset_m: float, loss: int, constraint: SoftConstraint
) -> Fit:
    """The fit at a position, with all that is assumed of it. `offset_m` is a guess."""
    fit = _fit_of_the_ranges(links, problem, position, offset_m, loss)
    if problem.options.assumed_weight or problem.centroid_weight:
        fit = _with_assumptions(fit, problem)
    if problem.wall_weight:
        east_m, north_m = into_the_box_m(position, problem)
        fit = _with_measurement(fit, Vector(1.0, 0.0, 0.0), east_m, problem.wall_weight * (east_m != 0))
        fit = _with_measurement(fit, Vector(0.0, 1.0, 0.0), north_m, problem.wall_weight * (north_m != 0))
    return _with_constraint(fit, constraint) if constraint.weight else fit


@compiled_step
def _damped_step(fit: Fit, damping: float, lowest_m: float, highest_m: float) -> tuple[Vector, float]:
    """The step, by L D Lᵀ with the height held between its limits, and the fall in cost that it promises."""
    normal, gradient = fit.normal, fit.gradient
    ridge = (damping + 1e-14) * (normal.xx + normal.yy + normal.zz) + 1e-200
    pivot_x = normal.xx + ridge
    yx = normal.xy / pivot_x
    zx = normal.xz / pivot_x
    pivot_y = normal.yy + ridge - yx * normal.xy
    zy = (normal.yz - zx * normal.xy) / pivot_y
    pivot_z = normal.zz + ridge - zx * normal.xz - zy * zy * pivot_y
    reduced_y = gradient.y - yx * gradient.x
    reduced_z = gradient.z - (zx * gradient.x + zy * reduced_y)
    z = reduced_z / pivot_z
    if fit.position.z + z < lowest_m:
        z = lowest_m - fit.position.z
    if fit.position.z + z > highest_m:
        z = highest_m - fit.position.z
    y = reduced_y / pivot_y - zy * z
    x = gradient.x / pivot_x - yx * y - zx * z
    promised = gradient.x * gradient.x / pivot_x + reduced_y * reduced_y / pivot_y + reduced_z * z
    return Vector(x, y, z), promised


@compiled_step
def _within_heights(position: Vector, problem: Problem) -> tuple[Vector, float, float]:
    """The position held to the enforced heights, and the least and most z that they allow there."""
    east_m = position.x + problem.reference.x
    north_m = position.y + problem.reference.y
    level_m = -problem.reference.z - problem.options.earth_bend_per_m * (east_m * east_m + north_m * north_m)
    if problem.bounded or problem.known_height:
        level_m += ground_m(problem.options.surface, east_m, north_m)
    lowest_m = level_m + problem.floor_m
    highest_m = level_m + problem.ceiling_m
    z = lowest_m if position.z < lowest_m else highest_m if position.z > highest_m else position.z
    return Vector(position.x, position.y, z), lowest_m, highest_m


@compiled_step
def _moved(fit: Fit, position: Vector) -> Fit:
    """After a step too small to be worth another evaluation."""
    return Fit(position, fit.offset_m, fit.cost, fit.gradient, fit.normal, fit.nearest_m, fit.farthest_m, fit.inliers)


@compiled_step
def unevaluated(position: Vector) -> Fit:
    """A place to start, which any evaluated position beats."""
    offset_m = -math.sqrt(position.x * position.x + position.y * position.y + position.z * position.z)
    return Fit(
        position, offset_m, math.inf, Vector(0.0, 0.0, 0.0), Symmetric(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0
    )


@compiled_step
def refine(links: Records, problem: Problem, start: Fit, loss: int, constraint: SoftConstraint) -> tuple[Fit, bool]:
    """Descend from the start's position; return the best fit, and whether it is a minimum."""
    best = trial = start
    best_cost = math.inf
    position = start.position
    damping = 0.0
    for number in range(_MOST_STEPS):
        position, lowest_m, highest_m = _within_heights(position, problem)
        trial = evaluate(links, problem, position, trial.offset_m, loss, constraint)
        gain = best_cost - trial.cost
        downhill_only = loss != SQUARES or number >= _UPHILL_STEPS
        if gain >= 0:
            damping *= 0.2
            if downhill_only and gain < (1e-8 if loss == SQUARES else 1e-5) * (1 + trial.cost):
                return best, True
            best, best_cost = trial, trial.cost
        elif downhill_only:
            damping = 10 * damping if damping else 1e-6
            if damping > 1e6:
                return best, best_cost < math.inf
            trial = best
        step, promised = _damped_step(trial, damping, lowest_m, highest_m)
        arrived = gain >= 0 and damping < 1e-9 and promised < (1e-7 if loss == SQUARES else 1e-4)
        share = 0.5 * trial.farthest_m / (math.sqrt(step.x * step.x + step.y * step.y + step.z * step.z) + 1e-300)
        if arrived or share > 1:
            share = 1.0
        here = trial.position
        position = Vector(here.x + share * step.x, here.y + share * step.y, here.z + share * step.z)
        if arrived:
            return _moved(best, position), True
        if best.nearest_m > problem.runaway_m:
            break
    return best, False
