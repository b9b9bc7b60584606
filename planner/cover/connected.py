"""The smallest connected hitting set, by branch and bound. It is meant for a few hundred columns."""

from collections.abc import Iterator

from planner.cover.bits import pack
from scenarios.arrays import Bools, Words

MOST_CANDIDATES = 700


class OutOfWorkError(Exception):
    """The search was given up."""


def _as_set(words: Words) -> int:
    return int.from_bytes(words.tobytes(), "little")


def _members(candidates: int) -> Iterator[int]:
    while candidates:
        lowest = candidates & -candidates
        yield lowest.bit_length() - 1
        candidates ^= lowest


class ExactSearch:
    """Finds columns that hit every row of `bits`, each with a path over `linked` to one that is `next_to_root`.

    Sets of columns are the bits of an integer.
    """

    def __init__(self, bits: Words, linked: Bools, next_to_root: Bools, work: float) -> None:
        self._neighbours = list(map(_as_set, pack(linked)))
        self._first = _as_set(pack(next_to_root[None])[0])
        self._regions = [[region] for region in dict.fromkeys(map(_as_set, bits))]
        """For each, the candidates within 0, 1, 2, ... hops of it."""
        self._work = work

    def _within(self, rings: list[int], hops: int) -> int:
        while len(rings) <= hops:
            wider = rings[-1]
            for candidate in _members(rings[-1] & ~(rings[-2] if len(rings) > 1 else 0)):
                wider |= self._neighbours[candidate]
            rings.append(wider)
        return rings[hops]

    def _completed(self, linked: int, tried: int, regions: list[list[int]], left: int) -> list[int] | None:
        """The path to any open region starts with a `linked` candidate; so branch on the region with fewest."""
        if not regions:
            return []
        self._work -= len(regions) + 3
        if self._work < 0:
            raise OutOfWorkError
        taken = apart = 0
        for rings in regions:  # Regions that share no candidate need a UAV each.
            if not rings[0] & ~tried & taken:
                taken |= rings[0]
                apart += 1
        if apart > left:
            return None
        starts = min((linked & ~tried & self._within(rings, left - 1) for rings in regions), key=int.bit_count)
        for rings in regions if left == 1 else ():
            starts &= rings[0]
        for candidate in _members(starts):
            tried |= 1 << candidate
            rest = [rings for rings in regions if not rings[0] >> candidate & 1]
            found = self._completed(linked | self._neighbours[candidate], tried, rest, left - 1)
            if found is not None:
                return [candidate, *found]
        return None

    def layout(self, most: int) -> list[int] | None:
        """One of at most so many UAVs; None if there is none."""
        return self._completed(self._first, 0, sorted(self._regions, key=lambda rings: rings[0].bit_count()), most)
