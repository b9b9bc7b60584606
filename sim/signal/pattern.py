"""One anchor's NPRS, arranged in the blocks that a receiver sums in phase."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from scenarios.schema.settings import Positioning, Radio
from scenarios.signal import nb_iot as nprs_layout
from scenarios.signal.nb_iot import SHIFTS, SUBCARRIERS
from sim.signal.sequence import nprs_values

SAMPLE_RATE_HZ = 1.92e6
FFT_SIZE = 128
SUBFRAME_SAMPLES = 1920
PREFIX_SAMPLES = np.tile([10, 9, 9, 9, 9, 9, 9], 2)
BODY_START = np.cumsum(PREFIX_SAMPLES + FFT_SIZE) - FFT_SIZE
"""For each of a subframe's 14 symbols, the first sample after its cyclic prefix."""


def block_count(positioning: Positioning, radio: Radio) -> int:
    """Coherent blocks in an occasion."""
    return math.ceil(positioning.subframes / nprs_layout.coherent_subframes(positioning, radio))


def centre_subcarrier(positioning: Positioning) -> float:
    """The index that lies at 0 Hz: half a step off the grid, except on a host's LTE grid."""
    return 6.0 if positioning.mode == "in-band" else 5.5


@dataclass(frozen=True)
class Pattern:
    """The resource elements of an NPRS ID in one of `slots` muting slots."""

    positioning: Positioning
    radio: Radio
    nprs_id: int
    slot: int = 0
    slots: int = 1

    @property
    def colour(self) -> int:
        """Patterns of one colour share their resource elements."""
        return self.slot * SHIFTS + self.nprs_id % SHIFTS

    @cached_property
    def subframes(self) -> Ints:
        """The subframes in which this anchor sends, counted from the start of the occasion."""
        return nprs_layout.nprs_subframes(self.positioning, self.slot, self.slots)

    @cached_property
    def symbols(self) -> Ints:
        """The symbols of a subframe, 0 to 13, that carry NPRS."""
        return np.array([7 * slot + symbol for slot, symbol in nprs_layout.nprs_symbols(self.positioning)])

    @cached_property
    def subcarriers(self) -> Ints:
        """The two subcarriers that carry NPRS in each symbol, shape (symbols, 2)."""
        return np.asarray(
            nprs_layout.lower_subcarrier(self.symbols % 7, self.nprs_id % SHIFTS)[:, None] + np.array([0, 6])
        )

    @cached_property
    def blocks(self) -> Ints:
        """The block of each subframe."""
        return self.subframes * block_count(self.positioning, self.radio) // self.positioning.subframes

    def values(self, occasion: int) -> Complexes:
        """What is sent, shape (subframes, symbols, 2)."""
        start = nprs_layout.occasion_start_ms(self.positioning, occasion)
        return nprs_values(self.positioning, self.nprs_id, start + self.subframes)

    def summed(self, elements: Complexes | Floats) -> Complexes:
        """Resource elements, shape (subframes, symbols, 2), summed to (subcarriers, blocks)."""
        blocks = block_count(self.positioning, self.radio)
        cell = (self.subcarriers * blocks + self.blocks[:, None, None]).ravel()
        flat = np.broadcast_to(elements, (len(self.subframes), *self.subcarriers.shape)).ravel()
        real, imaginary = (np.bincount(cell, part, SUBCARRIERS * blocks) for part in (flat.real, flat.imag))
        return np.asarray((real + 1j * imaginary).reshape(SUBCARRIERS, blocks))

    @cached_property
    def counts(self) -> Floats:
        """Resource elements by subcarrier and block."""
        return self.summed(np.ones(1)).real

    @cached_property
    def rotation(self) -> Complexes:
        """The turn that the frequency offset gives each resource element."""
        middle_s = self.subframes[:, None] / 1000 + (BODY_START[self.symbols] + FFT_SIZE / 2) / SAMPLE_RATE_HZ
        return np.asarray(np.exp(1j * math.tau * self.radio.frequency_offset_hz * middle_s)[..., None])

    @cached_property
    def response(self) -> Complexes:
        """What a unit channel sums to, by subcarrier and block."""
        return self.summed(self.rotation)

    @cached_property
    def psi_s2(self) -> float:
        """This anchor's own ψ."""
        return nprs_layout.anchor_psi_s2(self.positioning, self.nprs_id % SHIFTS, len(self.subframes))

    @cached_property
    def noise_degrees(self) -> int:
        """Repeats of a subcarrier within subframes, from whose scatter the noise is estimated."""
        return len(self.subframes) * (self.subcarriers.size - len(np.unique(self.subcarriers)))

    def leak_from(self, other: "Pattern", occasion: int) -> Complexes:
        """What a unit channel of a colliding anchor sums to after despreading with this pattern."""
        repeat = 1 if self.positioning.sequence_type == 1 else 4  # Type 2 repeats after 64 frames.
        return _leak(self, other, occasion % repeat)


@lru_cache(maxsize=20_000)
def _leak(wanted: Pattern, other: Pattern, occasion: int) -> Complexes:
    return wanted.summed(wanted.values(occasion).conj() * other.values(occasion) * wanted.rotation)


pattern_of = lru_cache(maxsize=20_000)(Pattern)
"""Patterns are shared, so that each works out its tables once."""
