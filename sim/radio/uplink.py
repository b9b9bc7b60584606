"""The rate that each user achieves, sampled from the faded channel in the middle of each occasion."""

from dataclasses import dataclass

import numpy as np

from planner.theory.links import LinkBudget
from scenarios.arrays import Bools, Floats, Ints
from scenarios.physics import propagation
from sim.radio.channel import Channel
from sim.radio.scene import Scene


@dataclass(frozen=True)
class Uplinks:
    """Shape (occasions, users). Cells are places among the live anchors; −1 is none, with rate 0."""

    cell: Ints
    rate_bps: Floats
    predicted_bps: Floats
    los_probability: Floats
    """NaN on a ground link."""
    blocked: Bools
    """By the terrain."""


def best_cells(links: LinkBudget, scene: Scene) -> tuple[Ints, Ints]:
    """Each user's best cell and best station by predicted rate, chosen anew in each occasion while they move."""
    association, shape = scene.association, scene.user_m.shape[1:]
    server, station = (np.broadcast_to(cells, shape).copy() for cells in (association.server, association.station))
    moving = np.flatnonzero(scene.moving)
    stations = association.stations
    if moving.size and association.live.size:
        user_m, anchor_m = scene.user_m[:, :, None, moving], scene.anchor_m[..., None]
        ground_bps = links.ground_rate_bps(user_m, anchor_m[:, :, :stations])
        air_bps = links.planned_air_rate_bps(user_m, anchor_m[:, :, stations:])
        server[:, moving] = np.concatenate([ground_bps, air_bps], axis=1).argmax(axis=1)
        station[:, moving] = ground_bps.argmax(axis=1) if stations else -1
    return server, station


def sample_uplinks(links: LinkBudget, channel: Channel, scene: Scene, cell: Ints) -> Uplinks:
    """Sample each user's link to a cell."""
    users, stations = cell.shape[1], scene.association.stations
    times_s = scene.times_s + channel.positioning.subframes / 2000
    uplinks = Uplinks(
        cell, np.zeros(cell.shape), np.zeros(cell.shape), np.full(cell.shape, np.nan), np.zeros(cell.shape, bool)
    )
    for airborne, chosen in ((False, (cell >= 0) & (cell < stations)), (True, cell >= stations)):
        row, user = np.nonzero(chosen)
        if not row.size:
            continue
        user_m, cell_m = scene.user_m[:, row, user], scene.anchor_m[:, row, cell[chosen]]
        link_numbers, column = np.unique(cell[chosen] * users + user, return_inverse=True)
        keys = scene.link_keys(*np.divmod(link_numbers, users))
        if airborne:
            mean = channel.model.air(user_m, cell_m)
            gain = channel.air_gain(mean, channel.sight_level(keys, times_s)[row, column])
            uplinks.los_probability[chosen] = mean.los_probability
        else:
            mean = channel.model.ground(user_m, cell_m)
            gain = mean.gain * channel.ground_gain(keys, times_s)[row, column]
        uplinks.blocked[chosen] = mean.terrain.blocked
        uplinks.rate_bps[chosen] = propagation.uplink_rate_bps(channel.radio, gain)
        uplinks.predicted_bps[chosen] = (links.air_rate_bps if airborne else links.ground_rate_bps)(user_m, cell_m)
    return uplinks
