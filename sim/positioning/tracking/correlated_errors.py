"""What errors that last add to a track's error. The filter takes each epoch's as new, and would average them away.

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
    """Of the ranges' variances."""
    median_m2 = math.inf
    for index in range(len(links)):
        lead = 0.0
        for other in range(len(links)):
            lead += links[other]["has_offset"] * (
                1 if links[other]["variance_m2"] <= links[index]["variance_m2"] else -1
            )
        if lead > 0 and links[index]["has_offset"]:
            median_m2 = min(median_m2, links[index]["variance_m2"])
    return median_m2


@compiled_step
def trust_in(links: Records, site: Site, step_s: float, agility: float) -> float:
    """The ranges' variance, over that of white noise with their power at the pace at which the target is followed.

    An error that drifts at this pace must not be taken for motion. One that lasts far longer is better followed
    than averaged, which would only add a lag to it.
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
def forget(track: Any) -> None:
    """Clear the correlated errors that a track has gathered, when it starts anew."""
    track["remembered"] = 0
    for row in range(AXES):
        for column in range(AXES):
            track["added_m2"][row, column] = track["lasting_m2"][row, column] = 0.0
            track["noise_m2"][row, column] = track["modes"][0]["covariance"][row, column]


@compiled_step
def _kept_share(links: Records) -> Rows:
    """The matrix by which the update multiplies the track's earlier error."""
    east, north, up = Vector(1.0, 0.0, 0.0), Vector(0.0, 1.0, 0.0), Vector(0.0, 0.0, 1.0)
    for index in range(len(links)):
        gain, unit = vector(links[index]["gain"]), vector(links[index]["unit"])
        east, north, up = moved(east, unit, -gain.x), moved(north, unit, -gain.y), moved(up, unit, -gain.z)
    return east, north, up


@compiled_step
def _place_of(track: Any, anchor: int) -> int:
    """Where an anchor's influence is kept. A new one takes the place of the weakest once there is no room."""
    for place in range(track["remembered"]):
        if track["anchor"][place] == anchor:
            return place
    chosen = int(track["remembered"])
    if chosen < REMEMBERED_ANCHORS:
        track["remembered"] += 1
    else:
        least_m2 = math.inf
        for place in range(REMEMBERED_ANCHORS):
            size_m2 = 0.0
            for source in range(SOURCES):
                size_m2 += dot(vector(track["influence_m"][place, source]), vector(track["influence_m"][place, source]))
            if size_m2 < least_m2 or not place:
                chosen, least_m2 = place, size_m2
    track["anchor"][chosen] = anchor
    for source in range(SOURCES):
        for axis in range(AXES):
            track["influence_m"][chosen, source, axis] = 0.0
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
        for place in range(track["remembered"]):
            before = vector(influence_m[place, source])
            for axis in range(AXES):  # The small term keeps what fades away from becoming slow subnormal numbers.
                influence_m[place, source, axis] = correlation * dot(kept[axis], before) + 1e-30
    _shrink(track["added_m2"], kept)
    _shrink(track["noise_m2"], kept)
    _shrink(track["lasting_m2"], kept)


@compiled_step
def account(track: Any, links: Records, site: Site, step_s: float, trust: float) -> None:
    """After an update with these links and their gains."""
    _age(track, _kept_share(links), site, step_s)
    for index in range(len(links)):
        link = links[index]
        gain, influence_m = vector(link["gain"]), track["influence_m"][_place_of(track, link["anchor"])]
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
