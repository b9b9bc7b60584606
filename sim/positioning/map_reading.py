"""What a location server does with its map: it takes the delay off blocked links, and trusts them less.

The map is read at the coarse prior, then at the fix that follows, and again while the fix moves. It is never read
at the truth, which nothing here is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.terrain.ground import READING_ERROR_M, Ground
from sim.positioning.fixes import Fixes

_USUAL_HEIGHT_M = 1.5
_MOST_READINGS = 4
_MAP_SQUARE_M = np.array([[4.0], [4.0], [1.5]])
"""For a range that is no better than `_COARSE_RANGE_M`, the map is read on this lattice, where answers repeat."""
_COARSE_RANGE_M = 1.5
_SETTLED_SIGMAS = 1.0


class Ranges(NamedTuple):
    """The solver's input, a row a fix."""

    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    prior_m: Floats

    def take(self, rows: Ints) -> "Ranges":
        """Some of the fixes."""
        return Ranges(*(values[rows] for values in self))


def _on_lattice_m(place_m: Floats, square_m: Floats, lowest_m: float) -> Floats:
    east_m, north_m, height_m = np.round(place_m / square_m) * square_m
    return np.array([east_m, north_m, np.maximum(height_m, lowest_m)])


def _corrected(ranges: Ranges, ground: Ground, place_m: Floats, coarse_m: Floats, error_m: float) -> Ranges:
    """The ranges by the map at places of shape (3, fixes), whose heights are above the ground."""
    exact_m, coarse_m = (ground.lifted_m(points_m)[:, :, None] for points_m in (place_m, coarse_m))
    user_m = np.where(ranges.variance_m2 < _COARSE_RANGE_M**2, exact_m, coarse_m)
    wanted = np.isfinite(ranges.range_m) & np.isfinite(place_m[0, :, None])
    found = ground.obstruction(user_m, ranges.anchor_m.transpose(2, 0, 1), wanted=wanted)
    return ranges._replace(
        range_m=ranges.range_m - found.excess_m, variance_m2=ranges.variance_m2 + found.doubt_m2(error_m)
    )


def _reading_place_m(fixes: Fixes, ground: Ground, heights_m: tuple[float, float]) -> Floats:
    """Noise that puts an antenna on the ground would make the map block every link."""
    low_m, high_m = heights_m
    east_m, north_m, height_m = ground.lowered_m(fixes.position_m.T)
    lowest_m = np.maximum(low_m, np.fmin(3 * fixes.vertical_error_m, _USUAL_HEIGHT_M))
    return np.array([east_m, north_m, np.minimum(np.maximum(height_m, lowest_m), high_m)])


def solve_with_the_map(
    solve: Callable[[Ranges], Fixes],
    ranges: Ranges,
    ground: Ground,
    heights_m: tuple[float, float],
    prior_error_m: float,
) -> Fixes:
    """Solve, read the map at the fixes, and solve again those whose ranges it changes."""
    usual_m = float(np.clip(_USUAL_HEIGHT_M, *heights_m))
    place_m = np.array([*ranges.prior_m.T, np.full(len(ranges.prior_m), usual_m)])
    first_square_m = np.maximum(_MAP_SQUARE_M, prior_error_m * np.array([[1], [1], [0]]))
    coarse_m = _on_lattice_m(place_m, first_square_m, usual_m)
    used = _corrected(ranges, ground, place_m, coarse_m, max(prior_error_m, READING_ERROR_M))
    fixes = solve(used)
    rows = np.arange(len(place_m.T))
    for _ in range(_MOST_READINGS - 1):
        fix_m = _reading_place_m(Fixes(fixes.table[rows], fixes.reason[rows]), ground, heights_m)
        place_m = np.where(np.isfinite(fix_m), fix_m, place_m)
        coarse_m = _on_lattice_m(place_m, _MAP_SQUARE_M, usual_m)
        now = _corrected(ranges.take(rows), ground, place_m, coarse_m, READING_ERROR_M)
        changed = ((np.abs(now.range_m - used.range_m) > 0) | (np.abs(now.variance_m2 - used.variance_m2) > 0)).any(
            axis=1
        )
        rows, place_m, used = rows[changed], place_m[:, changed], now.take(np.flatnonzero(changed))
        before_m = fixes.position_m[rows]
        again = solve(used)
        fixes.table[rows], fixes.reason[rows] = again.table, again.reason
        still = np.linalg.norm(again.position_m - before_m, axis=1) <= _SETTLED_SIGMAS * np.hypot(
            again.horizontal_error_m, again.vertical_error_m
        )
        moving = np.flatnonzero(~still & np.isfinite(again.position_m[:, 0]))
        rows, place_m, used = rows[moving], place_m[:, moving], used.take(moving)
    return fixes
