"""This module lays out NR's downlink positioning reference signal, PRS, in frequency range 1 (TS 38.211 7.4.1.7)."""

import numpy as np

from scenarios.arrays import Ints
from scenarios.errors import InputError, listed
from scenarios.signal.layout import SYMBOLS, SignalLayout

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
