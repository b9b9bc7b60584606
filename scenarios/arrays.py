"""Array type names, and the one way in which this project compiles a kernel."""

from collections.abc import Callable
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
    """Compile a function of scalars and arrays on first use, and keep the result on disk."""
    import numba

    return cast(Kernel, numba.njit(cache=True, error_model="numpy")(kernel))


def number_or_none(value: Any) -> float | None:
    """A plain float, or None where JSON could not hold the value."""
    return float(value) if value is not None and np.isfinite(value) else None
