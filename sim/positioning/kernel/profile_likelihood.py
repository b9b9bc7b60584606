"""How far a fix could move and still fit, by its profile likelihood.

Far from the anchors, or near their plane, the linear covariance is too small.
The fix is pulled away from its minimum along its weakest axis, and left to settle in all other ways, until the cost
has risen as it would at four standard deviations.
"""

import math

from scenarios.arrays import compiled_step
from sim.positioning.kernel.least_squares import UNCONSTRAINED, SoftConstraint, evaluate, refine, unevaluated
from sim.positioning.kernel.mirrors import major_axis
from sim.positioning.kernel.root_evidence import Root
from sim.positioning.kernel.values import CAUCHY, SQUARES, Problem, Records, Symmetric, Vector

_DEVIATIONS, _FURTHER = 4.0, 5.0
_MOST_PULLS = 12
_STIFFNESS = 30.0
"""Of the constraint, over that of the cost."""


@compiled_step
def _is_linear(links: Records, problem: Problem, root: Root, inflation: float) -> bool:
    """Whether, that far away, the ranges' second-order terms are still lost in the noise of the anchors needed."""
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
def _one_deviation(
    links: Records, problem: Problem, root: Root, least_cost: float, linear: Vector, level: bool, inflation: float
) -> Vector:
    """What stands for one standard deviation in the direction of `linear`; huge if the valley has no end."""
    here, wanted = root.fit.position, _DEVIATIONS**2 * inflation
    step, growth = linear, math.sqrt(wanted)
    rise = 0.0
    for _ in range(_MOST_PULLS):
        radius_m = growth * _size_m(step, level)
        constraint = SoftConstraint(here, level, radius_m, _STIFFNESS * wanted / radius_m**2)
        start = Vector(here.x + growth * step.x, here.y + growth * step.y, here.z + growth * step.z)
        fit, _ = refine(links, problem, unevaluated(start), SQUARES, constraint)
        step = Vector(fit.position.x - here.x, fit.position.y - here.y, fit.position.z - here.z)
        slack_m = radius_m - _size_m(step, level)
        rise = fit.cost - constraint.weight * slack_m**2 - least_cost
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
    """One standard deviation along the longer horizontal axis, or upward, with what the other axes do meanwhile."""
    east, north, variance_m2 = major_axis(covariance)
    if level:
        size_m = math.sqrt(variance_m2)
        return Vector(east * size_m, north * size_m, (east * covariance.xz + north * covariance.yz) / size_m)
    size_m = math.sqrt(covariance.zz)
    return Vector(covariance.xz / size_m, covariance.yz / size_m, size_m)


@compiled_step
def _widened(covariance: Symmetric, step: Vector, level: bool) -> Symmetric:
    """So that it holds at least one such deviation."""
    has_m2 = major_axis(covariance)[2] if level else covariance.zz
    share = 1 - has_m2 / _size_m(step, level) ** 2
    if not share > 0:
        return covariance
    xx, xy, xz, yy, yz, zz = covariance
    x, y, z = step
    return Symmetric(
        xx + share * x * x,
        xy + share * x * y,
        xz + share * x * z,
        yy + share * y * y,
        yz + share * y * z,
        zz + share * z * z,
    )


@compiled_step
def with_its_valley(links: Records, problem: Problem, root: Root, inflation: float) -> Root:
    """The root with a covariance that covers its valley. The links keep the robust weights that they have there."""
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
    return Root(root.fit, covariance, root.doubt, root.score)
