"""Random users are drawn here, as their opt-D may follow from the planner's model, by the paper's Corollary 1.
Crowds that no one UAV could connect are split as well.
"""

from functools import cache
from itertools import count, islice

import numpy as np

from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.theory.paper_geometry import DegenerateGeometryError, StationGeometry
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import shortened
from ilacsim.scenarios.loading.random_users import with_random_users
from ilacsim.scenarios.loading.terrain_window import missing_terrain
from ilacsim.scenarios.model.radio.cell import connection_shares
from ilacsim.scenarios.model.radio.sharing import traffic_of
from ilacsim.scenarios.schema.other_worlds import as_believed
from ilacsim.scenarios.schema.places import User
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

_PARTS_OF_A_CELL = 4
"""A part of a crowd takes a quarter of a UAV's connections, so that UAVs can be filled with parts of several."""


def with_users_drawn(scenario: Scenario) -> Scenario:
    """Return the scenario with each random group replaced by users drawn from its seed, and its crowds split.

    A user for whom the corollary's corrected range is empty, or whose region misses the grid, is drawn again.
    """

    @cache
    def setting() -> tuple[Situation, Floats]:
        return Situation.at_start(scenario), candidate_positions_m(scenario)

    def threshold(user: User, share: float) -> float | None:
        (situation, candidate_m), user_m = setting(), scenario.ground.lifted_m(positions_m([user]))
        stations = situation.at_points(user_m, np.nan).strongest_stations(3)
        try:
            geometry = StationGeometry(user_m[:, 0], user_m + stations.offset_m[..., 0], stations.variance_m2[:, 0])
            opt_d = float(np.interp(share, (0, 1), geometry.corollary_range()))
        except DegenerateGeometryError:
            return None
        return opt_d if any(cone.contains(candidate_m).any() for cone in geometry.cones(opt_d)) else None

    return _with_crowds_split(with_random_users(scenario, threshold))


def to_plan_for(scenario: Scenario) -> Scenario:
    """Return the scenario as the planner believes it, with its users drawn. A real place needs its ground."""
    if refusal := missing_terrain(scenario):
        raise refusal
    return as_believed(with_users_drawn(scenario))


def _with_crowds_split(scenario: Scenario) -> Scenario:
    """A user sends to one cell, so one whose people need more than a UAV's connections becomes several."""
    radio = scenario.radio
    if not (radio.shared and radio.uav_connections) or scenario.planner.fixed_uavs == ():
        return scenario
    traffic = traffic_of(scenario, scenario.users)
    cells = connection_shares(radio, traffic, radio.uav_connections)
    if not (cells > 1).any():
        return scenario
    size = np.maximum(traffic["people"] / np.maximum(cells, 1) / _PARTS_OF_A_CELL + 1e-9, 1).astype(int)
    limits.USERS.check((traffic["people"] / size)[cells > 1].sum(), f"{scenario.source}: users, with crowds split")
    users, ids, taken = [], {}, {user.id for user in scenario.users}
    for user, is_crowd, most in zip(scenario.users, cells > 1, size.tolist(), strict=True):
        parts = [min(most, left) for left in range(user.people, 0, -most)] if is_crowd else [user.people]
        free = (name for number in count(2) if (name := f"{user.id} ({number})") not in taken)
        ids[user.id] = [user.id, *islice(free, len(parts) - 1)]
        for name, people in zip(ids[user.id], parts, strict=True):
            part_of = user.part_of or (user.id if is_crowd else None)
            users.append(user.model_copy(update={"id": name, "people": people, "part_of": part_of}))
    events = [
        event.model_copy(update={"id": name})
        for event in scenario.events
        for name in (ids[event.id] if event.type.startswith("user") else [event.id])
    ]
    crowds = shortened([name for name in ids if len(ids[name]) > 1], 5)
    notes = *scenario.notes, f"These places need more connections than one UAV has, and are split into parts: {crowds}."
    return scenario.model_copy(update={"users": tuple(users), "events": tuple(events), "notes": notes})
