"""The random world: fading, lines of sight, NLoS delays, jitter, and errors of position and clock."""

import math

import numpy as np
from scipy.special import ndtr

from scenarios.arrays import Bools, Complexes, Floats, Ints, Words
from scenarios.radio import propagation
from scenarios.radio.fading import air_fading
from scenarios.radio.link_model import LinkModel, MeanLinks
from scenarios.schema.scenario import Scenario
from sim import streams
from sim.radio.large_scale import LocalLinks, local_links, own_field
from sim.streams import Process

RECEIVER_CLOCK_S = 1e-6
"""A receiver's clock is off by up to this, anew in each occasion."""
RSRP_ERROR_DB = 1.0
_PRIOR_SPAN_M = 50.0
"""Our choice: a coarse position comes from signal strengths, and so changes as their shadowing does."""


class Channel:
    """Draws by key and time. Results have shape (..., times, keys)."""

    def __init__(self, scenario: Scenario, model: LinkModel | None = None) -> None:
        self.radio, self.fleet, self.positioning = scenario.radio, scenario.fleet, scenario.positioning
        self.signal = scenario.signal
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

    def rayleigh_taps(self, links: Words, times_s: Floats) -> Complexes:
        """Rayleigh taps whose mean powers sum to one, shape (taps, times, links)."""
        keys = np.concatenate([streams.for_purpose(links, f"tap {tap}") for tap in range(len(self.tap_powers))])
        taps = self.fading.complex_values(keys, times_s).reshape(len(times_s), len(self.tap_powers), len(links))
        return np.multiply(taps.swapaxes(0, 1), np.sqrt(self.tap_powers).astype(np.float32)[:, None, None], order="C")

    def ground_gain(self, links: Words, times_s: Floats) -> Floats:
        """Fading power at the centre of the carrier."""
        if not self.radio.fading:
            return np.ones((len(times_s), len(links)))
        response = self.rayleigh_taps(links, times_s).sum(axis=0)
        return np.asarray(response.real**2 + response.imag**2, float)

    def sight_level(self, links: Words, times_s: Floats) -> Floats:
        """Uniform on (0, 1) and correlated in time: a link is in LoS while this is under its probability."""
        return np.asarray(ndtr(self.sight.values(streams.for_purpose(links, "sight"), times_s)))

    def local_ground(self, user_m: Floats, station_m: Floats, masts: Words) -> tuple[MeanLinks, LocalLinks]:
        """Ground links of shape (occasions, ...): as the model has them, and as their places make them."""
        mean = self.model.ground(user_m, station_m)
        if self.model.macro_cell:
            return mean, local_links(self.model.macro_cell, mean, masts, user_m - station_m)
        return mean, LocalLinks(mean.gain, np.ones((), bool), np.zeros(()))

    def local_air(self, links: MeanLinks, sight_level: Floats) -> LocalLinks:
        """Air links, in LoS or NLoS as the level decides."""
        in_sight = sight_level < links.los_probability
        return LocalLinks(links.gain_at(1.0 * in_sight) if self.radio.fading else links.gain, in_sight, np.zeros(()))

    def with_direct_path(self, scatter: Complexes, has_direct_path: Bools) -> Complexes:
        """Rayleigh taps, shape (taps, ...), made Rician where there is a direct path. It comes with the first."""
        scattered_share = np.where(has_direct_path, air_fading(self.radio, True).scattered_share, 1).astype(np.float32)
        taps = scatter * np.sqrt(scattered_share)
        taps[0] += np.sqrt(1 - scattered_share)
        return np.asarray(taps)

    def air_fade(self, links: Words, times_s: Floats, has_direct_path: Bools) -> Floats | float:
        """Fading power of air links at the centre of the carrier."""
        if self.radio.rician_k_db is None:
            return 1.0
        response = self.with_direct_path(self.rayleigh_taps(links, times_s), has_direct_path).sum(axis=0)
        return np.asarray(response.real**2 + response.imag**2, float)

    def running_mean_error(self, links: Words, occasions: Ints) -> Floats:
        """The factor by which a receiver's idea of a link's mean power, as its RSRP, is off."""
        return np.asarray(
            10 ** (RSRP_ERROR_DB / 10 * streams.normal(streams.for_purpose(links, "rsrp"), occasions[:, None]))
        )

    def nlos_delay_s(self, links: Words, occasions: Ints) -> Floats:
        """The paper's: one draw for each ground link and occasion. TR 38.901's late first path takes its place."""
        if self.model.macro_cell:
            return np.zeros(())
        draws = streams.normal(streams.for_purpose(links, "nlos"), occasions[:, None])
        return math.sqrt(self.radio.nlos_variance_s2) * draws

    def receiver_clock_s(self, users: Words, occasions: Ints) -> Floats:
        """The offset that TDoA is there to remove."""
        return RECEIVER_CLOCK_S * (2 * streams.uniform(streams.for_purpose(users, "clock"), occasions[:, None]) - 1)

    def prior_error_m(self, users: Words, occasions: Ints, user_m: Floats) -> Floats:
        """Error of the coarse prior, shape (2, occasions, users). It belongs to a user and their place."""
        keys = streams.for_purpose(users, "prior")
        if self.positioning.prior_lasts:
            draws = own_field(keys, _PRIOR_SPAN_M, user_m)
        else:
            draws = streams.complex_normal(keys, occasions[:, None])
        return np.asarray(self.positioning.prior_error_m * math.sqrt(2) * np.array([draws.real, draws.imag], float))

    def hover_jitter_m(self, uavs: Words, times_s: Floats) -> Floats:
        """How far each hovering UAV is from its post, shape (3, times, UAVs)."""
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
