"""The maximum-likelihood ToA estimator, with unknown phase, and its own idea of the SNR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Bools, Complexes, Floats, Ints
from scenarios.radio.propagation import SPEED_OF_LIGHT_MPS
from scenarios.schema.settings import Positioning
from scenarios.signal.nb_iot import SUBCARRIER_SPACING_HZ, SUBCARRIERS, detection_threshold
from sim.signal.pattern import Pattern

RADIANS_PER_S = math.tau * SUBCARRIER_SPACING_HZ
_GRID_RAD = math.tau / 48
_MOMENTS = (np.arange(SUBCARRIERS) - 5.5) ** np.arange(3)[:, None]
_MISFIT_RATIO = 4.0
"""A residual this far above the noise floor is no chance: it is interference, unless it is multipath."""


@dataclass(frozen=True)
class Reception:
    """What the receiver reports of each link."""

    delay_s: Floats
    """Arrival relative to the expected one."""
    variance_s2: Floats
    snr: Floats
    heard: Bools


def search_window_s(positioning: Positioning) -> float:
    """How far on each side of the expected arrival to look."""
    wanted_s = positioning.search_window_s + 4 * positioning.prior_error_m / SPEED_OF_LIGHT_MPS
    return min(wanted_s, 0.5 / SUBCARRIER_SPACING_HZ)


class Receiver:
    """Estimates arrivals from the despread sums of each subcarrier and coherent block."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        positioning = patterns[0].positioning
        counts = np.stack([pattern.counts for pattern in patterns], axis=-1)
        per_block = counts.sum(axis=0)
        self._per_cell, self._per_block = (np.where(n > 0, 1 / np.maximum(n, 1), 0.0) for n in (counts, per_block))
        self._expects_one_path = patterns[0].radio.multipath == "none"
        self._elements = per_block.sum(axis=0)
        self._blocks = np.count_nonzero(per_block, axis=0)
        self._degrees = np.count_nonzero(counts, axis=(0, 1)) - self._blocks - 0.5
        self._threshold = detection_threshold(positioning, self._blocks)
        self._psi_s2 = np.array([pattern.psi_s2 for pattern in patterns])
        self._window_rad = search_window_s(positioning) * RADIANS_PER_S
        reach = math.ceil(self._window_rad / _GRID_RAD) + 1
        self._grid_rad = _GRID_RAD * np.arange(-reach, reach + 1)
        self._steering = np.exp(1j * np.outer(self._grid_rad, np.arange(SUBCARRIERS)))

    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        """`sums` has shape (subcarriers, blocks, links); `anchor` picks each link's pattern."""
        angle_rad, peak, energy = np.empty((3, len(anchor)))
        step = max(1, 3000 // sums.shape[1])  # Keeps the work in the cache.
        for start in range(0, len(anchor), step):
            part = slice(start, start + step)
            block = np.ascontiguousarray(sums[..., part])
            angle_rad[part], peak[part] = self._peak(block, self._per_block[:, anchor[part]])
            energy[part] = np.einsum("kbn,kbn->n", _power(block), self._per_cell[..., anchor[part]])
        misfit = (energy - peak) / self._degrees[anchor]
        noise = np.where((misfit > _MISFIT_RATIO * noise_floor) & self._expects_one_path, misfit, noise_floor)
        level, blocks = peak / noise, self._blocks[anchor]
        signal = np.maximum(level - blocks, 0.1)
        snr = signal / self._elements[anchor]
        # Summing blocks by power loses a little at low SNR.
        variance_s2 = self._psi_s2[anchor] / snr * (1 + blocks / signal)
        heard = (level >= self._threshold[anchor]) & (np.abs(angle_rad) <= self._window_rad)
        return Reception(angle_rad / RADIANS_PER_S, variance_s2, snr, heard | (self._threshold[anchor] == 0))

    def _peak(self, sums: Complexes, weight: Floats) -> tuple[Floats, Floats]:
        """Maximise Σ |correlation|² over blocks: a grid, a parabola, then Newton on the logarithm."""
        correlation = (self._steering @ sums.reshape(SUBCARRIERS, -1)).reshape(-1, *weight.shape)
        power = np.einsum("gbn,bn->gn", _power(correlation), weight)
        best = power[1:-1].argmax(axis=0) + 1
        links = np.arange(power.shape[1])
        left, middle, right = (np.log(power[best + side, links] + 1e-300) for side in (-1, 0, 1))
        vertex = 0.5 * (right - left) / np.maximum(2 * middle - left - right, 1e-9)
        angle_rad = self._grid_rad[best] + _GRID_RAD * np.clip(vertex, -1, 1)
        turned = np.empty_like(sums)
        phasor = np.empty(len(angle_rad), complex)
        for _ in range(2):
            phasor.real, phasor.imag = np.cos(angle_rad), np.sin(angle_rad)
            turned[0] = sums[0]
            ramp = phasor.copy()
            for subcarrier in range(1, SUBCARRIERS):
                np.multiply(sums[subcarrier], ramp, out=turned[subcarrier])
                ramp *= phasor
            moments = (_MOMENTS @ turned.reshape(SUBCARRIERS, -1).view(float)).view(complex)
            plain, first, second = moments.reshape(3, *weight.shape)
            weighted = plain.conj() * weight
            peak = (weighted * plain).real.sum(axis=0) + 1e-300
            slope = -2 * (weighted * first).imag.sum(axis=0) / peak
            bend = 2 * ((weighted * second).real - _power(first) * weight).sum(axis=0) / peak + slope**2
            step_rad = np.clip(slope / np.maximum(bend, 1.0), -_GRID_RAD / 2, _GRID_RAD / 2)
            angle_rad = angle_rad + step_rad
        return np.clip(angle_rad, self._grid_rad[0], self._grid_rad[-1]), peak * (1 + slope * step_rad / 2)


def _power(values: Complexes) -> Floats:
    return np.asarray(values.real**2 + values.imag**2)
