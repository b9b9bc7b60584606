"""The field profile: are its promises kept, and how fast is it? Seeds are simply 1, 2, 3, ..."""

import json
import os
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from common import CASES, SPREADS, TRUSTED_CELLS, command, run_parts, scipy_fixes, tdoa_problem, timed
from loky import get_reusable_executor

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml

DATA = Path(os.environ.get("ILACSIM_DATA", "data"))
TRIANGLE = CASES / "triangle-1.toml"
CITY = {"radio.environment": "urban", "radio.ground_model": "uma", "stations.z_m": 25, "users.horizontal_rmse_m": 30}
PLACES = {"town": {}, "city": CITY}


def _town(place: str, seed: int, more: dict | None = None) -> ilacsim.Scenario:
    """With 100 kbit/s, as its own 200 are more than NB-IoT gives."""
    keys = {"profile": "field", "radio.shared": False, "users.rate_bps": 1e5} | PLACES[place] | (more or {})
    return ilacsim.load_scenario(CASES / "town-1.toml", keys, seed=seed)


def outcome_of(scenario: ilacsim.Scenario, plan: ilacsim.Plan | None = None) -> dict:
    """What one run promised, and what happened."""
    validation = ilacsim.validate(ilacsim.simulate(scenario, plan))
    plan, users = validation.run.plan, validation.summary["users"]
    unserved = {miss.user for miss in plan.unserved}
    promised = [user for user in users if user["id"] not in unserved]
    predicted_m = {user.id: user.horizontal_rmse_m for user in plan.users}
    return {
        "uavs": len(plan.uavs),
        "users": len(users),
        "promised": len(promised),
        "promised and met": sum(user["verdict"] == "met" for user in promised),
        "met": sum(user["verdict"] == "met" for user in users),
        "measured_m2": sum(user["horizontal_rmse_m"] ** 2 for user in promised),
        "predicted_m2": sum(predicted_m[user["id"]] ** 2 for user in promised),
        "track_m": validation.summary["tracking"]["percentiles_m"]["50"],
        "track_coverage": validation.summary["tracking"]["stated_95_coverage"],
        "green": validation.headlines[2].tone == "good",
        "failed": [check.name for check in validation.failed],
    }


def print_outcomes(name: str, outcomes: list[dict]) -> None:
    """Their totals, on one line."""
    table = pd.DataFrame(outcomes)
    total = table.drop(columns="failed").sum()
    measured_m, predicted_m = np.sqrt(total[["measured_m2", "predicted_m2"]] / total["promised"])
    print(
        f"{name}: UAVs {dict(Counter(table['uavs']))}; {total.iloc[1:5].astype(int).to_dict()}; "
        f"RMSE {measured_m:.2f} m, predicted {predicted_m:.2f} m; "
        f"tracks {table['track_m'].median():.1f} m, {table['track_coverage'].mean():.1%} covered; "
        f"{total['green']:.0f} green; "
        f"runs with a failed check: {table['failed'].map(bool).sum()} {dict(Counter(table['failed'].sum()))}",
        flush=True,
    )


def multipath() -> None:
    """triangle-1 with its one UAV and a height known to 0.5 m"""
    plan = ilacsim.plan(TRIANGLE)
    for spread, channel in SPREADS.items():
        keys = channel | {"positioning.assumed_height_error_m": 0.5}
        run = ilacsim.simulate(ilacsim.load_scenario(TRIANGLE, keys), plan)
        fixes = run.fixes.query("settled")
        error_m = np.hypot(fixes["x_m"] - fixes["true_x_m"], fixes["y_m"] - fixes["true_y_m"])
        error_m = error_m.where(fixes["status"] == "ok", np.inf)
        coverage = ilacsim.validate(run).summary["against_the_prediction"]["stated_95_coverage"]
        print(
            f"{spread}: {np.isinf(error_m).mean():.1%} fail; median and 90 % "
            f"{np.quantile(error_m, [0.5, 0.9]).round(1)} m; the stated ellipses hold {coverage:.1%}"
        )


def towns() -> None:
    """town-1 over ten seeds, with the fleet that it asks for and with a quarter fewer"""
    for place in PLACES:
        outcomes = [outcome_of(_town(place, seed)) for seed in range(1, 11)]
        print_outcomes(place, outcomes)
        sizes = [{"fleet.size": 3 * outcome["uavs"] // 4, "fleet.battery_wh": False} for outcome in outcomes]
        print_outcomes(
            "  a quarter fewer", [outcome_of(_town(place, seed, size)) for seed, size in enumerate(sizes, 1)]
        )


def city() -> None:
    """five UAVs at 120 m over 300 places in 500 m × 500 m of a dense city, on LTE and with no map, over eight seeds"""
    posts_m = [(0, 0), (-220, -220), (220, -220), (220, 220), (-220, 220)]
    uavs = [{"id": f"uav{number}", "x_m": x_m, "y_m": y_m, "z_m": 120} for number, (x_m, y_m) in enumerate(posts_m)]
    keys = {
        "profile": "field",
        "duration_s": 200,
        "random_users": [{"count": 300, "x_m": [-250, 250], "y_m": [-250, 250]}],
        "radio": {"technology": "lte", "environment": "dense-urban", "shared": False},
        "positioning": {"period_s": 5.12},
        "planner": {"fixed_uavs": uavs},
    }
    rows = []
    for seed in range(1, 9):
        validation = ilacsim.validate(ilacsim.simulate(ilacsim.load_scenario(keys, seed=seed)))
        fixes = validation.run.fixes.query("settled")
        error_m = np.hypot(fixes["x_m"] - fixes["true_x_m"], fixes["y_m"] - fixes["true_y_m"]).fillna(np.inf)
        row = {"median_m": error_m.median(), "within_20_m": (error_m < 20).mean(), "failed": len(validation.failed)}
        names = ("horizontal_prediction", "stated_coverage", "track_coverage")
        rows.append(row | {name: validation.check(name).measured for name in names})
    print(pd.DataFrame(rows).agg(["mean", "min", "max"]).round(3).to_string())


def _flown(place: str, plan: ilacsim.Plan, seed: int) -> dict:
    return outcome_of(_town(place, seed), plan)


def false_alarms() -> None:
    """one plan in 200 worlds"""
    for place in PLACES:
        plans = [ilacsim.plan(_town(place, 1))] * 200
        print_outcomes(place, list(get_reusable_executor().map(_flown, [place] * 200, plans, range(1, 201))))


def altenahr() -> None:
    """on its terrain, with 100 kbit/s and 20 m; it needs ILACSIM_DATA"""
    keys = {
        "profile": "field",
        "radio.shared": False,
        "terrain.path": DATA / "ahr-terrain" / "ahr_utm32_30m.tif",
        "user_files.rate_bps": 1e5,
        "user_files.horizontal_rmse_m": 20,
        "user_files.vertical_rmse_m": None,
    }
    for seed in (1, 2, 3):
        scenario = ilacsim.load_scenario(DATA / "altenahr-flood" / "scenario.toml", keys | TRUSTED_CELLS, seed=seed)
        outcome, seconds = timed(lambda scenario=scenario: outcome_of(scenario))
        print_outcomes(f"seed {seed}, {seconds:.0f} s", [outcome])


def throughput() -> None:
    """a whole run of 1,000 users for 900 s with a given plan, against scipy's solver alone"""
    needs = {"rate_bps": 1e5, "horizontal_rmse_m": 20, "vertical_rmse_m": None, "opt_d": None}
    keys = {"profile": "field", "radio.shared": False} | {f"users.{name}": value for name, value in needs.items()}
    scenario = ilacsim.load_scenario(CASES / "thousand-users-1.toml", keys)
    anchor_m, range_m, sigma_m, start_m, _ = tdoa_problem(4, 3000)
    scipy_s = min(timed(lambda: scipy_fixes(anchor_m, range_m, sigma_m, start_m))[1] for _ in range(3)) / len(range_m)
    with tempfile.TemporaryDirectory() as name:
        case, plan, out = (Path(name, file) for file in ("case.toml", "given.json", "run"))
        case.write_text(scenario_toml(scenario))
        plan.write_text(json.dumps(ilacsim.plan(scenario).model_dump(include={"format", "uavs"})))
        seconds, megabytes = min(command("run", case, "--plan", plan, "--out", out) for _ in range(2))
        run = ilacsim.load_run(out)
        fixes, uavs = run.facts["rows"]["fixes.csv"], len(run.plan.uavs)
    print(f"{uavs} UAVs: {fixes:,} fixes in {seconds:.1f} s, {fixes / seconds:,.0f} a second, {megabytes:.0f} MB")
    print(f"scipy: {1 / scipy_s:,.0f} a second; ratio {fixes / seconds * scipy_s:.1f}")


if __name__ == "__main__":
    run_parts(multipath, towns, city, false_alarms, altenahr, throughput)
