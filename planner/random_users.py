"""Random users are drawn here, as their opt-D may follow from the planner's model, by the paper's Corollary 1."""

from functools import cache

import numpy as np

from ilacsim.planner.evaluation.situation import REQUIREMENTS, Situation
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.theory.paper_geometry import DegenerateGeometryError, StationGeometry
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.loading.random_users import with_random_users
from ilacsim.scenarios.schema.places import User
from ilacsim.scenarios.schema.scenario import Scenario, positions_m


def with_users_drawn(scenario: Scenario) -> Scenario:
    """Return the scenario with each random group replaced by users drawn from its seed.

    A user for whom the corollary's corrected range is empty, or whose region misses the grid, is drawn again.
    """

    @cache
    def setting() -> tuple[Situation, Floats]:
        return Situation.at_start(scenario), candidate_positions_m(scenario)

    def threshold(user: User, share: float) -> float | None:
        (situation, candidate_m), user_m = setting(), scenario.ground.lifted_m(positions_m([user]))
        stations = situation.at_points(user_m, np.ones((len(REQUIREMENTS), 1)), np.ones(1)).strongest_stations(3)
        try:
            geometry = StationGeometry(user_m[:, 0], user_m + stations.offset_m[..., 0], stations.variance_m2[:, 0])
            opt_d = float(np.interp(share, (0, 1), geometry.corollary_range()))
        except DegenerateGeometryError:
            return None
        return opt_d if any(cone.contains(candidate_m).any() for cone in geometry.cones(opt_d)) else None

    return with_random_users(scenario, threshold)
