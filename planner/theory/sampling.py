"""These kernels compute a prediction: the first-order error of a weighted fix, over a sample of its links.

An instant is one draw of everything. A realisation is one draw of what lasts, such as the shadowing, with fades left at
their usual level.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from planner.theory.link_statistics import Statistics
from scenarios.arrays import Floats, Ints, compiled, compiled_step, summing_step
from scenarios.ranging.trials import BIAS_M, LEVEL_STEP_DB, POWER, STATED_M2, TRUE_M2
from scenarios.series import exponential, logarithm

USELESS_M = 500.0
"""A fix that is expected to be worse than this counts as failed."""
_TYPICAL_FADE, _DEEP_FADE = 0.7, 0.2
_LEVELS_PER_NEPER = np.float32(10 / LEVEL_STEP_DB / math.log(10))
ON_GROUND, DIRECT, SCATTERED, DIRECT_TAKEN_FOR_SCATTERED = range(4)
_WEIGHT, _BIAS, _UNREAL = range(3)
"""A link has these fields in one draw. The last is the part of a stated variance that is no noise."""


class LinkDraws(NamedTuple):
    """The random draws of a user's links have shape (slots, draws)."""

    sight: Floats
    shadowing: Floats
    """The shadowing is in nepers for each decibel of deviation."""
    late_m: Floats
    interference: Floats
    """These draws are standard normal."""
    fade: Ints
    """A fade is given by the index of its stratum."""
    lasting: Floats
    """These draws are standard normal."""
    wall: Floats
    """The wall's loss is in the shadowing's unit. It has shape (draws,), as a user has one wall for all links."""


class RangingLaws(NamedTuple):
    """These laws hold for every link."""

    thermal_m2: float
    """This is the range variance from thermal noise at an SNR of 1."""
    heard_snr: float
    lowest_snr: float
    strata: Floats
    """The link trials give this table, of shape (kinds of link, levels from `lowest_snr` up, fades, fields)."""
    usual_multipath_m2: Floats
    """This is a ground link's range variance from multipath, by level."""
    air_changes: bool
    """If this is false, an air link stays at its mean gain."""
    with_biases: bool
    """If this is false, the estimator is told the trials' own figures, and leaves no mean error."""


class Fix(NamedTuple):
    """A fix holds one user's geometry and links, or with an axis in front those of several users."""

    direction: Floats
    """The unit vectors to the anchors have shape (slots, 3)."""
    links: Statistics
    usual_m2: Floats
    """This is each link's variance by the link budget."""
    height_per_m: Floats
    """The gradient of the assumed height is 0 where none is assumed."""
    height_deviations: Any
    """The assumed height is wrong by so many of its standard deviations."""
    to_centroid_m: Floats
    """This points east and north, from the user to the centroid of their anchors."""
    centroid_weight: Any
    """A fix is drawn to the centroid with this weight. It matters only in the deepest fades, whose errors it caps."""


class _Buffers(NamedTuple):
    """These buffers hold one user's draws."""

    slots: Floats
    """This has shape (draws, slots, fields)."""
    shares: Floats
    levels: Ints


Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]
"""A symmetric matrix is stored as xx, xy, xz, yy, yz, zz."""


@compiled_step
def _times(matrix: Symmetric, vector: Vector) -> Vector:
    xx, xy, xz, yy, yz, zz = matrix
    x, y, z = vector
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@summing_step
def _plus_outer(matrix: Symmetric, vector: Vector, factor: float) -> Symmetric:
    xx, xy, xz, yy, yz, zz = matrix
    x, y, z = vector
    return (
        xx + factor * x * x,
        xy + factor * x * y,
        xz + factor * x * z,
        yy + factor * y * y,
        yz + factor * y * z,
        zz + factor * z * z,
    )


@compiled_step
def _inverse(matrix: Symmetric) -> Symmetric:
    xx, xy, xz, yy, yz, zz = matrix
    for_xx, for_xy, for_xz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    scale = 1 / (xx * for_xx + xy * for_xy + xz * for_xz)
    return (
        scale * for_xx,
        scale * for_xy,
        scale * for_xz,
        scale * (xx * zz - xz * xz),
        scale * (xy * xz - xx * yz),
        scale * (xx * yy - xy * xy),
    )


@summing_step
def _weighted_mean(direction: Floats, slots: Floats) -> tuple[Vector, int]:
    """Return the weighted mean of the directions, and how many links are heard."""
    heard = 0
    total = x = y = z = 0.0
    for slot in range(len(slots)):
        weight = slots[slot, _WEIGHT]
        heard += weight > 0
        total += weight
        x += weight * direction[slot, 0]
        y += weight * direction[slot, 1]
        z += weight * direction[slot, 2]
    return (x / total, y / total, z / total), heard


@summing_step
def _sums_over_links(direction: Floats, slots: Floats, mean: Vector) -> tuple[Symmetric, Symmetric, Vector]:
    """Return the information, its part that is no noise, and the pull of the biases."""
    information = unreal = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    x = y = z = 0.0
    for slot in range(len(slots)):
        centred = direction[slot, 0] - mean[0], direction[slot, 1] - mean[1], direction[slot, 2] - mean[2]
        weight = slots[slot, _WEIGHT]
        information = _plus_outer(information, centred, weight)
        unreal = _plus_outer(unreal, centred, weight * weight * slots[slot, _UNREAL])
        pull = weight * slots[slot, _BIAS]
        x, y, z = x + pull * centred[0], y + pull * centred[1], z + pull * centred[2]
    return information, unreal, (x, y, z)


@compiled_step
def _less_between(outer: Symmetric, inner: Symmetric) -> Symmetric:
    """Return outer − outer · inner · outer."""
    xx, xy, xz, yy, yz, zz = outer
    east, north, up = (
        _times(outer, _times(inner, (xx, xy, xz))),
        _times(outer, _times(inner, (xy, yy, yz))),
        _times(outer, _times(inner, (xz, yz, zz))),
    )
    return xx - east[0], xy - east[1], xz - east[2], yy - north[1], yz - north[2], zz - up[2]


@compiled_step
def _with_assumptions(matrix: Symmetric, height: Vector, lean: float) -> Symmetric:
    xx, xy, xz, yy, yz, zz = matrix
    return _plus_outer((xx + lean, xy, xz, yy + lean, yz, zz), height, 1.0)


@compiled_step
def _square_error_m2(fix: Fix, slots: Floats, with_biases: bool) -> tuple[Symmetric, bool]:
    """Return the mean square error with these weights, and whether there is a fix."""
    height, lean = (fix.height_per_m[0], fix.height_per_m[1], fix.height_per_m[2]), fix.centroid_weight
    mean, heard = _weighted_mean(fix.direction, slots)
    information, unreal, pull = _sums_over_links(fix.direction, slots, mean)
    if not with_biases:
        unreal, pull = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    covariance_m2 = _inverse(_with_assumptions(information, height, lean))
    # The assumed height and the centroid are no noise: each is wrong by a known amount.
    noise_m2 = _less_between(covariance_m2, _with_assumptions(unreal, height, lean))
    east = lean * fix.to_centroid_m[0] + height[0] * fix.height_deviations - pull[0]
    north = lean * fix.to_centroid_m[1] + height[1] * fix.height_deviations - pull[1]
    bias_m = _times(covariance_m2, (east, north, height[2] * fix.height_deviations - pull[2]))
    xx, _, _, yy, _, zz = covariance_m2
    is_fix = heard + (height[2] > 0) >= 4 and min(xx, yy, zz) > 0 and xx + yy + zz < USELESS_M**2
    return _plus_outer(noise_m2, bias_m, 1.0), is_fix


@compiled_step
def _fill_shares(link: Any, sample: LinkDraws, slot: int, los_probability: float, shares: Floats) -> None:
    """Fill in the share of a link's median SNR that shadowing, walls and interference leave in each draw."""
    los_db, nlos_db, wall_db = link["los_shadowing_db"], link["nlos_shadowing_db"], link["wall_db"]
    interference_snr, spread = np.float32(link["interference_snr"]), link["interference_spread"]
    sight, shadowing, interference = sample.sight[slot], sample.shadowing[slot], sample.interference[slot]
    for draw in range(len(sight)):
        nepers = shadowing[draw] * (los_db if sight[draw] < los_probability else nlos_db) + sample.wall[draw] * wall_db
        shares[draw] = exponential(np.float32(nepers))
    if interference_snr:
        for draw in range(len(sight)):
            shares[draw] /= np.float32(1) + interference_snr * exponential(np.float32(spread * interference[draw]))


@compiled_step
def _fill_levels(link: Any, laws: RangingLaws, sight: Floats, shares: Floats, levels: Ints) -> None:
    """Fill in each draw's index among the SNRs of the link trials."""
    los, nlos = np.float32(link["los_snr"] / laws.lowest_snr), np.float32(link["nlos_snr"] / laws.lowest_snr)
    los_probability, highest = link["los_probability"], np.float32(laws.strata.shape[1] - 1)
    if not highest:
        return
    for draw in range(len(sight)):
        over_lowest = max(shares[draw] * (los if sight[draw] < los_probability else nlos), np.float32(1))
        levels[draw] = np.int32(min(_LEVELS_PER_NEPER * logarithm(over_lowest) + np.float32(0.5), highest))


@compiled_step
def _mean_snr(link: Any) -> float:
    return float(link["nlos_snr"] + link["los_probability"] * (link["los_snr"] - link["nlos_snr"]))


@compiled_step
def _stated_m2(link: Any) -> float:
    """Return the estimator's variance for all that no fade changes."""
    return float(link["steady_m2"] + link["late_m2"] + link["lasting_m2"] + link["overstated_m2"])


@compiled_step
def _weigh_instants(link: Any, laws: RangingLaws, sample: LinkDraws, slot: int, buffers: _Buffers) -> None:
    _fill_shares(link, sample, slot, link["los_probability"], buffers.shares)
    _fill_levels(link, laws, sample.sight[slot], buffers.shares, buffers.levels)
    in_the_clear = SCATTERED if link["blocked"] else DIRECT
    kinds = (SCATTERED, in_the_clear) if link["airborne"] else (ON_GROUND, ON_GROUND)
    snrs, mean_snr, stated_m2 = (link["nlos_snr"], link["los_snr"]), _mean_snr(link), _stated_m2(link)
    least_direct_snr, bias_m, overstated_m2 = link["least_direct_snr"], link["bias_m"], link["overstated_m2"]
    los_probability, is_steady = link["los_probability"], link["airborne"] and not laws.air_changes
    for draw in range(sample.sight.shape[1]):
        in_sight = int(sample.sight[slot, draw] < los_probability)
        kind, snr = kinds[in_sight], buffers.shares[draw] * snrs[in_sight]
        kind = DIRECT_TAKEN_FOR_SCATTERED if kind == DIRECT and snr < least_direct_snr else kind
        stratum = laws.strata[kind, buffers.levels[draw], sample.fade[slot, draw]]
        snr = buffers.shares[draw] * mean_snr if is_steady else snr * stratum[POWER]
        is_heard = snr >= laws.heard_snr and stratum[STATED_M2] < math.inf
        row = buffers.slots[draw, slot]
        row[_WEIGHT] = snr / (laws.thermal_m2 + snr * (stratum[STATED_M2] + stated_m2)) if is_heard else 0.0
        row[_BIAS] = stratum[BIAS_M] + bias_m
        row[_UNREAL] = stratum[STATED_M2] - stratum[TRUE_M2] + overstated_m2 if is_heard else 0.0


@compiled_step
def _usual_air_weight(link: Any, laws: RangingLaws, usual_m2: float, share: float) -> float:
    """Return the link budget's weight, with the thermal noise of this realisation."""
    snr = _mean_snr(link)
    if not (link["los_shadowing_db"] or link["wall_db"]):
        return 1 / usual_m2
    return 1 / (usual_m2 + laws.thermal_m2 / snr * (1 / share - 1)) if share * snr >= 2 * laws.heard_snr else 0.0


@compiled_step
def _usual_ground_weight(link: Any, laws: RangingLaws, snr: float, level: int) -> float:
    other_m2 = laws.usual_multipath_m2[level] + _stated_m2(link)
    return (
        float(1 / (laws.thermal_m2 / (_TYPICAL_FADE * snr) + other_m2)) if _DEEP_FADE * snr >= laws.heard_snr else 0.0
    )


@compiled_step
def _weigh_realisations(
    link: Any, usual_m2: float, laws: RangingLaws, sample: LinkDraws, slot: int, buffers: _Buffers
) -> None:
    """Fill in a link's weight and bias in each realisation, with its fades at their usual level."""
    los_probability = 1.0 if link["airborne"] else link["los_probability"]
    _fill_shares(link, sample, slot, los_probability, buffers.shares)
    _fill_levels(link, laws, sample.sight[slot], buffers.shares, buffers.levels)
    for draw in range(sample.sight.shape[1]):
        in_sight, row = sample.sight[slot, draw] < los_probability, buffers.slots[draw, slot]
        if link["airborne"]:
            row[_WEIGHT] = _usual_air_weight(link, laws, usual_m2 + link["overstated_m2"], buffers.shares[draw])
        else:
            snr = buffers.shares[draw] * (link["los_snr"] if in_sight else link["nlos_snr"])
            row[_WEIGHT] = _usual_ground_weight(link, laws, snr, buffers.levels[draw])
        row[_BIAS] = (0.0 if in_sight else sample.late_m[slot, draw]) - link["late_m"]
        row[_BIAS] += sample.lasting[slot, draw] * math.sqrt(link["lasting_m2"]) + link["bias_m"]
        row[_UNREAL] = link["late_m2"] + link["lasting_m2"] + link["overstated_m2"]


@compiled
def sample_errors(
    fixes: Fix,
    laws: RangingLaws,
    instants: LinkDraws,
    realisations: LinkDraws,
    first: int,
    end: int,
    sums_m2: Floats,
    found: Floats,
    by_realisation_m2: Floats,
) -> None:
    """Add up the square errors of the users from `first` to `end`.

    `sums_m2`, of shape (users, 6), gets their sum over the instants, and `found` the number of instants with a fix.
    `by_realisation_m2`, of shape (2, users, realisations), gets the horizontal and the vertical mean square error, or
    NaN for no fix.
    """
    slots, draws = instants.sight.shape
    buffers = _Buffers(np.zeros((draws, slots, 3)), np.zeros(draws, np.float32), np.zeros(draws, np.int32))
    for user in range(first, end):
        fix = Fix(
            fixes.direction[user],
            fixes.links[user],
            fixes.usual_m2[user],
            fixes.height_per_m[user],
            fixes.height_deviations[user],
            fixes.to_centroid_m[user],
            fixes.centroid_weight[user],
        )
        for slot in range(slots):
            _weigh_instants(fix.links[slot], laws, instants, slot, buffers)
        for draw in range(draws):
            square_m2, is_fix = _square_error_m2(fix, buffers.slots[draw], laws.with_biases)
            if is_fix:
                found[user] += 1
                for entry in range(6):
                    sums_m2[user, entry] += square_m2[entry]
        if not by_realisation_m2.size:
            continue
        for slot in range(slots):
            _weigh_realisations(fix.links[slot], fix.usual_m2[slot], laws, realisations, slot, buffers)
        for draw in range(by_realisation_m2.shape[2]):
            (xx, _, _, yy, _, zz), is_fix = _square_error_m2(fix, buffers.slots[draw], True)
            by_realisation_m2[0, user, draw] = abs(xx + yy) if is_fix else math.nan
            by_realisation_m2[1, user, draw] = abs(zz) if is_fix else math.nan
