"""Plans that hang together. Paths are checked on a graph of the tests' own."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import ilacsim
from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.planner.plan_parts import launch_priorities
from ilacsim.planner.search.candidates import candidate_positions_m
from tests.support import CASES, backhaul_graph, case, places, planned_graph, with_a_path
from tests.terrain import Reference, local_raster, on, ridge

pytestmark = pytest.mark.usefixtures("without_forecasts")

SCATTERED = CASES / "scattered-1.toml"
QUICK = {"planner__effort": 0.2}


def connected_plan(scenario, reference=None, **hooks):
    plan = ilacsim.plan(scenario, **hooks)
    graph = planned_graph(scenario, plan, reference)
    assert with_a_path(graph) >= {uav.id for uav in plan.uavs} | {user.server for user in plan.users} - {None}
    assert all(graph.has_edge(uav.id, uav.uplink) for uav in plan.uavs)
    assert pdist(scenario.ground.lifted_m(plan.uav_m.T).T).min(initial=np.inf) >= scenario.fleet.separation_m
    return plan


def strip(users_m, stations_m=(), rate_bps=2.6e6, **keys):
    """A base at the west end of 3 km."""
    keys = (
        {"fleet__base_m": [0, 0], "backhaul__range_m": 600, "backhaul__gateways": "base", "planner__grid_m": 50}
        | QUICK
        | keys
    )
    area = {"x_m": [0, 3000], "y_m": [-200, 200]}
    return case(
        {"users": places("u", users_m, rate_bps=rate_bps), "stations": places("bs", stations_m), "area": area}, **keys
    )


@pytest.mark.long
def test_scattered_users():
    scenario = case(SCATTERED, backhaul__range_m=700)
    plan = connected_plan(scenario)
    assert not plan.unserved and 14 == plan.lower_bound <= len(plan.uavs) <= 16
    graph = planned_graph(scenario, plan)
    points = {point.node: set(point.cells) for point in plan.backhaul.single_points}
    for node in with_a_path(graph):
        assert points.get(node, set()) == with_a_path(graph) - with_a_path(graph, [node]) - {node}
    into_the_base = [link for link in plan.backhaul.links if link.uplink == "base"]
    assert sum(link.load_bps for link in into_the_base) == 40 * 2.3e6
    priority = dict(zip([uav.id for uav in plan.uavs], launch_priorities(plan), strict=True))
    assert all(priority.get(uav.uplink, np.inf) > priority[uav.id] for uav in plan.uavs)


def brute_force(scenario):
    situation, candidate_m = Situation.of(scenario).with_free_backhaul(), candidate_positions_m(scenario)
    stations, settings = len(scenario.stations), scenario.backhaul
    place_m = dict(enumerate(np.concatenate([situation.station_m, candidate_m], axis=1).T.tolist()))
    gateways = ["base", *range(stations * (settings.gateways == "all"))]
    graph = backhaul_graph(place_m | {"base": (0, 0, 3)}, settings.range_m, gateways)
    serves = situation.rates_bps(candidate_m) >= situation.needs[RATE]
    wanted = serves[list(with_a_path(graph) - {"base"})].any(axis=0)
    for count in range(7):
        for uavs in combinations(range(stations, len(place_m)), count):
            if (serves[[*range(stations), *uavs]].any(axis=0) >= wanted).all():
                reached = with_a_path(graph.subgraph(["outside", "base", *range(stations), *uavs])) - {"base"}
                if reached >= set(uavs) and (serves[list(reached)].any(axis=0) >= wanted).all():
                    return count, int((~wanted).sum())
    return None


@pytest.mark.parametrize("seed", range(12))
def test_small_cases_have_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    users_m = rng.uniform([0, 0, 1.5], [1000, 750, 1.5], (5, 3))
    stations_m = (users_m[: seed % 3] + np.array([15, 0, 20])).tolist()
    keys = {"users": places("u", users_m, rate_bps=2.3e6), "stations": places("bs", stations_m)}
    backhaul = {"range_m": rng.uniform(370, 560), "gateways": "all" if seed % 4 == 1 else "base"}
    scenario = case(
        keys,
        area={"x_m": [0, 1000], "y_m": [0, 750]},
        planner__grid_m=250,
        fleet__base_m=[0, 0],
        backhaul=backhaul,
        **QUICK,
    )
    plan = connected_plan(scenario)
    assert (len(plan.uavs), len(plan.unserved)) == brute_force(scenario)


def test_a_chain_has_as_many_hops_as_the_distance_takes():
    plan = connected_plan(strip([[2900, 0, 1.5]]))
    assert (len(plan.uavs), plan.lower_bound) == (5, 5)  # Four links reach 2,400 m, too far for the rate.
    assert sorted(uav.role for uav in plan.uavs) == ["relay"] * 4 + ["service"]
    assert [point.users_cut_off for point in plan.backhaul.single_points] == [1] * 5


def test_a_station_that_is_no_gateway_serves_once_it_has_a_path():
    users_m = [[1500 + 400 * east, 400 * north, 1.5] for east, north in ((1, 0), (0, 1), (0, -1))]
    far = strip(users_m, [[1500, 0, 30]], rate_bps=1e5)
    plan = connected_plan(far)
    assert len(plan.uavs) <= 2 and not plan.unserved
    assert not connected_plan(case(far, backhaul__gateways="all")).uavs
    beyond = strip([[3450, 0, 1.5]], [[3460, 0, 30]])  # Out of any UAV's reach, but for the mast.
    plan = connected_plan(beyond)
    assert (len(plan.uavs), plan.users[0].server, plan.unserved) == (5, "bs1", ())


@pytest.mark.parametrize("keys", [{"backhaul__range_m": 90}, {"backhaul__gateways": "stations"}])
def test_it_says_who_is_out_of_reach(keys):
    plan = connected_plan(strip([[500, 0, 1.5], [500, 5000, 1.5]], **keys))
    assert not plan.uavs and ["backhaul" in miss.reason for miss in plan.unserved] == [True, False]


@pytest.mark.parametrize(
    "keys",
    [
        *({"planner__method": method} for method in ("df", "comm-first", "spiral", "strip")),
        {"planner__anchors": "all"},
        {"planner__regions": "paper"},
    ],
)
@pytest.mark.long
def test_every_method_and_mode(keys):
    scenario = case(CASES / "forty-users-1.toml", planner__grid_m=20, **QUICK, **keys)
    free = ilacsim.plan(scenario)
    plan = connected_plan(case(scenario, backhaul={"range_m": 130, "gateways": "base"}))
    assert len({miss.user for miss in plan.unserved}) <= len({miss.user for miss in free.unserved})
    assert free.lower_bound - 1 <= len(plan.uavs) and plan.lower_bound <= len(plan.uavs)


def test_relays_are_added_to_a_users_own_choice():
    scenario = strip([[2000, 0, 1.5]])
    plan = connected_plan(scenario, method=lambda matrix, candidate_m: [matrix.indices[-1]])
    assert plan.uavs[0].x_m > 2000 and plan.uavs[0].role == "service" and len(plan.uavs) == 4


def test_far_users_get_anchors_with_a_path():
    users = places("u", [[2500, 0, 1.5], [2600, 50, 1.5]], horizontal_rmse_m=3)
    assert not connected_plan(case(strip([[0, 0, 1.5]]), users=users)).unserved


@pytest.mark.parametrize(("size", "served"), [(0, 0), (1, 1), (2, 1), (3, 3)])
def test_a_small_fleet_serves_whom_it_can_reach(size, served):
    users_m = [[500, 0, 1.5], [1650, 0, 1.5], [1660, 10, 1.5], *([2900, north_m, 1.5] for north_m in range(5))]
    plan = connected_plan(strip(users_m, fleet__size=size))
    assert len(plan.uavs) <= size and len(users_m) - len(plan.unserved) == served


def test_a_ridge_takes_a_relay(tmp_path):
    path = local_raster(tmp_path / "ridge.tif", ridge(300, 250, 60), span_m=(-600, 3600), cell_m=30)
    flat = strip([[700, 0, 1.5]], backhaul__range_m=2000)
    assert len(connected_plan(flat).uavs) == 1
    plan = connected_plan(case(flat, **on(path)), Reference(path).at)
    assert len(plan.uavs) == 2 and not plan.unserved


def test_a_given_uav_without_a_path_serves_nobody():
    plan = ilacsim.plan(strip([[900, 0, 1.5]], planner__fixed_uavs=places("uav", [[900, 0, 100]])))
    assert plan.uavs[0].uplink is None and "backhaul" in plan.unserved[0].reason


def test_posts_keep_the_separation():
    scenario = case(CASES / "forty-users-1.toml", **QUICK, fleet__separation_m=60)
    plan = ilacsim.plan(scenario)
    assert pdist(plan.uav_m).min() >= scenario.fleet.separation_m and not plan.unserved


def test_given_posts_that_are_too_close_are_refused():
    with pytest.raises(ilacsim.InputError, match=r"'uav1' and 'uav2' are 5 m apart"):
        ilacsim.plan(case(planner__fixed_uavs=places("uav", [[260, 170, 100], [263, 174, 100]])))
