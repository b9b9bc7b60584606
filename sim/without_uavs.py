"""This module flies a scenario once more with no UAV, so that the masts alone are measured as the UAVs were."""

import math
from dataclasses import replace

import numpy as np

from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.errors import quietly
from ilacsim.scenarios.hooks import Hooks
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.radio.association import Cause
from ilacsim.sim.radio.network import Batch
from ilacsim.sim.simulation import Simulation

_SAMPLES, _FEWEST_OCCASIONS = 4000, 16
"""Occasions are spread evenly over the run, so that all users together have about so many."""


def availability_without_uavs(scenario: Scenario, hooks: Hooks) -> dict[str, float]:
    """Return the shares of the users' time with their `rate`, and with a good `position`, under the same draws."""
    counts = np.zeros(3)

    def count(batch: Batch) -> None:
        located = np.sum(batch.fix_causes() == Cause.NONE) if batch.takes_fixes else 0
        counts[:] += math.prod(batch.shape), np.sum(batch.rate_causes() == Cause.NONE), located

    if scenario.stations:
        events = tuple(event for event in scenario.events if event.type != "uav_down")
        grounded = scenario.changed(planner={"fixed_uavs": ()}, controller={"replan": False}, events=events)
        simulation = Simulation(grounded, [count], replace(hooks, controller=None, method=None))
        occasions = max(_SAMPLES // len(scenario.users), _FEWEST_OCCASIONS)
        simulation.occasions.only_sample(math.ceil(scenario.occasion_count / occasions))
        # Only shared cells need a plan, for their channels and their load. Elsewhere everyone takes the best mast.
        no_plan = Plan(uavs=(), anchors=Situation.at_start(scenario).anchor_mode)
        with quietly():
            simulation.run(None if scenario.radio.shared else no_plan)
    rate, position = (counts[1:] / max(counts[0], 1)).tolist()
    return {"rate": rate, "position": position}
