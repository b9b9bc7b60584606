"""A flight that goes wrong has a fence, a way home along its route, and thresholds for its battery.

A UAV that breaks off its mission goes home along its route: back if it is on its way out, and otherwise on.

ArduCopter then takes the nearest of the mission's DO_LAND_START markers, brakes, and flies straight to the waypoint
that follows it. So each leg has markers, placed so that from every point of the sortie that straight line is safe.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from ilacsim.analysis.export.flights import Flight
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.flight.airframe import LANDING_MPS, NEAR_GROUND_M, Position
from ilacsim.scenarios.model.flight.routes import Router, router_for, worst_wh
from ilacsim.scenarios.model.terrain.ground import ROUTE_STEP_M
from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
from ilacsim.scenarios.read.zone_shapes import grown, without_holes
from ilacsim.scenarios.schema.places import TOO_HIGH
from ilacsim.scenarios.schema.scenario import Scenario

_ROOM_M = 50.0
_MOST_POINTS, _MOST_BYTES = 64, 560
"""PX4 stores this many corners and circles, and ArduCopter this many bytes."""
_GROWTHS_M = (1, 3, 10, 30)
_ROUND_CORNERS = 32
"""A regular polygon with at least this many corners stands for the circle inside it."""


class Circle(NamedTuple):
    """A round zone takes one point of the fence."""

    x_m: float
    y_m: float
    radius_m: float


class Fence(NamedTuple):
    """UAVs stay inside one shapely polygon, and outside some others and some circles."""

    inclusion: Any
    exclusions: list[Any]
    circles: list[Circle]

    @property
    def polygons(self) -> list[tuple[bool, list[list[float]]]]:
        """Each polygon comes as whether to stay inside it, and its corners. The inclusion is the last."""
        outlines = [*((False, polygon) for polygon in self.exclusions), (True, self.inclusion)]
        return [(is_inclusion, shapely.get_coordinates(polygon)[:-1].tolist()) for is_inclusion, polygon in outlines]

    @property
    def points(self) -> int:
        """An autopilot stores one point for each corner and each circle."""
        return sum(len(corners) for _, corners in self.polygons) + len(self.circles)


def _as_a_circle(corners_m: Any) -> Circle | None:
    centre_m = shapely.get_coordinates(shapely.Polygon(corners_m).centroid)[0]
    radii_m = np.hypot(*(corners_m - centre_m).T)
    sides_m = np.hypot(*(corners_m - np.roll(corners_m, 1, axis=0)).T)
    if len(corners_m) < _ROUND_CORNERS or max(np.ptp(radii_m), np.ptp(sides_m)) > 0.01:
        return None
    x_m, y_m = centre_m.tolist()
    return Circle(x_m, y_m, round(float(radii_m.max()) * math.cos(math.pi / len(corners_m)), 2))


def _covers(zone: Any, routes: Any) -> Iterator[Any]:
    """Yield polygons that hold a zone, and leave the routes nearly all the room that it does."""
    room_m = min(zone.distance(routes), _ROOM_M / 5)
    lanes = routes.buffer(0.95 * room_m, join_style="mitre", cap_style="square", mitre_limit=1.1)
    larger = [zone, zone.convex_hull, zone.oriented_envelope, *(grown(zone, growth_m) for growth_m in _GROWTHS_M)]
    for shape in (*larger, *shapely.difference(larger, lanes)):
        for part in shapely.get_parts(shape.simplify(1e-6)):
            cover = shapely.Polygon(part.exterior) if part.area else part
            if cover.buffer(1e-3).covers(zone) and cover.distance(routes) >= 0.9 * room_m:
                yield cover


def fence_for(scenario: Scenario, flights: Sequence[Flight]) -> Fence:
    """Return the fence of these flights, or refuse it if an autopilot could not store it whole."""
    tracks_m = dict.fromkeys(tuple(stop.position[:2] for stop in flight.stops) for flight in flights)
    routes = shapely.GeometryCollection([shapely.LineString(track_m) for track_m in tracks_m])
    inclusion = routes.convex_hull.buffer(_ROOM_M, quad_segs=2).simplify(_ROOM_M / 5)
    # A city has more towers than a fence has points. As with hills, it is the routes that keep clear of them.
    zones = (shapely.Polygon(zone.polygon_m) for zone in scenario.no_fly if zone.floor != TOO_HIGH)
    near = [zone for zone in zones if zone.intersects(inclusion)]
    circles = [_as_a_circle(shapely.get_coordinates(zone)[:-1]) for zone in near]
    others = shapely.union_all([zone for zone, circle in zip(near, circles, strict=True) if not circle])
    parts = without_holes(others.intersection(inclusion.oriented_envelope.buffer(1, join_style="mitre")))
    exclusions = [
        min(_covers(part, routes), key=shapely.get_num_coordinates, default=part)
        for part in parts
        if part.intersects(inclusion)
    ]
    fence = Fence(inclusion, exclusions, list(dict.fromkeys(filter(None, circles))))
    stored_bytes = 5 + 8 * fence.points + 2 * len(fence.polygons) + 5 * len(fence.circles)
    if fence.points > _MOST_POINTS or stored_bytes > _MOST_BYTES:
        cause = (
            f"the fence would take {fence.points} points and {stored_bytes} bytes, with the {len(near)} zones near "
            f"the flights; PX4 stores {_MOST_POINTS} points, and ArduCopter {_MOST_BYTES} bytes"
        )
        advice = "Draw fewer and simpler zones that hold these, or move the base, and plan again."
        raise InputError(f"{scenario.source}: no_fly", cause, advice)
    return fence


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
        step_m = ROUTE_STEP_M if ground.has_buildings else _GROUND_STEP_M
        steps = 1 if ground.is_flat else math.ceil(np.hypot(*np.subtract(*ends_m)).max(initial=1) / step_m)
        x_m, y_m, z_m = np.linspace(from_m[is_open], to_m[is_open], steps + 1).T
        is_high = z_m - ground.at_its_highest.elevation_m(x_m, y_m) >= max(router.lowest_m, NEAR_GROUND_M) - 1e-6
        is_high &= z_m >= ground.clear_above_m(x_m, y_m) + _STRAY_M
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


FORCED_LANDING_MPS = 2.5
"""A UAV that must land where it is does not know how far the ground is, so it sinks no faster than this."""
_FENCE_HEADROOM_M = 10.0


class Failsafe(NamedTuple):
    """These settings serve all missions. Altitudes are above each UAV's own take-off spot."""

    fence: Fence
    fence_altitude_m: float
    ways: dict[tuple[Position, ...], tuple[WayHome, WayHome]]
    """Each flight has two ways home, which are kept by its corners."""
    longest_s: float
    """No return takes longer in the scenario's own wind."""
    return_at_wh: dict[str, float]
    """By post, a UAV with this much left gets home in the design wind, and could then still land from any height."""
    land_at_wh: float
    straight_altitude_m: float
    """No failsafe flies straight home. If a pilot does, this altitude clears all that is inside the fence."""

    @property
    def for_all_wh(self) -> float:
        """This threshold is safe for a mission to any post."""
        return max(self.return_at_wh.values())

    def shortfall_wh(self, flight: Flight, battery_wh: float | None, threshold_wh: float) -> float:
        """Return how far a sortie that goes as planned runs under a threshold. Its last descent does not count."""
        return threshold_wh - self.land_at_wh / 2 - ((battery_wh or math.inf) - flight.energy_wh)


def _straight_altitude_m(router: Router, fence: Fence, lowest_spot_m: float) -> float:
    ground = router.ground.at_its_highest
    if not isinstance(ground, RasterGround):
        return max(router.lowest_m, NEAR_GROUND_M)
    west_m, south_m, east_m, north_m = fence.inclusion.bounds
    step_m = min(ground.cell_m, _GROUND_STEP_M) if router.ground.has_buildings else ground.cell_m
    x_m, y_m = np.mgrid[west_m:east_m:step_m, south_m:north_m:step_m]
    is_inside = shapely.contains_xy(fence.inclusion.buffer(step_m), x_m, y_m)
    inside_m = x_m[is_inside], y_m[is_inside]
    clear_m = np.maximum(
        ground.elevation_m(*inside_m) + router.lowest_m, router.ground.clear_above_m(*inside_m) + _STRAY_M
    )
    return float(math.ceil(clear_m[clear_m < np.inf].max() - lowest_spot_m))


def failsafe_for(scenario: Scenario, flights: Sequence[Flight], highest_m: float) -> Failsafe:
    """Work out the failsafe of flights that go no higher above the ground than `highest_m`."""
    router, fence = router_for(scenario), fence_for(scenario, flights)
    ways = {corners: ways_home(router, fence, one) for corners, one in {f.corners: f for f in flights}.items()}
    routes = [way.corners for both in ways.values() for way in both]
    # A UAV on its way out first stops, and may then join another leg than its own.
    turning_s = 2 * scenario.fleet.speed_mps / (scenario.fleet.acceleration_mps2 or math.inf) + DETOUR_S
    landing_s = highest_m / min(FORCED_LANDING_MPS, router.airframe.vertical_mps) + NEAR_GROUND_M / LANDING_MPS
    turning_wh, landing_wh = (time_s * router.airframe.hover_w / 3600 for time_s in (turning_s, landing_s))
    return_at_wh: dict[str, float] = {}
    for post, route in ((flight.post, way.corners) for flight in flights for way in ways[flight.corners]):
        needed_wh = turning_wh + router.cost(route)[1] + worst_wh(router.allowance_wh(route)) + landing_wh
        return_at_wh[post] = max(return_at_wh.get(post, 0.0), needed_wh)
    straight_m = _straight_altitude_m(router, fence, min(flight.spot[2] for flight in flights))
    if scenario.fleet.tether_m:  # A count of the charge that is used would take the tether's power for the battery's.
        return_at_wh, landing_wh, straight_m = dict.fromkeys(return_at_wh, 0.0), 0.0, NEAR_GROUND_M
    top_m = max(elevation_m - corners[0][2] for corners in ways for _, _, elevation_m in corners)
    return Failsafe(
        fence=fence,
        fence_altitude_m=float(math.ceil(max(top_m, straight_m) + _FENCE_HEADROOM_M)),
        ways=ways,
        longest_s=turning_s + max(router.cost(route)[0] for route in routes),
        return_at_wh=return_at_wh,
        land_at_wh=landing_wh,
        straight_altitude_m=straight_m,
    )
