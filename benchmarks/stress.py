"""Other worlds: what breaks a plan, whether its quick sentence knows, and what a plan costs that holds."""

import tempfile

import numpy as np
from common import CASES, run_parts, timed

import ilacsim
from ilacsim.analysis.stress.cases import cases_of, fly
from ilacsim.planner.random_users import with_users_drawn

EMERGENCIES = ("search-and-rescue", "earthquake", "valley")
WORLDS = {
    "worse clocks": {"radio.station_clock_error_s": 3e-8, "fleet.clock_error_s": 3e-8},
    "people indoors": {"users.indoor": "light"},
    "EVA": {"radio.multipath": "EVA"},
}


def _town(more: dict, seed: int = 1) -> ilacsim.Scenario:
    """With 100 kbit/s, as its own 200 are more than NB-IoT gives."""
    return ilacsim.load_scenario(
        CASES / "town-1.toml", {"profile": "field", "radio.shared": False, "users.rate_bps": 1e5} | more, seed=seed
    )


def _print_stress(scenario: ilacsim.Scenario | str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        stress, seconds = timed(lambda: ilacsim.stress(scenario, out=folder))
        table = stress.table[["world", "users", "users_served", "uavs_needed"]]
        expected = table["world"].map({risk.world: risk.users_served for risk in stress.plan.risks})
        print(f"{stress.plan.scenario}, {seconds:.0f} s; the quick sentence names {stress.plan.risks[1].world!r}")
        print(table.assign(expected=expected).to_string(index=False), flush=True)


def town() -> None:
    """town-1 in the standard worlds"""
    _print_stress(_town({}))


def emergencies() -> None:
    """the bundled ones in the standard worlds"""
    for name in EMERGENCIES:
        _print_stress(name)


def _at_rest(scenario: ilacsim.Scenario) -> ilacsim.Scenario:
    """As the quick form takes it: the users who are there at the start, and no events."""
    absent = scenario.absent_at_start()
    users = tuple(user for user in scenario.users if user.id not in absent)
    return scenario.model_copy(update={"users": users, "events": ()})


def quick_form() -> None:
    """the users that it expects in each world, against the mean of twenty flights with other shadows and fades"""
    for scenario in (_town({"radio.technology": "lte"}), *map(ilacsim.load_scenario, EMERGENCIES[1:])):
        scenario = with_users_drawn(scenario)
        plan = ilacsim.plan(scenario)
        expected = {risk.world: risk.users_served for risk in plan.risks}
        print(f"{scenario.name}, {len(plan.users)} users")
        for case in cases_of(_at_rest(scenario), plan, ()):
            if case.name not in expected:
                continue
            flights = (fly(case.flown.model_copy(update={"seed": seed}), case.plan) for seed in range(201, 221))
            served = [flight["users_served"] for flight in flights]
            flown = f"{np.mean(served):.1f}, from {min(served)} to {max(served)}"
            print(f"  {case.name}: expected {expected[case.name]}, flown {flown}", flush=True)


def also_in() -> None:
    """town-1, planned for one more world and flown in it, over three seeds"""
    for technology in ("nb-iot", "lte"):
        for name, world in WORLDS.items():
            keys = {"radio.technology": technology, "planner.also_in": [world]}
            plan = ilacsim.plan(_town(keys))
            runs = (ilacsim.simulate(_town(keys | {"actual": world}, seed), plan) for seed in (1, 2, 3))
            met = [ilacsim.validate(run).summary["service"]["met"] for run in runs]
            promised = len(plan.users) - len({miss.user for miss in plan.unserved})
            print(f"{technology}, {name}: {len(plan.uavs)} UAVs for {plan.uavs_unguarded}; {promised=}, {met=}")


def survive() -> None:
    """town-1, planned for any one loss, and flown after each"""
    for technology in ("nb-iot", "lte"):
        _print_stress(_town({"radio.technology": technology, "planner.survive": 1}))


if __name__ == "__main__":
    run_parts(town, emergencies, quick_form, also_in, survive)
