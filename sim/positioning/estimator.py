"""Positions from ranges with an unknown common offset, a batch at a time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Floats
from scenarios.terrain.ground import PLANE, Ground
from scenarios.threads import in_pieces
from sim.positioning.fixes import Fixes
from sim.positioning.kernel import values
from sim.positioning.kernel.solver import solve
from sim.positioning.map_reading import MapReader, Ranges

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
) -> Fixes:
    """Solve fixes from `range_m`, shape (fixes, anchors), NaN where an anchor was not heard.

    `anchor_m` broadcasts to (fixes, anchors, 3). Height limits and the horizontal prior choose between
    roots but move none, unless `enforce_heights`; equal limits are a known height. With an Earth
    radius, heights are measured from a sphere that touches z = 0 at the origin. With a scenario's `ground`, they are
    measured from that, z is the elevation, and links that it blocks are corrected and trusted less.
    """

    def dense(given: ArrayLike, *shape: int) -> Floats:
        array = np.asarray(given, float)
        return np.require(array if array.shape == shape else np.broadcast_to(array, shape), requirements=["C", "W"])

    count, slots = range_m.shape
    low_m, high_m = map(float, heights_m)
    options = values.Options(
        low_m,
        high_m,
        bool(enforce_heights),
        bool(robust),
        float(prior_error_m**2),
        float(0.5 / earth_radius_m),
        ground.surface,
    )
    ranges = Ranges(
        dense(anchor_m, count, slots, 3),
        dense(range_m, count, slots),
        dense(variance_m2, count, slots),
        dense(np.nan if prior_m is None else prior_m, count, 2),
    )

    def solve_ranges(ranges: Ranges) -> Fixes:
        fixes = Fixes.blank(len(ranges.range_m))
        results = fixes.table.reshape(-1).view(values.RESULT)

        def solve_part(first: int, end: int) -> None:
            part = slice(first, end)
            anchor_m, range_m, variance_m2, prior_m = ranges.take(part)
            solve(anchor_m, range_m, variance_m2, prior_m, options, results[part], fixes.reason[part])

        in_pieces(solve_part, len(results), 1 if ground.is_flat else ranges.range_m.size // _LINKS_PER_PIECE)
        return fixes

    if ground.is_flat:
        return solve_ranges(ranges)
    return MapReader(solve_ranges, ground, (low_m, high_m)).solve(ranges, prior_error_m)
