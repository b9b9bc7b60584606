"""This module puts a resolved scenario on its terrain: it reads the window that is needed, checks what that covers,
and moves groups ashore.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ilacsim.scenarios import bundled
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.coordinates import LocalFrame, without_an_origin
from ilacsim.scenarios.errors import InputError, TooLargeError, note, notes
from ilacsim.scenarios.model.terrain.ground import Ground, detour_room_m
from ilacsim.scenarios.read.text import relative_path
from ilacsim.scenarios.schema.places import Terrain
from ilacsim.scenarios.schema.scenario import Box, Scenario, positions_m

if TYPE_CHECKING:
    from pyproj import CRS

    from ilacsim.scenarios.model.terrain.crop import Crop
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
    from ilacsim.scenarios.read.rasters import Raster


_RINGS, _BEARINGS = 24, 32


def _is_dry(ground: Ground, points_m: Floats, lowest_m: float) -> Bools:
    return np.asarray(ground.is_known(*points_m) & (ground.elevation_m(*points_m) > lowest_m))


def _nearest_dry_m(ground: Ground, point_m: Floats, leeway_m: float, lowest_m: float) -> Floats | None:
    angle_rad = np.arange(_BEARINGS) * 2 * np.pi / _BEARINGS
    radius_m = np.linspace(0, leeway_m, _RINGS + 1)[1:, None]
    steps_m = np.array([radius_m * np.cos(angle_rad), radius_m * np.sin(angle_rad)]).reshape(2, -1)
    points_m = (point_m[:, None] + steps_m).round(3)
    is_dry = _is_dry(ground, points_m, lowest_m)
    return points_m[:, is_dry.argmax()] if is_dry.any() else None


def with_groups_on_land(scenario: Scenario, ground: Ground, leeway_m: dict[str, float]) -> Scenario:
    """Move the groups on the sea or a void to land within their leeway. Return the same object if none moves."""
    users, user_m = list(scenario.users), positions_m(scenario.users)[:2]
    is_a_polder = np.mean(ground.elevation_m(*user_m) <= 0) >= 0.5
    lowest_m = -np.inf if is_a_polder else 0.0
    moves_m = []
    for place in np.flatnonzero(~_is_dry(ground, user_m, lowest_m)).tolist():
        reach_m = leeway_m.get(users[place].id)
        dry_m = _nearest_dry_m(ground, user_m[:, place], reach_m, lowest_m) if reach_m else None
        if dry_m is not None:
            users[place] = users[place].model_copy(update={"x_m": float(dry_m[0]), "y_m": float(dry_m[1])})
            moves_m.append(float(np.linalg.norm(dry_m - user_m[:, place])))
    if not moves_m:
        return scenario
    text = (
        f"Places that fell on the sea or on unknown ground, and were moved to the nearest land: {len(moves_m):,}, "
        f"by up to {max(moves_m):,.0f} m."
    )
    note(text)
    return scenario.model_copy(update={"users": tuple(users), "notes": (*scenario.notes, text)})


_FARTHEST_M = 100_000.0
_MOST_PROBES = 1000
_TILE_PROBES = 101
_BUNDLED = "bundled:"
"""This prefix names a file that comes with ilacsim, so that a printed scenario runs wherever it is saved."""
_REMEDY = "Add the neighbouring tiles to terrain.path, or shrink [area]."


def _box_round_m(*points_m: Floats) -> Floats:
    """Return the lower and the upper corner of some (2, points) arrays."""
    every_m = np.concatenate(points_m, axis=1)
    return np.array([every_m.min(axis=1), every_m.max(axis=1)])


def _needed_places_m(scenario: Scenario) -> dict[str, Floats]:
    """Return the points that cannot do without known ground, by the name that a refusal gives it."""
    places_m = {f"user {user.id!r}": np.array([[user.x_m], [user.y_m]], float) for user in scenario.users}
    for number, event in enumerate(scenario.events, start=1):
        if event.waypoints_m:
            places_m[f"a waypoint of events[{number}]"] = np.array(event.waypoints_m).T
    if scenario.fleet.base_m and not scenario.base_is_guessed:
        places_m["the base"] = np.array([scenario.fleet.base_m[:2]]).T
    return places_m


def _needed_areas_m(scenario: Scenario) -> dict[str, Floats]:
    """Return the corners of each area that needs known ground. An automatic hover area makes do without."""
    x_m, y_m = scenario.hover_box_m()
    areas_m = {
        f"the area of random_users[{number}]": _corners_m((group.x_m or x_m, group.y_m or y_m))
        for number, group in enumerate(scenario.random_users, start=1)
    }
    areas_m |= {f"the service area {area.name!r}": np.array(area.polygon_m) for area in scenario.service_areas}
    return areas_m if scenario.area_is_automatic else areas_m | {"the hover area": _corners_m(scenario.widest_box_m())}


def _corners_m(box_m: Box) -> Floats:
    (west, east), (south, north) = box_m
    return np.array([(west, south), (east, south), (east, north), (west, north)])


def _boxes_m(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return the box that is needed, and the one that is wanted, with room for detours, and the stations."""
    areas_m = (corners_m.T for corners_m in _needed_areas_m(scenario).values())
    needed_m = _box_round_m(*_needed_places_m(scenario).values(), *areas_m, np.array(scenario.widest_box_m()))
    outward = np.array([[-1], [1]])
    zones_m = [_box_round_m(np.array(zone.polygon_m).T) for zone in scenario.no_fly if not zone.floor]
    in_the_way_m = [zone_m.T for zone_m in zones_m if (outward * zone_m > outward * needed_m[::-1]).all()]
    flown_m = _box_round_m(needed_m.T, *in_the_way_m) + outward * detour_room_m(needed_m)
    wanted_m = _box_round_m(flown_m.T, positions_m(scenario.stations)[:2])
    return needed_m, np.clip(wanted_m, *(needed_m + outward * _FARTHEST_M))


def copernicus_tiles(scenario: Scenario) -> list[str]:
    """Return the addresses of the GLO-30 tiles that hold all the ground which a scenario on the Earth would read.

    A tile spans a degree each way, and is named after its south-west corner.
    """
    assert scenario.origin
    _, wanted_m = _boxes_m(scenario)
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


def _paths(written_paths: tuple[str, ...], folder: Path) -> list[Path]:
    for written in written_paths:
        if re.match(r"\w\w+://|[/\\]vsi|[/\\]{2}", written):
            raise InputError("terrain.path", f"{written!r} is on a network", "Download the file, and name the copy.")
    own = Path(bundled.__file__).parent
    return [
        own / Path(written.removeprefix(_BUNDLED)).name
        if written.startswith(_BUNDLED)
        else relative_path(folder, written)
        for written in written_paths
    ]


def _local_crs(scenario: Scenario, tiles: list["Raster"]) -> "CRS | None":
    """Return the scenario's CRS, or None where its metres are the raster's own coordinates."""
    for tile in tiles:
        if (tile.crs is None) != (tiles[0].crs is None):
            raise InputError(tile.name, "only some of the tiles have a CRS", "Set terrain.crs.")
        if tile.crs and not scenario.origin and (tile.crs != tiles[0].crs or not _is_in_metres(tile.crs)):
            raise without_an_origin(tile.name)
    return LocalFrame(scenario.origin).crs if scenario.origin and tiles[0].crs else None


def _is_in_metres(crs: "CRS") -> bool:
    return crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1


def _miss(scenario: Scenario, tile: "Raster", needed_m: Floats) -> InputError:
    """Return the refusal of a raster that lies somewhere else altogether."""
    from ilacsim.scenarios.model.terrain.crop import Placing

    rows, columns = tile.shape
    middle = np.array(tile.transform @ (columns / 2, rows / 2))
    where = "x = {:,.7g}, y = {:,.7g}".format(*middle)
    if scenario.origin and tile.crs:
        frame = LocalFrame(scenario.origin)
        raster_deg = frame.to_degrees(*Placing(frame.crs, tile.crs).to_local_m(middle))
        cause = "lies round latitude {:.3f}, longitude {:.3f}, and the users at {:.3f}, {:.3f}"
        cause = cause.format(*raster_deg, *frame.to_degrees(*needed_m.mean(axis=0)))
        return InputError(
            tile.name, f"misses the users: it {cause}", "Give the tile that holds them, or check terrain.crs."
        )
    cause = f"misses the users: it lies round {where}, and they at " + "x = {:,.0f}, y = {:,.0f} m".format(
        *needed_m.mean(axis=0)
    )
    if tile.crs:
        return InputError(tile.name, cause, "Add [origin] with the lat_deg and lon_deg of x = y = 0.")
    advice = 'Set terrain.crs, such as "EPSG:25832"' + ("." if scenario.origin else ", and add [origin].")
    return InputError(tile.name, f"has no CRS, and taken as the scenario's metres it {cause}", advice)


def _notes_on_the_frame(scenario: Scenario, settings: Terrain, crop: "Crop") -> Iterator[str]:
    if crop.crs is None and scenario.origin and settings.crs != "local":
        yield "The terrain has no CRS, and is taken to be in the scenario's own metres."
    elif crop.crs and not scenario.origin:
        yield "There is no [origin], so x_m and y_m are taken as the terrain's own coordinates."


def _read(scenario: Scenario, settings: Terrain, paths: list[Path]) -> "RasterGround":
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
    from ilacsim.scenarios.read.mosaic import crop_of
    from ilacsim.scenarios.read.rasters import open_rasters, take_as_elevations

    needed_m, wanted_m = _boxes_m(scenario)
    with open_rasters(paths, settings.crs, "terrain.crs") as tiles:
        for tile in tiles:
            take_as_elevations(tile, settings)
        local_crs = _local_crs(scenario, tiles)
        crop = crop_of(tiles, local_crs, needed_m, wanted_m)
        if crop is None:
            raise _miss(scenario, tiles[0], needed_m)
    if np.isnan(crop.elevation_m).all():
        raise InputError(str(paths[0]), "is one large void round the users: it holds no elevation there", _REMEDY)
    crop = replace(crop, notes=tuple(dict.fromkeys([*crop.notes, *_notes_on_the_frame(scenario, settings, crop)])))
    ground = RasterGround(crop, local_crs)
    if not ground.fit_error_m < max(0.5, 0.02 * ground.cell_m):
        cause = "its grid is too bent over this area, as one in degrees is near a pole"
        raise InputError(str(paths[0]), cause, "Reproject it to a CRS in metres, with gdalwarp -t_srs.")
    return ground


def _check_cover(scenario: Scenario, ground: "RasterGround", where: str) -> None:
    places_m = _needed_places_m(scenario)
    all_known = ground.is_known(*np.concatenate([np.zeros((2, 0)), *places_m.values()], axis=1)).all()
    if not all_known:
        for name, points_m in places_m.items():
            _refuse_unknown(ground, name, points_m, where)
    for name, corners_m in _needed_areas_m(scenario).items():
        _refuse_unknown(ground, f"a part of {name}", _probes_m(corners_m, ground.cell_m), where)


def _probes_m(corners_m: Floats, cell_m: float) -> Floats:
    """Return about one point in each cell of a polygon, and its corners, with shape (2, points)."""
    import shapely

    box_m = _box_round_m(corners_m.T)
    counts = np.minimum(np.ptp(box_m, axis=0) / cell_m + 2, _MOST_PROBES).astype(int)
    axes_m = (np.linspace(low_m, high_m, count) for (low_m, high_m), count in zip(box_m.T, counts, strict=True))
    x_m, y_m = np.reshape(np.meshgrid(*axes_m), (2, -1))
    inside = shapely.intersects_xy(shapely.Polygon(corners_m), x_m, y_m)
    return np.concatenate([[x_m[inside], y_m[inside]], corners_m.T], axis=1)


def _refuse_unknown(ground: "RasterGround", name: str, points_m: Floats, where: str) -> None:
    if (unknown_m := points_m.T[~ground.is_known(*points_m)]).size:
        x_m, y_m = unknown_m[0]
        place = f"{name}, at ({x_m:,.0f}, {y_m:,.0f}) m"
        if ground.is_in_crop(x_m, y_m):
            advice = "Give a void-filled model, add the missing tile, or shrink [area]."
            raise TooLargeError(where, f"has a large void, or no tile, under {place}", advice)
        raise TooLargeError(where, f"misses {place}", _REMEDY)


def _check_clearance(scenario: Scenario, settings: Terrain) -> None:
    fixed = scenario.planner.fixed_uavs or ()
    for key, heights_m in (
        ("fleet.altitudes_m", scenario.fleet.altitudes_m),
        ("planner.fixed_uavs", [uav.z_m for uav in fixed]),
    ):
        if heights_m and min(heights_m) < settings.clearance_m:
            cause = (
                f"a height of {min(heights_m):g} m is under terrain.clearance_m, which is {settings.clearance_m:g} m"
            )
            raise InputError(f"{scenario.source}: {key}", cause, "Raise the one, or lower the other.")


def _has_the_ground_for(earlier: Scenario, scenario: Scenario) -> bool:
    if earlier.ground.is_flat or (earlier.terrain, earlier.origin) != (scenario.terrain, scenario.origin):
        return False
    return all((before == now).all() for before, now in zip(_boxes_m(earlier), _boxes_m(scenario), strict=True))


def on_terrain(
    scenario: Scenario, folder: Path, earlier: Scenario | None = None, leeway_m: dict[str, float] | None = None
) -> Scenario:
    """Return the scenario with its ground. An `earlier` one that it was made from spares reading the window again.

    Users with a leeway, which is by id, are moved ashore.
    """
    settings = scenario.terrain
    if settings is None or settings.path is None:
        return scenario
    _check_clearance(scenario, settings)
    if earlier and _has_the_ground_for(earlier, scenario):
        return scenario.on(earlier.ground)
    paths = _paths(settings.path, folder)
    ground = _read(scenario, settings, paths)
    if leeway_m and (ashore := with_groups_on_land(scenario, ground, leeway_m)) is not scenario:
        return on_terrain(ashore, folder)
    _check_cover(scenario, ground, str(paths[0]) if len(paths) == 1 else f"{scenario.source}: terrain.path")
    found = settings.model_copy(update={"path": tuple(str(path.absolute()) for path in paths)})
    scenario = scenario.model_copy(update={"terrain": found}).on(ground)
    for text in scenario.terrain_notes():
        notes.warning("%s", text)
    return scenario
