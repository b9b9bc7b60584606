"""This module draws the users that a scenario leaves to chance."""

import numpy as np

from ilacsim.scenarios.schema.places import RandomUsers, User, UserTraits
from ilacsim.scenarios.schema.scenario import Box, Scenario

_PURPOSE = 0x75736572  # Keeps these draws apart from every other stream of the seed.


def with_users_drawn(scenario: Scenario) -> Scenario:
    """Return the scenario with each random group replaced by users drawn from its seed."""
    if not scenario.random_users:
        return scenario
    box_m = scenario.hover_box_m()
    users = list(scenario.users)
    taken = {user.id for user in users}
    for index, group in enumerate(scenario.random_users):
        number = 0
        traits = group.model_dump(include=set(UserTraits.model_fields))
        for x_m, y_m in _positions_m(group, box_m, [scenario.seed, _PURPOSE, index]):
            number += 1
            while f"{group.id_prefix}{number}" in taken:
                number += 1
            users.append(User(id=f"{group.id_prefix}{number}", x_m=x_m, y_m=y_m, **traits))
            taken.add(users[-1].id)
    # The area must not shrink to this draw, or the grid would differ from run to run.
    return scenario.model_copy(update={"users": tuple(users), "random_users": (), "area": scenario.fixed_area()})


def _positions_m(group: RandomUsers, box_m: Box, entropy: list[int]) -> list[list[float]]:
    """Each kind of draw has a stream of its own, so that a larger count keeps the earlier users in place."""
    places, centres, choices = np.random.default_rng(entropy).spawn(3)
    low_m, high_m = np.array([group.x_m or box_m[0], group.y_m or box_m[1]]).T
    if group.layout == "uniform":
        points_m = places.uniform(low_m, high_m, (group.count, 2))
    else:
        centres_m = centres.uniform(low_m, high_m, (group.clusters, 2))
        member = (choices.random(group.count) * group.clusters).astype(int)
        points_m = centres_m[member] + places.normal(0, group.cluster_spread_m, (group.count, 2))
        width_m = np.maximum(high_m - low_m, 1e-9)
        points_m = high_m - np.abs((points_m - low_m) % (2 * width_m) - width_m)  # Mirrored at the edges.
    rounded: list[list[float]] = points_m.round(3).tolist()
    return rounded
