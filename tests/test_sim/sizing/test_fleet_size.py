import numpy as np
import pytest
import simpy

import ilacsim
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.posts import Pads, Relief
from tests.support import ONE_UAV, VERDICTS, case, event, places, square

pytestmark = pytest.mark.usefixtures("without_forecasts")

SLOW_PAD = VERDICTS / "slow-pad.toml"


def has_gap(run):
    """From the log and the plans, not from the fleet's own count."""
    short = any("fleet is too small" in miss.reason for plan in run.plans for miss in plan.unserved)
    return short or run.events["event"].isin(["battery_low", "no_spare", "out_of_range"]).any()


def flown(scenario, **fleet):
    return ilacsim.simulate(case(scenario, **{f"fleet__{key}": value for key, value in fleet.items()}))


def test_the_latest_starts_leave_each_launch_its_turn():
    reliefs = [Relief(deadline_s, 1000, 1e9) for deadline_s in (100, 105, 110, 500)]
    assert Pads(1, 30).latest_starts_s(reliefs) == [20, 50, 80, 470]
    assert Pads(2, 30).latest_starts_s(reliefs) == [50, 75, 80, 470]
    far_and_near = [Relief(100, 200, 1e9), Relief(310, 1000, 1e9)]  # The first is due again at 300.
    assert Pads(1, 120).latest_starts_s(far_and_near) == [-50, 190]


@pytest.mark.slow
@pytest.mark.parametrize("duration_s", [7200, pytest.param(14_400, marks=pytest.mark.slow)])
def test_a_slow_pad_needs_no_more_uavs_for_a_longer_run(duration_s):
    scenario = case(SLOW_PAD, duration_s=duration_s)
    size = ilacsim.simulate(scenario).facts["fleet"]["fleet_for_this_run"]
    assert size in (
        13,
        14,
    )  # Eight on station, and a cycle of launch, flight and charging that takes five to six turns.
    enough, one_short = flown(scenario, size=size), flown(scenario, size=size - 1)
    assert enough.fixes.query("time_s > 700")["settled"].all() and not has_gap(enough)
    assert has_gap(one_short)
    assert np.diff(enough.events.query("event == 'launch'")["time_s"]).min() >= 70 - 1e-3


def test_new_posts_do_not_take_the_pad_from_a_relief_that_is_due():
    env, post_m = simpy.Environment(), np.array([[300.0, 350, 400, 450], [300] * 4, [100] * 4])
    fleet = FleetOperations(
        env, case(fleet={"battery_wh": 60, "launch_s": 100}, duration_s=1500), lambda *_: None, lambda: None
    )
    fleet.set_posts(post_m[:, :1], np.ones(1), "deploying")
    env.run(until=950)  # The first UAV must leave at about 1,170 s, and three launches would last until 1,250 s.
    fleet.set_posts(post_m, np.ones(4), "deploying")
    env.run(until=1500)
    assert (fleet.gaps, len(fleet.status().serving)) == (0, 4)


def test_no_fleet_makes_up_for_a_pad_that_is_too_slow():
    scenario = case(VERDICTS / "pad-too-slow.toml")
    fleet = ilacsim.simulate(scenario).facts["fleet"]
    assert (fleet["fleet_for_this_run"], fleet["limit"], fleet["pads_needed"]) == (None, "pads", 2)
    assert not has_gap(flown(scenario, pads=2, size=fleet["fleet_with_those"]))
    assert has_gap(flown(scenario, pads=2, size=fleet["fleet_with_those"] - 1))


@pytest.mark.slow
def test_chargers_as_the_limit():
    fleet = flown(SLOW_PAD, chargers=2).facts["fleet"]
    # Eight posts draw 8 × 168 W, which takes four chargers of 400 W.
    assert (fleet["limit"], fleet["chargers_needed"]) == ("chargers", 4)
    assert fleet["fleet_for_this_run"] > fleet["fleet_with_those"]
    assert not has_gap(flown(SLOW_PAD, chargers=4, size=fleet["fleet_with_those"]))
    assert has_gap(flown(SLOW_PAD, chargers=3, size=fleet["fleet_with_those"]))


def test_a_post_beyond_the_battery():
    run = ilacsim.simulate(case(fleet={"battery_wh": 5, "base_m": [-4000, 0]}, planner__fixed_uavs=ONE_UAV))
    assert (run.facts["fleet"]["fleet_for_this_run"], run.facts["fleet"]["limit"]) == (None, "battery")


def test_losses_and_a_plan_cut_down_to_the_fleet_are_counted():
    losses = [event(100, "uav_down", "uav1"), event(300, "uav_down", "uav2")]
    assert ilacsim.simulate(case(events=losses, duration_s=400)).facts["fleet"]["fleet_for_this_run"] == 3
    cut_down = ilacsim.simulate(case("paper", fleet__size=1, duration_s=100))
    assert cut_down.facts["fleet"]["fleet_for_this_run"] == len(ilacsim.plan("paper").uavs)


def test_a_relief_that_is_lost_on_its_way_is_a_loss_and_no_want_of_spares():
    scenario = case(fleet={"battery_wh": 60, "base_m": [-2000, 170]}, planner__fixed_uavs=ONE_UAV, duration_s=1400)
    arrival_s = ilacsim.simulate(scenario).events.query("event == 'on_station'")["time_s"].iloc[1]
    run = ilacsim.simulate(case(scenario, events=[event(arrival_s - 20, "uav_down", "uav2")]))
    assert ("relief_lost" in set(run.events["event"]), has_gap(run)) == (True, False)
    assert {"uav_lost", "battery"} & set(run.fixes["cause"]) == {"uav_lost"}
    assert run.facts["fleet"]["fleet_for_this_run"] == 3


def random_scenario(seed):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    def any_event():
        at_s = int(rng.integers(1400))
        return pick(
            event(at_s, "uav_down", pick("uav1", "uav2")),
            event(at_s, pick("station_down", "station_up"), pick("bs1", "bs2")),
            event(at_s, pick("user_appears", "user_leaves"), pick("u2", "u3")),
            event(at_s, "user_moves", "u1", x_m=int(rng.integers(600)), y_m=int(rng.integers(600)), speed_mps=8),
        )

    fleet = {
        "size": pick(3, 6, 40),
        "battery_wh": pick(None, 15, 25, 50),
        "chargers": pick(None, 0, 1, 3),
        "pads": pick(1, 2),
        "launch_s": pick(0, 5, 30, 90),
    }
    users = places("u", rng.uniform([100, 50, 1.5], [450, 400, 1.5], (3, 3)), rate_bps=2.95e6, horizontal_rmse_m=8)
    quick = {"duration_s": 1500, "positioning__period_s": 10.24, "planner": {"grid_m": 40, "effort": 0.2}}
    return square(users, events=[any_event() for _ in range(rng.integers(5))], fleet=fleet, **quick)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 8)) for seed in range(24)])
def test_no_gap_with_so_many_and_a_gap_with_one_fewer(seed):
    scenario = random_scenario(seed)
    fleet = ilacsim.simulate(scenario).facts["fleet"]
    size, pads = fleet["fleet_for_this_run"], scenario.fleet.pads
    if size is None:
        assert has_gap(flown(scenario, size=200))
        size, pads = fleet["fleet_with_those"], fleet["pads_needed"]
    assert not has_gap(flown(scenario, size=size, pads=pads))
    if not any(lost.id == f"uav{size}" for lost in scenario.events):  # A smaller fleet could not lose that one.
        assert has_gap(flown(scenario, size=size - 1, pads=pads))
