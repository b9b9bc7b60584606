"""This module arranges one anchor's positioning signal in the blocks that a receiver sums in phase."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from scenarios.arrays import Bools, Complexes, Floats, Ints
from scenarios.signal.layout import SignalLayout
from sim.signal.sequence import repeats_after, signal_values


@dataclass(frozen=True)
class Pattern:
    """A pattern holds the resource elements of an NPRS or PRS ID in one of `slots` muting slots."""

    layout: SignalLayout
    signal_id: int
    slot: int = 0
    slots: int = 1

    @property
    def shift(self) -> int:
        """Return the comb's frequency shift, in subcarriers."""
        return self.signal_id % self.layout.comb

    @property
    def colour(self) -> int:
        """Return the colour. Patterns of one colour share their resource elements."""
        return self.slot * self.layout.comb + self.shift

    @cached_property
    def subframes(self) -> Ints:
        """Return the subframes in which this anchor sends, counted from the start of its turn."""
        return self.layout.sent_subframes(self.slot, self.slots)

    @cached_property
    def subcarriers(self) -> Ints:
        """Return the subcarriers that the anchor takes, shape (symbols, elements)."""
        return self.layout.subcarriers_at(self.shift)

    @cached_property
    def is_sent(self) -> Bools:
        """Return which resource elements are sent, shape (subframes, symbols, elements)."""
        return self.layout.is_sent(self.shift, self.subframes)

    @cached_property
    def blocks(self) -> Ints:
        """Return the block of each subframe."""
        return self.subframes * self.layout.block_count // self.layout.positioning.subframes

    def values(self, occasion: int) -> Complexes:
        """Return what is sent, shape (subframes, symbols, elements)."""
        subframes = self.layout.first_subframe(occasion, self.slot) + self.subframes
        return signal_values(self.layout, self.signal_id, subframes) * self.is_sent

    def summed(self, elements: Complexes | Floats) -> Complexes:
        """Sum resource elements of shape (subframes, symbols, elements) to shape (subcarriers, blocks)."""
        shape = self.layout.subcarriers, self.layout.block_count
        cell = (self.subcarriers * shape[1] + self.blocks[:, None, None]).ravel()
        flat = (elements * self.is_sent).ravel()
        real, imaginary = (np.bincount(cell, part, math.prod(shape)) for part in (flat.real, flat.imag))
        return (real + 1j * imaginary).reshape(shape)

    @cached_property
    def counts(self) -> Floats:
        """Return the number of resource elements by subcarrier and block."""
        return self.summed(np.ones(1)).real

    @cached_property
    def block_elements(self) -> Floats:
        """Return the number of resource elements in each block."""
        return self.counts.sum(axis=0)

    @cached_property
    def rotation(self) -> Complexes:
        """Return the phasor by which the frequency offset turns each resource element."""
        return self.layout.rotation(self.subframes)

    @cached_property
    def response(self) -> Complexes:
        """Return what a unit channel sums to, by subcarrier and block."""
        return self.summed(self.rotation)

    @cached_property
    def psi_s2(self) -> float:
        """Return this anchor's own ψ."""
        return self.layout.psi_s2(self.shift, self.subframes)

    @cached_property
    def repeats(self) -> int:
        """Return how often subcarriers repeat within subframes.

        The noise is estimated from the scatter of those repeats.
        """
        subframe = np.arange(len(self.subframes))[:, None, None]
        sent = (subframe * self.layout.subcarriers + self.subcarriers)[self.is_sent]
        return int(sent.size - np.count_nonzero(np.bincount(sent)))

    @property
    def noise_degrees(self) -> int:
        """Return the noise estimate's degrees of freedom. Without repeats it comes from the far half of the delays."""
        return self.repeats or int(np.count_nonzero(self.block_elements)) * self.layout.subcarriers // 4

    def leak_from(self, other: "Pattern", occasion: int) -> Complexes:
        """Return what a unit channel of a colliding anchor sums to after despreading with this pattern."""
        return _leak(self, other, occasion % repeats_after(self.layout))


@lru_cache(maxsize=20_000)
def _leak(wanted: Pattern, other: Pattern, occasion: int) -> Complexes:
    return wanted.summed(wanted.values(occasion).conj() * other.values(occasion) * wanted.rotation)


pattern_of = lru_cache(maxsize=20_000)(Pattern)
"""Patterns are shared, so that each works out its tables once."""
