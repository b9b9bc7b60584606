"""This hash table keeps links that were traced, so that one which does not move needs its profile only once.

A link's slot follows from a 64-bit hash of its ends, and a later link may take it. Threads share the table without a
lock: an entry's seal covers its values, so one that was half overwritten matches nothing.
"""

import numpy as np

from scenarios.arrays import Words, compiled_step
from scenarios.terrain.profiles import Point, Traced

_SLOTS = 2**20
_SEAL, _LOSS, _EXCESS, _BEND = range(4)


def empty_memo() -> Words:
    """Return an empty table of traced links. Its memory is taken only as it fills."""
    return np.zeros((_SLOTS, 4), np.uint64)


@compiled_step
def _bits(value: float) -> np.uint64:
    return np.float64(value).view(np.uint64)


@compiled_step
def link_key(user_m: Point, anchor_m: Point, wavelength_m: float) -> np.uint64:
    """Return a hash of a link's two ends and its wavelength, under which its profile's result is kept."""
    key = _bits(wavelength_m)
    for value_m in user_m + anchor_m:
        key = (key ^ _bits(value_m)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(29)
    return key


@compiled_step
def recall(memo: Words, key: np.uint64, before: Traced) -> tuple[bool, Traced]:
    """Return whether the link is in the table, and if so what was found for it."""
    slot = key & np.uint64(_SLOTS - 1)
    loss, excess, bend = np.uint64(memo[slot, _LOSS]), np.uint64(memo[slot, _EXCESS]), np.uint64(memo[slot, _BEND])
    if memo[slot, _SEAL] != key ^ loss ^ excess ^ bend:
        return False, before
    return True, Traced(
        loss.view(np.float64),
        excess.view(np.float64),
        bend.view(np.float64),
        before.user_horizon,
        before.anchor_horizon,
    )


@compiled_step
def keep(memo: Words, key: np.uint64, found: Traced) -> None:
    """Store what was found for a link."""
    slot = key & np.uint64(_SLOTS - 1)
    memo[slot, _SEAL] = key ^ _bits(found.loss) ^ _bits(found.excess_m) ^ _bits(found.bend)
    memo[slot, _LOSS] = _bits(found.loss)
    memo[slot, _EXCESS] = _bits(found.excess_m)
    memo[slot, _BEND] = _bits(found.bend)
