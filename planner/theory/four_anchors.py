"""This kernel chooses the UAV of the paper's fix, whose four anchors give its bound and its second root in closed form.

`bounds` has the general formulas, against which it is tested. Vectors run from the user.
"""

import math

import numpy as np

from ilacsim.scenarios.algebra import Vector, dot, moved, scaled, vector
from ilacsim.scenarios.arrays import Floats, Ints, compiled_step, compiled_with

Offsets = tuple[Vector, Vector, Vector, Vector]
Variances = tuple[float, float, float, float]

FAULTS = (14e4, 12e4, 10e4)
"""These weights rank by fewest misses, and among equals keep the earlier accuracy, as finding regions does."""
RIVAL_COST = 9.2
"""The estimator calls a fix ambiguous if another root comes within this χ² of the best."""
_DOUBLING_SHARE = 0.025
"""This share of ambiguous fixes counts like an error that is twice as large."""


@compiled_step
def _minus(a: Vector, b: Vector) -> Vector:
    return moved(a, b, -1.0)


@compiled_step
def _direction(offset_m: Vector) -> tuple[Vector, float]:
    """Return the unit vector, and one over the length."""
    per_m = 1 / max(math.sqrt(dot(offset_m, offset_m)), 1e-6)
    return scaled(offset_m, per_m), per_m


@compiled_step
def _variance_m2(row: Vector, variance_m2: Variances) -> float:
    v0, v1, v2, v3 = variance_m2
    return v0 * (row[0] + row[1] + row[2]) ** 2 + v1 * row[0] ** 2 + v2 * row[1] ** 2 + v3 * row[2] ** 2


@compiled_step
def _bound(offset_m: Offsets, variance_m2: Variances) -> tuple[Vector, Vector, float]:
    """Return opt-D with the horizontal and the vertical CRLB, the second root, and its longest range or 0."""
    (q0, p0), (q1, p1) = _direction(offset_m[0]), _direction(offset_m[1])
    (q2, p2), (q3, p3) = _direction(offset_m[2]), _direction(offset_m[3])
    (a, b, c), (d, e, f), (g, h, i) = _minus(q1, q0), _minus(q2, q0), _minus(q3, q0)
    determinant = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    v0, v1, v2, v3 = variance_m2
    opt_d = determinant**2 / (v0 * v1 * (v2 + v3) + v2 * v3 * (v0 + v1))
    if not opt_d > 1e-100:
        return Vector(0.0, math.inf, math.inf), q0, 0.0
    # These are the rows of the inverse of the range differences' Jacobian.
    east = scaled(Vector(e * i - f * h, c * h - b * i, b * f - c * e), 1 / determinant)
    north = scaled(Vector(f * g - d * i, a * i - c * g, c * d - a * f), 1 / determinant)
    up = scaled(Vector(d * h - e * g, b * g - a * h, a * e - b * d), 1 / determinant)
    horizontal_m2 = _variance_m2(east, variance_m2) + _variance_m2(north, variance_m2)
    bound = Vector(opt_d, horizontal_m2, _variance_m2(up, variance_m2))
    # Squared, the range equations are linear in the root and in how much longer its ranges are, with the same matrix.
    nearer = Vector(p1 - p0, p2 - p0, p3 - p0)
    slope = Vector(dot(east, nearer), dot(north, nearer), dot(up, nearer))
    longer = p0 - dot(q0, slope)
    scale = 2 / (dot(slope, slope) - longer**2)
    is_real = scale * longer * max(p0, p1, p2, p3) > -1  # Else it is a root of the squared equations alone.
    return bound, scaled(slope, scale), 1 / min(p0, p1, p2, p3) + scale * longer if is_real else 0.0


@compiled_step
def _rank(bound: Vector, needs: Vector) -> float:
    """Return the weight of what a fix misses, plus the logarithm of its error's sixth power over what was asked."""
    shortfalls = needs[0] / bound[0], (bound[1] / needs[1] ** 2) ** 3, (bound[2] / needs[2] ** 2) ** 3
    missed = size = 0.0
    for need in range(3):  # What is not asked for has a NaN, which is greater than nothing.
        missed += FAULTS[need] * (shortfalls[need] > 1)
        size = shortfalls[need] if shortfalls[need] > size else size
    return missed + math.log(min(size if size else 1 / bound[0], 1e300))


@compiled_step
def _doubt(offset_m: Offsets, variance_m2: Variances, root_m: Vector, range_m: float, beliefs: Vector) -> float:
    """Return what a second root adds to a rank, by the share of fixes in which noise hides the evidence against it."""
    (a, b, c, d), (prior_error_m, lowest_m, highest_m) = offset_m, beliefs
    there, _, _ = _bound((_minus(a, root_m), _minus(b, root_m), _minus(c, root_m), _minus(d, root_m)), variance_m2)
    outside_m, reach_m2 = max(root_m[2] - highest_m, lowest_m - root_m[2], 0.0), (0.1 * range_m) ** 2
    evidence = (root_m[0] ** 2 + root_m[1] ** 2) / (prior_error_m**2 + min(there[1], reach_m2))
    root = math.sqrt(max(evidence + outside_m**2 / min(there[2], reach_m2), 1.0))
    if root > 15:
        return 0.0
    ambiguous = math.erfc((root - RIVAL_COST / root) / math.sqrt(8)) / 2  # A χ² scatters by twice its root.
    return 6 * math.log1p(ambiguous / (1.001 - ambiguous) / _DOUBLING_SHARE)


@compiled_with(dot)
def best_fourth_anchors(users: Floats, uav_m: Floats, variance_m2: Floats) -> tuple[Floats, Ints]:
    """Choose each user's UAV in each of many layouts: the one that misses least, and of those serves best in flight.

    Parameters
    ----------
    users : ndarray, shape (users, 7, 3)
        The rows are the three stations' offsets from the user in metres, and the variances of their ranges; the user's
        position; the required opt-D and RMSEs, or NaN; and the prior's error, with the least and the greatest
        plausible height over the user's own. The ground is taken as level as far as a second root is plausible.
    uav_m : ndarray, shape (3, layouts, uavs)
        The UAVs' positions, in metres.
    variance_m2 : ndarray, shape (layouts, uavs, users)
        The variance of each range to a UAV.

    Returns
    -------
    accuracy : ndarray, shape (3, layouts, users)
        Opt-D, and the horizontal and the vertical RMSE.
    chosen : ndarray of int, shape (layouts, users)
    """
    layouts, uavs, _ = variance_m2.shape
    accuracy, chosen = np.empty((3, layouts, len(users))), np.zeros((layouts, len(users)), np.int64)
    rank = np.zeros(uavs)
    for user in range(len(users)):
        first, second, third, (v0, v1, v2), user_m, needs, beliefs = [vector(row) for row in users[user]]
        for layout in range(layouts):
            for uav in range(uavs):
                fourth = _minus(vector(uav_m[:, layout, uav]), user_m)
                bound, _, _ = _bound((first, second, third, fourth), (v0, v1, v2, variance_m2[layout, uav, user]))
                rank[uav] = _rank(bound, needs) if uavs > 1 else 0.0
            least, uav = math.inf, int(rank.argmin())
            while rank[uav] < least:  # A second root can only make a rank worse.
                fourth = _minus(vector(uav_m[:, layout, uav]), user_m)
                offset_m, fix_m2 = (first, second, third, fourth), (v0, v1, v2, variance_m2[layout, uav, user])
                bound, root_m, range_m = _bound(offset_m, fix_m2)
                badness, rank[uav] = rank[uav], math.inf
                if range_m and uavs > 1:
                    badness += _doubt(offset_m, fix_m2, root_m, range_m, beliefs)
                if badness < least:
                    least, chosen[layout, user] = badness, uav
                    accuracy[:, layout, user] = bound[0], math.sqrt(bound[1]), math.sqrt(bound[2])
                uav = int(rank.argmin())
    return accuracy, chosen
