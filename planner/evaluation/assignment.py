"""Where cells share their time, this module chooses each user's cell and each cell's channel."""

from typing import NamedTuple

import numpy as np

from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.planner.theory.queueing import CellLinks, Demand, Forecast, forecast
from ilacsim.scenarios.arrays import Bools, Floats, Ints, compiled, compiled_step
from ilacsim.scenarios.model.radio.sharing import backhaul_routes, limited_uplinks, offered_bps, positioning_share

TOLERANCE_USED = 0.8
"""Fades and load together may use this share of the outage tolerance. The rest is for a run's own scatter."""
_PASSES = 4
_SHARE_IN_FADES = 0.15
_ONLY_AT_NEED = 1e3
"""This is the price of a cell that does not give a user's rate."""


class Cells(NamedTuple):
    """A plan tells the network each user's cell, or −1, and each cell's channel if it has chosen any."""

    server: Ints
    channel: Ints | None

    def of_users(self, chosen: Ints) -> "Cells":
        """Return the cells of some of the users."""
        return self._replace(server=self.server[chosen])


class Assignment(NamedTuple):
    """An assignment gives each user a cell. Cells are numbered stations first, and −1 is none."""

    server: Ints
    channel: Ints
    forecast: Forecast
    miss: Floats
    """The shares of time short of the rate and of late messages are over those allowed; shape (2, users)."""
    cost: Floats
    """Each user would take this share of each cell's time, without interference; shape (cells, users)."""


@compiled_step
def _price(load: float, more: float) -> float:
    """Return the price of more load: nearly the time itself in an empty cell, and ever more as it fills."""
    return more + 4 * ((load + more) ** 4 - load**4)


@compiled
def _balance(cost: Floats, penalty: Floats, offered_bps: Floats, routes: Floats, order: Ints, server: Ints) -> None:
    """Each user in turn takes the cell that is cheapest with its backhaul, given where the others are."""
    load, link_load = np.zeros(len(cost)), np.zeros(len(routes))
    for _ in range(_PASSES):
        for user in order:
            if server[user] >= 0:
                load[server[user]] -= cost[server[user], user]
                link_load -= routes[:, server[user]] * offered_bps[user]
            server[user], best = -1, np.inf
            for cell in range(len(cost)):
                price = _price(load[cell], cost[cell, user]) + penalty[cell, user]
                for link in range(len(routes) if price < best else 0):
                    more = routes[link, cell] * offered_bps[user]
                    price += _price(link_load[link], more) - more
                if price < best:
                    server[user], best = cell, price
            if server[user] >= 0:
                load[server[user]] += cost[server[user], user]
                link_load += routes[:, server[user]] * offered_bps[user]


def _channels(demand: Demand, server: Ints, cost: Floats) -> Ints:
    """Give each cell, the busiest first, the channel on which it and the others hear each other's users least."""
    cells, users = len(cost), np.flatnonzero(server >= 0)
    links, own = demand.links, server[users]
    heard = links.heard_gain[:, users] / np.maximum(links.mean_gain[own, users], 1e-300) * (cost[own, users] + 1e-6)
    load = np.bincount(own, cost[own, users] + 1e-6, cells)
    harm = np.minimum(heard, 1) @ (own[:, None] == np.arange(cells)) * load[:, None]
    harm += harm.T
    channel, count = np.full(cells, -1), min(demand.radio.channels, cells)
    for cell in np.argsort(-load, kind="stable").tolist():
        placed = channel >= 0
        channel[cell] = np.bincount(channel[placed], harm[cell, placed] + 1e-30, count).argmin()
    return channel


def demand_of(situation: Situation, uav_m: Floats) -> Demand:
    """Return the cells' demand. Links have the shadowing that promises count on, and interfere at their median."""
    scenario, ground, air = situation.scenario, situation.ground_links(), situation.air_links(uav_m)
    share = situation.links.share_of_places
    links = CellLinks.of(scenario.radio, ground.gain_exceeded(share), ground.gain, air, air.shadowing_margin(share))
    routes = np.zeros((0, len(links.los_gain)))
    if capacity_bps := scenario.backhaul.capacity_bps:
        routes = backhaul_routes(limited_uplinks(situation.backhaul, situation.station_m, uav_m)) / capacity_bps
    return Demand(scenario.radio, situation.traffic, situation.priority, links, 1 - positioning_share(scenario), routes)


def time_needed(situation: Situation, mean_gain: Floats, planned_gain: Floats) -> Floats:
    """Return roughly the share of a cell's time that each user takes. The gains have the users on their last axis."""
    usual_bps, faded_bps = situation.rate_at_bps(mean_gain), situation.rate_at_bps(planned_gain)
    offered = offered_bps(situation.traffic)
    usual, faded = (np.minimum(offered / np.maximum(rate_bps, 1e-9), 2) for rate_bps in (usual_bps, faded_bps))
    return usual + _SHARE_IN_FADES * (faded - usual)


def _tried(situation: Situation, demand: Demand, cost: Floats, penalty: Floats) -> Assignment:
    server = np.full(cost.shape[1], -1)
    order = np.lexsort((-cost.min(axis=0), (penalty < 1).sum(axis=0)))
    in_data_time = cost / max(demand.data_share, 0.01)
    _balance(in_data_time, penalty, offered_bps(demand.traffic), demand.routes, order, server)
    return _judged(situation, demand, server, _channels(demand, server, cost), cost)


def _judged(situation: Situation, demand: Demand, server: Ints, channel: Ints, cost: Floats) -> Assignment:
    found = forecast(demand, server, channel, is_cautious=True)
    traffic = demand.traffic
    asked = np.array([traffic["session_bps"] > 0, np.isfinite(traffic["deadline_s"])])
    allowed = TOLERANCE_USED * situation.scenario.radio.outage_tolerance
    return Assignment(server, channel, found, asked * np.array([found.short_share, found.late_share]) / allowed, cost)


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

    A cell that only drowns its neighbours on the channel is left without users.
    """
    demand = demand_of(situation, uav_m)
    cost = time_needed(situation, demand.links.mean_gain, planned_gains)
    rates_bps = situation.rate_at_bps(planned_gains)
    gives_the_rate = rates_bps >= np.maximum(
        situation.traffic["session_bps"], np.nan_to_num(situation.needs[RATE], nan=1)
    )
    weakness = -np.log(np.maximum(planned_gains, 1e-300))
    penalty = np.where(planned_gains > 0, weakness * np.where(gives_the_rate, 1e-7, _ONLY_AT_NEED), np.inf)
    best = _tried(situation, demand, cost, penalty)
    while _shortage(best)[0] and (cell := _most_in_the_way(best, penalty)) is not None:
        penalty = np.where(np.arange(len(penalty))[:, None] == cell, np.inf, penalty)
        trial = _tried(situation, demand, cost, penalty)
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
    return _judged(situation, demand, server, channel, time_needed(situation, demand.links.mean_gain, planned_gains))
