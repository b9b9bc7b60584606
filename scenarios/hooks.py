"""A hook puts a researcher's own code in place of ours.

A scenario file never names code, so it is passed beside one.
"""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError

Function = Callable[..., Any]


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

    def __call__(self, *arguments: Any) -> Any:
        """Call the function. Its exception stays attached to ours, for its traceback."""
        try:
            return self.function(*arguments)
        except Exception as error:
            own_frames = traceback.extract_tb(error.__traceback__)[1:]
            place = f" at {own_frames[0].filename}, line {own_frames[0].lineno}" if own_frames else ""
            raise self.refusal(f"raised {type(error).__name__}{place}: {error}", "Mend the function.") from error

    def numbers(self, result: Any, wanted: str) -> Floats:
        """Return a result as a fresh array of floats."""
        try:
            if result is not None and not np.iscomplexobj(result):
                return np.array(result, float)
        except (TypeError, ValueError):
            pass
        raise self.refusal(f"returned {type(result).__name__}, not an array of real numbers", f"Return {wanted}.")


@dataclass(frozen=True)
class Hooks:
    """Hooks say which of our parts a user replaces. None keeps ours."""

    estimator: Hook | None = None
    method: Hook | None = None
    extra_loss_db: Hook | None = None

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
        return [hook for hook in (self.estimator, self.method, self.extra_loss_db) if hook]

    def names(self) -> dict[str, str]:
        """Return the functions' names by argument, as results record them."""
        return {hook.argument: hook.name for hook in self.in_use()}


NO_HOOKS = Hooks()
OWN_CODE = "Made with your own code"


def own_code_note(names: dict[str, str]) -> str:
    """Return what a result says of the hooks that it was made with, which is nothing without any."""
    listed = ", ".join(f"{argument}={' '.join(name.split())}" for argument, name in names.items())
    return f"{OWN_CODE} ({listed}), which is not stored: this folder alone cannot repeat it." if names else ""
