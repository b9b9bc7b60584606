"""No exported flight or return comes near a building. Shapely measures that on the footprints themselves."""

import numpy as np
import pytest
import shapely

import ilacsim
from tests import autopilot
from tests.exports import World, exported, notes_of
from tests.support import examples, places
from tests.terrain import local_raster, rough
from tests.towns import among, random_town

pytestmark = pytest.mark.usefixtures("without_forecasts")


def least_distance_m(lines_m, footprints, roofs_m):
    """Of lines with east, north and elevation, at every half metre, from prisms."""
    legs_m = np.unique(np.concatenate([np.hstack([line_m[:-1], line_m[1:]]) for line_m in lines_m]).round(2), axis=0)
    counts = (2 * np.linalg.norm(legs_m[:, :3] - legs_m[:, 3:], axis=1)).astype(int) + 2
    points_m = np.concatenate([np.linspace(leg_m[:3], leg_m[3:], n) for leg_m, n in zip(legs_m, counts, strict=True)])
    points_m = np.unique(points_m.round(1), axis=0)
    points = shapely.points(points_m[:, :2])
    point, building = shapely.STRtree(footprints).query(points, "dwithin", 30)
    over_m = np.maximum(points_m[point, 2] - roofs_m[building], 0)
    return np.hypot(shapely.distance(points[point], footprints[building]), over_m).min()


@pytest.mark.parametrize("seed", range(1, examples(2) + 1))
@pytest.mark.long
def test_no_leg_and_no_return_comes_within_the_clearance_of_a_building(seed, tmp_path):
    rng = np.random.default_rng(seed)
    footprints, heights_m = random_town(rng)
    clearance_m = float(rng.choice([8, 15, 25]))
    keys = {"buildings__clearance_m": clearance_m, "fleet__altitudes_m": rng.choice([[40, 60], [50, 115]]).tolist()}
    keys |= {"fleet__battery_wh": 230, "duration_s": 500, "planner__grid_m": 50, "users__horizontal_rmse_m": 20}
    keys["planner__effort"] = 0.05
    if seed % 2 == 0:
        keys["terrain"] = {"path": str(local_raster(tmp_path / "hills.tif", rough(seed, 40), (-900, 1500)))}
    users_m = np.column_stack([rng.uniform(0, 600, 6), rng.uniform(0, 400, 6), np.full(6, 1.5)])
    scenario = among(tmp_path, footprints, heights_m, users_m, **keys)
    folder = exported(scenario, tmp_path)
    lines_m = []
    for flight in autopilot.fly_all(folder, scenario.origin):
        lines_m += [flight.track[:, 1:], *autopilot.failsafe_returns(folder, scenario.origin, flight, every_s=3.1)]
    roofs_m = heights_m + World(scenario, folder).ground_m(*shapely.get_coordinates(shapely.centroid(footprints)).T)
    assert clearance_m <= least_distance_m(lines_m, footprints, roofs_m) < clearance_m + 40
    assert f"keep {clearance_m:g} m from every building" in " ".join(notes_of(folder).split())


def street_to(folder, post_m, height_m=70, **keys):
    """Houses of 10 m line a street from the base, and a hotel stands across it."""
    houses = [shapely.box(x_m, y_m, x_m + 30, y_m + 20) for x_m in range(-60, 700, 40) for y_m in (-50, 30)]
    footprints, heights_m = [shapely.box(280, -25, 320, 25), *houses], [height_m] + [10] * len(houses)
    keys = {"fleet__base_m": [0, 0], "planner__fixed_uavs": places("uav", [post_m]), "area__x_m": [-99, 999]} | keys
    return among(folder, footprints, heights_m, [[600, 0, 1.5]], **keys)


def crossing_m(scenario, folder):
    (flight,) = autopilot.fly_all(exported(scenario, folder), scenario.origin)
    return flight.track[(flight.track[:, 1] > 100) & (flight.track[:, 1] < 500), 1:]


def test_a_hotel_is_crossed_above_its_roof_and_a_tower_is_gone_round(tmp_path):
    track_m = crossing_m(street_to(tmp_path, [600, 0, 80], height_m=60), tmp_path)
    assert np.abs(track_m[:, 1]).max() < 1 and track_m[np.abs(track_m[:, 0] - 300) < 35, 2].min() >= 75
    track_m = crossing_m(street_to(tmp_path, [600, 0, 80], height_m=130), tmp_path)
    assert np.abs(track_m[np.abs(track_m[:, 0] - 300) < 20, 1]).min() >= 40 and track_m[:, 2].max() <= 120


def test_the_cruise_floor_holds_only_where_heights_are_not_known(tmp_path):
    assert crossing_m(street_to(tmp_path, [600, 0, 50], height_m=10), tmp_path)[:, 2].max() < 60
    track_m = crossing_m(street_to(tmp_path, [600, 0, 50], height_m=0), tmp_path)
    assert track_m[np.abs(track_m[:, 0] - 300) < 20, 2].min() >= 60


def test_a_post_or_a_base_beside_a_building_is_refused(tmp_path):
    with pytest.raises(ilacsim.InputError, match=r"within buildings.clearance_m.* a height of 90 m"):
        street_to(tmp_path, [330, 0, 80])
    with pytest.raises(ilacsim.InputError, match=r"fleet.base_m: is too near a building"):
        street_to(tmp_path, [600, 0, 80], fleet__base_m=[0, 20])
