"""This module holds the paper's two station layouts, its random users, and what a study returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ilacsim.planner.random_users import with_users_drawn
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.planner.theory.paper_geometry import StationGeometry
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.loading.load import load_scenario
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

WIDE = ((0, 0), (500, 0), (250, 433))
"""These are the stations of Sections III and IV."""
TABLE = ((100, 100), (250, 433), (500, 250))
"""These are the stations of Table I."""


class Study(NamedTuple):
    """A study holds a figure, its data, and rows of (quantity, the paper's figure, ours)."""

    title: str
    figure: Figure
    data: pd.DataFrame
    comparisons: Sequence[tuple[str, str, str]] = ()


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
    """Draw users as in Section VI, with rates that can be reached: 3.00 to 3.15 Mbit/s."""
    group = {"count": count, "z_m": [10, 20], "rate_bps": [3e6, 3.15e6], "opt_d": "corollary-1"}
    return with_users_drawn(paper_scenario(TABLE, seed=seed, random_users=[group])).as_keys()["users"][-count:]
