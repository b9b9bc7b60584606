import os
import time

import numpy as np
import pytest

import ilacsim
from ilacsim.analysis import forks
from ilacsim.analysis.report.coverage import shown_coverage
from ilacsim.planner.forecasts import coverage_of
from tests.support import square


@pytest.fixture
def two_processes(monkeypatch):
    if not hasattr(os, "sched_getaffinity"):
        pytest.skip("only Linux forks")
    monkeypatch.setattr(forks, "_process_count", lambda: 2)


@pytest.mark.parametrize("may_fork", [False, True])
def test_tasks_leave_this_process_only_if_they_may(two_processes, may_fork):
    with forks.meanwhile({"first": lambda: 1, "process": os.getpid}, may_fork) as results:
        pass
    assert (results["first"], results["process"] != os.getpid()) == (1, may_fork)


def test_the_work_of_a_killed_process_is_done_here(two_processes):
    here = os.getpid()
    with forks.meanwhile({"task": lambda: "done" if os.getpid() == here else os._exit(1)}, True) as results:
        pass
    assert results == {"task": "done"}


def test_an_error_does_not_wait_for_the_other_processes(two_processes, tmp_path):
    def long_task():
        (tmp_path / "begun").touch()
        time.sleep(60)
        (tmp_path / "ended").touch()

    with pytest.raises(ValueError, match="bad input"), forks.meanwhile({"task": long_task}, True):
        while not (tmp_path / "begun").exists():
            time.sleep(0.01)
        raise ValueError("bad input")
    assert not (tmp_path / "ended").exists()


def test_among_many_masts_the_rates_shown_are_exact_and_the_errors_close(monkeypatch):
    monkeypatch.setattr("ilacsim.analysis.report.coverage._CELLS", 1600)
    masts_m = [(x_m, y_m, 30) for x_m in range(0, 601, 200) for y_m in range(0, 601, 200)]
    scenario = square([{"id": "u1", "x_m": 9, "y_m": 9}], masts_m, profile="field", radio__technology="nb-iot")
    plan = ilacsim.Plan(uavs=[{"id": "uav1", "x_m": 100, "y_m": 500, "z_m": 100}])
    shown, exact = shown_coverage(scenario, plan), coverage_of(scenario, plan, 1600)
    assert shown.edges_m == exact.edges_m
    np.testing.assert_allclose(shown.rate_bps, exact.rate_bps)
    assert 0 < np.quantile(np.abs(shown.error_m / exact.error_m - 1), 0.95) < 0.1
