"""Polygons: service areas, circles, and the footprints that maps draw."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.coordinates import LocalFrame, without_an_origin
from scenarios.errors import InputError
from scenarios.files import headers
from scenarios.files.entries import Entries, moved, read_entries
from scenarios.loading.place_files import relative_path, request_for
from scenarios.schema.places import PointM, Selection, ServiceArea, User, UserTraits
from scenarios.schema.scenario import Scenario

_CIRCLE_CORNERS = 32
_FOOTPRINT_CORNERS = 60_000
TEST_PLACES, _FEWEST_TEST_PLACES = 200, 20
_PLASTIC = 1.324717957244746
"""Its powers step through a square more evenly than chance does. Stored runs rely on these very places."""


def _corners(polygon: Any) -> tuple[PointM, ...]:
    return tuple((round(x, 9), round(y, 9)) for x, y in polygon.exterior.coords[:-1])


def _polygons(shape: Any) -> list[Any]:
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    return [part for part in parts if part.area]


def circle_m(centre_m: Sequence[float], radius_m: float) -> tuple[PointM, ...]:
    """A polygon that just holds it."""
    angle_rad = np.arange(_CIRCLE_CORNERS) * math.tau / _CIRCLE_CORNERS
    corner_m = (
        centre_m + radius_m / math.cos(math.pi / _CIRCLE_CORNERS) * np.array([np.cos(angle_rad), np.sin(angle_rad)]).T
    )
    return tuple((x_m, y_m) for x_m, y_m in corner_m.round(4).tolist())


def _in_metres(shapes: Any, is_local: bool, frame: LocalFrame | None, source: str) -> Any:
    if is_local:
        return shapes
    if frame is None:
        raise without_an_origin(source)
    return moved(shapes, lambda points: np.nan_to_num(frame.to_metres(*points.T[::-1]).T, nan=1e9, posinf=1e9).round(4))


def _read_outlines(file: Selection, path: Path, where: str) -> Entries:
    return read_entries(path, *request_for(file, headers.OUTLINE, limits.FEATURES, where))


def read_areas(area: ServiceArea, folder: Path, where: str) -> list[ServiceArea]:
    """An area for each polygon of its file, in degrees or in metres."""
    import shapely

    if area.path is None:
        return [area]
    entries = _read_outlines(area, relative_path(folder, area.path), where)
    if area.vicinity:
        entries.shapes = shapely.intersection(shapely.make_valid(entries.shapes), area.vicinity.outline())
        entries.remarks.append(f"The polygons are cut to within {area.vicinity}.")
    entries.keep(shapely.area(shapely.make_valid(entries.shapes)) > 0, "that are no polygon", named=True)
    names = entries.records.cells.get("id", [""] * len(entries.shapes))
    parts = [(name, part) for name, shape in zip(names, entries.shapes, strict=True) for part in _polygons(shape)]
    if not parts:
        raise InputError(entries.records.source, "holds no polygon", "Points belong in [[user_files]].")
    limits.SERVICE_AREAS.check(len(parts), entries.records.source)
    entries.remarks += ["Holes in the polygons are served too."] * any(part.interiors for _, part in parts)
    entries.tell("service areas")
    kept = area.model_dump(include={*UserTraits.model_fields, "spacing_m"})
    outlines = [
        {"polygon_m": _corners(part)}
        if entries.is_local
        else {"polygon_deg": [corner[::-1] for corner in _corners(part)]}
        for _, part in parts
    ]
    return [
        ServiceArea(**kept, **outline, name=(area.name or name)[:250])
        for (name, _), outline in zip(parts, outlines, strict=True)
    ]


def named_apart(areas: Sequence[ServiceArea]) -> Iterator[ServiceArea]:
    """Those without a name, or with one that repeats, get a number."""
    names = [" ".join(area.name.split()) for area in areas]
    for number, (area, name) in enumerate(zip(areas, names, strict=True), start=1):
        yield area.model_copy(
            update={"name": name if name and names.count(name) == 1 else f"{name or 'area'} {number}"}
        )


def even_places_m(polygon_m: Sequence[PointM], count: int, skipped: int = 0) -> Any:
    """Spread evenly over a polygon, and on no lattice; shape (count, 2)."""
    import shapely

    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.Polygon(polygon_m)))
    corner_m = shapely.get_coordinates(triangles).reshape(-1, 4, 2)
    ends = np.cumsum(shapely.area(triangles))
    along, across = (0.5 + (skipped + np.arange(count)) * np.array([[1 / _PLASTIC], [1 / _PLASTIC**2]])) % 1
    triangle = np.searchsorted(ends, along * ends[-1])
    first_m, second_m, third_m, _ = corner_m[triangle].transpose(1, 0, 2)
    depth = np.sqrt((ends[triangle] - along * ends[-1]) / shapely.area(triangles)[triangle])[:, None]
    return first_m + depth * (second_m - first_m + across[:, None] * (third_m - second_m))


def places_for_testing(areas: Sequence[ServiceArea], source: str) -> Iterator[User]:
    """Users who show in a run how each area is served. The planner never plans for them."""
    import shapely

    for area in areas:
        outline = shapely.Polygon(area.polygon_m)
        if not outline.is_valid or not outline.area:
            cause = f"is not a simple polygon: {shapely.is_valid_reason(outline)}"
            raise InputError(
                f"{source}: service_areas, {area.name!r}", cause, "List the corners in order round the outline."
            )
        traits = area.model_dump(include=set(UserTraits.model_fields))
        count = max(TEST_PLACES // len(areas), _FEWEST_TEST_PLACES)
        for number, (x_m, y_m) in enumerate(even_places_m(area.polygon_m or (), count).round(3).tolist(), start=1):
            traits["people"] = area.people * number // count - area.people * (number - 1) // count
            yield User(id=f"{area.name} #{number}", x_m=x_m, y_m=y_m, service_area=area.name, **traits)


def footprints(files: Sequence[Entries], scenario: Scenario, frame: LocalFrame | None) -> tuple[str, ...]:
    """The lines and polygons of the users' files, also those left out, as far as a map can show them."""
    import shapely

    found: list[Any] = []
    for entries in files:
        outlines = entries.all_shapes[shapely.get_dimensions(entries.all_shapes) > 0]
        found += list(_in_metres(outlines, entries.is_local, frame, entries.records.source)) if outlines.size else []
    if not found:
        return ()
    low_m, high_m = np.transpose(scenario.widest_box_m())
    size_m = (high_m - low_m).max() + 1
    shapes = np.array(found, object)
    shapes = shapely.simplify(
        shapes[shapely.intersects(shapely.envelope(shapes), shapely.box(*low_m - size_m / 2, *high_m + size_m / 2))],
        size_m / 3000,
    )
    shapes = shapes[np.argsort(-shapely.length(shapes), kind="stable")]
    shapes = shapes[np.cumsum(shapely.get_num_coordinates(shapes)) <= _FOOTPRINT_CORNERS]
    return tuple(shapely.to_wkt(shapes, rounding_precision=1).tolist())
