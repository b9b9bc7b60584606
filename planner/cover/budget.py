"""Time limits that keep results reproducible."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from scenarios.compile_time import compiling_s

_WORK_SHARE = 0.5
"""Of a time limit, on a fast machine. One that is half as fast then still does the same work."""


def _clock_s() -> float:
    """It stands still while kernels compile, so that the first run after installing finds the plan of later ones."""
    return time.monotonic() - compiling_s()


class Budget:
    """A deadline, and the work that a slow machine would do well before it.

    Searches stop by work, so a seed gives the same answer everywhere. The clock is only a backstop,
    and `cut_short` records that it was needed.
    """

    def __init__(self, limit_s: float, parent: "Budget | None" = None) -> None:
        self.limit_s = limit_s
        self._deadline_s = _clock_s() + limit_s
        self._parent = parent
        self._spent_s = 0.0
        self.cut_short = False

    def spend(self, work_s: float) -> None:
        """Count work, as the seconds that it takes a fast machine."""
        self._spent_s += work_s
        if self._parent:
            self._parent.spend(work_s)

    def has_work_left(self, fraction: float = 1.0) -> bool:
        """Whether less than this fraction of the work is spent, and time is left. Ask only when there is more to do."""
        return self._spent_s < fraction * _WORK_SHARE * self.limit_s and not self.whole.expired()

    @property
    def whole(self) -> "Budget":
        """The budget that this is a part of, or this one."""
        return self._parent.whole if self._parent else self

    def share(self, fraction: float) -> "Budget":
        """A part of this budget, starting now."""
        return Budget(self.limit_s * fraction, self)

    def share_of_the_rest(self, fraction: float) -> "Budget":
        """A part of what has not been spent, starting now."""
        return Budget(max(self.limit_s - self._spent_s / _WORK_SHARE, 0) * fraction, self)

    @property
    def remaining_s(self) -> float:
        """Time to the deadline."""
        own_s = self._deadline_s - _clock_s()
        return min(own_s, self._parent.remaining_s) if self._parent else own_s

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock, for work that is not ours."""
        start_s = _clock_s()
        yield
        budget: Budget | None = self
        while budget:
            budget._deadline_s += _clock_s() - start_s
            budget = budget._parent

    def mark_cut_short(self) -> None:
        """Record that the clock stopped something."""
        self.cut_short = True
        if self._parent:
            self._parent.mark_cut_short()

    def expired(self) -> bool:
        """Whether to stop now; ask only when there is more to do."""
        if self.remaining_s > 0:
            return False
        self.mark_cut_short()
        return True
