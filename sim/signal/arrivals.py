"""This module describes what reaches the receivers in a few occasions, which is the input of every fidelity."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints, Words
from scenarios.signal.layout import SignalLayout
from sim.signal.pattern import Pattern


@dataclass(frozen=True)
class Arrivals:
    """Arrivals describe the links from anchors to users. Per-occasion arrays have shape (occasions, links)."""

    patterns: Sequence[Pattern]
    occasions: Ints
    anchor: Ints
    """This is each link's index in `patterns`."""
    user: Ints
    keys: Words
    """This is the key of each link's random stream."""
    user_keys: Words
    """This is the key of each link's user, whose one antenna adds the noise in `samples`."""
    measured: Ints
    """These links are estimated, and the rest only interfere."""
    taps: Complexes
    """The taps are amplitudes over the noise, shape (taps, instants, occasions, links). They are zero while muted."""
    tap_delays_s: Floats
    arrival_s: Floats
    """The first tap arrives at this time, on the receiver's clock."""
    expected_s: Floats
    """The receiver expects the arrival at this time, from its coarse prior."""
    interference: bool

    @property
    def layout(self) -> SignalLayout:
        """Return the layout that all patterns share."""
        return self.patterns[0].layout

    def _pairs(self, group_of_anchor: list[int]) -> tuple[Ints, Ints]:
        """Return pairs of an index in `measured` and another link of that user and group."""
        if not self.interference or len(set(group_of_anchor)) == len(group_of_anchor):
            return np.zeros(0, int), np.zeros(0, int)
        group = self.user * (max(group_of_anchor) + 1) + np.array(group_of_anchor)[self.anchor]
        order = np.argsort(group, kind="stable")
        first, last = (np.searchsorted(group[order], group[self.measured], side) for side in ("left", "right"))
        victim = np.repeat(np.arange(len(self.measured)), last - first)
        source = order[np.arange(len(victim)) - np.repeat(np.cumsum(last - first) - last, last - first)]
        others = source != self.measured[victim]
        return victim[others], source[others]

    @cached_property
    def collisions(self) -> tuple[Ints, Ints]:
        """Return pairs of an index in `measured` and another link of that user on the same resource elements."""
        return self._pairs([pattern.colour for pattern in self.patterns])

    @cached_property
    def snr(self) -> Floats:
        """Return the true SNR per resource element, as far as it adds up in phase within a block."""
        blocks, taps = self.layout.block_count, self.taps
        if taps.shape[1] != blocks:  # `samples` follows the channel subframe by subframe.
            block = np.arange(taps.shape[1]) * blocks // taps.shape[1]
            starts = np.searchsorted(block, np.arange(blocks))
            taps = np.asarray(np.add.reduceat(taps, starts, axis=1) / np.bincount(block)[:, None, None], complex)
        counts = np.stack([pattern.block_elements for pattern in self.patterns], axis=-1)
        share = (counts / counts.sum(axis=0))[:, self.anchor]
        return np.einsum("btn,bn->tn", self.layout.power_in_band(taps, self.tap_delays_s), share)

    def _sum_by_victim(self, victim: Ints, snr: Floats) -> Floats:
        """Sum the SNRs of pairs, shape (occasions, pairs) and sorted by victim, for each measured link."""
        total = np.zeros((len(self.occasions), len(self.measured)))
        if victim.size:
            victims, starts = np.unique(victim, return_index=True)
            total[:, victims] = np.add.reduceat(snr, starts, axis=1)
        return total

    @cached_property
    def leakage_snr(self) -> Floats:
        """Return what other shifts spill onto each measured link from beyond its prefix. NB-IoT's is left out."""
        victim, source = self._pairs([pattern.slot for pattern in self.patterns] if self.layout.is_wide else [])
        shifts, wanted = np.array([pattern.shift for pattern in self.patterns])[self.anchor], self.measured[victim]
        share = self.layout.leakage(self.arrival_s[:, source] - self.arrival_s[:, wanted])
        return self._sum_by_victim(victim, self.snr[:, source] * share * (shifts[source] != shifts[wanted]))

    @cached_property
    def interference_snr(self) -> Floats:
        """Return the power, over the noise, of all that collides with each measured link or leaks onto it."""
        victim, source = self.collisions
        return self._sum_by_victim(victim, self.snr[:, source]) + self.leakage_snr
