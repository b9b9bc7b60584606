"""The integer programs, in PuLP on HiGHS, and a bound that needs no solver."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from planner.cover.budget import Budget
from planner.cover.greedy import members
from scenarios.arrays import Floats, Ints

_ENTRIES_PER_S = 40_000
"""Larger models spend a time limit on being built and presolved, which HiGHS does not interrupt."""


def fits(matrix: sparse.csr_array, budget: Budget) -> bool:
    """Whether the solver can get anywhere with this matrix in the time."""
    return bool(matrix.nnz + 10 * matrix.shape[1] <= _ENTRIES_PER_S * budget.limit_s + 2000)


def lagrangian_bound(matrix: sparse.csr_array, upper_bound: int, work: float, budget: Budget) -> int:
    """A lower bound by subgradient ascent. Any prices ≥ 0 give a true one, so it may stop at any point."""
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
        if math.ceil(best - 1e-6) >= upper_bound or step < 1e-4 or (round_number % 16 == 15 and budget.expired()):
            break
        # Averaging the subgradients (the volume algorithm) damps their zigzag.
        direction += (0.05 if round_number else 1) * (1 - rows @ (excess > 0) - direction)
        free = np.where((best_price <= 0) & (direction < 0), 0, direction)
        price = np.maximum(best_price + step * (upper_bound - best) * free / max(float(free @ free), 1e-9), 0)
    return max(1, math.ceil(best - 1e-6))


def _columns(problem: Any, count: int) -> list[Any]:
    return [problem.add_variable(f"x{column}", 0, 1, "Integer") for column in range(count)]


def _solve(problem: Any, variables: list[Any], budget: Budget) -> tuple[list[int] | None, float]:
    """The chosen columns if any were found, and the proven bound, infinite if infeasible."""
    import highspy
    import pulp

    if budget.expired():
        return None, -math.inf
    try:
        problem.solve(pulp.HiGHS(msg=False, timeLimit=max(0.01, 0.95 * budget.remaining_s), gapRel=0))
    except (KeyError, MemoryError):  # PuLP 3 does not know HiGHS's status for running out of memory.
        budget.mark_cut_short()
        return None, -math.inf
    status, info = problem.solverModel.getModelStatus(), problem.solverModel.getInfo()
    if status == highspy.HighsModelStatus.kInfeasible:
        return None, math.inf
    if status != highspy.HighsModelStatus.kOptimal:
        budget.mark_cut_short()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    chosen = [column for column, variable in enumerate(variables) if found and (variable.varValue or 0) > 0.5]
    trusted = status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)
    return chosen if found else None, info.mip_dual_bound if trusted else -math.inf


def fewest_columns(matrix: sparse.csr_array, fewer_than: int, budget: Budget) -> tuple[list[int] | None, int]:
    """A cover of fewer columns than given, if one is found, and a lower bound on the optimum."""
    import pulp

    problem = pulp.LpProblem("hitting_set", pulp.LpMinimize)
    variables = _columns(problem, matrix.shape[1])
    problem += pulp.lpSum(variables)
    for row in range(matrix.shape[0]):
        problem += pulp.lpSum([variables[column] for column in members(matrix, row).tolist()]) >= 1
    chosen, bound = _solve(problem, variables, budget)
    smaller = chosen if chosen and len(chosen) < fewer_than else None
    return smaller, math.ceil(min(max(bound, 0), fewer_than) - 1e-6)


def most_groups(matrix: sparse.csr_array, group: Ints, weight: Floats, size: int, budget: Budget) -> list[int] | None:
    """At most `size` columns that hit all the rows of the heaviest groups."""
    import pulp

    problem = pulp.LpProblem("most_served", pulp.LpMinimize)
    variables = _columns(problem, matrix.shape[1])
    served = [problem.add_variable(f"y{number}", 0, 1) for number in range(len(weight))]
    problem += pulp.lpSum([-value * variable for value, variable in zip(weight.tolist(), served, strict=True)])
    problem += pulp.lpSum(variables) <= size
    for row, owner in enumerate(group.tolist()):
        problem += pulp.lpSum([variables[column] for column in members(matrix, row).tolist()]) >= served[owner]
    return _solve(problem, variables, budget)[0]
