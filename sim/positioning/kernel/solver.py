"""This module poses each fix, finds the points from which to descend, and holds the loop over fixes.

The first two points are roots in closed form. Squared, the range equations are linear in (position, range to the
reference). Elimination with pivoting leaves their weakest unknown free, and |position| = range is a quadratic in it.
Coplanar anchors are no exception.
"""

import math
from typing import Any

import numpy as np

from ilacsim.scenarios.algebra import Vector, dot, moved, put, vector
from ilacsim.scenarios.arrays import Floats, Ints, compiled_step, compiled_with
from ilacsim.scenarios.model.terrain.surface import Surface, ground_m
from ilacsim.sim.positioning.kernel import values
from ilacsim.sim.positioning.kernel.least_squares import UNCONSTRAINED, refine, unevaluated
from ilacsim.sim.positioning.kernel.root_evidence import Root, judge_root, mirror_image, report_fix
from ilacsim.sim.positioning.kernel.values import LINK, HorizontalBounds, Options, Problem, Ranges, Records

NO_ROOTS, COMPLEX_ROOTS, REAL_ROOTS = range(3)
X, Y, Z, RANGE, RIGHT_SIDE = range(5)
UNKNOWNS = 4
_ALGEBRAIC_STARTS, _CENTRAL_STARTS = 2, 2
_UPRIGHT_MIRROR, _PLANE_MIRROR, _STARTS = 7, 8, 9
_WALL_STIFFNESS = 30.0
_MINIMUM = np.dtype([("position", float, 3), ("score", float)])


@compiled_step
def _gather(anchor_m: Floats, range_m: Floats, variance_m2: Floats, links: Records) -> int:
    """Copy the anchors that were heard, and count them."""
    heard = 0
    for anchor in range(len(range_m)):
        if abs(range_m[anchor]) < math.inf and variance_m2[anchor] < math.inf:
            link = links[heard]
            put(link["anchor_m"], vector(anchor_m[anchor]))
            link["difference_m"] = range_m[anchor]
            link["weight"] = 1 / variance_m2[anchor]
            heard += 1
    return heard


@compiled_step
def _centroid_weight(links: Records, options: Options, centroid: Vector, prior_away_m: float) -> float:
    """Return the weight of the pull towards the anchors' centroid.

    The coarse prior draws no fix towards itself. It only loosens this pull, for a user who is far outside the anchors.
    """
    if not options.regularised or math.isnan(prior_away_m):
        return 0.0
    spread_m2 = 0.0
    for link in links:
        spread_m2 += ((link["anchor_m"][X] - centroid.x) ** 2 + (link["anchor_m"][Y] - centroid.y) ** 2) / len(links)
    return 2 / (max(spread_m2, 2 * prior_away_m**2) + options.prior_variance_m2)


@compiled_step
def _pose(links: Records, options: Options, spare_anchors: int, prior_m: Floats, bounds_m: Floats) -> Problem:
    """Move the origin to the most precise anchor."""
    count = len(links)
    best = links[0]
    for link in links:
        if link["weight"] > best["weight"]:
            best = link
    reference = vector(best["anchor_m"])
    reference_range_m = best["difference_m"]
    span_m2, summed = 0.0, Vector(0.0, 0.0, 0.0)
    for link in links:
        anchor = moved(vector(link["anchor_m"]), reference, -1.0)
        put(link["anchor_m"], anchor)
        link["difference_m"] -= reference_range_m
        span_m2 += dot(anchor, anchor) / count
        summed = moved(summed, anchor, 1.0)
    known = options.low_m == options.high_m
    west_m, east_m, south_m, north_m = bounds_m
    has_walls = max(west_m, south_m) > -math.inf or min(east_m, north_m) < math.inf
    held = options.enforce_heights or known
    centroid = Vector(summed.x / count, summed.y / count, summed.z / count)
    away_m = math.hypot(prior_m[X] - reference.x - centroid.x, prior_m[Y] - reference.y - centroid.y)
    floor_m = options.low_m if held else -math.inf
    ceiling_m = options.high_m if held else math.inf
    is_bounded = not known and (floor_m > -math.inf or ceiling_m < math.inf)
    wall_weight = _WALL_STIFFNESS * best["weight"] if has_walls else 0.0
    return Problem(
        options=options,
        reference=reference,
        reference_range_m=reference_range_m,
        prior_x_m=prior_m[X],
        prior_y_m=prior_m[Y],
        centroid=centroid,
        centroid_weight=_centroid_weight(links, options, centroid, away_m),
        span_m=math.sqrt(span_m2),
        spare_anchors=spare_anchors,
        known_height=known,
        bounded=is_bounded,
        robust=options.robust & (spare_anchors > 0),
        floor_m=floor_m,
        ceiling_m=ceiling_m,
        box=HorizontalBounds(west_m - reference.x, east_m - reference.x, south_m - reference.y, north_m - reference.y),
        wall_weight=wall_weight,
    )


@compiled_step
def _fill_equations(links: Records, known_height: bool, height_m: float, equations: Floats) -> None:
    """Fill in the weighted normal equations, shape (unknowns, unknowns + 1)."""
    equations[:] = 0.0
    for link in links:
        x, y, z = vector(link["anchor_m"])
        difference_m = link["difference_m"]
        right_side = (x * x + y * y + z * z - difference_m * difference_m) / 2
        if known_height:
            right_side -= z * height_m
            z = 0.0
        terms = (x, y, z, difference_m, right_side)
        for row in range(UNKNOWNS):
            weighted = link["weight"] * terms[row]
            for column in range(UNKNOWNS + 1):
                equations[row, column] += weighted * terms[column]


@compiled_step
def _eliminate(equations: Floats, known_height: bool) -> int:
    """Solve for all unknowns but the weakest, and return that one; −1 if more than one is free."""
    scale = equations[X, X] + equations[Y, Y] + equations[Z, Z] + equations[RANGE, RANGE]
    pivoted_bits = known_height << Z
    pivots = UNKNOWNS - 1 - known_height
    strongest = 0
    for step in range(pivots + 1):
        largest = -math.inf
        for row in range(UNKNOWNS):
            if not pivoted_bits >> row & 1 and equations[row, row] > largest:
                strongest = row
                largest = equations[row, row]
        if step == pivots:
            break
        if not largest > 1e-15 * scale:
            return -1
        pivoted_bits |= 1 << strongest
        for row in range(UNKNOWNS):
            ratio = 0.0 if row == strongest else equations[row, strongest] / largest
            for column in range(UNKNOWNS + 1):
                equations[row, column] -= ratio * equations[strongest, column]
    return strongest


@compiled_step
def _find_roots(links: Records, problem: Problem, equations: Floats, roots: Floats) -> int:
    """Fill `roots`, shape (2, unknowns), and return their kind. Complex roots serve only as starting points."""
    options = problem.options
    is_level = problem.known_height or options.assumed_weight > 0
    height_m = (options.low_m if problem.known_height else options.assumed_m) - problem.reference.z
    if is_level and math.isnan(problem.prior_x_m):  # On terrain these roots are only starting points.
        height_m += ground_m(options.surface, problem.reference.x, problem.reference.y)
    elif is_level:
        height_m += ground_m(options.surface, problem.prior_x_m, problem.prior_y_m)
    _fill_equations(links, is_level, height_m, equations)
    if options.two_way:  # The range to the reference is measured too.
        weight = links[0]["weight"] * problem.span_m * problem.span_m
        equations[RANGE, RANGE] += weight
        equations[RANGE, RIGHT_SIDE] += weight * problem.reference_range_m
    free = _eliminate(equations, is_level)
    if free < 0:
        return NO_ROOTS
    # Each unknown is point + slope × the free one. `roots` holds that line until the roots replace it.
    square = linear = constant = 0.0
    for unknown in range(UNKNOWNS):
        point, slope = 0.0, 1.0
        if is_level and unknown == Z:
            point, slope = height_m, 0.0
        elif unknown != free:
            point = equations[unknown, RIGHT_SIDE] / equations[unknown, unknown]
            slope = -equations[unknown, free] / equations[unknown, unknown]
        roots[0, unknown], roots[1, unknown] = point, slope
        sign = -1.0 if unknown == RANGE else 1.0
        square += sign * slope * slope
        linear += sign * point * slope
        constant += sign * point * point
    discriminant = linear * linear - square * constant
    without_cancellation = -linear - math.copysign(math.sqrt(abs(discriminant)), linear)
    far = without_cancellation / square
    near = constant / without_cancellation if discriminant > 0 else -2 * linear / square - far
    for unknown in range(UNKNOWNS):
        point, slope = roots[0, unknown], roots[1, unknown]
        roots[0, unknown] = point + near * slope
        roots[1, unknown] = point + far * slope
    return REAL_ROOTS if discriminant >= 0 else COMPLEX_ROOTS


@compiled_step
def _may_move(problem: Problem) -> bool:
    """Return whether there can be a minimum that is no algebraic root."""
    options = problem.options
    is_held = problem.bounded or problem.wall_weight > 0 or options.assumed_weight > 0 or problem.centroid_weight > 0
    is_uneven = options.earth_bend_per_m != 0 or (problem.known_height and options.surface.elevation_m.size > 0)
    return problem.spare_anchors > 0 or is_held or is_uneven


@compiled_step
def _mirror_start(links: Records, problem: Problem, number: int, best: Root, minima: Records) -> tuple[Vector, bool]:
    """Return the mirror image of the best root so far, and whether it is worth a try."""
    here = best.fit.position
    is_level = problem.known_height or problem.options.assumed_weight > 0
    if not (best.score < math.inf and _may_move(problem)) or (is_level and number == _PLANE_MIRROR):
        return here, False
    image, wanted = mirror_image(links, problem, here, number == _UPRIGHT_MIRROR)
    height_m = image.z + problem.reference.z
    if not problem.options.surface.elevation_m.size:  # The limits have the last word on an image far beyond them.
        outside_m = max(problem.options.low_m - height_m, height_m - problem.options.high_m)
        wanted &= outside_m <= abs(image.z - here.z) / 2 + 0.01 * problem.span_m
    step = moved(image, here, -1.0)
    for minimum in minima[:number]:
        apart = moved(vector(minimum["position"]), image, -1.0)
        wanted &= not (minimum["score"] < math.inf and dot(apart, apart) < dot(step, step) / 25)
    return image, wanted


@compiled_step
def _start(problem: Problem, number: int, kind: int, roots: Floats, best_score: float) -> tuple[Vector, bool]:
    """Return a starting point, and whether it is worth a try."""
    if number < _ALGEBRAIC_STARTS:
        # A root with a negative range solves only the squared equations.
        exact = kind == REAL_ROOTS and roots[number, RANGE] > -1e-6 * problem.span_m
        is_near = abs(roots[number, RANGE]) < values.RUNAWAY_SPANS * problem.span_m
        return vector(roots[number]), kind != NO_ROOTS and (exact or _may_move(problem)) and is_near
    if number == _ALGEBRAIC_STARTS and problem.options.assumed_weight and not math.isnan(problem.prior_x_m):
        # Ranges that need an assumed height are noisy enough to lead both roots astray.
        z = problem.options.assumed_m + ground_m(problem.options.surface, problem.prior_x_m, problem.prior_y_m)
        start = moved(Vector(problem.prior_x_m, problem.prior_y_m, z), problem.reference, -1.0)
        return start, not best_score < 9 + 2 * problem.spare_anchors
    # Outliers mislead the closed form, so start above and below the anchors as well, and then round them.
    x, y, z = problem.centroid
    z += 0.15 * problem.span_m * (1 if number % 2 else -1)
    wanted = problem.spare_anchors > 0 and (problem.robust or not best_score < 25 + 3 * problem.spare_anchors)
    if wanted and number >= _ALGEBRAIC_STARTS + _CENTRAL_STARTS:
        x += problem.span_m * math.cos(2.1 * number)
        y += problem.span_m * math.sin(2.1 * number)
    return Vector(x, y, z), wanted


@compiled_step
def _search(links: Records, problem: Problem, kind: int, roots: Floats, minima: Records) -> Root:
    """Descend from each start, list the minima, and return the best; its score is infinite if there is none."""
    nothing = unevaluated(problem.centroid)
    best = Root(nothing, nothing.normal, math.inf, math.inf)
    losses = range(values.SOFT_L1, values.CAUCHY + 1) if problem.robust else range(values.SQUARES, values.SQUARES + 1)
    most_cost = 25.0 if problem.centroid_weight else 9.0 if problem.bounded or problem.wall_weight else 1e-3
    for number in range(_STARTS):
        minimum = minima[number]
        minimum["score"] = math.inf
        if number < _UPRIGHT_MIRROR:
            position, wanted = _start(problem, number, kind, roots, best.score)
        else:
            position, wanted = _mirror_start(links, problem, number, best, minima)
        if not wanted:
            continue
        fit = unevaluated(position)
        converged = False
        for loss in losses:
            fit, converged = refine(links, problem, fit, loss, UNCONSTRAINED)
        # With no anchor to spare, a root must fit exactly, unless a height limit or the centroid holds it back.
        if converged and (problem.spare_anchors > 0 or fit.cost < most_cost):
            root = judge_root(links, problem, fit)
            put(minimum["position"], fit.position)
            minimum["score"] = root.score
            if root.score < best.score:
                best = root
    return best


@compiled_step
def _solve_one(links: Records, options: Options, prior_m: Floats, bounds_m: Floats, scratch: Any, row: Floats) -> int:
    """Fill a fix's row and return its outcome. A problem holds the ground's arrays, so only a step may receive one."""
    equations, roots, minima = scratch
    is_level = options.low_m == options.high_m or options.assumed_weight > 0
    spare_anchors = len(links) - UNKNOWNS + is_level + options.two_way
    if spare_anchors < 0:
        return values.TOO_FEW
    problem = _pose(links, options, spare_anchors, prior_m, bounds_m)
    kind = _find_roots(links, problem, equations, roots)
    best = _search(links, problem, kind, roots, minima)
    if best.score < math.inf:
        return report_fix(links, problem, best, minima, row)
    return values.DEGENERATE if kind == NO_ROOTS else values.DIVERGED if spare_anchors else values.NO_ROOT


@compiled_with(refine, judge_root, moved, Options, Surface)
def solve(ranges: Ranges, options: Options, table: Floats, outcomes: Ints) -> None:
    """Solve every fix into its row of `table`, whose columns are those of RESULT, and into `outcomes`."""
    anchor_m, range_m, variance_m2, prior_m, bounds_m = ranges
    slots = np.empty(range_m.shape[1], LINK)
    scratch = np.empty((UNKNOWNS, UNKNOWNS + 1)), np.empty((_ALGEBRAIC_STARTS, UNKNOWNS)), np.empty(_STARTS, _MINIMUM)
    for fix in range(len(range_m)):
        heard = _gather(anchor_m[fix], range_m[fix], variance_m2[fix], slots)
        outcomes[fix] = _solve_one(slots[:heard], options, prior_m[fix], bounds_m[fix], scratch, table[fix])
