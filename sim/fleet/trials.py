"""A trial flies plans with no radio and with as many UAVs and batteries as it takes, to count those.

A first plan is made here, as only a trial tells what a given fleet can keep up.
"""

import math
from collections.abc import Sequence
from typing import Any

import simpy

from ilacsim.planner.deploy import plan_deployment
from ilacsim.planner.forecasts import with_forecasts
from ilacsim.planner.plan import Plan
from ilacsim.planner.search.placement import MORE_UAVS
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.schema.places import Event
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.sorties import Steps

_PLENTY = 100_000
"""A fleet of this size never runs out. Unlike an unlimited one, it has the spares that events may name."""


def with_plenty(scenario: Scenario, **fleet_keys: Any) -> Scenario:
    """Return the scenario with UAVs and batteries that never run out, and with any other keys of its fleet."""
    return scenario.changed(fleet={"size": _PLENTY, "batteries": None} | fleet_keys)


def _adopt(fleet: FleetOperations, plans: Sequence[Plan]) -> Steps:
    for plan in plans:
        if plan.time_s > fleet.env.now:
            yield fleet.env.timeout(plan.time_s - fleet.env.now)
        fleet.adopt(plan, "deploying")


def _lose(fleet: FleetOperations, event: Event) -> Steps:
    yield fleet.env.timeout(event.at_s)
    uav = fleet.find(event.id)
    if uav and not uav.lost:
        fleet.lose(uav)
        yield fleet.env.timeout(fleet.scenario.controller.detection_delay_s)
        fleet.write_off(uav)


def trial(scenario: Scenario, plans: Sequence[Plan], gives_up: bool = False, **fleet_keys: Any) -> FleetOperations:
    """Fly the plans and the scenario's losses at their times, up to the end or the first gap, and return the fleet.

    A trial that `gives_up` also ends once it has taken more batteries than are given, or over two UAVs more.
    """
    env = simpy.Environment()
    fleet = FleetOperations(env, with_plenty(scenario, **fleet_keys), lambda *_: None, lambda: None)
    env.process(_adopt(fleet, plans))
    for event in scenario.events:
        if event.type == "uav_down" and event.at_s:
            env.process(_lose(fleet, event))
    while not fleet.gaps and env.peek() < scenario.duration_s:
        if gives_up and not scenario.fleet.has(len(fleet.uavs) - max(MORE_UAVS), fleet.batteries_used):
            break
        env.step()
    return fleet


def without_surprises(scenario: Scenario) -> Scenario:
    """Return the scenario with only the events that the first plan knows of."""
    return scenario.model_copy(update={"events": tuple(event for event in scenario.events if not event.at_s)})


def uavs_to_hold(scenario: Scenario, plan: Plan, lost_batteries: int = 0) -> float:
    """Return the working UAVs that hold a plan for the scenario's duration; infinity if its batteries are too few."""
    if scenario.fleet.battery_wh is None:
        return len(plan.uavs)
    fleet = trial(without_surprises(scenario), [plan], gives_up=True)
    has_batteries = scenario.fleet.has(0, fleet.batteries_used + lost_batteries)
    return sum(not uav.lost for uav in fleet.uavs) if has_batteries else math.inf


def plan_for_the_fleet(scenario: Scenario, hooks: Hooks = NO_HOOKS) -> Plan:
    """Return the best plan that the scenario's fleet can keep up to the end."""
    return plan_deployment(scenario, hooks, to_hold=uavs_to_hold)


def forecast(scenario: Scenario, plan: Plan, hooks: Hooks) -> Plan:
    """Return a first plan with its forecasts, on which no flight depends."""
    return with_forecasts(scenario, plan, hooks, uavs_to_hold)


def first_plan(scenario: Scenario, hooks: Hooks = NO_HOOKS) -> Plan:
    """Return the plan for the fleet, with its forecasts."""
    return forecast(scenario, plan_for_the_fleet(scenario, hooks), hooks)
