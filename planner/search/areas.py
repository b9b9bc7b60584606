"""Planning for service areas: for a lattice of points, and then also for the gaps that a plan leaves between them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planner.evaluation.regions import Reasons
from planner.evaluation.service import assess
from planner.evaluation.situation import REQUIREMENTS, Situation, needs_of
from planner.search.layout import Layout, LayoutSearch
from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.loading.polygons import even_places_m
from scenarios.schema.places import ServiceArea

_FIRST_POINTS = 600
_CHECKED_POINTS, _FEWEST_CHECKED = 6000, 200
_SHARES_OF_THE_TIME = (0.4, 0.2, 0.2, 0.2)
_TOLERATED_GAPS = 0.003
_MOST_ADDED = 300


def _lattice_m(area: ServiceArea, spacing_m: float, source: str) -> Floats:
    """Inside and along the outline; shape (points, 2)."""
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
    """Of the polygon."""
    x_m, y_m = np.transpose(area.polygon_m or ()) - np.array(area.polygon_m or ())[:1].T
    return abs(float(x_m @ np.roll(y_m, 1) - y_m @ np.roll(x_m, 1))) / 2


def _at(situation: Situation, areas: Sequence[ServiceArea], points_m: Sequence[Floats]) -> Situation:
    """With users at these points of each area in place of its own."""
    counts = list(map(len, points_m))
    z_m, priority = np.repeat([(area.z_m, area.priority) for area in areas], counts, axis=0).T
    user_m = situation.scenario.ground.lifted_m(np.array([*np.concatenate(points_m).T, z_m]))
    return replace(
        situation,
        user_ids=("",) * len(z_m),
        user_m=user_m,
        needs=np.repeat(needs_of(situation.scenario, areas), counts, axis=1),
        priority=priority,
    )


def _checked(situation: Situation, number: int) -> Situation:
    """As many points in each area. Each number gives others, and none gives the run's test places."""
    areas = situation.scenario.service_areas
    count = max(_CHECKED_POINTS // len(areas), _FEWEST_CHECKED)
    return _at(situation, areas, [even_places_m(area.polygon_m or (), count, number * count) for area in areas])


def _unserved(situation: Situation, uav_m: Floats) -> Bools:
    return np.asarray(assess(situation, uav_m).unmet.any(axis=0))


def promised_shares(situation: Situation, uav_m: Floats) -> list[float]:
    """Of each area, on points that no search has seen."""
    areas = situation.scenario.service_areas
    if not areas:
        return []
    unserved = _unserved(_checked(situation, len(_SHARES_OF_THE_TIME) + 1), uav_m)
    return list((1 - unserved.reshape(len(areas), -1).mean(axis=1)).round(4).tolist())


def _for_all_users(situation: Situation, is_listed: Bools, planned: Situation, reasons: Reasons) -> Reasons:
    """A test place has the reasons of the nearest point that was planned for."""
    listed = np.flatnonzero(is_listed)
    source = np.zeros(len(is_listed), int)
    source[listed] = np.arange(len(listed))
    for user in np.flatnonzero(~is_listed):
        source[user] = (
            len(listed) + np.hypot(*(planned.user_m[:2, len(listed) :] - situation.user_m[:2, [user]])).argmin()
        )
    asked = ((user, requirement) for user in range(len(source)) for requirement in range(len(REQUIREMENTS)))
    return {
        (user, requirement): why for user, requirement in asked if (why := reasons.get((source[user], requirement)))
    }


def search_layout(situation: Situation, candidate_m: Floats, kept_m: Floats, fleet_size: float) -> Layout:
    """For the listed users and the service areas. The run's test places are never planned for."""
    scenario, areas = situation.scenario, situation.scenario.service_areas
    if not areas:
        return LayoutSearch(situation, candidate_m, kept_m, fleet_size).run()
    test_places = scenario.test_places
    is_listed = np.array([name not in test_places for name in situation.user_ids], bool)
    spacing_m = math.sqrt(sum(map(size_m2, areas)) / _FIRST_POINTS)
    lattice = _at(situation, areas, [_lattice_m(area, area.spacing_m or spacing_m, scenario.source) for area in areas])
    planned = situation.with_users(is_listed).joined(lattice)
    tries: list[tuple[float, Layout, Situation]] = []
    for number, share in enumerate(_SHARES_OF_THE_TIME, start=1):
        layout = LayoutSearch(planned, candidate_m, kept_m, fleet_size, share).run()
        checked = _checked(situation, number)
        unserved = _unserved(checked, layout.uav_m)
        worst = float(unserved.reshape(len(areas), -1).mean(axis=1).max())
        tries.append((worst, layout, planned))
        is_stuck = number > 1 and layout.out_of_reach and worst > 0.9 * tries[-2][0]
        if worst <= _TOLERATED_GAPS or layout.cramped or is_stuck:
            break
        gaps = np.flatnonzero(unserved)
        planned = planned.joined(checked.with_users(gaps[:: len(gaps) // _MOST_ADDED + 1]))
    _, layout, planned = min(reversed(tries), key=lambda attempt: attempt[0])
    return replace(layout, out_of_reach=_for_all_users(situation, is_listed, planned, layout.out_of_reach))
