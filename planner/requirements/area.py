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

from ilacsim.planner.evaluation.regions import Reasons
from ilacsim.planner.evaluation.service import served_in_full
from ilacsim.planner.evaluation.situation import RATE, REQUIREMENTS, Situation, needs_of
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

    def _beyond_tolerance(self, unserved: Bools) -> Floats:
        return _shares(self.everyone, unserved) - _TOLERATED_SHARE

    def shortfall(self, layout: Layout) -> Floats:
        """Measure each area's shortfall on this round's points, which the search has not seen."""
        return self._beyond_tolerance(~served_in_full(_checked(self.everyone, self.rounds), layout.uav_m))

    def refined(self, layout: Layout) -> "ServedAreas | None":
        """Add some of the missed points, unless the last round showed that most cannot be served."""
        if self.rounds == _MOST_ROUNDS:
            return None
        checked = _checked(self.everyone, self.rounds)
        unserved = ~served_in_full(checked, layout.uav_m)
        worst = float(self._beyond_tolerance(unserved).max())
        is_stuck = worst > 0.9 * self.last_shortfall and not served_in_full(self.planned, layout.uav_m).all()
        if worst <= 0 or is_stuck:
            return None
        gaps = np.flatnonzero(unserved)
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
    places = situation.with_users(~_is_listed(situation) & (situation.traffic["people"] > 0))
    return places.with_needs(np.where(np.arange(len(REQUIREMENTS))[:, None] == RATE, places.needs, np.nan))


def _lattice_m(area: ServiceArea, spacing_m: float, source: str) -> Floats:
    """Return points inside the polygon and along its outline; shape (points, 2)."""
    import shapely

    outline = shapely.Polygon(area.polygon_m)
    west_m, south_m, east_m, north_m = outline.bounds
    limits.GRID_POINTS.check(
        (east_m - west_m) * (north_m - south_m) / spacing_m**2, f"{source}: service_areas.spacing_m"
    )
    limits.USERS.check(outline.area / spacing_m**2 + outline.length / spacing_m, f"{source}: service_areas.spacing_m")
    x_m, y_m = np.meshgrid(
        np.arange(west_m + spacing_m / 2, east_m, spacing_m), np.arange(south_m + spacing_m / 2, north_m, spacing_m)
    )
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


def _checked(situation: Situation, number: int) -> Situation:
    """Put as many users into each area. Each `number` gives other points, and none gives the run's test places."""
    areas = situation.scenario.service_areas
    count = max(_CHECKED_POINTS // len(areas), _FEWEST_CHECKED)
    return _at(situation, areas, [even_places_m(area.polygon_m or (), count, number * count) for area in areas])


def _shares(situation: Situation, is_chosen: Bools) -> Floats:
    """Return the share of each area's checked points that is chosen."""
    return is_chosen.reshape(len(situation.scenario.service_areas), -1).mean(axis=1)


def promised_shares(situation: Situation, uav_m: Floats) -> list[float]:
    """Return the share of each area that is served, on points that no search has seen."""
    if not situation.scenario.service_areas:
        return []
    served = served_in_full(_checked(situation, _MOST_ROUNDS + 1), uav_m)
    return list(_shares(situation, served).round(4).tolist())
