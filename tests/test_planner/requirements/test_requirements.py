"""Each requirement's quick estimates against its own shortfall, and the spanning tree against SciPy's."""

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree

from ilacsim.planner.cover.spanning_tree import spanning_tree
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.requirements.accuracy import AllAnchors
from ilacsim.planner.requirements.requirement import Insertion
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.problem import PlacementProblem
from tests.support import CASES, case


def forty_users(**keys):
    scenario = case(CASES / "forty-users-1.toml", planner__grid_m=20, **keys)
    return PlacementProblem.of(Situation.of(scenario), candidate_positions_m(scenario))


def in_full(estimate, items):
    shortfall = np.zeros((items, estimate.shortfall.shape[1]))
    shortfall[estimate.items] = estimate.shortfall
    return shortfall.T


@pytest.mark.parametrize("seed", range(5))
def test_exact_estimates_equal_the_shortfall(seed):
    problem = forty_users(fleet__separation_m=90, backhaul={"range_m": 140, "gateways": "base"}, stations__bs1__z_m=900)
    rng = np.random.default_rng(seed)
    drawn = rng.permutation(problem.candidate_m.shape[1])
    layout, options = problem.layout(drawn[:9]), drawn[9:40]
    assert [type(each).__name__ for each in problem.active] == ["Rate", "FourthAnchor", "Spacing", "Path"]
    for requirement in problem.active[:3]:
        insertion, items = Insertion(layout, layout.columns[2], rng), len(requirement.shortfall(layout))
        moved = [requirement.shortfall(layout.moving(insertion.removed, option)) for option in options]
        dropped = [requirement.shortfall(layout.without(column)) for column in layout.columns]
        assert in_full(requirement.estimate_with(insertion, options), items) == pytest.approx(np.array(moved))
        assert in_full(requirement.estimate_without(layout, layout.index), items) == pytest.approx(np.array(dropped))


@pytest.mark.parametrize("seed", range(5))
def test_a_path_is_met_exactly_when_every_uav_reaches_a_gateway(seed):
    problem = forty_users(backhaul={"range_m": 260, "gateways": "base"})
    path, rng, outcomes = problem.active[-1], np.random.default_rng(seed), set()
    for _ in range(40):
        layout = problem.layout(rng.permutation(problem.candidate_m.shape[1])[:5])
        is_connected = problem.situation.has_path(layout.uav_m)[-5:].all()
        assert (path.shortfall(layout)[0] == 0) == is_connected
        assert problem.situation.has_path(layout.adding(*path.additions(layout)).uav_m)[3:].all()
        outcomes.add(is_connected)
    assert outcomes == {True, False}


def test_the_estimate_of_an_accuracy_is_its_bound():
    problem = forty_users(planner__anchors="all")
    (accuracy,) = (each for each in problem.active if isinstance(each, AllAnchors))
    rng = np.random.default_rng(1)
    drawn = rng.permutation(problem.candidate_m.shape[1])
    layout, users = problem.layout(drawn[:4]), problem.situation.with_users(accuracy.user)

    def by_the_bound(trial):
        return np.log(users.needs[1] / users.strongest_anchors(trial.uav_m).bound().opt_d)

    added = accuracy.estimate_with(Insertion(layout, None, rng), drawn[4:9]).shortfall.T
    dropped = accuracy.estimate_without(layout, layout.index).shortfall.T
    assert added == pytest.approx(np.array([by_the_bound(layout.adding(option)) for option in drawn[4:9]]), abs=1e-3)
    assert dropped == pytest.approx(np.array([by_the_bound(layout.without(column)) for column in layout.columns]))


@pytest.mark.parametrize("seed", range(10))
def test_the_spanning_tree_with_one_more_node(seed):
    point_m = np.random.default_rng(seed).uniform(0, 1000, (30, 2))
    gaps = np.maximum(np.linalg.norm(point_m[:, None] - point_m, axis=2) - 150, 0)

    def least(nodes):  # SciPy takes a zero for no edge.
        return minimum_spanning_tree(gaps[np.ix_(nodes, nodes)] + 1).sum() - (len(nodes) - 1)

    tree = spanning_tree(np.arange(20), gaps[:20, :20])
    assert tree.gap.sum() == pytest.approx(least(range(20)))
    expected = [least([*range(20), node]) for node in range(20, 30)]
    assert tree.total_gap_with(gaps[tree.nodes, 20:]) == pytest.approx(expected)
