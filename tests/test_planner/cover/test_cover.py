import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ilacsim import InputError, hitting_set
from ilacsim.planner.cover import heuristics, solve
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.cover.heuristics import depth_first
from ilacsim.planner.cover.solve import PartialCover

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


@given(seeds, st.sampled_from(["ilp", "df"]), st.sampled_from([1e-9, None]))
def test_the_bound_never_passes_the_optimum_and_the_cover_is_whole(seed, method, time_limit_s):
    matrix = random_matrix(seed)
    result, optimum = (
        hitting_set(sparse.coo_matrix(matrix) if seed % 2 else matrix, method, time_limit_s),
        brute_force(matrix),
    )
    assert matrix[:, result.chosen].any(axis=1).all()
    assert result.lower_bound <= optimum <= len(result.chosen)
    assert result.cut_short == (time_limit_s is not None)
    assert result.gap == 0 or method == "df" or result.cut_short


@given(seeds)
def test_local_search_finds_small_optima(seed):
    matrix = random_matrix(seed)
    rows, optimum = sparse.csr_array(matrix), brute_force(matrix)
    chosen = heuristics.improve(rows, list(range(12)), optimum, 2e6, seed, Effort())
    assert matrix[:, chosen].any(axis=1).all()
    assert len(chosen) == optimum


@pytest.mark.parametrize("drop_subsets", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_compiled_and_dense_dominance_keep_the_same_sets(monkeypatch, seed, drop_subsets):
    matrix = random_matrix(seed, 300, 9)
    dense = solve._dominated(sparse.csr_array(matrix), drop_subsets, 1e9)
    monkeypatch.setattr(solve, "_SMALL_PAIRS", 0)
    compiled = solve._dominated(sparse.csr_array(matrix), drop_subsets, 1e9)
    assert sorted(matrix[~dense].tolist()) == sorted(matrix[~compiled].tolist())


def steiner_triples(dimensions):
    points = list(itertools.product(range(3), repeat=dimensions))
    lines = {frozenset((a, b, tuple(-(np.add(a, b)) % 3))) for a, b in itertools.combinations(points, 2)}
    return sparse.csr_array(sorted([point in line for point in points] for line in lines))


@pytest.mark.parametrize(("dimensions", "optimum"), [(3, 18), (4, 61)])
def test_steiner_triple_covering(dimensions, optimum):
    rows = steiner_triples(dimensions)
    start = depth_first(rows, 1, 1, Effort())
    assert len(heuristics.improve(rows, start, optimum, 5e8, 1, Effort())) == optimum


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

    chosen = PartialCover(sparse.csr_array(matrix), group, weight, Effort()).best(size, Effort(), exact=True)
    assert len(chosen) <= size
    assert value(chosen) == max(map(value, itertools.combinations(range(12), size)))


def test_edge_cases():
    assert hitting_set(np.zeros((0, 4), bool)).chosen == []
    with pytest.raises(InputError, match="row 1"):
        hitting_set([[True, False], [False, False]])


def test_a_limit_on_nodes_leaves_a_true_bound_and_is_no_abort():
    rows = steiner_triples(3)
    stopped, proven = hitting_set(rows, effort=0.05), hitting_set(rows)
    assert stopped.lower_bound < 18 == proven.lower_bound == len(proven.chosen)
    assert not stopped.cut_short and rows[:, stopped.chosen].sum(axis=1).all()
