"""Tracks in a run."""

import numpy as np
import pandas as pd
import pytest

import ilacsim
from ilacsim.scenarios.loading.load import pinned
from ilacsim.sim.radio import network
from ilacsim.sim.simulation import Simulation
from tests.support import ONE_UAV, case, event, places
from tests.terrain import local_raster, on, ridge

pytestmark = pytest.mark.usefixtures("without_forecasts")

TRACKED = {"positioning__track": True, "positioning__assumed_height_error_m": 0.5}


def after_a_minute(run):
    fixes = run.fixes.query("settled")
    fixes = fixes[fixes["time_s"] > fixes["time_s"].min() + 60]
    single_m, track_m = (
        np.hypot(fixes[f"{kind}x_m"] - fixes["true_x_m"], fixes[f"{kind}y_m"] - fixes["true_y_m"])
        for kind in ("", "track_")
    )
    return single_m.fillna(np.inf), track_m, (track_m <= fixes["track_error_95_m"]).mean()


def walks():
    rng = np.random.default_rng(5)
    paths_m = rng.uniform([130, 50], [370, 260], (12, 14, 2)).tolist()
    return [event(0, "user_moves", f"u{n}", speed_mps=1.4, waypoints_m=path_m) for n, path_m in enumerate(paths_m, 1)]


@pytest.mark.parametrize(("profile", "median_m"), [("EPA", 2.5), ("EVA", 17), ("ETU", 46)])
def test_under_multipath(triangle_run, profile, median_m):
    scenario = case(radio__multipath=profile, controller__replan=False, **TRACKED)
    _, track_m, _ = after_a_minute(ilacsim.simulate(scenario, triangle_run.plan))
    assert track_m.median() <= median_m and track_m.quantile(0.8) <= 50
    single_m, track_m, covered = after_a_minute(ilacsim.simulate(case(scenario, events=walks()), triangle_run.plan))
    assert (track_m.quantile([0.5, 0.8, 0.95]) < single_m.quantile([0.5, 0.8, 0.95])).all()
    assert 0.9 <= covered <= 0.99


@pytest.mark.parametrize(
    "lasting",
    [
        {"radio__multipath": "EPA", "radio__doppler_hz": 0.01},
        {"fleet__position_error_m": 3, "radio__station_clock_error_s": 2e-8},
    ],
)
def test_the_stated_error_holds_where_errors_last(triangle_run, lasting):
    *_, covered = after_a_minute(ilacsim.simulate(case(**lasting, **TRACKED), triangle_run.plan))
    assert 0.9 <= covered <= 0.99


def test_a_late_path_that_stays_is_not_averaged_away():
    users = places("u", np.random.default_rng(1).uniform([-500, -500, 1.5], [1000, 900, 1.5], (200, 3)))
    stations = places("bs", [[-900, -800, 25], [1400, -800, 25], [1400, 1300, 25], [-900, 1300, 25]])
    scenario = case(users=users, stations=stations, area=None, radio__ground_model="uma", duration_s=200, **TRACKED)
    single_m, track_m, covered = after_a_minute(ilacsim.simulate(scenario))
    # Averaging alone would have left a tenth.
    assert track_m.median() > single_m.median() / 3 and 0.9 <= covered <= 0.99


def test_tracking_changes_no_fix_and_no_verdict():
    run, plain = (ilacsim.simulate(case(positioning__track=track)) for track in (True, False))
    assert run.fixes[plain.fixes.columns].equals(plain.fixes)
    summary, untracked = ilacsim.validate(run).summary, ilacsim.validate(plain).summary
    assert summary["service"] == untracked["service"] and summary["headlines"][:2] == untracked["headlines"][:2]
    verdicts, before = ({check["name"]: check["verdict"] for check in each["checks"]} for each in (summary, untracked))
    assert verdicts == before | {"track_coverage": "pass"}
    first_s = run.fixes.dropna(subset="track_x_m").query("track_error_95_m <= 50").groupby("user")["time_s"].min()
    assert {user["id"]: user["time_to_50m_s"] for user in summary["users"]} == pytest.approx(first_s.to_dict())
    assert untracked["tracking"] is None


def test_the_size_of_a_batch_changes_nothing(monkeypatch):
    scenario = case(profile="field", radio__shared=False, planner__fixed_uavs=ONE_UAV, duration_s=100)
    whole = ilacsim.simulate(scenario).fixes.filter(like="track_")
    monkeypatch.setattr(network, "_BATCH_LINKS", 30)
    assert ilacsim.simulate(scenario).fixes.filter(like="track_").to_numpy() == pytest.approx(
        whole.to_numpy(), abs=0.02
    )


def test_a_walker_is_followed_over_a_hill(tmp_path):
    walk = event(30, "user_moves", "u1", x_m=330, y_m=150, speed_mps=1)
    hill = on(local_raster(tmp_path / "hill.tif", ridge(250, 25, 100)))
    scenario = case(
        users=places("u", [[170, 150, 1.5]]),
        events=[walk],
        duration_s=300,
        planner__fixed_uavs=ONE_UAV,
        **hill,
        **TRACKED,
    )
    run = ilacsim.simulate(scenario)
    single_m, track_m, covered = after_a_minute(run)
    assert track_m.median() < single_m.median() and covered > 0.85
    assert (run.fixes["track_z_m"].dropna() - 1.5).abs().max() < 1 and np.ptp(
        run.fixes["track_elevation_m"].dropna()
    ) > 15


def test_the_controller_plans_on_the_track_also_in_a_trial_flight():
    walk = event(60, "user_moves", "u1", x_m=330, y_m=120, speed_mps=5)
    users = places("u", [[100, 60, 1.5], [250, 300, 1.5]], rate_bps=2e6)
    events = [walk, event(300, "station_down", "bs1"), event(250, "user_appears", "u2")]
    scenario = case(users=users, events=events, radio__multipath="EPA", duration_s=330, **TRACKED)
    run = ilacsim.simulate(scenario)
    seen = next(user for user in run.plans[-1].users if user.id == "u2")
    tracks = run.fixes.query("user == 'u2'")
    assert np.hypot(tracks["track_x_m"] - seen.x_m, tracks["track_y_m"] - seen.y_m).min() < 1e-3
    trial = Simulation(pinned(scenario), [])
    trial.run()
    planned_m = [
        [(user.x_m, user.y_m) for plan in plans for user in plan.users] for plans in (trial.world.plans, run.plans)
    ]
    assert np.array(planned_m[0]) == pytest.approx(np.array(planned_m[1]), abs=1e-3)


def test_a_campaign_has_the_tracks_of_its_runs(tmp_path):
    scenario = case(profile="field", radio__shared=False, planner__fixed_uavs=ONE_UAV, duration_s=150)
    campaign = ilacsim.campaign(
        scenario, 2, out=tmp_path, workers=1, raw_fixes=True, sweeps={"positioning.track": [True, False]}
    )
    statistics = campaign.statistics.set_index(["point", "statistic"])["value"]
    fixes = pd.read_parquet(tmp_path / "fixes" / "point=1").query("settled")
    error_m = np.hypot(fixes["track_x_m"] - fixes["true_x_m"], fixes["track_y_m"] - fixes["true_y_m"])
    assert statistics[1, "track_rmse_m"] == pytest.approx(np.sqrt((error_m**2).mean()), rel=1e-4)
    assert statistics[1, "track_p80_m"] == pytest.approx(error_m.quantile(0.8), rel=0.01)
    assert np.isnan([statistics[2, name] for name in ("track_rmse_m", "track_p80_m", "time_to_50m_s")]).all()
