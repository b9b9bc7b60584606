"""This module holds the steps of one epoch, in order, and the loop over tracks."""

import math
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints, compiled_step, compiled_with
from scenarios.terrain.surface import Surface
from sim.positioning.kernel.algebra import moved, position_block, times, vector
from sim.positioning.kernel.values import INCONSISTENT, NO_HEIGHT, Records, Vector
from sim.positioning.tracking.correlated_errors import precision_factor, update_consider_covariances
from sim.positioning.tracking.initiation import gate_against_fix, start_track
from sim.positioning.tracking.motion import predict, stated_chances
from sim.positioning.tracking.stated_error import write_estimate
from sim.positioning.tracking.update import update
from sim.positioning.tracking.values import (
    AXES,
    EAST,
    HEIGHT,
    HEIGHT_KEY,
    MODE,
    MODES,
    NORTH,
    SOURCES,
    STATE,
    TRACKED_LINK,
    Epochs,
    Results,
    Site,
)

# The more outliers a track has seen of late, the readier it is to take a range for one.
_PRIOR_OUTLIERS, _PRIOR_RANGES, _RECENT_RANGES, _LEAST_LIMIT = 0.3, 10.0, 5000.0, 7.0


class _TrackerScratch(NamedTuple):
    """Each epoch overwrites these arrays."""

    links: Records
    predicted: Records
    gains: Floats
    deviances: Floats


@compiled_step
def _gather(epochs: Epochs, row: int, site: Site, links: Records) -> int:
    """Copy the ranges that were heard and any assumed height, and count them; 0 if they are of no use."""
    if epochs.outcome[row] == INCONSISTENT:
        return 0
    count = 0
    for slot in range(epochs.range_m.shape[1]):
        if abs(epochs.range_m[row, slot]) < math.inf and epochs.variance_m2[row, slot] < math.inf:
            link = links[count]
            link["anchor"], link["has_offset"] = epochs.anchor[row, slot], 1.0
            link["x"], link["y"], link["z"] = vector(epochs.anchor_m[row, slot])
            link["range_m"], link["variance_m2"] = epochs.range_m[row, slot], epochs.variance_m2[row, slot]
            for source in range(SOURCES):
                link["source_m"][source] = math.sqrt(epochs.correlated_m2[row, slot, source])
            count += 1
    if count + site.two_way < 2:
        return 0
    if site.assumed_variance_m2 == math.inf:
        return count
    link = links[count]
    link["anchor"], link["has_offset"] = HEIGHT_KEY, 0.0
    link["range_m"], link["variance_m2"] = site.assumed_m, site.assumed_variance_m2
    for source in range(SOURCES):
        link["source_m"][source] = math.sqrt(site.assumed_variance_m2) if source == SOURCES - 1 else 0.0
    return count + 1


@compiled_step
def _hold_within(mode: Any, axis: int, low_m: float, high_m: float) -> None:
    """Move a mode that is out of bounds to the likeliest state on them."""
    mean, covariance = mode["mean"], mode["covariance"]
    back_m = min(max(mean[axis], low_m), high_m) - mean[axis]
    if back_m:
        for row in range(STATE):
            mean[row] += back_m * covariance[row, axis] / covariance[axis, axis]


@compiled_step
def _outliers(links: Records) -> int:
    count = 0
    for index in range(len(links)):
        count += links[index]["is_outlier"]
    return count


@compiled_step
def _update_modes(track: Any, links: Records, site: Site, trust: float, scratch: _TrackerScratch) -> None:
    """Update each mode, weigh them, and set the links' gains."""
    modes, least = track["modes"], math.inf
    limit = max(
        2 - 2 * math.log((track["outliers"] + _PRIOR_OUTLIERS) / (track["ranges"] + _PRIOR_RANGES)), _LEAST_LIMIT
    )
    outliers = 0
    for number in range(MODES):
        mode = modes[number]
        scratch.deviances[number] = update(links, site, trust, limit, scratch.predicted[number], mode)
        scratch.deviances[number] -= 2 * math.log(scratch.predicted[number]["chance"])
        if scratch.deviances[number] < least:
            least, outliers = scratch.deviances[number], _outliers(links)
        covariance = position_block(mode["covariance"])
        for index in range(len(links)):
            gain = times(covariance, vector(links[index]["centred"]))
            for axis in range(AXES):
                scratch.gains[number, index, axis] = gain[axis] * links[index]["weight"]
        _hold_within(mode, EAST, site.box.west_m, site.box.east_m)
        _hold_within(mode, NORTH, site.box.south_m, site.box.north_m)
        _hold_within(mode, HEIGHT, site.low_m, site.high_m)
    track["ranges"] = track["ranges"] * (1 - len(links) / _RECENT_RANGES) + len(links)
    track["outliers"] = track["outliers"] * (1 - len(links) / _RECENT_RANGES) + outliers + 1e-30
    total = 0.0
    for number in range(MODES):
        modes[number]["chance"] = math.exp(max(least - scratch.deviances[number], -200.0) / 2)
        total += modes[number]["chance"]
    for number in range(MODES):
        modes[number]["chance"] /= total
    chances = stated_chances(modes)
    for index in range(len(links)):
        gain = Vector(0.0, 0.0, 0.0)
        for number in range(MODES):
            gain = moved(gain, vector(scratch.gains[number, index]), chances[number])
        links[index]["gain"][0], links[index]["gain"][1], links[index]["gain"][2] = gain


@compiled_step
def _copy(modes: Records, into: Records) -> None:
    """Copy modes value by value, as assigning whole records takes seconds longer to compile."""
    for number in range(len(into)):
        into[number]["chance"] = modes[number]["chance"]
        for row in range(STATE):
            into[number]["mean"][row] = modes[number]["mean"][row]
            for column in range(STATE):
                into[number]["covariance"][row, column] = modes[number]["covariance"][row, column]


@compiled_step
def _step(track: Any, links: Records, step_s: float, site: Site, scratch: _TrackerScratch, forecast: Records) -> None:
    predict(track, step_s, site.climb, scratch.predicted)
    if track["started"]:
        _copy(scratch.predicted, forecast)
    trust = 1.0
    if len(links):
        trust = precision_factor(links, site, step_s, track["agility"])
        _update_modes(track, links, site, trust, scratch)
    else:
        _copy(scratch.predicted, track["modes"])
    update_consider_covariances(track, links, site, step_s, trust)
    track["started"] = 1


@compiled_step
def _advance(track: Any, epochs: Epochs, row: int, site: Site, scratch: _TrackerScratch, results: Results) -> None:
    time_s, fix, outcome = epochs.time_s[row], epochs.fix[row], epochs.outcome[row]
    links = scratch.links[: _gather(epochs, row, site, scratch.links)]
    has_fix = outcome <= NO_HEIGHT and fix["xx"] > 0
    step_s = abs(time_s - track["time_s"])
    track["time_s"] = time_s
    for _ in range(2):  # A track that the single fixes have left starts anew at once.
        is_new = not track["started"]
        if is_new and not has_fix:
            return
        if is_new:
            start_track(track, fix, outcome, site)
        _step(track, links, 0.0 if is_new else step_s, site, scratch, results.forecast[row])
        if has_fix and not is_new:
            gate_against_fix(track, fix, outcome, site, step_s)
        if track["started"]:
            write_estimate(track, site, results.points[row], results.moments[row])
            return


@compiled_with(times, precision_factor, predict, start_track, write_estimate, update, Epochs, Vector, Surface)
def follow(
    tracks: Records, chosen: Ints, starts: Ints, order: Ints, epochs: Epochs, site: Site, results: Results
) -> None:
    """Advance the n-th chosen track through the rows `order[starts[n] : starts[n + 1]]`."""
    slots = epochs.range_m.shape[1] + 1
    scratch = _TrackerScratch(
        np.zeros(slots, TRACKED_LINK), np.zeros(MODES, MODE), np.zeros((MODES, slots, AXES)), np.zeros(MODES)
    )
    for number in range(len(chosen)):
        for index in range(starts[number], starts[number + 1]):
            _advance(tracks[chosen[number]], epochs, order[index], site, scratch, results)
