"""Among plans of one size, one whose UAVs hover well inside their regions."""

from dataclasses import replace

import numpy as np

from planner.cover.bits import common_columns, hits, pack, sparse_rows
from planner.cover.budget import Budget
from planner.cover.solve import solve
from planner.evaluation.regions import Regions, region_bits
from planner.evaluation.scan import Constraints, pair_cost
from planner.search.covers import open_rows
from scenarios.arrays import Floats, Ints
from scenarios.schema.scenario import Scenario

_MOST_PAIRS = 4_000_000
_OPTIONS_PER_MOVE = 400
_PROBED_M = np.geomspace(0.5, 256, 19)


def margins_m(regions: Regions, columns: Ints) -> Floats:
    """How deep each candidate lies in each region, shape (regions, columns); −∞ outside."""
    inside = hits(regions.bits, columns)
    margin_m = regions.constraints.margin_m(regions.candidate_m[:, columns])
    if regions.ties.need_paths:  # It may be inside only as a station's relay.
        margin_m = np.where(margin_m < 0, _PROBED_M[-1], margin_m)
    return np.where(inside, margin_m, -np.inf)


def prefer_line_of_sight(
    scenario: Scenario, regions: Regions, chosen: list[int], budget: Budget
) -> tuple[Regions, list[int]]:
    """Where it costs no UAV, plan rates so that they also hold while a link loses its line of sight."""
    settings = scenario.planner
    wanted = settings.prefer_margin and settings.method == "ilp" and settings.regions == "exact"
    if wanted and settings.air_rate == "mean" and _is_small(regions) and regions.is_rate.any():
        constraints = regions.constraints.at_outage()
        safer = replace(
            regions, constraints=constraints, bits=regions.bits & region_bits(constraints, regions.candidate_m)
        )
        if not open_rows(safer, chosen).any():
            return safer, chosen
        if safer.bits.any(axis=1).all():
            other = solve(safer.matrix(), scenario.seed, budget, prove=False).chosen
            if len(other) <= len(chosen) and regions.ties.hold(other):
                return safer, other
    return regions, chosen


def _is_small(regions: Regions) -> bool:
    return (
        len(regions.user) <= 200
        and len(regions.user) * regions.candidate_m.shape[1]
        <= _MOST_PAIRS / pair_cost(regions.constraints.links.scenario) ** 2
    )


def widen_margins(
    scenario: Scenario, regions: Regions, chosen: list[int], budget: Budget, frozen: int = 0
) -> list[int]:
    """Move all but the first `frozen` UAVs so that the least margin grows and no region is lost."""
    regions = regions.take(~open_rows(regions, chosen))
    if not scenario.planner.prefer_margin or not len(regions.user):
        return chosen
    chosen = _move_singly(regions, chosen, frozen, budget)
    if not frozen and scenario.planner.method == "ilp":
        deeper = _solve_for_shrunken_regions(scenario, regions, chosen, budget)
        chosen = _move_singly(regions, deeper, 0, budget) if deeper else chosen
    return chosen


def _move_singly(regions: Regions, start: list[int], frozen: int, budget: Budget) -> list[int]:
    chosen = list(start)
    margin_m = margins_m(regions, np.array(chosen))
    for sweep in range(int(np.clip(80 * budget.limit_s / len(chosen), 1, 3))):
        before = list(chosen)
        for place in range(frozen, len(chosen)):
            if budget.expired():
                return chosen
            rows = np.flatnonzero(np.isfinite(margin_m[:, place]))
            others_m = np.delete(margin_m[rows], place, axis=1).max(axis=1, initial=-np.inf)
            mine = others_m < margin_m[rows, place]
            if not mine.any():
                continue
            owned = regions.take(rows[mine])
            others_m = others_m[mine]
            options = common_columns(owned.bits[np.isinf(others_m)], regions.candidate_m.shape[1])
            if sweep:  # After a coarse look at the whole overlap, a fine one nearby.
                away_m = np.abs(regions.candidate_m[:, options] - regions.candidate_m[:, [chosen[place]]]).sum(axis=0)
                options = options[np.argsort(away_m, kind="stable")[:_OPTIONS_PER_MOVE]]
            options = options[:: len(options) // _OPTIONS_PER_MOVE + 1]
            options = np.concatenate(
                [
                    [chosen[place]],
                    regions.ties.allowed(chosen[:place] + chosen[place + 1 :], np.setdiff1d(options, chosen)),
                ]
            )
            least_m = np.maximum(margins_m(owned, options), others_m[:, None]).min(axis=0)
            if least_m.argmax():
                chosen[place] = int(options[least_m.argmax()])
                margin_m[:, place] = margins_m(regions, np.array([chosen[place]]))[:, 0]
        if sweep and chosen == before:
            break
    return chosen


def _solve_for_shrunken_regions(
    scenario: Scenario, regions: Regions, chosen: list[int], budget: Budget
) -> list[int] | None:
    """Single moves cannot hand a user to another UAV; solving again with shrunken regions can."""
    width = regions.candidate_m.shape[1]
    if not _is_small(regions):
        return None
    margin_m = margins_m(regions, np.arange(width))
    held_m = margin_m[:, chosen].max(axis=1)
    deepest_m = margin_m.max(axis=1)
    for deviations in (8, 4, 3, 2, 1, 0.5):
        # A region too small for the margin keeps its deepest candidates.
        wanted_m = np.minimum(deviations * max(scenario.fleet.hover_jitter_m, 0.25), deepest_m)
        if (held_m >= wanted_m).all() or budget.expired():
            return None
        result = solve(sparse_rows(pack(margin_m >= wanted_m[:, None]), width), scenario.seed, budget, prove=False)
        if len(result.chosen) <= len(chosen) and regions.ties.hold(result.chosen):
            return result.chosen
    return None


def drift_margins_m(constraints: Constraints, position_m: Floats) -> Floats:
    """How far one UAV can drift before each row fails. No slope tells of a shadow's edge, so terrain is probed."""
    margin_m = constraints.margin_m(position_m[:, None])[:, 0]
    if pair_cost(constraints.links.scenario) == 1:
        return margin_m
    directions = np.array([step for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]).T - 1.0
    steps_m = (directions / np.linalg.norm(directions, axis=0))[:, None] * _PROBED_M[:, None]
    failing = constraints.shortfall(position_m[:, None] + steps_m.reshape(3, -1)) > 1
    holds = ~np.logical_or.accumulate(failing.reshape(len(constraints), len(_PROBED_M), -1).any(axis=2), axis=1)
    return np.asarray(np.minimum(margin_m, np.append(0, _PROBED_M)[holds.sum(axis=1)]))
