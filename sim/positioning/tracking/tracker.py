"""This module follows targets through their epochs, a batch at a time.

The longer a target has stood, the longer it is expected to. In a log whose height limits are 2 m apart or more, it may
also fly. Where a log's errors mostly last, the accelerations are scaled to the target's own speed, so that the track
does not lag behind a car.

A late range is taken for an outlier sooner than an early one. An epoch whose single fix was refused, because its ranges
contradict each other, is passed over.

A track starts from a single fix, or from a few epochs in a row where none has enough anchors. Pairs of anchors that no
chain of differences joins cannot start one. An open mirror root stays in the stated error. The track starts anew after
three fixes in a row that lie elsewhere, or after one such fix that follows a gap of 10 s.

Each anchor's error has parts with their own correlation times, and the tracker follows how much of each it already
holds. In a run, those parts are the fades, the anchors' position and clock errors, what stays for minutes, and the late
paths.
"""

import math
from collections.abc import Iterator

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints, in_pieces
from ilacsim.sim.positioning.fixes import Fixes
from ilacsim.sim.positioning.kernel.values import RESULT, Records
from ilacsim.sim.positioning.tracking.motion import MODE, MODES, MOMENTS, POINT, TRACK, Epochs, Results, Site
from ilacsim.sim.positioning.tracking.steps import follow

Tracks = Records
"""Tracks have a POINT for each epoch, which is NaN before its track has started."""
_ROWS_PER_PIECE = 1000
_DETAILED_ROWS = 20_000


def blank(kind: np.dtype[np.void], *shape: int) -> Records:
    """Return records of floats that are all NaN."""
    return np.full(math.prod(shape) * kind.itemsize // 8, np.nan).view(kind).reshape(shape)


def epochs_of(
    time_s: Floats,
    anchor: Ints,
    anchor_m: Floats,
    range_m: Floats,
    variance_m2: Floats,
    correlated_m2: Floats,
    fixes: Fixes,
) -> Epochs:
    """Return the tracker's input, in the one memory layout for which its kernel is compiled."""
    time_s, anchor_m, range_m, variance_m2, correlated_m2 = (
        np.require(values, float, ["C", "W"]) for values in (time_s, anchor_m, range_m, variance_m2, correlated_m2)
    )
    anchor = np.require(anchor, np.int64, ["C", "W"])
    fix = fixes.table.reshape(-1).view(RESULT)
    return Epochs(time_s, anchor, anchor_m, range_m, variance_m2, correlated_m2, fix, fixes.reason)


class Tracker:
    """A tracker keeps a track for each target, so that the size of a batch changes nothing.

    Parameters
    ----------
    site : Site
        The height limits, the ground and the errors' correlation times.
    targets : int
        The number of targets.
    agility : float or ndarray, shape (targets,)
        How many times as fast as someone on foot each target moves.
    """

    def __init__(self, site: Site, targets: int, agility: Floats | float = 1.0) -> None:
        self._site = site
        self._tracks = np.zeros(targets, TRACK)
        self._tracks["agility"] = agility

    def follow(self, target: Ints, epochs: Epochs) -> Tracks:
        """Return the track at each epoch. Each target's rows must come in order of time, forward or backward."""
        return self._follow(target, epochs, in_detail=False).points

    def follow_in_pieces(self, target: Ints, epochs: Epochs, order: Ints) -> Iterator[tuple[Ints, Results]]:
        """Follow the rows in this order, and yield all that a smoother needs. As that is large, it comes in pieces."""
        for rows in np.array_split(order, len(order) // _DETAILED_ROWS + 1):
            yield rows, self._follow(target[rows], Epochs._make(values[rows] for values in epochs), in_detail=True)

    def _follow(self, target: Ints, epochs: Epochs, in_detail: bool) -> Results:
        count, order = len(target), np.argsort(target, kind="stable")
        moments, modes = (1, MODES) if in_detail else (0, 0)
        results = Results(blank(POINT, count), blank(MOMENTS, count, moments), blank(MODE, count, modes))
        starts = np.append(np.flatnonzero(np.diff(target[order], prepend=-1)), count)
        chosen = target[order[starts[:-1]]].astype(np.int64)

        def follow_some(first: int, end: int) -> None:
            follow(self._tracks, chosen[first:end], starts[first : end + 1], order, epochs, self._site, results)

        in_pieces(follow_some, len(chosen), count // _ROWS_PER_PIECE)
        return results
