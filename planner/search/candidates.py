"""The candidates are the grid points at which a UAV may hover. Lifting each obstacle in turn shows why a need is out
of reach.
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.evaluation.unserved import Details, OutOfReach, Reasons, UnservedCause
from ilacsim.planner.search.problem import attainable
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import shortened
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.flight.routes import router_for
from ilacsim.scenarios.schema.places import Area
from ilacsim.scenarios.schema.scenario import Box, Scenario


def grid_axes_m(scenario: Scenario) -> list[Floats]:
    """Return the grid's x and y values, from the lower corner, with the upper edge included."""
    step_m = scenario.grid_step_m()
    return [
        np.append(low_m + step_m * np.arange(math.ceil((high_m - low_m) / step_m - 1e-9)), high_m)
        for low_m, high_m in scenario.hover_box_m()
    ]


def _candidate_heights_m(scenario: Scenario) -> Floats:
    router = router_for(scenario)
    x_m, y_m = (axis.ravel() for axis in np.meshgrid(*grid_axes_m(scenario), indexing="ij"))
    allowed = router.airspace.allows(x_m, y_m)
    x_m, y_m = x_m[allowed], y_m[allowed]
    altitudes_m = sorted(set(scenario.fleet.altitudes_m))
    layer, index = np.nonzero(router.within_reach(x_m, y_m, altitudes_m))
    return np.array([x_m[index], y_m[index], np.array(altitudes_m)[layer]])


def candidate_positions_m(scenario: Scenario) -> Floats:
    """Return the grid points outside no-fly zones that a battery reaches with time to hover; shape (3, candidates)."""
    return scenario.ground.lifted_m(_candidate_heights_m(scenario))


def grown_candidates_m(scenario: Scenario, box_m: Box) -> Floats:
    """Return the candidates once the area has grown to a box: the first grid carried on, or a coarser one added."""
    if box_m == scenario.hover_box_m():
        return candidate_positions_m(scenario)
    step_m = scenario.grid_step_m()
    x_m, y_m = (
        (first_m - step_m * math.ceil((first_m - low_m) / step_m), high_m)
        for (first_m, _), (low_m, high_m) in zip(scenario.hover_box_m(), box_m, strict=True)
    )
    grown = scenario.changed(area=Area(x_m=x_m, y_m=y_m), fleet={"base_m": Airspace(scenario).base_m})
    grown = grown.changed(planner={"grid_m": max(step_m, grown.changed(planner={"grid_m": None}).grid_step_m())})
    both_m = [_candidate_heights_m(scenario), _candidate_heights_m(grown)]
    return scenario.ground.lifted_m(np.unique(np.concatenate(both_m, axis=1).round(6), axis=1))


_MOST_TRIED = 2000
_USEFUL_HOVER_S = 600.0
_NAMED_ZONES = 3

Miss = tuple[int, int]
"""A miss is the index of a user and that of a requirement."""


def _nearest(position_m: Floats, user_m: Floats) -> Floats:
    from scipy.spatial import KDTree

    return position_m[:, np.unique(KDTree(position_m[:2].T).query(user_m[:2].T)[1])]


def _sample(position_m: Floats, user_m: Floats) -> Floats:
    """Pick enough positions to tell whether any would do: some from all over, and the nearest to each user."""
    if position_m.shape[1] <= _MOST_TRIED:
        return position_m
    spread_m = np.random.default_rng(0).choice(position_m, _MOST_TRIED, replace=False, axis=1)
    return np.unique(np.concatenate([spread_m, _nearest(position_m, user_m)], axis=1), axis=1)


class _Diagnosis:
    """A diagnosis explains the misses of one situation. Barred positions end in their height above the ground."""

    def __init__(self, situation: Situation, candidate_m: Floats, reasons: Reasons) -> None:
        self.situation, self.scenario = situation.with_free_backhaul(), situation.scenario
        self.router = router_for(self.scenario)
        self.reasons = dict(reasons)
        self.unexplained = set(reasons)
        self.candidate_m = candidate_m

    def _user_m(self, misses: set[Miss]) -> Floats:
        return self.situation.user_m[:, sorted({user for user, _ in misses})]

    def still_missed(self, misses: set[Miss], position_m: Floats) -> Reasons:
        """Return the misses that remain with free backhaul and these positions, which end in their elevation."""
        users = sorted({user for user, _ in misses})
        asking = self.situation.with_users(np.array(users))
        _, reasons = attainable(asking, position_m)
        return {miss: why for (user, need), why in reasons.items() if (miss := (users[user], need)) in misses}

    def _met_with(self, misses: set[Miss], extra_m: Floats) -> set[Miss]:
        user_m = self._user_m(misses)
        tried_m = [_sample(self.candidate_m, user_m), self.scenario.ground.lifted_m(_sample(extra_m, user_m))]
        return misses - self.still_missed(misses, np.concatenate(tried_m, axis=1)).keys()

    def blame(self, misses: set[Miss], cause: UnservedCause, details: Details) -> None:
        """Give these misses their cause."""
        self.reasons |= {miss: OutOfReach(cause, details, self.reasons[miss].best_attainable) for miss in misses}
        self.unexplained -= misses

    def lift(self, barred_m: Floats, cause: UnservedCause, details: Callable[[set[Miss], Floats], Details]) -> None:
        """Blame an obstacle for whatever the positions that it bars would meet."""
        if self.unexplained and barred_m.size and (met := self._met_with(self.unexplained, barred_m)):
            self.blame(met, cause, details(met, barred_m))

    def of_the_battery(self, misses: set[Miss], far_m: Floats) -> Details:
        """Find a battery that would do for all these misses."""
        needed_wh = self.router.battery_for_wh(far_m, _USEFUL_HOVER_S)
        sizes_wh = np.quantile(needed_wh, np.linspace(0, 1, 33), method="higher").tolist()
        enough = bisect_left(
            sizes_wh[:-1], True, key=lambda wh: self._met_with(misses, far_m[:, needed_wh <= wh]) == misses
        )
        return {
            "battery_wh": self.scenario.fleet.battery_wh or 0.0,
            "needed_wh": 10 * math.ceil(sizes_wh[enough] / 10),
            "hover_minutes": _USEFUL_HOVER_S / 60,
        }

    def of_the_zones(self, misses: set[Miss], barred_m: Floats) -> Details:
        """Name the zones over the nearest barred positions, or else those that wall them off."""
        import shapely

        airspace, nearest_m = self.router.airspace, _nearest(barred_m, self._user_m(misses))[:2].T
        ways = shapely.MultiLineString([(airspace.base_m, point_m) for point_m in nearest_m])
        names = airspace.zones_at(shapely.MultiPoint(nearest_m)) or airspace.zones_at(ways)
        return {"zones": ("zones " if len(names) > 1 else "zone ") + shortened(names, _NAMED_ZONES)}

    def lift_each(self) -> None:
        """Lift the battery's range, the no-fly zones and the edge of the terrain, in that order."""
        scenario, router = self.scenario, self.router
        grid_m = np.array(np.meshgrid(*grid_axes_m(scenario), sorted(set(scenario.fleet.altitudes_m)))).reshape(3, -1)
        allowed, known = router.airspace.allows(*grid_m[:2]), scenario.ground.is_known(*grid_m[:2])
        reachable = allowed & known
        if scenario.fleet.battery_wh and reachable.any():
            open_m = grid_m[:, reachable]
            needed_wh = router.battery_for_wh(open_m, router.shortest_hover_s)
            far_m = open_m[:, np.isfinite(needed_wh) & (needed_wh > scenario.fleet.battery_wh)]
            self.lift(far_m, UnservedCause.BATTERY, self.of_the_battery)
            reachable[reachable] = np.isfinite(needed_wh)
        self.lift(grid_m[:, ~allowed], UnservedCause.NO_FLY, self.of_the_zones)
        self.lift(grid_m[:, allowed & ~reachable], UnservedCause.OFF_THE_TERRAIN, lambda *_: {})


def with_true_causes(situation: Situation, candidate_m: Floats, reasons: Reasons) -> Reasons:
    """Return the same misses. Each that one obstacle explains has that obstacle as its reason."""
    if not reasons:
        return reasons
    diagnosis = _Diagnosis(situation, candidate_m, reasons)
    if situation.backhaul:
        anyway = diagnosis.still_missed(set(reasons), candidate_m)
        diagnosis.reasons |= anyway
        diagnosis.blame(reasons.keys() - anyway.keys(), UnservedCause.NO_RELAYS, {})
    diagnosis.lift_each()
    return diagnosis.reasons
