"""This module lays out LTE's positioning reference signal, PRS, with the normal cyclic prefix (TS 36.211 6.10.4)."""

import math

import numpy as np

from scenarios.arrays import Bools, Ints
from scenarios.errors import InputError, listed
from scenarios.schema.bands import LTE_BLOCKS, SUBCARRIERS_PER_BLOCK
from scenarios.signal.layout import SignalLayout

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
