"""A crop is the part of the terrain files that a scenario needs. A placing ties its grid to the scenario's frame."""

import base64
import hashlib
import json
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS, Transformer

from ilacsim.scenarios.arrays import Bools, Floats

CROP_TAG = "ILACSIM_CROP"
"""This tag marks a crop of ours, which is read whole, and holds its notes."""
FILLED_TAG = "ILACSIM_FILLED"
"""This tag holds a bit for each cell of such a crop, which is set where a void was filled."""


def unpacked_cells(text: str, shape: tuple[int, int]) -> Bools:
    """Read the value of `FILLED_TAG`."""
    count = shape[0] * shape[1]
    bits = np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), count), np.uint8)
    return np.unpackbits(bits, count=count).reshape(shape) > 0


class Placing:
    """A placing converts between local metres and a raster's coordinates, which are the same if either has no CRS."""

    def __init__(self, local_crs: CRS | None, raster_crs: CRS | None) -> None:
        self._transformer = None
        self.meridian_deg: float | None = None
        """For a raster in degrees, this is the origin's longitude, near which all others are kept."""
        if local_crs and raster_crs:
            self._transformer = Transformer.from_crs(local_crs, raster_crs.to_2d(), always_xy=True)
            if raster_crs.is_geographic:
                self.meridian_deg = self._transformer.transform(0.0, 0.0)[0]

    def to_raster(self, points_m: Floats) -> Floats:
        """Convert the scenario's metres to the raster's own coordinates, with shape (2, points)."""
        if self._transformer is None:
            return points_m
        east, north = map(np.asarray, self._transformer.transform(*points_m))
        if self.meridian_deg is not None:
            with np.errstate(invalid="ignore"):
                east = east - 360 * np.round((east - self.meridian_deg) / 360)
        return np.array([east, north])

    def to_local_m(self, points: Floats) -> Floats:
        """Convert the raster's own coordinates to the scenario's metres, with shape (2, points)."""
        east, north = points
        return np.array(self._transformer.transform(east, north, direction="INVERSE")) if self._transformer else points


@dataclass(frozen=True, eq=False)
class Crop:
    """A crop has elevations in a file's own grid, with shape (rows, columns), and NaN where they are not known."""

    elevation_m: Floats
    transform: Affine
    crs: CRS | None
    notes: tuple[str, ...] = ()
    filled: Bools | None = None
    """This marks the cells of small voids, whose elevations are interpolated, or is None if there are none."""

    @cached_property
    def digest(self) -> str:
        """Return a hash that changes with anything that would change a result."""
        placed = f"{self.elevation_m.shape} {tuple(self.transform)} {self.crs and self.crs.to_wkt()}"
        return hashlib.sha256(placed.encode() + self.elevation_m.tobytes()).hexdigest()

    def save(self, path: Path) -> None:
        """Write a GeoTIFF that reads back as this crop."""
        from rasterio.io import MemoryFile

        rows, columns = self.elevation_m.shape
        layout = {"driver": "GTiff", "width": columns, "height": rows, "count": 1, "dtype": "float32"}
        placed = {"crs": self.crs and self.crs.to_wkt(), "transform": self.transform, "nodata": np.nan}
        with MemoryFile() as file:  # GDAL would not report a full disk.
            with file.open(**layout, **placed, compress="deflate", predictor=3) as raster:
                raster.write(self.elevation_m, 1)
                raster.units = ("metre",)
                raster.update_tags(**{CROP_TAG: json.dumps(self.notes)})
                if self.filled is not None:
                    packed = base64.b64encode(zlib.compress(np.packbits(self.filled).tobytes()))
                    raster.update_tags(**{FILLED_TAG: packed.decode()})
            path.write_bytes(file.read())
