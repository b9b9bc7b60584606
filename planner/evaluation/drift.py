"""This module finds how far a UAV can drift from its post before a requirement breaks."""

import numpy as np

from planner.evaluation.scan import Constraints, pair_cost
from scenarios.arrays import Floats

_PROBED_M = np.geomspace(0.5, 256, 19)


def drift_margins_m(constraints: Constraints, position_m: Floats) -> Floats:
    """Return how far one UAV can drift before each row fails.

    No slope tells of a shadow's edge, so terrain is probed.
    """
    margin_m = constraints.margin_m(position_m[:, None])[:, 0]
    if pair_cost(constraints.links.scenario) == 1:
        return margin_m
    directions = np.array([step for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]).T - 1.0
    steps_m = (directions / np.linalg.norm(directions, axis=0))[:, None] * _PROBED_M[:, None]
    failing = constraints.shortfall(position_m[:, None] + steps_m.reshape(3, -1)) > 1
    holds = ~np.logical_or.accumulate(failing.reshape(len(constraints), len(_PROBED_M), -1).any(axis=2), axis=1)
    return np.minimum(margin_m, np.append(0, _PROBED_M)[holds.sum(axis=1)])
