"""A user's own function can choose the candidates that hit the regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from planner.cover.effort import Effort
from planner.cover.solve import HittingSet
from planner.evaluation.regions import OutOfReach, Reasons, Regions
from planner.evaluation.situation import HORIZONTAL, OPT_D, RATE, VERTICAL
from planner.evaluation.unserved import UnservedCause
from planner.search.covers import cover_regions
from scenarios.hooks import Hook
from scenarios.schema.scenario import Scenario


@dataclass(frozen=True)
class Omissions:
    """These are the requirements whose regions a user's method did not hit."""

    reasons: Reasons
    uavs: int
    """So many more UAVs would hit them."""


def own_cover(method: Hook, scenario: Scenario, regions: Regions, effort: Effort) -> HittingSet:
    """Return the method's columns, whether or not they hit every region, and our bound for covers that do."""
    if not len(regions.user):
        return HittingSet([], 0)
    lower_bound = cover_regions(scenario, regions, effort).lower_bound
    result = method(regions.matrix(), regions.candidate_m.T.copy())
    return HittingSet(_as_columns(method, result, regions.candidate_m.shape[1]), lower_bound)


def _as_columns(method: Hook, result: Any, count: int) -> list[int]:
    wanted = f"a list of different columns, each from 0 to {count - 1}"
    if isinstance(result, HittingSet):
        result = result.chosen
    columns = method.numbers(sorted(result) if isinstance(result, set | frozenset) else result, wanted)
    if columns.shape == (count,) and np.asarray(result).dtype == bool:
        columns = np.flatnonzero(columns).astype(float)
    if columns.ndim != 1:
        raise method.refusal(f"returned shape {columns.shape}", f"Return {wanted}.")
    invalid = columns[~((columns >= 0) & (columns < count) & (columns == columns.round()))]
    if invalid.size:
        raise method.refusal(f"returned {invalid[0]:g}, which is no column", f"Return {wanted}.")
    different, repeats = np.unique(columns, return_counts=True)
    repeated = different[repeats > 1]
    if repeated.size:
        raise method.refusal(f"returned column {repeated[0]:g} more than once", f"Return {wanted}.")
    return [int(column) for column in columns]


def omissions(scenario: Scenario, regions: Regions, chosen: list[int], effort: Effort) -> Omissions:
    """Find the requirements that the chosen columns leave open."""
    missed = regions.take(regions.open_rows(chosen))
    why = OutOfReach(UnservedCause.OWN_METHOD)
    reasons = {
        (user, requirement): why
        for user, is_rate in zip(missed.user.tolist(), missed.is_rate, strict=True)
        for requirement in ((RATE,) if is_rate else (OPT_D, HORIZONTAL, VERTICAL))
    }
    return Omissions(reasons, len(cover_regions(scenario, missed, effort, prove=False).chosen))
