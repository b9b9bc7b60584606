"""This module puts a resolved scenario on its terrain: it reads the window that is needed, checks what that covers,
and moves groups ashore.
"""

import re
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.coordinates import LocalFrame, without_an_origin
from ilacsim.scenarios.errors import InputError, TooLargeError, note, notes
from ilacsim.scenarios.model.terrain.ground import Ground, detour_room_m
from ilacsim.scenarios.read.geography import to_lon_lat
from ilacsim.scenarios.read.text import relative_path
from ilacsim.scenarios.schema.places import PointM, Terrain
from ilacsim.scenarios.schema.scenario import Box, Scenario, positions_m

if TYPE_CHECKING:
    from pyproj import CRS

    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
    from ilacsim.scenarios.read.rasters import Raster


_RINGS, _BEARINGS = 24, 32
_FARTHEST_M = 100_000.0
_MOST_PROBES = 1000
_TILE_PROBES = 101
_REMEDY = "Add the neighbouring tiles to terrain.path, or shrink [area]."


def _with_groups_on_land(scenario: Scenario, ground: Ground, leeway_m: dict[str, float]) -> Scenario:
    """Move the groups on the sea or a void to land within their leeway. Return the same object if none moves."""
    users, user_m, moves_m = list(scenario.users), positions_m(scenario.users)[:2], []
    lowest_m = -np.inf if np.mean(ground.elevation_m(*user_m) <= 0) >= 0.5 else 0.0  # Then it is a polder.
    angle_rad, share = np.meshgrid(np.arange(_BEARINGS) * 2 * np.pi / _BEARINGS, np.linspace(0, 1, _RINGS + 1)[1:])
    steps = np.reshape([share * np.cos(angle_rad), share * np.sin(angle_rad)], (2, -1))

    def is_dry(points_m: Floats) -> Bools:
        return ground.is_known(*points_m) & (ground.elevation_m(*points_m) > lowest_m)

    for index in np.flatnonzero(~is_dry(user_m)).tolist():
        near_m = (user_m[:, [index]] + leeway_m.get(users[index].id, 0) * steps).round(3)
        if leeway_m.get(users[index].id) and (dry_m := near_m.T[is_dry(near_m)]).size:
            users[index] = users[index].model_copy(update={"x_m": float(dry_m[0, 0]), "y_m": float(dry_m[0, 1])})
            moves_m.append(np.linalg.norm(dry_m[0] - user_m[:, index]))
    if not moves_m:
        return scenario
    moved = f"{len(moves_m):,}, by up to {max(moves_m):,.0f} m"
    note(text := f"Places that fell on the sea or on unknown ground, and were moved to the nearest land: {moved}.")
    return scenario.model_copy(update={"users": tuple(users), "notes": (*scenario.notes, text)})


def _box_round_m(*points_m: Any) -> Floats:
    """Return the lower and the upper corner of some points, each argument having shape (points, 2)."""
    every_m = np.concatenate(points_m)
    return np.array([every_m.min(axis=0), every_m.max(axis=0)])


def _needed_places_m(scenario: Scenario) -> list[tuple[str, PointM]]:
    """Return the points that cannot do without known ground, each after the name that a refusal gives it."""
    places_m: list[Any] = [(f"user {user.id!r}", (user.x_m, user.y_m)) for user in scenario.users]
    for number, event in enumerate(scenario.events, start=1):
        places_m += [(f"a waypoint of {scenario.source_of(number)}", point_m) for point_m in event.waypoints_m or ()]
    if scenario.fleet.base_m and not scenario.base_is_guessed:
        places_m.append(("the base", scenario.fleet.base_m[:2]))
    return places_m


def _needed_areas_m(scenario: Scenario) -> dict[str, Any]:
    """Return the corners of each area that needs known ground. An automatic hover area makes do without."""
    x_m, y_m = scenario.hover_box_m()
    areas_m: dict[str, Any] = {f"the service area {area.name!r}": area.polygon_m for area in scenario.service_areas}
    for number, group in enumerate(scenario.random_users, start=1):
        areas_m[f"the area of random_users[{number}]"] = _corners_m((group.x_m or x_m, group.y_m or y_m))
    return areas_m if scenario.area_is_automatic else areas_m | {"the hover area": _corners_m(scenario.widest_box_m())}


def _corners_m(box_m: Box) -> list[PointM]:
    (west, east), (south, north) = box_m
    return [(west, south), (east, south), (east, north), (west, north)]


def boxes_m(scenario: Scenario) -> tuple[Floats, Floats, Floats]:
    """Return the box that is needed, one with room for detours, and one that holds the stations too."""
    places_m = [point_m for _, point_m in _needed_places_m(scenario)] + _corners_m(scenario.widest_box_m())
    needed_m, outward = _box_round_m(places_m, *_needed_areas_m(scenario).values()), np.array([[-1], [1]])
    zones_m = [_box_round_m(zone.polygon_m) for zone in scenario.no_fly if not zone.floor]
    in_the_way_m = [zone_m for zone_m in zones_m if (outward * zone_m > outward * needed_m[::-1]).all()]
    flown_m = _box_round_m(needed_m, *in_the_way_m) + outward * detour_room_m(needed_m)
    wanted_m = _box_round_m(flown_m, positions_m(scenario.stations)[:2].T)
    return needed_m, flown_m, np.clip(wanted_m, *(needed_m + outward * _FARTHEST_M))


def copernicus_tiles(scenario: Scenario) -> list[str]:
    """Return the addresses of the GLO-30 tiles that hold all the ground which a scenario on the Earth would read.

    A tile spans a degree each way, and is named after its south-west corner.
    """
    assert scenario.origin
    *_, wanted_m = boxes_m(scenario)
    lattice_m = np.meshgrid(*np.linspace(wanted_m[0], wanted_m[1], _TILE_PROBES).T)
    corners_deg = np.floor(LocalFrame(scenario.origin).to_degrees(*lattice_m)).reshape(2, -1)
    names = (
        f"Copernicus_DSM_COG_10_{'S' if lat < 0 else 'N'}{abs(lat):02}_00_{'W' if lon < 0 else 'E'}{abs(lon):03}_00_DEM"
        for lat, lon in np.unique(corners_deg, axis=1).T.astype(int).tolist()
    )
    return [f"https://copernicus-dem-30m.s3.amazonaws.com/{name}/{name}.tif" for name in names]


def missing_terrain(scenario: Scenario) -> InputError | None:
    """Return the refusal for a field scenario on the Earth that says nothing of its ground."""
    is_told = scenario.terrain and (scenario.terrain.path or scenario.terrain.flat)
    if is_told or scenario.profile != "field" or scenario.origin is None:
        return None
    advice = [
        "Download these free Copernicus tiles, and list the files in terrain.path. A tile of open sea does not exist.",
        *copernicus_tiles(scenario),
        "Only if the ground is really level, set terrain.flat = true instead.",
    ]
    cause = "is missing, so a hill could block the links and stand in a UAV's way"
    return InputError(f"{scenario.source}: terrain", cause, "\n  ".join(advice))


def local_path(written: str, folder: Path, table: str) -> Path:
    """Return the file that a table's `path` names, unless it is on a network."""
    if re.match(r"\w\w+://|[/\\]vsi|[/\\]{2}", written):
        raise InputError(f"{table}.path", f"{written!r} is on a network", "Download the file, and name the copy.")
    return relative_path(folder, written)


def local_crs_for(scenario: Scenario, tiles: list["Raster"]) -> "CRS | None":
    """Return the scenario's CRS, or None where its metres are the raster's own coordinates."""
    for tile in tiles:
        if (tile.crs is None) != (tiles[0].crs is None):
            raise InputError(tile.name, "only some of the tiles have a CRS", "Set terrain.crs.")
        is_in_metres = tile.crs and tile.crs.is_projected and tile.crs.axis_info[0].unit_conversion_factor == 1
        if tile.crs and not scenario.origin and (tile.crs != tiles[0].crs or not is_in_metres):
            raise without_an_origin(tile.name)
    return LocalFrame(scenario.origin).crs if scenario.origin and tiles[0].crs else None


def _miss(scenario: Scenario, tile: "Raster", users_m: Floats) -> InputError:
    """Return the refusal of a raster that lies somewhere else altogether."""
    middle, spelt = tile.transform @ (tile.shape[1] / 2, tile.shape[0] / 2), "x = {:,.7g}, y = {:,.7g}"
    advice = "Add [origin] with the lat_deg and lon_deg of x = y = 0."
    if not tile.crs:
        advice = f'It has no CRS. Set terrain.crs, such as "EPSG:25832". {"" if scenario.origin else advice}'.strip()
    elif scenario.origin:
        middle = to_lon_lat(np.array([middle]), tile.crs.to_wkt(), tile.name)[0, ::-1]
        users_m, spelt = LocalFrame(scenario.origin).to_degrees(*users_m), "latitude {:.3f}, longitude {:.3f}"
        advice = "Give the tile that holds them, or check terrain.crs."
    cause = f"misses the users: it lies round {spelt.format(*middle)}, and they at {spelt.format(*users_m)}"
    return InputError(tile.name, cause, advice)


def _read(scenario: Scenario, settings: Terrain, paths: list[Path]) -> "RasterGround":
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
    from ilacsim.scenarios.read.mosaic import crop_of
    from ilacsim.scenarios.read.rasters import open_rasters, take_as_elevations

    needed_m, _, wanted_m = boxes_m(scenario)
    with open_rasters(paths, settings.crs, "terrain.crs") as tiles:
        for tile in tiles:
            take_as_elevations(tile, settings.unit, "terrain")
        local_crs = local_crs_for(scenario, tiles)
        if (crop := crop_of(tiles, local_crs, needed_m, wanted_m)) is None:
            raise _miss(scenario, tiles[0], needed_m.mean(axis=0))
    if np.isnan(crop.elevation_m).all():
        raise InputError(str(paths[0]), "is one large void round the users: it holds no elevation there", _REMEDY)
    said = list(crop.notes)
    if crop.crs is None and scenario.origin and settings.crs != "local":
        said.append("The terrain has no CRS, and is taken to be in the scenario's own metres.")
    elif crop.crs and not scenario.origin:
        said.append("There is no [origin], so x_m and y_m are taken as the terrain's own coordinates.")
    ground = RasterGround(replace(crop, notes=tuple(dict.fromkeys(said))), local_crs)
    if not ground.fit_error_m < max(0.5, 0.02 * ground.cell_m):
        cause = "its grid is too bent over this area, as one in degrees is near a pole"
        raise InputError(str(paths[0]), cause, "Reproject it to a CRS in metres, with gdalwarp -t_srs.")
    return ground


def _probes_m(corners_m: Any, cell_m: float) -> Floats:
    """Return about one point in each cell of a polygon, and its corners, with shape (points, 2)."""
    low_m, high_m = _box_round_m(corners_m)
    counts = np.minimum((high_m - low_m) / cell_m + 2, _MOST_PROBES).astype(int)
    points_m = np.reshape(np.meshgrid(*map(np.linspace, low_m, high_m, counts)), (2, -1))
    return np.concatenate([points_m.T[shapely.intersects_xy(shapely.Polygon(corners_m), *points_m)], corners_m])


def _check_cover(scenario: Scenario, ground: "RasterGround", where: str) -> None:
    """Refuse a terrain that is not known under every place and area that needs it."""
    needs = _needed_places_m(scenario)
    for name, corners_m in _needed_areas_m(scenario).items():
        probes_m = _probes_m(corners_m, ground.cell_m)
        needs.append((f"a part of {name}", probes_m[ground.is_known(*probes_m.T).argmin()]))
    if not (is_known := ground.is_known(*np.reshape([point_m for _, point_m in needs], (-1, 2)).T)).all():
        name, (x_m, y_m) = needs[is_known.argmin()]
        place = f"{name}, at ({x_m:,.0f}, {y_m:,.0f}) m"
        if ground.is_in_crop(x_m, y_m):
            advice = "Give a void-filled model, add the missing tile, or shrink [area]."
            raise TooLargeError(where, f"has a large void, or no tile, under {place}", advice)
        raise TooLargeError(where, f"misses {place}", _REMEDY)


def _check_clearance(scenario: Scenario, clearance_m: float) -> None:
    fixed_m = [uav.z_m for uav in scenario.planner.fixed_uavs or ()]
    for key, heights_m in (("fleet.altitudes_m", scenario.fleet.altitudes_m), ("planner.fixed_uavs", fixed_m)):
        if heights_m and min(heights_m) < clearance_m:
            cause = f"a height of {min(heights_m):g} m is under terrain.clearance_m, which is {clearance_m:g} m"
            raise InputError(f"{scenario.source}: {key}", cause, "Raise the one, or lower the other.")


def has_the_ground_for(earlier: Scenario, scenario: Scenario) -> bool:
    """Tell whether an earlier scenario's ground is the one that would be read for this one."""
    keys = attrgetter("terrain", "buildings", "origin")
    if earlier.ground.is_flat or keys(earlier) != keys(scenario):
        return False
    return all((before == now).all() for before, now in zip(boxes_m(earlier), boxes_m(scenario), strict=True))


def on_terrain(
    scenario: Scenario, folder: Path, earlier: Scenario | None = None, leeway_m: dict[str, float] | None = None
) -> Scenario:
    """Return the scenario with its ground. An `earlier` one that it was made from spares reading the window again.

    Users with a leeway, which is by id, are moved ashore.
    """
    settings = scenario.terrain
    if settings is None or settings.path is None:
        return scenario
    _check_clearance(scenario, settings.clearance_m)
    if earlier and has_the_ground_for(earlier, scenario):
        return scenario.on(earlier.ground)
    paths = [local_path(written, folder, "terrain") for written in settings.path]
    ground = _read(scenario, settings, paths)
    if leeway_m and (ashore := _with_groups_on_land(scenario, ground, leeway_m)) is not scenario:
        return on_terrain(ashore, folder)
    _check_cover(scenario, ground, str(paths[0]) if len(paths) == 1 else f"{scenario.source}: terrain.path")
    scenario = scenario.changed(terrain={"path": tuple(str(path.absolute()) for path in paths)}).on(ground)
    for text in scenario.terrain_notes():
        notes.warning("%s", text)
    return scenario
