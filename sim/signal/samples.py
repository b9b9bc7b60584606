"""The reference fidelity: the OFDM waveform at 1.92 Msps, through the channel, to the FFT."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from scenarios.arrays import Complexes, Ints
from scenarios.signal.nb_iot import SHIFTS, SUBCARRIERS
from sim.signal.arrivals import Arrivals
from sim.signal.pattern import (
    BODY_START,
    FFT_SIZE,
    PREFIX_SAMPLES,
    SAMPLE_RATE_HZ,
    SUBFRAME_SAMPLES,
    Pattern,
    centre_subcarrier,
)
from sim.signal.receiver import Receiver, Reception

BACK_OFF = 5
"""Samples by which the FFT window opens early, so that it rests in the middle of the prefix."""
_GUARD = 200


def modulate(grid: Complexes, centre: float) -> Complexes:
    """Subframes of shape (subframes, 14, 12) as samples; each symbol's phase starts where its prefix ends."""
    instants = np.arange(-PREFIX_SAMPLES.max(), FFT_SIZE)
    tones = np.exp(1j * math.tau * np.outer(np.arange(SUBCARRIERS) - centre, instants) / FFT_SIZE)
    waveform = np.empty((len(grid), SUBFRAME_SAMPLES), complex)
    for symbol, (start, prefix) in enumerate(zip(BODY_START, PREFIX_SAMPLES, strict=True)):
        waveform[:, start - prefix : start + FFT_SIZE] = grid[:, symbol] @ tones[:, -FFT_SIZE - prefix :]
    return waveform.ravel()


def resource_grid(pattern: Pattern, occasion: int) -> Complexes:
    """An anchor's whole occasion, shape (subframes, 14, 12)."""
    grid = np.zeros((pattern.positioning.subframes, 14, SUBCARRIERS), complex)
    grid[pattern.subframes[:, None, None], pattern.symbols[:, None], pattern.subcarriers] = pattern.values(occasion)
    return grid


def receive(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Estimates of the measured links, flattened from (occasions, links)."""
    shape = (len(arrivals.occasions), len(arrivals.measured))
    sums = np.zeros((*arrivals.patterns[0].counts.shape, *shape), complex)
    floor = np.ones(shape)
    place_of = {link: place for place, link in enumerate(arrivals.measured.tolist())}
    for row, occasion in enumerate(arrivals.occasions.tolist()):
        grids = [resource_grid(pattern, occasion) for pattern in arrivals.patterns]
        for carrier, links in _sharing_an_antenna(arrivals):
            origin = math.floor(arrivals.expected_s[row, links].min() * SAMPLE_RATE_HZ) - _GUARD
            signal = _antenna_signal(arrivals, row, links, grids, origin, carrier)
            for link in place_of.keys() & links.tolist():
                anchor = arrivals.anchor[link]
                expected = arrivals.expected_s[row, link] * SAMPLE_RATE_HZ - origin
                found = _despread(signal, arrivals.patterns[anchor], occasion, expected, round(expected))
                # Acquire first, then demodulate again if the window was more than a little off.
                late = receiver.estimate(found[0][..., None], np.array([found[1]]), anchor[None]).delay_s[0]
                if abs(late * SAMPLE_RATE_HZ) > 2.5:
                    start = round(expected + late * SAMPLE_RATE_HZ)
                    found = _despread(signal, arrivals.patterns[anchor], occasion, expected, start)
                sums[..., row, place_of[link]], floor[row, place_of[link]] = found
    anchors = np.tile(arrivals.anchor[arrivals.measured], shape[0])
    return receiver.estimate(sums.reshape(*sums.shape[:2], -1), floor.ravel(), anchors)


def _sharing_an_antenna(arrivals: Arrivals) -> Iterator[tuple[int, Ints]]:
    """The links that add up in one waveform. Without interference, anchors of one shift are kept apart."""
    for user in np.unique(arrivals.user):
        links = np.flatnonzero(arrivals.user == user)
        shifts = [arrivals.patterns[anchor].nprs_id % SHIFTS for anchor in arrivals.anchor[links]]
        carriers = np.array([0 if arrivals.interference else shifts[:n].count(shift) for n, shift in enumerate(shifts)])
        for carrier in range(carriers.max() + 1):
            yield carrier, links[carriers == carrier]


def _antenna_signal(
    arrivals: Arrivals, row: int, links: Ints, grids: list[Complexes], origin: int, carrier: int
) -> Complexes:
    """The sum of the anchors, turned by the frequency offset, plus noise; sample 0 lies at `origin`."""
    pattern = arrivals.patterns[0]
    centre = centre_subcarrier(pattern.positioning)
    length = pattern.positioning.subframes * SUBFRAME_SAMPLES
    latest = max(arrivals.expected_s[row, links].max(), arrivals.arrival_s[row, links].max())
    signal = np.zeros(math.ceil(latest * SAMPLE_RATE_HZ) - origin + length + _GUARD, complex)
    for link in links:
        delay = (arrivals.arrival_s[row, link] + arrivals.tap_delays_s) * SAMPLE_RATE_HZ - origin
        whole = np.ceil(delay).astype(int)
        # Turning each subcarrier reads the continuous-time symbol between samples: an exact fractional
        # delay. Taps within one sample share their symbol boundaries, and are summed before modulation.
        turns = np.exp(1j * math.tau * np.outer(whole - delay, np.arange(SUBCARRIERS) - centre) / FFT_SIZE)
        for start in np.unique(whole):
            response = arrivals.taps[whole == start, :, row, link].T @ turns[whole == start]
            if response.any():
                waveform = modulate(grids[arrivals.anchor[link]] * response[:, None], centre)
                signal[max(start, 0) : max(start + length, 0)] += waveform[max(-start, 0) :]
    if offset_hz := pattern.radio.frequency_offset_hz:
        signal *= np.exp(1j * math.tau * offset_hz * (np.arange(len(signal)) + origin) / SAMPLE_RATE_HZ)
    rng = np.random.default_rng([int(arrivals.user_keys[links[0]]), int(arrivals.occasions[row]), carrier])
    signal += math.sqrt(FFT_SIZE / 2) * rng.standard_normal(2 * len(signal), np.float32).view(np.complex64)
    return signal


def _despread(
    signal: Complexes, pattern: Pattern, occasion: int, expected: float, start: int
) -> tuple[Complexes, float]:
    """Sums by subcarrier and block, timed from sample `expected`, and the noise power."""
    centre = centre_subcarrier(pattern.positioning)
    within = np.arange(FFT_SIZE)
    opening = start - BACK_OFF + pattern.subframes[:, None] * SUBFRAME_SAMPLES + BODY_START[pattern.symbols]
    windows = np.lib.stride_tricks.sliding_window_view(signal, FFT_SIZE)[opening]
    windows *= np.exp(1j * math.tau * centre * within / FFT_SIZE)
    bins = fft.fft(windows, norm="forward", overwrite_x=True)[..., :SUBCARRIERS]
    bins *= np.exp(1j * math.tau * (within[:SUBCARRIERS] - centre) * (expected - start + BACK_OFF) / FFT_SIZE)
    elements = np.take_along_axis(bins, pattern.subcarriers[None], axis=2) * pattern.values(occasion).conj()
    flat = elements.reshape(len(elements), -1)
    subcarriers = pattern.subcarriers.ravel()
    alike = subcarriers[:, None] == subcarriers
    scatter = np.abs(flat - flat @ (alike / alike.sum(axis=0))) ** 2
    return pattern.summed(elements), float(scatter.sum() / pattern.noise_degrees)
