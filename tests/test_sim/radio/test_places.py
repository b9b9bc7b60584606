"""What belongs to a place or a mast: air shadowing, walls, survey errors and clock offsets."""

import numpy as np
import pytest
from scipy import stats

import ilacsim
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.scenarios.model.radio.tr38901 import Walls
from ilacsim.sim.radio.channel import Channel, air_field
from tests.support import LIGHT_MPS, ONE_UAV, case, places, square
from tests.terrain import local_raster, on, ridge

pytestmark = pytest.mark.usefixtures("without_forecasts")

SPREAD_M = np.random.default_rng(1).uniform(-1e5, 1e5, (3, 1, 4000)) * [[[1]], [[1]], [[0]]]


def _offsets_db(elevation_deg, **keys):
    channel = Channel(case(profile="field", **keys))
    uav_m = SPREAD_M + np.array([100 / np.tan(np.radians(elevation_deg)), 0, 100])[:, None, None]
    placed = channel.shadowed_air(SPREAD_M, uav_m, uav_m, 1.0)
    return 10 * np.log10(placed.path_gain / channel.model.air(SPREAD_M, uav_m).path_gain)


@pytest.mark.parametrize(("elevation_deg", "deviation_db"), [(9, 0), (21, 5.5), (80, 5.5)])
def test_air_links_vary_between_places_except_where_nlos_covers_that(elevation_deg, deviation_db):
    assert _offsets_db(elevation_deg).std() == pytest.approx(deviation_db, rel=0.04)


def test_air_shadowing_decorrelates_along_a_uavs_path_as_measured():
    def correlation(moved_m):
        at_m, step_m = SPREAD_M[:, 0], np.array([[moved_m], [0], [0]])
        pairs = [[air_field(seed, "shadowing", at_m, at_m + step) for step in (0, step_m)] for seed in range(12)]
        return np.mean(np.prod(pairs, axis=1))

    assert [correlation(moved_m) for moved_m in (10, 30, 60)] == pytest.approx([0.5, 0.2, 0.1], abs=0.12)


@pytest.mark.parametrize(
    ("carrier_hz", "light_db", "heavy_db"), [(0.8e9, 10.40, 18.24), (2.1e9, 11.91, 23.06), (3.5e9, 12.70, 27.50)]
)
def test_the_walls_of_tr_38901(carrier_hz, light_db, heavy_db):
    walls = Walls.of(case(radio__carrier_hz=carrier_hz).radio)
    assert walls.wall_db == pytest.approx([0, light_db, heavy_db], abs=0.006)


def test_each_user_has_one_wall_loss_with_the_trs_mean_and_spread():
    users = places("u", SPREAD_M[:, 0].T / 1000, indoor="heavy")
    loss_db = -10 * np.log10(Channel(square(users, radio__ground_model="uma")).wall_gain)
    assert loss_db.mean() == pytest.approx(23.06 + 0.5 * 25 / 3, abs=0.35)
    assert loss_db.std() == pytest.approx(np.sqrt(6.5**2 + 12.5**2 / 18), rel=0.04)


@pytest.mark.parametrize("keys", [{"radio__air_shadowing_db": 5.5}, {"users__indoor": "heavy"}])
def test_a_promised_rate_is_that_of_95_per_cent_of_places(keys):
    """On a steady channel, with one user's link laid down in many places."""
    scenario = square(places("u", [(0, 0, 1.5)] * 4000), radio__fading=False, **keys)
    uav_m = np.array([[100.0], [0], [100]])
    promised = Situation.of(scenario).planned_gains(uav_m)[-1]
    channel, ends_m = (
        Channel(scenario),
        (SPREAD_M + end[:, None] for end in (np.array([[0], [0], [1.5]]), uav_m, uav_m)),
    )
    assert (channel.shadowed_air(*ends_m, channel.wall_gain).gain >= promised).mean() == pytest.approx(0.95, abs=0.012)


def _crowd(**keys):
    users = places("u", np.random.default_rng(2).uniform([0, 0, 1.5], [600, 600, 1.5], (150, 3)), rate_bps=1e5)
    uavs = places("uav", [(150, 150, 150), (450, 150, 150), (300, 450, 150)])
    return square(users, planner__fixed_uavs=uavs, **{"duration_s": 120, "positioning__period_s": 2.56} | keys)


def test_a_run_has_the_air_shadowing_of_its_scenario():
    scenario = _crowd(radio__air_shadowing_db=5.5, radio__fading=False, duration_s=60)
    runs = [ilacsim.simulate(case(scenario, radio__air_shadowing_db=db)) for db in (5.5, 0)]
    shadowed, plain = (run.toas.query("anchor.str.startswith('uav')") for run in runs)
    assert ilacsim.validate(runs[0]).passed
    both = shadowed.merge(plain, on=["time_s", "user", "anchor"]).query("time_s == time_s.max()")
    # 150 places, of which neighbours share their shadows, give a deviation to about 7 %.
    assert (both["snr_db_x"] - both["snr_db_y"]).std() == pytest.approx(5.5, rel=0.2)


def test_walls_weaken_ground_and_air_links_alike():
    outdoors, indoors = (ilacsim.simulate(_crowd(users__indoor=kind)) for kind in ("no", "light"))
    loss_db = (outdoors.toas.snr_db - indoors.toas.snr_db)[outdoors.toas.anchor == indoors.toas.anchor]
    by_user = loss_db.groupby(outdoors.toas.user)
    assert by_user.std().max() < 0.01
    assert by_user.mean().mean() == pytest.approx(11.91 + 0.5 * 25 / 3, abs=1.4)
    assert ilacsim.validate(indoors).passed


def test_a_column_of_walls_is_read_and_a_slip_is_refused(tmp_path):
    def read(first, second=""):
        (tmp_path / "people.csv").write_text(f"x,y,indoor\n200,300,{first}\n400,500,{second}\n")
        return case({"user_files": [{"path": str(tmp_path / "people.csv")}]})

    assert [user.indoor for user in read("Heavy").users] == ["heavy", "no"]
    assert [user.indoor for user in read("room").users] == ["light", "no"]
    with pytest.raises(ilacsim.InputError, match="line 3"):
        read("heavy", "ligth")


def test_masts_keep_their_errors_and_the_stated_errors_count_them():
    """Each run is one draw, so the squared error over the stated one is taken over many."""
    keys = {"stations__position_error_m": 6, "radio__station_clock_offset_s": 8 / LIGHT_MPS, "duration_s": 6}
    ring_m = [(300 + 900 * np.cos(angle), 300 + 900 * np.sin(angle), 30) for angle in np.arange(40)]
    scenario = square(places("u", [(300, 300, 1.5)]), ring_m, positioning__max_anchors=40, **keys)
    run = ilacsim.simulate(case(scenario, planner__fixed_uavs=[], radio__fading=False, radio__nlos_variance_s2=0))
    told = run.measurements
    assert set(told.anchor_x_m.round(6)) == {round(x_m, 6) for x_m, _, _ in ring_m}
    assert told.sigma_m.min() == pytest.approx(10, rel=0.01)
    error_m = told.range_m - np.hypot(900, 28.5)
    error_m -= error_m.groupby(told.time_s).transform("mean")
    assert error_m.groupby(told.anchor).std().max() < 1
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 39) / 39)
    assert low < error_m.groupby(told.anchor).mean().std() / 10 < high


def test_the_planner_counts_a_masts_declared_error():
    def promise_m(**keys):
        user = ilacsim.plan(case(profile="field", planner__fixed_uavs=ONE_UAV, **keys)).users[0]
        return np.array([user.horizontal_rmse_m, user.promised_horizontal_rmse_m])

    (exact_m, _), (expected_m, promised_m) = promise_m(), promise_m(stations__position_error_m=40)
    assert expected_m > 2 * exact_m
    assert promised_m > 1.5 * expected_m  # One run has one draw, and 95 % of a circular error is within 1.73 RMSE.


def _behind_a_ridge(tmp_path, uav_m, **keys):
    terrain = on(str(local_raster(tmp_path / "ridge.tif", ridge(200, 110), cell_m=10.0)), "field")
    user = places("u", [(100, 200, 1.5)], rate_bps=1e3, horizontal_rmse_m=100)
    return square(user, radio__shared=False, planner__fixed_uavs=places("uav", uav_m), **terrain, **keys)


def test_an_air_link_that_the_ground_blocks_has_no_direct_path(tmp_path):
    """A Rayleigh link's power has a variance of 1, and one with K = 15 dB of 0.06."""
    run = ilacsim.simulate(_behind_a_ridge(tmp_path, [(330, 200, 150)], stations=[], duration_s=700))
    assert run.toas.blocked.all()
    assert run.toas.in_sight.mean() > 0.99
    served = run.rates[run.rates.server == "uav1"]
    for level_db in (run.toas.snr_db - run.toas.mean_snr_db, served.snr_db - served.predicted_snr_db):
        assert (10 ** (level_db / 10)).var() == pytest.approx(1, abs=0.35)


def test_the_tracker_takes_a_blocked_links_delay_off_by_the_map(tmp_path):
    uav_m = [(0, 100, 100), (0, 350, 100), (330, 200, 100)]
    run = ilacsim.simulate(_behind_a_ridge(tmp_path, uav_m, duration_s=300))
    assert run.toas.terrain_delay_m.max() > 30
    fixes = run.fixes[run.fixes.time_s > 150]
    track_m = np.hypot(fixes.track_x_m - fixes.true_x_m, fixes.track_y_m - fixes.true_y_m)
    single_m = np.hypot(fixes.x_m - fixes.true_x_m, fixes.y_m - fixes.true_y_m)
    assert track_m.median() < single_m.median()
    assert (track_m <= fixes.track_error_95_m).mean() > 0.8
