"""This module tracks a log's targets. It learns from the log how long its errors last, and if need be their size."""

import math
from dataclasses import replace

import numpy as np

from analysis.locate.autocorrelation import ResidualSeries
from analysis.locate.bearings import limit_to_the_geometry
from analysis.locate.lasting_errors import CORRELATION_STEPS, LastingErrors, lasting_errors, recent_misfit
from analysis.locate.measurements import Measurements
from analysis.locate.noise import Noise
from analysis.locate.pace import agility_of
from analysis.locate.smoother import smooth
from analysis.locate.solving import LevelFrames, Solved, Solver, earth_m, geodetic_of
from analysis.locate.track_initiation import starting_fixes
from scenarios.arrays import Floats
from scenarios.coordinates import EARTH_RADIUS_KM
from scenarios.errors import notes
from sim.positioning.fixes import Fixes
from sim.positioning.kernel.values import TOO_FEW, HorizontalBounds
from sim.positioning.tracking.tracker import Tracker, Tracks, epochs_of
from sim.positioning.tracking.values import AXES, CLIMB_IN_FLIGHT, CLIMB_ON_FOOT, Epochs, Site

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


def _widen(tracks: Tracks, hidden: Floats) -> None:
    """Widen the tracks' errors by the hidden part. No smoothing takes an error under the part of it that lasts."""
    points = tracks.points
    error_m = np.sqrt(np.maximum(points["error_m"] ** 2, points["lasting_m2"]) + (hidden - 1) * points["lasting_m2"])
    points["error_95_m"] *= error_m / points["error_m"]
    points["error_m"] = error_m


class LogTracker:
    """A log's tracker works on all groups, sorted by target and time, in one Cartesian frame."""

    def __init__(self, measured: Measurements, solver: Solver, solved: Solved, noise: Noise) -> None:
        epoch, time_s = measured.epoch_of_group, _times_s(measured)
        # An epoch's largest group comes last, so that its row is the whole epoch's result.
        self._order = np.lexsort((np.arange(len(epoch)) < len(time_s), epoch, time_s[epoch], measured.target[epoch]))
        self._epochs = len(time_s)
        self._target, self._time_s = measured.target[epoch[self._order]], time_s[epoch[self._order]]
        self._solver, self.noise = solver, noise
        self._groups = measured.groups.take(self._order)
        self._bounds_m = solver.bounds
        self.frames = self._middle(solved) if solver.geodetic else None
        if self.frames:
            self._groups = replace(self._groups, position=self.frames.local_m(earth_m(self._groups.position)))
            west_m, east_m, south_m, north_m = self.frames.bounds_m(solver.bounds)[0].tolist()
            self._bounds_m = west_m, east_m, south_m, north_m
        self._series = ResidualSeries(self._target, self._time_s, self._groups, solver.offsets)
        self._fixes = self._single_fixes(measured, solved)
        self._variance_factor = self._factors_of_late_ranges() if solver.often_late else np.ones(())
        self._agility: Floats | float = 1.0

    def _middle(self, solved: Solved) -> LevelFrames:
        found = self._solver.coordinates(solved.frames, solved.fixes.position_m)
        found = found[np.isfinite(found[:, 0])]
        return LevelFrames(
            geodetic_of(np.median(earth_m(found if found.size else self._groups.position[:, 0]), axis=0)[None])
        )

    def _in_our_frame(self, solved: Solved) -> Fixes:
        fixes = Fixes(solved.fixes.table.copy(), solved.fixes.reason)
        if self.frames and solved.frames:
            for position_m in (fixes.position_m, fixes.rival_m):
                found = np.isfinite(position_m[:, 0])
                position_m[found] = self.frames.local_m(earth_m(solved.frames.geodetic(position_m)[found])[:, None])[
                    :, 0
                ]
        return fixes

    def _single_fixes(self, measured: Measurements, solved: Solved) -> Fixes:
        """Return each epoch's own fix, or where epochs have too few anchors that of several together."""
        fixes = Fixes.blank(len(self._order))
        fixes.reason[:] = TOO_FEW
        fixes.put(np.arange(self._epochs), self._in_our_frame(solved))
        fixes = fixes.take(self._order)
        groups = measured.groups.take(self._order)
        rows, joined, joined_noise = starting_fixes(self._solver, groups, self._target, self.noise)
        if joined:
            fixes.put(rows, self._in_our_frame(joined))
        self._learns_noise = not self.noise.is_known and joined_noise.is_known
        if self._learns_noise:
            self.noise = joined_noise._replace(least_m=self.noise.least_m, bias_m=self.noise.bias_m)
        return fixes

    def _site(self) -> Site:
        low_m, high_m = map(float, self._solver.heights_m)
        is_bounded = 0 < high_m - low_m < math.inf
        fast, slow, lasting = (steps * self._series.step_s for steps in CORRELATION_STEPS)
        return Site(
            correlation_s=(fast, slow, slow, lasting),  # A log has no use for the third kind.
            climb=CLIMB_ON_FOOT if high_m - low_m < _HEAD_ROOM_M else CLIMB_IN_FLIGHT,
            low_m=low_m,
            high_m=high_m,
            assumed_m=(low_m + high_m) / 2 if is_bounded else 0.0,
            assumed_variance_m2=(high_m - low_m) ** 2 if is_bounded else math.inf,
            earth_bend_per_m=0.5 / (1000 * EARTH_RADIUS_KM) if self.frames else 0.0,
            box=HorizontalBounds(*map(float, self._bounds_m)),
            two_way=self._solver.two_way,
        )

    def _factors_of_late_ranges(self) -> Floats:
        """Return factors for the variances, by Cauchy's weights at each single fix.

        The weights' mean stays as it is.
        """
        groups, solver = self._groups, self._solver
        sizes = solver.residuals_m(groups, Solved(self._fixes, groups.position, None)) / self.noise.sigma_m(groups)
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

    def _residuals(self, position_m: Floats) -> Floats:
        """Return the residuals at these positions, in the standard deviations that true positions would give."""
        groups, weight = self._groups, np.isfinite(self._groups.range_m) / self.noise.sigma_m(self._groups) ** 2
        excess_m = groups.range_m - np.linalg.norm(groups.position - position_m[:, None], axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = self._solver.offsets * weight / weight.sum(axis=1, keepdims=True)
            residual_m = excess_m - np.nansum(share * excess_m, axis=1, keepdims=True)
            return np.where(share < 1, residual_m * np.sqrt(weight / (1 - share)), np.nan)

    def _learn_noise(self) -> None:
        """Estimate the noise's variance from residuals before the update times those after it (Desroziers)."""
        for _ in range(5):
            epochs, rows = self._as_epochs(_NOTHING_LASTS), np.arange(len(self._target))
            before_m, after_m = np.empty((2, len(rows), AXES))
            for some, found in self._tracker().follow_in_pieces(self._target, epochs, rows):
                before_m[some] = (found.forecast["chance"][..., None] * found.forecast["mean"][..., :AXES]).sum(axis=1)
                after_m[some] = Tracks(found.points).position_m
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
        span_m = replace(self._solver, geodetic=False).span_m(self._groups)
        return bool(found_m.size and np.hypot(*np.ptp(np.quantile(found_m, [0.1, 0.9], axis=0), axis=0)) > span_m / 2)

    def _lasting(self, is_bias_stated: bool) -> LastingErrors:
        plain = self._tracker().follow(self._target, self._as_epochs(_NOTHING_LASTS))
        residuals, roams = self._residuals(plain.position_m), self._roams(plain.position_m)
        lasting = lasting_errors(self._series, residuals, self._solver, roams, is_bias_stated)
        if self._learns_noise:
            self.noise = self.noise._replace(factor=self.noise.factor * math.sqrt(lasting.growth))
        return lasting

    def tracks(self, smoothed: bool, is_bias_stated: bool) -> Tracks:
        """Return the tracks, with a row for each epoch."""
        if self._learns_noise:
            self._learn_noise()
        lasting = self._lasting(is_bias_stated)
        self._agility = agility_of(self._fixes, self._target, self._time_s, float(lasting.shares.sum()))
        epochs = self._as_epochs(lasting.shares)
        tracks = (
            smooth(self._tracker, self._target, epochs) if smoothed else self._tracker().follow(self._target, epochs)
        )
        if np.isnan(tracks.error_m).all():
            notes.warning("No track could start: that takes a fix, from one epoch or from a few in a row.")
        rows = round(CORRELATION_STEPS[1] * self._series.rows_a_step)
        misfit = recent_misfit(self._residuals(tracks.position_m), self._target, rows, both_ways=smoothed)
        _widen(tracks, np.maximum(lasting.hidden * (1.0 if is_bias_stated else misfit), 1))
        limit_to_the_geometry(tracks, self._fixes, self._groups, self._target)
        return Tracks(tracks.points[np.argsort(self._order)[: self._epochs]])
