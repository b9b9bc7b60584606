"""The moves: relocate a UAV, add one, drop one, extend by several, or repair a layout that must not be flown."""

import math
from collections.abc import Sequence

import numpy as np

from planner.requirements.layout import Layout
from planner.requirements.requirement import Estimate, Requirement, Vacancy
from planner.search.loop import Estimates, Move, Search
from scenarios.arrays import Floats, Ints

_NEARBY = 40
"""Options round each point of interest."""
_SHORTLIST = 12
_DROPS_CONFIRMED = 2
_TIE_BREAK = 1e-4


def relocate(search: Search, layout: Layout, must_move: bool = False) -> Layout:
    """Move one UAV to the best of the places that are proposed, for the sake of one item that is missed."""
    if not search.movable(layout):
        return layout
    missed, item, spot_m = _missed_item(search, layout)
    column = _mover(search, layout, spot_m)
    vacancy = Vacancy(layout, column, search.rng)
    options = _options(search, vacancy, [layout.candidate_m[:, column], spot_m], missed, item)
    options = ranked(search, vacancy, np.append(column, options), search.problem.active)
    if search.problem.is_exact:
        return layout.moving(column, options[0])
    trials = [layout.moving(column, option) for option in _to_confirm(search, options[options != column], column)]
    if must_move:
        return min(trials, key=search.cost, default=layout)
    return next((trial for trial in trials if _is_cheaper(search, trial, layout)), layout)


def _is_cheaper(search: Search, trial: Layout, layout: Layout) -> bool:
    """Tell whether a trial costs less. Most gain nothing on what is missed, which spares evaluating the rest."""
    if missed := search.judge(layout).missed():
        first = [each for each in search.problem.active if each.is_exact or each in missed]
        before, after = ({each: Estimate.of(each.shortfall(one)) for each in first} for one in (layout, trial))
        if search.objective.cost(after)[0] >= search.objective.cost(before)[0]:
            return False
    return search.cost(trial) < search.cost(layout)


def ruin(search: Search, layout: Layout) -> Layout:
    """Take away a few UAVs near an item that is missed, so that they can be placed afresh."""
    _, _, spot_m = _missed_item(search, layout)
    for _ in range(min(int(search.rng.integers(2, 5)), len(search.movable(layout)))):
        layout = layout.without(_mover(search, layout, spot_m))
    return layout


def add(search: Search, layout: Layout, most: float = math.inf) -> Layout:
    """One more UAV, with any helpers that it needs, up to `most` in all: whichever gains most for each UAV."""
    if len(layout) >= layout.candidate_m.shape[1]:
        return layout
    missed, item, spot_m = _missed_item(search, layout)
    vacancy = Vacancy(layout, None, search.rng)
    options = _options(search, vacancy, [spot_m], missed, item)
    active = search.problem.active
    but_for_helpers = tuple(requirement for requirement in active if not requirement.needs_helpers)
    trials = []
    for requirements in dict.fromkeys([active, but_for_helpers]) if options.size else ():
        best = ranked(search, vacancy, options, requirements)
        tried = best[:1].tolist() if search.problem.is_exact else _to_confirm(search, best, best[0])[::2]
        trials += [_with_helpers(search, layout.adding(option)) for option in tried]
    cost = search.cost(layout)
    gains = {trial: (cost - search.cost(trial)) / (len(trial) - len(layout)) for trial in trials if len(trial) <= most}
    return max((trial for trial in gains if gains[trial] > 0), key=gains.__getitem__, default=layout)


def drop(search: Search, layout: Layout, spare_the_fixed: bool = False) -> Layout:
    """Take away the UAV that is missed least."""
    columns = search.movable(layout) if spare_the_fixed else list(layout.columns)
    tried = _least_missed(search, layout, columns)[: 1 if search.problem.is_exact else _DROPS_CONFIRMED]
    return min(map(layout.without, tried), key=search.cost, default=layout)


def drop_several(search: Search, layout: Layout, most: int) -> Layout:
    """Take away up to so many UAVs on one ranking, which is quicker in a large layout. No hard requirement breaks."""
    hard = [requirement for requirement in search.problem.active if requirement.is_hard]
    fewer = layout
    for column in _least_missed(search, layout, list(layout.columns))[:most]:
        trial = fewer.without(column)
        fewer = trial if all((requirement.shortfall(trial) <= 0).all() for requirement in hard) else fewer
    return drop(search, layout) if fewer == layout else fewer


def _least_missed(search: Search, layout: Layout, columns: list[int]) -> list[int]:
    if not columns:
        return []
    active, index = search.problem.active, np.array(columns)
    estimates = {requirement: requirement.estimate_without(layout, index) for requirement in active}
    return list(index[_order(search, estimates)].tolist())


def extend(search: Search, layout: Layout) -> Layout:
    """Add all the UAVs that a missed requirement asks for, if one knows a direct way."""
    additions = (requirement.additions(layout) for requirement in search.judge(layout).missed())
    return layout.adding(*next(filter(None, additions), []))


def repair(search: Search, layout: Layout) -> Layout:
    """The first move that lessens what the hard requirements miss. Even a fixed UAV may be dropped for that."""
    before = search.judge(layout).hard_shortfall
    moves: tuple[Move, ...] = (_with_helpers, relocate, drop, add)
    trials = (move(search, layout) for move in moves)
    return next((trial for trial in trials if search.judge(trial).hard_shortfall < before), layout)


def _with_helpers(search: Search, layout: Layout) -> Layout:
    for requirement in search.problem.active:
        if requirement.needs_helpers and (requirement.shortfall(layout) > 0).any():
            layout = layout.adding(*requirement.additions(layout))
    return layout


def _missed_item(search: Search, layout: Layout) -> tuple[Requirement | None, int | None, Floats]:
    """A requirement and one of its items, drawn from those that are missed, and where that is."""
    verdict, rng = search.judge(layout), search.rng
    missed = verdict.missed()
    if not missed:
        return None, None, layout.candidate_m[:, rng.integers(layout.candidate_m.shape[1])]
    requirement = missed[rng.integers(len(missed))]
    items = np.flatnonzero(verdict.shortfalls[requirement] > 0)
    if requirement.user is not None:
        weight = search.problem.user_weight[requirement.user[items]]
        items = items[weight == weight.max()] if rng.random() < 0.5 else items
    item = int(items[rng.integers(len(items))])
    return requirement, item, requirement.locate(layout, item, rng)


def _mover(search: Search, layout: Layout, spot_m: Floats) -> int:
    """Mostly a UAV near the spot, and sometimes any."""
    columns, rng = np.array(search.movable(layout)), search.rng
    if rng.random() < 0.2:
        return int(columns[rng.integers(len(columns))])
    nearest = np.argsort(((layout.candidate_m[:, columns].T - spot_m) ** 2).sum(axis=1))
    return int(columns[nearest[(rng.geometric(0.25) - 1) % len(columns)]])


def _options(
    search: Search, vacancy: Vacancy, near_m: list[Floats], missed: Requirement | None, item: int | None
) -> Ints:
    """Free candidates to try: some at all distances from the given points, and what each requirement proposes."""
    problem, rng = search.problem, search.rng
    centre_m = np.repeat(near_m, _NEARBY, axis=0)
    shortest_m, longest_m = problem.reach_m
    reach_m = shortest_m * (longest_m / shortest_m) ** rng.random((len(centre_m), 1))
    nearby = problem.tree.query(centre_m + reach_m * rng.normal(size=centre_m.shape) * [1, 1, 0.3])[1]
    proposed = (requirement.propose(vacancy, item if requirement is missed else None) for requirement in problem.active)
    options = np.unique(np.concatenate([nearby, *proposed]))
    return np.asarray(options[(options[:, None] != vacancy.others.index).all(axis=1)])


def ranked(search: Search, vacancy: Vacancy, options: Ints, requirements: Sequence[Requirement]) -> Ints:
    """The options by their estimated cost. Each requirement sees the best ones so far, as many as it can weigh."""
    estimates: Estimates = {}

    def narrow_to(most: float) -> Ints:
        kept = _order(search, estimates)[: int(most)]
        for requirement, estimate in estimates.items():
            estimates[requirement] = estimate._replace(shortfall=estimate.shortfall[:, kept])
        return options[kept]

    for requirement in requirements:
        if len(options) > requirement.most_options:
            options = narrow_to(requirement.most_options)
        estimates[requirement] = requirement.estimate_with(vacancy, options)
    if sampled := [requirement for requirement, estimate in estimates.items() if estimate.is_sample]:
        options = narrow_to(_SHORTLIST)
        estimates |= {requirement: requirement.estimate_with(vacancy, options) for requirement in sampled}
    return options[_order(search, estimates)]


def _order(search: Search, estimates: Estimates) -> Ints:
    """Cheapest first; chance decides among equals."""
    cost = search.objective.cost(estimates)
    return np.argsort(cost + search.rng.gumbel(0, _TIE_BREAK if search.problem.is_exact else 1e-9, len(cost)))


def _to_confirm(search: Search, best_first: Ints, near: int) -> list[int]:
    """The best option; the best near a candidate, where estimates err least; and one from further down."""
    if not best_first.size:
        return []
    rng, candidate_m = search.rng, search.problem.candidate_m
    away_m = np.linalg.norm(candidate_m[:, best_first] - candidate_m[:, [near]], axis=0)
    is_near = away_m <= np.sort(away_m)[int(len(away_m) ** rng.uniform(0.2, 0.8)) - 1]
    further_down = int(len(away_m) ** rng.random()) - 1
    return list(dict.fromkeys(best_first[[0, is_near.argmax(), further_down]].tolist()))
