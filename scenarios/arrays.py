"""This module names the array types, and says how this project compiles its kernels."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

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
