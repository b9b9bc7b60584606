"""Running tasks on those workers of a Dask cluster that have our version."""

import logging
import time
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

from analysis.campaign.pool import Pool
from scenarios.errors import InputError, notes
from sim.records.run import versions

_POLL_S = 1.0
_CONNECT_S = 10
_REPLACEMENT_S = 30.0
"""How long to wait for a worker of our version, once the last has gone and only others are left."""


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """Dask logs one for each broken connection, which would bury our own message."""
    return not record.exc_info


class DaskPool(Pool):
    """Workers may come and go. Each is asked for its version before it gets a task."""

    is_remote = True

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            advice = 'Install the extra: pip install ".[cluster]"'
            raise InputError("--scheduler", "needs Dask, which is not installed", advice) from None
        self._where = f"--scheduler {address}"
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            advice = "Start it with `dask scheduler`, and give its address."
            raise InputError(self._where, f"cannot be reached: {error}", advice) from None
        for handler in logging.getLogger("distributed").handlers:
            handler.addFilter(_has_no_traceback)
        self._version = versions()["ilacsim"]
        self._version_of: dict[str, str] = {}
        self._allowed: dict[Future[Any], set[str]] = {}
        try:
            if not self._threads():
                notes.warning("The scheduler has no workers yet; waiting. Start some with `dask worker %s`.", address)
            self._usable(patience_s=0)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _connected(self) -> Iterator[None]:
        advice = "The finished runs are kept. Once it is back, the same command resumes the campaign."
        gone = InputError(self._where, "the scheduler is gone", advice)
        if self._client.status != "running":
            raise gone
        try:
            yield
        except (OSError, CancelledError) as error:
            raise gone from error
        except Exception as error:  # A client that closes meanwhile fails in many ways.
            if self._client.status == "running":
                raise
            raise gone from error

    def _threads(self) -> dict[str, int]:
        """The threads of each worker whose version is known."""
        with self._connected():
            threads: dict[str, int] = self._client.nthreads()
            new = [worker for worker in threads if worker not in self._version_of]
            answers = self._client.run(metadata.version, "ilacsim", workers=new, on_error="return") if new else {}
        for worker, answer in answers.items():
            if not isinstance(answer, OSError):  # That one has just left.
                self._version_of[worker] = answer if isinstance(answer, str) else "none"
                if answer != self._version:
                    found = self._version_of[worker]
                    notes.warning("Worker %s gets no runs: its ilacsim is %s, not %s.", worker, found, self._version)
        return {worker: count for worker, count in threads.items() if worker in self._version_of}

    def _usable(self, patience_s: float = _REPLACEMENT_S) -> dict[str, int]:
        """The threads of the workers with our version, once there are any."""
        deadline_s = time.monotonic() + patience_s
        while True:
            threads = self._threads()
            if usable := {
                worker: count for worker, count in threads.items() if self._version_of[worker] == self._version
            }:
                return usable
            if threads and time.monotonic() >= deadline_s:
                advice = "Install that version on the workers; the same command resumes the campaign."
                raise InputError(self._where, f"no worker has ilacsim {self._version}", advice)
            time.sleep(_POLL_S)

    def width(self) -> int:
        """Two tasks for each thread."""
        return 2 * sum(self._usable().values())

    def submit(self, *call: Any) -> "Future[Any]":
        """Start a call on any worker that is usable now."""
        workers = set(self._usable())
        with self._connected():
            future: Future[Any] = self._client.get_executor(pure=False, workers=list(workers)).submit(*call)
        self._allowed[future] = workers
        return future

    def finished(self, futures: Collection["Future[Any]"]) -> Collection["Future[Any]"]:
        """Calls whose workers have all gone are taken back, to be tried elsewhere."""
        while not (done := wait(futures, _POLL_S, FIRST_COMPLETED).done):
            usable = self._usable()
            if done := {future for future in futures if self._allowed[future].isdisjoint(usable) and future.cancel()}:
                break
        for future in done:
            del self._allowed[future]
        return done

    def close(self) -> None:
        """Closing the client gives up its tasks."""
        with suppress(OSError):
            self._client.close()
        for handler in logging.getLogger("distributed").handlers:
            handler.removeFilter(_has_no_traceback)
