"""This module chooses the router that suits a scenario."""

from dataclasses import dataclass, field
from functools import lru_cache

from scenarios.flight.routes import Router
from scenarios.schema.scenario import Scenario


@dataclass(frozen=True)
class _RouterKey:
    """This cache key holds a scenario, and is compared by all that its routes depend on."""

    scenario: Scenario = field(compare=False)
    routes_depend_on: tuple[object, ...]


@lru_cache(maxsize=2)
def _over_terrain(key: _RouterKey) -> Router:
    from scenarios.flight.terrain_routes import TerrainRouter
    from scenarios.terrain.raster_ground import RasterGround

    scenario = key.scenario
    assert scenario.terrain is not None
    assert isinstance(scenario.ground, RasterGround)
    return TerrainRouter(scenario, scenario.ground, scenario.terrain.clearance_m)


def router_for(scenario: Scenario) -> Router:
    """Return a scenario's router. Routes over terrain are slow to find, so all fleets of a scenario share them."""
    if scenario.ground.is_flat:
        return Router(scenario)
    airframe = scenario.fleet.model_copy(update={"size": None, "pads": 1, "chargers": None})
    return _over_terrain(
        _RouterKey(
            scenario,
            (scenario.ground, scenario.terrain, airframe, scenario.wind, scenario.no_fly, scenario.hover_box_m()),
        )
    )
