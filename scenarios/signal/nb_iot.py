"""This module lays out NB-IoT's narrowband positioning reference signal, NPRS (TS 36.211 10.2.6A.2 and .3)."""

import numpy as np

from scenarios.arrays import Ints
from scenarios.errors import InputError
from scenarios.signal.layout import SignalLayout
from scenarios.signal.lte import lte_comb_offsets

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

    @property
    def resource_blocks(self) -> int:
        return 1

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
