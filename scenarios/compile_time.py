"""How long numba has kept this process waiting, to compile kernels or to fetch them from its cache."""

from numba.core import event

_timer = event.TimingListener()
event.register("numba:compiler_lock", _timer)


def compiling_s() -> float:
    """Since this module was imported."""
    return float(_timer.duration) if _timer.done else 0.0
