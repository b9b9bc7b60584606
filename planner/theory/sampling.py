"""The compiled part of a prediction: the first-order error of a weighted fix, over a sample of places and moments."""

import math
from typing import Any, NamedTuple

import numpy as np

from planner.theory.link_statistics import Statistics
from scenarios.arrays import Floats, Ints, compiled, compiled_step
from scenarios.ranging.trials import BIAS_M, LEVEL_STEP_DB, POWER, STATED_M2, TRUE_M2

USELESS_M = 500.0
"""A fix that is expected to be worse than this counts as failed."""
_TYPICAL_FADE, _DEEP_FADE = 0.7, 0.2
ON_GROUND, DIRECT, SCATTERED, DIRECT_TAKEN_FOR_SCATTERED = range(4)
_WEIGHT, _BIAS, _UNREAL = range(3)
"""Scratch rows by slot. The last is the part of a stated variance that is no noise: a bias, or mere caution."""


class Sample(NamedTuple):
    """Draws of shape (slots, draws)."""

    sight: Floats
    shadowing: Floats
    """In nepers for each decibel of deviation."""
    late_m: Floats
    interference: Floats
    """Standard normal."""
    fade: Ints
    """Its place among the strata."""
    lasting: Floats
    """Standard normal."""
    wall: Floats
    """As the shadowing, but of shape (draws,): a user has one wall for all their links."""


class Laws(NamedTuple):
    """What holds for every link."""

    thermal_m2: float
    """At an SNR of 1."""
    heard_snr: float
    lowest_snr: float
    strata: Floats
    """From the link trials, shape (kinds of link, levels from `lowest_snr` up, fades, fields)."""
    usual_multipath_m2: Floats
    """Of a ground link, by level."""
    air_changes: bool
    """Else an air link stays at its mean gain."""
    with_biases: bool
    """Else the estimator is told the trials' own figures, and leaves no mean error."""


class Fix(NamedTuple):
    """One user, or with an axis in front several."""

    direction: Floats
    """Shape (slots, 3)."""
    links: Statistics
    usual_m2: Floats
    """Each link's variance by the link budget."""
    height_per_m: Floats
    """0 where no height is assumed."""
    height_deviations: Any
    """By how many of its deviations the assumed height is wrong."""
    to_centroid_m: Floats
    """East and north, from the user to the middle of their anchors."""
    centroid_weight: Any
    """With which a least-squares fix leans that way. It matters only in the deepest fades, whose errors it caps."""


Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]
"""xx, xy, xz, yy, yz, zz."""


@compiled_step
def _times(matrix: Symmetric, vector: Vector) -> Vector:
    xx, xy, xz, yy, yz, zz = matrix
    x, y, z = vector
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@compiled_step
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


@compiled_step
def _centred(fix: Fix, slot: int, mean: Vector) -> Vector:
    return fix.direction[slot, 0] - mean[0], fix.direction[slot, 1] - mean[1], fix.direction[slot, 2] - mean[2]


@compiled_step
def _square_error_m2(fix: Fix, slots: Floats, with_biases: bool) -> tuple[Symmetric, bool]:
    """The mean square error with these weights, and whether there is a fix."""
    height = fix.height_per_m[0], fix.height_per_m[1], fix.height_per_m[2]
    heard = int(height[2] > 0)
    total = x = y = z = 0.0
    for slot in range(len(fix.links)):
        weight = slots[_WEIGHT, slot]
        heard += weight > 0
        total += weight
        x += weight * fix.direction[slot, 0]
        y += weight * fix.direction[slot, 1]
        z += weight * fix.direction[slot, 2]
    mean = x / total, y / total, z / total
    lean = fix.centroid_weight
    information = _plus_outer((lean, 0.0, 0.0, lean, 0.0, 0.0), height, 1.0)
    for slot in range(len(fix.links)):
        information = _plus_outer(information, _centred(fix, slot, mean), slots[_WEIGHT, slot])
    covariance_m2 = _inverse(information)
    # The assumed height and the centroid are no noise: each is wrong by a known amount.
    x, y, z = _times(covariance_m2, height)
    square_m2 = _plus_outer(covariance_m2, (x, y, z), -1.0)
    square_m2 = _plus_outer(square_m2, _times(covariance_m2, (1.0, 0.0, 0.0)), -lean)
    square_m2 = _plus_outer(square_m2, _times(covariance_m2, (0.0, 1.0, 0.0)), -lean)
    east, north, up = _times(covariance_m2, (lean * fix.to_centroid_m[0], lean * fix.to_centroid_m[1], 0.0))
    x, y, z = east + x * fix.height_deviations, north + y * fix.height_deviations, up + z * fix.height_deviations
    for slot in range(len(fix.links) if with_biases else 0):
        weight, bias_m = slots[_WEIGHT, slot], slots[_BIAS, slot]
        east, north, up = _times(covariance_m2, _centred(fix, slot, mean))
        square_m2 = _plus_outer(square_m2, (east, north, up), -weight * weight * slots[_UNREAL, slot])
        x, y, z = x - weight * bias_m * east, y - weight * bias_m * north, z - weight * bias_m * up
    xx, _, _, yy, _, zz = covariance_m2
    return _plus_outer(square_m2, (x, y, z), 1.0), heard >= 4 and min(xx, yy, zz) > 0 and xx + yy + zz < USELESS_M**2


@compiled_step
def _left_by_interference(link: Any, sample: Sample, slot: int, draw: int) -> float:
    if not link["interference_snr"]:
        return 1.0
    return float(
        1 / (1 + link["interference_snr"] * math.exp(link["interference_spread"] * sample.interference[slot, draw]))
    )


@compiled_step
def _local_share(link: Any, sample: Sample, slot: int, draw: int, in_sight: bool) -> float:
    """Of a link's median SNR: what its shadowing, the walls and the interference leave."""
    share = _left_by_interference(link, sample, slot, draw)
    if link["nlos_shadowing_db"] or link["wall_db"]:
        shadowing_db = link["los_shadowing_db"] if in_sight else link["nlos_shadowing_db"]
        share *= math.exp(sample.shadowing[slot, draw] * shadowing_db + sample.wall[draw] * link["wall_db"])
    return share


@compiled_step
def _mean_snr(link: Any) -> float:
    return float(link["nlos_snr"] + link["los_probability"] * (link["los_snr"] - link["nlos_snr"]))


@compiled_step
def _stated_m2(link: Any) -> float:
    """The estimator's variance for all that no fade changes."""
    return float(link["steady_m2"] + link["late_m2"] + link["lasting_m2"] + link["overstated_m2"])


@compiled_step
def _level(laws: Laws, snr: float) -> int:
    highest = laws.strata.shape[1] - 1
    return min(round(10 / LEVEL_STEP_DB * math.log10(max(snr / laws.lowest_snr, 1.0))), highest) if highest else 0


@compiled_step
def _weigh_a_moment(fix: Fix, laws: Laws, sample: Sample, draw: int, slots: Floats) -> None:
    for slot in range(len(fix.links)):
        link = fix.links[slot]
        in_sight = sample.sight[slot, draw] < link["los_probability"]
        kind = (DIRECT if in_sight and not link["blocked"] else SCATTERED) if link["airborne"] else ON_GROUND
        share = _local_share(link, sample, slot, draw, in_sight)
        snr = share * (link["los_snr"] if in_sight else link["nlos_snr"])
        kind = DIRECT_TAKEN_FOR_SCATTERED if kind == DIRECT and snr < link["least_direct_snr"] else kind
        stratum = laws.strata[kind, _level(laws, snr), sample.fade[slot, draw]]
        snr = share * _mean_snr(link) if link["airborne"] and not laws.air_changes else snr * stratum[POWER]
        is_heard = snr >= laws.heard_snr and stratum[STATED_M2] < math.inf
        other_m2 = stratum[STATED_M2] + _stated_m2(link)
        slots[_WEIGHT, slot] = snr / (laws.thermal_m2 + snr * other_m2) if is_heard else 0.0
        slots[_BIAS, slot] = stratum[BIAS_M] + link["bias_m"]
        slots[_UNREAL, slot] = stratum[STATED_M2] - stratum[TRUE_M2] + link["overstated_m2"] if is_heard else 0.0


@compiled_step
def _usual_air_weight(link: Any, laws: Laws, usual_m2: float, share: float) -> float:
    """The link budget's, with the noise that belongs to the place."""
    snr = _mean_snr(link)
    if not (link["los_shadowing_db"] or link["wall_db"]):
        return 1 / usual_m2
    return 1 / (usual_m2 + laws.thermal_m2 / snr * (1 / share - 1)) if share * snr >= 2 * laws.heard_snr else 0.0


@compiled_step
def _usual_ground_weight(link: Any, laws: Laws, snr: float) -> float:
    other_m2 = laws.usual_multipath_m2[_level(laws, snr)] + _stated_m2(link)
    return (
        float(1 / (laws.thermal_m2 / (_TYPICAL_FADE * snr) + other_m2)) if _DEEP_FADE * snr >= laws.heard_snr else 0.0
    )


@compiled_step
def _weigh_a_place(fix: Fix, laws: Laws, sample: Sample, draw: int, slots: Floats) -> None:
    """Fades are left at their usual level."""
    for slot in range(len(fix.links)):
        link = fix.links[slot]
        in_sight = link["airborne"] or sample.sight[slot, draw] < link["los_probability"]
        share = _local_share(link, sample, slot, draw, in_sight)
        if link["airborne"]:
            slots[_WEIGHT, slot] = _usual_air_weight(link, laws, fix.usual_m2[slot] + link["overstated_m2"], share)
        else:
            snr = share * (link["los_snr"] if in_sight else link["nlos_snr"])
            slots[_WEIGHT, slot] = _usual_ground_weight(link, laws, snr)
        slots[_BIAS, slot] = (0.0 if in_sight else sample.late_m[slot, draw]) - link["late_m"]
        slots[_BIAS, slot] += sample.lasting[slot, draw] * math.sqrt(link["lasting_m2"]) + link["bias_m"]
        slots[_UNREAL, slot] = link["late_m2"] + link["lasting_m2"] + link["overstated_m2"]


@compiled
def sample_errors(
    fixes: Fix,
    laws: Laws,
    moments: Sample,
    places: Sample,
    first: int,
    end: int,
    sums_m2: Floats,
    found: Floats,
    at_places_m2: Floats,
) -> None:
    """For some users: the sum of the moments' square errors, shape (users, 6), and how many moments gave a fix.

    `at_places_m2`, shape (2, users, places), gets the horizontal and vertical mean square error; NaN for no fix.
    """
    slots = np.zeros((3, fixes.links.shape[1]))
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
        for draw in range(moments.sight.shape[1]):
            _weigh_a_moment(fix, laws, moments, draw, slots)
            square_m2, is_fix = _square_error_m2(fix, slots, laws.with_biases)
            found[user] += is_fix
            for entry in range(6 if is_fix else 0):
                sums_m2[user, entry] += square_m2[entry]
        for draw in range(at_places_m2.shape[2]):
            _weigh_a_place(fix, laws, places, draw, slots)
            (xx, _, _, yy, _, zz), is_fix = _square_error_m2(fix, slots, True)
            at_places_m2[0, user, draw] = abs(xx + yy) if is_fix else math.nan
            at_places_m2[1, user, draw] = abs(zz) if is_fix else math.nan
