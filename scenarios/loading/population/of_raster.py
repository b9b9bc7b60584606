"""The population of a raster, of which only the window round a place is read."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from scenarios import limits
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.files.crs import to_lon_lat
from scenarios.files.entries import LOCAL, Entries
from scenarios.files.offline import offline_rasterio
from scenarios.files.records import Records
from scenarios.files.text import decode
from scenarios.files.vicinity import CHECK_THE_CENTRE, Vicinity
from scenarios.loading.population import plausibility
from scenarios.loading.population.counts import CHOOSE, WIDEST_PIECE_M, Population
from scenarios.schema.places import UserFile
from scenarios.terrain.rasters import Raster, open_rasters, reporting_damage

_GDAL_OPTIONS = {"GDAL_DISABLE_READDIR_ON_OPEN": "FALSE", "GDAL_PAM_ENABLED": "YES", "AAIGRID_DATATYPE": "Float64"}
_NO_COUNTS = (65_535, 99_999)
_MOST_IN_A_CELL = 1e8
"""These and more stand for "no data", whether or not the file says so."""
_MOST_PIECES, _MOST_FILLED_CELLS = 500_000, 3_000_000


def _crs(raster: Raster, file: UserFile, remarks: list[str]) -> str:
    name, dataset, projection = raster
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(name, "does not say where it lies", "Give a GeoTIFF, or put its world file beside it.")
    if given := file.crs or (dataset.crs and dataset.crs.to_wkt()) or (projection and decode(projection, name)):
        return "EPSG:4326" if not file.crs and dataset.crs == "EPSG:4326" else str(given)
    if max(dataset.res) > 0.1 or (np.abs(dataset.bounds) > [181, 91, 181, 91]).any():
        raise InputError(name, "names no CRS", 'Give its `crs`, such as "EPSG:3035".')
    remarks.append("It names no CRS, and is taken as WGS 84.")
    return "EPSG:4326"


def _refuse_bands(raster: Raster) -> None:
    dataset = raster.dataset
    bands = dataset.count - (dataset.colorinterp[-1] == ColorInterp.alpha)
    if bands > 1 or "complex" in dataset.dtypes[0]:
        cause = f"has {bands} bands: it is a picture, or holds several groups or years"
        raise InputError(raster.name, cause, "Give a raster with one band of people; gdal_translate -b takes one out.")


def _degrees(raster: Raster, crs: str, column: Floats, row: Floats) -> Floats:
    """Of places in the grid, shape (places, 2); metres if the CRS is the scenario's own."""
    points = np.column_stack(raster.dataset.transform @ (column, row))
    return points if crs == LOCAL else to_lon_lat(points, crs, raster.name)


def _window(raster: Raster, crs: str, near: Vicinity | None) -> Window:
    dataset = raster.dataset
    if near is None:
        if dataset.width * dataset.height > limits.POPULATION_CELLS.most:
            raise InputError(
                raster.name, f"is too large for one place: {dataset.width:,} by {dataset.height:,} cells", CHOOSE
            )
        return Window(0, 0, dataset.width, dataset.height)
    west, south, east, north = near.box_in(crs, raster.name)
    corners = np.array(~dataset.transform @ (np.array([west, west, east, east]), np.array([south, north] * 2)))
    size = [dataset.width, dataset.height]
    low = np.clip(np.floor(corners.min(axis=1)), 0, size).astype(int)
    extent = np.clip(np.ceil(corners.max(axis=1)), 0, size).astype(int) - low
    if not extent.all():
        ((lon_deg, lat_deg),) = _degrees(raster, crs, *np.array([size]).T / 2)
        cause = f"has nothing within {near}: it lies round latitude {lat_deg:.3f}, longitude {lon_deg:.3f}"
        raise InputError(raster.name, cause, CHECK_THE_CENTRE)
    limits.POPULATION_CELLS.check(extent.prod(), raster.name)
    return Window(*low.tolist(), *extent.tolist())


def _values(raster: Raster, window: Window) -> Floats:
    """With 0 wherever there is no data."""
    dataset = raster.dataset
    stored = dataset.read(1, window=window, masked=True)
    is_void = np.ma.getmaskarray(stored) | (stored.data == dataset.nodata) | np.isin(stored.data, _NO_COUNTS)
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.data.astype(float) * dataset.scales[0] + dataset.offsets[0]
    values[is_void | ~((values > 0) & (values < _MOST_IN_A_CELL))] = 0
    return np.asarray(values)


def _sides_m(raster: Raster, crs: str, column: Floats, row: Floats) -> Floats:
    """A cell's two sides as vectors on the ground, shape (2, cells, 2)."""
    from pyproj import Geod

    sides_m = []
    for across, down in ((0.5, 0), (0, 0.5)):
        start, end = (_degrees(raster, crs, column + sign * across, row + sign * down) for sign in (-1, 1))
        if crs == LOCAL:
            sides_m.append(end - start)
        else:
            bearing_deg, _, length_m = Geod(ellps="WGS84").inv(*start.T, *end.T)
            sides_m.append((length_m * np.array([np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))])).T)
    return np.array(sides_m)


def _areas_km2(sides_m: Floats) -> Floats:
    return np.asarray(np.abs(np.linalg.det(sides_m.transpose(1, 0, 2))) / 1e6)


def _spread(raster: Raster, crs: str, column: Floats, row: Floats, cell_m: float) -> Floats:
    """The middles of each cell's pieces, shape (cells, pieces, 2)."""
    across = max(min(math.ceil(cell_m / WIDEST_PIECE_M), math.isqrt(_MOST_PIECES // len(column))), 1)
    right, down = np.reshape(np.meshgrid(*[(np.arange(across) + 0.5) / across - 0.5] * 2), (2, -1))
    points = _degrees(raster, crs, (column[:, None] + right).ravel(), (row[:, None] + down).ravel())
    if crs != LOCAL:
        points[:, 0] = (points[:, 0] + 180) % 360 - 180
    return points.reshape(len(column), -1, 2)


def _filled_cells(raster: Raster, crs: str, values: Floats, window: Window, near: Vicinity | None) -> Floats:
    """Column, row and value of those with people, shape (3, cells). One counts in full if its centre is near."""
    row, column = np.nonzero(values)
    if len(row) > _MOST_FILLED_CELLS:
        raise InputError(raster.name, f"is too large for one place: {len(row):,} cells hold people", CHOOSE)
    cells = np.array([column + window.col_off + 0.5, row + window.row_off + 0.5, values[row, column]])
    cells = cells[:, near.holds(_degrees(raster, crs, *cells[:2]))] if near else cells
    if near and not cells.size:
        cause = f"has nobody in the cells whose centres lie within {near}"
        raise InputError(raster.name, cause, f"Raise the radius. {CHECK_THE_CENTRE}")
    if not cells.size:
        raise InputError(
            raster.name, "holds nobody: every cell is 0 or has no data", "Check that it is the right file."
        )
    return cells


def _population(raster: Raster, file: UserFile) -> Population:
    _refuse_bands(raster)
    if file.people_per is None:
        plausibility.refuse_by_its_header(raster)
    remarks: list[str] = []
    crs = _crs(raster, file, remarks)
    window = _window(raster, crs, file.vicinity)
    values = _values(raster, window)
    column, row, people = _filled_cells(raster, crs, values, window, file.vicinity)
    middle = [len(column) // 2]
    sides_m = _sides_m(raster, crs, column[middle], row[middle])
    cell_m = float(np.linalg.norm(sides_m, axis=2).max())
    is_a_density = file.people_per == "km2" if file.people_per else plausibility.is_a_density(raster)
    if is_a_density:
        people = people * _areas_km2(_sides_m(raster, crs, column, row))
    if file.people_per is None:
        plausibility.refuse_by_its_values(raster, values, people.mean() / _areas_km2(sides_m)[0])
    points = _spread(raster, crs, column, row, cell_m)
    pieces = points.shape[1]
    meaning = f"people per {'km²' if is_a_density else 'cell'}" + "; `people_per` changes that" * (not file.people_per)
    remarks.append(f"{len(people):,} cells of about {cell_m:,.0f} m hold people. The values are taken as {meaning}.")
    remarks += ["The people of a cell are spread evenly over it."] * (pieces > 1)
    records = Records(raster.name, {}, [1], "raster")
    entries = Entries(records, np.full(1, None), crs == LOCAL, "the grid", remarks=remarks)
    people = np.repeat(people / pieces, pieces)
    return Population(entries, np.zeros(len(people), int), points.reshape(-1, 2), people, np.full(len(people), cell_m))


def read_raster(path: Path, file: UserFile) -> Population:
    """Of a GeoTIFF or an ESRI ASCII grid, which may be packed."""
    for key in {"layer", "where", "columns", "names", "sheet"} & file.model_fields_set:
        raise InputError(str(path), f"is a raster, and has no use for `{key}`", "Leave that out.")
    with (
        offline_rasterio(**_GDAL_OPTIONS),
        warnings.catch_warnings(),
        ExitStack() as stack,
        reporting_damage(str(path)),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        rasters = list(open_rasters(stack, path))
        if len(rasters) > 1:
            raise InputError(str(path), f"holds {len(rasters)} rasters", "Unpack it, and name the one that you mean.")
        return _population(rasters[0], file)
