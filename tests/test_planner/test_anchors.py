"""Which UAV is each user's anchor, and what one UAV in a fix costs."""

import numpy as np
import pandas as pd
import pytest

import ilacsim
from tests.support import FAULTS, TABLE, case, places, run_command, square

POSTS = places("uav", [(210, 190, 100), (290, 340, 100), (360, 260, 100)])


def flown(scenario, uavs):
    users = ilacsim.validate(ilacsim.simulate(case(scenario, planner__fixed_uavs=uavs))).summary["users"]
    return pd.DataFrame(users).set_index("id")


def beside_each_uav_alone(scenario, uavs, column):
    return flown(scenario, uavs)[column], pd.concat([flown(scenario, [uav])[column] for uav in uavs], axis=1)


@pytest.mark.usefixtures("without_forecasts")
def test_a_caveat_does_not_outweigh_a_far_better_anchor():
    scenario = case("paper", radio__nlos_variance_s2=1e-15, duration_s=400)
    chosen, alone = beside_each_uav_alone(scenario, POSTS, ["failed_share", "vertical_rmse_m"])
    assert chosen["failed_share"].max() < 0.01
    # 280 fixes give an RMSE to 4 %, and the ground links' draws are the same in every run.
    assert (chosen["vertical_rmse_m"] < 1.1 * alone["vertical_rmse_m"].min(axis=1)).all()


@pytest.mark.usefixtures("without_forecasts")
def test_outside_the_masts_the_anchor_is_one_whose_fixes_succeed():
    rng = np.random.default_rng(1)
    users = places("u", rng.uniform([0, 0, 1.5], [600, 600, 20], (40, 3)))
    uavs = places("uav", rng.uniform([0, 0, 100], [600, 600, 100], (5, 3)))
    chosen, alone = beside_each_uav_alone(square(users, TABLE, duration_s=300), uavs, "failed_share")
    regret = chosen - alone.min(axis=1)
    assert alone.mean(axis=None) > 0.2  # The choice matters here.
    assert regret.mean() < 0.01 and regret.max() < 0.15


@pytest.mark.long
def test_errors_grow_with_the_nlos_deviation_and_have_no_knee(tmp_path):
    variances_s2 = np.logspace(-18, -15, 4)
    scenario = case("paper", planner__fixed_uavs=POSTS, duration_s=300)
    campaign = ilacsim.campaign(scenario, 2, sweeps={"radio.nlos_variance_s2": variances_s2}, out=tmp_path, workers=1)
    table = campaign.statistics.pivot(index="radio.nlos_variance_s2", columns="statistic", values="value")
    assert table.index.tolist() == variances_s2.tolist()
    assert table["failed_share"].max() < 0.002
    for axis in ("horizontal", "vertical"):  # The curvature of the ranges adds up to 7.5 × 0.08² at the end.
        growth = (table[f"{axis}_rmse_m"] / table[f"{axis}_rmse_m"].shift()).dropna()
        assert growth.to_numpy() == pytest.approx(np.sqrt(10), rel=0.05)
    for axes in campaign.plot("bounds-1-radio_nlos_variance_s2").axes[:3]:
        assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


def test_in_the_paper_scenario_opt_d_costs_a_uav_and_theory_holds():
    validation = ilacsim.validate(ilacsim.simulate("paper"))
    plan, users = validation.run.plan, validation.run.scenario.users
    assert len(ilacsim.plan(case("paper", users__opt_d=None)).uavs) < len(plan.uavs)
    assert all(1 <= planned.opt_d / user.opt_d < 2 for planned, user in zip(plan.users, users, strict=True))
    assert validation.headlines[2].answer == "Held"


@pytest.mark.usefixtures("without_pictures")
def test_a_third_mast_that_keeps_the_fix_to_one_uav_is_answered_with_the_remedy(tmp_path):
    source = FAULTS / "defaults" / "third-mast.toml"
    remedy = ilacsim.plan(case(source, planner__anchors="all"))
    assert not remedy.unserved and len(remedy.uavs) == 2
    answer = run_command("plan", source, "--out", tmp_path).stdout.partition("Plan:")[0]
    assert 'planner.anchors = "all"' in answer and "2 UAVs would then serve" in answer
    assert "was found to help" not in answer
