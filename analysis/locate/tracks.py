"""This module tracks a log's targets. It learns from the log how fast they move, how long its errors last, and if
need be their size.

The smoother fuses the filter's answer with the forecast of a filter that runs backward in time. Each mode of the
forecast is fused on its own, and weighed by how well it agrees, so that a turn stays sharp.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from ilacsim.analysis.locate.lasting_errors import CORRELATION_STEPS, ResidualSeries, lasting_errors, recent_misfit
from ilacsim.analysis.locate.measurements import Measurements
from ilacsim.analysis.locate.noise import Noise, estimated_noise
from ilacsim.analysis.locate.solving import COVARIANCES, Differences, Groups, LevelFrames, Solver, earth_m, excess_m
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.coordinates import EARTH_RADIUS_KM
from ilacsim.scenarios.errors import notes
from ilacsim.sim.positioning.fixes import OK, Fixes
from ilacsim.sim.positioning.kernel.values import (
    DEGENERATE,
    DIVERGED,
    NO_HEIGHT,
    NO_ROOT,
    TOO_FEW,
    HorizontalBounds,
    Records,
)
from ilacsim.sim.positioning.tracking import motion
from ilacsim.sim.positioning.tracking.motion import AXES, MOMENTS, POINT, STATE, Epochs, Site
from ilacsim.sim.positioning.tracking.steps import THIN_95
from ilacsim.sim.positioning.tracking.tracker import Tracker, Tracks, blank, epochs_of

_CONFLICT = 50.0
"""At this square distance, over both variances, the two filters have followed different roots."""
_REVERSED = np.repeat([1.0, -1.0], AXES)


def _level_m2(covariance: Floats) -> Floats:
    return covariance[..., 0, 0] + covariance[..., 1, 1]


def _fused_modes(past: Records, forecast: Records) -> tuple[Floats, Floats, Floats]:
    """Return for each row and mode the position's step, its horizontal variance, and the mode's probability."""
    own = past["covariance"][:, None]
    apart = forecast["mean"] * _REVERSED - past["mean"][:, None]
    both = own + forecast["covariance"] * np.outer(_REVERSED, _REVERSED)
    both += np.eye(STATE) * (1e-9 * both + 1e-18)
    with_position = np.broadcast_to(own[..., :AXES], (*apart.shape, AXES))
    solved = np.linalg.solve(both, np.concatenate([with_position, apart[..., None]], axis=-1))
    explained = with_position.swapaxes(-1, -2) @ solved
    deviance = (apart * solved[..., -1]).sum(axis=-1) + np.linalg.slogdet(both)[1]
    chance = softmax(np.log(forecast["chance"]) - deviance / 2, axis=1)
    return explained[..., -1], np.abs(_level_m2(own) - _level_m2(explained)), chance


def _fuse(points: Records, past: Records, future: Records, forecast: Records) -> Records:
    """Fuse the filter's `points` and `past` with the future.

    Errors that last are the same in both, and do not shrink.
    """
    steps_m, variances_m2, chance = _fused_modes(past, forecast)
    step_m = (chance[..., None] * steps_m).sum(axis=1)
    white_m2 = (chance * (variances_m2 + ((steps_m - step_m[:, None])[..., :2] ** 2).sum(axis=-1))).sum(axis=1)
    white_m2 = np.minimum(white_m2, past["white_m2"] + (step_m[:, :2] ** 2).sum(axis=1))
    share = past["white_m2"] / (past["white_m2"] + future["white_m2"])
    lasting_m = (1 - share) * np.sqrt(past["correlated_m2"]) + share * np.sqrt(future["correlated_m2"])
    apart_m2 = ((future["mean"] - past["mean"])[:, :2] ** 2).sum(axis=1)
    allowed_m2 = _CONFLICT * sum(side["white_m2"] + side["correlated_m2"] for side in (past, future))
    fused = points.copy()
    step_m[~(points["vertical_error_m"] > 0), 2] = 0.0
    fused["position_m"] += step_m
    fused["error_m"] = np.sqrt(white_m2 + lasting_m**2 + np.where(apart_m2 > allowed_m2, apart_m2 / 2, 0.0))
    fused["error_95_m"] *= fused["error_m"] / points["error_m"]
    return fused


_ROUNDS_A_WINDOW = 3
"""A window holds this many differences or two-way ranges for each anchor."""
_MOST_WINDOW_ANCHORS = 12
_WIDENING = 2.0
"""Such a fix's error is widened by this, as the target moves meanwhile and noise adds up along a chain."""


def _windows(groups: Groups, target: Ints, sparse: Ints, offsets: int) -> Ints:
    """Return the last group of the window of each of these groups. Another target ends one too."""
    anchors = min(len(np.unique(groups.anchor[sparse])), _MOST_WINDOW_ANCHORS)
    stretch = np.cumsum(np.diff(target[sparse], prepend=-1) != 0)
    differences = groups.heard[sparse] - offsets
    number = (np.cumsum(differences) - differences) // (_ROUNDS_A_WINDOW * max(anchors, 1))
    ends = np.flatnonzero(np.diff(stretch + number, append=-1))
    return sparse[ends[np.searchsorted(ends, np.arange(len(sparse)))]]


def _joined(some: Groups, window: Ints, offsets: int) -> Groups:
    """Return each window's medians, as ranges. With an offset, each is first taken against the first of its group."""
    count = int(window.max()) + 1
    row, slot = np.nonzero(np.isfinite(some.range_m) & (np.arange(some.anchor.shape[1]) >= offsets))
    links = pd.DataFrame({"row": row, "slot": slot, "m": some.range_m[row, slot] - offsets * some.range_m[row, 0]})
    by_link = links.groupby([window[row], some.anchor[row, slot], offsets * some.anchor[row, 0]])
    (row, slot), median_m = by_link[["row", "slot"]].last().to_numpy().T, by_link["m"].median().to_numpy()
    ends, sigma_m = (row, np.array([slot, 0 * slot])), some.sigma_m[row, slot]
    if not offsets:
        return Groups.of(count, window[row], some.anchor[row, slot], median_m, sigma_m, some.position[row, slot])
    differences = Differences(window[row], some.anchor[ends], median_m, sigma_m, some.position[ends])
    return differences.as_groups(count)[0].take(slice(count))


def put_starting_fixes(fixes: Fixes, solver: Solver, groups: Groups, target: Ints, noise: Noise) -> Noise:
    """Where epochs have too few anchors, put in the fix of a window of them at its end. Return the noise of those.

    The rows are in order of target and time.
    """
    heard = groups.heard
    has_fix = np.bincount(target, heard >= solver.unknowns) / np.maximum(np.bincount(target), 1) > 0.2
    sparse = np.flatnonzero((heard > solver.offsets) & (heard < solver.unknowns) & ~has_fix[target])
    if not sparse.size:
        return noise
    rows, window = np.unique(_windows(groups, target, sparse, solver.offsets), return_inverse=True)
    joined, robust = _joined(groups.take(sparse), window, solver.offsets), replace(solver, robust=True)
    own = estimated_noise(robust, joined, noise.least_m * math.sqrt(12))
    factor = max((level.factor for level in (own, noise) if level.is_known), default=noise.factor)
    fixes.put(rows, robust.solve(joined, own._replace(factor=factor, bias_m=noise.bias_m).sigma_m(joined)))
    for axes in COVARIANCES:
        fixes.column(axes)[rows] *= _WIDENING**2
    return own


_WALKING_MPS = 1.5
_FEW_LAST, _MOST_AGILE = 0.5, 15.0
_CLEAR_ERRORS = 5.0
"""A target has moved once it is so many of its fixes' errors away."""
_MOST_PAIRS, _FEWEST_MOVES = 20_000, 10


def _speeds_mps(fixes: Fixes, target: Ints, time_s: Floats) -> Floats:
    """Return each target's median speed, or NaN for one that never clearly moves."""
    speed_mps = np.full(target.max() + 1, np.nan)
    rows = np.flatnonzero(fixes.status == OK)
    for lag in 2 ** np.arange(len(rows).bit_length()):
        step = len(rows) // _MOST_PAIRS + 1
        early, late = rows[:-lag:step], rows[lag::step]
        usable = (target[early] == target[late]) & (time_s[late] > time_s[early])
        early, late = early[usable], late[usable]
        moved_m = np.hypot(*(fixes.position_m[late] - fixes.position_m[early])[:, :2].T)
        span_s = time_s[late] - time_s[early]
        pairs = pd.DataFrame({"errors": moved_m / fixes.take(early).horizontal_error_m, "speed_mps": moved_m / span_s})
        by_target = pairs.groupby(target[early])
        clear = by_target.median()[by_target.size() >= _FEWEST_MOVES].query(f"errors > {_CLEAR_ERRORS}")
        first = clear[np.isnan(speed_mps[clear.index])]
        speed_mps[first.index] = first["speed_mps"]
    return speed_mps


def agility_of(fixes: Fixes, target: Ints, time_s: Floats, lasting_share: float) -> Floats:
    """Return each target's accelerations over a walker's. The fixes are sorted by target and time.

    They grow with the square of the speed. That counts only as far as errors last: the tracker leans on its motion to
    tell such errors from moves, and would lag behind a car. Against noise, its modes adapt by themselves.
    """
    if lasting_share < _FEW_LAST:
        return np.ones(target.max() + 1)
    ratio = np.fmax(_speeds_mps(fixes, target, time_s) / _WALKING_MPS, 1) ** 2
    return 1 + lasting_share * (np.minimum(ratio, _MOST_AGILE) - 1)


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
    distance_m = np.maximum(np.hypot(*(tracks["position_m"][:, :2] - middle_m).T), reach_m)
    is_outside, has_failed = distance_m > reach_m, np.isin(fixes.reason, (DEGENERATE, DIVERGED, NO_ROOT))
    if not (is_outside | has_failed).any():
        return
    judged = np.flatnonzero(has_failed | (fixes.reason <= NO_HEIGHT))
    error_m = np.where(has_failed, 1e3 * reach_m, fixes.horizontal_error_m)
    usual_m, least_m = (_lately(error_m, judged, target, quantile) for quantile in (0.5, 1 - _NEARLY_ALL))
    is_curved = is_outside & (usual_m > _CURVED * distance_m) & (usual_m > tracks["error_m"])
    tracks["error_m"][is_curved], tracks["error_95_m"][is_curved] = usual_m[is_curved], THIN_95 * usual_m[is_curved]
    # A track of a far target may also have sunk in among the anchors.
    withheld = np.where(is_outside, usual_m > _OPEN_ENDED * distance_m, least_m > distance_m)
    if withheld.any():
        tracks[withheld] = blank(POINT, 1)
        notes.warning(
            "Epochs in which a target is so far outside the anchors that only its bearing is known: %d. The track is "
            "left empty there. Anchors that are farther apart, or --two-way ranges, would tell the distance.",
            withheld.sum(),
        )


_NOTHING_LASTS = np.zeros(len(CORRELATION_STEPS))
_HEAD_ROOM_M = 2.0
"""Between height limits that are any wider, a target may fly."""
_CAUCHY_SIGMAS, _LATE_SIGMAS = 2.0, 0.5


def _times_s(measured: Measurements) -> Floats:
    if measured.time_s is not None:
        return measured.time_s
    notes.warning("%s has no time_s, so each target's epochs are taken as a second apart, in order.", measured.source)
    order = np.argsort(measured.target, kind="stable")
    return np.argsort(order).astype(float)


def _widen(points: Tracks, hidden: Floats) -> None:
    """Widen the tracks' errors by the hidden part. No smoothing takes an error under the part of it that lasts."""
    error_m = np.sqrt(np.maximum(points["error_m"] ** 2, points["lasting_m2"]) + (hidden - 1) * points["lasting_m2"])
    points["error_95_m"] *= error_m / points["error_m"]
    points["error_m"] = error_m


class LogTracker:
    """A log's tracker works on all groups, sorted by target and time, in one Cartesian frame."""

    def __init__(self, measured: Measurements, solver: Solver, fixes: Fixes, noise: Noise) -> None:
        epoch, time_s = measured.epoch_of_group, _times_s(measured)
        # An epoch's largest group comes last, so that its row is the whole epoch's result.
        order = np.lexsort((np.arange(len(epoch)) < len(time_s), epoch, time_s[epoch], measured.target[epoch]))
        self._row_of_epoch = np.argsort(order)[: len(time_s)]
        self._target, self._time_s = measured.target[epoch[order]], time_s[epoch[order]]
        self._solver, self._groups, self._fixes = solver, measured.groups.take(order), Fixes.blank(len(order))
        self._fixes.reason[:] = TOO_FEW
        self._fixes.put(self._row_of_epoch, fixes)
        of_windows = put_starting_fixes(self._fixes, solver, self._groups, self._target, noise)
        self._learns_noise = not noise.is_known and of_windows.is_known
        self.noise = of_windows._replace(least_m=noise.least_m, bias_m=noise.bias_m) if self._learns_noise else noise
        self._frames = self._into_one_frame(fixes.position_m) if solver.geodetic else None
        self._flat = replace(solver, geodetic=False)
        self._series = ResidualSeries(self._target, self._time_s, self._groups, solver.offsets)
        self._variance_factor = self._factors_of_late_ranges() if solver.often_late else np.ones(())
        self._agility: Floats | float = 1.0

    def _into_one_frame(self, found: Floats) -> LevelFrames:
        """Convert the geodetic anchors and fixes to the frame that is level amid these positions, and return it."""
        found = found[np.isfinite(found[:, 0])]
        middle_m = np.median(earth_m(found if found.size else self._groups.position[:, 0]), axis=0)
        frames = LevelFrames(earth_m(middle_m[None], "INVERSE"))
        for position in (self._groups.position, self._fixes.position_m, self._fixes.rival_m):
            position[:] = frames.local_m(earth_m(position))
        return frames

    def _site(self) -> Site:
        low_m, high_m = map(float, self._solver.heights_m)
        is_bounded = 0 < high_m - low_m < math.inf
        fast, slow, lasting = (steps * self._series.step_s for steps in CORRELATION_STEPS)
        bounds_m = self._frames.bounds_m(self._solver.bounds)[0] if self._frames else self._solver.bounds
        return Site(
            correlation_s=(fast, slow, slow, lasting),  # A log has no use for the third kind.
            climb=motion.CLIMB_ON_FOOT if high_m - low_m < _HEAD_ROOM_M else motion.CLIMB_IN_FLIGHT,
            low_m=low_m,
            high_m=high_m,
            assumed_m=(low_m + high_m) / 2 if is_bounded else 0.0,
            assumed_variance_m2=(high_m - low_m) ** 2 if is_bounded else math.inf,
            earth_bend_per_m=0.5 / (1000 * EARTH_RADIUS_KM) if self._frames else 0.0,
            box=HorizontalBounds(*map(float, bounds_m)),
            two_way=self._solver.two_way,
        )

    def _factors_of_late_ranges(self) -> Floats:
        """Return factors for the variances, by Cauchy's weights at each single fix.

        The weights' mean stays as it is.
        """
        groups, solver = self._groups, self._flat
        sizes = solver.residuals_m(groups, self._fixes.position_m) / self.noise.sigma_m(groups)
        sizes[groups.heard <= solver.unknowns + 1] = np.nan
        weight = 1 / (1 + (sizes / np.where(sizes > 0, _LATE_SIGMAS, _CAUCHY_SIGMAS)) ** 2)
        return np.nan_to_num(np.nanmean(weight) / weight, nan=1) if np.isfinite(weight).any() else np.ones(())

    def _as_epochs(self, shares: Floats) -> Epochs:
        """Return the tracker's input. A known bias is the least that lasts for ever."""
        groups, own_m2 = self._groups, self.noise.sigma_m(self._groups) ** 2
        for_ever = np.maximum(shares[-1], self.noise.bias_m**2 / own_m2)
        passing = shares[:-1] * ((1 - for_ever) / (1 - shares[-1]))[..., None]
        variance_m2 = own_m2 * self._variance_factor
        correlated_m2 = variance_m2[..., None] * np.dstack([passing, 0 * for_ever, for_ever])
        return epochs_of(
            self._time_s, groups.anchor, groups.position, groups.range_m, variance_m2, correlated_m2, self._fixes
        )

    def _tracker(self) -> Tracker:
        return Tracker(self._site(), int(self._target.max()) + 1, self._agility)

    def _smooth(self, epochs: Epochs) -> Tracks:
        """Return tracks whose positions and horizontal errors are smoothed."""
        order = np.arange(len(self._target))
        points, past = blank(POINT, len(order)), blank(MOMENTS, len(order))
        for rows, found in self._tracker().follow_in_pieces(self._target, epochs, order):
            points[rows], past[rows] = found.points, found.moments[:, 0]
        for rows, (backward, future, forecast) in self._tracker().follow_in_pieces(self._target, epochs, order[::-1]):
            early = np.isnan(points["error_m"][rows])
            both = ~early & np.isfinite(forecast["chance"][:, 0])
            points[rows[both]] = _fuse(points[rows[both]], past[rows[both]], future[both, 0], forecast[both])
            points[rows[early]] = backward[early]
        return points

    def _residuals(self, position_m: Floats) -> Floats:
        """Return the residuals at these positions, in the standard deviations that true positions would give."""
        groups, weight = self._groups, np.isfinite(self._groups.range_m) / self.noise.sigma_m(self._groups) ** 2
        over_m = excess_m(groups, position_m)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = self._solver.offsets * weight / weight.sum(axis=1, keepdims=True)
            residual_m = over_m - np.nansum(share * over_m, axis=1, keepdims=True)
            return np.where(share < 1, residual_m * np.sqrt(weight / (1 - share)), np.nan)

    def _learn_noise(self) -> None:
        """Estimate the noise's variance from residuals before the update times those after it (Desroziers)."""
        for _ in range(5):
            epochs, rows = self._as_epochs(_NOTHING_LASTS), np.arange(len(self._target))
            before_m, after_m = np.empty((2, len(rows), AXES))
            for some, found in self._tracker().follow_in_pieces(self._target, epochs, rows):
                before_m[some] = (found.forecast["chance"][..., None] * found.forecast["mean"][..., :AXES]).sum(axis=1)
                after_m[some] = found.points["position_m"]
            before_m[:, 2] -= self._site().earth_bend_per_m * (before_m[:, :2] ** 2).sum(axis=1)
            products = np.abs(self._residuals(before_m) * self._residuals(after_m))
            if not np.isfinite(products).any():
                return
            growth = math.sqrt(float(np.nanmedian(products)) / 0.455)  # The median of χ² with one degree.
            self.noise = self.noise._replace(factor=max(self.noise.factor * growth, 1e-9))
            if abs(growth - 1) < 0.1:
                return

    def _roams(self, position_m: Floats) -> bool:
        """Return whether the track covers a good part of its anchors' ground."""
        found_m = position_m[np.isfinite(position_m[:, 0]), :2]
        span_m = self._flat.span_m(self._groups.position)
        return bool(found_m.size and np.hypot(*np.ptp(np.quantile(found_m, [0.1, 0.9], axis=0), axis=0)) > span_m / 2)

    def tracks(self, smoothed: bool, is_bias_stated: bool) -> tuple[Floats, Tracks]:
        """Return each epoch's tracked position, in the anchors' own kind of coordinates, and the tracks."""
        if self._learns_noise:
            self._learn_noise()
        plain_m = self._tracker().follow(self._target, self._as_epochs(_NOTHING_LASTS))["position_m"]
        residuals, roams = self._residuals(plain_m), self._roams(plain_m)
        shares, growth, hidden = lasting_errors(self._series, residuals, self._solver, roams, is_bias_stated)
        if self._learns_noise:
            self.noise = self.noise._replace(factor=self.noise.factor * math.sqrt(growth))
        self._agility = agility_of(self._fixes, self._target, self._time_s, float(shares.sum()))
        epochs = self._as_epochs(shares)
        tracks = self._smooth(epochs) if smoothed else self._tracker().follow(self._target, epochs)
        if np.isnan(tracks["error_m"]).all():
            notes.warning("No track could start: that takes a fix, from one epoch or from a few in a row.")
        rows = round(CORRELATION_STEPS[1] * self._series.rows_a_step)
        misfit = recent_misfit(self._residuals(tracks["position_m"]), self._target, rows, both_ways=smoothed)
        _widen(tracks, np.maximum(hidden * (1.0 if is_bias_stated else misfit), 1))
        limit_to_the_geometry(tracks, self._fixes, self._groups, self._target)
        tracks = tracks[self._row_of_epoch]
        position = self._frames.geodetic(tracks["position_m"]) if self._frames else tracks["position_m"]
        return self._solver.held_within(position), tracks
