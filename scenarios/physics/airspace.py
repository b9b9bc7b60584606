"""Where a UAV may be, and the shortest way round the no-fly zones."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError
from scenarios.schema import Scenario

CLEARANCE_M = 2.0
Point = tuple[float, float]


class Airspace:
    """The base, the no-fly zones and the routes between them. Zones reach from the ground up."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._blocked: Any = None
        self._rim: Any = None
        if scenario.no_fly:
            self._join_zones()
        self.base_m = self._place_base()

    def _join_zones(self) -> None:
        import shapely

        zones = [shapely.Polygon(zone.polygon_m) for zone in self._scenario.no_fly]
        for number, zone in enumerate(zones, start=1):
            if not zone.is_valid or zone.area == 0:
                cause = f"is not a simple polygon: {shapely.is_valid_reason(zone)}"
                raise InputError(f"no_fly[{number}]", cause, "List the corners in order round the outline.")
        union = shapely.union_all(zones)
        # Room for three standard deviations of hover jitter; routes turn a little farther out still.
        clearance_m = max(CLEARANCE_M, 3 * self._scenario.fleet.hover_jitter_m)
        self._blocked = union.buffer(clearance_m, join_style="mitre", mitre_limit=2)
        self._rim = self._blocked.buffer(0.05, join_style="mitre")
        shapely.prepare(self._blocked)

    def _place_base(self) -> Point:
        given_m = self._scenario.fleet.base_m
        x_m, y_m = given_m[:2] if given_m else [(low + high) / 2 for low, high in self._scenario.hover_box_m()]
        if self._blocked is None:
            return x_m, y_m
        import shapely

        if given_m and shapely.intersects_xy(self._blocked, x_m, y_m):
            raise InputError("fleet.base_m", "lies in a no-fly zone, or at its edge", "Move the base.")
        filled = shapely.union_all([shapely.Polygon(part.exterior) for part in shapely.get_parts(self._rim)])
        if given_m or not shapely.intersects_xy(filled, x_m, y_m):
            return x_m, y_m
        x_m, y_m = shapely.shortest_line(filled.buffer(1).boundary, shapely.Point(x_m, y_m)).coords[0]
        return x_m, y_m

    @cached_property
    def _open_ground(self) -> Any:
        """The part of the plane that can be reached from the base."""
        import shapely

        free = shapely.get_parts(shapely.box(-1e8, -1e8, 1e8, 1e8).difference(self._rim))
        return min(free, key=shapely.Point(self.base_m).distance)

    def allows(self, x_m: Floats, y_m: Floats) -> Bools:
        """Whether a UAV from the base can get to each point."""
        if self._blocked is None:
            return np.ones(np.shape(x_m), bool)
        import shapely

        return np.asarray(shapely.intersects_xy(self._open_ground, x_m, y_m))

    @property
    def has_zones(self) -> bool:
        """Whether anything is in the way."""
        return self._blocked is not None

    def is_clear(self, start_m: Floats, end_m: Floats) -> Bools:
        """Whether straight legs, whose ends have shape (2, legs), keep out of the zones."""
        if self._blocked is None:
            return np.ones(start_m.shape[1], bool)
        import shapely

        return np.asarray(
            ~shapely.intersects(self._blocked, shapely.linestrings(np.stack([start_m.T, end_m.T], axis=1)))
        )

    def check_fixed_uavs(self) -> None:
        """Refuse given hover positions that the scenario does not permit."""
        scenario = self._scenario
        uavs = scenario.planner.fixed_uavs or ()
        if scenario.fleet.size is not None and len(uavs) > scenario.fleet.size:
            cause = f"the plan has {len(uavs)} UAVs, but fleet.size is {scenario.fleet.size}"
            raise InputError("planner.fixed_uavs", cause, "Raise fleet.size, or plan again.")
        box_m = scenario.widest_box_m()
        for uav in uavs:
            spans = zip((uav.x_m, uav.y_m), box_m, strict=True)
            inside = all(low_m - 1e-6 <= value_m <= high_m + 1e-6 for value_m, (low_m, high_m) in spans)
            if not inside or not self.allows(np.array(uav.x_m), np.array(uav.y_m)):
                place = "in or behind a no-fly zone" if inside else "outside the area"
                cause = f"UAV {uav.id!r} at ({uav.x_m:g}, {uav.y_m:g}) is {place}"
                raise InputError("planner.fixed_uavs", cause, "Plan again for this scenario.")

    def _in_sight(self, pairs: list[tuple[Point, Point]]) -> list[tuple[Point, Point, float]]:
        clear = self.is_clear(*np.array(pairs).reshape(-1, 2, 2).transpose(1, 2, 0))
        return [(a, b, math.dist(a, b)) for (a, b), is_clear in zip(pairs, clear, strict=True) if is_clear]

    @cached_property
    def _corner_graph(self) -> Any:
        import networkx as nx
        import shapely

        corners = list(dict.fromkeys((x, y) for x, y in shapely.get_coordinates(self._rim).tolist()))
        graph: nx.Graph[Point] = nx.Graph()
        graph.add_nodes_from(corners)
        graph.add_weighted_edges_from(self._in_sight(list(combinations(corners, 2))))
        return graph

    def route_m(self, start_m: Point, end_m: Point) -> list[Point]:
        """The shortest path between two allowed points, both included."""
        if self._blocked is None or start_m == end_m or self._in_sight([(start_m, end_m)]):
            return [start_m, end_m]
        import networkx as nx

        graph = self._corner_graph
        ends = [end for end in (start_m, end_m) if end not in graph]
        graph.add_weighted_edges_from(self._in_sight([(end, corner) for end in ends for corner in graph]))
        try:
            return list(nx.dijkstra_path(graph, start_m, end_m))
        finally:
            graph.remove_nodes_from(ends)

    def distance_from_base_m(self, x_m: Floats, y_m: Floats) -> Floats:
        """Length of the shortest path from the base to each allowed point."""
        direct_m = np.asarray(np.hypot(x_m - self.base_m[0], y_m - self.base_m[1]))
        if self._blocked is None:
            return direct_m
        import shapely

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
