"""This module puts work that holds Python's lock on other cores: compiling kernels, drawing figures, and what a run
works out beside its plan and its flight.

Only the command may fork: in a user's program, another thread could hold a lock that the work needs.
"""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, TypeVar

from ilacsim.scenarios.errors import quietly

_MOST_PROCESSES = 4

Result = TypeVar("Result")

_inherited: dict[str, Callable[[], Any]] = {}
"""This is filled only in a forked process."""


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
    with quietly():  # A note would take the terminal's lock.
        return _inherited[name]()


def _process_count() -> int:
    """Forking is safe only on Linux."""
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES) if sys.platform == "linux" else 1


@contextmanager
def meanwhile(tasks: Mapping[str, Callable[[], Result]], may_fork: bool) -> Iterator[dict[str, Result]]:
    """Do the tasks in forked processes during the `with` block, and then put their results in the dictionary.

    A task that no other process could finish is done in this one, after the block.
    """
    results: dict[str, Result] = {}
    futures = {}
    with ExitStack() as stack:
        if may_fork and tasks and _process_count() > 1:
            with suppress(OSError, RuntimeError), warnings.catch_warnings():  # No room for a process, or for a thread.
                warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
                processes = min(_process_count(), len(tasks))
                pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _settle_in, (tasks,))
                stack.callback(pool.shutdown, cancel_futures=True)
                futures = {name: pool.submit(_call, name) for name in tasks}
        try:
            yield results
        except BaseException:  # The error is reported at once, and not after work that nobody needs any more.
            for process in multiprocessing.active_children() if futures else ():
                process.terminate()
            raise
        with suppress(BrokenExecutor):
            for name, future in futures.items():
                results[name] = future.result()
    results |= {name: task() for name, task in tasks.items() if name not in results}
