"""This module says what a fleet did and what it would take, as run.json and the plan's page have it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from planner.plan import Plan
from scenarios.hooks import Hooks
from scenarios.schema.other_worlds import as_believed
from scenarios.schema.scenario import Scenario
from sim.fleet.trajectory import least_separation
from sim.simulation import Simulation
from sim.sizing.search import size_fleet, sustained
from sim.sizing.trials import PLENTY, Equipment, Outcome, Trials


def _without_end(scenario: Scenario, plans: Sequence[Plan]) -> dict[str, int | None]:
    uavs, chargers = sustained(scenario, plans)
    return {"fleet_sustained": uavs, "chargers_sustained": chargers}


def planned_fleet(scenario: Scenario, plan: Plan, hooks: Hooks) -> dict[str, Any]:
    """Return the fleet that holds one plan for the scenario's duration with its losses, and that without end."""
    scenario = as_believed(scenario)
    trials = Trials(scenario, [plan], hooks, {}, replans=False)
    size = size_fleet(trials)
    equipment = Equipment(size.fleet_for_this_run or PLENTY, scenario.fleet.pads, scenario.fleet.chargers)
    deployed_s = None if plan.fleet_too_small else trials.fly(equipment).deployed_s
    return asdict(size) | _without_end(scenario, [plan]) | {"deployed_s": deployed_s}


def flight_results(simulation: Simulation) -> dict[str, Any]:
    """Return what the verdicts need to know of the flights."""
    fleet = simulation.world.fleet
    mishaps = {"mishaps": [mishap._asdict() for mishap in fleet.mishaps]} if simulation.scenario.actual else {}
    uavs = [
        {"id": uav.name, "sorties": uav.sorties, "energy_wh": uav.track.end.used_wh, "lost": uav.lost}
        for uav in fleet.uavs
    ]
    return {"deployed_s": fleet.deployed_s, **mishaps, "uavs": uavs}


def fleet_results(simulation: Simulation) -> dict[str, Any]:
    """Return the energy, sorties, separation and fleet size of a finished run."""
    scenario, operations, plans = simulation.scenario, simulation.world.fleet, simulation.world.plans
    replans = scenario.controller.replan and any(event.type != "uav_down" for event in scenario.events)
    trials = Trials(scenario, plans, simulation.hooks, simulation.layouts, replans)
    outcome = Outcome.of(operations, plans)
    trials.count_as_flown(outcome)
    uavs = operations.uavs
    separation = None
    if closest := least_separation([uav.track for uav in uavs]):
        distance_m, time_s, *pair = closest
        separation = {"distance_m": distance_m, "time_s": time_s, "uavs": [uavs[int(number)].name for number in pair]}
    return {
        "uavs_used": sum(uav.sorties > 0 for uav in uavs),
        "sorties": sum(uav.sorties for uav in uavs),
        "energy_wh": sum(uav.track.end.used_wh for uav in uavs),
        **flight_results(simulation),
        "had_gap": outcome.gap,
        **asdict(size_fleet(trials, scenario.fleet.size if outcome.gap else None)),
        **_without_end(scenario, trials.plans),
        "least_separation": separation,
    }
