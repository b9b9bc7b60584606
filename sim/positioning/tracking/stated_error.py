"""These steps give a track's position, and an error that covers the truth as often as it claims to."""

import math
from typing import Any

from scenarios.arrays import compiled_step
from sim.positioning.kernel.values import Records
from sim.positioning.tracking.motion import blend, stated_chances
from sim.positioning.tracking.update import level_m, vertical_m2
from sim.positioning.tracking.values import AXES, EAST, HEIGHT, MODES, NORTH, STILL, Site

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
def mean(modes: Records, axis: int) -> float:
    """Return the mean along one axis, over all motion modes together."""
    total = 0.0
    for number in range(MODES):
        total += modes[number]["chance"] * modes[number]["mean"][axis]
    return total


@compiled_step
def covariance_m2(modes: Records, row: int, column: int) -> float:
    """Return one entry of the covariance, over all motion modes together."""
    total, row_mean, column_mean = 0.0, mean(modes, row), mean(modes, column)
    for number in range(MODES):
        mode = modes[number]
        apart_m2 = (mode["mean"][row] - row_mean) * (mode["mean"][column] - column_mean)
        total += mode["chance"] * (mode["covariance"][row, column] + apart_m2)
    return total


@compiled_step
def _typical_m2(modes: Records, east_m: float, north_m: float, added_m2: float, noise_m2: float) -> float:
    """Return the variance of a Gaussian with the mixture's 95 % radius. An unlikely but wide mode hardly adds to it."""
    radius_m2 = 0.0
    chances = stated_chances(modes)
    for _ in range(_NEWTON_STEPS):
        beyond = falling = 0.0
        for number in range(MODES):
            mode = modes[number]
            square_m2 = mode["covariance"][EAST, EAST] + mode["covariance"][NORTH, NORTH]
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
def write_estimate(track: Any, site: Site, point: Any, moments: Records) -> None:
    """Fill in a track's point, and its moments if `moments` is not empty."""
    modes, added_m2 = track["modes"], track["added_m2"]
    east_m = min(max(mean(modes, EAST), site.box.west_m), site.box.east_m)
    north_m = min(max(mean(modes, NORTH), site.box.south_m), site.box.north_m)
    overshoot = 1 + _OVERSHOOT * (1 - modes[STILL]["chance"])
    lasting_m2 = (
        overshoot * max(added_m2[EAST, EAST] + added_m2[NORTH, NORTH], 0.0)
        + max(track["rival_m2"], track["missed_by_m2"]) / 2
    )
    typical_m2 = _typical_m2(
        modes, east_m, north_m, lasting_m2, track["noise_m2"][EAST, EAST] + track["noise_m2"][NORTH, NORTH]
    )
    xx = covariance_m2(modes, EAST, EAST) + added_m2[EAST, EAST]
    xy = covariance_m2(modes, EAST, NORTH) + added_m2[EAST, NORTH]
    yy = covariance_m2(modes, NORTH, NORTH) + added_m2[NORTH, NORTH]
    thinness = min(((xx - yy) ** 2 + 4 * xy * xy) / (xx + yy) ** 2, 1.0)
    height_m2 = vertical_m2(site, covariance_m2(modes, HEIGHT, HEIGHT) + abs(added_m2[HEIGHT, HEIGHT]))
    point["x"], point["y"] = east_m, north_m
    point["z"] = mean(modes, HEIGHT) + level_m(site, east_m, north_m)
    point["error_m"], point["vertical_error_m"] = math.sqrt(typical_m2), math.sqrt(height_m2)
    point["error_95_m"] = point["error_m"] * (ROUND_95 + thinness * (THIN_95 - ROUND_95))
    point["east_mps"], point["north_mps"] = mean(modes, AXES + EAST), mean(modes, AXES + NORTH)
    point["lasting_m2"] = max(track["lasting_m2"][EAST, EAST] + track["lasting_m2"][NORTH, NORTH], 0.0)
    if len(moments):
        blend(modes, (modes[0]["chance"], modes[1]["chance"], modes[2]["chance"], modes[3]["chance"]), moments[0])
        moments[0]["correlated_m2"] = lasting_m2
        moments[0]["white_m2"] = max(typical_m2 - lasting_m2, 1e-3 * typical_m2)
