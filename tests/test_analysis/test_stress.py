"""`ilacsim stress`, its quick form, and a given plan's own promises."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import ilacsim
from ilacsim.analysis.campaign.store import Point
from ilacsim.analysis.report.plan_headline import plan_headline
from ilacsim.analysis.stress import runner
from ilacsim.analysis.stress.cases import cases_of
from ilacsim.analysis.stress.results import row_of
from ilacsim.cli import app
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.forecasts import loss_of, risks_of
from ilacsim.planner.plan import Risk
from tests.support import CASES, MARKUP, ONE_UAV, TRIANGLE, case, run_command
from tests.terrain import ORIGIN, local_raster, ridge

SHORT = {"duration_s": 200}
MUTE = {"name": MARKUP, "radio.user_power_w": 1e-9}
HARMLESS = {"name": "a larger battery", "fleet.battery_wh": 5000}
OPTIONS = {"worlds": [MUTE, HARMLESS], "runs": 2}


@pytest.fixture(scope="module")
def stress(tmp_path_factory):
    return ilacsim.stress(case(**SHORT), out=tmp_path_factory.mktemp("stress"), **OPTIONS, workers=1)


def _again(stress, folder, **options):
    shutil.copytree(stress.folder, folder, dirs_exist_ok=True)
    for name in ("summary.json", "worlds/flight-2-1.json", "worlds/plan-1.json"):
        (folder / name).unlink()
    (folder / "worlds/flight-3-2.json").write_text('{"users":')
    return ilacsim.stress(case(**SHORT), out=folder, **OPTIONS | options)


def test_it_flies_the_scenarios_own_plan_in_each_world_and_ranks_them(stress):
    table = stress.table.set_index("world")
    assert stress.plan.uavs == ilacsim.plan(case(**SHORT)).uavs
    assert table.index[0] == "as planned" and table.users_served[1:].is_monotonic_increasing
    assert table.users_served["as planned"] == table.users_served["a larger battery"] > 0
    assert table.uavs_needed["as planned"] == len(stress.plan.uavs)
    assert table.users_served[MARKUP] == 0 and pd.isna(table.uavs_needed[MARKUP])
    assert {"harsher multipath", "people indoors", "worse clocks", "misplaced masts", "wind"} <= set(table.index)


def test_a_fix_needs_four_anchors_so_each_loss_costs_everyone(stress):
    losses = stress.table[stress.table.differences.str.startswith("without")]
    assert len(stress.plan.uavs) == 1 and len(losses) == 4
    assert (losses.users_served == 0).all() and (losses.uavs_needed.dropna() >= 2).all()


def test_the_sentence_names_the_worst_world_and_names_stay_text(stress):
    assert stress.table.world[1] in stress.sentence
    assert "<script>window.hit" not in (stress.folder / "report.html").read_text()


@pytest.mark.usefixtures("without_pictures")
def test_it_resumes_with_what_is_missing_or_damaged(stress, tmp_path):
    resumed = _again(stress, tmp_path, workers=1)
    pd.testing.assert_frame_equal(resumed.table, stress.table)
    kept = "worlds/flight-4-1.json"
    assert (tmp_path / kept).stat().st_mtime_ns == (stress.folder / kept).stat().st_mtime_ns


@pytest.mark.usefixtures("without_pictures")
def test_every_world_has_the_same_seeds_and_a_row_is_their_mean_with_its_interval(monkeypatch, tmp_path):
    served, seeds = [2, 12, 7, 9], []

    def fly(scenario, _):
        seeds.append(scenario.seed)
        run = list(dict.fromkeys(seeds)).index(scenario.seed)
        return {"users": 12, "users_served": served[run], "users_unsure": 0, "mishaps": []}

    monkeypatch.setattr(runner, "fly", fly)
    monkeypatch.setattr(runner, "plan_for", lambda _: {"uavs": 1, "planned_for": 12, "unserved": 0})
    once = ilacsim.stress(case(**SHORT), out=tmp_path, runs=1, workers=1).table
    assert (once["users_served"] == 2).all() and once["users_served_low"].isna().all()
    table = ilacsim.stress(case(**SHORT), out=tmp_path, runs=4, workers=1).table
    assert pd.Series(seeds).value_counts().tolist() == [len(table)] * 4  # The first flights were not repeated.
    share = np.mean(served) / 12
    edges = stats.t.interval(0.95, 3, special.logit(share), stats.sem(served) / 12 / (share * (1 - share)))
    found = table[["users_served", "users_served_low", "users_served_high", "runs"]].drop_duplicates()
    assert found.to_numpy().ravel() == pytest.approx([7.5, *12 * special.expit(edges), 4], abs=1e-3)
    text = "7.5 of 12 ({:.1f} to {:.1f})".format(*12 * special.expit(edges))
    assert text in (tmp_path / "report.html").read_text()
    assert text in CliRunner().invoke(app, ["report", str(tmp_path)], env={"COLUMNS": "200"}).stdout


def test_flights_that_agree_leave_at_least_the_doubt_of_counting(stress):
    flight = {"users": 20, "users_served": 10, "users_unsure": 0, "mishaps": []}
    row = row_of(next(cases_of(case(**SHORT), stress.plan, ())), [flight] * 5, {}, {})
    expected = stats.binomtest(50, 100).proportion_ci(method="wilson")
    assert (row.users_served_low / 20, row.users_served_high / 20) == pytest.approx(expected, abs=0.002)


@pytest.mark.usefixtures("without_pictures")
def test_it_counts_as_served_whom_a_run_does_and_says_when_it_cannot_tell(tmp_path):
    short = case(duration_s=50)
    found = ilacsim.stress(short, out=tmp_path, runs=1, workers=1)
    service = ilacsim.validate(ilacsim.simulate(Point({}, short).for_run(1), found.plan)).summary["service"]
    assert (found.rows[0].users_served, found.rows[0].users_unsure) == (service["met"], service["too_short"])
    assert service["too_short"] > 6 and "too short" in found.sentence


@pytest.mark.usefixtures("without_pictures")
def test_it_runs_on_dask(stress, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", protocol="tcp://", **options) as dask:
        there = _again(stress, tmp_path, scheduler=dask.scheduler_address)
    pd.testing.assert_frame_equal(there.table, stress.table)


def test_two_tests_are_never_mixed_and_an_unfinished_one_does_not_open(stress, tmp_path):
    with pytest.raises(ilacsim.InputError, match="cannot be mixed"):
        ilacsim.stress(case(**SHORT), out=stress.folder, worlds=[MUTE])
    with pytest.raises(ilacsim.InputError, match="no finished stress test"):
        ilacsim.load_stress(tmp_path)


def test_python_names_a_bad_world_by_its_own_argument(tmp_path):
    with pytest.raises(ilacsim.InputError) as refusal:
        ilacsim.stress(case(**SHORT), out=tmp_path, worlds=[MUTE, {"radio.technology": "lte"}])
    assert refusal.value.where == "worlds[2].radio.technology"


def test_the_command_names_a_key_that_cannot_differ(tmp_path):
    result = run_command("stress", TRIANGLE, "--world", "wind.speed_mps=3;radio.technology=lte", cwd=tmp_path)
    assert result.returncode == 2 and "--world" in result.stderr and "radio.technology" in result.stderr


def test_the_quick_form_expects_what_is_flown(stress):
    expected = {risk.world: risk.users_served for risk in stress.plan.risks}
    flown = stress.table.set_index("world").users_served
    worst = stress.plan.risks[1].world
    assert expected[worst] == flown[worst] == 0
    assert expected["as planned"] == pytest.approx(flown["as planned"], abs=1)


def test_the_quick_form_expects_of_a_loss_what_it_does_of_a_town_without_that_mast():
    """Not only the mean error grows: with an anchor less, the unlucky places fall further behind."""
    town = case(CASES / "town-1.toml", profile="field", radio__shared=False, radio__technology="lte")
    plan = ilacsim.plan(town)
    expected = {risk.world: risk.users_served for risk in plan.risks}
    without = {
        lost.name: risks_of(Situation.at_start(lost.flown), lost.plan)[0].users_served
        for lost in cases_of(town, plan, ())
        if lost.name.startswith(loss_of("bs"))
    }
    assert min(without.values()) < expected["as planned"] - 3
    assert {name: expected[name] for name in without} == pytest.approx(without, abs=1)


@pytest.mark.usefixtures("without_pictures")
def test_a_given_plans_own_promises_stand_beside_the_new_ones(tmp_path):
    """Clocks that are 10 ns off add 3 m to each range, which the plan knew nothing of."""
    plan = ilacsim.plan(case())
    same = ilacsim.validate(ilacsim.simulate(case(), plan))
    assert same.summary["given_plan"]["broken"] == 0 and same.headlines[2].tone == "good"
    run = ilacsim.simulate(case(radio__station_clock_error_s=1e-8), plan, out=tmp_path)
    summary = json.loads((run.folder / "summary.json").read_text())
    given, theory = summary["given_plan"], summary["headlines"][2]
    assert given["broken"] == len(plan.users) and given["measured_rmse_m"] > 1.5 * given["given_rmse_m"]
    assert theory["tone"] != "good" and "own promises" in theory["detail"]


def test_the_report_names_the_worlds_that_a_forecast_cannot_tell_apart(stress):
    served = {"as planned": 40, "fog": 20, "hail": 21, "snow": 22}
    risks = tuple(Risk(world=name, users_served=count, question=name, condition=name) for name, count in served.items())
    plan = stress.plan.model_copy(update={"risks": risks, "users": stress.plan.users[:1] * 40})
    text = plan_headline(case(), [plan], {"fleet_for_this_run": 1}).background
    assert "Find out first fog. It is about as bad if hail." in text


def test_the_report_command_redraws_the_page(stress, tmp_path):
    shutil.copytree(stress.folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "report.html").unlink()
    result = CliRunner().invoke(app, ["report", str(tmp_path)])
    assert result.exit_code == 0 and stress.sentence in result.stdout
    for name in ("report.html", "stress.csv"):
        assert (tmp_path / name).read_bytes() == (stress.folder / name).read_bytes()


@pytest.mark.usefixtures("without_pictures")
def test_a_world_in_which_a_uav_is_lost_comes_first_however_many_it_serves(tmp_path):
    """The masts serve this user's data, so a ridge in the UAV's way costs nobody, and a mute phone everybody."""
    keys = {"origin": ORIGIN, "fleet.base_m": [0, 200], "planner.fixed_uavs": ONE_UAV, "duration_s": 400}
    scenario = case(users=[{"id": "u", "x_m": 20, "y_m": 20, "rate_bps": 1e4}], **keys)
    hill = {"name": "hill", "terrain.path": str(local_raster(tmp_path / "ridge.tif", ridge(150, 150)))}
    found = ilacsim.stress(scenario, out=tmp_path / "stress", worlds=[MUTE, hill], runs=1, workers=1)
    _, first, second, *_ = found.rows
    assert (first.world, first.uavs_lost, first.users_served) == ("hill", 1, 1)
    assert (second.uavs_lost, second.users_served) == (0, 0)
    assert found.sentence.endswith('with "hill", 1 UAV crashed.') and found.table["uavs_lost"].sum() == 1
