"""NB-IoT's receiver: the maximum-likelihood ToA of one path with unknown phase, and its own idea of the SNR."""

import math
from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints
from scenarios.ranging.search import search_window_s
from scenarios.schema.bands import SUBCARRIERS_PER_BLOCK as SUBCARRIERS
from sim.signal.pattern import Pattern
from sim.signal.receiver import Receiver, Reception

_GRID_RAD = math.tau / 48
_MOMENTS = (np.arange(SUBCARRIERS) - 5.5) ** np.arange(3)[:, None]
_MISFIT_RATIO = 4.0
"""A residual this far above the noise floor is no chance: it is interference, unless it is multipath."""


class PeakReceiver(Receiver):
    """180 kHz has one peak, however many paths there are."""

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
        reach = math.ceil(self._window_rad / _GRID_RAD) + 1
        self._grid_rad = _GRID_RAD * np.arange(-reach, reach + 1)
        self._steering = np.exp(1j * np.outer(self._grid_rad, np.arange(SUBCARRIERS)))

    def estimate(self, sums: Complexes, noise_floor: Floats, anchor: Ints) -> Reception:
        angle_rad, peak, energy = np.empty((3, len(anchor)))
        step = max(1, 3000 // sums.shape[1])  # Keeps the work in the cache.
        for start in range(0, len(anchor), step):
            part = slice(start, start + step)
            block = np.ascontiguousarray(sums[..., part])
            angle_rad[part], peak[part] = self._peak(block, self._per_block[:, anchor[part]])
            energy[part] = np.einsum("kbn,kbn->n", _power(block), self._per_cell[..., anchor[part]])
        misfit = (energy - peak) / self._degrees[anchor]
        noise = np.where((misfit > _MISFIT_RATIO * noise_floor) & self._expects_one_path, misfit, noise_floor)
        level = peak / noise
        snr, variance_s2 = self._snr_and_variance_s2(level - self._blocks[anchor], anchor)
        heard = self._is_heard(level, np.abs(angle_rad) <= self._window_rad, anchor)
        return Reception(angle_rad / self._radians_per_s, variance_s2, snr, noise, heard, np.zeros(len(anchor)))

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
