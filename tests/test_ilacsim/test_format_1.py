"""Results of format 1, which every later version must open whole. Never regenerate these files."""

import json
import shutil

import pandas as pd
import pytest

import ilacsim
from analysis.campaign.runner import campaign_report_again
from analysis.results import report_again
from tests.support import ROOT


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests" / "format_1", tmp_path / "stored")


def test_the_scenario_opens_and_its_plan_flies(stored):
    scenario, plan = ilacsim.load_scenario(stored / "scenario.toml"), ilacsim.load_plan(stored / "plan")
    assert [user.id for user in scenario.users] == ["=007", "walker"]
    assert json.loads(plan.to_json()) == json.loads((stored / "plan" / "plan.json").read_bytes())
    assert (ilacsim.simulate(scenario, plan).plan.uav_m == plan.uav_m).all()


def test_the_run_opens_whole_and_is_analysed_as_before(stored):
    run = ilacsim.load_run(stored / "run")
    rows = {name: len(getattr(run, name.partition(".")[0])) for name in run.facts["rows"]}
    assert (len(rows), rows, len(run.plans)) == (7, run.facts["rows"], 2)
    assert run.fixes["user"].unique().tolist() == ["=007", "walker"]
    before, after = run.summary, report_again(run.folder).summary
    assert after["pooled"]["horizontal_rmse_m"] == pytest.approx(before["pooled"]["horizontal_rmse_m"])
    assert [check["verdict"] for check in after["checks"]] == [check["verdict"] for check in before["checks"]]
    assert len(ilacsim.export(run.folder, "wpl")) == len(run.plan.uavs)


def test_the_campaign_opens_and_its_runs_add_up_as_before(stored):
    before = ilacsim.load_campaign(stored / "campaign").statistics
    pd.testing.assert_frame_equal(campaign_report_again(stored / "campaign").statistics, before)
