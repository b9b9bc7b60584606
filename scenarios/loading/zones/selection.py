"""Which of a file's zones matter to the flights, and how they are made to fit the limit on corners."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from scenarios import limits
from scenarios.loading.zones.floors import Floor
from scenarios.loading.zones.polygons import coarsened, grown, polygons_of, with_holes_near, without_holes
from scenarios.loading.zones.raised import highest_flight_m
from scenarios.schema.scenario import Scenario
from scenarios.terrain.ground import detour_room_m

DETOUR_M = 3000.0
"""Zones that are farther from where UAVs may fly are left out."""
_TOUCHING_M = 50.0
"""A route may have to go round both of two zones that are closer."""
_JOINING_STEPS_M = (1600.0, 400.0, 100.0)


class Zone(NamedTuple):
    """A no-fly zone, with its outline as a shapely polygon in metres."""

    name: str
    polygon: Any
    floor: Floor
    label: str = ""
    """Of the feature that it came from."""


def flown_box(scenario: Scenario) -> Any:
    """The rectangle round the area and the base."""
    base_m = [scenario.fleet.base_m[:2]] if scenario.fleet.base_m else []
    return shapely.envelope(shapely.multipoints([*np.transpose(scenario.widest_box_m()), *base_m]))


def _is_in_the_way(zone: Zone, scenario: Scenario) -> bool:
    """On terrain, a floor above the sea closes only hilltops, which routes pass within the ground that is read."""
    if zone.floor.above == "sea":
        return not scenario.has_terrain
    return zone.floor.height_m <= highest_flight_m(scenario)


def _flown_over(zones: list[Zone], scenario: Scenario) -> Any:
    """The hull of the area, and of the zones that a route from it may have to go round."""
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
    """A zone for each polygon that a route may come near."""
    parts = [zone._replace(polygon=part) for zone in zones for part in polygons_of(zone.polygon)]
    flown_over = _flown_over(parts, scenario)
    return [part for part in parts if part.polygon.dwithin(flown_over, DETOUR_M)]


def _corner_count(zones: list[Zone]) -> int:
    return sum(len(piece.exterior.coords) - 1 for zone in zones for piece in without_holes(zone.polygon))


def _distinct(zones: list[Zone]) -> list[Zone]:
    """An archive may hold each zone in several formats."""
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
    """The farther a zone is from the box, the more coarsely it is joined with its neighbours."""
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
    """With few enough corners to find routes round them; and what had to be done for that, in words."""
    zones = [zone._replace(polygon=coarsened(with_holes_near(zone.polygon, box), box)) for zone in _distinct(zones)]
    remarks = []
    for simpler, how in ((_as_rectangles, "taken as the rectangles round them"), (_joined, "joined and enlarged")):
        if _corner_count(zones) > limits.VERTICES.most:
            zones, remarks = simpler(zones, box), [f"To save corners, zones beside the area are {how}."]
    limit = replace(limits.VERTICES, suggestion="Choose among the zones with `where`, or plan for a smaller area.")
    limit.check(_corner_count(zones), source)
    return zones, remarks
