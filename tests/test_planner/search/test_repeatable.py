"""A plan depends on the scenario and its seed: not on a clock, and not on how the users are listed or named."""

import itertools
import tomllib

import numpy as np
import pytest

import ilacsim
from tests.support import CASES, WIDE, case, examples, places

FAULTS = CASES / "faults" / "answers"
SHARED = {"technology": "lte", "shared": True, "channels": 2, "session_s": 60, "idle_s": 300}
KINDS = {
    "paper": {"profile": "paper"},
    "paper, all anchors": {"profile": "paper", "planner.anchors": "all"},
    "paper, relays": {"profile": "paper", "backhaul": {"range_m": 400, "gateways": "base"}},
    "paper, small fleet": {"profile": "paper", "fleet.size": 2},
    "paper, shared cells": {"profile": "paper", "radio": SHARED},
    "field": {"profile": "field", "radio": {"technology": "lte", "shared": False}},
    "field, shared cells": {"profile": "field", "radio": SHARED},
}


def mixed_users(rng, has_phones):
    """Some share a spot, and the last asks for a rate that nobody can have."""
    users = places("u", np.column_stack([rng.integers(0, 5, (9, 2)) * 300, np.full(9, 1.5)]))
    for user in users:
        user["rate_bps"] = rng.choice([2e5, 3e6, 6e6] if has_phones else [1e6, 2.6e6, 3e6])
        user["priority"] = int(rng.integers(1, 3))
        if has_phones:
            user["people"] = int(rng.choice([1, 6]))
        if rng.random() < 0.5:
            user["horizontal_rmse_m"] = rng.choice([12.0, 25.0])
    users[-1]["rate_bps"] = 1e9
    return users


def outcome(plan, names):
    """Everything that a plan says, with each user under their first name."""
    users = {names[user.id]: user.model_dump(exclude={"id"}) for user in plan.users}
    misses = {(names[miss.user], miss.requirement): miss.reason for miss in plan.unserved}
    return plan.uav_m.tolist(), plan.lower_bound, plan.served_by_uavs, plan.cells, plan.risks, misses, users


@pytest.mark.parametrize("seed", range(examples(2)))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_shuffling_and_renaming_the_users_changes_no_post(kind, seed):
    rng = np.random.default_rng(seed)
    users = mixed_users(rng, has_phones="radio" in KINDS[kind])
    order, numbers = rng.permutation(len(users)), rng.permutation(len(users))
    renamed = [users[index] | {"id": f"person {number}"} for index, number in zip(order, numbers, strict=True)]
    keys = {"planner.grid_m": 60, "planner.effort": 0.15} | KINDS[kind]
    first, second = (
        ilacsim.plan(case({"users": listed, "stations": places("bs", WIDE)}, **keys)) for listed in (users, renamed)
    )
    assert first.uavs and first.unserved
    first_names = {user["id"]: users[index]["id"] for user, index in zip(renamed, order, strict=True)}
    assert outcome(first, {user["id"]: user["id"] for user in users}) == outcome(second, first_names)


@pytest.mark.parametrize("seed", range(examples(2)))
def test_shuffling_a_crowd_changes_no_risk(seed):
    """The accuracy of a crowd is forecast from a sample. Every other user here asks for one that nobody can have."""
    rng = np.random.default_rng(seed)
    users = places("u", rng.uniform([0, 0, 1.5], [600, 600, 1.5], (120, 3)), horizontal_rmse_m=100)
    for user in users[::2]:
        user["horizontal_rmse_m"] = 0.01
    keys = {
        "stations": places("bs", WIDE),
        "planner": {"anchors": "all", "fixed_uavs": places("uav", [[300, 200, 100]])},
    }
    first, *others = (
        ilacsim.plan(case(keys | {"users": [users[index] for index in rng.permutation(120)]})).risks for _ in range(4)
    )
    assert 40 < first[0].users_served < 80 and others == [first] * 3


@pytest.mark.usefixtures("without_forecasts")
def test_reversing_forty_users_changes_no_post_among_many_equal_layouts():
    keys = tomllib.loads((CASES / "scattered-1.toml").read_text())
    keys |= {"backhaul": {"range_m": 700}, "planner": {"grid_m": 50, "effort": 0.1}}
    forward, backward = (ilacsim.plan(case(keys | {"users": users})) for users in (keys["users"], keys["users"][::-1]))
    assert forward.uav_m.tolist() == backward.uav_m.tolist()


@pytest.mark.usefixtures("without_forecasts")
def test_cells_that_drown_each_other_are_placed_afresh_in_either_order():
    """On one channel, no added UAV helps the user indoors. Four that are placed well serve everyone."""
    keys = tomllib.loads((FAULTS / "order.toml").read_text())
    keys["radio"]["uav_noise_db"] = 0  # A small cell's receiver could not give that user 5 Mbit/s from anywhere.
    forward, backward = (ilacsim.plan(case(keys | {"users": users})) for users in (keys["users"], keys["users"][::-1]))
    assert forward.uav_m.tolist() == backward.uav_m.tolist()
    assert not forward.unserved and not backward.unserved and len(forward.uavs) <= 4


@pytest.mark.long
@pytest.mark.usefixtures("without_forecasts")
def test_less_demand_takes_no_more_uavs():
    less, more = (ilacsim.plan(FAULTS / name) for name in ("demand.toml", "demand-plus15.toml"))
    assert not less.unserved and not more.unserved
    assert len(less.uavs) <= len(more.uavs)


@pytest.mark.slow
@pytest.mark.usefixtures("without_forecasts")
def test_most_seeds_find_a_chain_that_no_single_move_leads_to():
    """The given chain shows that three will do. A search that only takes moves for the better seldom finds one."""
    chain = places("uav", [[870, 560, 60], [450, 800, 60], [150, 680, 60]])
    assert not ilacsim.plan(case(FAULTS / "demand.toml", planner__fixed_uavs=chain)).unserved
    counts = [len(ilacsim.plan(case(FAULTS / "demand.toml", seed=seed)).uavs) for seed in range(1, 10)]
    assert np.median(counts) <= 3


@pytest.mark.long
def test_a_machine_on_which_each_step_takes_an_hour_finds_the_same_plan(monkeypatch):
    scenario = case(FAULTS / "clock.toml", planner__effort=0.3)
    usual = ilacsim.plan(scenario)
    for clock in ("monotonic", "perf_counter", "process_time", "time"):
        monkeypatch.setattr(f"time.{clock}", itertools.count(0.0, 3600).__next__)
    assert ilacsim.plan(scenario) == usual and not usual.cut_short
    aborted = ilacsim.plan(case(scenario, planner__time_limit_s=60))
    assert aborted.cut_short and not aborted.unserved
