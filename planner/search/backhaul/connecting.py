"""From a cover to the fewest UAVs that also hang together; and a small fleet that does."""

from contextlib import suppress

import numpy as np

from planner.cover.bits import columns_of, hits, pack
from planner.cover.budget import Budget
from planner.cover.connected import MOST_CANDIDATES, ExactSearch, OutOfWorkError
from planner.cover.solve import HittingSet
from planner.evaluation.backhaul_graph import Mesh
from planner.evaluation.regions import Regions
from planner.search.backhaul.shifting import Shifting
from planner.search.covers import open_rows, without_needless
from scenarios.arrays import Floats, Ints
from scenarios.schema.scenario import Scenario

_WORK_PER_S, _EXACT_WORK_PER_S = 2.5e4, 2e5
_TERRAIN_COST = 4
_WEIGHED_CANDIDATES, _TRIED_GOALS, _SWEEPS = 3000, 5, 3


def _fewest_hops(mesh: Mesh, regions: Regions) -> int:
    """The UAVs that it takes just to reach the farthest region, if each hub spans a gap for free."""
    _, away_m = mesh.links(mesh.hubs, np.arange(mesh.root))
    hops = np.maximum(np.ceil(away_m / mesh.range_m - 1e-9), 1)
    _, between_m = mesh.links(mesh.hubs, mesh.hubs)
    relays = np.maximum(np.ceil(between_m / mesh.range_m - 1e-9) - 1, 1)
    to_hub = np.append(0, relays[0, 1:])
    for _ in mesh.hubs[1:]:
        to_hub = np.minimum(to_hub, (to_hub[:, None] + relays).min(axis=0))
    depth = (to_hub[:, None] + hops).min(axis=0)
    within = (most for most in np.unique(depth) if (regions.bits & pack(depth[None] <= most)).any(axis=1).all())
    return int(next(within)) if len(regions.user) else 0


def _search(scenario: Scenario, mesh: Mesh, regions: Regions, frozen: int, budget: Budget) -> Shifting:
    work = _WORK_PER_S * budget.limit_s / (1 if scenario.ground.is_flat else _TERRAIN_COST)
    return Shifting(mesh, regions.bits, frozen, scenario.seed, budget, work)


def connected_cover(
    scenario: Scenario, mesh: Mesh, regions: Regions, cover: HittingSet, frozen: int, budget: Budget
) -> HittingSet:
    """Add relays, and then take UAVs away for as long as the others can make up for it. The first `frozen` stay."""
    regions = regions.take(~open_rows(regions, cover.chosen))
    bound = max(cover.lower_bound, _fewest_hops(mesh, regions))
    best = without_needless(regions, mesh.joined(cover.chosen), frozen)
    if not mesh.root:
        return HittingSet(best, bound)
    search = _search(scenario, mesh, regions, frozen, budget)
    is_small = mesh.root <= MOST_CANDIDATES and not frozen
    search.work /= 4 if is_small else 1
    while len(best) > max(bound, len(cover.chosen), frozen):
        fewer = search.settle(search.without_the_least_missed(best))
        if fewer is None:
            break
        best = fewer
    if is_small:
        exact = ExactSearch(regions.bits, *mesh.adjacency(), _EXACT_WORK_PER_S * budget.limit_s)
        with suppress(OutOfWorkError):
            while bound < len(best) and (found := exact.layout(bound)) is None:
                bound += 1
            best = best if bound == len(best) else found or []
    return HittingSet(best, bound, budget.cut_short)


def with_slack(
    scenario: Scenario, mesh: Mesh, regions: Regions, layout: list[int], frozen: int, budget: Budget
) -> tuple[Mesh, list[int]]:
    """Where it costs no UAV, links that also hold from where a relief takes over; and the ties that keep them so."""
    tighter = mesh.with_slack(min(scenario.fleet.separation_m, mesh.range_m / 10))
    if not layout:
        return mesh, layout
    regions = regions.take(~open_rows(regions, layout))
    shifted = _search(scenario, tighter, regions, frozen, budget).settle(layout)
    return (mesh, layout) if shifted is None else (tighter, shifted)


def _gains(regions: Regions, row_weight: Floats, layout: list[int], options: Ints) -> Floats:
    still_open = open_rows(regions, layout)
    return np.asarray(row_weight[still_open] @ hits(regions.bits[still_open], options))


def _grown(mesh: Mesh, regions: Regions, row_weight: Floats, size: int, rng: np.random.Generator) -> list[int]:
    """Add the UAV, with its relays, that gains most for each UAV that it takes."""
    layout: list[int] = []
    while len(layout) < size and (rows := np.flatnonzero(open_rows(regions, layout))).size:
        inside = [rng.choice(columns_of(regions.bits[row]), 10) for row in rng.permutation(rows)[:100]]
        options = np.concatenate([rng.permutation(mesh.root)[:_WEIGHED_CANDIDATES], *inside])
        nodes, part = mesh.parts(layout)
        linked, away_m = mesh.links(nodes[part == 0], options)
        hops = np.where(linked.any(axis=0), 1, np.maximum(np.ceil(away_m.min(axis=0) / mesh.range_m), 2))
        promise = _gains(regions, row_weight, layout, options) / hops * (hops <= size - len(layout))
        best = [
            promise.argmax(),
            (promise * (hops == 1)).argmax(),
            *np.argsort(-promise + promise * rng.random(len(hops)) / 2)[:_TRIED_GOALS],
        ]
        trials = (mesh.joined([*layout, int(options[goal])]) for goal in dict.fromkeys(best) if promise[goal] > 0)
        fitting = [trial for trial in trials if len(trial) <= size]
        if not fitting:
            break
        before = row_weight @ open_rows(regions, layout)
        layout = max(
            fitting, key=lambda trial: (before - row_weight @ open_rows(regions, trial)) / (len(trial) - len(layout))
        )
    return layout


def most_served(
    scenario: Scenario, mesh: Mesh, regions: Regions, weight: Floats, size: int, budget: Budget
) -> list[int]:
    """For a small fleet: grow a network from the gateways, and then move each UAV to where it gains most."""
    row_weight = weight[regions.user] / np.bincount(regions.user, minlength=1)[regions.user]
    layout = _grown(mesh, regions, row_weight, size, np.random.default_rng(scenario.seed))
    for place in list(range(len(layout))) * _SWEEPS:
        if budget.expired():
            break
        others = layout[:place] + layout[place + 1 :]
        options = np.append(layout[place], mesh.allowed(others, np.arange(mesh.root)))
        layout[place] = int(options[_gains(regions, row_weight, others, options).argmax()])
    return layout
