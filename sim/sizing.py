"""This module counts the UAVs, batteries and chargers to bring, from one flight in which none of them runs out.

The dispatcher unpacks a UAV only when no other is ready. So any fleet that has those makes the very same flight.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ilacsim.planner.deploy import plan_deployment
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.hooks import Hooks
from ilacsim.scenarios.schema.other_worlds import as_believed
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.posts import least_separation
from ilacsim.sim.fleet.trials import trial, with_plenty, without_surprises
from ilacsim.sim.operations.own_controller import OwnController
from ilacsim.sim.simulation import Simulation

_Flight = tuple[Sequence[Plan], FleetOperations]
"""A flight is its plans, and the fleet that has flown them."""
_MOST_PADS = 10_000
_KEYS = (
    "fleet_for_this_run", "batteries_for_this_run", "fleet_as_flown", "batteries_needed", "chargers_needed",
    "limit", "reason", "pads_needed", "fleet_with_those", "batteries_with_those",
    "fleet_sustained", "batteries_sustained", "chargers_sustained",
)  # fmt: skip
"""Every result has these keys of the fleet's size, which are None where they do not apply."""


def _why_no_fleet(scenario: Scenario, plans: Sequence[Plan]) -> dict[str, Any]:
    """Find out what leaves a gap although no UAV is lacking."""
    settings, fleet = scenario.fleet, trial(scenario, plans, pads=_MOST_PADS)
    distance = f"a distance of {settings.separation_m:g} m (fleet.separation_m)"
    if any(mishap.kind == "hit_the_ground" for mishap in fleet.mishaps):
        return {"limit": "terrain", "reason": "a route runs into the actual ground"}
    if fleet.gaps and any(post.hover_s < fleet.router.shortest_hover_s for post in fleet.posts):
        return {"limit": "battery", "reason": "a battery is too small to reach a post and hold it until a relief comes"}
    if fleet.gaps and fleet.barred:
        return {"limit": "separation", "reason": f"the posts leave no way to one of them that keeps {distance}"}
    if fleet.gaps:
        return {"limit": "separation", "reason": f"UAVs that keep {distance} hold each other up too long"}
    lacking, enough = settings.pads, settings.pads + 1
    while enough < _MOST_PADS and trial(scenario, plans, pads=enough).gaps:
        lacking, enough = enough, min(2 * enough, _MOST_PADS)
    pads = bisect_left(range(enough), True, lo=lacking + 1, key=lambda pads: not trial(scenario, plans, pads=pads).gaps)
    launches = f"launches of {settings.launch_s:g} s cannot keep up with the reliefs"
    return {
        "limit": "pads",
        "reason": f"{launches}: {pads} pads are needed, not {settings.pads}",
        "pads_needed": pads,
        "fleet_with_those": len(trial(scenario, plans, pads=pads).uavs),
    }


def _with_more_chargers(scenario: Scenario, plans: Sequence[Plan], fleet: FleetOperations) -> dict[str, Any]:
    """Say what more chargers would save, if they would save anything."""
    other = trial(scenario, plans, chargers=None) if fleet.depot.had_a_queue else fleet
    if other.gaps or other.batteries_used >= fleet.batteries_used:
        return {}
    return {
        "limit": "chargers",
        "reason": "batteries wait for a charger",
        "chargers_needed": other.depot.fewest_chargers(),
        "fleet_with_those": len(other.uavs),
        "batteries_with_those": other.batteries_used,
    }


def _to_keep_up(scenario: Scenario, plans: Sequence[Plan], fleet: FleetOperations) -> dict[str, Any]:
    """Return what a flight without a gap takes, and what its largest plan takes without end."""
    largest = max(plans, key=lambda plan: len(plan.uavs))
    if scenario.fleet.battery_wh is None:
        return {"fleet_as_flown": len(fleet.uavs), "fleet_sustained": len(largest.uavs), "chargers_sustained": 0}
    flights = [fleet]
    if (scenario.events or scenario.actual) and plans[0].method != "given":
        # The planner knows of no event. It cuts its first plan down unless the fleet could hold that to the end.
        flights.append(trial(without_surprises(as_believed(scenario)), plans[:1]))
    taken = np.max([(len(one.uavs), one.batteries_used, one.depot.fewest_chargers()) for one in flights], axis=0)
    found = dict(zip(("fleet_as_flown", "batteries_needed", "chargers_needed"), taken.tolist(), strict=True))
    if endless := fleet.without_end(largest):
        sustained = endless if fleet.depot.had_a_queue else np.maximum(endless, taken).tolist()
        found |= zip(("fleet_sustained", "batteries_sustained", "chargers_sustained"), sustained, strict=True)
    return found


def _sized(scenario: Scenario, plans: Sequence[Plan], flown: FleetOperations | None, plenty: _Flight) -> dict[str, Any]:
    """Return the fleet for everything, and the batteries and chargers of the reported flight.

    The flight with `plenty` had no lack of UAVs. The reported `plans` may be cut down, and the fleet that has `flown`
    them is None if it could not keep them up.
    """
    whole, ample = plenty
    size = _why_no_fleet(scenario, whole) if ample.gaps else _to_keep_up(scenario, whole, ample)
    size |= {"fleet_for_this_run": size.get("fleet_as_flown"), "batteries_for_this_run": size.get("batteries_needed")}
    is_cut_down = any(plan.fleet_too_small for plan in plans)
    if is_cut_down and flown:
        size |= _to_keep_up(scenario, plans, flown)
    elif not ample.gaps:
        size |= _with_more_chargers(scenario, whole, ample)
    if not flown:
        size["fleet_as_flown"] = None
    return dict.fromkeys(_KEYS) | size | {"had_gap": is_cut_down or not flown}


def _whole_plan(scenario: Scenario, plan: Plan, hooks: Hooks) -> Plan:
    """Return the first plan that a fleet without a limit would have had."""
    is_whole = plan.uavs_needed <= len(plan.uavs) and not (plan.method == "given" and scenario.lost_at_start())
    return plan if is_whole or not scenario.fleet.is_given else plan_deployment(with_plenty(scenario), hooks)


def planned_fleet(scenario: Scenario, plan: Plan, hooks: Hooks) -> dict[str, Any]:
    """Return the fleet that holds one plan for the scenario's duration with its losses, and that without end."""
    scenario, whole = as_believed(scenario), _whole_plan(scenario, plan, hooks)
    ample = trial(scenario, [whole])
    flown = ample if whole is plan else trial(scenario, [plan])
    is_held = not flown.gaps and scenario.fleet.has(len(flown.uavs), flown.batteries_used)
    return _sized(scenario, [plan], flown if is_held else None, ([whole], ample)) | {"deployed_s": flown.deployed_s}


def _calls_for_plans(scenario: Scenario) -> bool:
    return scenario.controller.replan and any(event.type != "uav_down" for event in scenario.events)


def planned_phases(scenario: Scenario, plan: Plan, hooks: Hooks) -> tuple[Sequence[Plan], dict[str, Any]]:
    """Return the plans that follow a first one through the scenario's events, and the fleet for all of them.

    The controller goes through the timeline as in a run, and so knows nothing ahead. Only what it hears is computed.
    """
    if not _calls_for_plans(scenario):
        return [plan], planned_fleet(scenario, plan, hooks)
    simulation = Simulation(as_believed(scenario), (), hooks)
    simulation.run(plan)
    return simulation.world.plans, fleet_results(simulation)


def _with_plenty(simulation: Simulation) -> _Flight:
    """Return the plans and the fleet of the same run with no lack of UAVs. That is this run, if it had none."""
    scenario, world = simulation.scenario, simulation.world
    hooks = replace(simulation.hooks, estimator=None)  # A user's estimator is promised each fix once, in order.
    first = _whole_plan(scenario, world.plans[0], hooks)
    if first is world.plans[0] and not world.fleet.ran_short:
        return world.plans, world.fleet
    if not _calls_for_plans(scenario):
        return [first], trial(scenario, [first])
    again = Simulation(with_plenty(scenario), (), hooks, simulation.layouts)
    again.run(first, until_gap=True)
    return again.world.plans, again.world.fleet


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
    """Return the energy, sorties, separation and fleet size of a finished run.

    run/summary.json: fleet
    -----------------------
    [The size of the fleet](flight.md#the-size-of-the-fleet) says how the sizes are found. A key that does not apply is
    null.

    fleet_for_this_run, batteries_for_this_run
        The UAVs and batteries that give everything that was asked for. They are null where no fleet would do.
    fleet_as_flown, batteries_needed, chargers_needed
        What it took to keep up the reported plans, which a given fleet may have cut down. If those were not kept up,
        the first is null and the others are for everything.
    fleet_sustained, batteries_sustained, chargers_sustained
        What keeps up the largest plan without end. This is an upper estimate, from Little's law.
    had_gap
        Whether the run had a gap, or a plan was cut down to fit the fleet.
    limit, reason
        What stands in the way, as a code and in words. The code is `pads`, `chargers`, `battery`, `separation` or
        `terrain`.
    pads_needed, fleet_with_those, batteries_with_those
        The pads that lift a limit of pads, and the fleet that it then takes. For a limit of chargers, `chargers_needed`
        are those that lift it.
    deployed_s
        When the last UAV of the first plan was due on station.
    uavs_used, sorties, energy_wh
        The UAVs that flew, their sorties, and the energy that they used.
    uavs
        Each UAV's `id`, `sorties` and `energy_wh`, and whether it was `lost`.
    least_separation
        The least `distance_m` between two `uavs` in the air, and its `time_s`.
    mishaps
        With `[actual]`, the `time_s`, `uav` and `kind` of each flight that went wrong: `hit_the_ground`,
        `battery_empty` or `under_reserve`.
    orders, refused_orders
        Under your own controller, the numbers of its orders and of those that were refused. They replace the sizes.
    """
    scenario, operations, plans = simulation.scenario, simulation.world.fleet, simulation.world.plans
    uavs = operations.uavs
    separation = None
    if closest := least_separation([uav.track for uav in uavs]):
        distance_m, time_s, *pair = closest
        separation = {"distance_m": distance_m, "time_s": time_s, "uavs": [uavs[int(number)].name for number in pair]}
    flown = {
        "uavs_used": sum(uav.sorties > 0 for uav in uavs),
        "sorties": sum(uav.sorties for uav in uavs),
        "energy_wh": sum(uav.track.end.used_wh for uav in uavs),
        **flight_results(simulation),
        "least_separation": separation,
    }
    if isinstance(simulation.controller, OwnController):  # What it would do with another fleet is not known.
        return flown | {"orders": simulation.controller.orders, "refused_orders": simulation.controller.refused}
    return flown | _sized(scenario, plans, None if operations.gaps else operations, _with_plenty(simulation))
