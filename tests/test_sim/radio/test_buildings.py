"""Links and fixes among buildings, against closed forms and against a ray tracer's links in Munich."""

import math

import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import affinity

import ilacsim
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.sim.positioning.fixes import inside_95_ellipse
from ilacsim.sim.radio.channel import Channel
from tests.support import LIGHT_MPS, case, places, public_data
from tests.towns import among, random_town

SLAB, BEHIND = shapely.box(20.2, -200, 39.8, 200), shapely.box(-39.8, -200, -20.2, 200)


def beyond_free_space_db(scenario, user_m, uav_m):
    found = ilacsim.evaluate(scenario, [uav_m], [user_m])
    free_space_db = 20 * math.log10(4 * math.pi * math.dist(user_m, uav_m) * scenario.radio.carrier_hz / LIGHT_MPS)
    return found.path_loss_db.item() - free_space_db, found.in_sight.item()


def test_a_roof_hides_what_is_under_its_edge_with_the_loss_of_a_knife_edge(tmp_path):
    scenario, user_m = among(tmp_path, [SLAB], [21.5], [[0, 0, 1.5]]), (0, 0, 1.5)
    # The edge is 20 m up and 20 m away, so a UAV that is 100 m up is seen from within 100 m.
    assert beyond_free_space_db(scenario, user_m, (95, 0, 101.5)) == (pytest.approx(0, abs=0.01), 1)
    assert beyond_free_space_db(scenario, user_m, (110, 0, 101.5))[1] == 0
    near_m, far_m = math.hypot(20, 20), math.hypot(280, 80)
    angle_rad = math.atan2(20, 20) - math.atan2(80, 280)
    nu = angle_rad * math.sqrt(2 * scenario.radio.carrier_hz / LIGHT_MPS / (1 / near_m + 1 / far_m))
    loss_db, _ = beyond_free_space_db(scenario, user_m, (300, 0, 101.5))
    assert loss_db == pytest.approx(20 * math.log10(math.sqrt(2) * math.pi * nu), abs=0.7)


@pytest.mark.parametrize(
    ("uav_x_m", "wall_m", "is_reflected"), [(250, 21.5, True), (350, 21.5, False), (250, 6, False)]
)
def test_the_wall_behind_reflects_if_the_users_image_sees_the_uav(uav_x_m, wall_m, is_reflected, tmp_path):
    """The image is 60 m from the edge and 20 m under it, so it sees 100 m up at 260 m, by the wall at 8 m."""
    scenario = among(tmp_path, [SLAB, BEHIND], [21.5, wall_m], [[0, 0, 1.5]])
    loss_db, in_sight = beyond_free_space_db(scenario, (0, 0, 1.5), (uav_x_m, 0, 101.5))
    assert not in_sight and (loss_db == pytest.approx(6, abs=0.01) if is_reflected else loss_db > 25)


@pytest.mark.parametrize("indoor", ["no", "light"])
def test_someone_in_a_footprint_is_behind_its_walls_once(indoor, tmp_path):
    users_m = [[30, y_m, 1.5] for y_m in np.linspace(-190, 190, 400)]
    keys = {"users__indoor": indoor, "radio__air_shadowing_db": 0, "radio__ground_model": "uma"}
    scenario = among(tmp_path, [SLAB], [21.5], users_m, **keys)
    carrier_ghz = scenario.radio.carrier_hz / 1e9
    passing = 0.3 * 10 ** (-0.2 - 0.02 * carrier_ghz) + 0.7 * 10 ** (-0.5 - 0.4 * carrier_ghz)
    wall_db = 5 - 10 * math.log10(passing) + 0.5 * 25 / 3  # TR 38.901, table 7.4.3-2.
    assert beyond_free_space_db(scenario, (30, 0, 1.5), (200, 0, 100))[0] == pytest.approx(wall_db, abs=0.01)
    assert beyond_free_space_db(scenario, (30, 0, 23), (200, 0, 100))[0] == pytest.approx(0, abs=0.01)
    channel, user_m, uav_m = Channel(scenario), np.transpose(users_m)[:, None], np.reshape([600, 0, 100], (3, 1, 1))
    drawn = channel.shadowed_air(user_m, uav_m, uav_m, channel.wall_gain).gain
    drawn_db = 10 * np.log10(LinkModel(scenario.radio).air(user_m, uav_m).path_gain / drawn)
    assert (drawn_db.mean(), drawn_db.std()) == pytest.approx((wall_db, math.hypot(4.4, 12.5 / 18**0.5)), abs=0.8)


def test_a_mast_in_a_footprint_stands_on_its_roof(tmp_path):
    scenario = among(tmp_path, [SLAB], [40], [[0, 0, 1.5]], stations=places("bs", [[30, 0, 30], [90, 0, 30]]))
    assert [mast.z_m for mast in scenario.stations] == [43, 30] and "bs1" in scenario.notes[-1]


RING_M = [[300 + 330 * math.cos(turn), 200 + 260 * math.sin(turn), 110] for turn in np.arange(6) * math.tau / 6]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Half the people of this town are in its streets, and the others wherever they fell."""
    rng, folder = np.random.default_rng(5), tmp_path_factory.mktemp("town")
    footprints, heights_m = random_town(rng)
    users_m = np.column_stack([rng.uniform(30, 570, 150), rng.uniform(30, 370, 150), np.full(150, 1.5)])
    keys = {"planner__fixed_uavs": places("uav", RING_M), "positioning__period_s": 20.48, "duration_s": 400}
    keys |= {"users__horizontal_rmse_m": 20, "area__x_m": [-50, 650], "area__y_m": [-50, 450]}
    return among(folder, footprints, np.minimum(heights_m, 45), users_m, **keys)


@pytest.fixture(scope="module")
def flown(town):
    return ilacsim.simulate(town)


def errors_m(run):
    fixes = run.fixes[run.fixes.settled]
    return np.hypot(fixes.x_m - fixes.true_x_m, fixes.y_m - fixes.true_y_m).fillna(np.inf)


def test_the_map_makes_fixes_better_and_their_stated_errors_hold(town, flown):
    validation = ilacsim.validate(flown)
    assert [check.name for check in validation.checks if check.verdict == "fail"] == []
    assert validation.check("stated_coverage").measured > 0.88 and validation.check("track_coverage").measured > 0.88
    unmapped = ilacsim.simulate(
        case(town, buildings=None, actual={"buildings": {"path": town.buildings.path, "crs": "local"}})
    )
    same = ["time_s", "user", "anchor", "snr_db"]
    assert len(flown.toas[same].merge(unmapped.toas[same])) > 0.5 * len(flown.toas), "the world is the same"
    assert errors_m(flown).quantile(0.75) < 0.7 * errors_m(unmapped).quantile(0.75)


@pytest.fixture(scope="module")
def munich():
    folder = public_data("munich")
    links = pd.read_csv(folder / "links.csv").query("anchor != 'mast'")
    user_m, uav_m = links[["x_m", "y_m", "z_m"]][:300], links[["anchor_x_m", "anchor_y_m", "anchor_z_m"]][::300]
    buildings = {"path": str(folder / "heights.tif"), "crs": "local"}
    scenario = case({"users": places("u", user_m), "buildings": buildings, "radio": {"carrier_hz": 2.1e9}})
    by_link = {name: column.to_numpy().reshape(5, 300).T for name, column in links.items()}
    return scenario, user_m.to_numpy(), uav_m.to_numpy(float), by_link


def test_links_agree_with_a_ray_tracer_in_munich(munich):
    scenario, user_m, uav_m, traced = munich
    found = ilacsim.evaluate(scenario, uav_m)
    assert np.mean(found.in_sight == traced["los"]) > 0.97
    assert (np.nanmedian(np.abs(found.path_loss_db - traced["path_loss_db"]), axis=0) < 6).all()
    ends_m = user_m.T[:, None, :, None], uav_m.T[:, None, None]
    drawn = Channel(scenario).shadowed_air(*ends_m, ends_m[1], 1.0)
    late_m = (drawn.late.median_m + LIGHT_MPS * drawn.extra_delay_s)[drawn.los_probability == 0]
    ratios = np.percentile(late_m, [50, 90]) / np.nanpercentile(
        traced["first_path_excess_m"][traced["los"] == 0], [50, 90]
    )
    assert (np.abs(np.log(ratios)) < math.log(1.5)).all()


def test_traced_ranges_give_fixes_within_20_m_and_the_stated_ellipse_holds(munich):
    scenario, user_m, uav_m, traced = munich
    rng = np.random.default_rng(1)
    range_m = (
        np.linalg.norm(user_m[:, None] - uav_m, axis=2) + traced["first_path_excess_m"] + rng.normal(500, 3, (300, 5))
    )
    range_m[~(traced["path_loss_db"] < 130)] = np.nan
    prior_m = user_m[:, :2] + rng.normal(0, 30, (300, 2))
    fixes = ilacsim.solve_tdoa(uav_m, range_m, 9.0, prior_m=prior_m, prior_error_m=30, ground=scenario.ground)
    error_m = (fixes.position_m - user_m).T[:2]
    assert np.mean(np.hypot(*error_m) < 20) >= 0.75
    assert np.mean(inside_95_ellipse(*error_m, *map(fixes.column, ("xx", "xy", "yy")))) >= 0.85


def test_promises_among_buildings_are_kept_and_are_not_empty(town, flown):
    fixes = flown.fixes[flown.fixes.settled]
    rmse_m = (errors_m(flown) ** 2).groupby(fixes.user, observed=True).mean() ** 0.5
    promised = ~rmse_m.index.isin([miss.user for miss in flown.plan.unserved])
    assert promised.mean() > 0.25 and (rmse_m[promised] < 20).mean() >= 0.9
    assert not ilacsim.evaluate(case(town, users__horizontal_rmse_m=None, users__vertical_rmse_m=1.9), RING_M).met.any()


def test_people_on_roofs_are_found_there(tmp_path):
    footprints, heights_m = random_town(np.random.default_rng(7))
    heights_m = np.minimum(heights_m, 40)
    users_m = np.column_stack([shapely.get_coordinates(shapely.point_on_surface(footprints)), heights_m + 1.5])[::3]
    keys = {"planner__fixed_uavs": places("uav", RING_M), "positioning__period_s": 20.48, "duration_s": 300}
    run = ilacsim.simulate(among(tmp_path, footprints, heights_m, users_m, users__horizontal_rmse_m=20, **keys))
    fixes = run.fixes[run.fixes.settled]
    assert errors_m(run).quantile(0.8) < 10 and (fixes.z_m - fixes.true_z_m).abs().median() < 2


def test_a_uav_is_put_where_it_looks_down_the_street(tmp_path):
    """Two people stand 300 m apart in a street that is 12 m wide and 30 m deep, and runs to the north-east."""
    sides = [affinity.rotate(shapely.box(-400, y_m, 400, y_m + 40), 45, (0, 0)) for y_m in (-46, 6)]
    users_m = [[-106, -106, 1.5], [106, 106, 1.5]]
    scenario = among(tmp_path, sides, [30, 30], users_m, users__rate_bps=5e6, radio__shared=False, planner__grid_m=20)
    (uav,) = ilacsim.plan(scenario).uavs
    assert ilacsim.evaluate(scenario, [[uav.x_m, uav.y_m, uav.z_m]]).in_sight.all()
