"""The planner is set against known optima and plain solvers. Times are CPU seconds."""

import csv
import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import CASES, DATA, TRUSTED_CELLS, command, cpu_timed, run_parts
from scipy.optimize import Bounds, LinearConstraint, milp

import ilacsim
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.cover.heuristics import depth_first
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.problem import find_regions


def _said(plan: ilacsim.Plan) -> str:
    return f"{len(plan.uavs)} UAVs, bound {plan.lower_bound}, {len({miss.user for miss in plan.unserved})} unserved"


def optima() -> None:
    """Set each case against its proven optimum."""
    for row in csv.DictReader((CASES / "optima.csv").read_text().splitlines()):
        altitudes_m = [float(value) for value in row["altitudes_m"].split()]
        scenario = ilacsim.load_scenario(CASES / f"{row['scenario']}.toml", {"fleet.altitudes_m": altitudes_m})
        plan, seconds = cpu_timed(lambda scenario=scenario: ilacsim.plan(scenario))
        print(
            f"{row['scenario']} at {row['altitudes_m']}: {len(plan.uavs)} (optimum {row['optimum']}, "
            f"bound {plan.lower_bound}), {seconds:.1f} s"
        )


def _thousand_regions() -> Any:
    scenario = ilacsim.load_scenario(CASES / "thousand-users-1.toml")
    return find_regions(Situation.of(scenario), candidate_positions_m(scenario)).matrix()


def thousand_users() -> None:
    """Solve the cover of thousand-users-1 with `hitting_set`, and with the paper's DF."""
    matrix = _thousand_regions()
    ilacsim.hitting_set(matrix)  # The kernels are loaded before any timing.
    for effort in (1, 100):
        result, seconds = cpu_timed(lambda effort=effort: ilacsim.hitting_set(matrix, effort=effort))
        print(f"hitting_set, effort {effort}: {len(result.chosen)}, bound {result.lower_bound}, {seconds:.1f} s")
    chosen, seconds = cpu_timed(lambda: depth_first(matrix, 1, 1, Effort()))
    print(f"plain DF: {len(chosen)}, {seconds:.1f} s")


def highs() -> None:
    """Solve the same cover with HiGHS alone."""
    matrix = _thousand_regions()
    ones, rows = np.ones(matrix.shape[1]), LinearConstraint(matrix.astype(float), lb=1)
    result, seconds = cpu_timed(lambda: milp(ones, constraints=rows, integrality=ones, bounds=Bounds(0, 1)))
    print(f"plain HiGHS: {result.fun}, bound {result.mip_dual_bound}, {seconds:.1f} s")


def ten_thousand_users() -> None:
    """Time the command that plans 10,000 users over 10 km × 10 km."""
    text = """
        area = { x_m = [0, 10000], y_m = [0, 10000] }
        stations = [{id = "a", x_m = 0, y_m = 0}, {id = "b", x_m = 1e4, y_m = 0}, {id = "c", x_m = 5e3, y_m = 1e4}]
        random_users = [{ count = 10000, rate_bps = 2.5e6, horizontal_rmse_m = 10, vertical_rmse_m = 10 }]
    """
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "large.toml", Path(folder) / "plan"
        path.write_text(text)
        (_, megabytes), seconds = cpu_timed(partial(command, "plan", path, "--out", out))
        print(f"{_said(ilacsim.load_plan(out))}, {seconds:.0f} s, {megabytes:.0f} MB")


def anchors() -> None:
    """Plan the forty-user cases at four heights, with one UAV in each fix and with all anchors."""
    for number, keys in itertools.product((1, 2, 3), ({}, {"planner.anchors": "all"})):
        settings = keys | {"fleet.altitudes_m": [60, 80, 100, 120]}
        print(number, keys, _said(ilacsim.plan(ilacsim.load_scenario(CASES / f"forty-users-{number}.toml", settings))))


def backhaul() -> None:
    """Plan thousand-users-1 with the base as its only gateway."""
    for range_m in (350, 250):
        keys = {"backhaul.range_m": range_m, "backhaul.gateways": "base"}
        print(f"{range_m} m: {_said(ilacsim.plan(ilacsim.load_scenario(CASES / 'thousand-users-1.toml', keys)))}")


def area() -> None:
    """Plan a square kilometre at 2.4 Mbit/s with no masts, and try the plan at 20,000 random points."""
    square = {"polygon_m": [[0, 0], [1000, 0], [1000, 1000], [0, 1000]], "rate_bps": 2.4e6}
    plan = ilacsim.plan({"service_areas": [square]})
    anywhere = {"random_users": [{"count": 20_000, "x_m": [0, 1000], "y_m": [0, 1000], "rate_bps": 2.4e6}]}
    print(f"{len(plan.uavs)} UAVs serve {ilacsim.evaluate(anywhere, plan.uav_m).met.mean():.2%}")


def terrain() -> None:
    """Fly two plans on Altenahr's terrain with the paper's links: one made on it, and one made for flat ground."""
    keys = TRUSTED_CELLS | {"profile": "paper", "planner.air_rate": "outage"}
    flat = ilacsim.load_scenario(DATA / "altenahr-flood" / "scenario.toml", keys)
    hills = ilacsim.load_scenario(flat, {"terrain.path": DATA / "ahr-terrain" / "ahr_utm32_30m.tif"})
    for name, believed in (("on the terrain", hills), ("for flat ground", flat)):
        found = ilacsim.validate(ilacsim.simulate(hills, ilacsim.plan(believed)))
        print(f"{name}: {len(found.run.plan.uavs)} UAVs; {found.summary['service']}; {len(found.failed)} checks fail")


if __name__ == "__main__":
    run_parts(optima, thousand_users, highs, ten_thousand_users, anchors, backhaul, area, terrain)
