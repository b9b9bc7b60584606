"""With `planner.served_share`, one requirement stands for all the users of the lowest priority.

Each of those users counts with their chance, from `planner.evaluation.chances`. A rate must hold within the whole
outage tolerance, and among mapped buildings also while the UAV drifts. The room in a cell allows for the users who come
to it because their own link fails. The chance of an accuracy is the share of the prediction's places at which it is
met. A user's planned rate is that of a median place.

Short of the share, a UAV is flown only if it serves about one person in 500 more. People who move call for a new plan
once the expected share falls half a point under the plan's. A run counts a place as served if it was measured to get
all that it asked for, however narrowly.

The plan also says what it takes to leave out a fifth as many people, by adding UAVs to its own. If nobody asks for a
position, it adds UAVs until they locate a sample of 48 places. That leaves out the load of the position reports, so
locating everyone can take more.
"""

import math
from copy import copy
from functools import cached_property, lru_cache

import numpy as np

from ilacsim.planner.evaluation import chances
from ilacsim.planner.evaluation.scan import pair_cost
from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.planner.requirements.accuracy import AllAnchors
from ilacsim.planner.requirements.load import Load
from ilacsim.planner.requirements.requirement import Insertion, Layout, Requirement, Shortfalls, Spacing
from ilacsim.scenarios.arrays import Floats, Ints

_WORTH_A_UAV = 0.002
"""Short of the share, a UAV is flown only if it serves this share of the people more."""
_GUIDE = 0.2
"""Short of the share, nearness to room in a cell or to an accuracy has this weight, as it may take several UAVs."""
_HALF_SERVED = {Load: 0.2, AllAnchors: 1.0}
"""An estimate takes every other user with this shortfall to be served."""
_PAIRS_ESTIMATED, _PAIRS_OF_A_COVER = 30_000, 400_000
_PROPOSALS = 40
_RELIEF = 0.5


class ServedShare(Requirement):
    """The one item falls short by the logarithm of the people expected to go unserved over those who may."""

    is_exact = False
    user: Ints

    def __init__(self, situation: Situation, candidate_m: Floats) -> None:
        self.situation, self._candidate_m = situation, candidate_m
        self.user = np.flatnonzero(situation.is_pooled)[:1]
        self._weight = situation.people / situation.people.sum()
        self._needing_a_link = self._weight * np.isfinite(situation.needs[RATE])
        self._allowed = 1 - (situation.scenario.served_share or 0) - 1e-9
        self._load = Load(situation)
        asking = np.flatnonzero(situation.needs_accuracy & (self._weight > 0))
        self._accuracy = AllAnchors(situation, asking) if asking.size else None
        self._parts = [part for part in (self._load if self._load.is_needed else None, self._accuracy) if part]
        self.most_options = max(_PAIRS_ESTIMATED // len(self._weight), 20)
        self._ground = chances.ground_failures(situation)
        self._uplinks = lru_cache(maxsize=8)(lambda layout: chances.Uplinks(situation, layout.uav_m, self._ground))
        self.chance = lru_cache(maxsize=64)(self._chance)

    def stricter(self, factor: float) -> "ServedShare":
        """Return the requirement that allows only this part of the unserved people."""
        other = copy(self)
        other._allowed *= factor
        return other

    def _all_fail(self, layout: Layout) -> Floats:
        return chances.all_fail(self._uplinks(layout).failures, self._load.servers(layout).has_path)

    def _chance(self, layout: Layout) -> tuple[Floats, Floats, Floats]:
        """Return each user's chance of a link, of their rates, and of being served."""
        link, servers = chances.link_chance(self.situation, self._all_fail(layout)), self._load.servers(layout)
        has_rate = self._uplinks(layout).chance(servers.has_path, servers.server, servers.load_miss)
        served = has_rate.copy()
        if self._accuracy:
            served[self._accuracy.user] *= chances.accuracy_chance(self._accuracy.accuracy(layout))
        return link, has_rate, served

    def _shortfall(self, link: Floats, parts: list[Shortfalls], served: Floats | None = None) -> Floats:
        """Return the shortfalls from chances of shape (layouts, users). Without `served`, it is estimated."""
        lack, estimated = np.zeros_like(link), link.copy()
        for part, (items, shortfall, _) in zip(self._parts, parts, strict=True):
            lack[:, part.user[items]] += np.maximum(shortfall.T, 0)
            estimated[:, part.user[items]] /= 1 + (np.maximum(shortfall.T, 0) / _HALF_SERVED[type(part)]) ** 2
        lost = (1 - (estimated if served is None else served)) @ self._weight
        lost += (lost > self._allowed) * _GUIDE * ((1 - link / (1 + lack)) @ self._weight)
        return np.asarray(np.log(np.maximum(lost, 1e-12) / self._allowed))

    def shortfall(self, layout: Layout) -> Floats:
        """Judge the layout as its plan will be judged."""
        link, _, served = self.chance(layout)
        parts = [Shortfalls.of(part.shortfall(layout)) for part in self._parts]
        return self._shortfall(link[None], parts, served[None])

    def penalty(self, shortfall: Floats) -> Floats:
        """Charge a slope that goes on into the slack, so that a fleet serves as many as it can."""
        return 3 * np.logaddexp(shortfall + 1, 0)

    def credit(self, shortfall: Floats, uavs: int) -> float:
        """Give credit for the people served, less those that the UAVs have to be worth."""
        lost = self._allowed * math.exp(shortfall[0]) + _WORTH_A_UAV * uavs
        return 1 / (1 + lost) if shortfall[0] > 0 else 1.0

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """One more UAV multiplies the chance that no cell serves by the chance that it does not."""
        failures = chances.air_failures(self.situation, self._candidate_m[:, options])
        link = chances.link_chance(self.situation, self._all_fail(insertion.others)[:, None] * failures)
        # Where a link is not enough, the new UAV relieves users as far as it holds their links.
        linked, has_rate, _ = self.chance(insertion.others)
        link -= (linked - has_rate) * (1 - _RELIEF * chances.link_chance(self.situation, failures))
        parts = [part.estimate_with(insertion, options) for part in self._parts]
        return Shortfalls(np.zeros(1, int), self._shortfall(link, parts)[None], any(part.is_sample for part in parts))

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Leave each UAV out of the product. Any paths through it are taken to remain."""
        has_path, failures = self._load.servers(layout).has_path, self._uplinks(layout).failures
        cells = [self._ground.shape[1] + layout.columns.index(column) for column in columns]
        left = [chances.all_fail(failures, has_path & (np.arange(len(has_path)) != cell)) for cell in cells]
        parts = [part.estimate_without(layout, columns) for part in self._parts]
        link = chances.link_chance(self.situation, np.stack(left, axis=1))
        linked, has_rate, _ = self.chance(layout)
        # Those of a lost UAV crowd the others, which costs most where these are nearly full.
        link -= (linked - has_rate) * (1 + chances.link_chance(self.situation, failures[:, cells]))
        return Shortfalls(np.zeros(1, int), self._shortfall(link, parts)[None])

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Draw a user by the people who are expected to go unserved there."""
        lost = self._weight * (1 + 1e-6 - self.chance(layout)[2])
        return self.situation.user_m[:, rng.choice(len(lost), p=lost / lost.sum())]

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Propose candidates from all over, and those that would give most people a link."""
        columns, failures = self._sample
        lost = chances.people_lost(self._needing_a_link, self._all_fail(insertion.others), failures)
        return np.append(columns[np.argsort(lost)[: _PROPOSALS // 4]], insertion.some_of(columns, _PROPOSALS))

    @cached_property
    def _sample(self) -> tuple[Ints, Floats]:
        """Return as many candidates as are quick to weigh all at once, with their failures."""
        count = _PAIRS_OF_A_COVER // len(self._weight) // (2 if pair_cost(self.situation.scenario) > 1 else 1)
        columns = np.sort(np.random.default_rng(0).permutation(self._candidate_m.shape[1])[: max(count, 100)])
        return columns, np.ascontiguousarray(chances.air_failures(self.situation, self._candidate_m[:, columns]))

    def _covering(self, layout: Layout) -> Layout:
        """Add UAVs until enough people have a link, or until none is worth it. After each, the new ones settle."""
        (columns, failures), people, given = self._sample, self._needing_a_link, self._all_fail(layout)
        spacing, chosen = Spacing(self.situation.scenario.fleet.separation_m), list[int]()

        def best_beside(others: list[int]) -> tuple[int, float]:
            lost = chances.people_lost(people, given * failures[:, others].prod(axis=1), failures)
            lost[~np.isin(columns, spacing.with_room(layout.adding(*columns[others]), columns))] = np.inf
            return int(lost.argmin()), float(lost.min())

        lost = float(people @ (1 - chances.link_chance(self.situation, given)))
        while lost > self._allowed and columns.size and (found := best_beside(chosen))[1] < lost - _WORTH_A_UAV:
            chosen.append(found[0])
            for _ in chosen.copy():
                moved, lost = best_beside(chosen[1:])
                chosen = [*chosen[1:], moved]
        return layout.adding(*columns[chosen])

    def additions(self, layout: Layout) -> list[int]:
        """Give enough people a link, and then add UAVs wherever the connections run out."""
        more = self._covering(layout)
        return [*more.columns[len(layout) :], *(self._load.additions(more) if self._load.is_needed else ())]

    def evaluations(self, uavs: int) -> int:
        """Count the users that the one item stands for."""
        return 3 + len(self._weight) // 20
