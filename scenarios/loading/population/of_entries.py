"""The population of a table or a map."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from scenarios.arrays import Floats
from scenarios.coordinates import METRES_PER_DEGREE
from scenarios.errors import InputError
from scenarios.files.entries import Entries
from scenarios.loading.place_files import centres, column_of, sizes_m, unwrapped
from scenarios.loading.population.counts import CHOOSE, WIDEST_M, WIDEST_PIECE_M, Population
from scenarios.schema.places import UserFile

_MOST_PIECES = 200_000
_FEWEST_OF_A_GRID = 6


def areas_m2(entries: Entries) -> Floats:
    """Of each shape; 0 for a point or a line."""
    import shapely

    if entries.is_local:
        return np.asarray(shapely.area(entries.shapes))
    from pyproj import Proj

    equal_area = Proj(proj="cea", ellps="WGS84", over=True)
    return np.asarray(
        shapely.area(shapely.transform(unwrapped(entries), lambda points: np.column_stack(equal_area(*points.T))))
    )


def _people(entries: Entries, file: UserFile) -> Floats:
    """Of each entry. A negative number is how a census says that it does not know, or does not tell."""
    records = entries.records
    if "people" not in records.cells:
        return np.full(len(entries.shapes), float(file.people))
    cells = column_of(entries, "people", file)
    if empty := cells.count(None):
        entries.remarks.append(f"It gives no people for {empty:,} of them, so the default is taken: {file.people}.")
    people = np.array([file.people if cell is None else cell for cell in cells], float)
    if file.people_per != "km2":
        return people
    area_km2 = areas_m2(entries) / 1e6
    for record in np.flatnonzero((area_km2 == 0) & (people > 0))[:1]:
        cause = "has no area, so people per km² do not say how many are there"
        raise InputError(records.where(record), cause, "Give polygons or a GeoTIFF, or a column of counts.")
    entries.remarks.append(f"{records.headers['people']!r} is taken as people per km².")
    return np.asarray(people * area_km2)


def _lattice(shape: Any, step_m: float, is_local: bool) -> Floats:
    """Points inside a polygon, evenly spread."""
    import shapely

    west, south, east, north = shape.bounds
    unit_m = (1, 1) if is_local else METRES_PER_DEGREE * np.array([math.cos(math.radians(south)), 1])
    spans = zip((west, south), (east, north), unit_m, strict=True)
    axes = [np.linspace(low, high, 2 * math.ceil((high - low) * unit / step_m) + 1)[1::2] for low, high, unit in spans]
    points = np.reshape(np.meshgrid(*axes), (2, -1)).T
    inside = points[shapely.contains_xy(shape, *points.T)]
    return np.asarray(inside if len(inside) else shapely.get_coordinates(shape.representative_point()))


def _pieces(entries: Entries, middles: Floats, size_m: Floats) -> list[Floats]:
    """The points of each entry."""
    import shapely

    pieces = list(middles[:, None])
    shapes = unwrapped(entries)
    wide = np.flatnonzero((size_m > WIDEST_PIECE_M) & (shapely.area(shapes) > 0))
    step_m = max(WIDEST_PIECE_M, math.sqrt((size_m[wide] ** 2).sum() / _MOST_PIECES))
    for entry in wide[size_m[wide] > step_m].tolist():
        points = _lattice(shapes[entry], step_m, entries.is_local)
        pieces[entry] = points if entries.is_local else points - (points > [180, np.inf]) * [360, 0]
    if wide.size:
        entries.remarks.append("The people of a wide polygon are spread evenly over it.")
    return pieces


def _remarks_on_a_grid(whole: Population) -> Iterator[str]:
    """A table does not say that its points are the centres of cells, nor what shape those have."""
    from scipy.spatial import KDTree

    if len(whole.people) >= _FEWEST_OF_A_GRID and not whole.leeway_m.any():
        least_m, usual_m = np.quantile(KDTree(whole.points_m).query(whole.points_m, [2])[0], [0, 0.5])
        if WIDEST_PIECE_M < usual_m < 1.02 * least_m:
            yield (
                f"The points lie on a grid of {usual_m:,.0f} m, and the plan is for them alone, not for the land "
                "between. A raster or polygons would spread the people."
            )


def population_of(entries: Entries, file: UserFile) -> Population:
    """With a circle, an entry counts in full if its centre lies inside."""
    people = _people(entries, file)
    entries.keep(people >= 0, "with a negative count, taken as not known")
    people = people[people >= 0]
    entries.keep(people > 0, "with nobody")
    people = people[people > 0]
    if file.vicinity and people.size:
        is_near = file.vicinity.holds(centres(entries))
        entries.keep(is_near, "far away")
        people = people[is_near]
    if not people.size:
        advice = f"Left out: {entries.left_out_text()}. " + ("Raise the radius." if file.vicinity else CHOOSE)
        raise InputError(entries.records.source, "holds nobody", advice)
    size_m = sizes_m(entries)
    whole = Population(entries, np.arange(len(people)), centres(entries), people, size_m)
    if whole.across_m > WIDEST_M:  # It will be refused, and spreading a country takes long.
        return whole
    entries.remarks += _remarks_on_a_grid(whole)
    pieces = _pieces(entries, whole.points, size_m)
    counts = np.array(list(map(len, pieces)))
    entry = np.repeat(np.arange(len(pieces)), counts)
    return Population(entries, entry, np.concatenate(pieces), (people / counts)[entry], size_m[entry])
