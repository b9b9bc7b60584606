"""This module finds a difference that is wrong on its own, as in a ring of pairs, and would spoil all the ranges.

Each difference of a suspect epoch is left out in turn, and the position that explains most of the epoch decides.
"""

import numpy as np

from analysis.locate.links import Differences
from analysis.locate.solving import Solver
from scenarios.arrays import Bools, Floats, Ints

_BAD_DIFFERENCE_SIGMAS = 5.0
_MOST_A_EPOCH = 2
_SAMPLED_EPOCHS = 300
_ROWS_AT_ONCE = 500_000
_MEDIAN_OF_A_NORMAL = 0.6745


def _is_inner(differences: Differences) -> Bools:
    """Return whether both ends take part in other differences too. Any other one is judged as one anchor's range."""
    node = differences.epoch * (differences.ends.max() + 1) + differences.ends
    _, index, count = np.unique(node, return_inverse=True, return_counts=True)
    return count[index].reshape(node.shape).min(axis=0) > 1


def _difference_residuals(solver: Solver, differences: Differences, used: Bools, factor: float) -> Floats:
    """Return the residuals of all differences, in their `sigma_m`, at the positions that the used ones give."""
    groups = differences.take(used).largest_groups(int(differences.epoch.max()) + 1)
    fixes, _, frames = solver.solve(groups, factor * groups.sigma_m, best_fit_only=True)
    target_m = solver.cartesian_m(solver.coordinates(frames, fixes.position_m))[differences.epoch]
    to_anchor_m, to_reference_m = np.linalg.norm(solver.cartesian_m(differences.position) - target_m, axis=2)
    residuals = (differences.difference_m - to_anchor_m + to_reference_m) / (np.sqrt(2) * differences.sigma_m)
    return np.nan_to_num(np.abs(residuals), nan=np.inf)


def _worst(solver: Solver, differences: Differences, left_out: Ints, factor: float) -> tuple[Ints, Floats, Floats]:
    """Return each epoch's row without which the others fit best, its own residual then, and the others' RMS."""
    epoch = differences.epoch
    first, size = np.searchsorted(epoch, epoch[left_out]), np.bincount(epoch)[epoch[left_out]]
    trial = np.repeat(np.arange(len(left_out)), size)
    rows = first[trial] + np.arange(len(trial)) - (np.cumsum(size) - size)[trial]
    used = rows != left_out[trial]
    residuals = _difference_residuals(solver, differences.take(rows)._replace(epoch=trial), used, factor)
    cost = np.bincount(trial[used], np.log1p((residuals[used] / factor) ** 2))
    rest = np.sqrt(np.bincount(trial[used], residuals[used] ** 2) / (size - solver.unknowns))
    order = np.lexsort((cost, epoch[left_out]))
    best = order[np.diff(epoch[left_out][order], prepend=-1) != 0]
    return left_out[best], residuals[~used][best], rest[best]


def _in_pieces(solver: Solver, differences: Differences, rows: Ints, factor: float) -> list[Floats]:
    piece = np.cumsum(np.bincount(differences.epoch) ** 2)[differences.epoch[rows]] // _ROWS_AT_ONCE
    found = [_worst(solver, differences, rows[piece == number], factor) for number in np.unique(piece)]
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _testable(solver: Solver, differences: Differences) -> Ints:
    """Return the rows that could be told from the rest of their epoch."""
    has_spare = np.bincount(differences.epoch)[differences.epoch] > solver.unknowns
    return np.flatnonzero(has_spare & _is_inner(differences))


def _noise(solver: Solver, differences: Differences, rows: Ints) -> float:
    """Return the factor that `sigma_m` needs, once each epoch's worst difference is left out."""
    epochs = np.unique(differences.epoch[rows])
    sample = rows[np.isin(differences.epoch[rows], epochs[:: len(epochs) // _SAMPLED_EPOCHS + 1])]
    span_m = float(np.sqrt(solver.cartesian_m(differences.position[0, sample]).var(axis=0).sum()))
    factor = 0.02 * span_m / float(np.median(differences.sigma_m))
    least = 1e-6 * factor
    for _ in range(2):
        factor = max(float(np.median(_in_pieces(solver, differences, sample, factor)[2])) / _MEDIAN_OF_A_NORMAL, least)
    return factor


def without_bad_differences(solver: Solver, differences: Differences) -> Differences:
    """Return the differences without those that contradict their epoch. They must be sorted by epoch."""
    rows = _testable(solver, differences) if len(differences.epoch) else np.zeros(0, int)
    factor = _noise(solver, differences, rows) if rows.size else np.nan
    if not 0 < factor < np.inf:
        return differences
    for _ in range(_MOST_A_EPOCH):
        residuals = _difference_residuals(solver, differences, np.ones(len(differences.epoch), bool), factor)
        rows = _testable(solver, differences)
        rows = rows[
            np.isin(differences.epoch[rows], differences.epoch[residuals > _BAD_DIFFERENCE_SIGMAS / 2 * factor])
        ]
        if not rows.size:
            break
        worst, own, rest = _in_pieces(solver, differences, rows, factor)
        bad = worst[own > _BAD_DIFFERENCE_SIGMAS * np.clip(rest, factor, 2 * factor)]
        differences = differences.take(np.delete(np.arange(len(differences.epoch)), bad.astype(int)))
    return differences
