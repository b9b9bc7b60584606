"""These steps find how far a fix could move and still fit, by its profile likelihood.

Far from the anchors, or near their plane, the linear covariance is too small. The fix is pulled away from its minimum
along its weakest axis, and left to settle in all other ways, until the cost has risen as it would at four standard
deviations. A coarse prior and the height limits count in that cost, so a valley ends where they rule it out.
"""

import math

from scenarios.arrays import compiled_step
from scenarios.terrain.surface import ground_m
from sim.positioning.kernel.algebra import moved, plus_outer
from sim.positioning.kernel.least_squares import UNCONSTRAINED, SoftConstraint, evaluate, refine, unevaluated
from sim.positioning.kernel.mirrors import major_axis
from sim.positioning.kernel.root_evidence import Root
from sim.positioning.kernel.values import CAUCHY, SQUARES, Problem, Records, Symmetric, Vector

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
    for index in range(len(links)):
        noticing += links[index]["weight"] * bend_m * bend_m > 4 * inflation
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
        fit, _ = refine(links, problem, unevaluated(moved(here, step, growth)), SQUARES, constraint)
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
    share = 1 / math.sqrt(max(rise, 4 * inflation))  # In a level valley the truth may well be at its very end.
    return Vector(share * step.x, share * step.y, share * step.z)


@compiled_step
def _weakest_axis(covariance: Symmetric, level: bool) -> Vector:
    """Return one standard deviation along the longer horizontal axis or upward, with the other axes' part in it."""
    east, north, variance_m2 = major_axis(covariance)
    if level:
        size_m = math.sqrt(variance_m2)
        return Vector(east * size_m, north * size_m, (east * covariance.xz + north * covariance.yz) / size_m)
    size_m = math.sqrt(covariance.zz)
    return Vector(covariance.xz / size_m, covariance.yz / size_m, size_m)


@compiled_step
def _widened(covariance: Symmetric, step: Vector, level: bool) -> Symmetric:
    """Widen a covariance so that one standard deviation reaches at least as far as `step`."""
    has_m2 = major_axis(covariance)[2] if level else covariance.zz
    share = 1 - has_m2 / _size_m(step, level) ** 2
    return plus_outer(covariance, step, share) if share > 0 else covariance


@compiled_step
def _sideways_m(links: Records, here: Vector, east_m: float, north_m: float, across: Vector) -> float:
    """Return how far the ranges' second-order terms, a step away from `here`, move a fix along `across`.

    `across` is the covariance times a unit vector.
    """
    total = sum_of_bends_m = sum_of_gains = sum_of_products_m = 0.0
    for index in range(len(links)):
        link = links[index]
        x, y, z = here.x - link["x"], here.y - link["y"], here.z - link["z"]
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
def covariance_with_curvature(links: Records, problem: Problem, root: Root) -> Symmetric:
    """Widen the covariance of a fix that the centroid holds, whose valley has an end but is seldom straight.

    The ellipse gets as wide as the valley bends within two deviations along it. If the coarse prior then still
    contradicts the fix, the ellipse is stretched to reach the prior.
    """
    covariance, here = root.covariance, root.fit.position
    xx, xy, xz, yy, yz, _ = covariance
    east, north, major_m2 = major_axis(covariance)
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
def widen_by_profile_likelihood(links: Records, problem: Problem, root: Root, inflation: float) -> Root:
    """Return the root with a covariance that covers its valley.

    The links keep the robust weights that they have there.
    """
    if problem.centroid_weight or _is_linear(links, problem, root, inflation):
        return root
    least_cost = 0.0
    for loss in (CAUCHY if problem.robust else SQUARES, SQUARES):
        least_cost = evaluate(links, problem, root.fit.position, root.fit.offset_m, loss, UNCONSTRAINED).cost
        for index in range(len(links)):
            links[index]["weight"] = links[index]["robust_weight"]
    covariance = root.covariance
    for turn in range(2 if problem.known_height else 4):
        level, sign = turn < 2, 1 - 2 * (turn % 2)
        x, y, z = _weakest_axis(root.covariance, level)
        linear = Vector(sign * x, sign * y, sign * z)
        if _size_m(linear, level) < root.fit.farthest_m:
            step = _one_deviation(links, problem, root, least_cost, linear, level, inflation)
            covariance = _widened(covariance, step, level)
    return Root(root.fit, covariance, root.prior_chi2, root.score)
