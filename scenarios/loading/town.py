"""This module puts the buildings on a scenario's ground, its masts on their roofs, and zones round the highest.

Footprints and rasters both become cells of 1 m, or coarser ones beyond 9 km². A cell is as high as the highest building
that touches it. In a file with a column `building`, only the rows that have a value there, or a height, are buildings.
A raster's cells may be at most 5 m wide, and no data or a height under 2 m is open ground.

Routes and returns keep the clearance beside a building as well as above it. They add the height that a failsafe may
lose in braking, which is 20 m for the default aircraft. A building becomes a zone if a route could cross it only above
its highest altitude, unless a given UAV hovers there.

The map replaces the lines of sight of `radio.environment`, and the radio passes over buildings as it does over hills.
Nobody in a run knows a blocked link's scatter or lateness, and the scatter never makes it stronger than it would be in
sight. A user indoors has the line of sight of the wall that faces the anchor, if that wall is within 25 m.

`sim.positioning.shadow_matching` makes the fixes, at `positioning.assumed_height_m` and from the best eight anchors. It
states the posterior's covariance as its error. It is told what shares of the people are indoors and on roofs, but not
who is. Tracks follow those fixes, and take most of each error to last.
"""

from pathlib import Path

import numpy as np
import shapely
from rasterio.features import shapes

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.errors import InputError, note, shortened
from ilacsim.scenarios.loading.raised_zones import with_few_corners
from ilacsim.scenarios.loading.terrain_window import boxes_m, has_the_ground_for, local_crs_for, local_path
from ilacsim.scenarios.model.flight.airspace import CLEARANCE_M
from ilacsim.scenarios.model.flight.routes import router_for
from ilacsim.scenarios.model.terrain.crop import Crop
from ilacsim.scenarios.model.terrain.ground import Ground
from ilacsim.scenarios.model.terrain.town import Town
from ilacsim.scenarios.read.buildings import read_footprints, read_heights
from ilacsim.scenarios.read.mosaic import own_crop
from ilacsim.scenarios.read.rasters import open_rasters, take_as_elevations
from ilacsim.scenarios.read.text import is_raster
from ilacsim.scenarios.read.zone_shapes import corners_m, polygons_of, without_holes
from ilacsim.scenarios.schema.places import TOO_HIGH, Buildings, NoFlyZone
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

_OVER_THE_ROOF_M, _NAME = 3.0, "High buildings"


def _heights(scenario: Scenario, settings: Buildings, path: Path, needed_m: Floats, box_m: Floats) -> Crop:
    if not is_raster(path):
        frame = LocalFrame(scenario.origin) if scenario.origin else None
        return read_footprints(settings, path, frame, needed_m, box_m)
    with open_rasters([path], settings.crs, "buildings.crs") as tiles:
        if len(tiles) > 1:
            raise InputError(str(path), f"holds {len(tiles)} rasters", "Join them into one, with gdal_merge.")
        if crop := own_crop(tiles):
            rows, columns = crop.elevation_m.shape
            extent_m = np.array([crop.transform @ (0, rows), crop.transform @ (columns, 0)])
        else:
            take_as_elevations(tiles[0], settings.unit, "buildings")
            crop, extent_m = read_heights(tiles[0], local_crs_for(scenario, tiles), needed_m, box_m)
    user_m = positions_m(scenario.users)[:2].T
    if (np.clip(user_m, *extent_m) != user_m).any():
        cause = "misses some users: it spans ({:,.0f}, {:,.0f}) to ({:,.0f}, {:,.0f}) m".format(*extent_m.ravel())
        raise InputError(str(path), cause, "Give the buildings of the whole place, or check buildings.crs.")
    return crop


def town_on(ground: Ground, scenario: Scenario, settings: Buildings, folder: Path) -> tuple[Town, Buildings]:
    """Return a ground with these buildings in place of any that it has, and the settings with an absolute path."""
    path, (needed_m, flown_m, _) = local_path(settings.path, folder, "buildings"), boxes_m(scenario)
    heights = _heights(scenario, settings, path, needed_m, flown_m)
    if not heights.elevation_m.any():
        raise InputError(str(path), "holds no building near the users", "Check its place, and buildings.crs.")
    found = settings.model_copy(update={"path": str(path.absolute())})
    return Town.on(ground, heights, settings.clearance_m, flown_m), found


def with_buildings(scenario: Scenario, folder: Path, earlier: Scenario | None) -> Scenario:
    """Return the scenario in its town. An `earlier` one that it was made from spares reading the file again."""
    assert scenario.buildings
    if scenario.positioning.assumed_height_error_m is None:
        cause = "is needed with [buildings], as the estimator looks for people in the streets at an assumed height"
        raise InputError(f"{scenario.source}: positioning.assumed_height_error_m", cause, "Set it, for example to 2.")
    if earlier and has_the_ground_for(earlier, scenario):
        town, settings = earlier.ground, scenario.buildings
    else:
        town, settings = town_on(scenario.ground, scenario, scenario.buildings, folder)
        for text in town.heights.notes:
            note(text)
    stations, notes = list(scenario.stations), scenario.notes
    x_m, y_m, z_m = positions_m(scenario.stations)
    roof_m = town.building_m(x_m, y_m)
    if buried := np.flatnonzero((roof_m > 0) & (z_m < roof_m + 1)).tolist():
        for mast in buried:
            stations[mast] = stations[mast].model_copy(update={"z_m": round(float(roof_m[mast]) + _OVER_THE_ROOF_M, 2)})
        names = shortened([stations[mast].id for mast in buried], 5)
        notes += (f"Stations that would be inside a building are put {_OVER_THE_ROOF_M:g} m over its roof: {names}.",)
        note(notes[-1])
    return scenario.model_copy(update={"buildings": settings, "stations": tuple(stations), "notes": notes}).on(town)


def with_zones_round_towers(scenario: Scenario) -> Scenario:
    """Return the scenario with a no-fly zone wherever a route would have to pass its highest to clear a building.

    Where a given UAV hovers, there is none: routes to it climb as high as they must.
    """
    town, zones = scenario.ground, [zone for zone in scenario.no_fly if zone.floor != TOO_HIGH]
    assert isinstance(town, Town)
    router = router_for(scenario.model_copy(update={"no_fly": ()}))
    is_high = town.heights.elevation_m > max(router.top_m() - router.over_roofs_m - town.clearance_m, 0)
    outlines = shapes(is_high.astype(np.uint8), is_high, transform=town.heights.transform)
    towers = shapely.simplify([shapely.geometry.shape(outline) for outline, _ in outlines], town.building_cell_m)
    closed = shapely.union_all(shapely.buffer(towers, town.reach_m, quad_segs=2))
    given = shapely.MultiPoint(positions_m(scenario.planner.fixed_uavs or ())[:2].T)
    for part in polygons_of(with_few_corners(closed, 3 * town.building_cell_m)):
        if not shapely.Polygon(part.exterior).dwithin(given, CLEARANCE_M):
            zones += [NoFlyZone(name=_NAME, polygon_m=corners_m(one), floor=TOO_HIGH) for one in without_holes(part)]
    return scenario.model_copy(update={"no_fly": tuple(zones)})
