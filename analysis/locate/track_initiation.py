"""Where no epoch has enough anchors, a track starts from a fix of a few epochs in a row, as if they were one."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from analysis.locate.links import Groups, Links, Nodes, groups_of_parts, ranges_from_differences
from analysis.locate.noise import Noise, estimated_noise
from analysis.locate.solving import Solved, Solver
from scenarios.arrays import Ints

_ROUNDS_A_WINDOW = 3
"""A window holds this many differences or two-way ranges for each anchor."""
_MOST_WINDOW_ANCHORS = 12
_WIDENING = 2.0
"""Such a fix's error is widened by this, as the target moves meanwhile and noise adds up along a chain."""


def _windows(groups: Groups, target: Ints, sparse: Ints, offsets: int) -> Ints:
    """Return the last group of the window of each of these groups. Another target ends one too."""
    anchors = min(len(np.unique(groups.anchor[sparse])), _MOST_WINDOW_ANCHORS)
    stretch = np.cumsum(np.diff(target[sparse], prepend=-1) != 0)
    differences = groups.heard[sparse] - offsets
    number = (np.cumsum(differences) - differences) // (_ROUNDS_A_WINDOW * max(anchors, 1))
    ends = np.flatnonzero(np.diff(stretch + number, append=-1))
    return sparse[ends[np.searchsorted(ends, np.arange(len(sparse)))]]


def _median_ranges(some: Groups, window: Ints) -> Nodes:
    row, slot = np.nonzero(np.isfinite(some.range_m))
    medians_m = pd.Series(some.range_m[row, slot]).groupby([window[row], some.anchor[row, slot]]).median()
    number, anchor = medians_m.index.to_frame().to_numpy().T
    return Nodes(number, anchor, number, medians_m.to_numpy(), np.zeros((2, 0), int))


def _median_differences(some: Groups, window: Ints) -> Nodes:
    row, slot = np.nonzero(np.isfinite(some.range_m[:, 1:]))
    pairs = pd.DataFrame(
        {"window": window[row], "anchor": some.anchor[row, slot + 1], "reference": some.anchor[row, 0]}
    )
    medians = (
        pairs.assign(difference_m=some.range_m[row, slot + 1] - some.range_m[row, 0]).groupby(list(pairs)).median()
    )
    number, anchor, reference = medians.index.to_frame().to_numpy().T
    return ranges_from_differences(number, anchor, reference, medians["difference_m"].to_numpy())


def _joined(groups: Groups, sparse: Ints, window: Ints, two_way: bool) -> Groups:
    """Return each window's medians, as ranges; the anchors are where the window last saw them."""
    some = groups.take(sparse)
    nodes = (_median_ranges if two_way else _median_differences)(some, window)
    row, slot = np.nonzero(np.isfinite(some.range_m))
    width = int(groups.anchor.max()) + 1
    seen = np.zeros(len(nodes.part), int)
    seen[np.searchsorted(nodes.epoch * width + nodes.anchor, window[row] * width + some.anchor[row, slot])] = np.arange(
        len(row)
    )
    windows = int(window.max()) + 1
    group, _ = groups_of_parts(nodes, windows)
    links = Links(group, nodes.anchor, nodes.range_m, some.sigma_m[row, slot][seen], some.position[row, slot][seen])
    return Groups.of(links.take(group < windows), windows, np.zeros((0, 3)), "measurements")


def starting_fixes(solver: Solver, groups: Groups, target: Ints, noise: Noise) -> tuple[Ints, Solved | None, Noise]:
    """Return the groups at which windows end, their fixes and their noise. Groups are in order of target and time."""
    heard = groups.heard
    has_fix = np.bincount(target, heard >= solver.unknowns) / np.maximum(np.bincount(target), 1) > 0.2
    sparse = np.flatnonzero((heard > solver.offsets) & (heard < solver.unknowns) & ~has_fix[target])
    if not sparse.size:
        return sparse, None, noise
    rows, window = np.unique(_windows(groups, target, sparse, solver.offsets), return_inverse=True)
    joined, robust = _joined(groups, sparse, window, solver.two_way), replace(solver, robust=True)
    own = estimated_noise(robust, joined, noise.least_m * math.sqrt(12))
    factor = max((level.factor for level in (own, noise) if level.is_known), default=noise.factor)
    solved = robust.solve(joined, own._replace(factor=factor, bias_m=noise.bias_m).sigma_m(joined))
    for axes in ("xx", "xy", "xz", "yy", "yz", "zz"):
        solved.fixes.column(axes)[:] *= _WIDENING**2
    return rows, solved, own
