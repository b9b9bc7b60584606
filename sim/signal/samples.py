"""This reference fidelity takes the OFDM waveform, sample by sample, through the channel to the FFT."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from ilacsim.scenarios.arrays import Complexes, Floats, Ints
from ilacsim.scenarios.model.signal.layout import SYMBOLS, SignalLayout
from ilacsim.sim.signal.pattern import Arrivals, Pattern
from ilacsim.sim.signal.receiver import Receiver, Reception

_GUARD_SYMBOLS = 200 / 128
_WINDOW_SLACK = {False: 2.5 / 9, True: 0.05}
"""The FFT window may be off by this share of the prefix, for a narrow signal and for a wide one."""


def _rate_hz(layout: SignalLayout) -> float:
    return layout.fft_size * layout.spacing_hz


def _subframe_samples(layout: SignalLayout) -> int:
    return int(layout.body_start[-1]) + layout.fft_size


def modulate(layout: SignalLayout, grid: Complexes) -> Complexes:
    """Turn a grid of shape (subframes, 14, subcarriers) into samples. A symbol's phase starts where its prefix ends."""
    size = layout.fft_size
    waveform = np.zeros((len(grid), _subframe_samples(layout)), complex)
    for symbol in np.flatnonzero(grid.any(axis=(0, 2))):
        instants = np.arange(-layout.prefix_samples[symbol], size)
        body = fft.ifft(grid[:, symbol], size, norm="forward")
        lowered = body[:, instants] * np.exp(-1j * math.tau * layout.centre * instants / size)
        waveform[:, layout.body_start[symbol] + instants] = lowered
    return waveform.ravel()


def resource_grid(pattern: Pattern, occasion: int) -> Complexes:
    """Return an anchor's whole occasion, shape (subframes, 14, subcarriers)."""
    layout = pattern.layout
    grid = np.zeros((layout.positioning.subframes, SYMBOLS, layout.subcarriers), complex)
    grid[pattern.subframes[:, None, None], layout.symbols[:, None], pattern.subcarriers] = pattern.values(occasion)
    return grid


def receive(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Return estimates of the measured links, flattened from (occasions, links)."""
    anchors = np.tile(arrivals.anchor[arrivals.measured], len(arrivals.occasions))
    return receiver.estimate(*despread(arrivals, receiver), anchors)


def despread(arrivals: Arrivals, receiver: Receiver) -> tuple[Complexes, Floats]:
    """Return the measured links' sums and noise floors, as `Receiver.estimate` takes them."""
    layout, rate_hz = arrivals.layout, _rate_hz(arrivals.layout)
    shape = (len(arrivals.occasions), len(arrivals.measured))
    sums = np.zeros((*arrivals.patterns[0].counts.shape, *shape), complex)
    floor = np.ones(shape)
    index_of = {link: index for index, link in enumerate(arrivals.measured.tolist())}
    for row, occasion in enumerate(arrivals.occasions.tolist()):
        grids = [resource_grid(pattern, occasion) for pattern in arrivals.patterns]
        for capture, links in _captures(arrivals):
            origin = math.floor(arrivals.expected_s[row, links].min() * rate_hz - _GUARD_SYMBOLS * layout.fft_size)
            signal = _antenna_signal(arrivals, row, links, grids, origin, capture)
            for link in index_of.keys() & links.tolist():
                expected = arrivals.expected_s[row, link] * rate_hz - origin
                found = _acquire(signal, arrivals.patterns, arrivals.anchor[link], occasion, expected, receiver)
                sums[..., row, index_of[link]], floor[row, index_of[link]] = found
    return sums.reshape(*sums.shape[:2], -1), floor.ravel()


def _acquire(
    signal: Complexes, patterns: Sequence[Pattern], anchor: int, occasion: int, expected: float, receiver: Receiver
) -> tuple[Complexes, float]:
    """Demodulate where the arrival is expected, and again if it turns out to be more than a little off."""
    layout = receiver.layout
    sums, floor = _despread(signal, patterns[anchor], occasion, expected, round(expected))
    late_s = receiver.estimate(sums[..., None], np.array([floor]), np.array([anchor])).delay_s[0]
    if abs(late_s) <= _WINDOW_SLACK[layout.is_wide] * layout.prefix_s:
        return sums, floor
    return _despread(signal, patterns[anchor], occasion, expected, round(expected + late_s * _rate_hz(layout)))


def _capture_numbers(arrivals: Arrivals, links: Ints) -> Ints:
    """Return each link's waveform.

    Without interference, NB-IoT's anchors of one shift are kept apart, and a wide signal's all are.
    """
    patterns = [arrivals.patterns[anchor] for anchor in arrivals.anchor[links]]
    shifts, is_wide = [pattern.shift for pattern in patterns], arrivals.layout.is_wide
    if arrivals.layout.positioning.interference:
        return np.array([pattern.slot if is_wide else 0 for pattern in patterns])
    return arrivals.anchor[links] if is_wide else np.array([shifts[:n].count(shift) for n, shift in enumerate(shifts)])


def _captures(arrivals: Arrivals) -> Iterator[tuple[int, Ints]]:
    """Yield the links that add up in one waveform, with its number among their user's."""
    for user in np.unique(arrivals.user):
        links = np.flatnonzero(arrivals.user == user)
        numbers = _capture_numbers(arrivals, links)
        for number in np.unique(numbers).tolist():
            yield number, links[numbers == number]


def _antenna_signal(
    arrivals: Arrivals, row: int, links: Ints, grids: list[Complexes], origin: int, capture: int
) -> Complexes:
    """Return the sum of the anchors, turned by the frequency offset, plus noise; sample 0 lies at `origin`."""
    layout, rate_hz = arrivals.layout, _rate_hz(arrivals.layout)
    length = layout.positioning.subframes * _subframe_samples(layout)
    latest_s = max(arrivals.expected_s[row, links].max(), arrivals.arrival_s[row, links].max())
    signal = np.zeros(math.ceil(latest_s * rate_hz + _GUARD_SYMBOLS * layout.fft_size) - origin + length, complex)
    cycles = (np.arange(layout.subcarriers) - layout.centre) / layout.fft_size
    for link in links:
        delay = (arrivals.arrival_s[row, link] + arrivals.tap_delays_s) * rate_hz - origin
        whole = np.ceil(delay).astype(int)
        # Turning each subcarrier reads the continuous-time symbol between samples: an exact fractional
        # delay. Taps within one sample share their symbol boundaries, and are summed before modulation.
        turns = np.exp(1j * math.tau * np.outer(whole - delay, cycles))
        for start in np.unique(whole):
            response = arrivals.taps[whole == start, :, row, link].T @ turns[whole == start]
            if response.any():
                waveform = modulate(layout, grids[arrivals.anchor[link]] * response[:, None])
                signal[max(start, 0) : max(start + length, 0)] += waveform[max(-start, 0) :]
    if offset_hz := layout.radio.frequency_offset_hz:
        signal *= np.exp(1j * math.tau * offset_hz * (np.arange(len(signal)) + origin) / rate_hz)
    rng = np.random.default_rng([int(arrivals.user_keys[links[0]]), int(arrivals.occasions[row]), capture])
    signal += math.sqrt(layout.fft_size / 2) * rng.standard_normal(2 * len(signal), np.float32).view(np.complex64)
    return signal


def _despread(
    signal: Complexes, pattern: Pattern, occasion: int, expected: float, start: int
) -> tuple[Complexes, float]:
    """Return the sums by subcarrier and block, timed from sample `expected`, and the noise power."""
    layout, size = pattern.layout, pattern.layout.fft_size
    back_off = math.ceil(layout.prefix_samples[1] / 2)  # So that the FFT window rests in the middle of the prefix.
    opening = pattern.subframes[:, None] * _subframe_samples(layout) + layout.body_start[layout.symbols]
    windows = np.lib.stride_tricks.sliding_window_view(signal, size)[start - back_off + opening]
    windows *= np.exp(1j * math.tau * layout.centre * np.arange(size) / size)
    bins = fft.fft(windows, norm="forward", overwrite_x=True)[..., : layout.subcarriers]
    bins *= np.exp(
        1j * math.tau * (np.arange(layout.subcarriers) - layout.centre) * (expected - start + back_off) / size
    )
    elements = np.take_along_axis(bins, pattern.subcarriers[None], axis=2) * pattern.values(occasion).conj()
    sums = pattern.summed(elements)
    return sums, _scatter_of_repeats(pattern, elements) if pattern.repeats else _power_of_far_delays(pattern, sums)


def _scatter_of_repeats(pattern: Pattern, elements: Complexes) -> float:
    """Estimate the noise from the scatter of elements round the mean of their subcarrier in their subframe."""
    index = np.arange(len(elements))[:, None, None] * pattern.layout.subcarriers + pattern.subcarriers
    index, values = index[pattern.is_sent], elements[pattern.is_sent]
    sums = np.bincount(index, values.real) + 1j * np.bincount(index, values.imag)
    return float((np.abs(values - sums[index] / np.bincount(index)[index]) ** 2).sum() / pattern.repeats)


def _power_of_far_delays(pattern: Pattern, sums: Complexes) -> float:
    """Estimate the noise from the power in the half of the symbol that no path reaches."""
    taper, sent = np.blackman(len(sums))[:, None], pattern.block_elements > 0
    far = fft.ifft(sums[:, sent] * taper, axis=0, norm="forward")[len(sums) // 4 : 3 * len(sums) // 4]
    return float((np.abs(far) ** 2 / (pattern.counts[:, sent] * taper**2).sum(axis=0)).mean())
