"""These steps start a track from a single fix, take it through an epoch, and state an error that covers the truth as
often as it claims to.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.algebra import Symmetric, Vector, moved, position_block, put, scaled, times, vector
from ilacsim.scenarios.arrays import Floats, Ints, compiled_step, compiled_with
from ilacsim.scenarios.model.terrain.surface import Surface
from ilacsim.sim.positioning.kernel.values import INCONSISTENT, NO_HEIGHT, TWO_ROOTS, HorizontalBounds, Records
from ilacsim.sim.positioning.tracking.motion import (
    AXES,
    EAST,
    HEIGHT,
    HEIGHT_KEY,
    MODE,
    MODES,
    MOMENTS,
    NORTH,
    SOURCES,
    STATE,
    STILL,
    TRACKED_LINK,
    Epochs,
    Results,
    Site,
    blend,
    initialise,
    predict,
    stated_chances,
)
from ilacsim.sim.positioning.tracking.update import (
    level_m,
    precision_factor,
    update,
    update_consider_covariances,
    vertical_m2,
)

ROUND_95, THIN_95 = 1.7308, 1.96
"""These are the radius that holds 95 %, over the RMSE, of a round and of a thin Gaussian error."""
_OVERSHOOT = 0.35
"""A filter that follows a velocity magnifies a slow error's variance, by up to 0.6 at its own pace."""
_REAL_WHEN_STILL = 0.5
"""The other modes leak into the still one like a random walk, whose filter states twice what a fixed target has."""
_SUDDEN_TURNS = 1.15
"""People turn at once, not by random acceleration, and so outrun a moving mode's variance by this much."""
_NEWTON_STEPS = 5


@compiled_step
def _horizontal_m2(covariance_m2: Floats) -> float:
    return float(covariance_m2[EAST, EAST] + covariance_m2[NORTH, NORTH])


@compiled_step
def _typical_m2(modes: Records, east_m: float, north_m: float, added_m2: float, noise_m2: float) -> float:
    """Return the variance of a Gaussian with the mixture's 95 % radius. An unlikely but wide mode hardly adds to it."""
    radius_m2 = 0.0
    chances = stated_chances(modes)
    for _ in range(_NEWTON_STEPS):
        beyond = falling = 0.0
        for number in range(MODES):
            mode = modes[number]
            square_m2 = _horizontal_m2(mode["covariance"])
            if number == STILL:
                square_m2 = min(max(_REAL_WHEN_STILL * square_m2, noise_m2), square_m2)
            else:
                square_m2 *= _SUDDEN_TURNS
            square_m2 += added_m2
            square_m2 += (mode["mean"][EAST] - east_m) ** 2 + (mode["mean"][NORTH] - north_m) ** 2
            share = chances[number] * (math.exp(max(-radius_m2 / square_m2, -50.0)) if radius_m2 else 1.0)
            beyond += share
            falling += share / square_m2
        radius_m2 += math.log(beyond / 0.05) * beyond / falling
        if beyond < 0.055:
            break
    return radius_m2 / ROUND_95**2


@compiled_step
def write_estimate(track: Any, whole: Any, site: Site, point: Any) -> None:
    """Fill in a track's point, and the two parts of the stated variance in the moments of its `whole` mixture."""
    modes, added_m2, mean, covariance_m2 = track["modes"], track["added_m2"], whole["mean"], whole["covariance"]
    east_m = min(max(mean[EAST], site.box.west_m), site.box.east_m)
    north_m = min(max(mean[NORTH], site.box.south_m), site.box.north_m)
    overshoot = 1 + _OVERSHOOT * (1 - modes[STILL]["chance"])
    lasting_m2 = overshoot * max(_horizontal_m2(added_m2), 0.0) + max(track["rival_m2"], track["missed_by_m2"]) / 2
    typical_m2 = _typical_m2(modes, east_m, north_m, lasting_m2, _horizontal_m2(track["noise_m2"]))
    xx = covariance_m2[EAST, EAST] + added_m2[EAST, EAST]
    xy = covariance_m2[EAST, NORTH] + added_m2[EAST, NORTH]
    yy = covariance_m2[NORTH, NORTH] + added_m2[NORTH, NORTH]
    thinness = min(((xx - yy) ** 2 + 4 * xy * xy) / (xx + yy) ** 2, 1.0)
    height_m2 = vertical_m2(site, covariance_m2[HEIGHT, HEIGHT] + abs(added_m2[HEIGHT, HEIGHT]))
    put(point["position_m"], Vector(east_m, north_m, mean[HEIGHT] + level_m(site, east_m, north_m)))
    point["error_m"], point["vertical_error_m"] = math.sqrt(typical_m2), math.sqrt(height_m2)
    point["error_95_m"] = point["error_m"] * (ROUND_95 + thinness * (THIN_95 - ROUND_95))
    point["east_mps"], point["north_mps"] = mean[AXES + EAST], mean[AXES + NORTH]
    point["lasting_m2"] = max(_horizontal_m2(track["lasting_m2"]), 0.0)
    whole["correlated_m2"], whole["white_m2"] = lasting_m2, max(typical_m2 - lasting_m2, 1e-3 * typical_m2)


_WIDENING = 4.0
"""A track starts with this many times the fix's variance, as its ranges are then used once more."""
_GATE_SIGMAS = 5.0
"""A single fix that lies more than this many standard deviations from the track is outside its gate."""
_MISSES, _MISSES_S = 3, 1.0
"""A track ends once so many fixes in a row have missed its gate, for so long. Fewer may be outliers."""
_GAP_S = 10.0


@compiled_step
def _height_m(fix: Any, site: Site) -> float:
    return float(min(max(fix["z"] - level_m(site, fix["x"], fix["y"]), site.low_m), site.high_m))


@compiled_step
def start_track(track: Any, fix: Any, outcome: int, site: Site) -> None:
    """Start a track at a single fix.

    If that is ambiguous, its rival stays in the stated error until a fix settles it.
    """
    xx, xy, yy = _WIDENING * fix["xx"], _WIDENING * fix["xy"], _WIDENING * fix["yy"]
    zz = _WIDENING * fix["zz"] if site.low_m < site.high_m else 1.0
    initialise(track, Vector(fix["x"], fix["y"], _height_m(fix, site)), Symmetric(xx, xy, 0.0, yy, 0.0, zz), site.climb)
    rival_m2 = (fix["rival_x"] - fix["x"]) ** 2 + (fix["rival_y"] - fix["y"]) ** 2
    track["rival_m2"] = rival_m2 if outcome == TWO_ROOTS else 0.0
    track["misses"], track["missed_by_m2"] = 0, 0.0


@compiled_step
def _count_miss(track: Any, apart_m2: float, step_s: float) -> None:
    track["first_miss_s"] = track["first_miss_s"] if track["misses"] else track["time_s"]
    track["misses"] += 1
    away_s = abs(track["time_s"] - track["first_miss_s"])
    if track["misses"] > 1 and away_s >= _MISSES_S / 2:
        track["missed_by_m2"] = apart_m2
    if (track["misses"] >= _MISSES and away_s >= _MISSES_S) or step_s > _GAP_S or not apart_m2 < math.inf:
        track["started"] = 0
        track["escaped_mps"] = math.sqrt(apart_m2) / (away_s + step_s) if apart_m2 < math.inf else 0.0


@compiled_step
def gate_against_fix(track: Any, whole: Any, fix: Any, outcome: int, site: Site, step_s: float) -> None:
    """Keep or settle a rival, and end a track that the fixes have left."""
    east_m, north_m, height_m = vector(whole["mean"])
    own_m2, added_m2 = _horizontal_m2(whole["covariance"]), max(_horizontal_m2(track["added_m2"]), 0.0)
    allowed_m2 = _GATE_SIGMAS**2 * (fix["xx"] + fix["yy"] + own_m2 + added_m2)
    apart_m2 = (fix["x"] - east_m) ** 2 + (fix["y"] - north_m) ** 2
    is_here = apart_m2 <= allowed_m2
    if outcome == TWO_ROOTS:
        rival_m2 = (fix["rival_x"] - east_m) ** 2 + (fix["rival_y"] - north_m) ** 2
        is_here |= rival_m2 <= allowed_m2
        if track["rival_m2"] or max(apart_m2, rival_m2) < allowed_m2:  # Where roots meet, a target may change sides.
            track["rival_m2"] = max(apart_m2, rival_m2)
    else:
        upward_m2 = allowed_m2 + _GATE_SIGMAS**2 * (fix["zz"] + whole["covariance"][HEIGHT, HEIGHT])
        is_here &= (_height_m(fix, site) - height_m) ** 2 <= upward_m2
        if is_here and apart_m2 < track["rival_m2"] / 4:
            track["rival_m2"] = 0.0
    if is_here:
        track["misses"], track["missed_by_m2"] = 0, 0.0
    else:
        _count_miss(track, apart_m2, step_s)


# The more outliers a track has seen of late, the readier it is to take a range for one.
_PRIOR_OUTLIERS, _PRIOR_RANGES, _RECENT_RANGES, _LEAST_LIMIT = 0.3, 10.0, 5000.0, 7.0


class _TrackerScratch(NamedTuple):
    """Each epoch overwrites these arrays."""

    links: Records
    predicted: Records
    gains: Floats
    deviances: Floats
    moments: Records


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
            put(link["anchor_m"], vector(epochs.anchor_m[row, slot]))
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
    link["source_m"][:] = 0.0
    link["source_m"][SOURCES - 1] = math.sqrt(site.assumed_variance_m2)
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
def _update_modes(track: Any, links: Records, site: Site, trust: float, scratch: _TrackerScratch) -> None:
    """Update each mode, weigh them, and set the links' gains."""
    modes, least = track["modes"], math.inf
    outlier_share = (track["outliers"] + _PRIOR_OUTLIERS) / (track["ranges"] + _PRIOR_RANGES)
    limit, outliers = max(2 - 2 * math.log(outlier_share), _LEAST_LIMIT), 0
    for number, mode in enumerate(modes):
        scratch.deviances[number] = update(links, site, trust, limit, scratch.predicted[number], mode)
        scratch.deviances[number] -= 2 * math.log(scratch.predicted[number]["chance"])
        covariance, doubted = position_block(mode["covariance"]), 0
        for index, link in enumerate(links):
            put(scratch.gains[number, index], scaled(times(covariance, vector(link["centred"])), link["weight"]))
            doubted += link["is_outlier"]
        if scratch.deviances[number] < least:
            least, outliers = scratch.deviances[number], doubted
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
        put(links[index]["gain"], gain)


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
    modes, whole = track["modes"], (results.moments[row] if results.moments.size else scratch.moments)[0]
    for _ in range(2):  # A track that the single fixes have left starts anew at once.
        is_new = not track["started"]
        if is_new and not has_fix:
            return
        if is_new:
            start_track(track, fix, outcome, site)
        _step(track, links, 0.0 if is_new else step_s, site, scratch, results.forecast[row])
        blend(modes, (modes[0]["chance"], modes[1]["chance"], modes[2]["chance"], modes[3]["chance"]), whole)
        if has_fix and not is_new:
            gate_against_fix(track, whole, fix, outcome, site, step_s)
        if track["started"]:
            write_estimate(track, whole, site, results.points[row])
            return


@compiled_with(times, predict, update, HorizontalBounds, Surface)
def follow(
    tracks: Records, chosen: Ints, starts: Ints, order: Ints, epochs: Epochs, site: Site, results: Results
) -> None:
    """Advance the n-th chosen track through the rows `order[starts[n] : starts[n + 1]]`."""
    slots = epochs.range_m.shape[1] + 1
    links, gains = np.zeros(slots, TRACKED_LINK), np.zeros((MODES, slots, AXES))
    scratch = _TrackerScratch(links, np.zeros(MODES, MODE), gains, np.zeros(MODES), np.zeros(1, MOMENTS))
    for number in range(len(chosen)):
        for index in range(starts[number], starts[number + 1]):
            _advance(tracks[chosen[number]], epochs, order[index], site, scratch, results)
