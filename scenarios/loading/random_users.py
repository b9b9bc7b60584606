"""This module draws the users that a scenario leaves to chance."""

import zlib
from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np

from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.schema.places import COROLLARY, RandomUsers, User, UserTraits
from ilacsim.scenarios.schema.scenario import Box, Scenario

_PURPOSE = 0x75736572  # Keeps these draws apart from every other stream of the seed.
_TRIES, _FEWEST_TRIES = 10, 200
"""So many places may be tried for each user who asks for Corollary 1's opt-D, and at least so many in all."""

Threshold = Callable[[User, float], float | None]
"""This gives the opt-D at a share of a user's own range, or None if they are to be drawn again."""


def with_random_users(scenario: Scenario, threshold: Threshold) -> Scenario:
    """Return the scenario with each random group replaced by users drawn from its seed."""
    if not scenario.random_users:
        return scenario
    users = list(scenario.users)
    for index, group in enumerate(scenario.random_users):
        taken = {user.id for user in users}
        names = (name for number in count(1) if (name := f"{group.id_prefix}{number}") not in taken)
        candidates = _drawn(group, scenario.hover_box_m(), [scenario.seed, _PURPOSE, index], threshold)
        drawn = list(islice(candidates, group.count))
        if len(drawn) < group.count:
            cause = "Corollary 1 gives hardly anyone here an opt-D that a UAV on the grid can meet"
            advice = "It needs three stations in a triangle, and UAVs above the users. Or give [low, high]."
            raise InputError(f"{scenario.source}: random_users[{index + 1}].opt_d", cause, advice)
        users += [user.model_copy(update={"id": name}) for user, name in zip(drawn, names, strict=False)]
    # The area must not shrink to this draw, or the grid would differ from run to run.
    return scenario.model_copy(update={"users": tuple(users), "random_users": (), "area": scenario.fixed_area()})


def _drawn(group: RandomUsers, box_m: Box, entropy: list[int], threshold: Threshold) -> Iterator[User]:
    traits = group.model_dump(include=set(UserTraits.model_fields))
    streams = {name: np.random.default_rng([*entropy, zlib.crc32(name.encode())]) for name in group.ranges}
    of_corollary = streams.pop("opt_d") if traits["opt_d"] == COROLLARY else None
    tries = max(_TRIES * group.count, _FEWEST_TRIES) if of_corollary else group.count
    for x_m, y_m in _positions_m(group, tries, box_m, entropy):
        own = {name: stream.uniform(*group.ranges[name]) for name, stream in streams.items()}
        user = User.model_validate(traits | {"id": group.id_prefix, "x_m": x_m, "y_m": y_m, "opt_d": group.opt_d} | own)
        if of_corollary is None:
            yield user
        elif opt_d := threshold(user, of_corollary.random()):
            yield user.model_copy(update={"opt_d": opt_d})


def _positions_m(group: RandomUsers, users: int, box_m: Box, entropy: list[int]) -> list[list[float]]:
    """Each kind of draw has a stream of its own, so that a larger count keeps the earlier users in place."""
    places, centres, choices = np.random.default_rng(entropy).spawn(3)
    low_m, high_m = np.array([group.x_m or box_m[0], group.y_m or box_m[1]]).T
    if group.layout == "uniform":
        points_m = places.uniform(low_m, high_m, (users, 2))
    else:
        centres_m = centres.uniform(low_m, high_m, (group.clusters, 2))
        member = (choices.random(users) * group.clusters).astype(int)
        points_m = centres_m[member] + places.normal(0, group.cluster_spread_m, (users, 2))
        width_m = np.maximum(high_m - low_m, 1e-9)
        points_m = high_m - np.abs((points_m - low_m) % (2 * width_m) - width_m)  # Mirrored at the edges.
    return points_m.round(3).tolist()
