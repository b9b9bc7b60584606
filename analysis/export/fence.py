"""The fence holds every flight and shuts out the zones near them, in few enough points for any autopilot to store."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from analysis.export.flights import Flight
from scenarios.errors import InputError
from scenarios.read.zone_shapes import grown, without_holes
from scenarios.schema.scenario import Scenario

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
    near = [zone for zone in (shapely.Polygon(one.polygon_m) for one in scenario.no_fly) if zone.intersects(inclusion)]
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
