"""The register says where the controller believes the users to be.

It knows only their fixes, tracks and coarse reports.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.schema.scenario import Scenario, positions_m
from scenarios.terrain.ground import USUAL_HEIGHT_M
from sim.positioning.tracking.tracker import Tracks

_CONTRADICTION = 4.0
"""Evidence must differ by this many standard deviations before a belief is given up."""
FRESH_S = 5.0
"""A fix that is older than the latest coarse report by more than this is not used."""


class _Evidence(NamedTuple):
    """This is the best that is known of each user now. Positions, errors and velocities have shape (3, users)."""

    position_m: Floats
    error_m: Floats
    time_s: Floats
    is_fix: Bools
    velocity_mps: Floats
    """The velocity is NaN without a track."""


def _latest(flags: Bools) -> tuple[Ints, Ints]:
    """Return the last row that is set, in each column that has one."""
    columns = np.flatnonzero(flags.any(axis=0))
    return len(flags) - 1 - flags[::-1, columns].argmax(axis=0), columns


class LocationRegister:
    """A position on file stands until evidence contradicts it, so that noise alone never moves a UAV.

    The file starts with the positions from which the first plan was made. Of a user who appears
    later, nothing is known until they report. Once a user is new or seen to have moved, their track is used.
    """

    def __init__(self, scenario: Scenario, known: Bools) -> None:
        self._prior_error_m = scenario.positioning.prior_error_m
        self._ground = scenario.ground
        low_m, high_m = scenario.plausible_heights_m()
        # On terrain, an antenna that was put on the very ground would seem to lose every link.
        self._heights_m = low_m if scenario.ground.is_flat else min(max(low_m, USUAL_HEIGHT_M), high_m), high_m
        self._on_file_m = np.where(known, positions_m(scenario.users), np.nan)
        count = len(known)
        self._fix_m, self._fix_error_m = np.full((2, 3, count), np.nan)
        self._coarse_m = np.full((2, count), np.nan)
        self._fix_s, self._coarse_s, self._filed_s = np.full((3, count), -np.inf)
        self._velocity_mps = np.zeros((3, count))
        self._followed = np.zeros(count, bool)

    def hear_coarse(self, users: Ints, times_s: Floats, coarse_m: Floats, heard: Bools) -> None:
        """Keep each user's latest coarse report. Shapes are (axes, occasions, users)."""
        rows, columns = _latest(heard)
        self._coarse_m[:, users[columns]] = coarse_m[:, rows, columns]
        self._coarse_s[users[columns]] = times_s[rows]

    def hear(self, users: Ints, times_s: Floats, fix_m: Floats, error_m: Floats, good: Bools) -> None:
        """Note each user's latest good fix among these occasions."""
        rows, columns = _latest(good)
        self._fix_m[:, users[columns]] = self._ground.lowered_m(fix_m[:, rows, columns])
        self._fix_error_m[:, users[columns]] = error_m[:, rows, columns]
        self._fix_s[users[columns]] = times_s[rows]

    def _latest_reports(self) -> _Evidence:
        fresh: Bools = self._fix_s >= self._coarse_s - FRESH_S
        fresh &= (self._fix_error_m[:2] <= self._prior_error_m).all(axis=0)  # Far from the anchors the prior is better.
        coarse_m = np.concatenate([self._coarse_m, np.nan_to_num(self._on_file_m[2:], nan=USUAL_HEIGHT_M)])
        return _Evidence(
            position_m=np.where(fresh, self._fix_m, coarse_m),
            error_m=np.where(fresh, self._fix_error_m, self._prior_error_m),
            time_s=np.asarray(np.where(fresh, self._fix_s, self._coarse_s)),
            is_fix=fresh,
            velocity_mps=np.full(coarse_m.shape, np.nan),
        )

    def _contradicts(self, seen: _Evidence) -> Bools:
        """Return on which axes the evidence contradicts the file, or tells of someone new."""
        is_new = np.isnan(self._on_file_m) & np.isfinite(seen.position_m[0])
        return is_new | (np.abs(seen.position_m - self._on_file_m) > _CONTRADICTION * seen.error_m + 1.0)

    def _prefer_tracks(self, seen: _Evidence, users: Ints, tracks: Tracks, time_s: Floats) -> None:
        level_m = tracks.error_m / math.sqrt(2)
        usable = (time_s >= self._coarse_s[users] - FRESH_S) & (level_m <= self._prior_error_m)
        usable &= time_s <= self._coarse_s[users]  # A later point is of a user who is cut off.
        users, level_m, points = users[usable], level_m[usable], tracks.points[usable]
        seen.position_m[:, users] = self._ground.lowered_m(tracks.position_m[usable].T)
        seen.error_m[:, users] = level_m, level_m, points["vertical_error_m"]
        seen.time_s[users] = time_s[usable]
        seen.is_fix[users] = True
        seen.velocity_mps[:2, users] = points["east_mps"], points["north_mps"]

    def review(self, tracks_of: Callable[[Ints], tuple[Tracks, Floats]] | None = None) -> None:
        """Update where each user is believed to be, from what has been heard."""
        seen = self._latest_reports()
        if tracks_of:
            self._followed |= self._contradicts(seen)[:2].any(axis=0)
            users = np.flatnonzero(self._followed)
            self._prefer_tracks(seen, users, *tracks_of(users))
        differs = self._contradicts(seen)
        moved = differs[:2].any(axis=0)
        # Two fixes in a row give a velocity; coarse reports are too rough for that.
        paced = moved & seen.is_fix & np.isfinite(self._filed_s) & (seen.time_s > self._filed_s)
        elapsed_s = seen.time_s[paced] - self._filed_s[paced]
        self._velocity_mps[:] = 0
        self._velocity_mps[:2, paced] = (seen.position_m - self._on_file_m)[:2, paced] / elapsed_s
        tracked = moved & np.isfinite(seen.velocity_mps[0] + self._on_file_m[0])
        self._velocity_mps[:2, tracked] = seen.velocity_mps[:2, tracked]
        self._on_file_m[:2, moved] = seen.position_m[:2, moved]
        self._on_file_m[2, differs[2]] = np.clip(seen.position_m[2, differs[2]], *self._heights_m)
        self._filed_s[moved] = np.where(seen.is_fix, seen.time_s, -np.inf)[moved]

    def positions_m(self, ahead_s: float) -> Floats:
        """Return the positions on file, carried forward by each user's velocity; NaN for those never heard of."""
        return self._ground.lifted_m(self._on_file_m + self._velocity_mps * ahead_s)
