"""Whole commands: throughput, scaling, workers and start-up. Run it on an otherwise idle machine."""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import CASES, command, run_parts, scipy_fixes, tdoa_problem, timed

import ilacsim
from scenarios.loading.load import scenario_toml
from sim.radio.link_trials import run_trials

THOUSAND = CASES / "thousand-users-1.toml"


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
    sys.path.insert(0, str(CASES.parent.parent))
    from tests.support import run_command
    from tests.test_ilacsim.test_cli import OVERSIZED, limited, write_oversized

    for kind in OVERSIZED:
        with tempfile.TemporaryDirectory() as folder:
            path = write_oversized(Path(folder), kind)
            result, seconds = timed(lambda path=path: run_command("run", path, preexec_fn=limited("RLIMIT_AS", 10**9)))
        print(f"{kind}: exit {result.returncode} after {seconds:.2f} s")


def start_up() -> None:
    """median of five, after a first run"""
    with tempfile.TemporaryDirectory() as folder:
        for arguments in (["--help"], ["run", "paper", "--out", folder]):
            print(
                f"ilacsim {' '.join(arguments[:2])}: {np.median([command(*arguments)[0] for _ in range(6)][1:]):.2f} s"
            )


def beside_another_version() -> None:
    """whole runs in turn with the checkout that ILACSIM_OTHER names, on the scenarios as that one stores them"""
    if "ILACSIM_OTHER" not in os.environ:
        return
    other = Path(os.environ["ILACSIM_OTHER"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command("plan", CASES.resolve() / "district-1.toml", "--out", folder / "stored", checkout=other)
        for title, arguments, rounds in (
            ("district-1", [folder / "stored" / "scenario.toml"], 3),
            ("paper", ["paper"], 5),
            ("1,000 users, given plan", [THOUSAND.resolve(), "--plan", _positions_only(folder)], 3),
            ("1,000 users", [THOUSAND.resolve()], 3),
        ):
            pairs = [
                [command("run", *arguments, "--out", folder / "run", checkout=each) for each in (None, other)]
                for _ in range(rounds)
            ]
            (ours_s, ours_mb), (other_s, other_mb) = np.median(pairs, axis=0)
            print(
                f"{title}: {ours_s:.1f} s and {ours_mb:.0f} MB against {other_s:.1f} s and {other_mb:.0f} MB; "
                f"{other_s / ours_s:.2f} times as fast",
                flush=True,
            )


if __name__ == "__main__":
    run_parts(throughput, receiver, scaling, workers, refusals, start_up, beside_another_version)
