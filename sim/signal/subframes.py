"""The default fidelity: subcarrier observations, summed over the subframes in which the channel holds.

Despreading and summing n resource elements gives n times the channel plus noise of power n. That sum
is all that the ML estimator uses, so drawing it directly loses nothing.
"""

import math

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from scenarios.signal.nb_iot import SUBCARRIERS
from sim import streams
from sim.signal.arrivals import Arrivals
from sim.signal.pattern import centre_subcarrier
from sim.signal.receiver import RADIANS_PER_S, Receiver, Reception


def receive(arrivals: Arrivals, receiver: Receiver) -> Reception:
    """Estimates of the measured links, flattened from (occasions, links)."""
    measured, anchor = arrivals.measured, arrivals.anchor[arrivals.measured]
    spreads = np.sqrt(np.stack([pattern.counts for pattern in arrivals.patterns], axis=-1), dtype=np.float32)
    sums = noiseless_sums(arrivals)
    keys = streams.for_purpose(arrivals.keys[measured], "noise")
    blocks = sums.shape[1]
    counters = ((arrivals.occasions * blocks + np.arange(blocks)[:, None]) * SUBCARRIERS)[..., None]
    for subcarrier, row in enumerate(sums):
        row += streams.complex_normal(keys, counters + subcarrier) * spreads[subcarrier][:, None, anchor]
    _add_collisions(arrivals, sums)
    floor = _noise_floor(arrivals)
    return receiver.estimate(sums.reshape(SUBCARRIERS, blocks, -1), floor.ravel(), np.tile(anchor, len(floor)))


def noiseless_sums(arrivals: Arrivals) -> Complexes:
    """What each measured link despreads to on its own: shape (12, blocks, occasions, links)."""
    measured = arrivals.measured
    sums = _channel(arrivals, measured, arrivals.expected_s[:, measured])
    sums *= np.stack([pattern.response for pattern in arrivals.patterns], axis=-1)[
        :, :, None, arrivals.anchor[measured]
    ]
    return sums


def _channel(arrivals: Arrivals, links: Ints, expected_s: Floats) -> Complexes:
    """The response on each subcarrier, timed from `expected_s`: shape (12, blocks, occasions, links)."""
    offsets = np.arange(SUBCARRIERS) - centre_subcarrier(arrivals.patterns[0].positioning)
    angle_rad = RADIANS_PER_S * (arrivals.arrival_s[:, links] - expected_s)
    taps = arrivals.taps[..., links]
    step = _phasor(-angle_rad)
    ramp = _phasor(-offsets[0] * angle_rad)
    if len(taps) > 1:
        response = np.tensordot(_phasor(-RADIANS_PER_S * np.outer(offsets, arrivals.tap_delays_s)), taps, 1)
    else:
        response = np.broadcast_to(taps, (SUBCARRIERS, *taps.shape[1:]))
    delayed = np.empty(response.shape, complex)
    for subcarrier in range(SUBCARRIERS):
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
    turn = np.arange(len(victims)) - np.searchsorted(victims, victims)
    for number in range(turn.max(initial=-1) + 1):  # At most one source for each victim at a time.
        victim, source = victims[turn == number], sources[turn == number]
        wanted = arrivals.measured[victim]
        pairs, which = np.unique(
            arrivals.anchor[wanted] * len(arrivals.patterns) + arrivals.anchor[source], return_inverse=True
        )
        patterns = [[arrivals.patterns[index] for index in divmod(pair, len(arrivals.patterns))] for pair in pairs]
        leaks = np.array([[own.leak_from(other, phase) for own, other in patterns] for phase in range(4)])
        leak = leaks.transpose(2, 3, 0, 1)[:, :, arrivals.occasions % 4][..., which]
        sums[..., victim] += leak * _channel(arrivals, source, arrivals.expected_s[:, wanted])


def _noise_floor(arrivals: Arrivals) -> Floats:
    """The receiver's noise estimate: the scatter of repeats within subframes, which is χ²-distributed."""
    measured = arrivals.measured
    degrees = np.array([pattern.noise_degrees for pattern in arrivals.patterns])[arrivals.anchor[measured]]
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "floor"), arrivals.occasions[:, None])
    cube_root = np.maximum(1 - 1 / (9 * degrees) + draws / (3 * np.sqrt(degrees)), math.ulp(1))  # Wilson–Hilferty.
    return np.asarray(cube_root * cube_root * cube_root * (1 + arrivals.interference_snr))
