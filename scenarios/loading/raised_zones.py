"""This module finds where the zones that begin above the ground are low enough to be in a UAV's way."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import shapely

from ilacsim.scenarios.errors import note, shortened
from ilacsim.scenarios.model.flight.airspace import simple_polygon
from ilacsim.scenarios.read.zone_shapes import corners_m, grown, highest_flight_m, without_holes
from ilacsim.scenarios.schema.places import NoFlyZone, RaisedZone
from ilacsim.scenarios.schema.scenario import Scenario

if TYPE_CHECKING:
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround

_BLOCKS_ACROSS = 200
_MOST_CORNERS = 300
_IN_FORCE = "Zones with a floor that are kept clear of wherever a UAV {:g} m above the ground would enter them"
_ABOVE_EVERY_FLIGHT = "Zones that begin above every flight, at most {:g} m above the ground, and do not apply"


def _high_blocks(ground: "RasterGround", bounds_m: tuple[float, ...], elevation_m: float) -> Iterator[Any]:
    """Yield squares that hold all the ground above an elevation. Each cell is looked at, a row of squares at a time."""
    west_m, south_m, east_m, north_m = bounds_m
    cells = int(max(east_m - west_m, north_m - south_m) / ground.cell_m / _BLOCKS_ACROSS) + 1
    side_m, within_m = cells * ground.cell_m, ground.cell_m * (np.arange(cells) + 0.5)
    lefts_m = np.arange(west_m, east_m, side_m)
    for bottom_m in np.arange(south_m, north_m, side_m):
        x_m, y_m = np.broadcast_arrays((lefts_m[:, None] + within_m)[:, :, None], bottom_m + within_m)
        ground_m, slope = ground.elevation_and_slope(x_m.flatten(), y_m.flatten())
        is_high = (ground_m + slope * ground.cell_m >= elevation_m).reshape(len(lefts_m), -1).any(axis=1)
        yield from shapely.box(lefts_m[is_high], bottom_m, lefts_m[is_high] + side_m, bottom_m + side_m).tolist()


def _over_high_ground(outline: Any, ground: "RasterGround", elevation_m: float) -> Any:
    """Return the part of an outline over high ground. No route leaves the ground that was read."""
    known = outline.intersection(shapely.box(*np.ravel(ground.box_m)))
    if not known.area:
        return shapely.Polygon()
    high = shapely.union_all(list(_high_blocks(ground, known.bounds, elevation_m)))
    return outline.intersection(with_few_corners(high, ground.cell_m))


def with_few_corners(shape: Any, step_m: float) -> Any:
    """Return a shape grown by a step or more, until it has so few corners that routes round it are quick to find."""
    while shapely.get_num_coordinates(coarse := grown(shape, step_m)) > _MOST_CORNERS:
        step_m *= 2
    return coarse


def _in_force(zone: RaisedZone, scenario: Scenario) -> Any:
    outline = simple_polygon(zone.polygon_m, f"raised_zones, {zone.name!r}")
    if zone.above == "ground":
        return outline if zone.floor_m <= highest_flight_m(scenario) else shapely.Polygon()
    if not scenario.has_terrain:
        return outline
    return _over_high_ground(outline, cast("RasterGround", scenario.ground), zone.floor_m - highest_flight_m(scenario))


def _floor_text(zone: RaisedZone, scenario: Scenario) -> str:
    text = f"{zone.floor_m:,.0f} m above the {zone.above}"
    may_apply = zone.above == "sea" and not scenario.has_terrain
    return f"{text}, and without [terrain] the ground may be that high" if may_apply else text


def with_raised_zones_in_force(scenario: Scenario) -> Scenario:
    """Return the scenario with a no-fly zone wherever its highest flight would enter a raised zone, and note which."""
    zones, applies = [zone for zone in scenario.no_fly if not zone.floor], dict[str, bool]()
    for zone in scenario.raised_zones:
        floor, pieces = _floor_text(zone, scenario), without_holes(_in_force(zone, scenario))
        own = [NoFlyZone(name=zone.name, polygon_m=corners_m(one), floor=floor) for one in pieces if one.area > 1e-3]
        label = f"{zone.name!r} (from {floor})"
        zones, applies[label] = zones + own, bool(own) or applies.get(label, False)
    for is_in_force, words in ((True, _IN_FORCE), (False, _ABOVE_EVERY_FLIGHT)):
        if labels := [label for label in applies if applies[label] == is_in_force]:
            note(f"{words.format(highest_flight_m(scenario))}: {shortened(labels, 5)}.")
    return scenario.model_copy(update={"no_fly": tuple(zones)})
