"""Results of every format, which every later version must open whole. Never regenerate these files."""

import json
import shutil

import pandas as pd
import pytest

import ilacsim
from ilacsim.analysis.campaign.runner import campaign_report_again
from ilacsim.analysis.results import report_again
from ilacsim.analysis.stress.runner import stress_report_again
from tests.support import ROOT, case

TESTS = ROOT / "tests"


def each(pattern):
    """Run a test on a copy of each stored folder that matches, in every `tests/format_*`."""
    folders = [path.relative_to(TESTS).as_posix() for path in sorted(TESTS.glob(pattern))]
    assert folders
    return pytest.mark.parametrize("folder", folders, indirect=True)


@pytest.fixture
def folder(request, tmp_path):
    return shutil.copytree(TESTS / request.param, tmp_path / "stored")


def assert_holds(whole, stored):
    """Today's form of a file may have more keys than the stored one, and has all of its values."""
    if isinstance(stored, dict):
        for name in stored.keys() - {"format"}:
            assert_holds(whole[name], stored[name])
    elif isinstance(stored, list):
        for pair in zip(whole, stored, strict=True):
            assert_holds(*pair)
    else:
        assert whole == stored


def test_every_plan_opens_whole():
    paths = [*TESTS.glob("format_*/*/plan.json"), *TESTS.glob("format_*/*/plan-*.json")]
    paths += TESTS.glob("format_*/campaign/plans/*.json")
    assert len(paths) >= 12
    for path in paths:
        assert_holds(json.loads(ilacsim.load_plan(path).to_json()), json.loads(path.read_bytes()))


@each("format_*/plan")
def test_a_plan_shows_its_map_and_keeps_its_users(folder):
    scenario, plan = ilacsim.load_scenario(folder / "scenario.toml"), ilacsim.load_plan(folder)
    assert [(user.id, user.x_m, user.y_m) for user in scenario.users] == [
        (user.id, user.x_m, user.y_m) for user in plan.users
    ]
    assert "<img" in plan._repr_html_()


@each("format_*/run")
def test_a_run_opens_whole_and_draws_its_report(folder):
    run = ilacsim.load_run(folder)
    assert {name: len(getattr(run, name.partition(".")[0])) for name in run.facts["rows"]} == run.facts["rows"]
    assert run.fixes["user"].unique().tolist() == [user.id for user in run.scenario.users]
    before, after = run.summary, report_again(folder).summary
    assert after["pooled"]["horizontal_rmse_m"] == pytest.approx(before["pooled"]["horizontal_rmse_m"])
    assert after["load"]["throughput_bps"] == pytest.approx(before["load"]["throughput_bps"])
    assert after["availability"]["outages"] == before["availability"]["outages"]
    assert_holds(after["fleet"], before["fleet"])
    assert "<img" in (folder / "report.html").read_text(encoding="utf-8")


@each("format_*/run")
def test_a_runs_scenario_flies_again_on_todays_model(folder):
    plan = ilacsim.load_plan(folder)
    again = ilacsim.simulate(case(folder / "scenario.toml"), plan)
    assert (again.plan.uav_m == plan.uav_m).all() and len(again.fixes) == len(ilacsim.load_run(folder).fixes)


@each("format_*/campaign")
def test_a_campaigns_runs_add_up_as_before(folder):
    before = ilacsim.load_campaign(folder).statistics.set_index(["point", "statistic"])["value"]
    after = campaign_report_again(folder).statistics.set_index(["point", "statistic"])["value"]
    pd.testing.assert_series_equal(after[before.index], before)
    assert "<img" in (folder / "report.html").read_text(encoding="utf-8")


@each("format_*/stress")
def test_a_stress_test_ranks_as_before(folder):
    before = ilacsim.load_stress(folder).table
    assert before["world"][0] == "as planned" and len(before) > 8
    pd.testing.assert_frame_equal(stress_report_again(folder).table[before.columns], before)
    assert "<img" in (folder / "report.html").read_text(encoding="utf-8")


@each("format_1/run")
def test_the_first_releases_run_is_exported(folder):
    assert len(ilacsim.export(folder, "wpl", accept=["flat-ground", "endless-battery"])) == len(
        ilacsim.load_plan(folder).uavs
    )


@each("format_1/run")
def test_under_a_limit_on_carriers_idle_users_lacked_nothing_and_a_queue_was_load(folder):
    rates = pd.read_csv(folder / "rates.csv", keep_default_na=False)
    settled = rates.index[(rates["user"] == "walker") & (rates["time_s"] > 30)]
    rates.loc[settled[:30], ["server", "rate_bps", "cause"]] = "", 0, "idle"
    rates.loc[settled[30:40], ["server", "rate_bps", "cause"]] = "", 0, "queue"
    rates.to_csv(folder / "rates.csv", index=False)
    summary = ilacsim.validate(folder).summary
    lost_s = {row["cause"]: row["user_seconds"] for row in summary["availability"]["outages"]}
    assert lost_s["load"] == pytest.approx(10 * 1.28) and "idle" not in lost_s
    active = rates.query("user == 'walker' and cause != 'idle'")
    assert summary["users"][1]["rate_availability"] == pytest.approx((active["cause"] == "").mean())
