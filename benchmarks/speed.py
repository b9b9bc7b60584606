"""Whole commands: throughput, scaling, workers and start-up. Run it on an otherwise idle machine."""

import compileall
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import CASES, command, run_parts, scipy_fixes, tdoa_problem, timed, write_district

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml

sys.path.insert(0, str(CASES.parent.parent))
from tests.link_trials import run_trials

THOUSAND = CASES / "thousand-users-1.toml"
BEFORE_THE_SPEED_UP, LAST_RELEASE = "1f0638b", "1aaac90"
DISTRICTS = ((1, 48), (3, 48), (2, 48), (8, 48), (4, 24), (5, 72))
"""Each has a seed and a number of masts. Of the first nine seeds with 48 masts, 3 and 8 took longest to plan."""
UNSHARED = "--set", "radio.shared=false"


def _positions_only(folder: Path) -> Path:
    plan = ilacsim.plan(THOUSAND).model_dump(include={"format", "uavs"})
    (folder / "given.json").write_text(json.dumps(plan))
    return folder / "given.json"


def throughput() -> None:
    """a whole run of 1,000 users for 900 s with a given plan, against scipy's solver alone"""
    anchor_m, range_m, sigma_m, start_m, _ = tdoa_problem(4, 3000)
    scipy_s = min(timed(lambda: scipy_fixes(anchor_m, range_m, sigma_m, start_m))[1] for _ in range(3)) / len(range_m)
    with tempfile.TemporaryDirectory() as name:
        plan, out = _positions_only(Path(name)), Path(name) / "run"
        seconds, megabytes = min(command("run", THOUSAND, "--plan", plan, "--out", out) for _ in range(3))
        fixes = ilacsim.load_run(out).facts["rows"]["fixes.csv"]
    print(f"ilacsim run: {fixes:,} fixes in {seconds:.1f} s, {fixes / seconds:,.0f} a second, {megabytes:.0f} MB")
    print(f"scipy: {1 / scipy_s:,.0f} a second; ratio {fixes / seconds * scipy_s:.1f}")


def receiver() -> None:
    """signal synthesis and ML estimation of one link, against numpy drawing its noise"""
    scenario, links, rng = (
        ilacsim.load_scenario("paper", {"radio.fading": False}),
        4 * 30_000,
        np.random.default_rng(1),
    )
    ours_s = min(timed(lambda: run_trials(scenario, [40] * 4, range(4), links // 4))[1] for _ in range(5)) / links
    noise_s = min(timed(lambda: rng.standard_normal((links, 24)))[1] for _ in range(5)) / links
    print(f"receiver {ours_s * 1e9:.0f} ns a link; its 24 normals {noise_s * 1e9:.0f} ns; ratio {ours_s / noise_s:.1f}")


def days() -> None:
    """the bundled flood, for a tenth of its 72 hours and for all of them"""
    for duration_s in (25_920, 259_200):
        with tempfile.TemporaryDirectory() as name:
            seconds, megabytes = command("run", "flood", "--set", f"duration_s={duration_s}", "--out", name)
            stored = sum(path.stat().st_size for path in Path(name).iterdir()) / 1e6
        print(f"{duration_s / 3600:g} hours: {seconds:.0f} s, {megabytes:.0f} MB of memory, {stored:.0f} MB on disk")


def scaling() -> None:
    """ten times the users, and ten times the duration"""
    with tempfile.TemporaryDirectory() as name:
        folder, whole = Path(name), ilacsim.load_scenario(THOUSAND)
        plan, results = _positions_only(folder), {}
        for users, duration_s in ((100, 900), (1000, 900), (1000, 9000), (10_000, 900)):
            chosen = [user.model_copy(update={"id": f"u{n}"}) for n, user in enumerate((whole.users * 10)[:users])]
            (folder / "case.toml").write_text(
                scenario_toml(whole.model_copy(update={"users": tuple(chosen), "duration_s": duration_s}))
            )
            seconds, megabytes = results[users, duration_s] = command(
                "run", folder / "case.toml", "--plan", plan, "--out", folder / "run"
            )
            print(f"{users:,} users, {duration_s} s: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)
    for small, large in (((100, 900), (1000, 900)), ((1000, 900), (10_000, 900)), ((1000, 900), (1000, 9000))):
        print(
            f"{small} to {large}: time × {results[large][0] / results[small][0]:.1f}, "
            f"memory × {results[large][1] / results[small][1]:.2f}"
        )


def workers() -> None:
    """a campaign on one worker and on two; and its memory against its length"""
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), {}
        for runs, count in ((30, 1), (300, 1), (300, 2)):
            out = folder / f"{runs}-{count}"
            results[runs, count] = command(
                "campaign", CASES / "forty-users-1.toml", "--runs", runs, "--workers", count, "--out", out
            )
            fixes = ilacsim.load_campaign(out).statistics["fixes"][0]
            print(
                f"{runs} runs on {count}: {fixes:,} fixes, {results[runs, count][0]:.1f} s, "
                f"{results[runs, count][1]:.0f} MB",
                flush=True,
            )
        same = (folder / "300-1" / "statistics.csv").read_bytes() == (folder / "300-2" / "statistics.csv").read_bytes()
    print(f"two workers are {results[300, 1][0] / results[300, 2][0]:.2f} times as fast; identical statistics: {same}")


def refusals() -> None:
    """each limit, under a 1 GB cap on the address space"""
    from tests.support import run_process
    from tests.test_ilacsim.test_cli import OVERSIZED, limited, write_oversized

    for kind in OVERSIZED:
        with tempfile.TemporaryDirectory() as folder:
            path = write_oversized(Path(folder), kind)
            result, seconds = timed(lambda path=path: run_process("run", path, preexec_fn=limited("RLIMIT_AS", 10**9)))
        print(f"{kind}: exit {result.returncode} after {seconds:.2f} s")


def start_up() -> None:
    """median of five, after a first run"""
    with tempfile.TemporaryDirectory() as folder:
        for arguments in (["--help"], ["run", "paper", "--out", folder]):
            print(
                f"ilacsim {' '.join(arguments[:2])}: {np.median([command(*arguments)[0] for _ in range(6)][1:]):.2f} s"
            )


@contextmanager
def _installed(commit: str) -> Iterator[Path]:
    """Yield a copy of this repository's commit as an installation leaves it, with bytecode but no compiled kernels."""
    with tempfile.TemporaryDirectory() as name:
        archive, checkout = Path(name) / "source.zip", Path(name) / commit
        subprocess.run(["git", "archive", "--output", archive, commit], cwd=CASES.parent.parent, check=True)
        shutil.unpack_archive(archive, checkout)
        compileall.compile_dir(checkout, quiet=2)
        yield checkout


def _run(checkout: Path | None, *arguments: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        return command("run", *arguments, "--out", out, checkout=checkout)


def _compare(title: str, ours: tuple[float, float], other: tuple[float, float]) -> None:
    print(
        f"{title}: {ours[0]:.1f} s and {ours[1]:.0f} MB against {other[0]:.1f} s and {other[1]:.0f} MB; "
        f"{other[0] / ours[0]:.2f} times as fast",
        flush=True,
    )


def districts() -> None:
    """districts of 1,200 users beside commit 1f0638b, which had no shared cells; one run each"""
    with _installed(BEFORE_THE_SPEED_UP) as other:
        briefly = write_district(other, seed=3), "--set", "duration_s=20"  # This compiles the kernels.
        _run(None, *briefly, *UNSHARED)
        _run(other, *briefly)
        for seed, masts in DISTRICTS:
            path = write_district(other, seed, masts)
            _compare(f"seed {seed}, {masts} masts", _run(None, path, *UNSHARED), _run(other, path))


def shared_districts() -> None:
    """two of those districts with the field profile's shared cells, which they overload; one run each"""
    with tempfile.TemporaryDirectory() as name:
        _run(None, CASES / "town-1.toml", "--set", "profile=field")  # This compiles the kernels.
        for seed, masts in DISTRICTS[:2]:
            seconds, megabytes = _run(None, write_district(Path(name), seed, masts))
            print(f"seed {seed}, {masts} masts: {seconds:.1f} s and {megabytes:.0f} MB", flush=True)


def last_release() -> None:
    """whole runs of the newest commit beside the last release; the median of three for `paper`, and else one each"""
    with _installed("HEAD") as ours, _installed(LAST_RELEASE) as other:
        _compare("paper, first after installing", _run(ours, "paper"), _run(other, "paper"))
        _compare("paper", *np.median([[_run(ours, "paper"), _run(other, "paper")] for _ in range(3)], axis=0))
        _compare("valley, compiling its further kernels", _run(ours, "valley"), _run(other, "valley"))
        _compare("valley", _run(ours, "valley"), _run(other, "valley"))
        thousand, given = other / "tests" / "cases" / THOUSAND.name, other / "given.json"
        posts = [uav.model_dump(include={"id", "x_m", "y_m", "z_m"}) for uav in ilacsim.plan(thousand).uavs]
        given.write_text(json.dumps({"format": 1, "uavs": posts}))
        _compare("1,000 users, given plan", *(_run(checkout, thousand, "--plan", given) for checkout in (ours, other)))


if __name__ == "__main__":
    run_parts(
        throughput, receiver, days, scaling, workers, refusals, start_up, districts, shared_districts, last_release
    )
