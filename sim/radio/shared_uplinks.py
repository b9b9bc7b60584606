"""This module arranges shared cells: who sends to whom, on which channel and with what power, and who else hears."""

from dataclasses import dataclass

import numpy as np

from planner.theory.links import LinkBudget
from planner.theory.queueing import CellLinks, Demand, Forecast, forecast
from scenarios.arrays import Floats, Ints
from scenarios.radio.backhaul import limited_uplinks
from scenarios.radio.link_model import MeanLinks
from scenarios.radio.rates import uplink_rate_bps
from scenarios.radio.sharing import backhaul_routes, co_channel, positioning_share, power_share, snr_per_gain
from sim.radio.association import Association, chosen_cells
from sim.radio.channel import Channel
from sim.radio.scene import Scene
from sim.state.snapshot import Snapshot


@dataclass(frozen=True)
class SharedUplinks:
    """This arrangement holds while nobody moves far. Users are those present, and cells are indices of live anchors."""

    cell: Ints
    power: Floats
    """This is each user's share of their full power, which is 0 if their cell has no path."""
    coupling: Floats
    """This is what each user adds to each cell's noise while they send, shape (cells, users)."""
    uplink: Ints
    """This is each cell's next node, where that link has a capacity; see `limited_uplinks`."""
    forecast: Forecast
    """This is what theory expects. It is recorded, and never fed back."""


def _shared_cells(links: LinkBudget, association: Association, ground_gain: Floats, air: MeanLinks) -> Ints:
    """Return the planned cell, unless it has no path, or another gives the device a rate that it does not."""
    radio, users = links.scenario.radio, np.arange(len(association.users))
    serves = np.isin(np.arange(association.stations), association.serving_stations)[:, None]
    gains = np.concatenate([links.fade_margin * ground_gain * serves, links.planned_air_gain(air)])
    best, planned = chosen_cells(radio, gains, association.has_path, association.needed_bps), association.planned_server
    best_bps, planned_bps = (
        uplink_rate_bps(radio, gains[cell, users] * association.has_path[cell]) for cell in (best, planned)
    )
    stays = (
        (planned >= 0) & association.has_path[planned] & (planned_bps >= np.minimum(association.needed_bps, best_bps))
    )
    return np.where(stays, planned, best)


def shared_uplinks(state: Snapshot, channel: Channel, scene: Scene, moment: int) -> SharedUplinks:
    """Arrange the uplinks at one of a scene's moments, with at least one cell. Interference goes by mean gains."""
    association, situation = scene.association, state.truth
    scenario, stations, users = situation.scenario, association.stations, association.users
    user_m, cell_m = scene.user_m[:, [moment], None], scene.posts_m[:, [moment], :, None]
    _, ground = channel.local_ground(
        user_m, cell_m[:, :, :stations], scene.anchor_keys[:stations, None], scene.wall_gain
    )
    uav_m = cell_m[:, 0, stations:]
    air = channel.shadowed_air(user_m[:, 0], uav_m, uav_m, scene.wall_gain)
    cell = _shared_cells(situation.links, association, ground.gain[0], air)
    sending_to = np.where(association.has_path[cell], cell, -1)
    mean_gain = np.concatenate([ground.gain[0], air.gain])
    hears = co_channel(association.channel, sending_to)
    power = power_share(scenario.radio, mean_gain[cell, np.arange(len(cell))], hears) * (sending_to >= 0)
    uplink, routes = np.full(len(mean_gain), -1), np.zeros((0, len(mean_gain)))
    if capacity_bps := scenario.backhaul.capacity_bps:
        uplink = limited_uplinks(situation.backhaul, situation.station_m[:, association.live[:stations]], uav_m[..., 0])
        routes = backhaul_routes(uplink) / capacity_bps
    links = CellLinks.of(scenario.radio, ground.gain[0], ground.gain[0], air)
    data_share = 1 - positioning_share(scenario)
    believed = state.situation.traffic[users]
    demand = Demand(scenario.radio, believed, situation.priority[users], links, data_share, routes)
    expected = forecast(demand, sending_to, association.channel, is_cautious=False)
    return SharedUplinks(cell, power, hears * mean_gain * power * snr_per_gain(scenario.radio), uplink, expected)
