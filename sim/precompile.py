"""On a first run, compile the large kernels on other cores while this process plans."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from scenarios import terrain
from scenarios.schema.scenario import Scenario

_POSITIONING = Path(__file__).parent / "positioning"
_LOWEST_PRIORITY = 19
_SURFACE = Path(terrain.__file__).with_name("surface.py")


def load_estimator() -> None:
    """Compile the estimator, or fetch it from numba's cache."""
    import numpy as np

    from sim.positioning.estimator import solve_tdoa

    solve_tdoa(np.eye(4, 3), np.zeros((1, 4)), 1.0)


def load_tracker() -> None:
    """Compile the tracker, or fetch it from numba's cache."""
    import numpy as np

    from sim.positioning.fixes import Fixes
    from sim.positioning.tracking.tracker import Tracker, epochs_of
    from sim.positioning.tracking.values import SOURCES, Site

    unheard = np.full((1, 1), np.nan)
    anchor, anchor_m, lasting_m2 = np.zeros((1, 1), int), np.zeros((1, 1, 3)), np.zeros((1, 1, SOURCES))
    epochs = epochs_of(np.zeros(1), anchor, anchor_m, unheard, unheard, lasting_m2, Fixes.blank(1))
    Tracker(Site(), 1).follow(np.zeros(1, int), epochs)


def load_scheduler() -> None:
    """Compile the scheduler of shared cells, or fetch it from numba's cache."""
    import numpy as np

    from scenarios.radio.sharing import TRAFFIC
    from sim.traffic.cells import SharedCells

    cells = SharedCells(np.ones(1, TRAFFIC), np.ones(1), np.zeros(1, np.uint64), duration_s=1.0)
    cells.set_present(np.ones(1, bool), 0.0)
    cells.run(np.full(1, -1), np.zeros(1), 0.0, 1.0)
    cells.close(1.0)


class _Kernel(NamedTuple):
    folder: Path
    cached_as: str
    load: Callable[[], None]

    def cache_indexes(self) -> Iterator[Path]:
        cache = Path(os.environ.get("NUMBA_CACHE_DIR") or self.folder / "__pycache__")
        return cache.rglob(f"{self.cached_as}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi")

    def looks_compiled(self) -> bool:
        """A guess that needs no numba. A wrong one costs a second or a few, and never a result."""
        if not os.access(self.folder, os.W_OK):  # The cache is then somewhere else.
            return True
        changed_s = max(source.stat().st_mtime for source in (_SURFACE, *self.folder.glob("*.py")))
        return any(index.stat().st_mtime >= changed_s for index in self.cache_indexes())

    def start_compiling(self) -> subprocess.Popen[bytes]:
        code = f"import gc; gc.disable(); import sim.precompile; sim.precompile.{self.load.__name__}()"
        helper = subprocess.Popen([sys.executable, "-P", "-c", code], stderr=subprocess.DEVNULL)
        if hasattr(os, "setpriority"):
            with suppress(OSError):  # The planner has a time limit, so it comes first.
                os.setpriority(os.PRIO_PROCESS, helper.pid, _LOWEST_PRIORITY)
        return helper


_ESTIMATOR = _Kernel(_POSITIONING / "kernel", "solver.*solve", load_estimator)
_TRACKER = _Kernel(_POSITIONING / "tracking", "steps.*follow", load_tracker)
_SCHEDULER = _Kernel(Path(__file__).with_name("traffic"), "scheduler.*run", load_scheduler)


@contextmanager
def compiling_meanwhile(scenario: Scenario) -> Iterator[None]:
    """Plan inside this; afterwards the large kernels of the scenario's flight are ready."""
    needed = {_ESTIMATOR: True, _TRACKER: scenario.positioning.track, _SCHEDULER: scenario.radio.shared}
    missing = [kernel for kernel, is_needed in needed.items() if is_needed and not kernel.looks_compiled()]
    if not missing or (os.cpu_count() or 1) < 2:
        yield
        return
    with ExitStack() as waiting:
        helpers = [waiting.enter_context(kernel.start_compiling()) for kernel in missing]
        try:
            yield
        except BaseException:
            for helper in helpers:
                helper.kill()
            raise
    with suppress(OSError):  # A source that was only touched leaves the cache valid, and as old as it was.
        for kernel in missing:
            for index in kernel.cache_indexes():
                index.touch()
