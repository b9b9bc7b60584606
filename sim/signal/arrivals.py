"""What reaches the receivers in a few occasions: the input of every fidelity."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints, Words
from sim.signal.pattern import Pattern, block_count


@dataclass(frozen=True)
class Arrivals:
    """Links from anchors to users. Per-occasion arrays have shape (occasions, links)."""

    patterns: Sequence[Pattern]
    occasions: Ints
    anchor: Ints
    """Each link's place in `patterns`."""
    user: Ints
    keys: Words
    """Each link's random stream."""
    user_keys: Words
    """The stream of each link's user, whose one antenna adds the noise in `samples`."""
    measured: Ints
    """The links to estimate; the rest only interfere."""
    taps: Complexes
    """Amplitudes over the noise, shape (taps, instants, occasions, links); zero while muted."""
    tap_delays_s: Floats
    arrival_s: Floats
    """Of the first tap, on the receiver's clock."""
    expected_s: Floats
    """What the receiver expects from its coarse prior."""
    interference: bool

    @cached_property
    def collisions(self) -> tuple[Ints, Ints]:
        """Pairs of a place in `measured` and another link of that user and colour."""
        if not self.interference:
            return np.zeros(0, int), np.zeros(0, int)
        colours = np.array([pattern.colour for pattern in self.patterns])
        group = self.user * (colours.max() + 1) + colours[self.anchor]
        order = np.argsort(group, kind="stable")
        first, last = (np.searchsorted(group[order], group[self.measured], side) for side in ("left", "right"))
        victim = np.repeat(np.arange(len(self.measured)), last - first)
        source = order[np.arange(len(victim)) - np.repeat(np.cumsum(last - first) - last, last - first)]
        others = source != self.measured[victim]
        return victim[others], source[others]

    @cached_property
    def snr(self) -> Floats:
        """True SNR per resource element, as far as it adds up in phase within a block."""
        pattern = self.patterns[0]
        blocks = block_count(pattern.positioning, pattern.radio)
        taps = self.taps
        if taps.shape[1] != blocks:  # `samples` follows the channel subframe by subframe.
            block = np.arange(taps.shape[1]) * blocks // taps.shape[1]
            starts = np.searchsorted(block, np.arange(blocks))
            taps = np.asarray(np.add.reduceat(taps, starts, axis=1) / np.bincount(block)[:, None, None], complex)
        response = taps.sum(axis=0)
        counts = np.stack([pattern.counts.sum(axis=0) for pattern in self.patterns], axis=-1)
        share = (counts / counts.sum(axis=0))[:, self.anchor]
        return np.asarray(np.einsum("btn,bn->tn", response.real**2 + response.imag**2, share))

    @cached_property
    def interference_snr(self) -> Floats:
        """Power over the noise of what collides with each measured link."""
        total = np.zeros((len(self.occasions), len(self.measured)))
        victim, source = self.collisions
        np.add.at(total.T, victim, self.snr.T[source])
        return total
