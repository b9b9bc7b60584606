"""This graph colouring gives anchors that are heard together different frequency shifts and muting slots."""

from collections.abc import Mapping

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.signal.layout import SignalLayout

AUDIBLE_SNR = 0.01
"""An anchor under this SNR per resource element disturbs nobody."""
_USUAL_LEAKAGE = 0.03
"""An anchor a kilometre nearer or farther leaks this share onto another shift of the same muting slot."""


def _first_colours(layout: SignalLayout, coupling: Floats) -> tuple[Ints, int]:
    """Return a greedy colouring, with −1 where the colours run out, and the muting slots that it takes.

    NB-IoT's slots share an occasion's subframes, so it takes few. A wide signal's cost nothing, and keep leakage out.
    """
    import networkx as nx

    colour_of = nx.greedy_color(nx.from_numpy_array(coupling), "largest_first")
    numbers = np.array([colour_of[anchor] for anchor in range(len(coupling))], int)
    per_slot, slots = 1 if layout.is_wide else layout.comb, 1
    while slots < layout.most_muting_slots and per_slot * slots <= numbers.max(initial=0):
        slots *= 2
    colours = numbers % slots * layout.comb + numbers // slots if layout.is_wide else numbers
    return np.where(numbers < layout.comb * slots, colours, -1), slots


def assign_colours(layout: SignalLayout, snr: Floats, fixed_shifts: Mapping[int, int]) -> tuple[list[int], int]:
    """Give each anchor a colour, which is its muting slot × comb + its shift.

    Where the colours run out, an anchor shares with those that users hear least like it.

    Parameters
    ----------
    layout : SignalLayout
        The signal, which sets the comb and the most muting slots.
    snr : ndarray, shape (anchors, users)
        The mean SNR per resource element, as a ratio.
    fixed_shifts : mapping of int to int
        The shifts that the scenario sets itself, by anchor.

    Returns
    -------
    colours : list of int
        Each anchor's colour.
    slots : int
        The number of muting slots in use.
    """
    level = np.where(snr >= AUDIBLE_SNR, np.sqrt(snr / np.maximum(snr.max(axis=0, initial=0), 1e-30)), 0.0)
    coupling = level @ level.T
    np.fill_diagonal(coupling, 0)
    colours, slots = _first_colours(layout, coupling)
    colours[list(fixed_shifts)] = -1
    # The anchors left over choose first, those with a fixed shift before them; then all may improve.
    order = [*fixed_shifts, *np.flatnonzero(colours < 0).tolist(), *range(len(colours))]
    for anchor in order * 2:
        placed = colours >= 0
        by_slot = np.bincount(colours[placed], coupling[anchor, placed], layout.comb * slots).reshape(slots, -1)
        leakage = _USUAL_LEAKAGE * by_slot.sum(axis=1, keepdims=True) if layout.is_wide else 0.0
        harm = (by_slot + leakage).ravel()
        if anchor in fixed_shifts:
            harm = np.where(np.arange(len(harm)) % layout.comb == fixed_shifts[anchor], harm, np.inf)
        if colours[anchor] < 0 or harm.min() < harm[colours[anchor]]:
            colours[anchor] = harm.argmin()
    return colours.tolist(), slots
