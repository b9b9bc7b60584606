"""What several test files use."""

import io
import math
import os
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import ilacsim
from ilacsim import cli
from ilacsim.scenarios.errors import notes
from ilacsim.scenarios.model.flight.airspace import Airspace

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
VERDICTS = CASES / "verdicts"
FAULTS = CASES / "faults"
TRIANGLE = CASES / "triangle-1.toml"
LIGHT_MPS = 299_792_458.0
WIDE = np.array([[0.0, 0, 30], [500, 0, 30], [250, 433, 30]])
TABLE = np.array([[100.0, 100, 30], [250, 433, 30], [500, 250, 30]])
TRUSTED_CELLS = {"profile": "paper", "station_files__anchor": True, "station_files__serves": True}
"""Altenahr's crowd-sourced GSM cells stand in for surveyed masts, with the paper's links."""
LIGHT = {"fleet__hover_w": False, "fleet__payload_w": 0}
"""The rotor model's own aircraft of 2 kg, for small batteries in the field profile."""
ONE_UAV = [{"id": "uav1", "x_m": 260, "y_m": 170, "z_m": 100}]


def case(source=TRIANGLE, **overrides):
    """A scenario, with `__` for the dots of overrides."""
    return ilacsim.load_scenario(source, {key.replace("__", "."): value for key, value in overrides.items()})


def examples(usual):
    """How many random cases a test tries."""
    return int(os.environ.get("ILACSIM_EXAMPLES", usual))


def places(prefix, points_m, **keys):
    return [
        {"id": f"{prefix}{number}", "x_m": x_m, "y_m": y_m, "z_m": z_m, **keys}
        for number, (x_m, y_m, z_m) in enumerate(np.asarray(points_m, float).tolist(), start=1)
    ]


def square(users, stations=WIDE, **overrides):
    """The paper's 600 m square."""
    keys = {"users": users, "stations": places("bs", stations), "area": {"x_m": [0, 600], "y_m": [0, 600]}}
    return case(keys, **overrides)


def public_data(name):
    """A folder of public data under ILACSIM_DATA; the test is skipped without it."""
    folder = Path(os.environ.get("ILACSIM_DATA", ROOT / "data")) / name
    if not folder.is_dir():
        pytest.skip(f"{name} is not under ILACSIM_DATA")
    return folder.resolve()


def command_line(*arguments):
    return [sys.executable, "-m", "ilacsim", *map(str, arguments)]


def run_process(*arguments, **options):
    return subprocess.run(command_line(*arguments), capture_output=True, text=True, timeout=300, **options)


def run_command(*arguments, cwd="."):
    """The command runs as in `run_process`, but in this process, which has already loaded the libraries."""
    stdout, stderr = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(stdout), redirect_stderr(stderr):
        patch.chdir(cwd)
        patch.setattr(sys, "argv", ["ilacsim", *map(str, arguments)])
        patch.setattr(notes, "handlers", [])
        patch.setattr(signal, "signal", lambda *_: None)
        with pytest.raises(SystemExit) as end:
            cli.main()
    return subprocess.CompletedProcess(arguments, end.value.code, stdout.getvalue(), stderr.getvalue())


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def errors_m(fixes):
    """Estimate minus truth, shape (fixes, 3)."""
    return fixes[["x_m", "y_m", "z_m"]].to_numpy() - fixes[["true_x_m", "true_y_m", "true_z_m"]].to_numpy()


# A replay whose names are hostile to pages and to file systems.
MARKUP = "</script><script>window.hit=1</script>$_{"
ZONE = [[330, 200], [420, 200], [420, 330], [330, 330]]
TWO_UAVS = [
    {"id": "../../up", "x_m": 260, "y_m": 170, "z_m": 100},
    {"id": "..\\..\\UP", "x_m": 300, "y_m": 260, "z_m": 80},
]


def event(at_s, kind, name, **keys):
    return {"at_s": at_s, "type": kind, "id": name, **keys}


def our_estimator(given):
    """Ours, as a hook."""
    known = {name: getattr(given, name) for name in ("heights_m", "prior_m", "prior_error_m")}
    return ilacsim.solve_tdoa(given.anchor_m, given.range_m, given.variance_m2, **known)


def backhaul_graph(place_m, range_m, gateways, hidden=lambda *_: False):
    """Of nodes by name, with the gateways joined to "outside"; none of the product's code."""
    graph = nx.Graph(("outside", gateway) for gateway in gateways)
    graph.add_nodes_from(["outside", *place_m])
    for (first, first_m), (second, second_m) in combinations(place_m.items(), 2):
        if math.dist(first_m, second_m) <= range_m + 1e-9 and not hidden(first_m, second_m):
            graph.add_edge(first, second)
    return graph


def with_a_path(graph, lost=()):
    return nx.node_connected_component(nx.restricted_view(graph, lost, []), "outside") - {"outside"}


def planned_graph(scenario, plan, reference=None):
    """`reference` is the ground of `tests.terrain`, sampled every metre."""
    settings = scenario.backhaul
    place_m = {cell.id: (cell.x_m, cell.y_m, cell.z_m) for cell in (*scenario.stations, *plan.uavs)}
    gateways = [station.id for station in scenario.stations] * (settings.gateways != "base")
    if settings.gateways != "stations":
        place_m["base"] = (*Airspace(scenario).base_m, settings.base_height_m)
        gateways.append("base")
    if reference is None:
        return backhaul_graph(place_m, settings.range_m, gateways)

    def hidden(first_m, second_m):
        x_m, y_m, z_m = np.linspace(first_m, second_m, int(math.dist(first_m, second_m)) + 2).T
        return (z_m < reference(x_m, y_m)).any()

    near = {
        name: (x_m, y_m, z_m + float(reference(x_m, y_m)))
        for name, (x_m, y_m, z_m) in place_m.items()
        if math.hypot(x_m, y_m) < 5000
    }
    return backhaul_graph(near, settings.range_m, gateways, hidden)


def sampled_separation_m(tracks, step_s=0.1):
    """Of tracks with the columns time, x, y, elevation, and whether the leg that ends there is flown."""
    times_s = np.arange(step_s / 2, max(track[-1, 0] for track in tracks), step_s)
    position_m = np.array([[np.interp(times_s, track[:, 0], axis) for axis in track[:, 1:4].T] for track in tracks])
    aloft = np.array([np.append(track[:, 4], 0)[np.searchsorted(track[:, 0], times_s)] > 0 for track in tracks])
    return min(
        np.where(aloft[:last] & aloft[last], np.linalg.norm(position_m[:last] - position_m[last], axis=1), np.inf).min()
        for last in range(1, len(tracks))
    )


def first_screen(answer, headlines):
    """What everybody reads of a plan or a run."""
    return " ".join([*answer.sentences, *(f"{line.verdict or line.answer}. {line.detail}" for line in headlines)])


def outage_gain(links, user_m, station_m):
    """The gain that a ground link is counted on for, after the budget's margins for its fades and its shadowing."""
    return links.fade_margin * links.model.ground(user_m, station_m).gain_exceeded(links.share_of_places)
