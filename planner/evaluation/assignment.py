"""Where cells share their time, this module chooses each user's cell and each cell's channel."""

from typing import NamedTuple

import numpy as np

from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.planner.theory.queueing import CellLinks, Demand, Forecast, forecast
from ilacsim.scenarios.arrays import Bools, Floats, Ints, compiled, compiled_step
from ilacsim.scenarios.model.radio import sharing
from ilacsim.scenarios.model.radio.cell import (
    CONNECTIONS,
    LinkRates,
    connection_limits,
    connection_shares,
    snr_per_gain,
)
from ilacsim.scenarios.model.radio.propagation import air_fading, ground_fading

TOLERANCE_USED = 0.8
"""Fades and load together may use this share of the outage tolerance. The rest is for a run's own scatter."""
_OUTAGE_OF_A_SOUND_LINK = 0.25
_PASSES = 4
_SHARE_IN_FADES = 0.15
_PRICE_OF_A_LOSS, _PRICE_OF_A_MISS = 2.0, 3.0
_FEW = 0.25
"""If more than this share of the users are let down, no cell is likely to have room for them."""
_DROWNING = 10.0
"""A cell that is so much louder than a user's own leaves them no margin for a fade, even while it is idle."""
_ONLY_AT_NEED = 1e3
"""This is the price of a cell that does not give a user's rate."""


class Cells(NamedTuple):
    """A plan tells the network each user's cell, or −1, and each cell's channel if it has chosen any."""

    server: Ints
    channel: Ints | None


class Assignment(NamedTuple):
    """An assignment gives each user a cell. Cells are numbered stations first, and −1 is none."""

    server: Ints
    channel: Ints
    forecast: Forecast
    miss: Floats
    """The shares of time short of the rate and of late messages are over those allowed; shape (2, users)."""
    cost: Floats
    """Each user would take these shares of each cell, without interference; shape (resources, cells, users)."""


@compiled_step
def _price(load: float, more: float) -> float:
    """Return the price of more load: nearly the time itself in an empty cell, and ever more as it fills."""
    return more + 4 * ((load + more) ** 4 - load**4)


@compiled
def _balance(cost: Floats, penalty: Floats, offered_bps: Floats, routes: Floats, order: Ints, server: Ints) -> None:
    """Each user in turn takes the cell that is cheapest with its backhaul, given where the others are."""
    load, link_load = np.zeros(cost.shape[:2]), np.zeros(len(routes))
    for _ in range(_PASSES):
        for user in order:
            if server[user] >= 0:
                load[:, server[user]] -= cost[:, server[user], user]
                link_load -= routes[:, server[user]] * offered_bps[user]
            server[user], best = -1, np.inf
            for cell in range(len(penalty)):
                # Connections come with their own reserve, and cost little until they run out.
                used, more = load[CONNECTIONS, cell], cost[CONNECTIONS, cell, user]
                price = penalty[cell, user] + _price(used, more) * (1.0 if used + more > 1 + 1e-9 else 0.05)
                for direction in range(CONNECTIONS):
                    price += _price(load[direction, cell], cost[direction, cell, user])
                for link in range(len(routes) if price < best else 0):
                    more = routes[link, cell] * offered_bps[user]
                    price += _price(link_load[link], more) - more
                if price < best:
                    server[user], best = cell, price
            if server[user] >= 0:
                load[:, server[user]] += cost[:, server[user], user]
                link_load += routes[:, server[user]] * offered_bps[user]


def _channels(demand: Demand, server: Ints, cost: Floats) -> Ints:
    """Give each cell, the busiest first, the channel on which it and the others disturb each other least.

    That is by how well they hear each other's users, and by how many of those they drown in the downlink.
    """
    cells, users = len(cost), np.flatnonzero(server >= 0)
    links, own = demand.links, server[users]
    heard = links.heard_gain[:, users] / np.maximum(links.mean_gain[own, users], 1e-300)
    louder = heard * demand.downlink_snr[:, None] / demand.downlink_snr[own] > _DROWNING
    load, is_member = np.bincount(own, cost[own, users] + 1e-6, cells), own[:, None] == np.arange(cells)
    harm = np.minimum(heard * (cost[own, users] + 1e-6), 1) @ is_member * load[:, None]
    harm += 1.0 * louder @ is_member * (load[:, None] > 0)
    harm += harm.T
    channel, count = np.full(cells, -1), min(demand.radio.channels, cells)
    for cell in np.argsort(-load, kind="stable").tolist():
        placed = channel >= 0
        channel[cell] = np.bincount(channel[placed], harm[cell, placed] + 1e-30, count).argmin()
    return channel


def _sound_where_pooled(situation: Situation, uav_m: Floats, links: CellLinks, blocked: Bools) -> CellLinks:
    """Give pooled users links that seldom fade under their need. The chance that theirs do is counted apart."""
    radio, needed = situation.scenario.radio, np.nan_to_num(situation.needed_gains(uav_m), posinf=0)
    outage, stations = np.array(_OUTAGE_OF_A_SOUND_LINK * radio.outage_tolerance), len(situation.station_ids)
    needed[:stations] /= ground_fading(radio).quantile(outage)
    needed[stations:] /= np.where(blocked, *(air_fading(radio, direct).quantile(outage) for direct in (False, True)))
    gain = np.maximum(links.heard_gain, needed)
    sound = links._replace(los_gain=gain, nlos_gain=gain, los_probability=np.ones_like(gain))
    return CellLinks._make(np.where(situation.is_pooled, new, old) for new, old in zip(sound, links, strict=True))


def demand_of(situation: Situation, uav_m: Floats, links: CellLinks | None = None) -> Demand:
    """Return the cells' demand.

    Unless they are given, links have the shadowing that promises count on, and interfere at their median.
    """
    scenario, share = situation.scenario, situation.share_of_places
    if links is None:
        ground, air = situation.ground_links, situation.air_links(uav_m)
        links = CellLinks.of(scenario.radio, ground.gain_exceeded(share), ground.gain, air, air.shadowing_margin(share))
        if situation.is_pooled.any():
            links = _sound_where_pooled(situation, uav_m, links, air.terrain.blocked)
    routes = np.zeros((0, len(links.los_gain)))
    if capacity_bps := scenario.backhaul.capacity_bps:
        uplinks = sharing.limited_uplinks(situation.backhaul, situation.station_m, uav_m)
        routes = sharing.backhaul_routes(uplinks) / capacity_bps
    radio, data_share = scenario.radio, 1 - sharing.positioning_share(scenario)
    of_cells = situation.downlink_snr(uav_m), connection_limits(radio, situation.is_uav(uav_m))
    return Demand(radio, situation.traffic, situation.priority, links, data_share, routes, *of_cells)


def time_needed(situation: Situation, gain: Floats, downlink_snr: Floats) -> Floats:
    """Return roughly the shares of each cell's time that each user takes, shape (directions, cells, users).

    The gains have shape (cells, users), and the downlink's SNR is by cell. A link that is too weak costs much.
    """
    radio, traffic = situation.scenario.radio, situation.traffic
    rates = LinkRates.of(radio, gain * snr_per_gain(radio, traffic), np.inf, gain * downlink_snr[:, None])
    up, down = traffic["people"] * sharing.activity(traffic) * rates.session_shares(traffic)
    up += rates.packed_share(sharing.message_bps(traffic))
    alone = sharing.offered_bps(traffic) / np.maximum(rates.alone_bps, 1e-9)
    return np.minimum([np.where(rates.alone_bps > traffic["session_bps"], up, alone), down], 2)


def _cost(situation: Situation, demand: Demand, gains: Floats) -> Floats:
    usual, faded = (time_needed(situation, gain, demand.downlink_snr) for gain in (demand.links.mean_gain, gains))
    air = (usual + _SHARE_IN_FADES * (faded - usual)) / max(demand.data_share, 0.01)
    connections = connection_shares(demand.radio, demand.traffic, demand.connections[:, None])
    # Pooled users whose link fails go to other cells, which keep room for that scatter.
    return np.array([*air, connections * (1 + situation.is_pooled * np.sqrt(connections))])


def _tried(situation: Situation, demand: Demand, cost: Floats, penalty: Floats, dislike: Floats) -> Assignment:
    server = np.full(penalty.shape[1], -1)
    order = np.lexsort((-cost.sum(axis=0).min(axis=0), (penalty < 1).sum(axis=0)))
    _balance(cost, penalty + dislike, sharing.backhaul_bps(demand.traffic), demand.routes, order, server)
    return _judged(situation, demand, server, _channels(demand, server, cost[:CONNECTIONS].sum(axis=0)), cost)


def _judged(situation: Situation, demand: Demand, server: Ints, channel: Ints, cost: Floats) -> Assignment:
    found = forecast(demand, server, channel, is_cautious=True)
    allowed = TOLERANCE_USED * situation.scenario.radio.outage_tolerance
    return Assignment(server, channel, found, np.array([found.short_share, found.late_share]) / allowed, cost)


def _shortage(assignment: Assignment) -> tuple[int, float]:
    """Rank an assignment by the users who are let down, and then by what is not carried. Less is better."""
    return int((assignment.miss > 1).any(axis=0).sum()), -float(assignment.forecast.carried_bps.sum())


def _most_in_the_way(assignment: Assignment, penalty: Floats) -> int | None:
    """Find the cell that suffers most from its channel, of those whose users all have another."""
    has_another: Bools = (penalty < 1).sum(axis=0) > 1
    dispensable = ~np.isin(np.arange(len(penalty)), assignment.server[~has_another])
    suffering = assignment.forecast.interference * dispensable
    return int(suffering.argmax()) if suffering.max() > 1 else None


def assign(situation: Situation, uav_m: Floats, planned_gains: Floats) -> Assignment:
    """Assign users and channels to one cell or more. `planned_gains` are 0 from a cell that cannot be used.

    Users who are let down then try another cell, and a cell that only drowns its neighbours on the channel is left
    without users.
    """
    demand = demand_of(situation, uav_m)
    cost = _cost(situation, demand, planned_gains)
    wanted_bps = np.maximum(situation.traffic["session_bps"], np.nan_to_num(situation.needs[RATE], nan=1))
    gives_the_rate = situation.rate_at_bps(planned_gains) >= wanted_bps
    weakness = -np.log(np.maximum(planned_gains, 1e-300))
    penalty = np.where(planned_gains > 0, weakness * np.where(gives_the_rate, 1e-7, _ONLY_AT_NEED), np.inf)
    dislike = np.zeros_like(penalty)
    if len(penalty) > demand.radio.channels:  # The further a user is sent, the more they disturb the others.
        loss = -np.log(np.maximum(demand.links.heard_gain, 1e-300))
        dislike = _PRICE_OF_A_LOSS * cost.max(axis=0) * (loss - loss.min(axis=0))
    best = _tried(situation, demand, cost, penalty, dislike)
    while 0 < _shortage(best)[0] < _FEW * len(best.server):
        is_let_down = (best.miss > 1).any(axis=0) & (np.arange(len(penalty))[:, None] == best.server)
        trial = _tried(situation, demand, cost, penalty, more := dislike + _PRICE_OF_A_MISS * is_let_down)
        if _shortage(trial)[0] >= _shortage(best)[0]:
            break
        best, dislike = trial, more
    while _shortage(best)[0] and (cell := _most_in_the_way(best, penalty)) is not None:
        penalty = np.where(np.arange(len(penalty))[:, None] == cell, np.inf, penalty)
        trial = _tried(situation, demand, cost, penalty, dislike)
        if _shortage(trial) >= _shortage(best):
            break
        best = trial
    return best


def as_flown(situation: Situation, demand: Demand, planned_gains: Floats, planned: Cells) -> Assignment:
    """Assign users without a new plan: they keep their cell while it gives their rate, and else take the strongest."""
    radio, users = situation.scenario.radio, np.arange(planned_gains.shape[1])
    rates_bps = situation.rate_at_bps(planned_gains)
    wanted_bps = np.minimum(np.nan_to_num(situation.needs[RATE], nan=1), rates_bps.max(axis=0))
    stays = (planned.server >= 0) & (rates_bps[planned.server, users] >= wanted_bps)
    server = np.where(stays, planned.server, planned_gains.argmax(axis=0))
    server[planned_gains[server, users] == 0] = -1
    channel = np.arange(len(planned_gains)) % radio.channels if planned.channel is None else planned.channel
    return _judged(situation, demand, server, channel, _cost(situation, demand, planned_gains))
