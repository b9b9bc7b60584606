"""This cache keeps the latest results of slow functions of large arrays, which `functools.lru_cache` cannot compare."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def _key(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:  # The padding between its fields may hold anything.
        return tuple(_key(value[name]) for name in value.dtype.names)
    return value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()


@dataclass(frozen=True)
class _Call:
    key: Any
    arguments: list[Any] = field(compare=False)


def kept_by_contents(calls: int) -> Callable[[Function], Function]:
    """Return a decorator that caches calls whose positional arguments are hashable, arrays, or tuples of those.

    Nobody may change a result.
    """

    def decorate(function: Function) -> Function:
        @lru_cache(maxsize=calls)
        def kept(call: _Call) -> Any:
            return function(*call.arguments)

        @wraps(function)
        def cached(*arguments: Any) -> Any:
            call = _Call(_key(arguments), list(arguments))
            result = kept(call)
            call.arguments.clear()  # The cache keeps the call, which must not keep its arrays.
            return result

        return cast(Function, cached)

    return decorate
