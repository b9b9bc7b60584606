"""This module has the integer programs, in PuLP on HiGHS, and a lower bound that needs no solver."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from planner.cover.effort import Effort
from planner.cover.greedy import members
from scenarios.arrays import Floats, Ints

LARGEST_PROGRAM = 5e6
"""No limit on nodes shortens the root node, so a model beyond this `program_size` is not given to HiGHS."""
_SIZE_OF_ALL_NODES = 2e8
"""Divided by a model's `program_size`, this is the limit on branch-and-bound nodes."""
_MOST_NODES = 2**31 - 1


def program_size(matrix: sparse.csr_array) -> int:
    """Return the work of one linear relaxation: a pivot for each row, which visits the entries and the variables."""
    return int(matrix.shape[0]) * int(matrix.nnz + 10 * matrix.shape[1])


def lagrangian_bound(matrix: sparse.csr_array, upper_bound: int, work: float, effort: Effort) -> int:
    """Find a lower bound on the size of a cover by subgradient ascent on the Lagrangian dual.

    Any multipliers (`price`) that are not negative give a true bound, so the ascent may stop at any point. It visits
    about `work` matrix entries at most.
    """
    rows = matrix.astype(float)
    columns = rows.T
    price = 1 / np.maximum.reduceat(rows.sum(axis=0)[rows.indices], rows.indptr[:-1])
    best = 0.0
    best_price = price
    step = 0.1
    direction = np.zeros(len(price))
    rounds = int(min(1500, 20 * len(price), max(1, work / (2 * rows.nnz + 2e4))))
    stalled = 0
    for round_number in range(rounds):
        excess = columns @ price - 1
        value = float(price.sum() - excess[excess > 0].sum())
        stalled = 0 if value > best else stalled + 1
        if value > best:
            best = value
            best_price = price
            step = min(1.1 * step, 2.0)
        elif stalled % 10 == 0:
            step *= 0.6
        if math.ceil(best - 1e-6) >= upper_bound or step < 1e-4 or (round_number % 16 == 15 and effort.is_aborted):
            break
        # Averaging the subgradients (the volume algorithm) damps their zigzag.
        direction += (0.05 if round_number else 1) * (1 - rows @ (excess > 0) - direction)
        free = np.where((best_price <= 0) & (direction < 0), 0, direction)
        price = np.maximum(best_price + step * (upper_bound - best) * free / max(float(free @ free), 1e-9), 0)
    return max(1, math.ceil(best - 1e-6))


def _columns(problem: Any, count: int) -> list[Any]:
    return [problem.add_variable(f"x{column}", 0, 1, "Integer") for column in range(count)]


def _solve(problem: Any, variables: list[Any], size: int, effort: Effort) -> tuple[list[int] | None, float]:
    """Return the chosen columns, or None if HiGHS found no solution, and the bound that it proved."""
    import pulp

    nodes = min(math.ceil(effort.factor * _SIZE_OF_ALL_NODES / size), _MOST_NODES)
    solver = pulp.HiGHS(msg=False, gapRel=0, timeLimit=effort.remaining_s, mip_max_nodes=nodes, parallel="off")
    # These are the steps of `problem.solve` but the last, in which PuLP 3 fails on the status for a node limit.
    solver.createAndConfigureSolver(problem)
    solver.buildSolverModel(problem)
    solver.callSolver(problem)
    solution, bound = problem.solverModel.getSolution(), problem.solverModel.getInfo().mip_dual_bound
    if not solution.value_valid:
        return None, bound
    values = solution.col_value
    return [column for column, variable in enumerate(variables) if values[variable.index] > 0.5], bound


def fewest_columns(matrix: sparse.csr_array, fewer_than: int, effort: Effort) -> tuple[list[int] | None, int]:
    """Return a cover of fewer columns than given, or None if none is found, and a lower bound on the optimum."""
    import pulp

    problem = pulp.LpProblem("hitting_set", pulp.LpMinimize)
    variables = _columns(problem, matrix.shape[1])
    problem += pulp.lpSum(variables)
    for row in range(matrix.shape[0]):
        problem += pulp.lpSum([variables[column] for column in members(matrix, row).tolist()]) >= 1
    chosen, bound = _solve(problem, variables, program_size(matrix), effort)
    smaller = chosen if chosen and len(chosen) < fewer_than else None
    return smaller, math.ceil(min(max(bound, 0), fewer_than) - 1e-6)


def most_groups(matrix: sparse.csr_array, group: Ints, weight: Floats, most: int, effort: Effort) -> list[int] | None:
    """Choose at most `most` columns, so that the groups whose rows are all hit weigh as much as possible."""
    import pulp

    problem = pulp.LpProblem("most_served", pulp.LpMinimize)
    variables = _columns(problem, matrix.shape[1])
    served = [problem.add_variable(f"y{number}", 0, 1) for number in range(len(weight))]
    problem += pulp.lpSum([-value * variable for value, variable in zip(weight.tolist(), served, strict=True)])
    problem += pulp.lpSum(variables) <= most
    for row, owner in enumerate(group.tolist()):
        problem += pulp.lpSum([variables[column] for column in members(matrix, row).tolist()]) >= served[owner]
    return _solve(problem, variables, program_size(matrix), effort)[0]
