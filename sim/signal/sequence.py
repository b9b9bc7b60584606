"""The NPRS sequence (TS 36.211 7.2 and 10.2.6A.1)."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Complexes, Ints
from scenarios.schema.settings import Positioning
from scenarios.signal.nb_iot import SYMBOLS_PER_SLOT, nprs_symbols

SEQUENCE_LENGTH = 220
_WARM_UP = 1600


def gold_bits(c_init: ArrayLike, length: int) -> Ints:
    """The first bits of the length-31 Gold sequence for each seed, shape (..., length)."""
    seeds = np.asarray(c_init, np.int64)
    total = _WARM_UP + length
    first = np.zeros(total + 59, np.uint8)
    second = np.zeros((*seeds.shape, total + 59), np.uint8)
    first[0] = 1
    second[..., :31] = (seeds[..., None] >> np.arange(31)) & 1
    for start in range(0, total, 28):  # The feedback reaches back 28 bits, so that many come at once.
        new = slice(start + 31, start + 59)
        (at0, at1, at2, at3) = (slice(start + n, start + n + 28) for n in range(4))
        first[new] = first[at3] ^ first[at0]
        second[..., new] = second[..., at3] ^ second[..., at2] ^ second[..., at1] ^ second[..., at0]
    return first[_WARM_UP:total] ^ second[..., _WARM_UP:total]


def sequence_seed(nprs_id: int, slot: ArrayLike, symbol: ArrayLike) -> Ints:
    """c_init for a slot of the frame (0 to 19) and a symbol of the slot (0 to 6)."""
    odd = 2 * (nprs_id % 512) + 1
    return np.asarray(2**28 * (nprs_id // 512) + 2**10 * (7 * (np.asarray(slot) + 1) + symbol + 1) * odd + odd)


@lru_cache(maxsize=256)
def frame_sequences(nprs_id: int) -> Complexes:
    """r(m) for every slot and symbol of a frame, shape (20, 7, 220)."""
    seeds = sequence_seed(nprs_id, np.arange(20)[:, None], np.arange(SYMBOLS_PER_SLOT))
    signs = 1.0 - 2 * gold_bits(seeds, 2 * SEQUENCE_LENGTH)
    return np.asarray((signs[..., 0::2] + 1j * signs[..., 1::2]) / np.sqrt(2))


def first_sequence_index(positioning: Positioning) -> int:
    """m' for m = 0."""
    if positioning.mode != "in-band":
        return 109
    odd_block_count = positioning.sequence_info < 75
    block = positioning.sequence_info - (37 if odd_block_count else 125)
    return 2 * block + 110 - odd_block_count


def nprs_values(positioning: Positioning, nprs_id: int, subframes: Ints) -> Complexes:
    """What is sent in subframes counted from frame 0, shape (subframes, NPRS symbols, 2)."""
    slot, symbol = np.array(nprs_symbols(positioning)).T
    index = np.full(len(subframes), first_sequence_index(positioning))
    if positioning.sequence_type == 2:
        index += 2 * (subframes // 10 % 64)
    pairs = (index[:, None, None] + np.arange(2)) % SEQUENCE_LENGTH
    return np.asarray(
        frame_sequences(nprs_id)[(2 * (subframes[:, None] % 10) + slot)[..., None], symbol[:, None], pairs]
    )
