import csv

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import ilacsim
from ilacsim.planner.search import starts
from ilacsim.planner.theory.bounds import Bound
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.scenarios.model.radio.rates import uplink_rate_bps
from ilacsim.scenarios.schema.scenario import positions_m
from tests.support import CASES, TABLE, WIDE, case, examples, outage_gain, places, square

FORTY = [CASES / f"forty-users-{number}.toml" for number in (1, 2, 3)]
ALTITUDES_M = [60, 80, 100, 120]


def misses_by_direct_evaluation(scenario, plan):
    """Each user against the anchors and the server that the plan names."""
    cells = {cell.id: np.array([cell.x_m, cell.y_m, cell.z_m]) for cell in (*scenario.stations, *plan.uavs)}
    links, misses = LinkBudget.of(scenario), set()
    for user, user_m, planned in zip(scenario.users, positions_m(scenario.users).T, plan.users, strict=True):
        rate_bps = 0
        if planned.server:
            ends_m = user_m, cells[planned.server]
            gain = links.model.air(*ends_m).gain if "uav" in planned.server else outage_gain(links, *ends_m)
            rate_bps = uplink_rate_bps(scenario.radio, gain)
        offset_m = np.array([cells[name] - user_m for name in planned.anchors]).reshape(-1, 3).T
        ends_m = user_m[:, None], user_m[:, None] + offset_m
        airborne = np.array(["uav" in name for name in planned.anchors], bool)
        variance_m2 = np.where(
            airborne, links.uav_ranging(*ends_m).variance_m2, links.station_ranging(*ends_m).variance_m2
        )
        bound = Bound(offset_m[..., None], variance_m2[:, None])
        short = {
            "rate_bps": rate_bps < (user.rate_bps or 0),
            "opt_d": bound.opt_d[0] < (user.opt_d or 0),
            "horizontal_rmse_m": bound.horizontal_rmse_m[0] > (user.horizontal_rmse_m or np.inf),
            "vertical_rmse_m": bound.vertical_rmse_m[0] > (user.vertical_rmse_m or np.inf),
        }
        misses |= {(user.id, name) for name in short if short[name]}
    return misses


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=row["scenario"], marks=[pytest.mark.slow] * row["scenario"].startswith("thousand"))
        for row in csv.DictReader((CASES / "optima.csv").read_text().splitlines())
    ],
)
@pytest.mark.usefixtures("without_forecasts")
def test_proven_optima_and_plain_greedy(row):
    scenario = case(CASES / f"{row['scenario']}.toml", fleet__altitudes_m=list(map(int, row["altitudes_m"].split())))
    plan = ilacsim.plan(scenario)
    assert (len(plan.uavs), plan.unserved, misses_by_direct_evaluation(scenario, plan)) == (
        int(row["optimum"]),
        (),
        set(),
    )
    assert plan.gap == 0 or "thousand" in row["scenario"]
    greedy = ilacsim.plan(case(scenario, planner__method="df", planner__restarts=1))
    assert greedy.lower_bound <= int(row["optimum"]) <= len(greedy.uavs)


@pytest.mark.long
@settings(max_examples=examples(30))
@given(
    st.integers(0, 2**32),
    st.sampled_from(["ilp", "df", "comm-first", "spiral", "strip"]),
    st.sampled_from(["exact", "paper"]),
    st.sampled_from([3, 3, 3, 5]),
)
@pytest.mark.usefixtures("without_forecasts")
def test_every_plan_is_valid_or_names_its_misses(seed, method, regions, stations):
    rng = np.random.default_rng(seed)
    users = places("u", rng.uniform(0, [600, 600, 25], (8, 3)))
    for user in users:
        user["rate_bps"] = rng.uniform(1.5e6, 3.3e6)
        user |= (
            {"opt_d": 10 ** rng.uniform(-5, -1)}
            if rng.random() < 0.6
            else {"horizontal_rmse_m": rng.uniform(2, 9), "vertical_rmse_m": rng.uniform(1, 6)}
        )
    scenario = square(
        users,
        rng.uniform([0, 0, 20], [600, 600, 40], (stations, 3)),
        planner={"method": method, "regions": regions, "grid_m": 25},
    )
    plan = ilacsim.plan(scenario)
    assert {(miss.user, miss.requirement) for miss in plan.unserved} == misses_by_direct_evaluation(scenario, plan)
    assert not any("no layout" in miss.reason for miss in plan.unserved)
    assert plan.lower_bound <= len(plan.uavs)


def test_what_cannot_be_met_is_listed_and_the_rest_is_planned():
    users = places("u", [[250, 130, 10], [300, 200, 1.5]], horizontal_rmse_m=4)
    users[0] |= {"rate_bps": 5e6, "vertical_rmse_m": 0.1}
    users[1] |= {"rate_bps": 3e6}
    plan = ilacsim.plan(square(users))
    assert [(miss.user, miss.requirement) for miss in plan.unserved] == [("u1", "rate_bps"), ("u1", "vertical_rmse_m")]
    assert plan.unserved[0].best_attainable == pytest.approx(3.20e6, rel=2e-3)  # The most at 90 m.
    assert 0.1 < plan.unserved[1].best_attainable <= plan.users[0].vertical_rmse_m


def test_rates_that_a_station_gives_need_no_uav():
    plan = ilacsim.plan(square(places("u", [[20, 20, 1.5]], rate_bps=2e6)))
    assert (plan.uavs, plan.users[0].server, plan.lower_bound) == ((), "bs1", 0)


def test_a_miss_at_the_edge_of_a_paper_region_is_reported():
    # A metre of UAV error takes 45 % off opt-D, of which opt-D1 knows nothing; plain DF takes the region's first point.
    users, planner = (
        places("u", [[250, 135, 10]], opt_d=0.05),
        {"regions": "paper", "method": "df", "prefer_margin": False},
    )
    plan = ilacsim.plan(square(users, fleet__position_error_m=1, planner=planner))
    assert "opt-D1 overstates" in plan.unserved[0].reason


@pytest.mark.usefixtures("without_forecasts")
def test_all_anchors_need_far_fewer_uavs_and_the_simulation_confirms_it():
    total = 0
    for path in FORTY:
        run = ilacsim.simulate(case(path, fleet__altitudes_m=ALTITUDES_M, planner__anchors="all", duration_s=400))
        validation, total = ilacsim.validate(run), total + len(run.plan.uavs)
        assert (run.plan.unserved, validation.failed, validation.summary["service"]["missed"]) == ((), [], 0)
        assert (run.fixes[run.fixes["settled"]]["status"] == "ok").mean() > 0.999
    assert 26 <= total <= 29


@pytest.mark.parametrize("stations", [0, 1, 2])
def test_too_few_stations_turn_to_all_anchors(stations):
    scenario = case(stations=places("bs", WIDE[:stations]), fleet__position_error_m=0.3, duration_s=300)
    run = ilacsim.simulate(scenario)
    assert (run.plan.anchors, run.plan.unserved, misses_by_direct_evaluation(scenario, run.plan)) == ("all", (), set())
    assert len(run.plan.uavs) >= run.plan.lower_bound >= 4 - stations
    assert (run.fixes[run.fixes["settled"]]["status"] == "ok").mean() > 0.99


def test_an_accuracy_beyond_any_layout_wastes_no_uavs():
    plan = ilacsim.plan(case(planner__anchors="all", fleet__position_error_m=1, users__u1__vertical_rmse_m=0.01))
    assert [(miss.user, miss.requirement) for miss in plan.unserved] == [("u1", "vertical_rmse_m")]
    assert len(plan.uavs) <= 3


def test_one_uav_uses_every_station_heard():
    plan = ilacsim.plan(case(stations=places("bs", np.vstack([WIDE, TABLE[[0, 2]]]))))
    assert {tuple(name[:2] for name in user.anchors) for user in plan.users} == {("bs",) * 5 + ("ua",)}


@pytest.mark.parametrize("anchors", ["one-uav", "all"])
@pytest.mark.parametrize(("priority", "left_out"), [(1, {"u4"}), (2, {"u1", "u2", "u3"})])
def test_a_small_fleet_serves_the_most_by_priority(priority, left_out, anchors):
    users = places(
        "u", [[150, 100, 1.5], [160, 110, 1.5], [140, 120, 1.5], [380, 120, 1.5]], rate_bps=3.1e6, vertical_rmse_m=5
    )
    users[3]["priority"] = priority
    plan = ilacsim.plan(square(users, fleet__size=1, planner__anchors=anchors))
    assert ({miss.user for miss in plan.unserved}, len(plan.uavs), plan.uavs_needed) == (left_out, 1, 2)
    assert "fleet is too small" in plan.unserved[0].reason


def test_no_uav_hovers_in_a_zone():
    zone = [[200, 120], [320, 120], [320, 220], [200, 220]]
    assert shapely.contains_xy(shapely.Polygon(zone), *ilacsim.plan(case()).uav_m.T[:2]).any()
    assert not shapely.contains_xy(
        shapely.Polygon(zone), *ilacsim.plan(case(no_fly=[{"polygon_m": zone}])).uav_m.T[:2]
    ).any()


def test_margin_puts_a_lone_uav_midway():
    plan = ilacsim.plan(square(places("u", [[200, 200, 1.5], [300, 200, 1.5]], rate_bps=2.9e6)))
    assert (plan.uav_m[0].tolist(), plan.uavs[0].binding.requirement) == ([250, 200, 100], "rate_bps")


def test_a_problem_too_large_to_hold_is_still_covered(monkeypatch):
    monkeypatch.setattr(starts, "_MOST_ENTRIES", 2000)
    plan = ilacsim.plan(case(FORTY[0]))
    assert plan.unserved == ()
    assert plan.lower_bound <= 16 <= len(plan.uavs)


def test_the_plan_says_when_the_clock_cut_it_short():
    plan = ilacsim.plan(case(FORTY[0], planner__time_limit_s=1e-6))
    assert (plan.cut_short, plan.unserved) == (True, ())
    assert "time limit" in plan.notes[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"users__u1__id": "other"}, "'u1' is not in"),
        ({"users__u1__x_m": 10}, "from there"),
        ({"fleet__size": 0}, "fleet.size"),
        ({"area__x_m": [0, 50]}, "outside the area"),
    ],
)
def test_a_plan_that_does_not_fit_is_refused(triangle_run, change, words):
    with pytest.raises(ilacsim.InputError, match=f"plan.json.*{words}"):
        ilacsim.simulate(case(**change), triangle_run.folder / "plan.json")


def test_planning_uses_one_blas_thread_and_gives_the_others_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def no_loss_db(user_m, _):
        seen.update(threads())
        return np.zeros(len(user_m))

    seen = set()
    with threadpool_limits(2, "blas"):
        before = threads()
        plan = ilacsim.plan(case(planner__grid_m=100), extra_loss_db=no_loss_db)
        assert threads() == before
    assert plan.risks and seen == {1}
