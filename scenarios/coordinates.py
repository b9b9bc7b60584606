"""This module converts between latitude and longitude and the local metric frame."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError, TooLargeError
from ilacsim.scenarios.read.geography import Vicinity
from ilacsim.scenarios.schema.places import Origin

FARTHEST_KM = 500.0
EARTH_RADIUS_KM = 6371.0
METRES_PER_DEGREE = math.radians(1000 * EARTH_RADIUS_KM)


class LocalFrame:
    """The local frame gives east and north in metres, by a transverse Mercator projection that is true at the
    origin.
    """

    def __init__(self, origin: Origin) -> None:
        from pyproj import Proj

        self._projection = Proj(proj="tmerc", lat_0=origin.lat_deg, lon_0=origin.lon_deg, ellps="WGS84")
        self.crs = self._projection.crs

    def to_metres(self, lat_deg: ArrayLike, lon_deg: ArrayLike) -> Floats:
        """Return east and north in metres, shape (2, ...)."""
        return np.array(self._projection(lon_deg, lat_deg))

    def to_degrees(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """Return latitude and longitude, shape (2, ...), with NaN where there is no position."""
        degrees = np.array(self._projection(x_m, y_m, inverse=True))[::-1]
        return np.where(np.isfinite(degrees), degrees, np.nan)


def without_an_origin(source: str) -> InputError:
    """Return the error for a file that has a place on the Earth, in a scenario that has none."""
    cause = "lies on the Earth, but the scenario is in local metres and nothing ties the two together"
    return InputError(source, cause, "Add [origin] with the lat_deg and lon_deg of x = y = 0.")


def middle_of(lat_deg: Floats, lon_deg: Floats) -> Origin:
    """Return the median position, which a stray point cannot drag away and the date line does not split."""
    unwrapped_deg = lon_deg[0] + (lon_deg - lon_deg[0] + 180) % 360 - 180
    longitude_deg = (float(np.median(unwrapped_deg)) + 180) % 360 - 180
    return Origin(lat_deg=round(float(np.median(lat_deg)), 4), lon_deg=round(longitude_deg, 4))


def refuse_strays(
    origin: Origin, lat_deg: Floats, lon_deg: Floats, where: Sequence[str], farthest_km: float = FARTHEST_KM
) -> None:
    """Catch a point at 0, 0, swapped coordinates, and anything else far from the rest."""
    if (missing := np.flatnonzero((lat_deg == 0) & (lon_deg == 0))).size:
        cause = "latitude and longitude are both 0, which usually means that the position is missing"
        raise InputError(where[missing[0]], cause, "Give the position, or remove this entry.")
    near = Vicinity(origin.lat_deg, origin.lon_deg, 1000 * farthest_km)
    away_km = near.distances_m(np.column_stack([lon_deg, lat_deg])) / 1000
    if (strays := np.flatnonzero((away_km > farthest_km) | (np.abs(lat_deg) > 90))).size:
        index = strays[0]
        (swapped,) = near.holds(np.array([[lat_deg[index], lon_deg[index]]]))
        place = f"latitude {lat_deg[index]:g}, longitude {lon_deg[index]:g}"
        cause = f"{place} lies {away_km[index]:,.0f} km from the rest, at {origin.lat_deg:g}, {origin.lon_deg:g}"
        if swapped:
            raise TooLargeError(where[index], cause, "Latitude and longitude look swapped, here or in the rest.")
        advice = f"Check its signs and digits: everything must lie within {farthest_km:,.0f} km."
        raise TooLargeError(where[index], cause, advice)


def refuse_degrees_as_metres(x_m: Floats, y_m: Floats, where: str) -> None:
    """Catch places that all lie within a metre, off the origin, at values that read as degrees."""
    if len(x_m) < 2:
        return
    spread_m = max(np.ptp(x_m), np.ptp(y_m))
    smaller, larger = sorted((np.abs(x_m).max(), np.abs(y_m).max()))
    if 0 < spread_m < 0.5 and smaller <= 90 and 1 < larger <= 180:
        raise InputError(
            where,
            f"x_m and y_m all lie within {spread_m:.2g} m of ({x_m[0]:g}, {y_m[0]:g}), so they look like degrees",
            'Name them lat_deg and lon_deg, or give the file crs = "EPSG:4326".',
        )
