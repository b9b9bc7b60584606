"""Targets followed through their epochs, a batch at a time."""

from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.threads import in_pieces
from sim.positioning.fixes import Fixes
from sim.positioning.kernel.values import RESULT, Records
from sim.positioning.tracking.steps import follow
from sim.positioning.tracking.values import MOMENTS, POINT, TRACK, Epochs, Site

_ROWS_PER_PIECE = 1000


@dataclass(frozen=True)
class Tracks:
    """A row an epoch; NaN before a track has started."""

    points: Records

    @classmethod
    def blank(cls, count: int) -> "Tracks":
        """Rows to be filled in."""
        return cls(np.full((count, POINT.itemsize // 8), np.nan).view(POINT).ravel())

    @property
    def position_m(self) -> Floats:
        """Shape (rows, 3)."""
        return np.column_stack([self.points[axis] for axis in "xyz"])

    @property
    def error_m(self) -> Floats:
        """The tracker's own idea of its horizontal RMSE."""
        return self.points["error_m"]

    @property
    def error_95_m(self) -> Floats:
        """The radius that should hold the truth 95 times in 100."""
        return self.points["error_95_m"]


def epochs_of(
    time_s: Floats,
    anchor: Ints,
    anchor_m: Floats,
    range_m: Floats,
    variance_m2: Floats,
    correlated_m2: Floats,
    fixes: Fixes,
) -> Epochs:
    """In the one form for which the kernel is compiled."""
    time_s, anchor_m, range_m, variance_m2, correlated_m2 = (
        np.require(values, float, ["C", "W"]) for values in (time_s, anchor_m, range_m, variance_m2, correlated_m2)
    )
    anchor = np.require(anchor, np.int64, ["C", "W"])
    return Epochs(
        time_s,
        anchor,
        anchor_m,
        range_m,
        variance_m2,
        correlated_m2,
        fixes.table.reshape(-1).view(RESULT),
        fixes.reason,
    )


class Tracker:
    """Keeps a track for each target, so that the size of a batch changes nothing."""

    def __init__(self, site: Site, targets: int) -> None:
        self._site = site
        self._tracks = np.zeros(targets, TRACK)

    def follow(self, target: Ints, epochs: Epochs) -> Tracks:
        """Each target's rows come in order of time."""
        return self._follow(target, epochs, np.argsort(target, kind="stable"), np.zeros((len(target), 0), MOMENTS))

    def follow_with_moments(self, target: Ints, epochs: Epochs, backward: bool) -> tuple[Tracks, Records]:
        """Also the state before each epoch and after it, shape (rows, 2)."""
        moments = np.full((len(target), 2, MOMENTS.itemsize // 8), np.nan).view(MOMENTS)[..., 0]
        order = np.lexsort((np.arange(len(target)) * (-1 if backward else 1), target))
        return self._follow(target, epochs, order, moments), moments

    def _follow(self, target: Ints, epochs: Epochs, order: Ints, moments: Records) -> Tracks:
        found = Tracks.blank(len(target))
        starts = np.append(np.flatnonzero(np.diff(target[order], prepend=-1)), len(order))
        chosen = target[order[starts[:-1]]].astype(np.int64)

        def follow_some(first: int, end: int) -> None:
            follow(
                self._tracks,
                chosen[first:end],
                starts[first : end + 1],
                order,
                epochs,
                self._site,
                found.points,
                moments,
            )

        in_pieces(follow_some, len(chosen), len(target) // _ROWS_PER_PIECE)
        return found
