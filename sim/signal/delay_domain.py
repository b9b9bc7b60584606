"""This quick form of the default fidelity computes only the cells of a wide signal's correlation that are read.

A path is a sinc of the pattern's own RMS bandwidth, so ψ is exact. Noise is white from cell to cell, and so is another
anchor's sequence after despreading. `FirstPathSearch.has_sinc_pulses` says when that is exact enough.
"""

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.ranging.correlation import add_paths
from scenarios.ranging.first_path import FINDINGS
from scenarios.threads import in_pieces
from sim import streams
from sim.gaussian import draw_rows
from sim.signal.arrivals import Arrivals
from sim.signal.first_path_receiver import FirstPathReceiver
from sim.signal.receiver import Reception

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
