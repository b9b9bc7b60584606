"""This module reads how many people are where, from a raster or from a column of a frame."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.coordinates import METRES_PER_DEGREE, LocalFrame, middle_of
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.read.frame import Frame
from ilacsim.scenarios.read.geography import CHECK_THE_CENTRE, LOCAL, WGS84, Vicinity, offsets_m, to_lon_lat, wrapped
from ilacsim.scenarios.read.places import values_of
from ilacsim.scenarios.read.sources import centres, leave_out_districts, sizes_m, unwrapped
from ilacsim.scenarios.read.tables import FAR
from ilacsim.scenarios.read.text import RIGHT_FILE
from ilacsim.scenarios.schema.places import UserFile

if TYPE_CHECKING:
    from ilacsim.scenarios.read.rasters import Raster

WIDEST_PIECE_M = 260.0
"""The people of a wider cell or polygon are spread over it. A plan for its centre alone would miss most of them."""
CHOOSE = "Choose one place with `ilacsim init --around LAT,LON,RADIUS_M`, or with around_deg and radius_m."
WIDEST_M = 200_000.0
_CROWD_DEG, _FEWEST_OF_A_GRID = 0.02, 6
_MOST_PIECES, _MOST_FILLED_CELLS = 300_000, 3_000_000
_NO_COUNTS, _MOST_IN_A_CELL = (65_535, 99_999), 1e8
"""These values, and any above the last, stand for "no data", whether or not the file says so."""

_OF_PEOPLE = re.compile(r"pop|ppp|hrsl|landscan|_general_|people|persons|einwohner|bev(oe|ö)lk|[cz]ensus|_pd_")
_OF_THE_GROUND = re.compile(
    r"(?<![a-z])(dem|dtm|dsm|dgm|mnt|srtm|gebco|built)(?![a-z])|elevation|terrain|hillshade|aw3d|fabdem|astgtm"
)
_OF_CLASSES = re.compile(r"smod|degurba|(land|world).?(cover|use)|lulc|corine|(?<![a-z])(class(es)?|clc|wsf)(?![a-z])")
_CLASS_CODES = ({10, 11, 12, 13, 21, 22, 23, 30}, {10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 100})
"""These are the codes of the GHS settlement model, and of ESA's WorldCover."""
_OF_A_DENSITY = re.compile(r"densit|dichte|(?<![a-z])(pd|dens|popdens?)(?![a-z])|(per|/)[ _]?(sq|square)?[ _]?k(m|ilo)")
_OF_META = re.compile("high.?resolution|hrsl|_general_")
"""Meta calls its counts "population density maps"."""
_MOST_PER_KM2 = 250_000
"""As an average, this is several times what the most crowded city districts have."""
_SMOOTH_PER_KM2, _SMOOTH_BEND, _FEWEST_CELLS, _FEWEST_OF_CLASSES = 15_000, 0.05, 100, 16


@dataclass
class Population:
    """A population consists of pieces of a file's rows, cells or polygons, in each of which somebody lives."""

    frame: Frame
    """That of a raster has one row, which stands for all of its cells."""
    row: Ints
    points: Floats
    """These are in the frame's coordinates, with shape (pieces, 2)."""
    people: Floats
    leeway_m: Floats
    """The people of each piece may really be this far from it: the width of its cell or polygon."""

    @cached_property
    def points_m(self) -> Floats:
        """Return the points in metres, about their own middle."""
        if self.frame.is_local:
            return self.points
        lon_deg, lat_deg = self.points.T
        points_m = LocalFrame(middle_of(lat_deg, lon_deg)).to_metres(lat_deg, lon_deg).T
        return np.nan_to_num(points_m, nan=1e8, posinf=1e8, neginf=-1e8)

    def advice_to_choose(self) -> str:
        """Say how to choose one place, with the most crowded as the example."""
        if self.frame.is_local:
            return "Choose one place with `where`."
        _, square = np.unique(np.floor(self.points / _CROWD_DEG) @ [1, 1j], return_inverse=True)
        is_crowded = square == np.bincount(square, self.people).argmax()
        lon_deg, lat_deg = np.average(self.points[is_crowded], axis=0, weights=self.people[is_crowded])
        return f"{CHOOSE} The most crowded is at --around {lat_deg:.4f},{lon_deg:.4f},2000"

    def refuse_wider_than(self, widest_m: float) -> None:
        """Refuse a population that is not one place."""
        if (across_m := np.ptp(self.points_m, axis=0).max()) > widest_m:
            cause = f"its people are spread over {across_m / 1000:,.0f} km, which UAVs from one base cannot serve"
            raise InputError(self.frame.source, cause, self.advice_to_choose())


def areas_m2(frame: Frame) -> Floats:
    """Return the area of each shape, which is 0 for a point or a line."""
    from pyproj import Proj

    if frame.is_local:
        return shapely.area(frame.shapes)
    equal_area = Proj(proj="cea", ellps="WGS84", over=True)
    return shapely.area(shapely.transform(unwrapped(frame), lambda points: np.column_stack(equal_area(*points.T))))


def _as_cells(frame: Frame) -> None:
    """Replace points that lie on a regular grid by the cells of which they are the centres."""
    points = centres(frame)
    gaps = [np.diff(np.unique(axis.round(6))) for axis in points.T]
    if not shapely.area(frame.shapes).any() and all(gap.size for gap in gaps):
        steps = np.array([np.median(gap[gap < 1.5 * gap.min()]) for gap in gaps])
        multiples = np.concatenate([gap / step for gap, step in zip(gaps, steps, strict=True)])
        is_regular = steps.min() > 1e-4 and np.allclose(multiples, multiples.round(), atol=0.02)
        if is_regular and len(frame) >= _FEWEST_OF_A_GRID:
            frame.shapes = shapely.box(*(points - steps / 2).T, *(points + steps / 2).T)


def _people(frame: Frame, file: UserFile, is_a_density: bool) -> Floats:
    """Return the people of each row. A negative number is how a census says that it does not know, or does not tell."""
    if "people" not in frame:
        leave_out_districts(frame)
        return np.full(len(frame), float(file.people))
    cells = values_of(frame, "people")
    if empty := cells.count(None):
        frame.remarks.append(f"It gives no people for {empty:,} of them, so the default is taken: {file.people}.")
    people = np.array([file.people if cell is None else cell for cell in cells], float)
    if not is_a_density:
        return people
    _as_cells(frame)
    area_km2 = areas_m2(frame) / 1e6
    if (lacking := np.flatnonzero((area_km2 == 0) & (people > 0))).size:
        cause = "has no area, so people per km² do not say how many are there"
        raise InputError(frame.where(lacking[0]), cause, "Give polygons, a regular grid, or a column of counts.")
    frame.remarks.append(f"{frame.headers['people']!r} is taken as people per km².")
    return people * area_km2


def _lattice(shape: Any, step_m: float, is_local: bool) -> Floats:
    """Return points that are spread evenly inside a polygon."""
    west, south, east, north = shape.bounds
    unit_m = (1, 1) if is_local else METRES_PER_DEGREE * np.array([math.cos(math.radians(south)), 1])
    spans = zip((west, south), (east, north), unit_m, strict=True)
    axes = [np.linspace(low, high, 2 * math.ceil((high - low) * unit / step_m) + 1)[1::2] for low, high, unit in spans]
    points = np.reshape(np.meshgrid(*axes), (2, -1)).T
    inside = points[shapely.contains_xy(shape, *points.T)]
    inside = inside if len(inside) else shapely.get_coordinates(shape.representative_point())
    return inside if is_local else wrapped(inside)


def _remark_on_a_grid(whole: Population) -> None:
    """Say so if points lie on a coarse grid. A table does not tell that they are the centres of cells."""
    points: Any = shapely.points(whole.points_m)
    _, gaps_m = shapely.STRtree(points).query_nearest(points[:1000], return_distance=True, exclusive=True)
    least_m, usual_m = np.quantile(gaps_m, [0, 0.5]) if gaps_m.size else (0, 0)
    if WIDEST_PIECE_M < usual_m < 1.02 * least_m:
        whole.frame.remarks.append(
            f"The points lie on a grid of {usual_m:,.0f} m, and the plan is for them alone, not for the land "
            "between. A raster or polygons would spread the people."
        )


def population_of_frame(frame: Frame, file: UserFile, counted: str | None) -> Population:
    """Return the population of a table or a map. With a circle, a row counts in full if its centre lies inside."""
    people = _people(frame, file, file.people_per == "km2" if file.people_per else counted == "density")
    is_near = file.vicinity.holds(centres(frame)) if file.vicinity else np.ones(len(frame), bool)
    frame.keep(people >= 0, "with a negative count, taken as not known")
    frame.keep(people[people >= 0] > 0, "with nobody")
    frame.keep(is_near[people > 0], FAR)
    if not len(frame):
        advice = f"Left out: {frame.left_out_text()}. " + ("Raise the radius." if file.vicinity else CHOOSE)
        raise InputError(frame.source, "holds nobody", advice)
    people, size_m, shapes = people[is_near & (people > 0)], sizes_m(frame), unwrapped(frame)
    whole = Population(frame, np.arange(len(people)), centres(frame), people, size_m)
    if np.ptp(whole.points_m, axis=0).max() > WIDEST_M:  # It will be refused, and spreading a country takes long.
        return whole
    if len(people) >= _FEWEST_OF_A_GRID and not size_m.any():
        _remark_on_a_grid(whole)
    pieces, wide = list(whole.points[:, None]), np.flatnonzero((size_m > WIDEST_PIECE_M) & (shapely.area(shapes) > 0))
    step_m = max(WIDEST_PIECE_M, math.sqrt((size_m[wide] ** 2).sum() / _MOST_PIECES))
    for index in wide[size_m[wide] > step_m].tolist():
        pieces[index] = _lattice(shapes[index], step_m, frame.is_local)
    if wide.size:
        frame.remarks.append("The people of a wide polygon are spread evenly over it.")
    counts = np.array(list(map(len, pieces)))
    row = np.repeat(np.arange(len(pieces)), counts)
    return Population(frame, row, np.concatenate(pieces), (people / counts)[row], size_m[row])


def _is_like_ground(values: Floats) -> bool:
    """Tell whether values change from nearly every cell to the next, and by little. Settlement is patchy."""
    left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
    filled = (left > 0) & (middle > 0) & (right > 0)
    if filled.sum() < max(_FEWEST_CELLS, 0.8 * (values > 0).sum()):
        return False
    bend = np.abs(left + right - 2 * middle)[filled] / middle[filled]
    return bool(np.median(bend) < _SMOOTH_BEND and np.mean((left != right)[filled]) > 0.5)


def _why_not_people(raster: "Raster", label: str, values: Floats, per_km2: float) -> str | None:
    """Say what else a raster seems to hold. Few of people say so, and an elevation model would read just as well."""
    is_named, filled = bool(_OF_PEOPLE.search(label)), values[values > 0]
    has_heights = raster.dataset.driver == "SRTMHGT" or re.fullmatch("(?i)m|met(er|re)s?|f(oo|ee)?t", raster.unit or "")
    codes = set(np.unique(filled[:100_000]).tolist())
    has_codes = filled.size >= _FEWEST_OF_CLASSES and len(codes) > 1 and any(codes <= own for own in _CLASS_CODES)
    if has_codes or _OF_CLASSES.search(label):
        return "by its name or its values, it holds the codes of classes of land or settlement, not people"
    if has_heights or (_OF_THE_GROUND.search(label) and not is_named):
        return "by its name or its unit, it holds elevations or another quantity, not people"
    is_impossible = per_km2 > _MOST_PER_KM2 and filled.size >= _FEWEST_CELLS
    if is_impossible or (not is_named and per_km2 > _SMOOTH_PER_KM2 and _is_like_ground(values)):
        return f"looks like elevations or densities, not counts: it would have {per_km2:,.0f} people per km²"
    return None


class _Grid:
    """A grid is a raster of people with the CRS that it is taken in. Its cells are given by column and row."""

    def __init__(self, raster: "Raster", file: UserFile) -> None:
        dataset, self.raster = raster.dataset, raster
        self.frame = Frame.of(raster.name, {}, [None], unit="raster", position="the grid")
        self.frame.crs = self.crs = file.crs or (raster.crs.to_wkt() if raster.crs else WGS84)
        if (bands := dataset.count - (dataset.colorinterp[-1].name == "alpha")) > 1 or "complex" in dataset.dtypes[0]:
            cause = f"has {bands} bands: it is a picture, or holds several groups or years"
            raise InputError(raster.name, cause, "Give one band of people, which gdal_translate -b takes out.")
        if not (file.crs or raster.crs):
            if max(dataset.res) > 0.1 or (np.abs(dataset.bounds) > [181, 91, 181, 91]).any():
                raise InputError(raster.name, "names no CRS", 'Give its `crs`, such as "EPSG:3035".')
            self.frame.remarks.append("It names no CRS, and is taken as WGS 84.")

    def points(self, column: Any, row: Any) -> Floats:
        """Return the degrees of positions in the grid, or their metres if the CRS is the scenario's own."""
        points = to_lon_lat(np.column_stack(self.raster.transform @ (column, row)), self.crs, self.raster.name)
        return points if self.crs == LOCAL else wrapped(points)

    def window(self, near: Vicinity | None) -> tuple[slice, slice]:
        """Return the rows and the columns that hold a vicinity, or else all."""
        name, size = self.raster.name, np.array(self.raster.shape[::-1])
        low, high = np.zeros(2, int), size
        if near:
            west, south, east, north = near.box_in(self.crs, name)
            corners = np.array(~self.raster.transform @ (np.repeat([west, east], 2), np.tile([south, north], 2)))
            low, high = np.clip([np.floor(corners.min(axis=1)), np.ceil(corners.max(axis=1))], 0, size).astype(int)
            if (low == high).any():
                lon_deg, lat_deg = self.points(*size[:, None] / 2)[0]
                cause = f"has nothing within {near}: it lies round latitude {lat_deg:.3f}, longitude {lon_deg:.3f}"
                raise InputError(name, cause, CHECK_THE_CENTRE)
        elif size.prod() > limits.POPULATION_CELLS.most:
            raise InputError(name, f"is too large for one place: {size[0]:,} by {size[1]:,} cells", CHOOSE)
        limits.POPULATION_CELLS.check((high - low).prod(), name)
        return slice(low[1], high[1]), slice(low[0], high[0])

    def sides_m(self, column: Floats, row: Floats) -> Floats:
        """Return the two sides of each cell as vectors on the ground, with shape (cells, 2, 2)."""
        ends = [[self.points(column + x, row + y) for x, y in (-half, half)] for half in np.eye(2) / 2]
        return np.stack([end - start if self.crs == LOCAL else offsets_m(start, end) for start, end in ends], axis=1)


def _population_of_grid(grid: _Grid, file: UserFile) -> Population:
    raster, near = grid.raster, file.vicinity
    rows, columns = grid.window(near)
    values = raster.read(rows, columns)
    values[np.isin(values, _NO_COUNTS) | ~((values > 0) & (values < _MOST_IN_A_CELL))] = 0
    if (count := np.count_nonzero(values)) > _MOST_FILLED_CELLS:
        raise InputError(raster.name, f"is too large for one place: {count:,} cells hold people", CHOOSE)
    row, column = np.nonzero(values)
    cells = np.array([column + columns.start + 0.5, row + rows.start + 0.5, values[row, column]])
    column, row, people = cells[:, near.holds(grid.points(*cells[:2]))] if near else cells
    if not people.size:
        cause = f"has nobody in the cells whose centres lie within {near}" if near else "holds nobody in any cell"
        raise InputError(raster.name, cause, f"Raise the radius. {CHECK_THE_CENTRE}" if near else RIGHT_FILE)
    (sides_m,) = grid.sides_m(column[[len(row) // 2]], row[[len(row) // 2]])
    cell_m = float(np.linalg.norm(sides_m, axis=1).max())
    label = " ".join(filter(None, [PurePath(raster.name).name, raster.dataset.descriptions[0], raster.unit])).lower()
    per = file.people_per or ("km2" if _OF_A_DENSITY.search(label) and not _OF_META.search(label) else "cell")
    if per == "km2":
        people = people * np.abs(np.linalg.det(grid.sides_m(column, row))) / 1e6
    per_km2 = 1e6 * people.mean() / abs(np.linalg.det(sides_m))
    if not file.people_per and (why := _why_not_people(raster, label, values, per_km2)):
        advice = 'An elevation model belongs in --terrain. If these are people, set people_per = "cell" or "km2".'
        raise InputError(raster.name, why, advice)
    across = max(min(math.ceil(cell_m / WIDEST_PIECE_M), math.isqrt(_MOST_PIECES // len(row))), 1)
    right, down = np.reshape(np.meshgrid(*[(np.arange(across) + 0.5) / across - 0.5] * 2), (2, -1))
    points = grid.points((column[:, None] + right).ravel(), (row[:, None] + down).ravel())
    grid.frame.remarks.append(
        f"{len(people):,} cells of about {cell_m:,.0f} m hold people, who are spread evenly over them. "
        f"The values are taken as people per {per.replace('2', '²')}, which `people_per` can change."
    )
    people = np.repeat(people / across**2, across**2)
    return Population(grid.frame, np.zeros(len(people), int), points, people, np.full(len(people), cell_m))


def population_of_raster(path: Path, file: UserFile) -> Population:
    """Return the population of a GeoTIFF or an ESRI ASCII grid, of which only the window round a place is read."""
    from ilacsim.scenarios.read.rasters import open_rasters

    if useless := {"layer", "where", "columns", "names", "sheet"} & file.model_fields_set:
        raise InputError(str(path), f"is a raster, and has no use for `{min(useless)}`", "Leave that out.")
    with open_rasters([path], file.crs, "`crs`") as rasters:
        if len(rasters) > 1:
            raise InputError(str(path), f"holds {len(rasters)} rasters", "Unpack it, and name the one that you mean.")
        return _population_of_grid(_Grid(rasters[0], file), file)
