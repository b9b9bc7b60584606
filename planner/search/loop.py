"""The search has one loop: an objective chooses a move, the move changes the layout, and requirements score it.

The moves are relocate, add, drop, ruin, extend and repair. For each, the requirements propose candidates and estimate
how far each would fall short, and the cheapest is taken. Where no new UAV helps, as when cells interfere, a few are
taken away and placed afresh. As a last resort, a ring of anchors is put round each user who cannot be located. A search
that stands still must move a UAV even for the worse.

A search stops after a number of moves without progress, or after a number of evaluations of a user's service, so a
large plan makes fewer moves. `planner.effort` multiplies both numbers, and a replan gets 0.3 of it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.requirements.requirement import Insertion, Layout, Requirement, Shortfalls
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.scenarios.arrays import Floats, Ints

Estimates = dict[Requirement, Shortfalls]
"""Each requirement gives its shortfalls in the same few layouts."""
Move = Callable[["LayoutSearch", Layout], Layout]

_LOOKUPS_PER_UNIT = 15_000
"""An exact requirement only looks up whether a UAV is in a region, and so many look-ups are one unit of work."""
_UNITS_PER_CALL = 20
"""A requirement that is not exact counts this much work in each move, however few its users are."""


@dataclass(frozen=True)
class Score:
    """A score holds what the requirements say of one layout."""

    shortfalls: dict[Requirement, Floats]
    hard_shortfall: float
    """This is above 0 if the layout must not be flown."""
    served: tuple[float, ...]
    """These are the people who miss nothing at each level, the highest first, and then the requirements' credit."""
    missed_items: int

    @property
    def is_met(self) -> bool:
        """Tell whether nothing is missed."""
        return not self.missed_items

    @property
    def rank(self) -> tuple[bool, tuple[float, ...], int]:
        """Order layouts, larger being better: by whether they can be flown, the people served, and the items missed."""
        return not self.hard_shortfall, self.served, -self.missed_items

    def missed(self) -> list[Requirement]:
        """Return the requirements with an item that falls short."""
        return [requirement for requirement, shortfall in self.shortfalls.items() if (shortfall > 0).any()]


class Objective(ABC):
    """An objective weighs the options of each move, chooses the moves, and keeps its `best` layout."""

    best: Layout | None = None

    @abstractmethod
    def cost(self, estimates: Estimates) -> Floats:
        """Return the cost of each layout that the estimates describe. The search prefers the lowest."""

    @abstractmethod
    def next_move(self, search: "LayoutSearch", layout: Layout) -> Move | None:
        """Return the move to make from this layout, or None to end the search."""

    def is_new_best(self, search: "LayoutSearch", layout: Layout) -> bool:
        """Tell whether the layout can be flown, and serves more than the best so far."""
        score = search.score(layout)
        return not score.hard_shortfall and (self.best is None or score.rank > search.score(self.best).rank)


class LayoutSearch:
    """A search runs objectives on one problem, with one random generator. The `fixed` UAVs stay where they are."""

    objective: Objective

    def __init__(self, problem: PlacementProblem, effort: Effort, fixed: Collection[int] = ()) -> None:
        self.problem = problem
        self.effort = effort
        self._work_left = 0.0
        self.fixed = frozenset(fixed)
        self.rng = np.random.default_rng(problem.situation.scenario.seed)
        self.best_by_size: dict[int, tuple[Score, Layout]] = {}
        """This keeps the best layout that was ever scored, for each number of UAVs."""
        self.score = lru_cache(maxsize=64)(self._score)

    def allow(self, work: float) -> None:
        """Give the moves from now on so much work, times the effort. See `work_of_a_move` for the unit."""
        self._work_left = work * self.effort.factor

    @property
    def has_work_left(self) -> bool:
        """Tell whether a move that is not strictly needed may still be made."""
        return self._work_left > 0 and not self.effort.is_aborted

    def work_of_a_move(self, uavs: int) -> float:
        """Return what a move among so many UAVs counts for. The unit is one full evaluation of one user."""
        total = 0.0
        for requirement in self.problem.active:
            users = 0 if requirement.user is None else len(requirement.user)
            work = 1 + users * uavs / _LOOKUPS_PER_UNIT if requirement.is_exact else _UNITS_PER_CALL + users
            total += requirement.evaluations(uavs) * work
        return total

    def step(self, move: Move, layout: Layout) -> Layout:
        """Make one move, and count its work."""
        self._work_left -= self.work_of_a_move(len(layout))
        return move(self, layout)

    def run(self, objective: Objective, layout: Layout) -> Layout | None:
        """Make the objective's moves from this layout, and return the best layout that it saw."""
        self.objective = objective
        while move := objective.next_move(self, layout):
            layout = self.step(move, layout)
        return objective.best

    def _score(self, layout: Layout) -> Score:
        shortfalls = {requirement: requirement.shortfall(layout) for requirement in self.problem.active}
        level, people = self.problem.standing
        is_served = np.full(len(level), self.problem.is_counted)
        hard_shortfall, missed_items = 0.0, 0
        for requirement, shortfall in shortfalls.items():
            is_missed = shortfall > 0
            missed_items += int(np.count_nonzero(is_missed))
            if requirement.user is None:
                hard_shortfall += float(shortfall[is_missed].sum())
            else:
                is_served[requirement.user[is_missed]] = False
        credit = sum(requirement.credit(shortfall, len(layout)) for requirement, shortfall in shortfalls.items())
        served = np.bincount(level, people * is_served)[::-1].tolist()
        score = Score(shortfalls, hard_shortfall, (*served, credit), missed_items)
        if len(layout) not in self.best_by_size or score.rank > self.best_by_size[len(layout)][0].rank:
            self.best_by_size[len(layout)] = score, layout
        return score

    def cost(self, layout: Layout) -> float:
        """Return a layout's cost by its exact shortfalls, as the current objective weighs them."""
        shortfalls = self.score(layout).shortfalls
        return float(self.objective.cost({each: Shortfalls.of(values) for each, values in shortfalls.items()})[0])

    def movable(self, layout: Layout) -> list[int]:
        """Return the UAVs that are not fixed."""
        return [column for column in layout.columns if column not in self.fixed]


_NEARBY = 40
"""So many options are drawn round each point of interest."""
_SHORTLIST = 12
_DROPS_CONFIRMED = 2
_FAILED_RESORTS = 3
_TIE_BREAK = 1e-4


def relocate(search: LayoutSearch, layout: Layout, must_move: bool = False) -> Layout:
    """Move one UAV to the best of the proposed candidates, for the sake of one item that is missed.

    Where estimates are not exact, the UAV stays unless an option is confirmed to cost less, or it `must_move`.
    """
    if not search.movable(layout):
        return layout
    missed, item, spot_m = _missed_item(search, layout)
    column = _mover(search, layout, spot_m)
    insertion = Insertion(layout, column, search.rng)
    options = _options(search, insertion, [layout.candidate_m[:, column], spot_m], missed, item)
    options = ranked(search, insertion, np.append(column, options), search.problem.active)
    if search.problem.is_exact:
        return layout.moving(column, options[0])
    trials = [layout.moving(column, option) for option in _to_confirm(search, options[options != column], column)]
    if must_move:
        return min(trials, key=search.cost, default=layout)
    return next((trial for trial in trials if _is_cheaper(search, trial, layout)), layout)


def _is_cheaper(search: LayoutSearch, trial: Layout, layout: Layout) -> bool:
    """Tell whether a trial costs less. Most gain nothing on what is missed, which spares evaluating the rest."""
    if missed := search.score(layout).missed():
        first = [each for each in search.problem.active if each.is_exact or each in missed]
        before, after = ({each: Shortfalls.of(each.shortfall(one)) for each in first} for one in (layout, trial))
        if search.objective.cost(after)[0] >= search.objective.cost(before)[0]:
            return False
    return search.cost(trial) < search.cost(layout)


def ruin(search: LayoutSearch, layout: Layout) -> Layout:
    """Take away a few UAVs near an item that is missed, so that they can be placed afresh."""
    _, _, spot_m = _missed_item(search, layout)
    for _ in range(min(int(search.rng.integers(2, 5)), len(search.movable(layout)))):
        layout = layout.without(_mover(search, layout, spot_m))
    return layout


def add(search: LayoutSearch, layout: Layout, most: float = math.inf) -> Layout:
    """Add the UAV that, with any relays that it needs, gains most for each UAV added, up to `most` in all."""
    if len(layout) >= layout.candidate_m.shape[1]:
        return layout
    missed, item, spot_m = _missed_item(search, layout)
    insertion = Insertion(layout, None, search.rng)
    options = _options(search, insertion, [spot_m], missed, item)
    if not options.size:
        return layout
    active = search.problem.active
    but_for_relays = tuple(requirement for requirement in active if not requirement.needs_relays)
    trials = []
    for requirements in dict.fromkeys([active, but_for_relays]):
        best = ranked(search, insertion, options, requirements)
        tried = best[:1].tolist() if search.problem.is_exact else _to_confirm(search, best, best[0])[::2]
        trials += [_with_relays(search, layout.adding(option)) for option in tried]
    cost = search.cost(layout)
    gains = {trial: (cost - search.cost(trial)) / (len(trial) - len(layout)) for trial in trials if len(trial) <= most}
    return max((trial for trial in gains if gains[trial] > 0), key=gains.__getitem__, default=layout)


def drop(search: LayoutSearch, layout: Layout, spare_the_fixed: bool = False) -> Layout:
    """Take away the UAV that is missed least."""
    columns = search.movable(layout) if spare_the_fixed else list(layout.columns)
    tried = _least_missed(search, layout, columns)[: 1 if search.problem.is_exact else _DROPS_CONFIRMED]
    return min(map(layout.without, tried), key=search.cost, default=layout)


def drop_several(search: LayoutSearch, layout: Layout, most: int) -> Layout:
    """Take away up to so many UAVs on one ranking, which is quicker in a large layout. No hard requirement breaks."""
    hard = [requirement for requirement in search.problem.active if requirement.is_hard]
    fewer = layout
    for column in _least_missed(search, layout, list(layout.columns))[:most]:
        trial = fewer.without(column)
        fewer = trial if all((requirement.shortfall(trial) <= 0).all() for requirement in hard) else fewer
    return drop(search, layout) if fewer == layout else fewer


def _least_missed(search: LayoutSearch, layout: Layout, columns: list[int]) -> list[int]:
    if not columns:
        return []
    active, index = search.problem.active, np.array(columns)
    estimates = {requirement: requirement.estimate_without(layout, index) for requirement in active}
    return list(index[_order(search, estimates)].tolist())


def extend(search: LayoutSearch, layout: Layout) -> Layout:
    """Add all the UAVs that a missed requirement asks for, if one knows a direct way."""
    additions = (requirement.additions(layout) for requirement in search.score(layout).missed())
    return layout.adding(*next(filter(None, additions), []))


def surround(search: LayoutSearch, layout: Layout) -> Layout:
    """Give the missed items their requirement's last resorts, for as long as that serves more people."""
    for requirement in search.score(layout).missed():
        failures = 0
        for item in np.argsort(search.score(layout).shortfalls[requirement]).tolist():
            if failures < _FAILED_RESORTS and (score := search.score(layout)).shortfalls[requirement][item] > 0:
                groups = (search.problem.tree.query(each_m.T)[1] for each_m in requirement.last_resorts(layout, item))
                trials = (_with_relays(search, layout.adding(*np.ravel(at))) for at in groups)
                better = next((trial for trial in trials if search.score(trial).rank[:2] > score.rank[:2]), None)
                layout, failures = (layout, failures + 1) if better is None else (better, 0)
    return layout


def repair(search: LayoutSearch, layout: Layout) -> Layout:
    """Make the first move that lessens what the hard requirements miss. Even a fixed UAV may be dropped for that."""
    before = search.score(layout).hard_shortfall
    moves: tuple[Move, ...] = (_with_relays, relocate, drop, add)
    trials = (move(search, layout) for move in moves)
    return next((trial for trial in trials if search.score(trial).hard_shortfall < before), layout)


def _with_relays(search: LayoutSearch, layout: Layout) -> Layout:
    for requirement in search.problem.active:
        if requirement.needs_relays and (requirement.shortfall(layout) > 0).any():
            layout = layout.adding(*requirement.additions(layout))
    return layout


def _missed_item(search: LayoutSearch, layout: Layout) -> tuple[Requirement | None, int | None, Floats]:
    """Draw one of the missed items, and return its requirement, its index and its position."""
    score, rng = search.score(layout), search.rng
    missed = score.missed()
    if not missed:
        return None, None, layout.candidate_m[:, rng.integers(layout.candidate_m.shape[1])]
    requirement = missed[rng.integers(len(missed))]
    items = np.flatnonzero(score.shortfalls[requirement] > 0)
    if requirement.user is not None:
        weight = search.problem.user_weight[requirement.user[items]]
        items = items[weight == weight.max()] if rng.random() < 0.5 else items
    item = int(items[rng.integers(len(items))])
    return requirement, item, requirement.locate(layout, item, rng)


def _mover(search: LayoutSearch, layout: Layout, spot_m: Floats) -> int:
    """Draw the UAV to move, which is mostly one near the point and sometimes any."""
    columns, rng = np.array(search.movable(layout)), search.rng
    if rng.random() < 0.2:
        return int(columns[rng.integers(len(columns))])
    nearest = np.argsort(((layout.candidate_m[:, columns].T - spot_m) ** 2).sum(axis=1))
    return int(columns[nearest[(rng.geometric(0.25) - 1) % len(columns)]])


def _options(
    search: LayoutSearch, insertion: Insertion, near_m: list[Floats], missed: Requirement | None, item: int | None
) -> Ints:
    """Return free candidates to try: some at all distances from the given points, and the requirements' proposals."""
    problem, rng = search.problem, search.rng
    centre_m = np.repeat(near_m, _NEARBY, axis=0)
    shortest_m, longest_m = problem.reach_m
    reach_m = shortest_m * (longest_m / shortest_m) ** rng.random((len(centre_m), 1))
    nearby = problem.tree.query(centre_m + reach_m * rng.normal(size=centre_m.shape) * [1, 1, 0.3])[1]
    proposed = [each.propose(insertion, item if each is missed else None) for each in problem.active]
    options = np.unique(np.concatenate([nearby, *proposed]))
    return options[(options[:, None] != insertion.others.index).all(axis=1)]


def ranked(search: LayoutSearch, insertion: Insertion, options: Ints, requirements: Sequence[Requirement]) -> Ints:
    """Sort the options by estimated cost. Each requirement sees the best ones so far, as many as it can weigh."""
    estimates: Estimates = {}

    def narrow_to(most: float) -> Ints:
        kept = _order(search, estimates)[: int(most)]
        for requirement, estimate in estimates.items():
            estimates[requirement] = estimate._replace(shortfall=estimate.shortfall[:, kept])
        return options[kept]

    for requirement in requirements:
        if len(options) > requirement.most_options:
            options = narrow_to(requirement.most_options)
        estimates[requirement] = requirement.estimate_with(insertion, options)
    if sampled := [requirement for requirement, estimate in estimates.items() if estimate.is_sample]:
        options = narrow_to(_SHORTLIST)
        estimates |= {requirement: requirement.estimate_with(insertion, options) for requirement in sampled}
    return options[_order(search, estimates)]


def _order(search: LayoutSearch, estimates: Estimates) -> Ints:
    """Return the order of the layouts, cheapest first. Chance decides among equals."""
    cost = search.objective.cost(estimates)
    return np.argsort(cost + search.rng.gumbel(0, _TIE_BREAK if search.problem.is_exact else 1e-9, len(cost)))


def _to_confirm(search: LayoutSearch, best_first: Ints, near: int) -> list[int]:
    """Pick the best option, the best one near a candidate, where estimates err least, and one from further down."""
    if not best_first.size:
        return []
    rng, candidate_m = search.rng, search.problem.candidate_m
    away_m = np.linalg.norm(candidate_m[:, best_first] - candidate_m[:, [near]], axis=0)
    is_near = away_m <= np.sort(away_m)[int(len(away_m) ** rng.uniform(0.2, 0.8)) - 1]
    further_down = int(len(away_m) ** rng.random()) - 1
    return list(dict.fromkeys(best_first[[0, is_near.argmax(), further_down]].tolist()))
