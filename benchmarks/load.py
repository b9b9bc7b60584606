"""Shared cells: do they follow ns-3 and queueing theory, are their promises kept, and how fast are they?"""

import math
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import simpy
from common import CASES, TRUSTED_CELLS, command, cpu_timed, run_parts, timed
from field import DATA

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.scenarios.model.radio.cell import LinkRates
from ilacsim.scenarios.model.radio.sharing import TRAFFIC
from ilacsim.sim import streams
from ilacsim.sim.traffic.cells import SharedCells

PHONES = {
    "profile": "field",
    "radio.technology": "lte",
    "radio.channels": 12,
    "radio.idle_s": 270,
}
"""Everyone has a session of 30 s in each 300."""


def _outcome(scenario: ilacsim.Scenario, plan: ilacsim.Plan | None = None) -> Counter:
    validation = ilacsim.validate(ilacsim.simulate(scenario, plan))
    plan = validation.run.plan
    unserved = {miss.user for miss in plan.unserved}
    verdicts = [user["verdict"] for user in validation.summary["users"] if user["id"] not in unserved]
    counts = Counter(verdicts) + Counter(f"failed {check.name}" for check in validation.failed)
    gaps_s = [user["longest_gap_s"] or 0 for user in validation.summary["users"] if user["id"] not in unserved]
    counts["with a gap of over 60 s"] = sum(gap_s > 60 for gap_s in gaps_s)
    return counts + Counter({"users": len(plan.users), "promised": len(verdicts), f"{len(plan.uavs)} UAVs": 1})


def _quarter_fewer(scenario: ilacsim.Scenario, plan: ilacsim.Plan) -> ilacsim.Scenario:
    keys = {"fleet.size": 3 * len(plan.uavs) // 4, "fleet.battery_wh": False, "events": []}
    return ilacsim.load_scenario(scenario, keys)


def town() -> None:
    """town-1 over ten seeds, with 64 kbit/s for a tenth of the time; and over three with a quarter fewer UAVs"""
    for people in (20, 400):
        full, fewer = Counter(), Counter()
        for seed in range(1, 11):
            keys = PHONES | {"users.people": people, "users.rate_bps": 64e3}
            scenario = ilacsim.load_scenario(CASES / "town-1.toml", keys, seed=seed)
            plan = ilacsim.plan(scenario)
            full += _outcome(scenario, plan)
            fewer += _outcome(_quarter_fewer(scenario, plan)) if seed <= 3 else Counter()
        print(f"{people} people a place: {dict(full)}\n  a quarter fewer: {dict(fewer)}", flush=True)


def shared_channels() -> None:
    """town-1 with messages, and fewer channels than cells: are promises kept, and do correct runs fail a check?"""
    messages = {"users.message_bytes": 2000, "users.messages_per_hour": 4, "users.deadline_s": 10}
    for channels, people in ((1, 20), (3, 100)):
        keys = PHONES | messages | {"users.people": people, "users.rate_bps": 64e3, "radio.channels": channels}
        seeds = (ilacsim.load_scenario(CASES / "town-1.toml", keys, seed=seed) for seed in range(1, 11))
        print(f"{channels} channels, {people} people a place: {dict(sum(map(_outcome, seeds), Counter()))}", flush=True)


def _altenahr(people: int, seed: int) -> ilacsim.Scenario:
    keys = {
        "terrain.path": DATA / "ahr-terrain" / "ahr_utm32_30m.tif",
        "user_files.people": people,
        "user_files.rate_bps": 64e3,
        "user_files.horizontal_rmse_m": 20,
        "user_files.vertical_rmse_m": None,
        "backhaul": {"range_m": 600, "gateways": "base", "capacity_bps": 50e6},
        "duration_s": 1800,
        "radio.gap_tolerance_s": 300,  # A spare takes two minutes to the lost relay's post.
        "positioning.period_s": 2.56,
    }
    return ilacsim.load_scenario(DATA / "altenahr-flood" / "scenario.toml", PHONES | keys | TRUSTED_CELLS, seed=seed)


def altenahr() -> None:
    """on its terrain, with links of 50 Mbit/s to the base; the busiest relay is lost. It needs ILACSIM_DATA"""
    for people, seed in [*((20, seed) for seed in range(1, 11)), (4, 1), (4, 2)]:
        scenario = _altenahr(people, seed)
        plan, seconds = timed(lambda scenario=scenario: ilacsim.plan(scenario))
        behind = Counter()
        for link in plan.backhaul.links:
            behind[link.uplink] += link.users
        relay = max((uav.id for uav in plan.uavs), key=behind.__getitem__)
        lost = ilacsim.load_scenario(scenario, {"events": [{"at_s": 900, "type": "uav_down", "id": relay}]})
        print(f"{people} people, seed {seed}, planned in {seconds:.0f} s, {relay} lost with {behind[relay]} behind it:")
        print(f"  {dict(_outcome(lost, plan))}", flush=True)
        if seed == 1:
            print(f"  a quarter fewer: {dict(_outcome(_quarter_fewer(scenario, plan)))}", flush=True)


def ns3() -> None:
    """saturated cells, in Mbit/s: ours, ns-3's and their ratio; and the CPU time of an hour of 50 such users"""
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.ns3 import ROWS, at_a_loss, our_bps

    for row in ROWS:
        bps = our_bps(row)
        print(*row[:-1], f"{bps / 1e6:.3g}, {row.bps / 1e6:.3g}, {bps / max(row.bps, 1):.2f}")
    hour = ilacsim.load_scenario(at_a_loss(120, 50, rate_bps=1e9, downlink_bps=1e9), {"duration_s": 3600})
    print(f"an hour takes {min(cpu_timed(lambda: ilacsim.simulate(hour))[1] for _ in range(2)):.1f} s")


def _ours(load: float, duration_s: float) -> np.ndarray:
    traffic = np.zeros(1, TRAFFIC)
    traffic["people"], traffic["session_s"], traffic["message_bits"], traffic["messages_per_s"] = 1, 1, 1.0, load
    cells = SharedCells(traffic, np.ones(1), streams.entity_keys(1, "user", ["one"]), duration_s)
    cells.set_cells(np.ones(1), np.array([-1]), np.array([False]))
    cells.set_present(np.array([True]), 0.0)
    cells.set_links(np.array([0]), LinkRates(np.ones(1), np.ones((1, 1)), np.ones(1)), np.ones(1))
    cells.run(0.0, duration_s)
    return cells.state.messages["delivered_s"] - cells.state.messages["created_s"]


def _simpy(load: float, duration_s: float) -> np.ndarray:
    """The same queue as one SimPy process, with the same virtual time: one timeout for each arrival or departure."""
    env, delays_s = simpy.Environment(), []
    arrivals_s = iter(np.cumsum(np.random.default_rng(1).exponential(1 / load, int(2 * load * duration_s))).tolist())

    def server():
        jobs, served, next_s = [], 0.0, next(arrivals_s)
        while True:
            done_s = env.now + (jobs[0][0] - served) * len(jobs) if jobs else math.inf
            wait_s = max(min(done_s, next_s) - env.now, 0)
            yield env.timeout(wait_s)
            served += wait_s / max(len(jobs), 1)
            if done_s < next_s:
                delays_s.append(env.now - jobs.pop(0)[1])
            else:
                jobs.append((served + 1, env.now))
                next_s = next(arrivals_s)

    env.process(server())
    env.run(duration_s)
    return np.array(delays_s)


def scheduler() -> None:
    """one processor-sharing queue: the mean delay over 1 / (1 − ρ), and the speed beside plain SimPy"""
    _ours(0.5, 10.0)
    for load in (0.3, 0.6, 0.9):
        ours, ours_s = min((timed(lambda load=load: _ours(load, 2e6)) for _ in range(3)), key=lambda pair: pair[1])
        theirs, theirs_s = timed(lambda load=load: _simpy(load, 5e5))
        ratio = len(ours) / ours_s / (len(theirs) / theirs_s)
        print(
            f"load {load}: delay {np.nanmean(ours) * (1 - load):.3f}, SimPy's {theirs.mean() * (1 - load):.3f}; "
            f"{len(ours) / ours_s:,.0f} messages a second, {ratio:.1f}× SimPy"
        )


def added_time() -> None:
    """whole commands for an hour of town-1 with a given plan: without sharing, and with 20,000 and 200,000 people"""
    keys = PHONES | {
        "duration_s": 3600,
        "users.rate_bps": 64e3,
        "users.message_bytes": 2000,
        "users.messages_per_hour": 4,
    }
    keys["radio.uav_connections"] = keys["radio.station_connections"] = 200_000  # So that the places stay whole.
    scenario = ilacsim.load_scenario(CASES / "town-1.toml", keys | {"users.people": 667})
    with tempfile.TemporaryDirectory() as folder:
        case, out = Path(folder, "case.toml"), Path(folder, "run")
        case.write_text(scenario_toml(ilacsim.plan(scenario).fixed_in(scenario)))
        variants = ("radio.shared=false", "users.people=667", "users.people=6667")
        seconds = [[command("run", case, "--out", out, "--set", each)[0] for each in variants] for _ in range(2)]
    alone_s, some_s, many_s = np.min(seconds, axis=0)
    print(f"{alone_s:.1f} s; {some_s:.1f} s, {some_s / alone_s - 1:+.0%}; {many_s:.1f} s, ", end="")
    print(f"{(many_s - alone_s) / (some_s - alone_s):.1f}× that part")


if __name__ == "__main__":
    run_parts(ns3, scheduler, town, shared_channels, altenahr, added_time)
