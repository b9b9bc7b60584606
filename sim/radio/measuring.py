"""From the truth, through the channel and the receiver, to ToAs and what an estimator is told of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.arrays import Bools, Complexes, Floats, Ints, Words
from scenarios.physics import propagation
from scenarios.physics.link_model import MeanLinks
from scenarios.physics.propagation import SPEED_OF_LIGHT_MPS, distance_m
from scenarios.schema import Scenario
from sim.positioning.given import EstimatorInput
from sim.radio.channel import Channel
from sim.radio.scene import Scene
from sim.signal import rstd, samples, statistical, subframes
from sim.signal.arrivals import Arrivals
from sim.signal.pattern import SAMPLE_RATE_HZ, Pattern, block_count
from sim.signal.receiver import Receiver

FIDELITIES = {"subframes": subframes.receive, "samples": samples.receive, "statistical": statistical.receive}


@dataclass(frozen=True)
class Toas:
    """Measurements, shape (occasions, slots, users)."""

    toa_s: Floats
    variance_s2: Floats
    """The receiver's own estimate."""
    estimated_snr: Floats
    heard: Bools
    prior_m: Floats
    """The coarse prior, shape (2, occasions, users)."""
    # The rest is truth, kept for the validation. The estimator never sees it.
    error_s: Floats
    snr: Floats
    ideal: Bools
    """Nothing acts on this link that ψ/SNR and the NLoS term leave out."""


def channel_instants(scenario: Scenario) -> int:
    """How often in an occasion the channel is read."""
    positioning = scenario.positioning
    return positioning.subframes if positioning.fidelity == "samples" else block_count(positioning, scenario.radio)


def _links(scenario: Scenario, scene: Scene, patterns: Sequence[Pattern]) -> tuple[Ints, Ints]:
    """The anchor and user of every link: the measured ones slot by slot, then those that only interfere."""
    anchors = scene.association.anchors
    anchor = anchors.ravel()
    user = np.tile(np.arange(anchors.shape[1]), len(anchors))
    if not scenario.positioning.interference:
        return anchor, user
    colours = np.array([pattern.colour for pattern in patterns])
    in_use = np.zeros((colours.max() + 1, anchors.shape[1]), bool)
    in_use[colours[anchor], user] = True
    others = in_use[colours] | (scenario.positioning.fidelity == "samples")
    others[anchor, user] = False
    other_anchor, other_user = np.nonzero(others)
    return np.append(anchor, other_anchor), np.append(user, other_user)


def _ground_taps(channel: Channel, scene: Scene, keys: Words, mean: MeanLinks, instants: int) -> Complexes:
    """Amplitudes over the noise, which broadcast to (taps, instants, occasions, links)."""
    radio = channel.radio
    snr = radio.station_power_w * mean.gain / propagation.noise_w(radio)
    if not radio.fading:
        return channel.steady_phase(keys, scene.occasions) * np.sqrt(snr)
    length_s = channel.positioning.subframes / 1000
    instants_s = scene.times_s + (np.arange(instants)[:, None] + 0.5) * length_s / instants
    fading = channel.ground_taps(keys, instants_s.ravel()).reshape(len(channel.tap_powers), instants, *snr.shape)
    return np.asarray(fading * np.sqrt(snr, dtype=np.float32))


def _air_tap(channel: Channel, scene: Scene, keys: Words, mean: MeanLinks) -> Complexes:
    """The one path's amplitude over the noise, shape (occasions, links)."""
    middle_s = scene.times_s + channel.positioning.subframes / 2000
    gain = channel.air_gain(mean, channel.sight_level(keys, middle_s))
    snr = channel.radio.uav_power_w * gain / propagation.noise_w(channel.radio)
    return channel.steady_phase(keys, scene.occasions) * np.sqrt(snr)


def _expected_s(scenario: Scenario, reported_m: Floats, prior_m: Floats) -> Floats:
    """When a receiver expects each link, from what it knows."""
    offset_m = reported_m.copy()
    offset_m[:2] -= prior_m
    offset_m[2] -= sum(scenario.plausible_heights_m()) / 2 + scenario.ground.elevation_m(*prior_m)
    return distance_m(offset_m) / SPEED_OF_LIGHT_MPS


def _arrivals(
    scenario: Scenario, channel: Channel, scene: Scene, patterns: Sequence[Pattern], prior_m: Floats
) -> tuple[Arrivals, Floats]:
    """What reaches the receivers, and when it would along the straight line."""
    occasions = scene.occasions
    instants = channel_instants(scenario)
    anchor, user = _links(scenario, scene, patterns)
    keys = scene.link_keys(anchor, user)
    ground = np.flatnonzero(anchor < scene.association.stations)
    air = np.flatnonzero(anchor >= scene.association.stations)
    user_m, anchor_m = scene.user_m[..., user], scene.anchor_m[..., anchor]
    ground_links = channel.model.ground(user_m[..., ground], anchor_m[..., ground])
    air_links = channel.model.air(user_m[..., air], anchor_m[..., air])

    taps = np.zeros((len(channel.tap_powers), instants, len(occasions), len(anchor)), np.complex64)
    taps[..., ground] = _ground_taps(channel, scene, keys[ground], ground_links, instants)
    taps[0][..., air] = _air_tap(channel, scene, keys[air], air_links)
    if not scene.sending.all():
        taps *= scene.sending[:, anchor]

    direct_s = distance_m(anchor_m - user_m) / SPEED_OF_LIGHT_MPS + scene.clock_s[:, anchor]
    direct_s += channel.receiver_clock_s(scene.user_keys, occasions)[:, user]
    arrival_s = direct_s.copy()
    arrival_s[:, ground] += ground_links.extra_delay_s + channel.nlos_delay_s(keys[ground], occasions)
    arrival_s[:, air] += air_links.extra_delay_s
    arrivals = Arrivals(
        patterns=patterns,
        occasions=occasions,
        anchor=anchor,
        user=user,
        keys=keys,
        user_keys=scene.user_keys[user],
        measured=np.arange(scene.association.anchors.size),
        taps=taps,
        tap_delays_s=channel.tap_delays_s,
        arrival_s=arrival_s,
        expected_s=_expected_s(scenario, scene.reported_m[..., anchor], prior_m[..., user]),
        interference=scenario.positioning.interference,
    )
    return arrivals, direct_s


def measure(
    scenario: Scenario, channel: Channel, scene: Scene, patterns: Sequence[Pattern], receiver: Receiver | None
) -> Toas:
    """Receive every link of every occasion in one call."""
    anchors = scene.association.anchors
    shape = (len(scene.occasions), *anchors.shape)
    count = anchors.size
    prior_m = scene.user_m[:2] + channel.prior_error_m(scene.user_keys, scene.occasions)
    if receiver is None:
        nothing = np.zeros(shape)
        never = np.zeros(shape, bool)
        return Toas(nothing, nothing, nothing, never, prior_m, nothing, nothing, never)
    arrivals, direct_s = _arrivals(scenario, channel, scene, patterns, prior_m)
    reception = FIDELITIES[scenario.positioning.fidelity](arrivals, receiver)
    toa_s = (arrivals.expected_s[:, :count].ravel() + reception.delay_s).reshape(shape)
    ideal = (arrivals.interference_snr.reshape(shape) < 0.01) & (scenario.radio.frequency_offset_hz == 0)
    ideal &= (anchors >= scene.association.stations) | (scenario.radio.multipath == "none")
    if scenario.positioning.fidelity == "samples":  # Beyond the prefix, anchors leak into each other's subcarriers.
        spread_s = np.ptp(arrivals.arrival_s[:, :count].reshape(shape), axis=1, keepdims=True)
        ideal &= (spread_s * SAMPLE_RATE_HZ < 3) & (len(arrivals.anchor) == count)
    return Toas(
        toa_s,
        reception.variance_s2.reshape(shape),
        reception.snr.reshape(shape),
        reception.heard.reshape(shape) & scene.sending[:, anchors],
        prior_m,
        toa_s - direct_s[:, :count].reshape(shape),
        arrivals.snr[:, :count].reshape(shape),
        ideal,
    )


def _unseen_variance_s2(scenario: Scenario, is_station: Bools) -> Floats:
    """The network's figures for the errors that a receiver cannot see."""
    radio, fleet = scenario.radio, scenario.fleet
    delays_s, powers = propagation.delay_profile(radio)
    ground_s2 = radio.nlos_variance_s2 + radio.station_clock_error_s**2 + float(powers @ delays_s**2)
    air_s2 = fleet.clock_error_s**2 + (fleet.position_error_m / SPEED_OF_LIGHT_MPS) ** 2
    return np.where(is_station, ground_s2, air_s2)


def _quantised(toa_s: Floats, variance_s2: Floats) -> tuple[Floats, Floats]:
    """RSTDs against the most precise anchor, in the steps in which they are reported, and their variances."""
    reference = np.where(np.isnan(toa_s), np.inf, variance_s2).argmin(axis=1, keepdims=True)
    difference_s = toa_s - np.take_along_axis(toa_s, reference, axis=1)
    middle_s, width_s = rstd.decode(rstd.report_code(np.nan_to_num(difference_s)))
    is_reference = np.arange(toa_s.shape[1])[:, None] == reference
    reported_s = np.where(is_reference | np.isnan(toa_s), difference_s, middle_s)
    return reported_s, variance_s2 + np.where(is_reference, 0, width_s**2 / 12)


def estimator_input(
    scenario: Scenario, scene: Scene, toas: Toas, user_ids: NDArray[Any], anchor_ids: NDArray[Any]
) -> EstimatorInput:
    """What a user's device knows. The ids are those of the scene's users and live anchors."""
    anchors = scene.association.anchors
    occasions, slots, users = toas.toa_s.shape
    toa_s: Floats = np.where(toas.heard, toas.toa_s, np.nan)
    variance_s2: Floats = toas.variance_s2 + _unseen_variance_s2(scenario, anchors < scene.association.stations)
    if scenario.positioning.quantise_rstd and toa_s.size:
        toa_s, variance_s2 = _quantised(toa_s, variance_s2)
    variance_s2[np.isnan(toa_s)] = np.nan
    fixes = occasions * users
    return EstimatorInput(
        anchor_m=scene.reported_m[..., anchors].transpose(1, 3, 2, 0).reshape(fixes, slots, 3),
        range_m=SPEED_OF_LIGHT_MPS * toa_s.swapaxes(1, 2).reshape(fixes, slots),
        variance_m2=SPEED_OF_LIGHT_MPS**2 * variance_s2.swapaxes(1, 2).reshape(fixes, slots),
        prior_m=toas.prior_m.reshape(2, -1).T,
        prior_error_m=scenario.positioning.prior_error_m,
        heights_m=scenario.plausible_heights_m(),
        ground=scenario.ground,
        time_s=np.repeat(scene.times_s, users),
        user=np.tile(user_ids, occasions),
        anchor=np.tile(anchor_ids[anchors.T], (occasions, 1)),
    )
