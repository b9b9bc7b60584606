"""Positions from ranges with an unknown common offset, a batch at a time."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Floats
from scenarios.terrain.ground import PLANE, USUAL_HEIGHT_M, Ground
from scenarios.threads import in_pieces
from sim.positioning.fixes import Fixes
from sim.positioning.kernel import values
from sim.positioning.kernel.solver import solve
from sim.positioning.map_aiding import MapAiding, Ranges

_WITHOUT_A_ROOT = (values.NO_HEIGHT, values.NO_ROOT, values.DEGENERATE, values.DIVERGED, values.IMPLAUSIBLE)
NO_BOUNDS = (-math.inf, math.inf, -math.inf, math.inf)
OUTLIER_SIGMAS = 2.385
"""The Cauchy loss at this scale keeps 95 % of the efficiency under Gaussian noise."""
_LINKS_PER_PIECE = 8000
"""On terrain each fix is solved several times, so the cores share the work."""


def solve_tdoa(
    anchor_m: Floats,
    range_m: Floats,
    variance_m2: ArrayLike,
    *,
    heights_m: tuple[float, float] = (-math.inf, math.inf),
    enforce_heights: bool = False,
    prior_m: Floats | None = None,
    prior_error_m: float = 1.0,
    robust: bool = False,
    earth_radius_m: float = math.inf,
    ground: Ground = PLANE,
    assumed_height_m: float = USUAL_HEIGHT_M,
    assumed_height_error_m: float | None = None,
    least_squares: bool = False,
    bounds_m: ArrayLike = NO_BOUNDS,
    best_fit_only: bool = False,
    two_way: bool = False,
    outlier_sigmas: float = OUTLIER_SIGMAS,
) -> Fixes:
    """Solve fixes from `range_m`, shape (fixes, anchors), NaN where an anchor was not heard.

    `anchor_m` broadcasts to (fixes, anchors, 3). Height limits and the horizontal prior choose between
    roots but move none, unless `enforce_heights`; equal limits are a known height. With an Earth
    radius, heights are measured from a sphere that touches z = 0 at the origin. With a scenario's `ground`, they are
    measured from that, z is the elevation, and links that it blocks are corrected and trusted less.

    With `assumed_height_error_m`, the assumed height is one more measurement. `least_squares` is for ranges so noisy
    that there is often no exact root: fixes then lean a little towards the anchors' centroid, and those that would
    fail take the height limits as a measurement.

    Fixes stay within `bounds_m`: west, east, south and north, for all or for each. `best_fit_only` gives the best
    position however badly it fits, for its residuals; its status and covariance then mean nothing.

    `two_way` ranges have no offset. A `robust` fix halves the weight of a range that is `outlier_sigmas` late.
    """

    def dense(given: ArrayLike, *shape: int) -> Floats:
        array = np.asarray(given, float)
        return np.require(array if array.shape == shape else np.broadcast_to(array, shape), requirements=["C", "W"])

    count, slots = range_m.shape
    low_m, high_m = map(float, heights_m)
    options = values.Options(
        low_m=low_m,
        high_m=high_m,
        enforce_heights=bool(enforce_heights),
        robust=bool(robust),
        late_scale2=float(outlier_sigmas**2),
        two_way=bool(two_way),
        prior_variance_m2=float(prior_error_m**2),
        earth_bend_per_m=float(0.5 / earth_radius_m),
        surface=ground.surface,
        assumed_m=float(assumed_height_m),
        assumed_weight=0.0 if assumed_height_error_m is None or low_m == high_m else float(assumed_height_error_m**-2),
        regularised=bool(least_squares),
        best_fit_only=bool(best_fit_only),
    )
    ranges = Ranges(
        dense(anchor_m, count, slots, 3),
        dense(range_m, count, slots),
        dense(variance_m2, count, slots),
        dense(np.nan if prior_m is None else prior_m, count, 2),
        dense(bounds_m, count, 4),
    )
    solver = partial(_solve_between_the_limits if least_squares and not options.assumed_weight else _solve, options)
    return solver(ranges) if ground.is_flat else MapAiding(ground, (low_m, high_m)).solve(solver, ranges, prior_error_m)


def _solve(options: values.Options, ranges: Ranges) -> Fixes:
    fixes = Fixes.blank(len(ranges.range_m))
    results = fixes.table.reshape(-1).view(values.RESULT)

    def solve_part(first: int, end: int) -> None:
        part = slice(first, end)
        anchor_m, range_m, variance_m2, prior_m, bounds_m = ranges.take(part)
        solve(anchor_m, range_m, variance_m2, prior_m, bounds_m, options, results[part], fixes.reason[part])

    in_pieces(
        solve_part, len(results), ranges.range_m.size // _LINKS_PER_PIECE if options.surface.elevation_m.size else 1
    )
    return fixes


def _solve_between_the_limits(options: values.Options, ranges: Ranges) -> Fixes:
    fixes = _solve(options, ranges)
    rows = np.flatnonzero(np.isin(fixes.reason, _WITHOUT_A_ROOT))
    room_m = options.high_m - options.low_m
    if rows.size and 0 < room_m < math.inf:
        held = options._replace(assumed_m=options.low_m + room_m / 2, assumed_weight=4 / room_m**2)
        fixes.put(rows, _solve(held, ranges.take(rows)))
    return fixes
