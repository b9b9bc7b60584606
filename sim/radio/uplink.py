"""The rate that each user achieves, sampled from the faded channel in the middle of each occasion."""

from dataclasses import dataclass

import numpy as np

from planner.theory import links
from scenarios.arrays import Floats, Ints
from scenarios.physics import propagation
from scenarios.schema import Scenario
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


def best_cells(scenario: Scenario, scene: Scene) -> tuple[Ints, Ints]:
    """Each user's best cell and best station by predicted rate, chosen anew in each occasion while they move."""
    association, shape = scene.association, scene.user_m.shape[1:]
    server, station = (np.broadcast_to(cells, shape).copy() for cells in (association.server, association.station))
    moving, stations = np.flatnonzero(scene.moving), association.stations
    if moving.size and association.live.size:
        offset_m = scene.anchor_m[..., None] - scene.user_m[:, :, None, moving]
        ground_bps = links.ground_rate_bps(scenario.radio, offset_m[:, :, :stations])
        air_bps = links.planned_air_rate_bps(scenario, offset_m[:, :, stations:])
        server[:, moving] = np.concatenate([ground_bps, air_bps], axis=1).argmax(axis=1)
        station[:, moving] = ground_bps.argmax(axis=1) if stations else -1
    return server, station


def sample_uplinks(scenario: Scenario, channel: Channel, scene: Scene, cell: Ints) -> Uplinks:
    """Sample each user's link to a cell."""
    radio, users, stations = scenario.radio, cell.shape[1], scene.association.stations
    times_s = scene.times_s + scenario.positioning.subframes / 2000
    uplinks = Uplinks(cell, np.zeros(cell.shape), np.zeros(cell.shape), np.full(cell.shape, np.nan))
    for airborne, chosen in ((False, (cell >= 0) & (cell < stations)), (True, cell >= stations)):
        row, user = np.nonzero(chosen)
        if not row.size:
            continue
        offset_m = scene.anchor_m[:, row, cell[chosen]] - scene.user_m[:, row, user]
        link_numbers, column = np.unique(cell[chosen] * users + user, return_inverse=True)
        keys = scene.link_keys(*np.divmod(link_numbers, users))
        if airborne:
            gain = channel.air_gain(offset_m, channel.sight_level(keys, times_s)[row, column])
            sine = propagation.elevation_sine(offset_m, propagation.distance_m(offset_m))
            uplinks.los_probability[chosen] = propagation.los_probability(radio, sine)
        else:
            gain = propagation.mean_ground_gain(radio, offset_m) * channel.ground_gain(keys, times_s)[row, column]
        uplinks.rate_bps[chosen] = propagation.uplink_rate_bps(radio, gain)
        uplinks.predicted_bps[chosen] = (links.air_rate_bps if airborne else links.ground_rate_bps)(radio, offset_m)
    return uplinks
