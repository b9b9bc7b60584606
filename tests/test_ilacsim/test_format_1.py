"""Results of format 1, which every later version must open whole. Never regenerate these files."""

import json
import shutil

import pandas as pd
import pytest

import ilacsim
from analysis.campaign.runner import campaign_report_again
from analysis.results import report_again
from analysis.stress.runner import stress_report_again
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


@pytest.fixture
def additions(tmp_path):
    """With the files, columns and keys of terrain, real links, tracks, backhaul and service areas."""
    return shutil.copytree(ROOT / "tests" / "format_1_additions", tmp_path / "stored")


def test_a_run_on_terrain_with_backhaul_and_tracks_opens_whole(additions):
    run = ilacsim.load_run(additions / "run")
    assert {name: len(getattr(run, name.partition(".")[0])) for name in run.facts["rows"]} == run.facts["rows"]
    assert "backhaul.csv" in run.facts["rows"] and run.scenario.footprints
    assert json.loads(run.plan.to_json()) == json.loads((run.folder / "plan.json").read_bytes())
    assert run.scenario.ground.lifted_m(run.plan.uav_m)[2] == pytest.approx([uav.elevation_m for uav in run.plan.uavs])
    before, after = run.summary, report_again(run.folder).summary
    assert after["tracking"]["rmse_m"] == pytest.approx(before["tracking"]["rmse_m"])
    assert [check["verdict"] for check in after["checks"]] == [check["verdict"] for check in before["checks"]]


def test_a_plan_for_a_service_area_keeps_its_test_places(additions):
    scenario, plan = ilacsim.load_scenario(additions / "plan" / "scenario.toml"), ilacsim.load_plan(additions / "plan")
    assert json.loads(plan.to_json()) == json.loads((additions / "plan" / "plan.json").read_bytes())
    assert [(user.id, user.x_m, user.y_m) for user in scenario.users] == [
        (user.id, user.x_m, user.y_m) for user in plan.users
    ]


def test_a_campaign_with_tracks_adds_up_as_before(additions):
    before = ilacsim.load_campaign(additions / "campaign").statistics
    assert "track_rmse_m" in set(before["statistic"])
    pd.testing.assert_frame_equal(campaign_report_again(additions / "campaign").statistics, before)


@pytest.fixture
def networks(tmp_path):
    """With LTE, shared cells, walls, wind, a population, `[actual]`, safeguards and a stress test."""
    return shutil.copytree(ROOT / "tests" / "format_1_networks", tmp_path / "stored")


def test_a_run_of_phones_in_shared_cells_and_another_world_opens_whole(networks):
    run = ilacsim.load_run(networks / "run")
    assert {name: len(getattr(run, name.partition(".")[0])) for name in run.facts["rows"]} == run.facts["rows"]
    assert {"messages.csv", "cells.csv", "sessions.csv"} <= run.facts["rows"].keys() and run.scenario.actual
    assert [(user.id, user.people) for user in run.scenario.users] == [("Schule", 30), ("Kirche", 12)]
    assert json.loads(run.plan.to_json()) == json.loads((run.folder / "plan.json").read_bytes())
    before, after = run.summary, report_again(run.folder).summary
    assert (after["load"], after["service"]) == (before["load"], before["service"])
    assert [check["verdict"] for check in after["checks"]] == [check["verdict"] for check in before["checks"]]


def test_its_scenario_still_gives_its_tables(networks):
    run = ilacsim.load_run(networks / "run")
    again = ilacsim.simulate(run.scenario, run.plan)
    pd.testing.assert_frame_equal(again.fixes, run.fixes, atol=0.01, rtol=1e-3)
    pd.testing.assert_frame_equal(again.messages, run.messages, atol=0.01, rtol=1e-3)


def test_a_guarded_plan_opens_with_its_costs_and_risks(networks):
    scenario, plan = ilacsim.load_scenario(networks / "plan" / "scenario.toml"), ilacsim.load_plan(networks / "plan")
    assert json.loads(plan.to_json()) == json.loads((networks / "plan" / "plan.json").read_bytes())
    assert len(plan.safeguards) == 2 and plan.risks and plan.smaller_fleets and plan.cells
    assert scenario.planner.survive == 1 and scenario.planner.also_in


def test_a_stress_test_opens_and_ranks_as_before(networks):
    before = ilacsim.load_stress(networks / "stress").table
    assert before["world"][0] == "as planned" and len(before) > 8
    pd.testing.assert_frame_equal(stress_report_again(networks / "stress").table, before)


def test_a_campaign_of_shared_cells_adds_up_as_before(networks):
    before = ilacsim.load_campaign(networks / "campaign").statistics
    assert "cell_load_share" in set(before["statistic"])
    pd.testing.assert_frame_equal(campaign_report_again(networks / "campaign").statistics, before)
