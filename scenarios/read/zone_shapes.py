"""This module makes few and simple polygons in metres of a file's zones, which never cover less than those do."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.coordinates import METRES_PER_DEGREE, LocalFrame
from ilacsim.scenarios.model.terrain.ground import detour_room_m
from ilacsim.scenarios.read.geography import beyond_the_date_line
from ilacsim.scenarios.schema.places import PointM
from ilacsim.scenarios.schema.scenario import Scenario

DETOUR_M = 3000.0
"""Zones that are farther from where UAVs may fly are left out."""
_TOUCHING_M = 50.0
"""A route may have to go round both of two zones that are closer."""
_JOINING_STEPS_M = (1600.0, 400.0, 100.0)
WINDOW_M = 100_000.0
"""A zone is cut off so far from the area, as the scenario's flat map does not hold the whole Earth."""
STEP_M = 5.0
"""By about so much an outline may grow, near the area, to have fewer corners."""
_FINE_WITHIN_M = 3000.0
_MANY_CORNERS = 40
_LONGEST_EDGE_DEG = 0.02


def simple_parts(shapes: Any) -> list[Any]:
    """Return the points, lines and polygons of a shape or of several, however deeply they are nested."""
    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return [part for part in parts if not part.is_empty]


def polygons_of(shape: Any) -> list[Any]:
    """Return the parts of a shape that have an area."""
    return [part for part in simple_parts(shape) if part.area]


def corners_m(polygon: Any) -> tuple[PointM, ...]:
    """Return a polygon's corners, as a scenario lists them."""
    return tuple((round(x_m, 9), round(y_m, 9)) for x_m, y_m in polygon.exterior.coords[:-1])


def mended_parts(shape: Any) -> list[Any]:
    """Return valid parts. Each is mended alone, or overlaps would cancel. Lines that close are polygons too."""
    parts = simple_parts(shape)
    lines = [part for part in parts if shapely.get_dimensions(part) == 1]
    joined = simple_parts(shapely.line_merge(shapely.MultiLineString(lines))) if len(lines) > 1 else []
    rings = [shapely.Polygon(line.coords) for line in [*lines, *joined] if line.is_closed and len(line.coords) > 3]
    return simple_parts(shapely.make_valid([*parts, *rings], method="structure"))


def across_the_date_line(shape: Any) -> Any:
    """Let a small outline with corners on both sides of ±180° go on beyond it, and not round the world."""
    west, south, east, north = shape.bounds
    if east - west <= 180 or north - south > 60:
        return shape
    beyond = shapely.transform(shape, beyond_the_date_line)
    return beyond if 0 < beyond.bounds[2] - beyond.bounds[0] < 90 else shape


def surroundings_deg(box: Any, frame: LocalFrame, margin_m: float) -> Any:
    """Return the part of the Earth round an area as three boxes in degrees, a turn apart."""
    lat_deg, lon_deg = frame.to_degrees(*box.centroid.coords[0]).tolist()
    high_deg = (shapely.minimum_bounding_radius(box) + WINDOW_M + margin_m) / METRES_PER_DEGREE
    wide_deg = min(high_deg / math.cos(math.radians(min(abs(lat_deg) + high_deg, 89.9))), 180)
    middles_deg = lon_deg + np.array([-360, 0, 360])
    return shapely.box(middles_deg - wide_deg, lat_deg - high_deg, middles_deg + wide_deg, lat_deg + high_deg)


def may_reach(shapes: Any, boxes_deg: Any) -> Any:
    """Tell quickly which shapes may reach into some boxes, erring towards yes."""
    west, south, east, north = shapely.bounds(shapes).T[:, :, None]
    left, low, right, high = shapely.bounds(boxes_deg).T
    is_between_the_sides = ((west <= right) & (east >= left)) | (east - west > 180)
    return (is_between_the_sides & (south <= high) & (north >= low)).any(axis=1)


def parts_m(shape: Any, boxes_deg: Any, frame: LocalFrame) -> list[Any]:
    """Return in metres the valid points, lines and polygons of what lies in some boxes."""
    parts = mended_parts([across_the_date_line(part) for part in simple_parts(shape)])
    inside = simple_parts(shapely.intersection(np.array(parts, object)[:, None], boxes_deg).ravel())
    bent: Any = shapely.segmentize(np.array(inside, object), _LONGEST_EDGE_DEG)
    in_metres = shapely.transform(bent, lambda points: frame.to_metres(*points.T[::-1]).T.round(4).astype(float))
    return simple_parts(shapely.make_valid(in_metres, method="structure"))


def widened(part: Any, radius_m: float) -> Any:
    """Return a polygon that holds everything within a radius of a point or a line."""
    quarter_corners = max(8, math.ceil(math.pi / 4 * math.sqrt(radius_m / (2 * STEP_M))))
    half_step_rad = math.pi / (4 * quarter_corners) * (1.5 if part.length else 1)
    map_scale = math.cosh(min(abs(part.centroid.x) + radius_m, 2e6) / 6.3e6) if radius_m > 1000 else 1
    return part.buffer(map_scale * radius_m / math.cos(half_step_rad), quad_segs=quarter_corners)


def grown(shape: Any, step_m: float) -> Any:
    """Return a shape with the fewer corners that growing by about a step allows."""
    coarse = shape.buffer(step_m, join_style="mitre", mitre_limit=2).simplify(0.75 * step_m)
    return coarse if coarse.is_valid and coarse.covers(shape) else shapely.make_valid(coarse).union(shape)


def coarsened(polygon: Any, box: Any) -> Any:
    """Return a polygon with fewer corners that is no smaller. A large one stays close to its outline near the box."""
    if shapely.get_num_coordinates(polygon) <= _MANY_CORNERS:
        return polygon
    near = polygon.intersection(box.buffer(_FINE_WITHIN_M, join_style="mitre"))
    near_step_m, far_step_m = (max(STEP_M, shape.length / 2000) for shape in (near, polygon))
    if far_step_m < 2 * near_step_m:
        return grown(polygon, far_step_m)
    far = polygon.difference(box.buffer(_FINE_WITHIN_M - STEP_M, join_style="mitre"))
    return grown(near, near_step_m).union(grown(far, min(far_step_m, _FINE_WITHIN_M / 4)))


def with_holes_near(polygon: Any, box: Any) -> Any:
    """Close the holes that miss the box, as no UAV gets into them."""
    holes = [hole for hole in polygon.interiors if shapely.Polygon(hole).intersects(box)]
    return shapely.Polygon(polygon.exterior, holes)


def without_holes(shape: Any) -> Iterator[Any]:
    """Yield polygons that together are the shape, by cutting through each hole."""
    for polygon in polygons_of(shape):
        if not polygon.interiors:
            yield polygon
        elif (hole := shapely.Polygon(polygon.interiors[0])).area < 1:
            yield from without_holes(shapely.Polygon(polygon.exterior, list(polygon.interiors)[1:]))
        else:
            (west_m, south_m, east_m, north_m), cut_m = polygon.buffer(1).bounds, hole.point_on_surface().x
            yield from without_holes(
                polygon.intersection(shapely.box([west_m, cut_m], south_m, [cut_m, east_m], north_m))
            )


def highest_flight_m(scenario: Scenario) -> float:
    """Return the height above the ground that no route passes, with three standard deviations of hover jitter."""
    fixed_m = [uav.z_m for uav in scenario.planner.fixed_uavs or ()]
    return max((scenario.fleet.highest_m, *fixed_m)) + 3 * scenario.fleet.hover_jitter_m


class Floor(NamedTuple):
    """A floor is the lowest height that a zone may have."""

    height_m: float
    above: Literal["ground", "sea"]


class Zone(NamedTuple):
    """A zone has its outline as a shapely polygon in metres."""

    name: str
    polygon: Any
    floor: Floor
    label: str = ""
    """This names the feature that it came from."""


def flown_box(scenario: Scenario) -> Any:
    """Return the rectangle round the area and the base."""
    base_m = [scenario.fleet.base_m[:2]] if scenario.fleet.base_m else []
    return shapely.envelope(shapely.multipoints([*np.transpose(scenario.widest_box_m()), *base_m]))


def _is_in_the_way(zone: Zone, scenario: Scenario) -> bool:
    """Tell whether routes go round it. On terrain, a floor above the sea closes only hilltops."""
    if zone.floor.above == "sea":
        return not scenario.has_terrain
    return zone.floor.height_m <= highest_flight_m(scenario)


def _flown_over(zones: list[Zone], scenario: Scenario) -> Any:
    """Return the hull of the area, and of the zones that a route from it may have to go round."""
    box, in_the_way = flown_box(scenario), [zone.polygon for zone in zones if _is_in_the_way(zone, scenario)]
    polygons = np.array([polygon for polygon in in_the_way if not polygon.covers(box)], object)
    if scenario.has_terrain:
        box = box.buffer(detour_room_m(np.reshape(box.bounds, (2, 2))), join_style="mitre")
    tree, reached = shapely.STRtree(polygons), np.zeros(len(polygons), bool)
    newest = np.flatnonzero(shapely.dwithin(polygons, box, _TOUCHING_M))
    while newest.size:
        reached[newest] = True
        touching = np.unique(tree.query(polygons[newest], "dwithin", _TOUCHING_M)[1])
        newest = touching[~reached[touching]]
    return shapely.GeometryCollection([box, *polygons[reached]]).convex_hull


def near_the_flights(zones: list[Zone], scenario: Scenario) -> list[Zone]:
    """Return a zone for each polygon that a route may come near."""
    parts = [zone._replace(polygon=part) for zone in zones for part in polygons_of(zone.polygon)]
    flown_over = _flown_over(parts, scenario)
    return [part for part in parts if part.polygon.dwithin(flown_over, DETOUR_M)]


def _corner_count(zones: list[Zone]) -> int:
    return sum(len(piece.exterior.coords) - 1 for zone in zones for piece in without_holes(zone.polygon))


def _distinct(zones: list[Zone]) -> list[Zone]:
    """Return each zone once, as an archive may hold it in several formats."""
    found: dict[Any, Zone] = {}
    for zone in zones:
        outline = shapely.get_coordinates(zone.polygon.normalize()).round(1) + 0.0
        found.setdefault((zone.floor, outline.tobytes()), zone)
    return list(found.values())


def _as_rectangles(zones: list[Zone], box: Any) -> list[Zone]:
    larger = [zone._replace(polygon=zone.polygon.oriented_envelope) for zone in zones]
    return [zone if other.polygon.intersects(box) else other for zone, other in zip(zones, larger, strict=True)]


def _joined(zones: list[Zone], box: Any) -> list[Zone]:
    """Join zones with their neighbours, the more coarsely the farther they are from the box."""
    groups: dict[tuple[float, Floor], list[Any]] = {}
    found = []
    for zone in zones:
        if step_m := next((step_m for step_m in _JOINING_STEPS_M if zone.polygon.distance(box) > 3 * step_m), None):
            groups.setdefault((step_m, zone.floor), []).append(zone.polygon)
        else:
            found.append(zone)
    for (step_m, floor), polygons in groups.items():
        parts = polygons_of(grown(shapely.union_all(polygons), step_m))
        found += [Zone("zones beside the area", with_holes_near(part, box), floor) for part in parts]
    return found


def within_the_limit(zones: list[Zone], box: Any, source: str) -> tuple[list[Zone], list[str]]:
    """Return the zones with few enough corners to find routes round them, and remarks on what that took."""
    zones = [zone._replace(polygon=coarsened(with_holes_near(zone.polygon, box), box)) for zone in _distinct(zones)]
    remarks = []
    for simpler, how in ((_as_rectangles, "taken as the rectangles round them"), (_joined, "joined and enlarged")):
        if _corner_count(zones) > limits.VERTICES.most:
            zones, remarks = simpler(zones, box), [f"To save corners, zones beside the area are {how}."]
    limit = replace(limits.VERTICES, suggestion="Choose among the zones with `where`, or plan for a smaller area.")
    limit.check(_corner_count(zones), source)
    return zones, remarks
