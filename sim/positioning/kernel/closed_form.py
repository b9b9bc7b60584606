"""These steps find the two algebraic roots of the range equations.

Squared, the equations are linear in (position, range to the reference). Elimination with pivoting leaves their weakest
unknown free, and |position| = range is a quadratic in it. This holds for coplanar anchors too.
"""

import math

from scenarios.arrays import Floats, compiled_step
from scenarios.terrain.surface import ground_m
from sim.positioning.kernel.values import Problem, Records

NO_ROOTS, COMPLEX_ROOTS, REAL_ROOTS = range(3)
X, Y, Z, RANGE, RIGHT_SIDE = range(5)
UNKNOWNS = 4


@compiled_step
def _fill_equations(links: Records, known_height: bool, height_m: float, equations: Floats) -> None:
    """Fill in the weighted normal equations, shape (unknowns, unknowns + 1)."""
    equations[:] = 0.0
    for index in range(len(links)):
        link = links[index]
        x, y, z = link["x"], link["y"], link["z"]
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
def find_roots(links: Records, problem: Problem, equations: Floats, roots: Floats) -> int:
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
