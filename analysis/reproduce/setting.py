"""This module holds the paper's two station layouts, its random users, and what a study returns."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.planner.theory.paper_geometry import DegenerateGeometryError, StationGeometry
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.loading.load import load_scenario
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

WIDE = ((0, 0), (500, 0), (250, 433))
"""These are the stations of Sections III and IV."""
TABLE = ((100, 100), (250, 433), (500, 250))
"""These are the stations of Table I."""


@dataclass(frozen=True)
class Study:
    """A study holds a figure, its data, and rows of (quantity, the paper's figure, ours)."""

    title: str
    figure: Figure
    data: pd.DataFrame
    comparisons: list[tuple[str, str, str]] = field(default_factory=list)


def paper_scenario(
    layout: Sequence[tuple[int, int]], users: Sequence[dict[str, Any]] = (), **overrides: Any
) -> Scenario:
    """Return the 600 m square with every default. Overrides have `__` in place of a dot."""
    keys = {
        "stations": [
            {"id": f"bs{number}", "x_m": x_m, "y_m": y_m} for number, (x_m, y_m) in enumerate(layout, start=1)
        ],
        "users": list(users) or [{"id": "u1", "x_m": 250, "y_m": 135, "z_m": 10}],
        "area": {"x_m": [0, 600], "y_m": [0, 600]},
    }
    return load_scenario(keys, {name.replace("__", "."): value for name, value in overrides.items()})


def station_geometry(scenario: Scenario, user_m: Sequence[float] | Floats) -> StationGeometry:
    """Return the closed forms for a user beside the scenario's three stations."""
    own_m, station_m = np.array(user_m, float), positions_m(scenario.stations)
    ranging = LinkBudget.of(scenario).station_ranging(own_m[:, None], station_m)
    return StationGeometry(own_m, station_m, ranging.variance_m2)


def draw_users(count: int, seed: int) -> list[dict[str, Any]]:
    """Draw users as in Section VI, with rates that can be reached: 3.00 to 3.15 Mbit/s.

    Each opt-D is uniform in the corrected range of Corollary 1. A user for whom that range is empty,
    or whose region misses the grid, is drawn again.
    """
    rng = np.random.default_rng(seed)
    scenario = paper_scenario(TABLE)
    users = list[dict[str, Any]]()
    candidate_m = candidate_positions_m(scenario)
    while len(users) < count:
        x_m, y_m, z_m = rng.uniform([0, 0, 10], [600, 600, 20]).round(1).tolist()
        with contextlib.suppress(DegenerateGeometryError):
            geometry = station_geometry(scenario, (x_m, y_m, z_m))
            opt_d = float(f"{rng.uniform(*geometry.corollary_range()):.3g}")
            if geometry.region(opt_d, candidate_m).any():
                needs = {"rate_bps": round(rng.uniform(3e6, 3.15e6), -3), "opt_d": opt_d}
                users.append({"id": f"u{len(users) + 1}", "x_m": x_m, "y_m": y_m, "z_m": z_m, **needs})
    return users
