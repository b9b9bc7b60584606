"""A circle on the Earth, by which one place is picked out of a country's file."""

from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError
from scenarios.files.crs import from_lon_lat

CHECK_THE_CENTRE = "Check that the latitude comes first, and that the radius is in metres."
_RIM_POINTS = 72
_BOX_ROOM = 1.02


class Box(NamedTuple):
    """In the units of some CRS. In degrees, the east edge may lie beyond 180°, or the west edge beyond −180°."""

    west: float
    south: float
    east: float
    north: float


class Vicinity(NamedTuple):
    """Points have shape (points, 2), with the longitude first."""

    lat_deg: float
    lon_deg: float
    radius_m: float

    def __str__(self) -> str:
        return f"{self.radius_m:,.0f} m of latitude {self.lat_deg:.7g}, longitude {self.lon_deg:.8g}"

    def distances_m(self, degrees: Floats) -> Floats:
        """From the centre."""
        from pyproj import Geod

        centre = np.broadcast_to([self.lon_deg, self.lat_deg], degrees.shape)
        return np.asarray(Geod(ellps="WGS84").inv(*centre.T, *degrees.T)[2])

    def holds(self, degrees: Floats) -> Bools:
        """Whether each point lies inside."""
        return self.distances_m(degrees) <= self.radius_m

    def rim_deg(self) -> Floats:
        """Points on the circle, which go on beyond ±180°."""
        from pyproj import Geod

        centre = np.full((_RIM_POINTS, 3), [self.lon_deg, self.lat_deg, self.radius_m]).T
        bearings_deg = np.arange(_RIM_POINTS) * 360 / _RIM_POINTS
        lon_deg, lat_deg, _ = Geod(ellps="WGS84").fwd(centre[0], centre[1], bearings_deg, centre[2])
        return np.column_stack([self.lon_deg + (lon_deg - self.lon_deg + 180) % 360 - 180, lat_deg])

    def outline(self) -> Any:
        """The circle as a shapely polygon, in degrees."""
        import shapely

        return shapely.Polygon(self.rim_deg())

    def box_in(self, crs: str, where: str) -> Box:
        """A box that holds the circle."""
        rim = from_lon_lat(self._replace(radius_m=_BOX_ROOM * self.radius_m).rim_deg(), crs, where)
        if not np.isfinite(rim).all():
            raise InputError(where, f"its CRS does not reach to within {self}", CHECK_THE_CENTRE)
        return Box(*rim.min(axis=0).tolist(), *rim.max(axis=0).tolist())
