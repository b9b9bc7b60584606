"""The depot is the base's stock of batteries and chargers."""

import heapq
import math
from bisect import bisect_left

from ilacsim.scenarios.schema.settings import Fleet

SOON_S = 1e-6
"""Two times that are this close differ only by rounding."""


class Depot:
    """The depot charges batteries in the order of their landings, and opens a new one only when none is full.

    Without `fleet.swap_s` each battery stays in its UAV, so only the chargers are counted here.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.batteries_used = 0
        self.had_a_queue = False
        """At some time, a battery had to wait for a charger."""
        self._charger_free_s: list[float] = []
        self._full_s: list[float] = []
        self._taken_s: list[float] = []
        self._handed_in: list[tuple[float, float, float]] = []

    def charge(self, now_s: float, charging_s: float, delay_s: float = 0.0) -> float:
        """Take a battery in, and return when its charging ends. It can fly again `delay_s` after that."""
        self._handed_in.append((now_s, charging_s, delay_s))
        free_s, start_s = self._charger_free_s, now_s
        if charging_s:
            if len(free_s) == self._fleet.chargers or (free_s and free_s[0] <= now_s):
                start_s = max(heapq.heappop(free_s), now_s) if free_s else math.inf
            if start_s < math.inf:
                heapq.heappush(free_s, start_s + charging_s)
        self.had_a_queue |= start_s > now_s
        heapq.heappush(self._full_s, start_s + charging_s + delay_s)
        return start_s + charging_s

    def full_batteries(self, now_s: float) -> float:
        """Count the batteries that could be launched now."""
        if not self._fleet.swaps or self._fleet.batteries is None:
            return math.inf
        return self._fleet.batteries - self.batteries_used + sum(full_s <= now_s + SOON_S for full_s in self._full_s)

    def take(self, now_s: float) -> None:
        """Hand out a full battery."""
        self._taken_s.append(now_s)
        if self._full_s and self._full_s[0] <= now_s + SOON_S:
            heapq.heappop(self._full_s)
        else:
            self.batteries_used += 1

    def fewest_chargers(self) -> int:
        """Return the chargers with which the same batteries would have made the same launches."""
        if not self._fleet.swaps:
            return len(self._charger_free_s)

        def keep_up(chargers: int) -> bool:
            other = Depot(self._fleet.model_copy(update={"chargers": chargers}))
            for battery in self._handed_in:
                other.charge(*battery)
            turns = zip(sorted(other._full_s), self._taken_s[self.batteries_used :], strict=False)
            return all(full_s <= taken_s + SOON_S for full_s, taken_s in turns)

        return bisect_left(range(len(self._charger_free_s)), True, key=keep_up)
