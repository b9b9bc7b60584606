"""From a situation to hover positions: the steps of planning, in order."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planner.cover.budget import Budget
from planner.cover.solve import HittingSet
from planner.evaluation import matching
from planner.evaluation.backhaul_graph import Mesh
from planner.evaluation.regions import Reasons, Regions, find_regions
from planner.evaluation.service import assess
from planner.evaluation.situation import ACCURACY, RATE, Situation, bound_optimism, priority_weights, tightened
from planner.evaluation.ties import Ties
from planner.search.backhaul.connecting import connected_cover, most_served, with_slack
from planner.search.covers import cover_most_users, cover_regions, open_rows, without_needless
from planner.search.margin import prefer_line_of_sight, widen_margins
from planner.search.obstacles import with_true_causes
from planner.search.own_method import omissions, own_cover
from planner.search.predicted import joint_search, started_search
from planner.search.reach import attainable, ties_for
from planner.search.spacing import kept_apart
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
_PART_BEFORE_CONNECTING, _PART_FOR_CONNECTING, _PART_FOR_SLACK = 0.4, 0.8, 0.15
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

    def __init__(
        self,
        situation: Situation,
        candidate_m: Floats,
        kept_m: Floats,
        fleet_size: float,
        share_of_the_time: float = 1.0,
    ) -> None:
        taken = set(map(tuple, kept_m.T.tolist()))
        if taken:
            candidate_m = candidate_m[:, [tuple(point) not in taken for point in candidate_m.T.tolist()]]
        self.scenario = situation.scenario
        self.method = situation.hooks.method
        self.fleet_size = fleet_size
        every_m = np.concatenate([kept_m, candidate_m], axis=1)
        self.ties, reached = ties_for(situation, every_m)
        self.kept = list(range(reached[: kept_m.shape[1]].sum()))
        self.candidate_m = self.ties.candidate_m
        self.together = situation.anchor_mode == "all"
        self.regions, self.out_of_reach = attainable(situation, self.ties)
        self.out_of_reach = with_true_causes(situation, every_m, self.out_of_reach)
        self.situation = _without(situation, self.out_of_reach)
        self.budget = Budget(share_of_the_time * self.scenario.planner.time_limit_s)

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
            chosen = kept_apart(
                self.regions, self._for_small_fleet(chosen, int(self.fleet_size)), self.fleet_size, self._value
            )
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
                short, _TIGHTER * np.maximum(factors, bound_optimism(accuracy.bound, accuracy.promised)), factors
            )
            self.regions = find_regions(tightened(self.situation, factors), self.candidate_m, self.ties)
            self.out_of_reach |= self.regions.out_of_reach
            self.situation = _without(self.situation, self.regions.out_of_reach)
            chosen, _ = self._complete([])
        return chosen

    def _cover_budget(self, part: float = 1.0) -> Budget:
        share = part * (_COVER_SHARE_BEFORE_JOINT_ANCHORS if self.together else _COVER_SHARE)
        if self.kept:
            share *= _SHARE_OF_TWO_LAYOUTS
        if self.fleet_size < math.inf:
            share *= _SHARE_WITH_A_LIMITED_FLEET
        return self.budget.share(share)

    def _cover(self, start: list[int]) -> tuple[Regions, HittingSet, list[int]]:
        """The regions and ties to keep from here on, their cover, and what a user's method chose, which is kept."""
        scenario, regions = self.scenario, self.regions
        wanted = regions.take(open_rows(regions, start)) if start else regions
        budget = self._cover_budget(_PART_BEFORE_CONNECTING if self.ties.need_paths else 1.0)
        if self.method:
            cover = own_cover(self.method, scenario, wanted, budget)
        else:
            cover = cover_regions(scenario, wanted, budget, prove=not (self.kept or self.ties.need_paths))
        added = [column for column in cover.chosen if column not in start]
        pinned = added if self.method else []
        chosen, bound, frozen = [*start, *added], cover.lower_bound, len(start) + len(pinned)
        if isinstance(self.ties, Mesh):
            cover = connected_cover(
                scenario,
                self.ties,
                regions,
                HittingSet(chosen, bound),
                frozen,
                self._cover_budget(_PART_FOR_CONNECTING),
            )
            mesh, chosen = with_slack(
                scenario, self.ties, regions, cover.chosen, frozen, self._cover_budget(_PART_FOR_SLACK)
            )
            regions, bound = replace(regions, ties=mesh), cover.lower_bound
        if not self.method:
            if not start:
                regions, chosen = prefer_line_of_sight(scenario, regions, chosen, self.budget)
            chosen = widen_margins(scenario, regions, chosen, self.budget, len(start))
        return regions, HittingSet(chosen, bound), pinned

    def _with_anchors(self, regions: Regions, chosen: list[int], frozen: int, pinned: list[int]) -> list[int]:
        joint, chosen = started_search(self.situation, regions, chosen, frozen, self.budget)
        chosen = joint.complete(chosen, frozen)
        if self.ties.need_paths and joint.weight.size and joint.unserved(chosen).size:  # Too far to grow towards.
            loose = replace(regions, ties=Ties(self.candidate_m, self.scenario.fleet.separation_m))
            chosen = self.ties.joined(joint_search(self.situation, loose, self.budget).complete(chosen, len(chosen)))
            joint.rates = replace(regions, ties=self.ties)
        if not self.kept:  # A replan is wanted at once.
            chosen = joint.thin_out(chosen, frozen)
        return joint.prune(joint.polish(chosen, frozen), pinned)

    def _complete(self, start: list[int]) -> tuple[list[int], int]:
        """Meet every attainable requirement without moving the UAVs of `start`; also give a lower bound."""
        regions, cover, pinned = self._cover(start)
        chosen, lower_bound = cover.chosen, cover.lower_bound
        if self.together:
            chosen = self._with_anchors(regions, chosen, len(start) + len(pinned), pinned)
            accurate = ~assess(self.situation, self.candidate_m[:, chosen]).unmet[ACCURACY].any(axis=0)
            if (accurate & self.situation.needs_accuracy).any():
                lower_bound = max(lower_bound, self.scenario.positioning.fewest_anchors - self.situation.ground_anchors)
        elif start:
            needed = without_needless(
                regions, [*pinned, *(column for column in chosen if column not in pinned)], len(pinned)
            )
            chosen = [column for column in chosen if column in needed]
        if self.scenario.radio.carriers_per_cell:
            # UAVs in the air that only carry load have just been dropped, so they are offered first.
            spare = [column for column in start if column not in chosen]
            chosen = matching.add_capacity(self.situation, self.candidate_m, self.ties.joined(chosen + spare), math.inf)
            chosen = self._drop_idle(self.ties.joined(chosen), pinned)
            seated = matching.seated_count(self.situation, self.candidate_m[:, chosen])
            lower_bound = max(lower_bound, matching.fewest_for_load(self.situation.with_free_backhaul(), seated))
        return kept_apart(self.regions, chosen, math.inf, self._value), lower_bound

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
                if (
                    column not in pinned
                    and not self.budget.expired()
                    and self.ties.hold(rest)
                    and self._value(rest) >= value
                ):
                    chosen = rest
        return chosen

    def _trimmed(self, start: list[int], size: int) -> list[int]:
        """Drop the UAVs that are missed least, or in a large plan those that serve fewest; but break no path."""
        chosen = list(start)
        while len(chosen) > size and self._affordable(len(start) * (len(start) - size)) and not self.budget.expired():
            options = (chosen[:place] + chosen[place + 1 :] for place in range(len(chosen)))
            chosen = max(filter(self.ties.hold, options), key=self._value)
        if len(chosen) > size:
            server = assess(self.situation, self.candidate_m[:, chosen]).server - len(self.situation.station_ids)
            weight = priority_weights(self.situation.priority)[server >= 0]
            served = np.bincount(server[server >= 0], weight, len(chosen))
            ranked = [chosen[place] for place in np.argsort(-served, kind="stable")]
            while len(ranked) > size:
                options = (ranked[:place] + ranked[place + 1 :] for place in reversed(range(len(ranked))))
                ranked = next(filter(self.ties.hold, options))
            chosen = [column for column in chosen if column in ranked]
        return chosen

    def _partial(self, size: int, share: float) -> list[int]:
        weight, budget = priority_weights(self.situation.priority), self.budget.share(share)
        if isinstance(self.ties, Mesh):
            return most_served(self.scenario, self.ties, self.regions, weight, size, budget)
        return cover_most_users(self.scenario, self.regions, weight, size, budget)

    def _for_small_fleet(self, full: list[int], size: int) -> list[int]:
        """The best of several ways to spend a fleet that is too small; staying put wins a tie."""
        if self.method:
            return self._trimmed(full, size)
        partial = self._partial(size, _PARTIAL_COVER_SHARE)
        partial = widen_margins(self.scenario, self.regions, partial, self.budget, frozen=0)
        options = [partial, self._trimmed(full, size)]
        if self.scenario.radio.carriers_per_cell:
            loaded = (matching.add_capacity(self.situation, self.candidate_m, start, size) for start in ([], partial))
            options += [self._trimmed(self.ties.joined(layout), size) for layout in loaded]
        if self.together:
            options += self._joint_options(options[0], options[1], size)
        if self.kept:
            options.insert(0, self._trimmed(self.ties.joined(self.kept), size))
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
        for serving in range(max(size - 3, 0), size):
            start = self._partial(serving, _FEWER_SERVERS_COVER_SHARE)
            unmet = assess(situation, self.candidate_m[:, start]).unmet[RATE]
            search = joint_search(
                situation.with_users(~unmet), self.regions, self.budget.share(_FEWER_SERVERS_JOINT_SHARE)
            )
            options.append(search.for_small_fleet(start, size))
        return options
