"""This module judges the radio environment of a place by how closely it is built or settled.

Al-Hourani's suburban, urban and dense urban presets stand for buildings that cover 10, 30 and 50 % of the ground, and
are about 8, 15 and 20 m high. The limits lie between these.
"""

import math
from bisect import bisect
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats
from scenarios.read.counts import Population, areas_m2

_PRESETS = ("suburban", "urban", "dense-urban")
_BUILT_SHARES = (0.2, 0.4)
_PEOPLE_PER_KM2 = (6000, 22_000)
"""These are the geometric means of the presets' 2,700, 15,000 and 33,000, at 3 m a storey and 100 m² a person."""
_HOUSE_M2 = 0.1e6 / 750
"""The suburban preset has 750 buildings on a km²."""
_BLOCK_M, _DISTRICT_M = 150.0, 600.0
_FEWEST, _MOST_PROBES = 30, 500


class Environment(NamedTuple):
    """An environment is a preset, with what was measured to choose it."""

    preset: str
    reason: str


UNKNOWN = Environment("suburban", "The file does not show how densely the place is built. In a city, make it urban.")


def _typical_per_m2(points_m: Floats, amount: Floats, weight: Floats, radius_m: float) -> float:
    """Return the median over the weighted points of the density within a radius. Empty land does not dilute it."""
    from scipy.spatial import KDTree

    shares = (np.arange(_MOST_PROBES) + 0.5) / _MOST_PROBES
    probes = np.searchsorted(np.cumsum(weight), shares * weight.sum())
    sums = [amount[near].sum() for near in KDTree(points_m).query_ball_point(points_m[probes], radius_m)]
    return float(np.median(sums)) / (math.pi * radius_m**2)


def of_residents(population: Population) -> Environment:
    """Judge the environment from a raster or a census."""
    if len(population.people) < _FEWEST:
        return UNKNOWN
    people = population.people
    per_km2 = 1e6 * _typical_per_m2(population.points_m, people, people, _DISTRICT_M)
    measured = f"Within {_DISTRICT_M:.0f} m of the typical person live {per_km2:,.0f} people per km²."
    rule = "Urban begins at {:,}, and dense-urban at {:,}.".format(*_PEOPLE_PER_KM2)
    return Environment(_PRESETS[bisect(_PEOPLE_PER_KM2, per_km2)], f"{measured} {rule}")


def of_buildings(population: Population) -> Environment:
    """Judge the environment from the outlines of buildings. A point is taken for a house."""
    if len(population.frame) < _FEWEST:
        return UNKNOWN
    area_m2 = areas_m2(population.frame)
    pieces = np.bincount(population.row)[population.row]
    built_m2 = np.where(area_m2 > 0, area_m2, _HOUSE_M2)[population.row] / pieces
    share = _typical_per_m2(population.points_m, built_m2, built_m2, _BLOCK_M)
    points = f", if each point is a house of {_HOUSE_M2:.0f} m²" if np.mean(area_m2 == 0) > 0.1 else ""
    measured = (
        f"Within {_BLOCK_M:.0f} m of the typical building, {100 * share:.0f} % of the ground is built on{points}."
    )
    rule = "Urban begins at {:.0f} %, and dense-urban at {:.0f} %.".format(*(100 * limit for limit in _BUILT_SHARES))
    return Environment(_PRESETS[bisect(_BUILT_SHARES, share)], f"{measured} {rule}")
