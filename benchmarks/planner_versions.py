"""The planner of this checkout beside that of another: UAVs, users left short, and CPU seconds.

    python benchmarks/planner_versions.py OTHER_CHECKOUT [--seeds 1 2 3] [--only town-1]

Every case is planned with and without backhaul, hills and the field profile. The two planners run at the same time, on
a core each, and wait for each other after every plan. So both see the same machine. Where this checkout takes more
UAVs and meets more, it is also given just the other's number of UAVs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from common import CASES, cpu_timed
from scipy.ndimage import gaussian_filter

HERE = Path(__file__).parent.parent
RANGES_M = {
    "triangle-1": 150,
    "forty-users-1": 150,
    "forty-users-2": 150,
    "forty-users-3": 150,
    "scattered-1": 700,
    "town-1": 500,
    "thousand-users-1": 350,
    "district-1": 1000,
    "paper": 150,
    "earthquake": 400,
    "flood": 500,
    "search-and-rescue": 500,
    "valley": 700,
}
"""Of the backhaul, whose only gateway is the base."""
FEATURES = ("backhaul", "hills", "field")
CRS = "+proj=tmerc +lat_0=46 +lon_0=-12 +ellps=WGS84"


def write_hills(path: Path) -> None:
    """Seeded, smooth, and with a deviation of 25 m."""
    noise = gaussian_filter(np.random.default_rng(1).normal(size=(300, 300)), 8)
    layout = {"driver": "GTiff", "width": 300, "height": 300, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", **layout, crs=CRS, transform=Affine(30, 0, -2000, 0, -30, 7000)) as raster:
        raster.write((200 + 25 * noise / noise.std()).astype(np.float32), 1)


def overrides(job: dict[str, Any], hills: str) -> dict[str, Any]:
    """The keys that make a case into this variant."""
    keys = {"profile": "field" if job["field"] else "paper"}
    if job["backhaul"]:
        keys |= {"backhaul.range_m": RANGES_M[job["case"]], "backhaul.gateways": "base"}
    keys |= job.get("keys", {})
    if job["case"] == "valley":
        return keys if job["hills"] else keys | {"terrain": {"flat": True}}
    if job["hills"]:
        keys |= {"terrain.path": hills, "origin.lat_deg": 46.0, "origin.lon_deg": -12.0}
    return keys


def serve(core: int, hills: str) -> None:
    """Plan each job that arrives on standard input, with the ilacsim that is first on the path."""
    os.sched_setaffinity(0, {core})
    import ilacsim

    for job in map(json.loads, sys.stdin):
        path = CASES / f"{job['case']}.toml"
        scenario = ilacsim.load_scenario(
            path if path.exists() else job["case"], overrides(job, hills), seed=job["seed"]
        )
        plan, seconds = cpu_timed(lambda scenario=scenario: ilacsim.plan(scenario))
        short = len({miss.user for miss in plan.unserved})
        found = {
            "uavs": len(plan.uavs),
            "bound": plan.lower_bound,
            "short": short,
            "missed": len(plan.unserved),
            "cut": plan.cut_short,
        }
        print(json.dumps(found | {"seconds": round(seconds, 3)}), flush=True)


def start_planner(checkout: Path, core: int, hills: Path) -> subprocess.Popen:
    """A process that runs `serve` on that checkout."""
    line = [sys.executable, "-c", f"from planner_versions import serve; serve({core}, {str(hills)!r})"]
    environment = os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{HERE / 'benchmarks'}"}
    return subprocess.Popen(
        line, cwd=checkout, env=environment, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )


def answers(planners: list[subprocess.Popen], job: dict[str, Any]) -> list[dict[str, Any]]:
    """Of each planner."""
    for planner in planners:
        print(json.dumps(job), file=planner.stdin, flush=True)
    return [json.loads(planner.stdout.readline()) for planner in planners]


def jobs(cases: list[str], seeds: list[int]) -> Iterator[dict[str, Any]]:
    """Every variant of these cases."""
    for seed, case, switches in product(seeds, cases, product((False, True), repeat=len(FEATURES))):
        yield {"case": case, "seed": seed} | dict(zip(FEATURES, switches, strict=True))


def summary(rows: list[dict[str, Any]]) -> str:
    """Totals, and the plans in which this checkout does worse."""
    lines = [
        f"{key}: {sum(row['other'][key] for row in rows):.0f} there, {sum(row['this'][key] for row in rows):.0f} here"
        for key in ("uavs", "short", "missed", "seconds")
    ]
    for row in rows:
        this, other = row.get("same_fleet", row["this"]), row["other"]
        allowed = other["uavs"] + (other["uavs"] > other["bound"])
        if this["uavs"] > allowed or this["missed"] > other["missed"]:
            lines.append(f"worse: {row}")
    return "\n".join(lines)


def main() -> None:
    """Print each pair of plans as it comes, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--only", nargs="+", default=list(RANGES_M))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        hills = Path(folder) / "hills.tif"
        write_hills(hills)
        planners = [start_planner(checkout, core, hills) for core, checkout in enumerate([given.other, HERE])]
        for job in jobs(["triangle-1", "town-1"], [0]):  # Compiles the kernels.
            answers(planners, job)
        rows = []
        for job in jobs(given.only, given.seeds):
            rows.append(job | dict(zip(("other", "this"), answers(planners, job), strict=True)))
            this, other = rows[-1]["this"], rows[-1]["other"]
            if this["uavs"] > other["uavs"] and this["missed"] < other["missed"]:
                (rows[-1]["same_fleet"],) = answers(planners[1:], job | {"keys": {"fleet.size": other["uavs"]}})
            print(json.dumps(rows[-1]), flush=True)
        for planner in planners:
            planner.communicate()
    print(summary(rows))


if __name__ == "__main__":
    main()
