"""NB-IoT's receiver finds the maximum-likelihood ToA of one path, and that of LTE and NR the first path. Both state
a variance, and report in the standard's steps.

A compiled search finds the delay that maximises Σ |correlation|² over blocks.

That power is a cosine series in the delay, whose coefficients are the products of subcarriers that lie 0, 1, 2, ...
apart. So the blocks are summed once, and a point of the grid costs one short sum.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Complexes, Floats, Ints, compiled, compiled_step, summing_step
from ilacsim.scenarios.model.ranging.first_path import ARRIVAL, ENERGY, MULTIPATH_VARIANCE, PEAK
from ilacsim.scenarios.model.ranging.search import correlate, first_path_search, search_window_s
from ilacsim.scenarios.model.signal.layout import SignalLayout
from ilacsim.scenarios.schema.settings import SUBCARRIERS_PER_BLOCK as SUBCARRIERS
from ilacsim.sim.signal.pattern import Pattern


class Reception(NamedTuple):
    """A reception is what the receiver reports of each link."""

    delay_s: Floats
    """This is the arrival less the expected one."""
    variance_s2: Floats
    """The noise gives the arrival this variance."""
    snr: Floats
    noise: Floats
    """This is the power of noise and interference, over the noise alone."""
    heard: Bools
    multipath_s2: Floats
    """A wide signal's receiver puts this variance down to the other paths that it saw, or may have missed."""


class Receiver(ABC):
    """A receiver estimates arrivals from the despread sums of each subcarrier and coherent block."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        self.layout = patterns[0].layout
        self._block_elements = np.stack([pattern.block_elements for pattern in patterns], axis=-1)
        self._elements = self._block_elements.sum(axis=0)
        self._blocks = np.count_nonzero(self._block_elements, axis=0)
        self._threshold = self.layout.detection_threshold(self._blocks)
        self._psi_s2 = np.array([pattern.psi_s2 for pattern in patterns])

    @abstractmethod
    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        """Estimate each link's time of arrival.

        Parameters
        ----------
        sums : ndarray of complex, shape (subcarriers, blocks, links)
            The despread sums, timed from the expected arrival.
        noise_floor : ndarray, shape (links,)
            The estimated power of noise and interference, over the noise alone.
        anchor : ndarray of int, shape (links,)
            The index of each link's pattern.

        Returns
        -------
        Reception
            Its arrays have shape (links,).
        """

    def _snr_and_variance_s2(self, energy: Floats, anchor: Ints) -> tuple[Floats, Floats]:
        """Return the SNR and the ToA's variance, from the signal's energy over the noise.

        Summing blocks by power loses a little at low SNR.
        """
        energy = np.maximum(energy, 0.1)
        snr = energy / self._elements[anchor]
        return snr, self._psi_s2[anchor] / snr * (1 + self._blocks[anchor] / energy)

    def _is_heard(self, level: Floats, in_window: Bools, anchor: Ints) -> Bools:
        return ((level >= self._threshold[anchor]) & in_window) | (self._threshold[anchor] == 0)


GRID_RAD = math.tau / 48
_LINKS_AT_ONCE = 64
_REAL, _IMAGINARY = range(2)
_TINY = 1e-300
_ANGLE, _POWER, _FIRST, _SECOND, _PHASOR, _, _RAMP, _ = range(8)
"""These are the rows of Newton's work. A complex number takes two."""


@summing_step
def _add_products(upper: Floats, lower: Floats, weight: Floats, lag: Floats) -> None:
    """Add one subcarrier times the conjugate of another to `lag`. The shapes are (real and imaginary, links)."""
    for link in range(len(weight)):
        real = upper[_REAL, link] * lower[_REAL, link] + upper[_IMAGINARY, link] * lower[_IMAGINARY, link]
        imaginary = upper[_IMAGINARY, link] * lower[_REAL, link] - upper[_REAL, link] * lower[_IMAGINARY, link]
        lag[_REAL, link] += weight[link] * real
        lag[_IMAGINARY, link] += weight[link] * imaginary


@summing_step
def _fill_grid(lags: Floats, steering: Complexes, power: Floats) -> None:
    for point in range(len(steering)):
        row = power[point]
        for link in range(len(row)):
            row[link] = lags[0, _REAL, link]
        for apart in range(1, len(lags)):
            cosine, sine = 2 * steering[point, apart].real, 2 * steering[point, apart].imag
            for link in range(len(row)):
                row[link] += cosine * lags[apart, _REAL, link] - sine * lags[apart, _IMAGINARY, link]


@compiled_step
def _vertex(power: Floats, link: int) -> float:
    """Return where on the grid a parabola peaks, through the logarithms at the best inner point and beside it."""
    best = 1
    for point in range(2, len(power) - 1):
        best = point if power[point, link] > power[best, link] else best
    middle = max(power[best, link], _TINY)
    left = math.log(max(power[best - 1, link], _TINY) / middle + _TINY)
    right = math.log(max(power[best + 1, link], _TINY) / middle + _TINY)
    return best + min(max(0.5 * (right - left) / max(-left - right, 1e-9), -1.0), 1.0)


@summing_step
def _add_lag(lag: Floats, apart: int, work: Floats) -> None:
    """Turn each link's ramp one subcarrier on, and add that term of the series with its first two derivatives."""
    for link in range(_LINKS_AT_ONCE):
        real = work[_RAMP, link] * work[_PHASOR, link] - work[_RAMP + 1, link] * work[_PHASOR + 1, link]
        imaginary = work[_RAMP, link] * work[_PHASOR + 1, link] + work[_RAMP + 1, link] * work[_PHASOR, link]
        work[_RAMP, link], work[_RAMP + 1, link] = real, imaginary
        in_phase = real * lag[_REAL, link] - imaginary * lag[_IMAGINARY, link]
        work[_POWER, link] += in_phase
        work[_FIRST, link] -= apart * (real * lag[_IMAGINARY, link] + imaginary * lag[_REAL, link])
        work[_SECOND, link] -= apart * apart * in_phase


@compiled_step
def _newton_step(lags: Floats, work: Floats) -> None:
    """Move each angle by a Newton step on the logarithm of the power, and store the power there."""
    for link in range(_LINKS_AT_ONCE):
        work[_PHASOR, link], work[_PHASOR + 1, link] = math.cos(work[_ANGLE, link]), math.sin(work[_ANGLE, link])
        work[_RAMP, link], work[_RAMP + 1, link] = 2.0, 0.0
        work[_POWER, link], work[_FIRST, link], work[_SECOND, link] = lags[0, _REAL, link], 0.0, 0.0
    for apart in range(1, len(lags)):
        _add_lag(lags[apart], apart, work)
    for link in range(_LINKS_AT_ONCE):
        power = max(work[_POWER, link], _TINY)
        slope = work[_FIRST, link] / power
        bend = max(slope * slope - work[_SECOND, link] / power, 1.0)
        step_rad = min(max(slope / bend, -GRID_RAD / 2), GRID_RAD / 2)
        work[_ANGLE, link] += step_rad
        work[_POWER, link] = power * (1 + slope * step_rad / 2)


@compiled
def find_peaks(
    sums: Complexes, anchor: Ints, per_block: Floats, per_cell: Floats, steering: Complexes, found: Floats
) -> None:
    """Fill `found`, shape (3, links), with each link's angle, its peak and its whole energy.

    `sums` has shape (subcarriers, blocks, links), and the weights have each anchor's last. `steering` has shape
    (grid, subcarriers), on a grid that is centred on 0.
    """
    subcarriers, blocks, links = sums.shape
    values, lags = np.zeros((subcarriers, 2, _LINKS_AT_ONCE)), np.empty((subcarriers, 2, _LINKS_AT_ONCE))
    weight, power = np.zeros(_LINKS_AT_ONCE), np.empty((len(steering), _LINKS_AT_ONCE))
    work, reach = np.zeros((8, _LINKS_AT_ONCE)), len(steering) // 2
    for start in range(0, links, _LINKS_AT_ONCE):
        count = min(_LINKS_AT_ONCE, links - start)
        lags.fill(0.0)
        for block in range(blocks):
            for link in range(count):
                weight[link] = per_block[block, anchor[start + link]]
            for upper in range(subcarriers):
                for link in range(count):
                    value, own = sums[upper, block, start + link], anchor[start + link]
                    values[upper, _REAL, link], values[upper, _IMAGINARY, link] = value.real, value.imag
                    found[2, start + link] += (value.real**2 + value.imag**2) * per_cell[upper, block, own]
                for lower in range(upper + 1):
                    _add_products(values[upper], values[lower], weight, lags[upper - lower])
        _fill_grid(lags, steering, power)
        for link in range(count):
            work[_ANGLE, link] = GRID_RAD * (_vertex(power, link) - reach)
        _newton_step(lags, work)
        _newton_step(lags, work)
        for link in range(count):
            found[0, start + link] = min(max(work[_ANGLE, link], -GRID_RAD * reach), GRID_RAD * reach)
            found[1, start + link] = work[_POWER, link]


_MISFIT_RATIO = 4.0
"""A residual this far above the noise floor is no chance: it is interference, unless it is multipath."""


class PeakReceiver(Receiver):
    """This receiver finds the correlation's peak, of which 180 kHz has only one however many paths there are."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        super().__init__(patterns)
        counts = np.stack([pattern.counts for pattern in patterns], axis=-1)
        self._per_cell, self._per_block = (
            np.where(n > 0, 1 / np.maximum(n, 1), 0.0) for n in (counts, self._block_elements)
        )
        self._expects_one_path = self.layout.radio.multipath == "none"
        self._degrees = np.count_nonzero(counts, axis=(0, 1)) - self._blocks - 0.5
        self._radians_per_s = math.tau * self.layout.spacing_hz
        self._window_rad = search_window_s(self.layout) * self._radians_per_s
        reach = math.ceil(self._window_rad / GRID_RAD) + 1
        self._steering = np.exp(1j * GRID_RAD * np.outer(np.arange(-reach, reach + 1), np.arange(SUBCARRIERS)))

    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        angle_rad, peak, energy = found = np.zeros((3, len(anchor)))
        sums, anchor = np.ascontiguousarray(sums, complex), np.ascontiguousarray(anchor, np.int64)
        find_peaks(sums, anchor, self._per_block, self._per_cell, self._steering, found)
        misfit = (energy - peak) / self._degrees[anchor]
        noise = np.where((misfit > _MISFIT_RATIO * noise_floor) & self._expects_one_path, misfit, noise_floor)
        level = peak / noise
        snr, variance_s2 = self._snr_and_variance_s2(level - self._blocks[anchor], anchor)
        heard = self._is_heard(level, np.abs(angle_rad) <= self._window_rad, anchor)
        return Reception(angle_rad / self._radians_per_s, variance_s2, snr, noise, heard, np.zeros(len(anchor)))


class FirstPathReceiver(Receiver):
    """This receiver takes the sums to the delay domain, and searches there for the first path."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        super().__init__(patterns)
        self.search = first_path_search(self.layout)

    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        blocks = self.search.blocks
        sums = sums[:, blocks] / np.sqrt(self._block_elements[blocks][:, anchor])
        correlation = correlate(sums, self.search.cells).swapaxes(0, 1)
        rows = self.search.empty_correlations(len(anchor))
        rows[:, 0::2], rows[:, 1::2] = correlation.real, correlation.imag
        found = self.search.find(rows, noise_floor)
        lone = np.flatnonzero(found[:, MULTIPATH_VARIANCE] == 0)
        found[lone, ARRIVAL] = _highest_point(sums[..., lone], found[lone, ARRIVAL])
        return self.report(found, np.full(len(anchor), self.search.cell_s), noise_floor, anchor)

    def report(self, found: Floats, cell_s: Floats, noise: Floats, anchor: Ints) -> Reception:
        """Turn what the search found of each link into a reception."""
        snr, variance_s2 = self._snr_and_variance_s2(found[:, ENERGY], anchor)
        heard = self._is_heard(found[:, PEAK], found[:, ARRIVAL] <= self.search.settings.window, anchor)
        multipath_s2 = found[:, MULTIPATH_VARIANCE] * cell_s**2
        return Reception(found[:, ARRIVAL] * cell_s, variance_s2, snr, noise, heard, multipath_s2)


def _highest_point(sums: Complexes, position: Floats) -> Floats:
    """Take newton's steps on the exact correlation, as the search takes a pulse for a sinc, which it nearly is."""
    radians = math.tau * (np.arange(len(sums)) / len(sums) - 0.5)
    for _ in range(2):
        turned = sums * np.exp(1j * np.outer(radians, position))[:, None]
        plain, first, second = np.tensordot(radians ** np.arange(3)[:, None], turned, 1)
        slope = -(plain.conj() * first).imag.sum(axis=0)
        bend = ((plain.conj() * second).real - np.abs(first) ** 2).sum(axis=0)
        position = position + np.clip(slope / np.maximum(bend, 1e-30), -0.1, 0.1)
    return position


BASIC_TIME_S = 1 / 30.72e6
_FINE_RANGE, _COARSE_STEP, _LAST_CODE = 4096, 5, 12711
_FIRST_POSITIVE = 6356
_TC_PER_TS, _NR_RANGE_TC = 64, 985_024


def report_code(rstd_s: Floats) -> Ints:
    """Return the code that a receiver reports for each time difference."""
    size = np.abs(rstd_s) / BASIC_TIME_S
    steps = np.where(size <= _FINE_RANGE, np.ceil(size), _FINE_RANGE + np.ceil((size - _FINE_RANGE) / _COARSE_STEP))
    return np.clip(np.where(rstd_s >= 0, _FIRST_POSITIVE - 1 + steps, _FIRST_POSITIVE - steps), 0, _LAST_CODE).astype(
        int
    )


def decode(code: Ints) -> tuple[Floats, Floats]:
    """Return the middle and the width of a code's interval; the two open-ended codes give NaN."""
    steps = np.abs(code - _FIRST_POSITIVE + 0.5)
    coarse = steps > _FINE_RANGE
    size = np.where(coarse, _FINE_RANGE + _COARSE_STEP * (steps - _FINE_RANGE), steps)
    middle = np.where((code == 0) | (code == _LAST_CODE), np.nan, np.where(code >= _FIRST_POSITIVE, size, -size))
    return middle * BASIC_TIME_S, np.where(coarse, _COARSE_STEP, 1) * BASIC_TIME_S


def reported(layout: SignalLayout, rstd_s: Floats) -> tuple[Floats, Floats]:
    """Quantise reference signal time differences (RSTDs) as a receiver reports them.

    Parameters
    ----------
    layout : SignalLayout
        It gives the technology and the step of the reports.
    rstd_s : ndarray
        The measured differences, in seconds.

    Returns
    -------
    middle_s, width_s : ndarray
        The middle and the width of each reported interval. The middle is NaN beyond the range of reports.

    References
    ----------
    3GPP TS 36.133, 9.1.10.3 and 9.1.10.4; TS 38.133, 10.1.23.3.
    """
    step_s = layout.positioning.rstd_step_tc / _TC_PER_TS * BASIC_TIME_S
    if layout.radio.technology == "nr":
        width_s = np.full(rstd_s.shape, step_s)
        in_range = np.abs(rstd_s) < _NR_RANGE_TC / _TC_PER_TS * BASIC_TIME_S
    else:
        middle_s, width_s = decode(report_code(rstd_s))
        if step_s == BASIC_TIME_S:
            return middle_s, width_s
        width_s, in_range = np.where(width_s > BASIC_TIME_S, BASIC_TIME_S, step_s), np.isfinite(middle_s)
    return np.where(in_range, (np.floor(rstd_s / width_s) + 0.5) * width_s, np.nan), width_s
