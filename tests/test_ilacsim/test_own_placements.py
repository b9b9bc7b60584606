"""Positions serve as a plan, a method may return them, and a campaign compares methods by name."""

import numpy as np
import pytest

import ilacsim
from tests.support import case, event, our_estimator, places, square

UAV_M = [[250.5, 140.25, 87.0], [300, 300, 100]]
USERS = places("u", [[250, 140, 10], [300, 290, 10]], rate_bps=3.1e6)
RANDOM = {"random_users": [{"count": 2, "x_m": [150, 350], "y_m": [100, 300], "rate_bps": 3e6}]}


def overhead(scenario):
    return [(user.x_m, user.y_m, 100) for user in scenario.users]


def test_positions_are_flown_as_evaluated_with_the_given_uavs_ids_and_powers():
    given = [{"id": "kite", "x_m": 0, "y_m": 0, "z_m": 50, "power_w": 0.5}]
    scenario = square(USERS, duration_s=30, planner__fixed_uavs=given)
    plan = ilacsim.simulate(scenario, np.array(UAV_M)).plan
    assert [(uav.id, uav.power_w) for uav in plan.uavs] == [("kite", 0.5), ("uav1", None)]
    assert plan.uav_m.tolist() == UAV_M
    assert plan.users_frame["opt_d"].to_numpy() == pytest.approx(ilacsim.evaluate(scenario, UAV_M).opt_d)


@pytest.mark.parametrize(
    ("uav_m", "message"),
    [
        ([250, 140, 100], r"shape \(uavs, 3\)"),
        ([UAV_M], r"shape \(uavs, 3\)"),
        (7, r"shape \(uavs, 3\)"),
        ([[250, 140, 1]], r"uavs\[1\].*z_m"),
        ([[700, 140, 100]], "outside the area"),
        ([[250, 140, 100], [251, 140, 100]], "separation_m"),
    ],
)
def test_positions_that_cannot_be_flown_are_refused(uav_m, message):
    with pytest.raises(ilacsim.InputError, match=f"(?s)plan.*{message}"):
        ilacsim.simulate(square(USERS), uav_m)
    with pytest.raises(ilacsim.InputError, match=f"(?s)method=.*lambda.*{message}"):
        ilacsim.plan(square(USERS), method=lambda scenario: uav_m)


@pytest.mark.parametrize("method", [lambda s: UAV_M[:1], lambda scenario, n=1: UAV_M[:n], lambda *_: UAV_M[:1]])
@pytest.mark.usefixtures("without_pictures")
def test_a_method_may_return_positions(method, tmp_path):
    plan = ilacsim.plan(square(USERS), method=method, out=tmp_path)
    assert plan.uav_m.tolist() == UAV_M[:1] and plan.method == "custom"
    assert [(miss.user, miss.cause) for miss in plan.unserved] == [("u2", "own_method")]


def test_on_terrain_candidates_have_elevations_and_a_scenario_heights():
    scenario = case("valley", **{"profile": "paper", "backhaul": {}, "users__rate_bps": 17e6, "planner__grid_m": 200})
    first = ilacsim.plan(scenario, method=lambda matrix, candidate_m: candidate_m[[len(candidate_m) // 2]])
    assert first.uavs[0].z_m in scenario.fleet.altitudes_m
    assert ilacsim.plan(scenario, method=lambda scenario: first.uav_m).uavs == first.uavs


def test_a_small_fleet_takes_a_methods_first_positions():
    plan = ilacsim.plan(square(USERS, fleet__size=1), method=overhead)
    assert plan.uav_m.tolist() == [[250, 140, 100]] and plan.uavs_needed == 2 and plan.fleet_too_small


def test_a_method_replans_for_what_is_known_and_sees_no_future():
    seen = []

    def method(scenario):
        seen.append(scenario)
        return overhead(scenario)

    events = [event(40, "user_appears", "u2"), event(40, "station_down", "bs3")]
    run = ilacsim.simulate(square(USERS, duration_s=90, events=events, actual={"users.z_m": 12}), method=method)
    assert [(len(each.users), len(each.stations)) for each in (seen[0], seen[-1])] == [(1, 3), (2, 2)]
    assert not any(each.events or each.actual for each in seen)
    assert pytest.approx(np.array(overhead(seen[-1]))) == run.plans[-1].uav_m


def value(campaign, statistic):
    return list(campaign.statistics.query("statistic == @statistic")["value"])


@pytest.mark.long
def test_a_campaign_compares_methods_and_estimators_on_the_same_draws(tmp_path):
    def lifted(given):
        return our_estimator(given).position_m + np.array([0, 0, 5])

    sweeps = {"method": {"ILP": "ilp", "mine": overhead}, "estimator": [our_estimator, lifted]}
    scenario = square([], duration_s=60, **RANDOM)
    campaign = ilacsim.campaign(scenario, 2, sweeps=sweeps, out=tmp_path, workers=1)
    assert [point["method"] for point in campaign.points] == ["ILP", "ILP", "mine", "mine"] and not campaign.failed
    assert campaign.points[0]["estimator"] == "our_estimator" and campaign.summary["hooks"]["method"] == "overhead"
    assert value(campaign, "uav_count")[2:] == [2, 2]
    assert np.diff(value(campaign, "bias_z_m"))[::2] == pytest.approx([5, 5])

    sweeps["method"]["mine"] = lambda scenario: overhead(scenario)[:1]
    with pytest.raises(ilacsim.InputError, match="cannot be mixed"):
        ilacsim.campaign(scenario, 2, sweeps=sweeps, out=tmp_path, workers=1)


@pytest.mark.usefixtures("without_pictures")
def test_a_campaign_flies_given_positions_under_each_controller(tmp_path):
    def one_more(env, network):
        yield network.fly("uav3", (200, 200, 100))

    scenario, sweeps = square([], duration_s=60, **RANDOM), {"controller": {"ours": None, "one more": one_more}}
    campaign = ilacsim.campaign(scenario, 2, plan=UAV_M, sweeps=sweeps, out=tmp_path / "a", workers=1)
    assert value(campaign, "uav_count") == [2, 3] and not campaign.failed
    campaign = ilacsim.campaign(scenario, 1, sweeps={"plan": [UAV_M[:1], UAV_M]}, out=tmp_path / "b", workers=1)
    assert value(campaign, "uav_count") == [1, 2]


@pytest.mark.parametrize(
    ("sweeps", "message"),
    [
        ({"method": overhead}, "is no list"),
        ({"method": ["best"]}, "planner.method"),
        ({"estimator": ["ours"]}, "not a function"),
        ({"estimator": [lambda given: 0, lambda given: 1]}, "repeats"),
    ],
)
def test_a_faulty_sweep_is_refused(sweeps, message, tmp_path):
    with pytest.raises(ilacsim.InputError, match=message):
        ilacsim.campaign("paper", 1, sweeps=sweeps, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
