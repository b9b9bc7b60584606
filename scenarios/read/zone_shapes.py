"""This module reads a zone's floor and radius, and makes few and simple polygons that never cover less than it does."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import METRES_PER_DEGREE, LocalFrame
from ilacsim.scenarios.model.terrain.ground import detour_room_m
from ilacsim.scenarios.read.columns import folded, matching, words_of
from ilacsim.scenarios.read.frame import Frame, plain_number
from ilacsim.scenarios.read.vectors import simple_parts
from ilacsim.scenarios.schema.places import PointM
from ilacsim.scenarios.schema.scenario import Scenario

FOOT_M = 0.3048
_LOW_PRESSURE_M = 300.0
"""A flight level lies so much lower at 977 hPa than in the standard atmosphere."""
_GEOID_M = 110.0
"""The sea is nowhere farther than this from the WGS 84 ellipsoid."""
_UNITS_M = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("ft", "f", "feet"), FOOT_M),
    **{"km": 1000.0, "nm": 1852.0, "nmi": 1852.0, "mi": 1609.344, "miles": 1609.344, "fl": 100 * FOOT_M},
}
_SMALLEST_BARE_M, _LARGEST_M = 25.0, 1e6
"""A smaller radius without a unit may well be in kilometres or nautical miles."""
_GROUND = ("agl", "gnd", "sfc", "asfc", "ground", "surface", "hei")
_LOWER_BY_M = {"amsl": 0.0, "msl": 0.0, "alt": 0.0, "std": _LOW_PRESSURE_M, "wgs84": _GEOID_M}
_OPENAIP_UNITS, _OPENAIP_REFERENCES = {"0": "m", "1": "ft", "6": "fl"}, {"0": "gnd", "1": "msl", "2": "std"}

_LOWER = "(?:geometry|layer)?(?:lower|floor|untergrenze|plancher)(?:limit|ceiling)?"
_VALUE = re.compile(rf"{_LOWER}(?:alt|altitude|height)?(?:value|val)?(m|ft)?(agl|amsl|msl)?")
_UNIT = re.compile(rf"{_LOWER}\w*(?:unit|uom)")
_COMMON_UNIT = re.compile("(?:geometry|layer)?(?:uomdimensions|uom)")
_REFERENCE = re.compile(rf"{_LOWER}\w*(?:ref|reference|datum|code)")
_WRITTEN = re.compile(r"(fl)? ?(\d+(?:\.\d\d?|\.\d{4,})?) ?(?:(meters?|metres?|m|feet|ft|f|fl)\b)? ?([a-z]+(?:84)?)?")


class Floor(NamedTuple):
    """A floor is the lowest height that a zone may have."""

    height_m: float
    above: Literal["ground", "sea"]


FROM_THE_GROUND = Floor(0.0, "ground")


def _flattened(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the leaves of an attribute, so that `lowerLimit = {"unit": "FT"}` gives ("lowerlimitunit", "ft")."""
    if isinstance(value, str) and value.startswith(("{", "[{")):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, list):
        for part in value:
            yield from _flattened(name, part)
    elif isinstance(value, dict):
        for inner, part in value.items():
            yield from _flattened(name + folded(inner), part)
    elif value not in (None, ""):
        yield name, " ".join(str(value).lower().split())


def _only(pattern: re.Pattern[str], cells: list[tuple[str, str]]) -> str:
    """Return the one value that these attributes agree on, or "?" where they differ."""
    values = {value for name, value in cells if pattern.fullmatch(name)}
    return "?" if len(values) > 1 else next(iter(values), "")


def _floor(name: str, text: str, cells: list[tuple[str, str]]) -> Floor | None:
    named, written = _VALUE.fullmatch(name), _WRITTEN.fullmatch(text)
    if text in _GROUND or (written and not float(written[2])):
        return FROM_THE_GROUND
    if not named or not written:
        return None
    unit = written[1] or written[3] or named[1] or _only(_UNIT, cells) or _only(_COMMON_UNIT, cells)
    reference = written[4] or named[2] or folded(_only(_REFERENCE, cells))
    if any(name.endswith("referencedatum") for name, _ in cells):
        unit, reference = _OPENAIP_UNITS.get(unit, unit), _OPENAIP_REFERENCES.get(reference, reference)
    reference = "std" if unit == "fl" else reference
    if unit not in _UNITS_M or reference not in (*_GROUND, *_LOWER_BY_M):
        return None
    height_m = float(written[2]) * _UNITS_M[unit]
    return Floor(height_m, "ground") if reference in _GROUND else Floor(height_m - _LOWER_BY_M[reference], "sea")


def floor_of(attributes: Mapping[str, str]) -> Floor | None:
    """Return the floor of attributes such as `lowerLimit = "4500 ft MSL"`, or None if it is not clear."""
    cells = [cell for name, value in attributes.items() for cell in _flattened(folded(name), value)]
    floors = [_floor(name, text, cells) for name, text in cells if _VALUE.fullmatch(name)]
    if not floors or FROM_THE_GROUND in floors:
        return FROM_THE_GROUND
    clear = [floor for floor in floors if floor]
    return min(clear) if len(clear) == len(floors) and len({floor.above for floor in clear}) == 1 else None


def floors_of(frame: Frame) -> list[Floor | None]:
    """Return the floor of each row. Our own `floor_m` is above the ground, unless the file names another reference."""
    headers = matching(rf"({_LOWER}|uom).*|geometry|layer", frame.columns)
    floors = []
    for row, own in enumerate(frame["floor_m"]):
        cells = {header: frame.columns[header][row] for header in headers if header != frame.headers.get("floor_m")}
        cells["floor_m"] = own
        floors.append(floor_of(cells) or (floor_of(cells | {"floor_reference": "AGL"}) if own else None))
    return floors


def open_a_grid_of_height_limits(frame: Frame) -> None:
    """Let each cell of a grid such as the FAA's UAS facility maps begin at the height up to which it allows flight.

    Anywhere else a ceiling is the top of a zone, so this takes equal rectangles that have a unit and no floor.
    """
    ceilings, units = matching("ceiling", frame.columns), matching("units?", frame.columns)
    if ceilings and units and len(frame) > 1 and not matching(f"{_LOWER}.*", frame.columns):
        areas = shapely.area([frame.shapes, shapely.envelope(frame.shapes)])
        if areas[0, 0] > 0 and np.allclose(areas, areas[0, 0], rtol=0.02, atol=0):
            limits = zip(frame.columns[ceilings[0]], frame.columns[units[0]], strict=True)
            frame.columns["lower"] = [f"{height} {unit} AGL" for height, unit in limits]
            frame.remarks.append(f"It is a grid of height limits: each cell is open up to its {ceilings[0]!r}.")


def radii_m(frame: Frame, is_named: bool) -> Floats:
    """Return each row's radius, or NaN where it has no clear one. `is_named` if the scenario calls it `radius_m`."""
    words = words_of(frame.headers.get("radius_m", "").replace("adius", "adius ").replace("ADIUS", "ADIUS "))
    of_header = next((word for word in reversed(words) if word in _UNITS_M), "m" if is_named else "")
    of_rows = [frame.columns[header] for header in matching("radius(units?|uom)|uomradius", frame.columns)]
    cells = [re.split(r"\s*([a-z]+)\.?$|$", cell.lower(), maxsplit=1) for cell in frame["radius_m"]]
    mark, found_m = frame.decimal_mark([number for number, _, _ in cells]), np.full(len(frame), np.nan)
    for row, (number, own, _) in enumerate(cells):
        unit = own or (folded(of_rows[0][row]) if of_rows else "") or of_header
        with suppress(ValueError, KeyError):
            radius_m = float(plain_number(number, mark)) * _UNITS_M[unit or "m"]
            if 0 < radius_m <= _LARGEST_M and (unit or radius_m >= _SMALLEST_BARE_M):
                found_m[row] = radius_m
    return found_m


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
    beyond = shapely.transform(shape, lambda points: points + (points < [0, -np.inf]) * [360, 0])
    return beyond if 0 < beyond.bounds[2] - beyond.bounds[0] < 90 else shape


class Surroundings:
    """This is the part of the Earth round the area. Without a frame, shapes are in metres already."""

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
        """Tell quickly which shapes may reach into it, erring towards yes."""
        if self._frame is None:
            return np.ones(len(shapes), bool)
        west, south, east, north = shapely.bounds(shapes).T[:, :, None]
        left, low, right, high = shapely.bounds(self._boxes_deg(margin_m)).T
        return ((((west <= right) & (east >= left)) | (east - west > 180)) & (south <= high) & (north >= low)).any(
            axis=1
        )

    def parts_m(self, shape: Any, margin_m: float = 0.0) -> list[Any]:
        """Return the valid points, lines and polygons of what lies in it, or within a margin of it."""
        if (frame := self._frame) is None:
            return mended_parts(shape)
        parts = mended_parts([across_the_date_line(part) for part in simple_parts(shape)])
        inside = simple_parts(shapely.intersection(np.array(parts, object)[:, None], self._boxes_deg(margin_m)).ravel())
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
    return shapely.Polygon(
        polygon.exterior, [hole for hole in polygon.interiors if shapely.Polygon(hole).intersects(box)]
    )


def without_holes(shape: Any) -> Iterator[Any]:
    """Yield polygons that together are the shape, by cutting through each hole."""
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


def highest_flight_m(scenario: Scenario) -> float:
    """Return the height above the ground that no route passes, with three standard deviations of hover jitter."""
    fixed_m = [uav.z_m for uav in scenario.planner.fixed_uavs or ()]
    return max((scenario.fleet.highest_m, *fixed_m)) + 3 * scenario.fleet.hover_jitter_m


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
    box = flown_box(scenario)
    polygons = np.array(
        [zone.polygon for zone in zones if _is_in_the_way(zone, scenario) and not zone.polygon.covers(box)], object
    )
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
    rectangles = shapely.oriented_envelope([zone.polygon for zone in zones])
    return [
        zone if rectangle.intersects(box) else zone._replace(polygon=rectangle)
        for zone, rectangle in zip(zones, rectangles, strict=True)
    ]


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
