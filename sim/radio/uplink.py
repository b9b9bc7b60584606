"""This module samples each user's rate from the faded channel, in the middle of each occasion."""

from dataclasses import dataclass

import numpy as np

from planner.evaluation.situation import Situation
from planner.theory.links import LinkBudget
from scenarios.arrays import Bools, Floats, Ints, Words
from scenarios.radio import propagation
from scenarios.radio.link_model import MeanLinks
from scenarios.radio.rates import uplink_rate_bps
from sim.radio.association import chosen_cells, strongest_cells
from sim.radio.channel import Channel
from sim.radio.scene import Scene

_STATIONS_TRIED = 8


@dataclass(frozen=True)
class UplinkSamples:
    """These arrays have shape (occasions, users). Cells are indices of live anchors, and −1 is none, with no gain."""

    cell: Ints
    gain: Floats
    predicted_gain: Floats
    """With the link's own shadowing, this is a ground link's gain at the outage tolerance, and an air link's mean."""
    rate_bps: Floats
    predicted_bps: Floats
    los_probability: Floats
    """The probability is NaN on a ground link."""
    blocked: Bools
    """The terrain blocks these links."""
    shadowed: Bools
    """These links have shadowing or walls."""


def _ground_outage_gains(channel: Channel, user_m: Floats, station_m: Floats, masts: Words) -> Floats:
    """Return gains of shape (occasions, stations, users). A device measures the shadowing of the likely stations."""
    gain = channel.model.ground(user_m, station_m).gain
    if channel.model.macro_cell:
        tried = np.argsort(-gain, axis=1, kind="stable")[:, :_STATIONS_TRIED]
        _, local = channel.local_ground(user_m, station_m[:, 0, :, 0][:, tried], masts[tried])
        gain = np.zeros_like(gain)
        np.put_along_axis(gain, tried, local.gain, axis=1)
    return gain


def best_cells(links: LinkBudget, channel: Channel, scene: Scene) -> tuple[Ints, Ints]:
    """Return each user's best cell and best station. They are chosen anew in each occasion while the user moves.

    The association knows the planner's links, and nothing of a place's own shadowing, so under that they always are.
    """
    association, shape = scene.association, scene.user_m.shape[1:]
    server, station = (np.broadcast_to(cells, shape).copy() for cells in (association.server, association.station))
    stations = association.stations
    is_shadowed = (channel.model.macro_cell and stations) or channel.radio.air_shadowing_db
    still = np.flatnonzero(~scene.moving) if is_shadowed else np.zeros(0, int)
    for users, occasions in ((np.flatnonzero(scene.moving), slice(None)), (still, slice(1))):
        if users.size and association.live.size:
            user_m = scene.user_m[:, occasions, None, users]
            anchor_m = (scene.anchor_m if occasions.stop is None else scene.posts_m)[:, occasions, :, None]
            serving = association.serving_stations
            ground = np.zeros((user_m.shape[1], stations, users.size))
            ground[:, serving] = links.fade_margin * _ground_outage_gains(
                channel, user_m, anchor_m[:, :, serving], scene.anchor_keys[serving]
            )
            post_m = scene.posts_m[:, occasions, stations:, None]
            air = links.planned_air_gain(channel.shadowed_air(user_m, anchor_m[:, :, stations:], post_m, 1.0))
            gains = np.concatenate([ground, air], axis=1) * scene.wall_gain[users]
            server[:, users] = chosen_cells(channel.radio, gains, association.has_path, association.needed_bps[users])
            station[:, users] = strongest_cells(ground)
    return server, station


def _shadowed_median(believed: MeanLinks, placed_gain: Floats) -> Floats:
    """Where the model has shadowing or walls, it predicts a link's course in time from the link's own gain."""
    return np.where(believed.common_shadowing_db > 0, placed_gain, believed.path_gain)


def sample_uplinks(believed: Situation, channel: Channel, scene: Scene, cell: Ints) -> UplinkSamples:
    """Sample each user's link to a cell. The predictions beside them come from the `believed` links."""
    model, stations = believed.links.model, scene.association.stations
    times_s = scene.times_s + channel.signal.occasion_s / 2
    gain, predicted_gain = np.zeros((2, *cell.shape))
    los_probability, (blocked, shadowed) = np.full(cell.shape, np.nan), np.zeros((2, *cell.shape), bool)
    for airborne, chosen in ((False, (cell >= 0) & (cell < stations)), (True, cell >= stations)):
        row, user = np.nonzero(chosen)
        if not row.size:
            continue
        link_numbers, column = np.unique(cell[chosen] * cell.shape[1] + user, return_inverse=True)
        anchor, link_user = np.divmod(link_numbers, cell.shape[1])
        keys = scene.link_keys(anchor, link_user)
        ends_m = scene.ends_m(anchor, link_user)
        mean = (model.air if airborne else model.ground)(*ends_m, believed.indoor[scene.association.users[link_user]])
        if airborne:
            placed = scene.air_links(channel, anchor, link_user)
            local = channel.local_air(placed, channel.sight_level(keys, times_s))
            faded = local.gain * channel.air_fade(keys, times_s, local.in_sight & ~placed.terrain.blocked)
            expected: Floats = mean.sight.factor(mean.los_probability) * _shadowed_median(mean, placed.path_gain)
        else:
            _, local = channel.local_ground(*ends_m, scene.anchor_keys[anchor], scene.wall_gain[link_user])
            faded = local.gain * channel.ground_gain(keys, times_s)
            local_gain = local.gain if model.macro_cell else _shadowed_median(mean, local.gain)
            expected = propagation.fading_quantile(model.radio) * local_gain
        for every, values in (
            (gain, faded),
            (predicted_gain, expected),
            (los_probability, mean.los_probability if airborne else np.nan),
            (blocked, mean.terrain.blocked),
            (shadowed, np.logical_or(mean.common_shadowing_db, mean.los_is_static)),
        ):
            every[chosen] = np.broadcast_to(values, (len(times_s), len(keys)))[row, column]
    rate_bps, predicted_bps = uplink_rate_bps(channel.radio, gain), uplink_rate_bps(model.radio, predicted_gain)
    return UplinkSamples(cell, gain, predicted_gain, rate_bps, predicted_bps, los_probability, blocked, shadowed)
