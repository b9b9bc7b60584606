"""This module takes the truth of a few occasions through the channel and the receiver, to times of arrival (ToAs).
For trials of the receiver, it also draws arrivals from given SNRs, with no geometry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Complexes, Floats, Ints, Words
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS, distance_m
from ilacsim.scenarios.model.ranging.search import first_path_search
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import SUBCARRIERS_PER_BLOCK
from ilacsim.sim import streams
from ilacsim.sim.radio.association import Association
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.signal import samples, subframes
from ilacsim.sim.signal.pattern import Arrivals, Pattern, pattern_of
from ilacsim.sim.signal.receiver import FirstPathReceiver, PeakReceiver, Receiver
from ilacsim.sim.signal.subframes import receive_statistically
from ilacsim.sim.state import Snapshot


def occasion_times_s(scenario: Scenario, occasions: Ints) -> Floats:
    """Return when occasions start."""
    first_ms, second_ms = (scenario.signal.occasion_start_ms(occasion) for occasion in (0, 1))
    return (first_ms + occasions * (second_ms - first_ms)) / 1000


@dataclass(frozen=True)
class Scene:
    """Positions have shape (3, occasions, users or live anchors). Nothing moves within an occasion."""

    association: Association
    occasions: Ints
    times_s: Floats
    user_m: Floats
    anchor_m: Floats
    posts_m: Floats
    """These are the anchors' positions without jitter."""
    reported_m: Floats
    """This is where the anchors believe that they are."""
    clock_s: Floats
    sending: Bools
    """This is false in the occasions that `muting_b` silences, and for a station that is no anchor."""
    wall_gain: Floats
    """Walls leave this share of the power on each user's links."""
    user_keys: Words
    anchor_keys: Words
    moving: Bools
    """These users' geometry changes by more than jitter."""
    stands: Bools
    """These users are not under way. The shape is (occasions, users)."""
    own_fading: Callable[["Scene", Ints, Ints], Complexes] | None
    """This gives a user's own gains of some links, by their anchors and users."""

    def ends_m(self, anchor: Ints, user: Ints) -> tuple[Floats, Floats]:
        """Return the users and the anchors of links, shape (3, occasions, links), with one occasion if none moves."""
        ends_m = self.user_m, self.anchor_m
        is_still = [(every_m == every_m[:, :1]).all(axis=(0, 1)) for every_m in ends_m]
        occasions = slice(1 if is_still[0][user].all() and is_still[1][anchor].all() else None)
        return self.user_m[:, occasions, user], self.anchor_m[:, occasions, anchor]

    def air_links(self, channel: Channel, anchor: Ints, user: Ints) -> MeanLinks:
        """Return these air links with their shadowing and walls, in the shape of `ends_m`."""
        user_m, uav_m = self.ends_m(anchor, user)
        return channel.shadowed_air(user_m, uav_m, self.posts_m[:, : user_m.shape[1], anchor], self.wall_gain[user])

    def link_keys(self, anchor: Ints, user: Ints) -> Words:
        """Return the keys of the random streams of links."""
        return streams.joined(self.user_keys[user], self.anchor_keys[anchor])


def set_scene(
    state: Snapshot, channel: Channel, association: Association, occasions: Ints, times_s: Floats | None = None
) -> Scene:
    """Work out the truth for occasions during which the association held; or for other times in them."""
    scenario = state.situation.scenario
    live, stations = association.live, association.stations
    times_s = occasion_times_s(scenario, occasions) if times_s is None else times_s
    keys = streams.entity_keys(scenario.seed, "anchor", [state.anchor_ids[anchor] for anchor in live])
    anchor_m = state.anchor_positions_m(live, times_s)
    given_station_m = anchor_m[..., :stations].copy()
    anchor_m[..., :stations] = channel.station_m[:, None, live[:stations]]
    moving = state.mobility.may_move(association.users, times_s[0], times_s[-1])
    moving |= np.ptp(anchor_m, axis=1).any(axis=0)[association.anchors].any(axis=0)
    moving |= bool(state.situation.hooks.controller)
    posts_m = anchor_m.copy()
    anchor_m[..., stations:] += channel.hover_jitter_m(keys[stations:], times_s)
    reported_m = np.concatenate([given_station_m, anchor_m[..., stations:]], axis=2)
    reported_m[..., stations:] += channel.position_error_m(keys[stations:], times_s)
    station_clock_s = channel.anchor_clock_s(keys[:stations], times_s, airborne=False)
    uav_clock_s = channel.anchor_clock_s(keys[stations:], times_s, airborne=True)
    return Scene(
        association=association,
        occasions=occasions,
        times_s=times_s,
        user_m=state.mobility.positions_m(association.users, times_s),
        anchor_m=anchor_m,
        posts_m=posts_m,
        reported_m=reported_m,
        clock_s=np.concatenate([station_clock_s, uav_clock_s], axis=1),
        sending=_sending(scenario, association, occasions),
        wall_gain=channel.wall_gain[association.users],
        user_keys=channel.user_keys[association.users],
        anchor_keys=keys,
        moving=moving,
        stands=state.mobility.stand(association.users, times_s),
        own_fading=partial(_own_gains, state, channel.user_keys) if state.situation.hooks.fading else None,
    )


def _own_gains(state: Snapshot, user_keys: Words, scene: Scene, anchor: Ints, user: Ints) -> Complexes:
    """Ask a user's `fading` for the gains of links, shape (taps, times, links).

    Each call is about one anchor and moment, which seed its generator, and about all of the scenario's users. So a link
    has one gain for data and for ranging, whatever else is computed, and runs with other UAVs share their fades.
    """
    hook, order = state.situation.hooks.fading, np.argsort(user_keys)  # The order of the users' list changes nothing.
    assert hook
    everyone_m = state.mobility.positions_m(np.arange(len(order)), scene.times_s)
    row, links = np.argsort(order)[scene.association.users[user]], len(order)
    taps = len(propagation.delay_profile(state.truth.scenario.radio)[0])
    wanted = f"each link's complex gain, shape ({links},), or ({links}, {taps}) for radio.multipath's taps"
    gains = np.zeros((taps, len(scene.times_s), len(anchor)), np.complex64)
    for number in np.unique(anchor).tolist():
        for moment, time_s in enumerate(scene.times_s.round(6).tolist()):
            rng = np.random.default_rng([int(scene.anchor_keys[number]), round(time_s * 1e6)])
            ends_m = everyone_m[:, moment].T[order], np.tile(scene.anchor_m[:, moment, number], (links, 1))
            result = hook(np.full(links, time_s), *ends_m, rng)
            own = hook.numbers(result, wanted, (links,), (links, taps), kind=complex)
            if not (np.abs(own) < 1e6).all():
                raise hook.refusal("returned a gain that is not finite, or is over 120 dB", f"Return {wanted}.")
            gains[: own.size // links, moment, anchor == number] = own.reshape(links, -1)[row[anchor == number]].T
    return gains


def _sending(scenario: Scenario, association: Association, occasions: Ints) -> Bools:
    """Return who sends the positioning signal, shape (occasions, live anchors)."""
    sending = np.ones((len(occasions), len(association.live)), bool)
    for index, anchor in enumerate(association.live):
        station = scenario.stations[anchor] if index < association.stations else None
        own = station.muting_b if station else None
        if station and not station.anchor:
            sending[:, index] = False
        elif muting := scenario.positioning.muting_b if own is None else own:
            sending[:, index] = scenario.signal.unmuted(muting, occasions)
    return sending


FIDELITIES = {"subframes": subframes.receive, "samples": samples.receive, "statistical": receive_statistically}
_MANY_LINKS = 1000


def receiver_for(patterns: Sequence[Pattern]) -> Receiver:
    """Return the receiver of these patterns' technology."""
    return FirstPathReceiver(patterns) if patterns[0].layout.is_wide else PeakReceiver(patterns)


class LinkStates(NamedTuple):
    """This is what holds for links beneath their fades."""

    mean_snr: Floats
    in_sight: Bools
    late_s: Floats
    """TR 38.901's first path is this late."""

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "LinkStates":
        """Return states of zeros, which are yet to be filled in."""
        return cls(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape))


@dataclass(frozen=True)
class Toas:
    """These measurements have shape (occasions, slots, users)."""

    toa_s: Floats
    variance_s2: Floats
    """This is the receiver's own estimate of the variance, from the noise alone."""
    multipath_s2: Floats
    """A wide signal's receiver adds this variance for the other paths."""
    estimated_snr: Floats
    estimated_noise: Floats
    """This is the power of noise and interference, over the noise alone."""
    running_snr: Floats
    """This is the receiver's estimate of the link's mean SNR, where accuracies are predicted."""
    heard: Bools
    prior_m: Floats
    """This is the coarse prior, shape (2, occasions, users)."""
    # The rest is truth, kept for the validation. The estimator never sees it.
    error_s: Floats
    snr: Floats
    states: LinkStates
    undisturbed: Bools
    """This is true where no collision, leakage or frequency offset acts on this link."""
    ideal: Bools
    """This is true where no multipath acts either, so that ψ/SNR and the NLoS term are all the error."""

    @classmethod
    def of_nothing(cls, shape: tuple[int, ...], prior_m: Floats) -> "Toas":
        """Return the measurements of occasions in which no anchor sends."""
        blank: dict[str, Any] = {field.name: np.zeros(shape) for field in fields(cls)}
        blank |= dict.fromkeys(("heard", "undisturbed", "ideal"), np.zeros(shape, bool))
        blank.update(prior_m=prior_m, states=LinkStates.blank(shape))
        return cls(**blank)


def channel_instants(scenario: Scenario) -> int:
    """Return how often in an occasion the channel is read."""
    positioning = scenario.positioning
    return positioning.subframes if positioning.fidelity == "samples" else scenario.signal.block_count


def link_size(scenario: Scenario, taps: int) -> float:
    """Return roughly the memory that a link of a batch takes. In the delay domain it takes what NB-IoT's does."""
    layout, size = scenario.signal, channel_instants(scenario) * (9 / 8 + (taps - 1) / 64)
    if scenario.positioning.fidelity != "samples" and layout.is_wide and first_path_search(layout).has_sinc_pulses:
        return size
    return size * (layout.subcarriers / SUBCARRIERS_PER_BLOCK)


def _links(scenario: Scenario, scene: Scene, patterns: Sequence[Pattern]) -> tuple[Ints, Ints]:
    """Return the anchor and user of every link: the measured ones slot by slot, then those that only interfere."""
    anchors = scene.association.anchors
    anchor = anchors.ravel()
    user = np.tile(np.arange(anchors.shape[1]), len(anchors))
    if not scenario.positioning.interference:
        return anchor, user
    # A wide signal's anchors disturb all of their muting slot, and NB-IoT's those of their colour.
    colours = np.array([pattern.slot if scenario.signal.is_wide else pattern.colour for pattern in patterns])
    in_use = np.zeros((colours.max() + 1, anchors.shape[1]), bool)
    in_use[colours[anchor], user] = True
    others = in_use[colours] | (scenario.positioning.fidelity == "samples" and not scenario.signal.is_wide)
    others[anchor, user] = False
    other_anchor, other_user = np.nonzero(others)
    return np.append(anchor, other_anchor), np.append(user, other_user)


def _scatter(channel: Channel, scene: Scene, keys: Words, user: Ints, instants: int) -> Complexes:
    """Draw Rayleigh taps through each occasion, shape (taps, instants, occasions, links)."""
    length_s = channel.signal.occasion_s
    instants_s = scene.times_s + (np.arange(instants)[:, None] + 0.5) * length_s / instants
    taps = channel.rayleigh_taps(keys, instants_s.ravel())
    taps = taps.reshape(len(channel.tap_powers), instants, len(scene.times_s), len(keys))
    return channel.with_lasting_echoes(taps, keys, scene.times_s, scene.stands[:, user])


def _ground_taps(channel: Channel, scene: Scene, keys: Words, user: Ints, snr: Floats, instants: int) -> Complexes:
    """Draw ground links' amplitudes over the noise, which broadcast to (taps, instants, occasions, links)."""
    if not channel.radio.fading:
        return channel.steady_phase(keys, scene.occasions) * np.sqrt(snr)
    taps = _scatter(channel, scene, keys, user, instants)
    taps *= np.sqrt(snr, dtype=np.float32).astype(taps.dtype)
    return taps


def _air_taps(
    channel: Channel, scene: Scene, keys: Words, user: Ints, snr: Floats, has_direct_path: Bools, instants: int
) -> Complexes:
    """Draw air links' amplitudes in the same shape. Without a Rician K there is only the first tap."""
    if channel.radio.rician_k_db is None:
        return np.asarray(channel.steady_phase(keys, scene.occasions) * np.sqrt(snr))[None, None]
    taps = channel.with_direct_path(_scatter(channel, scene, keys, user, instants), has_direct_path)
    return taps * np.sqrt(snr, dtype=np.float32)


def _put_links(taps: Complexes, links: Ints, values: Complexes) -> None:
    """Set `taps[..., links] = values` a row at a time, as numpy would go link by link and miss the cache."""
    values = np.broadcast_to(values, (*taps.shape[:-1], len(links)))
    if links.size < _MANY_LINKS:
        taps[..., links] = values
        return
    for row in np.ndindex(taps.shape[:-1]):
        taps[row][links] = values[row]


def _expected_s(scenario: Scenario, reported_m: Floats, prior_m: Floats) -> Floats:
    """Return when a receiver expects each link, from what it knows."""
    offset_m = reported_m.copy()
    offset_m[:2] -= prior_m
    offset_m[2] -= sum(scenario.plausible_heights_m()) / 2 + scenario.ground.elevation_m(*prior_m)
    return distance_m(offset_m) / SPEED_OF_LIGHT_MPS


def _arrivals(
    scenario: Scenario, channel: Channel, scene: Scene, patterns: Sequence[Pattern], prior_m: Floats
) -> tuple[Arrivals, Floats, LinkStates]:
    """Return what reaches the receivers, when it would along the straight line, and the state of each link."""
    occasions, radio = scene.occasions, channel.radio
    instants = channel_instants(scenario)
    anchor, user = _links(scenario, scene, patterns)
    keys = scene.link_keys(anchor, user)
    ground = np.flatnonzero(anchor < scene.association.stations)
    air = np.flatnonzero(anchor >= scene.association.stations)
    ground_links, on_ground = channel.local_ground(
        *scene.ends_m(anchor[ground], user[ground]), scene.anchor_keys[anchor[ground]], scene.wall_gain[user[ground]]
    )
    air_links = scene.air_links(channel, anchor[air], user[air])
    in_air = channel.local_air(air_links, keys[air], scene.times_s + scenario.signal.occasion_s / 2)
    states = LinkStates.blank((len(occasions), len(anchor)))
    power_w = scene.association.power_w(radio)[anchor]
    for links, local in ((ground, on_ground), (air, in_air)):
        states.mean_snr[:, links] = power_w[links] * local.gain / propagation.noise_w(radio)
        states.in_sight[:, links] = local.in_sight
        states.late_s[:, links] = local.late_s
    taps = np.zeros((len(channel.tap_powers), instants, len(occasions), len(anchor)), np.complex64)
    on_the_ground = _ground_taps(channel, scene, keys[ground], user[ground], states.mean_snr[:, ground], instants)
    _put_links(taps, ground, on_the_ground)
    has_direct_path = in_air.in_sight & ~air_links.terrain.blocked
    air_taps = _air_taps(channel, scene, keys[air], user[air], states.mean_snr[:, air], has_direct_path, instants)
    _put_links(taps[: len(air_taps)], air, air_taps)
    if scene.own_fading:
        own = ground if radio.rician_k_db is None else slice(None)
        taps[..., own] = scene.own_fading(scene, anchor[own], user[own])[:, None] * np.sqrt(states.mean_snr[:, own])
    if not scene.sending.all():
        taps *= scene.sending[:, anchor]

    direct_s = distance_m(np.subtract(*scene.ends_m(anchor, user))) / SPEED_OF_LIGHT_MPS + scene.clock_s[:, anchor]
    direct_s += channel.receiver_clock_s(scene.user_keys, occasions)[:, user]
    arrival_s = direct_s.copy()
    arrival_s[:, ground] += (
        ground_links.extra_delay_s + on_ground.late_s + channel.nlos_delay_s(keys[ground], occasions)
    )
    arrival_s[:, air] += air_links.extra_delay_s + in_air.late_s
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
    )
    return arrivals, direct_s, states


def measure(
    scenario: Scenario, channel: Channel, scene: Scene, patterns: Sequence[Pattern], receiver: Receiver | None
) -> Toas:
    """Receive every link of every occasion in one call."""
    anchors = scene.association.anchors
    shape = (len(scene.occasions), *anchors.shape)
    count = anchors.size
    prior_m = scene.user_m[:2] + channel.prior_error_m(scene.user_keys, scene.user_m)
    if receiver is None or not count:
        return Toas.of_nothing(shape, prior_m)
    arrivals, direct_s, states = _arrivals(scenario, channel, scene, patterns, prior_m)
    reception = FIDELITIES[scenario.positioning.fidelity](arrivals, receiver)
    toa_s = (arrivals.expected_s[:, :count].ravel() + reception.delay_s).reshape(shape)
    undisturbed = (arrivals.interference_snr.reshape(shape) < 0.01) & (scenario.radio.frequency_offset_hz == 0)
    if scenario.positioning.fidelity == "samples" and not scenario.signal.is_wide:
        # Beyond the prefix, anchors leak into each other's subcarriers. Only for a wide signal is that counted above.
        spread_s = np.ptp(arrivals.arrival_s[:, :count].reshape(shape), axis=1, keepdims=True)
        undisturbed &= (spread_s < scenario.signal.prefix_s / 3) & (len(arrivals.anchor) == count)
    is_one_path = (anchors >= scene.association.stations) & (scenario.radio.rician_k_db is None)
    is_one_path &= not scenario.signal.is_wide  # A first-path receiver that expects multipath does not count on that.
    states = LinkStates._make(values[:, :count].reshape(shape) for values in states)
    running_snr = np.zeros(shape)
    if scenario.is_predicted:
        rsrp_error = channel.running_mean_error(arrivals.keys[:count], scene.occasions)
        running_snr = states.mean_snr * rsrp_error.reshape(shape)
    return Toas(
        toa_s=toa_s,
        variance_s2=reception.variance_s2.reshape(shape),
        multipath_s2=reception.multipath_s2.reshape(shape),
        estimated_snr=reception.snr.reshape(shape),
        estimated_noise=reception.noise.reshape(shape),
        running_snr=running_snr,
        heard=reception.heard.reshape(shape) & scene.sending[:, anchors],
        prior_m=prior_m,
        error_s=toa_s - direct_s[:, :count].reshape(shape),
        snr=arrivals.snr[:, :count].reshape(shape),
        states=states,
        undisturbed=undisturbed,
        ideal=undisturbed & (is_one_path | (scenario.radio.multipath == "none")),
    )


def trial_arrivals(
    scenario: Scenario, snr_db: Sequence[float], signal_ids: Sequence[int], trials: int, spread_s: float = 1e-6
) -> Arrivals:
    """Draw what one user receives of ground anchors at these mean SNRs, under the scenario's settings.

    Each arrival is up to `spread_s` from the expected one. There is no NLoS delay.
    """
    positioning, channel = scenario.positioning, Channel(scenario)
    anchors, occasions = np.arange(len(signal_ids)), np.arange(trials)
    instants = channel_instants(scenario)
    keys = streams.entity_keys(scenario.seed, "bench", map(str, anchors))
    if scenario.radio.fading:
        within_s = (np.arange(instants)[:, None] + 0.5) * scenario.signal.occasion_s / instants
        times_s = occasions * positioning.period_s + within_s
        taps = channel.rayleigh_taps(keys, times_s.ravel()).reshape(-1, instants, trials, len(keys))
    else:
        taps = np.broadcast_to(channel.steady_phase(keys, occasions), (1, instants, trials, len(keys)))
    arrival_s = spread_s * (2 * streams.uniform(streams.for_purpose(keys, "delay"), occasions[:, None]) - 1)
    return Arrivals(
        patterns=[pattern_of(scenario.signal, signal_id) for signal_id in signal_ids],
        occasions=occasions,
        anchor=anchors,
        user=0 * anchors,
        keys=keys,
        user_keys=keys[0 * anchors],
        measured=anchors,
        taps=taps * 10 ** (np.array(snr_db) / 20),
        tap_delays_s=channel.tap_delays_s,
        arrival_s=arrival_s,
        expected_s=0 * arrival_s,
    )
