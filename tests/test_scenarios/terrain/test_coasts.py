"""An automatic area and base make do with the ground that is known."""

import numpy as np
import pytest

import ilacsim
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.loading.load import pinned
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.flight.routes import router_for
from tests.support import FAULTS, case, places
from tests.terrain import Reference, local_raster, on, rough


def coast(name, **keys):
    folder = FAULTS / "terrain" / name
    files = {"user_files": [{"path": str(folder / "people.csv"), "rate_bps": 50e3}]}
    return case(files, radio__shared=False, terrain={"path": folder / "dem.tif"}, planner__grid_m=40, **keys)


@pytest.mark.parametrize(("name", "users"), [("sea-nodata", 4), ("raster-edge", 3)])
@pytest.mark.long
def test_everyone_is_planned_for_from_the_known_ground(name, users, tmp_path):
    scenario = coast(name)
    plan = ilacsim.plan(scenario, out=tmp_path)
    assert (len(plan.users), plan.unserved) == (users, ()) and scenario.ground.is_known(*plan.uav_m.T[:2]).all()
    assert "No UAV hovers or flies there" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert ilacsim.load_scenario(tmp_path / "scenario.toml").area == pinned(scenario).area
    with pytest.raises(ilacsim.InputError, match="a part of the hover area"):
        ilacsim.load_scenario(tmp_path / "scenario.toml", {"area.x_m": pinned(scenario).area.x_m})


@pytest.mark.long
def test_a_guessed_base_is_on_land_and_the_missions_warn_of_it(tmp_path):
    scenario = coast("base-in-bay")
    file = Reference(FAULTS / "terrain" / "base-in-bay" / "dem.tif", LocalFrame(scenario.origin).crs)
    assert file.at(*np.mean(scenario.hover_box_m(), axis=1)) == 0 < file.at(*Airspace(scenario).base_m)
    ilacsim.plan(scenario, out=tmp_path / "guessed")
    given = ilacsim.load_scenario(scenario, {"fleet.base_deg": [10.0244, 20.0167]})
    ilacsim.plan(given, out=tmp_path / "given")
    for name in ("guessed", "given"):
        notes = (
            ilacsim.export(tmp_path / name, "wpl", accept=["endless-battery"])[0].parent / "read-before-flying.txt"
        ).read_text(encoding="utf-8")
        assert ("The base is a guess" in notes) == (name == "guessed") and "people.csv: 4 rows read" in notes


def test_a_level_plain_is_not_taken_for_water(tmp_path):
    path = local_raster(tmp_path / "t.tif", lambda x_m, _: np.maximum(x_m - 590, 0))
    assert Airspace(case(**on(path))).base_m == (300, 300)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_every_candidate_on_a_ragged_coast_has_a_route(seed, tmp_path):
    def coast_m(x_m, y_m):
        elevation_m = rough(seed, 100, smoothness=5)(x_m, y_m)
        return np.where(elevation_m < np.median(elevation_m), np.nan, elevation_m)

    path = local_raster(tmp_path / "t.tif", coast_m, nodata=np.nan)
    points_m = np.random.default_rng(seed).uniform(-500, 1100, (2, 30))
    points_m = points_m[:, np.isfinite(Reference(path).at(*points_m))]
    users = places("u", [(x_m, y_m, 1.5) for x_m, y_m in points_m.T], rate_bps=1e5)
    scenario = case({"users": users}, **on(path), planner__grid_m=130)
    router, candidate_m = router_for(scenario), candidate_positions_m(scenario)
    assert candidate_m.shape[1] > 5
    for post, spot in zip(map(tuple, candidate_m.T.tolist()), router.parking_spots(3) * 999, strict=False):
        route_m = np.array(router.to_post(spot, post) + router.home(post, spot))
        assert scenario.ground.is_known(*route_m.T[:2]).all()
