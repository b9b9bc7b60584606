"""This module says what an estimator is given, and checks the answer of a user's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.arrays import Floats
from scenarios.hooks import Hook
from scenarios.terrain.ground import PLANE, USUAL_HEIGHT_M, Ground
from sim.positioning.estimator import solve_tdoa
from sim.positioning.fixes import NO_ANSWER, NO_FIX, REASONS, Fixes


@dataclass(frozen=True)
class EstimatorInput:
    """An estimator's input holds all that it may know of some fixes. Each user's fixes come in order of time.

    Attributes
    ----------
    anchor_m : ndarray, shape (fixes, anchors, 3)
        East, north and elevation at which the anchors say that they are, in metres.
    range_m : ndarray, shape (fixes, anchors)
        The ranges in metres, with NaN if not heard. Those of a fix share an unknown offset. The expected delay of any
        multipath has been taken off.
    variance_m2 : ndarray, shape (fixes, anchors)
        The receiver's estimate of each range's variance, plus the network's figures for what it cannot see, in m². It
        is NaN if not heard.
    prior_m : ndarray, shape (fixes, 2)
        A coarse horizontal position, in metres.
    prior_error_m : float
        The standard deviation of that position's error, in metres.
    heights_m : (float, float)
        The lowest and the highest that a user can be above the ground, in metres.
    time_s : ndarray, shape (fixes,)
        The time of each fix, in seconds from the start of the run.
    user : ndarray, shape (fixes,)
        The id of each fix's user.
    anchor : ndarray, shape (fixes, anchors)
        The anchors' ids.
    ground : Ground
        The map of the terrain.
    assumed_height_m : float
        The height above the ground that a user is assumed to have, in metres.
    assumed_height_error_m : float or None
        The standard deviation of that assumption, in metres. It is None if no height is assumed.
    least_squares : bool
        Whether the links are so noisy that there is often no exact root.
    correlated_m2 : ndarray, shape (fixes, anchors, 3), or None
        With tracking, the parts of each variance that last for a fade, for a drift, and while the user stays.
    minutes_m2 : ndarray, shape (fixes, anchors), or None
        How much of that third part lasts only for `radio.lasting_s`, in m².
    """

    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    prior_m: Floats
    prior_error_m: float
    heights_m: tuple[float, float]
    time_s: Floats
    user: NDArray[Any]
    anchor: NDArray[Any]
    ground: Ground = PLANE
    assumed_height_m: float = USUAL_HEIGHT_M
    assumed_height_error_m: float | None = None
    least_squares: bool = False
    correlated_m2: Floats | None = None
    minutes_m2: Floats | None = None


def estimate(given: EstimatorInput, own_estimator: Hook | None) -> Fixes:
    """Return a fix for each row, from a user's own estimator if there is one."""
    if own_estimator is None:
        return solve_tdoa(
            given.anchor_m,
            given.range_m,
            given.variance_m2,
            heights_m=given.heights_m,
            prior_m=given.prior_m,
            prior_error_m=given.prior_error_m,
            ground=given.ground,
            assumed_height_m=given.assumed_height_m,
            assumed_height_error_m=given.assumed_height_error_m,
            least_squares=given.least_squares,
        )
    # It gets a copy, so that nothing it does can change the record of what it got.
    copies: dict[str, Any] = {
        name: value.copy() for name, value in vars(given).items() if isinstance(value, np.ndarray)
    }
    fixes = _as_fixes(own_estimator, own_estimator(replace(given, **copies)), len(given.range_m))
    fixes.reason[(fixes.status != NO_FIX) & ~np.isfinite(fixes.position_m).all(axis=1)] = NO_ANSWER
    fixes.position_m[fixes.status == NO_FIX] = np.nan
    return fixes


def _as_fixes(estimator: Hook, result: Any, count: int) -> Fixes:
    wanted = f"Fixes, or positions of shape ({count}, 3) with NaN for no fix"
    fixes = Fixes.blank(count)
    if not isinstance(result, Fixes):
        position_m = estimator.numbers(result, wanted)
        if position_m.shape != (count, 3):
            raise estimator.refusal(f"returned shape {position_m.shape}", f"Return {wanted}.")
        fixes.position_m[:] = position_m
        return fixes
    if np.shape(result.table) != fixes.table.shape or np.shape(result.reason) != (count,):
        cause = f"returned Fixes with a table of shape {np.shape(result.table)}, not {fixes.table.shape}"
        raise estimator.refusal(cause, f"Return {wanted}.")
    if not np.isin(result.reason, range(len(REASONS))).all():
        raise estimator.refusal("returned Fixes with an unknown reason", f"Return {wanted}.")
    fixes.table[:] = result.table
    fixes.reason[:] = result.reason
    return fixes
