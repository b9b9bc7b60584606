"""What to bring, and what a fleet that is too small keeps up. Counts are made from events.csv, apart from the depot."""

import heapq
import json
import math

import numpy as np
import pytest

import ilacsim
from ilacsim.analysis.results import plan_in_words
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.loading.load import pinned
from ilacsim.sim.fleet.trials import first_plan, trial
from ilacsim.sim.simulation import Simulation
from ilacsim.sim.sizing import fleet_results, planned_fleet
from tests.support import FAULTS, case, event, first_screen, places, public_data

EMPTY_POST = {"battery_low", "relief_late"}
TWO_POSTS = [{"id": "a", "x_m": 900, "y_m": 0, "z_m": 100}, {"id": "b", "x_m": -300, "y_m": 800, "z_m": 100}]


def camps(points_m=((0, 0), (5000, 0), (0, 5000)), **overrides):
    """Each camp needs a UAV of its own for its data."""
    keys = {
        "profile": "field",
        "duration_s": 7200,
        "users": places("camp", [(*point_m, 1.5) for point_m in points_m], rate_bps=2e6, indoor="light"),
        "radio": {"technology": "lte", "shared": False},
        "positioning": {"period_s": 327.68},
        "planner": {"grid_m": 250},
    }
    return case(keys, **overrides)


def flown(scenario, plan=None):
    simulation = Simulation(pinned(scenario), ())
    simulation.run(plan)
    return simulation


def happened(simulation):
    return {name for _, _, name, _ in simulation.world.events}


def has_a_battery_for_each_launch(fleet, events, batteries, chargers):
    """Landed batteries queue for the chargers. Each is full, and then fitted, before a launch is prepared."""
    free_s, full_s = [0.0] * chargers, [-math.inf] * batteries
    for time_s, _, name, detail in events:
        if name == "landed" and chargers:
            charging_s = (fleet.battery_wh - float(detail.split()[0])) * 3600 / fleet.charger_w
            end_s = max(heapq.heappop(free_s), time_s) + charging_s
            heapq.heappush(free_s, end_s)
            heapq.heappush(full_s, end_s + fleet.swap_s)
        elif name == "launch" and (not full_s or heapq.heappop(full_s) > time_s - fleet.launch_s):
            return False
    return True


def check_the_batteries_and_chargers(scenario, size, events, plan):
    batteries, chargers = size["batteries_needed"], size["chargers_needed"]
    assert has_a_battery_for_each_launch(scenario.fleet, events, batteries, chargers)
    if not scenario.fleet.design_wind_mps:  # That wind would empty the batteries further than this flight did.
        assert not has_a_battery_for_each_launch(scenario.fleet, events, batteries - 1, chargers)
        assert not has_a_battery_for_each_launch(scenario.fleet, events, batteries, chargers - 1)
    for fewer_batteries, fewer_chargers in (0, 0), (1, 0), (0, 1):
        keys = {"size": size["fleet_as_flown"], "batteries": batteries - fewer_batteries}
        fleet = scenario.fleet.model_copy(update=keys | {"chargers": chargers - fewer_chargers})
        again = flown(plan.fixed_in(scenario).model_copy(update={"fleet": fleet}))
        assert bool(happened(again) & EMPTY_POST) == bool(fewer_batteries or fewer_chargers)


def test_the_default_aircraft_can_carry_a_cell():
    """Its maker gives 55 minutes on 526 Wh at 6.47 kg. A rotor's power grows with the weight to the power of 1.5."""
    fleet = camps().fleet
    with_2_kg_w = 526.4 * 60 / 55 * (8.47 / 6.47) ** 1.5
    assert with_2_kg_w <= fleet.hover_w <= 1.1 * with_2_kg_w and fleet.payload_w > 0
    assert (fleet.battery_wh, fleet.battery_v, fleet.swap_s) == (526, 44.76, 120)
    assert camps(fleet__battery_wh=100).fleet.battery_v == 14.8  # Too high a voltage would call a UAV home late.


@pytest.mark.parametrize("design_wind_mps", [0, 8])
@pytest.mark.long
def test_a_count_of_swaps_and_charging_confirms_the_batteries_and_chargers(design_wind_mps):
    keys = {"planner__fixed_uavs": TWO_POSTS, "duration_s": 12 * 3600, "fleet__design_wind_mps": design_wind_mps}
    scenario = camps([(-300, 0), (900, 800)], **keys)
    simulation = flown(scenario)
    size = fleet_results(simulation)
    # Two posts draw 2 × 960 W and their reliefs a quarter more, which chargers of 500 W must put back.
    assert (size["fleet_for_this_run"], size["chargers_needed"]) == (3, 5)
    check_the_batteries_and_chargers(scenario, size, simulation.world.events, simulation.world.plans[0])
    for uav in simulation.world.fleet.uavs:
        own = [(time_s, name) for time_s, who, name, _ in simulation.world.events if who == uav.name]
        landed_s, launched_s = ([time_s for time_s, name in own if name == kind] for kind in ("landed", "launch"))
        assert all(again_s >= down_s + 120 for down_s, again_s in zip(landed_s, launched_s[1:], strict=False))
    without_swaps = planned_fleet(case(scenario, fleet__swap_s=False), simulation.world.plans[0], NO_HOOKS)
    assert abs(without_swaps["fleet_for_this_run"] - size["batteries_needed"]) <= 1  # Each battery ties up a UAV.


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("without_forecasts")
def test_what_is_named_for_longer_holds_for_half_a_day(seed):
    points_m = np.random.default_rng(seed).uniform(-2000, 2000, (seed + 1, 2))
    posts = places("p", np.column_stack([points_m, [100] * len(points_m)]))
    keys = {"planner__fixed_uavs": posts, "fleet__swap_s": [False, 120, 120][seed], "duration_s": 600}
    scenario = camps([(-2000, -2000), (2000, 2000)], **keys)
    size = planned_fleet(scenario, plan := ilacsim.plan(scenario), NO_HOOKS)
    kit = {"size": size["fleet_sustained"], "batteries": size["batteries_sustained"]}
    assert not trial(case(scenario, duration_s=43_200), [plan], chargers=size["chargers_sustained"], **kit).gaps


@pytest.mark.usefixtures("without_forecasts")
def test_a_given_fleet_keeps_reliefs_back_and_says_what_more_would_add():
    plans = {size: first_plan(camps(fleet__size=size)) for size in range(2, 8)}
    needed = planned_fleet(camps(), first_plan(camps()), NO_HOOKS)["fleet_for_this_run"]
    for size, plan in plans.items():
        simulation = flown(camps(fleet__size=size))
        assert simulation.world.plans[0].uavs == plan.uavs and len(simulation.world.plans) == 1
        assert not happened(simulation) & {*EMPTY_POST, "no_spare"}
        assert plan.fleet_too_small == (size < needed) and len(plan.uavs) < size
        assert fleet_results(simulation)["fleet_for_this_run"] == needed
        for larger in plan.given_fleets:
            if other := plans.get(size + larger.more_uavs):
                assert (larger.uavs, larger.users_served) == (len(other.uavs), 3 - len(other.unserved))
    assert [len(plan.uavs) for plan in plans.values()] == sorted(len(plan.uavs) for plan in plans.values())
    assert len(plans[2].uavs) == 1 and len(plans[7].uavs) == 3
    answer = first_screen(*plan_in_words(camps(fleet__size=2), plans[2], NO_HOOKS))
    assert answer.startswith("With the given fleet, keep 1 UAV (drone) in the air for 2 hours: that takes 2 in all")
    assert f"too small: {needed} UAVs would do" in answer and "One more UAV would" in answer


def test_a_runs_answer_for_a_given_fleet_is_that_of_its_plan():
    scenario = camps(fleet__size=2)
    planned = plan_in_words(scenario, first_plan(scenario), NO_HOOKS)[0]
    assert ilacsim.validate(ilacsim.simulate(scenario)).answer.sentences[:2] == planned.sentences[:2]


@pytest.mark.usefixtures("without_forecasts")
def test_too_few_batteries_also_cut_the_plan_down():
    scenario = camps(fleet__batteries=8)
    simulation = flown(scenario)
    assert len(simulation.world.plans[0].uavs) == 1 and not happened(simulation) & EMPTY_POST
    assert "The batteries are too few" in " ".join(plan_in_words(scenario, first_plan(scenario), NO_HOOKS)[0].sentences)
    with pytest.raises(ilacsim.InputError, match="swap_s"):
        camps(fleet__batteries=5, fleet__swap_s=False)


@pytest.mark.usefixtures("without_forecasts")
def test_calls_come_before_positions():
    """Three UAVs could locate the five users of the town. But the two far camps would then have no calls."""
    town = places("town", [(40 * number, 0, 1.5) for number in range(5)], rate_bps=24e3, horizontal_rmse_m=30)
    far = places("far", [(4000, 0, 1.5), (-4000, 0, 1.5)], rate_bps=2e6, horizontal_rmse_m=30, indoor="light")
    plan = ilacsim.plan(camps(users=town + far, fleet__size=3, duration_s=600))
    assert plan.fleet_too_small and len(plan.uavs) <= 3
    assert all(miss.requirement != "rate_bps" for miss in plan.unserved)


def test_a_fleet_that_runs_short_after_an_event_gives_up_a_post():
    keys = {"events": [event(330, "user_appears", "camp2")], "positioning__period_s": 20.48, "fleet__size": 2}
    simulation = flown(camps([(0, 0), (3500, 0)], **keys))
    assert [len(plan.uavs) for plan in simulation.world.plans[-3:]] == [1, 2, 1]
    assert not happened(simulation) & EMPTY_POST


def mixed_scenario(seed):
    rng = np.random.default_rng(seed)
    count, duration_s = int(rng.integers(2, 4)), int(rng.choice([900, 3000]))
    kinds = [("uav_down", "uav1"), ("user_appears", "camp2"), ("user_leaves", "camp1")]
    return camps(
        rng.uniform(0, 5000, (count, 2)).round(),
        duration_s=duration_s,
        positioning__period_s=81.92,
        events=[event(int(rng.integers(1, duration_s)), *kind) for kind in kinds if rng.random() < 0.5],
        fleet={"swap_s": [False, 120][rng.integers(2)], "chargers": [None, 1, 3][rng.integers(3)]},
    )


@pytest.mark.parametrize(
    "source",
    [
        *(FAULTS / "answers" / f"bring-{name}.toml" for name in ("fewer-than-in-air", "too-few")),
        *(pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 4)) for seed in range(24)),
    ],
)
def test_the_number_to_bring_covers_the_flight_whatever_the_size(source):
    scenario = mixed_scenario(source) if isinstance(source, int) else case(source)
    free = flown(scenario)
    needed = fleet_results(free)["fleet_for_this_run"]
    assert needed >= sum(uav.sorties > 0 for uav in free.world.fleet.uavs)
    for size in sorted({1, max(needed - 1, 1), needed, needed + 3}):
        simulation = flown(case(scenario, fleet__size=size))
        assert fleet_results(simulation)["fleet_for_this_run"] == needed
        assert needed >= max(len(plan.uavs) for plan in simulation.world.plans)
        assert size < needed or simulation.world.events == free.world.events


def test_a_plan_of_69_days_on_small_batteries_is_refused():
    scenario = case({"users": places("a", [(0, 0, 1.5)], rate_bps=24e3)}, duration_s=6e6, fleet__battery_wh=20)
    with pytest.raises(ilacsim.InputError, match="too many sorties"):
        plan_in_words(scenario, ilacsim.plan(scenario), NO_HOOKS)


@pytest.mark.slow
def test_four_aircraft_keep_calls_in_altenahr_for_a_day():
    folder = public_data("altenahr-flood")
    keys = {
        "duration_s": 86_400,
        "user_files": [{"path": folder / "altenahr_buildings.geojson", "rate_bps": 24e3, "horizontal_rmse_m": 20}],
        "station_files": [{"path": folder / "altenahr_cells.csv", "z_m": 30}],
        "terrain": {"path": public_data("ahr-terrain") / "ahr_utm32_30m.tif"},
        "radio": {"technology": "lte", "session_s": 60, "idle_s": 3540, "channels": 3},
        "positioning": {"period_s": 40.96},
        "planner": {"grid_m": 30},
        "fleet": {"size": 4, "altitudes_m": [80, 115]},
    }
    run = ilacsim.simulate(json.loads(json.dumps(keys, default=str)))
    summary = ilacsim.validate(run).summary
    calls = [user["requirements"]["rate_bps"] for user in summary["users"]]
    assert sum(call["verdict"] == "met" and call["longest_gap_s"] <= 60 for call in calls) >= 0.95 * 558
    assert not run.events["event"].isin([*EMPTY_POST, "no_spare"]).any()
    check_the_batteries_and_chargers(run.scenario, summary["fleet"], run.events.to_numpy().tolist(), run.plan)


@pytest.mark.parametrize(
    ("people", "priorities", "left_out"),
    [((30, 10), (1, 1), 1), ((10, 30), (1, 1), 0), ((21, 20), (1, 1), 1), ((20, 21), (1, 1), 0), ((900, 2), (1, 2), 0)],
)
@pytest.mark.usefixtures("without_forecasts")
def test_one_uav_goes_to_the_most_people_of_the_highest_priority(people, priorities, left_out):
    keys = {f"users__{n + 1}__people": count for n, count in enumerate(people)}
    keys |= {f"users__{n + 1}__priority": priority for n, priority in enumerate(priorities)}
    scenario = camps(((0, 0), (5000, 0)), fleet__size=1, duration_s=600, **keys)
    assert {miss.user for miss in ilacsim.plan(scenario).unserved} == {scenario.users[left_out].id}
