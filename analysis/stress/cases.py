"""This module lists the worlds of a stress test, and flies and plans in each."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ilacsim.analysis.validation.requirements import overall_verdict, requirements_of
from ilacsim.planner.deploy import describe, plan_without_costs
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.forecasts import loss_of, nodes_in_use, planned_cells
from ilacsim.planner.plan import AS_PLANNED, Plan
from ilacsim.planner.search.placement import Placement
from ilacsim.scenarios.loading.plausible_worlds import Plausible, plausible_worlds
from ilacsim.scenarios.schema.other_worlds import OtherWorld, as_believed, other_worlds, with_other_worlds
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.run import Run, record_run


@dataclass(frozen=True)
class Case:
    """A case is one world, with what is flown and planned for its row of stress.csv."""

    name: str
    differences: str
    question: str
    flown: Scenario
    plan: Plan
    known: Scenario | None
    """This is what a planner would write who knew of this world. It is None for a lost UAV, which takes one more."""


def _with(scenario: Scenario, settings: dict[str, Any]) -> Scenario:
    """Return the scenario with some dotted keys set, without checking them."""
    for key, value in settings.items():
        table, _, name = key.partition(".")
        scenario = scenario.model_copy(update={table: getattr(scenario, table).model_copy(update={name: value})})
    return scenario


def _to_plan_anew(scenario: Scenario) -> Scenario:
    return _with(scenario, {"planner.fixed_uavs": None, "fleet.size": None})


def _in_a_world(scenario: Scenario, plan: Plan, plausible: Plausible) -> Case:
    world, question, if_known, _ = plausible
    flown = with_other_worlds(scenario, world, *other_worlds(scenario)[1:])
    known = _to_plan_anew(_with(world.applied_to(scenario), if_known))
    return Case(world.name, world.differences, question, flown, plan, known)


def _at_rest(scenario: Scenario) -> Scenario:
    """Return the scenario as it is at the start: nothing happens, and no UAV is relieved."""
    absent = scenario.absent_at_start()
    users = tuple(user for user in scenario.users if user.id not in absent)
    still = {"users": users, "stations": scenario.stations_up_at(0), "events": ()}
    unguarded = with_other_worlds(scenario, OtherWorld({})).model_copy(update=still)
    return _with(unguarded, {"planner.survive": 0, "fleet.battery_wh": None, "fleet.size": None})


def _after_a_loss(scenario: Scenario, plan: Plan, node: str) -> Case:
    """Return the case of a lost node. The others stay where they are, and keep their users and channels."""
    stations = tuple(station for station in scenario.stations if station.id != node)
    rest = plan.model_copy(update={"uavs": tuple(uav for uav in plan.uavs if uav.id != node)})
    flown = rest.fixed_in(_at_rest(scenario.model_copy(update={"stations": stations})))
    situation, names = Situation.of(flown), [uav.id for uav in rest.uavs]
    cells = planned_cells(plan, situation, [*situation.station_ids, *names])
    left = describe(situation, Placement(flown.ground.lifted_m(rest.uav_m.T), is_given=True), names, cells=cells)
    is_a_station = len(stations) < len(scenario.stations)
    known = _to_plan_anew(scenario.model_copy(update={"stations": stations})) if is_a_station else None
    return Case(loss_of(node), f"without {node}", "", flown, left, known)


def cases_of(scenario: Scenario, plan: Plan, own: Sequence[OtherWorld]) -> Iterator[Case]:
    """Yield the world as planned, the standard ones, the scenario's and the user's `own`, and then each loss."""
    believed = as_believed(scenario)
    yield Case(AS_PLANNED, "", "", believed, plan, _to_plan_anew(believed))
    worlds = [world for world in (*other_worlds(scenario), *own) if world.changes]
    users_own = (Plausible(world, f'whether "{world.name}" is the real world', {}) for world in worlds)
    for plausible in (*plausible_worlds(believed), *users_own):
        yield _in_a_world(believed, plan, plausible)
    for node in nodes_in_use(plan):
        yield _after_a_loss(believed, plan, node)


def fly(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    """Count who is served in one flight, by the verdicts that a run's own answer counts."""
    with tempfile.TemporaryDirectory(prefix="ilacsim-") as folder:
        record_run(scenario, Path(folder), first_plan=plan, with_fleet_size=False)
        run = Run(folder)
        verdicts = [verdict for verdict in map(overall_verdict, requirements_of(run)) if verdict != "nothing_asked"]
    return {
        "users": len(verdicts),
        "users_served": verdicts.count("met"),
        "users_unsure": verdicts.count("too_short"),
        "mishaps": [mishap["kind"] for mishap in run.facts["fleet"].get("mishaps", ())],
    }


def plan_for(scenario: Scenario) -> dict[str, Any]:
    """Return how many UAVs a world takes, and how many users no number of them serves."""
    plan = plan_without_costs(scenario)
    unserved = len({miss.user for miss in plan.unserved})
    return {"uavs": plan.uavs_needed, "planned_for": len(plan.users), "unserved": unserved}
