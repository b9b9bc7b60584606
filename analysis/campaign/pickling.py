"""Sending a user's hooks to workers."""

import inspect
import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType

import cloudpickle

from scenarios.errors import InputError
from scenarios.hooks import Hook, Hooks


@dataclass(frozen=True)
class PickledHooks:
    """Hooks as bytes. A task opens them itself, so that a failure is reported and kills no worker."""

    contents: dict[str, bytes]

    @classmethod
    def of(cls, hooks: Hooks) -> "PickledHooks":
        """Pack the hooks, or say which cannot be packed."""
        return cls({hook.argument: _packed(hook) for hook in hooks.in_use()})

    def open(self) -> Hooks:
        """The hooks, in a worker."""
        try:
            return Hooks.of(**{argument: pickle.loads(content) for argument, content in self.contents.items()})
        except Exception as error:
            cause = f"a worker cannot load your code: {type(error).__name__}: {error}"
            raise InputError(", ".join(self.contents), cause, "Install what it imports on every worker.") from error


def _own_module(hook: Hook) -> ModuleType | None:
    """The hook's module, unless it is an installed one, which a worker can be expected to have."""
    module = inspect.getmodule(getattr(hook.function, "func", hook.function))
    path = getattr(module, "__file__", None)
    return module if path and not path.startswith((sys.prefix, sys.base_prefix)) else None


def _packed(hook: Hook) -> bytes:
    module = _own_module(hook)
    if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        with suppress(Exception):  # The module may hold what cannot be sent; a worker then has to import it.
            try:
                cloudpickle.register_pickle_by_value(module)
                return bytes(cloudpickle.dumps(hook.function))
            finally:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(hook.function))
    except Exception as error:
        advice = "Open files and locks inside the function, or use workers=1."
        raise hook.refusal(f"cannot be sent to a worker: {error}", advice) from error
