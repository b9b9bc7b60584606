"""An interacting multiple model says how a target may move between two epochs.

It stands still, or moves with one of three degrees of random acceleration, and may change between these at any time.
"""

import math
from typing import Any

from scenarios.arrays import compiled_step
from sim.positioning.kernel.values import Records, Symmetric, Vector
from sim.positioning.tracking.values import AXES, HEIGHT, MODES, STATE, STEADY, STILL, TURNING, PerMode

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
def initialise_modes(
    track: Any, position: Vector, covariance: Symmetric, least_speed_mps: float, climb: PerMode
) -> None:
    """Put every mode at this position, with the speeds that it may have."""
    for number in range(MODES):
        mode = track["modes"][number]
        mean, spread = mode["mean"], mode["covariance"]
        mode["chance"] = SHARE_OF_CHANGES[number]
        for row in range(STATE):
            mean[row] = position[row] if row < AXES else 0.0
        spread[:] = 0.0
        spread[0, 0], spread[1, 1], spread[2, 2] = covariance.xx, covariance.yy, covariance.zz
        spread[0, 1] = spread[1, 0] = covariance.xy
        speed_mps = 0.0 if number == STILL else max(track["agility"] * _STARTING_SPEED_MPS[number], least_speed_mps)
        _add_speed_variance(mode, speed_mps**2, climb[number])
    track["still_s"] = 0.0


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
