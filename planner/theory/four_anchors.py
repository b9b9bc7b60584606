"""These kernels hold the closed forms of a fix from four anchors, such as the paper's three stations and one UAV.

`bounds` has the general formulas, against which they are tested. Vectors are tuples, and run from the user.
"""

import math

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints, compiled, compiled_step, summing_step

Vector = tuple[float, float, float]
Offsets = tuple[Vector, Vector, Vector, Vector]
Variances = tuple[float, float, float, float]

_NOISE = np.random.default_rng(0).standard_normal((4, 400))
_DEVIATIONS = 20
"""Hardly a draw loses a root that is so many deviations from the second one, and from the farthest anchor."""
_PER_FAULT = 1e4
"""A rank is this times the weight of the missed accuracies, plus the logarithm of the error's sixth power."""


@compiled_step
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled_step
def _length(a: Vector) -> float:
    return max(math.sqrt(_dot(a, a)), 1e-6)


@compiled_step
def _scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@compiled_step
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@compiled_step
def _times(rows: tuple[Vector, Vector, Vector], vector: Vector) -> Vector:
    return _dot(rows[0], vector), _dot(rows[1], vector), _dot(rows[2], vector)


@compiled_step
def _inverse(points: Offsets) -> tuple[tuple[Vector, Vector, Vector], float]:
    """Return the inverse and the determinant of the matrix whose rows lead from the first point to the others."""
    (a, b, c), (d, e, f), (g, h, i) = (
        _minus(points[1], points[0]),
        _minus(points[2], points[0]),
        _minus(points[3], points[0]),
    )
    determinant = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    per = 1 / determinant
    east = (e * i - f * h) * per, (c * h - b * i) * per, (b * f - c * e) * per
    north = (f * g - d * i) * per, (a * i - c * g) * per, (c * d - a * f) * per
    return (east, north, ((d * h - e * g) * per, (b * g - a * h) * per, (a * e - b * d) * per)), determinant


@compiled_step
def _ranges_m(offset_m: Offsets) -> Variances:
    first, second, third, fourth = offset_m
    return _length(first), _length(second), _length(third), _length(fourth)


@compiled_step
def _variance_m2(row: Vector, variance_m2: Variances) -> float:
    v0, v1, v2, v3 = variance_m2
    return v0 * (row[0] + row[1] + row[2]) ** 2 + v1 * row[0] ** 2 + v2 * row[1] ** 2 + v3 * row[2] ** 2


@compiled_step
def _bound(offset_m: Offsets, variance_m2: Variances) -> tuple[float, float, float, Vector, float]:
    """Return opt-D, the horizontal and the vertical CRLB, the second root, and by how much its ranges are longer."""
    r0, r1, r2, r3 = _ranges_m(offset_m)
    first = _scaled(offset_m[0], 1 / r0)
    rows, determinant = _inverse(
        (first, _scaled(offset_m[1], 1 / r1), _scaled(offset_m[2], 1 / r2), _scaled(offset_m[3], 1 / r3))
    )
    v0, v1, v2, v3 = variance_m2
    opt_d = determinant**2 / (v0 * v1 * (v2 + v3) + v2 * v3 * (v0 + v1))
    if not opt_d > 1e-100:
        return 0.0, math.inf, math.inf, first, -math.inf
    # Squared, the range equations are linear in the root and its offset, with the fix's own matrix.
    slope = _times(rows, (1 / r1 - 1 / r0, 1 / r2 - 1 / r0, 1 / r3 - 1 / r0))
    offset = 1 / r0 - _dot(first, slope)
    scale = 2 / (_dot(slope, slope) - offset**2)
    horizontal_m2 = _variance_m2(rows[0], variance_m2) + _variance_m2(rows[1], variance_m2)
    return opt_d, horizontal_m2, _variance_m2(rows[2], variance_m2), _scaled(slope, scale), scale * offset


@compiled_step
def _draw(variance_m2: Variances, anchor: int) -> tuple[int, float]:
    """Return an anchor's row of the sample, which goes by rising variance, and its standard deviation."""
    row, own_m2 = 0, variance_m2[anchor]
    for other in range(4):
        row += variance_m2[other] < own_m2 or (variance_m2[other] == own_m2 and other < anchor)
    return row, math.sqrt(own_m2)


@summing_step
def _rootless_share(offset_m: Offsets, variance_m2: Variances) -> float:
    """Solve the range equations for a fixed sample of Gaussian errors."""
    (r0, r1, r2, r3), (_, horizontal_m2, vertical_m2, root_m, _) = _ranges_m(offset_m), _bound(offset_m, variance_m2)
    if min(_length(root_m), max(r0, r1, r2, r3)) ** 2 > _DEVIATIONS**2 * (horizontal_m2 + vertical_m2):
        return 0.0
    first_m, (rows, _) = offset_m[0], _inverse(offset_m)
    b1, b2, b3 = _minus(offset_m[1], first_m), _minus(offset_m[2], first_m), _minus(offset_m[3], first_m)
    (n0, s0), (n1, s1), (n2, s2), (n3, s3) = (
        _draw(variance_m2, 0),
        _draw(variance_m2, 1),
        _draw(variance_m2, 2),
        _draw(variance_m2, 3),
    )
    near = 0
    for draw in range(_NOISE.shape[1]):
        m0 = r0 + s0 * _NOISE[n0, draw]
        d1, d2, d3 = r1 + s1 * _NOISE[n1, draw] - m0, r2 + s2 * _NOISE[n2, draw] - m0, r3 + s3 * _NOISE[n3, draw] - m0
        # Seen from the first anchor, the position is `fixed_m` plus `slope` times its range.
        fixed_m = _times(rows, ((_dot(b1, b1) - d1**2) / 2, (_dot(b2, b2) - d2**2) / 2, (_dot(b3, b3) - d3**2) / 2))
        slope = _times(rows, (-d1, -d2, -d3))
        half, constant = _dot(fixed_m, slope), _dot(fixed_m, fixed_m)
        root, is_near = math.sqrt(half**2 - (_dot(slope, slope) - 1) * constant), False
        for range_m in (constant / (root - half), constant / (-root - half)):  # A complex one is NaN, and not near.
            error_m2 = range_m**2 + r0**2 + 2 * (_dot(first_m, fixed_m) + range_m * _dot(first_m, slope))
            is_near |= (range_m > max(-d1, -d2, -d3, 0.0)) & (error_m2 < max(r0, r1, r2, r3) ** 2)
        near += is_near
    return 1 - near / _NOISE.shape[1]


@compiled
def rootless_share(offset_m: Floats, variance_m2: Floats) -> Floats:
    """Return the share of fixes in which noise leaves no root near the truth.

    `offset_m` is anchor minus user, shape (3, 4, fixes).
    """
    share = np.empty(offset_m.shape[2])
    for fix in range(len(share)):
        x, y, z, v = offset_m[0, :, fix], offset_m[1, :, fix], offset_m[2, :, fix], variance_m2[:, fix]
        offsets_m = (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2]), (x[3], y[3], z[3])
        share[fix] = _rootless_share(offsets_m, (v[0], v[1], v[2], v[3]))
    return share


@compiled_step
def _rank(offset_m: Offsets, variance_m2: Variances, needs: Floats, faults: Floats) -> float:
    """Rank a fix by what it misses, and then by its error over what was asked, or else by opt-D. Less is better."""
    opt_d, horizontal_m2, vertical_m2, _, _ = _bound(offset_m, variance_m2)
    shortfalls = needs[0] / opt_d, (horizontal_m2 / needs[1] ** 2) ** 3, (vertical_m2 / needs[2] ** 2) ** 3
    missed = size = 0.0
    for need in range(3):  # What is not asked for has a NaN, which is greater than nothing.
        missed += faults[need] * (shortfalls[need] > 1)
        size = shortfalls[need] if shortfalls[need] > size else size
    return _PER_FAULT * missed + math.log(min(size if size else 1 / opt_d, 1e300))


@compiled_step
def _failed_share(offset_m: Offsets, variance_m2: Variances, height_m: float, beliefs: Floats) -> float:
    """Return the share of a user's fixes that are ambiguous or have no root, on flat ground."""
    prior_error_m, lowest_m, highest_m, rival_cost = beliefs[0], beliefs[1], beliefs[2], beliefs[3]
    (r0, r1, r2, r3), (_, _, _, root_m, longer_m) = _ranges_m(offset_m), _bound(offset_m, variance_m2)
    found = 1 - _rootless_share(offset_m, variance_m2)
    if min(r0, r1, r2, r3) + longer_m > 0:  # Else it is a root of the squared equations alone.
        (a, b, c, d), reach_m = offset_m, 0.1 * (max(r0, r1, r2, r3) + longer_m)
        there = _bound((_minus(a, root_m), _minus(b, root_m), _minus(c, root_m), _minus(d, root_m)), variance_m2)
        outside_m = max(height_m + root_m[2] - highest_m, lowest_m - height_m - root_m[2], 0.0)
        evidence = (root_m[0] ** 2 + root_m[1] ** 2) / (prior_error_m**2 + min(there[1], reach_m**2))
        root = math.sqrt(max(evidence + outside_m**2 / min(there[2], reach_m**2), 1.0))
        found *= math.erfc((rival_cost / root - root) / math.sqrt(8)) / 2 if root < 15 else 1.0
    return 1 - found


@compiled_step
def _fix(stations: Floats, to_uav: Floats, uav: int) -> tuple[Offsets, Variances]:
    s, (x, y, z, variance_m2) = stations, (to_uav[uav, 0], to_uav[uav, 1], to_uav[uav, 2], to_uav[uav, 3])
    offset_m = (s[0, 0], s[1, 0], s[2, 0]), (s[0, 1], s[1, 1], s[2, 1]), (s[0, 2], s[1, 2], s[2, 2]), (x, y, z)
    return offset_m, (s[3, 0], s[3, 1], s[3, 2], variance_m2)


@compiled
def best_fourth_anchors(
    stations: Floats, user_m: Floats, uav_m: Floats, variance_m2: Floats, needs: Floats, faults: Floats, beliefs: Floats
) -> tuple[Floats, Ints]:
    """Choose each user's UAV in each of many layouts as `choose_anchors` does, on flat ground and by the CRLB.

    Parameters
    ----------
    stations : ndarray, shape (users, 4, 3)
        The east, north and up of the three stations' offsets from each user, and the variances of their ranges.
    user_m, uav_m : ndarray, shapes (3, users) and (3, layouts, uavs)
        The positions, in metres.
    variance_m2 : ndarray, shape (layouts, uavs, users)
        The variance of each range to a UAV.
    needs, faults : ndarray, shapes (users, 3) and (3,)
        The required opt-D and RMSEs or NaN, and the weight of missing each.
    beliefs : ndarray, shape (6,)
        The prior's error, the least and the greatest plausible height, the χ² within which a second root makes a fix
        ambiguous, the share of failed fixes that counts like an error twice as large, and the most UAVs to try.

    Returns
    -------
    accuracy : ndarray, shape (3, layouts, users)
        Opt-D, and the horizontal and the vertical RMSE.
    chosen : ndarray of int, shape (layouts, users)
    """
    layouts, uavs, users = variance_m2.shape
    accuracy, chosen = np.empty((3, layouts, users)), np.zeros((layouts, users), np.int64)
    rank, to_uav = np.zeros(uavs), np.empty((uavs, 4))
    for user in range(users):
        own, asked = stations[user], needs[user]
        for layout in range(layouts):
            for uav in range(uavs):
                for axis in range(3):
                    to_uav[uav, axis] = uav_m[axis, layout, uav] - user_m[axis, user]
                to_uav[uav, 3] = variance_m2[layout, uav, user]
                offset_m, fix_m2 = _fix(own, to_uav, uav)
                rank[uav] = _rank(offset_m, fix_m2, asked, faults) if uavs > 1 else 0.0
            least = math.inf
            for _ in range(int(beliefs[5])):
                uav = int(rank.argmin())
                if rank[uav] >= least:  # Failed fixes can only make a rank worse.
                    break
                badness, rank[uav] = rank[uav], math.inf
                if min(least, rank.min()) < badness + _PER_FAULT:
                    offset_m, fix_m2 = _fix(own, to_uav, uav)
                    failed = _failed_share(offset_m, fix_m2, user_m[2, user], beliefs)
                    badness += 6 * math.log1p(failed / (1.001 - failed) / beliefs[4])
                if badness < least:
                    least, chosen[layout, user] = badness, uav
            opt_d, horizontal_m2, vertical_m2, _, _ = _bound(*_fix(own, to_uav, chosen[layout, user]))
            accuracy[0, layout, user], accuracy[1, layout, user] = opt_d, math.sqrt(horizontal_m2)
            accuracy[2, layout, user] = math.sqrt(vertical_m2)
    return accuracy, chosen
