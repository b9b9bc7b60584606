"""This module checks a scenario's other worlds, and reads their terrain and buildings."""

from dataclasses import replace
from pathlib import Path

from ilacsim.scenarios.errors import InputError, quietly, within
from ilacsim.scenarios.loading.consistency import check_world
from ilacsim.scenarios.loading.random_users import with_random_users
from ilacsim.scenarios.loading.terrain_window import on_terrain
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.terrain.ground import Ground, buildings_file
from ilacsim.scenarios.schema.other_worlds import OtherWorld, other_worlds, with_other_worlds
from ilacsim.scenarios.schema.places import Terrain
from ilacsim.scenarios.schema.scenario import Scenario


def _read_terrain(terrain: Terrain, scenario: Scenario, folder: Path) -> tuple[Ground, Terrain | None]:
    """A mission's altitudes count from home, so the two grounds are made to meet at the base."""
    base_m = Airspace(scenario).base_m
    unread = terrain.model_copy(update={"clearance_m": 0.0})
    read = on_terrain(scenario.changed(terrain=unread, fleet={"base_m": base_m}, automatic=()), folder)
    ground = read.ground.raised_by(float(scenario.ground.elevation_m(*base_m) - read.ground.elevation_m(*base_m)))
    return ground, read.terrain


def _on_its_map(world: OtherWorld, scenario: Scenario, folder: Path) -> OtherWorld:
    ground, terrain, buildings = scenario.ground, world.terrain_for(scenario), world.buildings_for(scenario)
    if not (terrain or buildings):
        return world
    if terrain:
        ground, terrain = _read_terrain(terrain, scenario, folder)
    if settings := buildings or scenario.buildings:
        from ilacsim.scenarios.loading.town import town_on

        ground, settings = town_on(ground, scenario, settings, folder)
    return world.with_map(ground, terrain=terrain, buildings=buildings and settings)


def checked_world(world: OtherWorld, scenario: Scenario, folder: Path) -> OtherWorld:
    """Return the world with its ground, unless it does not fit the scenario."""
    world = _on_its_map(world, scenario, folder)
    applied = world.applied_to(with_random_users(scenario, lambda user, _: user.opt_d))  # No world changes an opt-D.
    with within(world.where), quietly():
        check_world(applied)
    return world


def with_other_worlds_checked(scenario: Scenario, folder: Path) -> Scenario:
    """A table without keys is no other world."""
    if not (scenario.actual or scenario.planner.also_in):
        return scenario
    actual, *also_in = (checked_world(world, scenario, folder) for world in other_worlds(scenario))
    for world in also_in:
        if not world.changes:
            raise InputError(world.where, "holds no key", 'Give what differs, such as radio.multipath = "EVA".')
    return with_other_worlds(scenario, actual if actual.changes else replace(actual, keys={}), *also_in)


def with_other_terrains_in(scenario: Scenario, folder: Path) -> Scenario:
    """Return the scenario with each other world's ground in a file of ours that is named after its contents."""
    worlds = other_worlds(scenario)
    for number, ground in scenario.other_grounds.items():
        path = str(folder / terrain_file(world := worlds[number]))
        terrain, buildings = world.terrain_for(scenario), world.buildings_for(scenario)
        terrain = terrain and terrain.model_copy(update={"path": (path,), "unit": None})
        worlds[number] = world.with_map(
            ground, terrain=terrain, buildings=buildings and buildings.stored_in(buildings_file(path))
        )
    return with_other_worlds(scenario, *worlds) if scenario.other_grounds else scenario


def terrain_file(world: OtherWorld) -> str:
    """Return the name of a world's terrain file in a result folder."""
    assert world.ground
    return f"terrain-{world.ground.digest[:12]}.tif"
