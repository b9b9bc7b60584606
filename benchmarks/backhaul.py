"""What the backhaul and the separation cost. Seeds are simply 1, 2, 3, ..."""

import os
from collections import Counter
from pathlib import Path

from common import CASES, TRUSTED_CELLS, cpu_timed, run_parts

import ilacsim

DATA = Path(os.environ.get("ILACSIM_DATA", "data"))
THOUSAND = CASES / "thousand-users-1.toml"


def _plan(source: Path, range_m: float | None, keys: dict | None = None) -> None:
    backhaul = {"backhaul.range_m": range_m, "backhaul.gateways": "base"}
    plan, seconds = cpu_timed(lambda: ilacsim.plan(ilacsim.load_scenario(source, backhaul | (keys or {}))))
    print(f"{range_m} m: {len(plan.uavs)} UAVs, bound {plan.lower_bound}, {len(plan.unserved)} missed, {seconds:.1f} s")


def scattered() -> None:
    """scattered-1 with a range of 700 m, over twenty seeds of the search"""
    scenarios = (
        ilacsim.load_scenario(CASES / "scattered-1.toml", {"backhaul.range_m": 700}, seed=seed) for seed in range(1, 21)
    )
    print(Counter(f"{len(plan.uavs)} UAVs, bound {plan.lower_bound}" for plan in map(ilacsim.plan, scenarios)))


def thousand_users() -> None:
    """with the base as the only gateway"""
    for range_m in (None, 700, 350, 250):
        _plan(THOUSAND, range_m)


def altenahr() -> None:
    """on its terrain, with the base in the middle as the only gateway; it needs ILACSIM_DATA"""
    keys = {
        "profile": "paper",
        "terrain.path": DATA / "ahr-terrain" / "ahr_utm32_30m.tif",
        "planner.air_rate": "outage",
    }
    for range_m in (None, 1500, 500):
        _plan(DATA / "altenahr-flood" / "scenario.toml", range_m, keys | TRUSTED_CELLS)


def deployment() -> None:
    """the 58 UAVs of thousand-users-1"""
    plan = ilacsim.plan(THOUSAND)
    for keys in ({}, {"fleet.pads": 58}, {"fleet.pads": 3, "fleet.battery_wh": 60, "duration_s": 3600}):
        fleet = ilacsim.simulate(ilacsim.load_scenario(THOUSAND, keys | {"positioning.period_s": 40.96}), plan).facts[
            "fleet"
        ]
        closest_m = fleet["least_separation"]["distance_m"]
        print(f"{keys}: deployed in {fleet['deployed_s']:.1f} s; {fleet['sorties']} sorties, closest {closest_m:.2f} m")


if __name__ == "__main__":
    run_parts(scattered, thousand_users, altenahr, deployment)
