"""These functions compile the three large kernels ahead of their first use, for which numba keeps them on disk."""

from collections.abc import Callable

import numpy as np

from ilacsim.scenarios.model.radio.cell import LinkRates
from ilacsim.scenarios.model.radio.sharing import TRAFFIC
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.positioning.estimator import solve_tdoa
from ilacsim.sim.positioning.fixes import Fixes
from ilacsim.sim.positioning.tracking.motion import SOURCES, Site
from ilacsim.sim.positioning.tracking.tracker import Tracker, epochs_of
from ilacsim.sim.traffic.cells import SharedCells


def load_estimator() -> None:
    """Compile the estimator, or fetch it from numba's cache."""
    solve_tdoa(np.eye(4, 3), np.zeros((1, 4)), 1.0)


def load_tracker() -> None:
    """Compile the tracker, or fetch it from numba's cache."""
    unheard = np.full((1, 1), np.nan)
    anchor, anchor_m, lasting_m2 = np.zeros((1, 1), int), np.zeros((1, 1, 3)), np.zeros((1, 1, SOURCES))
    epochs = epochs_of(np.zeros(1), anchor, anchor_m, unheard, unheard, lasting_m2, Fixes.blank(1))
    Tracker(Site(), 1).follow(np.zeros(1, int), epochs)


def load_scheduler() -> None:
    """Compile the scheduler of shared cells, or fetch it from numba's cache."""
    cells = SharedCells(np.ones(1, TRAFFIC), np.ones(1), np.zeros(1, np.uint64), duration_s=1.0)
    cells.set_present(np.ones(1, bool), 0.0)
    cells.set_links(np.full(1, -1), LinkRates(np.ones(1), np.zeros((1, 1)), np.zeros(1)), np.zeros(1))
    cells.run(0.0, 1.0)
    cells.close(1.0)


def kernel_loaders(scenario: Scenario) -> dict[str, Callable[[], None]]:
    """Return those of the functions above that a flight of this scenario needs, by name."""
    loaders: dict[str, Callable[[], None]] = {}
    if scenario.positioning.track:
        loaders["tracker"] = load_tracker
    if scenario.radio.shared:
        loaders["scheduler"] = load_scheduler
    if not scenario.stations:  # Or else the flight without UAVs loads it at the same time.
        loaders["estimator"] = load_estimator
    return loaders
