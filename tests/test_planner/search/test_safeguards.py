"""Plans that hold in other worlds, and after any one loss."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import ilacsim
from ilacsim.analysis.report.plan_headline import plan_headline
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.problem import find_regions
from ilacsim.scenarios.errors import InputError
from tests.support import CASES, case, places, planned_graph, square, with_a_path

SCATTERED = CASES / "scattered-1.toml"
VILLAGE_M = np.random.default_rng(3).uniform([0, 0, 1.5], [900, 700, 1.5], (8, 3))


def village(**keys):
    users = places("u", VILLAGE_M, rate_bps=100e3, horizontal_rmse_m=12)
    keys = {
        "profile": "field",
        "radio.shared": False,
        "duration_s": 500,
        "planner.grid_m": 50,
        "planner.effort": 0.4,
    } | keys
    return case({"users": users, "stations": places("bs", [(0, 0, 30), (1500, 0, 30), (750, 1300, 30)])}, **keys)


def missed(run):
    service = ilacsim.validate(run).summary["service"]
    return service["missed"] + service["marginal"]


def test_covering_everyone_twice_takes_about_the_fewest_uavs():
    scenario = case(SCATTERED, planner__survive=1)
    regions, copies = np.unique(
        find_regions(Situation.of(case(SCATTERED)), candidate_positions_m(scenario)).matrix().toarray(),
        axis=1,
        return_counts=True,
    )
    twice = LinearConstraint(1.0 * regions, lb=2)
    optimum = milp(np.ones(len(copies)), constraints=twice, integrality=1, bounds=Bounds(0, copies)).fun
    plan = ilacsim.plan(scenario)
    rates_bps = Situation.of(scenario).rates_bps(plan.uav_m.T)
    assert ((rates_bps >= 2.3e6).sum(axis=0) >= 2).all()
    assert optimum <= len(plan.uavs) <= optimum + 2
    assert plan.uavs_unguarded + plan.safeguards[0].more_uavs == len(plan.uavs)


def test_every_path_outlives_any_one_uav_or_mast():
    users = places("u", [(1400, 300, 1.5), (1500, 100, 1.5)], rate_bps=3e6)
    keys = {"area.x_m": [0, 1600], "planner.grid_m": 50, "fleet.base_m": [0, 300], "backhaul.range_m": 500}
    scenario = square(users, [(600, 300, 30)], planner__survive=1, **keys)
    plan = ilacsim.plan(scenario)
    graph, uavs = planned_graph(scenario, plan), {uav.id for uav in plan.uavs}
    assert not plan.unserved
    for lost in [*uavs, "bs1"]:
        assert with_a_path(graph, [lost]) >= uavs - {lost}
    assert plan.safeguards[0].more_uavs >= 3  # The chain from the base takes three, and there must be two.


@pytest.mark.slow
def test_nobody_misses_anything_when_any_one_node_falls_and_none_replaces_it():
    plan = ilacsim.plan(village(planner__survive=1))
    assert not plan.unserved
    fixed = {"controller.replan": False, "fleet.size": len(plan.uavs), "duration_s": 400}
    for kind, names in (("station_down", ["bs1", "bs2", "bs3"]), ("uav_down", [uav.id for uav in plan.uavs])):
        for name in names:
            run = ilacsim.simulate(village(events=[{"at_s": 200, "type": kind, "id": name}], **fixed), plan)
            for table, tolerance in ((run.rates, 0.1), (run.fixes, 0.05)):
                after = table[table.time_s > 200]
                assert (after.cause != "").groupby(after.user).mean().max() <= tolerance


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.long
def test_shared_cells_have_time_for_the_users_of_one_that_is_lost(seed):
    """Each place takes 28 % of a cell, so two cells carry six places and a third is the spare.

    That holds only where the two places of each lost cell go to different cells. One more UAV is allowed for that.
    """
    users = places("u", [(100 + 30 * number, 300, 1.5) for number in range(6)], rate_bps=1e6, people=5)
    radio = {"technology": "lte", "shared": True, "channels": 8, "fading": False}
    plan = ilacsim.plan(
        square(users, [], profile="paper", seed=seed, radio=radio, planner={"survive": 1, "grid_m": 50})
    )
    assert (plan.uavs_unguarded, plan.unserved) == (2, ())
    assert len(plan.uavs) in (3, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [{"users.indoor": "heavy"}, {"radio.station_clock_error_s": 4e-8, "fleet.clock_error_s": 3e-8}],
    ids=["walls", "clocks"],
)
def test_a_plan_holds_in_the_world_that_it_was_also_made_for(world):
    plain, guarded = ilacsim.plan(village()), ilacsim.plan(village(planner__also_in=[world]))
    assert not guarded.unserved
    assert guarded.safeguards[0].more_uavs == len(guarded.uavs) - len(plain.uavs) > 0
    assert missed(ilacsim.simulate(village(actual=world), plain))
    assert not missed(ilacsim.simulate(village(actual=world), guarded))


def test_a_world_in_which_no_plan_holds_is_said_to_be_one():
    scenario = case(planner__also_in=[{"name": "fog of war", "radio.user_power_w": 1e-12}], users__rate_bps=1e6)
    plan = ilacsim.plan(scenario)
    assert {miss.reason for miss in plan.unserved} == {'it is met, but not in the world "fog of war"'}
    headline = plan_headline(scenario, [plan], {"fleet_for_this_run": 1})
    assert headline.tone == "warn"
    assert 'No plan was found that holds in the world "fog of war"' in headline.detail


def test_a_given_plan_is_verified_against_the_safeguards():
    plan = ilacsim.plan(case(SCATTERED))
    run = ilacsim.simulate(case(SCATTERED, planner__survive=1, duration_s=2), plan)
    assert "is lost" in run.plan.unserved[0].reason


@pytest.mark.parametrize("keys", [{"planner.survive": 2}, {"planner.also_in": [{}]}])
def test_what_cannot_be_planned_is_refused(keys):
    with pytest.raises(InputError, match=r"planner\.(survive|also_in\[1\])"):
        case(**keys)
