"""`anchors = "all"`: UAVs that serve as anchors together.

Accuracy is then no region of one UAV. UAVs are added to those that the rates need, and moved one
at a time. The scan kernel proposes positions; the full bound, its curvature and the second root judge them.
"""

import math

import numpy as np

from planner.cover.bits import common_columns, hits
from planner.cover.budget import Budget
from planner.evaluation.accuracy import Accuracy, judge_anchors, promised_by
from planner.evaluation.regions import NOWHERE, OutOfReach, Reasons, Regions
from planner.evaluation.scan import Constraints, pair_cost
from planner.evaluation.situation import (
    ACCURACY,
    OPT_D,
    Anchors,
    Situation,
    accuracy_shortfall,
    priority_weights,
)
from planner.search.covers import open_rows
from planner.search.margin import margins_m
from scenarios.arrays import Floats, Ints

_FLOOR = 1e-9
_PROPOSAL_PAIRS = 600_000
_WANTED_SLACK = 0.5
"""In log variance: an RMSE 22 % under the requirement, beyond which more counts for little."""


def _proposals(situation: Situation, anchors: Anchors) -> Constraints:
    """Where one more anchor cannot yet complete a fix, ask for the most information instead."""
    needs = situation.needs.copy()
    needs[
        ACCURACY, np.isfinite(anchors.variance_m2).sum(axis=0) < situation.scenario.positioning.fewest_anchors - 1
    ] = [[1.0], [np.nan], [np.nan]]
    return Constraints.of_accuracy(situation.with_needs(needs), anchors.bound(), _FLOOR)


def unattainable(situation: Situation, candidate_m: Floats) -> Reasons:
    """The accuracies that a user would miss even with a full fix of UAVs placed greedily for them alone."""
    reasons: Reasons = {}
    most = situation.scenario.positioning.max_anchors
    cost = pair_cost(situation.scenario)
    reason = f"not reached even with {most} anchors placed for this user alone" if candidate_m.size else NOWHERE
    for requirement in range(OPT_D, len(situation.needs)):
        users = np.flatnonzero(np.isfinite(situation.needs[requirement]))
        needs = np.full_like(situation.needs, np.nan)
        needs[requirement] = situation.needs[requirement]
        rest = situation.with_needs(needs).with_users(users)
        anchors = rest.strongest_stations(most // 2)
        while True:
            attained = promised_by(rest, anchors, most)
            short = accuracy_shortfall(rest.needs[ACCURACY], attained).max(axis=0) > 1
            users = users[short]
            rest = rest.with_users(short)
            attained = attained[:, short]
            anchors = anchors.of_users(short)
            if not users.size or len(anchors.index) == most or not candidate_m.size:
                break
            # A thin grid settles most users; the few hard ones then get a finer one.
            options_m = candidate_m[
                :, _sample(candidate_m.shape[1], (2e6 / users.size / cost + 500) / cost, len(anchors.index))
            ]
            constraints = _proposals(rest, anchors) if anchors.variance_m2.size else _nearness(rest)
            anchors = anchors.joined(rest.one_uav_each(options_m, constraints.best_positions(options_m)))
        for user, value in zip(users, attained[requirement - OPT_D], strict=True):
            reasons[user, requirement] = OutOfReach(reason, float(value))
    return reasons


def _nearness(situation: Situation) -> Constraints:
    """A first anchor adds no information on its own, so it is simply placed near."""
    return Constraints.of_rate(situation.with_needs(np.full_like(situation.needs, 1e3)))


def _sample(count: int, most: float, seed: int) -> Ints:
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, int(most), replace=False))


class JointSearch:
    """Adds, moves and drops UAVs until every user's accuracy holds. No rate region is ever lost."""

    def __init__(self, situation: Situation, rates: Regions, budget: Budget) -> None:
        self.users = situation.with_users(situation.needs_accuracy)
        self.rates = rates
        self.candidate_m = rates.candidate_m
        self.budget = budget
        self.rng = np.random.default_rng(situation.scenario.seed)
        self.weight: Floats = np.ones(len(self.users.user_ids))
        self.work = budget.limit_s * 3e5

    def _anchors(self, users: Situation, layout: list[int]) -> Anchors:
        return users.strongest_anchors(self.candidate_m[:, layout])

    def _judge(self, users: Situation, layout: list[int]) -> Accuracy:
        anchors = self._anchors(users, layout)
        self.work -= anchors.index.size + len(layout) * len(users.user_ids) / 10 + 2000
        return judge_anchors(users, anchors, len(layout))

    def _costs(self, users: Situation, layout: list[int]) -> Floats:
        """Each user's cost: at least 1 if unserved, and under 1 if served."""
        accuracy = self._judge(users, layout)
        excess = np.log(np.clip(accuracy.overall_shortfall, 1e-12, 1e12))
        missing = np.maximum(
            users.scenario.positioning.fewest_anchors - np.isfinite(accuracy.anchors.variance_m2).sum(axis=0), 0
        )
        return np.asarray(np.where(excess > 0, 1, 0) + _soft_cost(excess) + missing)

    def unserved(self, layout: list[int]) -> Ints:
        """Users whose accuracy does not hold."""
        return np.flatnonzero(self._costs(self.users, layout) >= 1)

    def _some_of(self, options: Ints, most: float) -> Ints:
        return options[_sample(len(options), most, int(self.rng.integers(2**31)))]

    def _wishes(self, users: Situation, anchors: Anchors) -> Constraints:
        """What the users want of one more UAV."""
        return _proposals(users, anchors) if np.isfinite(anchors.variance_m2).any() else _nearness(users)

    def _ranked(self, wishes: Constraints, weight: Floats, options: Ints) -> Ints:
        """The options, best first by the scan kernel."""
        excess = np.log(wishes.shortfall(self.candidate_m[:, options]))
        self.work -= excess.size / 60
        return options[np.argsort(weight @ (_soft_cost(excess) + 0.3 * (excess > 0)), kind="stable")]

    def _best_option(self, focus: Ints, others: list[int], options: Ints) -> tuple[int, float]:
        """The option that, with the others, costs these users least."""
        users = self.users.with_users(focus)
        weight = self.weight[focus]
        sampled = _sample(len(focus), 300, int(self.rng.integers(2**31)))
        few = users.with_users(sampled)
        options = self._some_of(options, _PROPOSAL_PAIRS / len(sampled))
        ranked = self._ranked(self._wishes(few, self._anchors(few, others)), weight[sampled], options)
        # The kernel sees neither a second root nor curvature, so some lower ranks are tried too.
        places = np.unique(np.append((len(ranked) * self.rng.random(3) * [0.01, 0.1, 0.5]).astype(int), 0))
        costs = [float(weight @ self._costs(users, [*others, int(ranked[place])])) for place in places]
        return int(ranked[places[np.argmin(costs)]]), min(costs)

    def _allowed(self, layout: list[int], place: int) -> Ints:
        """Where one UAV may go without losing a rate, or a rate's margin against jitter."""
        hit = hits(self.rates.bits, np.array(layout))
        own = self.rates.take(hit[:, place] & (hit.sum(axis=1) == 1))
        options = np.setdiff1d(common_columns(own.bits, self.candidate_m.shape[1]), layout)
        options = self.rates.ties.allowed(layout[:place] + layout[place + 1 :], options)
        if len(own.user) and options.size:
            options = self._some_of(options, (1e5 / len(own.user) + 50) / pair_cost(self.users.scenario))
            held_m = margins_m(own, np.array([layout[place]])).min()
            wanted_m = min(held_m, max(4 * self.users.scenario.fleet.hover_jitter_m, held_m / 2))
            options = options[margins_m(own, options).min(axis=0) >= wanted_m]
        return options

    def relocate(self, layout: list[int], frozen: int, sweeps: int, until_served: bool) -> list[int]:
        """Move each UAV in turn to where it helps most."""
        layout = list(layout)
        everyone = np.arange(len(self.weight))
        costs = self._costs(self.users, layout)
        for _ in range(sweeps):
            before = float(self.weight @ costs)
            for place in range(frozen, len(layout)):
                if (until_served and costs.max() < 1) or self.work <= 0 or self.budget.expired():
                    return layout
                options = self._allowed(layout, place)
                if options.size:
                    column, cost = self._best_option(everyone, layout[:place] + layout[place + 1 :], options)
                    if cost < self.weight @ costs:
                        layout[place] = column
                        costs = self._costs(self.users, layout)
            if self.weight @ costs > 0.99 * before:
                break
        return layout

    def _added(self, layout: list[int], unserved: Ints) -> int | None:
        """One more UAV that helps the unserved: all of them if it can, else one of them."""
        options = self.rates.ties.allowed(layout, np.arange(self.candidate_m.shape[1]))
        for focus in (unserved, *self.rng.permutation(unserved)[:3, None]) if options.size else ():
            column, cost = self._best_option(focus, layout, options)
            if cost < self.weight[focus] @ self._costs(self.users.with_users(focus), layout) - 1e-3:
                return column
        return None

    def _sweeps(self, unserved: Ints) -> int:
        """How often to move every UAV before one more is added."""
        return 4

    def complete(self, start: list[int], frozen: int = 0, most: float = math.inf) -> list[int]:
        """Add UAVs, up to `most` in all, until everyone is served or no UAV helps."""
        layout = list(start)
        fruitless = 0
        if not self.weight.size:
            return layout
        unserved = self.unserved(layout)
        while unserved.size:
            if len(layout) + self.users.ground_anchors >= self.users.scenario.positioning.fewest_anchors:
                layout = self.relocate(layout, frozen, sweeps=self._sweeps(unserved), until_served=True)
                unserved = self.unserved(layout)
            stuck = len(layout) >= most or fruitless > self.users.scenario.positioning.max_anchors
            column = None if stuck or not unserved.size else self._added(layout, unserved)
            if column is None:
                break
            layout.append(column)
            before = unserved.size
            unserved = self.unserved(layout)
            fruitless = fruitless + 1 if unserved.size >= before else 0
        return layout

    def thin_out(self, layout: list[int], frozen: int) -> list[int]:
        """Look for a layout of fewer UAVs. By the bound, moving them before each addition has done that already."""
        return layout

    def prune(self, start: list[int], pinned: list[int]) -> list[int]:
        """Drop, last first, the UAVs that are not pinned and without which nobody loses a requirement."""
        layout = list(start)
        rates_open = open_rows(self.rates, layout).sum()
        unserved = self.unserved(layout) if self.weight.size else np.array([], int)
        for column in reversed([column for column in start if column not in pinned]):
            rest = [other for other in layout if other != column]
            if (
                open_rows(self.rates, rest).sum() == rates_open
                and self.rates.ties.hold(rest)
                and (not self.weight.size or np.isin(self.unserved(rest), unserved).all())
            ):
                layout = rest
        return layout

    def polish(self, layout: list[int], frozen: int = 0) -> list[int]:
        """Use what work is left to gain slack, so that jitter and movement break nothing."""
        if not self.weight.size or not self.users.scenario.planner.prefer_margin:
            return layout
        moved = self.relocate(layout, frozen, sweeps=2, until_served=False)
        return moved if np.isin(self.unserved(moved), self.unserved(layout)).all() else layout

    def for_small_fleet(self, start: list[int], size: int) -> list[int]:
        """Serve the most users, by priority, with `size` UAVs."""
        self.weight = priority_weights(self.users.priority)
        self.work = max(self.work, self.budget.limit_s * 1e5)
        return self.complete(start, most=size)


def _soft_cost(excess: Floats) -> Floats:
    """Under 1 for any served user, and rising without end for the others."""
    return np.asarray(0.3 * np.maximum(excess + _WANTED_SLACK, 0) + 0.05 * np.exp(np.minimum(excess, 0) / 4))
