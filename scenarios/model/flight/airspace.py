"""This module says where a UAV may be, and finds the shortest way round the no-fly zones."""

import math
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.schema.scenario import Box, Scenario, positions_m

if TYPE_CHECKING:
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround

CLEARANCE_M = 2.0
_FARTHEST_GUESS_M = 3000.0
"""A guessed base is moved out of the zones, but no farther than this from the area."""
Point = tuple[float, float]
_WORTH_A_STOP_M = 80.0
"""A stop costs about ten seconds, which is twice this much of cruising."""


def simple_polygon(corners_m: Any, where: str) -> Any:
    """Return the polygon of an outline, or refuse one that crosses itself or has no area."""
    if not (polygon := shapely.Polygon(corners_m)).is_valid or not polygon.area:
        cause = f"is not a simple polygon: {shapely.is_valid_reason(polygon)}"
        raise InputError(where, cause, "List the corners in order round the outline.")
    return polygon


def _meeting_point(before_m: Floats, first_m: Floats, second_m: Floats, after_m: Floats) -> Point | None:
    """Return where the legs into the first corner and out of the second meet, if that is worth the stop it saves."""
    directions = np.column_stack([first_m - before_m, second_m - after_m])
    directions /= np.linalg.norm(directions, axis=0) + 1e-12
    if abs(np.linalg.det(directions)) < 1e-6:
        return None
    ahead_m, back_m = np.linalg.solve(directions * [1, -1], second_m - first_m)
    if min(ahead_m, back_m) < 0 or ahead_m + back_m > math.dist(first_m, second_m) + _WORTH_A_STOP_M:
        return None
    x_m, y_m = (first_m + ahead_m * directions[:, 0]).tolist()
    return x_m, y_m


def _around_m(ground: "RasterGround", x_m: ArrayLike, y_m: ArrayLike, cells: float) -> list[tuple[Floats, Floats]]:
    """Return points, and then those so many of the raster's cells to each side."""
    steps_m = cells * ground.cell_m * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    return [(x_m + east_m, y_m + north_m) for east_m, north_m in steps_m]


def _signs_of_water(ground: "RasterGround", x_m: ArrayLike, y_m: ArrayLike) -> Bools:
    """Elevation models put the sea at 0 m or show its floor, and make each lake exactly level. Shape (2, ...)."""
    around_m = np.array([ground.elevation_m(*point_m) for point_m in _around_m(ground, x_m, y_m, 1)])
    return np.array([around_m[0] <= 0, np.ptp(around_m, axis=0) < 1e-6])


class Airspace:
    """The airspace holds the base, the no-fly zones and the paths between them. Zones reach from the ground up."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.has_zones = bool(scenario.no_fly)
        # Room for three standard deviations of jitter and navigation error; routes turn a little farther out still.
        stray_m = math.hypot(scenario.fleet.hover_jitter_m, scenario.fleet.position_error_m)
        self._clearance_m = max(CLEARANCE_M, 3 * stray_m)
        self._zones = [
            simple_polygon(zone.polygon_m, f"no_fly[{n}]") for n, zone in enumerate(scenario.no_fly, start=1)
        ]
        union: Any = shapely.union_all(self._zones)
        self._blocked = union.buffer(self._clearance_m, join_style="mitre", mitre_limit=2)
        self._rim = self._blocked.buffer(0.05, join_style="mitre")
        shapely.prepare(self._blocked)
        self.base_m = self._place_base()

    def zones_at(self, shape: Any) -> list[str]:
        """Return the names and floors of the zones that a shapely shape touches, those that cover most first."""
        names = [
            (f"{zone.name!r}" if zone.name else f"no_fly[{number}]") + (f" (from {zone.floor})" if zone.floor else "")
            for number, zone in enumerate(self._scenario.no_fly, start=1)
        ]
        touched = np.flatnonzero(shapely.dwithin(self._zones, shape, 2 * self._clearance_m))
        order = np.argsort([-self._zones[zone].intersection(shape).area for zone in touched], kind="stable")
        return list(dict.fromkeys(names[zone] for zone in touched[order]))

    def _place_base(self) -> Point:
        scenario = self._scenario
        x_m, y_m = (scenario.fleet.base_m or [(low + high) / 2 for low, high in scenario.hover_box_m()])[:2]
        wanted = shapely.Point(x_m, y_m)
        if not self.has_zones or (scenario.fleet.base_m and not self._blocked.intersects(wanted)):
            return x_m, y_m
        if not scenario.base_is_guessed:
            cause = f"lies in the no-fly zone {self.zones_at(wanted)[0]}, or at its edge"
            raise InputError("fleet.base_m", cause, "Move the base; or, with a permit, leave that zone out.")
        # Zones may wall parts off. A guessed base goes into the part that holds most of the area.
        area = shapely.box(*np.transpose(scenario.hover_box_m()).ravel()).buffer(1)
        part = max(self._free_parts, key=lambda part: (part.intersection(area).area, part.area))
        inner = part.buffer(-1)
        if part.intersects(wanted) or not inner.distance(area) <= _FARTHEST_GUESS_M:
            return x_m, y_m
        x_m, y_m = shapely.shortest_line(inner, wanted).coords[0]
        return x_m, y_m

    @cached_property
    def _free_parts(self) -> Any:
        return shapely.get_parts(shapely.box(-1e8, -1e8, 1e8, 1e8).difference(self._rim))

    @cached_property
    def _open_ground(self) -> Any:
        """Return the part of the plane that can be reached from the base; none, if even a guessed base is in a zone."""
        base = shapely.Point(self.base_m)
        return shapely.Polygon() if self._blocked.intersects(base) else min(self._free_parts, key=base.distance)

    def allows(self, x_m: Floats, y_m: Floats) -> Bools:
        """Tell whether a UAV from the base can get to each point."""
        if not self.has_zones:
            return np.ones(np.shape(x_m), bool)
        return np.asarray(shapely.intersects_xy(self._open_ground, x_m, y_m))

    def is_clear(self, start_m: Floats, end_m: Floats) -> Bools:
        """Tell whether straight legs, whose ends have shape (2, legs), keep out of the zones."""
        if not self.has_zones:
            return np.ones(start_m.shape[1], bool)
        return ~shapely.intersects(self._blocked, shapely.linestrings(np.stack([start_m.T, end_m.T], axis=1)))

    def lowest_post_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """Return the least height at which a UAV may hover clear of the buildings, or −inf where none is near."""
        ground = self._scenario.ground
        return ground.clear_above_m(x_m, y_m) + self._clearance_m - ground.elevation_m(x_m, y_m)

    def is_open_ground(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """Tell whether a UAV can rise from each point without coming near a building."""
        return np.isneginf(self._scenario.ground.clear_above_m(x_m, y_m))

    def is_land(self, x_m: ArrayLike, y_m: ArrayLike, shore_cells: float = 0.0) -> Bools:
        """Tell whether each point is on known, dry ground, and so many of the terrain's cells from any water.

        A sign of water that the ground under most users has tells nothing, as that is a plain or a polder.
        """
        ground, user_m = cast("RasterGround", self._scenario.ground), positions_m(self._scenario.users)[:2]
        is_known = ground.is_known(x_m, y_m)
        if not self._scenario.has_terrain:
            return is_known
        tells = _signs_of_water(ground, *user_m).sum(axis=1) < max(user_m.shape[1] / 2, 0.5)
        signs = [_signs_of_water(ground, *point_m)[tells] for point_m in _around_m(ground, x_m, y_m, shore_cells)]
        return np.asarray(is_known & ~np.any(signs, axis=(0, 1)))

    def has_room_for_a_vehicle(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """Tell whether a tether's vehicle can stand at each point. A lake's rim is not level, so it keeps off that."""
        return self.is_land(x_m, y_m, shore_cells=2) & self.is_open_ground(x_m, y_m)

    @cached_property
    def _widest_box_m(self) -> Box:
        return self._scenario.widest_box_m()

    def bad_place(self, x_m: float, y_m: float, height_m: float) -> str | None:
        """Describe a place at which no UAV may hover, as in `outside the area`. For any other, return None."""
        if not all(
            low - 1e-6 <= at <= high + 1e-6 for at, (low, high) in zip((x_m, y_m), self._widest_box_m, strict=True)
        ):
            return "outside the area"
        if not self.allows(np.array(x_m), np.array(y_m)):
            return ", ".join(["in or behind a no-fly zone", *self.zones_at(shapely.Point(x_m, y_m))[:1]])
        if (tether_m := self._scenario.fleet.tether_m) and height_m > tether_m:
            return f"higher than its tether, as fleet.tether_m is {tether_m:g}"
        if tether_m and not self.has_room_for_a_vehicle(x_m, y_m):
            return "over water, a building or unknown ground, where its tether's vehicle cannot stand"
        if height_m < (lowest_m := float(self.lowest_post_m(x_m, y_m))):
            return f"within buildings.clearance_m of a building, which takes a height of {math.ceil(lowest_m)} m"
        return None

    def check_fixed_uavs(self) -> None:
        """Refuse given hover positions that the scenario does not permit."""
        scenario = self._scenario
        uavs = scenario.planner.fixed_uavs or ()
        if scenario.fleet.size is not None and len(uavs) > scenario.fleet.size:
            cause = f"the plan has {len(uavs)} UAVs, but fleet.size is {scenario.fleet.size}"
            raise InputError("planner.fixed_uavs", cause, "Raise fleet.size, or plan again.")
        for uav in uavs:
            if place := self.bad_place(uav.x_m, uav.y_m, uav.z_m):
                cause = f"UAV {uav.id!r} at ({uav.x_m:g}, {uav.y_m:g}) is {place}"
                raise InputError("planner.fixed_uavs", cause, "Move it, or plan again for this scenario.")

    def _in_sight(self, pairs: list[tuple[Point, Point]]) -> list[tuple[Point, Point, float]]:
        clear = self.is_clear(*np.array(pairs).reshape(-1, 2, 2).transpose(1, 2, 0))
        return [(a, b, math.dist(a, b)) for (a, b), is_clear in zip(pairs, clear, strict=True) if is_clear]

    @cached_property
    def _corner_graph(self) -> Any:
        import networkx as nx

        corners = list(dict.fromkeys((x, y) for x, y in shapely.get_coordinates(self._rim).tolist()))
        graph: nx.Graph[Point] = nx.Graph()
        graph.add_nodes_from(corners)
        graph.add_weighted_edges_from(self._in_sight(list(combinations(corners, 2))))
        return graph

    def route_m(self, start_m: Point, end_m: Point) -> list[Point]:
        """Return the shortest path between two allowed points, both included."""
        if not self.has_zones or start_m == end_m or self._in_sight([(start_m, end_m)]):
            return [start_m, end_m]
        import networkx as nx

        graph = self._corner_graph
        ends = [end for end in (start_m, end_m) if end not in graph]
        graph.add_weighted_edges_from(self._in_sight([(end, corner) for end in ends for corner in graph]))
        try:
            return list(nx.dijkstra_path(graph, start_m, end_m))
        finally:
            graph.remove_nodes_from(ends)

    def with_fewer_corners(self, path_m: list[Point]) -> list[Point]:
        """Return a slightly longer path, in which two corners become one where the legs round them meet nearby."""
        path_m = list(path_m)
        index = 1
        while index < len(path_m) - 2:
            before_m, after_m = path_m[index - 1], path_m[index + 2]
            corner_m = _meeting_point(*np.array(path_m[index - 1 : index + 3]))
            if corner_m and len(self._in_sight([(before_m, corner_m), (corner_m, after_m)])) == 2:
                path_m[index : index + 2] = [corner_m]
            else:
                index += 1
        return path_m

    def distance_from_base_m(self, x_m: Floats, y_m: Floats) -> Floats:
        """Return the length of the shortest path from the base to each allowed point."""
        direct_m = np.hypot(x_m - self.base_m[0], y_m - self.base_m[1])
        if not self.has_zones or not direct_m.size:
            return direct_m
        points_m = np.stack([x_m, y_m], axis=1)
        best_m = np.full(len(points_m), np.inf)
        corners = [corner for corner in self._corner_graph if self._open_ground.distance(shapely.Point(corner)) < 1e-6]
        for via_m in [self.base_m, *corners]:
            route_m = np.array(self.route_m(self.base_m, via_m))
            total_m = np.hypot(*np.diff(route_m, axis=0).T).sum() + np.hypot(*(points_m - via_m).T)
            better = np.flatnonzero(total_m < best_m - 1e-9)
            better = better[self.is_clear(np.broadcast_to(via_m, (len(better), 2)).T, points_m[better].T)]
            best_m[better] = total_m[better]
        return best_m
