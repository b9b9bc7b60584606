"""A scene is the truth of a few occasions: where everyone is, and when each anchor sends."""

from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Bools, Floats, Ints, Words
from scenarios.radio.link_model import MeanLinks
from scenarios.schema.scenario import Scenario
from sim import streams
from sim.radio.association import Association
from sim.radio.channel import Channel
from sim.state.snapshot import Snapshot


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
    state: Snapshot,
    channel: Channel,
    association: Association,
    user_keys: Words,
    occasions: Ints,
    times_s: Floats | None = None,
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
    posts_m = anchor_m.copy()
    anchor_m[..., stations:] += channel.hover_jitter_m(keys[stations:], times_s)
    reported_m = np.concatenate([given_station_m, anchor_m[..., stations:]], axis=2)
    reported_m[..., stations:] += channel.position_error_m(keys[stations:], times_s)
    clocks_s = [
        channel.anchor_clock_s(keys[:stations], times_s, airborne=False),
        channel.anchor_clock_s(keys[stations:], times_s, airborne=True),
    ]
    return Scene(
        association=association,
        occasions=occasions,
        times_s=times_s,
        user_m=state.mobility.positions_m(association.users, times_s),
        anchor_m=anchor_m,
        posts_m=posts_m,
        reported_m=reported_m,
        clock_s=np.concatenate(clocks_s, axis=1),
        sending=_sending(scenario, association, occasions),
        wall_gain=channel.wall_gain[association.users],
        user_keys=user_keys[association.users],
        anchor_keys=keys,
        moving=moving,
        stands=state.mobility.stand(association.users, times_s),
    )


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
