"""This module predicts what a plan gives at other places, and in the other worlds that `ilacsim stress` flies.

A promise holds at 95 % of places, and so is cautious. These figures are estimates: each user counts with their chance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.deploy import UavsToHold, plan_without_costs
from ilacsim.planner.evaluation import chances, service
from ilacsim.planner.evaluation.accuracy import judge_in_layout
from ilacsim.planner.evaluation.assignment import Cells
from ilacsim.planner.evaluation.situation import ACCURACY, HORIZONTAL, NO_UAVS, ONLY, REQUIREMENTS, Situation, WorldPair
from ilacsim.planner.plan import AS_PLANNED, ExpectedShare, Plan, Risk, WithAllAnchors
from ilacsim.planner.random_users import to_plan_for
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.placement import fewest_uavs
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.scenarios.arrays import Bools, Floats, map_in_order
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.loading.plausible_worlds import WIND, Plausible, plausible_worlds
from ilacsim.scenarios.model.radio.sharing import BASE_ID, NO_PATH
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.scenarios.schema.settings import usual_accuracy_m

WITHOUT, WITH = range(2)
_LINKS_PER_PIECE = 200_000
_ANY_ACCURACY_M = 1e6


@dataclass(frozen=True)
class Coverage:
    """Maps have shape (2, rows, columns): without the UAVs and with them, from the north-west corner."""

    west_m: float
    north_m: float
    cell_m: float
    height_m: float
    rate_bps: Floats
    """The rate is as a plan would promise it, and NaN off the terrain."""
    error_m: Floats
    """The error is the expected horizontal RMSE, and NaN where no fix can be trusted."""

    @property
    def edges_m(self) -> tuple[float, float, float, float]:
        """Return the western, eastern, southern and northern edges."""
        _, rows, columns = self.rate_bps.shape
        return self.west_m, self.west_m + columns * self.cell_m, self.north_m - rows * self.cell_m, self.north_m


def _centres_m(west_m: float, north_m: float, cell_m: float, rows: int, columns: int) -> Floats:
    """Return the east and north of each grid cell's centre, shape (2, rows, columns)."""
    row, column = np.indices((rows, columns)) + 0.5
    return np.array([west_m + cell_m * column, north_m - cell_m * row])


def _at_points(situation: Situation, point_m: Floats) -> Situation:
    """Put users behind the median walls at these points. Each asks for an accuracy, to get the best UAV for it."""
    needs = np.where(ONLY[HORIZONTAL], _ANY_ACCURACY_M, np.nan)
    return situation.at_points(point_m, needs, indoor=int(np.median(situation.indoor)))


def _values(situation: Situation, user_m: Floats, uav_m: Floats) -> Floats:
    """Return the rate and the error at these positions, shape (2, users)."""
    found = service.assess(_at_points(situation, user_m), uav_m)
    _, error_m, _ = found.accuracy.expected
    return np.array([found.rate_bps, np.where(found.accuracy.trustworthy & np.isfinite(error_m), error_m, np.nan)])


def coverage_of(
    scenario: Scenario, plan: Plan, cells: int, hooks: Hooks = NO_HOOKS, is_rough: bool = False
) -> Coverage:
    """Map the area and the users on about so many grid cells, at the users' median height and behind their median
    walls.

    The radio cells are taken to be empty.

    A rough one predicts the errors on a quarter of the sample, which is enough for a picture.
    """
    situation = Situation.of(scenario, hooks).with_stations(scenario.stations_are_up(plan.time_s))
    user_m = positions_m(scenario.users)
    if is_rough:
        situation = replace(situation, links=replace(situation.links, moments=situation.links.moments // 4))
    points_m = np.concatenate([scenario.widest_box_m(), user_m[:2]], axis=1)
    size_m = np.ptp(points_m, axis=1)
    size_m = np.maximum(size_m, max(size_m.max() / 4, 10))
    cell_m = float(f"{math.sqrt(size_m.prod() / cells):.2g}")
    columns, rows = np.ceil(size_m / cell_m - 1e-9).astype(int).tolist()
    middle_m = (points_m.min(axis=1) + points_m.max(axis=1)) / 2
    west_m, north_m = (middle_m + cell_m * np.array([-columns, rows]) / 2).tolist()
    x_m, y_m = _centres_m(west_m, north_m, cell_m, rows, columns)
    height_m, known = float(np.median(user_m[2])), scenario.ground.is_known(x_m, y_m)
    place_m = scenario.ground.lifted_m(np.array([x_m[known], y_m[known], np.full(known.sum(), height_m)]))
    maps = np.full((2, 2, rows, columns), np.nan)
    for state, uav_m in ((WITHOUT, NO_UAVS), (WITH, scenario.ground.lifted_m(plan.uav_m.T))):
        pieces = place_m.shape[1] * (len(scenario.stations) + uav_m.shape[1]) // _LINKS_PER_PIECE + 1
        found = [_values(situation, piece_m, uav_m) for piece_m in np.array_split(place_m, pieces, axis=1)]
        maps[:, state, known] = np.concatenate(found, axis=1)
    return Coverage(west_m, north_m, cell_m, height_m, *maps)


def rates_on_flat_ground_bps(scenario: Scenario, plan: Plan, hooks: Hooks, grid: Coverage) -> Floats:
    """Return the rates that `coverage_of` gives on this grid, without the cost of predicting positions."""
    situation = Situation.of(scenario, hooks).with_stations(scenario.stations_are_up(plan.time_s))
    _, rows, columns = grid.error_m.shape
    x_m, y_m = _centres_m(grid.west_m, grid.north_m, grid.cell_m, rows, columns).reshape(2, -1)
    places = _at_points(situation, np.array([x_m, y_m, np.full(x_m.size, grid.height_m)]))
    rates_bps = [service.choose_servers(places, uav_m).rate_bps for uav_m in (NO_UAVS, plan.uav_m.T)]
    return np.reshape(rates_bps, (2, rows, columns))


_EFFORT_OF_AN_ASIDE = 0.05
_USERS_JUDGED = 48
"""In a crowd, the accuracy of so many users stands for that of all who ask for one."""


def loss_of(node: str) -> str:
    """Name the world in which a station or UAV is lost for good."""
    return f"the loss of {node}"


def planned_cells(plan: Plan, situation: Situation, node_ids: list[str]) -> Cells:
    """Return the plan's servers and channels among these nodes, which may be fewer than its own."""
    number = {name: index for index, name in enumerate(node_ids)}
    server_of = {user.id: number.get(user.server or "", -1) for user in plan.users}
    channel_of = {cell.id: cell.channel - 1 for cell in plan.cells}
    channel = np.array([channel_of.get(name, 0) for name in node_ids], int) if plan.cells else None
    return Cells(np.array([server_of.get(name, -1) for name in situation.user_ids], int), channel)


def nodes_in_use(plan: Plan) -> list[str]:
    """List the stations that anyone counts on, and then all UAVs."""
    used = {name: None for user in plan.users for name in (user.server, *user.anchors) if name}
    used |= {link.uplink: None for link in (plan.backhaul.links if plan.backhaul else ()) if link.uplink != BASE_ID}
    uavs = [uav.id for uav in plan.uavs]
    return [*sorted(used.keys() - set(uavs)), *uavs]


class _Forecast:
    """A forecast judges one plan in one world, in which each user counts with their chance."""

    def __init__(self, situation: Situation, plan: Plan, uav_m: Floats) -> None:
        links, everyone = replace(situation.links, share_of_places=0.5), np.ones_like(situation.is_pooled)
        self._situation = situation = replace(situation, links=links, is_pooled=everyone)
        self._uav_m, self._node_ids = uav_m, [*situation.station_ids, *(uav.id for uav in plan.uavs)]
        self._uplinks = chances.Uplinks(situation, uav_m)
        self._servers = service.choose_servers(situation, uav_m, planned_cells(plan, situation, self._node_ids))
        asking = np.flatnonzero(situation.needs_accuracy) if situation.needs_accuracy.any() else np.zeros(1, int)
        self._judged = np.unique(asking[np.linspace(0, len(asking) - 1, _USERS_JUDGED).astype(int)])
        sample = situation.with_users(self._judged)
        self._accuracy = judge_in_layout(sample, service.choose_anchors(sample, uav_m), uav_m)

    def _served(self, has_path: Bools, miss: Floats, is_located: Floats) -> float:
        has_rate = self._uplinks.chance(has_path, self._servers.server, miss)
        located_share = np.average(is_located, weights=has_rate[self._judged] + 1e-12)
        return float(has_rate @ np.where(self._situation.needs_accuracy, located_share, 1))

    def served(self) -> float:
        """Return the expected number of served users."""
        return self._served(self._servers.has_path, self._servers.load_miss, chances.accuracy_chance(self._accuracy))

    def served_without(self) -> Iterator[tuple[str, float]]:
        """Yield each node's id, with the users that are expected to be served without it."""
        accuracy, nodes = self._accuracy, np.arange(len(self._node_ids))[:, None]
        located = np.tile(chances.accuracy_chance(accuracy), nodes.shape)
        for lost, left in service.accuracies_after_a_loss(accuracy.situation, accuracy.anchors, self._uav_m.shape[1]):
            located = np.where(nodes == lost, chances.accuracy_chance(left), located)
        misses = {node: miss for node, _, miss in self._servers.loads_after_each_loss(self._situation, self._uav_m)}
        for node, uplink in enumerate(service.uplinks_after_each_loss(self._situation, self._uav_m)):
            miss = misses.get(node, self._servers.load_miss)
            yield self._node_ids[node], self._served(uplink != NO_PATH, miss, located[node])


def risks_of(situation: Situation, plan: Plan) -> tuple[Risk, ...]:
    """Predict the users that a first plan serves: as planned, and then in each standard world, worst first.

    The windy world is left out, as only a flight shows what wind does.
    """
    if not np.isfinite(situation.needs).any():
        return ()
    uav_m, in_use = situation.scenario.ground.lifted_m(plan.uav_m.T), nodes_in_use(plan)

    def in_a_world(plausible: Plausible) -> tuple[float, dict[str, Any]]:
        there = WorldPair.of(situation.links, plausible.world).version_of(situation)
        words = {"world": plausible.world.name, "condition": plausible.condition, "question": plausible.question}
        return _Forecast(there, plan, uav_m).served(), words

    worlds = [plausible for plausible in plausible_worlds(situation.scenario) if plausible.world.name != WIND]
    # Where there is no fix, the error is infinite.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        believed = _Forecast(situation, plan, uav_m)
        as_planned = Risk(world=AS_PLANNED, kind="as_planned", users_served=round(believed.served()))
        others = list(map_in_order(in_a_world, worlds, in_turn=bool(situation.hooks.in_use())))
        for node, served in believed.served_without():
            if node in in_use:
                others.append((served, {"world": loss_of(node), "kind": "loss", "node": node}))
    return as_planned, *(Risk(users_served=round(served), **keys) for served, keys in sorted(others, key=itemgetter(0)))


def _with_all_anchors(situation: Situation, plan: Plan, to_hold: UavsToHold) -> WithAllAnchors | None:
    """Beside three masts a fix holds one UAV, however poorly they stand. Return what lifting that would give."""
    lacks_position = any(miss.requirement in REQUIREMENTS[ACCURACY] for miss in plan.unserved)
    if plan.anchors == "all" or plan.method == "custom" or not lacks_position:
        return None
    scenario = situation.scenario
    lifted = scenario.changed(planner={"anchors": "all", "regions": "exact", "method": "ilp"})
    other = plan_without_costs(lifted, situation.hooks, (), to_hold)
    left_out, before = ({miss.user for miss in each.unserved} - scenario.test_places for each in (other, plan))
    if len(left_out) >= len(before):
        return None
    served = set(situation.user_ids) - left_out - scenario.test_places
    people = [user.people for user in scenario.users if user.id in served]
    return WithAllAnchors(uavs=len(other.uavs), users_served=len(people), people_served=sum(people))


def _with_positions(situation: Situation, plan: Plan) -> ExpectedShare | None:
    """Add UAVs to a plan for a share until they also locate a sample of its people. Their reports load no cell here."""
    is_ours = plan.method not in ("given", "custom")
    if plan.served_share is None or plan.shortfalls or not is_ours or situation.needs_accuracy.any():
        return None
    scenario, everyone = situation.scenario.model_copy(update={"service_areas": ()}), situation.people > 0
    needs = np.full_like(situation.needs, np.nan)
    needs[HORIZONTAL] = accuracy_m = usual_accuracy_m(scenario.radio.environment)
    asking = replace(situation, scenario=scenario, needs=needs, is_pooled=everyone).with_users(everyone)
    middles = (np.arange(_USERS_JUDGED) + 0.5) / _USERS_JUDGED * asking.people.sum()
    users, people = np.unique(np.searchsorted(asking.people.cumsum(), middles), return_counts=True)
    candidate_m = np.hstack([scenario.ground.lifted_m(plan.uav_m.T), candidate_positions_m(situation.scenario)])
    problem = PlacementProblem.of(replace(asking.with_users(users), people=1.0 * people), candidate_m)
    effort = Effort.starting_now(_EFFORT_OF_AN_ASIDE * scenario.planner.effort, scenario.planner.time_limit_s)
    uav_m = fewest_uavs(problem, problem.layout(range(len(plan.uavs))), effort).layout.uav_m
    located = chances.accuracy_chance(judge_in_layout(asking, asking.strongest_anchors(uav_m), uav_m))
    share = float(np.average(located, weights=asking.people))
    return ExpectedShare(uavs=uav_m.shape[1], share=share, horizontal_rmse_m=accuracy_m)


def with_forecasts(scenario: Scenario, plan: Plan, hooks: Hooks, to_hold: UavsToHold) -> Plan:
    """Return a first plan with its risks, and with what positions or all anchors would add."""
    listed = Situation.at_start(to_plan_for(scenario), hooks)
    situation = listed.with_users(listed.canonical_order())  # Samples of the users are taken in this order.
    with threadpool_limits(1, "blas"):
        more = {
            "with_positions": _with_positions(situation, plan),
            "risks": risks_of(situation, plan),
            "with_all_anchors": _with_all_anchors(situation, plan, to_hold),
        }
    return plan.model_copy(update=more)
