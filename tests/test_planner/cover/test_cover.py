import itertools
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ilacsim import InputError, hitting_set
from planner.cover import local_search, reduce
from planner.cover.budget import Budget
from planner.cover.greedy import depth_first
from planner.cover.partial import PartialCover

seeds = st.integers(0, 2**32)


def random_matrix(seed, rows=25, columns=12):
    rng = np.random.default_rng(seed)
    matrix = rng.random((rows, columns)) < rng.uniform(0.5, 4) / 12
    matrix[np.arange(rows), rng.integers(columns, size=rows)] = True
    return matrix


def brute_force(matrix):
    columns = range(matrix.shape[1])
    return next(
        size
        for size in itertools.count(1)
        for chosen in itertools.combinations(columns, size)
        if matrix[:, chosen].any(axis=1).all()
    )


@given(seeds, st.sampled_from(["ilp", "df"]), st.sampled_from([1e-6, 30]))
def test_the_bound_never_passes_the_optimum_and_the_cover_is_whole(seed, method, time_limit_s):
    matrix = random_matrix(seed)
    result, optimum = (
        hitting_set(sparse.coo_matrix(matrix) if seed % 2 else matrix, method, time_limit_s),
        brute_force(matrix),
    )
    assert matrix[:, result.chosen].any(axis=1).all()
    assert result.lower_bound <= optimum <= len(result.chosen)
    assert result.cut_short == (time_limit_s < 1)
    assert result.gap == 0 or method == "df" or result.cut_short


@given(seeds)
def test_local_search_finds_small_optima(seed):
    matrix = random_matrix(seed)
    rows, optimum = sparse.csr_array(matrix), brute_force(matrix)
    chosen = local_search.improve(rows, list(range(12)), optimum, 2e6, seed, Budget(60))
    assert matrix[:, chosen].any(axis=1).all()
    assert len(chosen) == optimum


@pytest.mark.parametrize("drop_subsets", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_compiled_and_dense_dominance_keep_the_same_sets(monkeypatch, seed, drop_subsets):
    matrix = random_matrix(seed, 300, 9)
    dense = reduce._dominated(sparse.csr_array(matrix), drop_subsets, 1e9)
    monkeypatch.setattr(reduce, "_SMALL_PAIRS", 0)
    compiled = reduce._dominated(sparse.csr_array(matrix), drop_subsets, 1e9)
    assert sorted(matrix[~dense].tolist()) == sorted(matrix[~compiled].tolist())


@pytest.mark.parametrize(("dimensions", "optimum"), [(3, 18), (4, 61)])
def test_steiner_triple_covering(dimensions, optimum):
    points = list(itertools.product(range(3), repeat=dimensions))
    lines = {frozenset((a, b, tuple(-(np.add(a, b)) % 3))) for a, b in itertools.combinations(points, 2)}
    rows = sparse.csr_array(sorted([point in line for point in points] for line in lines))
    start = depth_first(rows, 1, 1, Budget(60))
    assert len(local_search.improve(rows, start, optimum, 5e8, 1, Budget(600))) == optimum


def test_independent_parts_are_solved_apart():
    blocks = [random_matrix(seed) for seed in range(12)]
    result = hitting_set(sparse.block_diag(list(map(sparse.coo_array, blocks))))
    assert len(result.chosen) == result.lower_bound == sum(map(brute_force, blocks))


@given(seeds, st.integers(1, 3))
def test_a_partial_cover_serves_the_most_groups(seed, size):
    matrix, group, weight = (
        random_matrix(seed, 20),
        np.arange(20) * 2 // 3,
        np.random.default_rng(seed).choice([1.0, 20], 13),
    )

    def value(chosen):
        return weight[np.bincount(group, ~matrix[:, chosen].any(axis=1)) == 0].sum()

    chosen = PartialCover(sparse.csr_array(matrix), group, weight, Budget(60)).best(size, Budget(60), exact=True)
    assert len(chosen) <= size
    assert value(chosen) == max(map(value, itertools.combinations(range(12), size)))


def test_edge_cases():
    assert hitting_set(np.zeros((0, 4), bool)).chosen == []
    with pytest.raises(InputError, match="row 1"):
        hitting_set([[True, False], [False, False]])


def test_compiling_takes_nothing_from_a_time_limit(monkeypatch):
    """Else the first run after installing could find another plan than the second."""
    now_s = [0.0]
    monkeypatch.setattr("planner.cover.budget.time", SimpleNamespace(monotonic=lambda: now_s[0]))
    budget = Budget(10)
    numba.njit(lambda: 1)()
    compiled_s = budget.remaining_s - 10
    now_s[0] = 10 + compiled_s / 2
    assert compiled_s > 0 and not budget.expired()
    now_s[0] = 10 + 2 * compiled_s
    assert budget.expired()
