"""This is the one runner of jobs, for campaigns and stress tests. It runs them here, in local processes, or on Dask."""

import gc
import importlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from analysis.campaign.cluster import POLL_S, dask_workers
from scenarios.errors import InputError
from sim.precompile import load_estimator

Key = TypeVar("Key")
Job = Callable[[], Any]
"""A job is a call that takes no argument, such as a `functools.partial`."""

# Each worker has one thread, and an allocator that keeps the memory which the next batch will ask for again.
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "268435456",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
}


@dataclass(frozen=True)
class Failure:
    """A failure says why a job gave no result."""

    error: str


class Workers(NamedTuple):
    """This is an executor's `submit`, and a function that says how many jobs its workers can run at present."""

    submit: Callable[..., "Future[Any]"]
    capacity: Callable[[], int]


def _guarded(job: Job) -> Any:
    try:
        return job()
    except Exception as error:  # One run must not take the others with it.
        return Failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def run_jobs(jobs: Iterable[tuple[Key, Job]], workers: Workers | None) -> Iterator[tuple[Key, Any]]:
    """Yield each job's key with its result or its Failure, as they finish. Without workers, run them here.

    Only two jobs a worker are taken from `jobs` at a time, so a generator may decide late which are still needed.
    """
    if workers is None:
        yield from ((key, _guarded(job)) for key, job in jobs)
        return
    waiting = iter(jobs)
    running: dict[Future[Any], tuple[Key, Job]] = {}
    orphans: list[tuple[Key, Job]] = []
    alone = None
    while True:
        room = max(2 * workers.capacity() - len(running), 0)
        if orphans and not running:  # A dead worker takes other jobs along. Alone, only the guilty one dies again.
            key, job = orphans.pop()
            running[alone := workers.submit(_guarded, job)] = key, job
        elif not orphans and alone not in running:
            running |= {workers.submit(_guarded, job): (key, job) for key, job in islice(waiting, room)}
        if not running:
            return
        wait(running, POLL_S, FIRST_COMPLETED)
        for future in [future for future in running if future.done()]:
            key, job = running.pop(future)
            if future.cancelled() or (future.exception() and future is not alone):
                orphans.append((key, job))
            elif error := future.exception():
                yield key, Failure(f"its worker died: {type(error).__name__}")
            else:
                yield key, future.result()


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


@contextmanager
def _local_workers(count: int) -> Iterator[Workers]:
    """loky, unlike multiprocessing, asks for no `__main__` guard in the caller's script."""
    # A large run makes a worker grow, and loky then replaces it between two jobs. Nothing is lost.
    warnings.filterwarnings("ignore", "A worker was restarted", UserWarning)
    start = partial(ProcessPoolExecutor, count, initializer=_start_worker, initargs=(os.getpid(),))
    executor = start(env=_WORKER_ENVIRONMENT)

    def submit(*call: Any) -> "Future[Any]":
        nonlocal executor
        try:
            return executor.submit(*call)
        except BrokenProcessPool:
            executor = start(env=_WORKER_ENVIRONMENT)
            return executor.submit(*call)

    try:
        yield Workers(submit, lambda: count)
    finally:
        executor.shutdown(kill_workers=True)


@contextmanager
def open_workers(workers: int | None, scheduler: str | None, jobs: int) -> Iterator[Workers | None]:
    """Give the workers for so many jobs: by default a local process for each core, and None where one would do."""
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError("--workers", f"{workers} is not from 1 to 1024", "Leave it out to use every core.")
    if scheduler:
        with dask_workers(scheduler) as cluster:
            yield Workers(cluster.submit, cluster.capacity)
    elif (count := min(workers or cpu_count(), jobs)) > 1:
        with _local_workers(count) as local:
            yield local
    else:
        yield None
