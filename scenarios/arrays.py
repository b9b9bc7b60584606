"""This module names the array types, and says how work on arrays is compiled, cached and shared among the cores."""

import hashlib
import inspect
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.errors import InputError

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Words = NDArray[np.uint64]

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(kernel: Kernel) -> Kernel:
    """Compile a function of scalars and arrays on first use, and keep the result on disk if that can be done."""
    import numba

    try:
        return cast(Kernel, numba.njit(cache=True, error_model="numpy", nogil=True)(kernel))
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(Kernel, numba.njit(error_model="numpy", nogil=True)(kernel))


def compiled_step(kernel: Kernel) -> Kernel:
    """Compile a step that only kernels call. It is kept on disk as a part of them, and allocates no array.

    It counts no references, so it must never return an array, even inside a tuple, to a `compiled` function.
    """
    return _step(kernel, fastmath=False)


def summing_step(kernel: Kernel) -> Kernel:
    """Compile a step whose sums may be taken in any order, so that the processor works on several terms at once."""
    return _step(kernel, fastmath={"reassoc", "contract"})


def _step(kernel: Kernel, fastmath: bool | set[str]) -> Kernel:
    import numba

    # Without wrappers it compiles sooner, and inlined without reference counts a call costs nothing.
    # `_nrt` is private to numba, which refuses unknown options; CI installs its newest release to catch a change.
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Kernel, numba.njit(error_model="numpy", forceinline=True, fastmath=fastmath, **options)(kernel))


def compiled_with(*steps: Any) -> Callable[[Kernel], Kernel]:
    """Return a decorator like `compiled`, for a kernel that calls steps of other files. Name one step of each file.

    numba's cache watches only the kernel's own file. It is filed under the kernel's name, so a digest of the other
    files goes into that name.
    """
    digest = zlib.crc32(b"".join(Path(inspect.getfile(inspect.unwrap(step))).read_bytes() for step in steps))

    def decorate(kernel: Kernel) -> Kernel:
        kernel.__qualname__ += f"_{digest:08x}"
        return compiled(kernel)

    return decorate


def number_or_none(value: Any) -> float | None:
    """Return a plain float, or None where JSON could not hold the value."""
    return float(value) if value is not None and np.isfinite(value) else None


def checked_array(value: Any, argument: str, *shapes: tuple[int | str, ...]) -> Floats:
    """Return a user's finite numbers as a new array, which has one of these shapes. A word stands for any length."""
    try:
        array = np.asarray(value)
    except ValueError:  # Its rows differ in length.
        array = np.array(None)
    if array.shape == (0,) and shapes[0][1:] == (3,):  # An empty list holds no positions.
        array = array.reshape(0, 3)
    if array.dtype.kind not in "iuf":
        cause = f"is no array of real numbers (found {type(value).__name__})"
    elif not any(_has_shape(array, shape) for shape in shapes):
        cause = f"has shape {array.shape}"
    elif not np.isfinite(array).all():
        cause = "holds a NaN or an infinity"
    else:
        return array.astype(float)
    expected = " or ".join(str(shape).replace("'", "") for shape in shapes)
    raise InputError(argument, cause, f"Give finite numbers of shape {expected}.")


def _has_shape(array: NDArray[Any], shape: tuple[int | str, ...]) -> bool:
    pairs = zip(shape, array.shape, strict=False)
    return array.ndim == len(shape) and all(isinstance(wanted, str) or wanted == found for wanted, found in pairs)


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


_PIECES_PER_CORE = 8
_MOST_AT_ONCE = 4
"""Beyond this, Python's lock leaves nothing to gain, and each part takes memory."""

Part = TypeVar("Part")
Result = TypeVar("Result")


@cache
def _helpers(_process: int) -> tuple[ThreadPoolExecutor, int]:
    """Return a process's pool of threads and its size. Each process has its own, as threads do not survive a fork."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(cores, "ilacsim"), cores


def in_pieces(work: Callable[[int, int], object], count: int, pieces: int) -> None:
    """Call `work(first, end)` for ranges that add up to `count`; at most `pieces` of them, on as many threads."""
    pool, cores = _helpers(os.getpid())
    pieces = max(1, min(pieces, count, _PIECES_PER_CORE * cores))
    waiting = iter(list(pairwise(np.linspace(0, count, pieces + 1).astype(int).tolist())))

    def take_turns() -> None:
        for first, end in waiting:
            work(first, end)

    helping = [pool.submit(take_turns) for _ in range(min(cores, pieces) - 1)]
    take_turns()
    for helper in helping:
        if not helper.cancel():
            helper.result()


def map_in_order(work: Callable[[Part], Result], parts: Sequence[Part], in_turn: bool = False) -> Iterator[Result]:
    """Yield results as `map` does, while other threads work out the next few.

    `in_turn` keeps all on this thread, as is needed for a user's own code.
    """
    pool, cores = _helpers(os.getpid())
    if in_turn or min(cores, len(parts)) < 2:
        yield from map(work, parts)
        return
    under_way: deque[Future[Result]] = deque()
    try:
        for part in parts:
            under_way.append(pool.submit(copy_context().run, work, part))
            if len(under_way) > min(cores, _MOST_AT_ONCE):
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        wait([future for future in under_way if not future.cancel()])
