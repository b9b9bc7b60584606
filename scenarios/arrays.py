"""Array type names, and how this project compiles its kernels."""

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
        return cast(Kernel, numba.njit(cache=True, error_model="numpy")(kernel))
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(Kernel, numba.njit(error_model="numpy")(kernel))


def compiled_step(kernel: Kernel) -> Kernel:
    """A step that only kernels call. It is kept on disk as a part of them, and allocates no array."""
    import numba

    # Without wrappers it compiles sooner, and inlined without reference counts a call costs nothing.
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Kernel, numba.njit(error_model="numpy", forceinline=True, **options)(kernel))


def source_digest(module_file: str) -> int:
    """A number that changes with any source file in a module's folder."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(module_file).parent.glob("*.py"))))


def number_or_none(value: Any) -> float | None:
    """A plain float, or None where JSON could not hold the value."""
    return float(value) if value is not None and np.isfinite(value) else None
