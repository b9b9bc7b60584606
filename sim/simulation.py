"""One run: the SimPy environment and its processes."""

from collections.abc import Callable, Iterable

import simpy
from threadpoolctl import threadpool_limits

from planner.deploy import plan_deployment
from planner.plan import Plan
from scenarios.hooks import NO_HOOKS, Hooks
from scenarios.schema import Scenario
from sim.operations.controller import Controller
from sim.operations.occasions import OccasionScheduler
from sim.operations.timeline import Timeline
from sim.operations.traffic import Traffic
from sim.operations.world import World
from sim.radio.batch import Batch


class Simulation:
    """Runs a scenario whose users are drawn, and tells its listeners of every batch of occasions.

    At one moment, the plan comes first, then the scenario's events, then the occasion.
    """

    def __init__(
        self, scenario: Scenario, listeners: Iterable[Callable[[Batch], None]], hooks: Hooks = NO_HOOKS
    ) -> None:
        self.scenario = scenario
        self.hooks = hooks
        self.world = World(simpy.Environment(), scenario, hooks)
        self.occasions = OccasionScheduler(self.world)
        self.occasions.listeners += listeners
        self.controller = Controller(self.world, self.occasions)
        self.traffic = Traffic(self.world, self.occasions) if scenario.radio.carriers_per_cell else None

    def run(self, plan: Plan | None = None) -> None:
        """Run to the end. `plan` spares the planner where its answer is already known."""
        env, duration_s = self.world.env, self.scenario.duration_s
        env.process(self.controller.run(lambda: plan or plan_deployment(self.scenario, self.hooks)))
        env.process(Timeline(self.world, self.controller).run())
        last_occasion = env.process(self.occasions.run())
        # The matrices are small, and one thread makes sums come out alike in every process.
        with threadpool_limits(1, "blas"):
            env.run(until=last_occasion)
            if env.now < duration_s:
                env.run(until=duration_s)
            self.occasions.flush()
        for uav in self.world.fleet.uavs:
            uav.track.cut(duration_s)
