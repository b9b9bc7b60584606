import os
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ilacsim
from ilacsim.analysis.campaign import runner
from ilacsim.analysis.campaign.jobs import Failure, open_workers, run_jobs
from ilacsim.analysis.campaign.store import parse_sweep
from tests.support import TRIANGLE, command_line, contents, errors_m, run_process

RUNS = 24
SETTINGS = ["duration_s=400", "random_users=[{count=6, x_m=[200,300], y_m=[100,250], horizontal_rmse_m=5}]"]
SWEEP = "fleet.position_error_m=0,0.5"


def arguments(out, *more):
    return [
        "campaign",
        TRIANGLE,
        "--runs",
        RUNS,
        "--sweep",
        SWEEP,
        *(f"--set={text}" for text in SETTINGS),
        "--out",
        out,
        *more,
    ]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    out = tmp_path_factory.mktemp("campaign")
    return ilacsim.campaign(TRIANGLE, RUNS, out=out, sweeps=[SWEEP], overrides=SETTINGS, workers=1, raw_fixes=True)


def assert_same_statistics(folder, reference):
    assert (folder / "statistics.csv").read_bytes() == (reference.folder / "statistics.csv").read_bytes()


def wait_for_runs(process, folder, count):
    while len(list(folder.glob("runs/*/run-*.npz"))) < count:
        assert process.poll() is None
        time.sleep(0.02)


def test_statistics_are_those_of_the_raw_fixes(reference):
    fixes = pd.read_parquet(reference.folder / "fixes").query("point == 2 and settled")
    table = reference.statistics.query("point == 2").set_index("statistic")
    ok, error_m = (fixes["status"] == "ok").to_numpy(), errors_m(fixes)
    horizontal_m = np.where(ok, np.hypot(*error_m.T[:2]), np.inf)
    expected = {
        "horizontal_rmse_m": np.sqrt((horizontal_m[ok] ** 2).mean()),
        "cep_m": np.median(horizontal_m),
        "horizontal_p99.9_m": np.percentile(horizontal_m, 99.9),
        "within_3m_vertical_share": (ok & (np.abs(error_m[:, 2]) <= 3)).mean(),
    }
    assert table["value"][list(expected)].to_dict() == pytest.approx(expected, rel=0.006)
    assert fixes.query("user == 'r1'").groupby("run", observed=True)["true_x_m"].first().nunique() == RUNS
    # The interval is that of the runs' means, which the shared UAV error makes far wider than that of the fixes.
    means_m = pd.Series(error_m[:, 2]).groupby(fixes["run"].to_numpy()).mean()
    assert table.loc["bias_z_m", ["low", "high"]].tolist() == pytest.approx(
        stats.t.interval(0.95, RUNS - 1, means_m.mean(), means_m.sem()), abs=2e-3
    )
    assert {path.suffix for path in reference.folder.glob("error-*")} == {".pdf"}


def test_common_random_numbers_sharpen_differences(reference):
    def width(table):
        row = table.query("point == 2 and statistic == 'horizontal_rmse_m'").iloc[0]
        return row["high"] - row["low"]

    assert width(reference.differences) < width(reference.statistics) / 3


@pytest.mark.slow
def test_two_workers_killed_and_resumed(reference, tmp_path):
    with subprocess.Popen(command_line(*arguments(tmp_path, "--workers", 2))) as process:
        wait_for_runs(process, tmp_path, 6)
        process.kill()
    with pytest.raises(ilacsim.InputError, match="not finished"):
        ilacsim.load_campaign(tmp_path)
    stored = sorted(tmp_path.glob("runs/*/run-*.npz"))
    stored[0].write_bytes(stored[0].read_bytes()[:100])
    written_ns = stored[1].stat().st_mtime_ns
    assert run_process(*arguments(tmp_path, "--workers", 2)).returncode == 0
    assert stored[1].stat().st_mtime_ns == written_ns
    assert_same_statistics(tmp_path, reference)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler, whose `start(version)` adds a worker that has that version of ilacsim."""
    distributed = pytest.importorskip("distributed")
    with ExitStack() as stack:
        local = distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_port=0, dashboard_address=None)
        stack.callback(local.close)

        def start(version=ilacsim.__version__):
            info = tmp_path / version / f"ilacsim-{version}.dist-info"
            info.mkdir(parents=True, exist_ok=True)
            (info / "METADATA").write_text(f"Name: ilacsim\nVersion: {version}\n")
            line = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--host=127.0.0.1"]
            known = set(local.scheduler.workers)
            # `-m` puts the working folder on the path. The relative --out means nothing there.
            worker = subprocess.Popen(
                [*line, "--nthreads=1", "--no-nanny", "--no-dashboard"], cwd=info.parent, stderr=subprocess.DEVNULL
            )
            stack.enter_context(worker)
            stack.callback(worker.kill)
            while set(local.scheduler.workers) <= known:
                assert worker.poll() is None
                time.sleep(0.05)
            return worker

        local.start = start
        yield local


def on_cluster(cluster, folder):
    line = command_line(*arguments("out", "--scheduler", cluster.scheduler_address))
    return subprocess.Popen(line, cwd=folder, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_its_worker_and_has_one_of_another_version(reference, cluster, tmp_path):
    cluster.start("0.0.1")
    with pytest.raises(ilacsim.InputError, match="no worker has ilacsim"):
        ilacsim.campaign(TRIANGLE, 2, out=tmp_path / "out", scheduler=cluster.scheduler_address)
    first = cluster.start()
    with on_cluster(cluster, tmp_path) as process:
        wait_for_runs(process, tmp_path / "out", 6)
        first.kill()
        cluster.start()
        assert "its ilacsim is 0.0.1" in process.communicate(timeout=300)[1]
    assert not list(tmp_path.glob("*/out"))
    assert_same_statistics(tmp_path / "out", reference)


@pytest.mark.slow
def test_a_lost_scheduler_says_how_to_go_on(cluster, tmp_path):
    cluster.start()
    with on_cluster(cluster, tmp_path) as process:
        wait_for_runs(process, tmp_path / "out", 2)
        cluster.close()
        said = process.communicate(timeout=120)[1]
    assert (process.returncode, "the same command resumes" in said, "disk" in said, "Traceback" in said) == (
        2,
        True,
        False,
        False,
    ), said


def test_a_changed_scenario_is_never_mixed_in(reference):
    before = contents(reference.folder)
    with pytest.raises(ilacsim.InputError, match="cannot be mixed"):
        ilacsim.campaign(
            TRIANGLE, RUNS, out=reference.folder, sweeps=[SWEEP], overrides=[*SETTINGS, "radio.doppler_hz=1"], workers=1
        )
    assert contents(reference.folder) == before


@pytest.mark.usefixtures("without_pictures")
def test_a_failed_run_is_reported_and_tried_again_later(monkeypatch, tmp_path):
    honest, calls = runner.tally_run, iter(range(100))
    monkeypatch.setattr(runner, "tally_run", lambda *given: honest(*given) if next(calls) != 1 else 1 / 0)
    first = ilacsim.campaign(TRIANGLE, 3, out=tmp_path, overrides={"duration_s": 60}, workers=1)
    assert (first.failed, set(first.statistics["runs"])) == (
        [{"point": 1, "run": 2, "error": "ZeroDivisionError: division by zero"}],
        {2},
    )
    again = ilacsim.campaign(TRIANGLE, 3, out=tmp_path, overrides={"duration_s": 60}, workers=1)
    assert (again.failed, set(again.statistics["runs"]), next(calls)) == ([], {3}, 4)


@pytest.mark.slow
def test_a_job_that_kills_its_worker_takes_no_other_along():
    jobs = {number: partial(os._exit, 1) if number == 2 else partial(int, number) for number in range(6)}
    with open_workers(2, None, 6) as workers:
        results = dict(run_jobs(jobs.items(), workers))
    assert isinstance(results.pop(2), Failure)
    assert results == {number: number for number in (0, 1, 3, 4, 5)}


@pytest.mark.usefixtures("without_pictures")
def test_it_stops_at_the_precision(tmp_path):
    campaign = ilacsim.campaign(
        TRIANGLE, 500, out=tmp_path, overrides={"duration_s": 100}, workers=1, until="horizontal_rmse_m=1%"
    )
    row = campaign.statistics.set_index("statistic").loc["horizontal_rmse_m"]
    assert 10 <= campaign.runs < 100
    assert row["high"] - row["low"] <= 0.02 * row["value"]


def test_sweep_values():
    assert parse_sweep("fleet.altitudes_m=[60,100],[80]") == ("fleet.altitudes_m", [[60, 100], [80]])
    assert parse_sweep("radio.multipath=none,EPA") == ("radio.multipath", ["none", "EPA"])
