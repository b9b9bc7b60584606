"""This is the one runner of jobs, for campaigns and stress tests. It runs them here, in local processes, or on Dask."""

import gc
import importlib
import inspect
import logging
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import cloudpickle
from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from ilacsim.scenarios.errors import InputError, notes
from ilacsim.scenarios.hooks import Hook, Hooks
from ilacsim.sim.precompile import load_estimator
from ilacsim.sim.records.run import versions

POLL_S = 1.0
_CONNECT_S = 10


class Workers(NamedTuple):
    """This is an executor's `submit`, and a function that says how many jobs its workers can run at present."""

    submit: Callable[..., "Future[Any]"]
    capacity: Callable[[], int]


class DaskWorkers:
    """Workers may come and go. Each is asked for its version before it gets a job."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._version = client, versions()["ilacsim"]
        self._version_of: dict[str, str] = {}
        self._allowed: dict[Future[Any], list[str]] = {}
        self._usable = self._threads()
        if not self._version_of:
            notes.warning("The scheduler has no workers yet; waiting. Start some with `dask worker %s`.", address)
        elif not self._usable:
            advice = "Install that version on the workers; the same command resumes the campaign."
            raise InputError(f"--scheduler {address}", f"no worker has ilacsim {self._version}", advice)

    def _threads(self) -> dict[str, int]:
        """Return the threads of each worker that has our version, and name the new ones that do not."""
        threads = self._client.nthreads()
        new = [worker for worker in threads if worker not in self._version_of]
        answers = self._client.run(metadata.version, "ilacsim", workers=new, on_error="return") if new else {}
        for worker, answer in answers.items():
            if not isinstance(answer, OSError):  # That one has just left.
                found = self._version_of[worker] = answer if isinstance(answer, str) else "not installed"
                if found != self._version:
                    notes.warning("Worker %s gets no runs: its ilacsim is %s, not %s.", worker, found, self._version)
        return {worker: count for worker, count in threads.items() if self._version_of.get(worker) == self._version}

    def capacity(self) -> int:
        """Count the usable threads, once there are any. A job whose workers have all gone is cancelled."""
        while not (usable := self._threads()):
            time.sleep(POLL_S)
        self._usable = usable
        for future, workers in list(self._allowed.items()):
            if future.done() or (usable.keys().isdisjoint(workers) and future.cancel()):
                del self._allowed[future]
        return sum(usable.values())

    def submit(self, *call: Any) -> "Future[Any]":
        """Start a call on any worker that `capacity` last found."""
        future = self._client.get_executor(pure=False, workers=list(self._usable)).submit(*call)
        self._allowed[future] = list(self._usable)
        return future


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """Dask logs a traceback for each broken connection, which would bury our own message."""
    return not record.exc_info


@contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    """Connect to the scheduler at this address, and say how to go on if it is lost."""
    try:
        from distributed import Client
        from distributed.comm.core import CommClosedError
    except ImportError:
        advice = 'Install the extra: pip install ".[cluster]"'
        raise InputError("--scheduler", "needs Dask, which is not installed", advice) from None
    where = f"--scheduler {address}"
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        advice = "Start it with `dask scheduler`, and give its address."
        raise InputError(where, f"cannot be reached: {error}", advice) from None
    with ExitStack() as stack:
        for handler in logging.getLogger("distributed").handlers:
            handler.addFilter(_has_no_traceback)
            stack.callback(handler.removeFilter, _has_no_traceback)
        try:
            cluster = DaskWorkers(client, address)
            yield Workers(cluster.submit, cluster.capacity)
        except Exception as error:  # A client that has lost its scheduler fails in many ways.
            if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            advice = "The finished runs are kept. Once it is back, the same command resumes the campaign."
            raise InputError(where, "the scheduler is gone", advice) from error
        finally:
            with suppress(OSError):
                client.close()  # This gives up its jobs.


def hook_copier(hooks: Hooks, is_remote: bool) -> Callable[[], Hooks]:
    """Return a function that makes a copy of the hooks. A job calls it, so that a failure kills no worker.

    Hooks that cannot be pickled are refused for workers, and shared by the jobs that run in this process.
    """
    try:
        return partial(_unpacked, {hook.argument: _packed(hook) for hook in hooks.in_use()})
    except InputError:
        if is_remote:
            raise
        return lambda: hooks


def _unpacked(contents: dict[str, bytes]) -> Hooks:
    try:
        return Hooks.of(**{argument: pickle.loads(content) for argument, content in contents.items()})
    except Exception as error:
        cause = f"a worker cannot load your code: {type(error).__name__}: {error}"
        raise InputError(", ".join(contents), cause, "Install what it imports on every worker.") from error


def _packed(hook: Hook) -> bytes:
    """Pickle a hook with its module, unless that is an installed one, which a worker can be expected to have."""
    module = inspect.getmodule(getattr(hook.function, "func", hook.function))
    path = getattr(module, "__file__", None)
    is_own = path and not path.startswith((sys.prefix, sys.base_prefix))
    if module and is_own and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        with suppress(Exception):  # The module may hold what cannot be sent; a worker then has to import it.
            try:
                cloudpickle.register_pickle_by_value(module)
                return cloudpickle.dumps(hook.function)
            finally:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(hook.function)
    except Exception as error:
        advice = "Open files and locks inside the function, or use workers=1."
        raise hook.refusal(f"cannot be sent to a worker: {error}", advice) from error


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
    importlib.import_module("ilacsim.analysis.campaign.tally")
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


def open_workers(workers: int | None, scheduler: str | None, jobs: int) -> AbstractContextManager[Workers | None]:
    """Give the workers for so many jobs: by default a local process for each core, and None where one would do."""
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError("--workers", f"{workers} is not from 1 to 1024", "Leave it out to use every core.")
    if scheduler:
        return dask_workers(scheduler)
    count = min(workers or cpu_count(), jobs)
    return _local_workers(count) if count > 1 else nullcontext()
