"""Where NPRS lies in time and frequency (TS 36.211 10.2.6A.2 and .3), and the ψ that follows."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.schema.settings import Positioning, Radio

SUBCARRIERS = 12
SUBCARRIER_SPACING_HZ = 15e3
SHIFTS = 6
SYMBOLS_PER_SLOT = 7
_FRAME_CYCLE_MS = 10_240


def nprs_symbols(positioning: Positioning) -> list[tuple[int, int]]:
    """The (slot of the subframe, symbol of the slot) pairs that carry NPRS."""
    if positioning.mode == "in-band":
        odd_slot = (2, 3, 5, 6) if positioning.pbch_ports == 4 else (1, 2, 3, 5, 6)
        return [(0, symbol) for symbol in (3, 5, 6)] + [(1, symbol) for symbol in odd_slot]
    return [(slot, symbol) for slot in (0, 1) for symbol in range(7 if positioning.bitmap else 5)]


def lower_subcarrier(symbol: Ints, shift: int) -> Ints:
    """The subcarrier k for m = 0; the one for m = 1 lies six above."""
    return np.asarray((6 - symbol + shift) % 6)


def occasion_start_ms(positioning: Positioning, occasion: int) -> int:
    """The first subframe of an occasion, counted from the start of frame 0."""
    offset_ms = positioning.offset_eighths * positioning.nprs_period_ms // 8
    return offset_ms + occasion * round(positioning.period_s * 1000)


def part_b_sends(positioning: Positioning, muting: str, occasions: Ints) -> Bools:
    """Whether an anchor sends in each occasion. The string starts anew every 1,024 frames (TS 37.355 6.5.1.2)."""
    period_ms = positioning.nprs_period_ms
    bits = np.array([bit == "1" for bit in muting[: _FRAME_CYCLE_MS // period_ms] or "1"])
    return bits[occasions * (round(positioning.period_s * 1000) // period_ms) % len(bits)]


def nprs_subframes(positioning: Positioning, slot: int = 0, slots: int = 1) -> Ints:
    """The subframes of an occasion, counted from its start, in which an anchor of one muting slot sends.

    Occasions start a multiple of 16 frames apart and every pattern here repeats within 16 frames,
    so all occasions are alike.
    """
    within = np.arange(positioning.subframes)
    absolute = within + occasion_start_ms(positioning, 0)
    frame, number = absolute // 10, absolute % 10
    sent = frame % slots == slot
    for bits, index in ((positioning.bitmap, absolute), (positioning.muting_a, frame)):
        if bits:
            sent &= np.array([bit == "1" for bit in bits])[index % len(bits)]
    if positioning.anchor_carrier:
        # NPBCH and NPSS in every frame; SIB1-NB (16 repetitions) and NSSS in even frames.
        sent &= ~(np.isin(number, (0, 5)) | (np.isin(number, (4, 9)) & (frame % 2 == 0)))
    return np.flatnonzero(sent)


@lru_cache(maxsize=64)
def most_muting_slots(positioning: Positioning) -> int:
    """The most slots that may be assigned, such that each still has subframes."""
    slots = int(positioning.muting_slots) if positioning.interference and positioning.bitmap else 1
    while slots > 1 and any(nprs_subframes(positioning, slot, slots).size == 0 for slot in range(slots)):
        slots //= 2
    return slots


def elements_per_subcarrier(positioning: Positioning, shift: int) -> Ints:
    """Resource elements on each of the 12 subcarriers in one subframe."""
    lower = lower_subcarrier(np.array([symbol for _, symbol in nprs_symbols(positioning)]), shift)
    return np.tile(np.bincount(lower, minlength=6), 2)


def index_spread(counts: Ints | Floats) -> float:
    """Σ i² over resource elements, with i centred because the carrier phase is unknown."""
    index = np.arange(SUBCARRIERS)
    return float(counts @ (index - counts @ index / counts.sum()) ** 2)


def anchor_psi_s2(positioning: Positioning, shift: int, subframe_count: int) -> float:
    """ψ of one anchor: its ToA variance is ψ / SNR."""
    spread = subframe_count * index_spread(elements_per_subcarrier(positioning, shift))
    return 1 / (8 * math.pi**2 * SUBCARRIER_SPACING_HZ**2 * spread)


def coherent_subframes(positioning: Positioning, radio: Radio) -> int:
    """Subframes that are summed in phase: a tenth of a cycle of the fastest change, or the set limit."""
    fastest_hz = max(radio.doppler_hz if radio.fading else 0.0, abs(radio.frequency_offset_hz), 1e-3)
    return max(1, min(int(100 / fastest_hz), positioning.coherent_subframes or 2560, positioning.subframes))


def detection_threshold(positioning: Positioning, blocks: Ints) -> Floats:
    """Level that the correlation peak must pass, in units of the noise power.

    Noise alone gives a gamma variable with one degree per block. A search over the whole symbol gets
    as many tries at passing the level as Rice's formula has upcrossings.
    """
    from scipy.special import gammainccinv

    level = np.zeros(np.shape(blocks))
    for _ in range(4 if positioning.false_alarm < 1 else 0):
        tries = 1 + math.tau * np.std(np.arange(SUBCARRIERS)) * np.sqrt(level / math.pi)
        level = np.asarray(gammainccinv(blocks, positioning.false_alarm / tries))
    return level


@dataclass(frozen=True)
class WeakestPattern:
    """What planning assumes of every anchor: the least favourable shift and muting slot."""

    psi_s2: float
    reliable_snr: float
    """SNR per resource element at which the peak stands at twice the detection threshold."""


@lru_cache(maxsize=64)
def weakest_pattern(positioning: Positioning, radio: Radio, most_slots: int = 16) -> WeakestPattern:
    """ψ and the hearing limit for planning."""
    slots = min(most_muting_slots(positioning), most_slots)
    sent = min((nprs_subframes(positioning, slot, slots) for slot in range(slots)), key=len)
    blocks = np.unique(sent // coherent_subframes(positioning, radio)).size
    threshold = float(detection_threshold(positioning, np.array(blocks)))
    elements = 2 * len(nprs_symbols(positioning)) * sent.size
    psi_s2 = max(anchor_psi_s2(positioning, shift, sent.size) for shift in range(SHIFTS))
    return WeakestPattern(psi_s2, max(2 * (threshold - blocks + 1), 1.0) / elements)
