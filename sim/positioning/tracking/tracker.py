"""Targets followed through their epochs, a batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.threads import in_pieces
from sim.positioning.fixes import Fixes
from sim.positioning.kernel.values import RESULT, Records
from sim.positioning.tracking.steps import follow
from sim.positioning.tracking.values import MODE, MODES, MOMENTS, POINT, TRACK, Epochs, Results, Site

_ROWS_PER_PIECE = 1000
_DETAILED_ROWS = 20_000


def blank(kind: np.dtype[np.void], *shape: int) -> Records:
    """Records of floats, all NaN."""
    shape = tuple(map(int, shape))
    return np.full(math.prod(shape) * kind.itemsize // 8, np.nan).view(kind).reshape(shape)


@dataclass(frozen=True)
class Tracks:
    """A row an epoch; NaN before a track has started."""

    points: Records

    @classmethod
    def blank(cls, count: int) -> "Tracks":
        """Rows to be filled in."""
        return cls(blank(POINT, count))

    @property
    def position_m(self) -> Floats:
        """The tracked positions, shape (rows, 3)."""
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

    def __init__(self, site: Site, targets: int, agility: Floats | float = 1.0) -> None:
        """`agility` is how many times as fast as someone on foot each target moves."""
        self._site = site
        self._tracks = np.zeros(targets, TRACK)
        self._tracks["agility"] = agility

    def follow(self, target: Ints, epochs: Epochs) -> Tracks:
        """Each target's rows come in order of time, forward or backward."""
        return Tracks(self._follow(target, epochs, in_detail=False).points)

    def follow_in_pieces(self, target: Ints, epochs: Epochs, order: Ints) -> Iterator[tuple[Ints, Results]]:
        """The same in this order, with all that a smoother needs; as that is large, a few rows at a time."""
        for rows in np.array_split(order, len(order) // _DETAILED_ROWS + 1):
            yield rows, self._follow(target[rows], Epochs._make(values[rows] for values in epochs), in_detail=True)

    def _follow(self, target: Ints, epochs: Epochs, in_detail: bool) -> Results:
        count, order = len(target), np.argsort(target, kind="stable")
        results = Results(blank(POINT, count), blank(MOMENTS, count, in_detail), blank(MODE, count, MODES * in_detail))
        starts = np.append(np.flatnonzero(np.diff(target[order], prepend=-1)), count)
        chosen = target[order[starts[:-1]]].astype(np.int64)

        def follow_some(first: int, end: int) -> None:
            follow(self._tracks, chosen[first:end], starts[first : end + 1], order, epochs, self._site, results)

        in_pieces(follow_some, len(chosen), count // _ROWS_PER_PIECE)
        return results
