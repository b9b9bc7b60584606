"""Coverage maps are written here as GeoTIFF, and a run's figures as PDF."""

from typing import Any

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile

from ilacsim.analysis.report.style import file_of
from ilacsim.planner.forecasts import WITH, WITHOUT, coverage_of
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.run import Run

_CELLS = 40_000


def geotiff_files(scenario: Scenario, plan: Plan, crs: Any) -> dict[str, bytes]:
    """Return the maps in the scenario's own metres, which `crs` ties to the Earth, if anything does."""
    coverage = coverage_of(scenario, plan, _CELLS)
    transform = Affine(coverage.cell_m, 0, coverage.west_m, 0, -coverage.cell_m, coverage.north_m)
    files = {}
    for name, maps, unit in (("rate", coverage.rate_bps, "bit/s"), ("position-error", coverage.error_m, "m")):
        for state, words in ((WITH, "with-uavs"), (WITHOUT, "without-uavs")):
            rows, columns = maps[state].shape
            layout = {"width": columns, "height": rows, "count": 1, "dtype": "float32", "nodata": np.nan}
            with MemoryFile() as memory:
                with memory.open(driver="GTiff", crs=crs, transform=transform, compress="deflate", **layout) as raster:
                    raster.write(maps[state].astype(np.float32), 1)
                    raster.units, raster.descriptions = (unit,), (f"{name} {words}, at {coverage.height_m:g} m",)
                files[f"{name}-{words}.tif"] = bytes(memory.read())
    return files


def pdf_files(run: Run) -> dict[str, bytes]:
    """Return a file for each figure of the report, but for any that would be wrong without a user's own extra loss."""
    return {f"{name}.pdf": file_of(figure, "pdf") for name, figure in run.figures().items()}
