"""This module converts between coordinate reference systems, picks one place out of a country's file, and keeps GDAL
off the network.

Points have shape (points, 2), with the longitude or the easting first.

Every file that rasterio or pyogrio opens is opened inside this module's contexts.

A file can name an address in many places: a CRS, a schema, a mask, the source of a virtual layer. Whichever driver
follows it, the request is made by curl, so that is where it is stopped.
"""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer


WGS84 = "EPSG:4326"
LOCAL = "local"
"""As a `crs`, this word stands for the scenario's own metres."""
CHECK_THE_CENTRE = "Check that the latitude comes first, and that the radius is in metres."
_BOX_ROOM = 1.02


class UnknownGridError(InputError):
    """Positions are x and y of no known CRS, where their place on the Earth is needed."""


def parse_crs(where: str, text: str, key: str) -> "CRS":
    """Return the CRS that a text names. `key` is the scenario's key by which another can be given."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if re.search(r"grids\s*=(?!@null\b(?!,))|PARAMETERFILE|\+init\s*=(?!epsg)|\+file\s*=", text, re.IGNORECASE):
        raise InputError(where, "the CRS points at other files, which are not followed", f"Set {key} to its EPSG code.")
    try:
        return CRS.from_user_input(text.strip())
    except CRSError:
        raise InputError(where, f"{text[:60]!r} is not a CRS", f'Give {key} as a code, such as "EPSG:25832".') from None


@lru_cache(maxsize=16)
def _to_wgs84(crs: str, where: str) -> "Transformer":
    """Return the transformer, which is kept because finding it can take a quarter of a second."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parse_crs(where, crs, "`crs`"), WGS84, always_xy=True)
    except ProjError:
        raise InputError(where, f"{crs[:60]!r} is not tied to the Earth", "Give `crs` as an EPSG code.") from None


def to_lon_lat(points: Floats, crs: str, where: str, direction: str = "FORWARD") -> Any:
    """Return the points of a CRS in WGS 84, or go the other way if the direction is "INVERSE". Local metres stay."""
    if crs in (WGS84, LOCAL):
        return points
    return np.column_stack(_to_wgs84(crs, where).transform(points[:, 0], points[:, 1], direction=direction))


def geodesic(centre_deg: Any, bearings_deg: Any, distances_m: Any) -> Floats:
    """Return the points at these bearings and distances from a longitude and latitude. They go on beyond ±180°."""
    from pyproj import Geod

    starts_and_ways: Any = np.broadcast_arrays(*centre_deg, bearings_deg, distances_m)
    lon_deg, lat_deg, _ = Geod(ellps="WGS84").fwd(*starts_and_ways)
    return np.column_stack([centre_deg[0] + (lon_deg - centre_deg[0] + 180) % 360 - 180, lat_deg])


def bearings_and_distances(start_deg: Any, end_deg: Any) -> tuple[Floats, Floats]:
    """Return the bearings in degrees and the distances in metres between points, which are broadcast."""
    from pyproj import Geod

    start_deg, end_deg = np.broadcast_arrays(start_deg, end_deg)
    return Geod(ellps="WGS84").inv(*start_deg.T, *end_deg.T)[::2]


def offsets_m(start_deg: Any, end_deg: Any) -> Floats:
    """Return the ways between points as metres east and north, of their true length and bearing."""
    bearing_deg, length_m = bearings_and_distances(start_deg, end_deg)
    return (length_m * np.array([np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))])).T


def beyond_the_date_line(points: Any) -> Any:
    """Return degrees whose western longitudes go on beyond 180°."""
    return np.where(points < [0, -np.inf], points + 360, points)


def wrapped(points: Any) -> Floats:
    """Return degrees with their longitudes within ±180°."""
    return points - np.round(points / [360, np.inf]) * 360


class Vicinity(NamedTuple):
    """A vicinity is a circle on the Earth."""

    lat_deg: float
    lon_deg: float
    radius_m: float

    def __str__(self) -> str:
        return f"{self.radius_m:,.0f} m of latitude {self.lat_deg:.7g}, longitude {self.lon_deg:.8g}"

    def distances_m(self, degrees: Floats) -> Floats:
        """Return the distance of each point from the centre."""
        return bearings_and_distances([self.lon_deg, self.lat_deg], degrees)[1]

    def holds(self, degrees: Floats) -> Bools:
        """Tell whether each point lies inside."""
        return self.distances_m(degrees) <= self.radius_m

    def rim_deg(self, scale: float = 1.0) -> Floats:
        """Return points on the circle, or on one that is larger by a scale."""
        return geodesic((self.lon_deg, self.lat_deg), np.arange(0, 360, 5), scale * self.radius_m)

    def box_in(self, crs: str, where: str) -> tuple[float, ...]:
        """Return the west, south, east and north edges of a box round the circle, in the units of a CRS."""
        rim = to_lon_lat(self.rim_deg(_BOX_ROOM), crs, where, "INVERSE")
        if not np.isfinite(rim).all():
            raise InputError(where, f"its CRS does not reach to within {self}", CHECK_THE_CENTRE)
        return (*rim.min(axis=0).tolist(), *rim.max(axis=0).tolist())

    def without_a_grid(self, source: str) -> UnknownGridError:
        """Return the refusal of a file whose x and y cannot be compared with the circle."""
        cause = f"is in metres of no known grid, so nothing lies within {self}"
        return UnknownGridError(source, cause, "Give its `crs`.")


_NO_PROXY_AT_ALL = "offline://ilacsim.invalid"
"""curl knows no such kind of proxy, and gives up before it looks up a name or opens a socket."""
_OFFLINE = {
    "GDAL_HTTP_PROXY": _NO_PROXY_AT_ALL,
    "GDAL_HTTPS_PROXY": _NO_PROXY_AT_ALL,
    "GDAL_HTTP_MAX_RETRY": "0",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
}
_one_at_a_time = threading.RLock()


@contextmanager
def _without_proxy_exceptions() -> Iterator[None]:
    """Hide the hosts that the environment exempts from a proxy, as curl would go straight to them."""
    with _one_at_a_time, ExitStack() as stack:
        exempt = {name: os.environ.pop(name) for name in ("no_proxy", "NO_PROXY") if name in os.environ}
        stack.callback(os.environ.update, exempt)
        yield


@contextmanager
def offline_rasterio(**options: str) -> Iterator[None]:
    """Keep rasterio offline, and set any other configuration options of GDAL that are given."""
    import rasterio

    with _without_proxy_exceptions(), rasterio.Env(**_OFFLINE, **options):
        yield


@contextmanager
def offline_pyogrio() -> Iterator[Any]:
    """Yield pyogrio with its own GDAL offline. The calling program gets its settings back afterwards."""
    import pyogrio

    with _without_proxy_exceptions(), ExitStack() as stack:
        before = {name: pyogrio.get_gdal_config_option(name) for name in _OFFLINE}
        stack.callback(pyogrio.set_gdal_config_options, before)
        pyogrio.set_gdal_config_options(_OFFLINE)
        yield pyogrio
