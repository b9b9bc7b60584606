"""What has happened by second 0 gives the same plan and answer as a scenario that was written without it."""

import numpy as np
import pytest

import ilacsim
from ilacsim.analysis.results import save_plan
from tests.support import TWO_UAVS, WIDE, case, errors_m, event, places, square

USERS = places("u", [(100, 80, 1.5), (480, 60, 1.5), (260, 420, 1.5)], rate_bps=2.6e6, horizontal_rmse_m=30)
KEYS = {"duration_s": 150, "planner.grid_m": 50, "positioning.period_s": 5.12}
AT_ZERO = [
    event(0, "station_down", "bs2"),
    event(0, "station_down", "bs3"),
    event(0, "station_up", "bs3"),
    event(0, "user_leaves", "u3"),
    event(0, "user_appears", "u2"),
]


def both(**keys):
    plain = square(USERS[:2], stations=[], **KEYS, **keys)
    plain = case(plain, stations=[station for station in places("bs", WIDE) if station["id"] != "bs2"])
    return square(USERS, events=AT_ZERO, **KEYS, **keys), plain


@pytest.mark.usefixtures("without_pictures")
def test_the_plan_and_its_answer(tmp_path):
    (plan, answer, _), (plain, plain_answer, _) = (save_plan(each, tmp_path) for each in both())
    assert plan.uavs and plan == plain and answer == plain_answer


@pytest.mark.usefixtures("without_pictures")
def test_masts_that_are_down_at_the_start_serve_nobody(tmp_path):
    scenario = square(places("u", [(20, 20, 1.5)], rate_bps=1e6), **KEYS)
    assert not ilacsim.plan(scenario).uavs
    plan, answer, _ = save_plan(
        case(scenario, events=[event(0, "station_down", f"bs{n}") for n in (1, 2, 3)]), tmp_path
    )
    assert len(plan.uavs) == 1 and plan.smaller_fleets[0].users_served == 0
    assert "Without UAVs nobody is served, as every mast is down at the start." in answer.sentences


def test_a_run_starts_from_it_and_has_no_cause_to_plan_again():
    run, plain = map(ilacsim.simulate, both())
    assert len(run.plans) == 1 and run.plan.uavs == plain.plan.uavs
    assert run.rates["rate_bps"].equals(plain.rates["rate_bps"]) and "bs2" not in set(run.toas["anchor"])
    assert run.events.query("entity == 'bs2'")["event"].tolist() == ["station_down"]
    # The dead mast keeps its pattern, so the UAVs get others. That redraws the thermal noise, a few centimetres.
    assert np.abs(errors_m(run.fixes.query("settled")) - errors_m(plain.fixes.query("settled"))).mean() < 0.05
    said, plainly = (
        [sentence for sentence in ilacsim.validate(each).answer.sentences if "RMSE" not in sentence]
        for each in (run, plain)
    )
    assert said and said == plainly


def test_who_has_gone_by_then_can_come_back():
    later = [event(40, "station_up", "bs2"), event(40, "user_appears", "u3")]
    run = ilacsim.simulate(square(USERS, events=AT_ZERO + later, **KEYS))
    assert [len(plan.users) for plan in (run.plans[0], run.plans[-1])] == [2, 3]
    assert run.toas.query("anchor == 'bs2'")["time_s"].min() >= 40


@pytest.mark.usefixtures("without_pictures")
@pytest.mark.slow
def test_a_campaign_and_a_stress_test_start_from_it(tmp_path):
    scenarios = both()
    first, second = (ilacsim.campaign(each, 2, out=tmp_path / f"c{n}", workers=1) for n, each in enumerate(scenarios))
    names = ["uav_count", "unserved_share", "position_availability"]
    first, second = (each.statistics.set_index("statistic").loc[names] for each in (first, second))
    assert first.equals(second)
    first, second = (
        ilacsim.stress(each, out=tmp_path / f"s{n}", runs=1, workers=1) for n, each in enumerate(scenarios)
    )
    assert [row[:4] for row in first.rows] == [row[:4] for row in second.rows]


@pytest.mark.parametrize("size", [None, 2, 3])
def test_a_uav_that_is_lost_by_then_is_not_planned_with(size):
    """Each of two users, 5 km apart, takes a UAV."""
    keys = {"users": places("u", [(0, 0, 1.5), (5000, 0, 1.5)], rate_bps=2.6e6), "fleet": {"size": size}}
    lost = [event(0, "uav_down", "uav1"), event(9, "uav_down", "uav1")]
    run = ilacsim.simulate(case(keys, events=lost, duration_s=200, planner__grid_m=100))
    flying = ["uav2"] if size == 2 else ["uav2", "uav3"]
    assert len(run.plans) == 1 and [uav.id for uav in run.plan.uavs] == flying
    assert sorted(run.events.query("event == 'launch'")["entity"]) == flying
    assert run.plan.fleet_too_small == (size == 2) and run.facts["fleet"]["fleet_for_this_run"] == 3


@pytest.mark.parametrize(("size", "posts"), [(2, {"b": 300}), (3, {"b": 300, "uav2": 260})])
def test_its_given_post_goes_to_a_spare_if_there_is_one(size, posts):
    given = [uav | {"id": name} for uav, name in zip(TWO_UAVS, ("uav1", "b"), strict=True)]
    scenario = case(planner__fixed_uavs=given, fleet__size=size, events=[event(0, "uav_down", "uav1")], duration_s=90)
    run = ilacsim.simulate(scenario)
    assert {uav.id: uav.x_m for uav in run.plan.uavs} == posts
    assert run.tracks.groupby("uav")["x_m"].last().round().loc[list(posts)].to_dict() == posts
