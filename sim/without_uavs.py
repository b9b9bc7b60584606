"""This module flies a scenario once more with no UAV, so that the masts alone are measured as the UAVs were."""

import math
from dataclasses import replace

import numpy as np

from ilacsim.scenarios.errors import quietly
from ilacsim.sim.radio.association import Cause, emptied
from ilacsim.sim.radio.network import Batch
from ilacsim.sim.simulation import Simulation

_SAMPLES, _FEWEST_OCCASIONS = 4000, 16
"""Occasions are spread evenly over the run, so that all users together have about so many."""


def availability_without_uavs(flown: Simulation) -> dict[str, float | None]:
    """Return the shares of the users' time with their `rate`, and with a good `position`, under the same draws."""
    scenario, counts = flown.scenario, np.zeros(3)

    def count(batch: Batch) -> None:
        located = np.sum(batch.fix_causes() == Cause.NONE) if batch.takes_fixes else 0
        counts[:] += math.prod(batch.shape), np.sum(batch.rate_causes() == Cause.NONE), located

    if scenario.stations:
        keys = {
            "planner": scenario.planner.model_copy(update={"fixed_uavs": ()}),
            "controller": scenario.controller.model_copy(update={"replan": False}),
            "events": tuple(event for event in scenario.events if event.type != "uav_down"),
        }
        hooks = replace(flown.hooks, controller=None, method=None)
        simulation = Simulation(scenario.model_copy(update=keys), [count], hooks)
        occasions = max(_SAMPLES // len(scenario.users), _FEWEST_OCCASIONS)
        simulation.occasions.only_sample(math.ceil(scenario.occasion_count / occasions))
        # Only shared cells need a plan, for their channels and their load. Elsewhere everyone takes the best mast.
        with quietly():
            simulation.run(None if scenario.radio.shared else emptied(flown.world.plans[0]))
    rate, position = (counts[1:] / max(counts[0], 1)).tolist()
    return {"rate": rate, "position": position if flown.world.takes_fixes else None}
