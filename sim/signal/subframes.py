"""These two fidelities need no waveform: the default one sums subcarriers over subframes, and the statistical one
draws a ToA from its variance, with interference as noise.

A quick form of the default fidelity computes only the cells of a wide signal's correlation that are read.

A path is a sinc of the pattern's own RMS bandwidth, so ψ is exact. Noise is white from cell to cell, and so is another
anchor's sequence after despreading. `FirstPathSearch.has_sinc_pulses` says when that is exact enough.

The default fidelity observes each subcarrier, summed over the subframes in which the channel holds.

Despreading and summing n resource elements gives n times the channel plus noise of power n. That sum is all that the ML
estimator uses, so drawing it directly loses nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Complexes, Floats, Ints, compiled, in_pieces, summing_step
from ilacsim.scenarios.model.ranging.first_path import FINDINGS, add_paths
from ilacsim.sim import streams
from ilacsim.sim.signal.pattern import Arrivals, leak, repeats_after
from ilacsim.sim.signal.receiver import FirstPathReceiver, Receiver, Reception
from ilacsim.sim.streams import draw_rows


class Paths(NamedTuple):
    """Each path leads from a link into the sums of a measured one: its own, or one that it collides with."""

    source: Ints
    victim: Ints
    pair: Ints
    """This is each path's index among the pairs of patterns."""
    gains: Complexes
    """A unit channel despreads to this. The shape is (phases, subcarriers, blocks, pairs)."""
    phase: Ints
    """The sequences change from one occasion to the next, and this is each occasion's index among their phases."""


@summing_step
def _power(phasor: complex, exponent: int) -> complex:
    """Raise a phasor to a whole power by squaring, which is far quicker than another sine and cosine."""
    total = 1 + 0j
    while exponent:
        total, phasor, exponent = total * phasor if exponent & 1 else total, phasor * phasor, exponent >> 1
    return total


@summing_step
def _add_subcarrier(response: Complexes, paths: Paths, gains: Complexes, ramps: Complexes, total: Complexes) -> None:
    for path in range(len(ramps)):
        source, victim = np.uint64(paths.source[path]), np.uint64(paths.victim[path])
        total[victim] += response[source] * gains[np.uint64(paths.pair[path])] * ramps[path]


@compiled
def despread_paths(responses: Complexes, paths: Paths, angle_rad: Floats, half_steps: int, sums: Complexes) -> None:
    """Add each path's response, delayed and despread, to sums of shape (subcarriers, blocks, occasions, links).

    A path's delay turns one subcarrier against the next by `angle_rad`, of shape (occasions, paths). The first
    subcarrier lies `half_steps` half spacings under 0 Hz.
    """
    subcarriers, blocks, occasions, _ = sums.shape
    steps, ramps = np.empty(len(paths.source), np.complex128), np.empty(len(paths.source), np.complex128)
    for occasion in range(occasions):
        for path, angle in enumerate(angle_rad[occasion]):
            half = complex(math.cos(angle / 2), math.sin(angle / 2))
            steps[path], ramps[path] = (half * half).conjugate(), _power(half, half_steps)
        gains = paths.gains[paths.phase[occasion]]
        for subcarrier in range(subcarriers):
            for block in range(blocks):
                response, total = responses[subcarrier, block, occasion], sums[subcarrier, block, occasion]
                _add_subcarrier(response, paths, gains[subcarrier, block], ramps, total)
            for path in range(len(ramps)):
                ramps[path] *= steps[path]


_CELLS_AT_ONCE = 50_000
"""This many cells are formed at once, so that the correlations stay in the processor's cache."""


def _cells_s(arrivals: Arrivals) -> Floats:
    """Return each pattern's cell, which is one over the width of the flat band that has the same ψ."""
    elements = np.array([pattern.block_elements.sum() for pattern in arrivals.patterns])
    return math.pi * np.sqrt(2 / 3 * elements * [pattern.psi_s2 for pattern in arrivals.patterns])


def receive_in_delay_domain(arrivals: Arrivals, receiver: FirstPathReceiver, noise_floor: Floats | None) -> Reception:
    """Return estimates of the measured links, flattened from (occasions, links).

    `noise_floor` is the receiver's estimate of the noise and the interference. With None, no noise is drawn.
    """
    search, measured = receiver.search, arrivals.measured
    occasions = len(arrivals.occasions)
    anchor = np.tile(arrivals.anchor[measured], occasions)
    cell_s = _cells_s(arrivals)[anchor]
    noise = 1 + arrivals.interference_snr.ravel()
    believed = noise if noise_floor is None else noise_floor.ravel()
    gain = np.sqrt(np.array([pattern.block_elements[search.blocks] for pattern in arrivals.patterns]), dtype=np.float32)
    taps = arrivals.taps[:, search.blocks][..., measured].reshape(-1, len(search.blocks), len(anchor)).T
    late_s = (arrivals.arrival_s - arrivals.expected_s)[:, measured].ravel()
    keys = np.tile(streams.for_purpose(arrivals.keys[measured], "noise"), occasions)
    counters = np.repeat(arrivals.occasions, len(measured)) * len(search.blocks) * len(search.cells)
    found = np.empty((len(anchor), len(FINDINGS)))
    step = max(1, _CELLS_AT_ONCE // (len(search.blocks) * len(search.cells)))

    def form_and_search(first: int, end: int) -> None:
        for start in range(first * step, end * step, step):
            part = slice(start, start + step)
            rows = search.empty_correlations(len(keys[part]))
            if noise_floor is None:
                rows[:] = 0
            else:
                draw_rows(keys[part], counters[part], rows)
            over_noise = taps[part] * (gain[anchor[part]] / np.sqrt(noise[part, None]))[..., None]
            positions = (late_s[part, None] + arrivals.tap_delays_s[: taps.shape[2]]) / cell_s[part, None]
            add_paths(rows, np.ascontiguousarray(over_noise, np.complex64), positions)
            found[part] = search.find(rows, believed[part] / noise[part])

    parts = math.ceil(len(anchor) / step)
    in_pieces(form_and_search, parts, parts // 2)
    return receiver.report(found, cell_s, believed, anchor)


def receive(arrivals: Arrivals, receiver: Receiver, with_noise: bool = True) -> Reception:
    """Return estimates of the measured links, flattened from (occasions, links).

    Without noise each link is received on its own, and the receiver believes in noise and interference all the same.
    """
    if isinstance(receiver, FirstPathReceiver) and receiver.search.has_sinc_pulses:
        return receive_in_delay_domain(arrivals, receiver, _noise_floor(arrivals) if with_noise else None)
    return receive_by_subcarrier(arrivals, receiver, with_noise)


def receive_by_subcarrier(arrivals: Arrivals, receiver: Receiver, with_noise: bool = True) -> Reception:
    """Return estimates of the measured links from every subcarrier's sum, which is exact at any width."""
    layout, anchor = arrivals.layout, arrivals.anchor[arrivals.measured]
    paths, keys = _paths(arrivals, with_noise), streams.for_purpose(arrivals.keys[arrivals.measured], "noise")
    spreads = np.sqrt(np.stack([pattern.counts for pattern in arrivals.patterns], axis=-1), dtype=np.float32)
    spreads = with_noise * spreads.astype(np.complex64)[:, :, None, anchor]
    offsets_hz = (np.arange(layout.subcarriers) - layout.centre) * layout.spacing_hz
    turns = np.exp(-1j * math.tau * np.outer(offsets_hz, arrivals.tap_delays_s[: len(arrivals.taps)]))
    floor = _noise_floor(arrivals) if with_noise else 1 + arrivals.interference_snr
    subcarriers, blocks = spreads.shape[:2]
    step, found = max(1, _CELLS_AT_ONCE // spreads.size), []
    for part in (slice(start, start + step) for start in range(0, len(floor), step)):
        counters = (arrivals.occasions[part] * blocks + np.arange(blocks)[:, None]) * subcarriers
        sums = (streams.complex_normal_runs(keys, counters[..., None], subcarriers) * spreads).astype(complex)
        if layout.is_wide:
            sums *= np.sqrt(1 + arrivals.leakage_snr[part])
        responses = np.tensordot(turns.astype(arrivals.taps.dtype), arrivals.taps[:, :, part], 1)
        late_s = arrivals.arrival_s[part, paths.source] - arrivals.expected_s[part, arrivals.measured[paths.victim]]
        angle_rad = np.ascontiguousarray(math.tau * layout.spacing_hz * late_s)
        despread_paths(responses, paths._replace(phase=paths.phase[part]), angle_rad, round(2 * layout.centre), sums)
        links = np.tile(anchor, len(late_s))
        found.append(receiver.estimate(sums.reshape(subcarriers, blocks, -1), floor[part].ravel(), links))
    return Reception._make(map(np.concatenate, zip(*found, strict=True)))


def _paths(arrivals: Arrivals, with_collisions: bool) -> Paths:
    """Return each measured link's own path, and those by which colliding anchors leak in through their sequences."""
    measured, patterns = arrivals.measured, arrivals.patterns
    victim, source = arrivals.collisions if with_collisions else np.zeros((2, 0), int)
    victim, source = np.append(np.arange(len(measured)), victim), np.append(measured, source)
    period = repeats_after(arrivals.layout) if len(source) > len(measured) else 1
    phases, phase_of = np.unique(arrivals.occasions % period, return_inverse=True)
    pair_numbers = arrivals.anchor[measured[victim]] * len(patterns) + arrivals.anchor[source]
    pairs, pair_of = np.unique(pair_numbers, return_inverse=True)
    ends = [[patterns[index] for index in divmod(pair, len(patterns))] for pair in pairs]
    gains = [[own.response if own is other else leak(own, other, phase) for own, other in ends] for phase in phases]
    return Paths(source, victim, pair_of, np.moveaxis(np.array(gains), 1, -1).copy(), phase_of)


def _noise_floor(arrivals: Arrivals) -> Floats:
    """Draw the receiver's noise estimate, which is the scatter of repeats within subframes and so χ²-distributed."""
    measured = arrivals.measured
    degrees = np.array([pattern.noise_degrees for pattern in arrivals.patterns])[arrivals.anchor[measured]]
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "floor"), arrivals.occasions[:, None])
    cube_root = np.maximum(1 - 1 / (9 * degrees) + draws / (3 * np.sqrt(degrees)), math.ulp(1))  # Wilson–Hilferty.
    return cube_root * cube_root * cube_root * (1 + arrivals.interference_snr)


def receive_statistically(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Draw receptions of the measured links, flattened from (occasions, links)."""
    measured, patterns = arrivals.measured, arrivals.patterns
    anchor = arrivals.anchor[measured]
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "noise"), arrivals.occasions[:, None])
    if len(arrivals.tap_delays_s) > 1:
        # No formula says where several paths put the peak, so it is found without noise, and the noise is drawn.
        found = receive(arrivals, receiver, with_noise=False)
        return found._replace(delay_s=found.delay_s + np.sqrt(found.variance_s2) * draws.ravel())
    noise = 1 + arrivals.interference_snr
    snr = np.maximum(arrivals.snr[:, measured] / noise, 1e-100)
    variance_s2 = np.array([pattern.psi_s2 for pattern in patterns])[anchor] / snr
    delay_s = (arrivals.arrival_s - arrivals.expected_s)[:, measured] + np.sqrt(variance_s2) * draws
    blocks = np.array([len(np.unique(pattern.blocks)) for pattern in patterns])
    elements = np.array([pattern.block_elements.sum() for pattern in patterns])
    needed_snr = (arrivals.layout.detection_threshold(blocks) - blocks) / elements
    heard = snr >= needed_snr[anchor]
    return Reception._make(map(np.ravel, (delay_s, variance_s2, snr, noise, heard, np.zeros(snr.size))))
