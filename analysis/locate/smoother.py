"""The smoother fuses the filter's answer with the forecast of a filter that runs backward in time.

Each mode of the forecast is fused on its own, and weighed by how well it agrees. So a turn stays sharp.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from scenarios.arrays import Floats, Ints
from sim.positioning.kernel.values import Records
from sim.positioning.tracking.tracker import Tracker, Tracks, blank
from sim.positioning.tracking.values import AXES, MOMENTS, STATE, Epochs

_CONFLICT = 50.0
"""At this square distance, over both variances, the two filters have followed different roots."""
_REVERSED = np.repeat([1.0, -1.0], AXES)


def _level_m2(covariance: Floats) -> Floats:
    return covariance[..., 0, 0] + covariance[..., 1, 1]


def _fused_modes(past: Records, forecast: Records) -> tuple[Floats, Floats, Floats]:
    """Return for each row and mode the position's step, its horizontal variance, and the mode's probability."""
    own = past["covariance"][:, None]
    apart = forecast["mean"] * _REVERSED - past["mean"][:, None]
    both = own + forecast["covariance"] * np.outer(_REVERSED, _REVERSED)
    both += np.eye(STATE) * (1e-9 * both + 1e-18)
    with_position = np.broadcast_to(own[..., :AXES], (*apart.shape, AXES))
    solved = np.linalg.solve(both, np.concatenate([with_position, apart[..., None]], axis=-1))
    explained = with_position.swapaxes(-1, -2) @ solved
    deviance = (apart * solved[..., -1]).sum(axis=-1) + np.linalg.slogdet(both)[1]
    chance = softmax(np.log(forecast["chance"]) - deviance / 2, axis=1)
    return explained[..., -1], np.abs(_level_m2(own) - _level_m2(explained)), chance


def _fuse(points: Records, past: Records, future: Records, forecast: Records) -> Records:
    """Fuse the filter's `points` and `past` with the future.

    Errors that last are the same in both, and do not shrink.
    """
    steps_m, variances_m2, chance = _fused_modes(past, forecast)
    step_m = (chance[..., None] * steps_m).sum(axis=1)
    white_m2 = (chance * (variances_m2 + ((steps_m - step_m[:, None])[..., :2] ** 2).sum(axis=-1))).sum(axis=1)
    white_m2 = np.minimum(white_m2, past["white_m2"] + (step_m[:, :2] ** 2).sum(axis=1))
    share = past["white_m2"] / (past["white_m2"] + future["white_m2"])
    lasting_m = (1 - share) * np.sqrt(past["correlated_m2"]) + share * np.sqrt(future["correlated_m2"])
    apart_m2 = ((future["mean"] - past["mean"])[:, :2] ** 2).sum(axis=1)
    allowed_m2 = _CONFLICT * sum(side["white_m2"] + side["correlated_m2"] for side in (past, future))
    fused = points.copy()
    fused["x"] += step_m[:, 0]
    fused["y"] += step_m[:, 1]
    fused["z"] += np.where(points["vertical_error_m"] > 0, step_m[:, 2], 0.0)
    fused["error_m"] = np.sqrt(white_m2 + lasting_m**2 + np.where(apart_m2 > allowed_m2, apart_m2 / 2, 0.0))
    fused["error_95_m"] *= fused["error_m"] / points["error_m"]
    return fused


def smooth(new_tracker: Callable[[], Tracker], target: Ints, epochs: Epochs) -> Tracks:
    """Return tracks whose positions and horizontal errors are smoothed. Each target's rows must be in order of time."""
    order = np.arange(len(target))
    points, past = Tracks.blank(len(order)).points, blank(MOMENTS, len(order))
    for rows, found in new_tracker().follow_in_pieces(target, epochs, order):
        points[rows], past[rows] = found.points, found.moments[:, 0]
    for rows, found in new_tracker().follow_in_pieces(target, epochs, order[::-1]):
        early = np.isnan(points["error_m"][rows])
        both = ~early & np.isfinite(found.forecast["chance"][:, 0])
        points[rows[both]] = _fuse(points[rows[both]], past[rows[both]], found.moments[both, 0], found.forecast[both])
        points[rows[early]] = found.points[early]
    return Tracks(points)
