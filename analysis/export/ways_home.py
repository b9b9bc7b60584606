"""A UAV that breaks off its mission goes home along its route: back if it is on its way out, and otherwise on.

ArduCopter then takes the nearest of the mission's DO_LAND_START markers, brakes, and flies straight to the waypoint
that follows it. So each leg has markers, placed so that from every point of the sortie that straight line is safe.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from analysis.export.fence import Fence
from analysis.export.flights import Flight
from scenarios.arrays import Bools, Floats, Ints
from scenarios.flight.airframe import NEAR_GROUND_M, Position
from scenarios.flight.routes import Router

DETOUR_S = 10.0
"""Joining another leg than its own may cost a UAV this much time."""
_STRAY_M, _ROUNDING_M = 0.75, 0.1
"""A UAV may be this far off its line, and may reckon its distance from a marker this far wrong."""
_TIE_M = 2 * _STRAY_M + _ROUNDING_M
"""It never takes a marker that is more than this farther than the nearest."""
_SAMPLE_M, _NEAR_CORNERS_M, _GROUND_STEP_M = 5.0, (0.5, 1, 2, 3), 2.0


class WayHome(NamedTuple):
    """A route from the post to the ground has markers on each of its legs."""

    corners: list[Position]
    markers: list[list[Position]]


def _away_m(points_m: Floats, start_m: Floats, end_m: Floats) -> Floats:
    """Return the distance from each point to its leg; all have shape (points, 3)."""
    step_m = end_m - start_m
    share = np.clip(((points_m - start_m) * step_m).sum(axis=1) / (step_m**2).sum(axis=1), 0, 1)
    return np.linalg.norm(points_m - start_m - share[:, None] * step_m, axis=1)


class _Joins:
    """This tells from which points of a sortie a UAV may fly straight to the end of which leg home."""

    def __init__(self, router: Router, fence: Fence, ways: Sequence[list[Position]]) -> None:
        circles = [shapely.Point(x_m, y_m).buffer(radius_m, quad_segs=64) for x_m, y_m, radius_m in fence.circles]
        self._router, self._fenced = router, shapely.union_all([*fence.exclusions, *circles]).buffer(_TIE_M)
        shapely.prepare(self._fenced)
        legs = [(start, end, way[number + 1 :]) for way in ways for number, (start, end) in enumerate(pairwise(way))]
        self.start_m, self.end_m = (np.array([leg[part] for leg in legs]) for part in (0, 1))
        self._home_s = np.array([self._steady_s(np.diff(rest, axis=0)).sum() for _, _, rest in legs])
        lengths_m = np.linalg.norm(self.end_m - self.start_m, axis=1)
        self.direction = (self.end_m - self.start_m) / lengths_m[:, None]
        samples_m = [self._samples_m(length_m) for length_m in lengths_m]
        self.own = np.repeat(np.arange(len(legs)), list(map(len, samples_m)))
        """Each point lies on this leg."""
        along_m = np.concatenate(samples_m)
        self.point_m = self.start_m[self.own] + along_m[:, None] * self.direction[self.own]
        longest_m = router.fleet.speed_mps**2 / (2 * (router.fleet.acceleration_mps2 or math.inf))
        braking_m = np.minimum(np.minimum(along_m, lengths_m[self.own] - along_m), longest_m)
        braking_m[self.own >= len(ways[0]) - 1] *= -1  # The second way is flown from its end.
        self._stop_m = self.point_m + braking_m[:, None] * self.direction[self.own]
        self._is_safe = np.full((len(along_m), len(legs)), np.nan)
        self._is_safe[np.arange(len(along_m)), self.own] = True

    @staticmethod
    def _samples_m(length_m: float) -> Floats:
        evenly_m = np.linspace(0, length_m, math.ceil(length_m / _SAMPLE_M) + 1)
        return np.unique(np.clip([*evenly_m, *_NEAR_CORNERS_M, *np.subtract(length_m, _NEAR_CORNERS_M)], 0, length_m))

    def _is_open(self, from_m: Floats, to_m: Floats) -> Bools:
        """Tell whether straight lines keep to all that a route does."""
        router, ground, ends_m = self._router, self._router.ground, (from_m[:, :2].T, to_m[:, :2].T)
        is_open = router.airspace.is_clear(*ends_m) & ground.is_known_along(*ends_m)
        steps = 1 if ground.is_flat else math.ceil(np.hypot(*np.subtract(*ends_m)).max(initial=1) / _GROUND_STEP_M)
        x_m, y_m, z_m = np.linspace(from_m[is_open], to_m[is_open], steps + 1).T
        is_high = z_m - ground.at_its_highest.elevation_m(x_m, y_m) >= max(router.lowest_m, NEAR_GROUND_M) - 1e-6
        is_low = z_m - ground.elevation_m(x_m, y_m) <= router.top_m() + 1e-6
        is_open[is_open.copy()] = (is_high & is_low).all(axis=1)
        return is_open

    def _steady_s(self, step_m: Floats) -> Floats:
        airframe = self._router.airframe
        return np.maximum(np.hypot(*step_m.T[:2]) / airframe.speed_mps, np.abs(step_m[:, 2]) / airframe.vertical_mps)

    def _time_s(self, points: Ints, legs: Ints) -> Floats:
        return self._steady_s(self.end_m[legs] - self._stop_m[points]) + self._home_s[legs]

    def are_safe(self, points: Ints, legs: Ints) -> Bools:
        """Tell for each pair whether the leg may be joined from anywhere between the point's two neighbours."""
        near = np.clip(points + np.array([[-1], [0], [1]]), 0, len(self.own) - 1)
        near = np.where(self.own[near] == self.own[points], near, points)
        return np.logical_and.reduce([self._are_safe_at(neighbours, legs) for neighbours in near])

    def _are_safe_at(self, points: Ints, legs: Ints) -> Bools:
        """Tell for each pair whether the UAV may join that leg, from wherever on its own it comes to a stop."""
        is_new = np.isnan(self._is_safe[points, legs])
        point, leg = np.unique([points[is_new], legs[is_new]], axis=1)
        is_safe = self._time_s(point, leg) <= self._time_s(point, self.own[point]) + DETOUR_S
        here_m, stop_m = self.point_m[point], self._stop_m[point]
        swept = shapely.convex_hull(shapely.multipoints(np.stack([here_m, stop_m, self.end_m[leg]], axis=1)))
        is_safe &= ~shapely.intersects(self._fenced, swept)
        for from_m in (here_m, (here_m + stop_m) / 2, stop_m):
            is_off = is_safe & (_away_m(from_m, self.start_m[leg], self.end_m[leg]) > _TIE_M)
            is_safe[is_off] = self._is_open(from_m[is_off], self.end_m[leg[is_off]])
        self._is_safe[point, leg] = is_safe
        return self._is_safe[points, legs] > 0


def _may_take(point_m: Floats, marker_m: Floats) -> tuple[Ints, Ints]:
    """Return the pairs of a point and a marker that a UAV there may take for the nearest, the closest pairs first.

    A marker that the UAV is all but at needs no check, and is left out.
    """
    distance_m = cdist(point_m, marker_m)
    nearest, least_m = distance_m.argmin(axis=1), distance_m.min(axis=1, keepdims=True)
    more_m = distance_m - least_m
    apart_m2 = np.maximum(cdist(marker_m, marker_m)[nearest] ** 2 - more_m**2, 0)
    spread = np.sqrt(apart_m2 / np.maximum(distance_m * least_m, 1e-9))  # Between the unit vectors to the two.
    points, markers = np.nonzero((more_m <= _STRAY_M * spread + _ROUNDING_M) & (distance_m > _TIE_M + _ROUNDING_M))
    order = np.argsort(distance_m[points, markers], kind="stable")
    return points[order], markers[order]


def _winning_marker_m(joins: _Joins, point: int, rival_m: Floats, marker_m: Floats) -> Floats:
    """Return a place on a point's own leg for a marker that wins it from a rival, and takes little from other legs."""
    point_m, leg = joins.point_m[point], joins.own[point]
    start_m, end_m, direction = joins.start_m[leg], joins.end_m[leg], joins.direction[leg]
    if 0 < (along_m := (rival_m - start_m) @ direction) < math.dist(start_m, end_m):
        abreast_m = start_m + along_m * direction
        return abreast_m if cdist([abreast_m], marker_m).min() > _TIE_M else point_m
    far_m = end_m if along_m <= 0 else start_m
    reach_m = math.dist(point_m, rival_m) - _TIE_M - _ROUNDING_M
    return point_m + (far_m - point_m) * min(reach_m / max(math.dist(point_m, far_m), 1e-9), 1)


def ways_home(router: Router, fence: Fence, flight: Flight) -> tuple[WayHome, WayHome]:
    """Return a sortie's own way home and its way out in reverse, with their markers."""
    corners = [stop.position for stop in flight.stops]
    onward, back = corners[flight.last_at_the_post :], corners[flight.last_at_the_post :: -1]
    joins = _Joins(router, fence, (onward, back))
    # The marker at the post sends a UAV on station by its own way home, clear of its relief.
    marker_m = np.vstack([onward[0], (joins.start_m + joins.end_m)[1:] / 2])
    marker_leg = np.arange(len(marker_m))
    while True:
        points, markers = _may_take(joins.point_m, marker_m)
        unsafe = np.flatnonzero(~joins.are_safe(points, marker_leg[markers]))
        if not unsafe.size:
            break
        legs, first = np.unique(joins.own[points[unsafe]], return_index=True)
        added_m = [_winning_marker_m(joins, points[pair], marker_m[markers[pair]], marker_m) for pair in unsafe[first]]
        marker_m, marker_leg = np.vstack([marker_m, *added_m]), np.append(marker_leg, legs)
    by_leg = [[(x, y, z) for x, y, z in marker_m[marker_leg == leg].tolist()] for leg in range(len(joins.end_m))]
    return WayHome(onward, by_leg[: len(onward) - 1]), WayHome(back, by_leg[len(onward) - 1 :])
