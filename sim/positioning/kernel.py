"""The compiled TDoA solver: closed-form roots, weighted refinement, and a choice among them.

Ranges share an unknown offset. Centring them on their weighted mean is the same as weighting range
differences by their correlated covariance. Everything is scalar, so that it compiles quickly.
"""

import math

import numpy as np

from scenarios.arrays import Floats, Ints, compiled

OK, TWO_ROOTS, NO_HEIGHT, TOO_FEW, NO_ROOT, DEGENERATE, DIVERGED, INCONSISTENT, IMPLAUSIBLE = range(9)

# Places in `options`.
LOW, HIGH, ENFORCE, ROBUST, PRIOR_VARIANCE, EARTH_BEND = range(6)
# Columns of `links`: an anchor relative to the reference, its range difference and weight, then scratch.
_D, _W, _UNIT, _RANGE, _USED = 3, 4, 5, 8, 9
# Places in a `state`: position, offset, cost, gradient, upper triangle of the normal matrix, and more.
_OFFSET, _COST, _GRADIENT, _NORMAL, _FARTHEST, _NEAREST, _INLIERS, _SCORE, _DOUBT, _STATE = (
    3,
    4,
    5,
    8,
    14,
    15,
    16,
    17,
    18,
    19,
)
_STARTS = 7

AMBIGUITY_COST = 9.2
"""A rival that is more than 100 times less likely is no rival."""
IMPLAUSIBLE_COST = 40.0
_LATE_SCALE2 = 2.385**2
"""The Cauchy loss at this scale keeps 95 % of the efficiency under Gaussian noise."""
_EARLY_SCALE2 = 2 * _LATE_SCALE2
"""A blocked path can only arrive late, so an early range is given up on less readily."""


@compiled
def _evaluate(links: Floats, count: int, state: Floats, loss: int) -> None:
    """Fill a state from its position. `loss` is 0 for squares, 1 for soft L1 and 2 for Cauchy."""
    state[_FARTHEST], state[_NEAREST] = 0.0, math.inf
    for i in range(count):
        x, y, z = state[0] - links[i, 0], state[1] - links[i, 1], state[2] - links[i, 2]
        length = math.sqrt(x * x + y * y + z * z)
        per_m = 1 / (length + 1e-30)  # At an anchor its direction is zero, not NaN.
        links[i, _UNIT], links[i, _UNIT + 1], links[i, _UNIT + 2] = x * per_m, y * per_m, z * per_m
        links[i, _RANGE], links[i, _USED] = links[i, _D] - length, links[i, _W]
        if length > state[_FARTHEST]:
            state[_FARTHEST] = length
        if length < state[_NEAREST]:
            state[_NEAREST] = length
    offset = state[_OFFSET]
    total = mean_x = mean_y = mean_z = 0.0
    for _ in range(3 if loss else 1):
        total = mean_x = mean_y = mean_z = mean = 0.0
        for i in range(count):
            weight = links[i, _W]
            if loss:
                residual = links[i, _RANGE] - offset
                excess = 1 + weight * residual * residual / (_LATE_SCALE2 if residual > 0 else _EARLY_SCALE2)
                weight = links[i, _USED] = weight / (math.sqrt(excess) if loss == 1 else excess)
            total += weight
            mean += weight * links[i, _RANGE]
            mean_x += weight * links[i, _UNIT]
            mean_y += weight * links[i, _UNIT + 1]
            mean_z += weight * links[i, _UNIT + 2]
        offset = mean / total
    cost = gx = gy = gz = xx = xy = xz = yy = yz = zz = inliers = 0.0
    mean_x, mean_y, mean_z = mean_x / total, mean_y / total, mean_z / total
    for i in range(count):
        x, y, z = links[i, _UNIT] - mean_x, links[i, _UNIT + 1] - mean_y, links[i, _UNIT + 2] - mean_z
        residual, weight = links[i, _RANGE] - offset, links[i, _USED]
        square = links[i, _W] * residual * residual
        inliers += square < 25
        if loss:
            scale2 = _LATE_SCALE2 if residual > 0 else _EARLY_SCALE2
            excess = 1 + square / scale2
            square = scale2 * (2 * math.sqrt(excess) - 2 if loss == 1 else math.log(excess))
        cost += square
        wx, wy, wz = weight * x, weight * y, weight * z
        gx, gy, gz = gx + wx * residual, gy + wy * residual, gz + wz * residual
        xx, xy, xz, yy, yz, zz = xx + wx * x, xy + wx * y, xz + wx * z, yy + wy * y, yz + wy * z, zz + wz * z
    state[_OFFSET], state[_COST], state[_INLIERS] = offset, cost, inliers
    state[_GRADIENT], state[_GRADIENT + 1], state[_GRADIENT + 2] = gx, gy, gz
    state[8], state[9], state[10], state[11], state[12], state[13] = xx, xy, xz, yy, yz, zz


@compiled
def _refine(links: Floats, count: int, state: Floats, trial: Floats, loss: int, frame: Floats) -> bool:
    """Descend from the state's position, and say whether a minimum was reached.

    `frame` holds the enforced height limits, the Earth's bend and the reference anchor. The first steps
    may go uphill, as a full step cuts across the curved valley that precise anchors leave.
    """
    for place in range(4):
        trial[place] = state[place]
    damping, bold, state[_COST] = 0.0, 0 if loss else 6, math.inf
    for _ in range(150):
        east, north = trial[0] + frame[3], trial[1] + frame[4]
        ground = -frame[5] - frame[2] * (east * east + north * north)
        if trial[2] < ground + frame[0]:
            trial[2] = ground + frame[0]
        if trial[2] > ground + frame[1]:
            trial[2] = ground + frame[1]
        _evaluate(links, count, trial, loss)
        gain = state[_COST] - trial[_COST]
        bold -= 1
        if gain >= 0:
            damping *= 0.2
            if gain < (1e-5 if loss else 1e-8) * (1 + trial[_COST]) and bold < 0:
                return True
            for place in range(_SCORE):
                state[place] = trial[place]
        elif bold < 0:
            damping = 10 * damping if damping else 1e-6
            if damping > 1e6:
                return bool(state[_COST] < math.inf)
            for place in range(_SCORE):
                trial[place] = state[place]
        ridge = (damping + 1e-14) * (trial[8] + trial[11] + trial[13]) + 1e-200
        gx, gy, gz = trial[_GRADIENT], trial[_GRADIENT + 1], trial[_GRADIENT + 2]
        xx = trial[8] + ridge
        yx, zx = trial[9] / xx, trial[10] / xx
        yy = trial[11] + ridge - yx * trial[9]
        zy = (trial[12] - zx * trial[9]) / yy
        gy -= yx * gx
        gz -= zx * gx + zy * gy
        dz = gz / (trial[13] + ridge - zx * trial[10] - zy * zy * yy)
        if trial[2] + dz < ground + frame[0]:
            dz = ground + frame[0] - trial[2]
        if trial[2] + dz > ground + frame[1]:
            dz = ground + frame[1] - trial[2]
        dy = gy / yy - zy * dz
        dx = gx / xx - yx * dy - zx * dz
        if gain >= 0 and damping < 1e-9 and gx * gx / xx + gy * gy / yy + gz * dz < (1e-4 if loss else 1e-7):
            state[0], state[1], state[2] = state[0] + dx, state[1] + dy, state[2] + dz
            return True
        shrink = 0.5 * trial[_FARTHEST] / (math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-300)
        if shrink > 1:
            shrink = 1.0
        trial[0], trial[1], trial[2] = trial[0] + shrink * dx, trial[1] + shrink * dy, trial[2] + shrink * dz
        if state[_NEAREST] > frame[6]:  # Running off to infinity.
            return False
    return False


@compiled
def _closed_form(links: Floats, count: int, height: float, work: Floats, states: Floats) -> int:
    """Put the two algebraic roots in the first two states: 2 if real, 1 if not, 0 if there are none.

    Squared, the equations are linear in (position, range to the reference). Elimination with pivoting
    leaves their weakest unknown free, and |position| = range is a quadratic in it. This holds for
    coplanar anchors too. `height` is NaN unless it is known.
    """
    known = height == height
    for row in range(7):
        for column in range(5):
            work[row, column] = 0.0
    for i in range(count):
        x, y, z, d = links[i, 0], links[i, 1], links[i, 2], links[i, _D]
        work[4, 0], work[4, 1], work[4, 2], work[4, 3] = x, y, 0.0 if known else z, d
        work[4, 4] = (x * x + y * y + z * z - d * d) / 2 - (z * height if known else 0.0)
        for row in range(4):
            weighted = links[i, _W] * work[4, row]
            for column in range(5):
                work[row, column] += weighted * work[4, column]
    scale, pivoted = work[0, 0] + work[1, 1] + work[2, 2] + work[3, 3], 4 * known
    free = 0
    for step in range(4 - known):
        largest = -math.inf
        for row in range(4):
            if not pivoted >> row & 1 and work[row, row] > largest:
                free, largest = row, work[row, row]
        if step == 3 - known:
            break
        if not largest > 1e-15 * scale:
            return 0
        pivoted |= 1 << free
        for row in range(4):
            ratio = 0.0 if row == free else work[row, free] / largest
            for column in range(5):
                work[row, column] -= ratio * work[free, column]
    square = linear = constant = 0.0
    for row in range(4):
        point, slope, sign = 0.0, 1.0, -1.0 if row == 3 else 1.0
        if known and row == 2:
            point, slope = height, 0.0
        elif row != free:
            point, slope = work[row, 4] / work[row, row], -work[row, free] / work[row, row]
        work[5, row], work[6, row] = point, slope
        square += sign * slope * slope
        linear += sign * point * slope
        constant += sign * point * point
    discriminant = linear * linear - square * constant
    sum_root = -linear - math.copysign(math.sqrt(abs(discriminant)), linear)
    first = sum_root / square
    second = constant / sum_root if discriminant > 0 else -2 * linear / square - first
    for row in range(4):
        states[0, row], states[1, row] = (work[5, row] + second * work[6, row], work[5, row] + first * work[6, row])
    return 2 if discriminant >= 0 else 1


@compiled
def _height_information(links: Floats, count: int, state: Floats, zz: float, xx: float, yx: float, yy: float) -> float:
    """In the anchors' plane the height has no first-order effect, but the ranges' bend still bounds it."""
    total = mean = 0.0
    for i in range(count):
        bend = 1 / (links[i, _D] - links[i, _RANGE] + 1e-9 * state[_FARTHEST])
        links[i, _UNIT + 2] = bend
        total += links[i, _USED]
        mean += links[i, _USED] * bend
    spread = along_x = along_y = 0.0
    for i in range(count):
        bend = links[i, _UNIT + 2] - mean / total
        spread += links[i, _USED] * bend * bend
        along_x += links[i, _USED] * bend * links[i, _UNIT]
        along_y += links[i, _USED] * bend * links[i, _UNIT + 1]
    along_y -= yx * along_x
    # What a horizontal shift cannot absorb; a quarter of it keeps the estimate on the safe side.
    second_order = math.sqrt(abs(spread - along_x * along_x / xx - along_y * along_y / yy)) / 4
    return second_order if second_order > zz else zz


@compiled
def solve(
    anchor_m: Floats,
    range_m: Floats,
    variance_m2: Floats,
    prior_m: Floats,
    options: Floats,
    result: Floats,
    outcome: Ints,
) -> None:
    """Solve every fix. A row of `result` is the position, six covariances, the misfit and the rival root."""
    links, work = np.empty((range_m.shape[1], 10)), np.empty((7, 5))
    states, spare = np.zeros((_STARTS + 1, _STATE)), np.empty((_STARTS + 1, 7))
    frame, trial = spare[_STARTS], states[_STARTS]
    low, high, enforce = options[LOW], options[HIGH], options[ENFORCE] > 0
    known = low == high
    for fix in range(range_m.shape[0]):
        count, reference = fix - fix, -1  # A literal 0 would make numba compile each callee twice.
        for i in range(range_m.shape[1]):
            if abs(range_m[fix, i]) < math.inf and variance_m2[fix, i] < math.inf:
                for axis in range(3):
                    links[count, axis] = anchor_m[fix, i, axis]
                links[count, _D], links[count, _W] = range_m[fix, i], 1 / variance_m2[fix, i]
                if reference < 0 or links[count, _W] > links[reference, _W]:
                    reference = count
                count += 1
        surplus = count - 4 + known
        outcome[fix] = TOO_FEW
        if surplus < 0:
            continue
        for axis in range(4):
            frame[3 + axis] = links[reference, axis]
        span = centre_x = centre_y = centre_z = 0.0
        for i in range(count):
            for axis in range(4):
                links[i, axis] -= frame[3 + axis]
            span += (links[i, 0] * links[i, 0] + links[i, 1] * links[i, 1] + links[i, 2] * links[i, 2]) / count
            centre_x, centre_y, centre_z = (centre_x + links[i, 0], centre_y + links[i, 1], centre_z + links[i, 2])
        span = math.sqrt(span)
        frame[0], frame[1] = (low, high) if enforce or known else (-math.inf, math.inf)
        frame[2], frame[6] = options[EARTH_BEND], 1e4 * span
        roots = _closed_form(links, count, low - frame[5] if known else math.nan, work, states)
        robust = options[ROBUST] > 0 and surplus > 0
        bounded = enforce and not known and (low > -math.inf or high < math.inf)
        outcome[fix] = DEGENERATE if roots == 0 else DIVERGED if surplus else NO_ROOT
        best = -1
        for start in range(_STARTS):
            state = states[start]
            state[_SCORE] = math.inf
            if start < 2:
                # A root with a negative range solves only the squared equations.
                exact = roots == 2 and state[3] > -1e-6 * span
                if roots == 0 or not (surplus or exact or bounded or frame[2]) or not abs(state[3]) < frame[6]:
                    continue
            elif not surplus or (not robust and best >= 0 and states[best, _SCORE] < 25 + 3 * surplus):
                continue
            else:  # Outliers mislead the closed form, so start round the anchors as well.
                state[0], state[1], state[2] = centre_x / count, centre_y / count, centre_z / count
                state[2] += 0.15 * span * (1 if start % 2 else -1)
                if start > 3:
                    state[0] += span * math.cos(2.1 * start)
                    state[1] += span * math.sin(2.1 * start)
            state[_OFFSET] = -math.sqrt(state[0] * state[0] + state[1] * state[1] + state[2] * state[2])
            converged = False
            for loss in range(1 if robust else 0, 3 if robust else 1):
                converged = _refine(links, count, state, trial, loss, frame)
            if not converged or not (surplus or state[_COST] < (9.0 if bounded else 1e-3)):
                continue
            # The covariance, from L D Lᵀ. Enforced limits add what they know of the height.
            floor = 1e-15 * (state[8] + state[11] + state[13]) + 1e-200
            xx = state[8] + floor
            yx, zx = state[9] / xx, state[10] / xx
            yy = abs(state[11] - yx * state[9]) + floor
            zy = (state[12] - zx * state[9]) / yy
            zz = abs(state[13] - zx * state[10] - zy * zy * yy) + floor
            if surplus and zz * state[_NEAREST] < math.sqrt(xx + yy):
                zz = _height_information(links, count, state, zz, xx, yx, yy)
            per_z = 0.0 if known else 1 / (zz + (1 / ((high - low) * (high - low)) if enforce else 0.0))
            zx = yx * zy - zx
            covariance = spare[start]
            covariance[0], covariance[1] = 1 / xx + yx * yx / yy + zx * zx * per_z, -yx / yy - zx * zy * per_z
            covariance[2], covariance[3] = zx * per_z, 1 / yy + zy * zy * per_z
            covariance[4], covariance[5] = -zy * per_z, per_z
            # What speaks against this root. Its own uncertainty counts only as far as it is linear.
            east, north = state[0] + frame[3], state[1] + frame[4]
            height = state[2] + frame[5] + frame[2] * (east * east + north * north)
            outside = (
                0.0 if enforce or known else low - height if height < low else height - high if height > high else 0.0
            )
            east, north = east - prior_m[fix, 0], north - prior_m[fix, 1]
            away = east * east + north * north if east == east else 0.0
            level, reach = covariance[0] + covariance[3], 0.01 * state[_FARTHEST] * state[_FARTHEST]
            state[_DOUBT] = away / (options[PRIOR_VARIANCE] + level) + outside * outside / (per_z + 1e-30)
            state[_SCORE] = state[_COST] + away / (options[PRIOR_VARIANCE] + (level if level < reach else reach))
            state[_SCORE] += outside * outside / ((per_z if per_z < reach else reach) + 1e-30)
            # Between roots that fit equally, lean to the better determined one, then to the lower.
            state[_SCORE] += 0.01 * math.log(level + per_z) + 0.001 * state[2] / state[_FARTHEST]
            if state[_SCORE] < (math.inf if best < 0 else states[best, _SCORE]):
                best = start
        if best < 0:
            continue
        state, covariance = states[best], spare[best]
        result[fix, 9] = state[_COST]
        # A misfit beyond chance means that the noise is larger than stated.
        inflation = state[_COST] / surplus if surplus and state[_COST] > 12 + 2.5 * surplus else 1.0
        limit = state[_FARTHEST] * state[_FARTHEST] / inflation
        if inflation > 100 or (robust and state[_INLIERS] < 5 - known):
            outcome[fix] = INCONSISTENT
        elif not covariance[0] + covariance[3] < limit:
            outcome[fix] = DEGENERATE
        elif state[_DOUBT] > IMPLAUSIBLE_COST * inflation:
            outcome[fix] = IMPLAUSIBLE
        else:
            outcome[fix] = OK if covariance[5] < limit else NO_HEIGHT
            for axis in range(3):
                result[fix, axis] = state[axis] + frame[3 + axis]
            for place in range(6):
                result[fix, 3 + place] = inflation * covariance[place]
            rival_score = state[_SCORE] + AMBIGUITY_COST * inflation
            for start in range(_STARTS):
                if states[start, _SCORE] < rival_score:
                    x, y, z = (states[start, 0] - state[0], states[start, 1] - state[1], states[start, 2] - state[2])
                    # A rival that the stated error already covers is the same fix, unless both are exact.
                    covered = 9.0 * inflation if surplus else 1e-2
                    if (
                        x * x + y * y > covered * (covariance[0] + covariance[3])
                        or z * z > covered * covariance[5] + 1e-6 * limit * known
                    ):
                        outcome[fix], rival_score = TWO_ROOTS, states[start, _SCORE]
                        for axis in range(3):
                            result[fix, 10 + axis] = states[start, axis] + frame[3 + axis]
