"""Reliefs are launched late enough to use the batteries, early enough for the pads, and evenly for the chargers."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

_MOST_REPEATS = 50


class Pads:
    """A launch holds the first free pad for a fixed time, so its take-off is known when it is booked."""

    def __init__(self, count: int, launch_s: float) -> None:
        self.count = count
        self.launch_s = launch_s
        self._free_s = [0.0] * count

    def free_s(self, now_s: float, after_launches: int = 0) -> float:
        """Return when a launch could start, if so many others were booked first."""
        rounds, index = divmod(after_launches, self.count)
        return max(heapq.nsmallest(index + 1, self._free_s)[-1], now_s) + rounds * self.launch_s

    def book(self, now_s: float) -> None:
        """Take the next turn on the first free pad."""
        heapq.heapreplace(self._free_s, self.free_s(now_s) + self.launch_s)


class Relief(NamedTuple):
    """A relief says when one post needs its next UAV."""

    take_off_by_s: float
    period_s: float
    """The relief after this one is due so much later."""
    needless_from_s: float
    """A relief that is due after this would arrive only when the run is over."""


def latest_starts_s(reliefs: Sequence[Relief], pads: Pads) -> list[float]:
    """Return when each relief's launch, sorted by deadline, must start for it and all later ones to be in time."""
    horizon_s = reliefs[-1].take_off_by_s
    deadlines = [(relief.take_off_by_s, False) for relief in reliefs]
    for relief in reliefs:  # A far post is due again before a near one is due at all.
        repeats = int((min(horizon_s, relief.needless_from_s) - relief.take_off_by_s) / relief.period_s)
        turns = range(1, min(repeats, _MOST_REPEATS) + 1)
        deadlines += [(relief.take_off_by_s + turn * relief.period_s, True) for turn in turns]
    deadlines.sort()
    starts_s = [deadline_s - pads.launch_s for deadline_s, _ in deadlines]
    for index in reversed(range(len(starts_s) - pads.count)):
        starts_s[index] = min(starts_s[index], starts_s[index + pads.count] - pads.launch_s)
    return [start_s for start_s, (_, is_repeat) in zip(starts_s, deadlines, strict=True) if not is_repeat]


def even_start_s(reliefs: Sequence[Relief], pads: Pads, previous_start_s: float) -> float:
    """Return when to start the next launch for all to be evenly spaced. In a burst, each relief needs a spare."""
    spacing_s = 1 / math.fsum(1 / relief.period_s for relief in reliefs)
    take_off_s = min(relief.take_off_by_s - index * spacing_s for index, relief in enumerate(reliefs))
    return max(take_off_s - pads.launch_s, previous_start_s + spacing_s)
