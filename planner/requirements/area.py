"""Every point of a service area's polygon is to be served.

The search plans for a lattice of points, as if they were users. A finished layout is then tried on other points, and
those that it misses are planned for too. This is known as constraint generation.

Holes in a file's polygons are served too. If the fleet is too small, each lattice point weighs as much as a user of the
same `priority`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ilacsim.planner.evaluation.service import served_in_full
from ilacsim.planner.evaluation.situation import ONLY, RATE, REQUIREMENTS, Situation, needs_of
from ilacsim.planner.evaluation.unserved import Reasons
from ilacsim.planner.requirements.requirement import Layout, Requirement
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.loading.polygons import even_places_m
from ilacsim.scenarios.model.radio.tr38901 import indoor_codes
from ilacsim.scenarios.schema.places import ServiceArea

_FIRST_POINTS = 600
_CHECKED_POINTS, _FEWEST_CHECKED = 6000, 200
_MOST_ROUNDS = 4
_TOLERATED_SHARE = 0.003
_MOST_ADDED = 300


@dataclass(frozen=True, eq=False)
class ServedAreas(Requirement):
    """Each item is a service area, which falls short by the share of it that is unserved, less a tolerance."""

    is_lazy = True
    is_provisional = True

    everyone: Situation
    """This holds the listed users and the run's test places. The test places are never planned for."""
    planned: Situation
    """This holds the listed users, and then the points that stand for the areas."""
    rounds: int = 1
    last_shortfall: float = math.inf

    @classmethod
    def of(cls, situation: Situation) -> "ServedAreas":
        """Set up the requirement for a scenario's service areas, with the first lattice of points."""
        scenario, areas = situation.scenario, situation.scenario.service_areas
        spacing_m = math.sqrt(sum(map(size_m2, areas)) / _FIRST_POINTS)
        points_m = [_lattice_m(area, area.spacing_m or spacing_m, scenario.source) for area in areas]
        planned = situation.with_users(_is_listed(situation)).joined(_at(situation, areas, points_m))
        return cls(situation, planned.joined(_loads(situation)) if scenario.radio.shared else planned)

    def shortfall(self, layout: Layout) -> Floats:
        """Measure each area's shortfall on this round's points, which the search has not seen."""
        return 1 - _checked(self.everyone, self.rounds, layout.uav_m)[1].mean(axis=1) - _TOLERATED_SHARE

    def refined(self, layout: Layout) -> "ServedAreas | None":
        """Add some of the missed points, unless the last round showed that most cannot be served."""
        if self.rounds == _MOST_ROUNDS:
            return None
        checked, served = _checked(self.everyone, self.rounds, layout.uav_m)
        worst = float((~served).mean(axis=1).max()) - _TOLERATED_SHARE
        is_stuck = worst > 0.9 * self.last_shortfall and not served_in_full(self.planned, layout.uav_m).all()
        if worst <= 0 or is_stuck:
            return None
        gaps = np.flatnonzero(~served)
        added = checked.with_users(gaps[:: len(gaps) // _MOST_ADDED + 1])
        return ServedAreas(self.everyone, self.planned.joined(added), self.rounds + 1, worst)

    def reasons_for_everyone(self, reasons: Reasons) -> Reasons:
        """Carry the reasons over from `planned`. A test place gets those of the nearest point that was planned for."""
        is_listed = _is_listed(self.everyone)
        listed = int(is_listed.sum())
        source = np.cumsum(is_listed) - 1
        for user in np.flatnonzero(~is_listed):
            offset_m = self.planned.user_m[:2, listed:] - self.everyone.user_m[:2, [user]]
            source[user] = listed + np.hypot(*offset_m).argmin()
        asked = ((user, need) for user in range(len(source)) for need in range(len(REQUIREMENTS)))
        return {(user, need): why for user, need in asked if (why := reasons.get((source[user], need)))}


def _is_listed(situation: Situation) -> Bools:
    test_places = situation.scenario.test_places
    return np.array([name not in test_places for name in situation.user_ids], bool)


def _loads(situation: Situation) -> Situation:
    """Return the test places at which the areas' people send. Their load is planned for, but not their accuracy."""
    return situation.with_users(~_is_listed(situation) & (situation.traffic["people"] > 0)).asking(ONLY[RATE])


def _lattice_m(area: ServiceArea, spacing_m: float, source: str) -> Floats:
    """Return points inside the polygon and along its outline; shape (points, 2)."""
    import shapely

    outline = shapely.Polygon(area.polygon_m)
    (west_m, south_m, east_m, north_m), where = outline.bounds, f"{source}: service_areas.spacing_m"
    limits.GRID_POINTS.check(outline.envelope.area / spacing_m**2, where)
    limits.USERS.check(outline.area / spacing_m**2 + outline.length / spacing_m, where)
    y_m, x_m = np.mgrid[south_m + spacing_m / 2 : north_m : spacing_m, west_m + spacing_m / 2 : east_m : spacing_m]
    inside = shapely.contains_xy(outline, x_m, y_m)
    rim_m = shapely.get_coordinates(outline.simplify(spacing_m / 10).segmentize(spacing_m))[1:]
    return np.concatenate([np.column_stack([x_m[inside], y_m[inside]]), rim_m])


def size_m2(area: ServiceArea) -> float:
    """Return the area that a service area's polygon encloses."""
    x_m, y_m = np.transpose(area.polygon_m or ()) - np.array(area.polygon_m or ())[:1].T
    return abs(float(x_m @ np.roll(y_m, 1) - y_m @ np.roll(x_m, 1))) / 2


def _at(situation: Situation, areas: Sequence[ServiceArea], points_m: Sequence[Floats]) -> Situation:
    """Return the situation with users at these points of each area, instead of its own users."""
    counts = list(map(len, points_m))
    z_m, priority = np.repeat([(area.z_m, area.priority) for area in areas], counts, axis=0).T
    user_m = situation.scenario.ground.lifted_m(np.array([*np.concatenate(points_m).T, z_m]))
    needs = np.repeat(needs_of(situation.scenario, areas), counts, axis=1)
    return situation.at_points(user_m, needs, priority, np.repeat(indoor_codes(areas), counts))


def _checked(situation: Situation, number: int, uav_m: Floats) -> tuple[Situation, Bools]:
    """Put as many users into each area, and mark those that are served; shape (areas, points).

    Each `number` gives other points, and none gives the run's test places.
    """
    areas = situation.scenario.service_areas
    count = max(_CHECKED_POINTS // len(areas), _FEWEST_CHECKED)
    checked = _at(situation, areas, [even_places_m(area.polygon_m or (), count, number * count) for area in areas])
    return checked, served_in_full(checked, uav_m).reshape(len(areas), -1)


def promised_shares(situation: Situation, uav_m: Floats) -> list[float]:
    """Return the share of each area that is served, on points that no search has seen."""
    if not situation.scenario.service_areas:
        return []
    return list(_checked(situation, _MOST_ROUNDS + 1, uav_m)[1].mean(axis=1).round(4).tolist())
