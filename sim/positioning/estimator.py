"""This estimator finds positions from ranges with an unknown common offset, a batch at a time. A user's own can
stand in for it.

A location server uses its map to take the delay off blocked links, and to trust them less.

The map is read at the coarse prior, then at the fix that follows, and again while the fix moves. It is never read at
the truth, which nothing here is given.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ilacsim.scenarios.arrays import Bools, Floats, in_pieces
from ilacsim.scenarios.hooks import Hook
from ilacsim.scenarios.model.terrain.ground import PLANE, READING_ERROR_M, USUAL_HEIGHT_M, Ground
from ilacsim.sim.positioning.fixes import NO_ANSWER, NO_FIX, REASONS, Fixes
from ilacsim.sim.positioning.kernel import values
from ilacsim.sim.positioning.kernel.solver import solve
from ilacsim.sim.positioning.kernel.values import Ranges

WRONG_SHARE = 0.02
"""A map of buildings is taken to be wrong about this share of links, and about as many people's being indoors."""
_MOST_READINGS = 5
_ENOUGH_ANCHORS = 4
_DECISIVE_DEVIANCE = 9.2
"""A solution whose −2 log likelihood is lower by this much is a hundred times as likely."""
_MAP_SQUARE_M = np.array([[4.0], [4.0], [1.5]])
"""For a range that is no better than `_COARSE_RANGE_M`, the map is read on this lattice, where answers repeat."""
_COARSE_RANGE_M = 1.5


class Hints(NamedTuple):
    """Hints are what a network may know beyond its ranges."""

    loss_db: Floats
    """Each link's received power is this far under that of a line of sight, shape (fixes, anchors). NaN is unknown."""
    post_m: Floats
    """The map is read for anchors at their posts, which do not wander. The shape is (fixes, anchors, 3)."""
    indoor_share: float = 0.0
    roof_share: float = 0.0
    """These shares of the people are expected in buildings, and on them."""

    @property
    def likelihood(self) -> Floats:
        """Return the likelihood of each loss, with two more axes: outdoors or in, and in sight or blocked."""

        def normal(mean_db: float, deviation_db: float) -> Floats:
            spread_db = np.hypot(deviation_db, [0, 5])
            return np.exp(-0.5 * ((self.loss_db[..., None] - mean_db - np.array([0, 16])) / spread_db) ** 2) / spread_db

        # A blocked link is a reflection, or else a diffraction.
        both = np.stack([normal(0, 5.5), 0.35 * normal(6, 7) + 0.65 * normal(30, 12)], axis=-1)
        return np.nan_to_num(both + WRONG_SHARE * both[..., ::-1] + [1e-6, 1e-5], nan=1.0)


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
        trusted = np.isfinite(ranges.range_m).sum(axis=1) - distrusted
        rows = np.flatnonzero((distrusted > 0) & (trusted < _ENOUGH_ANCHORS))
        if rows.size:
            shadowed = ranges.take(rows)
            uncorrected = shadowed._replace(variance_m2=shadowed.variance_m2 + 1)
            other, other_m2 = self._settle(solve, shadowed, uncorrected, prior_m[:, rows])
            to_beat = _deviance(fixes.take(rows), variance_m2[rows]) - _DECISIVE_DEVIANCE
            better = np.flatnonzero(_deviance(other, other_m2) < to_beat)
            fixes.put(rows[better], other.take(better))
        return fixes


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
    hints: Hints | None = None,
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
        trusted less. If it has buildings and there is a prior, each fix is the mean of a posterior over the streets
        round the prior, at the assumed height.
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
    hints : Hints, optional
        Among buildings, the links' received powers and the anchors' posts, as `EstimatorInput.hints` holds them.

    Returns
    -------
    Fixes
        A position, a covariance and a status for each row of `range_m`.

    Notes
    -----
    Squared, the range equations are linear in the position and the range to one anchor. Their weakest unknown is left
    free, and a quadratic then gives the two roots. If neither those nor the best one's mirror images fit, five points
    round the anchors are tried as well. A rival root is distinct if it lies more than three standard deviations away,
    or with four anchors anywhere else. Residuals under ten times the stated noise only widen the covariance.

    Far outside the anchors, the cost's valley is followed to where it has risen by four standard deviations, and the
    covariance is widened to reach that far. The prior and the height limits count in that cost.

    A robust fix is refined under a soft L1 loss and then a Cauchy loss. It needs five ranges that agree.

    With `least_squares`, the anchors' centroid counts as a position that is known to within the anchors' own spread.
    The stated ellipse is widened by as much as the ranges bend along it, and is stretched to reach a prior that
    contradicts it. If the prior is hundreds of metres off and the errors are as large, the ellipse still holds the
    truth too seldom. An assumed height stands in for one anchor.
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
    if ground.has_buildings and prior_m is not None:
        from ilacsim.sim.positioning.shadow_matching import match_shadows

        hints = hints or Hints(np.full(range_m.shape, np.nan), ranges.anchor_m)
        return match_shadows(ground, ranges, hints, prior_error_m, assumed_height_m, assumed_height_error_m or 0.0)
    solver = partial(_solve_between_the_limits if least_squares and not options.assumed_weight else _solve, options)
    return solver(ranges) if ground.is_flat else MapAiding(ground, (low_m, high_m)).solve(solver, ranges, prior_error_m)


def _solve(options: values.Options, ranges: Ranges) -> Fixes:
    fixes = Fixes.blank(len(ranges.range_m))

    def solve_part(first: int, end: int) -> None:
        solve(ranges.take(slice(first, end)), options, fixes.table[first:end], fixes.reason[first:end])

    pieces = ranges.range_m.size // _LINKS_PER_PIECE if options.surface.elevation_m.size else 1
    in_pieces(solve_part, len(fixes.table), pieces)
    return fixes


def _solve_between_the_limits(options: values.Options, ranges: Ranges) -> Fixes:
    fixes = _solve(options, ranges)
    rows = np.flatnonzero(np.isin(fixes.reason, _WITHOUT_A_ROOT))
    room_m = options.high_m - options.low_m
    if rows.size and 0 < room_m < math.inf:
        held = options._replace(assumed_m=options.low_m + room_m / 2, assumed_weight=4 / room_m**2)
        fixes.put(rows, _solve(held, ranges.take(rows)))
    return fixes


@dataclass(frozen=True)
class EstimatorInput:
    """An estimator's input holds all that it may know of some fixes. Each user's fixes come in order of time.

    Attributes
    ----------
    anchor_m : ndarray, shape (fixes, anchors, 3)
        East, north and elevation at which the anchors say that they are, in metres.
    range_m : ndarray, shape (fixes, anchors)
        The ranges in metres, with NaN if not heard. Those of a fix share an unknown offset. The expected delay of any
        multipath has been taken off.
    variance_m2 : ndarray, shape (fixes, anchors)
        The receiver's estimate of each range's variance, plus the network's figures for what it cannot see, in m². It
        is NaN if not heard.
    prior_m : ndarray, shape (fixes, 2)
        A coarse horizontal position, in metres.
    prior_error_m : float
        The standard deviation of that position's error, in metres.
    heights_m : (float, float)
        The lowest and the highest that a user can be above the ground, in metres.
    time_s : ndarray, shape (fixes,)
        The time of each fix, in seconds from the start of the run.
    user : ndarray, shape (fixes,)
        The id of each fix's user.
    anchor : ndarray, shape (fixes, anchors)
        The anchors' ids.
    ground : Ground
        The map of the terrain and the buildings.
    assumed_height_m : float
        The height above the ground that a user is assumed to have, in metres.
    assumed_height_error_m : float or None
        The standard deviation of that assumption, in metres. It is None if no height is assumed.
    least_squares : bool
        Whether the links are so noisy that there is often no exact root.
    correlated_m2 : ndarray, shape (fixes, anchors, 3), or None
        With tracking, the parts of each variance that last for a fade, for a drift, and while the user stays.
    minutes_m2 : ndarray, shape (fixes, anchors), or None
        How much of that third part lasts only for `radio.lasting_s`, in m².
    hints : Hints or None
        With buildings: `loss_db`, by which each link is weaker than it would be in sight, shape (fixes, anchors); the
        anchors' `post_m`; and the people's `indoor_share` and `roof_share`. The ranges keep their late paths.

    Notes
    -----
    The number of anchors differs from call to call, and may be under four, or 0, before the UAVs arrive. `ground` has
    ``elevation_m(x_m, y_m)``, and ``obstruction(user_m, anchor_m)`` with its ``blocked`` and ``excess_m``, for
    positions of shape (3, ...). To refine our fixes, pass `ground`, `least_squares` and the assumed height on to
    `solve_tdoa`.

    The controller acts on your fixes, and trusts those without a covariance only as far as the prior. Where users move,
    the plans can therefore differ from those with our estimator.
    """

    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    prior_m: Floats
    prior_error_m: float
    heights_m: tuple[float, float]
    time_s: Floats
    user: NDArray[Any]
    anchor: NDArray[Any]
    ground: Ground = PLANE
    assumed_height_m: float = USUAL_HEIGHT_M
    assumed_height_error_m: float | None = None
    least_squares: bool = False
    correlated_m2: Floats | None = None
    minutes_m2: Floats | None = None
    hints: Hints | None = None


def estimate(given: EstimatorInput, own_estimator: Hook | None) -> Fixes:
    """Return a fix for each row, from a user's own estimator if there is one."""
    if own_estimator is None:
        return solve_tdoa(
            given.anchor_m,
            given.range_m,
            given.variance_m2,
            heights_m=given.heights_m,
            prior_m=given.prior_m,
            prior_error_m=given.prior_error_m,
            ground=given.ground,
            assumed_height_m=given.assumed_height_m,
            assumed_height_error_m=given.assumed_height_error_m,
            least_squares=given.least_squares,
            hints=given.hints,
        )
    # It gets a copy, so that nothing it does can change the record of what it got.
    copies = {name: deepcopy(value) for name, value in vars(given).items() if name != "ground"}
    fixes = _as_fixes(own_estimator, own_estimator(replace(given, **copies)), len(given.range_m))
    fixes.reason[(fixes.status != NO_FIX) & ~np.isfinite(fixes.position_m).all(axis=1)] = NO_ANSWER
    fixes.position_m[fixes.status == NO_FIX] = np.nan
    return fixes


def _as_fixes(estimator: Hook, result: Any, count: int) -> Fixes:
    wanted = f"Fixes, or positions of shape ({count}, 3) with NaN for no fix"
    fixes = Fixes.blank(count)
    if not isinstance(result, Fixes):
        fixes.position_m[:] = estimator.numbers(result, wanted, (count, 3))
        return fixes
    if np.shape(result.table) != fixes.table.shape or np.shape(result.reason) != (count,):
        cause = f"returned Fixes with a table of shape {np.shape(result.table)}, not {fixes.table.shape}"
        raise estimator.refusal(cause, f"Return {wanted}.")
    if not np.isin(result.reason, range(len(REASONS))).all():
        raise estimator.refusal("returned Fixes with an unknown reason", f"Return {wanted}.")
    fixes.table[:] = result.table
    fixes.reason[:] = result.reason
    return fixes
