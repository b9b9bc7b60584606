"""An iterated Kalman update takes one epoch's ranges into one mode. An outlier gets the variance that it shows.

Further steps find what correlated errors add to a track's. The filter takes each epoch's as new, and averages them
away.

This is a consider analysis of the position alone: it follows how much of each anchor's error the track already holds,
and adds the covariance between that and the same error when it comes again.
"""

import math
from typing import Any, NamedTuple

from ilacsim.scenarios.algebra import (
    NO_VECTOR,
    Symmetric,
    Vector,
    dot,
    inverse,
    moved,
    plus_outer,
    position_block,
    put,
    times,
    vector,
)
from ilacsim.scenarios.arrays import Floats, compiled_step
from ilacsim.scenarios.model.terrain.surface import ground_m, ground_slope
from ilacsim.sim.positioning.kernel.values import Records
from ilacsim.sim.positioning.tracking.motion import (
    ACCELERATION_M2_PER_S3,
    AXES,
    HEIGHT,
    REMEMBERED_ANCHORS,
    SOURCES,
    TURNING,
    Site,
)

_EARLY_DEVIANCE = 3.0
"""A blocked path can only arrive late, so an early outlier is so much less likely."""
_MOST_LINEARISATIONS = 8
_KNOWN_OFFSET_PER_M2 = 1e30
_NEGLIGIBLE = 0.05
"""The iterations stop once the linearisation's error is under this share of a range's variance."""


class Posterior(NamedTuple):
    """This is the position's posterior, in the linear model at the point last evaluated."""

    position: Vector
    covariance: Symmetric
    offset_m: float
    total_weight: float
    deviance: float
    """This is −2 log likelihood, but for what all modes share."""


@compiled_step
def level_m(site: Site, east_m: float, north_m: float) -> float:
    """Return the elevation from which heights count."""
    return ground_m(site.surface, east_m, north_m) - site.earth_bend_per_m * (east_m * east_m + north_m * north_m)


@compiled_step
def vertical_m2(site: Site, variance_m2: float) -> float:
    """Return the state's variance of the height, or 0 where the height is known."""
    return variance_m2 if site.low_m < site.high_m else 0.0


@compiled_step
def _linearise(links: Records, site: Site, at: Vector, spread_m2: float, trust: float) -> float:
    """Linearise the ranges at a point, and return what a square metre of the position's spread costs.

    A range that bends within that spread is worth less.
    """
    elevation_m = at.z + level_m(site, at.x, at.y)
    east_slope, north_slope = ground_slope(site.surface, at.x, at.y)
    upward = site.low_m < site.high_m
    best = second = bend_per_m2 = 0.0
    for link in links:
        x, y, z, length_m, per_m = 0.0, 0.0, 1.0, at.z, 0.0
        if link["has_offset"]:
            x, y, z = moved(Vector(at.x, at.y, elevation_m), vector(link["anchor_m"]), -1.0)
            length_m = math.sqrt(x * x + y * y + z * z)
            per_m = 1 / (length_m + 1e-9)
            x, y, z = (x + z * east_slope) * per_m, (y + z * north_slope) * per_m, z * per_m
        put(link["unit"], Vector(x, y, z if upward else 0.0))
        link["excess_m"] = link["range_m"] - length_m
        link["weight"] = weight = 1 / (link["variance_m2"] / trust + (spread_m2 * per_m) ** 2 / 4)
        link["is_outlier"] = 0
        bend_per_m2 = max(bend_per_m2, per_m * per_m / 4)
        second, best = max(second, min(best, weight * link["has_offset"])), max(best, weight * link["has_offset"])
    return bend_per_m2 * (best if site.two_way else second)  # Or else the best range only sets the offset.


@compiled_step
def _solve(links: Records, site: Site, at: Vector, prior: Vector, prior_information: Symmetric) -> Posterior:
    total, mean_m = _KNOWN_OFFSET_PER_M2 if site.two_way else 0.0, 0.0
    mean = NO_VECTOR
    for link in links:
        weight = link["weight"] * link["has_offset"]
        total += weight
        mean_m += weight * link["excess_m"]
        mean = moved(mean, vector(link["unit"]), weight)
    mean_m /= total
    to_prior = moved(prior, at, -1.0)
    information, gradient = prior_information, times(prior_information, to_prior)
    cost = dot(gradient, to_prior)
    for link in links:
        centred = moved(vector(link["unit"]), mean, -link["has_offset"] / total)
        put(link["centred"], centred)
        residual_m = link["excess_m"] - link["has_offset"] * mean_m
        information = plus_outer(information, centred, link["weight"])
        gradient = moved(gradient, centred, link["weight"] * residual_m)
        cost += link["weight"] * residual_m * residual_m
    covariance, determinant = inverse(information)
    step = times(covariance, gradient)
    deviance = cost - dot(step, gradient) + math.log(determinant * total)
    return Posterior(moved(at, step, 1.0), covariance, mean_m, total, deviance)


@compiled_step
def _downweight_worst_outlier(
    links: Records, at: Vector, found: Posterior, trust: float, limit: float
) -> tuple[bool, float]:
    """Lower the weight of the worst outlier, if any. Return whether there was one, and what it adds to the deviance."""
    step = moved(found.position, at, -1.0)
    worst, worst_excess, worst_square, worst_m2 = -1, 1.0, 0.0, 0.0
    for index, link in enumerate(links):
        centred, weight = vector(link["centred"]), link["weight"]
        residual_m = link["excess_m"] - found.offset_m - dot(centred, step)
        free = 1 - weight / found.total_weight - weight * dot(centred, times(found.covariance, centred))
        square = weight * residual_m * residual_m / max(free, 1e-6)
        excess = square / (max(trust, 1.0) * (limit + _EARLY_DEVIANCE if residual_m < 0 else limit))
        if excess > worst_excess and link["has_offset"] and not link["is_outlier"]:
            worst, worst_excess, worst_square, worst_m2 = index, excess, square, 1 / (weight * max(free, 1e-6))
    if worst < 0:
        return False, 0.0
    link = links[worst]
    growth = 1 + link["weight"] * worst_m2 * (worst_square / 2 - 1)
    link["weight"] /= growth
    link["is_outlier"] = 1
    threshold = worst_square / worst_excess  # At which an outlier is as likely as a sound range.
    return True, math.log(growth) + threshold - 2 - math.log(threshold / 2) + math.log(worst_excess)


@compiled_step
def _condition(prior: Any, information: Symmetric, found: Posterior, into: Any) -> None:
    """Write the updated state into `into`. The velocity follows the position, by its regression on it."""
    mean, covariance = prior["mean"], prior["covariance"]
    step = moved(found.position, vector(mean), -1.0)
    xx, xy, xz, yy, yz, zz = found.covariance
    rows = Vector(xx, xy, xz), Vector(xy, yy, yz), Vector(xz, yz, zz)
    for axis in range(AXES):
        speed = AXES + axis
        regression = times(information, vector(covariance[speed]))
        with_position = times(found.covariance, regression)
        lost = moved(vector(covariance[speed]), with_position, -1.0)
        into["mean"][axis] = found.position[axis]
        into["mean"][speed] = mean[speed] + dot(regression, step)
        explained = times(information, lost)
        for other in range(AXES):
            into["covariance"][axis, other] = rows[axis][other]
            into["covariance"][speed, other] = into["covariance"][other, speed] = with_position[other]
            known_m2 = dot(explained, vector(covariance[AXES + other]))
            into["covariance"][speed, AXES + other] = covariance[speed, AXES + other] - known_m2


@compiled_step
def update(links: Records, site: Site, trust: float, limit: float, prior: Any, into: Any) -> float:
    """Write the updated mode into `into`, and return its deviance, which is −2 log likelihood.

    The ranges count as `trust` times as precise as they are. One whose χ² is over `limit` is an outlier.
    """
    start = at = vector(prior["mean"])
    information, determinant = inverse(position_block(prior["covariance"]))
    found = Posterior(at, information, 0.0, 0.0, 0.0)
    spread_m2 = penalty = 0.0
    for _ in range(_MOST_LINEARISATIONS):
        cost_per_m4 = _linearise(links, site, at, spread_m2, trust)
        penalty, again = 0.0, True
        while again:
            found = _solve(links, site, at, start, information)
            again, added = _downweight_worst_outlier(links, at, found, trust, limit)
            penalty += added
        step, assumed_m2 = moved(found.position, at, -1.0), spread_m2
        spread_m2 = found.covariance.xx + found.covariance.yy + vertical_m2(site, found.covariance.zz)
        if (dot(step, step) + abs(spread_m2 - assumed_m2)) ** 2 * cost_per_m4 < _NEGLIGIBLE:
            break
        at = found.position
    if at != start:
        for link in links:  # What the bends took from the weights. A doubted range has paid already.
            penalty -= 0.0 if link["is_outlier"] else math.log(link["weight"] * link["variance_m2"] / trust)
    if site.assumed_variance_m2 < math.inf:  # An assumption that is repeated is no evidence of standing still.
        height_m2 = vertical_m2(site, prior["covariance"][HEIGHT, HEIGHT]) + site.assumed_variance_m2 / trust
        penalty -= math.log(height_m2) + (start.z - site.assumed_m) ** 2 / height_m2
    _condition(prior, information, found, into)
    return found.deviance + penalty + math.log(determinant)


_MOST_TRUST = 5.0
_BRISK_MPS = 3.0

Rows = tuple[Vector, Vector, Vector]


@compiled_step
def _median_m2(links: Records) -> float:
    """Return the median of the ranges' variances."""
    median_m2 = math.inf
    for link in links:
        lead = 0.0
        for other in links:
            is_lower = other["variance_m2"] <= link["variance_m2"]
            lead += other["has_offset"] * (1 if is_lower else -1)
        if lead > 0 and link["has_offset"]:
            median_m2 = min(median_m2, link["variance_m2"])
    return median_m2


@compiled_step
def precision_factor(links: Records, site: Site, step_s: float, agility: float) -> float:
    """Return the ranges' variance over that of white noise with their power at the pace of the tracking.

    An error that drifts at this pace must not be taken for motion. One that lasts far longer is better followed than
    averaged, which would only add a lag to it.
    """
    usual_m2, step_s = _median_m2(links), max(step_s, 1e-6)
    turning_s = math.sqrt(math.sqrt(usual_m2 * step_s / ACCELERATION_M2_PER_S3[TURNING]) / agility)
    pace_s = max(step_s, math.sqrt(usual_m2) / (_BRISK_MPS * agility), turning_s)
    power = 1.0
    for source in range(SOURCES):
        share = total = 0.0
        for link in links:
            say = link["has_offset"] * min(link["variance_m2"], usual_m2)  # One that is near exact has none.
            share += say * link["source_m"][source] ** 2 / link["variance_m2"]
            total += say
        correlation = math.exp(-step_s / site.correlation_s[source])
        density = (1 - correlation**2) / ((1 - correlation) ** 2 + correlation * (step_s / pace_s) ** 2)
        power += share / total * (density - 1)
    return 1 / max(power, 1 / _MOST_TRUST)


@compiled_step
def _kept_share(links: Records) -> Rows:
    """Return the matrix by which the update multiplies the track's earlier error."""
    east, north, up = Vector(1.0, 0.0, 0.0), Vector(0.0, 1.0, 0.0), Vector(0.0, 0.0, 1.0)
    for link in links:
        gain, unit = vector(link["gain"]), vector(link["unit"])
        east, north, up = moved(east, unit, -gain.x), moved(north, unit, -gain.y), moved(up, unit, -gain.z)
    return east, north, up


@compiled_step
def _slot_of(track: Any, anchor: int) -> int:
    """Return the slot that keeps an anchor's influence. A new anchor replaces the weakest once there is no room."""
    for slot in range(track["remembered"]):
        if track["anchor"][slot] == anchor:
            return slot
    chosen = int(track["remembered"])
    if chosen < REMEMBERED_ANCHORS:
        track["remembered"] += 1
    else:
        least_m2 = math.inf
        for slot in range(REMEMBERED_ANCHORS):
            size_m2 = 0.0
            for source in range(SOURCES):
                size_m2 += dot(vector(track["influence_m"][slot, source]), vector(track["influence_m"][slot, source]))
            if size_m2 < least_m2 or not slot:
                chosen, least_m2 = slot, size_m2
    track["anchor"][chosen] = anchor
    track["influence_m"][chosen] = 0.0
    return chosen


@compiled_step
def _shrink(covariance_m2: Floats, kept: Rows) -> None:
    east, north, up = vector(covariance_m2[0]), vector(covariance_m2[1]), vector(covariance_m2[2])
    for row in range(AXES):
        half = Vector(dot(kept[row], east), dot(kept[row], north), dot(kept[row], up))
        for column in range(AXES):
            covariance_m2[row, column] = dot(half, kept[column]) + 1e-60


@compiled_step
def _age(track: Any, kept: Rows, site: Site, step_s: float) -> None:
    influence_m = track["influence_m"]
    for source in range(SOURCES):
        correlation = math.exp(-step_s / site.correlation_s[source])
        for slot in range(track["remembered"]):
            before = vector(influence_m[slot, source])
            for axis in range(AXES):  # The small term keeps what fades away from becoming slow subnormal numbers.
                influence_m[slot, source, axis] = correlation * dot(kept[axis], before) + 1e-30
    _shrink(track["added_m2"], kept)
    _shrink(track["noise_m2"], kept)
    _shrink(track["lasting_m2"], kept)


@compiled_step
def update_consider_covariances(track: Any, links: Records, site: Site, step_s: float, trust: float) -> None:
    """Update the track's consider covariances, after a Kalman update with these links and their gains."""
    _age(track, _kept_share(links), site, step_s)
    for link in links:
        gain, influence_m = vector(link["gain"]), track["influence_m"][_slot_of(track, link["anchor"])]
        shared, own_m2 = Vector(0.0, 0.0, 0.0), 0.0
        for source in range(SOURCES):
            shared = moved(shared, vector(influence_m[source]), link["source_m"][source])
            own_m2 += link["source_m"][source] ** 2
            put(influence_m[source], moved(vector(influence_m[source]), gain, link["source_m"][source]))
        for row in range(AXES):
            for column in range(AXES):
                again_m2, square = shared[row] * gain[column] + gain[row] * shared[column], gain[row] * gain[column]
                # The filter has left a part of the variance out, by its trust.
                track["added_m2"][row, column] += again_m2 + square * link["variance_m2"] * (1 - 1 / trust)
                track["noise_m2"][row, column] += square * link["variance_m2"] / trust
                track["lasting_m2"][row, column] += link["has_offset"] * (again_m2 + square * own_m2)
