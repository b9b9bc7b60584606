"""The default fidelity: subcarrier observations, summed over the subframes in which the channel holds.

Despreading and summing n resource elements gives n times the channel plus noise of power n. That sum
is all that the ML estimator uses, so drawing it directly loses nothing.
"""

import math

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from sim import streams
from sim.signal import delay_domain
from sim.signal.arrivals import Arrivals
from sim.signal.first_path_receiver import FirstPathReceiver
from sim.signal.receiver import Receiver, Reception
from sim.signal.sequence import repeats_after


def receive(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Estimates of the measured links, flattened from (occasions, links)."""
    if isinstance(receiver, FirstPathReceiver) and receiver.search.has_sinc_pulses:
        return delay_domain.receive(arrivals, receiver, _noise_floor(arrivals))
    return receive_by_subcarrier(arrivals, receiver)


def receive_by_subcarrier(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """The same, exactly, for a signal of any width."""
    measured, anchor = arrivals.measured, arrivals.anchor[arrivals.measured]
    spreads = np.sqrt(np.stack([pattern.counts for pattern in arrivals.patterns], axis=-1), dtype=np.float32)
    sums = _noiseless_sums(arrivals)
    keys = streams.for_purpose(arrivals.keys[measured], "noise")
    subcarriers, blocks = sums.shape[:2]
    counters = (arrivals.occasions * blocks + np.arange(blocks)[:, None]) * subcarriers
    noise = streams.complex_normal_runs(keys, counters[..., None], subcarriers) * spreads[:, :, None, anchor]
    sums += noise * np.sqrt(1 + arrivals.leakage_snr) if arrivals.layout.is_wide else noise
    _add_collisions(arrivals, sums)
    floor = _noise_floor(arrivals)
    return receiver.estimate(sums.reshape(subcarriers, blocks, -1), floor.ravel(), np.tile(anchor, len(floor)))


def receive_without_noise(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Each link on its own, by a receiver that believes in the noise and the interference all the same."""
    if isinstance(receiver, FirstPathReceiver) and receiver.search.has_sinc_pulses:
        return delay_domain.receive(arrivals, receiver, None)
    sums = _noiseless_sums(arrivals)
    anchor = np.tile(arrivals.anchor[arrivals.measured], len(arrivals.occasions))
    return receiver.estimate(sums.reshape(*sums.shape[:2], -1), 1 + arrivals.interference_snr.ravel(), anchor)


def _noiseless_sums(arrivals: Arrivals) -> Complexes:
    """What each measured link despreads to on its own: shape (subcarriers, blocks, occasions, links)."""
    measured = arrivals.measured
    sums = _channel(arrivals, measured, arrivals.expected_s[:, measured])
    sums *= np.stack([pattern.response for pattern in arrivals.patterns], axis=-1)[
        :, :, None, arrivals.anchor[measured]
    ]
    return sums


def _channel(arrivals: Arrivals, links: Ints, expected_s: Floats) -> Complexes:
    """The response on each subcarrier, timed from `expected_s`: shape (subcarriers, blocks, occasions, links)."""
    layout = arrivals.layout
    offsets, radians_per_s = np.arange(layout.subcarriers) - layout.centre, math.tau * layout.spacing_hz
    angle_rad = radians_per_s * (arrivals.arrival_s[:, links] - expected_s)
    taps = arrivals.taps[..., links]
    step = _phasor(-angle_rad)
    ramp = _phasor(-offsets[0] * angle_rad)
    if len(taps) > 1:
        response = np.tensordot(_phasor(-radians_per_s * np.outer(offsets, arrivals.tap_delays_s)), taps, 1)
    else:
        response = np.broadcast_to(taps, (layout.subcarriers, *taps.shape[1:]))
    delayed = np.empty(response.shape, complex)
    for subcarrier in range(layout.subcarriers):
        np.multiply(response[subcarrier], ramp, out=delayed[subcarrier])
        ramp *= step
    return delayed


def _phasor(angle_rad: Floats) -> Complexes:
    values = np.empty(angle_rad.shape, complex)
    values.real, values.imag = np.cos(angle_rad), np.sin(angle_rad)
    return values


def _add_collisions(arrivals: Arrivals, sums: Complexes) -> None:
    """A colliding anchor leaks in through the cross-correlation of the two sequences."""
    victims, sources = arrivals.collisions
    phases, phase_of = np.unique(arrivals.occasions % repeats_after(arrivals.layout), return_inverse=True)
    turn = np.arange(len(victims)) - np.searchsorted(victims, victims)
    for number in range(turn.max(initial=-1) + 1):  # At most one source for each victim at a time.
        victim, source = victims[turn == number], sources[turn == number]
        wanted = arrivals.measured[victim]
        pairs, which = np.unique(
            arrivals.anchor[wanted] * len(arrivals.patterns) + arrivals.anchor[source], return_inverse=True
        )
        patterns = [[arrivals.patterns[index] for index in divmod(pair, len(arrivals.patterns))] for pair in pairs]
        leaks = np.array([[own.leak_from(other, int(phase)) for own, other in patterns] for phase in phases])
        leak = leaks.transpose(2, 3, 0, 1)[:, :, phase_of][..., which]
        sums[..., victim] += leak * _channel(arrivals, source, arrivals.expected_s[:, wanted])


def _noise_floor(arrivals: Arrivals) -> Floats:
    """The receiver's noise estimate: the scatter of repeats within subframes, which is χ²-distributed."""
    measured = arrivals.measured
    degrees = np.array([pattern.noise_degrees for pattern in arrivals.patterns])[arrivals.anchor[measured]]
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "floor"), arrivals.occasions[:, None])
    cube_root = np.maximum(1 - 1 / (9 * degrees) + draws / (3 * np.sqrt(degrees)), math.ulp(1))  # Wilson–Hilferty.
    return np.asarray(cube_root * cube_root * cube_root * (1 + arrivals.interference_snr))
