"""Each technology sends QPSK from one Gold sequence, which is seeded anew in each symbol.

References
----------
3GPP TS 36.211, 7.2, 6.10.4.1 and 10.2.6A.1; TS 38.211, 5.2.1 and 7.4.1.7.2.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Complexes, Floats, Ints
from scenarios.schema.settings import Positioning
from scenarios.signal.layout import SYMBOLS, SignalLayout

LTE_SEQUENCE_LENGTH = 220
_WARM_UP = 1600


@lru_cache(maxsize=8)
def _registers(length: int) -> tuple[Ints, Floats]:
    """Return the first m-sequence, and the second for each single bit of a seed, shape (31, length)."""
    total = _WARM_UP + length
    first = np.zeros(total + 59, np.uint8)
    second = np.eye(31, total + 59, dtype=np.uint8)
    first[0] = 1
    for start in range(0, total, 28):  # The feedback reaches back 28 bits, so that many come at once.
        new = slice(start + 31, start + 59)
        (at0, at1, at2, at3) = (slice(start + n, start + n + 28) for n in range(4))
        first[new] = first[at3] ^ first[at0]
        second[..., new] = second[..., at3] ^ second[..., at2] ^ second[..., at1] ^ second[..., at0]
    return first[_WARM_UP:total], second[:, _WARM_UP:total].astype(np.float32)


def gold_bits(c_init: ArrayLike, length: int) -> Ints:
    """Return the first bits of the length-31 Gold sequence, which is linear in its seed.

    Parameters
    ----------
    c_init : array_like of int
        The seeds.
    length : int
        The number of bits.

    Returns
    -------
    ndarray of int, shape (..., length)
        Zeros and ones, for each seed.

    References
    ----------
    3GPP TS 36.211, 7.2; TS 38.211, 5.2.1.
    """
    first, second = _registers(length)
    seed_bits = (np.asarray(c_init, np.int64)[..., None] >> np.arange(31)) & 1
    return first ^ ((seed_bits.astype(np.float32) @ second).astype(np.uint8) & 1)


def _qpsk(c_init: Ints, length: int) -> Complexes:
    """Return the QPSK sequence r(m) of each seed, shape (..., length)."""
    signs = 1.0 - 2 * gold_bits(c_init, 2 * length)
    return (signs[..., 0::2] + 1j * signs[..., 1::2]) / np.sqrt(2)


def lte_seed(signal_id: int, slot: ArrayLike, symbol: ArrayLike) -> Ints:
    """Return c_init of LTE and NB-IoT, for a slot of the frame (0 to 19) and a symbol of the slot (0 to 6)."""
    odd = 2 * (signal_id % 512) + 1
    return 2**28 * (signal_id // 512) + 2**10 * (7 * (np.asarray(slot) + 1) + symbol + 1) * odd + odd


def nr_seed(signal_id: int, slot: ArrayLike, symbol: ArrayLike) -> Ints:
    """Return c_init of NR, for a slot of the frame and a symbol of the slot (0 to 13)."""
    high, low = divmod(signal_id, 1024)
    return (2**22 * high + 2**10 * (SYMBOLS * np.asarray(slot) + symbol + 1) * (2 * low + 1) + low) % 2**31


@lru_cache(maxsize=256)
def _lte_frame(signal_id: int) -> Complexes:
    """Return r(m) for every subframe and symbol of a frame, shape (10, 14, 220)."""
    seeds = lte_seed(signal_id, np.arange(20)[:, None], np.arange(SYMBOLS // 2))
    return _qpsk(seeds.reshape(10, SYMBOLS), LTE_SEQUENCE_LENGTH)


def first_nprs_index(positioning: Positioning) -> int:
    """Return m′ for m = 0, which is where NPRS starts in LTE's sequence (TS 36.211 10.2.6A)."""
    if positioning.mode != "in-band":
        return 109
    odd_block_count = positioning.sequence_info < 75
    block = positioning.sequence_info - (37 if odd_block_count else 125)
    return 2 * block + 110 - odd_block_count


def _nb_iot_values(layout: SignalLayout, signal_id: int, subframes: Ints) -> Complexes:
    index = np.full(len(subframes), first_nprs_index(layout.positioning))
    if layout.positioning.sequence_type == 2:
        index += 2 * (subframes // 10 % 64)
    pairs = (index[:, None, None] + np.arange(2)) % LTE_SEQUENCE_LENGTH
    return _lte_frame(signal_id)[subframes[:, None, None] % 10, layout.symbols[:, None], pairs]


def _lte_values(layout: SignalLayout, signal_id: int, subframes: Ints) -> Complexes:
    middle, blocks = LTE_SEQUENCE_LENGTH // 2, layout.resource_blocks
    return _lte_frame(signal_id)[subframes[:, None] % 10, layout.symbols, middle - blocks : middle + blocks]


@lru_cache(maxsize=512)
def _nr_slot(layout: SignalLayout, signal_id: int, slot: int) -> Complexes:
    return _qpsk(nr_seed(signal_id, slot, layout.symbols), layout.subcarriers // layout.comb)


def _nr_values(layout: SignalLayout, signal_id: int, subframes: Ints) -> Complexes:
    slots = subframes % (10 * layout.subframes_per_ms)
    return np.array([_nr_slot(layout, signal_id, slot) for slot in slots.tolist()])


def signal_values(layout: SignalLayout, signal_id: int, subframes: Ints) -> Complexes:
    """Return what is sent in subframes counted from frame 0, shape (subframes, symbols, elements)."""
    values = {"nb-iot": _nb_iot_values, "lte": _lte_values, "nr": _nr_values}[layout.radio.technology]
    return values(layout, signal_id, subframes)


def repeats_after(layout: SignalLayout) -> int:
    """Return after how many occasions the values repeat. They do so each frame, or each 64 with NPRS of Type 2."""
    cycle_ms = 640 if layout.positioning.sequence_type == 2 else 10
    return cycle_ms // int(np.gcd(cycle_ms, round(layout.positioning.period_s * 1000)))
