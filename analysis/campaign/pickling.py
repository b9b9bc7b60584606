"""This module sends a user's hooks to the jobs, each of which gets a copy of its own."""

import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import cloudpickle

from scenarios.errors import InputError
from scenarios.hooks import Hook, Hooks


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
