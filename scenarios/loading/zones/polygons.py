"""From a zone's shape to few and simple polygons in metres, which never cover less than it does."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from scenarios.coordinates import METRES_PER_DEGREE, LocalFrame
from scenarios.files.entries import moved
from scenarios.files.layers import simple_parts
from scenarios.schema.places import PointM

WINDOW_M = 100_000.0
"""A zone is cut off so far from the area, as the scenario's flat map does not hold the whole Earth."""
STEP_M = 5.0
"""By about so much an outline may grow, near the area, to have fewer corners."""
_FINE_WITHIN_M = 3000.0
_MANY_CORNERS = 40
_LONGEST_EDGE_DEG = 0.02


def polygons_of(shape: Any) -> list[Any]:
    """The parts of a shape that have an area."""
    return [part for part in simple_parts(shape) if part.area]


def corners_m(polygon: Any) -> tuple[PointM, ...]:
    """A polygon's corners, as a scenario lists them."""
    return tuple((round(x_m, 9), round(y_m, 9)) for x_m, y_m in polygon.exterior.coords[:-1])


def mended_parts(shape: Any) -> list[Any]:
    """Valid ones. Each is mended alone, or overlaps would cancel; lines that close are polygons too."""
    parts = simple_parts(shape)
    lines = [part for part in parts if shapely.get_dimensions(part) == 1]
    joined = simple_parts(shapely.line_merge(shapely.MultiLineString(lines))) if len(lines) > 1 else []
    rings = [shapely.Polygon(line.coords) for line in [*lines, *joined] if line.is_closed and len(line.coords) > 3]
    return simple_parts(shapely.make_valid([*parts, *rings], method="structure"))


def across_the_date_line(shape: Any) -> Any:
    """A small outline with corners on both sides of ±180° goes on beyond it, and not round the world."""
    west, south, east, north = shape.bounds
    if east - west <= 180 or north - south > 60:
        return shape
    beyond = shapely.transform(shape, lambda points: points + (points < [0, -np.inf]) * [360, 0])
    return beyond if 0 < beyond.bounds[2] - beyond.bounds[0] < 90 else shape


class Window:
    """The part of the Earth round the area. Without a frame, shapes are in metres already."""

    def __init__(self, box: Any, frame: LocalFrame | None) -> None:
        self._frame = frame
        west_m, south_m, east_m, north_m = box.bounds
        self._half_m = math.hypot(east_m - west_m, north_m - south_m) / 2 + WINDOW_M
        self._middle_deg = frame.to_degrees(*box.centroid.coords[0]).tolist() if frame else [0.0, 0.0]

    def _boxes_deg(self, margin_m: float) -> Any:
        lat_deg, lon_deg = self._middle_deg
        high_deg = (self._half_m + margin_m) / METRES_PER_DEGREE
        wide_deg = min(high_deg / math.cos(math.radians(min(abs(lat_deg) + high_deg, 89.9))), 180)
        middles_deg = lon_deg + np.array([-360, 0, 360])
        return shapely.box(middles_deg - wide_deg, lat_deg - high_deg, middles_deg + wide_deg, lat_deg + high_deg)

    def may_reach(self, shapes: Any, margin_m: float) -> Any:
        """A quick test of many shapes, which errs towards yes."""
        if self._frame is None:
            return np.ones(len(shapes), bool)
        west, south, east, north = shapely.bounds(shapes).T[:, :, None]
        left, low, right, high = shapely.bounds(self._boxes_deg(margin_m)).T
        return ((((west <= right) & (east >= left)) | (east - west > 180)) & (south <= high) & (north >= low)).any(
            axis=1
        )

    def parts_m(self, shape: Any, margin_m: float = 0.0) -> list[Any]:
        """The valid points, lines and polygons of what lies in the window, or within a margin of it."""
        if (frame := self._frame) is None:
            return mended_parts(shape)
        parts = mended_parts([across_the_date_line(part) for part in simple_parts(shape)])
        inside = simple_parts(shapely.intersection(np.array(parts, object)[:, None], self._boxes_deg(margin_m)).ravel())
        bent = shapely.segmentize(np.array(inside, object), _LONGEST_EDGE_DEG)
        in_metres = moved(bent, lambda points: frame.to_metres(*points.T[::-1]).T.round(4))
        return simple_parts(shapely.make_valid(in_metres, method="structure"))


def widened(part: Any, radius_m: float) -> Any:
    """A polygon that holds everything within a radius of a point or a line."""
    quarter_corners = max(8, math.ceil(math.pi / 4 * math.sqrt(radius_m / (2 * STEP_M))))
    half_step_rad = math.pi / (4 * quarter_corners) * (1.5 if part.length else 1)
    map_scale = math.cosh(min(abs(part.centroid.x) + radius_m, 2e6) / 6.3e6) if radius_m > 1000 else 1
    return part.buffer(map_scale * radius_m / math.cos(half_step_rad), quad_segs=quarter_corners)


def grown(shape: Any, step_m: float) -> Any:
    """With the fewer corners that growing by about a step allows."""
    coarse = shape.buffer(step_m, join_style="mitre", mitre_limit=2).simplify(0.75 * step_m)
    return coarse if coarse.is_valid and coarse.covers(shape) else shapely.make_valid(coarse).union(shape)


def coarsened(polygon: Any, box: Any) -> Any:
    """With fewer corners, and no smaller. A large one stays close to its outline near the box."""
    if shapely.get_num_coordinates(polygon) <= _MANY_CORNERS:
        return polygon
    near = polygon.intersection(box.buffer(_FINE_WITHIN_M, join_style="mitre"))
    near_step_m, far_step_m = (max(STEP_M, shape.length / 2000) for shape in (near, polygon))
    if far_step_m < 2 * near_step_m:
        return grown(polygon, far_step_m)
    far = polygon.difference(box.buffer(_FINE_WITHIN_M - STEP_M, join_style="mitre"))
    return grown(near, near_step_m).union(grown(far, min(far_step_m, _FINE_WITHIN_M / 4)))


def with_holes_near(polygon: Any, box: Any) -> Any:
    """No UAV gets into any other hole, so those are closed."""
    return shapely.Polygon(
        polygon.exterior, [hole for hole in polygon.interiors if shapely.Polygon(hole).intersects(box)]
    )


def without_holes(shape: Any) -> Iterator[Any]:
    """Polygons that together are the shape: it is cut through each hole."""
    for polygon in polygons_of(shape):
        if not polygon.interiors:
            yield polygon
            continue
        west_m, south_m, east_m, north_m = polygon.buffer(1).bounds
        hole = shapely.Polygon(polygon.interiors[0])
        if hole.area < 1:
            yield from without_holes(shapely.Polygon(polygon.exterior, list(polygon.interiors)[1:]))
            continue
        cut_m = hole.point_on_surface().x
        for side in shapely.box([west_m, cut_m], south_m, [cut_m, east_m], north_m):
            yield from without_holes(polygon.intersection(side))
