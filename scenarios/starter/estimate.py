"""This module estimates in a moment how many UAVs a place takes, by who can see whom.

It only shapes what `init` says of the size. Plans take up to half as many again.
"""

from typing import NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.schema.places import Station
from scenarios.schema.scenario import Scenario, positions_m

_ANCHORS_OF_A_FIX = 3
_POSTS_ACROSS = 24
_RANGE_M, _RANGE_IN_A_CITY_M = 5000.0, 3000.0


class Estimate(NamedTuple):
    """An estimate counts the UAVs in the air."""

    for_calls: int
    for_positions: int


def _in_sight(scenario: Scenario, node_m: Floats) -> Bools:
    """Tell who sees whom, with shape (nodes, users). The nodes' heights are above the ground."""
    ground = scenario.ground
    user_m, node_m = ground.lifted_m(positions_m(scenario.users))[:, None], ground.lifted_m(node_m)[..., None]
    range_m = _RANGE_M if scenario.radio.environment == "suburban" else _RANGE_IN_A_CITY_M
    is_near = np.linalg.norm(user_m - node_m, axis=0) < range_m
    return is_near & ~ground.obstruction(user_m, node_m, wanted=is_near).blocked


def _posts_needed(scenario: Scenario, posts_see: Bools, masts: list[Station], each_needs: int) -> int:
    """Add the most useful post until every user sees so many posts or masts, or no post helps."""
    lacking = np.full(len(scenario.users), each_needs)
    if masts:
        lacking -= _in_sight(scenario, positions_m(tuple(masts))).sum(axis=0)
    is_free = np.ones(len(posts_see), bool)
    while (helped := posts_see[:, lacking > 0].sum(axis=1) * is_free).any():
        lacking -= posts_see[helped.argmax()]
        is_free[helped.argmax()] = False
    return int((~is_free).sum())


def estimate_of(scenario: Scenario) -> Estimate:
    """Return the estimate for posts on a coarse grid, at the highest altitude."""
    x_m, y_m = np.reshape(np.meshgrid(*(np.linspace(*span, _POSTS_ACROSS) for span in scenario.hover_box_m())), (2, -1))
    posts_see = _in_sight(scenario, np.array([x_m, y_m, np.full_like(x_m, max(scenario.fleet.altitudes_m))]))
    return Estimate(
        _posts_needed(scenario, posts_see, [mast for mast in scenario.stations if mast.serves], 1),
        _posts_needed(scenario, posts_see, [mast for mast in scenario.stations if mast.anchor], _ANCHORS_OF_A_FIX),
    )
