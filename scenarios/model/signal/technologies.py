"""This module lays out the positioning signals of LTE (with the normal cyclic prefix), NB-IoT, and NR in frequency
range 1.
"""

import math
from functools import lru_cache

import numpy as np

from ilacsim.scenarios.arrays import Bools, Ints
from ilacsim.scenarios.errors import InputError, listed
from ilacsim.scenarios.model.signal.layout import SYMBOLS, SignalLayout
from ilacsim.scenarios.schema.settings import LTE_BLOCKS, SUBCARRIERS_PER_BLOCK, Positioning, Radio

_SYNCHRONISATION_SYMBOLS = (5, 6)
"""SSS and PSS take these symbols in subframes 0 and 5."""
_PBCH_SYMBOLS = (7, 8, 9, 10)
"""The broadcast channel takes these symbols in subframe 0."""
_CENTRAL_SUBCARRIERS = 72


def lte_comb_offsets(pbch_ports: int) -> dict[int, int]:
    """Return each PRS symbol's comb offset. PRS avoids the control region and the cell's own reference signals."""
    odd_slot = (2, 3, 5, 6) if pbch_ports == 4 else (1, 2, 3, 5, 6)
    in_slots = [(0, symbol) for symbol in (3, 5, 6)] + [(1, symbol) for symbol in odd_slot]
    return {7 * slot + symbol: (6 - symbol) % 6 for slot, symbol in in_slots}


class LteLayout(SignalLayout):
    """LTE's PRS lies in the middle of the channel, round its empty subcarrier (TS 36.211 6.10.4).

    Each muting slot is a subframe offset of its own.
    """

    name = "LTE PRS"
    periods_ms = (5, 10, 20, 40, 80, 160, 320, 640, 1280)
    lengths = (1, 2, 4, 6, 10, 20, 40, 80, 160)

    @property
    def resource_blocks(self) -> int:
        return self.positioning.prs_blocks or self.radio.resource_blocks

    @property
    def comb_offsets(self) -> dict[int, int]:
        return lte_comb_offsets(self.positioning.pbch_ports)

    @property
    def subcarriers(self) -> int:
        return SUBCARRIERS_PER_BLOCK * self.resource_blocks + 1

    def subcarriers_at(self, shift: int) -> Ints:
        numbered = super().subcarriers_at(shift)
        return numbered + (numbered >= self.centre)

    def turn_start(self, slot: int) -> int:
        """Turns keep clear of subframes 0 and 5, as far as their length allows."""
        length = self.positioning.subframes
        if length > 4:
            return 1 + slot * 10 * math.ceil(length / 10)
        half_frames, within = divmod(slot, 4 // length)
        return 1 + 5 * half_frames + within * length

    def is_sent(self, shift: int, subframes: Ints) -> Bools:
        number = (self.turn_start(0) + subframes[:, None]) % 10
        taken = (number % 5 == 0) & np.isin(self.symbols, _SYNCHRONISATION_SYMBOLS)
        taken |= (number == 0) & np.isin(self.symbols, _PBCH_SYMBOLS)
        is_central = np.abs(self.subcarriers_at(shift) - self.centre) <= _CENTRAL_SUBCARRIERS / 2
        return ~(taken[..., None] & is_central)

    def check(self) -> None:
        allowed = [blocks for blocks in LTE_BLOCKS.values() if blocks <= self.radio.resource_blocks]
        if self.resource_blocks not in allowed:
            cause = f"{self.resource_blocks} is not an LTE PRS width that fits radio.channel_hz"
            raise InputError("positioning.prs_blocks", cause, f"Use {listed(allowed)}.")
        if self.positioning.rstd_step_tc not in (32, 64):
            cause = f"LTE has no report in steps of {self.positioning.rstd_step_tc:g} Tc"
            raise InputError("positioning.rstd_step_tc", cause, "Use 64, which is 1 Ts, or 32.")
        super().check()


TDD_ONLY_MS = 2560
"""Only TDD allows this period and this length."""


class NbIotLayout(SignalLayout):
    """NPRS takes one resource block for many subframes (TS 36.211 10.2.6A).

    Muting slots take an occasion's frames in turn.
    """

    name = "NPRS"
    periods_ms = (160, 320, 640, 1280)
    lengths = (10, 20, 40, 80, 160, 320, 640, 1280, TDD_ONLY_MS)
    is_wide = False
    resource_blocks = 1

    @property
    def comb_offsets(self) -> dict[int, int]:
        if self.positioning.mode == "in-band":
            return lte_comb_offsets(self.positioning.pbch_ports)
        per_slot = 7 if self.positioning.bitmap else 5
        return {7 * slot + symbol: (6 - symbol) % 6 for slot in (0, 1) for symbol in range(per_slot)}

    @property
    def centre(self) -> float:
        """Return the subcarrier at 0 Hz, which is half a step off the grid except on a host's LTE grid."""
        return 6.0 if self.positioning.mode == "in-band" else 5.5

    def _allowed_periods_ms(self) -> tuple[int, ...]:
        return (*self.periods_ms, TDD_ONLY_MS) if self.positioning.subframes == TDD_ONLY_MS else self.periods_ms

    def turn_start(self, slot: int) -> int:
        return 0

    def sent_subframes(self, slot: int = 0, slots: int = 1) -> Ints:
        """Return the subframes in which a muting slot sends.

        Occasions start a multiple of 16 frames apart and every pattern repeats within 16, so all are alike.
        """
        positioning = self.positioning
        absolute = np.arange(positioning.subframes) + self.occasion_start_ms(0)
        frame, number = absolute // 10, absolute % 10
        sent = frame % slots == slot
        for bits, index in ((positioning.bitmap, absolute), (positioning.muting_a, frame)):
            if bits:
                sent &= np.array([bit == "1" for bit in bits])[index % len(bits)]
        if positioning.anchor_carrier:
            # NPBCH and NPSS in every frame; SIB1-NB (16 repetitions) and NSSS in even frames.
            sent &= ~(np.isin(number, (0, 5)) | (np.isin(number, (4, 9)) & (frame % 2 == 0)))
        return np.flatnonzero(sent)

    def fits(self, slots: int) -> bool:
        return bool(self.positioning.bitmap) and all(self.sent_subframes(slot, slots).size for slot in range(slots))

    def check(self) -> None:
        positioning = self.positioning
        if not positioning.bitmap and (positioning.mode == "in-band" or positioning.muting_a):
            raise InputError("positioning.bitmap", "in-band NPRS and muting_a need Part A", "Give a bitmap.")
        if positioning.muting_a and positioning.interference and positioning.muting_slots > 1:
            cause = "interference assigns Part A muting itself"
            raise InputError("positioning.muting_a", cause, "Drop muting_a or set muting_slots = 1.")
        super().check()


_STAGGERING = {2: (0, 1), 4: (0, 2, 1, 3), 6: (0, 3, 1, 4, 2, 5), 12: (0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11)}
"""This is k′ of TS 38.211, table 7.4.1.7.3-1, for each comb size."""
_FEWEST_BLOCKS, _MOST_BLOCKS, _BLOCK_STEP = 24, 272, 4
_RSTD_STEPS_TC = tuple(2.0**k for k in range(-6, 6))


class NrLayout(SignalLayout):
    """NR's PRS is one resource at the end of a slot, from point A up, which the next slots repeat (TS 38.211 7.4.1.7).

    Muting slots follow in turn.
    """

    name = "NR PRS"
    periods_ms = (4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560, 5120, 10_240)
    lengths = (1, 2, 4, 6, 8, 16, 32)
    muting_bits = (2, 4, 6, 8, 16, 32)

    @property
    def comb(self) -> int:
        return self.positioning.comb

    @property
    def _widest(self) -> int:
        return min(self.radio.resource_blocks // _BLOCK_STEP * _BLOCK_STEP, _MOST_BLOCKS)

    @property
    def resource_blocks(self) -> int:
        return self.positioning.prs_blocks or self._widest

    @property
    def comb_offsets(self) -> dict[int, int]:
        count = self.positioning.prs_symbols
        return {SYMBOLS - count + symbol: _STAGGERING[self.comb][symbol % self.comb] for symbol in range(count)}

    def sent_subframes(self, slot: int = 0, slots: int = 1) -> Ints:
        """Return the repetitions that are sent. `muting_a` has a bit for each."""
        return np.flatnonzero([bit == "1" for bit in self.positioning.muting_a or "1" * self.positioning.subframes])

    def check(self) -> None:
        positioning = self.positioning
        if self._widest < _FEWEST_BLOCKS:
            cause = f"holds {self.radio.resource_blocks} resource blocks, and NR PRS needs {_FEWEST_BLOCKS}"
            raise InputError("radio.channel_hz", cause, "Widen it, or lower radio.subcarrier_spacing_hz.")
        if self.resource_blocks not in range(_FEWEST_BLOCKS, self._widest + 1, _BLOCK_STEP):
            cause = f"{self.resource_blocks} is not an NR PRS width that fits radio.channel_hz"
            advice = f"Use {_FEWEST_BLOCKS} to {self._widest}, in steps of {_BLOCK_STEP}."
            raise InputError("positioning.prs_blocks", cause, advice)
        if positioning.prs_symbols % self.comb:
            cause = f"{positioning.prs_symbols} symbols do not go with a comb of {self.comb}"
            raise InputError("positioning.prs_symbols", cause, "Use a multiple of positioning.comb.")
        if positioning.muting_a and len(positioning.muting_a) != positioning.subframes:
            cause = f"has {len(positioning.muting_a)} bits for {positioning.subframes} repetitions"
            raise InputError("positioning.muting_a", cause, "Give a bit for each of positioning.subframes.")
        if positioning.rstd_step_tc not in _RSTD_STEPS_TC:
            cause = f"NR has no report in steps of {positioning.rstd_step_tc:g} Tc"
            raise InputError("positioning.rstd_step_tc", cause, f"Use {listed(_RSTD_STEPS_TC)}.")
        super().check()


_LAYOUTS: dict[str, type[SignalLayout]] = {"nb-iot": NbIotLayout, "lte": LteLayout, "nr": NrLayout}


@lru_cache(maxsize=64)
def layout_of(radio: Radio, positioning: Positioning) -> SignalLayout:
    """Return the layout of `radio.technology`. Layouts are shared, so that each works out its tables once."""
    return _LAYOUTS[radio.technology](radio, positioning)
