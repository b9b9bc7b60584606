"""These steps weigh a root by its covariance, the prior and the height limits, and find its mirror image in the
anchors' line or plane. The last of them report the best root as a fix.

Its profile likelihood says how far a fix could move and still fit.

Far from the anchors, or near their plane, the linear covariance is too small. The fix is pulled away from its minimum
along its weakest axis, and left to settle in all other ways, until the cost has risen as it would at four standard
deviations. A coarse prior and the height limits count in that cost, so a valley ends where they rule it out.
"""

import math
from typing import NamedTuple

from ilacsim.scenarios.algebra import NO_MATRIX, Symmetric, Vector, dot, moved, plus_outer, put, scaled, times, vector
from ilacsim.scenarios.arrays import Floats, compiled_step
from ilacsim.scenarios.model.terrain.surface import ground_m, ground_slope
from ilacsim.sim.positioning.kernel import values
from ilacsim.sim.positioning.kernel.least_squares import (
    UNCONSTRAINED,
    SoftConstraint,
    east_north_height_m,
    evaluate,
    into_the_box_m,
    refine,
    unevaluated,
)
from ilacsim.sim.positioning.kernel.values import Fit, Problem, Records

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
    for link in links:
        total += link["robust_weight"]
        mean += link["robust_weight"] * (1 / (link["difference_m"] - link["excess_m"] + 1e-9 * farthest_m))
    spread = along_x = along_y = 0.0
    for link in links:
        bend = 1 / (link["difference_m"] - link["excess_m"] + 1e-9 * farthest_m) - mean / total
        spread += link["robust_weight"] * bend * bend
        along_x += link["robust_weight"] * bend * link["unit"][0]
        along_y += link["robust_weight"] * bend * link["unit"][1]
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
        pivot_z = max(pivot_z, _bend_information(links, fit.farthest_m, pivot_x, yx, pivot_y))
    if options.enforce_heights:
        pivot_z += 1 / ((options.high_m - options.low_m) * (options.high_m - options.low_m))
    level = Symmetric(1 / pivot_x + yx * yx / pivot_y, -yx / pivot_y, 0.0, 1 / pivot_y, 0.0, 0.0)
    return level if problem.known_height else plus_outer(level, Vector(yx * zy - zx, -zy, 1.0), 1 / pivot_z)


@compiled_step
def _with_regularisation_bias(covariance: Symmetric, problem: Problem, fit: Fit) -> Symmetric:
    """Correct the covariance for the centroid, which is no noisy measurement but a bias that the fix itself tells."""
    xx, xy, xz, yy, yz, _ = covariance
    weight, away = problem.centroid_weight, moved(fit.position, problem.centroid, -1.0)
    noise = plus_outer(plus_outer(covariance, Vector(xx, xy, xz), -weight), Vector(xy, yy, yz), -weight)
    return plus_outer(noise, times(covariance, Vector(away.x, away.y, 0.0)), weight * weight)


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
    is_held = options.enforce_heights or problem.known_height
    outside_m = 0.0 if is_held else max(0.0, options.low_m - height_m, height_m - options.high_m)
    east_m -= problem.prior_x_m
    north_m -= problem.prior_y_m
    away_m2 = 0.0 if math.isnan(east_m) else east_m * east_m + north_m * north_m
    horizontal_m2 = covariance.xx + covariance.yy
    prior_chi2 = away_m2 / (options.prior_variance_m2 + horizontal_m2) + outside_m * outside_m / (height_m2 + 1e-30)
    # In the choice between roots, a root's own uncertainty excuses it only as far as it is linear.
    linear_m2 = 0.01 * fit.farthest_m * fit.farthest_m
    score = fit.cost + away_m2 / (options.prior_variance_m2 + min(linear_m2, horizontal_m2))
    score += outside_m * outside_m / (min(linear_m2, height_m2) + 1e-30)
    # Between roots that fit equally, lean to the better determined one, then to the lower.
    score += 0.01 * math.log(horizontal_m2 + covariance.zz) + 0.001 * fit.position.z / fit.farthest_m
    return Root(fit, covariance, prior_chi2, score)


@compiled_step
def _judge_fix(problem: Problem, root: Root) -> tuple[int, float, float]:
    """Return the outcome with this root as the best, its variances' inflation, and the largest variance of any use."""
    fit, spare = root.fit, problem.spare_anchors
    # A misfit beyond chance means that the noise is larger than stated.
    inflation = fit.cost / spare if spare and fit.cost > 12 + 2.5 * spare else 1.0
    useless_m2 = fit.farthest_m * fit.farthest_m / inflation
    if inflation > 100 or (problem.robust and fit.inliers < 5 - problem.known_height - problem.options.two_way):
        outcome = values.INCONSISTENT
    elif not root.covariance.xx + root.covariance.yy < useless_m2:
        outcome = values.DEGENERATE
    elif root.prior_chi2 > IMPLAUSIBLE_COST * inflation:
        outcome = values.IMPLAUSIBLE
    else:
        outcome = values.OK if root.covariance.zz < useless_m2 else values.NO_HEIGHT
    return outcome, inflation, useless_m2


_THIN = 0.05
"""Anchors lie near a mirror if at most this share of their whole variance lies across it."""


@compiled_step
def _major_axis(matrix: Symmetric) -> tuple[float, float, float]:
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
    centroid, scatter = problem.centroid, NO_MATRIX
    for link in links:
        scatter = plus_outer(scatter, moved(vector(link["anchor_m"]), centroid, -1.0), 1.0)
    east, north, _ = _major_axis(scatter)
    normal = Vector(-north, east, 0.0) if upright else _plane_normal(scatter)
    square = dot(normal, normal)
    image = moved(position, normal, -2 * dot(normal, moved(position, centroid, -1.0)) / square)
    return image, dot(normal, times(scatter, normal)) < _THIN * square * (scatter.xx + scatter.yy + scatter.zz)


_DEVIATIONS, _FURTHER = 4.0, 5.0
_MOST_PULLS = 12
_STIFFNESS = 30.0
"""The constraint is this many times as stiff as the cost."""
_CONTRADICTED = 9.2
"""This is the 99 % point of χ² with two degrees of freedom."""


@compiled_step
def _is_linear(links: Records, problem: Problem, root: Root, inflation: float) -> bool:
    """Return whether the ranges' second-order terms are still lost in the noise, four standard deviations away."""
    covariance, fit = root.covariance, root.fit
    reach_m2 = _DEVIATIONS**2 * inflation * (covariance.xx + covariance.yy + covariance.zz)
    bend_m = reach_m2 / (2 * fit.nearest_m)
    noticing = 0
    for link in links:
        noticing += link["weight"] * bend_m * bend_m > 4 * inflation
    return noticing < len(links) - problem.spare_anchors and reach_m2 < (0.15 * fit.farthest_m) ** 2


@compiled_step
def _size_m(step: Vector, level: bool) -> float:
    return math.sqrt(step.x * step.x + step.y * step.y) if level else abs(step.z)


@compiled_step
def _prior_cost(problem: Problem, position: Vector, height_m2: float) -> float:
    """Return the χ² of a position against the coarse prior and the height limits, or 0 without a prior."""
    options = problem.options
    if math.isnan(problem.prior_x_m):
        return 0.0
    east_m, north_m = position.x + problem.reference.x, position.y + problem.reference.y
    height_m = position.z + problem.reference.z - ground_m(options.surface, east_m, north_m)
    outside_m = max(options.low_m - height_m, height_m - options.high_m, 0.0)
    away_m2 = (east_m - problem.prior_x_m) ** 2 + (north_m - problem.prior_y_m) ** 2
    return away_m2 / options.prior_variance_m2 + outside_m**2 / (height_m2 + options.prior_variance_m2)


@compiled_step
def _one_deviation(
    links: Records, problem: Problem, root: Root, least_cost: float, linear: Vector, level: bool, inflation: float
) -> Vector:
    """Return the step that stands for one standard deviation along `linear`. It is huge if the valley has no end."""
    here, wanted = root.fit.position, _DEVIATIONS**2 * inflation
    step, growth = linear, math.sqrt(wanted)
    rise = 0.0
    for _ in range(_MOST_PULLS):
        radius_m = growth * _size_m(step, level)
        constraint = SoftConstraint(here, level, radius_m, _STIFFNESS * wanted / radius_m**2)
        fit, _ = refine(links, problem, unevaluated(moved(here, step, growth)), values.SQUARES, constraint)
        step = moved(fit.position, here, -1.0)
        slack_m = radius_m - _size_m(step, level)
        rise = fit.cost - constraint.weight * slack_m**2 - least_cost
        height_m2 = root.covariance.zz
        rise += max(_prior_cost(problem, fit.position, height_m2) - _prior_cost(problem, here, height_m2), 0.0)
        # A valley that has proved longer than a linear one may yet level off, so it is followed further.
        if _size_m(step, level) > 1.5 * math.sqrt(max(rise, 0.0)) * _size_m(linear, level):
            wanted = _FURTHER**2 * inflation
        if not (rise < 0.8 * wanted and slack_m < 0.1 * radius_m):  # Far enough, or held by a limit.
            break
        if radius_m > 10 * root.fit.farthest_m:
            return step
        growth = min(math.sqrt(wanted / max(rise, 1e-9)), 3.0)
    # In a level valley the truth may well be at its very end.
    return scaled(step, 1 / math.sqrt(max(rise, 4 * inflation)))


@compiled_step
def _weakest_axis(covariance: Symmetric, level: bool) -> Vector:
    """Return one standard deviation along the longer horizontal axis or upward, with the other axes' part in it."""
    east, north, variance_m2 = _major_axis(covariance)
    if level:
        size_m = math.sqrt(variance_m2)
        return Vector(east * size_m, north * size_m, (east * covariance.xz + north * covariance.yz) / size_m)
    size_m = math.sqrt(covariance.zz)
    return Vector(covariance.xz / size_m, covariance.yz / size_m, size_m)


@compiled_step
def _widened(covariance: Symmetric, step: Vector, level: bool) -> Symmetric:
    """Widen a covariance so that one standard deviation reaches at least as far as `step`."""
    has_m2 = _major_axis(covariance)[2] if level else covariance.zz
    share = 1 - has_m2 / _size_m(step, level) ** 2
    return plus_outer(covariance, step, share) if share > 0 else covariance


@compiled_step
def _sideways_m(links: Records, here: Vector, east_m: float, north_m: float, across: Vector) -> float:
    """Return how far the ranges' second-order terms, a step away from `here`, move a fix along `across`.

    `across` is the covariance times a unit vector.
    """
    total = sum_of_bends_m = sum_of_gains = sum_of_products_m = 0.0
    for link in links:
        x, y, z = moved(here, vector(link["anchor_m"]), -1.0)
        length_m = math.sqrt(x * x + y * y + z * z) + 1e-30
        bend_m = math.sqrt((x + east_m) ** 2 + (y + north_m) ** 2 + z * z) - length_m
        bend_m -= (x * east_m + y * north_m) / length_m
        gain = link["weight"] * (x * across.x + y * across.y + z * across.z) / length_m
        total += link["weight"]
        sum_of_bends_m += link["weight"] * bend_m
        sum_of_gains += gain
        sum_of_products_m += gain * bend_m
    return sum_of_products_m - sum_of_gains * sum_of_bends_m / total


@compiled_step
def _covariance_with_curvature(links: Records, problem: Problem, root: Root) -> Symmetric:
    """Widen the covariance of a fix that the centroid holds, whose valley has an end but is seldom straight.

    The ellipse gets as wide as the valley bends within two deviations along it. If the coarse prior then still
    contradicts the fix, the ellipse is stretched to reach the prior.
    """
    covariance, here = root.covariance, root.fit.position
    xx, xy, xz, yy, yz, _ = covariance
    east, north, major_m2 = _major_axis(covariance)
    across = Vector(xy * east - xx * north, yy * east - xy * north, yz * east - xz * north)
    bend_m2 = 0.0
    for deviations in (-2, 2):
        step_m = deviations * math.sqrt(major_m2)
        bend_m2 += _sideways_m(links, here, east * step_m, north * step_m, across) ** 2 / 4
    wider_m = math.sqrt(min(bend_m2, abs(2 * major_m2 - xx - yy)))  # At most to a circle.
    covariance = plus_outer(covariance, Vector(-north * wider_m, east * wider_m, 0.0), 1.0)

    east_m = here.x + problem.reference.x - problem.prior_x_m
    north_m = here.y + problem.reference.y - problem.prior_y_m
    prior_m2 = problem.options.prior_variance_m2
    xx, xy, yy = covariance.xx + prior_m2, covariance.xy, covariance.yy + prior_m2
    if yy * east_m**2 - 2 * xy * east_m * north_m + xx * north_m**2 > _CONTRADICTED * (xx * yy - xy * xy):
        covariance = plus_outer(covariance, Vector(east_m / math.sqrt(3), north_m / math.sqrt(3), 0.0), 1.0)
    return covariance


@compiled_step
def _widen_by_profile_likelihood(links: Records, problem: Problem, root: Root, inflation: float) -> Root:
    """Return the root with a covariance that covers its valley.

    The links keep the robust weights that they have there.
    """
    if problem.centroid_weight or _is_linear(links, problem, root, inflation):
        return root
    least_cost = 0.0
    for loss in (values.CAUCHY if problem.robust else values.SQUARES, values.SQUARES):
        least_cost = evaluate(links, problem, root.fit.position, root.fit.offset_m, loss, UNCONSTRAINED).cost
        for link in links:
            link["weight"] = link["robust_weight"]
    covariance = root.covariance
    for turn in range(2 if problem.known_height else 4):
        level, sign = turn < 2, 1.0 - 2 * (turn % 2)
        linear = scaled(_weakest_axis(root.covariance, level), sign)
        if _size_m(linear, level) < root.fit.farthest_m:
            step = _one_deviation(links, problem, root, least_cost, linear, level, inflation)
            covariance = _widened(covariance, step, level)
    return Root(root.fit, covariance, root.prior_chi2, root.score)


AMBIGUITY_COST = 9.2
"""A rival that is more than 100 times less likely is no rival."""
_XX, _MISFIT, _RIVAL = (list(values.RESULT.names or ()).index(name) for name in ("xx", "misfit", "rival_x"))


@compiled_step
def _rival(problem: Problem, best: Root, minima: Records, inflation: float, useless_m2: float) -> int:
    """Return the index of the likeliest other minimum that is about as good as the best, or −1 if there is none."""
    rival = -1
    rival_score = best.score + AMBIGUITY_COST * inflation
    # A rival that the stated error already covers is the same fix, unless both are exact.
    covered = 9.0 * inflation if problem.spare_anchors else 1e-2
    horizontal_m2 = covered * (best.covariance.xx + best.covariance.yy)
    vertical_m2 = covered * best.covariance.zz + (1e-6 * useless_m2 if problem.known_height else 0.0)
    for number, minimum in enumerate(minima):
        x, y, z = moved(vector(minimum["position"]), best.fit.position, -1.0)
        if minimum["score"] < rival_score and (x * x + y * y > horizontal_m2 or z * z > vertical_m2):
            rival = number
            rival_score = minimum["score"]
    return rival


@compiled_step
def report_fix(links: Records, problem: Problem, best: Root, minima: Records, row: Floats) -> int:
    """Fill a fix's row, and return its outcome."""
    row[_MISFIT] = best.fit.cost
    outcome, inflation, useless_m2 = _judge_fix(problem, best)
    if problem.options.best_fit_only:
        outcome = values.OK
    elif outcome <= values.NO_HEIGHT:
        best = _widen_by_profile_likelihood(links, problem, best, inflation)
        outcome, inflation, useless_m2 = _judge_fix(problem, best)
    if outcome > values.NO_HEIGHT:
        return outcome
    east_m, north_m = into_the_box_m(best.fit.position, problem)
    x, y, z = moved(best.fit.position, problem.reference, 1.0)
    put(row, Vector(x + east_m, y + north_m, z))
    stated = _covariance_with_curvature(links, problem, best) if problem.centroid_weight else best.covariance
    for entry, variance_m2 in enumerate(stated):
        row[_XX + entry] = inflation * variance_m2
    rival = _rival(problem, best, minima, inflation, useless_m2)
    if rival < 0:
        return outcome
    put(row[_RIVAL:], moved(vector(minima[rival]["position"]), problem.reference, 1.0))
    return values.TWO_ROOTS
