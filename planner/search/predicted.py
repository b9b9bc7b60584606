"""The joint search where accuracies are predicted. The bound proposes, and the prediction decides."""

import numpy as np

from planner.cover.budget import Budget
from planner.evaluation.accuracy import Accuracy
from planner.evaluation.regions import Regions
from planner.evaluation.scan import pair_cost
from planner.evaluation.situation import Situation, bound_optimism, tightened
from planner.search.covers import open_rows
from planner.search.joint import JointSearch
from planner.search.sparing import SparingSearch
from scenarios.arrays import Ints

_WORK_PER_LINK, _WORK_PER_CALL = 4, 4000
_REMOVALS_TRIED, _NUDGES = 3, 4
_REACHES = (1.5, 1.0, 1.0, 0.6, 0.6, 0.4, 0.4)
"""How far a UAV is nudged in each round, in altitudes."""
_HOPELESS_SHARE = 0.3
_SAMPLED_USERS, _WORK_FOR_THE_SAMPLE, _WORK_FOR_ALL = 70, 0.4, 0.35


class PredictedSearch(SparingSearch):
    """Each user's needs are tightened by as much as their bound last flattered them."""

    telling_anchors = 12

    def __init__(self, situation: Situation, rates: Regions, budget: Budget) -> None:
        super().__init__(situation, rates, budget)
        self._bound_optimism = np.ones((3, len(self.weight)))

    def _judge(self, users: Situation, layout: list[int]) -> Accuracy:
        accuracy = super()._judge(users, layout)
        self.work -= _WORK_PER_LINK * accuracy.anchors.index.size + _WORK_PER_CALL
        if users is self.users:
            self._bound_optimism = np.sqrt(self._bound_optimism * bound_optimism(accuracy.bound, accuracy.promised))
        return accuracy

    def _as_the_bound_sees(self, users: Situation, focus: Ints) -> Situation:
        return tightened(users, self._bound_optimism[:, focus])

    def _nudged(self, layout: list[int], frozen: int, reach_m: float) -> list[int]:
        """Each UAV in turn tries a few places near its own, which the bound could not tell apart."""
        layout = list(layout)
        costs = self._costs(self.users, layout)
        for place in range(frozen, len(layout)):
            options = self._allowed(layout, place) if costs.max() >= 1 and self._may_go_on() else np.zeros(0, int)
            for _ in range(_NUDGES if options.size else 0):
                aim_m = self.candidate_m[:2, layout[place]] + self.rng.normal(0, reach_m, 2)
                away_m = np.hypot(*(self.candidate_m[:2, options] - aim_m[:, None])) + self.rng.random(len(options))
                trial = [*layout[:place], int(options[away_m.argmin()]), *layout[place + 1 :]]
                if self.weight @ self._costs(self.users, trial) < self.weight @ costs:
                    layout, costs = trial, self._costs(self.users, trial)
        return layout

    def _may_go_on(self) -> bool:
        return self.work > 0 and not self.budget.expired()

    def _with_one_fewer(self, layout: list[int], frozen: int) -> list[int] | None:
        unserved, rates_open = self.unserved(layout), open_rows(self.rates, layout).sum()
        options = [layout[:place] + layout[place + 1 :] for place in range(frozen, len(layout))]
        options = [
            rest for rest in options if open_rows(self.rates, rest).sum() == rates_open and self.rates.ties.hold(rest)
        ]
        altitude_m = max(self.users.scenario.fleet.altitudes_m)
        for rest in sorted(options, key=lambda rest: self.weight @ self._costs(self.users, rest))[:_REMOVALS_TRIED]:
            for altitudes in _REACHES:
                rest = self._nudged(
                    self.relocate(rest, frozen, sweeps=2, until_served=True), frozen, altitudes * altitude_m
                )
                short = np.setdiff1d(self.unserved(rest), unserved)
                if not short.size:
                    return rest
                if short.size > _HOPELESS_SHARE * len(self.weight) + 1 or not self._may_go_on():
                    break
        return None

    def thin_out(self, layout: list[int], frozen: int) -> list[int]:
        """Adding UAVs one by one overshoots, so each is then taken away again if the others can make up for it."""
        while self.weight.size and self._may_go_on() and (fewer := self._with_one_fewer(layout, frozen)) is not None:
            layout = fewer
        return layout


def joint_search(situation: Situation, rates: Regions, budget: Budget) -> JointSearch:
    """The one that suits the links and the ground."""
    if situation.scenario.is_predicted:
        return PredictedSearch(situation, rates, budget)
    return (SparingSearch if pair_cost(situation.scenario) > 1 else JointSearch)(situation, rates, budget)


def _spread_sample(situation: Situation) -> Ints:
    """Each next user is the farthest from those so far, so the lonely ones, who are hardest, are all among them."""
    users = np.flatnonzero(situation.needs_accuracy)
    user_m, chosen = situation.user_m[:, users], [0]
    away_m = np.full(len(users), np.inf)
    while len(chosen) < _SAMPLED_USERS:
        away_m = np.minimum(away_m, np.linalg.norm(user_m - user_m[:, chosen[-1:]], axis=0))
        chosen.append(int(away_m.argmax()))
    return users[np.unique(chosen)]


def started_search(
    situation: Situation, rates: Regions, layout: list[int], frozen: int, budget: Budget
) -> tuple[JointSearch, list[int]]:
    """And where to start. If predictions are dear and users many, that is a layout for some of them."""
    search = joint_search(situation, rates, budget)
    if not situation.scenario.is_predicted or len(search.weight) < 2 * _SAMPLED_USERS:
        return search, layout
    first = PredictedSearch(situation.with_users(_spread_sample(situation)), rates, budget)
    first.work *= _WORK_FOR_THE_SAMPLE
    search.work *= _WORK_FOR_ALL
    return search, first.thin_out(first.complete(layout, frozen), frozen)
