"""This module places a positioning signal in time and frequency, and derives ψ and the detection threshold.

A technology only says which resource elements an anchor sends. A *subframe* is 14 symbols here, which NR calls a slot.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from ilacsim.scenarios.arrays import Bools, Complexes, Floats, Ints
from ilacsim.scenarios.errors import InputError, listed
from ilacsim.scenarios.schema.settings import SUBCARRIERS_PER_BLOCK, Positioning, Radio

SYMBOLS = 14
FRAME_CYCLE_MS = 10_240


@dataclass(frozen=True)
class WeakestPattern:
    """Planning assumes this of every anchor: the least favourable shift and muting slot."""

    psi_s2: float
    reliable_snr: float
    """At this SNR per resource element, the peak stands at twice the detection threshold."""
    elements: int
    blocks: int
    """The signal is sent in this many coherent blocks."""


@dataclass(frozen=True)
class SignalLayout(ABC):
    """A layout holds the resource elements of one technology's positioning signal, under a scenario's settings."""

    radio: Radio
    positioning: Positioning

    name: ClassVar[str]
    """Messages call the signal by this name."""
    periods_ms: ClassVar[tuple[int, ...]]
    lengths: ClassVar[tuple[int, ...]]
    """These are the values that `positioning.subframes` may take."""
    muting_bits: ClassVar[tuple[int, ...]] = (2, 4, 8, 16)
    is_wide: ClassVar[bool] = True
    """A wide signal can tell paths apart. Its muting slots follow each other, and do not share one occasion."""

    @property
    def comb(self) -> int:
        """Return the comb size: an anchor takes one subcarrier in so many, so there are as many shifts."""
        return 6

    @property
    @abstractmethod
    def resource_blocks(self) -> int:
        """Return the signal's width in resource blocks."""

    @property
    @abstractmethod
    def comb_offsets(self) -> dict[int, int]:
        """Return the symbols of a subframe that carry the signal, each with its lowest subcarrier at shift 0."""

    @property
    def subcarriers(self) -> int:
        """Return the number of subcarriers from the lowest to the highest, with any that stay empty."""
        return SUBCARRIERS_PER_BLOCK * self.resource_blocks

    @property
    def centre(self) -> float:
        """Return the subcarrier that lies at 0 Hz."""
        return self.subcarriers // 2

    @property
    def spacing_hz(self) -> float:
        """Return the spacing of the subcarriers."""
        return self.radio.subcarrier_spacing_hz

    @property
    def subframes_per_ms(self) -> int:
        """Return the number of subframes in a millisecond, which is more than one only in NR."""
        return round(self.spacing_hz / 15e3)

    @property
    def occasion_s(self) -> float:
        """Return for how long an anchor sends in one occasion."""
        return self.positioning.subframes / self.subframes_per_ms / 1000

    @property
    def prefix_s(self) -> float:
        """Return the length of the normal cyclic prefix."""
        return 9 / 128 / self.spacing_hz

    @property
    def fft_size(self) -> int:
        """Return the number of samples in a symbol without its prefix. A subframe has fifteen times as many."""
        return max(128, 1 << math.ceil(math.log2(self.subcarriers / 0.85)))

    @cached_property
    def prefix_samples(self) -> Ints:
        """Return the prefix length of each of the 14 symbols. The first of each half millisecond has the longer one."""
        samples = np.full(SYMBOLS, 9 * self.fft_size // 128)
        longer = [0, 7] if self.subframes_per_ms == 1 else [0]
        samples[longer] += self.fft_size // 64 // len(longer)
        return samples

    @cached_property
    def body_start(self) -> Ints:
        """Return the first sample after the cyclic prefix, for each of the 14 symbols."""
        return np.cumsum(self.prefix_samples + self.fft_size) - self.fft_size

    def rotation(self, subframes: Ints) -> Complexes:
        """Return the phasor by which the frequency offset turns each symbol, shape (subframes, symbols, 1)."""
        within_s = (self.body_start[self.symbols] / self.fft_size + 0.5) / self.spacing_hz
        middle_s = subframes[:, None] / (1000 * self.subframes_per_ms) + within_s
        return np.exp(1j * math.tau * self.radio.frequency_offset_hz * middle_s)[..., None]

    @property
    def symbols(self) -> Ints:
        """Return the symbols of a subframe, 0 to 13, that carry the signal."""
        return np.array(list(self.comb_offsets))

    def subcarriers_at(self, shift: int) -> Ints:
        """Return the subcarriers that an anchor takes in each of its symbols, shape (symbols, elements)."""
        lowest = (np.array(list(self.comb_offsets.values())) + shift) % self.comb
        return lowest[:, None] + np.arange(0, SUBCARRIERS_PER_BLOCK * self.resource_blocks, self.comb)

    def sent_subframes(self, slot: int = 0, slots: int = 1) -> Ints:
        """Return the subframes, counted from its `first_subframe`, in which an anchor of one muting slot sends."""
        return np.arange(self.positioning.subframes)

    def is_sent(self, shift: int, subframes: Ints) -> Bools:
        """Return where no other channel takes the resource element, shape (subframes, symbols, elements)."""
        return np.broadcast_to(True, (len(subframes), *self.subcarriers_at(shift).shape))

    def turn_start(self, slot: int) -> int:
        """Return the number of subframes from the start of an occasion until a muting slot's turn."""
        return slot * self.positioning.subframes

    @cached_property
    def period_ms(self) -> int:
        """Return the longest standard period of which `period_s` is a multiple, or 0."""
        wanted_ms = round(self.positioning.period_s * 1000)
        if wanted_ms == 0 or not math.isclose(wanted_ms, self.positioning.period_s * 1000, rel_tol=1e-9):
            return 0
        return max((period_ms for period_ms in self._allowed_periods_ms() if wanted_ms % period_ms == 0), default=0)

    def _allowed_periods_ms(self) -> tuple[int, ...]:
        return self.periods_ms

    def occasion_start_ms(self, occasion: int) -> int:
        """Return when an occasion starts, counted from the start of frame 0."""
        offset_ms = self.positioning.offset_eighths * self.period_ms // 8
        return offset_ms + occasion * round(self.positioning.period_s * 1000)

    def first_subframe(self, occasion: int, slot: int) -> int:
        """Return the first subframe of a muting slot's turn in an occasion, counted from the start of frame 0."""
        return self.occasion_start_ms(occasion) * self.subframes_per_ms + self.turn_start(slot)

    def unmuted(self, muting: str, occasions: Ints) -> Bools:
        """Return whether an anchor sends in each occasion.

        The string starts anew every 1,024 frames (TS 37.355 6.5.1.2).
        """
        bits = np.array([bit == "1" for bit in muting[: FRAME_CYCLE_MS // self.period_ms] or "1"])
        return bits[occasions * (round(self.positioning.period_s * 1000) // self.period_ms) % len(bits)]

    def fits(self, slots: int) -> bool:
        """Return whether so many muting slots can each have their subframes."""
        return self.turn_start(slots - 1) + self.positioning.subframes <= self.period_ms * self.subframes_per_ms

    @cached_property
    def most_muting_slots(self) -> int:
        """Return how many muting slots the colouring may assign."""
        slots = int(self.positioning.muting_slots) if self.positioning.interference else 1
        while slots > 1 and not self.fits(slots):
            slots //= 2
        return slots

    def elements_per_subcarrier(self, shift: int, subframes: Ints) -> Floats:
        """Return how many resource elements an anchor sends on each subcarrier in these subframes."""
        sent = self.is_sent(shift, subframes).sum(axis=0)
        return np.asarray(np.bincount(self.subcarriers_at(shift).ravel(), sent.ravel(), self.subcarriers), float)

    def psi_s2(self, shift: int, subframes: Ints) -> float:
        """Return ψ of one anchor, such that the CRLB of its time of arrival is ψ / SNR.

        ψ = 1 / (8π² Δf² Σ i²), summed over resource elements. The SNR is that of one resource element.

        Parameters
        ----------
        shift : int
            The anchor's frequency shift, in subcarriers.
        subframes : ndarray of int
            The subframes of an occasion in which it sends.

        Returns
        -------
        float
            ψ, in s².

        References
        ----------
        Z. Yang, S. Bi and Y.-J. A. Zhang, "Deployment Optimization of Dual-functional UAVs for Integrated Localization
        and Communication".
        """
        return 1 / (8 * math.pi**2 * self.spacing_hz**2 * index_spread(self.elements_per_subcarrier(shift, subframes)))

    @property
    def coherent_subframes(self) -> int:
        """Return how many subframes are summed in phase: a tenth of a cycle of the fastest change, or the set limit."""
        radio, positioning = self.radio, self.positioning
        fastest_hz = max(radio.doppler_hz if radio.fading else 0.0, abs(radio.frequency_offset_hz), 1e-3)
        by_the_channel = int(100 * self.subframes_per_ms / fastest_hz)
        return max(1, min(by_the_channel, positioning.coherent_subframes or by_the_channel, positioning.subframes))

    @property
    def block_count(self) -> int:
        """Return the number of coherent blocks in an occasion."""
        return math.ceil(self.positioning.subframes / self.coherent_subframes)

    def detection_threshold(self, blocks: Ints) -> Floats:
        """Return the level that the correlation peak must pass, for the chance `positioning.false_alarm`.

        Noise alone gives a gamma variable with one degree per block. A search over the whole symbol gets as many tries
        at passing the level as Rice's formula has upcrossings.

        Parameters
        ----------
        blocks : ndarray of int
            The number of coherent blocks whose powers are summed.

        Returns
        -------
        ndarray
            The level over the noise power, in the shape of `blocks`. It is 0 if every false alarm is allowed.
        """
        from scipy.special import gammainccinv  # Loading a scenario does without SciPy.

        level = np.zeros(np.shape(blocks))
        if self.positioning.false_alarm >= 1:
            return level
        for _ in range(4):
            tries = 1 + math.tau * np.std(np.arange(self.subcarriers)) * np.sqrt(level / math.pi)
            level = np.asarray(gammainccinv(blocks, self.positioning.false_alarm / tries))
        return level

    def weakest_pattern(self, most_slots: int = 16) -> WeakestPattern:
        """Return the ψ and the hearing limit that planning assumes."""
        return _weakest_pattern(self, min(self.most_muting_slots, most_slots))

    def power_in_band(self, taps: Complexes, delays_s: Floats) -> Floats:
        """Return the power of taps of shape (taps, ...): its mean over the subcarriers, or in NB-IoT that at their
        centre.
        """
        if not self.is_wide:
            response = taps.sum(axis=0)
            return response.real**2 + response.imag**2
        parts = np.ascontiguousarray(taps).reshape(len(taps), -1).view(taps.real.dtype)
        # This is how far each two taps add up in phase over the band, which is 1 if the signal cannot resolve them.
        overlaps = np.sinc(self.subcarriers * self.spacing_hz * np.subtract.outer(delays_s, delays_s))
        squares = np.einsum("in,in->n", overlaps.astype(parts.dtype) @ parts, parts)
        return np.maximum(squares[0::2] + squares[1::2], 0).reshape(taps.shape[1:])

    def leakage(self, apart_s: Floats) -> Floats:
        """Return the share of its power that an anchor spills onto another shift, when it arrives so much earlier or
        later.

        The FFT window rests in the middle of the wanted anchor's prefix. What it takes of the other's next or last
        symbol is spread over all subcarriers, and so is as much of the symbol that it cuts short.

        Parameters
        ----------
        apart_s : ndarray
            The time between the two anchors' arrivals, in seconds.

        Returns
        -------
        ndarray
            Shares of the power, in the same shape.
        """
        outside = np.clip((np.abs(apart_s) - self.prefix_s / 2) * self.spacing_hz, 0, 1)
        return outside * (2 - outside) / self.comb

    def check(self) -> None:
        """Refuse settings that the standard does not have."""
        positioning = self.positioning
        if not self.period_ms:
            periods = listed(period_ms / 1000 for period_ms in self.periods_ms)
            cause = f"{positioning.period_s:g} is not an {self.name} period"
            raise InputError("positioning.period_s", cause, f"Use {periods}, or a multiple of one.")
        if positioning.subframes not in self.lengths:
            cause = f"{positioning.subframes} is not an {self.name} length"
            raise InputError("positioning.subframes", cause, f"Use {listed(self.lengths)}.")
        if self.turn_start(0) + positioning.subframes > self.period_ms * self.subframes_per_ms:
            cause = f"{positioning.subframes} does not fit the {self.name} period of {self.period_ms} ms"
            raise InputError("positioning.subframes", cause, "Raise period_s.")
        for name in ("muting_a", "muting_b"):
            self.check_muting(getattr(positioning, name), f"positioning.{name}")
        if not self.sent_subframes().size:
            key = "muting_a" if self.is_wide else "bitmap"
            raise InputError(f"positioning.{key}", f"leaves no subframe for {self.name}", "Set more bits to 1.")

    def check_muting(self, muting: str | None, where: str) -> None:
        """Refuse a muting string of a length that the technology does not have."""
        if muting and len(muting) not in self.muting_bits:
            cause = f"is not a bit string of a length that TS 37.355 allows for {self.name} (found {muting!r})"
            raise InputError(where, cause, f"Give {listed(self.muting_bits)} bits.")


def index_spread(counts: Ints | Floats) -> float:
    """Return σ i² over resource elements, with the subcarrier i centred because the carrier phase is unknown."""
    index = np.arange(len(counts))
    return float(counts @ (index - counts @ index / counts.sum()) ** 2)


@lru_cache(maxsize=64)
def _weakest_pattern(layout: SignalLayout, slots: int) -> WeakestPattern:
    sent = min((layout.sent_subframes(slot, slots) for slot in range(slots)), key=len)
    blocks = np.unique(sent // layout.coherent_subframes).size
    threshold = float(layout.detection_threshold(np.array(blocks)))
    elements = int(layout.elements_per_subcarrier(0, sent).sum())
    psi_s2 = max(layout.psi_s2(shift, sent) for shift in range(layout.comb))
    return WeakestPattern(psi_s2, max(2 * (threshold - blocks + 1), 1.0) / elements, elements, blocks)
