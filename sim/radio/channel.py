"""The random world: fading, lines of sight, NLoS delays, jitter, and errors of position and clock."""

import math

import numpy as np
from scipy.special import ndtr

from scenarios.arrays import Complexes, Floats, Ints, Words
from scenarios.physics import propagation
from scenarios.physics.link_model import LinkModel, MeanLinks
from scenarios.schema import Scenario
from sim import streams
from sim.streams import Process

RECEIVER_CLOCK_S = 1e-6
"""A receiver's clock is off by up to this, anew in each occasion."""


class Channel:
    """Draws by key and time. Results have shape (..., times, keys)."""

    def __init__(self, scenario: Scenario, model: LinkModel | None = None) -> None:
        self.radio, self.fleet, self.positioning = scenario.radio, scenario.fleet, scenario.positioning
        self.model = model or LinkModel(scenario.radio, scenario.ground)
        self.fading = Process.fading(self.radio.doppler_hz)
        self.sight = Process.drift(self.radio.los_correlation_s)
        self.jitter = Process.drift(self.fleet.jitter_correlation_s)
        self.errors = Process.drift(self.fleet.error_correlation_s)
        self.tap_delays_s, self.tap_powers = propagation.delay_profile(self.radio)

    def steady_phase(self, links: Words, occasions: Ints) -> Complexes:
        """The unknown carrier phase of links that do not fade."""
        return np.asarray(
            np.exp(1j * math.tau * streams.uniform(streams.for_purpose(links, "phase"), occasions[:, None]))
        )

    def ground_taps(self, links: Words, times_s: Floats) -> Complexes:
        """Rayleigh taps whose mean powers sum to one, shape (taps, times, links)."""
        return np.array(
            [
                math.sqrt(power) * self.fading.complex_values(streams.for_purpose(links, f"tap {tap}"), times_s)
                for tap, power in enumerate(self.tap_powers)
            ]
        )

    def ground_gain(self, links: Words, times_s: Floats) -> Floats:
        """Fading power at the centre of the carrier."""
        if not self.radio.fading:
            return np.ones((len(times_s), len(links)))
        response = self.ground_taps(links, times_s).sum(axis=0)
        return np.asarray(response.real**2 + response.imag**2, float)

    def sight_level(self, links: Words, times_s: Floats) -> Floats:
        """Uniform on (0, 1) and correlated in time: a link is in LoS while this is under its probability."""
        return np.asarray(ndtr(self.sight.values(streams.for_purpose(links, "sight"), times_s)))

    def air_gain(self, links: MeanLinks, sight_level: Floats) -> Floats:
        """Power gain of air links, in LoS or NLoS as the level decides."""
        return links.gain_at(1.0 * (sight_level < links.los_probability)) if self.radio.fading else links.gain

    def nlos_delay_s(self, links: Words, occasions: Ints) -> Floats:
        """One draw for each ground link and occasion."""
        draws = streams.normal(streams.for_purpose(links, "nlos"), occasions[:, None])
        return math.sqrt(self.radio.nlos_variance_s2) * draws

    def receiver_clock_s(self, users: Words, occasions: Ints) -> Floats:
        """The offset that TDoA is there to remove."""
        return RECEIVER_CLOCK_S * (2 * streams.uniform(streams.for_purpose(users, "clock"), occasions[:, None]) - 1)

    def prior_error_m(self, users: Words, occasions: Ints) -> Floats:
        """Error of the coarse prior, shape (2, occasions, users)."""
        draws = streams.complex_normal(streams.for_purpose(users, "prior"), occasions[:, None])
        return np.asarray(self.positioning.prior_error_m * math.sqrt(2) * np.array([draws.real, draws.imag], float))

    def hover_jitter_m(self, uavs: Words, times_s: Floats) -> Floats:
        """Shape (3, times, UAVs)."""
        return _wander(self.jitter, self.fleet.hover_jitter_m, uavs, "jitter", times_s, axes=3)

    def position_error_m(self, uavs: Words, times_s: Floats) -> Floats:
        """Reported minus true position, shape (3, times, UAVs)."""
        return _wander(self.errors, self.fleet.position_error_m, uavs, "gnss", times_s, axes=3)

    def anchor_clock_s(self, anchors: Words, times_s: Floats, airborne: bool) -> Floats:
        """How late each anchor sends."""
        deviation_s = self.fleet.clock_error_s if airborne else self.radio.station_clock_error_s
        return np.asarray(_wander(self.errors, deviation_s, anchors, "clock", times_s, axes=1)[0])


def _wander(process: Process, deviation: float, keys: Words, purpose: str, times_s: Floats, axes: int) -> Floats:
    if not deviation or not len(keys):
        return np.zeros((axes, len(times_s), len(keys)))
    axis_keys = np.concatenate([streams.for_purpose(keys, f"{purpose} {axis}") for axis in range(axes)])
    return deviation * process.values(axis_keys, times_s).reshape(len(times_s), axes, -1).swapaxes(0, 1)
