"""Where tasks run: in this process, in local ones, or on a Dask cluster."""

import gc
import importlib
import os
import signal
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from analysis.campaign.parcel import Parcel
from scenarios.errors import InputError, notes
from scenarios.hooks import Hooks
from sim.precompile import load_estimator
from sim.records.run import versions

# One thread each, and an allocator that keeps the memory which the next batch will ask for again.
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "268435456",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
}


@dataclass(frozen=True)
class Task:
    """A call, and a name for its result."""

    key: Hashable
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result."""

    error: str


def _guarded(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if versions()["ilacsim"] != version:
        return Failure(f"a worker has ilacsim {versions()['ilacsim']}, not {version}")
    try:
        return function(*(given.open() if isinstance(given, Parcel) else given for given in arguments))
    except Exception as error:  # One run must not take the others with it.
        return Failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


class Pool:
    """Runs tasks here, one after another. Subclasses send them elsewhere."""

    is_remote = False

    def width(self) -> int:
        """How many tasks to keep under way."""
        return 1

    def pack(self, hooks: Hooks) -> Hooks | Parcel:
        """The hooks as an argument of a task. Even here each run gets its own copy, if one can be made."""
        try:
            return Parcel.of(hooks)
        except InputError:
            if self.is_remote:
                raise
            return hooks

    def submit(self, *call: Any) -> "Future[Any]":
        """Start a call."""
        future: Future[Any] = Future()
        future.set_result(call[0](*call[1:]))
        return future

    def close(self) -> None:
        """Stop whatever still runs."""

    def results(self, tasks: Iterator[Task]) -> Iterator[tuple[Any, Any]]:
        """Each task's key and result or Failure, as they finish. Only a few are held at a time."""
        version = versions()["ilacsim"]
        running: dict[Future[Any], Task] = {}
        orphans: list[Task] = []

        def start(task: Task) -> "Future[Any]":
            return self.submit(_guarded, version, task.function, *task.arguments)

        while True:
            while not orphans and len(running) < self.width() and (task := next(tasks, None)):
                running[start(task)] = task
            if running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    task = running.pop(future)
                    if future.cancelled() or future.exception():
                        orphans.append(task)
                    else:
                        yield task.key, future.result()
            elif orphans:
                # A dead worker takes innocent tasks along. Alone, only the guilty one dies again.
                future = start(task := orphans.pop())
                error = future.exception()
                yield (task.key, Failure(f"its worker died: {type(error).__name__}") if error else future.result())
            else:
                return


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


class _DaskPool(Pool):
    is_remote = True

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler", "needs Dask, which is not installed", 'Install the extra: pip install ".[cluster]"'
            ) from None
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {address}",
                f"cannot be reached: {error}",
                "Start it with `dask scheduler`, and give its address.",
            ) from None
        self._address = address
        self._executor = self._client.get_executor(pure=False)
        if not self._client.nthreads():
            notes.warning("The scheduler has no workers yet; waiting. Start some with `dask worker %s`.", address)

    def width(self) -> int:
        if self._client.status != "running":
            raise ConnectionError(f"the scheduler at {self._address} is gone; the same command resumes the campaign")
        return max(2, 2 * int(sum(self._client.nthreads().values())))

    def submit(self, *call: Any) -> "Future[Any]":
        self.width()
        future: Future[Any] = self._executor.submit(*call)
        return future

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._client.close()


@contextmanager
def open_pool(workers: int | None, scheduler: str | None, tasks: int) -> Iterator[Pool]:
    """By default, a local process for each core."""
    from loky import cpu_count

    if workers is not None and not 1 <= workers <= 1024:
        raise InputError("--workers", f"{workers} is not from 1 to 1024", "Leave it out to use every core.")
    count = min(workers or cpu_count(), tasks)
    pool = _DaskPool(scheduler) if scheduler else _LocalPool(count) if count > 1 else Pool()
    try:
        yield pool
    finally:
        pool.close()
