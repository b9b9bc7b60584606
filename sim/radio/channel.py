"""This module draws fading, lines of sight, shadowing, walls, NLoS delays, jitter, and errors of position and clock.

In the field, a link's LoS state, shadowing and late path are random fields. So each lasts while both ends stand still,
and is shared by users who stand together.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ilacsim.scenarios.arrays import Bools, Complexes, Floats, Ints, Words
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.expectation import RSRP_ERROR_DB
from ilacsim.scenarios.model.radio.link_model import LinkModel, MeanLinks
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS, air_fading
from ilacsim.scenarios.model.radio.tr38901 import DELAY_SPAN_M, LOS_SHADOWING_SPAN_M, LatePath, MacroCell, indoor_codes
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.sim import streams
from ilacsim.sim.streams import GaussianProcess, ProcessMixture, sum_link_waves, sum_waves

_WAVES = 64
_UAV_SPAN_M = 18.0
"""AERPAW's residuals correlate 0.5, 0.2 and 0.1 over 10, 30 and 60 m of a UAV's path."""
_OWN_WAVES = np.array([0.7, 1.9, 1.1, 1.5, 0.4]) * np.exp(1j * math.tau * np.arange(5) / 5)
"""These are the wave vectors of a user's own field, as east plus i north, in radians for each span."""


class LocalLinks(NamedTuple):
    """These are links as they are where their users stand, before any fade."""

    gain: Floats
    in_sight: Bools
    late_s: Floats


@lru_cache(maxsize=20_000)
def _waves(mast: int, purpose: str, span_m: float) -> Floats:
    """Return each wave's radians a metre to the east and to the north, and its phase; shape (3, waves)."""
    key, number = np.array([mast], np.uint64), np.arange(_WAVES)
    stratum, heading, phase = (
        streams.uniform(streams.for_purpose(key, f"{purpose} {part}"), number) for part in range(3)
    )
    per_m = np.sqrt((1 - (number + 0.999 * stratum) / _WAVES) ** -2 - 1) / span_m
    return np.array(
        [per_m * np.cos(math.tau * heading), per_m * np.sin(math.tau * heading), math.tau * phase], np.float32
    )


def mast_field(masts: Words, purpose: str, span_m: float, offset_m: Floats) -> Floats:
    """Draw a random field round each mast, with the correlation exp(−distance / span).

    It is a sum of plane waves, whose lengths are drawn from that correlation's spectrum.

    Parameters
    ----------
    masts : ndarray of uint64, shape (links,)
        The key of each link's mast.
    purpose : str
        Fields of different purposes are independent.
    span_m : float
        The distance over which the correlation falls to 1/e, in metres.
    offset_m : ndarray, shape (2, links)
        East and north of each user from the mast, in metres.

    Returns
    -------
    ndarray, shape (links,)
        Standard normal values.
    """
    if not len(masts):
        return np.zeros(0)
    keys, mast = np.unique(masts, return_inverse=True)
    waves = np.array([_waves(key, purpose, span_m) for key in keys.tolist()])
    values = np.empty(len(masts))
    sum_waves(waves, mast, np.ascontiguousarray(offset_m, float), values)
    return values * math.sqrt(2 / _WAVES)


@lru_cache(maxsize=8)
def _air_waves(seed: int, purpose: str) -> Floats:
    """Return each wave's turns a metre along the user's two axes and the UAV's three, and its phase, shape (6, waves).

    The spectrum of exp(−distance / span) is a Cauchy distribution: a normal vector over a normal number.
    """
    keys = streams.entity_keys(seed, f"air {purpose}", map(str, range(_WAVES)))
    draws = streams.normal(keys, np.arange(7)[:, None])
    of_the_user, of_the_uav = draws[:2] / draws[5] / LOS_SHADOWING_SPAN_M, draws[2:5] / draws[6] / _UAV_SPAN_M
    return np.concatenate([of_the_user / math.tau, of_the_uav / math.tau, streams.uniform(keys, 7)[None]])


def air_field(seed: int, purpose: str, user_m: Floats, uav_m: Floats) -> Floats:
    """Draw standard normal values for air links, whose ends have shape (3, links).

    They belong to the two positions and not to the UAV, so a relief finds the same shadows.
    """
    sums = np.empty(user_m.shape[1])
    sum_link_waves(_air_waves(seed, purpose), np.ascontiguousarray(np.concatenate([user_m[:2], uav_m])), sums)
    return sums * math.sqrt(2 / _WAVES)


def _has_moved(ends_m: Floats) -> Bools:
    """Return the first occasion's links, and those that differ from them."""
    moved: Bools = (ends_m != ends_m[:, :1]).any(axis=0)
    moved[:1] = True
    return moved


def own_field(users: Words, span_m: float, user_m: Floats) -> Complexes:
    """Draw circular Gaussians of unit power that change smoothly as each user moves; shape (occasions, users).

    Each user has a field of their own, so a few waves with Gaussian amplitudes do.
    """
    east_m, north_m = user_m[:2, :1] if (user_m == user_m[:, :1]).all() else user_m[:2]
    phase = (np.multiply.outer(_OWN_WAVES.real, east_m) + np.multiply.outer(_OWN_WAVES.imag, north_m)) / span_m
    amplitudes = streams.complex_normal_runs(users, 0, len(_OWN_WAVES))[:, None] / math.sqrt(len(_OWN_WAVES))
    return np.broadcast_to((amplitudes * np.exp(1j * phase)).sum(axis=0), user_m.shape[1:])


def _fields(cell: MacroCell, masts: Words, offset_m: Floats, los_probability: Floats) -> Floats:
    """Draw three rows for a flat list of links: 1 in LoS, and standard normal values of shadowing and lateness."""
    in_sight = ndtr(mast_field(masts, "sight", cell.sight_span_m, offset_m)) < los_probability
    values = np.zeros((3, len(masts)))
    values[0] = in_sight
    for row, chosen, purpose, span_m in (
        (1, in_sight, "shadow in sight", LOS_SHADOWING_SPAN_M),
        (1, ~in_sight, "shadow", cell.nlos_shadowing_span_m),
        (2, ~in_sight, "late", DELAY_SPAN_M),
    ):
        values[row, chosen] = mast_field(masts[chosen], purpose, span_m, offset_m[:, chosen])
    return values


def local_links(cell: MacroCell, mean: MeanLinks, masts: Words, offset_m: Floats) -> LocalLinks:
    """Draw ground links of shape (occasions, ...), where `offset_m` is user less mast. One at rest is drawn once."""
    shape = mean.path_gain.shape
    masts, los_probability = np.broadcast_to(masts, shape), np.broadcast_to(mean.los_probability, shape)
    offset_m = np.broadcast_to(offset_m[:2], (2, *shape))
    moved = _has_moved(offset_m)
    values = np.empty((3, *shape))
    values[:, moved] = _fields(cell, masts[moved], offset_m[:, moved], los_probability[moved])
    sight, shadowing, late = np.where(moved, values, values[:, :1])
    shadowing_db = shadowing * np.where(sight, mean.los_shadowing_db, mean.nlos_shadowing_db)
    late_s = (1 - sight) * mean.late.drawn_m(late) / SPEED_OF_LIGHT_MPS
    return LocalLinks(mean.gain_at(sight) * 10 ** (shadowing_db / 10), sight > 0, late_s)


RECEIVER_CLOCK_S = 1e-6
"""A receiver's clock is off by up to this, anew in each occasion."""
_PRIOR_SPAN_M = 50.0
"""This span is our choice: a coarse position comes from signal strengths, and so changes as their shadowing does."""


class Channel:
    """A channel draws the random world by key and time. Results have shape (..., times, keys)."""

    def __init__(self, scenario: Scenario, model: LinkModel | None = None) -> None:
        self.radio, self.fleet, self.positioning = scenario.radio, scenario.fleet, scenario.positioning
        self.signal = scenario.signal
        self.model = model or LinkModel(scenario.radio, scenario.ground)
        self.fading = GaussianProcess.fading(self.radio.doppler_hz)
        self.sight = GaussianProcess.drift(self.radio.los_correlation_s)
        self.jitter = GaussianProcess.drift(self.fleet.jitter_correlation_s)
        self.errors = GaussianProcess.drift(self.fleet.error_correlation_s)
        lasting = GaussianProcess.drift(self.radio.lasting_s)
        self.station_clocks = ProcessMixture(self.errors, lasting, self.radio.lasting_clock_share)
        self.echoes = ProcessMixture(self.fading, lasting, self.radio.multipath_that_lasts)
        """The positioning signal's echoes follow this process at a user who stands."""
        self.tap_delays_s, self.tap_powers = propagation.delay_profile(self.radio)
        self._seed = scenario.seed
        self.user_keys = streams.entity_keys(scenario.seed, "user", [user.id for user in scenario.users])
        self.wall_gain = self._wall_gains(scenario)
        """Walls leave this share of the power on each of the scenario's users' links."""
        self.station_m = self._true_stations_m(scenario)
        """This is where the stations really stand."""

    def _wall_gains(self, scenario: Scenario) -> Floats:
        keys = streams.entity_keys(scenario.seed, "wall", [user.id for user in scenario.users])
        depth_share = np.minimum(streams.uniform(keys, 0), streams.uniform(keys, 1))
        walls, mapped = self.model.walls, self.model.walls_at(scenario.ground.lifted_m(positions_m(scenario.users)), 0)
        loss_db = walls.loss_db(np.maximum(indoor_codes(scenario.users), mapped), depth_share, streams.normal(keys, 2))
        return 10 ** ((walls.mean_db[mapped] - loss_db) / 10)  # The model's links have a mapped building's mean loss.

    @staticmethod
    def _true_stations_m(scenario: Scenario) -> Floats:
        keys = streams.entity_keys(scenario.seed, "survey", [station.id for station in scenario.stations])
        station_m, error_m = positions_m(scenario.stations), [station.position_error_m for station in scenario.stations]
        station_m[:2] += error_m * streams.normal(keys, np.arange(2)[:, None])
        return scenario.ground.lifted_m(station_m)

    def steady_phase(self, links: Words, occasions: Ints) -> Complexes:
        """Draw the unknown carrier phase of links that do not fade."""
        return np.exp(1j * math.tau * streams.uniform(streams.for_purpose(links, "phase"), occasions[:, None]))

    def rayleigh_taps(self, links: Words, times_s: Floats, process: GaussianProcess | None = None) -> Complexes:
        """Draw Rayleigh taps whose mean powers sum to one. They follow the fading process unless another is given.

        Parameters
        ----------
        links : ndarray of uint64, shape (links,)
            The key of each link's random stream.
        times_s : ndarray, shape (times,)
            The times at which the taps are read, in seconds.
        process : GaussianProcess, optional
            How the taps change in time.

        Returns
        -------
        ndarray of complex, shape (taps, times, links)
            The taps' amplitudes.
        """
        keys = np.concatenate([streams.for_purpose(links, f"tap {tap}") for tap in range(len(self.tap_powers))])
        taps = (process or self.fading).complex_values(keys, times_s)
        taps = taps.reshape(len(times_s), len(self.tap_powers), len(links))
        return np.multiply(taps.swapaxes(0, 1), np.sqrt(self.tap_powers).astype(taps.dtype)[:, None, None], order="C")

    def with_lasting_echoes(self, taps: Complexes, links: Words, times_s: Floats, stands: Bools) -> Complexes:
        """Make a part of the taps, of shape (taps, instants, times, links), last where a user stands; in place."""
        if not self.echoes.share:
            return taps
        share = np.float32(self.echoes.share) * stands
        lasting = self.rayleigh_taps(streams.for_purpose(links, "slow"), times_s, self.echoes.slow)
        lasting *= np.sqrt(share).astype(np.complex64)  # With real factors, numpy would convert them for every tap.
        taps *= np.sqrt(1 - share).astype(np.complex64)
        taps += lasting[:, None]
        return taps

    def ground_gain(self, links: Words, times_s: Floats) -> Floats:
        """Draw the fading power of ground links at the centre of the carrier."""
        if not self.radio.fading:
            return np.ones((len(times_s), len(links)))
        response = self.rayleigh_taps(links, times_s).sum(axis=0)
        return np.asarray(response.real**2 + response.imag**2, float)

    def sight_level(self, links: Words, times_s: Floats) -> Floats:
        """Draw levels that are uniform on (0, 1) and correlated in time.

        A link is in LoS while its level is under its probability.
        """
        return ndtr(self.sight.values(streams.for_purpose(links, "sight"), times_s))

    def local_ground(
        self, user_m: Floats, station_m: Floats, masts: Words, wall_gain: Floats | float = 1.0
    ) -> tuple[MeanLinks, LocalLinks]:
        """Return ground links of shape (occasions, ...), as the model has them and with their large-scale draws."""
        mean = self.model.ground(user_m, station_m)
        local = LocalLinks(mean.gain, np.ones((), bool), np.zeros(()))
        if self.model.macro_cell:
            local = local_links(self.model.macro_cell, mean, masts, user_m - station_m)
        return mean, local._replace(gain=local.gain * wall_gain)

    def shadowed_air(self, user_m: Floats, uav_m: Floats, post_m: Floats, wall_gain: Floats | float) -> MeanLinks:
        """Return air links, whose ends broadcast to (3, occasions, ...), with all that belongs to their place drawn.

        The shadowing and the walls are then in the gain. A line of sight that lasts has the probability 0 or 1, and
        the late path has no spread. A hovering UAV keeps the draws of its post, and links at rest are drawn once.
        """
        links, is_mapped = replace(self.model.air(user_m, uav_m), wall_db=0.0), self.model.terrain.has_buildings
        shadowing: Floats | float = 0.0
        if links.los_is_static or self.radio.air_shadowing_db:
            ends_m = np.concatenate(np.broadcast_arrays(user_m, post_m))
            moved = _has_moved(ends_m)
            values = np.zeros((3, *moved.shape))
            values[:, moved] = self._air_fields(ends_m[:3, moved], ends_m[3:, moved], links.los_is_static)
            shadowing, sight, late = np.where(moved, values, values[:, :1])
            if links.los_is_static:
                sight = np.asarray(links.los_probability) if is_mapped else sight
                links = replace(links.given(sight > 0), late=LatePath((1 - sight) * links.late.drawn_m(late)))
        factor = 10 ** (links.common_shadowing_db * shadowing / 10)
        if is_mapped:  # However wide its spread, a blocked link is no stronger than it would be in sight.
            factor = np.where(links.terrain.blocked, np.minimum(factor, links.terrain.loss), factor)
        return replace(
            links, path_gain=links.path_gain * wall_gain * factor, los_shadowing_db=0.0, nlos_shadowing_db=0.0
        )

    def _air_fields(self, user_m: Floats, post_m: Floats, los_is_static: bool) -> Floats:
        """Draw three rows for a flat list of links: a normal value of shadowing, 1 in LoS, and one of lateness."""
        values = np.zeros((3, user_m.shape[1]))
        values[0] = air_field(self._seed, "shadowing", user_m, post_m)
        if los_is_static:
            level = ndtr(air_field(self._seed, "sight", user_m, post_m))
            values[1] = in_sight = level < self.model.air(user_m, post_m).los_probability
            values[2, ~in_sight] = air_field(self._seed, "late", user_m[:, ~in_sight], post_m[:, ~in_sight])
        return values

    def local_air(self, links: MeanLinks, keys: Words, times_s: Floats) -> LocalLinks:
        """Return the links of `shadowed_air` at some times. The paper's line of sight comes and goes."""
        level = 0.5 if links.los_is_static else self.sight_level(keys, times_s)
        in_sight = np.asarray(level < links.los_probability)
        gain = links.gain_at(1.0 * in_sight) if self.radio.fading else links.gain
        return LocalLinks(gain, in_sight, np.asarray(links.late.median_m / SPEED_OF_LIGHT_MPS))

    def with_direct_path(self, scatter: Complexes, has_direct_path: Bools) -> Complexes:
        """Make Rayleigh taps, shape (taps, ...), Rician where there is a direct path. It comes with the first tap."""
        scattered_share = np.where(has_direct_path, air_fading(self.radio, True).scattered_share, 1).astype(np.float32)
        taps = scatter * np.sqrt(scattered_share)
        taps[0] += np.sqrt(1 - scattered_share)
        return np.asarray(taps)

    def air_fade(self, links: Words, times_s: Floats, has_direct_path: Bools) -> Floats | float:
        """Draw the fading power of air links at the centre of the carrier."""
        if self.radio.rician_k_db is None:
            return 1.0
        response = self.with_direct_path(self.rayleigh_taps(links, times_s), has_direct_path).sum(axis=0)
        return np.asarray(response.real**2 + response.imag**2, float)

    def running_mean_error(self, links: Words, occasions: Ints) -> Floats:
        """Draw the factor by which a receiver's estimate of a link's mean power, its RSRP, is off."""
        return 10 ** (RSRP_ERROR_DB / 10 * streams.normal(streams.for_purpose(links, "rsrp"), occasions[:, None]))

    def nlos_delay_s(self, links: Words, occasions: Ints) -> Floats:
        """Draw the paper's NLoS delay for each ground link and occasion.

        It is 0 where TR 38.901's late path applies.
        """
        if self.model.macro_cell:
            return np.zeros(())
        draws = streams.normal(streams.for_purpose(links, "nlos"), occasions[:, None])
        return math.sqrt(self.radio.nlos_variance_s2) * draws

    def receiver_clock_s(self, users: Words, occasions: Ints) -> Floats:
        """Draw the offset of each receiver's clock, which TDoA is there to remove."""
        return RECEIVER_CLOCK_S * (2 * streams.uniform(streams.for_purpose(users, "clock"), occasions[:, None]) - 1)

    def prior_error_m(self, users: Words, user_m: Floats) -> Floats:
        """Draw the coarse prior's error, shape (2, occasions, users). It belongs to a user and their position."""
        draws = own_field(streams.for_purpose(users, "prior"), _PRIOR_SPAN_M, user_m)
        return self.positioning.prior_error_m * math.sqrt(2) * np.array([draws.real, draws.imag], float)

    def hover_jitter_m(self, uavs: Words, times_s: Floats) -> Floats:
        """Draw how far each hovering UAV is from its post, shape (3, times, UAVs)."""
        return _wander(self.jitter, self.fleet.hover_jitter_m, uavs, "jitter", times_s, axes=3)

    def position_error_m(self, uavs: Words, times_s: Floats) -> Floats:
        """Draw each UAV's reported less its true position, shape (3, times, UAVs)."""
        return _wander(self.errors, self.fleet.position_error_m, uavs, "gnss", times_s, axes=3)

    def anchor_clock_s(self, anchors: Words, times_s: Floats, airborne: bool) -> Floats:
        """Draw how late each anchor sends."""
        deviation_s = self.fleet.clock_error_s if airborne else self.radio.station_clock_error_s
        process = self.errors if airborne else self.station_clocks
        late_s: Floats = _wander(process, deviation_s, anchors, "clock", times_s, axes=1)[0]
        if self.radio.station_clock_offset_s and not airborne:
            late_s += self.radio.station_clock_offset_s * streams.normal(streams.for_purpose(anchors, "offset"), 0)
        return late_s


def _wander(
    process: GaussianProcess | ProcessMixture, deviation: float, keys: Words, purpose: str, times_s: Floats, axes: int
) -> Floats:
    if not deviation or not len(keys):
        return np.zeros((axes, len(times_s), len(keys)))
    axis_keys = np.concatenate([streams.for_purpose(keys, f"{purpose} {axis}") for axis in range(axes)])
    return deviation * process.values(axis_keys, times_s).reshape(len(times_s), axes, -1).swapaxes(0, 1)
