"""The flights that hold one plan, if nothing happens."""

import simpy

from planner.deploy import check_separation
from planner.plan import Plan
from scenarios.schema import Scenario
from sim.operations.fleet import FleetOperations
from sim.operations.posts import Sortie


def sorties_of(scenario: Scenario, plan: Plan, with_reliefs: bool = True) -> list[Sortie]:
    """In order of take-off. The first UAVs have the plan's ids."""
    check_separation(scenario, [uav.id for uav in plan.uavs], plan.uav_m)
    env = simpy.Environment()
    fleet = FleetOperations(env, plan.fixed_in(scenario), lambda *_: None, lambda: None)
    fleet.adopt(plan, "deploying")
    if with_reliefs:
        env.run(until=scenario.duration_s)
    under_way = [Sortie(uav, uav.ordered_s, uav.itinerary) for uav in fleet.uavs if uav.itinerary]
    return sorted(fleet.landed + under_way, key=lambda sortie: sortie.itinerary.waypoints[0].time_s)
