import shutil
import threading

import numpy as np
import pandas as pd
import pytest

import ilacsim
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.scenarios.model.terrain.ground import Obstruction
from ilacsim.scenarios.model.terrain.raster_ground import RasterGround
from ilacsim.sim.radio import measuring
from tests.support import CASES, ONE_UAV, WIDE, case, contents, event, places
from tests.terrain import Reference, local_raster, on, ridge, rough

pytestmark = pytest.mark.usefixtures("without_forecasts")

FOUR_UAVS = places("uav", [[150, 60, 100], [420, 90, 120], [330, 330, 60], [200, 250, 120]])


@pytest.fixture(scope="module")
def hidden_mast(tmp_path_factory):
    """A ridge between bs1 and every user."""
    path = local_raster(tmp_path_factory.mktemp("ridge") / "t.tif", ridge(70, 60))
    scenario = case(
        **on(path),
        planner={"anchors": "all", "fixed_uavs": FOUR_UAVS},
        fleet__position_error_m=1,
        duration_s=600,
        users__rate_bps=1e6,
        users__vertical_rmse_m=4,
    )
    return path, ilacsim.simulate(scenario, out=path.parent / "run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("triangle-1", {}),
        pytest.param("forty-users-1", {}, marks=pytest.mark.slow),
        ("forty-users-2", {"planner__anchors": "all", "fleet__position_error_m": 1}),
    ],
)
def test_a_level_raster_gives_the_flat_results(tmp_path, name, overrides):
    path = local_raster(tmp_path / "t.tif", lambda *_: 256, span_m=(-1500, 3000), cell_m=30)
    keys = {"duration_s": 200, "fleet__battery_wh": 15, **overrides}
    flat, level = (ilacsim.simulate(case(CASES / f"{name}.toml", **keys, **ground)) for ground in ({}, on(path)))
    assert (level.plan.uav_m == flat.plan.uav_m).all()
    assert [uav.elevation_m - uav.z_m for uav in level.plan.uavs] == [256] * len(flat.plan.uavs)
    pd.testing.assert_frame_equal(level.events, flat.events)
    pd.testing.assert_frame_equal(level.rates[flat.rates.columns], flat.rates, atol=1)
    agree = np.isclose(level.fixes[["x_m", "y_m", "z_m"]], flat.fixes[["x_m", "y_m", "z_m"]], atol=1e-3, equal_nan=True)
    assert agree.all(axis=1).mean() > 0.999
    assert (level.fixes["status"] == flat.fixes["status"]).mean() > 0.999


def test_a_blocked_link_is_weaker_and_late_by_the_formulas(hidden_mast):
    path, run = hidden_mast
    reference = Reference(path)
    flat = ilacsim.simulate(ilacsim.load_scenario(run.scenario, {"terrain": None})).toas.query("anchor == 'bs1'")
    for user in run.scenario.users:
        loss_db, excess_m = reference.link((user.x_m, user.y_m, 100 + user.z_m), WIDE[0] + np.array([0, 0, 100]), 10)
        toas = run.toas.query(f"anchor == 'bs1' and user == '{user.id}'")
        assert toas["blocked"].all()
        assert flat.query(f"user == '{user.id}'")["snr_db"].to_numpy() - toas["snr_db"].to_numpy() == pytest.approx(
            loss_db, abs=0.01
        )
        weight = toas["predicted_sigma_m"][toas["above_threshold"]].astype(float) ** -2
        assert (weight * toas["error_m"]).sum() / weight.sum() == pytest.approx(excess_m, abs=4 / weight.sum() ** 0.5)
        assert excess_m > 5


def test_the_estimator_takes_the_delay_off_by_its_map(hidden_mast):
    _, run = hidden_mast
    validation = ilacsim.validate(run)
    assert [line.tone for line in validation.headlines[:2]] == ["good", "good"]
    assert validation.passed

    def without_the_map(given):
        return ilacsim.solve_tdoa(
            given.anchor_m, given.range_m, given.variance_m2, prior_m=given.prior_m, prior_error_m=30
        )

    blind = ilacsim.validate(ilacsim.simulate(run.scenario, estimator=without_the_map)).summary["pooled"]
    promised_m = np.sqrt(np.mean([user.horizontal_rmse_m**2 for user in run.plan.users]))
    assert validation.summary["pooled"]["horizontal_rmse_m"] == pytest.approx(promised_m, rel=0.15)
    assert (
        np.linalg.norm(validation.summary["pooled"]["bias_m"][:2])
        < 0.2 * promised_m
        < np.linalg.norm(blind["bias_m"][:2])
    )


def test_the_measurements_and_the_map_alone_give_the_fixes(hidden_mast):
    _, run = hidden_mast
    heard = run.measurements.set_index(["time_s", "user", "anchor"]).unstack("anchor")
    fixes = run.fixes.join(run.fix_details[["prior_x_m", "prior_y_m"]]).set_index(["time_s", "user"]).loc[heard.index]
    found = ilacsim.solve_tdoa(
        np.stack([heard[f"anchor_{axis}_m"] for axis in "xyz"], axis=-1),
        heard["range_m"].to_numpy(),
        heard["sigma_m"].to_numpy() ** 2,
        heights_m=run.scenario.positioning.height_limits_m,
        prior_m=fixes[["prior_x_m", "prior_y_m"]].to_numpy(),
        prior_error_m=30,
        ground=run.scenario.ground,
    )
    assert np.allclose(found.position_m, fixes[["x_m", "y_m", "elevation_m"]], atol=1e-3, equal_nan=True)


def test_a_world_without_the_delay_fails_the_checks(hidden_mast, monkeypatch):
    """Batches run side by side, so the delay is taken away only in a thread that is forming its arrivals."""
    honest, trace, thread = measuring._arrivals, RasterGround.obstruction, threading.local()

    def without_delay(*ends, **options):
        found = trace(*ends, **options)
        return found._replace(excess_m=Obstruction.none().excess_m) if getattr(thread, "arriving", False) else found

    def on_time(*arguments):
        thread.arriving = True
        arrivals = honest(*arguments)
        thread.arriving = False
        return arrivals

    monkeypatch.setattr(RasterGround, "obstruction", without_delay)
    monkeypatch.setattr(measuring, "_arrivals", on_time)
    assert ilacsim.validate(ilacsim.simulate(hidden_mast[1].scenario)).check("toa_bias_ground").verdict == "fail"


def test_heights_and_links_follow_a_walker_over_a_ridge(tmp_path):
    path = local_raster(tmp_path / "t.tif", ridge(350, 40, 60))
    walk = event(0, "user_moves", "u1", waypoints_m=[[560, 150]], speed_mps=2)
    user = [{"id": "u1", "x_m": 200, "y_m": 150, "horizontal_rmse_m": 20}]
    keys = {
        "planner": {"anchors": "all", "fixed_uavs": FOUR_UAVS},
        "controller__replan": False,
        "fleet__position_error_m": 0.3,
    }
    run = ilacsim.simulate(case(**on(path), users=user, events=[walk], duration_s=200, **keys))
    fixes = run.fixes.query("time_s > 50")
    assert (fixes["true_z_m"] == 1.5).all()
    assert fixes["true_elevation_m"].to_numpy() == pytest.approx(
        Reference(path).at(fixes["true_x_m"], fixes["true_y_m"]) + 1.5, abs=1e-3
    )
    assert fixes["true_elevation_m"].max() > 139
    assert (fixes["status"] == "ok").mean() > 0.97  # Limits of 0 to 30 m that stayed level would refuse the ridge.
    blocked = run.toas.query("anchor == 'bs1'")["blocked"].to_numpy()
    assert (blocked == (run.fixes["true_x_m"] > 360)).mean() > 0.97


@pytest.mark.parametrize("method", ["ilp", "df", "comm-first", "spiral", "strip"])
@pytest.mark.parametrize("anchors", ["one-uav", "all"])
def test_every_method_serves_both_sides_of_a_ridge(tmp_path, method, anchors):
    path = local_raster(tmp_path / "t.tif", ridge(250, 400, 60))
    users = places(
        "u", [[60, 200, 1.5], [440, 200, 1.5]], rate_bps=2.7e6, horizontal_rmse_m=200 if anchors == "one-uav" else 10
    )
    planner = {"method": method, "anchors": anchors, "grid_m": 30, "air_rate": "outage"}
    plan = ilacsim.plan(case(**on(path), users=users, planner=planner, fleet__altitudes_m=[60, 100]))
    assert [miss for miss in plan.unserved if miss.requirement == "rate_bps" or anchors == "all"] == []
    servers = {uav.id: uav for uav in plan.uavs}
    for user in plan.users:
        uav = servers[user.server]
        ends_m = [(place.x_m, place.y_m, place.elevation_m) for place in (user, uav)]
        assert Reference(path).link(*ends_m, 10)[1] == 0


def test_the_papers_regions_refuse_terrain(tmp_path):
    with pytest.raises(ilacsim.InputError, match="know of no terrain"):
        ilacsim.plan(case(**on(local_raster(tmp_path / "t.tif", ridge(70, 60))), planner__regions="paper"))


def test_a_plan_that_counts_on_a_station_off_the_raster_is_not_green(tmp_path):
    path = local_raster(tmp_path / "t.tif", lambda *_: 10)
    run = ilacsim.simulate(case(**on(path), stations__bs1__x_m=-700, duration_s=30, planner__fixed_uavs=ONE_UAV))
    headline = ilacsim.validate(run).headlines[0]
    assert (headline.tone, "station off the terrain" in headline.detail) == ("warn", True)


@pytest.mark.slow
def test_a_folder_stands_alone(tmp_path):
    path = local_raster(tmp_path / "t.tif", rough(3, 60), span_m=(-3000, 3000))
    run = ilacsim.simulate(case(**on(path), duration_s=90), out=tmp_path / "first")
    assert ilacsim.load_scenario(run.scenario, {"stations.bs1.x_m": -510}).terrain
    path.unlink()
    moved = shutil.move(run.folder, tmp_path / "moved")
    assert str(tmp_path) not in (moved / "scenario.toml").read_text()
    assert ilacsim.load_run(moved).scenario.ground.crop.elevation_m.size < 100**2
    ilacsim.simulate(moved / "scenario.toml", out=tmp_path / "again")
    assert contents(tmp_path / "again") == contents(moved)


@pytest.mark.slow
@pytest.mark.usefixtures("without_pictures")
def test_a_campaign_ships_the_ground_and_knows_it_by_content(tmp_path):
    path = local_raster(tmp_path / "t.tif", rough(3, 60))
    scenario = case(**on(path), duration_s=90, planner__fixed_uavs=ONE_UAV)
    path.unlink()
    shipped = ilacsim.campaign(scenario, 2, out=tmp_path / "c", workers=2)
    here = ilacsim.campaign(tmp_path / "c" / "scenario-1.toml", 2, out=tmp_path / "d", workers=1)
    pd.testing.assert_frame_equal(shipped.statistics, here.statistics)
    other = case(**on(local_raster(path, rough(4, 60))), duration_s=90, planner__fixed_uavs=ONE_UAV)
    with pytest.raises(ilacsim.InputError, match="cannot be mixed"):
        ilacsim.campaign(other, 3, out=tmp_path / "c", workers=1)


def test_threads_share_the_link_models_latest_answers(hidden_mast, monkeypatch):
    """Another thread adds an answer while this one looks through them."""
    scenario = hidden_mast[1].scenario
    model, user_m = (
        LinkModel(scenario.radio, scenario.ground),
        scenario.ground.lifted_m(np.array([[250.0], [100], [2]])),
    )
    anchor_m, equal = scenario.ground.lifted_m(np.array([[0.0], [0], [30]])), np.array_equal
    alone = model.ground(user_m, anchor_m).gain
    model.ground(user_m + 1, anchor_m)

    def interrupted(*arrays):
        monkeypatch.setattr(np, "array_equal", equal)
        model.ground(user_m + 2, anchor_m)
        return equal(*arrays)

    monkeypatch.setattr(np, "array_equal", interrupted)
    assert model.ground(user_m, anchor_m).gain == alone
