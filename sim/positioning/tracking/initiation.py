"""A track starts from a single fix, and later ones tell whether it follows the right root."""

import math
from typing import Any

from scenarios.arrays import compiled_step
from sim.positioning.kernel.values import TWO_ROOTS, Symmetric, Vector
from sim.positioning.tracking.correlated_errors import clear_consider_covariances
from sim.positioning.tracking.motion import initialise_modes
from sim.positioning.tracking.stated_error import covariance_m2, mean
from sim.positioning.tracking.update import level_m
from sim.positioning.tracking.values import EAST, HEIGHT, NORTH, Site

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
    initialise_modes(
        track,
        Vector(fix["x"], fix["y"], _height_m(fix, site)),
        Symmetric(xx, xy, 0.0, yy, 0.0, zz),
        track["escaped_mps"],
        site.climb,
    )
    clear_consider_covariances(track)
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
def gate_against_fix(track: Any, fix: Any, outcome: int, site: Site, step_s: float) -> None:
    """Keep or settle a rival, and end a track that the fixes have left."""
    modes, added_m2 = track["modes"], track["added_m2"]
    east_m, north_m = mean(modes, EAST), mean(modes, NORTH)
    own_m2 = covariance_m2(modes, EAST, EAST) + covariance_m2(modes, NORTH, NORTH)
    allowed_m2 = _GATE_SIGMAS**2 * (
        fix["xx"] + fix["yy"] + own_m2 + max(added_m2[EAST, EAST] + added_m2[NORTH, NORTH], 0)
    )
    apart_m2 = (fix["x"] - east_m) ** 2 + (fix["y"] - north_m) ** 2
    is_here = apart_m2 <= allowed_m2
    if outcome == TWO_ROOTS:
        rival_m2 = (fix["rival_x"] - east_m) ** 2 + (fix["rival_y"] - north_m) ** 2
        is_here |= rival_m2 <= allowed_m2
        if track["rival_m2"] or max(apart_m2, rival_m2) < allowed_m2:  # Where roots meet, a target may change sides.
            track["rival_m2"] = max(apart_m2, rival_m2)
    else:
        upward_m2 = allowed_m2 + _GATE_SIGMAS**2 * (fix["zz"] + covariance_m2(modes, HEIGHT, HEIGHT))
        is_here &= (_height_m(fix, site) - mean(modes, HEIGHT)) ** 2 <= upward_m2
        if is_here and apart_m2 < track["rival_m2"] / 4:
            track["rival_m2"] = 0.0
    if is_here:
        track["misses"], track["missed_by_m2"] = 0, 0.0
    else:
        _count_miss(track, apart_m2, step_s)
