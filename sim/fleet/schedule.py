"""This module lists the sorties that hold one plan, if nothing happens."""

import math

import simpy

from planner.deploy import check_separation
from planner.plan import Plan
from scenarios.errors import InputError
from scenarios.schema.other_worlds import as_believed
from scenarios.schema.scenario import Scenario
from sim.fleet.dispatch import FleetOperations
from sim.fleet.posts import Sortie

_LATER_BY_S = (0, 600, 3600, 6 * 3600)


def _bring_home(fleet: FleetOperations, scenario: Scenario) -> None:
    """A run ends with UAVs on their posts, but a mission must land. They leave in the order in which they came."""
    last = [post.crew[-1] for post in fleet.posts if post.crew]
    for uav in sorted(last, key=lambda uav: uav.take_off_s):
        assert uav.itinerary
        due_s = uav.itinerary.arrive_s + scenario.duration_s - uav.ordered_s
        for later_s in _LATER_BY_S:
            if uav.itinerary.leave_s > due_s + later_s and fleet.control.stay_until(
                uav, fleet.env.now, due_s + later_s
            ):
                break
        if uav.itinerary.leave_s == math.inf:
            cause = f"the other UAVs leave {uav.name} no clear way home"
            raise InputError(f"{scenario.source}: fleet.separation_m", cause, "Lower it, or move the base.")


def sorties_of(scenario: Scenario, plan: Plan, with_reliefs: bool = True) -> list[Sortie]:
    """Return a plan's sorties in order of take-off.

    The first UAVs have the plan's ids. With the reliefs, each sortie ends on the ground.
    """
    check_separation(scenario, [uav.id for uav in plan.uavs], plan.uav_m)
    env = simpy.Environment()
    fleet = FleetOperations(env, plan.fixed_in(as_believed(scenario)), lambda *_: None, lambda: None)
    fleet.adopt(plan, "deploying")
    if with_reliefs:
        env.run(until=scenario.duration_s)
        _bring_home(fleet, scenario)
    under_way = [Sortie(uav, uav.ordered_s, uav.itinerary) for uav in fleet.uavs if uav.itinerary]
    return sorted(fleet.landed + under_way, key=lambda sortie: sortie.itinerary.waypoints[0].time_s)
