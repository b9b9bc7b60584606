"""This module solves a log's single fixes: in the anchors' own frame, or for geodetic ones in a level frame at each
fix.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyproj import Transformer

from analysis.locate.links import Groups
from scenarios.arrays import Floats, Ints
from scenarios.coordinates import EARTH_RADIUS_KM
from sim.positioning.estimator import OUTLIER_SIGMAS, solve_tdoa
from sim.positioning.fixes import Fixes

_LATE_OUTLIER_SIGMAS = 1.0
"""This is the robust loss's scale where ranges are often late, as those have swollen the noise."""


@cache
def _transformer() -> Any:
    return Transformer.from_crs("EPSG:4979", "EPSG:4978")


def earth_m(geodetic: Floats) -> Floats:
    """Return Earth-centred coordinates from geodetic ones, for any shape (..., 3)."""
    return np.stack(_transformer().transform(*np.moveaxis(geodetic, -1, 0)), axis=-1)


def geodetic_of(position_m: Floats) -> Floats:
    """Return geodetic coordinates from Earth-centred ones: the inverse of `earth_m`."""
    found = np.stack(_transformer().transform(*np.moveaxis(position_m, -1, 0), direction="INVERSE"), axis=-1)
    return np.where(np.isfinite(position_m), found, np.nan)


class LevelFrames:
    """These are east-north-up frames at points on the ellipsoid, one for all rows or one for each."""

    def __init__(self, geodetic: Floats) -> None:
        self._origin = geodetic * [1, 1, 0]
        lat, lon, zero = np.radians(self._origin).T
        east = np.array([-np.sin(lon), np.cos(lon), zero]).T
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
        self._origin_m, self._axes = earth_m(self._origin), np.stack([east, np.cross(up, east), up], axis=1)

    def put(self, rows: Ints, other: "LevelFrames") -> None:
        """Replace some of the rows."""
        self._origin[rows], self._origin_m[rows], self._axes[rows] = other._origin, other._origin_m, other._axes

    def local_m(self, position_m: Floats) -> Floats:
        """Return coordinates in each row's level frame, from Earth-centred ones of shape (rows, points, 3)."""
        return (position_m - self._origin_m[:, None]) @ self._axes.swapaxes(1, 2)

    def geodetic(self, local_m: Floats) -> Floats:
        """Return geodetic coordinates, from those in each row's level frame, shape (rows, 3)."""
        return geodetic_of(self._origin_m + (local_m[:, None] @ self._axes)[:, 0])

    def bounds_m(self, bounds_deg: tuple[float, float, float, float]) -> Floats:
        """Convert west, east, south and north from degrees to each frame's metres.

        They are exact where a fix lies on them.
        """
        edges_m = np.tile(bounds_deg, (len(self._origin), 1))
        for side, edge_deg in enumerate(bounds_deg):
            if math.isfinite(edge_deg):
                point = self._origin.copy()
                point[:, 1 - side // 2] = edge_deg
                edges_m[:, side] = self.local_m(earth_m(point)[:, None])[:, 0, side // 2]
        return edges_m


class Solved(NamedTuple):
    """This holds fixes, and the anchors in the same frames."""

    fixes: Fixes
    anchor_m: Floats
    frames: LevelFrames | None


@dataclass(frozen=True)
class Solver:
    """A solver holds what is known of the targets and of their ranges."""

    geodetic: bool
    heights_m: tuple[float, float]
    bounds: tuple[float, float, float, float]
    robust: bool
    two_way: bool = False
    often_late: bool = False

    @property
    def outlier_sigmas(self) -> float:
        """Return the robust loss's scale."""
        return _LATE_OUTLIER_SIGMAS if self.often_late else OUTLIER_SIGMAS

    @property
    def has_free_height(self) -> bool:
        """Return whether the height is solved for, and not known."""
        return self.heights_m[0] < self.heights_m[1]

    @property
    def offsets(self) -> int:
        """Return the unknown offsets of an epoch: one, or none for two-way ranges."""
        return int(not self.two_way)

    @property
    def unknowns(self) -> int:
        """Return how many values a fix solves for: any clock offset, and two or three coordinates."""
        return self.offsets + 2 + self.has_free_height

    def _fit(self, anchor_m: Floats, range_m: Floats, sigma_m: Floats, bounds_m: Any, best_fit_only: bool) -> Fixes:
        is_bent = self.geodetic and np.isfinite(self.heights_m).any()
        return solve_tdoa(
            anchor_m,
            range_m,
            sigma_m**2,
            heights_m=self.heights_m,
            enforce_heights=True,
            robust=self.robust,
            earth_radius_m=1000 * EARTH_RADIUS_KM if is_bent else math.inf,
            bounds_m=bounds_m,
            best_fit_only=best_fit_only,
            two_way=self.two_way,
            outlier_sigmas=self.outlier_sigmas,
        )

    def solve(self, groups: Groups, sigma_m: Floats, best_fit_only: bool = False) -> Solved:
        """Return a fix for each group."""
        if not self.geodetic:
            fixes = self._fit(groups.position, groups.range_m, sigma_m, self.bounds, best_fit_only)
            return Solved(fixes, groups.position, None)
        position_m = earth_m(groups.position)
        near = geodetic_of(position_m.mean(axis=1))
        for _ in range(3):  # Heights and "horizontal" are exact only in a frame that is level at the fix.
            frames = LevelFrames(near)
            anchor_m = frames.local_m(position_m)
            fixes = self._fit(anchor_m, groups.range_m, sigma_m, frames.bounds_m(self.bounds), best_fit_only)
            found = frames.geodetic(fixes.position_m)
            near = np.where(np.isfinite(found), found, near)
        return Solved(fixes, anchor_m, frames)

    def residuals_m(self, groups: Groups, solved: Solved) -> Floats:
        """Return measured less fitted ranges. The offset is their median, which outliers do not move."""
        excess_m = groups.range_m - np.linalg.norm(solved.anchor_m - solved.fixes.position_m[:, None], axis=2)
        ordered_m, middle = np.sort(excess_m, axis=1), (groups.heard[:, None] - np.array([1, 0])) // 2
        median_m = np.take_along_axis(ordered_m, middle, axis=1).mean(axis=1, keepdims=True)
        return excess_m - self.offsets * median_m

    def cartesian_m(self, position: Floats) -> Floats:
        """Convert positions from the anchors' own kind of coordinates to Cartesian ones."""
        return earth_m(position) if self.geodetic else position

    def coordinates(self, frames: LevelFrames | None, position_m: Floats) -> Floats:
        """Convert positions from these frames to the anchors' own kind of coordinates."""
        return position_m if frames is None else self.held_within(frames.geodetic(position_m))

    def held_within(self, position: Floats) -> Floats:
        """Move positions, in the anchors' own kind of coordinates, into the bounds and the height limits."""
        west, east, south, north = self.bounds
        spans = ((south, north), (west, east)) if self.geodetic else ((west, east), (south, north))
        return np.clip(position, *np.transpose([*spans, self.heights_m]))

    def span_m(self, groups: Groups) -> float:
        """Return the anchors' RMS distance from their middle."""
        position = groups.position[:: len(groups.position) // 1000 + 1].reshape(-1, 3)
        return max(float(np.sqrt(self.cartesian_m(position).var(axis=0).sum())), 1e-3)
