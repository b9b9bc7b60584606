"""This module puts a base that nobody gave near the middle, on known, dry and open ground that leads to the users."""

import numpy as np
import shapely

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.errors import InputError, note
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

_SITES_ACROSS = 151
_INLAND_M = 60.0
"""This leaves room for the parking spots, and for a shore that the raster has a little wrong."""


def _leads_to_most_users(scenario: Scenario, known: Bools, x_m: Floats, y_m: Floats) -> Bools:
    """Return the connected part of a lattice's known ground that has most users. No route crosses the rest."""
    from scipy import ndimage, spatial

    parts, count = ndimage.label(known)
    if count < 2 or not scenario.users:
        return known
    _, nearest = spatial.KDTree(np.column_stack([x_m[known], y_m[known]])).query(positions_m(scenario.users)[:2].T)
    return np.asarray(parts == np.bincount(parts[known][nearest]).argmax())


def with_the_base_on_land(scenario: Scenario) -> Scenario:
    """Return the scenario with another base, if it gives none and the middle of the area will not do."""
    if scenario.ground.is_flat:
        return scenario
    airspace = Airspace(scenario)
    is_open = bool(airspace.is_open_ground(*airspace.base_m))
    if not scenario.fleet.base_m or (scenario.base_is_guessed and not is_open):
        airspace = Airspace(scenario := _with_the_best_site(scenario, airspace, is_open))
    if not airspace.is_open_ground(*airspace.base_m):
        cause = "is too near a building: a UAV that takes off needs buildings.clearance_m all round, and about 4 m more"
        advice = "Put the base on open ground, or leave it unset; or lower buildings.clearance_m."
        raise InputError(f"{scenario.source}: fleet.base_m", cause, advice)
    return scenario


def _with_the_best_site(scenario: Scenario, airspace: Airspace, is_open: bool) -> Scenario:
    from scipy import ndimage

    ground = scenario.ground
    box_m = np.column_stack([scenario.hover_box_m(), airspace.base_m])
    axes_m = [np.linspace(span_m.min(), span_m.max(), _SITES_ACROSS) for span_m in box_m]
    x_m, y_m = np.meshgrid(*axes_m, indexing="ij")
    land = airspace.is_land(x_m, y_m) & _leads_to_most_users(scenario, ground.is_known(x_m, y_m), x_m, y_m)
    land &= airspace.is_open_ground(x_m, y_m)
    sites = land & airspace.allows(x_m, y_m)
    # Beyond the edge of a map of buildings, the ground only looks open.
    mapped = shapely.MultiPoint(np.stack([x_m, y_m], axis=-1)[ground.building_m(x_m, y_m) > 0]).convex_hull
    if (within := sites & shapely.contains_xy(mapped.buffer(-_INLAND_M), x_m, y_m)).any():
        sites = within
    if (is_open and land.all()) or not sites.any():
        return scenario
    spacing_m = [max(axis_m[1] - axis_m[0], 1e-3) for axis_m in axes_m]
    inland_m = np.minimum(np.asarray(ndimage.distance_transform_edt(land, spacing_m)), _INLAND_M)
    away_m = np.hypot(x_m - airspace.base_m[0], y_m - airspace.base_m[1])
    if is_open and inland_m.flat[away_m.argmin()] >= inland_m[sites].max():
        return scenario
    site = np.where(sites & (inland_m == inland_m[sites].max()), away_m, np.inf).argmin()
    base_m = round(float(x_m.flat[site]), 3), round(float(y_m.flat[site]), 3)
    note(
        f"The middle of the area is on or near water, buildings or unknown ground, so the base is put "
        f"{away_m.flat[site]:,.0f} m from it, at ({base_m[0]:,.0f}, {base_m[1]:,.0f}) m."
    )
    return scenario.changed(fleet={"base_m": base_m}, automatic=tuple(sorted({*scenario.automatic, "base"})))
