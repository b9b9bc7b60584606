"""These steps refine a root by weighted least squares, with the Levenberg–Marquardt method."""

import math
from typing import NamedTuple

from ilacsim.scenarios.algebra import NO_MATRIX, NO_VECTOR, Vector, dot, moved, plus_outer, put, scaled, vector
from ilacsim.scenarios.arrays import compiled_step
from ilacsim.scenarios.model.terrain.surface import ground_m, ground_slope
from ilacsim.sim.positioning.kernel.values import RUNAWAY_SPANS, SOFT_L1, SQUARES, Fit, Problem, Records

_EARLY_OVER_LATE = 2
"""A blocked path can only arrive late, so an early range is given up on less readily."""
_INLIER_SIGMAS = 5
_MOST_STEPS = 150
_UPHILL_STEPS = 6
"""The first steps may go uphill, as a full step cuts across the curved valley that precise anchors leave."""


class SoftConstraint(NamedTuple):
    """A soft constraint holds a position at a horizontal distance from a centre if `level`, else at a vertical one."""

    centre: Vector
    level: bool
    radius_m: float
    weight: float


UNCONSTRAINED = SoftConstraint(NO_VECTOR, True, 0.0, 0.0)


@compiled_step
def _linearise(links: Records, position: Vector) -> tuple[float, float]:
    """Set each link's direction and excess range; return the distances to the nearest and farthest anchor."""
    nearest_m, farthest_m = math.inf, 0.0
    for link in links:
        away = moved(position, vector(link["anchor_m"]), -1.0)
        length_m = math.sqrt(dot(away, away))
        put(link["unit"], scaled(away, 1 / (length_m + 1e-30)))  # At an anchor its direction is zero, not NaN.
        link["excess_m"] = link["difference_m"] - length_m
        nearest_m, farthest_m = min(nearest_m, length_m), max(farthest_m, length_m)
    return nearest_m, farthest_m


@compiled_step
def _scale2(problem: Problem, residual_m: float) -> float:
    return problem.options.late_scale2 * (1 if residual_m > 0 else _EARLY_OVER_LATE)


@compiled_step
def _centre(links: Records, problem: Problem, offset_m: float, loss: int) -> tuple[float, Vector]:
    """Set the robust weights; return the common offset and the mean direction under them."""
    if problem.options.two_way:
        offset_m = -problem.reference_range_m
    for _ in range(1 if loss == SQUARES else 3):
        total, excess_m, summed = 0.0, 0.0, NO_VECTOR
        for link in links:
            weight = link["weight"]
            if loss != SQUARES:
                residual_m = link["excess_m"] - offset_m
                growth = 1 + weight * residual_m * residual_m / _scale2(problem, residual_m)
                weight /= math.sqrt(growth) if loss == SOFT_L1 else growth
            link["robust_weight"] = weight
            total += weight
            excess_m += weight * link["excess_m"]
            summed = moved(summed, vector(link["unit"]), weight)
        if problem.options.two_way:
            return offset_m, NO_VECTOR
        offset_m = excess_m / total
    return offset_m, Vector(summed.x / total, summed.y / total, summed.z / total)


@compiled_step
def _fit_of_the_ranges(links: Records, problem: Problem, position: Vector, guessed_offset_m: float, loss: int) -> Fit:
    nearest_m, farthest_m = _linearise(links, position)
    offset_m, mean = _centre(links, problem, guessed_offset_m, loss)
    cost, gradient, normal, inliers = 0.0, NO_VECTOR, NO_MATRIX, 0
    for link in links:
        residual_m = link["excess_m"] - offset_m
        square = link["weight"] * residual_m * residual_m
        inliers += square < _INLIER_SIGMAS**2
        if loss != SQUARES:
            scale2 = _scale2(problem, residual_m)
            growth = 1 + square / scale2
            square = scale2 * (2 * math.sqrt(growth) - 2 if loss == SOFT_L1 else math.log(growth))
        cost += square
        centred = moved(vector(link["unit"]), mean, -1.0)
        gradient = moved(gradient, scaled(centred, link["robust_weight"]), residual_m)
        normal = plus_outer(normal, centred, link["robust_weight"])
    return Fit(position, offset_m, cost, gradient, normal, nearest_m, farthest_m, inliers)


@compiled_step
def _with_measurement(fit: Fit, growth: Vector, residual_m: float, weight: float) -> Fit:
    """Add a measurement whose gradient by the position is `growth`, and which has no share in the ranges' offset."""
    pull = weight * residual_m
    cost = fit.cost + pull * residual_m
    gradient, normal = moved(fit.gradient, growth, pull), plus_outer(fit.normal, growth, weight)
    return Fit(fit.position, fit.offset_m, cost, gradient, normal, fit.nearest_m, fit.farthest_m, fit.inliers)


@compiled_step
def east_north_height_m(position: Vector, problem: Problem) -> tuple[float, float, float]:
    """Return a position's east and north in the caller's frame, and its height above the ground."""
    options = problem.options
    east_m, north_m, up_m = moved(position, problem.reference, 1.0)
    height_m = up_m + options.earth_bend_per_m * (east_m * east_m + north_m * north_m)
    return east_m, north_m, height_m - ground_m(options.surface, east_m, north_m)


@compiled_step
def into_the_box_m(position: Vector, problem: Problem) -> tuple[float, float]:
    """Return the shortest move east and north that takes a position into the bounds."""
    box = problem.box
    east_m = min(max(position.x, box.west_m), box.east_m) - position.x
    north_m = min(max(position.y, box.south_m), box.north_m) - position.y
    return east_m, north_m


@compiled_step
def _with_assumptions(fit: Fit, problem: Problem) -> Fit:
    options = problem.options
    east_m, north_m, height_m = east_north_height_m(fit.position, problem)
    east_slope, north_slope = ground_slope(options.surface, east_m, north_m)
    upward = Vector(-east_slope, -north_slope, 1.0)
    fit = _with_measurement(fit, upward, options.assumed_m - height_m, options.assumed_weight)
    if problem.centroid_weight:
        to_centroid = moved(problem.centroid, fit.position, -1.0)
        fit = _with_measurement(fit, Vector(1.0, 0.0, 0.0), to_centroid.x, problem.centroid_weight)
        fit = _with_measurement(fit, Vector(0.0, 1.0, 0.0), to_centroid.y, problem.centroid_weight)
    return fit


@compiled_step
def _with_constraint(fit: Fit, constraint: SoftConstraint) -> Fit:
    x, y, z = moved(fit.position, constraint.centre, -1.0)
    x, y, z = (x, y, 0.0) if constraint.level else (0.0, 0.0, z)
    away_m = math.sqrt(x * x + y * y + z * z) + 1e-300
    direction = Vector(x / away_m, y / away_m, z / away_m)
    return _with_measurement(fit, direction, constraint.radius_m - away_m, constraint.weight)


@compiled_step
def evaluate(
    links: Records, problem: Problem, position: Vector, offset_m: float, loss: int, constraint: SoftConstraint
) -> Fit:
    """Return the fit at a position, with all that is assumed of it. `offset_m` is a guess."""
    fit = _fit_of_the_ranges(links, problem, position, offset_m, loss)
    if problem.options.assumed_weight or problem.centroid_weight:
        fit = _with_assumptions(fit, problem)
    if problem.wall_weight:
        east_m, north_m = into_the_box_m(position, problem)
        fit = _with_measurement(fit, Vector(1.0, 0.0, 0.0), east_m, problem.wall_weight if east_m else 0.0)
        fit = _with_measurement(fit, Vector(0.0, 1.0, 0.0), north_m, problem.wall_weight if north_m else 0.0)
    return _with_constraint(fit, constraint) if constraint.weight else fit


@compiled_step
def _damped_step(fit: Fit, damping: float, lowest_m: float, highest_m: float) -> tuple[Vector, float]:
    """Return the step, by L D Lᵀ with the height held between its limits, and the fall in cost that it promises."""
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
    z = min(max(reduced_z / pivot_z, lowest_m - fit.position.z), highest_m - fit.position.z)
    y = reduced_y / pivot_y - zy * z
    x = gradient.x / pivot_x - yx * y - zx * z
    promised = gradient.x * gradient.x / pivot_x + reduced_y * reduced_y / pivot_y + reduced_z * z
    return Vector(x, y, z), promised


@compiled_step
def _within_heights(position: Vector, problem: Problem) -> tuple[Vector, float, float]:
    """Return the position held to the enforced heights, and the least and most z that they allow there."""
    east_m, north_m, _ = moved(position, problem.reference, 1.0)
    level_m = -problem.reference.z - problem.options.earth_bend_per_m * (east_m * east_m + north_m * north_m)
    if problem.bounded or problem.known_height:
        level_m += ground_m(problem.options.surface, east_m, north_m)
    lowest_m = level_m + problem.floor_m
    highest_m = level_m + problem.ceiling_m
    return Vector(position.x, position.y, min(max(position.z, lowest_m), highest_m)), lowest_m, highest_m


@compiled_step
def _with_position(fit: Fit, position: Vector) -> Fit:
    """Return the fit at a new position, after a step too small to be worth another evaluation."""
    return Fit(position, fit.offset_m, fit.cost, fit.gradient, fit.normal, fit.nearest_m, fit.farthest_m, fit.inliers)


@compiled_step
def unevaluated(position: Vector) -> Fit:
    """Return a starting point, which any evaluated position beats."""
    return Fit(position, -math.sqrt(dot(position, position)), math.inf, NO_VECTOR, NO_MATRIX, 0.0, 0.0, 0)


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
        share = 0.5 * trial.farthest_m / (math.sqrt(dot(step, step)) + 1e-300)
        if arrived or share > 1:
            share = 1.0
        position = moved(trial.position, step, share)
        if arrived:
            return _with_position(best, position), True
        if best.nearest_m > RUNAWAY_SPANS * problem.span_m:
            break
    return best, False
