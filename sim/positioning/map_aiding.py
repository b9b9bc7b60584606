"""A location server uses its map to take the delay off blocked links, and to trust them less.

The map is read at the coarse prior, then at the fix that follows, and again while the fix moves. It is never read at
the truth, which nothing here is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.terrain.ground import READING_ERROR_M, USUAL_HEIGHT_M, Ground
from sim.positioning.fixes import NO_FIX, Fixes

_MOST_READINGS = 5
_ENOUGH_ANCHORS = 4
_DECISIVE_DEVIANCE = 9.2
"""A solution whose −2 log likelihood is lower by this much is a hundred times as likely."""
_MAP_SQUARE_M = np.array([[4.0], [4.0], [1.5]])
"""For a range that is no better than `_COARSE_RANGE_M`, the map is read on this lattice, where answers repeat."""
_COARSE_RANGE_M = 1.5


class Ranges(NamedTuple):
    """This is the solver's input, with a row for each fix."""

    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    prior_m: Floats
    bounds_m: Floats

    def take(self, rows: Ints | slice) -> "Ranges":
        """Return some of the fixes."""
        return Ranges(*(values[rows] for values in self))


RangeSolver = Callable[[Ranges], Fixes]


def _on_lattice_m(position_m: Floats, square_m: Floats, lowest_m: float) -> Floats:
    east_m, north_m, height_m = np.round(position_m / square_m) * square_m
    return np.array([east_m, north_m, np.maximum(height_m, lowest_m)])


def _differ(now: Ranges, before: Ranges) -> Bools:
    """Return which fixes' ranges have changed. NaN, for an anchor that was not heard, is no change."""
    change = np.abs(now.range_m - before.range_m) + np.abs(now.variance_m2 - before.variance_m2)
    return np.asarray((change > 0).any(axis=1))


def _has_moved(before: Fixes, now: Fixes) -> Bools:
    """Return which fixes moved by more than their own error, or than a reading of the map allows for."""
    allowed_m = np.minimum(np.hypot(now.horizontal_error_m, now.vertical_error_m), READING_ERROR_M)
    return np.isfinite(allowed_m) & ~(np.linalg.norm(now.position_m - before.position_m, axis=1) <= allowed_m)


def _deviance(fixes: Fixes, variance_m2: Floats) -> Floats:
    """Return −2 log likelihood, by which a position that explains precise ranges beats one that must distrust them."""
    return np.where(fixes.status == NO_FIX, np.inf, fixes.misfit + np.nansum(np.log(variance_m2), axis=1))


class MapAiding:
    """Map aiding solves fixes with the terrain's help. Positions have shape (3, fixes), and end in the height."""

    def __init__(self, ground: Ground, heights_m: tuple[float, float]) -> None:
        self._ground, self._heights_m = ground, heights_m
        self._usual_m = float(np.clip(USUAL_HEIGHT_M, *heights_m))

    def _corrected(self, ranges: Ranges, position_m: Floats, error_m: float = READING_ERROR_M) -> Ranges:
        square_m = np.maximum(_MAP_SQUARE_M, error_m * np.array([[1], [1], [0]]))
        coarse_m = _on_lattice_m(position_m, square_m, self._usual_m)
        exact_m, coarse_m = (self._ground.lifted_m(points_m)[:, :, None] for points_m in (position_m, coarse_m))
        user_m = np.where(ranges.variance_m2 < _COARSE_RANGE_M**2, exact_m, coarse_m)
        wanted = np.isfinite(ranges.range_m) & np.isfinite(position_m[0, :, None])
        found = self._ground.obstruction(user_m, ranges.anchor_m.transpose(2, 0, 1), wanted=wanted)
        variance_m2 = ranges.variance_m2 + found.map_variance_m2(error_m)
        return ranges._replace(range_m=ranges.range_m - found.excess_m, variance_m2=variance_m2)

    def _reading_position_m(self, fixes: Fixes) -> Floats:
        """Return where to read the map. It is off the ground, where noise would make the map block every link."""
        low_m, high_m = self._heights_m
        east_m, north_m, height_m = self._ground.lowered_m(fixes.position_m.T)
        lowest_m = np.maximum(low_m, np.fmin(3 * fixes.vertical_error_m, USUAL_HEIGHT_M))
        return np.array([east_m, north_m, np.minimum(np.maximum(height_m, lowest_m), high_m)])

    def _settle(self, solve: RangeSolver, ranges: Ranges, first: Ranges, position_m: Floats) -> tuple[Fixes, Floats]:
        """Solve and read the map in turn until the fixes agree with it. Return them, and the variances behind them."""
        fixes = solve(first)
        used, variance_m2 = first, first.variance_m2.copy()
        rows = np.arange(len(variance_m2))
        for _ in range(_MOST_READINGS):
            fix_m = self._reading_position_m(fixes.take(rows))
            position_m = np.where(np.isfinite(fix_m), fix_m, position_m)
            now = self._corrected(ranges.take(rows), position_m)
            changed = np.flatnonzero(_differ(now, used))
            rows, position_m, used = rows[changed], position_m[:, changed], now.take(changed)
            again = solve(used)
            moved = np.flatnonzero(_has_moved(fixes.take(rows), again))
            fixes.put(rows, again)
            variance_m2[rows] = used.variance_m2
            rows, position_m, used = rows[moved], position_m[:, moved], used.take(moved)
            if not rows.size:
                break
        return fixes, variance_m2

    def _prior_m(self, ranges: Ranges) -> Floats:
        return np.array([*ranges.prior_m.T, np.full(len(ranges.prior_m), self._usual_m)])

    def read_at(self, fixes: Fixes, ranges: Ranges, prior_error_m: float) -> Ranges:
        """Return the ranges as the map corrects them at these fixes, and at the prior where there is none."""
        corrected = self._corrected(ranges, self._reading_position_m(fixes))
        rows = np.flatnonzero(fixes.status == NO_FIX)
        if rows.size:
            lost = ranges.take(rows)
            at_the_prior = self._corrected(lost, self._prior_m(lost), max(prior_error_m, READING_ERROR_M))
            corrected.range_m[rows], corrected.variance_m2[rows] = at_the_prior.range_m, at_the_prior.variance_m2
        return corrected

    def solve(self, solve: RangeSolver, ranges: Ranges, prior_error_m: float) -> Fixes:
        """Return the fixes.

        A prior in a shadow distrusts the very links that would lead out of it, so such fixes get a second start.
        """
        prior_m = self._prior_m(ranges)
        first = self._corrected(ranges, prior_m, max(prior_error_m, READING_ERROR_M))
        fixes, variance_m2 = self._settle(solve, ranges, first, prior_m)
        distrusted = (variance_m2 > 2 * ranges.variance_m2).sum(axis=1)
        rows = np.flatnonzero(
            (distrusted > 0) & (np.isfinite(ranges.range_m).sum(axis=1) - distrusted < _ENOUGH_ANCHORS)
        )
        if rows.size:
            shadowed = ranges.take(rows)
            other, other_m2 = self._settle(
                solve, shadowed, shadowed._replace(variance_m2=shadowed.variance_m2 + 1), prior_m[:, rows]
            )
            better = np.flatnonzero(
                _deviance(other, other_m2) < _deviance(fixes.take(rows), variance_m2[rows]) - _DECISIVE_DEVIANCE
            )
            fixes.put(rows[better], other.take(better))
        return fixes
