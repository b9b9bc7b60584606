"""A researcher's own estimator, placement and loss."""

import threading

import numpy as np
import pandas as pd
import pytest

import ilacsim
from tests.support import CASES, ONE_UAV, ROOT, TRIANGLE, case, event, our_estimator, places, square

FORTY = CASES / "forty-users-1.toml"
RNG = np.random.default_rng(1)
SHORT = {"duration_s": 100}


def too_high(given):
    return our_estimator(given).position_m + np.array([0, 0, 2])


def ten_db(user_m, anchor_m):
    return np.full(len(user_m), 10.0)


def first_of_each_region(matrix, candidate_m):
    assert candidate_m.shape == (matrix.shape[1], 3)
    return np.unique(matrix.toarray().argmax(axis=1))


@pytest.mark.parametrize(
    "scenario",
    [
        case(duration_s=200),
        case(duration_s=200, fleet__position_error_m=1, radio__station_clock_error_s=3e-9),
        case(FORTY, duration_s=150, stations__bs2__muting_b="10", positioning__quantise_rstd=True),
    ],
)
def test_the_stored_measurements_give_the_runs_own_fixes(scenario):
    run = ilacsim.simulate(scenario)
    fix = pd.MultiIndex.from_frame(run.fixes[["time_s", "user"]])
    heard = run.measurements.set_index(["time_s", "user"])
    assert (np.diff(fix.get_indexer(heard.index)) >= 0).all()
    wide = heard.set_index("anchor", append=True).unstack().reindex(fix)
    again = ilacsim.solve_tdoa(
        np.stack([wide[f"anchor_{axis}_m"] for axis in "xyz"], axis=2),
        wide["range_m"].to_numpy(),
        wide["sigma_m"] ** 2,
        heights_m=run.scenario.positioning.height_limits_m,
        prior_m=run.fix_details[["prior_x_m", "prior_y_m"]].to_numpy(),
        prior_error_m=30,
    )
    assert np.isfinite(again.position_m).mean() > 0.1
    np.testing.assert_allclose(again.position_m, run.fixes[["x_m", "y_m", "z_m"]], atol=1e-3, rtol=0)


def test_a_run_stored_without_measurements_says_so():
    with pytest.raises(ilacsim.InputError, match=r"measurements\.parquet: is missing"):
        len(ilacsim.load_run(ROOT / "tests" / "format_1" / "run").measurements)


def test_an_estimator_gets_the_same_draws_and_cannot_change_the_record(triangle_run):
    def destructive(given):
        assert np.array_equal(np.isnan(given.range_m), np.isnan(given.variance_m2))
        assert given.user.shape == given.time_s.shape == given.range_m.shape[:1]
        fixes = our_estimator(given)
        given.range_m[:] = given.anchor_m[:] = given.prior_m[:] = 0
        return fixes

    run = ilacsim.simulate(TRIANGLE, estimator=destructive)
    for table in ("fixes", "fix_details", "measurements"):
        pd.testing.assert_frame_equal(getattr(run, table), getattr(triangle_run, table))


@pytest.mark.usefixtures("without_pictures")
def test_two_metres_of_height_fail_the_bias_check_and_the_folder_owns_up(tmp_path, caplog):
    run = ilacsim.simulate(TRIANGLE, estimator=too_high, out=tmp_path)
    validation = ilacsim.validate(tmp_path)
    assert [validation.check(f"bias_{axis}").verdict for axis in "xyz"] == ["pass", "pass", "fail"]
    assert validation.check("bias_z").measured == pytest.approx(2, abs=0.1)
    assert run.hooks == run.summary["hooks"] == {"estimator": "too_high"}
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("folder alone cannot repeat it") == 1
    caplog.clear()
    ilacsim.load_scenario(tmp_path / "scenario.toml")
    assert "estimator=too_high" in caplog.text


def test_an_estimator_cannot_hide_its_failures():
    def shy(given):
        return np.where((given.user == "u1")[:, None], [0, 0, np.nan], our_estimator(given).position_m)

    validation = ilacsim.validate(ilacsim.simulate(case(duration_s=200), estimator=shy))
    assert validation.check("fix_failures_per_user").failed == ["u1"]
    assert validation.summary["users"][0]["verdict"] == "missed"


def test_the_controller_follows_fixes_that_state_no_error():
    walk = event(50, "user_moves", "u1", x_m=400, y_m=80, speed_mps=5)
    scenario = square(places("u", [[100, 80, 1.5]], rate_bps=2.95e6), events=[walk], duration_s=300)
    run = ilacsim.simulate(scenario, estimator=lambda given: np.column_stack([given.prior_m, 0 * given.time_s]))
    assert run.plans[-1].users[0].x_m > 250


def test_ten_db_of_loss_reach_the_planner_and_the_world():
    scenario = case(planner__fixed_uavs=ONE_UAV)
    plain, lossy = ilacsim.simulate(scenario), ilacsim.simulate(scenario, extra_loss_db=ten_db)
    assert (plain.toas["snr_db"] - lossy.toas["snr_db"]).to_numpy() == pytest.approx(10, abs=1e-3)
    fewer_bps = plain.plan.users_frame["rate_bps"] - lossy.plan.users_frame["rate_bps"]
    assert fewer_bps.to_numpy() == pytest.approx(180e3 * np.log2(10), rel=1e-3)
    assert {check.verdict for check in ilacsim.validate(lossy).checks} == {"pass"}


def test_the_plan_goes_round_a_loss_and_no_loss_changes_nothing():
    def wall(user_m, anchor_m):
        return np.where((anchor_m[:, 0] > 225) & (anchor_m[:, 2] > 50), np.inf, 0)

    scenario = square(places("u", [[250, 150, 1.5]], rate_bps=2.9e6))
    plan = ilacsim.plan(scenario, extra_loss_db=wall)
    assert plan.uavs[0].x_m <= 225 < ilacsim.plan(scenario).uavs[0].x_m
    assert (plan.unserved, "extra_loss_db=" in plan.notes[0]) == ((), True)
    assert ilacsim.plan(FORTY, extra_loss_db=lambda *_: 0).uavs == ilacsim.plan(FORTY).uavs
    with pytest.raises(ilacsim.InputError, match=r"planner\.regions"):
        ilacsim.plan(case(planner__regions="paper"), extra_loss_db=wall)


@pytest.mark.parametrize("settings", [{}, {"planner__anchors": "all"}])
def test_a_placement_is_flown_as_it_was_chosen(settings):
    chosen_m = []

    def method(matrix, candidate_m):
        columns = first_of_each_region(matrix, candidate_m)
        chosen_m.extend(candidate_m[columns].tolist())
        return columns

    plan = ilacsim.plan(case(**settings), method=method)
    assert (plan.method, plan.uav_m.tolist()[: len(chosen_m)]) == ("custom", chosen_m)
    assert plan.gap == len(plan.uavs) - ilacsim.plan(case(**settings)).lower_bound > 0


def test_a_placement_that_misses_regions_is_found_out():
    plan = ilacsim.plan(FORTY, method=lambda matrix, _: ilacsim.hitting_set(matrix).chosen[:-3])
    assert (len(plan.uavs), plan.uavs_needed) == (13, 16)
    assert {miss.reason for miss in plan.unserved} == {"your method chose no point of its region"}


def test_a_placement_also_replans():
    users = places("u", [[250, 150, 1.5], [480, 420, 1.5]], rate_bps=2.9e6)
    scenario = square(users, events=[event(50, "user_appears", "u2")], duration_s=120)
    plans = ilacsim.simulate(scenario, method=first_of_each_region).plans
    assert [(plan.method, len(plan.uavs)) for plan in plans] == [("custom", 1), ("custom", 2)]


@pytest.mark.parametrize(
    ("argument", "function", "words"),
    [
        ("estimator", lambda given: 1 / 0, r"raised ZeroDivisionError at .*test_hooks.py, line \d+"),
        ("estimator", lambda given: given.prior_m, r"returned shape \(\d+, 2\)"),
        ("estimator", lambda given: None, "returned NoneType"),
        ("estimator", lambda given: ilacsim.solve_tdoa(np.eye(4, 3), np.zeros((1, 4)), 1), r"shape \(1, 13\)"),
        ("method", "df", "not a function"),
        ("method", lambda matrix, candidate_m, more: [0], "raised TypeError"),
        ("method", lambda matrix, _: [matrix.shape[1]], "is no column"),
        ("method", lambda matrix, _: [-1], "is no column"),
        ("method", lambda matrix, _: [3, 3], "more than once"),
        ("method", lambda _, candidate_m: candidate_m[:2, :2], r"shape \(2, 2\)"),
        ("extra_loss_db", lambda user_m, _: user_m, "returned shape"),
        ("extra_loss_db", lambda user_m, _: user_m[:, 0] * np.nan, "returned nan for the link from"),
        ("extra_loss_db", lambda user_m, _, rng=RNG: rng.normal(0, 3, len(user_m)), "is random"),
        ("extra_loss_db", lambda *_, rng=RNG: rng.normal(0, 3), "is random"),
        ("extra_loss_db", lambda user_m, _: np.random.default_rng(1).normal(0, 3, len(user_m)), "is random"),
    ],
)
def test_a_faulty_hook_is_named_and_leaves_nothing(tmp_path, argument, function, words):
    with pytest.raises(ilacsim.InputError, match=f"^{argument}.*{words}"):
        ilacsim.simulate(case(**SHORT), out=tmp_path / "run", **{argument: function})
    assert list(tmp_path.iterdir()) == []


def hooked_campaign(out, runs=4, estimator=too_high, **options):
    hooks = {"estimator": estimator, "method": first_of_each_region, "extra_loss_db": lambda user_m, _: 1}
    return ilacsim.campaign(TRIANGLE, runs, out=out, overrides={"duration_s": 200}, **hooks, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("without_pictures")
def test_campaigns_take_the_hooks_here_on_workers_and_on_dask(tmp_path):
    here = hooked_campaign(tmp_path / "here", workers=1)
    value = here.statistics.set_index("statistic")["value"]
    assert (value["bias_z_m"], value["uav_count"] > 1) == (pytest.approx(2, abs=0.2), True)
    assert "cannot repeat" in here.summary["notes"][0]
    pd.testing.assert_frame_equal(hooked_campaign(tmp_path / "workers", workers=2).statistics, here.statistics)
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as dask:
        there = hooked_campaign(tmp_path / "dask", scheduler=dask.scheduler_address)
    pd.testing.assert_frame_equal(there.statistics, here.statistics)


@pytest.mark.usefixtures("without_pictures")
def test_a_campaign_never_mixes_two_versions_of_a_hook(tmp_path):
    def shifted(by_m):
        return lambda given: our_estimator(given).position_m + by_m

    hooked_campaign(tmp_path, 1, shifted(1), workers=1)
    assert hooked_campaign(tmp_path, 2, shifted(1), workers=1).runs == 2
    for other in (shifted(2), too_high, None):
        with pytest.raises(ilacsim.InputError, match="cannot be mixed"):
            hooked_campaign(tmp_path, 3, other, workers=1)


@pytest.mark.usefixtures("without_pictures")
def test_a_faulty_hook_in_a_campaign(tmp_path):
    lock = threading.Lock()
    with pytest.raises(ilacsim.InputError, match=r"estimator=.*cannot be sent to a worker"):
        hooked_campaign(tmp_path / "a", estimator=lambda given: lock, workers=2)
    with pytest.raises(ilacsim.InputError, match=r"every run failed.*estimator=.*ZeroDivisionError"):
        hooked_campaign(tmp_path / "b", estimator=lambda given: 1 / 0, workers=1)
