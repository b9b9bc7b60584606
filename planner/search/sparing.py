"""The joint search where judging is dear: among hills, and where accuracies are predicted."""

import numpy as np

from planner.cover.budget import Budget
from planner.evaluation.regions import Regions
from planner.evaluation.scan import pair_cost
from planner.evaluation.situation import ACCURACY, Anchors, Situation, accuracy_of, accuracy_shortfall
from planner.search.joint import JointSearch
from scenarios.arrays import Floats, Ints

_NEEDIEST = 40
_PROPOSAL_PAIRS = 240_000
_SHORTLIST = 12
_DEPTHS = (0.002, 0.02, 0.1, 0.4)
"""How far down the ranking to look, once the best by the kernel has a second root or too much curvature."""


class SparingSearch(JointSearch):
    """Places are proposed for the users who lack most, and only a shortlist is weighed for everyone."""

    telling_anchors = 9

    def __init__(self, situation: Situation, rates: Regions, budget: Budget) -> None:
        super().__init__(situation, rates, budget)
        self._known_costs: dict[frozenset[int], Floats] = {}

    def _anchors(self, users: Situation, layout: list[int]) -> Anchors:
        """The most precise ones; the rest can only add to the bound."""
        anchors = super()._anchors(users, layout)
        return anchors.take(np.argsort(anchors.variance_m2, axis=0, kind="stable")[: self.telling_anchors])

    def _costs(self, users: Situation, layout: list[int]) -> Floats:
        if users is not self.users:
            return super()._costs(users, layout)
        key = frozenset(layout)
        if key not in self._known_costs:
            self._known_costs[key] = super()._costs(users, layout)
        return self._known_costs[key]

    def _sweeps(self, unserved: Ints) -> int:
        return 1 if unserved.size > max(_NEEDIEST, len(self.weight) / 10) else super()._sweeps(unserved)

    def _as_the_bound_sees(self, users: Situation, focus: Ints) -> Situation:
        """The users, with the needs that their bound has to meet."""
        return users

    def _neediest(self, users: Situation, anchors: Anchors) -> Ints:
        """Those who lack most with these anchors, give or take chance."""
        shortfall = accuracy_shortfall(users.needs[ACCURACY], accuracy_of(anchors.bound())).max(axis=0)
        lack = np.log(np.clip(shortfall, 1e-12, 4)) + self.rng.normal(0, 0.5, len(shortfall))
        return np.sort(np.argsort(-lack)[:_NEEDIEST])

    def _best_option(self, focus: Ints, others: list[int], options: Ints) -> tuple[int, float]:
        users = self.users if len(focus) == len(self.weight) else self.users.with_users(focus)
        weight = self.weight[focus]
        anchors = self._anchors(users, others)
        asking = self._as_the_bound_sees(users, focus)
        wishes = self._wishes(asking, anchors)
        needy = self._neediest(asking, anchors)
        ranked = self._ranked(
            wishes.take(needy),
            weight[needy],
            self._some_of(options, _PROPOSAL_PAIRS / len(needy) / pair_cost(users.scenario)),
        )
        best = int(self._ranked(wishes, weight, ranked[:_SHORTLIST])[0])
        costs = self._costs(users, [*others, best])
        tried = {best: float(weight @ costs)}
        met_by_the_bound = wishes.shortfall(self.candidate_m[:, [best]])[:, 0] <= 1
        if (met_by_the_bound & (costs >= 1)).sum() > (costs >= 1).sum() / 2:
            for column in ranked[(len(ranked) * self.rng.random(len(_DEPTHS)) * _DEPTHS).astype(int)].tolist():
                tried[column] = float(weight @ self._costs(users, [*others, column]))
        return min(tried.items(), key=lambda pair: pair[1])
