"""This module holds the SimPy environment and the processes of one run."""

import math
from collections.abc import Sequence

import simpy
from threadpoolctl import threadpool_limits

from ilacsim.planner.plan import Plan
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.trials import plan_for_the_fleet
from ilacsim.sim.operations.controller import FRESH_S, Layouts, ReplanningController, Timeline
from ilacsim.sim.operations.occasions import OccasionScheduler
from ilacsim.sim.operations.own_controller import OwnController, SteeredFleet
from ilacsim.sim.operations.world import World
from ilacsim.sim.radio.network import Listener


class Simulation:
    """A simulation runs a scenario whose users are drawn, and tells its listeners of every batch of occasions.

    At one moment, the plan comes first, then the scenario's events, then the occasion.
    """

    def __init__(
        self, scenario: Scenario, listeners: Sequence[Listener], hooks: Hooks = NO_HOOKS, layouts: Layouts | None = None
    ) -> None:
        """Without listeners, only what the controller hears is computed: the flights are the same, and far quicker."""
        self.scenario = scenario
        self.hooks = hooks
        self.layouts = {} if layouts is None else layouts
        self.world = World(simpy.Environment(), scenario, hooks, SteeredFleet if hooks.controller else FleetOperations)
        self.occasions = OccasionScheduler(self.world, math.inf if listeners else FRESH_S)
        self.occasions.listeners += listeners
        room = self.world, self.occasions
        self.controller = OwnController(*room) if hooks.controller else ReplanningController(*room, self.layouts)
        self.traffic = self.occasions.traffic

    def run(self, plan: Plan | None = None, until_gap: bool = False) -> None:
        """Run to the end, or to the fleet's first gap. `plan` spares the planner where its answer is already known."""
        env, fleet, duration_s = self.world.env, self.world.fleet, self.scenario.duration_s
        env.process(self.controller.run(lambda: plan or plan_for_the_fleet(self.scenario, self.hooks)))
        env.process(Timeline(self.world, self.controller).run())
        last_occasion = env.process(self.occasions.run())
        # The matrices are small, and one thread makes sums come out alike in every process.
        with threadpool_limits(1, "blas"):
            while last_occasion.is_alive or env.peek() < duration_s:
                env.step()
                if until_gap and fleet.gaps:
                    return
            if env.now < duration_s:
                env.run(until=duration_s)
            self.occasions.flush()
        for uav in fleet.uavs:
            uav.track.cut(duration_s)
