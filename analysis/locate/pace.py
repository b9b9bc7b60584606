"""This module tells how fast each target of a log moves, from its single fixes.

The tracker's motion is scaled to that.
"""

import numpy as np
import pandas as pd

from scenarios.arrays import Floats, Ints
from sim.positioning.fixes import OK, Fixes

_WALKING_MPS = 1.5
_FEW_LAST, _MOST_AGILE = 0.5, 15.0
_CLEAR_ERRORS = 5.0
"""A target has moved once it is so many of its fixes' errors away."""
_MOST_PAIRS, _FEWEST_MOVES = 20_000, 10


def _speeds_mps(fixes: Fixes, target: Ints, time_s: Floats) -> Floats:
    """Return each target's median speed, or NaN for one that never clearly moves."""
    speed_mps = np.full(target.max() + 1, np.nan)
    rows = np.flatnonzero(fixes.status == OK)
    for lag in 2 ** np.arange(len(rows).bit_length()):
        step = len(rows) // _MOST_PAIRS + 1
        early, late = rows[:-lag:step], rows[lag::step]
        usable = (target[early] == target[late]) & (time_s[late] > time_s[early])
        before, after, span_s = (
            fixes.take(early[usable]),
            fixes.take(late[usable]),
            (time_s[late] - time_s[early])[usable],
        )
        moved_m = np.hypot(*(after.position_m - before.position_m)[:, :2].T)
        pairs = pd.DataFrame({"errors": moved_m / before.horizontal_error_m, "speed_mps": moved_m / span_s})
        by_target = pairs.groupby(target[early[usable]])
        clear = by_target.median()[by_target.size() >= _FEWEST_MOVES].query(f"errors > {_CLEAR_ERRORS}")
        first = clear[np.isnan(speed_mps[clear.index])]
        speed_mps[first.index] = first["speed_mps"]
    return speed_mps


def agility_of(fixes: Fixes, target: Ints, time_s: Floats, lasting_share: float) -> Floats:
    """Return each target's accelerations over a walker's. The fixes are sorted by target and time.

    They grow with the square of the speed. That counts only as far as errors last: the tracker leans on its motion to
    tell such errors from moves, and would lag behind a car. Against noise, its modes adapt by themselves.
    """
    if lasting_share < _FEW_LAST:
        return np.ones(target.max() + 1)
    ratio = np.fmax(_speeds_mps(fixes, target, time_s) / _WALKING_MPS, 1) ** 2
    return 1 + lasting_share * (np.minimum(ratio, _MOST_AGILE) - 1)
