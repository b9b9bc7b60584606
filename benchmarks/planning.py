"""The planner is set against known optima and plain solvers. Times are CPU seconds."""

import csv
import itertools
import json
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from common import CASES, command, cpu_timed, run_parts
from scipy.optimize import Bounds, LinearConstraint, milp

import ilacsim
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.cover.heuristics import depth_first
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.problem import find_regions


def optima() -> None:
    """each case against its proven optimum"""
    for row in csv.DictReader((CASES / "optima.csv").read_text().splitlines()):
        altitudes_m = [float(value) for value in row["altitudes_m"].split()]
        scenario = ilacsim.load_scenario(CASES / f"{row['scenario']}.toml", {"fleet.altitudes_m": altitudes_m})
        plan, seconds = cpu_timed(lambda scenario=scenario: ilacsim.plan(scenario))
        print(
            f"{row['scenario']} at {row['altitudes_m']}: {len(plan.uavs)} (optimum {row['optimum']}, "
            f"bound {plan.lower_bound}), {seconds:.1f} s"
        )


def thousand_users() -> None:
    """the ilp method, beside plain DF and plain HiGHS"""
    path = CASES / "thousand-users-1.toml"
    with tempfile.TemporaryDirectory() as folder:
        (_, megabytes), seconds = cpu_timed(lambda: command("plan", path, "--out", folder))
        plan = ilacsim.load_plan(folder)
    print(
        f"ilacsim plan: {len(plan.uavs)} UAVs, bound {plan.lower_bound}, {seconds:.1f} s with its map, "
        f"{megabytes:.0f} MB"
    )
    scenario = ilacsim.load_scenario(path)
    matrix = find_regions(Situation.of(scenario), candidate_positions_m(scenario)).matrix()
    for effort in (1, 100):
        result, seconds = cpu_timed(lambda effort=effort: ilacsim.hitting_set(matrix, effort=effort))
        print(f"hitting_set, effort {effort}: {len(result.chosen)}, bound {result.lower_bound}, {seconds:.1f} s")
    chosen, seconds = cpu_timed(lambda: depth_first(matrix, 1, 1, Effort()))
    print(f"plain DF: {len(chosen)}, {seconds:.1f} s")
    ones, rows = np.ones(matrix.shape[1]), LinearConstraint(matrix.astype(float), lb=1)
    for limit_s in (10, 240):
        result, seconds = cpu_timed(
            lambda limit_s=limit_s: milp(
                ones, constraints=rows, integrality=ones, bounds=Bounds(0, 1), options={"time_limit": limit_s}
            )
        )
        print(f"plain HiGHS, limit {limit_s} s: {result.fun}, bound {result.mip_dual_bound}, {seconds:.1f} s")


def steiner() -> None:
    """covering the lines of AG(3, 3) and AG(4, 3); the optima are 18 and 61"""
    for dimensions in (3, 4):
        points = list(itertools.product(range(3), repeat=dimensions))
        lines = {
            frozenset((a, b, tuple(-(p + q) % 3 for p, q in zip(a, b, strict=True))))
            for a, b in itertools.combinations(points, 2)
        }
        matrix = np.array(sorted([point in line for point in points] for line in lines))
        result, seconds = cpu_timed(lambda matrix=matrix: ilacsim.hitting_set(matrix))
        print(f"{len(points)} points: {len(result.chosen)}, bound {result.lower_bound}, {seconds:.1f} s")


def seeds() -> None:
    """two small cases with shared cells, whose best layouts are rare, over ten seeds of the search"""
    for name in ("order", "demand"):
        path = CASES / "faults" / "answers" / f"{name}.toml"
        plans = (ilacsim.plan(ilacsim.load_scenario(path, seed=seed)) for seed in range(1, 11))
        print(name, Counter(f"{len(plan.uavs)} UAVs, {len(plan.unserved)} missed" for plan in plans))


def all_anchors() -> None:
    """the forty-user cases with every anchor in use, planned and then flown"""
    for error_m, number in itertools.product((0, 1), (1, 2, 3)):
        settings = {
            "planner.anchors": "all",
            "fleet.altitudes_m": [60, 80, 100, 120],
            "fleet.position_error_m": error_m,
        }
        validation = ilacsim.validate(
            ilacsim.simulate(ilacsim.load_scenario(CASES / f"forty-users-{number}.toml", settings))
        )
        summary = validation.summary
        failed = summary["pooled"]["ambiguous"] + summary["pooled"]["no_fix"]
        print(
            f"forty-users-{number}, {error_m} m: {summary['plan']['uavs']} UAVs, {summary['service']}, "
            f"{failed} failed fixes, {len(validation.failed)} failed checks"
        )


def ten_thousand_users() -> None:
    """10,000 users over 10 km × 10 km"""
    text = """
        area = { x_m = [0, 10000], y_m = [0, 10000] }
        stations = [{id = "a", x_m = 0, y_m = 0}, {id = "b", x_m = 1e4, y_m = 0}, {id = "c", x_m = 5e3, y_m = 1e4}]
        random_users = [{ count = 10000, rate_bps = 2.5e6, horizontal_rmse_m = 10, vertical_rmse_m = 10 }]
    """
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "large.toml", Path(folder) / "plan"
        path.write_text(text)
        for setting in ("seed=1", "planner.grid_m=20", "planner.anchors=all"):
            (_, megabytes), seconds = cpu_timed(partial(command, "plan", path, "--set", setting, "--out", out))
            plan = json.loads((out / "plan.json").read_text())
            print(
                f"{setting}: {len(plan['uavs'])} UAVs, bound {plan['lower_bound']}, "
                f"{len(plan['unserved'])} unserved, {seconds:.0f} s, {megabytes:.0f} MB"
            )


if __name__ == "__main__":
    run_parts(optima, thousand_users, steiner, seeds, all_anchors, ten_thousand_users)
