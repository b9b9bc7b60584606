"""These steps find what correlated errors add to a track's. The filter takes each epoch's as new, and averages them
away.

This is a consider analysis of the position alone: it follows how much of each anchor's error the track already holds,
and adds the covariance between that and the same error when it comes again.
"""

import math
from typing import Any

from scenarios.arrays import Floats, compiled_step
from sim.positioning.kernel.algebra import dot, moved, vector
from sim.positioning.kernel.values import Records, Vector
from sim.positioning.tracking.motion import ACCELERATION_M2_PER_S3
from sim.positioning.tracking.values import AXES, REMEMBERED_ANCHORS, SOURCES, TURNING, Site

_MOST_TRUST = 5.0
_BRISK_MPS = 3.0

Rows = tuple[Vector, Vector, Vector]


@compiled_step
def _median_m2(links: Records) -> float:
    """Return the median of the ranges' variances."""
    median_m2 = math.inf
    for index in range(len(links)):
        lead = 0.0
        for other in range(len(links)):
            is_lower = links[other]["variance_m2"] <= links[index]["variance_m2"]
            lead += links[other]["has_offset"] * (1 if is_lower else -1)
        if lead > 0 and links[index]["has_offset"]:
            median_m2 = min(median_m2, links[index]["variance_m2"])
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
        for index in range(len(links)):
            link = links[index]
            say = link["has_offset"] * min(link["variance_m2"], usual_m2)  # One that is near exact has none.
            share += say * link["source_m"][source] ** 2 / link["variance_m2"]
            total += say
        correlation = math.exp(-step_s / site.correlation_s[source])
        density = (1 - correlation**2) / ((1 - correlation) ** 2 + correlation * (step_s / pace_s) ** 2)
        power += share / total * (density - 1)
    return 1 / max(power, 1 / _MOST_TRUST)


@compiled_step
def clear_consider_covariances(track: Any) -> None:
    """Clear the correlated errors that a track has gathered, when it starts anew."""
    track["remembered"] = 0
    track["added_m2"][:] = track["lasting_m2"][:] = 0.0
    for row in range(AXES):
        for column in range(AXES):
            track["noise_m2"][row, column] = track["modes"][0]["covariance"][row, column]


@compiled_step
def _kept_share(links: Records) -> Rows:
    """Return the matrix by which the update multiplies the track's earlier error."""
    east, north, up = Vector(1.0, 0.0, 0.0), Vector(0.0, 1.0, 0.0), Vector(0.0, 0.0, 1.0)
    for index in range(len(links)):
        gain, unit = vector(links[index]["gain"]), vector(links[index]["unit"])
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
    for index in range(len(links)):
        link = links[index]
        gain, influence_m = vector(link["gain"]), track["influence_m"][_slot_of(track, link["anchor"])]
        shared, own_m2 = Vector(0.0, 0.0, 0.0), 0.0
        for source in range(SOURCES):
            shared = moved(shared, vector(influence_m[source]), link["source_m"][source])
            own_m2 += link["source_m"][source] ** 2
            for axis in range(AXES):
                influence_m[source, axis] += gain[axis] * link["source_m"][source]
        for row in range(AXES):
            for column in range(AXES):
                again_m2, square = shared[row] * gain[column] + gain[row] * shared[column], gain[row] * gain[column]
                # The filter has left a part of the variance out, by its trust.
                track["added_m2"][row, column] += again_m2 + square * link["variance_m2"] * (1 - 1 / trust)
                track["noise_m2"][row, column] += square * link["variance_m2"] / trust
                track["lasting_m2"][row, column] += link["has_offset"] * (again_m2 + square * own_m2)
