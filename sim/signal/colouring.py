"""Giving anchors that are heard together different frequency shifts and muting slots."""

from collections.abc import Mapping

import numpy as np

from scenarios.arrays import Floats
from scenarios.signal.nb_iot import SHIFTS

AUDIBLE_SNR = 0.01
"""Weaker anchors disturb nobody."""


def assign_colours(snr: Floats, most_slots: int, fixed_shifts: Mapping[int, int]) -> tuple[list[int], int]:
    """Each anchor's colour, slot × 6 + shift, and the muting slots in use. `snr` is (anchors, users).

    Where the colours run out, an anchor shares with those that users hear least like it.
    """
    import networkx as nx

    level = np.where(snr >= AUDIBLE_SNR, np.sqrt(snr / np.maximum(snr.max(axis=0, initial=0), 1e-30)), 0.0)
    coupling = level @ level.T
    np.fill_diagonal(coupling, 0)
    colour_of = nx.greedy_color(nx.from_numpy_array(coupling), "largest_first")
    slots = 1
    while slots < most_slots and SHIFTS * slots <= max(colour_of.values(), default=0):
        slots *= 2
    colours = np.array([colour_of[anchor] for anchor in range(len(coupling))], int)
    colours[colours >= SHIFTS * slots] = -1
    colours[list(fixed_shifts)] = -1
    # The anchors left over choose first, those with a fixed shift before them; then all may improve.
    order = [*fixed_shifts, *np.flatnonzero(colours < 0).tolist(), *range(len(colours))]
    for anchor in order * 2:
        placed = colours >= 0
        harm = np.bincount(colours[placed], coupling[anchor, placed], SHIFTS * slots)
        if anchor in fixed_shifts:
            harm = np.where(np.arange(len(harm)) % SHIFTS == fixed_shifts[anchor], harm, np.inf)
        if colours[anchor] < 0 or harm.min() < harm[colours[anchor]]:
            colours[anchor] = harm.argmin()
    return colours.tolist(), slots
