"""Far outside its anchors, only a target's bearing is known. A filter would still settle on some distance."""

import numpy as np
import pandas as pd

from scenarios.arrays import Ints
from scenarios.errors import notes
from sim.positioning.fixes import Fixes
from sim.positioning.kernel.values import DEGENERATE, DIVERGED, NO_HEIGHT, NO_ROOT
from sim.positioning.logs.links import Groups
from sim.positioning.tracking.tracker import Tracks

_OPEN_ENDED = 0.5
"""A fix whose error is this share of its distance from the anchors has told no distance."""
_FIXES, _MOST_OPEN = 15, 0.5


def withhold_bearings(tracks: Tracks, fixes: Fixes, groups: Groups, target: Ints) -> None:
    """Blank a track while it is outside its anchors and most of its latest fixes tell no distance.

    The rows are sorted by target and time.
    """
    anchor_m = np.unique(groups.position[:: len(target) // 1000 + 1, :, :2].reshape(-1, 2), axis=0)
    middle_m = anchor_m.mean(axis=0)
    distance_m = np.hypot(*(tracks.position_m[:, :2] - middle_m).T)
    is_outside = distance_m > np.hypot(*(anchor_m - middle_m).T).max()
    if not is_outside.any():
        return
    has_failed = np.isin(fixes.reason, (DEGENERATE, DIVERGED, NO_ROOT))
    judged = np.flatnonzero(has_failed | (fixes.reason <= NO_HEIGHT))
    is_open = pd.Series((has_failed | (fixes.horizontal_error_m > _OPEN_ENDED * distance_m))[judged], judged, float)
    lately = is_open.groupby(target[judged]).rolling(_FIXES, min_periods=1).mean().droplevel(0)
    share = lately.reindex(range(len(target))).groupby(target).ffill().to_numpy()
    withheld = is_outside & (share > _MOST_OPEN)
    if withheld.any():
        tracks.points[withheld] = Tracks.blank(1).points
        notes.warning(
            "Epochs in which a target is so far outside the anchors that only its bearing is known: %d. The track is "
            "left empty there. Anchors that are farther apart, or --two-way ranges, would tell the distance.",
            withheld.sum(),
        )
