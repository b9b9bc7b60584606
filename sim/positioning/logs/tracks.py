"""Tracks from a log. How long its errors last, and if need be how large they are, is learnt from the log itself."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from scenarios.arrays import Floats
from scenarios.coordinates import EARTH_RADIUS_KM
from scenarios.errors import notes
from sim.positioning.fixes import Fixes
from sim.positioning.kernel.values import TOO_FEW, Box
from sim.positioning.logs.autocorrelation import Series
from sim.positioning.logs.measurements import Measurements
from sim.positioning.logs.noise import FEWEST_DEGREES, Noise
from sim.positioning.logs.solving import LevelFrames, Solved, Solver, earth_m, geodetic_of
from sim.positioning.logs.track_initiation import starting_fixes
from sim.positioning.tracking.smoother import smooth
from sim.positioning.tracking.tracker import Tracker, Tracks, epochs_of
from sim.positioning.tracking.values import AXES, CLIMB_IN_FLIGHT, CLIMB_ON_FOOT, SOURCES, Epochs, Site

_CORRELATION_STEPS = (4.0, 60.0, math.inf)
"""Of the three kinds of error, in the time from one range of an anchor to its next."""
_HEAD_ROOM_M = 2.0
"""Between height limits that are any wider, a target may fly."""
_HEAVY_TAIL = 0.005
"""A share of residuals beyond four deviations."""
_CAUCHY_SIGMAS = 2.0


def _times_s(measured: Measurements) -> Floats:
    if "time_s" in measured.labels:
        return np.asarray(measured.labels["time_s"])
    notes.warning("%s has no time_s, so each target's epochs are taken as a second apart, in order.", measured.source)
    order = np.argsort(measured.target, kind="stable")
    return np.argsort(order).astype(float)


class Follower:
    """Works on all groups, sorted by target and time, in one Cartesian frame."""

    def __init__(self, measured: Measurements, solver: Solver, solved: Solved, noise: Noise) -> None:
        self._noise_is_estimated = not noise.is_stated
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
        self._series = Series(self._target, self._time_s, self._groups)
        self._spare = self._series.anchors - solver.unknowns
        self._fixes = self._single_fixes(measured, solved)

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
        """Each epoch's own; and where epochs have too few anchors, those of several together."""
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
            self.noise = joined_noise._replace(least_m=self.noise.least_m)
        return fixes

    def _site(self) -> Site:
        low_m, high_m = map(float, self._solver.heights_m)
        is_bounded = 0 < high_m - low_m < math.inf
        fast, slow, lasting = (steps * self._series.step_s for steps in _CORRELATION_STEPS)
        return Site(
            correlation_s=(fast, slow, lasting),
            climb=CLIMB_ON_FOOT if high_m - low_m < _HEAD_ROOM_M else CLIMB_IN_FLIGHT,
            low_m=low_m,
            high_m=high_m,
            assumed_m=(low_m + high_m) / 2 if is_bounded else 0.0,
            assumed_variance_m2=(high_m - low_m) ** 2 if is_bounded else math.inf,
            earth_bend_per_m=0.5 / (1000 * EARTH_RADIUS_KM) if self.frames else 0.0,
            box=Box(*map(float, self._bounds_m)),
        )

    def _as_epochs(self, shares: Floats) -> Epochs:
        groups, variance_m2 = self._groups, self.noise.sigma_m(self._groups) ** 2
        correlated_m2 = variance_m2[..., None] * shares
        return epochs_of(
            self._time_s, groups.anchor, groups.position, groups.range_m, variance_m2, correlated_m2, self._fixes
        )

    def _tracker(self) -> Tracker:
        return Tracker(self._site(), int(self._target.max()) + 1)

    def _residuals(self, position_m: Floats) -> Floats:
        """In the deviations that they would have if the track were true."""
        groups, weight = self._groups, np.isfinite(self._groups.range_m) / self.noise.sigma_m(self._groups) ** 2
        excess_m = groups.range_m - np.linalg.norm(groups.position - position_m[:, None], axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = weight / weight.sum(axis=1, keepdims=True)
            residual_m = excess_m - np.nansum(share * excess_m, axis=1, keepdims=True)
            return np.where(share < 1, residual_m * np.sqrt(weight / (1 - share)), np.nan)

    def _learn_noise(self) -> None:
        """A residual before the update, times the one after it, has the mean of the noise's variance (Desroziers)."""
        for _ in range(5):
            epochs, rows = self._as_epochs(np.zeros(SOURCES)), np.arange(len(self._target))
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

    def _lasting_shares(self) -> Floats:
        """Of the noise's variance, for each correlation time."""
        plain = self._tracker().follow(self._target, self._as_epochs(np.zeros(SOURCES)))
        shares = self._series.lasting_shares(self._residuals(plain.position_m), _CORRELATION_STEPS, self._spare > 0)
        if self._spare <= 0:
            return shares
        # A track absorbs the part of a lasting error that looks like a shift, so residuals show only the rest.
        whole = shares * (self._series.anchors - 1) / self._spare
        growth = 1 + float(whole.sum() - shares.sum())
        if self._learns_noise:
            self.noise = self.noise._replace(factor=self.noise.factor * math.sqrt(growth))
        return whole / growth

    def _smoothed(self, epochs: Epochs) -> Tracks:
        """Where residuals have heavy tails, once more with Cauchy's weights: a whole track tells outliers best."""
        tracks = smooth(self._tracker, self._target, epochs)
        size = np.abs(self._residuals(tracks.position_m))
        is_pair = np.isfinite(size) & (self._groups.heard == 2)[:, None]  # Among more, one outlier moves them all.
        if (size[is_pair] > 4).sum() <= _HEAVY_TAIL * is_pair.sum():
            return tracks
        doubt = np.where(is_pair, (1 + (size / _CAUCHY_SIGMAS) ** 2) / (1 + 1 / _CAUCHY_SIGMAS**2), 1.0)
        return smooth(self._tracker, self._target, epochs._replace(variance_m2=epochs.variance_m2 * doubt))

    def tracks(self, smoothed: bool) -> Tracks:
        """A row an epoch."""
        if self._learns_noise:
            self._learn_noise()
        shares = self._lasting_shares()
        epochs = self._as_epochs(shares)
        tracks = self._smoothed(epochs) if smoothed else self._tracker().follow(self._target, epochs)
        if self._spare > 0 and self._noise_is_estimated:
            # Biases that stay are as few samples as there are anchors to spare, however long the log is.
            widening = fdtri(2, max(self._spare, FEWEST_DEGREES), 0.95) / -math.log(0.05)
            for name in ("error_m", "error_95_m"):
                tracks.points[name] *= math.sqrt(1 + shares[-1] * (widening - 1))
        if np.isnan(tracks.error_m).all():
            notes.warning("No track could start: that takes a fix, from one epoch or from a few in a row.")
        return Tracks(tracks.points[np.argsort(self._order)[: self._epochs]])
