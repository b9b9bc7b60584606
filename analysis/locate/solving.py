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


class Links(NamedTuple):
    """Links have a row for each range, sorted by group and anchor."""

    group: Ints
    anchor: Ints
    range_m: Floats
    sigma_m: Floats
    position: Floats
    """The anchors' positions have shape (links, 3), or (links, 0) where they stay where their table has them."""

    def take(self, rows: Any) -> "Links":
        """Return some of the links."""
        return Links._make(values[rows] for values in self)

    def first_groups(self, count: int) -> "Groups":
        """Return the first groups, which are each epoch's largest. The links must hold their anchors' positions."""
        return Groups.of(self.take(self.group < count), count, np.zeros((0, 3)), "measurements")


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
    def of(cls, links: Links, groups: int, anchor_position: Floats, source: str) -> "Groups":
        """Arrange links by group. A group without links is a row of NaN."""
        counts = np.bincount(links.group, minlength=groups)
        shape = (groups, max(int(counts.max(initial=0)), 1))
        limits.EPOCH_SLOTS.check(shape[0] * shape[1], source)
        is_full = len(links.group) == shape[0] * shape[1]
        slot = np.zeros(0, int) if is_full else np.arange(len(links.group)) - (np.cumsum(counts) - counts)[links.group]

        def spread(values: Any, filler: Any) -> Any:
            if is_full:
                return values.reshape(shape + values.shape[1:])
            table = np.full(shape + values.shape[1:], filler, values.dtype)
            table[links.group, slot] = values
            return table

        position = links.position if links.position.shape[1] else anchor_position.take(links.anchor, axis=0)
        somewhere = position[0] if len(position) else 0.0
        return cls(*map(spread, (links.anchor, links.range_m, links.sigma_m, position), (0, np.nan, 1, somewhere)))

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


class Nodes(NamedTuple):
    """The nodes are each anchor of each epoch, sorted by both."""

    epoch: Ints
    anchor: Ints
    part: Ints
    """Anchors that a chain of differences joins have the same number."""
    range_m: Floats
    of_ends: Ints
    """These are the nodes of each difference's anchor and reference, shape (2, differences)."""


def ranges_from_differences(epoch: Ints, anchor: Ints, reference: Ints, difference_m: Floats) -> Nodes:
    """Return the ranges that fit the differences best, each connected part's up to an offset.

    Differences that share an anchor share its noise. As ranges, they get that correlation for free.
    """
    width, count = int(np.max([anchor, reference], initial=0)) + 1, len(epoch)
    keys, of_ends = np.unique(epoch.astype(np.int64) * width + np.array([anchor, reference]), return_inverse=True)
    of_ends = of_ends.reshape(2, count)
    if not count:
        return Nodes(keys, keys, keys, difference_m, of_ends)
    signs = np.repeat([1.0, -1.0], count)
    incidence = sparse.csr_array((signs, (np.tile(np.arange(count), 2), of_ends.ravel())), (count, len(keys)))
    laplacian = incidence.T @ incidence
    _, part = connected_components(laplacian, directed=False)
    is_first = np.bincount(np.unique(part, return_index=True)[1], minlength=len(keys))
    pinned = sparse.csc_array(laplacian + sparse.diags_array(1.0 * is_first))
    range_m = np.asarray(spsolve(pinned, incidence.T @ difference_m, permc_spec="NATURAL"), float)
    return Nodes(keys // width, keys % width, part, range_m, of_ends)


def groups_of_parts(nodes: Nodes, epochs: int) -> tuple[Ints, Ints]:
    """Return each node's group, and each group's epoch.

    An epoch's largest part has its number, and the others come last.
    """
    _, first, size = np.unique(nodes.part, return_index=True, return_counts=True)
    epoch = nodes.epoch[first]
    order = np.lexsort((-size, epoch))
    others = order[np.diff(epoch[order], prepend=-1) == 0]
    group = epoch.copy()
    group[others] = epochs + np.arange(len(others))
    return group[nodes.part], np.concatenate([np.arange(epochs), epoch[others]])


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

    def as_links(self, epochs: int) -> tuple[Links, Ints]:
        """Return ranges in groups, and each group's epoch."""
        nodes = ranges_from_differences(self.epoch, self.ends[0], self.ends[1], self.difference_m)
        position = np.empty((len(nodes.part), 3))
        position[nodes.of_ends[::-1]] = self.position[::-1]
        ends = nodes.of_ends.ravel()
        sigma_m = np.bincount(ends, np.tile(self.sigma_m, 2)) / np.bincount(ends)
        group, epoch_of_group = groups_of_parts(nodes, epochs)
        links = Links(group, nodes.anchor, nodes.range_m, sigma_m, position)
        return links.take(np.argsort(group, kind="stable")), epoch_of_group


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

    def earth_m(self, local_m: Floats) -> Floats:
        """Return Earth-centred coordinates, from those in each row's level frame, shape (rows, 3)."""
        return self._origin_m + (local_m[:, None] @ self._axes)[:, 0]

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
            found = geodetic_of(frames.earth_m(fixes.position_m))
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
        return position_m if frames is None else self.held_within(geodetic_of(frames.earth_m(position_m)))

    def held_within(self, position: Floats) -> Floats:
        """Move positions, in the anchors' own kind of coordinates, into the bounds and the height limits."""
        west, east, south, north = self.bounds
        spans = ((south, north), (west, east)) if self.geodetic else ((west, east), (south, north))
        return np.clip(position, *np.transpose([*spans, self.heights_m]))

    def span_m(self, groups: Groups) -> float:
        """Return the anchors' RMS distance from their middle."""
        position = groups.position[:: len(groups.position) // 1000 + 1].reshape(-1, 3)
        return max(float(np.sqrt(self.cartesian_m(position).var(axis=0).sum())), 1e-3)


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


def solve_log(solver: Solver, groups: Groups, sigma_m: Floats, target: Ints) -> Solved:
    """Solve each epoch. If nearly all of a target's best fits are near the anchors, it is taken to stay there."""
    solved = solver.solve(groups, sigma_m)
    open_ended = np.flatnonzero(solved.fixes.reason == DEGENERATE)
    if not open_ended.size:
        return solved
    best, _, frames = solver.solve(groups.take(open_ended), sigma_m[open_ended], best_fit_only=True)
    position = solver.coordinates(solved.frames, solved.fixes.position_m).copy()
    position[open_ended] = solver.coordinates(frames, best.position_m)
    near = _near_the_anchors(solver, groups)
    is_near = (near.held_within(position) == position)[:, :2].all(axis=1)
    tried = np.bincount(target, (groups.heard >= solver.unknowns) & (solved.fixes.reason != INCONSISTENT))
    stays = (np.bincount(target, is_near) >= _LEAST_SHARE_NEAR * tried) & (tried >= _FEWEST_EPOCHS)
    rows = open_ended[is_near[open_ended] & stays[target[open_ended]]]
    if not rows.size:
        return solved
    again = near.solve(groups.take(rows), sigma_m[rows])
    solved.fixes.put(rows, again.fixes)
    if solved.frames and again.frames:
        solved.frames.put(rows, again.frames)
    if gained := int((again.fixes.status != NO_FIX).sum()):
        notes.warning(
            "Epochs that would also fit a target far away: %d. "
            "As nearly all fixes are near the anchors, these are taken to be too.",
            gained,
        )
    return solved
