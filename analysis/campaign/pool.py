"""Tasks, and the bookkeeping that every place to run them shares."""

from collections.abc import Callable, Collection, Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

from analysis.campaign.pickling import PickledHooks
from scenarios.errors import InputError
from scenarios.hooks import Hooks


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


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*(given.open() if isinstance(given, PickledHooks) else given for given in arguments))
    except Exception as error:  # One run must not take the others with it.
        return Failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


class Pool:
    """Runs tasks here, one after another. Subclasses send them elsewhere."""

    is_remote = False

    def width(self) -> int:
        """How many tasks to keep under way."""
        return 1

    def pack(self, hooks: Hooks) -> Hooks | PickledHooks:
        """The hooks as an argument of a task. Even here each run gets its own copy, if one can be made."""
        try:
            return PickledHooks.of(hooks)
        except InputError:
            if self.is_remote:
                raise
            return hooks

    def submit(self, *call: Any) -> "Future[Any]":
        """Start a call."""
        future: Future[Any] = Future()
        future.set_result(call[0](*call[1:]))
        return future

    def finished(self, futures: Collection["Future[Any]"]) -> Collection["Future[Any]"]:
        """Wait until some of these calls have ended."""
        return wait(futures, return_when=FIRST_COMPLETED).done

    def close(self) -> None:
        """Stop whatever still runs."""

    def results(self, tasks: Iterator[Task]) -> Iterator[tuple[Any, Any]]:
        """Each task's key and result or Failure, as they finish. Only a few are held at a time."""
        running: dict[Future[Any], Task] = {}
        orphans: list[Task] = []

        def start(task: Task) -> "Future[Any]":
            return self.submit(_guarded, task.function, *task.arguments)

        while True:
            while not orphans and len(running) < self.width() and (task := next(tasks, None)):
                running[start(task)] = task
            if running:
                for future in self.finished(running):
                    task = running.pop(future)
                    if future.cancelled() or future.exception():
                        orphans.append(task)
                    else:
                        yield task.key, future.result()
            elif orphans:
                # A dead worker takes innocent tasks along. Alone, only the guilty one dies again.
                future = start(task := orphans.pop())
                self.finished([future])
                if future.cancelled():  # It was taken back, and did not fail.
                    orphans.append(task)
                elif error := future.exception():
                    yield task.key, Failure(f"its worker died: {type(error).__name__}")
                else:
                    yield task.key, future.result()
            else:
                return
