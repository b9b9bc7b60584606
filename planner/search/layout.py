"""From a situation to hover positions: the steps of planning, in order."""

import math
from dataclasses import dataclass

import numpy as np

from planner.cover.budget import Budget
from planner.search import carriers
from planner.search.joint import unattainable
from planner.search.margin import prefer_line_of_sight, widen_margins
from planner.search.own_method import omissions, own_cover
from planner.search.placement import cover_most_users, cover_regions, open_rows, without_needless
from planner.search.predicted import joint_search
from planner.search.regions import Reasons, find_regions
from planner.search.service import assess
from planner.search.situation import RATE, Situation, flattery, priority_weights, tightened
from scenarios.arrays import Floats

# Shares of the time limit. A cover leaves time for margins, for joint anchors, for a second layout that
# keeps the UAVs in the air, and for a fleet that may turn out too small.
_COVER_SHARE = 0.85
_COVER_SHARE_BEFORE_JOINT_ANCHORS = 0.4
_SHARE_OF_TWO_LAYOUTS = 0.5
_SHARE_WITH_A_LIMITED_FLEET = 0.6
_PARTIAL_COVER_SHARE = 0.3
_JOINT_SMALL_FLEET_SHARE = 0.15
_FEWER_SERVERS_COVER_SHARE = 0.05
_FEWER_SERVERS_JOINT_SHARE = 0.1
_TIGHTENINGS, _TIGHTER = 6, 1.02


@dataclass(frozen=True)
class Layout:
    """Hover positions, shape (3, UAVs), and what the search learnt."""

    uav_m: Floats
    lower_bound: int
    uavs_needed: int
    out_of_reach: Reasons
    cut_short: bool
    cramped: bool = False
    """A larger fleet might have given another layout."""


def _without(situation: Situation, out_of_reach: Reasons) -> Situation:
    needs = situation.needs.copy()
    for user, requirement in out_of_reach:
        needs[requirement, user] = np.nan
    return situation.with_needs(needs)


class LayoutSearch:
    """One planning problem. The first `kept_m` positions are those of UAVs already in the air."""

    def __init__(self, situation: Situation, candidate_m: Floats, kept_m: Floats, fleet_size: float) -> None:
        taken = set(map(tuple, kept_m.T.tolist()))
        if taken:
            candidate_m = candidate_m[:, [tuple(point) not in taken for point in candidate_m.T.tolist()]]
        self.scenario = situation.scenario
        self.method = situation.hooks.method
        self.fleet_size = fleet_size
        self.kept = list(range(kept_m.shape[1]))
        self.regions = find_regions(situation, np.concatenate([kept_m, candidate_m], axis=1))
        self.candidate_m = self.regions.candidate_m
        self.out_of_reach = dict(self.regions.out_of_reach)
        self.together = situation.anchor_mode == "all"
        if self.together:
            self.out_of_reach |= unattainable(situation, self.candidate_m)
        self.situation = _without(situation, self.out_of_reach)
        self.budget = Budget(self.scenario.planner.time_limit_s)

    def run(self) -> Layout:
        """The fewest UAVs; or, with UAVs in the air, the least change unless that wastes a third of them."""
        chosen, lower_bound = self._complete([])
        if self.scenario.is_predicted and not self.together and not self.method:
            chosen = self._with_tighter_regions(chosen)
        needed = len(chosen)
        cramped = needed > self.fleet_size
        if self.kept:
            extended, _ = self._complete(self.kept)
            cramped |= len(extended) > self.fleet_size
            wasteful = len(extended) >= max(needed + 2, 1.5 * needed)
            if len(extended) <= self.fleet_size and not wasteful and self._value(extended) >= self._value(chosen):
                chosen = extended
                needed = len(extended)
        if self.method:
            omitted = omissions(self.scenario, self.regions, chosen, self.budget)
            self.out_of_reach = omitted.reasons | self.out_of_reach
            needed += omitted.uavs
        if len(chosen) > self.fleet_size:
            chosen = self._for_small_fleet(chosen, int(self.fleet_size))
        uav_m = self.candidate_m[:, chosen]
        return Layout(uav_m, min(lower_bound, needed), needed, self.out_of_reach, self.budget.cut_short, cramped)

    def _with_tighter_regions(self, chosen: list[int]) -> list[int]:
        """Regions are those of the bound, which flatters. A user who falls short gets one smaller by as much."""
        factors = np.ones((3, len(self.situation.user_ids)))
        for _ in range(_TIGHTENINGS):
            accuracy = assess(self.situation, self.candidate_m[:, chosen]).accuracy
            short = accuracy.shortfall > 1
            if not short.any():
                break
            factors = np.where(
                short, _TIGHTER * np.maximum(factors, flattery(accuracy.bound, accuracy.promised)), factors
            )
            self.regions = find_regions(tightened(self.situation, factors), self.candidate_m)
            self.out_of_reach |= self.regions.out_of_reach
            self.situation = _without(self.situation, self.regions.out_of_reach)
            chosen, _ = self._complete([])
        return chosen

    def _cover_budget(self) -> Budget:
        share = _COVER_SHARE_BEFORE_JOINT_ANCHORS if self.together else _COVER_SHARE
        if self.kept:
            share *= _SHARE_OF_TWO_LAYOUTS
        if self.fleet_size < math.inf:
            share *= _SHARE_WITH_A_LIMITED_FLEET
        return self.budget.share(share)

    def _complete(self, start: list[int]) -> tuple[list[int], int]:
        """Meet every attainable requirement without moving the UAVs of `start`; also give a lower bound."""
        scenario, regions = self.scenario, self.regions
        wanted = regions.take(open_rows(regions, start)) if start else regions
        pinned: list[int] = []  # What a user's method chose is neither moved nor dropped.
        if self.method:
            cover = own_cover(self.method, scenario, wanted, self._cover_budget())
            pinned = [column for column in cover.chosen if column not in start]
            chosen = [*start, *pinned]
        else:
            cover = cover_regions(scenario, wanted, self._cover_budget(), prove=not self.kept)
            chosen = [*start, *cover.chosen]
            if not start:
                regions, chosen = prefer_line_of_sight(scenario, regions, chosen, self.budget)
            chosen = widen_margins(scenario, regions, chosen, self.budget, len(start))
        lower_bound = cover.lower_bound
        if self.together:
            joint = joint_search(self.situation, regions, self.budget)
            frozen = len(start) + len(pinned)
            chosen = joint.complete(chosen, frozen)
            if not self.kept:  # A replan is wanted at once.
                chosen = joint.thin_out(chosen, frozen)
            chosen = joint.prune(joint.polish(chosen, frozen), pinned)
            if joint.weight.size > joint.unserved(chosen).size:
                lower_bound = max(lower_bound, scenario.positioning.fewest_anchors - len(self.situation.station_ids))
        elif start:
            needed = without_needless(regions, chosen)
            chosen = [column for column in chosen if column in needed or column in pinned]
        if scenario.radio.carriers_per_cell:
            # UAVs in the air that only carry load have just been dropped, so they are offered first.
            spare = [column for column in start if column not in chosen]
            chosen = carriers.add_capacity(self.situation, self.candidate_m, chosen + spare, math.inf)
            chosen = self._drop_idle(chosen, pinned)
            seated = carriers.seated_count(self.situation, self.candidate_m[:, chosen])
            lower_bound = max(lower_bound, carriers.fewest_for_load(self.situation, seated))
        return chosen, lower_bound

    def _value(self, chosen: list[int]) -> tuple[float, int]:
        """The weight of the users who are fully served; then the requirements met."""
        unmet = assess(self.situation, self.candidate_m[:, chosen]).unmet
        return float(priority_weights(self.situation.priority)[~unmet.any(axis=0)].sum()), -int(unmet.sum())

    def _affordable(self, evaluations: float) -> bool:
        return evaluations * (len(self.situation.user_ids) + 300) <= 2e4 * self.budget.limit_s

    def _drop_idle(self, chosen: list[int], pinned: list[int]) -> list[int]:
        if self._affordable(len(chosen)):
            value = self._value(chosen)
            for column in reversed(list(chosen)):
                rest = [other for other in chosen if other != column]
                if column not in pinned and not self.budget.expired() and self._value(rest) >= value:
                    chosen = rest
        return chosen

    def _trimmed(self, start: list[int], size: int) -> list[int]:
        """Drop the UAVs that are missed least, or in a large plan those that serve fewest."""
        chosen = list(start)
        while len(chosen) > size and self._affordable(len(start) * (len(start) - size)) and not self.budget.expired():
            chosen = max((chosen[:place] + chosen[place + 1 :] for place in range(len(chosen))), key=self._value)
        if len(chosen) > size:
            server = assess(self.situation, self.candidate_m[:, chosen]).server - len(self.situation.station_ids)
            weight = priority_weights(self.situation.priority)[server >= 0]
            served = np.bincount(server[server >= 0], weight, len(chosen))
            chosen = [chosen[place] for place in np.sort(np.argsort(-served, kind="stable")[:size])]
        return chosen

    def _for_small_fleet(self, full: list[int], size: int) -> list[int]:
        """The best of several ways to spend a fleet that is too small; staying put wins a tie."""
        if self.method:
            return self._trimmed(full, size)
        weight = priority_weights(self.situation.priority)
        partial = cover_most_users(self.scenario, self.regions, weight, size, self.budget.share(_PARTIAL_COVER_SHARE))
        partial = widen_margins(self.scenario, self.regions, partial, self.budget, frozen=0)
        options = [partial, self._trimmed(full, size)]
        if self.scenario.radio.carriers_per_cell:
            options += [carriers.add_capacity(self.situation, self.candidate_m, start, size) for start in ([], partial)]
        if self.together:
            options += self._joint_options(options[0], options[1], size)
        if self.kept:
            options.insert(0, self._trimmed(self.kept, size))
        return max(options, key=self._value)

    def _joint_options(self, partial: list[int], trimmed: list[int], size: int) -> list[list[int]]:
        """Serving a few users in full may beat giving many their rate alone, so try both."""
        situation = self.situation
        options = [
            joint_search(situation, self.regions, self.budget.share(_JOINT_SMALL_FLEET_SHARE)).for_small_fleet(
                start, size
            )
            for start in (partial, trimmed)
        ]
        # The rates of fewer UAVs, which leaves the others free to be anchors for just those users.
        weight = priority_weights(situation.priority)
        for serving in range(max(size - 3, 0), size):
            start = cover_most_users(
                self.scenario, self.regions, weight, serving, self.budget.share(_FEWER_SERVERS_COVER_SHARE)
            )
            unmet = assess(situation, self.candidate_m[:, start]).unmet[RATE]
            search = joint_search(
                situation.with_users(~unmet), self.regions, self.budget.share(_FEWER_SERVERS_JOINT_SHARE)
            )
            options.append(search.for_small_fleet(start, size))
        return options
