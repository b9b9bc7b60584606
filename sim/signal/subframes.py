"""The default fidelity observes each subcarrier, summed over the subframes in which the channel holds.

Despreading and summing n resource elements gives n times the channel plus noise of power n. That sum is all that the ML
estimator uses, so drawing it directly loses nothing.
"""

import math

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from sim import streams
from sim.signal.arrivals import Arrivals
from sim.signal.delay_domain import receive_in_delay_domain
from sim.signal.despreading import Paths, despread_paths
from sim.signal.first_path_receiver import FirstPathReceiver
from sim.signal.receiver import Receiver, Reception
from sim.signal.sequence import repeats_after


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
