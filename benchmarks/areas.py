"""Service areas, and the way from published files to a report."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import command, run_parts, timed

import ilacsim

DATA = Path(os.environ.get("ILACSIM_DATA", "data"))


def _users(points_m: np.ndarray) -> list[dict]:
    return [
        {"id": f"u{n}", "x_m": x_m, "y_m": y_m, "rate_bps": 2.4e6} for n, (x_m, y_m) in enumerate(points_m.tolist())
    ]


def square_kilometre() -> None:
    """at 2.4 Mbit/s on the paper's model, with no stations"""
    area = {"polygon_m": [[0, 0], [1000, 0], [1000, 1000], [0, 1000]], "rate_bps": 2.4e6}
    plan, seconds = timed(lambda: ilacsim.plan({"service_areas": [area]}))
    posts = [uav.model_dump(include={"id", "x_m", "y_m", "z_m"}) for uav in plan.uavs]
    anywhere = _users(np.random.default_rng(1).uniform(0, 1000, (20_000, 2)))
    missed = len(ilacsim.plan({"users": anywhere, "planner": {"fixed_uavs": posts}}).unserved)
    print(f"{len(plan.uavs)} UAVs in {seconds:.1f} s; {1 - missed / len(anywhere):.2%} of random points are served")
    for first_m, count in ((15, 33), (0, 34)):
        lattice = ilacsim.plan({"users": _users(first_m + 30.0 * np.array(list(np.ndindex(count, count))))})
        print(f"a 30 m lattice from {first_m} m: {len(lattice.uavs)} UAVs")


def two_commands() -> None:
    """`init` and `run` on Altenahr's files, after a first run; it needs ILACSIM_DATA"""
    flood = DATA / "altenahr-flood"
    files = [flood / "altenahr_buildings.geojson", "--stations", flood / "altenahr_cells.csv"]
    line = [sys.executable, "-m", "ilacsim", "init", *files, "--terrain", DATA / "ahr-terrain" / "ahr_utm32_30m.tif"]
    with tempfile.TemporaryDirectory() as name:
        written, init_s = timed(lambda: subprocess.run(line, capture_output=True, check=True).stdout)
        Path(name, "town.toml").write_bytes(written)
        run_s, _ = command("run", Path(name, "town.toml"), "--out", Path(name, "run"))
        print(f"{init_s + run_s:.0f} s: {ilacsim.load_run(Path(name, 'run')).summary['headlines']}")


if __name__ == "__main__":
    run_parts(square_kilometre, two_commands)
