"""The comparison fidelity: no signal, only a ToA drawn from its variance."""

import numpy as np

from scenarios.physics.nprs_layout import detection_threshold
from sim import streams
from sim.signal.arrivals import Arrivals
from sim.signal.receiver import Receiver, Reception


def receive(arrivals: Arrivals, _receiver: Receiver) -> Reception:
    """Draws for the measured links, flattened from (occasions, links)."""
    measured, patterns = arrivals.measured, arrivals.patterns
    anchor = arrivals.anchor[measured]
    snr = np.maximum(arrivals.snr[:, measured], 1e-100)
    variance_s2 = np.array([pattern.psi_s2 for pattern in patterns])[anchor] / snr
    draws = streams.normal(streams.for_purpose(arrivals.keys[measured], "noise"), arrivals.occasions[:, None])
    delay_s = (arrivals.arrival_s - arrivals.expected_s)[:, measured] + np.sqrt(variance_s2) * draws
    blocks = np.array([len(np.unique(pattern.blocks)) for pattern in patterns])
    elements = np.array([pattern.counts.sum() for pattern in patterns])
    needed_snr = (detection_threshold(patterns[0].positioning, blocks) - blocks) / elements
    return Reception(delay_s.ravel(), variance_s2.ravel(), snr.ravel(), (snr >= needed_snr[anchor]).ravel())
