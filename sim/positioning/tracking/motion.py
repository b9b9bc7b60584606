"""This module holds the tracker's state, and how it moves on between two epochs.

In this interacting multiple model a target stands still, or moves with one of three degrees of random acceleration,
and may change between these at any time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.algebra import Symmetric, Vector, put, vector
from ilacsim.scenarios.arrays import Floats, Ints, compiled_step
from ilacsim.scenarios.model.terrain.surface import NO_SURFACE, Surface
from ilacsim.sim.positioning.kernel.values import HorizontalBounds, Records

STILL, STEADY, TURNING, AGILE = range(MODES := 4)
PerMode = tuple[float, float, float, float]
CLIMB_ON_FOOT = (0.0, 0.05, 0.4, 0.6)
CLIMB_IN_FLIGHT = (0.0, 0.8, 0.8, 0.8)
"""These give each mode's vertical motion, over that along a horizontal axis."""
EAST, NORTH, HEIGHT = range(AXES := 3)
STATE = 2 * AXES
"""The state is the position, with its height above the ground, and then the velocity."""
SOURCES = 4
"""There are this many kinds of error, each with its own correlation time."""
REMEMBERED_ANCHORS = 26
HEIGHT_KEY = -1
"""An assumed height counts as a link to this anchor."""
_EVERYWHERE = HorizontalBounds(-math.inf, math.inf, -math.inf, math.inf)

MODE = np.dtype([("mean", float, STATE), ("covariance", float, (STATE, STATE)), ("chance", float)])

TRACK = np.dtype([
    ("started", np.int64), ("time_s", float), ("still_s", float), ("modes", MODE, MODES),
    ("agility", float),  # The target's speeds and accelerations, over those of someone on foot.
    ("noise_m2", float, (AXES, AXES)),  # All that a target which does stand still would suffer, if no error lasted.
    # What correlated errors add to the position's covariance, and each anchor's share in its error.
    ("added_m2", float, (AXES, AXES)), ("remembered", np.int64), ("anchor", np.int64, REMEMBERED_ANCHORS),
    ("influence_m", float, (REMEMBERED_ANCHORS, SOURCES, AXES)),
    ("lasting_m2", float, (AXES, AXES)),  # All that the ranges' correlated errors cause.
    # Against single fixes: a rival that is still open, and how many in a row have been elsewhere, since when.
    ("rival_m2", float), ("misses", np.int64), ("first_miss_s", float), ("missed_by_m2", float),
    ("escaped_mps", float),  # The speed at which the target got away from the last track.
    ("ranges", float), ("outliers", float),  # These count recent ones.
])  # fmt: skip

TRACKED_LINK = np.dtype([
    ("anchor", np.int64), ("anchor_m", float, AXES), ("range_m", float), ("variance_m2", float),
    ("source_m", float, SOURCES),  # The deviations of its correlated parts.
    ("has_offset", float),  # 1 for a range, and 0 for the height.
    # At the position last evaluated: how it grows with the state, measured minus true, and its weight.
    ("unit", float, AXES), ("centred", float, AXES), ("excess_m", float), ("weight", float), ("is_outlier", np.int64),
    ("gain", float, AXES),  # How far a metre of its error moves the track.
])  # fmt: skip

POINT = np.dtype([
    ("position_m", float, AXES), ("vertical_error_m", float), ("east_mps", float), ("north_mps", float),
    ("error_m", float), ("error_95_m", float), ("lasting_m2", float),
])  # fmt: skip
"""A point of a track states a horizontal RMSE, and a radius that should hold the truth 95 times in 100."""

MOMENTS = np.dtype([
    ("mean", float, STATE), ("covariance", float, (STATE, STATE)), ("white_m2", float), ("correlated_m2", float),
])  # fmt: skip
"""This holds all modes as one Gaussian, and the two parts of the stated horizontal variance."""


class Results(NamedTuple):
    """The results have a row for each epoch. The last two are for smoothing, and have no columns otherwise."""

    points: Records
    moments: Records
    """These are the moments after the epoch, shape (rows, 1)."""
    forecast: Records
    """These are the modes before the epoch, shape (rows, MODES)."""


class Epochs(NamedTuple):
    """The epochs have a row for each set of ranges that share an offset."""

    time_s: Floats
    anchor: Ints
    """Each anchor keeps its number here. The shape is (rows, slots)."""
    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    correlated_m2: Floats
    """These parts of the variance last from epoch to epoch. The shape is (rows, slots, SOURCES)."""
    fix: Records
    """A track starts from this single fix, and is checked against it."""
    outcome: Ints


class Site(NamedTuple):
    """A site holds what is true of every track: the ground, the limits, and the errors' correlation times."""

    correlation_s: tuple[float, float, float, float] = (1.0, 1.0, 1.0, math.inf)
    climb: PerMode = CLIMB_ON_FOOT
    low_m: float = -math.inf
    high_m: float = math.inf
    assumed_m: float = 0.0
    assumed_variance_m2: float = math.inf
    """The variance is infinite where no height is assumed."""
    earth_bend_per_m: float = 0.0
    surface: Surface = NO_SURFACE
    box: HorizontalBounds = _EVERYWHERE
    two_way: bool = False
    """If true, the ranges have no offset."""


# For each mode.
ACCELERATION_M2_PER_S3 = (0.0, 0.01, 0.2, 8.0)
_STARTING_SPEED_MPS = (0.0, 1.1, 1.5, 8.0)
SHARE_OF_CHANGES = (0.3, 0.4, 0.24, 0.06)
USUAL_SPELL_S = (120.0, 300.0, 20.0, 10.0)
_PATIENCE = 0.6
"""Someone who stands is expected to stay for this share of the time that they have stood, on top of the usual."""
_SURE_ODDS, _SHARPENING = 6.0, 4.0
"""The filter expects more starts than there are, to notice one soon. So odds for standing beyond these grow faster."""


@compiled_step
def initialise(track: Any, position: Vector, covariance: Symmetric, climb: PerMode) -> None:
    """Put every mode at this position, with the speeds that it may have, and clear the correlated errors."""
    for number in range(MODES):
        mode = track["modes"][number]
        spread, mode["chance"] = mode["covariance"], SHARE_OF_CHANGES[number]
        mode["mean"][:] = spread[:] = 0.0
        put(mode["mean"], position)
        spread[0, 0], spread[1, 1], spread[2, 2] = covariance.xx, covariance.yy, covariance.zz
        spread[0, 1] = spread[1, 0] = covariance.xy
        speed_mps = max(track["agility"] * _STARTING_SPEED_MPS[number], track["escaped_mps"])
        _add_speed_variance(mode, 0.0 if number == STILL else speed_mps**2, climb[number])
    track["still_s"], track["remembered"] = 0.0, 0
    track["added_m2"][:] = track["lasting_m2"][:] = 0.0
    for axis in range(AXES):
        put(track["noise_m2"][axis], vector(track["modes"][STILL]["covariance"][axis]))


@compiled_step
def _add_speed_variance(mode: Any, speed_m2: float, climb: float) -> None:
    for axis in range(AXES):
        mode["covariance"][AXES + axis, AXES + axis] += speed_m2 * (climb**2 if axis == HEIGHT else 1.0)


@compiled_step
def blend(modes: Records, shares: PerMode, into: Any) -> None:
    """Write the mean and the covariance of a mixture of the modes into `into`."""
    mean, covariance = into["mean"], into["covariance"]
    for row in range(STATE):
        total = 0.0
        for number in range(MODES):
            total += shares[number] * modes[number]["mean"][row]
        mean[row] = total
    for row in range(STATE):
        for column in range(row + 1):
            total = 0.0
            for number in range(MODES):
                own = modes[number]["mean"]
                apart = (own[row] - mean[row]) * (own[column] - mean[column])
                total += shares[number] * (modes[number]["covariance"][row, column] + apart)
            covariance[row, column] = covariance[column, row] = total


@compiled_step
def _coast(mode: Any, number: int, step_s: float, climb: float, agility: float) -> None:
    mean, covariance = mode["mean"], mode["covariance"]
    for axis in range(AXES):
        speed = AXES + axis
        if number == STILL:
            mean[speed] = 0.0
            for other in range(STATE):
                covariance[speed, other] = covariance[other, speed] = 0.0
        mean[axis] += step_s * mean[speed]
        for other in range(STATE):
            covariance[axis, other] += step_s * covariance[speed, other]
        for other in range(STATE):
            covariance[other, axis] += step_s * covariance[other, speed]
        growth = agility**2 * ACCELERATION_M2_PER_S3[number] * step_s * (climb**2 if axis == HEIGHT else 1.0)
        covariance[speed, speed] += growth
        covariance[axis, speed] += growth * step_s / 2
        covariance[speed, axis] += growth * step_s / 2
        covariance[axis, axis] += growth * step_s * step_s / 3


@compiled_step
def _flow(track: Any, source: int, target: int, step_s: float) -> float:
    """Return the chance of having been in one mode, and being in another now."""
    spell_s = USUAL_SPELL_S[source] + (_PATIENCE * track["still_s"] if source == STILL else 0.0)
    changing = step_s / (spell_s + step_s)
    share = changing * SHARE_OF_CHANGES[target] + (1 - changing if source == target else 0.0)
    return float(track["modes"][source]["chance"] * share)


@compiled_step
def predict(track: Any, step_s: float, climb: PerMode, predicted: Records) -> None:
    """Fill `predicted` with the modes after this time."""
    for number in range(MODES):
        still = _flow(track, 0, number, step_s)
        steady = _flow(track, 1, number, step_s)
        turning = _flow(track, 2, number, step_s)
        agile = _flow(track, 3, number, step_s)
        mode = predicted[number]
        mode["chance"] = chance = still + steady + turning + agile
        blend(track["modes"], (still / chance, steady / chance, turning / chance, agile / chance), mode)
        # A target that comes from a calmer mode changes its speed at once.
        calmer = still + (steady if number > STEADY else 0.0) + (turning if number > TURNING else 0.0)
        speed_mps = track["agility"] * _STARTING_SPEED_MPS[number]
        _add_speed_variance(mode, calmer / chance * speed_mps**2, climb[number])
        _coast(mode, number, step_s, climb[number], track["agility"])
    track["still_s"] += step_s
    if track["modes"][STILL]["chance"] < 0.5:
        track["still_s"] *= math.exp(-step_s / 10)


@compiled_step
def stated_chances(modes: Records) -> PerMode:
    """Return the modes' probabilities as the stated error counts them, with high odds for standing made higher."""
    still, steady, turning, agile = modes[0]["chance"], modes[1]["chance"], modes[2]["chance"], modes[3]["chance"]
    moving = 1 - still
    if not 1e-12 < moving < 1 / (1 + _SURE_ODDS):
        return still, steady, turning, agile
    odds = _SURE_ODDS * ((1 - moving) / moving / _SURE_ODDS) ** _SHARPENING
    total = 1 + odds
    return odds / total, steady / moving / total, turning / moving / total, agile / moving / total
