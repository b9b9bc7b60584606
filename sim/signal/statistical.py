"""This fidelity is for comparison: it computes no signal, and draws a ToA from its variance.

Interference counts as noise.
"""

from dataclasses import replace

import numpy as np

from scenarios.arrays import Floats
from sim import streams
from sim.signal.arrivals import Arrivals
from sim.signal.receiver import Receiver, Reception
from sim.signal.subframes import receive_without_noise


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
