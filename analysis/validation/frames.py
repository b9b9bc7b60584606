"""This module keeps the occasions that the replay shows."""

import math

import numpy as np

from analysis.validation.reading import Chunk
from sim.positioning.fixes import OK

_MOST_CELLS, _FEWEST_FRAMES, _MOST_FRAMES = 160_000, 10, 1500


class ReplayFrames:
    """The frames are every `step`-th occasion, in arrays of shape (..., frames, users)."""

    def __init__(self, occasions: int, users: int) -> None:
        self.step = math.ceil(occasions / min(_MOST_FRAMES, max(_MOST_CELLS // users, _FEWEST_FRAMES)))
        shape = (math.ceil(occasions / self.step), users)
        self.error_m = np.full((2, *shape), np.nan, np.float32)
        """These are the errors to the east and to the north."""
        self.covariance_m2 = np.full((3, *shape), np.nan, np.float32)
        """These are the estimator's own xx, xy and yy."""
        self.track_m = np.full((3, *shape), np.nan, np.float32)
        """This is the track's error to the east and north, and its stated 95 % radius."""
        self.server = np.full(shape, -1, np.int16)
        self.blocked = np.zeros(shape, bool)
        """This says whether the terrain blocks the link to the server."""

    def add_fixes(self, rows: Chunk) -> None:
        """Add more rows of fixes.csv, with their details."""
        shown = np.flatnonzero((rows["occasion"] % self.step == 0) & (rows["status"] == OK))
        frame, user = rows["occasion"][shown] // self.step, rows["user"][shown]
        self.error_m[:, frame, user] = [rows[f"{axis}_m"][shown] - rows[f"true_{axis}_m"][shown] for axis in "xy"]
        self.covariance_m2[:, frame, user] = [rows[f"covariance_{axes}_m2"][shown] for axes in ("xx", "xy", "yy")]
        if "track_x_m" in rows:
            shown = np.flatnonzero(rows["occasion"] % self.step == 0)
            east_m, north_m = (rows[f"track_{axis}_m"][shown] - rows[f"true_{axis}_m"][shown] for axis in "xy")
            frame, user = rows["occasion"][shown] // self.step, rows["user"][shown]
            self.track_m[:, frame, user] = east_m, north_m, rows["track_error_95_m"][shown]

    def add_rates(self, rows: Chunk) -> None:
        """Add more rows of rates.csv."""
        shown = rows["occasion"] % self.step == 0
        frame, user = rows["occasion"][shown] // self.step, rows["user"][shown]
        self.server[frame, user] = rows["server"][shown]
        if "blocked" in rows:
            self.blocked[frame, user] = rows["blocked"][shown]
