"""This module runs jobs on those workers of a Dask cluster that have our version."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from typing import Any

from scenarios.errors import InputError, notes
from sim.records.run import versions

POLL_S = 1.0
_CONNECT_S = 10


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
def dask_workers(address: str) -> Iterator[DaskWorkers]:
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
            yield DaskWorkers(client, address)
        except Exception as error:  # A client that has lost its scheduler fails in many ways.
            if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            advice = "The finished runs are kept. Once it is back, the same command resumes the campaign."
            raise InputError(where, "the scheduler is gone", advice) from error
        finally:
            with suppress(OSError):
                client.close()  # This gives up its jobs.
