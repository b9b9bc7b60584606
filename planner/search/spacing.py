"""Posts that are closer than the separation, moved apart. Only a fine grid or a wide separation has any."""

from collections.abc import Callable

import numpy as np

from planner.cover.bits import columns_of, common_columns, hits
from planner.evaluation.regions import Regions
from planner.search.covers import open_rows

_NEAREST, _OF_THE_OVERLAP, _TRIED_MOVES = 1000, 5000, 12

Value = Callable[[list[int]], tuple[float, int]]


def _moved_aside(regions: Regions, others: list[int], column: int, value_of: Value) -> list[int]:
    """The others, and this UAV at the nearest place that has room and loses least; if there is any."""
    away_m = np.linalg.norm(regions.candidate_m - regions.candidate_m[:, [column]], axis=0)
    own = regions.bits[open_rows(regions, others) & hits(regions.bits, np.array([column]))[:, 0]]
    overlap = common_columns(own, len(away_m))
    options = np.union1d(np.argsort(away_m, kind="stable")[:_NEAREST], overlap[:: len(overlap) // _OF_THE_OVERLAP + 1])
    options = regions.ties.allowed(others, options)
    wanted, tried = value_of([*others, column]), {}
    for option in options[np.lexsort((away_m[options], -hits(own, options).sum(axis=0)))][:_TRIED_MOVES].tolist():
        tried[option] = value_of([*others, option])
        if tried[option] >= wanted:
            break
    return [*others, max(tried, key=tried.__getitem__)] if tried else regions.ties.with_paths(others)


def kept_apart(regions: Regions, chosen: list[int], most: float, value_of: Value) -> list[int]:
    """Later UAVs make room for earlier ones. Where that opens a region, one is added, up to `most` in all."""
    ties, open_before = regions.ties, open_rows(regions, chosen)
    while (crowded := ties.crowded(chosen)).size:
        place = crowded[-1]
        chosen = _moved_aside(regions, chosen[:place] + chosen[place + 1 :], chosen[place], value_of)
    for row in np.flatnonzero(open_rows(regions, chosen) & ~open_before):
        options, still_open = ties.allowed(chosen, columns_of(regions.bits[row])), open_rows(regions, chosen)
        if len(chosen) < most and options.size and still_open[row]:
            chosen = [*chosen, int(options[hits(regions.bits[still_open], options).sum(axis=0).argmax()])]
    return chosen
