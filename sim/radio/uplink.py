"""This module samples each user's rate from the faded channel, and arranges who sends to which shared cell, on which
channel and with what power.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ilacsim.planner.evaluation.assignment import demand_of
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.planner.theory.queueing import CellLinks, Demand, Forecast, forecast
from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.cell import IDLE_POWER, Coupling, co_channel, where_heard
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.radio.rates import uplink_rate_bps
from ilacsim.scenarios.model.radio.sharing import limited_uplinks
from ilacsim.sim.radio.association import Association, chosen_cells, strongest_cells
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.radio.measuring import Scene
from ilacsim.sim.state import Snapshot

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
    """The probability is NaN on a ground link, and 0 or 1 where the line of sight belongs to the place."""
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
    is_shadowed = channel.radio.has_late_paths or channel.radio.air_shadowing_db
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
            needed_bps, traffic = association.needed_bps[users], association.traffic[users]
            server[:, users] = chosen_cells(channel.radio, gains, association.has_path, needed_bps, traffic)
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
            local = channel.local_air(placed, keys, times_s)
            if mean.los_is_static:
                mean = mean.given(local.in_sight)
            faded = local.gain * channel.air_fade(keys, times_s, local.in_sight & ~placed.terrain.blocked)
            expected: Floats = mean.sight.factor(mean.los_probability) * _shadowed_median(mean, placed.path_gain)
        else:
            _, local = channel.local_ground(*ends_m, scene.anchor_keys[anchor], scene.wall_gain[link_user])
            faded = local.gain * channel.ground_gain(keys, times_s)
            local_gain = local.gain if model.macro_cell else _shadowed_median(mean, local.gain)
            expected = propagation.fading_quantile(model.radio) * local_gain
        if scene.own_fading and not (airborne and channel.radio.rician_k_db is None):
            faded = local.gain * np.abs(scene.own_fading(scene, anchor, link_user).sum(axis=0)) ** 2
        for every, values in (
            (gain, faded),
            (predicted_gain, expected),
            (los_probability, mean.los_probability if airborne else np.nan),
            (blocked, mean.terrain.blocked),
            (shadowed, np.logical_or(mean.common_shadowing_db, mean.los_is_static)),
        ):
            every[chosen] = np.broadcast_to(values, (len(times_s), len(keys)))[row, column]
    gain[cell >= stations] *= channel.radio.uav_sensitivity
    predicted_gain[cell >= stations] *= model.radio.uav_sensitivity
    rate_bps = uplink_rate_bps(channel.radio, gain, scene.association.traffic)
    predicted_bps = uplink_rate_bps(model.radio, predicted_gain, believed.traffic[scene.association.users])
    return UplinkSamples(cell, gain, predicted_gain, rate_bps, predicted_bps, los_probability, blocked, shadowed)


@dataclass(frozen=True)
class Arrangement:
    """This arrangement holds while nobody moves far. Users are those present, and cells are indices of live anchors."""

    cell: Ints
    coupling: Coupling
    """Its servers are the users' cells, or −1 where a cell has no path."""
    uplink: Ints
    """This is each cell's next node, where that link has a capacity; see `limited_uplinks`."""
    demand: Demand
    channel: Ints

    @cached_property
    def forecast(self) -> Forecast:
        """Return what theory expects. It is recorded, and never fed back."""
        return forecast(self.demand, self.coupling.server, self.channel, is_cautious=False)


def _shared_cells(links: LinkBudget, association: Association, gains: Floats, demand: Demand) -> Ints:
    """Return the planned cell, unless it has no path, or another gives the device a rate that it does not.

    A cell gives none to a device that does not hear it beside the others on its channel.
    """
    radio, users = links.scenario.radio, np.arange(len(association.users))
    planned, traffic = association.planned_server, association.traffic
    snr = demand.downlink_snr[:, None]
    noise_rise = 1 + IDLE_POWER * co_channel(association.channel, planned).T @ (demand.links.heard_gain * snr)
    gains = where_heard(radio, traffic, gains, snr / noise_rise)
    best = chosen_cells(radio, gains, association.has_path, association.needed_bps, traffic)
    best_bps, planned_bps = (
        uplink_rate_bps(radio, gains[cell, users] * association.has_path[cell], traffic) for cell in (best, planned)
    )
    is_enough = planned_bps >= np.minimum(association.needed_bps, best_bps)
    return np.where((planned >= 0) & association.has_path[planned] & is_enough, planned, best)


def arrange_cells(state: Snapshot, channel: Channel, scene: Scene, moment: int) -> Arrangement:
    """Arrange the shared cells at one of a scene's moments, with at least one cell. Interference goes by mean gains."""
    association, situation = scene.association, state.truth
    scenario, stations, users = situation.scenario, association.stations, association.users
    user_m, cell_m = scene.user_m[:, [moment], None], scene.posts_m[:, [moment], :, None]
    station_m, uav_m = cell_m[:, :, :stations], cell_m[:, 0, stations:]
    _, ground = channel.local_ground(user_m, station_m, scene.anchor_keys[:stations, None], scene.wall_gain)
    air = channel.shadowed_air(user_m[:, 0], uav_m, uav_m, scene.wall_gain)
    radio, uav_m = scenario.radio, uav_m[..., 0]
    present = situation.with_users(users).with_stations(state.station_up)
    present = present.with_uav_powers(uav_m, association.own_w[stations:])
    links = CellLinks.of(radio, ground.gain[0], ground.gain[0], air)
    demand = replace(demand_of(present, uav_m, links), traffic=state.situation.traffic[users])
    ground_gain = situation.links.fade_margin * ground.gain[0] * present.station_serves[:, None]
    gains = np.concatenate([ground_gain, situation.links.planned_air_gain(air)])
    cell = _shared_cells(situation.links, association, gains, demand)
    server, channels = np.where(association.has_path[cell], cell, -1), association.channel
    coupling = Coupling.of(radio, association.traffic, links.heard_gain, demand.downlink_snr, server, channels)
    uplink = np.full(len(channels), -1)
    if scenario.backhaul.capacity_bps:
        uplink = limited_uplinks(situation.backhaul, present.station_m, uav_m)
    return Arrangement(cell, coupling, uplink, demand, channels)
