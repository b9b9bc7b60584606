"""A hook puts a researcher's own code in place of ours.

A scenario file never names code, so it is passed beside one.
"""

import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.errors import InputError

Function = Callable[..., Any]
_IS_OURS = re.compile(r"(ilacsim|simpy|contextlib)\b")


@dataclass(frozen=True)
class Hook:
    """A hook wraps a user's function, and reports its faults under the argument that it was given as."""

    argument: str
    function: Function

    @property
    def name(self) -> str:
        """Return what the function is called, alike in every process."""
        inner = getattr(self.function, "func", self.function)  # Of a functools.partial.
        return str(getattr(inner, "__qualname__", type(inner).__qualname__))

    def refusal(self, cause: str, suggestion: str) -> InputError:
        """Return an error that names this hook."""
        return InputError(f"{self.argument}={self.name}", cause, suggestion)

    @contextmanager
    def to_blame(self) -> Iterator[None]:
        """Report any exception as this hook's, at the user's line. It stays attached to ours, for its traceback."""
        try:
            yield
        except Exception as caught:
            error: BaseException = caught
            while error.__cause__ and error.__cause__.args == error.args:  # SimPy passes on copies.
                error = error.__cause__
            frames = traceback.walk_tb(error.__traceback__)
            own = [(frame, line) for frame, line in frames if not _IS_OURS.match(frame.f_globals.get("__name__", ""))]
            place = f" at {own[0][0].f_code.co_filename}, line {own[0][1]}" if own else ""
            raise self.refusal(f"raised {type(error).__name__}{place}: {error}", "Mend the function.") from error

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        with self.to_blame():
            return self.function(*arguments)

    def numbers(self, result: Any, wanted: str, *shapes: tuple[int, ...], kind: type = float) -> NDArray[Any]:
        """Return a result as a fresh array of floats or of complex numbers, in one of any shapes that are given."""
        numbers = "complex numbers" if kind is complex else "real numbers"
        cause = f"returned {type(result).__name__}, not an array of {numbers}"
        with suppress(TypeError, ValueError):
            if result is not None and (kind is complex or not np.iscomplexobj(result)):
                array: NDArray[Any] = np.array(result, kind)
                if not shapes or array.shape in shapes:
                    return array
                cause = f"returned shape {array.shape}"
        raise self.refusal(cause, f"Return {wanted}.")


@dataclass(frozen=True)
class Hooks:
    """Hooks say which of our parts a user replaces. None keeps ours."""

    estimator: Hook | None = None
    method: Hook | None = None
    extra_loss_db: Hook | None = None
    controller: Hook | None = None
    fading: Hook | None = None

    @classmethod
    def of(cls, **functions: Function | None) -> "Hooks":
        """Return the hooks among the arguments of a public function. Anything that cannot be called is refused."""
        for argument, function in functions.items():
            if function is not None and not callable(function):
                ours = " Choose one of our methods with the scenario's planner.method." if argument == "method" else ""
                raise InputError(argument, f"{function!r} is not a function", "Pass the function itself." + ours)
        return cls(**{name: Hook(name, function) for name, function in functions.items() if function is not None})

    def in_use(self) -> list[Hook]:
        """Return the hooks that the user gave."""
        return [hook for hook in vars(self).values() if hook]

    def names(self) -> dict[str, str]:
        """Return the functions' names by argument, as results record them."""
        return {hook.argument: hook.name for hook in self.in_use()}


NO_HOOKS = Hooks()


def own_code_note(names: dict[str, str]) -> str:
    """Return what a result says of the hooks that it was made with, which is nothing without any."""
    listed = ", ".join(f"{argument}={' '.join(name.split())}" for argument, name in names.items())
    note = f"Made with your own code ({listed}), which is not stored: this folder alone cannot repeat it."
    return note if names else ""
