"""Weighted points into groups, and fractions of people into whole ones."""

import heapq
from itertools import count

import numpy as np

from scenarios.arrays import Floats, Ints

_FEWEST_TO_PART = 1.999
"""People: fewer would not make two places."""


def _offsets_m(points_m: Floats, people: Floats) -> Floats:
    """From their centre of mass."""
    return np.asarray(points_m - people @ points_m / people.sum())


def _scatter(points_m: Floats, people: Floats) -> float:
    """Everyone's squared distance from their centre; 0 if they cannot be parted."""
    can_part = people.sum() >= _FEWEST_TO_PART and np.ptp(points_m, axis=0).max() > 1e-3
    return float(people @ (_offsets_m(points_m, people) ** 2).sum(axis=1)) if can_part else 0.0


def _halves(points_m: Floats, people: Floats) -> list[Ints]:
    """The cut across their longest axis that leaves the least scatter. So it goes between villages, not through one."""
    offsets_m = _offsets_m(points_m, people)
    along_m = offsets_m @ np.linalg.eigh(offsets_m.T * people @ offsets_m)[1][:, -1]
    order = np.argsort(along_m, kind="stable")
    before = np.cumsum(people[order])[:-1]
    after = np.cumsum(people[order][::-1])[-2::-1]
    moment = np.cumsum((people * along_m)[order])[:-1]
    cut = int(np.argmax(moment**2 / (before * after))) + 1
    return [order[:cut], order[cut:]]


def groups_of(points_m: Floats, people: Floats, kind: Ints, most: int) -> list[Ints]:
    """The members of each group, found by halving the most scattered one. Points of two kinds never share a group.

    Points have shape (points, 2), and each holds more than nobody.
    """
    arrival = count()

    def queued(members: Ints) -> tuple[float, int, Ints]:
        return -_scatter(points_m[members], people[members]), next(arrival), np.sort(members)

    order = np.argsort(kind, kind="stable")
    queue = sorted(map(queued, np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)))
    while len(queue) < most and queue[0][0] < 0:
        *_, members = heapq.heappop(queue)
        for half in _halves(points_m[members], people[members]):
            heapq.heappush(queue, queued(members[half]))
    return sorted((members for *_, members in queue), key=lambda members: int(members[0]))


def middle_member(points_m: Floats, people: Floats) -> int:
    """The one nearest to their centre. The centre itself might lie in a lake, or on the ridge between them."""
    return int(np.argmin((_offsets_m(points_m, people) ** 2).sum(axis=1)))


def whole_people(people: Floats) -> Ints:
    """Each rounded up or down, so that their sum is the nearest to the true one: the largest remainders go up."""
    whole = np.floor(people).astype(int)
    whole[np.argsort(whole - people, kind="stable")[: round(float(people.sum())) - whole.sum()]] += 1
    return np.asarray(whole)
