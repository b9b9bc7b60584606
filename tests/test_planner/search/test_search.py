"""The one search: requirements that it has never heard of, and what each UAV buys."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import ilacsim
from ilacsim.planner.deploy import plan_deployment
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.requirements.requirement import Requirement
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.problem import find_regions
from tests.support import CASES, case, places, planned_graph, square, with_a_path

pytestmark = pytest.mark.usefixtures("without_forecasts")

FORTY, TOWN = CASES / "forty-users-1.toml", CASES / "town-1.toml"


class KeepAway(Requirement):
    """No UAV within 200 m of a point."""

    def __init__(self, point_m):
        self.point_m = np.array(point_m)[:, None]

    def shortfall(self, layout):
        return np.array([(np.hypot(*(layout.uav_m[:2] - self.point_m)) < 200).sum()])


class NeverInLine(Requirement):
    """No two UAVs within 60 m of one north-south line. No list of allowed places could say that."""

    def shortfall(self, layout):
        return np.array([(np.diff(np.sort(layout.uav_m[0])) < 60).sum()])


class Lookout(Requirement):
    """Some UAV within 100 m of the north-east corner, which no layout meets by having fewer."""

    def shortfall(self, layout):
        return np.array([np.hypot(*(layout.uav_m[:2] - 3000)).min(initial=1e4) / 100 - 1])


def scattered(**keys):
    return case(CASES / "scattered-1.toml", backhaul__range_m=700, planner__grid_m=50, planner__effort=0.4, **keys)


@cache
def usual_plan(size):
    return ilacsim.plan(scattered(fleet__size=size))


def shortfall_of(plan, requirement):
    return requirement.shortfall(SimpleNamespace(uav_m=plan.uav_m.T))


def served(plan):
    return len(plan.users) - len({miss.user for miss in plan.unserved})


@pytest.mark.parametrize("size", [None, 6])
@pytest.mark.parametrize("kind", ["keep away", "never in line"])
@pytest.mark.long
def test_a_made_up_requirement_holds_with_backhaul_and_a_small_fleet(kind, size):
    scenario, usual = scattered(fleet__size=size), usual_plan(size)
    first_relay = next(uav for uav in usual.uavs if uav.uplink == "base")
    requirement = KeepAway([first_relay.x_m, first_relay.y_m]) if kind == "keep away" else NeverInLine()
    assert shortfall_of(usual, requirement) > 0 or size
    plan = plan_deployment(scenario, extra=[requirement])
    assert shortfall_of(plan, requirement) == 0
    assert with_a_path(planned_graph(scenario, plan)) >= {uav.id for uav in plan.uavs}
    assert len(plan.uavs) <= (size or len(usual.uavs) + 3)
    assert served(plan) >= (0.6 * served(usual) if size else 40)


@pytest.mark.long
def test_a_made_up_requirement_can_ask_for_a_uav():
    scenario = scattered()
    plan = plan_deployment(scenario, extra=[Lookout()])
    assert shortfall_of(plan, Lookout()) <= 0 < shortfall_of(usual_plan(None), Lookout())
    assert not plan.unserved and with_a_path(planned_graph(scenario, plan)) >= {uav.id for uav in plan.uavs}


def test_a_user_whom_a_made_up_requirement_leaves_out_is_named():
    users = places("u", [[100, 500, 1.5], [550, 100, 1.5]], rate_bps=3.1e6)
    plan = plan_deployment(square(users, np.zeros((0, 3))), extra=[KeepAway([100, 500])])
    assert ([miss.user for miss in plan.unserved], len(plan.uavs)) == (["u1"], 1)


def most_served_by_an_ilp(scenario, sizes):
    """Maximum coverage, written out for SciPy."""
    regions = find_regions(Situation.of(scenario), candidate_positions_m(scenario))
    inside, users = np.unique(regions.matrix().toarray(), axis=1), len(scenario.users)
    is_uav = np.append(np.ones(inside.shape[1]), np.zeros(users))
    is_covered = LinearConstraint(np.hstack([inside, -np.eye(users)[regions.user]]), lb=0)
    for size in sizes:
        limits = [is_covered, LinearConstraint(is_uav, ub=size)]
        yield round(-milp(is_uav - 1, constraints=limits, integrality=is_uav, bounds=Bounds(0, 1)).fun)


def test_the_curve_is_within_one_user_of_the_optimum():
    scenario = case(FORTY)
    plan, sizes = ilacsim.plan(scenario), [0, 1, 4, 8, 12, 16]
    assert len(plan.served_by_uavs) == 17 and (np.diff(plan.served_by_uavs) > 0).all()
    for size, most in zip(sizes, most_served_by_an_ilp(scenario, sizes), strict=True):
        assert most - 1 <= plan.served_by_uavs[size] <= most


def test_a_given_fleet_gives_the_most_users_their_rate():
    plan = ilacsim.plan(case(FORTY, fleet__size=4))
    (most,) = most_served_by_an_ilp(case(FORTY, users__opt_d=None), [4])
    assert len(plan.users) - sum(miss.requirement == "rate_bps" for miss in plan.unserved) == most


@pytest.mark.slow
def test_the_curve_of_a_town_is_what_each_fleet_gets():
    scenario = case(TOWN, profile="field", radio__shared=False, radio__rate_model="lte")
    curve = ilacsim.plan(scenario).served_by_uavs
    assert curve[-1] == 30 > curve[-2]
    for size in range(len(curve) - 1):
        plan = ilacsim.plan(case(scenario, fleet__size=size))
        assert abs(served(plan) - curve[size]) <= 1 and plan.served_by_uavs[-1] == served(plan)


def test_three_clusters_are_bought_largest_first():
    clusters_m = [[50, 50, 1.5]] * 5 + [[550, 50, 1.5]] * 3 + [[300, 550, 1.5]] * 2
    plan = ilacsim.plan(square(places("u", clusters_m, rate_bps=3.1e6), np.zeros((0, 3))))
    assert plan.served_by_uavs == (0, 5, 8, 10)


def test_a_large_plan_leaves_gaps_in_its_curve():
    users_m = [[1000 * east, 1000 * north, 1.5] for east, north in np.ndindex(6, 5)]
    plan = ilacsim.plan(case({"users": places("u", users_m, rate_bps=3e6)}, planner__grid_m=50))
    assert len(plan.served_by_uavs) == 31 and None in plan.served_by_uavs
    assert all(users in (None, uavs) for uavs, users in enumerate(plan.served_by_uavs))


def test_given_positions_have_no_curve():
    assert ilacsim.plan(case(planner__fixed_uavs=places("uav", [[260, 170, 100]]))).served_by_uavs == ()


@pytest.mark.slow
def test_accuracies_that_take_many_anchors_each_are_not_given_up():
    """Under EVA no user is served before a dozen UAVs are up, and each can be: none is listed as out of reach."""
    radio = {"rate_model": "lte", "multipath": "EVA", "air_shadowing_db": 0, "shared": False}
    radio["air_model"] = "paper"  # With late paths on top, the search misses 12 m for a few users, and says so.
    plan = ilacsim.plan(case(TOWN, profile="field", radio=radio))
    assert not plan.unserved and len(plan.uavs) > 12


def test_a_crowd_is_planned_from_a_sample_and_served_whole():
    crowd = {"count": 300, "x_m": [0, 1500], "y_m": [0, 1500], "horizontal_rmse_m": 2.5}
    plan = ilacsim.plan(case({"random_users": [crowd]}, fleet__position_error_m=1.5, planner__grid_m=50))
    assert len(plan.uavs) > 4 and all(user.horizontal_rmse_m <= 2.5 and not user.caveat for user in plan.users)


def test_far_places_behind_thick_walls_each_get_a_ring_of_anchors():
    """No one more UAV locates any of them, as each hears only those that are near."""
    points_m = [(1400 * column, 1300 * row, 1.5) for column in range(4) for row in range(3)]
    users = places("hall", points_m, indoor="heavy", horizontal_rmse_m=20)
    keys = {"profile": "field", "users": users, "radio": {"technology": "lte", "shared": False}}
    plan = ilacsim.plan(case(keys, planner__grid_m=100, planner__effort=0.1))
    assert not plan.unserved and len(plan.uavs) <= 4 * len(users)
