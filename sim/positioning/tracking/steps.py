"""The steps of one epoch, in order, and the loop over tracks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints, compiled, compiled_step, source_digest
from scenarios.terrain.surface import Surface
from sim.positioning.kernel.values import NO_HEIGHT, TWO_ROOTS, Records, Symmetric, Vector
from sim.positioning.tracking.algebra import moved, position_block, times, vector
from sim.positioning.tracking.lasting import account, forget, trust_in
from sim.positioning.tracking.motion import begin, blend, predict
from sim.positioning.tracking.stating import spread_m2, state
from sim.positioning.tracking.update import level_m, update
from sim.positioning.tracking.values import (
    AXES,
    EAST,
    HEIGHT,
    HEIGHT_KEY,
    LINK,
    MODE,
    MODES,
    NORTH,
    SOURCES,
    STATE,
    Epochs,
    Site,
)  # fmt: skip

_ELSEWHERE = 5.0
"""Standard deviations between a single fix and the track."""
_STRIKES, _STRIKES_S = 3, 1.0
_START_WIDENING = 4.0
# The more outliers a track has seen of late, the readier it is to take a range for one.
_PRIOR_OUTLIERS, _PRIOR_RANGES, _RECENT_RANGES, _LEAST_LIMIT = 0.3, 10.0, 5000.0, 7.0


class _Scratch(NamedTuple):
    """What each epoch overwrites."""

    links: Records
    predicted: Records
    gains: Floats
    surprises: Floats


@compiled_step
def _gather(epochs: Epochs, row: int, site: Site, links: Records) -> int:
    """Copy the ranges that were heard and any assumed height, and count them; 0 if there is no difference."""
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
    if count < 2 or site.assumed_variance_m2 == math.inf:
        return count * (count >= 2)
    link = links[count]
    link["anchor"], link["has_offset"] = HEIGHT_KEY, 0.0
    link["range_m"], link["variance_m2"] = site.assumed_m, site.assumed_variance_m2
    for source in range(SOURCES):
        link["source_m"][source] = math.sqrt(site.assumed_variance_m2) * (source == SOURCES - 1)
    return count + 1


@compiled_step
def _start(track: Any, fix: Any, outcome: int, site: Site, least_speed_mps: float) -> None:
    height_m = fix["z"] - level_m(site, fix["x"], fix["y"])
    position = Vector(fix["x"], fix["y"], min(max(height_m, site.low_m), site.high_m))
    vertical_m2 = fix["zz"] if site.low_m < site.high_m else 1.0
    wide = _START_WIDENING
    begin(
        track,
        position,
        Symmetric(wide * fix["xx"], wide * fix["xy"], 0.0, wide * fix["yy"], 0.0, wide * vertical_m2),
        least_speed_mps,
    )
    forget(track)
    track["started"], track["strikes"] = 1, 0
    track["rival_m2"] = (
        (fix["rival_x"] - fix["x"]) ** 2 + (fix["rival_y"] - fix["y"]) ** 2 if outcome == TWO_ROOTS else 0.0
    )


@compiled_step
def _hold_within(mode: Any, axis: int, low_m: float, high_m: float) -> None:
    """Move a mode that is out of bounds to the likeliest state on them."""
    mean, covariance = mode["mean"], mode["covariance"]
    back_m = min(max(mean[axis], low_m), high_m) - mean[axis]
    for row in range(STATE if back_m else 0):
        mean[row] += back_m * covariance[row, axis] / covariance[axis, axis]


@compiled_step
def _outliers(links: Records) -> int:
    count = 0
    for index in range(len(links)):
        count += links[index]["doubted"]
    return count


@compiled_step
def _meet(track: Any, links: Records, site: Site, trust: float, scratch: _Scratch) -> None:
    """Update each mode, weigh them, and set the links' gains."""
    modes, least = track["modes"], math.inf
    limit = max(
        2 - 2 * math.log((track["outliers"] + _PRIOR_OUTLIERS) / (track["ranges"] + _PRIOR_RANGES)), _LEAST_LIMIT
    )
    outliers = 0
    for number in range(MODES):
        mode = modes[number]
        scratch.surprises[number] = update(links, site, trust, limit, scratch.predicted[number], mode)
        scratch.surprises[number] -= 2 * math.log(scratch.predicted[number]["chance"])
        if scratch.surprises[number] < least:
            least, outliers = scratch.surprises[number], _outliers(links)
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
        modes[number]["chance"] = math.exp(max(least - scratch.surprises[number], -200.0) / 2)
        total += modes[number]["chance"]
    for number in range(MODES):
        modes[number]["chance"] /= total
    for index in range(len(links)):
        gain = Vector(0.0, 0.0, 0.0)
        for number in range(MODES):
            gain = moved(gain, vector(scratch.gains[number, index]), modes[number]["chance"])
        links[index]["gain"][0], links[index]["gain"][1], links[index]["gain"][2] = gain


@compiled_step
def _compare(track: Any, fix: Any, outcome: int, point: Any, time_s: float) -> float:
    """Count the single fixes that lie elsewhere, and keep or settle a rival. Returns this one's square distance."""
    allowed_m2 = _ELSEWHERE**2 * (
        fix["xx"] + fix["yy"] + spread_m2(track["modes"]) + track["added_m2"][0, 0] + track["added_m2"][1, 1]
    )
    apart_m2 = (fix["x"] - point["x"]) ** 2 + (fix["y"] - point["y"]) ** 2
    is_elsewhere = apart_m2 > allowed_m2
    if outcome == TWO_ROOTS:
        rival_m2 = (fix["rival_x"] - point["x"]) ** 2 + (fix["rival_y"] - point["y"]) ** 2
        is_elsewhere &= rival_m2 > allowed_m2
        if track["rival_m2"] or max(apart_m2, rival_m2) < allowed_m2:  # Where roots meet, a track may change sides.
            track["rival_m2"] = max(apart_m2, rival_m2)
    elif is_elsewhere or abs(fix["z"] - point["z"]) > _ELSEWHERE * math.sqrt(
        fix["zz"] + point["vertical_error_m"] ** 2 + allowed_m2 / _ELSEWHERE**2
    ):
        is_elsewhere = True
    elif track["rival_m2"] > allowed_m2 or outcome != NO_HEIGHT:
        track["rival_m2"] = 0.0
    if is_elsewhere and not track["strikes"]:
        track["first_strike_s"] = time_s
    track["strikes"] = (track["strikes"] + 1) * is_elsewhere
    return float(apart_m2)


@compiled_step
def _advance(track: Any, epochs: Epochs, row: int, site: Site, scratch: _Scratch, point: Any, moments: Records) -> None:
    """`moments` is empty, or takes the state before this epoch and after it."""
    time_s, fix, outcome = epochs.time_s[row], epochs.fix[row], epochs.outcome[row]
    links = scratch.links[: _gather(epochs, row, site, scratch.links)]
    has_fix = outcome <= NO_HEIGHT and fix["xx"] > 0
    restart, least_speed_mps = not track["started"], 0.0
    if restart and not has_fix:
        return
    for _ in range(2):
        step_s = 0.0 if restart else abs(time_s - track["time_s"])
        if restart:
            _start(track, fix, outcome, site, least_speed_mps)
        track["time_s"] = time_s
        predict(track, step_s, scratch.predicted)
        was_vague = spread_m2(scratch.predicted) > 100 * (fix["xx"] + fix["yy"]) and step_s > 10
        if len(moments) and not restart:
            state(track, scratch.predicted, site, 0.0, point, moments[:1])
        trust = trust_in(links, site, step_s) if len(links) else 1.0
        if len(links):
            _meet(track, links, site, trust, scratch)
        else:
            for number in range(MODES):
                blend(
                    scratch.predicted,
                    (1.0 * (number == 0), 1.0 * (number == 1), 1.0 * (number == 2), 1.0 * (number == 3)),
                    track["modes"][number],
                )
                track["modes"][number]["chance"] = scratch.predicted[number]["chance"]
        account(track, links, site, step_s, trust)
        state(track, track["modes"], site, 0.0, point, moments[1:])
        if restart or not has_fix:
            return
        apart_m2 = _compare(track, fix, outcome, point, time_s)
        away_s = abs(time_s - track["first_strike_s"])
        restart = (
            (track["strikes"] >= _STRIKES and away_s >= _STRIKES_S)
            or (track["strikes"] and was_vague)
            or not apart_m2 < math.inf
        )
        if not restart:
            if track["strikes"] > 1 and away_s >= _STRIKES_S / 2:
                state(track, track["modes"], site, apart_m2, point, moments[1:])
            return
        least_speed_mps = math.sqrt(apart_m2) / (away_s + step_s) if apart_m2 < math.inf else 0.0


def _entry_point(steps_digest: int) -> Callable[[Records, Ints, Ints, Ints, Epochs, Site, Records, Records], int]:
    """numba's cache watches one file and the closure; the digest makes it notice changes to the other steps."""

    @compiled
    def follow(
        tracks: Records,
        chosen: Ints,
        starts: Ints,
        order: Ints,
        epochs: Epochs,
        site: Site,
        points: Records,
        moments: Records,
    ) -> int:
        """Each chosen track takes the rows `order[starts[n] : starts[n + 1]]`. `moments` has shape (rows, 0 or 2)."""
        slots = epochs.range_m.shape[1] + 1
        scratch = _Scratch(
            np.zeros(slots, LINK), np.zeros(MODES, MODE), np.zeros((MODES, slots, AXES)), np.zeros(MODES)
        )
        for number in range(len(chosen)):
            for place in range(starts[number], starts[number + 1]):
                row = order[place]
                _advance(tracks[chosen[number]], epochs, row, site, scratch, points[row], moments[row])
        return steps_digest

    return follow


follow = _entry_point(source_digest(times, account, predict, state, update, Epochs, Vector, Surface))
