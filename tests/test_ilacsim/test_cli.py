import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import ilacsim
from ilacsim.sim.records import storage
from tests.support import TRIANGLE, case, command_line, contents, run_command, run_process

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def limited(kind, size):
    import resource

    return lambda: resource.setrlimit(getattr(resource, kind), (size, size))


@pytest.fixture
def earlier(triangle_run, tmp_path):
    return Path(shutil.copytree(triangle_run.folder, tmp_path / "run"))


@pytest.mark.long
def test_plan_then_run_then_report_from_the_folder_alone(tmp_path):
    assert "held in place by" in run_command("plan", "paper", "--out", "a", cwd=tmp_path).stdout
    result = run_process("run", "paper", "--plan", "a/plan.json", "--out", "a", "--strict", "--seed", 7, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith("The plan has 4 UAVs") and "served all 10 users" in result.stdout
    again = ilacsim.plan(tmp_path / "a" / "scenario.toml")
    assert len(again.risks) > 1 and ilacsim.load_plan(tmp_path / "a").risks == again.risks
    first, moved = contents(tmp_path / "a"), (tmp_path / "a").rename(tmp_path / "b")
    for name in ("report.html", "summary.json", "manifest.json"):
        (moved / name).unlink()
    assert run_command("report", moved).returncode == 0
    assert contents(moved) | {Path("manifest.json"): b""} == first | {Path("manifest.json"): b""}


@pytest.mark.usefixtures("without_pictures")
def test_strict_exits_1_when_a_check_fails(earlier):
    rates = pd.read_csv(earlier / "rates.csv")
    rates.assign(rate_bps=rates["rate_bps"] - 180_000).to_csv(earlier / "rates.csv", index=False)
    result = run_command("report", earlier, "--strict")
    assert (result.returncode, "air_rate" in result.stdout) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "papr"], "Did you mean 'paper'"),
        (["run", "paper", "--set", "radio.doppler=3"], "doppler_hz"),
        (["run", "paper", "--plan", TRIANGLE], "not valid JSON"),
        (["report", "."], "no finished run"),
        (["campaign", "paper", "--runs", 2, "--sweep", "planner.method=df,best"], "planner.method"),
        (["campaign", "paper", "--runs", 2, "--until", "cep=1%"], "cep_m"),
        (["reproduce", "fig9"], "placements"),
        (["export", ".", "--format", "shp"], "geojson"),
        (["locate", "a.csv", "b.csv"], "a.csv: cannot be read"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(tmp_path, arguments, words):
    result = run_command(*arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert words in result.stderr
    assert "Traceback" not in result.stderr


def test_a_printed_scenario_is_a_starting_point(tmp_path):
    assert "search-and-rescue" in run_command("scenarios").stdout
    (tmp_path / "mine.toml").write_text(run_command("scenarios", "flood").stdout, encoding="utf-8")
    assert ilacsim.load_scenario(tmp_path / "mine.toml") == ilacsim.load_scenario("flood")


def test_help_loads_nothing_heavy():
    code = "import sys, ilacsim.cli; print(sorted({'numpy', 'pandas', 'pydantic', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_every_public_name_exists():
    assert all(getattr(ilacsim, name).__doc__ for name in ilacsim.__all__)


def test_a_users_own_modules_may_have_the_names_of_our_folders(tmp_path):
    for name in ("scenarios", "planner", "sim", "analysis"):
        (tmp_path / f"{name}.py").write_text("print('ran')")
    code = "import ilacsim; [getattr(ilacsim, name) for name in ilacsim.__all__]"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "")


@pytest.mark.usefixtures("without_pictures")
def test_out_never_overwrites_what_is_not_ours(earlier, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(ilacsim.InputError, match=r"report\.html.*not written by ilacsim"):
        ilacsim.simulate("paper", out=tmp_path)
    with pytest.raises(ilacsim.InputError, match="holds a run"):
        ilacsim.plan("paper", out=earlier)
    assert "not written by" in run_command("locate", "a", "b", "--out", tmp_path / "report.html").stderr
    (earlier / "notes.txt").write_text("mine")
    assert ilacsim.simulate(case(duration_s=50), out=earlier).summary["duration_s"] == 50
    assert (tmp_path / "report.html").read_text() == (earlier / "notes.txt").read_text() == "mine"


@posix_only
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.long
def test_an_interrupted_run_leaves_the_earlier_one(earlier, how):
    before = contents(earlier)
    with subprocess.Popen(
        command_line("run", "paper", "--set", "duration_s=1e6", "--out", earlier),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
    ) as process:
        while not list(earlier.glob(".*/fixes.csv")):
            assert process.poll() is None
            time.sleep(0.02)
        with pytest.raises(ilacsim.InputError, match="another ilacsim"):
            ilacsim.simulate("paper", out=earlier)
        process.send_signal(getattr(signal, how))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    assert {
        path: content
        for path, content in contents(earlier).items()
        if how != "SIGKILL" or not str(path).startswith(".")
    } == before


@posix_only
def test_a_full_disk_leaves_the_earlier_run(earlier):
    before = contents(earlier)
    result = run_process("run", "paper", "--out", earlier, preexec_fn=limited("RLIMIT_FSIZE", 600_000))
    assert (result.returncode, "Traceback" in result.stderr, contents(earlier)) == (2, False, before)


@pytest.mark.parametrize("moves", range(4))
def test_a_commit_cut_short_never_passes_for_complete_and_is_finished_later(monkeypatch, tmp_path, moves):
    def write(text):
        with storage.result_folder(tmp_path, "run") as staging:
            for name in ("a.csv", "b.csv", "summary.json"):
                (staging / name).write_text(text)

    write("old")
    honest, left = Path.replace, iter(range(moves))
    monkeypatch.setattr(Path, "replace", lambda *paths: honest(*paths) if next(left, None) is not None else sys.exit())
    with pytest.raises(SystemExit):
        write("new")
    assert not (tmp_path / "summary.json").exists() or (tmp_path / "b.csv").read_text() == "new"
    monkeypatch.undo()
    storage.finish_commit(tmp_path)
    assert [(tmp_path / name).read_text() for name in ("a.csv", "b.csv", "summary.json")] == ["new"] * 3


@pytest.mark.parametrize("name", ["run.json", "plan.json", "summary.json"])
def test_a_newer_format_is_refused(earlier, name):
    (earlier / name).write_text(json.dumps(json.loads((earlier / name).read_bytes()) | {"format": 3}))
    with pytest.raises(ilacsim.InputError, match=f"{name}.*newer"):
        ilacsim.validate(earlier)


def write_oversized(folder, kind):
    """A scenario that is past one limit."""
    user, from_file, path = '{id="a",x_m=1,y_m=1},\n', 'user_files=[{path="big"}]', folder / "big"
    if kind == "user rows":
        path.write_text("x,y\n" + "1,2\n" * 3_000_000)
    elif kind == "features":
        path.write_text('{"features":[' + '{"type":"Feature"},' * 200_000 + "{}]}")
    elif kind == "file size":
        with path.open("wb") as stream:
            stream.truncate(5_000_000_000)
    elif kind == "unpacked size":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("doc.kml", bytes(101_000_000))
    texts = {
        "listed users": f"users=[{user * 100_001}]",
        "random users": "random_users=[{count=1000000000}]",
        "grid points": f"users=[{user}]\narea={{x_m=[0,1e5],y_m=[0,1e5]}}\nplanner={{grid_m=1}}",
        "fixes": f"users=[{user}]\nduration_s=1e12",
        "nesting": "a=" + "[" * 100_000,
    }
    (folder / "a.toml").write_text(texts.get(kind, from_file))
    return folder / "a.toml"


OVERSIZED = (
    "user rows",
    "features",
    "file size",
    "unpacked size",
    "listed users",
    "random users",
    "grid points",
    "fixes",
    "nesting",
)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize("kind", OVERSIZED)
@pytest.mark.long
def test_limits_refuse_before_allocating(tmp_path, kind):
    result = run_process("run", write_oversized(tmp_path, kind), preexec_fn=limited("RLIMIT_AS", 10**9), cwd=tmp_path)
    assert (result.returncode, "the limit is" in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize("command", ["plan", "run"])
def test_a_refusal_does_not_wait_for_the_simulation_to_load(tmp_path, command):
    line = command_line(command, write_oversized(tmp_path, "random users"))
    result = subprocess.run([line[0], "-X", "importtime", *line[1:]], capture_output=True, text=True, cwd=tmp_path)
    assert "the limit is" in result.stderr and "ilacsim.scenarios" in result.stderr and "numba" not in result.stderr


@pytest.mark.slow
def test_it_runs_where_numba_can_keep_nothing(tmp_path):
    no_folders = "import numba.core.caching as c; c._CacheLocator.ensure_cache_path = lambda _: open('', 'w')"
    code = f"{no_folders}; from ilacsim.cli import main; main()"
    result = subprocess.run([sys.executable, "-c", code, "plan", "paper"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_what_the_command_forks_off_comes_out_as_in_one_process(triangle_run, tmp_path):
    assert run_process("run", TRIANGLE, "--out", tmp_path).returncode == 0
    forked = ilacsim.load_run(tmp_path)
    assert forked.plan.risks and forked.plan.to_json() == triangle_run.plan.to_json()
    assert forked.facts["without_uavs"]["rate"] > 0 and forked.facts == triangle_run.facts
