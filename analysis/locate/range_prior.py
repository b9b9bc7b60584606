"""Where the noise is a good part of the anchors' span, one epoch cannot rule out a target far away. A log can."""

from dataclasses import replace

import numpy as np

from analysis.locate.links import Groups
from analysis.locate.solving import Solved, Solver
from scenarios.arrays import Floats, Ints
from scenarios.errors import notes
from sim.positioning.fixes import NO_FIX
from sim.positioning.kernel.values import DEGENERATE, INCONSISTENT

_FEWEST_EPOCHS = 20
_LEAST_SHARE_NEAR = 0.9
"""A target stays near if this share of its best fits do. Of a far one, about half are farther still."""


def _near_the_anchors(solver: Solver, groups: Groups) -> Solver:
    """Return the solver with bounds that lie half of the anchors' extent beyond them."""
    position = groups.position[..., :2].reshape(-1, 2)[:, :: -1 if solver.geodetic else 1]
    margin = np.ptp(position, axis=0).max() / 2
    (west, south), (east, north) = position.min(axis=0) - margin, position.max(axis=0) + margin
    own_west, own_east, own_south, own_north = solver.bounds
    return replace(
        solver, bounds=(max(west, own_west), min(east, own_east), max(south, own_south), min(north, own_north))
    )


def solve_log(solver: Solver, groups: Groups, sigma_m: Floats, target: Ints) -> Solved:
    """Solve each epoch. If nearly all of a target's best fits are near the anchors, it is taken to stay there."""
    solved = solver.solve(groups, sigma_m)
    open_ended = np.flatnonzero(solved.fixes.reason == DEGENERATE)
    if not open_ended.size:
        return solved
    best, _, frames = solver.solve(groups.take(open_ended), sigma_m[open_ended], best_fit_only=True)
    position = solver.coordinates(solved.frames, solved.fixes.position_m).copy()
    position[open_ended] = solver.coordinates(frames, best.position_m)
    near = _near_the_anchors(solver, groups)
    is_near = (near.held_within(position) == position)[:, :2].all(axis=1)
    tried = np.bincount(target, (groups.heard >= solver.unknowns) & (solved.fixes.reason != INCONSISTENT))
    stays = (np.bincount(target, is_near) >= _LEAST_SHARE_NEAR * tried) & (tried >= _FEWEST_EPOCHS)
    rows = open_ended[is_near[open_ended] & stays[target[open_ended]]]
    if not rows.size:
        return solved
    again = near.solve(groups.take(rows), sigma_m[rows])
    solved.fixes.put(rows, again.fixes)
    if solved.frames and again.frames:
        solved.frames.put(rows, again.frames)
    if gained := int((again.fixes.status != NO_FIX).sum()):
        notes.warning(
            "Epochs that would also fit a target far away: %d. "
            "As nearly all fixes are near the anchors, these are taken to be too.",
            gained,
        )
    return solved
