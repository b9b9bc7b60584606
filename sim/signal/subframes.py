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
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Complexes, Floats, Ints, compiled, in_pieces, summing_step
from ilacsim.scenarios.model.ranging.first_path import FINDINGS, add_paths
from ilacsim.sim import streams
from ilacsim.sim.signal.pattern import Arrivals, repeats_after
from ilacsim.sim.signal.receiver import FirstPathReceiver, Receiver, Reception
from ilacsim.sim.streams import draw_rows


class Paths(NamedTuple):
    """Each path leads from a link into the sums of a measured one: its own, or one that it collides with."""

    source: Ints
    victim: Ints
    gain: Ints
    """This is each path's index among the gains."""
    angle_rad: Floats
    """A path's delay turns one subcarrier against the next by this angle. The shape is (occasions, paths)."""


@summing_step
def _add_subcarrier(response: Complexes, paths: Paths, gains: Complexes, ramps: Complexes, total: Complexes) -> None:
    for path in range(len(ramps)):
        source, victim = np.uint64(paths.source[path]), np.uint64(paths.victim[path])
        total[victim] += response[source] * gains[np.uint64(paths.gain[path])] * ramps[path]


@compiled
def despread_paths(
    responses: Complexes, paths: Paths, gains: Complexes, phase: Ints, centre: float, sums: Complexes
) -> None:
    """Add each path's response, delayed and despread. Responses and sums have shape (subcarriers, blocks, occasions,
    links), and gains (phases, gains, subcarriers, blocks), as the sequences change with each occasion's `phase`.
    """
    subcarriers, blocks, occasions, _ = sums.shape
    steps, ramps = np.empty(len(paths.source), np.complex128), np.empty(len(paths.source), np.complex128)
    for occasion in range(occasions):
        for path, angle_rad in enumerate(paths.angle_rad[occasion]):
            steps[path] = complex(math.cos(angle_rad), -math.sin(angle_rad))
            ramps[path] = complex(math.cos(centre * angle_rad), math.sin(centre * angle_rad))
        for subcarrier in range(subcarriers):
            for block in range(blocks):
                response, total = responses[subcarrier, block, occasion], sums[subcarrier, block, occasion]
                _add_subcarrier(response, paths, gains[phase[occasion], :, subcarrier, block], ramps, total)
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


def receive(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Return estimates of the measured links, flattened from (occasions, links)."""
    if isinstance(receiver, FirstPathReceiver) and receiver.search.has_sinc_pulses:
        return receive_in_delay_domain(arrivals, receiver, _noise_floor(arrivals))
    return receive_by_subcarrier(arrivals, receiver)


def receive_by_subcarrier(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Return estimates of the measured links from every subcarrier's sum, which is exact at any width."""
    measured, anchor = arrivals.measured, arrivals.anchor[arrivals.measured]
    spreads = np.sqrt(np.stack([pattern.counts for pattern in arrivals.patterns], axis=-1), dtype=np.float32)
    responses = _responses(arrivals)
    keys = streams.for_purpose(arrivals.keys[measured], "noise")
    subcarriers, blocks = responses.shape[:2]
    counters = (arrivals.occasions * blocks + np.arange(blocks)[:, None]) * subcarriers
    noise = streams.complex_normal_runs(keys, counters[..., None], subcarriers)
    noise *= spreads.astype(noise.dtype)[:, :, None, anchor]
    sums = noise.astype(complex)
    if arrivals.layout.is_wide:
        sums *= np.sqrt(1 + arrivals.leakage_snr)
    _add_own_paths(arrivals, responses, sums)
    _add_collisions(arrivals, responses, sums)
    floor = _noise_floor(arrivals)
    return receiver.estimate(sums.reshape(subcarriers, blocks, -1), floor.ravel(), np.tile(anchor, len(floor)))


def receive_without_noise(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Receive each link on its own, with a receiver that believes in the noise and the interference all the same."""
    if isinstance(receiver, FirstPathReceiver) and receiver.search.has_sinc_pulses:
        return receive_in_delay_domain(arrivals, receiver, None)
    responses = _responses(arrivals)
    sums = np.zeros((*responses.shape[:3], len(arrivals.measured)), complex)
    _add_own_paths(arrivals, responses, sums)
    anchor = np.tile(arrivals.anchor[arrivals.measured], len(arrivals.occasions))
    return receiver.estimate(sums.reshape(*sums.shape[:2], -1), 1 + arrivals.interference_snr.ravel(), anchor)


def _responses(arrivals: Arrivals) -> Complexes:
    """Return frequency responses, timed from each link's first tap, shape (subcarriers, blocks, occasions, links)."""
    layout, taps = arrivals.layout, arrivals.taps
    offsets_hz = (np.arange(layout.subcarriers) - layout.centre) * layout.spacing_hz
    turns = np.exp(-1j * math.tau * np.outer(offsets_hz, arrivals.tap_delays_s[: len(taps)]))
    return np.tensordot(turns.astype(taps.dtype), taps, 1)


def _angles_rad(arrivals: Arrivals, source: Ints, victim: Ints) -> Floats:
    """Return the phase step between subcarriers of each source, timed from when its victim is expected."""
    late_s = arrivals.arrival_s[:, source] - arrivals.expected_s[:, arrivals.measured[victim]]
    return np.ascontiguousarray(math.tau * arrivals.layout.spacing_hz * late_s)


def _add_own_paths(arrivals: Arrivals, responses: Complexes, sums: Complexes) -> None:
    """Add what each measured link despreads to on its own, to sums of shape (subcarriers, blocks, occasions, links)."""
    measured, own = arrivals.measured, np.arange(len(arrivals.measured))
    gains = np.array([[pattern.response for pattern in arrivals.patterns]])
    paths = Paths(measured, own, arrivals.anchor[measured], _angles_rad(arrivals, measured, own))
    despread_paths(responses, paths, gains, np.zeros(len(arrivals.occasions), int), arrivals.layout.centre, sums)


def _add_collisions(arrivals: Arrivals, responses: Complexes, sums: Complexes) -> None:
    """Add what colliding anchors leak in through the cross-correlation of the two sequences."""
    victim, source = arrivals.collisions
    if not victim.size:
        return
    phases, phase_of = np.unique(arrivals.occasions % repeats_after(arrivals.layout), return_inverse=True)
    anchors = len(arrivals.patterns)
    pairs, pair_of = np.unique(
        arrivals.anchor[arrivals.measured[victim]] * anchors + arrivals.anchor[source], return_inverse=True
    )
    patterns = [[arrivals.patterns[index] for index in divmod(pair, anchors)] for pair in pairs]
    leaks = np.array([[own.leak_from(other, int(phase)) for own, other in patterns] for phase in phases])
    paths = Paths(source, victim, pair_of, _angles_rad(arrivals, source, victim))
    despread_paths(responses, paths, leaks, phase_of, arrivals.layout.centre, sums)


def _noise_floor(arrivals: Arrivals) -> Floats:
    """Draw the receiver's noise estimate, which is the scatter of repeats within subframes and so χ²-distributed."""
    measured = arrivals.measured
    degrees = np.array([pattern.noise_degrees for pattern in arrivals.patterns])[arrivals.anchor[measured]]
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "floor"), arrivals.occasions[:, None])
    cube_root = np.maximum(1 - 1 / (9 * degrees) + draws / (3 * np.sqrt(degrees)), math.ulp(1))  # Wilson–Hilferty.
    return cube_root * cube_root * cube_root * (1 + arrivals.interference_snr)


def _with_multipath(arrivals: Arrivals, receiver: Receiver, draws: Floats) -> Reception:
    """No formula says where several paths put the peak, so it is found without noise, and the noise is drawn."""
    found = receive_without_noise(arrivals, receiver)
    return replace(found, delay_s=found.delay_s + np.sqrt(found.variance_s2) * draws.ravel())


def receive_statistically(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Draw receptions of the measured links, flattened from (occasions, links)."""
    measured, patterns = arrivals.measured, arrivals.patterns
    anchor = arrivals.anchor[measured]
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "noise"), arrivals.occasions[:, None])
    if len(arrivals.tap_delays_s) > 1:
        return _with_multipath(arrivals, receiver, draws)
    noise = 1 + arrivals.interference_snr
    snr = np.maximum(arrivals.snr[:, measured] / noise, 1e-100)
    variance_s2 = np.array([pattern.psi_s2 for pattern in patterns])[anchor] / snr
    delay_s = (arrivals.arrival_s - arrivals.expected_s)[:, measured] + np.sqrt(variance_s2) * draws
    blocks = np.array([len(np.unique(pattern.blocks)) for pattern in patterns])
    elements = np.array([pattern.block_elements.sum() for pattern in patterns])
    needed_snr = (arrivals.layout.detection_threshold(blocks) - blocks) / elements
    heard = snr >= needed_snr[anchor]
    return Reception(
        delay_s.ravel(), variance_s2.ravel(), snr.ravel(), noise.ravel(), heard.ravel(), np.zeros(snr.size)
    )
