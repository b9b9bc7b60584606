"""What the fleet did, and how large it would have to be never to leave a post empty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import simpy

from planner.plan import Plan
from scenarios.schema import Scenario
from sim.operations.fleet import FleetOperations, Steps
from sim.operations.flight import HOVER_W, least_separation

_CYCLES = 12


def _fly_unlimited(scenario: Scenario, plans: Sequence[Plan], duration_s: float, **settings: Any) -> FleetOperations:
    """Fly the plans again with no radio, no losses and as many UAVs as are asked for."""
    fleet = scenario.fleet.model_copy(update={"size": None, **settings})
    env = simpy.Environment()
    unlimited = scenario.model_copy(update={"fleet": fleet, "duration_s": duration_s})
    operations = FleetOperations(env, unlimited, log=lambda *_: None, announce_change=lambda: None)

    def adopt() -> Steps:
        for plan in plans:
            yield env.timeout(max(plan.time_s - env.now, 0))
            operations.set_posts(plan.uav_m, post_importance(plan), "deploying")

    env.process(adopt())
    env.run(until=duration_s)
    return operations


def post_importance(plan: Plan) -> np.ndarray:
    """How many users rest on each UAV of a plan, as server or as anchor."""
    count = dict.fromkeys((uav.id for uav in plan.uavs), 0.0)
    for user in plan.users:
        for name in (user.server, *user.anchors):
            if name in count:
                count[name] += 1
    return np.array(list(count.values()))


def fleet_results(scenario: Scenario, operations: FleetOperations, plans: Sequence[Plan]) -> dict[str, Any]:
    """Energy, sorties, separation and fleet size. The tracks must already be cut at the run's end."""
    uavs, settings = operations.uavs, scenario.fleet
    largest = max(plans, key=lambda plan: len(plan.uavs)).model_copy(update={"time_s": 0.0})
    sustained = len(largest.uavs)
    chargers = 0
    if settings.battery_wh and largest.uavs:
        cycle_s = settings.battery_wh * 3600 * (1 / HOVER_W + 1 / settings.charger_w)
        endless = _fly_unlimited(scenario, [largest], _CYCLES * cycle_s, chargers=None)
        sustained = len(endless.uavs)
        chargers = endless.most_charging
    closest = least_separation([uav.track for uav in uavs])
    return {
        "uavs_used": sum(uav.sorties > 0 for uav in uavs),
        "sorties": sum(uav.sorties for uav in uavs),
        "energy_wh": sum(uav.track.end.used_wh for uav in uavs),
        "fleet_for_this_run": len(_fly_unlimited(scenario, plans, scenario.duration_s).uavs),
        "fleet_sustained": sustained,
        "chargers_sustained": chargers,
        "least_separation": closest
        and {"distance_m": closest[0], "time_s": closest[1], "uavs": [uavs[closest[2]].name, uavs[closest[3]].name]},
        "uavs": [
            {"id": uav.name, "sorties": uav.sorties, "energy_wh": uav.track.end.used_wh, "lost": uav.lost}
            for uav in uavs
        ],
    }
