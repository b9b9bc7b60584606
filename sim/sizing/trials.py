"""A trial flies a scenario again with another fleet: roughly by replaying its plans, or exactly by running it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import simpy

from planner.deploy import plan_deployment, uav_names
from planner.plan import Plan
from scenarios import limits
from scenarios.hooks import Hooks
from scenarios.schema.places import Event
from scenarios.schema.scenario import Scenario
from sim.fleet.dispatch import FleetOperations
from sim.fleet.sorties import Steps
from sim.operations.controller import Layouts
from sim.simulation import Simulation

PLENTY = 100_000
"""A fleet of this size never runs out. Unlike an unlimited one, it has the spares that events may name."""


class Equipment(NamedTuple):
    """Equipment is what a crew can bring more of."""

    size: int
    pads: int
    chargers: int | None


@dataclass(frozen=True)
class Outcome:
    """An outcome says how a trial went."""

    gap: bool
    uavs: int
    most_charging: int
    barred: bool
    """At some time, no clear route to a post was found."""
    hit_the_ground: bool
    deployed_s: float

    @classmethod
    def of(cls, fleet: FleetOperations, plans: Sequence[Plan] = ()) -> "Outcome":
        """A plan that was cut down to the fleet counts as a gap."""
        gap = fleet.gaps > 0 or any(plan.fleet_too_small for plan in plans)
        return cls(
            gap,
            len(fleet.uavs),
            fleet.most_charging,
            fleet.barred > 0,
            any(mishap.kind == "hit_the_ground" for mishap in fleet.mishaps),
            fleet.deployed_s,
        )


def _equipped(scenario: Scenario, equipment: Equipment) -> Scenario:
    return scenario.model_copy(update={"fleet": scenario.fleet.model_copy(update=equipment._asdict())})


class Trials:
    """This flies and remembers the trials of one scenario. `replans` says whether its plans can depend on the fleet."""

    def __init__(
        self, scenario: Scenario, plans: Sequence[Plan], hooks: Hooks, layouts: Layouts, replans: bool
    ) -> None:
        self.scenario = scenario
        self.losses = [event for event in scenario.events if event.type == "uav_down"]
        self._hooks = replace(hooks, estimator=None)  # A user's estimator is promised each fix once, in order.
        self._layouts = layouts
        self._replans = replans
        self._flown: dict[Equipment, Outcome] = {}
        self._replayed: dict[Equipment, Outcome] = {}
        self.plans = plans
        if any(plan.fleet_too_small for plan in plans):
            plenty = _equipped(scenario, Equipment(PLENTY, scenario.fleet.pads, scenario.fleet.chargers))
            self.plans = [plan_deployment(plenty, self._hooks) if plans[0].fleet_too_small else plans[0]]
            if replans:
                self.plans = self._simulate(plenty, until_gap=False).world.plans

    @cached_property
    def fewest(self) -> int:
        """No smaller fleet holds the first plan, and every UAV that an event names."""
        names = list(islice(uav_names(self.scenario), limits.UAVS.most)) if self.losses else []
        named = [names.index(event.id) + 1 for event in self.losses if event.id in names]
        return max([len(self.plans[0].uavs) + len(self.scenario.lost_at_start()), *named])

    def _simulate(self, scenario: Scenario, until_gap: bool) -> Simulation:
        simulation = Simulation(scenario, (), self._hooks, self._layouts)
        simulation.run(self.plans[0], until_gap)
        return simulation

    def count_as_flown(self, outcome: Outcome) -> None:
        """The scenario's own run stands for a fleet of just the UAVs it used, if its planner had room in both."""
        most_posts = max(len(plan.uavs) for plan in self.plans)
        is_fleet_limited = any(layout.is_fleet_limited for layout in self._layouts.values())
        if not outcome.gap and not is_fleet_limited and outcome.uavs - len(self.losses) >= most_posts:
            self._flown[Equipment(outcome.uavs, self.scenario.fleet.pads, self.scenario.fleet.chargers)] = outcome

    def fly(self, equipment: Equipment) -> Outcome:
        """Return what a run with this equipment gives."""
        if equipment not in self._flown:
            if self._replans:
                world = self._simulate(_equipped(self.scenario, equipment), until_gap=True).world
                self._flown[equipment] = Outcome.of(world.fleet, world.plans)
            else:
                self._flown[equipment] = self._replay(equipment, in_traffic=True)
        return self._flown[equipment]

    def replay(self, equipment: Equipment) -> Outcome:
        """Fly the same plans and losses at the same times, with no radio and nobody in the way, up to the first gap."""
        if equipment not in self._replayed:
            self._replayed[equipment] = self._replay(equipment, in_traffic=False)
        return self._replayed[equipment]

    def _replay(self, equipment: Equipment, in_traffic: bool) -> Outcome:
        env = simpy.Environment()
        fleet = FleetOperations(env, _equipped(self.scenario, equipment), lambda *_: None, lambda: None, in_traffic)
        env.process(self._adopt_plans(env, fleet))
        for event in self.losses:
            if event.at_s:
                env.process(self._lose(env, fleet, event))
        while not fleet.gaps and env.peek() < self.scenario.duration_s:
            env.step()
        return Outcome.of(fleet)

    def _adopt_plans(self, env: simpy.Environment, fleet: FleetOperations) -> Steps:
        for plan in self.plans:
            if plan.time_s > env.now:
                yield env.timeout(plan.time_s - env.now)
            fleet.adopt(plan, "deploying")

    def _lose(self, env: simpy.Environment, fleet: FleetOperations, event: Event) -> Steps:
        yield env.timeout(event.at_s)
        uav = fleet.find(event.id)
        if uav and not uav.lost:
            fleet.lose(uav)
            yield env.timeout(self.scenario.controller.detection_delay_s)
            fleet.write_off(uav)
