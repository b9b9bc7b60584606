"""Do the checks and intervals keep their stated error rates? Seeds are simply 1, 2, 3, ..."""

import math
from collections import Counter
from functools import partial
from unittest import mock

import numpy as np
from common import CASES, run_parts
from scipy.stats import norm

import ilacsim
from ilacsim.analysis.campaign.statistics import BY_NAME, PointStatistics
from ilacsim.analysis.campaign.store import sweep_points
from ilacsim.analysis.campaign.tally import RunTally, tally_run
from ilacsim.sim.radio.channel import Channel

TRIANGLE = CASES / "triangle-1.toml"
SEEDS = range(1, 41)
CAMPAIGNS, RUNS = 200, 10


def _checks(source: object, settings: dict, seed: int) -> dict[str, tuple[str, float | None]]:
    validation = ilacsim.validate(ilacsim.simulate(ilacsim.load_scenario(source, settings, seed=seed)))
    return {check.name: (check.verdict, check.measured) for check in validation.checks}


def false_alarms() -> None:
    """Count the correct runs that fail any check."""
    cases = {
        "triangle-1, 1 m of UAV position error": (TRIANGLE, {"fleet.position_error_m": 1}),
        "forty-users-1": (CASES / "forty-users-1.toml", {}),
        "paper": ("paper", {}),
    }
    for name, (source, settings) in cases.items():
        results = [_checks(source, settings, seed) for seed in SEEDS]
        failed = [[check for check, (verdict, _) in result.items() if verdict == "fail"] for result in results]
        ratios = np.array([[result[f"{axis}_rmse"][1] for axis in ("horizontal", "vertical")] for result in results])
        print(
            f"{name}: {sum(map(bool, failed))} of {len(SEEDS)} "
            f"{dict(Counter(check for run in failed for check in run))}; "
            f"RMSE/√CRLB {ratios.mean(axis=0).round(3)} ± {ratios.std(axis=0).round(3)}",
            flush=True,
        )


def _theory_tone(users: int, duration_s: float, variance_factor: float, seed: int) -> str:
    """The NLoS noise is raised in the world alone."""
    chosen = [user.model_dump() for user in ilacsim.load_scenario(TRIANGLE).users[:users]]
    scenario = ilacsim.load_scenario(TRIANGLE, {"users": chosen, "duration_s": duration_s}, seed=seed)
    honest = Channel.nlos_delay_s
    with mock.patch.object(Channel, "nlos_delay_s", lambda *given: math.sqrt(variance_factor) * honest(*given)):
        *_, theory = ilacsim.validate(ilacsim.simulate(scenario)).headlines
    return theory.tone


def power() -> None:
    """Count the Theory headlines, with the NLoS noise as predicted and with 30 % more variance."""
    for users, duration_s in ((12, 60), (12, 150)):
        for factor in (1, 1.3):
            tones = map(partial(_theory_tone, users, duration_s, factor), SEEDS)
            print(f"{users} users, {duration_s} s, variance × {factor:.2f}: {dict(Counter(tones))}", flush=True)


def _one_campaign(seed: int) -> dict[str, bool]:
    """One user at the centre of three stations, under a UAV, so that the errors have a closed form."""
    turns = np.radians([90, 210, 330])
    keys = {
        "seed": seed,
        "duration_s": 160,
        "stations": [
            {"id": f"bs{n}", "x_m": 300 * math.cos(turn), "y_m": 300 * math.sin(turn), "z_m": 1.5}
            for n, turn in enumerate(turns)
        ],
        "users": [{"id": f"u{n}", "x_m": 0, "y_m": 0} for n in range(4)],
        "fleet": {"position_error_m": 1, "hover_jitter_m": 0},
        "planner": {"fixed_uavs": [{"id": "uav1", "x_m": 0, "y_m": 0, "z_m": 300}]},
    }
    # Each horizontal axis has 2/3 of the NLoS variance. The height has a third of it, plus the UAV's
    # error, which all four users share: the fixes of a run are far from independent.
    nlos_m2 = 4e-17 * 299_792_458.0**2
    level_m, height_m = math.sqrt(2 * nlos_m2 / 3), math.sqrt(nlos_m2 / 3 + 1)
    known = {
        "horizontal_rmse_m": level_m * math.sqrt(2),
        "vertical_rmse_m": height_m,
        "measured_opt_d": level_m**-4 * height_m**-2,
        "bias_x_m": 0.0,
        "cep_m": level_m * math.sqrt(2 * math.log(2)),
        "horizontal_p95_m": level_m * math.sqrt(2 * math.log(20)),
        "vertical_p99_m": height_m * norm.ppf(0.995),
        "within_3m_vertical_share": 2 * norm.cdf(3 / height_m) - 1,
        "ground_outage_share": 0.1,
    }
    (point,), statistics = sweep_points(keys, (), (), RUNS), PointStatistics()
    plan = ilacsim.plan(point.scenario)
    for run in range(1, RUNS + 1):
        statistics.add(RunTally.from_bytes(tally_run(point.for_run(run), plan, raw_fixes=False)[0]), None)
    return {
        name: (found := statistics.estimate(BY_NAME[name]))[1] <= value <= found[2] for name, value in known.items()
    }


def coverage() -> None:
    """Count the campaigns whose 95 % interval holds the value that is known in closed form."""
    results = list(map(_one_campaign, range(1, CAMPAIGNS + 1)))
    for name in results[0]:
        print(f"{name}: {np.mean([result[name] for result in results]):.1%} of {CAMPAIGNS} campaigns of {RUNS} runs")


if __name__ == "__main__":
    run_parts(false_alarms, power, coverage)
