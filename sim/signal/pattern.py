"""This module says what each anchor sends, on which shift and muting slot, and what reaches the receivers.

Each technology sends QPSK from one Gold sequence, which is seeded anew in each symbol.

References
----------
3GPP TS 36.211, 7.2, 6.10.4.1 and 10.2.6A.1; TS 38.211, 5.2.1 and 7.4.1.7.2.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ilacsim.scenarios.arrays import Bools, Complexes, Floats, Ints, Words
from ilacsim.scenarios.model.signal.layout import SYMBOLS, SignalLayout
from ilacsim.scenarios.schema.settings import Positioning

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


def repeats_after(layout: SignalLayout) -> int:
    """Return after how many occasions the values repeat. They do so each frame, or each 64 with NPRS of Type 2."""
    cycle_ms = 640 if layout.positioning.sequence_type == 2 else 10
    return cycle_ms // int(np.gcd(cycle_ms, round(layout.positioning.period_s * 1000)))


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
        values = {"nb-iot": _nb_iot_values, "lte": _lte_values, "nr": _nr_values}[self.layout.radio.technology]
        return values(self.layout, self.signal_id, subframes) * self.is_sent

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


@lru_cache(maxsize=20_000)
def leak(wanted: Pattern, other: Pattern, occasion: int) -> Complexes:
    """Return what a unit channel of a colliding anchor sums to after despreading with the wanted pattern."""
    return wanted.summed(wanted.values(occasion).conj() * other.values(occasion) * wanted.rotation)


pattern_of = lru_cache(maxsize=20_000)(Pattern)
"""Patterns are shared, so that each works out its tables once."""


AUDIBLE_SNR = 0.01
"""An anchor under this SNR per resource element disturbs nobody."""
_USUAL_LEAKAGE = 0.03
"""An anchor a kilometre nearer or farther leaks this share onto another shift of the same muting slot."""


def _first_colours(layout: SignalLayout, coupling: Floats) -> tuple[Ints, int]:
    """Return a greedy colouring, with −1 where the colours run out, and the muting slots that it takes.

    NB-IoT's slots share an occasion's subframes, so it takes few. A wide signal's cost nothing, and keep leakage out.
    """
    import networkx as nx

    colour_of = nx.greedy_color(nx.from_numpy_array(coupling), "largest_first")
    numbers = np.array([colour_of[anchor] for anchor in range(len(coupling))], int)
    per_slot, slots = 1 if layout.is_wide else layout.comb, 1
    while slots < layout.most_muting_slots and per_slot * slots <= numbers.max(initial=0):
        slots *= 2
    colours = numbers % slots * layout.comb + numbers // slots if layout.is_wide else numbers
    return np.where(numbers < layout.comb * slots, colours, -1), slots


def assign_colours(layout: SignalLayout, snr: Floats, fixed_shifts: Mapping[int, int]) -> tuple[list[int], int]:
    """Give each anchor a colour, which is its muting slot × comb + its shift.

    Where the colours run out, an anchor shares with those that users hear least like it.

    Parameters
    ----------
    layout : SignalLayout
        The signal, which sets the comb and the most muting slots.
    snr : ndarray, shape (anchors, users)
        The mean SNR per resource element, as a ratio.
    fixed_shifts : mapping of int to int
        The shifts that the scenario sets itself, by anchor.

    Returns
    -------
    colours : list of int
        Each anchor's colour.
    slots : int
        The number of muting slots in use.
    """
    level = np.where(snr >= AUDIBLE_SNR, np.sqrt(snr / np.maximum(snr.max(axis=0, initial=0), 1e-30)), 0.0)
    coupling = level @ level.T
    np.fill_diagonal(coupling, 0)
    colours, slots = _first_colours(layout, coupling)
    colours[list(fixed_shifts)] = -1
    # The anchors left over choose first, those with a fixed shift before them; then all may improve.
    order = [*fixed_shifts, *np.flatnonzero(colours < 0).tolist(), *range(len(colours))]
    for anchor in order * 2:
        placed = colours >= 0
        by_slot = np.bincount(colours[placed], coupling[anchor, placed], layout.comb * slots).reshape(slots, -1)
        leakage = _USUAL_LEAKAGE * by_slot.sum(axis=1, keepdims=True) if layout.is_wide else 0.0
        harm = (by_slot + leakage).ravel()
        if anchor in fixed_shifts:
            harm = np.where(np.arange(len(harm)) % layout.comb == fixed_shifts[anchor], harm, np.inf)
        if colours[anchor] < 0 or harm.min() < harm[colours[anchor]]:
            colours[anchor] = harm.argmin()
    return colours.tolist(), slots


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

    @property
    def layout(self) -> SignalLayout:
        """Return the layout that all patterns share."""
        return self.patterns[0].layout

    def _pairs(self, group_of_anchor: list[int]) -> tuple[Ints, Ints]:
        """Return pairs of an index in `measured` and another link of that user and group."""
        if not self.layout.positioning.interference or len(set(group_of_anchor)) == len(group_of_anchor):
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
