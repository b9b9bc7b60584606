"""This estimator finds positions from ranges with an unknown common offset, a batch at a time."""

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
    """Estimate positions from ranges that share an unknown offset, which is positioning by time differences (TDoA).

    It needs no starting guess. The two roots of the squared range equations are refined by weighted least squares, and
    the likelier is chosen. The inputs are not checked.

    Parameters
    ----------
    anchor_m : ndarray
        East, north and up of each anchor, in metres. It broadcasts to (fixes, anchors, 3).
    range_m : ndarray, shape (fixes, anchors)
        The measured ranges in metres, with NaN where an anchor was not heard.
    variance_m2 : array_like
        The variance of each range, in m². It broadcasts to (fixes, anchors).
    heights_m : (float, float)
        The lowest and the highest that a target can be, in metres. The limits choose between roots but move none,
        unless `enforce_heights`. Equal limits are a known height.
    enforce_heights : bool
        Whether to hold each fix within `heights_m`.
    prior_m : ndarray, shape (fixes, 2), optional
        A coarse horizontal position in metres, which also chooses between roots.
    prior_error_m : float
        The standard deviation of the prior's error, in metres.
    robust : bool
        Whether to use a Cauchy loss, which gives up on ranges that contradict the rest.
    earth_radius_m : float
        If finite, heights count from a sphere of this radius that touches z = 0 at the origin.
    ground : Ground
        A scenario's terrain. Heights then count from it, z is the elevation, and links that it blocks are corrected and
        trusted less.
    assumed_height_m : float
        The height that a target is assumed to have, in metres.
    assumed_height_error_m : float, optional
        If given, the assumed height is one more measurement, with this standard deviation in metres.
    least_squares : bool
        Set it for ranges so noisy that there is often no exact root. Fixes then lean a little towards the anchors'
        centroid, and those that would fail take the height limits as a measurement.
    bounds_m : array_like, shape (4,) or (fixes, 4)
        West, east, south and north of a box within which fixes stay, in metres.
    best_fit_only : bool
        Whether to give the best position however badly it fits, for its residuals. Its status and covariance then mean
        nothing.
    two_way : bool
        Whether the ranges are two-way ranges, which have no offset.
    outlier_sigmas : float
        A robust fix halves the weight of a range that is this many standard deviations late.

    Returns
    -------
    Fixes
        A position, a covariance and a status for each row of `range_m`.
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
