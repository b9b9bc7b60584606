"""This module writes down a plan's load: each cell's channel and load, and why a cell lets its users down."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from planner.evaluation.assignment import TOLERANCE_USED, demand_of
from planner.evaluation.regions import OutOfReach
from planner.evaluation.service import Service
from planner.evaluation.situation import RATE, Situation
from planner.evaluation.unserved import UnservedCause
from planner.plan import CellPlan, Overload
from planner.theory.queueing import forecast
from scenarios.arrays import Floats
from scenarios.radio.rates import rate_law, uplink_rate_bps
from scenarios.radio.sharing import offered_bps, positioning_share

_USUAL_LOAD = 0.75
"""A cell that keeps its promises is usually about this full."""


def cell_plans(situation: Situation, service: Service, cell_ids: Sequence[str]) -> Iterator[CellPlan]:
    """Yield the plan of each cell, if cells are shared. Channels count from 1."""
    if service.load:
        people = np.bincount(service.server + 1, situation.traffic["people"], len(cell_ids) + 1)[1:]
        for name, channel, count, load in zip(
            cell_ids, service.load.channel, people, service.load.forecast.load, strict=True
        ):
            yield CellPlan(id=name, channel=channel + 1, people=int(count), load=round(load, 4))


def predicted_shares(situation: Situation, service: Service, user: int) -> dict[str, float | None]:
    """Return the fields `share_short` and `share_late` of a user's plan."""
    traffic = situation.traffic[user]
    if not (service.load and traffic["people"]):
        return {}
    short, late = (service.load_miss[:, user] * TOLERANCE_USED * situation.scenario.radio.outage_tolerance).round(4)
    return {
        "share_short": short if traffic["session_bps"] else None,
        "share_late": late if np.isfinite(traffic["deadline_s"]) else None,
    }


def load_reasons(situation: Situation, service: Service, uav_m: Floats) -> dict[int, OutOfReach]:
    """Return, by user, why the load denies a rate that the link would give. Each limit is lifted in turn."""
    senders = situation.senders
    missed = ((service.load_miss > 1).any(axis=0) & (service.rate_bps >= situation.needs[RATE]))[senders]
    if service.load is None or not missed.any():
        return {}
    radio, load = situation.scenario.radio, service.load
    demand = demand_of(situation.with_users(senders), uav_m)
    if demand.data_share < 0.5:
        why = OutOfReach(UnservedCause.NO_TIME, {"positioning_share": 1 - demand.data_share})
        return dict.fromkeys(senders[missed].tolist(), why)
    apart = forecast(demand, load.server, np.arange(len(load.channel)), is_cautious=True)
    in_use = np.unique(load.server[load.server >= 0])
    channels = max(math.ceil(apart.asked_load[in_use].sum() / _USUAL_LOAD), radio.channels + 1)
    own_cost = load.cost[load.server, np.arange(len(senders))]
    backhaul_is_full = load.forecast.backhaul_load > np.minimum(load.forecast.asked_load, 1)

    def reason(sender: int) -> OutOfReach:
        if backhaul_is_full[load.server[sender]]:
            return OutOfReach(UnservedCause.BACKHAUL_FULL)
        if own_cost[sender] > _USUAL_LOAD * demand.data_share:
            return OutOfReach(UnservedCause.CROWD)
        if len(in_use) >= radio.channels:
            return OutOfReach(UnservedCause.SPECTRUM, {"channels_needed": channels, "channels": radio.channels})
        return OutOfReach(UnservedCause.CELL_FULL)

    return {int(senders[sender]): reason(sender) for sender in np.flatnonzero(missed).tolist()}


def overload_of(situation: Situation, service: Service, uav_m: Floats) -> Overload | None:
    """Find the cells that one channel could not carry, in a field plan that gives every user a carrier of their own."""
    scenario, served = situation.scenario, np.flatnonzero(service.server >= 0)
    if scenario.profile != "field" or scenario.radio.shared or not served.size:
        return None
    mean_gain = demand_of(situation.with_users(served), uav_m).links.heard_gain
    rate_bps = uplink_rate_bps(scenario.radio, mean_gain[service.server[served], np.arange(len(served))])
    needed = np.divide(offered_bps(situation.traffic[served]), rate_bps, out=np.zeros(len(served)), where=rate_bps > 0)
    load, overhead = np.bincount(service.server[served], needed), positioning_share(scenario)
    overloaded = int(((load > 0) & (load + overhead > 1)).sum())
    if not overloaded:
        return None
    spectrum_hz = math.ceil(load.max() + overhead) * float(rate_law(scenario.radio).widths_hz[-1])
    return Overload(cells=overloaded, spectrum_hz=spectrum_hz, positioning_share=round(overhead, 4))
