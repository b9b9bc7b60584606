"""Searches stop by counted work, so that a seed gives the same answer on a slow or a busy machine.

The number of cores does not matter either. The planner sorts the users by position and needs, so shuffling or renaming
them changes no post, unless two users differ only in a world of `also_in`.

`planner.time_limit_s` counts from when the regions are known, and includes any compiling in a first run. A plan that it
aborts says `cut_short`. That plan is still completed and verified, which can take longer than the limit.
"""

import math
import time
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    """An effort says how much work a search may do, and when the user wants it aborted.

    Attributes
    ----------
    factor : float
        Multiplies every limit on moves, matrix entries and branch-and-bound nodes.
    deadline_s : float
        The reading of `time.monotonic` at which to abort. It is infinite unless the user has set a time limit.
    """

    factor: float = 1.0
    deadline_s: float = math.inf

    @classmethod
    def starting_now(cls, factor: float, time_limit_s: float | None) -> "Effort":
        """Start the time limit, if there is one."""
        return cls(factor, math.inf if time_limit_s is None else time.monotonic() + time_limit_s)

    def scaled(self, share: float) -> "Effort":
        """Return a share of this effort, with the same deadline."""
        return replace(self, factor=share * self.factor)

    @property
    def remaining_s(self) -> float:
        """Return the time that is left until the deadline."""
        return max(self.deadline_s - time.monotonic(), 0.0)

    @property
    def is_aborted(self) -> bool:
        """Tell whether the deadline has passed."""
        return self.remaining_s == 0
