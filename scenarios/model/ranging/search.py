"""This module sets a receiver's window and thresholds before it searches. It knows the signal, and no delay."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from ilacsim.scenarios.arrays import Complexes, Floats, Ints
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.ranging.first_path import FINDINGS, Search, edge_filters, find_first_paths
from ilacsim.scenarios.model.signal.layout import SignalLayout

_LONGEST_CHANNEL_S = 5.2e-6
"""The first path is looked for this far before the strongest."""
_MARGIN_CELLS = 40
"""This many cells are read beyond the window, as a path's far sidelobes also tell its delay."""
_DYNAMIC_RANGE = 1e6
"""A transmitter's own distortion, some 30 dB down before despreading, hides what is weaker than this."""
_FALSE_SECOND_PATH, _FALSE_EARLY_PATH = 1e-10, 2e-5
"""These are false-alarm chances in one cell.

The second falls with the cube of the distance, as a false first path costs its square.
"""
_MISMATCH_MARGIN = 2.0
"""The mismatches of several paths can add up in phase."""
_SINC_FLOOR = 3e-5
_USUAL_SPREAD_M = 70.0


def search_window_s(layout: SignalLayout) -> float:
    """Return how far on each side of the expected arrival to look."""
    wanted_s = layout.positioning.search_window_s + 4 * layout.positioning.prior_error_m / SPEED_OF_LIGHT_MPS
    return min(wanted_s, 0.5 / layout.spacing_hz)


def correlate(sums: Complexes, cells: Ints) -> Complexes:
    """Return some cells of the correlation, on the last axis, from sums by subcarrier on the first."""
    count = len(sums)
    correlation = np.moveaxis(np.fft.ifft(sums, axis=0, norm="forward")[cells % count], 0, -1)
    return correlation * np.exp(-1j * math.pi * cells * (count - 1) / count)


def _mismatch(layout: SignalLayout, reach: int) -> float:
    """Return the most by which a path's pulse differs from a sinc, as a share of its power.

    LTE's comb is uneven and has a hole in the middle, and a frequency offset makes any comb uneven.
    """
    subframes = layout.sent_subframes()[: layout.coherent_subframes]
    cells, worst = np.arange(-reach, reach + 1), 0.0
    cycles = np.linspace(-0.5, 0.5, layout.subcarriers) * (1 - 1 / layout.subcarriers)
    for shift in range(layout.comb):
        elements = (layout.is_sent(shift, subframes) * layout.rotation(subframes)).sum(axis=0)
        response = np.zeros(layout.subcarriers, complex)
        np.add.at(response, layout.subcarriers_at(shift), elements / elements.sum())
        for position in (0.0, 0.5):
            pulse = correlate(response * np.exp(-1j * math.tau * position * cycles), cells)
            worst = max(worst, float(np.abs(pulse - np.sinc(cells - position)).max()))
    return worst**2


def _cells(window: int) -> Ints:
    return np.arange(-window - _MARGIN_CELLS, window + _MARGIN_CELLS + 1)


@dataclass(frozen=True, eq=False)
class FirstPathSearch:
    """This is the first-path search, set up for one signal layout."""

    cell_s: float
    cells: Ints
    """A correlation holds these cells, counted from the expected arrival."""
    blocks: Ints
    """These are the coherent blocks in which anything is sent."""
    settings: Search

    @property
    def has_sinc_pulses(self) -> bool:
        """Return whether a pulse is so nearly a sinc that this receiver could not tell the difference."""
        return self.settings.floor <= _SINC_FLOOR

    def narrowed(self, window: float) -> "FirstPathSearch":
        """Return the same search in a window of at most so many cells on each side."""
        cells = min(math.ceil(window), self.settings.window)
        return replace(self, cells=_cells(cells), settings=self.settings._replace(window=cells))

    def empty_correlations(self, links: int) -> Floats:
        """Return an array of shape (links, rows, cells) for correlations that are yet to be filled in."""
        return np.empty((links, 2 * len(self.blocks), len(self.cells)), np.float32)

    def find(self, correlations: Floats, noise: Floats) -> Floats:
        """Search the correlations, and return shape (links, FINDINGS).

        `noise` is the assumed power in a cell of a block.
        """
        found = np.empty((len(correlations), len(FINDINGS)))
        find_first_paths(correlations, noise, self.settings, edge_filters(), found)
        return found


@lru_cache(maxsize=16)
def first_path_search(layout: SignalLayout) -> FirstPathSearch:
    """Set up the search for a layout.

    An uneven comb repeats each path as a ghost, a comb's period earlier. The search stops short of those.
    """
    cell_s = 1 / (layout.subcarriers * layout.spacing_hz)
    channel_cells = math.ceil(_LONGEST_CHANNEL_S / cell_s)
    has_ghosts = len(set(np.bincount(list(layout.comb_offsets.values()), minlength=layout.comb))) > 1
    before_ghosts = layout.subcarriers // layout.comb - channel_cells - 2
    lookback = min(channel_cells, before_ghosts) if has_ghosts else channel_cells
    blocks = np.unique(layout.sent_subframes() * layout.block_count // layout.positioning.subframes)
    window = math.ceil(search_window_s(layout) / cell_s)
    mismatch = _mismatch(layout, lookback + (2 if has_ghosts else channel_cells))
    settings = Search(
        window=window,
        early_limits=gammainccinv(len(blocks), _FALSE_EARLY_PATH / np.arange(lookback + 1.0).clip(1) ** 3),
        lone_limit=float(gammainccinv(len(blocks), _FALSE_SECOND_PATH)),
        floor=max(1 / _DYNAMIC_RANGE, _MISMATCH_MARGIN * mismatch),
        usual_spread=_USUAL_SPREAD_M / SPEED_OF_LIGHT_MPS / cell_s,
        expects_one_path=layout.radio.multipath == "none",
    )
    return FirstPathSearch(cell_s, _cells(window), blocks, settings)
