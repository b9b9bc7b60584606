"""A route over terrain goes over a ridge or round it, between its clearance and its ceiling.

It rises straight from its parking spot, and then flies as straight as it can. It goes round a hill where that saves 1 %
of the energy, as far as a lattice finds a way. A failsafe brakes level, and so on a slope it stops above or below the
route, by up to 18 m at the default speeds. Routes keep that much more from the ceiling and the clearance. The margin
over the clearance gives way if it would leave under 20 m of room; without room under the ceiling, an export is refused.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from shapely.ops import substring

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.flight.airframe import Airframe, Position
from ilacsim.scenarios.model.flight.airspace import Airspace, Point
from ilacsim.scenarios.model.flight.routes import CLEARING_SEPARATIONS, Router, worst_wh
from ilacsim.scenarios.model.terrain.ground import ROUTE_STEP_M, Ground, detour_room_m
from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import CRUISE_BAND_M, Wind

_STEP_M = 4.0
_OFF_LINE_M = 1.0
"""The clearance also holds for a UAV that is this far off its line, to the side and below."""
_SLACK_M = 5.0
"""A corner is put this far inside the corridor, so that one corner does for a whole hilltop."""


class Corridor:
    """A corridor is the room above a path of shape (2, corners). A line that is inside at its samples stays so."""

    def __init__(
        self, router: "TerrainRouter", path_m: Floats, clearance_m: float, cruise_floor_m: float, highest_m: float
    ) -> None:
        """At a cliff, the cruise floor gives way to the highest height, and that to the clearance."""
        ground = router.raster
        self._path_m = path_m
        self._corners_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(path_m)))])
        step_m = min(ROUTE_STEP_M if ground.has_buildings else _STEP_M, ground.cell_m / 2)
        self.along_m = np.union1d(self._corners_m, np.arange(0, self._corners_m[-1], step_m))
        x_m, y_m = self._places_m(self.along_m)
        ground_m, slope = ground.elevation_and_slope(x_m, y_m)
        solid_m, solid_slope = ground.at_its_highest.elevation_and_slope(x_m, y_m)
        clear_m = solid_m + clearance_m + solid_slope * (step_m / 2 + _OFF_LINE_M) + _OFF_LINE_M
        clear_m = np.maximum(clear_m, router.among_buildings_m(x_m, y_m))
        self.is_known = bool(ground.is_known(x_m, y_m).all() and clear_m.max() < math.inf)
        self.ceiling_m = np.maximum(ground_m + highest_m - slope * step_m / 2, clear_m)
        self.floor_m = np.clip(solid_m + cruise_floor_m + solid_slope * step_m / 2, clear_m, self.ceiling_m)

    def _places_m(self, along_m: Floats) -> Floats:
        return np.array([np.interp(along_m, self._corners_m, axis) for axis in self._path_m])

    def _inside_m(self, sample: int, wanted_m: float, slack_m: float = 0.0) -> float:
        slack_m = min(slack_m, (self.ceiling_m[sample] - self.floor_m[sample]) / 2)
        return float(min(max(wanted_m, self.floor_m[sample] + slack_m), self.ceiling_m[sample] - slack_m))

    def _worst(self, first: int, last: int, elevation_m: dict[int, float]) -> tuple[int, float] | None:
        """Return where the line between two corners is farthest outside, and its elevation there."""
        if last - first < 2:
            return None
        part = slice(first + 1, last)
        line_m = np.interp(self.along_m[part], self.along_m[[first, last]], [elevation_m[first], elevation_m[last]])
        outside_m = np.maximum(self.floor_m[part] - line_m, line_m - self.ceiling_m[part])
        worst = int(outside_m.argmax())
        return (first + 1 + worst, line_m[worst]) if outside_m[worst] > 1e-6 else None

    def _bends(self, start_m: float, end_m: float) -> dict[int, float]:
        """Return elevations by sample. A line that leaves the corridor is bent at its worst point, until none does."""
        last = len(self.along_m) - 1
        elevation_m = {0: self._inside_m(0, start_m), last: self._inside_m(last, end_m)}
        open_legs = [(0, last)]
        while open_legs:
            first, last = open_legs.pop()
            if worst := self._worst(first, last, elevation_m):
                sample, line_m = worst
                elevation_m[sample] = self._inside_m(sample, line_m, _SLACK_M)
                open_legs += [(first, sample), (sample, last)]
        before, *later = sorted(elevation_m)
        for sample, after in pairwise(later):
            if self._worst(before, after, elevation_m):
                before = sample
            else:
                del elevation_m[sample]
        return elevation_m

    def route_m(self, start_m: float, end_m: float) -> list[tuple[float, float, float]]:
        """Return the route from one end to the other, at the elevations nearest to these that are inside."""
        samples, elevations_m = zip(*sorted(self._bends(start_m, end_m).items()), strict=True)
        bends_m = self.along_m[list(samples)]
        along_m = np.union1d(bends_m, self._corners_m)
        x_m, y_m = self._places_m(along_m).tolist()
        return list(zip(x_m, y_m, np.interp(along_m, bends_m, elevations_m).tolist(), strict=True))


_NODES_ACROSS = 130
_HEADINGS = ((1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (1, 2), (2, -1), (1, -2))
"""With these headings and their opposites, no direction is more than 3 % longer than a straight line."""
_STEPS_PER_EDGE = 4

EnergyLaw = Callable[[Floats, Floats], Floats]
"""An energy law turns a run and a rise into the joules of going there and back."""


class Detours:
    """There and back costs the same in both directions, so one tree serves every route to or from a place."""

    def __init__(self, ground: Ground, airspace: Airspace, box_m: Floats, round_trip_j: EnergyLaw) -> None:
        self._ground, self._airspace, self._round_trip_j = ground, airspace, round_trip_j
        self._corner_m = box_m[0]
        self.spacing_m = float(np.ptp(box_m, axis=0).max()) / _NODES_ACROSS
        columns, rows = (np.ptp(box_m, axis=0) / self.spacing_m + 2).astype(int).tolist()
        self._shape = columns, rows
        self._node_m = self._corner_m[:, None] + self.spacing_m * np.indices(self._shape).reshape(2, -1)
        self._tree = lru_cache(maxsize=256)(partial(dijkstra, self._join_nodes(), return_predecessors=True))

    def _energy_j(self, start_m: Floats, end_m: Floats) -> Floats:
        """Return the energy of straight hops, shape (2, hops). It is infinite through a zone or over unknown ground."""
        shares = np.linspace(0, 1, _STEPS_PER_EDGE + 1)[:, None]
        x_m, y_m = start_m[:, None] + shares * (end_m - start_m)[:, None]
        run_m = np.hypot(*(end_m - start_m)) / _STEPS_PER_EDGE
        energy_j = self._round_trip_j(run_m, np.diff(self._ground.elevation_m(x_m, y_m), axis=0)).sum(axis=0)
        is_open = self._ground.is_known_along(start_m, end_m) & self._airspace.is_clear(start_m, end_m)
        return np.where(is_open, energy_j, np.inf)

    def _join_nodes(self) -> sparse.csr_array:
        indices = np.indices(self._shape).reshape(2, -1)
        there = np.array(_HEADINGS).T[..., None] + indices[:, None]
        inside = ((there >= 0) & (there < np.array(self._shape)[:, None, None])).all(axis=0)
        nodes = inside.nonzero()[1], np.ravel_multi_index(tuple(there[:, inside]), self._shape)
        start, end = np.array(nodes, np.int32)  # As SciPy 1.13 needs.
        energy_j = self._energy_j(self._node_m[:, start], self._node_m[:, end])
        usable = np.isfinite(energy_j)
        one_way = sparse.csr_array((energy_j[usable], (start[usable], end[usable])), shape=(indices.shape[1],) * 2)
        return sparse.csr_array(one_way + one_way.T)

    def _entries(self, points_m: Floats) -> tuple[Ints, Floats]:
        """Return the cheapest to get to of the four nodes round each point, and that energy."""
        below = np.floor((points_m - self._corner_m[:, None]) / self.spacing_m).astype(int)
        corners = (below + np.array(step)[:, None] for step in np.ndindex(2, 2))
        nodes = np.array([np.ravel_multi_index(tuple(corner), self._shape, mode="clip") for corner in corners])
        energy_j = self._energy_j(np.tile(points_m, len(nodes)), self._node_m[:, nodes.ravel()]).reshape(nodes.shape)
        return nodes[energy_j.argmin(axis=0), np.arange(nodes.shape[1])], energy_j.min(axis=0)

    def energy_j(self, root_m: tuple[float, float], points_m: Floats) -> Floats:
        """Return the energy from one point to many, shape (2, points), and back; infinity where there is no way."""
        (root,), (root_j,) = self._entries(np.array([root_m]).T)
        nodes, entry_j = self._entries(points_m)
        between_j, _ = self._tree(indices=int(root))
        return root_j + between_j[nodes] + entry_j

    def path_m(self, start_m: tuple[float, float], root_m: tuple[float, float]) -> Floats | None:
        """Return the cheapest path with both its ends, shape (corners, 2), or None where the lattice finds no way."""
        (node, root), entry_j = self._entries(np.array([start_m, root_m]).T)
        between_j, towards_root = self._tree(indices=int(root))
        if not np.isfinite(entry_j.sum() + between_j[node]):
            return None
        nodes = [node]
        while nodes[-1] != root:
            nodes.append(towards_root[nodes[-1]])
        return np.concatenate([[start_m], self._node_m.T[nodes], [root_m]])


_STRAIGHTENINGS = (6, 2.5, 1, 0.01)
"""A straightened path may stray so many spacings from the lattice's. The fewest corners come first."""
_WORTH_A_DETOUR = 0.99
_LEAST_SHARE_OF_LEVEL = 0.05
_SLOPES_RAD = np.linspace(0, math.pi / 2, 181)
_MOST_TRIED_POSTS = 250
_REMEMBERED_ROUTES = 20_000
_STRAY_M = 2.0

Flight = Callable[[Floats], list[Position] | None]
"""A flight turns a path of shape (2, corners) into its route, or into None if it crosses unknown ground."""


class TerrainRouter(Router):
    """A route's ends are as on flat ground; between them it goes as straight as its corridor lets it."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        assert isinstance(scenario.ground, RasterGround)
        self.raster = scenario.ground
        self._clearance_m = clearance_m = scenario.ground_clearance_m
        self.lowest_m = max(self.lowest_m, clearance_m)
        if self.fleet.acceleration_mps2:
            self.braking_m = self.airframe.vertical_mps * self.fleet.speed_mps / (2 * self.fleet.acceleration_mps2)
            room_m = min(clearance_m + self.braking_m + _STRAY_M, self.top_m() - CRUISE_BAND_M / 2)
            self.cruise_floor_m = self.lowest_m = max(self.lowest_m, room_m)
        self.over_roofs_m = self.braking_m + _STRAY_M
        self._mapped_floor_m = min(self.cruise_floor_m, clearance_m + self.over_roofs_m)
        self._source = scenario.source
        area_m = np.concatenate([np.array(scenario.hover_box_m()).T, [self.airspace.base_m]])
        self._area_m = np.array([area_m.min(axis=0), area_m.max(axis=0)])
        self._lattice = cache(self._lay_lattice)
        self._outbound = lru_cache(_REMEMBERED_ROUTES)(self._find_outbound)
        self._inbound = lru_cache(_REMEMBERED_ROUTES)(self._find_inbound)

    def among_buildings_m(self, x_m: Floats, y_m: Floats) -> Floats:
        """Return the least elevation of routes in a town: over its buildings, and where none are known, the floor."""
        least_m = self.ground.clear_above_m(x_m, y_m) + self.over_roofs_m
        if not self.ground.has_buildings:
            return least_m
        floor_m = np.where(self.ground.are_buildings_known(x_m, y_m), 0.0, self.fleet.cruise_floor_m)
        return np.maximum(least_m, self.ground.elevation_m(x_m, y_m) + floor_m)

    def _floor_m(self, start: Sequence[float], end: Sequence[float]) -> float:
        is_mapped = self.ground.are_buildings_known(*np.linspace(start[:2], end[:2]).T).all()
        return min(super()._floor_m(start, end), self._mapped_floor_m if is_mapped else math.inf)

    @cached_property
    def _round_trip_j_per_m(self) -> Floats:
        """Return the energy of a metre there and back at each slope, in the wind's worst direction.

        A steep climb takes less power with some speed; with that, the lattice would lay hairpins.
        """
        runs, rises = np.cos(_SLOPES_RAD), np.sin(_SLOPES_RAD)
        still = Airframe(self.fleet, Wind())
        slopes = list(zip(runs.tolist(), rises.tolist(), strict=True))
        per_m_wh = [sum(still.steady_mark((run, 0, way * rise)).energy_wh for way in (1, -1)) for run, rise in slopes]
        per_m_j = 3600 * np.array(per_m_wh) * self._own_wind_j_per_m.max() / still.round_trip_j_per_m(0.0)
        per_m_j = np.maximum(per_m_j, [still.design_round_trip_j(*slope) for slope in slopes])
        return np.maximum(per_m_j, per_m_j[-1] * rises + _LEAST_SHARE_OF_LEVEL * per_m_j[0] * runs)

    def _round_trip_j(self, run_m: Floats, rise_m: Floats) -> Floats:
        per_m_j = np.interp(np.arctan2(np.abs(rise_m), run_m), _SLOPES_RAD, self._round_trip_j_per_m)
        return np.hypot(run_m, rise_m) * per_m_j

    def _margin_m(self, doublings: int) -> float:
        return detour_room_m(self._area_m) * 2.0**doublings

    def _lay_lattice(self, doublings: int) -> Detours:
        box_m = self._area_m + np.array([[-1], [1]]) * self._margin_m(doublings)
        return Detours(self.ground, self.airspace, np.clip(box_m, *self.raster.box_m), self._round_trip_j)

    def _detours_for(self, points_m: Floats) -> Detours:
        """Return the first area's lattice, or a wider one once the area has grown."""
        beyond_m = np.abs(points_m.T - np.clip(points_m.T, *self._area_m)).max(initial=0)
        return self._lattice(max(0, math.ceil(math.log2(2 * beyond_m / self._margin_m(0) + 1e-9))))

    def _round_the_zones_m(self, corners_m: Floats) -> Floats:
        path_m = [tuple(corners_m[0].tolist())]
        for start_m, end_m in pairwise(map(tuple, corners_m.tolist())):
            path_m += self.airspace.route_m(start_m, end_m)[1:]
        return np.array(path_m).T

    def _paths_m(self, start_m: Point, root_m: Point) -> Iterator[Floats]:
        """Yield the shortest path, and then the lattice's, straightened less and less."""
        ends_m = np.array([start_m, root_m])
        shortest_m = self._round_the_zones_m(ends_m)
        yield shortest_m
        if shortest_m.shape[1] > len(simpler_m := self._path_m(start_m, root_m)):
            yield np.array(simpler_m).T
        detours = self._detours_for(ends_m.T)
        lattice_m = detours.path_m(start_m, root_m)
        if lattice_m is None:
            return
        corners = 2
        for spacings in _STRAIGHTENINGS:
            line = shapely.LineString(lattice_m).simplify(spacings * detours.spacing_m, preserve_topology=False)
            path_m = np.array(line.coords)
            if len(path_m) > corners:
                corners = len(path_m)
                yield self._round_the_zones_m(path_m)

    def _cheapest(self, paths_m: Iterator[Floats], flight: Flight) -> list[Position] | None:
        best, best_wh = None, math.inf
        for route in filter(None, map(flight, paths_m)):
            _, energy_wh = self.cost(route)
            if energy_wh < _WORTH_A_DETOUR * best_wh:
                best, best_wh = route, energy_wh
        return best

    def _lifted_m(self, floor_m: float, lift_m: float) -> float:
        """Raise a cruise floor, as far as that leaves half the usual band above it."""
        return max(floor_m, min(floor_m + lift_m, self.top_m() - CRUISE_BAND_M / 2)) if floor_m else 0.0

    def _across(self, path_m: list[Point], start_m: float, end_m: float, lift_m: float) -> list[Position] | None:
        clearance_m = max(self._clearance_m, min(self._clearance_m + lift_m, self.top_m()))
        floor_m = self._lifted_m(self.cruise_floor_m, lift_m)
        corridor = Corridor(self, np.array(path_m).T, clearance_m, floor_m, self.top_m())
        return corridor.route_m(start_m, end_m) if corridor.is_known else None

    def _step(self, path_m: list[Point], place: Position) -> list[Position] | None:
        height_m = self.height_m(place)
        floor_m, highest_m = min(self.cruise_floor_m, height_m), max(self.fleet.highest_m, height_m)
        corridor = Corridor(self, np.array(path_m).T, self._clearance_m, floor_m, highest_m)
        end_m = place[2]
        if self.braking_m:  # Down a slope it ends under the ceiling, so that a failsafe has room to brake.
            first_m, last_m = (self.on_ground(*point_m)[2] for point_m in (path_m[0], path_m[-1]))
            if tuple(path_m[0]) == place[:2] and height_m <= self.fleet.ceiling_m + 1e-6:
                end_m = min(end_m, last_m + self.fleet.ceiling_m - max(first_m - last_m, 0) / 2)
        return corridor.route_m(place[2], end_m) if corridor.is_known else None

    def _find_outbound(self, start: Position, post: Position) -> list[Position] | None:
        height_m, floor_m = self.height_m(post), self._floor_m(start, post)
        layer_m = self._outbound_layer_m(height_m, floor_m)
        end_m = post[2] - height_m + layer_m
        start_m = max(start[2], min(start[2] - self.height_m(start) + layer_m, end_m))
        # A UAV in the air crosses at its own height, as far as that is over the post's layer.
        end_m += max(self.height_m(start) - layer_m, 0)
        # Where there is room, it passes over a hill one layer above those that come back.
        clearance_m = max(self._clearance_m, min(self._clearance_m + self.fleet.separation_m, layer_m / 2))
        floor_m = self._lifted_m(floor_m, self.spacing_m)

        def flight(path_m: Floats) -> list[Position] | None:
            corridor = Corridor(self, path_m, clearance_m, floor_m, self.top_m(height_m))
            return [start, *corridor.route_m(start_m, end_m), post] if corridor.is_known else None

        return self._cheapest(self._paths_m(start[:2], post[:2]), flight)

    def _find_inbound(self, start: Position, spot: Position) -> list[Position] | None:
        if start[:2] == spot[:2] and self.height_m(start) < self._clearance_m:
            return [start, spot]
        height_m, floor_m = self.height_m(start), self._floor_m(start, spot)
        layer_m = self._inbound_layer_m(height_m, floor_m)
        start_m = start[2] - height_m + layer_m

        def flight(path_m: Floats) -> list[Position] | None:
            step_m, rest_m = _split_m(path_m[:, ::-1], CLEARING_SEPARATIONS * self.fleet.separation_m)
            leaving = self._step(step_m.T.tolist(), start)
            crossing = Corridor(self, rest_m, self._clearance_m, floor_m, self.top_m(height_m))
            if not (leaving and crossing.is_known):
                return None
            return [start, *leaving, *crossing.route_m(start_m, min(spot[2] + layer_m, start_m)), spot]

        return self._cheapest(self._paths_m(spot[:2], start[:2]), flight)

    def _found(self, route: list[Position] | None, far_end: Position) -> list[Position]:
        if route is None:
            x_m, y_m, _ = far_end
            cause = f"every way between the base and ({x_m:.0f}, {y_m:.0f}) m crosses ground that is not known"
            raise InputError(f"{self._source}: terrain.path", cause, "Add the missing tiles, or move the base.")
        return list(route)

    def to_post(self, start: Position, post: Position) -> list[Position]:
        """Route straight up, across, and straight to the post."""
        return self._found(self._outbound(start, post), post)

    def home(self, start: Position, spot: Position) -> list[Position]:
        """Route clear of the post, down to the inbound layer, across, and straight down."""
        return self._found(self._inbound(start, spot), start)

    def _sortie_j(self, post: Position) -> float:
        base = self.on_ground(*self.airspace.base_m)
        out, back = self._find_outbound(base, post), self._find_inbound(post, base)
        if not (out and back):
            return math.nan
        return 3600 * (self.cost(out + back)[1] + worst_wh(self.allowance_wh(out + back)))

    def _crossing_j(self, x_m: Floats, y_m: Floats) -> Floats:
        points_m = np.array([x_m, y_m])
        return self._detours_for(points_m).energy_j(self.airspace.base_m, points_m)

    def within_reach(self, x_m: Floats, y_m: Floats, heights_m: Sequence[float]) -> Bools:
        """Following the ground is the most that a route takes. Where that is too much, some routes are worked out."""
        known = self.ground.is_known(x_m, y_m)
        is_clear = np.array(heights_m)[:, None] >= self.airspace.lowest_post_m(x_m, y_m)
        if self.fleet.battery_wh is None and not self.airspace.has_zones and known.all():
            return is_clear
        following_j = self._crossing_j(x_m, y_m)
        reached = np.array([known & (following_j + self._ends_j(height_m) < self._spare_j) for height_m in heights_m])
        open_places = np.flatnonzero(known & ~reached.all(axis=0))
        away_m = self.airspace.distance_from_base_m(x_m[open_places], y_m[open_places])
        open_places = open_places[away_m * self._cruise_j_per_m.min() <= self._spare_j]
        layer, column = np.nonzero(~reached[:, open_places])
        tried = np.random.default_rng(0).permutation(len(column))[:_MOST_TRIED_POSTS]
        for number, index in zip(layer[tried].tolist(), open_places[column[tried]].tolist(), strict=True):
            east_m, north_m, ground_m = self.on_ground(float(x_m[index]), float(y_m[index]))
            reached[number, index] = self._sortie_j((east_m, north_m, ground_m + heights_m[number])) <= self._spare_j
        return reached & is_clear


def _split_m(path_m: Floats, along_m: float) -> tuple[Floats, Floats]:
    """Split a path at a distance along it."""
    line = shapely.LineString(path_m.T)
    if line.length <= along_m:
        return path_m, path_m[:, -1:]
    first_m, second_m = (np.array(substring(line, *ends_m).coords).T for ends_m in pairwise((0, along_m, line.length)))
    second_m[:, -1] = path_m[:, -1]
    return first_m, second_m
