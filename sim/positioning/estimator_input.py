"""What an estimator is given, and how its answer is taken: ours, or a user's own."""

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
    """All that an estimator may know of some fixes. Each user's fixes come in order of time."""

    anchor_m: Floats
    """Where the anchors say that they are, shape (fixes, anchors, 3)."""
    range_m: Floats
    """Shape (fixes, anchors), NaN if not heard. They share an unknown offset. Any multipath's mean delay is off."""
    variance_m2: Floats
    """The receiver's estimate plus the network's figures for what it cannot see; NaN if not heard."""
    prior_m: Floats
    """A coarse position, shape (fixes, 2)."""
    prior_error_m: float
    heights_m: tuple[float, float]
    time_s: Floats
    user: NDArray[Any]
    anchor: NDArray[Any]
    """Ids, shape (fixes, anchors)."""
    ground: Ground = PLANE
    """The map. `heights_m` count from it, and every other third coordinate is an elevation."""
    assumed_height_m: float = USUAL_HEIGHT_M
    assumed_height_error_m: float | None = None
    least_squares: bool = False
    """The links are such that there is often no exact root."""
    correlated_m2: Floats | None = None
    """With tracking, shape (fixes, anchors, 3): the variance's parts that last for a fade, a drift, and a place."""
    minutes_m2: Floats | None = None
    """Shape (fixes, anchors): as much of the last part lasts only for `radio.lasting_s`."""


def estimate(given: EstimatorInput, own_estimator: Hook | None) -> Fixes:
    """A fix for each row."""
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
