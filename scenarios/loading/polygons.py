"""This module makes the polygons of circles, and spreads test places over service areas."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely

from ilacsim.scenarios.model.flight.airspace import simple_polygon
from ilacsim.scenarios.schema.places import PointM, ServiceArea, User, UserTraits

_CIRCLE_CORNERS = 32
TEST_PLACES, _FEWEST_TEST_PLACES = 200, 20
_PLASTIC = 1.324717957244746
"""Its powers step through a square more evenly than chance does. Stored runs rely on these very places."""


def circle_m(centre_m: Sequence[float], radius_m: float) -> tuple[PointM, ...]:
    """Return a polygon that just holds a circle."""
    angle_rad = np.arange(_CIRCLE_CORNERS) * math.tau / _CIRCLE_CORNERS
    corner_m = (
        centre_m + radius_m / math.cos(math.pi / _CIRCLE_CORNERS) * np.array([np.cos(angle_rad), np.sin(angle_rad)]).T
    )
    return tuple((x_m, y_m) for x_m, y_m in corner_m.round(4).tolist())


def named_apart(areas: Sequence[ServiceArea]) -> Iterator[ServiceArea]:
    """Give a number to the areas that have no name, or one that repeats."""
    names = [" ".join(area.name.split()) for area in areas]
    for number, (area, name) in enumerate(zip(areas, names, strict=True), start=1):
        yield area.model_copy(
            update={"name": name if name and names.count(name) == 1 else f"{name or 'area'} {number}"}
        )


def even_places_m(polygon_m: Sequence[PointM], count: int, skipped: int = 0) -> Any:
    """Return points spread evenly over a polygon, and on no lattice, with shape (count, 2)."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.Polygon(polygon_m)))
    corner_m = shapely.get_coordinates(triangles).reshape(-1, 4, 2)
    ends = np.cumsum(shapely.area(triangles))
    along, across = (0.5 + (skipped + np.arange(count)) * np.array([[1 / _PLASTIC], [1 / _PLASTIC**2]])) % 1
    triangle = np.searchsorted(ends, along * ends[-1])
    first_m, second_m, third_m, _ = corner_m[triangle].transpose(1, 0, 2)
    depth = np.sqrt((ends[triangle] - along * ends[-1]) / shapely.area(triangles)[triangle])[:, None]
    return first_m + depth * (second_m - first_m + across[:, None] * (third_m - second_m))


def places_for_testing(areas: Sequence[ServiceArea], source: str) -> Iterator[User]:
    """Yield users who show in a run how each area is served. The planner never plans for them."""
    for area in areas:
        simple_polygon(area.polygon_m, f"{source}: service_areas, {area.name!r}")
        traits = area.model_dump(include=set(UserTraits.model_fields))
        count = max(TEST_PLACES // len(areas), _FEWEST_TEST_PLACES)
        for number, (x_m, y_m) in enumerate(even_places_m(area.polygon_m or (), count).round(3).tolist(), start=1):
            traits["people"] = area.people * number // count - area.people * (number - 1) // count
            yield User(id=f"{area.name} #{number}", x_m=x_m, y_m=y_m, service_area=area.name, **traits)
