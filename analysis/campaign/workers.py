"""Where tasks run: in this process, in local ones, or on a Dask cluster."""

import gc
import importlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from analysis.campaign.pool import Pool
from scenarios.errors import InputError
from sim.precompile import load_estimator

# One thread each, and an allocator that keeps the memory which the next batch will ask for again.
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "268435456",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
}


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, do not outlive it, and load the estimator while another worker plans."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
    gc.set_threshold(200_000)
    importlib.import_module("analysis.campaign.tally")
    load_estimator()


class _LocalPool(Pool):
    """loky, unlike multiprocessing, asks for no `__main__` guard in the caller's script."""

    is_remote = True

    def __init__(self, workers: int) -> None:
        # A large run makes a worker grow, and loky then replaces it between two tasks. Nothing is lost.
        warnings.filterwarnings("ignore", "A worker was restarted", UserWarning)
        self._workers = workers
        self._executor = self._start()

    def _start(self) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            self._workers, initializer=_start_worker, initargs=(os.getpid(),), env=_WORKER_ENVIRONMENT
        )

    def width(self) -> int:
        return 2 * self._workers

    def submit(self, *call: Any) -> "Future[Any]":
        from loky import BrokenProcessPool

        try:
            future: Future[Any] = self._executor.submit(*call)
        except BrokenProcessPool:
            self._executor = self._start()
            future = self._executor.submit(*call)
        return future

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


@contextmanager
def open_pool(workers: int | None, scheduler: str | None, tasks: int) -> Iterator[Pool]:
    """The pool that runs a campaign's tasks: by default, a local process for each core."""
    from loky import cpu_count

    if workers is not None and not 1 <= workers <= 1024:
        raise InputError("--workers", f"{workers} is not from 1 to 1024", "Leave it out to use every core.")
    count = min(workers or cpu_count(), tasks)
    pool = Pool()
    if scheduler:
        from analysis.campaign.cluster import DaskPool

        pool = DaskPool(scheduler)
    elif count > 1:
        pool = _LocalPool(count)
    try:
        yield pool
    finally:
        pool.close()
