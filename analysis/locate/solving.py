"""This module groups a log's ranges and solves its single fixes: in the anchors' own frame, or for geodetic ones in
a level frame at each fix.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyproj import Transformer
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.coordinates import EARTH_RADIUS_KM
from ilacsim.scenarios.errors import notes
from ilacsim.sim.positioning.estimator import OUTLIER_SIGMAS, solve_tdoa
from ilacsim.sim.positioning.fixes import NO_FIX, Fixes
from ilacsim.sim.positioning.kernel.values import DEGENERATE, INCONSISTENT

COVARIANCES = ("xx", "xy", "xz", "yy", "yz", "zz")


@dataclass(frozen=True)
class Groups:
    """Each group's ranges share an offset. The shape is (groups, slots), with the range NaN in an unused slot."""

    anchor: Ints
    range_m: Floats
    sigma_m: Floats
    """The noise is 1 where the log gives none."""
    position: Floats
    """The anchors' positions have shape (groups, slots, 3)."""

    @classmethod
    def of(cls, count: int, group: Ints, *links: Any, source: str = "measurements") -> "Groups":
        """Arrange the links' anchors, ranges, deviations and positions, which are sorted by group and anchor."""
        sizes = np.bincount(group, minlength=count)
        shape = (count, max(int(sizes.max(initial=0)), 1))
        limits.EPOCH_SLOTS.check(math.prod(shape), source)
        if len(group) == math.prod(shape):
            return cls(*(values.reshape(shape + values.shape[1:]) for values in links))
        slot = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
        tables = []
        for values, filler in zip(links, (0, np.nan, 1, links[-1][0] if len(group) else 0.0), strict=True):
            tables.append(np.full(shape + values.shape[1:], filler, values.dtype))
            tables[-1][group, slot] = values
        return cls(*tables)

    @property
    def heard(self) -> Ints:
        """Return how many anchors each group has."""
        return np.isfinite(self.range_m).sum(axis=1)

    def take(self, rows: Any) -> "Groups":
        """Return some of the groups."""
        return Groups(self.anchor[rows], self.range_m[rows], self.sigma_m[rows], self.position[rows])

    def less(self, bias_m: Floats) -> "Groups":
        """Return the same groups, with each anchor's bias taken off its ranges."""
        return replace(self, range_m=self.range_m - bias_m[self.anchor])


def values_from_differences(ends: Ints, differences: Floats, weights: Floats | float = 1.0) -> tuple[Ints, Floats]:
    """Return each node's connected part, and the values that fit the differences best, each part's up to an offset.

    The nodes are numbered from 0 on, and `ends` has the two of each difference, in shape (2, differences).
    """
    if not (count := len(differences)):
        return ends[0], differences
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends.ravel())))
    laplacian = (incidence.T * weights) @ incidence
    _, part = connected_components(laplacian, directed=False)
    is_first = np.bincount(np.unique(part, return_index=True)[1], minlength=len(part))
    pinned = sparse.csc_array(laplacian + sparse.diags_array(1.0 * is_first))
    return part, np.asarray(spsolve(pinned, incidence.T @ (weights * differences), permc_spec="NATURAL"), float)


class Differences(NamedTuple):
    """Differences have a row each, and are sorted by epoch."""

    epoch: Ints
    ends: Ints
    """These are the anchors and their references, shape (2, rows)."""
    difference_m: Floats
    sigma_m: Floats
    position: Floats
    """The positions of the two ends have shape (2, rows, 3)."""

    def take(self, rows: Any) -> "Differences":
        """Return some of the rows."""
        epoch, ends, difference_m, sigma_m, position = self
        return Differences(epoch[rows], ends[:, rows], difference_m[rows], sigma_m[rows], position[:, rows])

    def as_groups(self, epochs: int, source: str = "measurements") -> tuple[Groups, Ints]:
        """Return groups of ranges, and each group's epoch. An epoch's largest has its number, and the others come last.

        Differences that share an anchor share its noise. As ranges, they get that correlation for free.
        """
        width = int(self.ends.max(initial=0)) + 1
        keys, nodes = np.unique((self.epoch.astype(np.int64) * width + self.ends).ravel(), return_inverse=True)
        part, range_m = values_from_differences(nodes.reshape(2, -1), self.difference_m)
        position = np.empty((len(keys), 3))
        position[nodes.reshape(2, -1)[::-1]] = self.position[::-1]
        sigma_m = np.bincount(nodes, np.tile(self.sigma_m, 2)) / np.bincount(nodes)
        _, first, size = np.unique(part, return_index=True, return_counts=True)
        group = keys[first] // width
        order = np.lexsort((-size, group))
        others = order[np.diff(group[order], prepend=-1) == 0]
        epoch_of_group = np.concatenate([np.arange(epochs), group[others]])
        group[others] = epochs + np.arange(len(others))
        rows = np.argsort(group[part], kind="stable")
        links = (values[rows] for values in (keys % width, range_m, sigma_m, position))
        return Groups.of(len(epoch_of_group), group[part][rows], *links, source=source), epoch_of_group


_LATE_OUTLIER_SIGMAS = 1.0
"""This is the robust loss's scale where ranges are often late, as those have swollen the noise."""


@cache
def _transformer() -> Any:
    return Transformer.from_crs("EPSG:4979", "EPSG:4978")


def earth_m(position: Floats, direction: str = "FORWARD") -> Floats:
    """Return Earth-centred coordinates from geodetic ones, for any shape (..., 3); or the "INVERSE"."""
    found = np.stack(_transformer().transform(*np.moveaxis(position, -1, 0), direction=direction), axis=-1)
    return np.where(np.isfinite(found), found, np.nan)


class LevelFrames:
    """These are east-north-up frames at points on the ellipsoid, one for all rows or one for each."""

    def __init__(self, geodetic: Floats) -> None:
        self._origin = geodetic * [1, 1, 0]
        lat, lon, zero = np.radians(self._origin).T
        east = np.array([-np.sin(lon), np.cos(lon), zero]).T
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
        self._origin_m, self._axes = earth_m(self._origin), np.stack([east, np.cross(up, east), up], axis=1)

    def local_m(self, position_m: Floats) -> Floats:
        """Return coordinates in each row's level frame, from Earth-centred ones of shape (rows, points, 3)."""
        return (position_m - self._origin_m[:, None]) @ self._axes.swapaxes(1, 2)

    def geodetic(self, local_m: Floats) -> Floats:
        """Return geodetic coordinates, from those in each row's level frame, shape (rows, 3)."""
        return earth_m(self._origin_m + (local_m[:, None] @ self._axes)[:, 0], "INVERSE")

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


def seen_from(origin: Floats, position: Floats, geodetic: bool) -> Floats:
    """Return how far positions of shape (rows, points, 3) lie east of, north of and above each row's origin."""
    if geodetic:
        return LevelFrames(origin).local_m(earth_m(position)) - origin[:, None] * [0, 0, 1]
    return position - origin[:, None]


def excess_m(groups: Groups, target: Floats, geodetic: bool = False) -> Floats:
    """Return the ranges less the distances from a position for each group."""
    return groups.range_m - np.linalg.norm(seen_from(target, groups.position, geodetic), axis=2)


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

    def solve(self, groups: Groups, sigma_m: Floats, best_fit_only: bool = False) -> Fixes:
        """Return a fix for each group, in the anchors' own kind of coordinates. Its covariance is in a level frame."""
        if not self.geodetic:
            return self._fit(groups.position, groups.range_m, sigma_m, self.bounds, best_fit_only)
        anchor_m = earth_m(groups.position)
        near = earth_m(anchor_m.mean(axis=1), "INVERSE")
        for _ in range(3):  # Heights and "horizontal" are exact only in a frame that is level at the fix.
            frames = LevelFrames(near)
            bounds_m = frames.bounds_m(self.bounds)
            fixes = self._fit(frames.local_m(anchor_m), groups.range_m, sigma_m, bounds_m, best_fit_only)
            found = frames.geodetic(fixes.position_m)
            near = np.where(np.isfinite(found), found, near)
        fixes.position_m[:], fixes.rival_m[:] = map(self.held_within, (found, frames.geodetic(fixes.rival_m)))
        return fixes

    def residuals_m(self, groups: Groups, position: Floats) -> Floats:
        """Return measured less fitted ranges. The offset is their median, which outliers do not move."""
        over_m = excess_m(groups, position, self.geodetic)
        ordered_m, middle = np.sort(over_m, axis=1), (groups.heard[:, None] - np.array([1, 0])) // 2
        return over_m - self.offsets * np.take_along_axis(ordered_m, middle, axis=1).mean(axis=1, keepdims=True)

    def held_within(self, position: Floats) -> Floats:
        """Move positions, in the anchors' own kind of coordinates, into the bounds and the height limits."""
        west, east, south, north = self.bounds
        spans = ((south, north), (west, east)) if self.geodetic else ((west, east), (south, north))
        return np.clip(position, *np.transpose([*spans, self.heights_m]))

    def span_m(self, position: Floats) -> float:
        """Return the RMS distance of anchors from their middle."""
        some = position[:: len(position) // 1000 + 1].reshape(-1, 3)
        return max(float(np.sqrt((earth_m(some) if self.geodetic else some).var(axis=0).sum())), 1e-3)


_FEWEST_EPOCHS = 20
_LEAST_SHARE_NEAR = 0.9
"""A target stays near if this share of its best fits do. Of a far one, about half are farther still."""


def _near_the_anchors(solver: Solver, groups: Groups) -> Solver:
    """Return the solver with bounds that lie half of the anchors' extent beyond them."""
    position = groups.position[..., :2].reshape(-1, 2)[:, :: -1 if solver.geodetic else 1]
    margin = np.ptp(position, axis=0).max() / 2
    (west, south), (east, north) = position.min(axis=0) - margin, position.max(axis=0) + margin
    own_west, own_east, own_south, own_north = solver.bounds
    return replace(
        solver, bounds=(max(west, own_west), min(east, own_east), max(south, own_south), min(north, own_north))
    )


def solve_log(solver: Solver, groups: Groups, sigma_m: Floats, target: Ints) -> Fixes:
    """Solve each epoch. If nearly all of a target's best fits are near the anchors, it is taken to stay there."""
    fixes = solver.solve(groups, sigma_m)
    open_ended = np.flatnonzero(fixes.reason == DEGENERATE)
    if not open_ended.size:
        return fixes
    position, near = fixes.position_m.copy(), _near_the_anchors(solver, groups)
    position[open_ended] = solver.solve(groups.take(open_ended), sigma_m[open_ended], best_fit_only=True).position_m
    is_near = (near.held_within(position) == position)[:, :2].all(axis=1)
    tried = np.bincount(target, (groups.heard >= solver.unknowns) & (fixes.reason != INCONSISTENT))
    stays = (np.bincount(target, is_near) >= _LEAST_SHARE_NEAR * tried) & (tried >= _FEWEST_EPOCHS)
    if (rows := open_ended[is_near[open_ended] & stays[target[open_ended]]]).size:
        fixes.put(rows, near.solve(groups.take(rows), sigma_m[rows]))
    if gained := int((fixes.status[rows] != NO_FIX).sum()):
        notes.warning(
            "Epochs that would also fit a target far away: %d. "
            "As nearly all fixes are near the anchors, these are taken to be too.",
            gained,
        )
    return fixes
