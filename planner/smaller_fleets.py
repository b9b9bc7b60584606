"""This module finds what fewer UAVs would do, and so what a plan's last UAVs are for.

Each smaller layout is verified as the plan is.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

from planner.evaluation.safeguards import is_safe
from planner.evaluation.service import Service, assess, choose_servers
from planner.evaluation.situation import ACCURACY, RATE, Situation
from planner.plan import SmallerFleet
from scenarios.arrays import Bools, Floats

_HARDLY_EVER = 1e-9


def _would_get_their_rate_alone(situation: Situation, uav_m: Floats) -> Bools:
    """Tell who would get their rate if nobody else sent. In a shared cell, fades alone can use up the tolerance."""
    has_rate: Bools = (situation.rates_bps(uav_m) >= situation.needs[RATE]).any(axis=0)
    if not situation.scenario.radio.shared:
        return has_rate
    quiet = situation.traffic.copy()
    quiet["idle_s"] = quiet["session_s"] / _HARDLY_EVER
    quiet["messages_per_s"] *= _HARDLY_EVER
    return has_rate & (choose_servers(replace(situation, traffic=quiet), uav_m).load_miss <= 1).all(axis=0)


def _lacks(situation: Situation, uav_m: Floats, service: Service) -> dict[str, Bools]:
    """Tell who lacks what. A rate that is missed has one cause here, and a position may be missed as well."""
    no_rate, no_position = service.unmet[RATE], service.unmet[ACCURACY].any(axis=0)
    has_path = _would_get_their_rate_alone(situation, uav_m)
    has_link = _would_get_their_rate_alone(situation.with_free_backhaul(), uav_m) if situation.backhaul else has_path
    return {
        "signal": no_rate & ~has_link,
        "backhaul": no_rate & has_link & ~has_path,
        "capacity": no_rate & has_path,
        "position": no_position,
        "safeguard": ~no_rate & ~no_position,
    }


def _counts(situation: Situation, service: Service, served: Bools) -> dict[str, Any]:
    people = {user.id: user.people for user in situation.scenario.users if not user.service_area}
    counts = [people[name] for name in compress(situation.user_ids, served) if name in people]
    unlocated = (situation.traffic["session_bps"] > 0) & ~service.unmet[RATE] & service.unmet[ACCURACY].any(axis=0)
    return {
        "users_served": len(counts),
        "people_served": sum(counts),
        "users_unlocated": sum(name in people for name in compress(situation.user_ids, unlocated)),
    }


def of_smaller_fleets(
    situation: Situation, uav_m: Floats, service: Service, smaller_m: dict[int, Floats] | None
) -> tuple[tuple[int | None, ...], tuple[SmallerFleet, ...]]:
    """Return a plan's fields `served_by_uavs` and `smaller_fleets`. `service` is that of its own layout."""
    if smaller_m is None:
        return (), ()
    by_the_plan = is_safe(situation, uav_m, service)
    counts, fleets = {uav_m.shape[1]: int(by_the_plan.sum())}, []
    for size, fewer_m in sorted(smaller_m.items()):
        # In the paper's model it does not matter here which of several UAVs can be trusted.
        fewer = assess(situation, fewer_m, prefer_trusted=situation.scenario.is_predicted)
        served = is_safe(situation, fewer_m, fewer)
        counts[size] = int(served.sum())
        if size in (0, max(smaller_m)):
            lacks = _lacks(situation, fewer_m, fewer)
            lacking = {name: count for name, users in lacks.items() if (count := (users & by_the_plan & ~served).sum())}
            fleets.append(SmallerFleet(uavs=size, **_counts(situation, fewer, served), lacking=lacking))
    return tuple(map(counts.get, range(max(counts) + 1))), tuple(fleets)
