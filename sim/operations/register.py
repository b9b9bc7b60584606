"""Where the controller believes the users to be, from their fixes and coarse reports alone."""

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.schema import Scenario, positions_m
from scenarios.terrain.ground import USUAL_HEIGHT_M

_CONTRADICTION = 4.0
"""Standard deviations by which evidence must differ before a belief is given up."""
FRESH_S = 5.0
"""A fix that is older than the latest coarse report by more than this is not used."""


class LocationRegister:
    """A position on file stands until evidence contradicts it, so that noise alone never moves a UAV.

    The file starts with the positions from which the first plan was made. Of a user who appears
    later, nothing is known until they report.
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

    def hear(self, users: Ints, times_s: Floats, fix_m: Floats, error_m: Floats, good: Bools, coarse_m: Floats) -> None:
        """Keep each user's latest good fix and coarse report. Shapes are (axes, occasions, users)."""
        self._coarse_m[:, users] = coarse_m[:, -1]
        self._coarse_s[users] = times_s[-1]
        columns = np.flatnonzero(good.any(axis=0))
        rows = len(times_s) - 1 - good[::-1, columns].argmax(axis=0)
        self._fix_m[:, users[columns]] = self._ground.lowered_m(fix_m[:, rows, columns])
        self._fix_error_m[:, users[columns]] = error_m[:, rows, columns]
        self._fix_s[users[columns]] = times_s[rows]

    def review(self) -> None:
        """Bring the file up to date."""
        fresh = self._fix_s >= self._coarse_s - FRESH_S
        fresh &= (self._fix_error_m[:2] <= self._prior_error_m).all(axis=0)  # Far from the anchors the prior is better.
        coarse_m = np.concatenate([self._coarse_m, np.nan_to_num(self._on_file_m[2:], nan=USUAL_HEIGHT_M)])
        seen_m = np.where(fresh, self._fix_m, coarse_m)
        seen_s = np.where(fresh, self._fix_s, self._coarse_s)
        error_m = np.where(fresh, self._fix_error_m, self._prior_error_m)
        differs = np.abs(seen_m - self._on_file_m) > _CONTRADICTION * error_m + 1.0
        found = np.isnan(self._on_file_m[0]) & np.isfinite(seen_m[0])
        moved = differs[:2].any(axis=0)
        # Two fixes in a row give a velocity; coarse reports are too rough for that.
        paced = moved & fresh & np.isfinite(self._filed_s) & (seen_s > self._filed_s)
        self._velocity_mps[:] = 0
        self._velocity_mps[:2, paced] = (seen_m - self._on_file_m)[:2, paced] / (seen_s[paced] - self._filed_s[paced])
        self._on_file_m[:2, moved | found] = seen_m[:2, moved | found]
        self._on_file_m[2, differs[2] | found] = np.clip(seen_m[2, differs[2] | found], *self._heights_m)
        self._filed_s[moved | found] = np.where(fresh, seen_s, -np.inf)[moved | found]

    def positions_m(self, ahead_s: float) -> Floats:
        """The positions on file, carried forward by each user's velocity; NaN for those never heard of."""
        return self._ground.lifted_m(self._on_file_m + self._velocity_mps * ahead_s)
