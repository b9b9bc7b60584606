"""Where a UAV goes if it breaks off its mission: straight home, at a return altitude that clears the ground."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from analysis.export.flights import Flight
from scenarios.arrays import Floats
from scenarios.flight.airframe import Position
from scenarios.flight.router_cache import router_for
from scenarios.schema.scenario import Scenario
from scenarios.terrain.raster_ground import RasterGround

_OVER_FLAT_GROUND_M = 30.0
_STRAY_M = 2.0
"""The clearance also holds for a UAV that is this far off its line, to the side and below."""
_PARTS_OF_A_LEG = 8
_FENCE_ROOM_M, _FENCE_HEADROOM_M = 50.0, 20.0


class _Sector(NamedTuple):
    """The ground under all the straight ways home from a stretch of a route."""

    flight: Flight
    ends: tuple[Position, Position]
    highest_m: float
    lowest: Position
    is_known: bool


class Failsafe(NamedTuple):
    """One setting for all missions. Altitudes are above each UAV's own take-off spot."""

    return_altitude_m: float
    greatest_height_m: float
    """Above the ground, on any return."""
    greatest_height_at: Position
    posts_too_high: list[str]
    """From whose routes a return passes the highest of `fleet.altitudes_m`."""
    zones_crossed: list[str]
    crosses_unknown_ground: bool
    longest_s: float
    most_wh: float
    fence_m: list[tuple[float, float]]
    """Holds every route and every return."""
    fence_altitude_m: float


def _lines_home_m(ends: Floats, home_m: Floats, step_m: float) -> Iterator[Floats]:
    """Points of shape (2, points) that fill the triangle between a stretch and home, a line at a time."""
    near_m, far_m = sorted(ends[:, :2] - home_m, key=lambda offset_m: math.hypot(*offset_m))
    length_m = max(math.hypot(*far_m), 1e-9)
    width_m = abs(near_m[0] * far_m[1] - near_m[1] * far_m[0]) / length_m
    shares = np.linspace(0, 1, math.ceil(length_m / step_m) + 1)
    for end_m in np.linspace(near_m, far_m, math.ceil(width_m / step_m) + 2):
        yield home_m[:, None] + end_m[:, None] * shares


def _sector(scenario: Scenario, flight: Flight, ends: tuple[Position, Position]) -> _Sector:
    ground = scenario.ground
    if not isinstance(ground, RasterGround):
        return _Sector(flight, ends, 0.0, (*ends[1][:2], 0.0), True)
    step_m = ground.cell_m / 2
    x_m, y_m = np.concatenate(list(_lines_home_m(np.array(ends), np.array(flight.spot[:2]), step_m)), axis=1)
    ground_m, slope = ground.elevation_and_slope(x_m, y_m)
    highest_m = float((ground_m + slope * (step_m + _STRAY_M)).max()) + _STRAY_M
    lowest = int(ground_m.argmin())
    place = float(x_m[lowest]), float(y_m[lowest]), float(ground_m[lowest])
    return _Sector(flight, ends, highest_m, place, bool(ground.is_known(x_m, y_m).all()))


def _sectors(scenario: Scenario, flights: Sequence[Flight]) -> Iterator[_Sector]:
    legs = {(one.spot, a.position, b.position): one for one in flights for a, b in pairwise(one.stops)}
    for (_, start, end), flight in legs.items():
        parts = 1 if scenario.ground.is_flat or start[:2] == end[:2] else _PARTS_OF_A_LEG
        points = [(x_m, y_m, z_m) for x_m, y_m, z_m in np.linspace(start, end, parts + 1).tolist()]
        yield from (_sector(scenario, flight, ends) for ends in pairwise(points))


def _return_altitude_m(scenario: Scenario, sectors: Sequence[_Sector]) -> float:
    """A UAV that is higher already stays at its own altitude."""
    if scenario.terrain is None or not scenario.has_terrain:
        return min(_OVER_FLAT_GROUND_M, min(scenario.fleet.altitudes_m))
    clearance_m = scenario.terrain.clearance_m
    too_low = (one for one in sectors if min(z_m for _, _, z_m in one.ends) < one.highest_m + clearance_m)
    return float(math.ceil(max(one.highest_m + clearance_m - one.flight.spot[2] for one in too_low)))


def _return_route(sector: _Sector, altitude_m: float) -> list[Position]:
    spot = sector.flight.spot
    start = max(sector.ends, key=lambda end: math.dist(end, spot))
    level_m = max(start[2], spot[2] + altitude_m)
    return [start, (*start[:2], level_m), (*spot[:2], level_m), spot]


def _zones_crossed(scenario: Scenario, sectors: Sequence[_Sector]) -> list[str]:
    zones = shapely.union_all([shapely.Polygon(zone.polygon_m) for zone in scenario.no_fly])
    triangles = shapely.convex_hull(shapely.multipoints([[one.flight.spot, *one.ends] for one in sectors]))
    crossed = shapely.union_all(shapely.intersection(triangles[shapely.intersects(triangles, zones)], zones))
    return [] if crossed.is_empty else router_for(scenario).airspace.zones_at(crossed)


def failsafe_for(scenario: Scenario, flights: Sequence[Flight]) -> Failsafe:
    """The return altitude that clears the ground on the way home from every point of these flights."""
    sectors = list(_sectors(scenario, flights))
    altitude_m = _return_altitude_m(scenario, sectors)
    levels_m = [max(one.flight.spot[2] + altitude_m, *(z_m for _, _, z_m in one.ends)) for one in sectors]
    heights_m = np.array(levels_m) - [one.lowest[2] for one in sectors]
    too_high = np.flatnonzero(heights_m > max(scenario.fleet.altitudes_m) + 1e-6)
    router = router_for(scenario)
    longest_s, most_wh = np.max([router.cost(_return_route(one, altitude_m)) for one in sectors], axis=0).tolist()
    places = shapely.multipoints([stop.position[:2] for flight in flights for stop in flight.stops])
    fence = places.convex_hull.buffer(_FENCE_ROOM_M, quad_segs=2).simplify(_FENCE_ROOM_M / 5)
    top_m = max(level_m - one.flight.spot[2] for level_m, one in zip(levels_m, sectors, strict=True))
    return Failsafe(
        return_altitude_m=altitude_m,
        greatest_height_m=float(heights_m.max()),
        greatest_height_at=sectors[int(heights_m.argmax())].lowest,
        posts_too_high=sorted({sectors[place].flight.post for place in too_high}),
        zones_crossed=_zones_crossed(scenario, sectors),
        crosses_unknown_ground=not all(one.is_known for one in sectors),
        longest_s=longest_s,
        most_wh=most_wh,
        fence_m=[(x_m, y_m) for x_m, y_m in shapely.get_coordinates(fence)[:-1].tolist()],
        fence_altitude_m=float(math.ceil(top_m + _FENCE_HEADROOM_M)),
    )
