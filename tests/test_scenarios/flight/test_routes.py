"""The heights at which routes cross: the cruise floor, the ceiling, and the ground under a filled void."""

from itertools import islice

import numpy as np
import pytest

import ilacsim
from ilacsim.scenarios.loading.load import load_stored_scenario
from ilacsim.scenarios.model.flight.routes import router_for
from ilacsim.sim.fleet.conflicts import AlternativeRoutes
from tests.support import case
from tests.terrain import Reference, every_5_m, local_raster, on, rough

AN_AUTOPILOT = {"acceleration_mps2": 2.5, "vertical_acceleration_mps2": 1, "base_m": [50, 300]}


def crossings_m(scenario, height_m):
    """Points along the usual routes to a post and back, and along some others, but for those near either end."""
    router = router_for(scenario)
    base, post = router.on_ground(50, 300), (550, 300, router.on_ground(550, 300)[2] + height_m)
    routes = AlternativeRoutes(router)
    both = [*islice(routes.to_post(base, post, base), 12), *islice(routes.home(post, base), 12)]
    x_m, y_m, _ = points_m = np.concatenate([every_5_m(np.array(route), 1.0) for route in both]).T
    return points_m[:, (np.hypot(x_m - 50, y_m - 300) > 34) & (np.hypot(x_m - 550, y_m - 300) > 34)]


@pytest.mark.parametrize("height_m", [25, 60, 70, 120])
@pytest.mark.parametrize("relief_m", [0, 200])
def test_routes_cross_between_the_cruise_floor_and_the_ceiling(height_m, relief_m, tmp_path):
    path = local_raster(tmp_path / "t.tif", rough(3, relief_m))
    fleet = AN_AUTOPILOT | {"altitudes_m": [height_m], "cruise_floor_m": 60}
    x_m, y_m, elevation_m = crossings_m(case(fleet=fleet, **on(path, clearance_m=20) if relief_m else {}), height_m)
    heights_m = elevation_m - (Reference(path).at(x_m, y_m) if relief_m else 0)
    # Braking from 18 m/s at 2.5 m/s² takes 64.8 m, in which a leg that sinks at 5 m/s falls by 18 m.
    assert heights_m.min() >= 60 - 1e-3 and heights_m.max() <= 120 - (18 if relief_m else 0) - 2 + 1e-3


def test_the_papers_routes_have_no_floor():
    router = router_for(case(fleet={"altitudes_m": [25], "base_m": [50, 300]}))
    assert router.to_post((50, 300, 0), (550, 300, 25))[1] == (50, 300, 0.7 * 25)


def test_a_floor_without_room_under_the_ceiling_is_refused():
    with pytest.raises(ilacsim.InputError, match="cruise_floor_m is 60, and must be 10 m or more under ceiling_m"):
        case(fleet={"cruise_floor_m": 60, "ceiling_m": 60})


def test_over_a_filled_void_routes_clear_the_highest_ground_round_it(tmp_path):
    def with_a_void_beside_a_crag(x_m, y_m):
        crag_m = 100 + 50 * (np.hypot(x_m - 310, y_m - 350) < 5)
        return np.where((abs(x_m - 310) < 30) & (abs(y_m - 300) < 40), np.nan, crag_m)

    path = local_raster(tmp_path / "t.tif", with_a_void_beside_a_crag)
    scenario = case(**on(path), fleet={"base_m": [50, 300], "altitudes_m": [100]}, planner__grid_m=100)
    assert scenario.ground.elevation_m(310, 280) < 110, "links keep the interpolated ground"
    ilacsim.plan(scenario, out=tmp_path / "plan")
    for loaded in (scenario, load_stored_scenario(tmp_path / "plan" / "scenario.toml")):
        x_m, y_m, elevation_m = crossings_m(loaded, 40)
        assert elevation_m[(abs(x_m - 310) <= 20) & (abs(y_m - 300) <= 30)].min() >= 150 + 30
