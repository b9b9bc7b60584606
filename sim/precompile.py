"""On a first run, compile the estimator on a second core while this process loads everything else."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from scenarios import terrain
from scenarios.schema import Scenario

_KERNEL = Path(__file__).parent / "positioning" / "kernel"
_SURFACE = Path(terrain.__file__).with_name("surface.py")


def load_estimator() -> None:
    """Compile the estimator, or fetch it from numba's cache."""
    import numpy as np

    from sim.positioning.estimator import solve_tdoa

    solve_tdoa(np.eye(4, 3), np.zeros((1, 4)), 1.0)


def _cache_indexes() -> Iterator[Path]:
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or _KERNEL / "__pycache__")
    return cache.rglob(f"solver.*solve-*.py{sys.version_info.major}{sys.version_info.minor}.nbi")


def _looks_compiled() -> bool:
    """A guess that needs no numba. A wrong one costs a second or a few, and never a result."""
    if not os.access(_KERNEL, os.W_OK):  # The cache is then somewhere else.
        return True
    changed_s = max(source.stat().st_mtime for source in (_SURFACE, *_KERNEL.glob("*.py")))
    return any(index.stat().st_mtime >= changed_s for index in _cache_indexes())


@contextmanager
def compiling_meanwhile(scenario: Scenario) -> Iterator[None]:
    """Put slow imports inside this; afterwards the kernels that every run needs are ready."""
    if _looks_compiled() or (os.cpu_count() or 1) < 2:
        yield
        return
    code = "import gc; gc.disable(); from sim.precompile import load_estimator; load_estimator()"
    with subprocess.Popen([sys.executable, "-P", "-c", code], stderr=subprocess.DEVNULL) as helper:
        try:
            yield
            from planner.search.scan import Constraints
            from planner.search.situation import Situation

            situation = Situation.of(scenario)
            Constraints.of_rate(situation).shortfall(situation.user_m[:, :1])
        except BaseException:
            helper.kill()
            raise
    with suppress(OSError):  # A source that was only touched leaves the cache valid, and as old as it was.
        for index in _cache_indexes():
            index.touch()
