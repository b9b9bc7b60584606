"""Using another core for work that holds Python's lock, such as drawing. A forked process has the data already.

Only the command may fork: in a user's program, another thread could hold a lock that the work needs.
"""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import wait
from typing import Any, TypeVar

_MOST_PROCESSES = 4

Result = TypeVar("Result")

_inherited: dict[str, Callable[[], Any]] = {}
"""Filled only in a forked process."""


def _end_with_the_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    wait([parent.sentinel])
    os._exit(1)


def _settle_in(tasks: Mapping[str, Callable[[], Any]]) -> None:
    _inherited.update(tasks)
    sys.stdout = sys.stderr = None  # The progress bar's thread may have held their locks at the fork.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()


def _call(name: str) -> Any:
    return _inherited[name]()


def _process_count() -> int:
    """Forking is safe only on Linux."""
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES) if sys.platform == "linux" else 1


def _start(tasks: Mapping[str, Callable[[], Result]], stack: ExitStack) -> dict[str, Future[Result]]:
    processes = min(_process_count(), len(tasks))
    with suppress(OSError, RuntimeError), warnings.catch_warnings():  # No room for a process, or for a thread.
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _settle_in, (tasks,))
        stack.callback(pool.shutdown, cancel_futures=True)
        return {name: pool.submit(_call, name) for name in tasks}
    return {}


def _result(task: Callable[[], Result], future: Future[Result] | None) -> Result:
    if future is not None:
        with suppress(BrokenExecutor):
            return future.result()
    return task()


@contextmanager
def started(tasks: Mapping[str, Callable[[], Result]], may_fork: bool) -> Iterator[dict[str, Callable[[], Result]]]:
    """For each task, a function that waits for its result. A task that no other process took is done by that call."""
    with ExitStack() as stack:
        futures = _start(tasks, stack) if may_fork and _process_count() > 1 else {}
        yield {name: partial(_result, task, futures.get(name)) for name, task in tasks.items()}


@contextmanager
def meanwhile(tasks: Mapping[str, Callable[[], Result]], may_fork: bool) -> Iterator[dict[str, Result]]:
    """Do the tasks during the `with` block, or else after it. The dictionary then holds their results."""
    results: dict[str, Result] = {}
    with started(tasks, may_fork) as awaited:
        yield results
        results |= {name: result() for name, result in awaited.items()}
