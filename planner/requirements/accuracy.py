"""With `anchors = "all"`, all UAVs are a user's anchors together, so no UAV has a region of its own.

Estimates come from the CRLB, in which one more anchor is a rank-one update. The exact shortfall also counts a second
root, the curvature and, in the field profile, the predicted errors of fading links.

That is slow, so the CRLB ranks the options of a move, and up to three of them are checked in full. From 120 users on,
the search starts with a spread sample of 60, and adds those whom its layouts miss.

An accuracy is out of reach if a full fix of UAVs, placed greedily for that user alone, misses it. One that is within
reach is given up once as many as twenty more UAVs in a row have won nobody, and a ring of anchors round the user does
not help.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ilacsim.planner.evaluation.accuracy import Accuracy, judge_anchors, judge_in_layout, with_interference
from ilacsim.planner.evaluation.scan import Constraints, pair_cost
from ilacsim.planner.evaluation.service import ANCHORS_TRIED, accuracies_after_a_loss, by_need
from ilacsim.planner.evaluation.situation import ACCURACY, ONLY, OPT_D, Anchors, Situation, accuracy_of
from ilacsim.planner.evaluation.unserved import OutOfReach, Reasons, UnservedCause
from ilacsim.planner.requirements.requirement import Insertion, Layout, Requirement, Shortfalls
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.model.radio.propagation import distance_m

_INFORMATION_FLOOR = 1e-9
_WANTED_SLACK = 0.5
"""Slack beyond this, in log variance, counts for little. It is an RMSE 22 % under the requirement."""
_PER_MISSING_ANCHOR = 3.0
_WITHOUT_ANY_ANCHOR = 90.0
_OPTIONS, _OPTIONS_ON_TERRAIN = 1200, 400
_USERS_ESTIMATED = 40
_USERS_TO_BEGIN_WITH, _USERS_ADDED = 60, 30
_CLOSE_CALL = 0.1
_MOST_ROUNDS = 4


class AllAnchors(Requirement):
    """Each item is a user, who falls short by the logarithm of their variance over the one that they asked for."""

    is_exact = False
    user: Ints
    _LOST = 0
    """So many anchors may be lost."""

    def __init__(self, situation: Situation, users: Ints, rounds: int = 0) -> None:
        self.user = users
        self.is_provisional = len(users) < situation.needs_accuracy.sum()
        self._situation, self._users, self._rounds = situation, situation.with_users(users), rounds
        self.most_options = _OPTIONS if pair_cost(situation.scenario) == 1 else _OPTIONS_ON_TERRAIN
        self._anchors = lru_cache(maxsize=8)(self._anchors_of)
        self.accuracy = lru_cache(maxsize=2)(self._accuracy_of)
        self._judged = lru_cache(maxsize=64)(self._judge)

    @classmethod
    def of(cls, situation: Situation) -> "AllAnchors":
        """Begin with everyone, or with a sample of a large crowd. `refined` adds those whom a layout misses."""
        users = np.flatnonzero(situation.needs_accuracy)
        if len(users) >= 2 * _USERS_TO_BEGIN_WITH:
            users = users[_farthest_point_sample(situation.user_m[:, users], _USERS_TO_BEGIN_WITH)]
        return cls(situation, users)

    def _anchors_of(self, layout: Layout) -> Anchors:
        return self._users.strongest_anchors(layout.uav_m)

    def _accuracy_of(self, layout: Layout) -> Accuracy:
        return judge_in_layout(self._users, self._anchors(layout), layout.uav_m)

    def _judge(self, layout: Layout) -> tuple[Floats, Floats]:
        """Return the shortfalls, and by how much the CRLB is better than what can be promised."""
        return _shortfall_and_optimism(self.accuracy(layout))

    def _calibrated(self, layout: Layout) -> Situation:
        """Return the users with their needs tightened by as much as the CRLB is too good in this layout."""
        return self._users.tightened(self._judged(layout)[1])

    def shortfall(self, layout: Layout) -> Floats:
        """Return each user's shortfall, which is also above 0 where a fix could not be trusted."""
        return self._judged(layout)[0]

    def penalty(self, shortfall: Floats) -> Floats:
        """Charge a step for a user who is missed, and a slope that goes on a little into the slack."""
        slope = 0.3 * np.maximum(shortfall + _WANTED_SLACK, 0) + 0.05 * np.exp(np.minimum(shortfall, 0) / 4)
        return 0.5 * (shortfall > 0) + slope

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Estimate by the CRLB. For many options, only the users who lack most are sampled."""
        anchors = self._anchors(insertion.others)
        users = self._calibrated(insertion.layout)
        items: Ints = np.arange(len(self.user))
        affordable = int(_USERS_ESTIMATED * self.most_options / len(options))
        if affordable < len(items):
            lack = users.worst_shortfall(accuracy_of(anchors.bound()))
            lack = 2.0 * (lack > 1) + np.minimum(_logarithm(lack), 1.4) + insertion.rng.normal(0, 0.5, len(lack))
            items = np.sort(np.argsort(-lack)[:affordable])
            users, anchors = users.with_users(items), anchors.of_users(items)
        ratio = _of_one_more_anchor(users, anchors).shortfall(insertion.others.candidate_m[:, options])
        shortfall = np.log(ratio)
        if not anchors.heard.any():
            shortfall += _WITHOUT_ANY_ANCHOR
        return Shortfalls(items, shortfall, is_sample=len(items) < len(self.user))

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Estimate by the CRLB. A weaker anchor that would replace the lost one in a full fix is not counted."""
        anchors, users = self._anchors(layout), self._calibrated(layout)
        bound, stations = anchors.bound(), len(self._users.station_ids)
        now = _logarithm(users.worst_shortfall(accuracy_of(bound)))
        by_slot = _logarithm(users.worst_shortfall(bound.without_each_anchor()))
        shortfall = np.repeat(now[:, None], len(layout), axis=1)
        slot, user = np.nonzero(anchors.index >= stations)
        shortfall[user, anchors.index[slot, user] - stations] = by_slot[slot, user]
        return Shortfalls(np.arange(len(now)), shortfall[:, [layout.columns.index(column) for column in columns]])

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Return the position of the missed user."""
        return self._users.user_m[:, item]

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Propose candidates from all over, as an anchor can help from anywhere."""
        return insertion.some_of(np.arange(insertion.others.candidate_m.shape[1]), int(self.most_options))

    def last_resorts(self, layout: Layout, item: int) -> Iterator[Floats]:
        """Yield rings of anchors round the user, at twice their height, with as few as a fix takes and one more."""
        user_m, fewest = self._users.user_m[:, [item]], self._users.scenario.positioning.fewest_anchors + self._LOST
        height_m = layout.candidate_m[2, distance_m(layout.candidate_m - user_m).argmin()] - user_m[2, 0]
        for count in (fewest, fewest + 1):
            angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
            yield user_m + height_m * np.array([2 * np.cos(angle), 2 * np.sin(angle), np.ones(count)])

    def lower_bound(self, layout: Layout) -> int:
        """Count the anchors that a fix takes beyond the stations."""
        if (self.shortfall(layout) > 0).all():
            return 0
        return max(self._users.scenario.positioning.fewest_anchors + self._LOST - self._users.ground_anchors, 0)

    def refined(self, layout: Layout) -> "AllAnchors | None":
        """Add the users of the crowd who miss most, and in the end everyone."""
        if not self.is_provisional:
            return None
        users = np.flatnonzero(self._situation.needs_accuracy)
        everyone = type(self)(self._situation, users)
        shortfall = np.where(np.isin(users, self.user), -np.inf, everyone.shortfall(layout))
        if self._rounds == _MOST_ROUNDS or shortfall.max() <= 0:
            return everyone
        close_calls = users[shortfall > -_CLOSE_CALL]
        spread = close_calls[_farthest_point_sample(self._situation.user_m[:, close_calls], _USERS_ADDED)]
        worst = users[np.argsort(-shortfall)[:_USERS_ADDED]]
        return type(self)(self._situation, np.unique(np.concatenate([self.user, spread, worst])), self._rounds + 1)


class AllAnchorsAfterALoss(AllAnchors):
    """Each user must keep their accuracy without whichever of their anchors they would miss most."""

    _LOST = 1

    def _anchors_of(self, layout: Layout) -> Anchors:
        anchors = super()._anchors_of(layout)
        return anchors.take(by_need(self._users, anchors)[1:])

    def _judge(self, layout: Layout) -> tuple[Floats, Floats]:
        anchors = with_interference(self._users, super()._anchors_of(layout), layout.uav_m)
        losses = accuracies_after_a_loss(self._users, anchors, len(layout))
        judged = [_shortfall_and_optimism(left) for _, left in losses]
        if not judged:
            return super()._judge(layout)
        return np.max([shortfall for shortfall, _ in judged], axis=0), judged[0][1]

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Estimate by the CRLB. Without the UAV that a user would miss most, the next one may be lost instead."""
        items, shortfall, _ = super().estimate_without(layout, layout.index)
        anchors = super()._anchors_of(layout)
        most_missed = anchors.take(by_need(self._users, anchors)[:1]).index.T - len(self._users.station_ids)
        shortfall = np.where(most_missed == np.arange(len(layout)), shortfall.max(axis=1, keepdims=True), shortfall)
        return Shortfalls(items, shortfall[:, [layout.columns.index(column) for column in columns]])

    def evaluations(self, uavs: int) -> int:
        """Count the losses that are evaluated in full."""
        return ANCHORS_TRIED


def _shortfall_and_optimism(accuracy: Accuracy) -> tuple[Floats, Floats]:
    missing = np.maximum(accuracy.situation.scenario.positioning.fewest_anchors - accuracy.anchors.heard, 0)
    shortfall = _logarithm(accuracy.overall_shortfall) + _PER_MISSING_ANCHOR * missing
    return shortfall, accuracy.optimism


def _farthest_point_sample(user_m: Floats, count: int) -> Ints:
    """Pick each next user as the farthest from those so far.

    That finds the lonely ones, who are the hardest to serve.
    """
    chosen, away_m = [0], np.full(user_m.shape[1], np.inf)
    while len(chosen) < min(count, user_m.shape[1]):
        away_m = np.minimum(away_m, np.linalg.norm(user_m - user_m[:, chosen[-1:]], axis=0))
        chosen.append(int(away_m.argmax()))
    return np.array(list(dict.fromkeys(chosen)))


def _logarithm(ratio: Floats) -> Floats:
    return np.log(np.clip(ratio, 1e-12, 1e12))


def _of_one_more_anchor(users: Situation, anchors: Anchors) -> Constraints:
    """Return what is asked of one more anchor. Where it cannot yet complete a fix, that is the most information."""
    if not anchors.heard.any():  # A first anchor adds no information on its own, so it is simply placed near.
        return Constraints.of_rate(users.with_needs(np.full_like(users.needs, 1e3)))
    needs = users.needs.copy()
    needs[ACCURACY, anchors.heard < users.scenario.positioning.fewest_anchors - 1] = [[1.0], [np.nan], [np.nan]]
    return Constraints.of_accuracy(users.with_needs(needs), anchors.bound(), _INFORMATION_FLOOR)


def unattainable(situation: Situation, candidate_m: Floats) -> Reasons:
    """Find the accuracies that a user would miss even with a full fix of UAVs placed greedily for them alone."""
    most = situation.scenario.positioning.max_anchors
    cause = UnservedCause.OWN_ANCHORS if candidate_m.size else UnservedCause.NOWHERE
    reasons: Reasons = {}
    for requirement in range(OPT_D, len(situation.needs)):
        if (asking := np.flatnonzero(np.isfinite(situation.needs[requirement]))).size:
            users, attained = _short_with_own_anchors(situation.asking(ONLY[requirement]), asking, candidate_m)
            for user, value in zip(users.tolist(), attained[requirement - OPT_D].tolist(), strict=True):
                reasons[user, requirement] = OutOfReach(cause, {"anchors": most}, value)
    return reasons


def _short_with_own_anchors(situation: Situation, users: Ints, candidate_m: Floats) -> tuple[Ints, Floats]:
    """Return the users who fall short even with anchors placed for them alone, and what they attain."""
    most, cost = situation.scenario.positioning.max_anchors, pair_cost(situation.scenario)
    rest = situation.with_users(users)
    anchors = rest.strongest_stations(most // 2)
    while True:
        attained = judge_anchors(rest, anchors, most).promised
        short = rest.worst_shortfall(attained) > 1
        users, rest, anchors = users[short], rest.with_users(short), anchors.of_users(short)
        if not users.size or len(anchors.index) == most or not candidate_m.size:
            return users, attained[:, short]
        # A thin grid settles most users; the few hard ones then get a finer one.
        tried = int((2e6 / users.size / cost + 500) / cost)
        options_m = candidate_m
        if tried < candidate_m.shape[1]:
            rng = np.random.default_rng(len(anchors.index))
            options_m = candidate_m[:, np.sort(rng.choice(candidate_m.shape[1], tried, replace=False))]
        best = _of_one_more_anchor(rest, anchors).best_positions(options_m)
        anchors = anchors.joined(rest.one_uav_each(options_m, best))
