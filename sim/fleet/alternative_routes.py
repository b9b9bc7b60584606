"""This module offers routes that keep clear of the posts: the usual one, and then ever bolder variations."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from scenarios.arrays import Floats
from scenarios.flight.airframe import Position
from scenarios.flight.airspace import Point
from scenarios.flight.routes import CLEARING_SEPARATIONS, Router, Variation
from sim.fleet.conflicts import TOLERANCE_M

Route = list[Position]

_TRIES, _LAYERS_FIRST = 80, 3
_LOWEST_SHARE = 0.3
"""A layer lies at least at this share of the higher end's height."""


def _nearest_m(route: Route, points_m: Floats) -> Floats:
    """Return the distance from each leg to each point, shape (legs, points)."""
    corners_m = np.array(route)
    step_m = np.diff(corners_m, axis=0)[:, None]
    offset_m = points_m - corners_m[:-1, None]
    share = np.clip((offset_m * step_m).sum(axis=2) / np.maximum((step_m**2).sum(axis=2), 1e-18), 0, 1)
    return np.linalg.norm(offset_m - share[..., None] * step_m, axis=2)


def split_before(route: Route, distance_m: float) -> tuple[Route, Route]:
    """Split a route where it first comes within a distance of its end."""
    leg = int((_nearest_m(route, np.array(route[-1:]))[:, 0] < distance_m - TOLERANCE_M).argmax())
    start_m, step_m = np.array(route[leg]), np.subtract(route[leg + 1], route[leg])
    offset_m, length_m = start_m - route[-1], float(np.linalg.norm(step_m))
    ahead_m = -float(offset_m @ step_m) / (length_m or 1.0)
    along_m = ahead_m - math.sqrt(max(ahead_m**2 - float(offset_m @ offset_m) + distance_m**2, 0.0))
    if along_m < 1e-3:
        return route[: leg + 1], route[leg:]
    x_m, y_m, z_m = (start_m + step_m * along_m / length_m).tolist()
    return [*route[: leg + 1], (x_m, y_m, z_m)], [(x_m, y_m, z_m), *route[leg + 1 :]]


class AlternativeRoutes:
    """The variations are the same in every run, so a replay flies what the run flew."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self._post_m = np.zeros((0, 3))

    def avoid(self, posts: Sequence[Position]) -> None:
        """Keep all later routes clear of these posts, where a UAV may hover at any time."""
        self._post_m = np.array(posts).reshape(-1, 3)

    def is_clear(self, route: Route) -> bool:
        """Tell whether a route keeps clear of all posts but those at its ends."""
        if not self._post_m.size:
            return True
        least_m = self.router.fleet.separation_m - TOLERANCE_M
        at_an_end = (np.linalg.norm(self._post_m - np.array([[route[0]], [route[-1]]]), axis=2) < least_m).any(axis=0)
        return bool((_nearest_m(route, self._post_m[~at_an_end]) >= least_m).all())

    def to_post(self, start: Position, post: Position, spot: Position) -> Iterator[Route]:
        """Yield routes to a post, from a parking spot or from the air, the usual one first."""
        return self._clear(self.router.to_post(start, post), spot, first_layer=2)

    def home(self, start: Position, spot: Position) -> Iterator[Route]:
        """Yield routes from a position in the air to a parking spot, the usual one first."""
        return self._clear(self.router.home(start, spot), spot, first_layer=3)

    def _clear(self, usual: Route, spot: Position, first_layer: int) -> Iterator[Route]:
        if self.is_clear(usual):
            yield usual
        start, end = usual[0], usual[-1]
        for variation in self._variations(start, end, spot, first_layer):
            if (route := self.router.varied(start, end, variation)) and self.is_clear(route):
                yield [route[0], *(later for earlier, later in pairwise(route) if later != earlier)]

    def _variations(self, start: Position, end: Position, spot: Position, first_layer: int) -> Iterator[Variation]:
        spacing_m, rng = self.router.spacing_m, np.random.default_rng(0)
        top_m = max(map(self.router.height_m, (start, end)))
        floor_m, highest_m = self.router.fleet.cruise_floor_m, self.router.top_m(top_m)
        lowest_m = max(_LOWEST_SHARE * top_m, 1.0, floor_m)
        if floor_m:  # The floor takes layers away, so those above the post make up for them.
            top_m = max(top_m, highest_m)
        is_low = start[:2] == spot[:2] and self.router.height_m(start) < min(self.router.fleet.altitudes_m)

        def near(point_m: Sequence[float], reach_m: float) -> Point:
            angle_rad = rng.uniform(0, math.tau)
            return point_m[0] + reach_m * math.cos(angle_rad), point_m[1] + reach_m * math.sin(angle_rad)

        def beside(position: Position, chance: float) -> Point:
            reach_m = spacing_m * rng.uniform(1.2, CLEARING_SEPARATIONS + 1)
            return near(position, reach_m) if rng.random() < chance else position[:2]

        for number in range(_TRIES):
            is_bold = number >= _LAYERS_FIRST
            layer_m = max(top_m - (first_layer + number) * spacing_m, lowest_m)
            step_chance = 0.5 if is_bold else 0.0
            via_m = None
            if is_bold:
                layer_m = top_m - spacing_m * rng.integers(-2, 2 + int((top_m - lowest_m) / spacing_m))
                via_m = near(
                    np.add(start, rng.uniform(0.1, 0.9) * np.subtract(end, start)).tolist(),
                    spacing_m * (1 + number / 8),
                )
            yield Variation(
                # Whoever goes home leaves sideways, as a relief may wait below. Over the base there is no clearance.
                aside_m=beside(start, 0.0 if is_low else 0.8 if end == spot else step_chance),
                via_m=via_m,
                beside_m=beside(end, 0.0 if end == spot else step_chance),
                layer_m=float(min(max(layer_m, lowest_m), highest_m)),
                lift_m=spacing_m * (number % 4),
            )
