"""Far outside its anchors, only a target's bearing is known. A filter would still settle on some distance."""

import numpy as np
import pandas as pd

from analysis.locate.links import Groups
from scenarios.arrays import Floats, Ints
from scenarios.errors import notes
from sim.positioning.fixes import Fixes
from sim.positioning.kernel.values import DEGENERATE, DIVERGED, NO_HEIGHT, NO_ROOT
from sim.positioning.tracking.stated_error import THIN_95
from sim.positioning.tracking.tracker import Tracks

_CURVED, _OPEN_ENDED = 0.15, 0.5
"""At these ratios of a fix's error to its distance, averaging becomes biased, and no distance is told at all."""
_FIXES = 15
_NEARLY_ALL = 0.8


def _lately(values: Floats, rows: Ints, target: Ints, quantile: float) -> Floats:
    """Return for every row a quantile of its target's latest values among these rows."""
    latest = pd.Series(values[rows], rows).groupby(target[rows]).rolling(_FIXES, min_periods=1)
    found = latest.quantile(quantile, interpolation="lower").droplevel(0)
    return np.asarray(found.reindex(range(len(target))).groupby(target).ffill())


def limit_to_the_geometry(tracks: Tracks, fixes: Fixes, groups: Groups, target: Ints) -> None:
    """Make a track outside its anchors no surer than its latest fixes, and blank if they tell no distance.

    The rows are sorted by target and time.
    """
    anchor_m = np.unique(groups.position[:: len(target) // 1000 + 1, :, :2].reshape(-1, 2), axis=0)
    middle_m = anchor_m.mean(axis=0)
    reach_m = np.hypot(*(anchor_m - middle_m).T).max()
    distance_m = np.maximum(np.hypot(*(tracks.position_m[:, :2] - middle_m).T), reach_m)
    is_outside, has_failed = distance_m > reach_m, np.isin(fixes.reason, (DEGENERATE, DIVERGED, NO_ROOT))
    if not (is_outside | has_failed).any():
        return
    judged = np.flatnonzero(has_failed | (fixes.reason <= NO_HEIGHT))
    error_m = np.where(has_failed, 1e3 * reach_m, fixes.horizontal_error_m)
    usual_m, least_m = (_lately(error_m, judged, target, quantile) for quantile in (0.5, 1 - _NEARLY_ALL))
    is_curved = is_outside & (usual_m > _CURVED * distance_m) & (usual_m > tracks.error_m)
    tracks.error_m[is_curved], tracks.error_95_m[is_curved] = usual_m[is_curved], THIN_95 * usual_m[is_curved]
    # A track of a far target may also have sunk in among the anchors.
    withheld = np.where(is_outside, usual_m > _OPEN_ENDED * distance_m, least_m > distance_m)
    if withheld.any():
        tracks.points[withheld] = Tracks.blank(1).points
        notes.warning(
            "Epochs in which a target is so far outside the anchors that only its bearing is known: %d. The track is "
            "left empty there. Anchors that are farther apart, or --two-way ranges, would tell the distance.",
            withheld.sum(),
        )
