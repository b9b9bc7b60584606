"""This module gives what the Earth's bulge takes from a far ground link, beyond Bullington's loss.

Bullington's one edge stands badly for a smooth sphere. The ITU adds the difference between the sphere's own diffraction
loss and Bullington's over the same sphere. Distances are in km here, as they are there.
"""

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.terrain.ground import EFFECTIVE_EARTH_RADIUS_M, Ground

_RADIUS_KM = EFFECTIVE_EARTH_RADIUS_M / 1000
_LAND_PERMITTIVITY, _LAND_SIEMENS_PER_M = 22.0, 0.003
_LIGHT_M_PER_NS = 0.2998
_LOWEST_ANTENNA_M = 1.0
_SHARES = np.linspace(0, 1, 34)[:, None]
"""A link's profile is sampled at these shares of its length."""


def _first_term_db(length_km: Floats, heights_m: Floats, radius_km: Floats | float, carrier_ghz: float) -> Floats:
    """Return the first term of the diffraction loss round a sphere of land, in vertical polarisation."""
    conduction = 18 * _LAND_SIEMENS_PER_M / carrier_ghz
    k = 0.036 * (radius_km * carrier_ghz) ** (-1 / 3) / math.sqrt(math.hypot(_LAND_PERMITTIVITY - 1, conduction))
    k = k * math.hypot(_LAND_PERMITTIVITY, conduction)
    beta = (1 + 1.6 * k**2 + 0.67 * k**4) / (1 + 4.5 * k**2 + 1.53 * k**4)
    x = 21.88 * beta * (carrier_ghz / radius_km**2) ** (1 / 3) * length_km
    distance_db = np.where(x >= 1.6, 11 + 10 * np.log10(x) - 17.6 * x, -20 * np.log10(x) - 5.6488 * x**1.425)
    b = 0.9575 * beta**2 * (carrier_ghz**2 / radius_km) ** (1 / 3) * heights_m
    beyond = np.maximum(b, 2) - 1.1
    height_db = np.where(b > 2, 17.6 * np.sqrt(beyond) - 5 * np.log10(beyond) - 8, 20 * np.log10(b + 0.1 * b**3))
    return -distance_db - np.maximum(height_db, 2 + 20 * np.log10(k)).sum(axis=0)


def _sphere_db(length_km: Floats, heights_m: Floats, carrier_ghz: float) -> Floats:
    """Return the sphere's loss. Within the horizon, that at grazing is scaled by how much clearance is lacking."""
    first_m, second_m = heights_m
    grazing_radius_km = 500 * (length_km / np.sqrt(heights_m).sum(axis=0)) ** 2
    c, m = (first_m - second_m) / (first_m + second_m), 250 * length_km**2 / (_RADIUS_KM * (first_m + second_m))
    angle = np.arccos(np.clip(1.5 * c * np.sqrt(3 * m / (m + 1) ** 3), -1, 1))
    near_km = length_km / 2 * (1 + 2 * np.sqrt((m + 1) / (3 * m)) * np.cos((math.pi + angle) / 3))
    parts_km = np.array([near_km, length_km - near_km])
    clearance_m = ((heights_m - 500 * parts_km**2 / _RADIUS_KM) * parts_km[::-1]).sum(axis=0) / length_km
    needed_m = 17.456 * np.sqrt(parts_km.prod(axis=0) * _LIGHT_M_PER_NS / carrier_ghz / length_km)
    lacking = np.clip(1 - clearance_m / needed_m, 0, 1)
    grazing_db = _first_term_db(length_km, heights_m, np.minimum(grazing_radius_km, _RADIUS_KM), carrier_ghz)
    return lacking * np.maximum(grazing_db, 0)


def _bullington_db(length_km: Floats, heights_m: Floats, carrier_ghz: float) -> Floats:
    """Return Bullington's loss over the bare sphere. Samples crowd at the ends, where clearance is worst."""
    share = (1 - np.cos(math.pi * _SHARES[1:-1])) / 2
    near_km, far_km = share * length_km, (1 - share) * length_km
    above_m = 500 * near_km * far_km / _RADIUS_KM - heights_m[0] - share * (heights_m[1] - heights_m[0])
    scale = 0.002 * length_km * carrier_ghz / _LIGHT_M_PER_NS
    clear_nu = (above_m * np.sqrt(scale / (near_km * far_km))).max(axis=0)
    blocked_nu = np.sqrt(scale * np.abs((above_m / near_km).max(axis=0) * (above_m / far_km).max(axis=0)))
    nu = np.maximum(np.where(clear_nu < 0, clear_nu, blocked_nu), -0.78)
    edge_db = (nu > -0.78) * (6.9 + 20 * np.log10(np.hypot(nu - 0.1, 1) + nu - 0.1))
    return edge_db + (1 - np.exp(-edge_db / 6)) * (10 + 0.02 * length_km)


def smooth_earth_db(length_m: Floats, heights_m: Floats, carrier_hz: float) -> Floats:
    """Return the diffraction loss of a smooth Earth that Bullington's method leaves out.

    Parameters
    ----------
    length_m : ndarray, shape (links,)
        The length of each link, in metres.
    heights_m : ndarray, shape (2, links)
        The heights of the two antennas above the smooth Earth, in metres.
    carrier_hz : float
        The carrier frequency.

    Returns
    -------
    ndarray, shape (links,)
        The loss in dB, which is never negative.

    References
    ----------
    ITU-R P.1812, 4.3.2 to 4.3.4.
    """
    arguments = length_m / 1000, np.maximum(heights_m, _LOWEST_ANTENNA_M), carrier_hz / 1e9
    return np.maximum(_sphere_db(*arguments) - _bullington_db(*arguments), 0)


def effective_heights_m(ground: Ground, first_m: Floats, second_m: Floats) -> Floats:
    """Return the heights of two antennas above a line that is fitted to the ground between them.

    A mast on a hill counts as high. The line is lowered where an obstacle has raised it.

    Parameters
    ----------
    ground : Ground
        The terrain.
    first_m, second_m : ndarray, shape (3, links)
        East, north and elevation of the antennas, in metres.

    Returns
    -------
    ndarray, shape (2, links)
        The effective heights, in metres.

    References
    ----------
    ITU-R P.1812, attachment 1, 5.6.
    """
    x_m, y_m, ray_m = first_m[:, None] + _SHARES * (second_m - first_m)[:, None]
    ground_m = ground.elevation_m(x_m, y_m)
    slope_m, start_m = np.polyfit(_SHARES[:, 0], ground_m, 1)
    above_m, inner = np.maximum(ground_m - ray_m, 0)[1:-1], _SHARES[1:-1]
    angles = np.array([(above_m / inner).max(axis=0), (above_m / (1 - inner)).max(axis=0)])
    lowered_m = above_m.max(axis=0) * angles / np.maximum(angles.sum(axis=0), 1e-9)
    surface_m = np.minimum([start_m, start_m + slope_m] - lowered_m, ground_m[[0, -1]])
    return ray_m[[0, -1]] - surface_m
