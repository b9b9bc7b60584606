"""Coordinate reference systems that users name, or that their files do."""

import re
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from scenarios.arrays import Floats
from scenarios.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer


def parse_crs(where: str, text: str, key: str) -> "CRS":
    """`key` is where the scenario can give one."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if re.search(r"grids\s*=|PARAMETERFILE|\+init\s*=(?!epsg)|\+file\s*=", text, re.IGNORECASE):
        raise InputError(where, "the CRS points at other files, which are not followed", f"Set {key} to its EPSG code.")
    try:
        return CRS.from_user_input(text.strip())
    except CRSError:
        raise InputError(where, f"{text[:60]!r} is not a CRS", f'Give {key} as a code, such as "EPSG:25832".') from None


@lru_cache(maxsize=16)
def _to_wgs84(crs: str, where: str) -> "Transformer":
    """Kept, as finding the way between two systems can take a quarter of a second."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parse_crs(where, crs, "`crs`"), "EPSG:4326", always_xy=True)
    except ProjError:
        raise InputError(where, f"{crs[:60]!r} is not tied to the Earth", "Give `crs` as an EPSG code.") from None


def _transformed(points: Floats, crs: str, where: str, direction: str) -> Floats:
    if crs == "EPSG:4326":
        return points
    return np.column_stack(_to_wgs84(crs, where).transform(points[:, 0], points[:, 1], direction=direction))


def to_lon_lat(points: Floats, crs: str, where: str) -> Floats:
    """From easting and northing, in the CRS's own unit; shape (points, 2)."""
    return _transformed(points, crs, where, "FORWARD")


def from_lon_lat(points: Floats, crs: str, where: str) -> Floats:
    """The other way."""
    return _transformed(points, crs, where, "INVERSE")
